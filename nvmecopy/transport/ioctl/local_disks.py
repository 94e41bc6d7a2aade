"""The in-use guard for a subsystem that we reach past the kernel, which has attached it too."""

from __future__ import annotations

import errno
from collections.abc import Collection
from contextlib import AbstractContextManager

from nvmecopy.protocol.entries import ALL_NAMESPACES
from nvmecopy.protocol.identify.controller import IdentifyController
from nvmecopy.transport.ioctl.guard import InUseGuard
from nvmecopy.transport.ioctl.kernel import Kernel, read_text
from nvmecopy.transport.ioctl.topology import DeviceNode


class LocalDisks:
    """The subsystem's local disks, which get the guard and cache care of their own nodes."""

    def __init__(self, kernel: Kernel, controller: IdentifyController) -> None:
        self._kernel = kernel
        self._nqn, self._serial = controller.subnqn.strip(), controller.sn.strip()
        self._guard = InUseGuard(kernel, self._open)

    def claim(
        self, reads: Collection[int], writes: Collection[int], force: bool
    ) -> AbstractContextManager[object]:
        disks = (
            DeviceNode(path.resolve()) for path in sorted(self._kernel.sys.glob("block/nvme*"))
        )
        renamed = self._forwarded_from_here()
        ours = [
            disk
            for disk in disks
            if disk.read("device/serial") == self._serial
            and (renamed or disk.read("device/subsysnqn") == self._nqn)
            and disk.number
        ]

        def among(nsids: Collection[int]) -> list[DeviceNode]:
            return [d for d in ours if ALL_NAMESPACES in nsids or int(d.read("nsid") or 0) in nsids]

        return self._guard.claim(among(reads), among(writes), force)

    def _forwarded_from_here(self) -> bool:
        """Whether nvmet forwards it in passthru mode, which keeps the serial but not the NQN."""
        switches = self._kernel.sys.glob("kernel/config/nvmet/subsystems/*/passthru/enable")
        return any(file.parts[-3] == self._nqn and read_text(file) == "1" for file in switches)

    def _open(self, node: DeviceNode, flags: int) -> int:
        path = self._kernel.dev / node.name
        if self._kernel.number(path) != node.number:
            raise OSError(errno.ENOENT, "the node belongs to another device")
        return self._kernel.open(path, flags)
