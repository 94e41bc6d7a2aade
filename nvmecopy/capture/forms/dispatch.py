"""A text capture, line by line: each line goes to the reader of its form.

People paste several things at once, among lines that have nothing to do with NVMe, so the form is
chosen for each line and never for the file. `Lines` first takes off mail's quoting and a log's
stamp. The line is then offered to each reader of `FORMS` in turn, and the first to take it wins.

There are two sorts of reader. A message, such as a line of dmesg, is read at once, together with
any lines into which it has wrapped. A block, such as nvme-cli's `key : value` lines, is gathered
until a key comes again or another form begins. Records keep the order of the text because every
reader says when it begins something, and what was being gathered is then finished first.

A line that no reader takes goes to `DumpCollector`, as a row of hexadecimal or as the heading that
says whose the next rows are. If it has the mark of a form all the same, the user is warned.

Damage in one line stops nothing. The first such problem is kept, and raised after the last record.
To add a form, write a `FormReader` and give it a row in `FORMS`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator

from nvmecopy.capture.exchange import Exchange
from nvmecopy.capture.forms.base import FormContext, FormReader
from nvmecopy.capture.forms.dmesg import DmesgReader
from nvmecopy.capture.forms.ftrace import FtraceReader
from nvmecopy.capture.forms.identify import IdentifyTextReader
from nvmecopy.capture.forms.json_documents import JsonReader
from nvmecopy.capture.forms.nvme_cli import KeyedReader
from nvmecopy.capture.forms.qemu import QemuReader
from nvmecopy.capture.forms.spdk import SpdkReader
from nvmecopy.capture.forms.status import StatusReader, read_status
from nvmecopy.capture.forms.trace import TraceReader
from nvmecopy.capture.forms.wireshark import WiresharkReader
from nvmecopy.capture.hexdump.collect import DumpCollector
from nvmecopy.capture.hexdump.row import parse_row
from nvmecopy.capture.identify_cache import DecodeHints
from nvmecopy.capture.input import FatalInput
from nvmecopy.capture.lines import LONGEST_MESSAGE, Line, Lines
from nvmecopy.capture.matcher import Matcher
from nvmecopy.errors import InputError

# The more exact a form is, the earlier it stands: dmesg's errors have a status in them, for one.
FORMS: tuple[type[FormReader], ...] = (
    TraceReader,
    JsonReader,
    FtraceReader,
    QemuReader,
    DmesgReader,
    SpdkReader,
    WiresharkReader,
    IdentifyTextReader,
    StatusReader,
    KeyedReader,
)
_LONG_FORMS = (TraceReader, JsonReader)  # whose lines may be of any length

_NOTHING = (
    "found nothing to decode. Expected hexadecimal, a dump, a status, a packet capture, or the "
    "output of nvme-cli, ftrace, dmesg, SPDK, QEMU or smartctl."
)
_FOREIGN = (
    "found nothing to decode. Nothing shows that the hexadecimal in line {} is a structure that "
    "nvmecopy reads. If it is, name its kind, as in 'nvmecopy decode sqe'."
)
_NO_STATUS = "found no status. Write one as 0x4183, 16771 or 'sct 1 sc 0x83'; it has 16 bits."


class TextReader:
    """Reads one text."""

    def __init__(
        self,
        text: Iterable[str],
        settings: DecodeHints,
        matcher: Matcher,
        warn: Callable[[str], None],
    ) -> None:
        self._settings, self._matcher, self._warn = settings, matcher, warn
        self._lines, self._dumps = Lines(text), DumpCollector(settings, matcher, self._flush)
        context = FormContext(
            settings,
            matcher,
            self._lines,
            lambda number, message: warn(f"line {number}: {message}"),
            self._fail,
            self._begin_message,
            self._dumps.end,
            self._flush,
        )
        self._context, self._readers = context, [form(context) for form in FORMS]
        self._first: list[Line] = []  # two lines, which show whether the text is only one
        self._has_messages = False
        self._problem: str | None = None

    def read(self) -> Iterator[Exchange]:
        """Yield the exchanges as they become ready. InputError follows the last of them."""
        count = self._matcher.count
        for line in self._lines:
            if line.text and len(self._first) < 2:
                self._first.append(line)
            understood = bool(line.text) and self._offer(line)
            self._lines.leave(understood=understood)
            if understood or self._settings.kind == "status":
                self._dumps.pass_over(line)
            else:
                self._dumps.read(line)
            yield from self._matcher.ready()
        self._finish(count)
        yield from self._matcher.ready()
        if self._problem or self._matcher.count == count:
            nothing = _NO_STATUS if self._settings.kind == "status" else _NOTHING
            if self._dumps.foreign_line:
                nothing = _FOREIGN.format(self._dumps.foreign_line)
            raise InputError(self._problem or nothing)

    def _offer(self, line: Line) -> bool:
        long = len(line.text) > LONGEST_MESSAGE
        try:
            for reader in self._readers:
                if (not long or isinstance(reader, _LONG_FORMS)) and reader.read(line.text):
                    return True
        except FatalInput:
            raise
        except InputError as error:
            self._fail(line.number, str(error))
            return True
        if not long and any(form.MARK.search(line.text) for form in FORMS):
            self._context.warn(line.number, "this looks like NVMe, but was not understood.")
        return False

    def _fail(self, number: int, message: str) -> None:
        self._problem = self._problem or f"line {number}: {message}"

    def _flush(self) -> None:
        for reader in self._readers:
            reader.flush()

    def _begin_message(self) -> None:
        self._dumps.interrupt()
        self._flush()
        self._matcher.held, self._has_messages = None, True

    def _finish(self, count: int) -> None:
        # One short number is a status. Several lines of them are more likely a dump.
        alone = len(self._first) == 1 and not self._settings.kind and self._matcher.count == count
        if alone and (status := read_status(self._first[0].text)):
            self._matcher.add(status)
            return
        self._dumps.end()
        for reader in self._readers:
            reader.finish()
        found = self._matcher.count > count
        for warning in self._dumps.finish(found=found):
            self._warn(warning)
        if self._dumps.problem and self._has_messages and found:
            self._warn(f"{self._dumps.problem} It was skipped.")
        else:
            self._problem = self._problem or self._dumps.problem


def looks_like_capture(line: str) -> bool:
    """Whether a line that is no command could be part of a pasted capture."""
    text = Line.of(1, line[:LONGEST_MESSAGE]).text
    if any(form.resembles(text) for form in FORMS):
        return True
    if read_status(text):
        return any(character.isdigit() for character in text)
    row = parse_row(text, 1)
    return bool(row and not row.damage and not row.prefix.isalpha())
