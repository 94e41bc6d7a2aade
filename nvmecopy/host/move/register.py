"""The register of moves, which keeps one from being run twice, whatever its journal is called.

A move that overlaps itself destroys its data if it starts afresh once it has begun. So each has an
entry under $XDG_STATE_HOME, in a folder for its namespace. The entry is written durably before the
move's first write and after its last. In between, a second file follows the move's progress. That
one is not synced and may lag, so it can only ever be a reason to refuse.

The register knows only the moves of this user on this host. A journal's samples go everywhere.
"""

from __future__ import annotations

import hashlib
import json
import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from typing import NamedTuple

from nvmecopy.errors import InputError, file_error
from nvmecopy.files import exclusive, state_folder
from nvmecopy.host.journals import samples
from nvmecopy.host.journals.identity import identity
from nvmecopy.host.journals.samples import Sample
from nvmecopy.host.move.advice import resume_flags
from nvmecopy.host.move.register_files import MoveEntry, RegisterFiles
from nvmecopy.host.move.steps import Move
from nvmecopy.protocol.extent import Extent, uncovered
from nvmecopy.text.wording import quote

SAMPLES = 16  # of the source, and as many again of the part that the destination overlaps
_MOST_FINISHED = 32  # entries for one namespace


class Standing(NamedTuple):
    """Where an unfinished move stands, according to its journal."""

    progress: int
    parts: list[Extent]  # where its data lies on the disk
    samples: list[Sample]


