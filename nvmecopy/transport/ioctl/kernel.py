"""The system calls of passthrough, and their structure (linux/nvme_ioctl.h)."""

from __future__ import annotations

import ctypes
import mmap
import os
import stat
import struct
import sys
from contextlib import suppress
from pathlib import Path

from nvmecopy.protocol.entries import Sqe
from nvmecopy.protocol.wire import packer
from nvmecopy.transport.base import Request

_MACHINE = os.uname().machine if hasattr(os, "uname") else ""  # `platform` is slow to load
# These architectures encode "no argument" differently in an ioctl's number.
_OTHER_ENCODING = _MACHINE.startswith(("ppc", "mips", "sparc", "alpha"))
_NONE = 1 << 29 if _OTHER_ENCODING else 0
NVME_IOCTL_ID = _NONE | 0x4E40
NVME_IOCTL_ADMIN64_CMD = 0xC0504E47
NVME_IOCTL_IO64_CMD = 0xC0504E48
NVME_URING_CMD_IO = 0xC0484E80
BLKRRPART = _NONE | 0x125F
BLKFLSBUF = _NONE | 0x1261

_CAP_SYS_ADMIN = 21
_MAP_32BIT = 0x40
# In the first page, which is never mapped. With 0 the driver would send the command without data.
_UNMAPPED = 8
_WAIT_WRITE_WAIT = 7  # the three SYNC_FILE_RANGE flags

# The part of an SQE that the caller chooses, and struct nvme_passthru_cmd64.
_SQE = packer(
    Sqe, "opcode", "fuse psdt", "nsid", "cdw2", "cdw3", *(f"cdw{n}" for n in range(10, 16))
)
_COMMAND = struct.Struct("=BBxxIIIQQII6II4xQ")


class Buffer:
    """Reusable memory for one transfer at a time.

    It is page aligned, because the kernel counts each page touched against its segment limit.
    With `low` its address fits in 32 bits. Only x86-64 has such memory, and only 1 GiB of it.
    """

    def __init__(self, low: bool) -> None:
        self._flags = mmap.MAP_PRIVATE | (_MAP_32BIT if low else 0)
        self._allocate(mmap.PAGESIZE)

    def _allocate(self, size: int) -> None:
        self._memory = mmap.mmap(-1, size, self._flags)
        self._address = ctypes.addressof(ctypes.c_char.from_buffer(self._memory))
        self._used = 0

    def load(self, data: bytes, length: int) -> int:
        """Copy `data` in, with room for `length` bytes and nothing older. Return its address."""
        if length > len(self._memory):
            self._allocate(length)
        # Write to every page, even a new one that reads as zero. Linux 6.12.117 otherwise lets the
        # controller put metadata into the zero page that all processes share.
        size = len(data)
        end = max(length, self._used)
        if end > size:
            ctypes.memset(self._address + size, 0, end - size)
        self._memory[:size] = data
        self._used = length
        return self._address

    def read(self, length: int) -> bytes:
        return self._memory[:length]


class PassthruCmd:
    """A reusable struct nvme_passthru_cmd64, with its buffers.

    io_uring's struct nvme_uring_cmd is the same, without the result at the end.
    """

    def __init__(self, *, low: bool = False) -> None:
        self.data = Buffer(low)
        self.metadata = Buffer(low)
        self.raw = ctypes.create_string_buffer(_COMMAND.size)
        self.address = ctypes.addressof(self.raw)
        # Dwords 0 and 1 of the completion. The kernel writes them on an error status too.
        self.result = ctypes.c_uint64.from_buffer(self.raw, _COMMAND.size - 8)

    def fill(self, request: Request, timeout_ms: int) -> None:
        sqe, _, data, metadata, length, metadata_length = request
        length = len(data) or length
        metadata_length = len(metadata) or metadata_length
        data_at = self.data.load(data, length) if length else 0
        metadata_at = self.metadata.load(metadata, metadata_length) if metadata_length else 0
        self._pack(sqe, (metadata_at, data_at, metadata_length, length), timeout_ms)

    def fill_unsendable(self, sqe: bytes, length: int) -> None:
        """Fill in a command whose data cannot be read, so that the driver can never send it."""
        self._pack(sqe, (0, _UNMAPPED, 0, length), timeout_ms=0)

    def _pack(self, sqe: bytes, buffers: tuple[int, int, int, int], timeout_ms: int) -> None:
        """`buffers` has the addresses of the metadata and the data, and then their lengths."""
        fields = _SQE.unpack(sqe)
        up_to_cdw3 = fields[:5]
        from_cdw10 = fields[5:]
        _COMMAND.pack_into(self.raw, 0, *up_to_cdw3, *buffers, *from_cdw10, timeout_ms, 0)


