"""A text capture, line by line: each line goes to the reader of its form.

People paste several things at once, among lines that have nothing to do with NVMe, so the form is
chosen for each line and never for the file. `unwrap` first undoes what mail, Markdown and logs have
added. The line is then offered to each reader of `FORMS` in turn, and the first to take it wins.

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

import re
from collections.abc import Callable, Iterable, Iterator

from nvmecopy.capture.exchange import Exchange
from nvmecopy.capture.forms.base import FormContext, FormReader
from nvmecopy.capture.forms.dmesg import DmesgReader
from nvmecopy.capture.forms.dmesg_admin import KernelAdminReader
from nvmecopy.capture.forms.fio import FioReader
from nvmecopy.capture.forms.ftrace import FtraceReader
from nvmecopy.capture.forms.identify.labels import IdentifyLabelReader
from nvmecopy.capture.forms.identify.pairs import IdentifyTextReader
from nvmecopy.capture.forms.json_documents import JsonReader
from nvmecopy.capture.forms.nvme_cli import KeyedReader
from nvmecopy.capture.forms.qemu import QemuReader
from nvmecopy.capture.forms.spdk import SpdkReader
from nvmecopy.capture.forms.status import StatusReader, read_status
from nvmecopy.capture.forms.trace import TraceReader
from nvmecopy.capture.forms.wireshark import WiresharkReader
from nvmecopy.capture.hexdump.row import parse_row
from nvmecopy.capture.identify_cache import DecodeHints
from nvmecopy.capture.matcher import Matcher
from nvmecopy.capture.source.input import FatalInput
from nvmecopy.capture.source.lines import LONGEST_MESSAGE, Line, Lines
from nvmecopy.capture.source.live import Tick
from nvmecopy.capture.unwrap import unwrap
from nvmecopy.errors import InputError

# The more exact a form is, the earlier it stands: dmesg's errors have a status in them, for one.
FORMS: tuple[type[FormReader], ...] = (
    TraceReader,
    JsonReader,
    FtraceReader,
    QemuReader,
    DmesgReader,
    KernelAdminReader,
    SpdkReader,
    FioReader,
    WiresharkReader,
    IdentifyTextReader,
    IdentifyLabelReader,
    StatusReader,
    KeyedReader,
)
_LONG_FORMS = (TraceReader, JsonReader)  # whose lines may be of any length
# Every form's MARK has one of these, which take far less time to look for.
_CLUES = re.compile(r'nvm|sqe=|id:|sct|cdw1|identify|lba|status code|io_u|":| :')

_RULER = r"\b0?0 +0?1 +0?2 +0?3 +0?4 +0?5 +0?6 +0?7\b"  # above a dump
_ANY_START = "|".join([_RULER, *(form.START for form in FORMS if form.START)])
_STARTS = re.compile(rf"(?<!\S)(?:{_ANY_START})")
_HEXADECIMAL_STRING = re.compile(r'"(?:0x)?[0-9a-f ]{8,}"')
_KERNEL_STAMP = re.compile(r"\[ *\d+\.\d{6}\]|\[\w{3} \w{3} |kernel:")

_KERNEL_ADVICE = (
    "Linux logs no failure of a passthrough command, such as that of 'nvme copy', unless "
    "/sys/class/nvme/nvme*/nvme*/passthru_err_log_enabled holds 1 for its namespace. Write 1 "
    "there and send the command again, or add -vv to the nvme command and decode its output."
)
_NOTHING = (
    "found nothing to decode. Expected hexadecimal, a dump, a status, a packet capture, or the "
    "output of nvme-cli, ftrace, dmesg, SPDK, QEMU, fio, nvmecontrol or smartctl."
)
_FOREIGN = (
    "found nothing to decode. Nothing shows that the hexadecimal in line {} is a structure that "
    "nvmecopy reads. If it is, name its kind, as in 'nvmecopy decode sqe'."
)
_NO_STATUS = (
    "found no status. Write one as 0x4183, 16771, 'sct 1 sc 0x83' or by its name; it has 16 bits."
)


def read_text(
    text: Iterable[str | Tick], settings: DecodeHints, matcher: Matcher, warn: Callable[[str], None]
) -> Iterator[Exchange]:
    """Yield the exchanges as they become ready. InputError follows the last of them."""
    lines = Lines(unwrap(text, _STARTS, lambda number, message: warn(f"line {number}: {message}")))
    dispatcher = _Dispatcher(FormContext(lines, settings, matcher, warn), warn)
    for line in lines:
        if isinstance(line, Tick):
            dispatcher.tick(line)
        else:
            dispatcher.read(line)
        yield from matcher.ready()
    dispatcher.finish()
    yield from matcher.ready()
    if problem := dispatcher.problem():
        raise InputError(problem)


class _Dispatcher:
    """The reading of one text."""

    def __init__(self, context: FormContext, warn: Callable[[str], None]) -> None:
        self._context = context
        self._warn = warn
        self._count_before = context.matcher.count
        self._first: list[str] = []  # two lines, which show whether the text is only one
        self._prefix = ""  # of the line before
        self._is_kernel_log = False
        self._gathering = False  # whether a form or a dump has taken a line since the last tick
        self._told = False  # of the first damage, which live input may never end to raise
        context.readers.extend(form(context) for form in FORMS)

    @property
    def _found(self) -> bool:
        return self._context.matcher.count > self._count_before

    def read(self, line: Line) -> None:
        context = self._context
        if line.text and len(self._first) < 2:
            self._first.append(line.text)
        if line.prefix and line.prefix != self._prefix:
            context.flush()  # with another prefix, it may be another drive's line
            self._prefix = line.prefix
        if line.stamp and not self._is_kernel_log:
            self._is_kernel_log = bool(_KERNEL_STAMP.search(line.stamp))
        understood = bool(line.text) and _offer(context, line)
        context.lines.leave(understood=understood)
        # JSON's bare numbers are decimal, so only a string in it can be a dump.
        is_json = line.number <= context.json_ends and not _HEXADECIMAL_STRING.search(line.text)
        if understood or is_json or context.settings.kind == "status":
            context.dumps.pass_over(line)
        else:
            context.dumps.read(line)
        self._gathering |= understood or context.dumps.last_line == line.number

    def tick(self, tick: Tick) -> None:
        """Hand over what has stopped growing, though lines about other things may still come."""
        context = self._context
        if tick.quiet or not self._gathering:
            context.finish()
            context.matcher.held = None
        self._gathering = False
        context.matcher.tick()
        if not self._told and (problem := context.problem or context.dumps.problem):
            self._warn(problem)
            self._told = True

    def finish(self) -> None:
        """Hand over what is still being gathered at the end of the text."""
        context = self._context
        dumps = context.dumps
        # One short number is a status. Several lines of them are more likely a dump.
        alone = len(self._first) == 1 and not context.settings.kind and not self._found
        if alone and (status := read_status(self._first[0])):
            context.matcher.add(status)
            return
        context.finish()
        found = self._found
        for warning in dumps.finish(found=found):
            self._warn(warning)
        if dumps.problem and context.has_messages and found:
            self._warn(f"{dumps.problem} It was skipped.")
        else:
            context.problem = context.problem or dumps.problem

    def problem(self) -> str | None:
        """Return the first damage, or else why there is no record, if there is none."""
        context = self._context
        if context.problem or self._found:
            return context.problem
        if context.dumps.foreign_line:
            return _FOREIGN.format(context.dumps.foreign_line)
        if context.settings.kind == "status":
            return _NO_STATUS
        if context.advice:
            return f"found nothing to decode. {context.advice}"
        if self._is_kernel_log:
            return f"found nothing to decode. {_KERNEL_ADVICE}"
        return _NOTHING


def _offer(context: FormContext, line: Line) -> bool:
    """Offer a line to each reader in turn, and return whether one took it."""
    long = len(line.text) > LONGEST_MESSAGE
    try:
        for reader in context.readers:
            if (not long or isinstance(reader, _LONG_FORMS)) and reader.read(line.text):
                return True
    except FatalInput:
        raise
    except InputError as error:
        context.fail(line.number, str(error))
        return True
    if not long and _CLUES.search(line.text) and any(f.MARK.search(line.text) for f in FORMS):
        context.warn(line.number, "this looks like NVMe, but was not understood.")
    return False


def looks_like_capture(line: str) -> bool:
    """Whether a line that is no command could be part of a pasted capture."""
    text = Line.of(1, line[:LONGEST_MESSAGE]).text.strip("`")
    if any(form.resembles(text) for form in FORMS):
        return True
    if read_status(text):
        return not text.isalpha()  # a word such as "add" or "success" may be a mistyped command
    row = parse_row(text, 1)
    return bool(row and not row.damage and not row.prefix.isalpha())
