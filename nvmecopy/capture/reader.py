"""The way in: any capture to records.

Decoding has four stages, and each is a generator, so a capture of any size streams through them.

1. `CaptureInput` looks at the first bytes, and tells packets, text and plain bytes apart.
2. A reader makes an `Exchange` of each command, completion or structure that it finds:
   `network/` for packets, `forms/` for text, and `hexdump/` for dumps and plain bytes. An exchange
   holds raw bits, with a mask of those that the capture showed. Unknown is never taken for 0.
3. The `Matcher` gives completions to their commands, and hands exchanges on in the order of the
   commands. One matcher serves all the inputs, so a command in one file meets its data in the next.
4. The `Interpreter` makes a `Record`: it chooses the layout, cuts the descriptors, and applies the
   rules of Copy. It remembers the Identify data that it sees, to check later commands against.

Readers know nothing of each other or of what a command means, and the interpreter knows nothing
of forms. Bad input raises InputError only after the records that could be read. For input that has
no end, see source/live.py.
"""

from __future__ import annotations

import io
import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from itertools import islice
from typing import IO

from nvmecopy.capture.exchange import Exchange
from nvmecopy.capture.hexdump.assemble import MAX_BYTES
from nvmecopy.capture.hexdump.classify import StructureReader
from nvmecopy.capture.identify_cache import DecodeHints
from nvmecopy.capture.interpret import Interpreter
from nvmecopy.capture.layouts import KINDS, usable_fields
from nvmecopy.capture.matcher import Matcher
from nvmecopy.capture.network.flows import read_packets
from nvmecopy.capture.record import Record
from nvmecopy.capture.source.input import CaptureInput
from nvmecopy.capture.source.live import Watch
from nvmecopy.errors import InputError, file_error
from nvmecopy.protocol.identify.controller import ELBAS, Oncs
from nvmecopy.protocol.wire import Wire
from nvmecopy.text.wording import quote, suggest

Input = os.PathLike[str] | bytes | str | IO[bytes]
Warn = Callable[[str], None]

# What the rules need in order to know a namespace's format.
_NEEDED = {"id-ns": ("flbas", "dps", "lbafs"), "nvm-id-ns": ("elbafs",)}
# Fields that are taken as all ones where a paste lacks them, so that no finding rests on them.
_LIMITS = ("nsze", "mssrl", "mcl", "msrc", "nn", "ocfs")


def decode(
    source: Input, settings: DecodeHints | None = None, *, warn: Warn | None = None
) -> Iterator[Record]:
    """Yield the records in a file (a path), its content (bytes or a stream) or a paste (a str).

    Input is read as the records are asked for. InputError follows the records that could be read.
    `warn` hears of what was skipped.
    """
    return decode_all([source], settings, warn=warn)


def decode_all(
    sources: Iterable[Input],
    settings: DecodeHints | None = None,
    *,
    warn: Warn | None = None,
    catch_up: Callable[[], None] | None = None,
) -> Iterator[Record]:
    """Yield the records of several inputs, read as one capture.

    With `catch_up`, a pipe is read as live input. It is called when the records so far are due.
    """
    settings = settings or DecodeHints()
    if settings.kind and settings.kind not in KINDS:
        raise InputError(
            f"There is no kind {quote(settings.kind)}. {suggest(settings.kind, KINDS)}"
        )
    interpret = Interpreter(settings)
    matcher = Matcher()
    name = ""

    def tell(text: str) -> None:
        if warn:
            warn(_placed(text, name))

    try:
        for source in sources:
            name = os.fspath(source) if isinstance(source, os.PathLike) else ""
            with ExitStack() as stack:
                stream = _open(source, stack)
                content = CaptureInput(stream, Watch.of(stream, catch_up) if catch_up else None)
                yield from interpret(_exchanges(content, settings, matcher, tell))
        yield from interpret(matcher.drain())
    except InputError as error:
        # An error that has a cause is that of opening the file, and names the file already.
        message = str(error) if error.__cause__ else _placed(str(error), name)
        yield from interpret(matcher.drain())
        raise InputError(message) from None


def read_structure(path: os.PathLike[str], kind: str) -> Wire:
    """Return the one Identify structure of this kind in a file, for the rules to go by."""
    found = (record for record in decode(path, DecodeHints(kind)) if record.structure_name == kind)
    records = list(islice(found, 2))
    structure = records[0].structure if len(records) == 1 else None
    if structure is None:
        raise InputError(f"{path}: expected one {kind}, as 'nvme {kind}' prints it.")
    unknown = structure.FIELDS.keys() - usable_fields(structure, records[0].exchange.data_known)
    if lacking := [name for name in _NEEDED.get(kind, ()) if name in unknown]:
        raise InputError(f"{path}: it lacks {', '.join(lacking)}. Give all of 'nvme {kind}'.")
    lenient = {"oncs": Oncs.COPY, "ctratt": ELBAS}
    lenient |= {n: (1 << f.width) - 1 for n, f in structure.FIELDS.items() if n in _LIMITS}
    return structure.replace(**{name: lenient[name] for name in unknown & lenient.keys()})


def _placed(text: str, name: str) -> str:
    """Return a reader's message as a sentence, after the name of the file if there is one."""
    if not name:
        return text[0].upper() + text[1:]
    if re.match("line|packet", text):
        return f"{name}, {text}"
    return f"{name}: {text}"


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
    elif source.is_text:
        from nvmecopy.capture.forms.dispatch import read_text  # noqa: PLC0415 (slow to load)

        yield from read_text(source.lines(), settings, matcher, warn)
    else:
        raw = source.stream.read(MAX_BYTES + 1)
        if len(raw) > MAX_BYTES:
            raise InputError(
                "it is not text or a packet capture, and is larger than 4 MiB. Cut it down."
            )
        StructureReader(settings, matcher, "binary", None).read(raw, settings.kind)
    yield from matcher.ready()
