"""Moving a controller between the kernel's NVMe driver and vfio-pci, on request only."""

from __future__ import annotations

import errno
import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

from nvmecopy.errors import InputError, NvmeCopyError, TransportError
from nvmecopy.protocol.commands.admin import Cns, Identify
from nvmecopy.protocol.identify.controller import PAGE_SIZE
from nvmecopy.protocol.identify.namespace import decode_nsid_list
from nvmecopy.text.wording import quote
from nvmecopy.transport.base import Options, Request
from nvmecopy.transport.ioctl import guard, topology
from nvmecopy.transport.ioctl.kernel import Kernel, read_text
from nvmecopy.transport.ioctl.passthrough import Passthrough
from nvmecopy.transport.ioctl.topology import DeviceNode
from nvmecopy.transport.pci import vfio
from nvmecopy.transport.pci.sysfs import KERNEL_DRIVER, NO_IOMMU, VFIO_DRIVER, PciFunction

_START_SECONDS = 60.0
_SCAN_SECONDS = 10.0


def bind(kernel: Kernel, function: PciFunction, confirm: Callable[[], None]) -> None:
    """Give a controller to vfio-pci, and prove that it works there. A failure gives it back.

    `confirm` is called once nothing stands in the way, and may raise to refuse.
    """
    if function.group is None:
        raise InputError(f"{function.name}: {NO_IOMMU}")
    if function.driver == VFIO_DRIVER:
        return
    _check_driver(function)
    if function.behind_vmd:
        raise InputError(
            f"{function.name} is behind Intel VMD, so the IOMMU cannot tell it from the VMD "
            "device. Turn VMD off for this drive's port in the firmware. First check that this "
            "machine does not boot from a VROC or RST volume, which needs VMD."
        )
    if others := function.neighbours():
        raise InputError(
            f"{function.name} shares IOMMU group {function.group} with {', '.join(others)}, so the "
            "IOMMU cannot keep them apart. Move the drive to another slot, or enable ACS in the "
            "firmware."
        )
    if read_text(function.folder / "sriov_numvfs") not in ("", "0"):
        # vfio-pci would refuse it too, but only after the kernel has shut the controller down.
        raise InputError(
            f"{function.name} has virtual functions, which would stop with it. Bind one of them, "
            f"or release them all and write 0 to {function.folder}/sriov_numvfs."
        )
    with _unused(kernel, function):
        pass  # a refusal comes before the question
    confirm()
    _load(kernel, VFIO_DRIVER)
    begun = False
    try:
        with _unused(kernel, function):
            begun = True
            _hand_over(kernel, function, VFIO_DRIVER)
        vfio.open_function(kernel, function, Options()).close()
    except BaseException as error:
        if begun:
            _undo(kernel, function, error)
        raise


def unbind(kernel: Kernel, function: PciFunction) -> str:
    """Give a controller back to the kernel, and return its node once its namespaces are there."""
    if function.driver != KERNEL_DRIVER:
        _check_driver(function)
        if function.driver and function.group is not None:
            # While a program has it, the kernel would keep this one waiting without a word.
            os.close(vfio.open_group(kernel, function))
        _load(kernel, KERNEL_DRIVER)
        _hand_over(kernel, function, KERNEL_DRIVER)
    return _await_kernel(kernel, function)


def namespace_nodes(kernel: Kernel, function: PciFunction) -> dict[int, str]:
    """Return the node of each NSID, in order. A disk that Linux hides has only a generic one."""
    controller = function.controller()
    disks = topology.disks(kernel, controller) if controller else {}
    nodes = {nsid: disk if disk.number else disk.generic() for nsid, disk in sorted(disks.items())}
    return {nsid: str(kernel.dev / node.name) for nsid, node in nodes.items()}


def describe_nodes(kernel: Kernel, function: PciFunction) -> str:
    """Say which node each namespace has now. Linux numbers them as its parallel scan finds them."""
    nodes = namespace_nodes(kernel, function)
    if not nodes:
        return ""
    lines = [f"  NSID {nsid} is {node}" for nsid, node in nodes.items()]
    return "\n".join(["Its nodes may have other names than before:", *lines])


def _check_driver(function: PciFunction) -> None:
    if function.driver not in (None, KERNEL_DRIVER, VFIO_DRIVER):
        raise InputError(
            f"{function.name} is bound to {function.driver}, and a program may be using it. "
            "Give it back to the kernel with the tool that took it."
        )
    if not os.access(function.folder / "driver_override", os.W_OK):
        raise InputError(f"Changing the driver of {function.name} needs root. Run it with sudo.")


