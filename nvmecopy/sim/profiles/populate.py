"""Filling an empty store, from a profile or from a real controller's Identify data."""

from __future__ import annotations

import os
from collections.abc import Sequence

from nvmecopy.errors import InputError
from nvmecopy.protocol.commands.admin import Csi
from nvmecopy.protocol.commands.copy import format_mask
from nvmecopy.protocol.identify.controller import (
    ANA_REPORTING,
    ELBAS,
    LBA_STATUS_NOTICES,
    IdentifyController,
    Oncs,
    PowerState,
)
from nvmecopy.protocol.identify.namespace import (
    DULBE_SUPPORTED,
    MULTIPLE_ATOMICITY,
    OWN_ATOMICS,
    PREFERRED_WRITES,
    STCRS,
    ExtendedLbaFormat,
    IdentifyNamespace,
    LbaFormat,
    NvmNamespace,
    ZonedNamespace,
    ZoneFormat,
    flbas,
)
from nvmecopy.protocol.identify.snapshot import IdentifySnapshot
from nvmecopy.protocol.protection.guard import GUARDS
from nvmecopy.sim.faults.damage import inject
from nvmecopy.sim.profiles.model import (
    DEFAULT_FIELDS,
    PATTERN_BLOCKS,
    LbaFormatProfile,
    NamespaceProfile,
    Profile,
    Zones,
)
from nvmecopy.sim.state import reservations
from nvmecopy.sim.state.ana import report_ana, set_ana
from nvmecopy.sim.state.capabilities import ENDURANCE_GROUPS, NAMESPACE_GRANULARITY, OPTIONAL
from nvmecopy.sim.state.namespace import MAX_BLOCKS, AllocatedNamespace, unpack, without_pi_first
from nvmecopy.sim.state.shared import ERROR_ENTRIES, SharedState, SimBehavior
from nvmecopy.sim.storage.media import PATTERN, StoredExtent
from nvmecopy.sim.storage.store import Store

ATOMIC_FIELDS = ("nawun", "nawupf", "nabsn", "nabo", "nabspf")
PREFERRED_FIELDS = ("npwg", "npwa", "npdg", "npda", "nows")

OWN_NQN_PREFIX = "nqn.2024-01.invalid.nvmecopy:"

_SPARE_BYTES = 1 << 40  # for Namespace Management to hand out
_NO_LIMIT = 0xFFFF_FFFF


def from_profile(shared: SharedState, profile: Profile) -> None:
    """Fill an empty store with the drive that a profile describes, and commit it."""
    formats = profile.all_lba_formats()
    common, nvm = _common(profile, formats)
    allocated = []
    for each in profile.namespaces:
        own = [each.lba_format] if profile.own_formats else formats
        structures = _common(profile, own) if profile.own_formats else (common, nvm)
        ns = _allocated_namespace(each, *structures, own)
        last = {"nguid": shared.new_nguid(each.nsid), **profile.raw_fields, **each.raw_fields}
        allocated.append(
            ns.replace(identify=without_pi_first(ns.identify, profile.version).replace(**last))
        )
    template = AllocatedNamespace.new(0, Csi.NVM, common, nvm)
    _begin(
        shared, _controller(profile, _serial(shared.store)), profile.settings, template, allocated
    )
    for each in profile.namespaces:
        _lay_pattern(shared, each.nsid, each.pattern)
        if each.reservation:
            reservations.reserve_for_another_host(shared, each.nsid, each.reservation)
    if profile.anatt:
        report_ana(shared, profile.anatt)
    for setting in profile.ana:
        set_ana(shared, setting)
    for index, fault in enumerate(profile.faults):
        try:
            inject(shared, fault)
        except InputError as error:
            place = profile.fault_places[index] if profile.fault_places else ""
            raise InputError(f"{place}{error}") from None
    shared.commit()


def _begin(
    shared: SharedState,
    controller: IdentifyController,
    settings: SimBehavior,
    template: AllocatedNamespace,
    allocated: Sequence[AllocatedNamespace],
) -> None:
    store = shared.store
    store.begin()
    shared.put_controller(controller, settings)
    store.put("template", template.record)
    for ns in allocated:
        store.put(f"namespace/{ns.nsid}", ns.record)
    shared.refresh()


