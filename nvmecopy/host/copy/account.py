"""The account of a whole run: the state of every destination block, and how to carry on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate

from nvmecopy.host.copy import overlaps
from nvmecopy.host.copy.checkpoints import Checkpointer, zone_advice
from nvmecopy.host.copy.overlaps import BlockSet, without_repeats
from nvmecopy.host.copy.result import Failure, FailureKind, NamespaceExtent, Position
from nvmecopy.host.progress import Ledger
from nvmecopy.plan.plan import Plan
from nvmecopy.protocol.extent import Extent

_UNFLUSHED = (
    "Nothing was flushed, so if the device was reset or lost power, even the blocks that are done "
    "may be lost."
)


class RunAccount:
    """Holds a ledger for each copy, and what has been verified. Copies are named by their index."""

    def __init__(
        self, plans: Sequence[Plan], checkpointer: Checkpointer, *, volatile_cache: bool
    ) -> None:
        self._volatile_cache = volatile_cache
        self._plans = plans
        self._checkpointer = checkpointer
        start = checkpointer.start
        reached = checkpointer.reached
        self.ledgers = [
            Ledger(Extent(plan.sdlba, plan.blocks), start.within(n, plan), reached.within(n, plan))
            for n, plan in enumerate(plans)
        ]
        self.verified = [BlockSet() for _ in plans]
        self._advice = ""  # in place of the usual, where --resume would not get past the failure
        self.blocks_before = list(accumulate((plan.blocks for plan in plans), initial=0))
        self.index = min(start.job, len(plans) - 1)  # of the copy in hand

    def turn_to(self, index: int) -> None:
        """Make this the copy in hand, to which any failure belongs."""
        self.index = index

    @property
    def position(self) -> Position:
        """The end of what is done without a gap in the copy in hand."""
        return Position(self.index, self.ledgers[self.index].contiguous_done)

    @property
    def done(self) -> int:
        return sum(ledger.done for ledger in self.ledgers)

    @property
    def bytes_moved(self) -> int:
        """The bytes that this run has copied."""
        start = self._checkpointer.start
        return sum(
            (plan.bytes or 0) * max(ledger.done - start.within(n, plan), 0) // plan.blocks
            for n, (plan, ledger) in enumerate(zip(self._plans, self.ledgers, strict=True))
        )

    def reached(self) -> Position:
        """Return the position from which neither this run nor an earlier one has written."""
        ends = (Position(n, each.reached) for n, each in enumerate(self.ledgers) if each.reached)
        return max(ends, default=Position())

    def unverified(self) -> tuple[NamespaceExtent, ...]:
        pairs = zip(self._plans, self.verified, strict=True)
        return without_repeats(
            part for plan, seen in pairs for part in seen.outside(overlaps.destination(plan))
        )

    def still_comparable(self) -> list[tuple[int, NamespaceExtent]]:
        """Return the parts of the copies that earlier runs finished which can still be verified."""
        overwritten = BlockSet()
        parts = list[tuple[int, NamespaceExtent]]()
        for index, plan in reversed(list(enumerate(self._plans))):
            if index < self._checkpointer.start.job:
                parts += [(index, part) for part in overlaps.comparable(plan, overwritten)]
            overwritten.add(overlaps.destination(plan)._replace(count=self.ledgers[index].reached))
        return sorted(parts)

    def reopen(self, index: int, part: NamespaceExtent | None = None) -> bool:
        """Have a wrong copy repeated if that is harmless, and return whether it can be.

        `part` is a wrong part of it whose sources are known to be whole.
        """
        last = self.reached().job
        for ledger in self.ledgers[index + 1 :]:
            ledger.doubt(0)  # a later copy may have read the wrong blocks
        again = self._plans[index : last + 1]
        if index == last or (overlaps.repeatable(again) and not any(p.zoned for p in again)):
            self._checkpointer.take_back(Position(index, self.ledgers[index].done))
            return not again[0].zoned
        if part:
            way_on = (
                f"Copy {part} of namespace {part.nsid} again in a job of their own, and then use "
                "--resume --verify."
            )
        else:
            way_on = "Do not resume it: restore the uncertain blocks, or check them by other means."
        self._advice = f"The job cannot be repeated from copy {index + 1}. {way_on}"
        return False

    def doubt_since_checkpoint(self) -> None:
        """Make all blocks uncertain that are done but not known to be durable."""
        for n, (plan, ledger) in enumerate(zip(self._plans, self.ledgers, strict=True)):
            ledger.doubt(self._checkpointer.durable.within(n, plan))

    def explain(self, failure: Failure) -> Failure:
        """Complete a failure with its line, the advice and the state of each block."""
        index = self.index
        checkpointer = self._checkpointer
        message = failure.message
        if checkpointer.flush_failed or (self._volatile_cache and failure.may_lose_cache):
            if checkpointer.flushes:
                self.doubt_since_checkpoint()
            elif self.done:
                message = f"{message} {_UNFLUSHED}"
        if failure.kind == FailureKind.MISMATCH and self._plans[index].zoned:
            self._advice = self._advice or f"A zone cannot be written twice. {zone_advice(index)}"
        lines = self._plans[index].job.columns.lines
        done, uncertain, untouched = self._extents()
        # Destinations may meet. A block is done only if no copy has left it in doubt, and
        # untouched only if none has written it. Each is listed once.
        doubted = BlockSet(uncertain)
        written = BlockSet(done + uncertain)
        return replace(
            failure,
            message=message,
            mend=f"{failure.mend} {self._advice or self._usual_advice(index)}".strip(),
            job=index,
            line=None if failure.range is None else lines[failure.range] or None,
            done=without_repeats(part for each in done for part in doubted.outside(each)),
            uncertain=without_repeats(uncertain),
            untouched=without_repeats(part for each in untouched for part in written.outside(each)),
        )

    def _extents(self) -> tuple[list[NamespaceExtent], ...]:
        """Return the done, uncertain and untouched blocks of all copies."""
        states: tuple[list[NamespaceExtent], ...] = ([], [], [])
        for plan, ledger in zip(self._plans, self.ledgers, strict=True):
            for state, extents in zip(states, ledger.account(), strict=True):
                state += [NamespaceExtent(plan.nsid, each.slba, each.count) for each in extents]
        return states

    def _usual_advice(self, index: int) -> str:
        if journal := self._checkpointer.journal:
            return journal.resume_advice
        if overlaps.repeatable(self._plans[: self.reached().job + 1]):
            return ""
        # Such copies are flushed one by one, so all before this one are durable.
        first = min(index, self._checkpointer.durable.job)
        return (
            "Do not run the whole job again, because it has overwritten some of its sources. "
            f"Leave out the copies before copy {first + 1}."
        )
