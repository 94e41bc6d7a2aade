"""Whether io_uring can be trusted with a node's commands on this machine."""

from __future__ import annotations

import errno
import os
import re

from nvmecopy.errors import TransportError
from nvmecopy.transport.ioctl.kernel import Kernel, read_text
from nvmecopy.transport.ioctl.linux_node import LinuxNode
from nvmecopy.transport.ioctl.ring import Ring

VARIABLE = "NVMECOPY_NO_IO_URING"

Version = tuple[int, ...]
# Older kernels report success for a command that the driver failed without sending it, as it does
# when a drive is removed. Commit 1147dd050356 corrected that, but not for commands with a metadata
# buffer. Linux 6.8 undid it, and commit 5eed4fb274cd restored it for all commands.
_TRUTHFUL: Version = (6, 12)
_TRUTHFUL_WITHOUT_METADATA = [((6, 1, 63), (6, 2)), ((6, 6, 2), (6, 8))]  # from, and below

_NO_OPERATION = 0
# The driver's answers to an operation that it does not know, with a path and without one.
_DRIVER_ANSWERED = (-errno.ENOTTY, -errno.EINVAL)


class NoRing(TransportError):
    """io_uring cannot be used. The message says why."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason, sent=False)


def open_ring(kernel: Kernel, node: LinuxNode) -> Ring:
    """Return a ring that has been seen to reach the node's driver, or raise NoRing."""
    if os.environ.get(VARIABLE, "") not in ("", "0"):
        raise NoRing(f"{VARIABLE} is set")
    # Python has no memory barriers. x86-64 needs none: it keeps stores in order, and loads too.
    if not kernel.is_x86_64:
        raise NoRing("io_uring is used only on x86-64")
    version = kernel_version(kernel)
    partly_corrected = any(first <= version < end for first, end in _TRUTHFUL_WITHOUT_METADATA)
    if version < _TRUTHFUL and not partly_corrected:
        raise NoRing("this kernel's io_uring may hide failures")
    routes = map(node.generic_route, node.nsids())
    fd = next((fd for fd in routes if fd is not None), None)
    if fd is None:
        raise NoRing("no generic node can be opened")
    try:
        ring = Ring(kernel)
    except OSError as error:
        raise NoRing(f"io_uring: {error.strerror}") from None
    if not _reaches_driver(ring, fd):
        ring.close()
        raise NoRing("io_uring does not reach the driver")
    return ring


def carries_metadata(kernel: Kernel) -> bool:
    """Whether the ring reports truly on commands with a separate metadata buffer."""
    return kernel_version(kernel) >= _TRUTHFUL


def kernel_version(kernel: Kernel) -> Version:
    """Return the upstream version. Debian's 6.1 says "6.1.0", and has it in the build's name."""
    build = read_text(kernel.proc / "sys/kernel/version")
    release = read_text(kernel.proc / "sys/kernel/osrelease")
    match = re.search(r" Debian (\d+(?:\.\d+)+)", build) or re.match(r"(\d+(?:\.\d+)+)", release)
    return tuple(map(int, match[1].split("."))) if match else ()


def _reaches_driver(ring: Ring, fd: int) -> bool:
    """Offer an operation that does not exist, which only a security module refuses sooner."""
    ring.fill(0, fd, _NO_OPERATION, b"")
    ring.submit([0])
    ring.wait(1)
    return any(outcome in _DRIVER_ANSWERED for _, outcome, _ in ring.collect())
