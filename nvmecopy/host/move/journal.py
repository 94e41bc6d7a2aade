"""A move's journal: a copy's, with the key `move`, and with stricter rules for starting afresh.

Its one job is the whole move, and `blocks` counts those that are in their new place. `serial` names
the move in the register. A move in two passes also has `saved`, which holds:

- `blocks`, how many are saved, and `name`, which tells their file from others in the folder;
- `prepared`, the progress through saving and the first pass;
- `crc`, the checksum of the file, which counts once `prepared` is above 0.
"""

from __future__ import annotations

import os
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, NamedTuple

from nvmecopy.errors import InputError
from nvmecopy.host.copy.journal import Journal, JournalState, peek
from nvmecopy.host.copy.overlaps import BlockSet
from nvmecopy.host.copy.result import NamespaceExtent, Position
from nvmecopy.host.journals import samples
from nvmecopy.host.journals.place import check_journal_place
from nvmecopy.host.journals.samples import Sample
from nvmecopy.host.move.advice import resume_flags
from nvmecopy.host.move.register import Register, Standing
from nvmecopy.host.move.register_files import MoveEntry
from nvmecopy.host.move.route import MoveRoute
from nvmecopy.host.move.saved_blocks import SavedBlocks
from nvmecopy.host.move.steps import Move
from nvmecopy.host.sharing.late_commands import InFlight
from nvmecopy.plan.plan import Note, Plan
from nvmecopy.protocol.extent import Extent
from nvmecopy.protocol.protection.compatibility import Handling

_KEYS = ("nsid", "slba", "count", "sdlba")
# Samples of all the data are taken once, and follow it. Each also stays in its old place until that
# is overwritten, since a source that is still whole can be mounted. Those of the next step's
# source, which a later step overwrites first, are taken for each record.
WIDE_SAMPLES = 24
NEAR_SAMPLES = 4
OLD_PLACE_SAMPLES = 4  # for each part that a resume finds moved


class _Saved(NamedTuple):
    """The journal's key `saved`."""

    blocks: int = 0
    name: int = 0
    prepared: int = 0
    crc: int = 0


