"""A controller as Linux presents it: the node that carries each command, and the in-use guard.

Nothing here sends a command. A sender asks which descriptor to use, and afterwards what the
kernel's answer means.
"""

from __future__ import annotations

import errno
import os
import threading
from collections.abc import Collection
from contextlib import suppress
from functools import cached_property

from nvmecopy.errors import InputError
from nvmecopy.protocol.commands.admin import Cns, Identify
from nvmecopy.protocol.entries import ALL_NAMESPACES, Sqe
from nvmecopy.protocol.opcodes import Admin
from nvmecopy.protocol.status import Status
from nvmecopy.transport.base import GuardClaim, Path, Request, Response
from nvmecopy.transport.ioctl import errors, multipath, topology
from nvmecopy.transport.ioctl.guard import InUseGuard
from nvmecopy.transport.ioctl.kernel import NVME_IOCTL_ID, Kernel, PassthruCmd
from nvmecopy.transport.ioctl.topology import DeviceNode

# Host Pathing Error and Command Aborted By Host. The driver makes these up itself.
_HOST_STATUSES = (0x370, 0x371)
_SUCCESS = Status()
_PLAIN_SUCCESS = Response(_SUCCESS, 0, 0)  # of nearly every Copy and Write
# The Identify structures that describe the namespace which the command names.
_ABOUT_NSID = (Cns.NAMESPACE, Cns.NAMESPACE_DESCRIPTORS, Cns.COMMAND_SET_NAMESPACE)


