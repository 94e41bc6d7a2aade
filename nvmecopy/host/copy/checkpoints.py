"""Checkpoints: making what a run has written durable, and then recording that."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress

from nvmecopy.errors import InputError, NvmeCopyError
from nvmecopy.host.copy import overlaps
from nvmecopy.host.copy.journal import Journal, JournalState
from nvmecopy.host.copy.result import Position
from nvmecopy.host.copy.verifier import Verifier, VerifyError
from nvmecopy.host.device import Device
from nvmecopy.host.engine.loop import Engine
from nvmecopy.host.sharing.late_commands import LateCommands
from nvmecopy.host.sharing.watch import NamespaceWatch
from nvmecopy.plan.plan import Plan, Via
from nvmecopy.plan.zones import blocks_written
from nvmecopy.protocol.commands.io import Flush

CHECKPOINT_SECONDS = 1.0


class Checkpointer:
    """Knows how far a run is durable, and keeps that in the journal if there is one.

    With a journal, a checkpoint is due about once a second. Without one, it comes after each copy,
    and flushes in two cases: the transport's next connection resets the controller, or the copies
    depend on each other. A lost cache could then take the only copy of some blocks with it.
    """

    def __init__(
        self,
        device: Device,
        plans: Sequence[Plan],
        journal: Journal | None,
        watch: NamespaceWatch,
        late_commands: LateCommands,
    ) -> None:
        self._device = device
        self._watch = watch
        self._late_commands = late_commands
        self._plans = plans
        self.journal = journal
        resets = device.transport.traits.resets_controller
        raw = any(plan.via == Via.RAW for plan in plans)
        self.flushes = journal is not None or (not raw and (resets or overlaps.dependent(plans)))
        self.flush_failed = False
        self.interval = CHECKPOINT_SECONDS if journal else math.inf  # within one copy
        state = journal.state if journal else JournalState()
        self.durable = state.durable  # all before it has been flushed
        self.reached = state.reached  # earlier runs wrote nothing from here on
        self.cdfe = state.cdfe  # the bits that a run has set, and not cleared
        if resets or device.transport.traits.fresh_controller:
            self.cdfe = 0  # this connection began with the default features
        self.start = self._start()  # where this run begins
        self._furthest = self.reached  # what the journal says that a run may have written

    @contextmanager
    def running(self, reached: Callable[[], Position]) -> Iterator[None]:
        """Surround all that a run changes. `reached` tells how far its writes got, at the end."""
        if not self.journal:
            yield
            return
        self._late_commands.date_earlier()
        # At once, so that the finished journal of an earlier run cannot pass for this one's.
        self._record(self.durable)
        try:
            yield
        finally:
            with suppress(InputError, KeyboardInterrupt):
                self._write(self.journal, self.durable, max(self.durable, reached()))

    def begin(self, say: Callable[[str], None]) -> None:
        """Record what the disk holds, just before the first write."""
        if self.journal and self.durable.job < len(self._plans):
            self.journal.begin(self.durable, say)
            self._record(self.durable)

    def checkpoint(self, position: Position) -> None:
        """Make all before `position` durable. Nothing may be in flight.

        Every run that ends well ends with a checkpoint, whether or not it flushes.
        """
        # What comes next may overwrite the source of a command that is still held somewhere.
        self._late_commands.wait()
        # A flush that follows a failed one may succeed without the blocks that were lost.
        flushing = self.flushes and not self.flush_failed
        if flushing:
            self._flush()
        # Only this shows that the commands and the Flush went to the job's own namespaces.
        self._watch.check()
        if not flushing:
            return
        try:
            if self.journal:
                self.journal.advance(position)
        finally:
            # The blocks are durable, even if the device is lost while they are sampled.
            self.record(position)

    def record(self, position: Position) -> None:
        """Record a position, with nothing written since the last checkpoint."""
        self._record(position)
        self.durable = position

    def take_back(self, position: Position) -> None:
        """Note that the blocks from `position` on must be copied again."""
        if position < self.durable:
            self.durable = position
            with suppress(InputError):  # the run's own failure matters more than the journal's
                self._record(position)

    def note_cdfe(self, borrowed: int) -> None:
        """Note the bits of CDFE that are to be cleared after the job."""
        self.cdfe = borrowed
        if borrowed:
            self._record(self.durable)

    def _flush(self) -> None:
        try:
            self._device.require(Flush(nsid=self._plans[self.durable.job].nsid))
        except NvmeCopyError:
            self.flush_failed = True
            raise

    def _record(self, position: Position) -> None:
        if self.journal:
            # Until the next record, a run that is killed may have written any block of this copy.
            end = Position(min(position.job + 1, len(self._plans)))
            self._furthest = max(self._furthest, end)
            self._write(self.journal, position, self._furthest)

    def _write(self, journal: Journal, durable: Position, reached: Position) -> None:
        in_flight = self._late_commands.for_journal
        unfinished = durable.job < len(self._plans)
        journal.note("in_flight", in_flight._asdict() if in_flight and unfinished else None)
        journal.record(durable, reached, self.cdfe)

    def _start(self) -> Position:
        """Return where to begin: at the record, or in a zone at the write pointer.

        A zone cannot be written twice, so what lies between the record and there must be right.
        """
        journal = self.journal
        index, recorded = self.durable
        if not (journal and journal.resumed and index < len(self._plans)):
            return self.durable
        plan = self._plans[index]
        if not plan.zoned:
            return self.durable
        zones = self._device.zones(plan.namespaces[plan.nsid], plan.sdlba, plan.blocks)
        written = blocks_written(plan, zones)
        advice = zone_advice(index)
        if written < recorded:
            raise journal.error(
                f"it records {recorded} blocks as done, but the write pointers show only "
                f"{written}. {advice}"
            )
        try:
            Verifier(Engine(self._device), plan, recorded, written).compare(None)
        except VerifyError as found:
            raise journal.error(f"a zone cannot be written twice, and {found} {advice}") from None
        return Position(index, written)


def zone_advice(index: int) -> str:
    """Say how to go on when the copy numbered `index` has left wrong blocks in a zone."""
    if not index:
        return "Give the copy an empty zone as its destination, and a new journal."
    return (
        f"Make a new job of copy {index + 1} and any after it, with an empty zone as that copy's "
        "destination, and a new journal. Leave out the earlier copies, which are done: their "
        "sources may have been overwritten since."
    )
