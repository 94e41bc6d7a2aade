"""Where the blocks of a node lie, and the guard that holds the two of `copy --from --to`.

Commands never go through a partition's node. Linux demands CAP_SYS_ADMIN for that, and does not
shift or confine their LBAs. They go through the node of the destination's namespace.
"""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

from nvmecopy.errors import InputError, NvmeCopyError
from nvmecopy.protocol.extent import Extent
from nvmecopy.protocol.identify.facts import Namespace
from nvmecopy.transport.base import GuardClaim
from nvmecopy.transport.ioctl import topology
from nvmecopy.transport.ioctl.guard import InUseGuard
from nvmecopy.transport.ioctl.kernel import Kernel
from nvmecopy.transport.ioctl.topology import DeviceNode


class BlockNode(NamedTuple):
    """A namespace or a partition, as sysfs described it when it was looked up."""

    name: str  # the user's path
    node: DeviceNode
    wwid: str
    nsid: int
    block_size: int
    offset: int  # in bytes
    size: int | None  # in bytes; None is the whole namespace, whose size the controller knows

    def extent_in(self, namespace: Namespace) -> Extent:
        """Return the node's blocks as the controller counts them."""
        if not self.size:
            return Extent(0, namespace.size)
        block = namespace.format.data_size
        extent = Extent(self.offset // block, self.size // block)
        if block != self.block_size or extent.end > namespace.size:
            raise InputError(f"{self.name} no longer fits its namespace. Run 'nvme ns-rescan'.")
        return extent


def locate(kernel: Kernel, name: str) -> BlockNode:
    """Look up the namespace or the partition at a user's path."""
    node = topology.identify(kernel, name, partitions=True)
    if node.name.startswith("ng"):
        node = DeviceNode(node.folder.with_name(node.name.replace("ng", "nvme")))
    disk = node.disk
    sectors = node.sectors
    if not disk.read("nsid"):
        raise InputError(f"{name} is no namespace with blocks. 'nvmecopy list' shows those.")
    block_size = int(disk.read("queue/logical_block_size") or 512)
    size = None if node == disk else sectors.count * 512
    # An extended partition has one of an MBR's four entries, and Linux shows only its start.
    if size is not None and size <= max(1024, block_size) and int(node.read("partition")) <= 4:
        raise InputError(
            f"{name} has only {size} bytes, which is how Linux shows an extended partition. "
            "Name one of the logical partitions inside it."
        )
    nsid = int(disk.read("nsid"))
    offset = sectors.slba * 512
    return BlockNode(name, node, disk.read("wwid"), nsid, block_size, offset, size)


def disk_path(kernel: Kernel, located: BlockNode) -> str:
    """Return the DEVICE that commands for a node's blocks go through."""
    disk = located.node.disk
    is_partition = located.node != disk
    path = str(kernel.dev / disk.name) if is_partition else located.name
    # In a container, that name can be another disk's.
    if locate(kernel, path).node != disk:
        raise InputError(f"{path} is not the disk of {located.name}. Correct /dev.")
    return path


class NodePair:
    """A source and a destination in one subsystem, and that share no block."""

    def __init__(self, source: str, destination: str) -> None:
        self._kernel = Kernel()
        self.source = locate(self._kernel, source)
        self.destination = locate(self._kernel, destination)
        self._check_reachable()
        written = {node for each in self._aliases(self.destination) for node in each.overlapping()}
        if written & set(self._aliases(self.source)):
            raise InputError(f"{source} and {destination} overlap. Choose nodes that are apart.")
        self.device = disk_path(self._kernel, self.destination)

    def claim(self, force: bool) -> GuardClaim:
        """Hold both nodes and nothing beside them, and keep their page caches true."""
        reads = self._aliases(self.source)
        writes = self._aliases(self.destination)
        return InUseGuard(self._kernel).claim(reads, writes, force, idle=True)

    def check_unchanged(self) -> None:
        """Refuse to go on if a node has moved. Even one that is held can be resized."""
        for old in (self.source, self.destination):
            with suppress(NvmeCopyError):
                if locate(self._kernel, old.name) == old:
                    continue
            raise InputError(
                f"{old.name} has changed since the copy was planned, so nothing was written. "
                "Look at the partition table, and try again."
            )

    def _aliases(self, located: BlockNode) -> list[DeviceNode]:
        """Return the nodes that cover these blocks, behind every controller that has them."""
        found = []
        sectors = located.node.sectors
        for disk in topology.twins(self._kernel, located.node.disk):
            parts = [part for part in disk.partitions() if part.sectors.overlaps(sectors)]
            found += parts if parts and located.size else [disk]
        return found

    def _check_reachable(self) -> None:
        source = self.source
        destination = self.destination
        disks = source.node.disk, destination.node.disk
        systems = [f"{d.read('device/subsysnqn')}, serial {d.read('device/serial')}" for d in disks]
        if systems[0] != systems[1]:
            raise InputError(
                f"{source.name} and {destination.name} are in two subsystems "
                f"({'; '.join(systems)}), and a controller reaches only its own. Use dd."
            )
        if all(disk.is_shared for disk in disks):
            # Each has a node with paths of its own, which is all that Read and Write need. The plan
            # checks whether a Copy can reach both.
            return
        # Linux makes up a WWID that starts so. Two private namespaces can then look like twins.
        unique = not source.wwid.startswith("nvme.")
        same = [disks[0], *(topology.twins(self._kernel, disks[0]) if unique else ())]
        # With several paths the kernel picks the controller, so each must have both.
        for folder in topology.controller_folders(disks[1]):
            attached = topology.disks(self._kernel, DeviceNode(folder.resolve()))
            if disks[1] in attached.values() and attached.get(source.nsid) not in same:
                raise InputError(
                    f"The controller {folder.name} serves {destination.name}, but the namespace "
                    f"of {source.name} is not attached to it. Attach it, or use dd."
                )
