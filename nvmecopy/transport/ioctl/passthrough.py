"""The transport that makes one ioctl of each command."""

from __future__ import annotations

import math
from collections.abc import Collection
from contextlib import AbstractContextManager

from nvmecopy.protocol.status import Status
from nvmecopy.transport.base import Options, Request, Response, Traits, Transport
from nvmecopy.transport.ioctl.kernel import (
    NVME_IOCTL_ADMIN64_CMD,
    NVME_IOCTL_IO64_CMD,
    Kernel,
    PassthruCmd,
)
from nvmecopy.transport.ioctl.linux_node import LinuxNode

_SUCCESS = Status()
_MAX_DEPTH = 256  # the kernel holds back what the controller's queue cannot take
_MAX_TIMEOUT_MS = 2**31 - 1  # the driver reads more than this as negative


class Passthrough(Transport):
    """A controller that is reached through a device node of Linux's NVMe driver."""

    def __init__(self, device: str, options: Options, kernel: Kernel) -> None:
        self.name = device
        self.node = LinuxNode(device, kernel)
        self.nsid = self.node.nsid
        self.traits = Traits(
            max_transfer=self.node.max_transfer,
            max_depth=_MAX_DEPTH,
            separate_metadata=not self.node.is_fabrics,
            kernel_node=True,
        )
        self._kernel = kernel
        # 0 selects the driver's default, so a very short timeout is rounded up.
        self._timeout_ms = math.ceil(min((options.timeout or 0) * 1000, _MAX_TIMEOUT_MS))
        self._idle: list[PassthruCmd] = []

    def execute(self, request: Request) -> Response:
        self.node.check(request)
        command = self._take_command()
        try:
            self.node.pin(command)
            fd = self.node.route(request)
            number = NVME_IOCTL_ADMIN64_CMD if request.admin else NVME_IOCTL_IO64_CMD
            command.fill(request, self._timeout_ms)
            outcome = self._kernel.ioctl(fd, number, command.address)
            return self._response(request, command, outcome, command.result.value)
        finally:
            self.node.unpin(command)
            self._idle.append(command)

    def claim(
        self, *, reads: Collection[int] = (), writes: Collection[int] = (), force: bool = False
    ) -> AbstractContextManager[object]:
        return self.node.claim(reads, writes, force)

    def close(self) -> None:
        self.node.close()
        self._idle.clear()

    def _take_command(self) -> PassthruCmd:
        try:
            return self._idle.pop()
        except IndexError:
            return PassthruCmd()

    def _response(
        self, request: Request, command: PassthruCmd, outcome: int, result: int
    ) -> Response:
        """Turn the kernel's answer into a Response, or raise TransportError if it is none.

        `outcome` is a status or a negative errno, and `result` holds Dwords 0 and 1.
        """
        dw0 = result & 0xFFFF_FFFF
        dw1 = result >> 32
        if outcome:
            return Response(self.node.error_status(outcome, request), dw0, dw1)
        data = command.data.read(request.read_length)
        metadata = command.metadata.read(request.read_metadata_length)
        return Response(_SUCCESS, dw0, dw1, data, metadata)
