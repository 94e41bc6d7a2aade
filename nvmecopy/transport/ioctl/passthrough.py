"""The transport for a Linux node.

`execute` makes one ioctl of a command. Where io_uring can be used, `submit` and `reap` keep many
commands in flight without threads.
"""

from __future__ import annotations

import math
import os
from collections.abc import Collection, Sequence
from contextlib import AbstractContextManager

from nvmecopy.transport.base import (
    GuardClaim,
    Options,
    Outcome,
    Path,
    Request,
    Response,
    Traits,
    Transport,
)
from nvmecopy.transport.ioctl import multipath, ring_support
from nvmecopy.transport.ioctl.kernel import (
    NVME_IOCTL_ADMIN64_CMD,
    NVME_IOCTL_IO64_CMD,
    Kernel,
    PassthruCmd,
)
from nvmecopy.transport.ioctl.linux_node import LinuxNode
from nvmecopy.transport.ioctl.ring import SLOTS
from nvmecopy.transport.ioctl.ring_queue import RingQueue

_MAX_TIMEOUT_MS = 2**31 - 1  # the driver reads more than this as negative


class Passthrough(Transport):
    """A controller that is reached through a device node of Linux's NVMe driver."""

    def __init__(self, device: str, options: Options, kernel: Kernel) -> None:
        self.name = device
        self.node = LinuxNode(device, kernel)
        self.nsid = self.node.nsid
        self._kernel = kernel
        self._options = options
        # 0 selects the driver's default, so a very short timeout is rounded up.
        self._timeout_ms = math.ceil(min((options.timeout or 0) * 1000, _MAX_TIMEOUT_MS))
        self._idle: list[PassthruCmd] = []
        self._queues: dict[int, RingQueue] = {}  # by process
        why_ioctl = ""
        try:
            self._queue()
        except ring_support.NoRing as reason:
            why_ioctl = str(reason)
        self.traits = Traits(
            max_transfer=self.node.max_transfer,
            max_depth=SLOTS,  # the kernel holds back what the controller's queue cannot take
            separate_metadata=not self.node.is_fabrics,
            can_submit=not why_ioctl,
            kernel_node=True,
            kernel_interface="ioctl" if why_ioctl else "io_uring",
            why_ioctl=why_ioctl,
        )

    def execute(self, request: Request) -> Response:
        self.node.check(request)
        command = self._take_command()
        try:
            self.node.pin(command)
            fd = self.node.route(request)
            number = NVME_IOCTL_ADMIN64_CMD if request.admin else NVME_IOCTL_IO64_CMD
            command.fill(request, self._timeout_ms)
            outcome = self._kernel.ioctl(fd, number, command.address)
            return self.node.response(request, command, outcome, command.result.value)
        finally:
            self.node.unpin(command)
            self._idle.append(command)

    def submit(self, batch: Sequence[tuple[int, Request]]) -> None:
        self._queue().submit(batch)

    def reap(self, seconds: float) -> list[tuple[int, Outcome]]:
        return self._queue().reap(seconds)

    def claim(
        self, *, reads: Collection[int] = (), writes: Collection[int] = (), force: bool = False
    ) -> AbstractContextManager[object]:
        return self.keeping(self.node.claim(reads, writes, force))

    def keeping(self, claim: GuardClaim) -> AbstractContextManager[object]:
        return self._queue().keeping(claim) if self.traits.can_submit else claim

    def paths(self) -> dict[int, list[Path]]:
        return self.node.paths()

    def open_controller(self, path: Path) -> Transport:
        multipath.check_controller(self._kernel, path)
        return Passthrough(path.controller, self._options, self._kernel)

    def close(self) -> None:
        self.node.close()
        self._idle.clear()
        if queue := self._queues.get(os.getpid()):
            queue.close()

    def _take_command(self) -> PassthruCmd:
        try:
            return self._idle.pop()
        except IndexError:
            return PassthruCmd()

    def _queue(self) -> RingQueue:
        """Return this process's ring. After a fork, a shared one would mix up the completions."""
        process = os.getpid()
        if process not in self._queues:
            self._queues[process] = RingQueue(
                self.node,
                ring_support.open_ring(self._kernel, self.node),
                self.execute,
                timeout_ms=self._timeout_ms,
                carries_metadata=ring_support.carries_metadata(self._kernel),
            )
        return self._queues[process]
