"""Linux passthrough: commands go through the kernel's NVMe driver."""

from __future__ import annotations

import sys

from nvmecopy.errors import TransportError
from nvmecopy.text.wording import quote
from nvmecopy.transport.base import Options, Transport
from nvmecopy.transport.ioctl.kernel import Kernel
from nvmecopy.transport.ioctl.passthrough import Passthrough
from nvmecopy.transport.ioctl.topology import controllers

__all__ = ["controller_nodes", "open_ioctl"]


def open_ioctl(device: str, options: Options) -> Transport:
    """Open a block, generic or controller node, or a link to one."""
    if sys.platform != "linux":
        raise TransportError(
            f"{quote(device)}: device nodes work only on Linux. Use tcp://HOST/NQN or sim: here.",
            sent=False,
        )
    return Passthrough(device, options, Kernel())


def controller_nodes() -> list[str]:
    """The paths of this machine's NVMe controllers, in order of their numbers."""
    if sys.platform != "linux":
        return []
    return controllers(Kernel())
