"""What sysfs says about NVMe nodes: which is which, and which belong together."""

from __future__ import annotations

import mmap
import re
from pathlib import Path
from typing import NamedTuple

from nvmecopy.errors import InputError, TransportError
from nvmecopy.protocol.extent import Extent
from nvmecopy.text.wording import quote
from nvmecopy.transport.ioctl.kernel import Kernel, read_text

_CONTROLLER = re.compile(r"nvme(\d+)")
# With native multipath a controller holds hidden paths, nvme0c1n2, to the disk nvme0n2.
_DISK = re.compile(r"nvme(\d+)(?:c\d+)?n(\d+)")
_GENERIC = re.compile(r"ng\d+n\d+")
PCI_ADDRESS = re.compile(r"(?:([0-9a-f]{4,8}):)?([0-9a-f]{2}:[0-9a-f]{2}\.[0-7])")


class DeviceNode(NamedTuple):
    """A device, by its folder in sysfs."""

    folder: Path

    @property
    def name(self) -> str:
        return self.folder.name

    @property
    def is_controller(self) -> bool:
        return bool(_CONTROLLER.fullmatch(self.name))

    @property
    def is_shared(self) -> bool:
        """Whether a disk belongs to a subsystem, as under native multipath, not to a controller."""
        return self.folder.parent.name.startswith("nvme-subsys")

    @property
    def number(self) -> str | None:
        """The node's place under /sys/dev, or None for a disk that the kernel hides."""
        pair = self.read("dev")
        if not pair or self.read("hidden") == "1":
            return None
        kind = "block" if _DISK.match(self.name) else "char"
        return f"{kind}/{pair}"

    def read(self, attribute: str) -> str:
        return read_text(self.folder / attribute)

    def generic(self) -> DeviceNode:
        """Return a disk's character device."""
        return DeviceNode(self.folder.with_name(self.name.replace("nvme", "ng")))

    def partitions(self) -> list[DeviceNode]:
        return [DeviceNode(path.parent) for path in sorted(self.folder.glob("*/partition"))]

    @property
    def disk(self) -> DeviceNode:
        """The disk that a partition is part of, or else the node itself."""
        return DeviceNode(self.folder.parent) if self.read("partition") else self

    @property
    def sectors(self) -> Extent:
        """Where the node lies on its disk. sysfs counts 512 bytes, whatever the block size."""
        return Extent(int(self.read("start") or 0), int(self.read("size") or 0))

    def overlapping(self) -> list[DeviceNode]:
        """Return the node's disk, and those of its partitions that share blocks with the node."""
        disk = self.disk
        sectors = self.sectors
        parts = (p for p in disk.partitions() if self in (disk, p) or p.sectors.overlaps(sectors))
        return [disk, *parts]


def controllers(kernel: Kernel) -> list[str]:
    return [str(kernel.dev / path.name) for path in _controllers_in(kernel.sys / "class/nvme")]


def identify(kernel: Kernel, device: str, *, partitions: bool = False) -> DeviceNode:
    """Find the node at a user's path. Nothing is opened, as opening some devices has effects."""
    shown = quote(device, 200)
    try:
        number = kernel.number(device)
    except (FileNotFoundError, NotADirectoryError, ValueError):
        raise _unusable(f"{shown} does not exist. {_choices(kernel, device)}") from None
    except OSError as error:
        raise _unusable(f"{shown}: {error.strerror}. Check the path.") from None
    if number is None and Path(device).is_file():
        name = quote(f"sim:{device}", 200)
        raise _unusable(
            f"{shown} is a file, not an NVMe device. For a simulator image or profile, say {name}."
        )
    if number is not None and not (kernel.sys / "dev").is_dir():
        raise _unusable(f"Cannot tell what {shown} is without sysfs. Mount it on /sys.")
    node = DeviceNode((kernel.sys / "dev" / (number or "none")).resolve())
    if node.read("partition") and _DISK.fullmatch(disk := node.folder.parent.name):
        if partitions:
            return node
        raise InputError(
            f"{shown} is a partition. NVMe commands count LBAs from the start of the namespace, "
            f"so they would land outside it. Use {kernel.dev / disk} and add the partition's "
            f"start, LBA {_start_lba(node)}, to each LBA. To copy a whole partition, use "
            "'nvmecopy copy --from NODE --to NODE'. To move one, use 'nvmecopy move NODE' "
            "without --range."
        )
    if not any(name.fullmatch(node.name) for name in (_CONTROLLER, _DISK, _GENERIC)):
        raise _unusable(f"{shown} is not an NVMe device. {_choices(kernel, device)}")
    return node


