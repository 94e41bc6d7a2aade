"""Running plans in order: guard, CDFE, transfer, verification and journal."""

from __future__ import annotations

import os
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

from nvmecopy.errors import DeviceError, InputError, NvmeCopyError, TransportError
from nvmecopy.host.copy.executor import Executor
from nvmecopy.host.copy.prepare import check_host_can, check_verifiable, check_zones
from nvmecopy.host.copy.result import Failure, NamespaceExtent, Result
from nvmecopy.host.copy.workers import PlanLedger, Pump
from nvmecopy.host.device import Device
from nvmecopy.host.host_behavior import formats_enabled
from nvmecopy.plan.plan import Plan
from nvmecopy.protocol.commands.io import Flush

if TYPE_CHECKING:
    from nvmecopy.host.copy.journal import Journal

DEFAULT_DEPTH = 4  # on real devices; docs/benchmarks.md has the measurement
CHECKPOINT_SECONDS = 1.0

_INTERRUPTED = Failure(kind="interrupted", message="Interrupted.")
_AFTER_MISMATCH = (
    "Do not rely on the copy. If nothing else wrote to these blocks, the device is at fault; "
    "try --via host."
)


class RunOptions(NamedTuple):
    queue_depth: int | None = None
    verify: bool = False
    fall_back: bool = False  # to the host path, when CDFE cannot be set or a copy cannot be fast
    journal: str | os.PathLike[str] | None = None
    resume: bool = False
    force: bool = False

    def check(self, *, raw: bool) -> None:
        if self.queue_depth is not None and self.queue_depth < 1:
            raise InputError("--queue-depth counts the commands in flight. Give 1 or more.")
        if self.resume and self.journal is None:
            raise InputError("--resume needs the journal of the earlier run. Add --journal FILE.")
        if raw and (self.verify or self.journal is not None):
            flag = "--verify" if self.verify else "--journal"
            raise InputError(f"--raw sends one Copy command and nothing else. Leave out {flag}.")


class Listener:
    """Hears how a run goes, from any of its threads."""

    def confirm(self) -> None:
        """Everything is checked and nothing is changed yet. Raise to stop."""

    def say(self, text: str) -> None:
        pass

    def progress(self, phase: str, done: int, total: int) -> None:
        """`phase` is "Copying" or "Verifying", and the numbers are blocks of the whole run."""


