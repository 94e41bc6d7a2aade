"""What a device holds, for people to look at. One damaged namespace does not hide the others."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from nvmecopy.errors import DeviceError, InputError, NvmeCopyError
from nvmecopy.host.device import Device
from nvmecopy.protocol.commands.admin import Cns, Identify
from nvmecopy.protocol.entries import ALL_NAMESPACES
from nvmecopy.protocol.identify.controller import IdentifyController
from nvmecopy.protocol.identify.facts import Namespace
from nvmecopy.protocol.identify.namespace import IdentifyNamespace, NvmNamespace
from nvmecopy.transport.base import Options
from nvmecopy.transport.ioctl import controller_nodes

if TYPE_CHECKING:
    from nvmecopy.transport.ioctl.control import Control


class Entry(NamedTuple):
    """An active namespace, or why it cannot be described."""

    nsid: int
    node: str | None  # its block device, under Linux
    namespace: Namespace | None
    problem: str | None = None


class Listing(NamedTuple):
    """A controller, or the error that kept it from being read."""

    name: str
    real: bool
    controller: IdentifyController | None
    entries: list[Entry]
    error: NvmeCopyError | None = None


def list_device(device: Device, only: int | None = None) -> Listing:
    control = linux_control(device)
    nodes = control.block_nodes() if control else {}
    nsids = device.nsids if only is None else [active_nsid(device, only)]
    entries = []
    for nsid in nsids:
        try:
            entries.append(Entry(nsid, nodes.get(nsid), device.namespace(nsid)))
        except (InputError, DeviceError) as error:
            entries.append(Entry(nsid, nodes.get(nsid), None, str(error)))
    return Listing(device.name, device.transport.real, device.controller, entries)


def list_machine(options: Options, only: int | None = None) -> list[Listing]:
    """The controllers that Linux has."""
    listings = []
    for node in controller_nodes():
        try:
            with Device.open(node, options=options) as device:
                listing = list_device(device)
            entries = [entry for entry in listing.entries if only in (None, entry.nsid)]
            listings.append(listing._replace(entries=entries))
        except NvmeCopyError as error:
            listings.append(Listing(node, True, None, [], error))
    return listings


def active_nsid(device: Device, nsid: int | None = None) -> int:
    """The chosen namespace, which must be active. Its format need not be usable."""
    nsid = device.resolve_nsid(nsid)
    if nsid not in device.nsids:
        device.namespace(nsid)  # raises, and lists the active ones
    return nsid


def identify_namespace(device: Device, *, allocated: bool = False) -> tuple[int, IdentifyNamespace]:
    """With `allocated`, the namespace need not be attached."""
    nsid = device.resolve_nsid()
    if not allocated and nsid != ALL_NAMESPACES:
        active_nsid(device)
    cns = Cns.ALLOCATED_NAMESPACE if allocated else Cns.NAMESPACE
    identify = IdentifyNamespace.decode(device.identify(cns, nsid))
    if allocated and not identify.bits:
        raise InputError(f"{device.name} has no namespace {nsid}, attached or not.")
    return nsid, identify


def identify_nvm_namespace(device: Device, nsid: int, uuid_index: int = 0) -> NvmNamespace:
    command = Identify(cns=Cns.COMMAND_SET_NAMESPACE, nsid=nsid, uidx=uuid_index)
    size = NvmNamespace.SIZE
    response = device.send(command, read=size)
    if not response.status.ok:
        raise device.failure(command, response, " (CNS 05h, which came with NVMe 2.0)")
    return NvmNamespace.decode(response.data[:size])


def format_extensions(device: Device, nsid: int) -> NvmNamespace | None:
    """None where the controller does not answer."""
    try:
        return identify_nvm_namespace(device, nsid)
    except DeviceError:
        return None


def linux_control(device: Device) -> Control | None:
    """None unless the device is a Linux node."""
    if not device.transport.kernel_node:
        return None
    from nvmecopy.transport.ioctl.control import Control

    return Control(device.name)
