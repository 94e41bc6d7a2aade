"""The file beside a journal in which a small shift saves blocks.

It holds them as they are to be written: each block's data, and then its metadata with the new PI.
The journal records the file's checksum once it is durable. Before that, it is of no value.
"""

from __future__ import annotations

import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO, Literal

from nvmecopy.errors import file_error
from nvmecopy.files import make_durable
from nvmecopy.protocol.protection.block_format import BlockFormat, Blocks, interleave, separate

_PIECE = 1 << 20  # bytes that are read at a time


class SavedBlocks:
    """The blocks for the LBAs from `slba` on. An error of the file is raised as an InputError."""

    def __init__(self, path: str, format: BlockFormat, slba: int) -> None:
        self.path = path
        self._format = format
        self._slba = slba

    def create(self) -> None:
        """Begin with an empty file, which only its owner can read, as it holds a disk's data."""
        self.remove()
        try:
            os.close(os.open(self.path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600))
        except OSError as error:
            raise file_error(self.path, "write", error) from None

    def put(self, slba: int, blocks: Blocks) -> None:
        with self._open("r+b", slba) as file:
            file.write(interleave(self._format, blocks))

    def get(self, slba: int, count: int) -> Blocks:
        with self._open("rb", slba) as file:
            return separate(self._format, file.read(count * self._format.stride))

    def sync(self) -> None:
        try:
            make_durable(self.path)
        except OSError as error:
            raise file_error(self.path, "write", error) from None

    def checksum(self) -> int:
        crc = 0
        with self._open("rb", self._slba) as file:
            while piece := file.read(_PIECE):
                crc = zlib.crc32(piece, crc)
        return crc

    def remove(self) -> None:
        with suppress(OSError):
            os.unlink(self.path)

    @contextmanager
    def _open(self, mode: Literal["rb", "r+b"], slba: int) -> Iterator[BinaryIO]:
        try:
            with open(self.path, mode) as file:
                file.seek((slba - self._slba) * self._format.stride)
                yield file
        except OSError as error:
            raise file_error(self.path, "read" if mode == "rb" else "write", error) from None
