"""The loop of `move`: each step is copied, checked, flushed and recorded before the next begins.

The next step may overwrite this one's source. Until then the source is whole, so a step that was
not recorded can always be repeated from its start. At any moment, therefore, the recorded blocks
are durable where their last step put them, and all others are still where they were before it.
`route.py` says which steps there are.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Callable
from dataclasses import replace

from nvmecopy.host.blocks import io
from nvmecopy.host.blocks.difference import first_difference
from nvmecopy.host.copy.executor import Executor
from nvmecopy.host.copy.journal import began_before_version_3
from nvmecopy.host.copy.lifecycle import Claim, Listener, Run
from nvmecopy.host.copy.options import CopyOptions
from nvmecopy.host.copy.prepare import check_host_can, through_host
from nvmecopy.host.copy.result import INTERRUPTED, Failure, FailureKind, NamespaceExtent, Position
from nvmecopy.host.copy.verifier import Verifier
from nvmecopy.host.move.advice import advise
from nvmecopy.host.move.journal import MoveJournal, check_register
from nvmecopy.host.move.register import Register
from nvmecopy.host.move.route import MoveRoute, Part, Stage, Step
from nvmecopy.host.move.steps import Move, StepPlanner
from nvmecopy.plan.plan import Plan, Via
from nvmecopy.plan.protection import for_linux
from nvmecopy.protocol.commands.io import Read, Write
from nvmecopy.protocol.extent import Extent
from nvmecopy.protocol.protection.block_format import Blocks
from nvmecopy.protocol.protection.pi import PRACT


def prepare_move(
    move: Move,
    options: CopyOptions,
    listener: Listener,
    claim: Claim | None = None,
    last_step: Callable[[], None] | None = None,
) -> Run:
    """Plan a move and check its journal, and refuse what is known not to work. Nothing changes.

    `last_step` is called once all blocks are in place, and again by a resume if the run ends before
    the journal has recorded that. Without a journal, the run is good only for a dry run.
    """
    if not began_before_version_3(options):  # such a move has passed Type 2 PI through so far
        format = move.namespace.format
        move = Move(move.device, for_linux(move.job, format, format), move.partition)
    sample = move.plan_sample(options, listener.say)
    journal = None
    if options.journal is None:
        check_register(move, Register(move))
        route = move.route(move.blocks_to_save(sys.maxsize))
    else:
        journal = MoveJournal(options.journal, move, sample, resume=options.resume)
        route = journal.route
    planner = StepPlanner(move, route, sample)
    plan = planner.plan(options)
    if journal:
        plan = plan._replace(notes=(*plan.notes, *journal.check_place()))
    loop = MoveLoop(move, route, planner, journal, last_step)
    return Run(move.device, [plan], options, listener, loop, journal, claim)


def parts_of(run: Run) -> list[Part]:
    """Say where the data of a move's run lies."""
    assert isinstance(run.loop, MoveLoop)
    return run.loop.parts