class Kernel:
    """Everything that the transport asks of Linux, so that tests can stand in for it."""

    def __init__(self, root: Path = Path("/")) -> None:
        self.sys = root / "sys"
        self.dev = root / "dev"
        self.proc = root / "proc"
        self.is_x86_64 = _MACHINE == "x86_64" and sys.maxsize > 1 << 32  # the process too
        libc = ctypes.CDLL(None, use_errno=True)
        self._syscall = libc.syscall
        self._syscall.argtypes = [ctypes.c_long] * 7
        self._ioctl = libc.ioctl
        self._ioctl.argtypes = [ctypes.c_int, ctypes.c_ulong, ctypes.c_void_p]
        self._sync_range = libc.sync_file_range
        self._sync_range.argtypes = [ctypes.c_int, ctypes.c_int64, ctypes.c_int64, ctypes.c_uint]

    def ioctl(self, fd: int, request: int, address: int = 0) -> int:
        """Make an ioctl, and return its result or a negative errno.

        Not fcntl.ioctl: since Python 3.14 it repeats a call that fails with EINTR, and the
        driver uses EINTR for a command that it sent and then gave up on.
        """
        result: int = self._ioctl(fd, request, address)
        return -ctypes.get_errno() if result == -1 else result & 0xFFFFFFFF

    def syscall(self, number: int, *arguments: int) -> int:
        """Make a system call that libc has no function for. A failure is a negative errno."""
        unused = (0,) * (6 - len(arguments))
        result: int = self._syscall(number, *arguments, *unused)
        return -ctypes.get_errno() if result == -1 else result

    def number(self, path: str | Path) -> str | None:
        """A device node's place under /sys/dev, such as block/259:0; None for other files."""
        info = os.stat(path)
        kind = {stat.S_IFBLK: "block", stat.S_IFCHR: "char"}.get(stat.S_IFMT(info.st_mode))
        return kind and f"{kind}/{os.major(info.st_rdev)}:{os.minor(info.st_rdev)}"

    def open(self, path: str | Path, flags: int = os.O_RDONLY) -> int:
        return os.open(path, flags)

    def set_attribute(self, path: Path, text: str) -> None:
        """Write a file of /sys."""
        path.write_text(text)

    def load_module(self, name: str) -> None:
        """Try to load a driver. The caller looks in /sys for the result."""
        import subprocess  # noqa: PLC0415 (start-up time)

        with suppress(OSError):
            subprocess.run(["/sbin/modprobe", name], capture_output=True)

    def privileged(self) -> bool:
        """Whether this process has CAP_SYS_ADMIN."""
        for line in read_text(self.proc / "self/status").splitlines():
            if line.startswith("CapEff:"):
                return bool(int(line.split()[1], 16) >> _CAP_SYS_ADMIN & 1)
        return os.geteuid() == 0

    def write_back(self, fd: int) -> None:
        """Write a block device's dirty pages. Unlike fsync, this sends no Flush command."""
        if self._sync_range(fd, 0, 0, _WAIT_WRITE_WAIT):
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))

    def write_back_all(self) -> None:
        os.sync()

    def invalidate(self, fd: int) -> None:
        """Drop a block device's cached pages. The ioctl is more thorough, but needs root."""
        if self.ioctl(fd, BLKFLSBUF) < 0:
            os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)


def read_text(path: Path) -> str:
    """Read a file of /sys or /proc. It is empty if the kernel lacks it or its device has gone."""
    try:
        return os.fsdecode(path.read_bytes()).strip()
    except OSError:
        return ""