class MoveJournal(Journal):
    """The only record of where the data of an unfinished move lies."""

    def __init__(
        self, path: str | os.PathLike[str], move: Move, sample: Plan, *, resume: bool
    ) -> None:
        self._move = move
        device = move.device
        self._persistent = device.transport.traits.persistent
        plan = sample._replace(job=move.job, blocks=move.source.count)
        numbers = (plan.nsid, move.source.slba, plan.blocks, plan.sdlba)
        self.move = dict(zip(_KEYS, numbers, strict=True))
        # The digest leaves the PI checks out, so that a resume can get past a block that fails one.
        handling = "pass" if Handling.PASS in plan.handlings else "replace"
        job = replace(plan.job, prinfor=None, prinfow=None, stcr=None, stcw=None)
        job = job if job.pi == "keep" else replace(job, pi=handling)
        super().__init__(path, device, [plan._replace(job=job)], resume=resume)
        self._folder = os.path.dirname(os.path.realpath(self.path))
        self._register = Register(move)
        self._serial = self._register.new_serial()
        if "serial" in self.stored:
            (self._serial,) = self._numbers(self.stored, "serial")
        self._saved = self._stored_saved() if resume else self._choose_saved()
        self._note_saved()
        self.note("serial", self._serial)
        self.note("partition", move.partition)
        self.route = move.route(self._saved.blocks)
        self._done = self.state.durable.within(0, plan)
        self._near: list[Sample] = []
        self._created_file = False
        step = self.route.step(self.progress)
        if step and not self._saved.blocks:
            # A run that was killed got no further than one step past its record.
            reached = min(self.state.reached, Position(0, self._done + step.origin.count))
            self.state = self.state._replace(reached=reached)

    @property
    def progress(self) -> int:
        """How far along its route the move is durable."""
        return self._saved.prepared + self._done

    @property
    def saved_blocks(self) -> SavedBlocks:
        path = os.path.join(self._folder, f"nvmecopy-{self._saved.name}.blocks")
        slba = self.route.stages[0].origin.slba + self._move.shift
        return SavedBlocks(path, self._move.namespace.format, slba)

    def check_place(self) -> Iterator[Note]:
        """Refuse a journal in the blocks to be moved, and warn of one that is not on a disk."""
        move = self._move
        places = [(move.namespace, move.source), (move.namespace, move.destination)]
        return check_journal_place(self.path, move.device, places, "the move")

    @contextmanager
    def locked(self) -> Iterator[None]:
        with super().locked(), self._register.locked(self._serial):
            if self.finished_at:
                self._register.finish_from_journal(self._serial)
            try:
                yield
            finally:
                if not self.progress:  # the source is whole, so there is nothing to protect
                    if not self._notes.get("in_flight"):  # but from a new move and a late command
                        self._register.withdraw()
                    if self._created_file:
                        self.saved_blocks.remove()

    def check_disk(self, say: Callable[[str], None], *, ignore_changes: bool) -> None:
        if not self.resumed:
            check_register(self._move, self._register)
        elif not self.state.durable.job:
            serial = self._serial if "serial" in self.stored else None
            complete = self.progress == self.route.length
            self._register.check_resume(serial, self.progress, complete=complete)
        super().check_disk(say, ignore_changes=ignore_changes)
        if self._saved.prepared and self.progress < self.route.length:
            self.check_saved_blocks()

    def check_saved_blocks(self) -> None:
        """Refuse to go on without the file of saved blocks, whole and unchanged."""
        file = self.saved_blocks
        try:
            if file.checksum() == self._saved.crc:
                return
            problem = f"{file.path} is damaged."
        except InputError as error:
            problem = str(error)
        parts = " ".join(map(str, self.route.parts(self.progress)))
        raise self.error(
            f"it needs the file of saved blocks that was beside it. {problem} Put that file back. "
            f"If it is lost, move the other parts into place, each with a new journal. {parts}"
        )

    def begin(self, durable: Position, say: Callable[[str], None]) -> None:
        if self._persistent:
            self._register.enter(self._serial, self.path, say)
            self._register.note(self.progress)
        parts = _on_disk(self.route, self.progress)
        number = max(WIDE_SAMPLES // max(len(parts), 1), 1)
        self._samples = [each for part in parts for each in self._take_of(part, number)]
        for part in self.route.parts(self.progress):
            if part.slba != part.origin:
                self._samples += self._take_of(Extent(part.origin, part.count), OLD_PLACE_SAMPLES)
        self._near = []
        self._sample_next_source()

    def create_saved_blocks(self) -> SavedBlocks:
        """Begin the file of saved blocks. It is removed if the run ends before recording it."""
        self._created_file = True
        self.saved_blocks.create()
        return self.saved_blocks

    def keep_saved_blocks(self, checksum: int) -> None:
        """Make the file of saved blocks durable, so that the next record can vouch for it."""
        self.saved_blocks.sync()
        self._saved = self._saved._replace(crc=checksum)

    def advance(self, durable: Position) -> None:
        """Hear that one more step is flushed."""
        step = self.route.step(self.progress)
        assert step
        if durable.blocks == self._done:
            self._saved = self._saved._replace(prepared=self._saved.prepared + step.origin.count)
            self._note_saved()
        self._done = durable.blocks
        wide = [each for each in self._samples if each not in self._near]
        if step.source and step.destination:
            shift = step.destination.slba - step.source.slba
            moved = [each for each in wide if step.source.contains(each.extent)]
            wide += [each._replace(slba=each.slba + shift) for each in moved]
        self._samples = wide
        self._near = []
        self._sample_next_source()

    def note_recorded(self) -> None:
        """Hear that the last step is recorded, so that an older journal is known for one."""
        self._register.note(self.progress)

    def finish(self) -> None:
        """Hear that the move is done in full, before the record that says so."""
        self._register.finish()
        self._samples = []

    def _sample_next_source(self) -> None:
        step = self.route.step(self.progress)
        if step and step.source:
            near = self._take_of(step.source, NEAR_SAMPLES)
            self._near = [each for each in near if each not in self._samples]
            self._samples += self._near

    def _take_of(self, extent: Extent, number: int) -> list[Sample]:
        return samples.take(self._device, self._move.namespace, extent, number)

    def _may_be_written(self, durable: Position, reached: Position) -> BlockSet:
        done = durable.within(0, self._plans[0])
        step = self.route.step(self._saved.prepared + done)
        if not step or not step.destination:
            return BlockSet()
        nsid = self._move.namespace.nsid
        return BlockSet([NamespaceExtent(nsid, step.destination.slba, step.destination.count)])

    def _choose_saved(self) -> _Saved:
        free = sys.maxsize
        with suppress(OSError):  # writing the journal will fail too, and say why
            free = shutil.disk_usage(self._folder).free
        return _Saved(self._move.blocks_to_save(free), name=self._serial)

    def _stored_saved(self) -> _Saved:
        if "saved" not in self.stored:
            return _Saved()
        saved = _Saved(*self._numbers(self.stored["saved"], *_Saved._fields))
        count = self._move.source.count
        begun_placing = self.state.durable > Position()
        if not 0 < saved.blocks <= count or saved.prepared > count:
            raise self._damaged()
        if 0 < saved.prepared < saved.blocks or (begun_placing and saved.prepared < count):
            raise self._damaged()
        if not self._move.can_save:
            raise self.error(
                f"this move saves blocks with their metadata, which {self._device.name} cannot "
                "carry. Resume it through the transport with which it began."
            )
        return saved

    def _note_saved(self) -> None:
        self.note("saved", self._saved._asdict() if self._saved.blocks else None)

    def _check_replaceable(self) -> None:
        stored, state = self._parse()
        same_device = stored.get("device") == self._owner["device"]
        if same_device and not self._persistent:
            return  # a throwaway simulator has kept nothing that could be lost
        if not state.durable.job and state != JournalState():
            raise self.error(f"it records an unfinished move. {self._how_to_resume(stored)}")
        # A line that lacks its DEVICE runs on a throwaway simulator, and must not erase the record.
        if (
            state.durable.job
            and stored["move"] == self.move
            and (same_device or not self._persistent)
        ):
            raise self.error(
                "it records that this move has finished. Running it again can destroy the data. "
                "Only if the data is back in its old place, choose another name."
            )

    def _how_to_resume(self, stored: dict[str, Any]) -> str:
        nsid, slba, count, sdlba = self._numbers(stored["move"], *_KEYS)
        return (
            f"Resume it with '{resume_flags(nsid, Extent(slba, count), sdlba)}', on the same "
            "device and with the same PI flags. Add --dry-run to see where its data lies."
        )


def check_register(move: Move, register: Register) -> None:
    """Refuse to start a move afresh where that would destroy the data of an earlier one."""

    def standing_of(entry: MoveEntry) -> Standing | None:
        stored = peek(entry.journal)
        with suppress(LookupError, TypeError, ValueError, OverflowError):
            if "in_flight" in stored and InFlight.parse(stored["in_flight"]).seconds_left:
                return None  # only a resume would wait for that command
            if stored["serial"] == entry.serial:
                saved = _Saved(**stored.get("saved", {}))
                done = entry.source.count if stored["job"] else stored["blocks"]
                progress = int(saved.prepared + done)
                shift = entry.destination.slba - entry.source.slba
                route = MoveRoute(entry.source, shift, saved.blocks, entry.source.count)
                known = samples.parse(stored["samples"], [move.namespace])
                return Standing(progress, _on_disk(route, progress), known)
        return None

    if move.device.transport.traits.persistent:
        register.check_start(standing_of)


def _on_disk(route: MoveRoute, progress: int) -> list[Extent]:
    """Return where the parts of a move's data lie, but for any in the file of saved blocks."""
    return [
        Extent(part.slba, part.count) for part in route.parts(progress) if part.slba is not None
    ]
