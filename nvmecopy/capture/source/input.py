"""A stream of unknown content: telling packets, text and plain bytes apart, and reading lines."""

from __future__ import annotations

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any

from nvmecopy.capture.source.live import TICK, Tick, Watch
from nvmecopy.errors import InputError
from nvmecopy.text.encoding import decode_text, detect_encoding

_SAMPLE = 4096
_LEAST_SAMPLE = 24  # unless the input ends sooner
LONGEST_LINE = 1 << 20
_PIECE = 1 << 16
# A writer that stops in the middle of a line has more to say, and is only held up, as by a network.
_WAIT_IN_A_LINE = 2.0  # seconds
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
        self._position = 0
        self.fetched = len(start)  # how many bytes have left the stream itself

    def tell(self) -> int:
        return self._position

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        chunk = self._start[: len(buffer)]
        self._start = self._start[len(buffer) :]
        chunk = chunk or _read_some(self._read, len(buffer))
        buffer[: len(chunk)] = chunk
        self._position += len(chunk)
        self.fetched = max(self.fetched, self._position)
        return len(chunk)


def _read_some(read: Callable[[int], bytes], size: int) -> bytes:
    try:
        return read(size)
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read any further: {cause}.") from None


class CaptureInput:
    """A stream, unzipped if need be, whose `start` has been looked at and can still be read."""

    def __init__(
        self, stream: IO[bytes], watch: Watch | None = None, *, unzip: bool = True
    ) -> None:
        """With a `watch` on the stream, it is read as live input."""
        read = getattr(stream, "read1", stream.read)  # a live pipe gives what it has
        self.watch = watch
        self.start = b""
        while len(self.start) < _SAMPLE and (chunk := _read_some(read, _SAMPLE)):
            self.start += chunk
            if self._has_sample():
                break
        self._replay = _Replay(self.start, read)
        self.stream = io.BufferedReader(self._replay, _PIECE)
        if unzip and self.start.startswith(_GZIP):
            inner = CaptureInput(gzip.open(self.stream), unzip=False)  # type: ignore[arg-type]  # noqa: SIM115
            self.start = inner.start
            self.stream = inner.stream
            self.watch = None  # gzip reads ahead, so the stream does not show what is waiting

    def _has_sample(self) -> bool:
        """Whether `start` shows what the input is, so that live input need not be waited for."""
        ends_line = self.start.endswith(b"\n")
        if len(self.start) >= _LEAST_SAMPLE:
            return ends_line or self.is_packets
        return ends_line and self.watch is not None and not self.watch.comes_within(TICK)

    def wait(self, first: float = TICK) -> Iterator[Tick]:
        """Yield ticks for as long as reading live input would block."""
        if self.watch and self.stream.tell() == self._replay.fetched:
            yield from self.watch.wait(first)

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

    def lines(self) -> Iterator[str | Tick]:
        """Yield the lines of a text without their ends, and any ticks between them."""
        characters = codecs.getincrementaldecoder(detect_encoding(self.start))(errors="replace")
        decoder = io.IncrementalNewlineDecoder(characters, translate=True)
        count = 0
        rest = ""  # the start of a line whose end has not come
        piece = b"?"
        while piece:
            yield from self.wait(_WAIT_IN_A_LINE if rest else TICK)
            piece = self.stream.read1(_PIECE)
            try:
                *whole, rest = (rest + decoder.decode(piece, final=not piece)).split("\n")
            except UnicodeError:
                raise InputError("the text is not in the encoding that it starts in.") from None
            if len(whole[0] if whole else rest) >= LONGEST_LINE:
                raise FatalInput(f"line {count + 1} is longer than 1 MiB. Break it into lines.")
            count += len(whole)
            yield from map(_tidy, whole)
        if rest:
            yield _tidy(rest)


def _tidy(line: str) -> str:
    """Return a line without odd spaces, and without the padding of serial consoles and DOS."""
    plain = line if line.isascii() else decode_text(line.encode(errors="replace"))
    return plain.replace("\0", "").replace("\x1a", "")