class LinuxNode:
    """The node that the user named, and those of its controller's other namespaces."""

    def __init__(self, name: str, kernel: Kernel) -> None:
        self.name = name
        self._kernel = kernel
        self._node = topology.identify(kernel, name)
        self._privileged = kernel.privileged()
        self._guard = InUseGuard(kernel, {self._node: name})
        self.is_fabrics = topology.is_fabrics(self._node)
        limits = map(topology.max_transfer, self._disks().values())
        self.max_transfer = min(filter(None, limits), default=None)
        self._lock = threading.Lock()
        self._routes: dict[int, int] = {}  # the descriptor of each NSID
        self._generic_routes: dict[int, int | None] = {}  # likewise, for io_uring
        self._pins: set[object] = set()
        self._closed = False
        try:
            self._own_fd = self._open_for_commands(self._node)
        except OSError as error:
            raise errors.open_error(name, error) from None
        self._opened = [self._own_fd]
        self.nsid: int | None = None
        if not self._node.is_controller:
            self.nsid = self._ask_nsid()
            self._routes[self.nsid] = self._own_fd

    def check(self, request: Request) -> None:
        """Refuse a command that the driver would not send as it is."""
        sqe, admin, data, metadata, read_length, read_metadata_length = request
        if len(sqe) != Sqe.SIZE:
            raise InputError(f"A command is {Sqe.SIZE} bytes, but this one is {len(sqe)}.")
        if (data and read_length) or (metadata and read_metadata_length):
            raise InputError(f"{self.name}: Linux moves a buffer one way only. Send or read it.")
        if (metadata or read_metadata_length) and (admin or not (data or read_length)):
            # The driver would send the command without its metadata, and say nothing.
            raise InputError(
                f"{self.name}: Linux carries metadata only beside the data of an I/O command. "
                "Leave the metadata out."
            )

    def pin(self, user: object) -> None:
        """Keep every descriptor open until `unpin`, even if another thread closes the node.

        A closed descriptor's number goes to the next file that is opened, so a command that was
        about to use it could reach another device.
        """
        self._pins.add(user)

    def unpin(self, user: object) -> None:
        self._pins.discard(user)
        if self._closed:
            self.close()

    def route(self, request: Request) -> int:
        """Return the descriptor that carries a command. It is valid while the node is pinned."""
        if self._closed:
            raise errors.closed(self.name)
        if request.admin and not self._needs_its_own_node(request):
            return self._own_fd
        # The driver refuses an I/O command whose NSID is not that of the node.
        return self._routes.get(request.nsid) or self._add_route(request.nsid)

    def generic_route(self, nsid: int) -> int | None:
        """Return a descriptor of a namespace's generic node, the only kind that io_uring takes."""
        return self._generic_routes.get(nsid) or self._add_generic_route(nsid)

    def nsids(self) -> list[int]:
        """List the node's own NSID, or else those that its controller has nodes for."""
        return [self.nsid] if self.nsid else sorted(self._disks())

    def paths(self) -> dict[int, list[Path]]:
        return multipath.paths(self._kernel, self._node)

    def lacks_path(self, fd: int) -> bool:
        """Whether a multipath node has no usable path now."""
        return self._kernel.ioctl(fd, NVME_IOCTL_ID) == -errno.EAGAIN

    def response(
        self, request: Request, command: PassthruCmd, outcome: int, result: int
    ) -> Response:
        """Turn the kernel's answer into a Response, or raise TransportError if it is none.

        `outcome` is a status or a negative errno, and `result` holds Dwords 0 and 1.
        """
        if not (outcome or result or request.read_length):
            return _PLAIN_SUCCESS
        dw0 = result & 0xFFFF_FFFF
        dw1 = result >> 32
        if outcome:
            return Response(self._error_status(outcome, request), dw0, dw1)
        data = command.data.read(request.read_length)
        metadata = command.metadata.read(request.read_metadata_length)
        return Response(_SUCCESS, dw0, dw1, data, metadata)

    def claim(self, reads: Collection[int], writes: Collection[int], force: bool) -> GuardClaim:
        """Guard these namespaces, behind every controller that has them."""
        return self._guard.claim(self._block_devices(reads), self._block_devices(writes), force)

    def close(self) -> None:
        """Refuse further commands. The descriptors are closed once nobody has them pinned."""
        with self._lock:
            self._closed = True
            self._routes.clear()
            while self._opened and not self._pins:
                os.close(self._opened.pop())

    def _error_status(self, outcome: int, request: Request) -> Status:
        """Return the controller's error status, or raise what the kernel returned instead."""
        if outcome < 0:
            if outcome == -errno.ENODEV:
                # A namespace that is attached again gets a new node.
                with self._lock:
                    self._routes.clear()
                    self._generic_routes.clear()
            raise errors.command_error(
                self.name,
                request,
                -outcome,
                privileged=self._privileged,
                max_transfer=self.max_transfer,
                pcie=not self.is_fabrics,
            )
        status = Status.from_field(outcome)
        if status.code in _HOST_STATUSES:
            raise errors.path_error(self.name, status.code)
        return status

    def _needs_its_own_node(self, request: Request) -> bool:
        """Whether this is an Identify that could reach a controller which lacks its namespace."""
        if request.sqe[0] != Admin.IDENTIFY or Identify.decode(request.sqe).cns not in _ABOUT_NSID:
            return False
        return request.nsid in self._attached_elsewhere

    @cached_property
    def _attached_elsewhere(self) -> set[int]:
        if self.nsid is None:
            return set()  # a controller's node speaks for that controller alone
        return multipath.attached_elsewhere(self._kernel, self._node, self.nsid)

    def _disks(self) -> dict[int, DeviceNode]:
        return topology.disks(self._kernel, self._node)

    def _block_devices(self, nsids: Collection[int]) -> list[DeviceNode]:
        found = []
        for nsid, disk in sorted(self._disks().items()):
            if nsid in nsids or ALL_NAMESPACES in nsids:
                found += topology.twins(self._kernel, disk)
        return found

    def _ask_nsid(self) -> int:
        nsid = self._kernel.ioctl(self._own_fd, NVME_IOCTL_ID)
        if nsid < 0:
            self.close()
            raise errors.open_error(self.name, OSError(-nsid, os.strerror(-nsid)))
        return nsid

    def _add_route(self, nsid: int) -> int:
        with self._lock:
            if self._closed:
                raise errors.closed(self.name)
            if nsid not in self._routes:
                self._opened.append(self._open_namespace(nsid))
                self._routes[nsid] = self._opened[-1]
            return self._routes[nsid]

    def _add_generic_route(self, nsid: int) -> int | None:
        with self._lock:
            if nsid not in self._generic_routes:
                self._generic_routes[nsid] = self._open_generic(nsid)
            return self._generic_routes[nsid]

    def _open_namespace(self, nsid: int) -> int:
        """Open the generic node, which exists even for a hidden disk, or else the block node."""
        disks = self._disks()
        failure = errors.no_node(self.name, nsid, sorted(disks))
        if nsid not in disks:
            raise failure
        for node in (disks[nsid].generic(), disks[nsid]):
            if node.number:
                try:
                    return self._open_for_commands(node)
                except OSError as error:
                    failure = errors.open_error(self._kernel.dev / node.name, error)
        raise failure

    def _open_generic(self, nsid: int) -> int | None:
        disk = self._disks().get(nsid)
        if disk is None or not disk.generic().number:
            return None
        # Without write access the driver would refuse what another node may allow this user.
        flags = os.O_RDONLY if self._privileged else os.O_RDWR
        try:
            self._opened.append(self._guard.open(disk.generic(), flags))
        except OSError:
            return None
        return self._opened[-1]

    def _open_for_commands(self, node: DeviceNode) -> int:
        # Only the unprivileged need write access, and closing it makes udev probe the disk anew.
        if not self._privileged:
            with suppress(OSError):
                return self._guard.open(node, os.O_RDWR)
        return self._guard.open(node, os.O_RDONLY)