def _lay_pattern(shared: SharedState, nsid: int, blocks: int) -> None:
    ns = shared.allocated[nsid]
    if blocks and ns.csi == Csi.NVM:
        namespace = ns.facts
        shared.media.place(namespace, StoredExtent(0, min(blocks, namespace.size), PATTERN))


def _serial(store: Store) -> str:
    return f"SIM-{os.urandom(6).hex().upper()}" if store.path else "SIM-THROWAWAY"


def _nqn(serial: str) -> str:
    return f"{OWN_NQN_PREFIX}{serial.lower()}"


def _controller(profile: Profile, serial: str) -> IdentifyController:
    bits = {"oncs": Oncs.SAVE_AND_SELECT.value, "oacs": 0, "sanicap": 0}
    missing = {*profile.without, *(() if profile.formats else ("copy",))}
    for name, capability in OPTIONAL.items():
        if name not in missing:
            bits[capability.field] |= capability.mask
    if "copy" not in missing:
        bits["oncs"] |= Oncs.NVMCSA * profile.nvmcsa
        # NVMAFC came with the formats that have FCO.
        if profile.settings.fast_pairs is None and max(profile.formats) > 1:
            bits["oncs"] |= Oncs.NVMAFC
    used = sum(each.size * each.format.data_size for each in profile.namespaces)
    return (
        IdentifyController()
        .replace(
            sn=profile.serial or serial,
            mn=profile.model,
            fr=profile.firmware,
            cmic=0b10,
            mdts=profile.mdts,
            ver=profile.version,
            oaes=0 if "get-lba-status" in missing else LBA_STATUS_NOTICES,
            ctratt=1 | ENDURANCE_GROUPS | NAMESPACE_GRANULARITY | ELBAS * profile.elbas,
            cntrltype=1,
            acl=3,
            aerl=3,
            frmw=0b11,  # one slot, read-only
            lpa=0b10_0110,
            elpe=ERROR_ENTRIES - 1,
            wctemp=343,
            cctemp=373,
            tnvmcap=used + _SPARE_BYTES,
            endgidmax=1,
            sqes=0x66,
            cqes=0x44,
            nn=max([256, *(each.nsid for each in profile.namespaces)]),
            vwc=0b111,
            awun=profile.awun,
            awupf=profile.awupf,
            nwpc=0b111,
            ocfs=0 if "copy" in missing else format_mask(profile.formats),
            subnqn=profile.nqn or _nqn(serial),
            psds=[PowerState(max_power=2500)],
            **bits,
        )
        .replace(**profile.controller_fields)
    )


def _common(
    profile: Profile, formats: Sequence[LbaFormatProfile]
) -> tuple[IdentifyNamespace, NvmNamespace]:
    identify = IdentifyNamespace(
        nsfeat=DULBE_SUPPORTED,
        nlbaf=len(formats) - 1,
        mc=0b11,
        dpc=0b1_1111,
        nmic=1,
        rescap=0 if "reservations" in profile.without else 0xFF,
        endgid=1,
        lbafs=tuple(LbaFormat(ms=f.metadata, ds=f.block.bit_length() - 1) for f in formats),
    )
    nvm = NvmNamespace(
        pic=(1 | STCRS) * profile.elbas,
        elbafs=tuple(ExtendedLbaFormat(sts=f.sts, pif=GUARDS[f.guard].pif) for f in formats),
    )
    return _with_fields(identify, DEFAULT_FIELDS | dict(profile.fields)), nvm.replace(
        **profile.nvm_fields
    )


def _with_fields(identify: IdentifyNamespace, fields: dict[str, int]) -> IdentifyNamespace:
    """Set these fields, and the bits of NSFEAT that make the optional ones valid."""
    nsfeat = identify.nsfeat
    for names, bit in ((ATOMIC_FIELDS, OWN_ATOMICS), (PREFERRED_FIELDS, PREFERRED_WRITES)):
        if any(name in fields for name in names):
            nsfeat |= bit
    return identify.replace(nsfeat=nsfeat, **fields)