class MoveLoop:
    """Carries out the steps of a move. The run's ledger counts blocks as they come into place."""

    moves = True

    def __init__(
        self,
        move: Move,
        route: MoveRoute,
        planner: StepPlanner,
        journal: MoveJournal | None,
        last_step: Callable[[], None] | None,
    ) -> None:
        self._move = move
        self._route = route
        self._planner = planner
        self._journal = journal
        self._last_step = last_step
        self._passes = route.length // move.source.count
        self._readable = io.carries_metadata(move.device, move.namespace)  # with its metadata
        self._needs_marks = True  # until the spot check has proved something

    @property
    def parts(self) -> list[Part]:
        return self._route.parts(self._journal.progress if self._journal else 0)

    def carry_out(self, run: Run) -> Failure | None:
        journal = self._journal
        assert journal
        ledger = run.account.ledgers[0]
        # In two passes, a block is verified only if this run has seen it through both.
        verifies = not (self._route.saved_blocks and journal.progress)
        while step := self._route.step(journal.progress):
            if run.engine.stop.wanted:
                return INTERRUPTED
            done = self._route.done(journal.progress + step.origin.count)
            placed = done - ledger.done
            with run.timed():
                if failure := self._take_step(run, journal, step):
                    if self._readable:
                        run.spot.forget_unproven()  # only this step's blocks, and none is done
                    if failure.blames_blocks:
                        journal.allow_repairs()
                    return failure
                run.checkpointer.checkpoint(Position(0, done))
                journal.note_recorded()
            if placed:
                ledger.end(ledger.done, placed)
            if placed and verifies and step.destination:
                run.account.verified[0].add(self._in_namespace(step.destination))
        if run.remaining:
            self._finish(run, journal)
        return None

    def _finish(self, run: Run, journal: MoveJournal) -> None:
        if self._route.saved_blocks:
            journal.saved_blocks.remove()
        if self._last_step:
            self._last_step()
        journal.finish()
        run.checkpointer.record(Position(1))

    def explain(self, run: Run, failure: Failure) -> Failure:
        parts = self.parts
        message = " ".join(map(str, [failure.message, *parts]))
        advice = advise(run.plans[0], failure)
        failure = run.account.explain(replace(failure, message=message, mend=advice))
        warning = "Keep that file, and do not start the move again or use its blocks."
        if self._journal and any(part.slba is None for part in parts):
            warning += f" Keep {self._journal.saved_blocks.path} beside it."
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
        """Turn extents of the ledger, which are in the order of placing, into the real ones."""
        sdlba = self._move.destination.slba
        return tuple(
            each._replace(slba=self._route.place(each.slba - sdlba, each.count)) for each in extents
        )

    def _in_namespace(self, extent: Extent) -> NamespaceExtent:
        return NamespaceExtent(self._move.namespace.nsid, extent.slba, extent.count)

    def _take_step(self, run: Run, journal: MoveJournal, step: Step) -> Failure | None:
        """Plan a step, hold what it writes as uncertain, and carry it out with its checks."""
        options = run.options
        if run.plans[0].via == Via.HOST:
            options = replace(options, via=Via.HOST)
        plan = self._planner.plan_step(step, options, run.listener.say)
        ledger = run.account.ledgers[0]
        if step.stage == Stage.SAVE:
            if failure := self._save(run, journal, plan):
                return failure
            # From here on, the first pass may have written any block of the destination.
            ledger.begin(run.total)
            ledger.doubt(0)
            return None
        if step.stage != Stage.FIRST_PASS:
            ledger.begin(plan.blocks)
        if step.stage == Stage.RESTORE:
            return self._restore(run, journal, plan)
        if plan.via == Via.HOST:
            run.use_host([0])
        return self._move_step(run, plan, journal.progress)

    def _save(self, run: Run, journal: MoveJournal, plan: Plan) -> Failure | None:
        """Read and check the blocks of a plan, and keep what it would write in a durable file."""
        file = journal.create_saved_blocks()
        checksums = set()
        for _ in range(2 if run.options.verify else 1):
            executor = Executor(run.engine, plan, run.options, watch=run.watch, save=file.put)
            if failure := run.copy(executor, before=0, passes=self._passes).failure:
                return failure
            checksums.add(file.checksum())
        if len(checksums) > 1:
            source = self._route.stages[0].origin
            message = f"Verification failed. Two reads of {source} returned different blocks."
            return Failure.mismatch(message, via=Via.HOST)
        journal.keep_saved_blocks(checksums.pop())
        return None

    def _restore(self, run: Run, journal: MoveJournal, plan: Plan) -> Failure | None:
        """Write the saved blocks to their place, and with --verify read them back."""
        journal.check_saved_blocks()  # hours may have passed since they were saved
        file = journal.saved_blocks
        executor = Executor(run.engine, plan, run.options, watch=run.watch, restore=file.get)
        failure = run.copy(executor, before=journal.progress, passes=self._passes).failure
        if failure or not run.options.verify:
            return failure
        device = self._move.device
        namespace = self._move.namespace
        limit = io.blocks_per_command(device, namespace)
        for read in io.split(namespace, Read(slba=plan.sdlba), plan.blocks, limit):
            found = io.require(device, namespace, read)
            if wrong := first_difference(namespace.format, file.get(read.slba, read.count), found):
                message = (
                    f"Verification failed. LBA {read.slba + wrong.block} of namespace {plan.nsid} "
                    f"differs from the block that was saved for it: {wrong.describe()}."
                )
                return Failure.mismatch(message, via=Via.HOST)
        return None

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
            failure = self._compare(run, step, offset)
            if not failure:
                run.spot.forget_unproven()
        return failure

    def _copy_and_spot_check(self, run: Run, step: Plan, offset: int) -> Failure | None:
        spot = run.spot if run.spot_checks else None
        if spot and self._needs_marks and step.via != Via.HOST:
            self._mark_destination(step)
            run.late_commands.wait()  # a mark that came late would spoil the copied block
        self._needs_marks = False
        # To the spot check each step is a copy of its own, and its offset gives their order.
        executor = Executor(run.engine, step, run.options, index=offset, spot=spot, watch=run.watch)
        if failure := run.copy(executor, before=offset, passes=self._passes).failure:
            return failure
        if not run.spot.unproven or not self._readable or run.options.verify:
            return None
        run.say_once("Where the spot check can prove nothing, steps are compared in full.")
        failure = self._compare(run, step, offset)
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

    def _compare(self, run: Run, step: Plan, offset: int) -> Failure | None:
        verifier = Verifier(run.checking_engine, step, 0, step.blocks)
        return run.verify(verifier, before=offset, passes=self._passes)
