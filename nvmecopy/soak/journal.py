"""A soak's journal: the model at the last checkpoint, and the commands that came after it.

The file has a header line, then the model's two arrays in little-endian order, and then more lines.
Each line is the CRC-32 of its JSON in hexadecimal, a space, and the JSON. The later lines are:

    ["round", INDEX, [COMMAND, ...]]  commands that may be sent; on the disk before any of them is
    ["flushing", NUMBER]              this Flush is sent, and covers all that is done so far
    ["done", NUMBER]                  this command has succeeded
    ["unsent", [NUMBER, ...]]         the run has ended without sending these
    ["closed"]                        the run has finished, or a check has passed

Only rounds are synced. A crash of the host may take the other lines since the last round, or garble
them, and without them a check just allows more. A checkpoint replaces the file, which bounds it.
"""

from __future__ import annotations

import json
import os
import sys
import zlib
from array import array
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, BinaryIO, NamedTuple

from nvmecopy.errors import InputError, NvmeCopyError, file_error
from nvmecopy.files import exclusive, replacing
from nvmecopy.soak.model import Model
from nvmecopy.soak.operation import Operation, OperationKind
from nvmecopy.soak.space import require_memory

FORMAT = "nvmecopy-soak-journal"
VERSION = 1
_LONGEST_LINE = 64 << 20
_CHUNK = 1 << 16  # values of the model that are written at a time


class JournalHeader(NamedTuple):
    """Whose journal it is."""

    began: str  # as on the labels of the run's blocks
    seed: int
    device: dict[str, Any]
    areas: Sequence[Sequence[int]]  # NSID, SLBA and count
    judges_blank_pi: bool


class JournalFailed(NvmeCopyError):
    """The journal could not be written during a run. That says nothing against the controller."""

    exit_code = 3


@dataclass
class Recorded:
    """What a journal says."""

    header: JournalHeader
    model: Model  # at the checkpoint
    last_number: int  # no command with a higher number was sent
    changes: list[Operation] = field(default_factory=list)  # since the checkpoint, in order
    done: set[int] = field(default_factory=set)
    flushed: set[int] = field(default_factory=set)  # done before a Flush that is done too
    closed: bool = False


@contextmanager
def locked(path: str) -> Iterator[None]:
    """Keep other runs from the journal."""
    with ExitStack() as stack:
        try:
            stack.enter_context(exclusive(path))
        except BlockingIOError:
            raise InputError(
                f"{path}: another run is using this journal. Wait until it ends, or stop it."
            ) from None
        except OSError as error:
            raise file_error(path, "write", error) from None
        yield


class JournalWriter:
    """Writes a journal, from the first `checkpoint` on."""

    def __init__(self, path: str, header: JournalHeader) -> None:
        self._path = path
        self._header = header
        self._file: BinaryIO | None = None
        self._rounds = 0
        self._unsent: set[int] = set()

    def checkpoint(self, model: Model, last_number: int) -> None:
        """Start afresh from a model whose every block is durable. A crash leaves old or new."""
        head = {
            "format": FORMAT,
            "version": VERSION,
            **self._header._asdict(),
            "last_number": last_number,
            "model_crc": _crc(model),
        }
        with self._writing():
            self._close_file()
            with replacing(self._path, durable=True) as draft, open(draft, "wb") as file:
                file.write(_line(head))
                file.writelines(_stored(model))
            self._file = open(self._path, "ab")  # noqa: SIM115
        self._rounds = 0
        self._unsent = set()

    def announce(self, operations: Iterable[Operation]) -> None:
        recorded = [each for each in operations if not each.kind.reads]
        if recorded:
            self._append(["round", self._rounds, [_encode(each) for each in recorded]], sync=True)
            self._rounds += 1
            self._unsent.update(each.number for each in recorded)

    def sending(self, operation: Operation) -> None:
        self._unsent.remove(operation.number)
        if operation.kind is OperationKind.FLUSH:
            self._append(["flushing", operation.number])

    def done(self, operation: Operation) -> None:
        self._append(["done", operation.number])

    def close(self, *, finished: bool) -> None:
        """Record how the run ended. If that fails, the journal is still right."""
        if self._file:
            with suppress(JournalFailed):
                self._append(
                    ["closed"] if finished else ["unsent", sorted(self._unsent)], sync=True
                )
            self._close_file()

    def _append(self, record: object, *, sync: bool = False) -> None:
        assert self._file is not None
        with self._writing():
            self._file.write(_line(record))
            self._file.flush()  # so that killing this process loses nothing
            if sync:
                os.fsync(self._file.fileno())

    def _close_file(self) -> None:
        if self._file:
            with suppress(OSError):
                self._file.close()
        self._file = None

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise JournalFailed(str(file_error(self._path, "write", error))) from None


