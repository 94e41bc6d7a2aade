"""Asking Linux about a device, and to look at it anew."""

from __future__ import annotations

import os
from collections.abc import Collection
from pathlib import Path

from nvmecopy.errors import TransportError
from nvmecopy.transport.ioctl import topology
from nvmecopy.transport.ioctl.kernel import BLKFLSBUF, Kernel

_BLKRRPART = BLKFLSBUF - 2


class Control:
    def __init__(self, device: str, kernel: Kernel | None = None) -> None:
        self._kernel = kernel or Kernel()
        self._node = topology.identify(self._kernel, device)

    def block_nodes(self) -> dict[int, str]:
        disks = topology.disks(self._kernel, self._node).items()
        return {nsid: str(self._kernel.dev / disk.name) for nsid, disk in disks if disk.number}

    def forget_partitions(self, nsids: Collection[int]) -> list[str]:
        """After a format. Returns the partitions that Linux would not let go of.

        The driver rescans the namespaces by itself before Format NVM returns.
        """
        stale = []
        for nsid, disk in topology.disks(self._kernel, self._node).items():
            if nsid in nsids and disk.partitions():
                self._reread(self._kernel.dev / disk.name)
                stale += [str(self._kernel.dev / part.name) for part in disk.partitions()]
        return stale

    def reset(self) -> None:
        """Reset the controller, and wait until it is back."""
        node = self._node
        home = node.folder if node.is_controller else node.folder.parent
        # Under native multipath, a namespace belongs to the subsystem and its controllers.
        switches = [*home.glob("reset_controller"), *home.glob("nvme*/reset_controller")]
        if len(switches) != 1:
            raise TransportError(
                f"{node.name} has {len(switches)} controllers. Reset one with 'nvme reset'."
            )
        try:
            switches[0].write_text("1")
        except OSError as error:
            raise TransportError(
                f"The controller could not be reset: {error.strerror}. See `dmesg`."
            ) from None

    def _reread(self, path: Path) -> None:
        try:
            fd = self._kernel.open(path)
        except OSError:
            return
        try:
            self._kernel.ioctl(fd, _BLKRRPART)
        finally:
            os.close(fd)
