"""What sysfs says about NVMe controllers on the PCI bus."""

from __future__ import annotations

import re
from pathlib import Path
from typing import NamedTuple

from nvmecopy.errors import InputError, TransportError
from nvmecopy.text.wording import quote
from nvmecopy.transport.ioctl import topology
from nvmecopy.transport.ioctl.kernel import Kernel, read_text
from nvmecopy.transport.ioctl.topology import PCI_ADDRESS, DeviceNode

KERNEL_DRIVER = "nvme"
VFIO_DRIVER = "vfio-pci"
NO_IOMMU = (
    "no IOMMU protects memory from this controller. Enable VT-d or AMD-Vi in the firmware, and on "
    "Intel boot with intel_iommu=on. A virtual machine needs an emulated IOMMU."
)
_NVME_CLASS = "0x010802"
_BRIDGE_CLASS = "0x0604"
_SEE_LIST = "'nvmecopy pci list' shows the controllers."


class PciFunction(NamedTuple):
    """A PCI function, by its folder in sysfs."""

    folder: Path

    @property
    def address(self) -> str:
        return self.folder.name

    @property
    def name(self) -> str:
        return f"pci:{self.address}"

    @property
    def driver(self) -> str | None:
        link = self.folder / "driver"
        return link.resolve().name if link.exists() else None

    @property
    def group(self) -> int | None:
        """The number of its IOMMU group. The group that VFIO's no-IOMMU mode makes up is none."""
        link = self.folder / "iommu_group"
        real = link.exists() and read_text(link / "name") != "vfio-noiommu"
        return int(link.resolve().name) if real else None

    def neighbours(self) -> list[str]:
        """List the other devices of its IOMMU group. Bridges do not count, as VFIO allows them."""
        members = sorted(self.folder.glob("iommu_group/devices/*"))
        devices = (m.name for m in members if not read_text(m / "class").startswith(_BRIDGE_CLASS))
        return [address for address in devices if address != self.address]

    @property
    def behind_vmd(self) -> bool:
        """Whether Intel's Volume Management Device hides it. Both then share one IOMMU group."""
        members = self.folder.glob("iommu_group/devices/*")
        return any(PciFunction(member).driver == "vmd" for member in members)

    def controller(self) -> DeviceNode | None:
        """Return the kernel's controller, while the kernel drives this function."""
        return next((DeviceNode(path.resolve()) for path in self.folder.glob("nvme/nvme*")), None)


def functions(kernel: Kernel) -> list[PciFunction]:
    """List the NVMe controllers on the bus, whichever driver has them."""
    folders = sorted(kernel.sys.glob("bus/pci/devices/*"))
    return [PciFunction(path) for path in folders if read_text(path / "class") == _NVME_CLASS]


def function_at(kernel: Kernel, name: str) -> PciFunction:
    """Find the NVMe controller at an address, with or without "pci:" and the domain."""
    match = re.fullmatch(f"(?:pci:/*)?{PCI_ADDRESS.pattern}", name.strip().lower())
    if match is None:
        raise InputError(
            f"{quote(name)} is not a PCI address, such as pci:0000:01:00.0. {_SEE_LIST}"
        )
    address = f"{match[1] or '0000'}:{match[2]}"
    for function in functions(kernel):
        if function.address == address:
            return function
    raise TransportError(f"There is no NVMe controller at {address}. {_SEE_LIST}", sent=False)


def function_of(kernel: Kernel, device: str) -> PciFunction:
    """Find the controller that an address, or any of its device nodes, names."""
    if ":" in device and not device.startswith(("/", ".")):
        return function_at(kernel, device)
    node = topology.identify(kernel, device)
    names = {folder.name for folder in topology.controller_folders(node)}
    found = [f for f in functions(kernel) if (own := f.controller()) and own.name in names]
    if not found:
        raise InputError(f"{quote(device, 200)} is not on the PCI bus. {_SEE_LIST}")
    if len(found) > 1:
        raise InputError(f"{quote(device, 200)} has several controllers. Name one. {_SEE_LIST}")
    return found[0]
