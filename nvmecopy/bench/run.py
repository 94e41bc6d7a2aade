"""Measuring points with the tasks of `copy`, on its engine, and checking a sample of each.

On the host path, a "command" is the Reads and Writes that do one Copy's work, one after the other.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from functools import cache
from itertools import chain, repeat
from time import perf_counter, process_time
from typing import NamedTuple

from nvmecopy.bench.points import Point, plan_point
from nvmecopy.conform.scratch import Area
from nvmecopy.errors import DeviceError, InputError, NvmeCopyError, TransportError
from nvmecopy.host.blocks import io
from nvmecopy.host.copy.executor import Executor, StepFailed
from nvmecopy.host.copy.verifier import Verifier
from nvmecopy.host.device import Device
from nvmecopy.host.engine.latencies import Latencies
from nvmecopy.host.engine.loop import Engine, Task
from nvmecopy.host.host_behavior import formats_enabled
from nvmecopy.host.sharing.watch import NamespaceWatch
from nvmecopy.plan.plan import Plan, PlannedCopy, Via
from nvmecopy.plan.preflight import CannotOffload
from nvmecopy.protocol.commands.io import Write
from nvmecopy.protocol.entries import Cqe
from nvmecopy.protocol.protection import pi
from nvmecopy.protocol.protection.block_format import Blocks
from nvmecopy.protocol.status import Status
from nvmecopy.transport.base import Request


class Measurement(NamedTuple):
    """What one point did in its time. The names after `point` are those of the JSON document."""

    point: Point
    commands_per_second: float
    bytes_per_second: float
    latency: dict[str, float]
    commands: int
    seconds: float
    link_bytes: int  # queue entries, descriptors, data and metadata
    cpu_seconds: float  # of this process, in all threads and in the kernel, less polling


class Benchmark:
    """Points and what came of them. Building one plans them, and only `run` writes."""

    def __init__(self, device: Device, points: Iterable[Point], say: Callable[[str], None]) -> None:
        self.device = device
        self._engine = Engine(device, cache(say))  # the cache says each sentence once
        self.plans: dict[Point, Plan] = {}
        self.left_out: dict[Point, str] = {}  # with the reason
        self.results: list[Measurement] = []  # each has passed its check
        self.error: NvmeCopyError | KeyboardInterrupt | None = None  # what ended the run early
        for point in points:
            try:
                self.plans[point] = plan_point(device, point)
            except CannotOffload as refusal:
                self.left_out[point] = f"{refusal.reason[0].upper()}{refusal.reason[1:]}."
            except InputError as refusal:
                self.left_out[point] = str(refusal)
        # The sources are filled, so every namespace is written.
        nsids = {nsid for plan in self.plans.values() for nsid in plan.namespaces}
        self._watch = NamespaceWatch(device, writes=nsids, say=say)

    def run(self, seconds: float, progress: Callable[[str, int, int], None]) -> None:
        """Measure each point for `seconds`, up to the first failure. CDFE is put back."""
        try:
            with self._engine.stop.on_signals(), ExitStack() as stack:
                self._watch.check()
                self._enable_formats(stack)
                for source in {point.source for point in self.plans}:
                    self._fill(source, lambda: progress("Filling", 0, len(self.plans)))
                for point, plan in self.plans.items():
                    progress("Measuring", len(self.results), len(self.plans))
                    self.results.append(self._measure(point, plan, seconds))
        except (NvmeCopyError, KeyboardInterrupt) as error:
            self.error = error

    def _enable_formats(self, stack: ExitStack) -> None:
        """Borrow the bits of CDFE that the points need, or else leave those points out."""
        mask = sum({plan.cdfe for plan in self.plans.values()})
        say = self._engine.say
        try:
            stack.enter_context(formats_enabled(self.device, mask, 0, say, lambda _: None))
        except (DeviceError, TransportError) as error:
            if error.lost:
                raise
            error.add_context(before="CDFE cannot be set.")
            self.left_out |= {p: str(error) for p, plan in self.plans.items() if plan.cdfe}
            self.plans = {point: plan for point, plan in self.plans.items() if not plan.cdfe}
            if not self.plans:
                raise

    def _heed_stop(self) -> None:
        if self._engine.stop.wanted:
            raise KeyboardInterrupt

    def _fill(self, area: Area, progress: Callable[[], None] = lambda: None) -> None:
        """Write random blocks with valid PI. A target that stores nothing is found out here."""
        device = self.device
        namespace = area.namespace
        format = area.format
        ref_tag = area.slba & format.ref_mask if format.counts_tags else 0
        first = Write(slba=area.slba, tags=ref_tag)
        limit = io.blocks_per_command(device, namespace)
        for write in io.split(namespace, first, area.blocks, limit):
            self._heed_stop()
            if self._watch.due:
                self._watch.check()
            data = os.urandom(write.count * format.data_size)
            extra = os.urandom(write.count * format.metadata_size)
            if format.pi_type:
                extra = pi.generate(format, Blocks(data, extra), write.tags)
            io.require(device, namespace, write, Blocks(data, extra))
            if not data.startswith(io.read_blocks(device, namespace, write.slba, 1).data):
                raise NvmeCopyError(f"LBA {write.slba} of namespace {area.nsid} lost its data.")
            progress()

    def _measure(self, point: Point, plan: Plan, seconds: float) -> Measurement:
        """Time a point. Its samples get new data first, so no earlier copy can pass for its own."""
        length = point.blocks * point.ranges
        # Nobody knows yet how far the point will get, so the samples thin out along the job.
        samples = sorted({min(8**power * length, plan.blocks) - length for power in range(5)})
        for start in samples:
            self._fill(point.destination._replace(slba=plan.sdlba + start, blocks=length))
        try:
            result = self._time(point, plan, seconds)
            self._watch.check()
            for start in samples:
                if start < result.commands * length:
                    Verifier(self._engine, plan, start, start + length).compare(1)
        except NvmeCopyError as error:
            flags = f"--blocks {point.blocks} --ranges {point.ranges} --queue-depth {point.depth}"
            error.add_context(before=f"At --via {point.via} {flags}:")
            raise
        self._heed_stop()  # a point that was cut short, or not checked, is no result
        return result

    def _cpu(self) -> float:
        """Return the CPU time of this process, less what it spent on polling for completions."""
        return process_time() - self.device.transport.polled_seconds

    def _time(self, point: Point, plan: Plan, seconds: float) -> Measurement:
        """Go through the job again and again, until the time is up and all in flight has ended."""
        engine = self._engine
        latencies = Latencies()
        link_bytes = 0
        started = 0.0
        cpu = 0.0
        executor = Executor(engine, plan)

        def observe(request: Request, _: object) -> None:
            nonlocal link_bytes
            link_bytes += len(request.sqe) + len(request.data) + len(request.metadata)
            link_bytes += Cqe.SIZE + request.read_length + request.read_metadata_length

        def timed(step: PlannedCopy) -> Task[None]:
            began = perf_counter()
            yield from executor.task(step)
            latencies.add((perf_counter() - began,))

        def steps() -> Iterator[PlannedCopy]:
            nonlocal started, cpu
            # The clocks start here, when the engine has started any threads.
            started = perf_counter()
            cpu = self._cpu()
            for begun, step in enumerate(chain.from_iterable(map(plan.steps, repeat(0)))):
                over = perf_counter() - started >= seconds or self._watch.noticed
                if begun >= point.depth and over:
                    return
                yield step

        self.device.observers.append(observe)
        try:
            if point.via == Via.HOST:  # the latency is that of a step's Reads and Write together
                engine.run(map(timed, steps()), point.depth)
            else:
                engine.latencies = latencies
                engine.run(map(executor.task, steps()), point.depth)
        except StepFailed as failed:
            failure = failed.failure
            if failure.status is None:
                raise TransportError(failure.message) from None
            status = Status(failure.status, dnr=bool(failure.dnr))
            raise DeviceError(failure.message, status, failure.dw0 or 0) from None
        finally:
            self.device.observers.remove(observe)
            engine.latencies = Latencies()
        elapsed = perf_counter() - started
        # The process's clock and a thread's tick apart, so a very short point can come out below 0.
        cpu = max(self._cpu() - cpu, 0.0)
        count = latencies.count
        self._heed_stop()
        size = point.blocks * point.ranges * point.source.format.data_size
        rate = count / elapsed
        latency = latencies.percentiles() or {}
        return Measurement(point, rate, rate * size, latency, count, elapsed, link_bytes, cpu)
