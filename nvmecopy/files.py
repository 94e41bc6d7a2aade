"""Handling users' files safely: telling whether two names are one file, and replacing one whole."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress


def same_file(first: str, second: str) -> bool:
    """Whether two paths name one file, or would once it exists."""
    try:
        return os.path.samefile(first, second)
    except OSError:
        return os.path.realpath(first) == os.path.realpath(second)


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


def _sync(path: str, mode: int) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
