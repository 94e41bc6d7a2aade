"""What a device holds, for people to look at. One damaged namespace does not hide the others."""

from __future__ import annotations

from typing import NamedTuple

from nvmecopy.errors import DeviceError, InputError, NvmeCopyError
from nvmecopy.host import ana
from nvmecopy.host.device import Device
from nvmecopy.protocol.commands.copy import CROSS_FORMATS, format_mask
from nvmecopy.protocol.entries import ALL_NAMESPACES
from nvmecopy.protocol.features import HostBehavior
from nvmecopy.protocol.identify.controller import IdentifyController
from nvmecopy.protocol.identify.facts import Namespace
from nvmecopy.protocol.identify.namespace import IdentifyNamespace
from nvmecopy.protocol.identify.snapshot import IdentifySnapshot, NamespaceSnapshot
from nvmecopy.transport.base import Options
from nvmecopy.transport.ioctl import controller_nodes
from nvmecopy.transport.ioctl.control import Control


class Entry(NamedTuple):
    """An active namespace, or why it cannot be described."""

    nsid: int
    node: str | None  # its block device, under Linux
    namespace: Namespace | None
    problem: str | None = None
    ana_state: str | None = None  # on this path, where the controller reports it


class Listing(NamedTuple):
    """A controller, or the error that kept it from being read."""

    name: str
    real: bool
    controller: IdentifyController | None
    entries: list[Entry]
    error: NvmeCopyError | None = None


def list_device(device: Device, only: int | None = None) -> Listing:
    """List the active namespaces, or `only` one of them."""
    control = linux_control(device)
    nodes = control.block_nodes() if control else {}
    nsids = device.nsids if only is None else [active_nsid(device, only)]
    entries = []
    states = ana.read_states(device)
    for nsid in nsids:
        entry = Entry(nsid, nodes.get(nsid), None, ana_state=ana.state_name(states.get(nsid)))
        try:
            entries.append(entry._replace(namespace=device.namespace(nsid)))
        except (InputError, DeviceError) as error:
            entries.append(entry._replace(problem=str(error)))
    return Listing(device.name, device.transport.traits.real, device.controller, entries)


def list_machine(options: Options, only: int | None = None) -> list[Listing]:
    """List the controllers that Linux has."""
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


def take_snapshot(device: Device) -> IdentifySnapshot:
    """Read all that a simulator needs to resemble this device. Nothing is written."""
    namespaces = []
    for nsid in device.nsids:
        namespace = device.namespace(nsid)
        each = NamespaceSnapshot(nsid, namespace.csi)
        if namespace.has_blocks:
            nvm = device.nvm_namespace(nsid, needed=False)
            each = each._replace(identify=bytes(namespace.identify), nvm=bytes(nvm or b""))
        if namespace.zone_size:
            each = each._replace(
                zoned=bytes(device.identify_zoned_namespace(nsid)),
                zone_capacity=next(device.zones(namespace, 0, 1)).zcap,
            )
        namespaces.append(each)
    return IdentifySnapshot(bytes(device.controller), namespaces)


def active_nsid(device: Device, nsid: int | None = None) -> int:
    """Return the chosen NSID, which must be active. Its format need not be usable."""
    nsid = device.resolve_nsid(nsid)
    if nsid not in device.nsids:
        device.namespace(nsid)  # raises, and lists the active ones
    return nsid


def identify_chosen(device: Device, *, allocated: bool = False) -> tuple[int, IdentifyNamespace]:
    """Return the chosen NSID and its Identify data. With `allocated`, it need not be attached."""
    nsid = device.resolve_nsid()
    if not allocated and nsid != ALL_NAMESPACES:
        active_nsid(device)
    identify = device.identify_namespace(nsid, allocated=allocated)
    if allocated and not identify.bits:
        raise InputError(f"{device.name} has no namespace {nsid}, attached or not.")
    return nsid, identify


def formats_forbidden(device: Device, behavior: HostBehavior | None) -> int:
    """Return the mask of descriptor formats that are off, and that this kernel will not enable."""
    if behavior is None:
        return 0
    off = device.controller.copy_formats & format_mask(CROSS_FORMATS) & ~behavior.cdfe
    control = linux_control(device)
    if off and control and control.forbids_host_behavior():
        return off
    return 0


def linux_control(device: Device) -> Control | None:
    """Return what Linux can do for a device beside passthrough, or None if it is no node."""
    if not device.transport.traits.kernel_node:
        return None
    return Control(device.name)
