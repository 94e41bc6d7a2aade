"""The blocks that a run may overwrite, and what else it knows about the device."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from nvmecopy.conform import rules
from nvmecopy.errors import DeviceError, InputError
from nvmecopy.host.blocks.io import metadata_size
from nvmecopy.host.device import Device
from nvmecopy.plan.job import Range
from nvmecopy.plan.units import extent_of
from nvmecopy.protocol.identify.controller import ELBAS, IdentifyController
from nvmecopy.protocol.identify.facts import Namespace
from nvmecopy.protocol.identify.namespace import PIF_QUALIFIED, IdentifyNamespace, NvmNamespace
from nvmecopy.protocol.protection.block_format import BlockFormat

SMALLEST = 128  # blocks: the sources, and a short destination with its neighbours
SOUND = 32  # how many sound sources an area starts with
LOW_LBAS = 1 << 32  # those that survive a controller that drops CDW11


class Area(NamedTuple):
    """The blocks of one namespace that may be overwritten."""

    namespace: Namespace
    slba: int
    blocks: int
    zone_capacity: int = 0  # the least of its first two zones, once `survey` has asked

    @property
    def nsid(self) -> int:
        return self.namespace.nsid

    @property
    def format(self) -> BlockFormat:
        return self.namespace.format

    @property
    def end(self) -> int:
        return self.slba + self.blocks

    @property
    def zoned(self) -> bool:
        return bool(self.namespace.zone_size)

    @property
    def source_end(self) -> int:
        """The end of the blocks that can be sources. In a zoned area, those are the first zone."""
        return self.slba + self.zone_capacity if self.zoned else self.end

    def holds(self, slba: int, count: int = 1) -> bool:
        return self.slba <= slba and slba + count <= self.end

    def __str__(self) -> str:
        return f"{self.nsid}:{self.slba}+{self.blocks}"


class TestSetup(NamedTuple):
    """What a run knows about the device, and what the user allows it to do."""

    controller: IdentifyController
    active: Sequence[int]
    namespaces: Mapping[int, Namespace]  # the active ones that could be described
    undescribed: Mapping[int, InputError | DeviceError]  # why each of the others could not
    structures: Mapping[int, tuple[IdentifyNamespace, NvmNamespace]]  # as reported, legal or not
    areas: Mapping[int, Area]
    left_out: Mapping[int, str]  # why a namespace of a throwaway simulator has no area
    everything: bool  # the device has no block that must survive
    named: bool  # the user chose the areas
    any_nsid: bool  # commands reach the controller whatever their NSID is
    disruptive: bool = False  # cases may write protect, reserve and spoil
    allow_qemu_crash: bool = False
    other_host: Callable[[], Device] | None = None  # connects to the subsystem as a second host

    @property
    def proposals(self) -> tuple[str, ...]:
        return rules.claimed(self.controller)

    @property
    def inactive_nsid(self) -> int | None:
        active = set(self.active)
        return next((nsid for nsid in range(1, self.controller.nn + 1) if nsid not in active), None)

    def has_wide_guard(self, area: Area) -> bool:
        """Return whether the area's LBA format has a 32b or 64b guard, even with PI off."""
        if area.format.pi_type or area.nsid not in self.structures:
            return area.format.wide
        identify, nvm = self.structures[area.nsid]
        extension = nvm.elbafs[identify.format_index]
        return bool(extension.qpif if extension.pif == PIF_QUALIFIED else extension.pif)


def named_areas(device: Device, scratch: Sequence[Range]) -> dict[int, Area]:
    """Return the areas of --scratch by NSID, or refuse them. It writes nothing.

    These checks hold for any command that overwrites scratch areas.
    """
    areas: dict[int, Area] = {}
    for item in scratch:
        namespace = device.block_namespace(item.nsid)
        extent = extent_of(item, namespace)
        area = Area(namespace, extent.slba, extent.count)
        if area.nsid in areas:
            raise InputError(
                f"--scratch names namespace {area.nsid} twice. Give one area for each namespace."
            )
        if objection := _objection(device, area):
            raise InputError(f"--scratch {area}: {objection}")
        areas[area.nsid] = area
    return dict(sorted(areas.items()))


