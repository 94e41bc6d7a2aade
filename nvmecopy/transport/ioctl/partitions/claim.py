"""The in-use guard of a move, which holds only the partitions that the move reaches."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from nvmecopy.errors import InputError
from nvmecopy.files import lock_descriptor
from nvmecopy.protocol.extent import Extent
from nvmecopy.transport.ioctl import topology
from nvmecopy.transport.ioctl.guard import InUseGuard
from nvmecopy.transport.ioctl.kernel import Kernel
from nvmecopy.transport.ioctl.topology import DeviceNode


class PartitionClaim:
    """Holds the partitions that share blocks with `sectors`, so that the others can stay mounted.

    A disk that has no such partition is held whole.
    """

    def __init__(self, kernel: Kernel, disk: DeviceNode, sectors: Sequence[Extent]) -> None:
        self._kernel = kernel
        self._disk = disk
        self._sectors = sectors
        self._held: dict[DeviceNode, Extent] = {}

    @contextmanager
    def claim(self, force: bool) -> Iterator[list[int]]:
        self._held = self._reached()
        guard = InUseGuard(self._kernel)
        with guard.claim([], list(self._held), force) as descriptors, ExitStack() as locks:
            for disk in topology.twins(self._kernel, self._disk):
                locks.enter_context(self._only_move_on(disk, force))
            yield descriptors

    def check_unchanged(self) -> None:
        if self._reached() != self._held:
            raise InputError(
                f"The partitions of {self._kernel.dev / self._disk.name} have changed since the "
                "move was planned, so nothing was written. Look at the table, and try again."
            )

    def _reached(self) -> dict[DeviceNode, Extent]:
        """Return the nodes to hold and where they lie, behind each controller that has them."""
        nodes = []
        for disk in topology.twins(self._kernel, self._disk):
            reached = [
                partition
                for partition in disk.partitions()
                if any(map(partition.sectors.overlaps, self._sectors))
            ]
            nodes += reached or [disk]
        return {node: node.sectors for node in nodes}

    @contextmanager
    def _only_move_on(self, disk: DeviceNode, force: bool) -> Iterator[None]:
        """Keep out a second move, which could hold another partition and take the same free space.

        The lock is on the disk's folder in sysfs. One on its node would clash with udev's, and with
        that of a caller who has wrapped this command in 'udevadm lock'.
        """
        fd = os.open(disk.folder, os.O_RDONLY)
        try:
            try:
                lock_descriptor(fd)
            except BlockingIOError:
                if not force:
                    raise InputError(
                        f"Another move is running on {self._kernel.dev / disk.name}. Wait until it "
                        "has finished."
                    ) from None
            yield
        finally:
            os.close(fd)
