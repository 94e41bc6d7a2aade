"""Running a move: each step is copied, checked, flushed and recorded before the next begins.

The next step may overwrite this one's source. Until then the source is whole, so a step that was
not recorded can always be repeated from its start. At any moment, therefore, the recorded blocks
are durable in their new place, and all others are still in their old one.
"""

from __future__ import annotations

import os
import time
from collections.abc import Sequence
from dataclasses import replace

from nvmecopy.host.blocks import io
from nvmecopy.host.copy import overlaps
from nvmecopy.host.copy.account import RunAccount
from nvmecopy.host.copy.checkpoints import Checkpointer, JournalCheckpointer
from nvmecopy.host.copy.options import CopyOptions
from nvmecopy.host.copy.result import INTERRUPTED, Failure, NamespaceExtent, Position
from nvmecopy.host.copy.run import Listener, Run
from nvmecopy.host.copy.spot_checker import SpotChecker
from nvmecopy.host.device import Device
from nvmecopy.host.move.journal import MoveJournal
from nvmecopy.host.move.steps import Move, Part
from nvmecopy.host.status_hints import PI_ERRORS
from nvmecopy.plan.job import Job
from nvmecopy.plan.plan import Plan, Via
from nvmecopy.protocol.commands.io import Write
from nvmecopy.protocol.protection.block_format import Blocks
from nvmecopy.protocol.protection.compatibility import Handling
from nvmecopy.protocol.protection.pi import CHECK_GUARD, PRACT
from nvmecopy.protocol.status import Code

# A copy's advice for these is to change the job, which would strand the data of a move.
_MENDS: dict[int | None, str] = {
    Code.WRITE_PROTECTED: "Lift the write protection.",
    Code.READ_ONLY_RANGE: "Make the blocks writable.",
    Code.WRITE_FAULT: "Check 'nvmecopy smart-log DEVICE'.",
    Code.UNWRITTEN_BLOCK: "Allow such reads with 'nvmecopy set-feature DEVICE -n {} --dulbe off'.",
    Code.UNRECOVERED_READ: "'nvmecopy error-log DEVICE' may name that block. Restore it from a "
    "backup, or give its data up with 'nvmecopy write-zeroes DEVICE -n {} -s LBA'.",
}


class MoveRun(Run):
    """A move of one job's one range. Building it plans and checks, and changes nothing."""

    moves = True

    def __init__(
        self, device: Device, jobs: Sequence[Job], options: CopyOptions, listener: Listener
    ) -> None:
        self._move = move = Move(device, *jobs)
        plan = move.plan(options, listener)
        checkpointer = Checkpointer()
        if options.journal is not None:
            journal = MoveJournal(options.journal, device, plan, resume=options.resume)
            plan = plan._replace(notes=(*plan.notes, *journal.check_place(move)))
            checkpointer = JournalCheckpointer(device, [plan], journal)
            # A run that was killed got no further than one step past its record.
            furthest = min(checkpointer.start.blocks + move.step_blocks, plan.blocks)
            checkpointer.reached = min(checkpointer.reached, Position(0, furthest))
        super().__init__(device, [plan], options, listener, checkpointer)
        self._account = _MoveAccount(move, plan, checkpointer)

    @property
    def parts(self) -> list[Part]:
        return self._move.parts(self._account.done)

    def _run_copies(self, first: int) -> Failure | None:
        ledger = self._account.ledgers[0]
        started = time.perf_counter()
        marks = self._spot_checks
        while ledger.done < self.total:
            if self._engine.stop.wanted:
                return INTERRUPTED
            via = Via.HOST if self.plans[0].via == Via.HOST else self.options.via
            plan = self._move.step(ledger.done, replace(self.options, via=via), self.listener.say)
            offset = ledger.begin(plan.blocks)
            step = _StepRun(self, plan, offset)
            end = offset + plan.blocks
            if marks and plan.via != Via.HOST:
                step.mark_destination()
            if failure := step._run_copies(0):
                if step.readable:
                    self._spot.unproven.clear()  # only this step's blocks, and none is done
                return failure
            self.checkpointer.checkpoint(Position(0, end) if end < self.total else Position(1))
            ledger.end(offset, plan.blocks)
            self._account.verified[0].add(overlaps.destination(plan))
            self._seconds = time.perf_counter() - started
            self.plans[0] = self.plans[0]._replace(via=step.plans[0].via)
            if marks := step.compared:
                # The spot check has spent its tries in vain, so it starts anew with the next step.
                outcome = self._spot.outcome
                self._spot = SpotChecker(self.device)
                self._spot.outcome = outcome
        return None