@contextmanager
def _unused(kernel: Kernel, function: PciFunction) -> Iterator[None]:
    """Refuse a controller that anything uses, and keep its namespaces from being mounted."""
    controller = function.controller()
    disks = topology.disks(kernel, controller) if controller else {}
    nodes = [node for disk in disks.values() for node in (disk, disk.generic(), *disk.partitions())]
    advice = "Binding would pull the drive away from its user. Release it first."
    if controller and (reasons := list(_openers(kernel, [controller, *nodes]))):
        raise InputError(f"{function.name} is in use: {'; '.join(reasons)}. {advice}")
    with ExitStack() as stack:
        for nsid, own in sorted(disks.items()):
            for disk in topology.twins(kernel, own):
                path = kernel.dev / disk.name
                if reasons := guard.users(kernel, disk) or _hold(kernel, path, stack):
                    raise InputError(
                        f"NSID {nsid} ({path}) is in use: {'; '.join(reasons)}. {advice}"
                    )
        yield


def _hold(kernel: Kernel, path: Path, stack: ExitStack) -> list[str]:
    """Open a disk exclusively, or return the reason why that failed."""
    try:
        stack.callback(os.close, kernel.open(path, os.O_RDONLY | os.O_EXCL))
    except OSError as error:
        if error.errno != errno.EBUSY:
            raise InputError(
                f"Cannot tell whether {path} is in use: {error.strerror}. Run as root, where "
                "that node exists."
            ) from None
        return ["another program or container holds it exclusively"]
    return []


def _openers(kernel: Kernel, nodes: list[DeviceNode]) -> Iterator[str]:
    """Name the users that take no exclusive hold, such as a virtual machine or nvmet."""
    paths = {str(kernel.dev / node.name) for node in nodes}
    for process in kernel.proc.glob("[0-9]*"):
        opened = set()
        with suppress(OSError):  # the process has ended
            for link in (process / "fd").iterdir():
                with suppress(OSError):
                    opened.add(os.readlink(link))
        for path in sorted(opened & paths):
            yield f"process {process.name} ({quote(read_text(process / 'comm'))}) has {path} open"
    for file in kernel.sys.glob("kernel/config/nvmet/subsystems/*/passthru/enable"):
        if read_text(file) == "1" and read_text(file.with_name("device_path")) in paths:
            yield f"nvmet exports it as {quote(file.parts[-3], 223)}"


def _load(kernel: Kernel, driver: str) -> None:
    folder = kernel.sys / "bus/pci/drivers" / driver
    if not folder.is_dir():
        kernel.load_module(driver)
    if not folder.is_dir():
        raise InputError(f"The kernel has no {driver} driver. See why with 'modprobe {driver}'.")


def _hand_over(kernel: Kernel, function: PciFunction, driver: str) -> None:
    """Change the driver of this one function. An override does not outlive a reboot."""
    try:
        kernel.set_attribute(
            function.folder / "driver_override", driver if driver == VFIO_DRIVER else "\n"
        )
        if function.driver not in (None, driver):
            kernel.set_attribute(function.folder / "driver/unbind", function.address)
        if function.driver is None:
            kernel.set_attribute(kernel.sys / "bus/pci/drivers" / driver / "bind", function.address)
    except OSError as error:
        raise TransportError(
            f"{function.name} could not be bound to {driver}: {error.strerror}. See dmesg.",
            sent=False,
        ) from None


def _undo(kernel: Kernel, function: PciFunction, error: BaseException) -> None:
    """Give the controller back after a failed bind, and add to `error` where it is now."""
    try:
        _hand_over(kernel, function, KERNEL_DRIVER)
        node = _await_kernel(kernel, function)
        state = f"The kernel has the controller, as {node}. {describe_nodes(kernel, function)}"
    except NvmeCopyError as second:
        state = f"{second} Then try 'nvmecopy pci unbind {function.name}'."
    if isinstance(error, NvmeCopyError):
        error.add_context(after=state.rstrip())
    else:
        error.add_note(state.rstrip())


def _await_kernel(kernel: Kernel, function: PciFunction) -> str:
    """Wait for the kernel, which starts a controller and finds its namespaces in the background."""
    deadline = time.monotonic() + _START_SECONDS
    while not ((controller := function.controller()) and controller.read("state") == "live"):
        if function.driver != KERNEL_DRIVER or time.monotonic() > deadline:
            raise TransportError(f"The kernel could not start {function.name}. See dmesg.")
        time.sleep(0.02)
    node = str(kernel.dev / controller.name)
    deadline = time.monotonic() + _SCAN_SECONDS
    active = _active_nsids(kernel, node)
    while time.monotonic() < deadline:
        disks = topology.disks(kernel, controller).items()
        if active <= {n for n, d in disks if not d.number or (kernel.dev / d.name).exists()}:
            break
        time.sleep(0.02)
    return node


def _active_nsids(kernel: Kernel, node: str) -> set[int]:
    request = Request(bytes(Identify(cns=Cns.ACTIVE_NAMESPACES)), True, read_length=PAGE_SIZE)
    with suppress(NvmeCopyError), closing(Passthrough(node, Options(), kernel)) as transport:
        return set(decode_nsid_list(transport.execute(request).data))
    return set()
