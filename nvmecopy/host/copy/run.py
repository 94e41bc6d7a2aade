"""The loop of `copy`: each copy is sent, verified, flushed and recorded before the next begins.

The order matters because a later copy may overwrite an earlier one's source. Once the next copy has
begun, the earlier one can be neither repeated nor verified there (`overlaps.py`). Within one copy,
sources and destination are apart, so sending a command twice is harmless, except to a zone.

A completion does not make blocks durable. When a failure may mean a reset or a power loss, a Flush
would succeed with the cache gone. So none is sent, and all since the last checkpoint is in doubt.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from nvmecopy.errors import NvmeCopyError
from nvmecopy.host.copy import overlaps
from nvmecopy.host.copy.executor import Executor, Outcome
from nvmecopy.host.copy.journal import Journal
from nvmecopy.host.copy.journal.recurring import RecurringJournal
from nvmecopy.host.copy.lifecycle import Claim, Listener, Run
from nvmecopy.host.copy.options import CopyOptions
from nvmecopy.host.copy.prepare import check_runnable, check_zones, plan_jobs, through_host
from nvmecopy.host.copy.result import (
    Failure,
    FailureKind,
    NamespaceExtent,
    Position,
    has_volatile_cache,
)
from nvmecopy.host.copy.verifier import Verifier
from nvmecopy.host.device import Device
from nvmecopy.plan.job import Job
from nvmecopy.plan.plan import Plan


def prepare_run(
    device: Device,
    jobs: Sequence[Job],
    options: CopyOptions,
    listener: Listener | None = None,
    claim: Claim | None = None,
) -> Run:
    """Plan the jobs, and refuse whatever is known not to work. Nothing changes."""
    listener = listener or Listener()
    plans = plan_jobs(device, jobs, options, listener.say)
    journal = _open_journal(device, plans, options, listener)
    loop = ReplayLoop() if options.keep_going else CopyLoop()
    run = Run(device, plans, options, listener, loop, journal, claim)
    start = run.checkpointer.start
    check_zones(device, plans[start.job :], start.blocks)
    for plan in plans:
        check_runnable(device, plan, options)
    return run


def _open_journal(
    device: Device, plans: Sequence[Plan], options: CopyOptions, listener: Listener
) -> Journal | None:
    if options.journal is None:
        return None
    if not options.start_or_resume:
        return Journal(options.journal, device, plans, resume=options.resume)
    journal = RecurringJournal(options.journal, device, plans)
    journal.keep_what_is_right(options.queue_depth, listener.say)
    return journal


class CopyLoop:
    """Carries out the copies of a job, in order."""

    moves = False

    def carry_out(self, run: Run) -> Failure | None:
        if run.options.verify and (failure := _verify_earlier_copies(run)):
            return failure
        index = run.checkpointer.start.job
        while index < len(run.plans):
            run.account.turn_to(index)
            failure, wrong_from = _copy(run, index)
            if failure and wrong_from is not None:
                if not _redo_through_host(run, failure, wrong_from):
                    return failure
                index = wrong_from.job
                continue
            if failure and (again := _go_on_through_host(run, failure)) is not None:
                index = again.job
                continue
            if failure:
                if not failure.may_lose_cache:
                    _keep_what_is_done(run)
                _allow_repairs(run, failure)
                return failure
            if run.options.verify and (failure := _verify_copy(run, index)):
                _allow_repairs(run, failure)
                return failure
            index += 1
            # A later copy may overwrite this one's sources, so this one must never run again.
            run.checkpointer.checkpoint(Position(index))
        return None

    def explain(self, run: Run, failure: Failure) -> Failure:
        has_more = run.account.index + 1 < len(run.plans)
        if run.options.raw and has_more and failure.kind == FailureKind.DEVICE:
            advice = f"{failure.mend} --keep-going sends the later copies even so."
            failure = replace(failure, mend=advice)
        return run.account.explain(failure)

    def through_host(self, run: Run, plan: Plan) -> Plan:
        return through_host(run.device, plan)


class ReplayLoop:
    """Sends every raw command of a job, even after some have failed, as a captured host did.

    It goes on only after a completion. Without one, the command may still be running.
    """

    moves = False

    def __init__(self) -> None:
        self.failures: list[Failure] = []  # of the commands that it went on after

    def carry_out(self, run: Run) -> Failure | None:
        count = len(run.plans)
        for index in range(count):
            run.account.turn_to(index)
            failure, _ = _copy(run, index)
            if failure and failure.kind != FailureKind.DEVICE:
                return failure
            if failure:
                self.failures.append(replace(failure, job=index))
                run.listener.say(f"Copy {index + 1} of {count}: {failure.message}")
            run.checkpointer.checkpoint(Position(index + 1))
        if not self.failures:
            return None
        first = self.failures[0]
        run.account.turn_to(first.job or 0)
        return replace(first, message=f"{len(self.failures)} of {count} copies failed.")

    def explain(self, run: Run, failure: Failure) -> Failure:
        # The account's advice is for a job that stopped at its failure.
        advice = ""
        if not overlaps.repeatable(run.plans[: run.account.reached().job + 1]):
            advice = "The job has overwritten some of its sources, so a second replay may differ."
        return replace(run.account.explain(failure), mend=advice)

    def through_host(self, run: Run, plan: Plan) -> Plan:
        return through_host(run.device, plan)


def _copy(run: Run, index: int) -> Outcome:
    executor = Executor(
        run.engine,
        run.plans[index],
        run.options,
        ledger=run.account.ledgers[index],
        index=index,
        spot=run.spot if run.spot_checks else None,
        checkpointer=run.checkpointer,
        watch=run.watch,
    )
    with run.timed():
        return run.copy(executor, before=run.account.blocks_before[index])


def _keep_what_is_done(run: Run) -> None:
    """Take a checkpoint after a failure, so that a resume need not repeat the blocks before it."""
    with suppress(NvmeCopyError):  # the first failure is the one to report
        run.checkpointer.checkpoint(run.account.position)


def _allow_repairs(run: Run, failure: Failure) -> None:
    if run.checkpointer.journal and failure.blames_blocks:
        run.checkpointer.journal.allow_repairs()


def _redo_through_host(run: Run, failure: Failure, wrong_from: Position) -> bool:
    """Withdraw trust after a false success. Returns whether the host path takes over from there."""
    index = wrong_from.job
    run.account.ledgers[index].doubt(wrong_from.blocks)
    can_repeat = run.account.reopen(index)
    if can_repeat and run.host_takes_over(failure, range(index, len(run.plans))):
        return True
    if index == run.account.index:
        _keep_what_is_done(run)
    return False


def _go_on_through_host(run: Run, failure: Failure) -> Position | None:
    """With --via auto, have the host path go on after a failed Copy. Returns from where."""
    account = run.account
    index = account.index
    if not run.host_may_succeed(run.plans[index], failure):
        return None
    start = account.position
    end = index + 1
    if failure.may_lose_cache and has_volatile_cache(run.device):
        # All that was not flushed is copied again. The later copies go through the host as well,
        # since each that failed like this one would cost the same.
        start = run.checkpointer.durable
        end = len(run.plans)
    last = account.reached().job
    if start.job < index and not overlaps.repeatable(run.plans[start.job : last + 1]):
        return None
    try:
        check_zones(run.device, run.plans[start.job : index + 1], start.blocks)
    except NvmeCopyError:
        return None  # the failed Copy has moved a write pointer
    if not run.host_takes_over(failure, range(start.job, end)):
        return None
    account.ledgers[start.job].doubt(start.blocks)
    for ledger in account.ledgers[start.job + 1 : index + 1]:
        ledger.doubt(0)
    return start


def _verify_copy(run: Run, index: int) -> Failure | None:
    plan = run.plans[index]
    # Flush first, or the Reads could be served from a cache that is lost afterwards.
    run.checkpointer.checkpoint(Position(index, plan.blocks))
    failure = _verify(run, index, overlaps.destination(plan))
    if not failure:
        run.spot.forget_unproven()
    run.checkpointer.take_back(run.account.position)
    return failure


def _verify_earlier_copies(run: Run) -> Failure | None:
    """Verify the copies that an earlier run finished, as far as later ones allow."""
    for index, part in run.account.still_comparable():
        run.account.turn_to(index)
        if failure := _verify(run, index, part):
            if failure.shows_wrong_blocks:
                run.account.reopen(index, part)
                if journal := run.checkpointer.journal:
                    journal.allow_rewriting(part)
            return failure
    return None


def _verify(run: Run, index: int, part: NamespaceExtent) -> Failure | None:
    """Verify part of a copy. From a block that differs or cannot be read, it becomes uncertain."""
    plan = run.plans[index]
    start = part.slba - plan.sdlba
    verifier = Verifier(run.checking_engine, plan, start, start + part.count)
    try:
        failure = run.verify(verifier, before=run.account.blocks_before[index])
    finally:
        run.account.verified[index].add(part._replace(count=verifier.reached - start))
    if failure and failure.shows_wrong_blocks:
        run.account.ledgers[index].doubt(verifier.reached)
    return failure
