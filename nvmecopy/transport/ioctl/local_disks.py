"""The in-use guard for a subsystem that we reach past the kernel, which has attached it too."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, suppress

from nvmecopy.protocol.entries import ALL_NAMESPACES
from nvmecopy.protocol.extent import Extent
from nvmecopy.protocol.identify.controller import IdentifyController
from nvmecopy.transport.ioctl.guard import InUseGuard
from nvmecopy.transport.ioctl.kernel import Kernel, read_text
from nvmecopy.transport.ioctl.topology import DeviceNode


class LocalDisks:
    """The subsystem's local disks, which get the guard and cache care of their own nodes."""

    def __init__(self, kernel: Kernel, controller: IdentifyController) -> None:
        self._kernel = kernel
        self._nqn = controller.subnqn.strip()
        self._serial = controller.sn.strip()
        self._guard = InUseGuard(kernel)

    def claim(
        self, reads: Collection[int], writes: Collection[int], force: bool
    ) -> AbstractContextManager[object]:
        return self._guard.claim(self._disks(reads), self._disks(writes), force)

    def beneath(self, folder: str, nsid: int, block_size: int) -> Iterator[Extent]:
        """Yield the parts of a namespace that hold a folder's file system, as far as sysfs says."""
        disks = self._disks([nsid])
        nodes = [DeviceNode((self._kernel.sys / "dev/block" / _number(folder)).resolve())]
        for node in nodes:
            nodes += [DeviceNode(path.resolve()) for path in node.folder.glob("slaves/*")]
            if node in disks or DeviceNode(node.folder.parent) in disks:
                sectors = node.sectors.slba, node.sectors.count
                yield Extent(*(number * 512 // block_size for number in sectors))

    def _disks(self, nsids: Collection[int]) -> list[DeviceNode]:
        paths = sorted(self._kernel.sys.glob("block/nvme*"))
        renamed = self._forwarded_from_here()
        return [
            disk
            for disk in (DeviceNode(path.resolve()) for path in paths)
            if disk.read("device/serial") == self._serial
            and (renamed or disk.read("device/subsysnqn") == self._nqn)
            and disk.number
            and (ALL_NAMESPACES in nsids or int(disk.read("nsid") or 0) in nsids)
        ]

    def _forwarded_from_here(self) -> bool:
        """Whether nvmet forwards it in passthru mode, which keeps the serial but not the NQN."""
        switches = self._kernel.sys.glob("kernel/config/nvmet/subsystems/*/passthru/enable")
        return any(file.parts[-3] == self._nqn and read_text(file) == "1" for file in switches)


def in_memory(kernel: Kernel, folder: str) -> bool | None:
    """Whether a folder's file system keeps nothing across a power loss.

    An overlay writes to its upper folder. If that is out of our sight, the answer is None.
    """
    seen = set()
    while (number := _number(folder)) and number not in seen:
        seen.add(number)
        kind, options = _mount(kernel, number)
        if kind != "overlay":
            disk = (kernel.sys / "dev/block" / number).resolve().name
            return kind in ("tmpfs", "ramfs", "rootfs") or disk.startswith(("zram", "ram"))
        upper = re.search(r"(?:^|,)upperdir=(/[^,]*)", options)
        # The kernel writes spaces and commas in octal.
        folder = re.sub(r"\\([0-7]{3})", lambda m: chr(int(m[1], 8)), upper[1]) if upper else ""
    return None if seen else False


def _mount(kernel: Kernel, number: str) -> tuple[str, str]:
    """Return the type and the options of the file system with this device number."""
    for line in read_text(kernel.proc / "self/mountinfo").split("\n"):
        fields = line.split(" ")
        if fields[2:3] == [number]:
            return fields[-3], fields[-1]
    return "", ""


def _number(folder: str) -> str:
    """Return the device number of a folder's file system, or nothing if there is no such folder."""
    with suppress(OSError):
        device = os.stat(folder).st_dev
        return f"{os.major(device)}:{os.minor(device)}"
    return ""