class _StepRun(Run):
    """One step, copied and checked like any copy, with the move's engine and spot check."""

    def __init__(self, move: MoveRun, plan: Plan, offset: int) -> None:
        super().__init__(move.device, [plan], move.options, move.listener, Checkpointer())
        self._engine = move._engine
        self._said = move._said
        self._spot = move._spot
        self._blocks_before = [offset]
        self.total = move.total
        self.readable = io.carries_metadata(self.device, plan.namespaces[plan.nsid])
        self.compared = False  # in full, because the spot check could prove nothing

    def mark_destination(self) -> None:
        """Put random bytes where the spot check will look, since zeros on zeros prove nothing.

        They go only into this step's destination, which the ledger and the journal hold uncertain.
        """
        plan = self.plans[0]
        namespace = self.device.namespace(self.plans[0].nsid)
        if not (self.readable or namespace.format.pi_only):
            return  # no block can travel
        write = Write(nsid=plan.nsid, prinfo=0 if self.readable else PRACT)
        mark = Blocks(os.urandom(namespace.format.data_size), bytes(namespace.format.metadata_size))
        for offset in sorted({0, next(plan.steps(0)).blocks - 1, plan.blocks - 1}):
            # If the destination takes no writes, the step's own commands will say so.
            io.send(self.device, namespace, write.replace(slba=plan.sdlba + offset), mark)

    def _transfer(self) -> Failure | None:
        failure = super()._transfer()
        if self._spot.unproven and self.readable and not (failure or self.options.verify):
            # The source is about to be lost, so this is the last chance to catch a false success.
            self._say_once("Where the spot check can prove nothing, steps are compared in full.")
            self.compared, failure = True, self._verify(overlaps.destination(self.plans[0]))
        return failure


class _MoveAccount(RunAccount):
    """The account of a move, whose ledger counts blocks in the order in which they are moved."""

    def __init__(self, move: Move, plan: Plan, checkpointer: Checkpointer) -> None:
        super().__init__([plan], checkpointer)
        self._move = move

    def still_comparable(self) -> list[tuple[int, NamespaceExtent]]:
        return []  # the source of a recorded step may be gone

    def explain(self, failure: Failure, index: int, *, volatile: bool) -> Failure:
        message = " ".join(map(str, [failure.message, *self._move.parts(self.done)]))
        mend = _MENDS.get(failure.status, "").format(self._move.namespace.nsid) or failure.mend
        if failure.status in PI_ERRORS:
            mend = f"{mend} {self._past_bad_pi(failure)}"
        return super().explain(
            replace(failure, message=message, mend=mend), index, volatile=volatile
        )

    def _past_bad_pi(self, failure: Failure) -> str:
        """Say how to go on, since a plain resume would stop at the same block."""
        plan = self._plans[0]
        advice = "Write the bad blocks anew"
        if plan.job.pi == "keep":
            return f"{advice}."
        pract = 0 if Handling.PASS in plan.handlings else PRACT
        checks = CHECK_GUARD
        how = "with only their guards checked"
        if failure.status == Code.GUARD_CHECK:
            checks = 0
            how = "unchecked, which can hide damage"
        return (
            f"{advice}, or move the rest {how}: give '-P {pract | checks} -p {pract}' in place of "
            "any --pi or other checks."
        )

    def _extents(self) -> tuple[list[NamespaceExtent], ...]:
        sdlba = self._plans[0].sdlba
        place = self._move.place
        return tuple(
            [each._replace(slba=sdlba + place(each.slba - sdlba, each.count)) for each in state]
            for state in super()._extents()
        )

    def _usual_advice(self, index: int) -> str:
        advice = super()._usual_advice(index)
        return f"{advice} Keep that file, and do not start the move again or use its blocks."
