"""Users' binary files: input that is measured first, and output that replaces only when whole."""

from __future__ import annotations

import io
import os
import shutil
import signal
import stat
import sys
import tempfile
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import IO

from nvmecopy.errors import InputError, file_error
from nvmecopy.files import check_output, replacing, same_file, write_whole
from nvmecopy.host.signals import on_stop_signals

STANDARD = "-"  # standard input or output

_SPOOL_STEP = 1 << 20
# These name a file that is open already; replacing it would cut its owner off.
_DESCRIPTOR_PATHS = ("/dev/fd/", "/dev/std", "/proc/")


class InputFile:
    """An open input. `size` is None for a pipe, and for a device such as /dev/urandom."""

    def __init__(self, name: str, stream: IO[bytes], stack: ExitStack) -> None:
        self.name = name
        self.size: int | None = None
        self.spooled = False  # whether it is a pipe that `measure` has stored
        self._stream = stream
        self._stack = stack
        self._opened_as: os.stat_result | None = None  # only for a regular file
        try:
            info = os.fstat(stream.fileno())
            self._opened_as = info if stat.S_ISREG(info.st_mode) else None
            # A character device has no end, but for /dev/null.
            empty = os.path.samestat(info, os.stat(os.devnull))
            self.endless = stat.S_ISCHR(info.st_mode) and not empty
        except io.UnsupportedOperation:
            self.endless = False
        if stream.seekable() and not self.endless:
            start = stream.tell()
            with suppress(OSError):  # files in /proc have no end to seek to
                self.size = stream.seek(0, os.SEEK_END) - start
            stream.seek(start)

    def measure(self, limit: int) -> int | None:
        """Return the size, or None if endless. A pipe is stored first, to just over `limit`."""
        if self.size is None and not self.endless:
            try:
                spool = self._stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
                while piece := self.read(min(_SPOOL_STEP, limit + 1 - spool.tell())):
                    spool.write(piece)
                self.size = spool.tell()
                spool.seek(0)
            except OSError as error:
                raise InputError(
                    f"{self.name} cannot be stored in a temporary file to learn its size: "
                    f"{error.strerror}. Name a file instead, or set TMPDIR."
                ) from None
            self._stream = spool
            self.spooled = True
            self._opened_as = None
        return self.size

    def check_unchanged(self) -> None:
        """Raise if the file has grown or been rewritten since it was opened."""
        if then := self._opened_as:
            now = os.fstat(self._stream.fileno())
            if (now.st_size, now.st_mtime_ns) != (then.st_size, then.st_mtime_ns):
                raise InputError(
                    f"{self.name} changed while it was read: it held {then.st_size} bytes, and now "
                    f"holds {now.st_size}. Run the command again once the file is complete."
                )

    def require_end(self) -> None:
        if self.endless:
            raise InputError(f"{self.name} has no end. Cut it with 'head -c'.")

    def read(self, size: int) -> bytes:
        """Read `size` bytes, or fewer at the end of the file."""
        try:
            return self._stream.read(size)
        except OSError as error:
            raise file_error(self.name, "read", error) from None

    def read_exactly(self, size: int) -> bytes:
        raw = self.read(size)
        if len(raw) < size:
            raise InputError(f"{self.name} ended early. Check that nothing else is changing it.")
        return raw


@contextmanager
def open_source(path: str) -> Iterator[InputFile]:
    """Open a binary input. The path "-" is standard input."""
    name = "standard input" if path == STANDARD else path
    with ExitStack() as stack:
        try:
            stream: IO[bytes]
            if path != STANDARD:
                stream = stack.enter_context(open(path, "rb"))
            elif sys.stdin is None:
                raise InputError("Standard input is closed. Name a file.")
            else:
                stream = sys.stdin.buffer
            if stream.isatty():
                raise InputError(f"The data would come from a terminal ({name}). Name a file.")
            source = InputFile(name, stream, stack)
        except OSError as error:
            raise file_error(name, "read", error) from None
        yield source


@contextmanager
def open_sinks(
    paths: Iterable[str | None],
    inputs: Iterable[str | None] = (),
    *,
    backing_files: Collection[str] = (),
) -> Iterator[list[Callable[[bytes], None] | None]]:
    """Yield a writer for each path. Files take their places only if the block ends well.

    SIGTERM and SIGHUP act like Ctrl-C within the block, so that they leave no draft behind.
    """
    wanted = list(paths)
    _check_outputs([path for path in wanted if path is not None], list(inputs), backing_files)
    with on_stop_signals(signal.default_int_handler), ExitStack() as stack:
        sinks = [None if path is None else _Sink(path, stack) for path in wanted]
        yield [sink.write if sink else None for sink in sinks]
        # Data and metadata belong together, so both are written before either replaces a file.
        for sink in filter(None, sinks):
            sink.finish()


def _check_outputs(
    outputs: list[str], inputs: list[str | None], backing_files: Collection[str]
) -> None:
    inputs = ["/dev/stdin" if path == STANDARD else path for path in inputs]
    for index, path in enumerate(outputs):
        if path == os.devnull:
            continue
        if path == STANDARD:
            check_output("/dev/stdout", backing_files)
        else:
            check_output(path, backing_files, inputs)
        if any(same_file(path, other) for other in outputs[:index]):
            raise InputError(f"Two outputs would both go to {path}. Give each its own file.")


class _Sink:
    """One output. A regular file is written as a draft, which replaces it when `stack` closes."""

    def __init__(self, path: str, stack: ExitStack) -> None:
        self._standard = path == STANDARD
        self._name = "standard output" if self._standard else path
        with self._explaining():
            if self._standard:
                sys.stdout.flush()
                self._stream: IO[bytes] = sys.stdout.buffer
            else:
                self._stream = self._open(path, stack)
                stack.callback(self._close)
        if self._stream.isatty():
            raise InputError(f"Binary data would go to a terminal ({self._name}). Name a file.")

    def write(self, raw: bytes) -> None:
        try:
            write_whole(self._stream, raw)
        except OSError:
            with self._explaining():  # entered only now, since that takes as long as a write
                raise

    def finish(self) -> None:
        with self._explaining():
            self._stream.flush()
            if not self._standard:
                self._stream.close()

    def _open(self, path: str, stack: ExitStack) -> IO[bytes]:
        try:
            mode: int | None = os.stat(path).st_mode
        except FileNotFoundError:
            mode = None
        if mode is not None and stat.S_ISBLK(mode):
            raise InputError(f"{path} is a disk, and the output would overwrite it. Name a file.")
        special = mode is not None and not stat.S_ISREG(mode)
        if special or path.startswith(_DESCRIPTOR_PATHS) or not os.path.basename(path):
            # Such a thing cannot be replaced by a draft. For a folder, `open` gives the error.
            return open(path, "ab")
        if mode is not None:
            open(path, "ab").close()  # a rename would get round the file's own permissions
        draft = stack.enter_context(self._replacing(path))
        stream = open(draft, "wb")  # noqa: SIM115
        with suppress(OSError):  # there is no older file, or the file system has no modes
            shutil.copymode(path, draft)
        return stream

    @contextmanager
    def _replacing(self, path: str) -> Iterator[str]:
        """Yield the draft of `path`, and explain a failure to put it in its place."""
        with ExitStack() as swap:
            yield swap.enter_context(replacing(path))
            with self._explaining():
                swap.close()

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if self._standard or isinstance(error, BrokenPipeError):
                raise  # reported as for any other output
            raise file_error(self._name, "write", error) from None

    def _close(self) -> None:
        with suppress(OSError):  # `finish` has reported it, or another error is on its way
            self._stream.close()
