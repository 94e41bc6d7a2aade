"""The life of a run: all that surrounds the copies of a job, and a true account however they end.

`prepare_run` or `prepare_move` plans, checks all that can be checked, and changes nothing. Then
`Run.execute` takes the in-use guard, asks the user, locks the journal and borrows the bits of CDFE
that the copies need. Up to there, an error is raised. From the first write on, it becomes the
`failure` of the result, with the blocks that are done, uncertain and untouched.

The writing itself is one of two loops, in `host/copy/run.py` and in `host/move/run.py`.
Each gives one plan at a time to an `Executor`, and decides when to verify, flush and record.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from enum import StrEnum
from functools import cache
from typing import NamedTuple, Protocol, TypeVar

from nvmecopy.errors import DeviceError, InputError, NvmeCopyError, TransportError
from nvmecopy.host.blocks.spot_check import wants_spot_check
from nvmecopy.host.copy import overlaps
from nvmecopy.host.copy.account import RunAccount
from nvmecopy.host.copy.checkpoints import Checkpointer
from nvmecopy.host.copy.executor import Executor, Outcome
from nvmecopy.host.copy.journal import Journal
from nvmecopy.host.copy.options import CopyOptions
from nvmecopy.host.copy.result import INTERRUPTED, Failure, FailureKind, Result, has_volatile_cache
from nvmecopy.host.copy.spot_checker import SpotChecker
from nvmecopy.host.copy.verifier import Verifier
from nvmecopy.host.device import Device
from nvmecopy.host.engine.loop import Engine
from nvmecopy.host.host_behavior import formats_enabled, refusal_to_enable
from nvmecopy.host.sharing import late_commands
from nvmecopy.host.sharing.late_commands import InFlight, LateCommands
from nvmecopy.host.sharing.reservations import Reserved
from nvmecopy.host.sharing.watch import NamespaceChanged, NamespaceWatch
from nvmecopy.host.status_hints import host_path_may_succeed
from nvmecopy.plan.plan import Plan, Via
from nvmecopy.transport.base import GuardClaim

T = TypeVar("T")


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


class Claim(Protocol):
    """What a run holds against the host's other users, such as a mounted file system."""

    def claim(self, force: bool) -> GuardClaim:
        """Hold it within the block. Without `force`, refuse a destination that is in use."""

    def check_unchanged(self) -> None:
        """Refuse if it is no longer where it was when the run was planned."""


class _WholeNamespaces(NamedTuple):
    """The usual claim: every namespace that a run reads or writes."""

    device: Device
    reads: set[int]
    writes: set[int]

    @contextmanager
    def claim(self, force: bool) -> Iterator[None]:
        with self.device.transport.claim(reads=self.reads, writes=self.writes, force=force):
            yield

    def check_unchanged(self) -> None:
        pass


class Loop(Protocol):
    """The part of a run that writes."""

    moves: bool  # whether it is a move

    def carry_out(self, run: Run) -> Failure | None:
        """Do all that is left of the job, or return why not."""

    def explain(self, run: Run, failure: Failure) -> Failure:
        """Complete a failure with the state of each block, and with advice on how to go on."""

    def through_host(self, run: Run, plan: Plan) -> Plan:
        """Return one of the run's plans as the host path would do it, or raise InputError."""


