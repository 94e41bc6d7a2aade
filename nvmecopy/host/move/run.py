"""The loop of `move`: each step is copied, checked, flushed and recorded before the next begins.

The next step may overwrite this one's source. Until then the source is whole, so a step that was
not recorded can always be repeated from its start. At any moment, therefore, the recorded blocks
are durable in their new place, and all others are still in their old one.
"""

from __future__ import annotations

import os
from dataclasses import replace

from nvmecopy.host.blocks import io
from nvmecopy.host.copy import overlaps
from nvmecopy.host.copy.executor import Executor
from nvmecopy.host.copy.lifecycle import Claim, Listener, Run
from nvmecopy.host.copy.options import CopyOptions
from nvmecopy.host.copy.prepare import check_host_can, through_host
from nvmecopy.host.copy.result import INTERRUPTED, Failure, FailureKind, NamespaceExtent, Position
from nvmecopy.host.copy.verifier import Verifier
from nvmecopy.host.move.advice import advise
from nvmecopy.host.move.journal import MoveJournal
from nvmecopy.host.move.steps import Move
from nvmecopy.plan.plan import Plan, Via
from nvmecopy.protocol.commands.io import Write
from nvmecopy.protocol.protection.block_format import Blocks
from nvmecopy.protocol.protection.pi import PRACT


def prepare_move(
    move: Move, options: CopyOptions, listener: Listener, claim: Claim | None = None
) -> Run:
    """Plan a move and check its journal, and refuse what is known not to work. Nothing changes."""
    plan = move.plan(options, listener.say)
    journal = None
    if options.journal is not None:
        journal = MoveJournal(options.journal, move, plan, resume=options.resume)
        plan = plan._replace(notes=(*plan.notes, *journal.check_place()))
    return Run(move.device, [plan], options, listener, MoveLoop(move), journal, claim)


class MoveLoop:
    """Carries out the steps of a move. The run's ledger counts blocks in the order of moving."""

    moves = True

    def __init__(self, move: Move) -> None:
        self._move = move
        self._readable = io.carries_metadata(move.device, move.namespace)  # with its metadata
        self._needs_marks = True  # until the spot check has proved something

    def carry_out(self, run: Run) -> Failure | None:
        ledger = run.account.ledgers[0]
        with run.timed():
            while ledger.done < run.total:
                if run.engine.stop.wanted:
                    return INTERRUPTED
                step = self._plan_step(run, ledger.done)
                offset = ledger.begin(step.blocks)
                if failure := self._move_step(run, step, offset):
                    if self._readable:
                        run.spot.forget_unproven()  # only this step's blocks, and none is done
                    return failure
                end = offset + step.blocks
                run.checkpointer.checkpoint(Position(0, end) if end < run.total else Position(1))
                ledger.end(offset, step.blocks)
                run.account.verified[0].add(overlaps.destination(step))
        return None

    def explain(self, run: Run, failure: Failure) -> Failure:
        parts = self._move.parts(run.account.done)
        message = " ".join(map(str, [failure.message, *parts]))
        advice = advise(run.plans[0], failure)
        failure = run.account.explain(replace(failure, message=message, mend=advice))
        warning = "Keep that file, and do not start the move again or use its blocks."
        return replace(
            failure,
            mend=f"{failure.mend} {warning}",
            done=self._on_disk(failure.done),
            uncertain=self._on_disk(failure.uncertain),
            untouched=self._on_disk(failure.untouched),
        )

    def through_host(self, run: Run, plan: Plan) -> Plan:
        # The plan only describes the move. Each step is planned when its turn comes.
        check_host_can(run.device, plan)
        return plan._replace(via=Via.HOST)

    def _on_disk(self, extents: tuple[NamespaceExtent, ...]) -> tuple[NamespaceExtent, ...]:
        """Turn extents of the ledger, which are in the order of moving, into the real ones."""
        sdlba = self._move.destination.slba
        return tuple(
            each._replace(slba=sdlba + self._move.place(each.slba - sdlba, each.count))
            for each in extents
        )

    def _plan_step(self, run: Run, offset: int) -> Plan:
        options = run.options
        if run.plans[0].via == Via.HOST:
            options = replace(options, via=Via.HOST)
        step = self._move.step(offset, options, run.listener.say)
        if step.via == Via.HOST:
            run.use_host([0])
        return step

    def _move_step(self, run: Run, step: Plan, offset: int) -> Failure | None:
        """Copy a step and check it. Its source is about to be lost, so no check can come later."""
        failure = self._copy_and_spot_check(run, step, offset)
        false_success = failure and failure.kind == FailureKind.MISMATCH
        # The step's source is whole, and all before it is flushed. So it can always be done again.
        worth_redoing = failure and (false_success or run.host_may_succeed(step, failure))
        if failure and worth_redoing and run.host_takes_over(failure, [0]):
            if self._readable:
                run.spot.forget_unproven()  # only this step's blocks
            step = through_host(run.device, step)
            failure = self._copy_and_spot_check(run, step, offset)
        if not failure and run.options.verify:
            failure = _compare(run, step, offset)
            if not failure:
                run.spot.forget_unproven()
        return failure

    def _copy_and_spot_check(self, run: Run, step: Plan, offset: int) -> Failure | None:
        spot = run.spot if run.spot_checks else None
        if spot and self._needs_marks and step.via != Via.HOST:
            self._mark_destination(step)
        self._needs_marks = False
        # To the spot check each step is a copy of its own, and its offset gives their order.
        executor = Executor(run.engine, step, run.options, index=offset, spot=spot)
        if failure := run.copy(executor, before=offset).failure:
            return failure
        if not run.spot.unproven or not self._readable or run.options.verify:
            return None
        run.say_once("Where the spot check can prove nothing, steps are compared in full.")
        failure = _compare(run, step, offset)
        if failure and failure.kind == FailureKind.MISMATCH:
            run.spot.fail(at=Position(offset))
        # The spot check has spent its tries in vain, so it starts anew with the next step.
        run.spot.start_anew()
        self._needs_marks = True
        return failure

    def _mark_destination(self, step: Plan) -> None:
        """Put random bytes where the spot check will look, since zeros on zeros prove nothing.

        They go only into this step's destination, which the ledger and the journal hold uncertain.
        """
        namespace = self._move.namespace
        format = namespace.format
        if not (self._readable or format.pi_only):
            return  # no block can travel
        write = Write(nsid=step.nsid, prinfo=0 if self._readable else PRACT)
        mark = Blocks(os.urandom(format.data_size), bytes(format.metadata_size))
        end_of_first_command = next(step.steps(0)).blocks
        for offset in sorted({0, end_of_first_command - 1, step.blocks - 1}):
            # If the destination takes no writes, the step's own commands will say so.
            io.send(self._move.device, namespace, write.replace(slba=step.sdlba + offset), mark)


def _compare(run: Run, step: Plan, offset: int) -> Failure | None:
    return run.verify(Verifier(run.checking_engine, step, 0, step.blocks), before=offset)
