"""A stream of unknown content: telling packets, text and plain bytes apart, and reading lines."""

from __future__ import annotations

import gzip
import io
import re
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any

from nvmecopy.errors import InputError
from nvmecopy.text.encoding import decode_text, detect_encoding

_SAMPLE = 4096
_LEAST_SAMPLE = 24  # unless the input ends sooner
_LONGEST_LINE = 1 << 20
_GZIP = b"\x1f\x8b\x08"
PCAPNG = b"\x0a\x0d\x0d\x0a"
_PCAP = (b"\xa1\xb2\xc3\xd4", b"\xa1\xb2\x3c\x4d")  # with microseconds and with nanoseconds
_CONTROL = re.compile("[\0-\x06\x0e-\x19\x1c-\x1f]")


class FatalInput(InputError):
    """An error that stops the reading, unlike that of a damaged line."""


class _Replay(io.RawIOBase):
    """The bytes that were looked at, then the rest. A pipe cannot be wound back."""

    def __init__(self, start: bytes, read: Callable[[int], bytes]) -> None:
        self._start = start
        self._read = read

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        chunk = self._start[: len(buffer)]
        self._start = self._start[len(buffer) :]
        chunk = chunk or _read_some(self._read, len(buffer))
        buffer[: len(chunk)] = chunk
        return len(chunk)


def _read_some(read: Callable[[int], bytes], size: int) -> bytes:
    try:
        return read(size)
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read any further: {cause}.") from None


class CaptureInput:
    """A stream, unzipped if need be, whose `start` has been looked at and can still be read."""

    def __init__(self, stream: IO[bytes], *, unzip: bool = True) -> None:
        read = getattr(stream, "read1", stream.read)  # a live pipe gives what it has
        self.is_file = isinstance(stream, io.IOBase) and stream.seekable()  # so it never waits
        self.start = b""
        while len(self.start) < _SAMPLE and (chunk := _read_some(read, _SAMPLE)):
            self.start += chunk
            if len(self.start) >= _LEAST_SAMPLE and (self.is_packets or chunk.endswith(b"\n")):
                break
        self.stream: IO[bytes] = io.BufferedReader(_Replay(self.start, read), 1 << 16)
        if unzip and self.start.startswith(_GZIP):
            inner = CaptureInput(gzip.open(self.stream), unzip=False)  # type: ignore[arg-type]  # noqa: SIM115
            self.start = inner.start
            self.stream = inner.stream

    @property
    def is_packets(self) -> bool:
        magic = self.start[:4]
        return magic == PCAPNG or magic in _PCAP or magic[::-1] in _PCAP

    @property
    def is_text(self) -> bool:
        sample = self.start.decode(detect_encoding(self.start), errors="replace")
        # A serial console's log has the odd stray byte, and a legacy code page has many.
        strays = len(_CONTROL.findall(sample))
        plain = sum(character.isascii() for character in sample) - strays
        return strays * 50 <= len(sample) and plain * 4 >= len(sample)

    def lines(self) -> Iterator[str]:
        """Yield the lines of a text, whatever its encoding and line ends."""
        text = io.TextIOWrapper(self.stream, detect_encoding(self.start), errors="replace")
        try:
            for number, line in enumerate(iter(lambda: text.readline(_LONGEST_LINE), ""), 1):
                if len(line) == _LONGEST_LINE:
                    raise FatalInput(f"line {number} is longer than 1 MiB. Break it into lines.")
                plain = line if line.isascii() else decode_text(line.encode(errors="replace"))
                yield plain.replace("\0", "").replace("\x1a", "")
        except UnicodeError:
            raise InputError("the text is not in the encoding that it starts in.") from None