def survey(device: Device, scratch: Sequence[Range], *, writing: bool = True) -> TestSetup:
    """Check the scratch areas, or choose them where nothing can be lost. It writes nothing."""
    namespaces = {}
    left_out = {}
    undescribed: dict[int, InputError | DeviceError] = {}
    for nsid in device.nsids:
        try:
            namespaces[nsid] = device.namespace(nsid)
        except (InputError, DeviceError) as error:
            undescribed[nsid] = error
    areas = {nsid: _measured(device, area) for nsid, area in named_areas(device, scratch).items()}
    for area in areas.values():
        if objection := _unfit_for_cases(device, area):
            raise InputError(f"--scratch {area}: {objection}")
    if not scratch and writing and device.transport.traits.persistent:
        raise InputError(
            f"The tests overwrite blocks of {device.name}. Say which may be lost with --scratch "
            "NSID:SLBA+COUNT, once for each namespace to test."
        )
    if not scratch:
        for namespace in namespaces.values() if device.nsid is None else [device.namespace()]:
            area = Area(namespace, 0, namespace.size)
            objection = _objection(device, area)
            if not objection:
                area = _measured(device, area)
                objection = _unfit_for_cases(device, area)
            if not objection:
                areas[area.nsid] = area
            elif namespace.has_blocks:
                left_out[area.nsid] = objection
    whole = {nsid for nsid, area in areas.items() if area.blocks == area.namespace.size}
    return TestSetup(
        controller=device.controller,
        active=device.nsids,
        namespaces=namespaces,
        undescribed=undescribed,
        structures=_structures(device, namespaces),
        areas=areas,
        left_out=left_out,
        everything=not scratch or whole.issuperset(device.nsids),
        named=bool(scratch),
        any_nsid=not device.transport.traits.kernel_node,
    )


def _structures(
    device: Device, namespaces: Mapping[int, Namespace]
) -> dict[int, tuple[IdentifyNamespace, NvmNamespace]]:
    """Read each namespace's Identify data, also where it makes no sense. Missing data is zeros."""
    found = {}
    for nsid in device.nsids:
        if nsid in namespaces and not namespaces[nsid].has_blocks:
            continue
        with suppress(DeviceError):
            identify = device.identify_namespace(nsid)
            found[nsid] = identify, device.nvm_namespace(nsid, needed=False) or NvmNamespace()
    return found


def _measured(device: Device, area: Area) -> Area:
    if not area.zoned:
        return area
    zones = device.zones(area.namespace, area.slba, 2 * area.namespace.zone_size)
    return area._replace(zone_capacity=min(zone.zcap for zone in zones))


def _objection(device: Device, area: Area) -> str | None:
    """Return why the area cannot be overwritten, if it cannot."""
    namespace = area.namespace
    zone = namespace.zone_size
    if area.end > namespace.size:
        return f"namespace {area.nsid} ends at LBA {namespace.size - 1}. Stay within it."
    if namespace.write_protected:
        return f"namespace {area.nsid} is write protected. Leave it out."
    if zone and (area.slba % zone or area.blocks % zone or area.blocks < 2 * zone):
        return (
            f"a zone can only be emptied whole, and those of namespace {area.nsid} have {zone} "
            f"blocks. Give two or more whole zones, such as {area.nsid}:0+{2 * zone}."
        )
    behavior = device.known_behavior() if area.format.needs_lbafee else None
    if behavior and not behavior.lbafee and device.controller.ctratt & ELBAS:
        return (
            f"the format of namespace {area.nsid} needs LBAFEE, which is off. Set it with "
            "'nvmecopy host-behavior DEVICE --lbafee 1', or leave the namespace out."
        )
    return None


def _unfit_for_cases(device: Device, area: Area) -> str | None:
    """Return why the cases cannot use an area that could be overwritten, if they cannot."""
    if area.blocks < SMALLEST:
        return f"the area is too small. Give {SMALLEST} blocks or more; 4096 suit most controllers."
    if area.slba + SOUND > area.source_end:
        return f"the tests need zones that hold {SOUND} blocks or more. Leave the namespace out."
    if area.slba + SMALLEST > LOW_LBAS:
        return (
            "a controller that dropped the upper half of SDLBA would write outside the area. "
            f"Start it at LBA {LOW_LBAS - SMALLEST} or below."
        )
    try:
        metadata_size(device, area.namespace, 0)
    except InputError:
        return (
            f"the tests need the metadata of namespace {area.nsid}, and {device.name} cannot carry "
            "a separate buffer. Format it with extended metadata, or leave it out."
        )
    return None
