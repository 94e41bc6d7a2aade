"""A run: the copies of a job, carried out in order, with a true account however it ends.

`prepare_run` plans every copy and checks all that can be checked, and changes nothing. Then
`Run.execute` takes the in-use guard, asks the user, locks the journal and borrows the bits of CDFE
that the copies need. Up to there, an error is raised. From the first write on, it becomes the
`failure` of the result, with the blocks that are done, uncertain and untouched.

Each copy goes through the same stages:

1. A `Transfer` feeds its planned commands to the engine. The `Executor` makes a task of each, which
   sends a Copy, or Reads and a Write, and enters the outcome in the copy's `Ledger`. The first
   command of each kind goes alone, and the `SpotChecker` reads it back.
2. With --verify, a `Verifier` reads both sides back.
3. The `Checkpointer` flushes, and then records in the journal that the copy is durable.

The order matters because a later copy may overwrite an earlier one's source. Once the next copy has
begun, the earlier one can be neither repeated nor verified there (`overlaps.py`). Within one copy,
sources and destination are apart, so sending a command twice is harmless, except to a zone.

A completion does not make blocks durable. When a failure may mean a reset or a power loss, a Flush
would succeed with the cache gone. So none is sent, and all since the last checkpoint is in doubt.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, suppress
from enum import StrEnum
from itertools import accumulate
from typing import TYPE_CHECKING, TypeVar

from nvmecopy.errors import DeviceError, InputError, NvmeCopyError, TransportError
from nvmecopy.host.blocks.spot_check import SpotOutcome, wants_spot_check
from nvmecopy.host.copy import overlaps
from nvmecopy.host.copy.account import RunAccount
from nvmecopy.host.copy.checkpoints import Checkpointer, checkpointer_for
from nvmecopy.host.copy.executor import has_volatile_cache
from nvmecopy.host.copy.options import CopyOptions
from nvmecopy.host.copy.prepare import check_host_can, check_verifiable, check_zones, plan_jobs
from nvmecopy.host.copy.result import (
    INTERRUPTED,
    Failure,
    FailureKind,
    NamespaceExtent,
    Position,
    Result,
)
from nvmecopy.host.copy.spot_checker import SpotChecker
from nvmecopy.host.copy.transfer import Transfer
from nvmecopy.host.device import Device
from nvmecopy.host.engine.loop import Engine
from nvmecopy.host.host_behavior import formats_enabled
from nvmecopy.plan.job import Job
from nvmecopy.plan.plan import Plan, Via

if TYPE_CHECKING:
    from nvmecopy.transport.ioctl.nodes import NodePair

T = TypeVar("T")

# The failures of verification which mean that blocks are wrong, or cannot be read.
_WRONG_BLOCKS = (FailureKind.MISMATCH, FailureKind.DEVICE)


class Phase(StrEnum):
    """What a run is busy with."""

    COPYING = "Copying"
    VERIFYING = "Verifying"


class Listener:
    """Hears how a run goes. This one ignores it all."""

    interval = 0.0  # seconds that it can go without hearing of the progress of copying

    def confirm(self) -> None:
        """Hear that everything is checked, and that nothing is changed yet. Raise to stop."""

    def say(self, text: str) -> None:
        """Hear a sentence for the user."""

    def progress(self, phase: Phase, done: int, total: int) -> None:
        """Hear how far the whole run is, in blocks."""


def prepare_run(
    device: Device, jobs: Sequence[Job], options: CopyOptions, listener: Listener | None = None
) -> Run:
    """Plan the jobs, and refuse whatever is known not to work. Nothing changes."""
    listener = listener or Listener()
    plans = plan_jobs(device, jobs, options, listener.say)
    run = Run(device, plans, options, listener)
    start = run.checkpointer.start
    check_zones(device, plans[start.job :], start.blocks)
    for plan in plans:
        if options.verify:
            check_verifiable(device, plan)
        if plan.via == Via.HOST:
            check_host_can(device, plan)
    return run


class Run:
    """Planned copies that are ready to go, from `prepare_run`. Only `execute` writes."""

    moves = False  # whether it is a move, which host/move/ builds on this class
    nodes: NodePair | None = None  # with --from and --to, the guard holds just these

    def __init__(
        self,
        device: Device,
        plans: list[Plan],
        options: CopyOptions,
        listener: Listener,
        checkpointer: Checkpointer | None = None,
    ) -> None:
        self.device = device
        self.plans = plans
        self.options = options
        self.listener = listener
        self.checkpointer = checkpointer or checkpointer_for(device, plans, options)
        self._account = RunAccount(plans, self.checkpointer)
        *self._blocks_before, self.total = accumulate((plan.blocks for plan in plans), initial=0)
        self.resumed = self._account.done
        self._index = self.checkpointer.start.job  # of the copy in hand
        self._said: set[str] = set()
        self._engine = Engine(device, self._say_once)
        self._seconds = 0.0
        self._spot = SpotChecker(device)
        self._spot_checks = wants_spot_check(device, options.spot_check)
        # Asked now, because after a failure the device may not answer.
        self._volatile = not options.raw and has_volatile_cache(device)

    def dry_run(self) -> Result:
        """Return the result of sending nothing."""
        return Result(
            blocks_total=self.total,
            blocks_copied=self.resumed,
            blocks_resumed=self.resumed,
            command_count=sum(plan.command_count for plan in self.plans),
        )

    def execute(self) -> Result:
        """Run the copies. Raises only before the first write; later failures are in the result."""
        first = self._index
        remaining = self.plans[self._index :]
        failure = None
        read = self.plans if self.options.verify else remaining
        reads = {nsid for plan in read for nsid in plan.namespaces}
        writes = {plan.nsid for plan in remaining}
        force = self.options.force
        with ExitStack() as stack:
            stack.enter_context(
                self.nodes.claim(force)
                if self.nodes
                else self.device.transport.claim(reads=reads, writes=writes, force=force)
            )
            if remaining:
                self.listener.confirm()
            if self.nodes:
                self.nodes.check_unchanged()
            stack.enter_context(self._engine.stop.on_signals())
            stack.enter_context(self.checkpointer.running(self._account.reached))
            self._enable_formats(stack)
            try:
                with stack.pop_all():
                    failure = self._verify_earlier_copies() or self._run_copies(first)
            except KeyboardInterrupt:
                failure = failure or INTERRUPTED
            except NvmeCopyError as error:
                failure = failure or Failure.from_error(error)
            except MemoryError:
                message = "This host ran out of memory. Try a lower --queue-depth."
                failure = failure or Failure(kind=FailureKind.TRANSPORT, message=message)
        return _despite_interrupts(lambda: self._result(failure))

    def _enable_formats(self, stack: ExitStack) -> None:
        """Borrow the bits of CDFE that the copies need, or with --via auto do without them."""
        mask = 0
        checkpointer = self.checkpointer
        for plan in self.plans[self._index :]:
            mask |= plan.cdfe
        say = self.listener.say
        note = checkpointer.note_cdfe
        try:
            stack.enter_context(formats_enabled(self.device, mask, checkpointer.cdfe, say, note))
        except (DeviceError, TransportError) as error:
            if error.lost or self.options.via != Via.AUTO:
                error.add_context(before="CDFE cannot be set, so nothing was written.")
                if not error.lost:
                    error.hint = error.hint or "--via host needs no CDFE."
                raise
            error.hint = ""
            say(f"Copying through the host, because CDFE cannot be set. {error}")
            self._use_host(index for index, plan in enumerate(self.plans) if plan.cdfe)

    def _run_copies(self, first: int) -> Failure | None:
        for index in range(first, len(self.plans)):
            self._index, plan, ledger = index, self.plans[index], self._account.ledgers[index]
            failure = self._transfer()
            if failure and failure.kind == FailureKind.MISMATCH:
                return self._after_false_success(failure)
            if failure is None and self.options.verify:
                self.checkpointer.checkpoint(Position(index, plan.blocks))
                if not (failure := self._verify(overlaps.destination(plan))):
                    self._spot.unproven.clear()
                self.checkpointer.take_back(Position(index, ledger.contiguous_done))
            elif failure and not failure.may_lose_cache:
                with suppress(NvmeCopyError):
                    self.checkpointer.checkpoint(Position(index, ledger.contiguous_done))
            if failure:
                return failure
            # A later copy may overwrite this one's sources, so this one must never run again.
            self.checkpointer.checkpoint(Position(index + 1))
        return None

    def _after_false_success(self, failure: Failure) -> Failure | None:
        """Doubt also what went out unproven. With --via auto, the host path redoes it all."""
        spot = self._spot
        ledgers = self._account.ledgers
        stop = self._engine.stop
        here = Position(self._index, ledgers[self._index].contiguous_done)
        index, blocks = min([here, *(position for position, _ in spot.unproven.values())])
        spot.outcome = SpotOutcome.FAILED
        spot.unproven = {}
        ledgers[index].doubt(blocks)
        if not self._account.reopen(index) or self.options.via != Via.AUTO:
            if index == here.job:
                with suppress(NvmeCopyError):
                    self.checkpointer.checkpoint(Position(index, blocks))
            return failure
        try:
            self._use_host(range(index, len(self.plans)))
        except InputError as error:
            self.listener.say(f"The host path cannot take over. {error}")
            return failure
        self.listener.say(f"{failure.message} The host path redoes those blocks, and the rest.")
        stop.wanted = stop.signalled
        return self._run_copies(index)

    def _use_host(self, indices: Iterable[int]) -> None:
        for index in indices:
            check_host_can(self.device, self.plans[index])
            self.plans[index] = self.plans[index]._replace(via=Via.HOST)

    def _transfer(self) -> Failure | None:
        index = self._index
        ledger = self._account.ledgers[self._index]
        before = self._blocks_before[index]
        report = self.listener.progress
        transfer = Transfer(
            engine=self._engine,
            plan=self.plans[index],
            index=index,
            ledger=ledger,
            checkpointer=self.checkpointer,
            spot=self._spot if self._spot_checks and self.plans[index].via == Via.OFFLOAD else None,
            options=self.options,
            progress=lambda: report(Phase.COPYING, before + ledger.done, self.total),
            every=self.listener.interval,
        )
        started = time.perf_counter()
        try:
            return transfer.run()
        finally:
            self._seconds += time.perf_counter() - started

    def _verify(self, extent: NamespaceExtent) -> Failure | None:
        """Verify part of the copy in hand. What differs or cannot be read becomes uncertain."""
        from nvmecopy.host.copy.verifier import Verifier  # noqa: PLC0415 (start-up)

        index = self._index
        plan = self.plans[self._index]
        before = self._blocks_before[index]
        start = extent.slba - plan.sdlba
        # An engine of its own, so that these Reads do not count among the job's commands.
        engine = Engine(self.device, self._say_once, self._engine.stop)
        verifier = Verifier(engine, plan, start, start + extent.count)
        try:
            failure = verifier.run(
                self.options.queue_depth,
                lambda: self.listener.progress(
                    Phase.VERIFYING, before + verifier.reached, self.total
                ),
            )
        finally:
            self._account.verified[index].add(extent._replace(count=verifier.reached - start))
        if failure and failure.kind in _WRONG_BLOCKS:
            self._account.ledgers[index].doubt(verifier.reached)
        return failure

    def _verify_earlier_copies(self) -> Failure | None:
        """Verify the copies that an earlier run finished, as far as later ones allow."""
        if not self.options.verify:
            return None
        for index, part in self._account.still_comparable():
            self._index = index
            if failure := self._verify(part):
                if failure.kind in _WRONG_BLOCKS:
                    self._account.reopen(index, part)
                return failure
        return None

    def _say_once(self, text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            self.listener.say(text)

    def _result(self, failure: Failure | None) -> Result:
        account = self._account
        options = self.options
        if failure:
            index = min(self._index, len(self.plans) - 1)
            failure = account.explain(failure, index, volatile=self._volatile)
        unverified = account.unverified() if options.verify else ()
        differs = options.verify and failure and failure.kind == FailureKind.MISMATCH
        verified = True if options.verify and not failure and not unverified else None
        outcome = self._spot.outcome
        if self._spot.unproven and outcome is not SpotOutcome.FAILED:
            outcome = SpotOutcome.UNCHECKED
        return Result(
            blocks_total=self.total,
            blocks_copied=account.done,
            blocks_resumed=self.resumed,
            bytes_moved=account.bytes_moved,
            command_count=self._engine.latencies.count,
            seconds=self._seconds,
            latency=self._engine.latencies.percentiles(),
            verified=False if differs else verified,
            unverified=unverified,
            spot_check=outcome.value if outcome else None,
            unchecked=tuple(text for _, text in self._spot.unproven.values()),
            failure=failure,
        )


def _despite_interrupts(work: Callable[[], T]) -> T:
    """Repeat `work` until no Ctrl-C cuts it short.

    A late one has nothing left to stop, and would pass for one that came before the first write.
    """
    while True:
        with suppress(KeyboardInterrupt):
            return work()