class Run:
    """Planned copies that are ready to go, and the owner of their state. Only `execute` writes."""

    def __init__(
        self,
        device: Device,
        plans: list[Plan],
        options: CopyOptions,
        listener: Listener,
        loop: Loop,
        journal: Journal | None = None,
        claim: Claim | None = None,
    ) -> None:
        self.device = device
        self.plans = plans
        self.options = options
        self.listener = listener
        self.moves = loop.moves
        self.say_once = cache(listener.say)
        self.engine = Engine(device, self.say_once)
        self.watch = self._watch_namespaces(journal)
        self.late_commands = self._track_late_commands(journal)
        self.checkpointer = Checkpointer(device, plans, journal, self.watch, self.late_commands)
        # Asked now, because after a failure the device may not answer.
        volatile = not options.raw and has_volatile_cache(device)
        self.account = RunAccount(plans, self.checkpointer, volatile_cache=volatile)
        self.total = sum(plan.blocks for plan in plans)
        self.resumed = self.account.done
        self.spot_checks = wants_spot_check(device, options.spot_check)
        # Reads that check a copy go here, so that they do not count among the job's commands.
        self.checking_engine = Engine(device, self.say_once, self.engine.stop)
        self.loop = loop
        self._claim = claim or self._whole_namespaces()
        self._spot = SpotChecker(device)
        self._seconds = 0.0

    @property
    def remaining(self) -> list[Plan]:
        """The plans that no earlier run has finished."""
        return self.plans[self.checkpointer.start.job :]

    def dry_run(self) -> Result:
        """Return the result of writing nothing. A journal is checked against the disk."""
        self._check_journal()
        if seconds := self.late_commands.seconds_left:
            self.listener.say(f"{late_commands.DANGER} The real run waits up to {seconds:.0f} s.")
        return Result(
            blocks_total=self.total,
            blocks_copied=self.resumed,
            blocks_resumed=self.resumed,
            command_count=sum(plan.command_count for plan in self.plans),
        )

    def check_formats(self) -> None:
        """For a dry run: raise as `execute` would, where it is known that CDFE cannot be set."""
        if self._formats_needed and (error := refusal_to_enable(self.device, self._formats_needed)):
            _explain_without_cdfe(error)
            raise error

    def check_reservations(self) -> None:
        """For a dry run: raise what would stop `execute`. A resume still shows where it stands."""
        try:
            self.watch.check()
        except Reserved as error:
            if not self.options.resume:
                raise
            self.listener.say(f"The real run would stop. {error}")

    def execute(self) -> Result:
        """Run the copies. Raises only before the first write; later failures are in the result."""
        with ExitStack() as held:
            self._take_hold(held)
            failure = self._check_before_writing()
            if not failure:
                held.enter_context(self.checkpointer.running(self.account.reached))
                self._enable_formats(held)
            try:
                # What is held is given back in here, since that too can fail or be interrupted.
                with held.pop_all():
                    if not failure:
                        failure = self._write()
            except KeyboardInterrupt:
                failure = failure or INTERRUPTED
            except NvmeCopyError as error:
                failure = failure or Failure.from_error(error)
            except MemoryError:
                message = "This host ran out of memory. Try a lower --queue-depth."
                failure = failure or Failure(kind=FailureKind.TRANSPORT, message=message)
        return _despite_interrupts(lambda: self._result(failure))

    def _write(self) -> Failure | None:
        """Carry the job out, unless another host or an administrator has a claim on its blocks."""
        began = False
        try:
            self.late_commands.wait()
            self.watch.check()
            began = True
            return self._carry_out()
        except Reserved as error:
            return _reserved(error, began=began)
        except NamespaceChanged as error:
            self.account.doubt_since_checkpoint()
            return _changed(error, began=began)

    def _carry_out(self) -> Failure | None:
        """Run the loop. Any failure may be only the first sign that a namespace has changed."""
        try:
            with self.late_commands.watching():
                self.checkpointer.begin(self.listener.say)
                failure = self.loop.carry_out(self)
        except DeviceError:
            self.watch.check_identity_after_failure()
            raise
        if failure and failure.kind != FailureKind.TRANSPORT:
            self.watch.check_identity_after_failure()
        elif failure and (caution := self.late_commands.caution()):
            return replace(failure, mend=f"{failure.mend} {caution}".strip())
        return failure

    def _take_hold(self, held: ExitStack) -> None:
        """Take the device, the claim and the journal for the time of the run, and ask the user."""
        held.enter_context(self.device.exclusive())
        held.enter_context(self.device.transport.keeping(self._claim.claim(self.options.force)))
        if self.remaining:
            self.listener.confirm()
        # The user may have taken long to answer, so what can change is checked from here on.
        self._claim.check_unchanged()
        held.enter_context(self.engine.stop.on_signals())
        if journal := self.checkpointer.journal:
            held.enter_context(journal.locked())

    def _check_before_writing(self) -> Failure | None:
        """Raise any refusal that depends on what the disk holds.

        A resumed job is half written already, so if the check is cut short, that gets the account.
        """
        try:
            self._check_journal()
        except KeyboardInterrupt:
            return INTERRUPTED
        except TransportError as error:
            return Failure.from_error(error)
        return None

    def _check_journal(self) -> None:
        if journal := self.checkpointer.journal:
            journal.check_identifiers(self.listener.say, force=self.options.force)
            journal.check_disk(self.listener.say, ignore_changes=self.options.ignore_changes)

    def _watch_namespaces(self, journal: Journal | None) -> NamespaceWatch:
        if self.options.raw:  # which is for trying what a controller does with any command
            return NamespaceWatch(self.device)
        remaining = self.plans[journal.state.durable.job :] if journal else self.plans
        reads = {nsid for plan in remaining for nsid in plan.namespaces}
        writes = {plan.nsid for plan in remaining}
        return NamespaceWatch(self.device, reads=reads, writes=writes, say=self.listener.say)

    def _track_late_commands(self, journal: Journal | None) -> LateCommands:
        seconds = 0.0 if self.options.raw else late_commands.quiet_seconds(self.device)
        harmful = self.moves or overlaps.overwrite_own_blocks(self.plans)
        earlier = journal.in_flight if journal else None
        if journal and journal.stored.get("version") in (1, 2) and not journal.finished_at:
            # Such a journal does not say how its run ended.
            earlier = InFlight(seconds) if harmful else None
        stop = self.engine.stop
        say = self.listener.say
        return LateCommands(
            self.device, stop, say, seconds=seconds, earlier=earlier, harmful=harmful
        )

    def _whole_namespaces(self) -> Claim:
        # --verify reads the finished copies too.
        read = self.plans if self.options.verify else self.remaining
        reads = {nsid for plan in read for nsid in plan.namespaces}
        writes = {plan.nsid for plan in self.remaining}
        return _WholeNamespaces(self.device, reads, writes)

    @property
    def _formats_needed(self) -> int:
        mask = 0
        for plan in self.remaining:
            mask |= plan.cdfe
        return mask

    def _enable_formats(self, held: ExitStack) -> None:
        """Borrow the bits of CDFE that the copies need, or with --via auto do without them."""
        mask = self._formats_needed
        left_over = self.checkpointer.cdfe
        note = self.checkpointer.note_cdfe
        say = self.listener.say
        try:
            held.enter_context(formats_enabled(self.device, mask, left_over, say, note))
        except (DeviceError, TransportError) as error:
            if error.lost or self.options.via != Via.AUTO:
                _explain_without_cdfe(error)
                raise
            error.hint = ""
            say(f"Copying through the host, because CDFE cannot be set. {error}")
            self.use_host([index for index, plan in enumerate(self.plans) if plan.cdfe])

    # What the loops use.

    @property
    def spot(self) -> SpotChecker:
        """The spot check, which lasts through all copies of the run."""
        return self._spot

    def copy(self, executor: Executor, *, before: int, passes: int = 1) -> Outcome:
        """Run an executor, and report its progress as coming after `before` blocks of the run.

        Where each block is copied in several `passes`, each counts for its share.
        """

        def progress() -> None:
            done = (before + executor.ledger.done) // passes
            self.listener.progress(Phase.COPYING, done, self.total)

        return executor.run(progress, self.listener.interval)

    def verify(self, verifier: Verifier, *, before: int, passes: int = 1) -> Failure | None:
        """Run a verifier, and report its progress as `copy` does."""

        def progress() -> None:
            done = (before + verifier.reached) // passes
            self.listener.progress(Phase.VERIFYING, done, self.total)

        return verifier.run(self.options.queue_depth, progress)

    @contextmanager
    def timed(self) -> Iterator[None]:
        """Count the time within the block as that of the transfer."""
        started = time.perf_counter()
        try:
            yield
        finally:
            self._seconds += time.perf_counter() - started

    def use_host(self, indices: Collection[int]) -> None:
        """Send these copies through the host from now on. Raises InputError if it cannot."""
        offloaded = [index for index in indices if self.plans[index].via != Via.HOST]
        # All are planned first, so that a refusal leaves the run as it was.
        anew = {index: self.loop.through_host(self, self.plans[index]) for index in offloaded}
        for index, plan in anew.items():
            self.plans[index] = plan

    def host_may_succeed(self, plan: Plan, failure: Failure) -> bool:
        """Whether --via auto should try Read and Write after this plan's commands failed so."""
        if self.options.via != Via.AUTO or plan.via != Via.OFFLOAD or self.engine.stop.wanted:
            return False
        return failure.status is not None and host_path_may_succeed(failure.status)

    def host_takes_over(self, failure: Failure, indices: Collection[int]) -> bool:
        """With --via auto, give these copies to the host path. Returns whether it has them."""
        if self.options.via != Via.AUTO:
            return False
        self.watch.check()  # the fault may be that the NSID now leads to another disk
        try:
            self.use_host(indices)
        except InputError as error:
            self.listener.say(f"The host path cannot take over. {error}")
            return False
        self.listener.say(f"{failure.message} The host path redoes those blocks, and the rest.")
        return True

    # The result.

    def _result(self, failure: Failure | None) -> Result:
        if failure:
            failure = self.loop.explain(self, failure)
        unverified = self.account.unverified() if self.options.verify else ()
        spot_outcome = self._spot.outcome
        return Result(
            blocks_total=self.total,
            blocks_copied=self.account.done,
            blocks_resumed=self.resumed,
            bytes_moved=self.account.bytes_moved,
            command_count=self.engine.latencies.count,
            seconds=self._seconds,
            latency=self.engine.latencies.percentiles(),
            verified=self._verified(failure, complete=not unverified),
            unverified=unverified,
            spot_check=spot_outcome.value if spot_outcome else None,
            unchecked=tuple(each.sentence for each in self._spot.unproven),
            failure=failure,
        )

    def _verified(self, failure: Failure | None, *, complete: bool) -> bool | None:
        """True if every block was compared and agreed, False if one differed, and else None."""
        if not self.options.verify:
            return None
        if failure:
            return False if failure.kind == FailureKind.MISMATCH else None
        return True if complete else None


def _reserved(error: Reserved, *, began: bool) -> Failure:
    message = error.args[0]
    if began:
        message += " The job's last commands may have been carried out in spite of that."
    return replace(Failure.from_error(error), message=message, mend=error.hint)


def _changed(error: NamespaceChanged, *, began: bool) -> Failure:
    message = str(error)
    if began:
        message += " The uncertain blocks may have been written on the disk that has that NSID now."
    advice = "Give the NSID back to the job's own namespace, as it was."
    return replace(Failure.from_error(error), message=message, mend=advice)


def _explain_without_cdfe(error: NvmeCopyError) -> None:
    error.add_context(before="CDFE cannot be set, so nothing was written.")
    if not error.lost:
        error.hint = error.hint or "--via host needs no CDFE."


def _despite_interrupts(work: Callable[[], T]) -> T:
    """Repeat `work` until no Ctrl-C cuts it short.

    A late one has nothing left to stop, and would pass for one that came before the first write.
    """
    while True:
        with suppress(KeyboardInterrupt):
            return work()
