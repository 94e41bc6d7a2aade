"""Linux's native multipath, as sysfs shows it.

A shared namespace has one node, and a hidden path on each controller that it is attached to. The
kernel picks a path for every command that goes through that node, admin commands included
(nvme_ns_head_ioctl, in drivers/nvme/host/ioctl.c). Only a controller's own node is sure to reach
that controller, and it takes admin commands alone.
"""

from __future__ import annotations

from nvmecopy.errors import TransportError
from nvmecopy.transport.base import Path
from nvmecopy.transport.ioctl import topology
from nvmecopy.transport.ioctl.kernel import Kernel, read_text
from nvmecopy.transport.ioctl.topology import DeviceNode


def paths(kernel: Kernel, node: DeviceNode) -> dict[int, list[Path]]:
    """Return the live paths of each namespace, or nothing where Linux has no choice to make."""
    disks = topology.disks(kernel, node)
    if not any(len(topology.controller_folders(disk)) > 1 for disk in disks.values()):
        return {}
    return {nsid: _live_paths(kernel, disk) for nsid, disk in disks.items()}


def attached_elsewhere(kernel: Kernel, node: DeviceNode, own_nsid: int) -> set[int]:
    """Return the namespaces that some controller behind a namespace's node does not have."""
    controllers = {
        nsid: {path.controller for path in found} for nsid, found in paths(kernel, node).items()
    }
    own = controllers.get(own_nsid, set())
    return {nsid for nsid, theirs in controllers.items() if theirs and own - theirs}


def check_controller(kernel: Kernel, path: Path) -> None:
    """Refuse a controller's node that is missing or is another device's, as in a container."""
    name = path.controller.rpartition("/")[2]
    wanted = DeviceNode(kernel.sys / "class/nvme" / name).number
    try:
        found = kernel.number(path.controller)
    except OSError:
        found = None
    if found != wanted:
        raise TransportError(
            f"Linux may send commands to the controller {name}, but {path.controller} is not its "
            "node. A container must be given the node of every controller.",
            sent=False,
        )


def _live_paths(kernel: Kernel, disk: DeviceNode) -> list[Path]:
    # The disk nvme0n2 has paths such as nvme0c1n2. A private disk is its own path.
    instance = disk.name.rpartition("n")[2]
    found = []
    for controller in topology.controller_folders(disk):
        if read_text(controller / "state") not in ("live", ""):
            continue
        for folder in [*controller.glob(f"nvme*c*n{instance}"), *controller.glob(disk.name)]:
            ana_state = read_text(folder / "ana_state") or None
            found.append(Path(str(kernel.dev / controller.name), ana_state))
    return found
