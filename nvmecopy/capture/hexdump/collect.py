"""Gathers rows of hexadecimal into dumps, and decodes those that are NVMe's."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator

from nvmecopy.capture.hexdump import classify
from nvmecopy.capture.hexdump.assemble import MAX_BYTES, Dump, DumpError
from nvmecopy.capture.hexdump.command_line import CommandLine
from nvmecopy.capture.hexdump.evidence import looks_like_nvme
from nvmecopy.capture.hexdump.owner import Origin, Owner, origin_of
from nvmecopy.capture.hexdump.row import STREAM, Row, declared_width, parse_row
from nvmecopy.capture.identify_cache import DecodeHints
from nvmecopy.capture.layouts import STRUCTURES
from nvmecopy.capture.matcher import Matcher
from nvmecopy.capture.source.input import FatalInput
from nvmecopy.capture.source.lines import LONGEST_MESSAGE, Line
from nvmecopy.errors import InputError
from nvmecopy.protocol.commands.copy import SourceRange, WideSourceRange
from nvmecopy.protocol.entries import Cqe, Sqe

_MAX_ROWS = 1 << 18
# After another line, an address this far on is still the same dump: gdb's 0x601040, then 0x601050.
_LONGEST_STEP = 128
# One row of fewer bytes is a number in the text, such as "0x1000", unless there is nothing else.
_LEAST_BYTES = 8
# Fewer groups and digits than these do not end a dump with offsets: "0  7  5000" from a table.
_STRAY_GROUPS = 4
_STRAY_DIGITS = 16
# A command line speaks for a dump that starts within so many lines: after a heading, a ruler, and
# perhaps a second command that dumps the file which the first one wrote.
_COMMAND_REACH = 6

_STAR = re.compile(r"(?:^|[\s:\]])\*$")
_LAST_WORD = re.compile(r"(?:^|[\s:\]])([0-9a-f]{6,16})$")
_RULER = re.compile(r"0 +1 +2 +3 +4 +5 +6 +7\b[ \da-f]*$")  # between nvme-cli's heading and rows
# How a kernel's line starts when it has no stamp: "eth0: ", "usb 1-1: ", "mlx5_0:dump_cqe".
_DRIVER = re.compile(r"(?![0-9a-f]+\b|c?dw|0x)[a-z][\w-]{1,24}(?: [\w:.-]{0,24})?\d[a-z]?:\D")


class DumpCollector:
    """Takes the lines that no form has. `flush` makes the forms hand over what came before."""

    def __init__(self, settings: DecodeHints, matcher: Matcher, flush: Callable[[], None]) -> None:
        self._settings = settings
        self._matcher = matcher
        self._flush = flush
        self._dump: Dump | None = None
        self._apart = False  # whether other lines have come since the dump's last row
        self._heading = ""
        self._entry = ""  # the last line with a stamp, and those without one since
        self._declared: int | None = None
        self._logged = False  # whether this paragraph is a log
        self._mixed = False  # whether a log has had lines about other things
        self._fallback: Dump | None = None  # tried if the text has nothing better
        self._skipped: list[int] = []  # the first two that might have been NVMe's, by line
        self.foreign_line = 0  # of the first dump that was not taken for ours
        self.problem: str | None = None
        self._command: CommandLine | None = None  # whose output may be the next dump
        self._command_line = 0

    @property
    def last_line(self) -> int:
        """The line of the last row that is being gathered, or 0."""
        return self._dump.rows[-1].line if self._dump else 0

    def announce(self, command: CommandLine, line: int) -> None:
        """Take note of a command line, which says what a dump below it is."""
        self._command = command if command.prints_bytes else None
        self._command_line = line

    def pass_over(self, line: Line) -> None:
        """Take note of a line that a form has read. Only nvme-cli's "metadata:" heads a dump."""
        self._see(line)
        self._apart = True
        self._entry = ""
        self._heading = ""
        if line.text.startswith("metadata"):
            self._heading = line.text[:LONGEST_MESSAGE]
        if line.number != self._command_line:
            self._command = None  # it printed text

    def read(self, line: Line) -> None:
        """Take a row, or a line that may be a heading."""
        text = line.text
        dump = self._dump
        logs = self._see(line)
        if not text or _RULER.match(text):
            self._apart = True
            self._entry = ""
            return
        row = parse_row(text, line.number)
        entry = "" if line.stamp else self._entry
        # A log's line that has wrapped goes on without a stamp, and still belongs to its start.
        whole = f"{entry} {text}".lstrip()[:LONGEST_MESSAGE]
        self._entry = whole if line.stamp or entry else ""
        if dump and not (row and row.offset) and _read_mark(dump, text, line.number):
            return
        if row is None or (dump and _is_stray(row, dump.rows[0])):
            self._apart = True
            self._heading = whole
            self._mixed |= logs
            self._declared = declared_width(text) or (self._declared if text == "{" else None)
            return
        prefix = f"{entry} {row.prefix}"[-LONGEST_MESSAGE:]
        origin = origin_of(prefix, self._heading, logged=self._logged)
        if dump and origin.owner is Owner.NOBODY and not self._apart:
            origin = origin._replace(owner=dump.origin.owner)  # as that of the row above
        if dump and self._continues(dump, row, origin):
            dump.add(row)
            if dump.digits > 2 * MAX_BYTES or len(dump.rows) > _MAX_ROWS:
                raise FatalInput(f"line {line.number}: the dump is larger than 4 MiB. Cut it down.")
        else:
            if dump and dump.is_ruler and row.offset is not None:
                origin = dump.origin if dump.origin.kind else origin
            else:
                self.end()
            origin = self._as_announced(origin, line.number)
            self._dump = Dump(row, origin, declared_width(row.prefix) or self._declared)
        self._apart = False
        self._heading = ""
        self._declared = None

    def interrupt(self) -> None:
        """End the dump at a log's message, unless offsets will show whether it goes on."""
        self._logged = True
        if self._dump and self._dump.rows[0].offset is None:
            self.end()

    def end(self) -> None:
        """Decode the dump that is being gathered, if there is one."""
        dump = self._dump
        self._dump = None
        if dump is None:
            return
        first = dump.rows[0]
        kind = self._settings.kind
        if dump.size >= Cqe.SIZE or len(dump.rows) > 1 or dump.stars:
            self._flush()
        prose = _is_prose(first) and dump.size < Sqe.SIZE and not dump.origin.label
        small = len(dump.rows) == 1 and not dump.stars and (dump.size < _LEAST_BYTES or prose)
        if not small:
            self._command = None  # it has had its dump
        if small and not self._is_awaited(dump):
            # A run of digits behind a word is a hash or an identifier, such as an NGUID.
            if kind or not (first.width == STREAM and _is_prose(first)):
                self._keep(dump)
        elif not self._decode(dump):
            self.foreign_line = self.foreign_line or first.line
            if kind:
                self._keep(dump)

    def finish(self, *, found: bool) -> Iterator[str]:
        """Yield any warning, after a last try if nothing has been `found`."""
        fallback = self._fallback
        forced = bool(self._settings.kind)
        if fallback and not (found or self.problem) and self._decode(fallback, forced=forced):
            self._skipped = [line for line in self._skipped if line != fallback.rows[0].line]
        elif fallback and fallback.size >= Cqe.SIZE:
            self.foreign_line = self.foreign_line or fallback.rows[0].line
        if self._skipped and (found or self.problem):
            more = ", like some later," if self._skipped[1:] else ""
            yield (
                f"line {self._skipped[0]}: this hexadecimal{more} was skipped, because nothing "
                "shows that it is NVMe's. If it is, name its kind, as in 'decode sqe'."
            )

    def _see(self, line: Line) -> bool:
        """Return whether the line is a log's. Those after it, up to a blank one, count as such."""
        logs = bool(line.stamp or _DRIVER.match(line.text))
        self._logged = logs or (self._logged and bool(line.text))
        return logs

    def _as_announced(self, origin: Origin, line: int) -> Origin:
        """Return a new dump's origin as a command line above has it, unless it has a label."""
        command = self._command
        near = line - self._command_line <= _COMMAND_REACH
        if command is None or not near or origin.label or origin.kind:
            return origin
        owner = Owner.NVME if command.kind else Owner.UNDECODED
        return Origin(owner, None, command.kind, origin.logged, command.nsid)

    def _keep(self, dump: Dump) -> None:
        if self._fallback is None or dump.size > self._fallback.size:
            self._fallback = dump

    def _continues(self, dump: Dump, row: Row, origin: Origin) -> bool:
        first = dump.rows[0]
        last = dump.rows[-1]
        label = origin.label
        if dump.end or (row.offset is None) != (last.offset is None):
            return False
        if row.offset is not None and last.offset is not None and row.offset != last.offset:
            if row.colon != last.colon:
                return False
            step = int(row.offset, 16) - int(last.offset, 16)
            near = int(first.offset or "0", 16) == 0 or step <= _LONGEST_STEP or not self._apart
            return step > 0 and (near or len(dump.rows) - 1 in dump.stars)
        if row.offset is not None and not int(row.offset, 16):
            return False
        ending = first.width == STREAM and len(row.groups) == 1 and not self._apart
        if (row.width != first.width and not ending) or (label and label != dump.origin.label):
            return False
        if Owner.OTHER in (origin.owner, dump.origin.owner):
            return not self._apart and (row.prefix == last.prefix or not _is_prose(row))
        if _is_prose(row) != _is_prose(last) and not (label or dump.origin.label):
            return not self._apart and not _is_prose(row) and len(last.groups) > 1
        if "{" in row.prefix:
            return False
        if not self._apart or self._settings.kind in STRUCTURES:
            return True
        # Blank or foreign lines end a dump only where it could be whole.
        return not label and dump.size < Sqe.SIZE and dump.origin.label in (None, "sqe")

    def _is_awaited(self, dump: Dump) -> bool:
        """Whether it could be the completion or the one descriptor of the dumped command before."""
        held = self._matcher.held
        sizes = (Cqe.SIZE, SourceRange.SIZE, WideSourceRange.SIZE)
        return held is not None and held.form == "dump" and dump.size in sizes

    def _is_trusted(self, origin: Origin) -> bool:
        """Whether the dump needs no evidence from its bytes."""
        if origin.owner in (Owner.OTHER, Owner.UNDECODED):
            return False
        alone = origin.owner is Owner.NOBODY and not (origin.logged and self._mixed)
        return origin.owner is Owner.NVME or alone or bool(self._settings.kind)

    def _decode(self, dump: Dump, *, forced: bool = False) -> bool:
        """Make exchanges of a dump, or keep its problem. Return False if it is not ours."""
        origin = dump.origin
        matcher = self._matcher
        # Data that a command is waiting for goes to that command, whatever its heading says.
        named = origin.kind if classify.awaited_size(matcher) != dump.size else None
        kind = named or self._settings.kind
        if forced and self._settings.kind:
            kind = self._settings.kind
        trusted = forced or self._is_trusted(origin)
        if origin.owner is Owner.UNDECODED and not forced:
            return False
        first = dump.rows[0].line
        last = dump.rows[-1].line
        hint = kind or origin.label
        reader = classify.StructureReader(self._settings, matcher, "dump", first)
        try:
            raw, notes = dump.read(
                self._settings.word_order,
                hint,
                classify.expected_size(kind, matcher),
                lambda raw: classify.doubt(raw, hint, matcher),
            )
            trusted = trusted or looks_like_nvme(raw, origin._replace(label=hint), matcher)
            if trusted:
                reader.read(raw, kind, origin, dump.start)
        except InputError as error:
            if isinstance(error, DumpError):
                place = f"line {error.line}"
            elif first == last:
                place = f"line {last}"
            else:
                place = f"line {last} (the dump from line {first})"
            if trusted:
                self.problem = self.problem or f"{place}: {error}"
        if reader.first:
            for note in notes:
                reader.first.assume(note)
        if not trusted and (kind or origin.owner is not Owner.OTHER) and dump.size >= Cqe.SIZE:
            self._skipped = [*self._skipped, first][:2]
        return trusted


def _read_mark(dump: Dump, line: str, number: int) -> bool:
    """Take a `*`, or the bare offset with which hexdump and od end."""
    last = dump.rows[-1]
    if dump.end or len(line) > LONGEST_MESSAGE:
        return False
    if _STAR.search(line) and (line == "*" or last.prefix):
        dump.stars.add(len(dump.rows) - 1)
        return True
    word = _LAST_WORD.search(line)
    if word and (word[1] == line or last.prefix) and not last.colon:
        dump.end = (number, word[1]) if len(word[1]) == len(last.offset or "") else None
    return dump.end is not None


def _is_stray(row: Row, first: Row) -> bool:
    """Whether it is a few numbers near a dump whose offsets would show any row that is lost."""
    other = (row.offset is None, row.colon, row.width) != (False, first.colon, first.width)
    few = len(row.groups) < _STRAY_GROUPS and sum(map(len, row.groups)) < _STRAY_DIGITS
    return first.offset is not None and other and few and bool(row.prefix or row.offset is None)


def _is_prose(row: Row) -> bool:
    """Whether words stand before the groups, and not just punctuation or a time."""
    return row.offset is None and bool(re.search("[a-z]{2}", row.prefix))