class Register:
    """The entries for the namespace of `move`. Only `enter`, `note` and their like write."""

    def __init__(self, move: Move) -> None:
        self._move = move
        self._device = move.device
        namespace = move.namespace
        described = identity(move.device, {namespace.nsid: namespace})
        self._identity = _hash(described)
        # Without the identifiers, since some targets make new ones whenever they start.
        name = _hash([described["model"], described["serial"], namespace.nsid])
        self._files = RegisterFiles(os.path.join(state_folder(), "moves", name), namespace)
        self._void: list[MoveEntry] = []  # unfinished moves that have nothing left to protect
        self._carried_on: list[MoveEntry] = []  # unfinished moves of which this one moves a part
        self._own: MoveEntry | None = None
        self._source_is_whole = True

    def new_serial(self) -> int:
        """Return the time, or more than any serial so far if the clock has been set back."""
        return max([time.time_ns() // 1000, *(serial + 1 for serial in self._files.serials())])

    # Checks.

    def check_start(self, standing_of: Callable[[MoveEntry], Standing | None]) -> None:
        """Refuse to start afresh where that would destroy the data of an earlier move."""
        for entry in self._entries_in_reach():
            if not entry.finished:
                self._check_may_replace(entry, standing_of(entry))
            elif self._is_this_move(entry) and entry.source.overlaps(entry.destination):
                self._check_may_repeat(entry, afresh=True)

    def check_resume(self, serial: int | None, progress: int, *, complete: bool) -> None:
        """Refuse a journal that this move, or a later one, has left behind.

        A journal from before there was a register has no `serial`, and so is older than any entry.
        A journal is `complete` if all its blocks are in place.
        """
        self._source_is_whole = not progress
        for entry in reversed(self._entries_in_reach()):
            if serial is None and self._is_this_move(entry):
                if entry.finished:
                    self._check_may_repeat(entry, afresh=False)
                    continue
                self._void.append(entry)  # this run enters the move anew
            elif serial is None or entry.serial > serial:
                raise self._refusal(
                    entry,
                    f"A later move, {_describe(entry)}, has reached this one's blocks, so this "
                    "journal is out of date. Do not resume it.",
                    "that move was on another disk, or came before this one",
                )
            elif entry.serial < serial:
                continue
            if entry.finished and not complete:
                raise self._refusal(
                    entry,
                    "This move has finished, and the journal is an old copy. Resuming it would "
                    f"destroy the data, which is at {entry.destination}.",
                    "the disk was restored together with this journal",
                )
            if not entry.finished and self._files.progress(entry) > progress:
                raise self._refusal(
                    entry,
                    "This move has got further than the journal says, so that is an old copy. "
                    f"Resume with the newest, which was {quote(entry.journal, 4096)}.",
                    "the disk was restored together with this journal",
                )

    def _check_may_repeat(self, entry: MoveEntry, *, afresh: bool) -> None:
        """Refuse a finished move, unless its source holds the old data again, or all new data."""
        now = set(samples.retake(self._device, entry.before))
        after = set(entry.after or ())
        is_back = now == set(entry.before) and bool(after - now)
        if afresh and not entry.whole:
            is_back = False  # as it was in the middle of the move
        if not is_back and not self._is_filled_anew(entry, now):
            raise self._refusal(
                entry,
                f"The same move, {_describe(entry)}, has finished before, and the data does not "
                "seem to be back. Running it again can destroy the data.",
                "you have put the data back in its old place",
            )

    def _is_filled_anew(self, entry: MoveEntry, now: set[Sample]) -> bool:
        """Whether a finished move's source was written again as a whole. `now` are its samples."""
        after = entry.after or []
        readable = {each.extent for each in now}
        changed = {each for each in after if each.extent in readable and each not in now}
        overlap = {each for each in after if entry.destination.contains(each.extent)}
        if not overlap or not overlap <= changed:
            return False
        # So far, the data may only have been rewritten in its new place. That would neither change
        # the blocks that the move has left behind, nor bring back any that it has overwritten.
        back = now.intersection(entry.before).difference(after)
        restored = any(not samples.is_blank(self._device, each) for each in back)
        return restored or changed == set(after)

    def _check_may_replace(self, entry: MoveEntry, standing: Standing | None) -> None:
        """Refuse an unfinished move's blocks, but to carry a part on, or if all are new."""
        if (
            standing
            and standing.progress >= self._files.progress(entry)
            and not self._is_running(entry)
        ):
            same, changed = samples.compare(self._device, standing.samples)
            all_new = changed and not same
            if all_new or not (changed or standing.progress):
                self._void.append(entry)
                return
            if not changed and self._carries_on(standing.parts):
                self._carried_on.append(entry)
                return
        flags = resume_flags(self._move.namespace.nsid, entry.source, entry.destination.slba)
        raise self._refusal(
            entry,
            f"An unfinished move, {_describe(entry)}, has its data in these blocks. Starting "
            f"afresh would destroy it. Resume it with '{flags}' and its journal, "
            f"{quote(entry.journal, 4096)}.",
            "that data is restored or given up",
        )

    def _carries_on(self, parts: list[Extent]) -> bool:
        """Whether this move takes one of these parts, and overwrites none of the others."""
        move = self._move
        others = [part for part in parts if part != move.source]
        return move.source in parts and not any(map(move.destination.overlaps, others))

    def _is_running(self, entry: MoveEntry) -> bool:
        try:
            with exclusive(self._files.path(entry.serial)):
                return False
        except OSError as error:
            return isinstance(error, BlockingIOError)

    def _is_this_move(self, entry: MoveEntry) -> bool:
        return (entry.source, entry.destination) == (self._move.source, self._move.destination)

    def _refusal(self, entry: MoveEntry, message: str, exception: str) -> InputError:
        path = quote(self._files.path(entry.serial), 4096)
        return InputError(f"{message} Nothing was written. Only if {exception}, delete {path}.")

    # Changes.

    @contextmanager
    def locked(self, serial: int) -> Iterator[None]:
        """Keep out a second run of this move, which may have a copy of its journal."""
        with ExitStack() as stack:
            try:
                if self._device.transport.traits.persistent:  # a throwaway leaves no trace
                    os.makedirs(self._files.folder, mode=0o700, exist_ok=True)
                    stack.enter_context(exclusive(self._files.path(serial)))
            except BlockingIOError:
                raise InputError("Another run is doing this move. Wait until it ends.") from None
            except OSError:
                pass  # `enter` will say that the register cannot be written
            yield

    def enter(self, serial: int, journal: str, say: Callable[[str], None]) -> None:
        """Register the move before its first write. If that fails, say so and go on."""
        move = self._move
        for void in self._void:
            self._files.forget(void.serial)
        if not move.source.overlaps(move.destination) and not self._carried_on:
            return  # it leaves its source whole, and so may be repeated
        path = os.path.realpath(journal)
        if known := self._files.load(serial):
            entry = replace(known, identity=self._identity, journal=path, after=None)
        else:
            entry = MoveEntry(
                serial=serial,
                identity=self._identity,
                source=move.source,
                destination=move.destination,
                journal=path,
                before=self._sample_source(),
                whole=self._source_is_whole,
            )
        try:
            self._files.store(entry)
            for carried_on in self._carried_on:
                self._store_as_finished(carried_on)
        except OSError as error:
            problem = file_error(self._files.folder, "write", error)
            say(f"Only its journal keeps this move from being started twice. {problem}")
        else:
            self._own = entry

    def note(self, progress: int) -> None:
        """Note progress that the journal has recorded."""
        if self._own:
            self._files.note_progress(self._own, progress)

    def withdraw(self) -> None:
        """Forget a move that has ended with its source whole."""
        if self._own and not self._carried_on:
            self._files.forget(self._own.serial)

    def finish(self) -> None:
        """Remember the move as finished, and what it has made of the blocks of earlier ones."""
        own = self._own
        if not own:
            return
        with suppress(OSError):  # it then stays unfinished, which refuses more and not less
            self._store_as_finished(own)
            for entry in self._entries_in_reach():
                if entry.finished and entry.serial != own.serial:
                    if own.destination.contains(entry.source):
                        self._files.forget(entry.serial)  # its source is filled anew
                    else:
                        self._store_as_finished(entry)
            finished = [entry.serial for entry in self._files.entries() if entry.finished]
            for serial in finished[:-_MOST_FINISHED]:
                self._files.forget(serial)

    def finish_from_journal(self, serial: int) -> None:
        """Catch up with a move that another user or host has finished."""
        entry = self._files.load(serial)
        if entry and not entry.finished:
            with suppress(OSError):
                self._store_as_finished(entry)

    def _store_as_finished(self, entry: MoveEntry) -> None:
        after = samples.retake(self._device, entry.before)
        if entry.whole and after == entry.before and self._covers_all(entry):
            # It changed nothing there, so a second run would not either.
            self._files.forget(entry.serial)
        else:
            self._files.store(replace(entry, after=after))

    def _covers_all(self, entry: MoveEntry) -> bool:
        """Whether the entry's samples leave out no block of its source."""
        reached = entry.source.slba
        for sample in sorted(entry.before):
            if sample.slba <= reached:
                reached = max(reached, sample.extent.end)
        return reached == entry.source.end

    def _sample_source(self) -> list[Sample]:
        move = self._move
        left_behind = uncovered(move.source, move.destination)
        start = max(move.source.slba, move.destination.slba)
        overlap = Extent(start, move.source.count - left_behind.count)
        return [
            *samples.take(self._device, move.namespace, move.source, SAMPLES),
            *samples.take(self._device, move.namespace, overlap, SAMPLES),
            *samples.take(self._device, move.namespace, left_behind, 1),
        ]

    # Finding entries.

    def _entries_in_reach(self) -> list[MoveEntry]:
        """Return the moves of this namespace that share blocks with this one, oldest first."""
        ours = (self._move.source, self._move.destination)
        return [
            entry
            for entry in self._files.entries()
            if any(each.overlaps(entry.source) or each.overlaps(entry.destination) for each in ours)
            and self._is_of_this_namespace(entry)
        ]

    def _is_of_this_namespace(self, entry: MoveEntry) -> bool:
        """Whether it has the same identity, or else holds data that the entry has seen."""
        if entry.identity == self._identity:
            return True
        same = samples.compare(self._device, entry.after or entry.before).same
        return not all(samples.is_blank(self._device, sample) for sample in same)


def _describe(entry: MoveEntry) -> str:
    return f"of {entry.source} to LBA {entry.destination.slba}"


def _hash(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:32]
