"""Handling users' files safely: telling two names for one file, replacing one, and locking one."""

from __future__ import annotations

import os
import sys
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import IO

from nvmecopy.errors import InputError, file_error

# SQLite keeps these beside a database. It deletes whatever it finds under such a name.
_SIDE_SUFFIXES = ("-journal", "-wal", "-shm")
_SQLITE_MAGIC = b"SQLite format 3\0"


def same_file(first: str, second: str) -> bool:
    """Whether two paths name one file, or would once it exists."""
    with suppress(OSError):
        return os.path.samefile(first, second)
    (folder, name), (other, other_name) = (
        os.path.split(os.path.realpath(path)) for path in (first, second)
    )
    with suppress(OSError):
        return name == other_name and os.path.samefile(folder, other)
    return (folder, name) == (other, other_name)


def read_start(path: str, size: int, name: str | None = None) -> bytes:
    """Return at most the first `size` bytes of a file. `name` is how an error refers to it."""
    try:
        with open(path, "rb") as file:
            return file.read(size)
    except OSError as error:
        raise file_error(name or path, "read", error) from None


def write_whole(stream: IO[bytes], raw: bytes) -> None:
    """Write all of `raw`, also to an unbuffered stream such as standard output under `python -u`.

    A signal or an io_uring completion cuts such a write to a full pipe short.
    """
    written = stream.write(raw)
    while written < len(raw):
        written += stream.write(raw[written:])


def state_folder() -> str:
    """Return the folder for what nvmecopy remembers between runs. It may not exist yet."""
    state = os.environ.get("XDG_STATE_HOME", "")
    if not os.path.isabs(state):
        state = os.path.expanduser("~/.local/state")
    return os.path.join(state, "nvmecopy")


def image_files(path: str) -> tuple[str, ...]:
    """Return the absolute names of a simulator image and of SQLite's files beside it."""
    image = os.path.realpath(path)
    return (image, *(image + suffix for suffix in _SIDE_SUFFIXES))


def check_output(
    path: str, backing_files: Iterable[str] = (), inputs: Iterable[str | None] = ()
) -> None:
    """Refuse an output that would destroy the device's own files or an input, or be deleted."""
    target = os.path.realpath(path)
    for suffix in _SIDE_SUFFIXES:
        if target.endswith(suffix) and _is_database(image := target.removesuffix(suffix)):
            raise InputError(
                f"{path} is a name that SQLite uses for {os.path.basename(image)}, and it would "
                "delete the file. Name another."
            )
    if any(same_file(path, other) for other in backing_files):
        raise InputError(f"{path} holds the device, and would be overwritten. Name another.")
    if any(same_file(path, other) for other in inputs if other):
        raise InputError(f"{path} is also an input, and would be overwritten. Name another.")


def _is_database(path: str) -> bool:
    with suppress(OSError):
        if os.path.isfile(path):
            with open(path, "rb") as file:
                return file.read(len(_SQLITE_MAGIC)) == _SQLITE_MAGIC
    return False


@contextmanager
def replacing(path: str, *, durable: bool = False) -> Iterator[str]:
    """Yield the name of an empty draft, which takes the place of `path` if the block ends well.

    The swap is one rename, so a crash leaves the old file or the new. A symbolic link is followed.
    With `durable`, the new content and its name are on the disk when the block has ended.
    """
    target = os.path.realpath(path)
    folder = os.path.dirname(target)
    draft = os.path.join(folder, f".nvmecopy-{os.urandom(6).hex()}")
    open(draft, "xb").close()
    try:
        yield draft
        if durable:
            _sync(draft, os.O_RDWR)
        os.replace(draft, target)
    except BaseException:
        with suppress(OSError):
            os.unlink(draft)
        raise
    if durable and os.name == "posix":
        _sync(folder, os.O_RDONLY)


def make_durable(path: str) -> None:
    """Return once a file's content and its name are on the disk."""
    _sync(path, os.O_RDWR)
    if os.name == "posix":
        _sync(os.path.dirname(os.path.realpath(path)), os.O_RDONLY)


def _sync(path: str, mode: int) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def exclusive(path: str) -> Iterator[None]:
    """Hold the lock for `path` within the block, or raise BlockingIOError if another holds it.

    The lock is on a hidden file beside `path`, because that file itself gets replaced.
    """
    folder, name = os.path.split(os.path.realpath(path))
    lock = os.path.join(folder, f".nvmecopy-{zlib.crc32(os.fsencode(name)):08x}.lock")
    with open(lock, "ab") as file:
        lock_descriptor(file.fileno())
        # A holder removes the file as it leaves, so this one may have lost its name by now.
        if not os.path.exists(lock) or not os.path.samestat(os.fstat(file.fileno()), os.stat(lock)):
            raise BlockingIOError
        try:
            yield
        finally:
            with suppress(OSError):
                os.unlink(lock)


def lock_descriptor(descriptor: int) -> None:
    """Lock an open file until it is closed, or raise BlockingIOError if another has locked it."""
    if sys.platform == "win32":
        import msvcrt  # noqa: PLC0415 - only Windows has it

        try:
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        except PermissionError as error:
            raise BlockingIOError from error
    else:
        import fcntl  # noqa: PLC0415 - Windows lacks it

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def is_file_name(value: object) -> bool:
    """Whether the system would take this as a path. `open` takes a number as a descriptor."""
    if not isinstance(value, str | bytes | os.PathLike):
        return False
    try:
        name = os.fsencode(value)
    except UnicodeError:
        return False
    return bool(name) and b"\0" not in name