def disks(kernel: Kernel, node: DeviceNode) -> dict[int, DeviceNode]:
    """Return the disk of each NSID that `node`'s controller has now."""
    home = node.folder if node.is_controller else node.folder.parent
    # Controllers of one subsystem may each have a private namespace under the same NSID.
    owners = _controllers_in(home)
    found = {}
    folders = [home, *owners] if len(owners) == 1 else [home]
    for folder in folders:
        for path in folder.glob("nvme*"):
            if match := _DISK.fullmatch(path.name):
                disk = DeviceNode((kernel.sys / f"block/nvme{match[1]}n{match[2]}").resolve())
                if nsid := disk.read("nsid"):
                    found[int(nsid)] = disk
    return found


def twins(kernel: Kernel, disk: DeviceNode) -> list[DeviceNode]:
    """Return every disk of this namespace. Without native multipath, each controller has one."""
    attributes = ("nsid", "wwid", "device/subsysnqn", "device/serial")
    identity = {attribute: disk.read(attribute) for attribute in attributes}
    others = (DeviceNode(path.resolve()) for path in sorted(kernel.sys.glob("block/nvme*")))
    return [
        other
        for other in others
        if all(other.read(key) == value for key, value in identity.items()) and other.number
    ]


def max_transfer(disk: DeviceNode) -> int | None:
    """The most bytes that the kernel maps for one command, even when no two pages are adjacent."""
    units = {"queue/max_hw_sectors_kb": 1024, "queue/max_segments": mmap.PAGESIZE}
    limits = (int(disk.read(attribute) or 0) * unit for attribute, unit in units.items())
    return min(filter(None, limits), default=None)


def is_fabrics(node: DeviceNode) -> bool:
    kinds = {read_text(folder / "transport") for folder in controller_folders(node)}
    return bool(kinds & {"tcp", "rdma", "fc", "loop"})


def controller_folders(node: DeviceNode) -> list[Path]:
    """List a node's controllers. Under native multipath, a disk has those of its subsystem."""
    home = node.folder if node.is_controller else node.folder.parent
    return _controllers_in(home) or [home]


def _controllers_in(folder: Path) -> list[Path]:
    found = [path for path in folder.glob("nvme*") if _CONTROLLER.fullmatch(path.name)]
    return sorted(found, key=lambda path: int(path.name[4:]))


def _start_lba(partition: DeviceNode) -> int:
    block_size = int(read_text(partition.folder.parent / "queue/logical_block_size") or 512)
    return int(partition.read("start") or 0) * 512 // block_size


def _choices(kernel: Kernel, device: str) -> str:
    if any(name.fullmatch(device) for name in (_CONTROLLER, _DISK, _GENERIC)):
        return f"Did you mean '{kernel.dev / device}'?"
    if PCI_ADDRESS.fullmatch(device.lower()):
        return f"Did you mean 'pci:{device}'?"
    if any(kernel.sys.glob("bus/pci/drivers/vfio-pci/*:*")):
        return "'nvmecopy list' shows the kernel's devices, and 'nvmecopy pci list' the others."
    if controllers(kernel):
        return "'nvmecopy list' shows this machine's devices."
    return "This machine has no NVMe controller. Use tcp://HOST/NQN, or sim: for the simulator."


def _unusable(message: str) -> TransportError:
    return TransportError(message, sent=False)