def _allocated_namespace(
    profile: NamespaceProfile,
    common: IdentifyNamespace,
    nvm: NvmNamespace,
    formats: Sequence[LbaFormatProfile],
) -> AllocatedNamespace:
    format = profile.format
    zones = profile.zones
    identify = _with_fields(common, dict(profile.fields))
    identify = sized(identify, profile.size, format.data_size).replace(
        nsfeat=identify.nsfeat | MULTIPLE_ATOMICITY * profile.mam,
        flbas=flbas(formats.index(profile.lba_format), extended=format.extended),
        dps=format.pi_type | format.pi_first << 3,
        nsattr=profile.write_protected,
    )
    ns = AllocatedNamespace.new(
        profile.nsid,
        Csi.ZONED if zones else profile.csi,
        identify,
        nvm.replace(lbstm=format.storage_mask, **profile.nvm_fields),
        zoned_identify(zones, len(formats)) if zones else None,
    )
    return ns.replace(
        read_only=[list(extent) for extent in profile.read_only],
        zone_capacity=zones.capacity if zones else 0,
    )


def sized(identify: IdentifyNamespace, blocks: int, block_size: int) -> IdentifyNamespace:
    """Set the size and capacities. There is no thin provisioning, so every block is in use."""
    return identify.replace(nsze=blocks, ncap=blocks, nuse=blocks, nvmcap=blocks * block_size)


def zoned_identify(zones: Zones, formats: int) -> ZonedNamespace:
    return ZonedNamespace(
        ozcs=zones.read_across,
        mar=zones.max_active - 1 & _NO_LIMIT,
        mor=(zones.max_open or zones.max_active) - 1 & _NO_LIMIT,
        lbafe=(ZoneFormat(zsze=zones.size),) * formats,
    )


def from_snapshot(shared: SharedState, snapshot: IdentifySnapshot) -> None:
    """Fill an empty store with a clone of a drive, and commit it.

    The clone has identifiers of its own, so that nothing can mistake it for the original.
    """
    serial = _serial(shared.store)
    controller = IdentifyController.decode(snapshot.controller)
    controller = controller.replace(
        sn=serial,
        subnqn=_nqn(serial),
        fguid=bytes(16),
        cmic=controller.cmic & ~ANA_REPORTING,  # the states of its paths are not known
        oncs=controller.oncs & ~Oncs.TIMESTAMP,
    )
    allocated = []
    for each in snapshot.namespaces:
        identify = unpack(IdentifyNamespace, each.identify.hex())
        if identify.nsze > MAX_BLOCKS:
            raise InputError(
                f"Namespace {each.nsid} has {identify.nsze} blocks, and the simulator takes "
                f"{MAX_BLOCKS} at most. Write a profile instead."
            )
        ns = AllocatedNamespace.new(
            each.nsid,
            each.csi,
            identify.replace(nguid=shared.new_nguid(each.nsid), eui64=bytes(8), anagrpid=0),
            unpack(NvmNamespace, each.nvm.hex()),
            unpack(ZonedNamespace, each.zoned.hex()),
        )
        allocated.append(ns.replace(zone_capacity=each.zone_capacity))
    first = next((ns for ns in allocated if ns.facts.has_blocks), None)
    if first is None:
        raise InputError("The device has no namespace with logical blocks. Attach one first.")
    blank = sized(first.identify, 0, 0).replace(flbas=0, dps=0, nguid=bytes(16), nsattr=0)
    # Identify does not say which copies are fast, unless all are.
    settings = SimBehavior(fast_pairs=None if controller.oncs & Oncs.NVMAFC else [])
    _begin(
        shared,
        controller,
        settings,
        AllocatedNamespace.new(0, Csi.NVM, blank, first.nvm),
        allocated,
    )
    for ns in allocated:
        _lay_pattern(shared, ns.nsid, PATTERN_BLOCKS)
    if snapshot.assumed:
        shared.store.put("assumed", list(snapshot.assumed))
    shared.commit()