class Run:
    """Building one checks all that can be checked. `execute` is the only part that writes."""

    def __init__(
        self, device: Device, plans: Sequence[Plan], settings: RunOptions, listener: Listener
    ) -> None:
        settings.check(raw=any(plan.via == "raw" for plan in plans))
        self.device = device
        self.plans = list(plans)
        self.settings = settings
        self.listener = listener
        self.total = sum(plan.blocks for plan in plans)
        self._executor = Executor(device, listener.say, fall_back=settings.fall_back)
        self._seconds = self._checkpoint_at = 0.0
        self._journal: Journal | None = None
        self._flush_failed = False
        self._verified: bool | None = None
        self._index, start = self._starting_point()
        self._before = sum(plan.blocks for plan in self.plans[: self._index])
        self.resumed = self._before + start
        self._ledgers = [
            PlanLedger(plan, plan.blocks if n < self._index else start if n == self._index else 0)
            for n, plan in enumerate(plans)
        ]
        self._starts = [ledger.done for ledger in self._ledgers]
        check_zones(device, self.plans[self._index :], start)
        for plan in plans:
            if settings.verify:
                check_verifiable(device, plan)
            if plan.via == "host":
                check_host_can(device, plan)

    def _starting_point(self) -> tuple[int, int]:
        settings = self.settings
        if settings.journal is None:
            return 0, 0
        from nvmecopy.host.copy.journal import Journal

        self._journal = Journal(settings.journal, self.device, self.plans, resume=settings.resume)
        index, start = self._journal.job, self._journal.blocks
        if settings.resume and index < len(self.plans) and self._zoned(plan := self.plans[index]):
            start = self._journal.zoned_start(self.device, plan)
        return index, start

    def execute(self) -> Result:
        """Raises only before the first write. After that, a failure is part of the result."""
        plans, failure = self.plans[self._index :], None
        reads = {nsid for plan in plans for nsid in plan.namespaces}
        writes = {plan.nsid for plan in plans}
        with ExitStack() as stack:
            stack.enter_context(
                self.device.transport.claim(reads=reads, writes=writes, force=self.settings.force)
            )
            if plans:
                self.listener.confirm()
            stack.enter_context(self._executor.stop.on_signals())
            borrowed = self._enable_formats(stack)
            if self._journal:
                self._journal.cdfe = borrowed
                self._journal.record(self._index, self._journal.blocks)
            try:
                with stack.pop_all():
                    failure = self._run_plans()
            except KeyboardInterrupt:
                failure = failure or _INTERRUPTED
            except NvmeCopyError as error:
                failure = failure or _failure(error)
        while True:
            # A late Ctrl-C has nothing left to stop, and would pass for one before the first write.
            with suppress(KeyboardInterrupt):
                return self._result(failure)

    def _enable_formats(self, stack: ExitStack) -> int:
        mask = 0
        for plan in self.plans[self._index :]:
            mask |= plan.cdfe
        left_over = self._journal.cdfe if self._journal else 0
        try:
            return stack.enter_context(
                formats_enabled(self.device, mask, left_over, self.listener.say, self._cdfe_is_back)
            )
        except (DeviceError, TransportError) as error:
            lost = isinstance(error, TransportError) and error.sent
            if lost or not self.settings.fall_back:
                hint = "" if lost or "--via host" in str(error) else " --via host needs no CDFE."
                error.args = (f"CDFE cannot be set, so nothing was written. {error}{hint}",)
                raise
            self.listener.say(f"Copying through the host, because CDFE cannot be set. {error}")
        for index, ledger in enumerate(self._ledgers):
            if ledger.plan.cdfe:
                check_host_can(self.device, ledger.plan)
                self.plans[index] = ledger.plan = ledger.plan._replace(via="host")
        return 0

    def _cdfe_is_back(self) -> None:
        if self._journal:
            self._journal.cdfe = 0
            with suppress(InputError):
                self._journal.record(self._journal.job, self._journal.blocks)

    def _run_plans(self) -> Failure | None:
        while self._index < len(self.plans):
            ledger = self._ledgers[self._index]
            failure = self._transfer(ledger)
            if failure is None and self.settings.verify:
                failure = self._verify(ledger)
            if failure:
                if not failure.may_lose_cache:
                    with suppress(NvmeCopyError):
                        self._checkpoint(self._index, ledger.contiguous_done)
                return failure
            # A later job may overwrite this one's sources, so this one must never run again.
            self._checkpoint(self._index + 1, 0)
            self._index, self._before = self._index + 1, self._before + ledger.plan.blocks
        return None

    def _transfer(self, ledger: PlanLedger) -> Failure | None:
        def progress() -> None:
            self.listener.progress("Copying", self._before + ledger.done, self.total)
            if self._journal and time.monotonic() > self._checkpoint_at:
                self._checkpoint(self._index, ledger.contiguous_done)

        self._checkpoint_at = time.monotonic() + CHECKPOINT_SECONDS
        started = time.perf_counter()
        try:
            failure = Pump(self._executor, ledger, progress).run(self._depth(ledger.plan))
        finally:
            self._seconds += time.perf_counter() - started
        return failure or (_INTERRUPTED if ledger.done < ledger.plan.blocks else None)

    def _depth(self, plan: Plan) -> int:
        transport = self.device.transport
        if self._zoned(plan):
            return 1  # each command must find the write pointer where the last one left it
        wanted = self.settings.queue_depth or (DEFAULT_DEPTH if transport.real else 1)
        return min(wanted, transport.max_depth, plan.command_count)

    @staticmethod
    def _zoned(plan: Plan) -> bool:
        return plan.nsid in plan.namespaces and bool(plan.namespaces[plan.nsid].zone_size)

    def _verify(self, ledger: PlanLedger) -> Failure | None:
        from nvmecopy.host.copy.verify import Difference, verify

        plan, checked = ledger.plan, 0
        try:
            for found in verify(self.device, plan, 0, plan.blocks):
                if isinstance(found, Difference):
                    self._verified = False
                    self._doubt(ledger, found.lba - plan.sdlba)
                    return Failure(
                        kind="mismatch",
                        message=f"Verification failed. {found.message}",
                        mend=_AFTER_MISMATCH,
                        range=found.origin,
                    )
                checked += found
                self.listener.progress("Verifying", self._before + checked, self.total)
                if self._executor.stop.wanted:
                    return replace(_INTERRUPTED, message="Interrupted while verifying.")
        except DeviceError as error:
            self._doubt(ledger, checked)
            return replace(_failure(error), message=f"Verification stopped. {error}")
        self._verified = True
        return None

    def _doubt(self, ledger: PlanLedger, offset: int) -> None:
        """Taking the journal back needs no flush."""
        ledger.doubt(offset)
        if self._journal and self._journal.blocks > offset:
            with suppress(InputError):
                self._journal.record(self._index, offset)

    def _checkpoint(self, job: int, blocks: int) -> None:
        # A flush that follows a failed one may succeed without the blocks that were lost.
        if not self._journal or self._flush_failed:
            return
        try:
            self.device.require(Flush(nsid=self.plans[self._index].nsid))
        except NvmeCopyError:
            self._flush_failed = True
            raise
        self._journal.record(job, blocks)
        self._checkpoint_at = time.monotonic() + CHECKPOINT_SECONDS

    def _result(self, failure: Failure | None) -> Result:
        if self._journal and self._flush_failed:
            self._ledgers[self._index].doubt(self._journal.blocks)
        moved = sum(
            (ledger.plan.bytes or 0) * max(ledger.done - start, 0) // ledger.plan.blocks
            for ledger, start in zip(self._ledgers, self._starts, strict=True)
        )
        return Result(
            blocks_total=self.total,
            blocks_copied=sum(ledger.done for ledger in self._ledgers),
            blocks_resumed=self.resumed,
            bytes_moved=moved,
            command_count=self._executor.latencies.count,
            seconds=self._seconds,
            latency=self._executor.latencies.percentiles(),
            verified=self._verified if self._verified is False or failure is None else None,
            failure=failure and self._located(failure),
        )

    def _located(self, failure: Failure) -> Failure:
        states: dict[str, list[NamespaceExtent]] = {"done": [], "uncertain": [], "untouched": []}
        for ledger in self._ledgers:
            for state, extents in ledger.account()._asdict().items():
                nsid = ledger.plan.nsid
                states[state] += [NamespaceExtent(nsid, e.slba, e.count) for e in extents]
        index = min(self._index, len(self.plans) - 1)
        line = None if failure.range is None else self.plans[index].job.columns.lines[failure.range]
        mend = failure.mend
        if self._journal:
            mend = f"{mend} Add --resume to carry on from {self._journal.path}.".lstrip()
        return replace(
            failure,
            job=index,
            line=line or None,
            mend=mend,
            done=tuple(states["done"]),
            uncertain=tuple(states["uncertain"]),
            untouched=tuple(states["untouched"]),
        )


def _failure(error: NvmeCopyError) -> Failure:
    """For what goes wrong beside the steps: a flush, a read to verify, or the journal's disk."""
    if isinstance(error, DeviceError):
        status = error.status
        return Failure(kind="device", message=str(error), status=status.code, dnr=status.dnr)
    return Failure(kind="transport", message=str(error))
