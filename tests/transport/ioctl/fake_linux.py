"""A stand-in for Linux: a tree like /sys, /dev and /proc, and a driver that records its calls."""

import ctypes
import errno
import os
import struct
from pathlib import Path
from typing import NamedTuple

from nvmecopy.transport.base import Options, Request
from nvmecopy.transport.ioctl.kernel import NVME_IOCTL_ADMIN64_CMD, NVME_IOCTL_ID, Kernel
from nvmecopy.transport.ioctl.passthrough import Passthrough


class Call(NamedTuple):
    node: str
    request: int
    raw: bytes
    data: bytes
    metadata: bytes


class FakeLinux(Kernel):
    """A device node is a file that holds its number."""

    def __init__(self, root):
        super().__init__(root)
        self.root = root
        self.is_root = True
        self.busy = set()  # nodes that another program holds exclusively
        self.forbidden = set()
        self.calls = []
        self.events = []
        self.reply = lambda data, metadata: (0, 0)  # the call's return value, and the result
        self._flags = {}
        self._nsids = {}
        self._minor = 0
        for name in ("sys/block", "sys/class/nvme", "sys/dev/block", "sys/dev/char", "proc/self"):
            (root / name).mkdir(parents=True)
        self.dev.mkdir()

    def write(self, path, text):
        (self.root / path).parent.mkdir(parents=True, exist_ok=True)
        (self.root / path).write_text(f"{text}\n")

    def node(self, folder, kind, **attributes):
        self._minor += 1
        for name, value in {"dev": f"259:{self._minor}", **attributes}.items():
            self.write(folder / name.replace("__", "/"), value)
        (self.sys / f"dev/{kind}/259:{self._minor}").symlink_to(folder)
        (self.dev / folder.name).write_text(f"{kind}/259:{self._minor}")
        return folder

    def controller(self, name, transport="pcie", serial=None):
        folder = self.sys / "devices/pci/nvme" / name
        (self.sys / "class/nvme" / name).symlink_to(folder)
        return self.node(folder, "char", transport=transport, serial=serial or name)

    def disk(self, home, name, nsid, **attributes):
        limits = {"queue__max_hw_sectors_kb": 512, "queue__max_segments": 128}
        folder = self.node(home / name, "block", nsid=nsid, **limits | attributes)
        (folder / "device").symlink_to(home)
        (self.sys / "block" / name).symlink_to(folder)
        generic = self.node(home / name.replace("nvme", "ng"), "char")
        self._nsids[name] = self._nsids[generic.name] = nsid
        return folder

    def partition(self, disk, start=2048, number=1, **attributes):
        folder = disk / f"{disk.name}p{number}"
        return self.node(folder, "block", partition=number, start=start, **attributes)

    def transport(self, name, **options):
        return Passthrough(str(self.dev / name), Options(**options), self)

    def open_nodes(self):
        """The names and flags of the nodes that are open now."""
        links = {fd: Path(f"/proc/self/fd/{fd}").resolve() for fd in self._flags}
        return [(p.name, self._flags[fd]) for fd, p in links.items() if p.parent == self.dev]

    def number(self, path):
        text = Path(path).read_text() if Path(path).is_file() else ""
        return text if text.startswith(("block/", "char/")) else super().number(path)

    def open(self, path, flags=os.O_RDONLY):
        name = Path(path).resolve().name
        held = self.busy | {node for node, mode in self.open_nodes() if mode & os.O_EXCL}
        if name in self.forbidden or (flags & os.O_EXCL and name in held):
            code = errno.EACCES if name in self.forbidden else errno.EBUSY
            raise OSError(code, os.strerror(code))
        fd = super().open(path, flags)
        self._flags[fd] = flags
        return fd

    def privileged(self):
        return self.is_root

    def ioctl(self, fd, request, address=0):
        if fd < 0:
            return -errno.EBADF
        if request == NVME_IOCTL_ID:
            return self._nsids[_name(fd)]
        raw = ctypes.string_at(address, 80)
        metadata_at, data_at, metadata_length, length = struct.unpack_from("=QQII", raw, 16)
        data = (ctypes.c_char * length).from_address(data_at)
        metadata = (ctypes.c_char * metadata_length).from_address(metadata_at)
        self.calls.append(Call(_name(fd), request, raw, data.raw, metadata.raw))
        outcome, result = self.reply(data, metadata)
        ctypes.c_uint64.from_address(address + 72).value = result
        return outcome

    def write_back(self, fd):
        super().write_back(fd)
        self.events.append(f"flush {_name(fd)}")

    def write_back_all(self):
        self.events.append("sync")

    def invalidate(self, fd):
        self.events.append(f"invalidate {_name(fd)}")


class SimulatedLinux(FakeLinux):
    """Its driver hands each command to `device`."""

    def ioctl(self, fd, request, address=0):
        outcome = super().ioctl(fd, request, address)
        if request == NVME_IOCTL_ID:
            return outcome
        raw, data = self.calls[-1].raw, self.calls[-1].data
        sqe, admin = raw[:16] + bytes(24) + raw[40:64], request == NVME_IOCTL_ADMIN64_CMD
        buffers = {"data": data} if raw[0] & 1 else {"read_length": len(data)}
        response = self.device.execute(Request(sqe, admin, **buffers))
        ctypes.memmove(struct.unpack_from("=Q", raw, 24)[0], response.data, len(response.data))
        return response.status.field


def _name(fd):
    return Path(f"/proc/self/fd/{fd}").resolve().name
