"""Asking Linux about a device, and making it look at the device anew."""

from __future__ import annotations

import errno
import os
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from nvmecopy.errors import NvmeCopyError, TransportError
from nvmecopy.protocol.commands.admin import Feature, SetFeatures
from nvmecopy.protocol.features import HostBehavior
from nvmecopy.transport.base import Request
from nvmecopy.transport.ioctl import errors, guard, topology
from nvmecopy.transport.ioctl.kernel import (
    BLKRRPART,
    NVME_IOCTL_ADMIN64_CMD,
    Kernel,
    PassthruCmd,
    read_text,
)


class Control:
    """What Linux can say about a device node, or do to it, beside passing commands through."""

    def __init__(self, device: str, kernel: Kernel | None = None) -> None:
        self._kernel = kernel or Kernel()
        self._device = device
        self._node = topology.identify(self._kernel, device)

    def block_nodes(self) -> dict[int, str]:
        disks = topology.disks(self._kernel, self._node).items()
        return {nsid: str(self._kernel.dev / disk.name) for nsid, disk in disks if disk.number}

    def partition_node(self, nsid: int, number: int) -> str | None:
        """Return the node of a namespace's partition, if Linux has one of that number."""
        disk = topology.disks(self._kernel, self._node).get(nsid)
        for partition in disk.partitions() if disk else ():
            if partition.read("partition") == str(number):
                return str(self._kernel.dev / partition.name)
        return None

    def users(self, path: str) -> list[str]:
        """Say in words what uses the node at `path`. A container may lack it, and learn nothing."""
        with suppress(NvmeCopyError):
            return guard.users(self._kernel, topology.identify(self._kernel, path, partitions=True))
        return []

    def avoids_write_zeroes(self, nsid: int) -> bool:
        """Whether Linux itself sends a namespace no Write Zeroes. Passthrough ignores that."""
        disk = topology.disks(self._kernel, self._node).get(nsid)
        return disk is not None and disk.read("queue/write_zeroes_max_bytes") == "0"

    def host_identifier(self) -> bytes:
        """Return the identifier that Linux gave all of a node's fabric controllers, or nothing."""
        folders = topology.controller_folders(self._node)
        given = {read_text(folder / "hostid") for folder in folders}
        if len(given) != 1 or "" in given:
            return b""
        return bytes.fromhex(given.pop().replace("-", ""))

    def forbids_host_behavior(self) -> bool:
        """Whether this kernel refuses even root Set Features for Host Behavior Support.

        The version does not tell, because the refusal was backported. So the command is offered
        with a buffer that cannot be read. The driver checks permission first and the buffer next,
        so it answers EACCES or EFAULT, and the controller sees nothing.
        """
        if not self._kernel.privileged():
            return False
        command = PassthruCmd()
        sqe = bytes(SetFeatures(fid=Feature.HOST_BEHAVIOR_SUPPORT))
        command.fill_unsendable(sqe, HostBehavior.SIZE)
        try:
            fd = self._kernel.open(self._device)
        except OSError:
            return False
        try:
            outcome = self._kernel.ioctl(fd, NVME_IOCTL_ADMIN64_CMD, command.address)
        finally:
            os.close(fd)
        return outcome in (-errno.EACCES, -errno.EPERM)

    def host_behavior_refusal(self) -> TransportError | None:
        """Return the error with which this kernel would refuse to set the feature, if it would."""
        if not self.forbids_host_behavior():
            return None
        request = Request(bytes(SetFeatures(fid=Feature.HOST_BEHAVIOR_SUPPORT)), admin=True)
        pcie = not topology.is_fabrics(self._node)
        return errors.command_error(
            self._device, request, errno.EACCES, privileged=True, max_transfer=None, pcie=pcie
        )

    def forget_partitions(self, nsids: Collection[int]) -> list[str]:
        """Drop the partitions of formatted namespaces, and return those that Linux keeps.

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
            self._kernel.ioctl(fd, BLKRRPART)
        finally:
            os.close(fd)
