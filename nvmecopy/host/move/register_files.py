"""The files of the register of moves: a folder for each namespace, and an entry for each move."""

from __future__ import annotations

import json
import os
from contextlib import suppress
from dataclasses import dataclass

from nvmecopy.files import read_start, replacing
from nvmecopy.host.journals import samples
from nvmecopy.host.journals.samples import Sample
from nvmecopy.protocol.extent import Extent
from nvmecopy.protocol.identify.facts import Namespace

FORMAT = "nvmecopy-move"
VERSION = 1
_LARGEST = 1 << 16  # bytes of an entry


@dataclass(frozen=True)
class MoveEntry:
    """What the register knows of one move."""

    serial: int  # a later move has a higher one, and the move's journal has it too
    identity: str  # a hash of its namespace's identifiers, size and format
    source: Extent
    destination: Extent
    journal: str
    before: list[Sample]  # of the source, when the move was entered
    whole: bool  # whether the source was whole then; a move may have begun on another host
    after: list[Sample] | None = None  # of the same blocks, once the move has ended

    @property
    def finished(self) -> bool:
        return self.after is not None


class RegisterFiles:
    """One namespace's folder. A file that cannot be read counts as missing."""

    def __init__(self, folder: str, namespace: Namespace) -> None:
        self.folder = folder
        self._namespace = namespace

    def entries(self) -> list[MoveEntry]:
        """Return all entries, oldest first."""
        return [entry for entry in map(self.load, self.serials()) if entry]

    def serials(self) -> list[int]:
        with suppress(OSError):
            stems = (name.removesuffix(".json") for name in os.listdir(self.folder))
            return sorted(int(stem) for stem in stems if stem.isascii() and stem.isdigit())
        return []

    def load(self, serial: int) -> MoveEntry | None:
        """Return an entry, or None if it is missing, damaged, or of a larger namespace."""
        namespaces = [self._namespace]
        with suppress(ValueError, LookupError, TypeError, OverflowError, RecursionError):
            stored = json.loads(read_start(self.path(serial), _LARGEST))
            slba, count, sdlba = (int(stored[key]) for key in ("slba", "count", "sdlba"))
            after = stored["after"]
            return MoveEntry(
                serial,
                str(stored["identity"]),
                Extent(slba, count),
                Extent(sdlba, count),
                str(stored["journal"]),
                samples.parse(stored["before"], namespaces),
                bool(stored["whole"]),
                None if after is None else samples.parse(after, namespaces),
            )
        return None

    def store(self, entry: MoveEntry) -> None:
        content = {
            "format": FORMAT,
            "version": VERSION,
            "identity": entry.identity,
            "slba": entry.source.slba,
            "count": entry.source.count,
            "sdlba": entry.destination.slba,
            "journal": entry.journal,
            "before": entry.before,
            "whole": entry.whole,
            "after": entry.after,
        }
        with (
            replacing(self.path(entry.serial), durable=True) as draft,
            open(draft, "w", encoding="ascii") as file,
        ):
            json.dump(content, file)
        if entry.finished:
            self._unlink(self.path(entry.serial, "progress"))

    def note_progress(self, entry: MoveEntry, progress: int) -> None:
        path = self.path(entry.serial, "progress")
        with suppress(OSError), open(path, "w", encoding="ascii") as file:
            file.write(f"{progress}\n")

    def progress(self, entry: MoveEntry) -> int:
        with suppress(ValueError):
            return int(read_start(self.path(entry.serial, "progress"), 32))
        return 0

    def forget(self, serial: int) -> None:
        self._unlink(self.path(serial))
        self._unlink(self.path(serial, "progress"))

    def _unlink(self, path: str) -> None:
        with suppress(OSError):
            os.unlink(path)

    def path(self, serial: int, suffix: str = "json") -> str:
        return os.path.join(self.folder, f"{serial}.{suffix}")
