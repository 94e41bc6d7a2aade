"""Checkpoints: making what a run has written durable, and then recording that."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import TYPE_CHECKING

from nvmecopy.errors import InputError, NvmeCopyError
from nvmecopy.host.copy.options import CopyOptions
from nvmecopy.host.copy.result import Position
from nvmecopy.host.device import Device
from nvmecopy.host.engine.loop import Engine
from nvmecopy.plan.plan import Plan
from nvmecopy.plan.zones import blocks_written
from nvmecopy.protocol.commands.io import Flush

if TYPE_CHECKING:
    from nvmecopy.host.copy.journal import Journal

CHECKPOINT_SECONDS = 1.0


def checkpointer_for(device: Device, plans: Sequence[Plan], options: CopyOptions) -> Checkpointer:
    """Choose the checkpointer, which reads and checks any journal. Nothing is written."""
    if options.journal is not None:
        from nvmecopy.host.copy.journal import Journal  # noqa: PLC0415 - for start-up time

        journal = Journal(options.journal, device, plans, resume=options.resume)
        return JournalCheckpointer(device, plans, journal)
    if device.transport.resets_controller and not options.raw:
        return FlushingCheckpointer(device, plans)
    return Checkpointer()


def zone_advice(index: int) -> str:
    """Say how to go on when the copy numbered `index` has left wrong blocks in a zone."""
    if not index:
        return "Give the copy an empty zone as its destination, and a new journal."
    return (
        f"Make a new job of copy {index + 1} and any after it, with an empty zone as that copy's "
        "destination, and a new journal. Leave out the earlier copies, which are done: their "
        "sources may have been overwritten since."
    )


class Checkpointer:
    """The null checkpointer, which neither flushes nor records."""

    flushes = False
    flush_failed = False
    interval = math.inf  # seconds between checkpoints within one copy
    start = Position()  # where this run begins
    durable = Position()  # all before it has been flushed
    reached = Position()  # earlier runs wrote nothing from here on
    cdfe = 0  # the bits that an earlier run set, and did not clear
    journal: Journal | None = None

    def running(self, reached: Callable[[], Position]) -> AbstractContextManager[None]:
        """Surround all that a run changes. `reached` tells how far its writes got, at the end."""
        return nullcontext()

    def checkpoint(self, position: Position) -> None:
        """Make all before `position` durable. Nothing may be in flight."""

    def take_back(self, position: Position) -> None:
        """Note that the blocks from `position` on must be copied again."""
        self.durable = min(self.durable, position)

    def note_cdfe(self, borrowed: int) -> None:
        """Note the bits of CDFE that are to be cleared after the job."""


class FlushingCheckpointer(Checkpointer):
    """Flushes after each copy, for a transport whose next connection resets the controller."""

    flushes = True

    def __init__(self, device: Device, plans: Sequence[Plan]) -> None:
        self._device = device
        self._plans = plans

    def checkpoint(self, position: Position) -> None:
        # A flush that follows a failed one may succeed without the blocks that were lost.
        if self.flush_failed:
            return
        try:
            self._device.require(Flush(nsid=self._plans[self.durable.job].nsid))
        except NvmeCopyError:
            self.flush_failed = True
            raise
        self._record(position)
        self.durable = position

    def _record(self, position: Position) -> None:
        pass


class JournalCheckpointer(FlushingCheckpointer):
    """Flushes about once a second, and keeps the position in a journal."""

    journal: Journal

    def __init__(self, device: Device, plans: Sequence[Plan], journal: Journal) -> None:
        super().__init__(device, plans)
        self.journal = journal
        self.interval = CHECKPOINT_SECONDS
        self.durable, self.reached, self.cdfe = journal.state
        self.start = self.durable
        if device.transport.resets_controller or device.transport.fresh_controller:
            self.cdfe = 0  # this connection began with the default features
        if journal.resumed and self.start.job < len(plans) and plans[self.start.job].zoned:
            self.start = self.start._replace(blocks=self._zoned_start())
        self._furthest = self.reached  # what the journal says that a run may have written

    @contextmanager
    def running(self, reached: Callable[[], Position]) -> Iterator[None]:
        with self.journal.locked():
            # At once, so that the finished journal of an earlier run cannot pass for this one's.
            self._record(self.durable)
            try:
                yield
            finally:
                with suppress(InputError, KeyboardInterrupt):
                    self.journal.record(self.durable, max(self.durable, reached()), self.cdfe)

    def take_back(self, position: Position) -> None:
        if position < self.durable:
            self.durable = position
            with suppress(InputError):
                self._record(position)

    def note_cdfe(self, borrowed: int) -> None:
        self.cdfe = borrowed
        if borrowed:
            self._record(self.durable)

    def _record(self, position: Position) -> None:
        # Until the next record, a run that is killed may have written any block of this copy.
        end = Position(min(position.job + 1, len(self._plans)))
        self._furthest = max(self._furthest, end)
        self.journal.record(position, self._furthest, self.cdfe)

    def _zoned_start(self) -> int:
        """Return how many blocks into a zoned copy to resume: at the write pointer.

        A zone cannot be written twice, so what lies between the record and there must be right.
        """
        device = self._device
        (index, recorded) = self.durable
        from nvmecopy.host.copy.verifier import Verifier, VerifyError  # noqa: PLC0415 (start-up)

        plan = self._plans[index]
        zones = device.zones(plan.namespaces[plan.nsid], plan.sdlba, plan.blocks)
        written = blocks_written(plan, zones)
        mend = zone_advice(index)
        if written < recorded:
            raise self.journal.error(
                f"it records {recorded} blocks as done, but the write pointers show only "
                f"{written}. {mend}"
            )
        try:
            Verifier(Engine(device), plan, recorded, written).compare(None)
        except VerifyError as found:
            raise self.journal.error(
                f"a zone cannot be written twice, and {found} {mend}"
            ) from None
        return written
