"""The way in: any capture to records."""

from __future__ import annotations

import io
import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from itertools import islice
from typing import IO

from nvmecopy.capture.exchange import Exchange
from nvmecopy.capture.forms.dispatch import LOG_MARK, TextReader
from nvmecopy.capture.forms.identify_json import MARKS, read_identify_json
from nvmecopy.capture.forms.nvme_cli import is_keyed
from nvmecopy.capture.forms.status import read_status
from nvmecopy.capture.hexdump import classify
from nvmecopy.capture.hexdump.assemble import MAX_BYTES
from nvmecopy.capture.hexdump.row import parse_row
from nvmecopy.capture.identify_cache import DecodeHints
from nvmecopy.capture.input import CaptureInput
from nvmecopy.capture.interpret import Interpreter
from nvmecopy.capture.layouts import KINDS
from nvmecopy.capture.matcher import Matcher
from nvmecopy.capture.network.flows import read_packets
from nvmecopy.capture.record import Record
from nvmecopy.errors import InputError, file_error
from nvmecopy.protocol.wire import Wire
from nvmecopy.text.encoding import decode_text
from nvmecopy.text.wording import quote, suggest

Input = os.PathLike[str] | bytes | str | IO[bytes]
Warn = Callable[[str], None]

_IDENTIFY_JSON = re.compile(rf'"(?:{"|".join(MARKS)})"\s*:')
_NOTHING = (
    "found nothing to decode. Expected hexadecimal, a dump, a status, a packet capture, or the "
    "output of nvme-cli, ftrace, dmesg, SPDK, QEMU or smartctl."
)
_NO_STATUS = "found no status. Write one as 0x4183, 16771 or 'sct 1 sc 0x83'; it has 16 bits."


def decode(
    source: Input, settings: DecodeHints | None = None, *, warn: Warn | None = None
) -> Iterator[Record]:
    """The records in a file (a path), its content (bytes or a stream) or pasted text (a str).

    Input is read as the records are asked for. InputError follows the records that could be read.
    `warn` hears of what was skipped.
    """
    return decode_all([source], settings, warn=warn)


def decode_all(
    sources: Iterable[Input], settings: DecodeHints | None = None, *, warn: Warn | None = None
) -> Iterator[Record]:
    """As one capture, so that a command in one file meets its descriptors in the next."""
    settings = settings or DecodeHints()
    if settings.kind and settings.kind not in KINDS:
        raise InputError(
            f"There is no kind {quote(settings.kind)}. {suggest(settings.kind, KINDS)}"
        )
    interpret, matcher, name = Interpreter(settings), Matcher(), ""

    def placed(text: str) -> str:
        return f"{name}{', ' if re.match('line|packet', text) else ': '}{text}" if name else text

    def tell(text: str) -> None:
        if warn:
            warn(_sentence(placed(text), name))

    try:
        for source in sources:
            name = os.fspath(source) if isinstance(source, os.PathLike) else ""
            with ExitStack() as stack:
                stream = _open(source, stack)
                exchanges = _exchanges(CaptureInput(stream), settings, matcher, tell)
                yield from map(interpret, exchanges)
        yield from map(interpret, matcher.drain())
    except InputError as error:
        message = str(error) if error.__cause__ else _sentence(placed(str(error)), name)
        yield from map(interpret, matcher.drain())
        raise InputError(message) from None


def read_structure(path: os.PathLike[str], kind: str) -> Wire:
    """One Identify structure from a file: binary, a dump, or nvme-cli's JSON."""
    records = list(islice(decode(path, DecodeHints(kind)), 2))
    structure = records[0].structure if len(records) == 1 else None
    if structure is None or records[0].structure_name != kind:
        raise InputError(f"{path}: expected one {kind}, as 'nvme {kind} -o binary' writes it.")
    return structure


def looks_like_capture(line: str) -> bool:
    """Whether a line that is no command could be the first of a pasted capture."""
    text = line[:2000].lower().lstrip("> \t")
    if LOG_MARK.search(text) or re.search(r"nvmecopy trace|\bsqe=|# tracer:", text):
        return True
    if read_status(text[:80]):
        return any(character.isdigit() for character in text)
    row = parse_row(text, 1)
    return is_keyed(text) or bool(row and not row.damage and not row.prefix.isalpha())


def _sentence(text: str, name: str) -> str:
    return text if name else text[0].upper() + text[1:]


def _open(source: Input, stack: ExitStack) -> IO[bytes]:
    if isinstance(source, str):
        return io.BytesIO(source.encode(errors="replace"))
    if isinstance(source, bytes | bytearray | memoryview):
        return io.BytesIO(source)
    if not isinstance(source, os.PathLike):
        return source
    try:
        return stack.enter_context(open(source, "rb"))
    except OSError as error:
        raise file_error(os.fspath(source), "read", error) from error


def _exchanges(
    source: CaptureInput, settings: DecodeHints, matcher: Matcher, warn: Warn
) -> Iterator[Exchange]:
    if not source.start:
        raise InputError("there is nothing to decode: the input is empty.")
    if source.is_packets:
        yield from read_packets(source, matcher, warn)
    elif not source.is_text:
        classify.StructureReader(settings, matcher, "binary", None).read(
            _whole(source), settings.kind
        )
    elif _IDENTIFY_JSON.search(decode_text(source.start)):
        matcher.add(read_identify_json(decode_text(_whole(source))))
    else:
        reader = TextReader(settings, matcher, warn)
        yield from reader.read(source.lines())
        if reader.problem or not reader.found:
            raise InputError(
                reader.problem or (_NO_STATUS if settings.kind == "status" else _NOTHING)
            )
    yield from matcher.ready()


def _whole(source: CaptureInput) -> bytes:
    raw = source.stream.read(MAX_BYTES + 1)
    if len(raw) > MAX_BYTES:
        raise InputError(
            "it is not text or a packet capture, and is larger than 4 MiB. Cut it down."
        )
    return raw
