"""The transport: finds the node for each command, and makes one ioctl of it."""

from __future__ import annotations

import errno
import math
import os
import threading
from collections.abc import Collection
from contextlib import AbstractContextManager, suppress

from nvmecopy.errors import InputError, TransportError
from nvmecopy.protocol.entries import ALL_NAMESPACES, Sqe
from nvmecopy.protocol.status import Status
from nvmecopy.transport.base import Options, Request, Response, Traits, Transport
from nvmecopy.transport.ioctl import errors, topology
from nvmecopy.transport.ioctl.guard import InUseGuard
from nvmecopy.transport.ioctl.kernel import (
    NVME_IOCTL_ADMIN64_CMD,
    NVME_IOCTL_ID,
    NVME_IOCTL_IO64_CMD,
    Kernel,
    PassthruCmd,
)
from nvmecopy.transport.ioctl.topology import DeviceNode

_HOST_STATUSES = (0x370, 0x371)
_PLAIN_SUCCESS = Response(Status(), 0, 0)
_MAX_TIMEOUT_MS = 2**31 - 1  # the driver reads more than this as negative


class Passthrough(Transport):
    """A controller that is reached through a device node of Linux's NVMe driver."""

    def __init__(self, device: str, options: Options, kernel: Kernel) -> None:
        self.name = device
        self._kernel = kernel
        self._node = topology.identify(kernel, device)
        self._privileged = kernel.privileged()
        self._timeout_ms = math.ceil(min((options.timeout or 0) * 1000, _MAX_TIMEOUT_MS))
        self._guard = InUseGuard(kernel, {self._node: device})
        self._idle: list[PassthruCmd] = []
        self._busy: set[PassthruCmd] = set()
        self._lock = threading.Lock()
        self._routes: dict[int, int] = {}
        disks = topology.disks(kernel, self._node).values()
        self.traits = Traits(
            max_transfer=min(filter(None, map(topology.max_transfer, disks)), default=None),
            max_depth=256,  # the kernel holds back what the controller's queue cannot take
            separate_metadata=not topology.is_fabrics(self._node),
            kernel_node=True,
        )
        try:
            self._fd = self._open_for_commands(self._node)
        except OSError as error:
            raise errors.open_error(device, error) from None
        self._opened = [self._fd]
        if not self._node.is_controller:
            self.nsid = kernel.ioctl(self._fd, NVME_IOCTL_ID)
            if self.nsid < 0:
                self.close()
                raise errors.open_error(device, OSError(-self.nsid, os.strerror(-self.nsid)))
            self._routes[self.nsid] = self._fd

    def execute(self, request: Request) -> Response:
        sqe, admin, data, metadata, read_length, read_metadata_length = request
        if read_length or metadata or read_metadata_length or len(sqe) != Sqe.SIZE:
            self._check(request)
        try:
            command = self._idle.pop()
        except IndexError:
            command = PassthruCmd()
        try:
            self._busy.add(command)  # first, so that `close` leaves the descriptor open
            if admin:
                fd = self._fd
                number = NVME_IOCTL_ADMIN64_CMD
            else:
                nsid = int.from_bytes(sqe[4:8], "little")
                fd = self._routes.get(nsid) or self._route(nsid)
                number = NVME_IOCTL_IO64_CMD
            command.fill(request, self._timeout_ms)
            outcome = self._kernel.ioctl(fd, number, command.address)
            result = command.result.value
            if outcome:
                return Response(self._status(outcome, request), result & 0xFFFFFFFF, result >> 32)
            if not (result or read_length or read_metadata_length):
                return _PLAIN_SUCCESS
            data = command.data.read(read_length)
            metadata = command.metadata.read(read_metadata_length)
            return Response(Status(), result & 0xFFFFFFFF, result >> 32, data, metadata)
        finally:
            self._busy.discard(command)
            self._idle.append(command)
            if self._fd < 0:
                self.close()

    def claim(
        self, *, reads: Collection[int] = (), writes: Collection[int] = (), force: bool = False
    ) -> AbstractContextManager[object]:
        disks = topology.disks(self._kernel, self._node)

        def block_devices(nsids: Collection[int]) -> list[DeviceNode]:
            chosen = (disks[n] for n in sorted(disks) if n in nsids or ALL_NAMESPACES in nsids)
            return [twin for disk in chosen for twin in topology.twins(self._kernel, disk)]

        return self._guard.claim(block_devices(reads), block_devices(writes), force)

    def close(self) -> None:
        with self._lock:
            self._fd = -1
            self._routes.clear()
            self._idle.clear()
            # A descriptor that a thread is about to use could be reused for another device, so
            # the last command in flight closes them.
            while self._opened and not self._busy:
                os.close(self._opened.pop())

    def _check(self, request: Request) -> None:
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

    def _status(self, outcome: int, request: Request) -> Status:
        """Return the controller's error status, or raise what the kernel returned instead."""
        if outcome < 0:
            if outcome == -errno.ENODEV:
                # A namespace that is attached again gets a new node.
                with self._lock:
                    self._routes.clear()
            raise errors.command_error(
                self.name,
                request,
                -outcome,
                privileged=self._privileged,
                max_transfer=self.traits.max_transfer,
                pcie=not topology.is_fabrics(self._node),
            )
        status = Status.from_field(outcome)
        if status.code in _HOST_STATUSES:
            raise errors.path_error(self.name, status.code)
        return status

    def _route(self, nsid: int) -> int:
        """Open the node of a namespace. The driver itself refuses a node with another NSID."""
        with self._lock:
            if self._fd < 0:
                raise TransportError(f"{self.name} has been closed. Open it again.", sent=False)
            if nsid not in self._routes:
                self._opened.append(self._open_namespace(nsid))
                self._routes[nsid] = self._opened[-1]
            return self._routes[nsid]

    def _open_namespace(self, nsid: int) -> int:
        disks = topology.disks(self._kernel, self._node)
        failure = errors.no_node(self.name, nsid, sorted(disks))
        for node in (disks[nsid].generic(), disks[nsid]) if nsid in disks else ():
            if node.number:
                try:
                    return self._open_for_commands(node)
                except OSError as error:
                    failure = errors.open_error(self._kernel.dev / node.name, error)
        raise failure

    def _open_for_commands(self, node: DeviceNode) -> int:
        # Only the unprivileged need write access, and closing it makes udev probe the disk anew.
        if not self._privileged:
            with suppress(OSError):
                return self._guard.open(node, os.O_RDWR)
        return self._guard.open(node, os.O_RDONLY)
