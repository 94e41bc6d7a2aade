"""The log that `copy --trace` writes: a header, then one line for each command.

    # nvmecopy trace 1 tag-order=big
    io sqe=<128 digits> length=64 data=<hex> status=0x4183 dw0=0x00000000

`data` leaves out its trailing zeros, and users' blocks are not logged at all. A command that got no
completion ends in `status=none`, so a line that was cut short never reads as a whole one.
"""

from __future__ import annotations

import os
import re

from nvmecopy.capture.exchange import Exchange, submitted
from nvmecopy.capture.forms.base import FormReader
from nvmecopy.capture.layouts import data_matters
from nvmecopy.errors import InputError, file_error
from nvmecopy.files import write_whole
from nvmecopy.protocol.commands.copy import TagOrder
from nvmecopy.protocol.entries import Cqe
from nvmecopy.protocol.status import Status

VERSION = 1
_MARK = b"# nvmecopy trace"  # the start that every version shares
_MAX_DATA = 1 << 16

_HEADER = re.compile(r"# ?nvmecopy trace (\d{1,9})\b(?:\s+tag-order=(big|little))?")
_START = re.compile(r"\b(?:io|admin)\s+sqe=")
_ENTRY = re.compile(
    r"(io|admin)\s+sqe=([0-9a-f]{128})\s+length=(\d{1,10})(?:\s+data=((?:[0-9a-f]{2})+))?"
    r"\s+status=(?:none|0x([0-9a-f]{4})\s+dw0=0x([0-9a-f]{8}))\b"
)


def header(tag_order: TagOrder = "big") -> str:
    return f"# nvmecopy trace {VERSION} tag-order={tag_order}\n"


def entry(
    sqe: bytes, admin: bool, data: bytes = b"", status: Status | None = None, dw0: int = 0
) -> str:
    """Return the line for one command. `data` is what it sent, or else what it returned."""
    words = ["admin" if admin else "io", f"sqe={sqe.hex()}", f"length={len(data)}"]
    if 0 < len(data) <= _MAX_DATA and data_matters(sqe[0], admin):
        words.append("data=" + (data.rstrip(b"\0").hex() or "00"))
    if status is None:
        words.append("status=none")
    else:
        words.append(f"status={status.field:#06x} dw0={dw0:#010x}")
    return " ".join(words) + "\n"


class TraceWriter:
    """Writes a trace, in the place of nothing but an earlier trace.

    A full disk must not stop a copy half-way, so an error after opening is only kept in `problem`.
    """

    def __init__(self, path: str, tag_order: TagOrder) -> None:
        self.problem: InputError | None = None
        self._path = path
        try:
            if not _replaceable(path):
                raise InputError(
                    f"{path} exists and is not a trace. Choose another name for --trace."
                )
            self._file = open(path, "wb", buffering=0)  # noqa: SIM115
        except OSError as error:
            raise file_error(path, "write", error) from None
        self._append(header(tag_order))

    def write(
        self, sqe: bytes, admin: bool, data: bytes, status: Status | None = None, dw0: int = 0
    ) -> None:
        self._append(entry(sqe, admin, data, status, dw0))

    def close(self) -> None:
        self._file.close()

    def _append(self, text: str) -> None:
        try:
            write_whole(self._file, text.encode())
        except OSError as error:
            self.problem = file_error(self._path, "write", error)


def _replaceable(path: str) -> bool:
    if not os.path.isfile(path):
        return not os.path.exists(path) or os.path.isdir(path)  # `open` names a folder as such
    with open(path, "rb") as file:
        return _MARK.startswith(file.read(len(_MARK)))


class TraceReader(FormReader):
    """Reads the header and the commands of a trace."""

    MARK = re.compile(rf"# ?nvmecopy trace|{_START.pattern}")

    _tag_order: str | None = None

    def read(self, text: str) -> bool:
        start = _START.search(text) if "sqe=" in text else None
        if start:
            self.context.dumps.end()
            self.context.begin_message()
            self.matcher.add(self._read_entry(text, start))
        return bool(start) or ("nvmecopy" in text and self._read_header(text))

    def _read_header(self, line: str) -> bool:
        found = _HEADER.search(line)
        if found and int(found[1]) != VERSION:
            raise InputError(
                f"this trace has format version {found[1]}, and this nvmecopy reads version "
                f"{VERSION}. Use the nvmecopy that wrote it."
            )
        if found:
            self._tag_order = found[2]
        return bool(found)

    def _read_entry(self, line: str, start: re.Match[str]) -> Exchange:
        found = _ENTRY.match(line, start.start())
        data = bytes.fromhex(found[4] or "") if found else b""
        if not found or (data and not len(data) <= int(found[3]) <= _MAX_DATA):
            raise InputError(
                "this line of the trace is cut short or damaged. Expected sqe= with 64 bytes, "
                "length=, any data=, and status= at the end."
            )
        exchange = Exchange("trace", submitted(bytes.fromhex(found[2])))
        exchange.admin = found[1] == "admin"
        exchange.tag_order = self._tag_order
        exchange.line = self.lines.current.number
        exchange.data_length = int(found[3])
        if data:
            exchange.data = data.ljust(exchange.data_length, b"\0")
        if found[5]:
            exchange.put_status(Status.from_field(int(found[5], 16)))
            exchange.cqe.put(Cqe, dw0=int(found[6], 16))
        else:
            exchange.note("The command got no completion, so it may or may not have been done.")
        return exchange
