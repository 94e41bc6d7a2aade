"""A namespace as bytes that can always be read, and the Reads behind that."""

from __future__ import annotations

from collections.abc import Callable

from nvmecopy.errors import InputError, NvmeCopyError
from nvmecopy.host.blocks import io
from nvmecopy.host.device import Device
from nvmecopy.protocol.commands.io import SURVEY_HINT, Read
from nvmecopy.protocol.extent import Extent
from nvmecopy.protocol.protection.pi import PRACT
from nvmecopy.protocol.status import Code


class Disk:
    """The blocks of a namespace, each read at most once.

    A block past the end reads as zeros. So does every new block once a Read has failed, because
    each further Read could take a timeout. Zeros match no signature, so parsers see no errors.
    """

    def __init__(self, read_block: Callable[[int], bytes], block_size: int, blocks: int) -> None:
        self.block_size = block_size
        self.blocks = blocks
        self.problem: str | None = None  # the first reason why the survey is incomplete
        self._read_block = read_block
        self._known: dict[int, bytes] = {}
        self._failed = False

    def doubt(self, problem: str) -> None:
        """Note that the namespace may hold more than the survey will show."""
        self.problem = self.problem or problem

    def block(self, lba: int) -> bytes:
        if lba not in self._known and 0 <= lba < self.blocks and not self._failed:
            try:
                self._known[lba] = self._read_block(lba)
            except NvmeCopyError as error:
                self._failed = True
                self.doubt(str(error))
        return self._known.get(lba) or bytes(self.block_size)

    def read(self, offset: int, length: int) -> bytes:
        first, lead = divmod(offset, self.block_size)
        last = (offset + length - 1) // self.block_size
        return b"".join(map(self.block, range(first, last + 1)))[lead : lead + length]


class Volume:
    """A partition or a whole namespace, as a file system sees it. Beyond its ends lie zeros."""

    def __init__(self, disk: Disk, extent: Extent) -> None:
        self.size = extent.count * disk.block_size
        self._disk = disk
        self._start = extent.slba * disk.block_size

    def read(self, offset: int, length: int) -> bytes:
        if offset < 0 or offset + length > self.size:
            return bytes(length)
        return self._disk.read(self._start + offset, length)

    def has(self, offset: int, magic: bytes) -> bool:
        return self.read(offset, len(magic)) == magic

    def number(self, offset: int, length: int) -> int:
        """Return a little-endian number."""
        return int.from_bytes(self.read(offset, length), "little")

    def text(self, offset: int, length: int) -> str:
        """Return a label, which ends at its first NUL and need not be valid UTF-8."""
        raw = self.read(offset, length).partition(b"\0")[0]
        return raw.decode(errors="replace").rstrip(" ")


def open_disk(device: Device, nsid: int) -> Disk:
    """Return a namespace's blocks, or raise if none of them can be read."""
    namespace = device.block_namespace(nsid)
    format = namespace.format
    if io.carries_metadata(device, namespace):
        prinfo = 0
    elif format.pi_only:
        prinfo = PRACT  # the controller strips the PI
    else:
        raise InputError(f"{device.name} cannot carry its metadata, so no block can be read.")

    def read_block(lba: int) -> bytes:
        # One block at a time: with DULBE, one unwritten block would fail a longer Read.
        command = Read(nsid=nsid, slba=lba, prinfo=prinfo, dsm=SURVEY_HINT)
        response = device.execute(io.request_for(device, namespace, command), observed=False)
        if response.status.code == Code.UNWRITTEN_BLOCK:
            return bytes(format.data_size)
        return io.require_blocks(device, namespace, command, response).data[: format.data_size]

    return Disk(read_block, format.data_size, namespace.size)
