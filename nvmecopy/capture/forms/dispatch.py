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

import re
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
# Every form's MARK has one of these, which take far less time to look for.
_CLUES = re.compile(r'nvm|sqe=|id:|sct|cdw1|identify|lbaf|status code|":| :')

_NOTHING = (
    "found nothing to decode. Expected hexadecimal, a dump, a status, a packet capture, or the "
    "output of nvme-cli, ftrace, dmesg, SPDK, QEMU or smartctl."
)
_FOREIGN = (
    "found nothing to decode. Nothing shows that the hexadecimal in line {} is a structure that "
    "nvmecopy reads. If it is, name its kind, as in 'nvmecopy decode sqe'."
)
_NO_STATUS = "found no status. Write one as 0x4183, 16771 or 'sct 1 sc 0x83'; it has 16 bits."


def read_text(
    text: Iterable[str], settings: DecodeHints, matcher: Matcher, warn: Callable[[str], None]
) -> Iterator[Exchange]:
    """Yield the exchanges as they become ready. InputError follows the last of them."""
    context = FormContext(Lines(text), settings, matcher, warn)
    context.readers.extend(form(context) for form in FORMS)
    dumps = context.dumps
    count = matcher.count
    first: list[str] = []  # two lines, which show whether the text is only one
    for line in context.lines:
        if line.text and len(first) < 2:
            first.append(line.text)
        understood = bool(line.text) and _offer(context, line)
        context.lines.leave(understood=understood)
        if understood or settings.kind == "status":
            dumps.pass_over(line)
        else:
            dumps.read(line)
        yield from matcher.ready()
    # One short number is a status. Several lines of them are more likely a dump.
    alone = len(first) == 1 and not settings.kind and matcher.count == count
    if alone and (status := read_status(first[0])):
        matcher.add(status)
    else:
        _finish(context, count, warn)
    yield from matcher.ready()
    if context.problem or matcher.count == count:
        nothing = _NO_STATUS if settings.kind == "status" else _NOTHING
        if dumps.foreign_line:
            nothing = _FOREIGN.format(dumps.foreign_line)
        raise InputError(context.problem or nothing)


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


def _finish(context: FormContext, count: int, warn: Callable[[str], None]) -> None:
    """Hand over what is still being gathered. `count` is the matcher's from before the text."""
    dumps = context.dumps
    dumps.end()
    for reader in context.readers:
        reader.finish()
    found = context.matcher.count > count
    for warning in dumps.finish(found=found):
        warn(warning)
    if dumps.problem and context.has_messages and found:
        warn(f"{dumps.problem} It was skipped.")
    else:
        context.problem = context.problem or dumps.problem


def looks_like_capture(line: str) -> bool:
    """Whether a line that is no command could be part of a pasted capture."""
    text = Line.of(1, line[:LONGEST_MESSAGE]).text
    if any(form.resembles(text) for form in FORMS):
        return True
    if read_status(text):
        return any(character.isdigit() for character in text)
    row = parse_row(text, 1)
    return bool(row and not row.damage and not row.prefix.isalpha())
