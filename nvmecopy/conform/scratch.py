"""The blocks that a run may overwrite, and what else it knows about the device."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from nvmecopy.errors import DeviceError, InputError
from nvmecopy.host.blocks.io import metadata_size
from nvmecopy.host.device import Device
from nvmecopy.plan.job import Range
from nvmecopy.protocol.identify.controller import IdentifyController
from nvmecopy.protocol.identify.facts import Namespace
from nvmecopy.protocol.protection.block_format import BlockFormat

SMALLEST = 128  # blocks: the sources, and a short destination with its neighbours
LOW_LBAS = 1 << 32  # those that survive a controller that drops CDW11


class Area(NamedTuple):
    namespace: Namespace
    slba: int
    blocks: int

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

    def holds(self, slba: int, count: int = 1) -> bool:
        return self.slba <= slba and slba + count <= self.end

    def __str__(self) -> str:
        return f"{self.nsid}:{self.slba}+{self.blocks}"


class TestSetup(NamedTuple):
    controller: IdentifyController
    active: Sequence[int]
    namespaces: Mapping[int, Namespace]  # the active ones that could be described
    areas: Mapping[int, Area]
    everything: bool  # the device has no block that must survive
    named: bool  # the user chose the areas


def survey(device: Device, scratch: Sequence[Range], *, writing: bool = True) -> TestSetup:
    """Check the scratch areas, or choose them where nothing can be lost. Writes nothing."""
    namespaces = {}
    for nsid in device.nsids:
        with suppress(InputError, DeviceError):
            namespaces[nsid] = device.namespace(nsid)
    if scratch:
        areas = _named_areas(device, scratch)
    elif writing and device.transport.persistent:
        raise InputError(
            f"The tests overwrite blocks of {device.name}. Say which may be lost with --scratch "
            "NSID:SLBA+COUNT, once for each namespace to test."
        )
    else:
        chosen = namespaces.values() if device.nsid is None else [device.namespace()]
        whole = [Area(namespace, 0, namespace.size) for namespace in chosen]
        areas = {area.nsid: area for area in whole if not _objection(device, area)}
    everything = not scratch or all(
        nsid in areas and areas[nsid].blocks == areas[nsid].namespace.size for nsid in device.nsids
    )
    return TestSetup(device.controller, device.nsids, namespaces, areas, everything, bool(scratch))


def _named_areas(device: Device, scratch: Sequence[Range]) -> dict[int, Area]:
    areas: dict[int, Area] = {}
    for item in scratch:
        area = Area(device.block_namespace(item.nsid), item.slba, item.count)
        if area.nsid in areas:
            raise InputError(
                f"--scratch names namespace {area.nsid} twice. Give one area for each namespace."
            )
        if objection := _objection(device, area):
            raise InputError(f"--scratch {area}: {objection}")
        areas[area.nsid] = area
    return dict(sorted(areas.items()))


def _objection(device: Device, area: Area) -> str | None:
    namespace, zone = area.namespace, area.namespace.zone_size
    if area.end > namespace.size:
        return f"namespace {area.nsid} ends at LBA {namespace.size - 1}. Stay within it."
    if namespace.write_protected:
        return f"namespace {area.nsid} is write protected. Leave it out."
    if area.blocks < SMALLEST:
        return f"the area is too small. Give {SMALLEST} blocks or more; 4096 suit most controllers."
    if area.slba + SMALLEST > LOW_LBAS:
        return (
            "a controller that dropped the upper half of SDLBA would write outside the area. "
            f"Start it at LBA {LOW_LBAS - SMALLEST} or below."
        )
    if zone and (area.slba % zone or area.blocks % zone or area.blocks < 2 * zone):
        return (
            f"a zone can only be emptied whole, and those of namespace {area.nsid} have {zone} "
            f"blocks. Give two or more whole zones, such as {area.nsid}:0+{2 * zone}."
        )
    behavior = device.known_behavior() if area.format.needs_lbafee else None
    if behavior and not behavior.lbafee:
        return (
            f"the format of namespace {area.nsid} needs LBAFEE, which is off. Set it with "
            "'nvmecopy host-behavior --lbafee 1', or leave the namespace out."
        )
    try:
        metadata_size(device, namespace, 0)
    except InputError:
        return (
            f"the tests need the metadata of namespace {area.nsid}, and {device.name} cannot carry "
            "a separate buffer. Format it with extended metadata, or leave it out."
        )
    return None