def require_replaceable(path: str) -> None:
    """Refuse to start a soak over any file but an empty one, or a journal that has served."""
    if not os.path.exists(path) or (os.path.isfile(path) and not os.path.getsize(path)):
        return
    if not read_journal(path).closed:
        raise InputError(
            f"{path}: it records a soak that was cut short, and that no check has passed. "
            "Judge the drive with --check first, or delete the file."
        )


def mark_checked(path: str) -> None:
    """Let a new run replace the journal. One that cannot be written just stays as it is."""
    with suppress(OSError), open(path, "ab") as file:
        file.write(b"\n" + _line(["closed"]))  # the last line may have been cut short


def read_journal(path: str) -> Recorded:
    if os.path.exists(path) and not os.path.isfile(path):
        raise InputError(f"{path}: it is not a plain file. Name a soak's journal.")
    try:
        with open(path, "rb") as file:
            recorded = _read_checkpoint(path, file)
            _read_records(file, recorded)
    except OSError as error:
        raise file_error(path, "read", error) from None
    except InputError:
        raise
    except (ValueError, TypeError, LookupError, EOFError, RecursionError):
        raise InputError(
            f"{path}: the journal is damaged, so it cannot say what the drive should hold. "
            "Delete it, and start a new soak."
        ) from None
    return recorded


def _read_checkpoint(path: str, file: BinaryIO) -> Recorded:
    first = file.readline(1 << 20)
    if FORMAT.encode() not in first[:64]:
        raise InputError(f"{path}: it is not the journal of a soak. Name another file.")
    head = _parse(first)
    if head["version"] != VERSION:
        raise InputError(f"{path}: a newer nvmecopy wrote it. Upgrade, and check with that.")
    header = JournalHeader(*(head[name] for name in JournalHeader._fields))
    size = sum(count + 1 for _, _, count in header.areas)
    require_memory(size)
    model = Model(size)
    for values in model.values:
        file.readinto(values)  # type: ignore[attr-defined]
        if sys.byteorder == "big":
            values.byteswap()
    if _crc(model) != head["model_crc"]:
        raise ValueError("the model fails its checksum")
    return Recorded(header, model, head["last_number"])


def _read_records(file: BinaryIO, recorded: Recorded) -> None:
    """Read the lines after the model. A garbled one is skipped, unless a later one needs it."""
    announced: dict[int, Operation] = {}
    covered: dict[int, list[int]] = {}  # by the number of a Flush
    rounds = 0
    while line := file.readline(_LONGEST_LINE):
        match _parse(line):
            case ["round", index, commands]:
                if index != rounds:
                    raise ValueError("a round is missing")
                rounds += 1
                announced |= {each[0]: _decode(each) for each in commands}
                recorded.last_number = max(announced)
            case ["flushing", number]:
                nsid = announced[number].nsid
                unflushed = recorded.done - recorded.flushed
                covered[number] = [each for each in unflushed if announced[each].nsid == nsid]
            case ["done", number]:
                recorded.done.add(announced[number].number)
                recorded.flushed.update(covered.pop(number, ()))
            case ["unsent", numbers]:
                for number in numbers:
                    del announced[number]
            case ["closed"]:
                recorded.closed = True
    recorded.changes = [each for each in announced.values() if each.kind.changes]


def _encode(operation: Operation) -> list[object]:
    runs = [[blocks.start, len(blocks)] for blocks in (operation.blocks, *operation.sources)]
    flags = [int(operation.fua), int(operation.keeps_pi)]
    return [operation.number, operation.kind.value, operation.nsid, *flags, *runs]


def _decode(record: list[Any]) -> Operation:
    number, kind, nsid, fua, keeps_pi, *pairs = record
    blocks, *sources = (range(start, start + count) for start, count in pairs)
    return Operation(
        OperationKind(kind), nsid, blocks, tuple(sources), bool(fua), bool(keeps_pi), number
    )


def _line(record: object) -> bytes:
    text = json.dumps(record, separators=(",", ":")).encode()
    return b"%08x %b\n" % (zlib.crc32(text), text)


def _parse(line: bytes) -> Any:
    """Return a line's record, or None if it fails its checksum."""
    crc, _, text = line.removesuffix(b"\n").partition(b" ")
    if not text or crc != b"%08x" % zlib.crc32(text):
        return None
    return json.loads(text)


def _stored(model: Model) -> Iterator[array[int]]:
    """Yield the model as the file holds it, in pieces so that it is never in memory twice."""
    for values in model.values:
        for start in range(0, len(values), _CHUNK):
            chunk = values[start : start + _CHUNK]
            if sys.byteorder == "big":
                chunk.byteswap()
            yield chunk


def _crc(model: Model) -> int:
    crc = 0
    for chunk in _stored(model):
        crc = zlib.crc32(chunk, crc)
    return crc
