"""A text capture, line by line: each line goes to the reader of its form."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator

from nvmecopy.capture.exchange import Exchange
from nvmecopy.capture.forms import linux
from nvmecopy.capture.forms.nvme_cli import KeyedReader
from nvmecopy.capture.forms.qemu import QemuReader
from nvmecopy.capture.forms.spdk import read_spdk
from nvmecopy.capture.forms.status import read_status
from nvmecopy.capture.forms.trace import TraceReader
from nvmecopy.capture.hexdump import classify
from nvmecopy.capture.hexdump.assemble import MAX_BYTES, Dump, DumpError
from nvmecopy.capture.hexdump.row import STREAM, Row, declared_width, label_of, parse_row
from nvmecopy.capture.identify_cache import DecodeHints
from nvmecopy.capture.input import FatalInput
from nvmecopy.capture.layouts import STRUCTURES
from nvmecopy.capture.matcher import Matcher
from nvmecopy.errors import InputError
from nvmecopy.protocol.entries import Cqe, Sqe
from nvmecopy.protocol.opcodes import Io

_LONGEST_LOG_LINE = 2000
_MAX_WRAPS = 4
_MAX_ROWS = 1 << 18
LOG_MARK = re.compile(r"nvmet?_(?:setup|complete|req)_|pci_nvme_|\(sct\s|qid:\d")
_ESCAPE = re.compile(r"\x1b\[[0-9;?]{0,32}[a-z]")
_QUOTING = re.compile(r"[\s>]*")
_STAR = re.compile(r"(?:^|[\s:\]])\*$")
_LAST_WORD = re.compile(r"(?:^|[\s:\]])([0-9a-f]{6,16})$")


class TextReader:
    """A line that cannot be read stops nothing: `problem` says afterwards what was first wrong."""

    def __init__(
        self, settings: DecodeHints, matcher: Matcher, warn: Callable[[str], None]
    ) -> None:
        self._settings, self._matcher, self._warn = settings, matcher, warn
        self._trace, self._qemu = TraceReader(), QemuReader(matcher)
        self._keyed = KeyedReader(matcher, self._end_dump, self._fail)
        self._dump: Dump | None = None
        self._apart = False  # whether other lines have come since the dump's last row
        self._label: str | None = None
        self._declared: int | None = None
        self._wrapped: tuple[int, str] | None = None
        self._in_log = False  # whether any line was a log's, which may hold dumps of other things
        self._dump_problem: str | None = None
        self._doubtful: Dump | None = None  # digits in prose: tried if there is nothing better
        self._only: list[tuple[int, str]] = []  # the first two lines
        self.problem: str | None = None
        self._count = matcher.count

    @property
    def found(self) -> bool:
        return self._matcher.count > self._count

    def read(self, lines: Iterable[str]) -> Iterator[Exchange]:
        for number, line in enumerate(lines, 1):
            line = line.lower().rstrip()
            if "\x1b" in line:
                line = _ESCAPE.sub("", line)
            if quoting := _QUOTING.match(line):
                line = line[quoting.end() :]
            try:
                self._read_line(line, number)
            except FatalInput:
                raise
            except InputError as error:
                self._fail(number, str(error))
            yield from self._matcher.ready()
        self._finish()
        yield from self._matcher.ready()

    def _fail(self, number: int, message: str) -> None:
        self.problem = self.problem or f"line {number}: {message}"

    def _read_line(self, line: str, number: int) -> None:
        if not line:
            self._apart = True
            return
        if len(self._only) < 2:
            self._only.append((number, line))
        statuses = self._settings.kind == "status"
        if statuses and (status := read_status(line[:80])):
            self._matcher.add(status)
        elif not (
            self._read_wrapped(line, number) or self._read_labelled(line, number) or statuses
        ):
            self._read_dump(line, number)

    def _read_wrapped(self, line: str, number: int) -> bool:
        """Join a trace event that mail has wrapped."""
        if self._wrapped:
            (first, start), self._wrapped = self._wrapped, None
            joins = not LOG_MARK.search(line)
            joined = f"{start} {line}"[:_LONGEST_LOG_LINE] if joins else start
            if joins and number - first < _MAX_WRAPS and linux.is_cut_event(joined):
                self._wrapped = first, joined
                return True
            self._read_at(joined, first)
            if joins:
                return True
        if len(line) < _LONGEST_LOG_LINE and linux.is_cut_event(line):
            self._wrapped = number, line
        return self._wrapped is not None

    def _read_at(self, line: str, number: int) -> None:
        try:
            self._read_labelled(line, number)
        except InputError as error:
            self._fail(number, str(error))

    def _read_labelled(self, line: str, number: int) -> bool:
        if "sqe=" in line and (traced := self._trace.read(line)):
            self._end_dump()
            traced.line, self._matcher.held = number, None
            self._matcher.add(traced)
        elif len(line) > _LONGEST_LOG_LINE:
            return False
        elif logged := self._read_log(line, number):
            self._matcher.held = logged if logged.opcode == Io.COPY else None
        else:
            return self._trace.read_header(line) or self._keyed.read(line, number)
        self._in_log = True
        return True

    def _read_log(self, line: str, number: int) -> Exchange | None:
        if not LOG_MARK.search(line):
            return None
        # What came before must keep its place in the order.
        self._keyed.flush()
        if self._dump and self._dump.rows[0].offset is None:
            self._end_dump()
        matcher = self._matcher
        return (
            linux.read_event(line, number, matcher)
            or self._qemu.read(line, number)
            or linux.read_message(line, number, matcher)
            or read_spdk(line, number, matcher)
        )

    def _read_dump(self, line: str, number: int) -> None:
        dump = self._dump
        row = parse_row(line, number)
        if dump and not (row and row.offset) and _read_mark(dump, line, number):
            return
        if row is None or (dump and _is_stray(row, dump.rows[0])):
            self._apart = True
            self._label = label_of(line) if len(line) < 60 or "{" in line else None
            self._declared = declared_width(line) or (self._declared if line == "{" else None)
            return
        self._keyed.flush()
        label = label_of(row.prefix) or self._label
        if dump and self._continues(dump, row, label):
            dump.add(row)
            if dump.digits > 2 * MAX_BYTES or len(dump.rows) > _MAX_ROWS:
                raise FatalInput(f"line {number}: the dump is larger than 4 MiB. Cut it down.")
        else:
            if dump and not (dump.is_ruler and row.offset is not None):
                self._end_dump()
            self._dump = Dump(row, label, declared_width(row.prefix) or self._declared)
        self._apart, self._label, self._declared = False, None, None

    def _continues(self, dump: Dump, row: Row, label: str | None) -> bool:
        first, last = dump.rows[0], dump.rows[-1]
        if dump.end or (row.offset is None) != (last.offset is None):
            return False
        if row.offset is not None and last.offset is not None and row.offset != last.offset:
            if row.colon != last.colon:
                return False
            step = int(row.offset, 16) - int(last.offset, 16)
            near = int(first.offset or "0", 16) == 0 or step <= 128 or not self._apart
            return step > 0 and (near or len(dump.rows) - 1 in dump.stars)
        if row.offset is not None and not int(row.offset, 16):
            return False
        ending = first.width == STREAM and len(row.groups) == 1 and not self._apart
        if (row.width != first.width and not ending) or (label and label != dump.label):
            return False
        if _is_prose(row) != _is_prose(last) and not (label or dump.label):
            return not self._apart and not _is_prose(row) and len(last.groups) > 1
        if "{" in row.prefix:
            return False
        if not self._apart or self._settings.kind in STRUCTURES:
            return True
        # Blank or foreign lines end a dump only where it could be whole.
        return not label and dump.size < Sqe.SIZE and dump.label in (None, "sqe")

    def _end_dump(self) -> None:
        dump, self._dump = self._dump, None
        if dump is None or self._keyed.in_metadata:
            return
        first = dump.rows[0]
        small = dump.size < 8 or (_is_prose(first) and dump.size < Sqe.SIZE and not dump.label)
        if len(dump.rows) == 1 and not dump.stars and small and not self._is_awaited(dump):
            # A run of digits behind a word is a hash or an identifier, such as an NGUID.
            named = first.width == STREAM and _is_prose(first) and not self._settings.kind
            if not named and (self._doubtful is None or dump.size > self._doubtful.size):
                self._doubtful = dump
        else:
            self._decode_dump(dump)

    def _is_awaited(self, dump: Dump) -> bool:
        held = self._matcher.held
        return held is not None and held.form == "dump" and dump.size in (Cqe.SIZE, 32, 40)

    def _decode_dump(self, dump: Dump) -> None:
        kind, matcher = self._settings.kind, self._matcher
        first, last = dump.rows[0].line, dump.rows[-1].line
        reader = classify.StructureReader(self._settings, matcher, "dump", first)
        try:
            raw, notes = dump.read(
                self._settings.word_order,
                kind or dump.label,
                classify.expected_size(kind, matcher),
                lambda raw: classify.doubt(raw, kind or dump.label, matcher),
            )
            reader.read(raw, kind, dump.label)
        except InputError as error:
            place = f"line {last}" if first == last else f"line {last} (the dump from line {first})"
            if isinstance(error, DumpError):
                place = f"line {error.line}"
            self._dump_problem = self._dump_problem or f"{place}: {error}"
            return
        for exchange in reader.made:
            for note in notes:
                exchange.assume(note)

    def _finish(self) -> None:
        if self._wrapped:
            self._read_at(self._wrapped[1], self._wrapped[0])
        if not self._settings.kind and self._read_statuses():
            return
        self._end_dump()
        self._keyed.finish()
        found = self.found
        if self._doubtful and not found and not self._dump_problem:
            self._decode_dump(self._doubtful)
        if self._dump_problem and self._in_log and found:
            self._warn(f"{self._dump_problem} It was skipped.")
        else:
            self.problem = self.problem or self._dump_problem

    def _read_statuses(self) -> bool:
        """Text that is one status. Several lines of short numbers are more likely a dump."""
        status = read_status(self._only[0][1][:80]) if len(self._only) == 1 else None
        if status:
            self._matcher.add(status)
        return status is not None


def _read_mark(dump: Dump, line: str, number: int) -> bool:
    """A `*`, or the bare offset with which hexdump and od end."""
    last = dump.rows[-1]
    if dump.end or len(line) > _LONGEST_LOG_LINE:
        return False
    if _STAR.search(line) and (line == "*" or last.prefix):
        dump.stars.add(len(dump.rows) - 1)
        return True
    word = _LAST_WORD.search(line)
    if word and (word[1] == line or last.prefix) and not last.colon:
        dump.end = (number, word[1]) if len(word[1]) == len(last.offset or "") else None
    return dump.end is not None


def _is_stray(row: Row, first: Row) -> bool:
    """A few numbers in another line, near a dump whose offsets would show any row that is lost."""
    other = (row.offset is None, row.colon, row.width) != (False, first.colon, first.width)
    few = len(row.groups) < 4 and sum(map(len, row.groups)) < 16
    return first.offset is not None and other and few and bool(row.prefix or row.offset is None)


def _is_prose(row: Row) -> bool:
    """Whether words stand before the groups, and not just punctuation or a time."""
    return row.offset is None and bool(re.search("[a-z]{2}", row.prefix))
