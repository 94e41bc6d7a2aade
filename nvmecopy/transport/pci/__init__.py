"""NVMe over PCIe from user space: VFIO gives this process the controller, behind an IOMMU."""

from __future__ import annotations

import platform
import sys

from nvmecopy.errors import TransportError
from nvmecopy.transport.base import Options, Transport
from nvmecopy.transport.ioctl.kernel import Kernel
from nvmecopy.transport.pci.sysfs import function_at
from nvmecopy.transport.pci.vfio import open_function


def this_kernel() -> Kernel:
    """Return the running kernel, unless the queues would not be safe on this machine.

    Python has no memory barriers. x86-64 needs none here: it keeps stores in order, and loads too.
    """
    if sys.platform != "linux" or platform.machine() != "x86_64":
        raise TransportError(
            "pci: works only on Linux on x86-64, where the order of memory accesses is assured. "
            "Use a device node with --via host, or tcp://HOST/NQN.",
            sent=False,
        )
    return Kernel()


def open_pci(device: str, options: Options) -> Transport:
    """Open a controller that is bound to vfio-pci, and reset it."""
    kernel = this_kernel()
    return open_function(kernel, function_at(kernel, device), options)
