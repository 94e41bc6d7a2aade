"""Get Log Page, and the entries of the error log."""

from __future__ import annotations

from collections.abc import Callable

from nvmecopy.protocol.ana import AnaDescriptor, AnaGroup, AnaHeader, encode_ana_log
from nvmecopy.protocol.commands.admin import Csi, GetLogPage
from nvmecopy.protocol.commands.management import TRACKED_LBAS
from nvmecopy.protocol.entries import ALL_NAMESPACES, Command
from nvmecopy.protocol.logs import (
    DATA_UNIT,
    Effects,
    EnduranceGroupLog,
    ErrorEntry,
    FirmwareSlotLog,
    LbaStatusElement,
    LbaStatusLog,
    LbaStatusRange,
    Log,
    SanitizeLog,
    SmartLog,
)
from nvmecopy.protocol.opcodes import Admin, Io
from nvmecopy.protocol.status import Code, Status
from nvmecopy.sim.commands.context import CommandContext
from nvmecopy.sim.refusal import Refusal
from nvmecopy.sim.state.ana import MAX_GROUPS, ana_state, change_count
from nvmecopy.sim.state.capabilities import ENDURANCE_GROUPS, has_lba_status, supports
from nvmecopy.sim.state.namespace import pack, unpack
from nvmecopy.sim.state.shared import ERROR_ENTRIES, LOST_BLOCKS, SharedState
from nvmecopy.sim.storage.media import UNREADABLE

_GIGABYTE = 10**9
_ROOM_TEMPERATURE = 298
_NO_PARAMETER = 0xFFFF
_LARGEST_DWORD = 0xFFFF_FFFF

_INTEGRITY_ERRORS = (
    Code.WRITE_FAULT,
    Code.UNRECOVERED_READ,
    Code.GUARD_CHECK,
    Code.APP_TAG_CHECK,
    Code.REF_TAG_CHECK,
    Code.STORAGE_TAG_CHECK,
)
_ZONED_ONLY = (Io.ZONE_MANAGEMENT_SEND, Io.ZONE_MANAGEMENT_RECEIVE, Io.ZONE_APPEND)
_WRITES = Effects(csupp=True, lbcc=True)
_IO_EFFECTS: dict[int, Effects] = dict.fromkeys(
    (
        *(Io.WRITE, Io.WRITE_UNCORRECTABLE, Io.WRITE_ZEROES, Io.DATASET_MANAGEMENT, Io.COPY),
        *(Io.ZONE_MANAGEMENT_SEND, Io.ZONE_APPEND),
    ),
    _WRITES,
)
# Linux rescans the namespaces after a command that says it changes them.
_ADMIN_EFFECTS: dict[int, Effects] = {
    Admin.FORMAT_NVM: _WRITES.replace(ncc=True, nic=True, cse=1),
    Admin.SANITIZE: _WRITES.replace(cse=2),
    Admin.NAMESPACE_MANAGEMENT: _WRITES.replace(nic=True),
    Admin.NAMESPACE_ATTACHMENT: Effects(csupp=True, nic=True),
}


def record_error(context: CommandContext, status: Status, refusal: Refusal) -> None:
    """Count a failed I/O command, and add it to the error log."""
    shared = context.shared
    command = Command.from_bits(context.sqe)
    shared.counted["errors"] += 1
    shared.counted["media_errors"] += status.code in _INTEGRITY_ERRORS and not refusal.marked
    entry = ErrorEntry(
        error_count=shared.counters()["errors"],
        sqid=1,
        cmdid=command.cid,
        status_field=status.field,
        parm_error_location=_NO_PARAMETER,
        lba=refusal.lba,
        nsid=refusal.nsid or command.nsid,
        opcode=command.opcode,
        log_page_version=1,
    )
    shared.errors = [pack(entry), *shared.errors][:ERROR_ENTRIES]


def get_log_page(context: CommandContext) -> None:
    command = GetLogPage.from_bits(context.sqe)
    size = context.report_size(command.numd)
    if command.lid not in _offered(context.shared):
        raise Refusal(Code.INVALID_LOG_PAGE)
    if command.lid == Log.ANA:
        page = _ana(context, command)
    else:
        page = _PAGES[command.lid](context.shared, command)
    if command.ot or command.lpo % 4 or command.lpo > len(page):
        raise Refusal(Code.INVALID_FIELD)
    context.give(page[command.lpo :], size)


def _offered(shared: SharedState) -> set[int]:
    """Return the identifiers of the logs that this controller has."""
    lids = set(_PAGES)
    if shared.reports_ana:
        lids.add(Log.ANA)
    if not has_lba_status(shared.controller):
        lids.remove(Log.LBA_STATUS)
    return lids


def _ana(context: CommandContext, command: GetLogPage) -> bytes:
    """Return the ANA log for this controller's port, padded to the size that Identify implies."""
    shared = context.shared
    groups_only = command.lsp & 1
    groups = [
        AnaGroup(nsid, ana_state(shared, nsid, context.host.port), () if groups_only else (nsid,))
        for nsid in shared.active
    ]
    room = min(shared.controller.nanagrpid, MAX_GROUPS) * (AnaDescriptor.SIZE + 4)
    return encode_ana_log(groups, change_count(shared)).ljust(AnaHeader.SIZE + room, b"\0")


def _supported(shared: SharedState, _: GetLogPage) -> bytes:
    lids = _offered(shared)
    return b"".join((lid in lids).to_bytes(4, "little") for lid in range(256))


def _errors(shared: SharedState, _: GetLogPage) -> bytes:
    entries = b"".join(bytes(unpack(ErrorEntry, entry)) for entry in shared.error_log())
    return entries.ljust(ERROR_ENTRIES * ErrorEntry.SIZE, b"\0")


def _smart(shared: SharedState, command: GetLogPage) -> bytes:
    if command.nsid not in (0, ALL_NAMESPACES):  # it is not kept for each namespace
        raise Refusal(Code.INVALID_FIELD)
    counters = shared.counters()
    losses = shared.get("power_losses", 0)
    return bytes(
        SmartLog(
            temperature=_ROOM_TEMPERATURE,
            avail_spare=100,
            spare_thresh=10,
            data_units_read=-(-counters["bytes_read"] // DATA_UNIT),
            data_units_written=-(-counters["bytes_written"] // DATA_UNIT),
            host_read_commands=counters["read_commands"],
            host_write_commands=counters["write_commands"],
            power_cycles=losses + 1,
            unsafe_shutdowns=losses,
            media_errors=counters["media_errors"],
            num_err_log_entries=counters["errors"],
        )
    )


def _endurance_group(shared: SharedState, command: GetLogPage) -> bytes:
    if command.lsi != 1 or not shared.controller.ctratt & ENDURANCE_GROUPS:
        raise Refusal(Code.INVALID_FIELD)
    counters = shared.counters()
    return bytes(
        EnduranceGroupLog(
            avl_spare=100,
            avl_spare_threshold=10,
            data_units_read=-(-counters["bytes_read"] // _GIGABYTE),
            data_units_written=-(-counters["bytes_written"] // _GIGABYTE),
            media_units_written=-(-counters["media_bytes_written"] // _GIGABYTE),
            host_read_cmds=counters["read_commands"],
            host_write_cmds=counters["write_commands"],
            media_data_integrity_err=counters["media_errors"],
            num_err_info_log_entries=counters["errors"],
            total_end_grp_cap=shared.controller.tnvmcap,
            unalloc_end_grp_cap=shared.unallocated,
        )
    )


def _firmware(shared: SharedState, _: GetLogPage) -> bytes:
    revision = shared.controller.fr.encode("ascii", "replace").decode()
    return bytes(FirmwareSlotLog(afi=1, frs1=revision))


def _effects(shared: SharedState, command: GetLogPage) -> bytes:
    entries = []
    for admin, effects in ((True, _ADMIN_EFFECTS), (False, _IO_EFFECTS)):
        for opcode in range(256):
            elsewhere = not admin and (
                command.csi not in (Csi.NVM, Csi.ZONED)
                or (opcode in _ZONED_ONLY and command.csi != Csi.ZONED)
            )
            known = supports(shared.controller, opcode, admin=admin) and not elsewhere
            entries.append(effects.get(opcode, Effects(csupp=True)) if known else Effects())
    return b"".join(map(bytes, entries)).ljust(4096, b"\0")


def _lba_status(shared: SharedState, _: GetLogPage) -> bytes:
    """List the blocks that the media has lost. Those that a host made uncorrectable are not."""
    elements = []
    blocks = 0
    for nsid, ns in shared.active.items():
        places = shared.media.places(ns.facts, 0, ns.facts.size)
        lost = [extent for extent in places if extent.kind == UNREADABLE]
        if not lost:
            continue
        blocks += sum(extent.length for extent in lost)
        head = LbaStatusElement(neid=nsid, nlrd=len(lost), ratype=TRACKED_LBAS)
        ranges = [
            LbaStatusRange(rslba=extent.slba, rnlb=min(extent.length - 1, _LARGEST_DWORD))
            for extent in lost
        ]
        elements.append(b"".join(map(bytes, [head, *ranges])))
    body = b"".join(elements)
    header = LbaStatusLog(
        lslplen=LbaStatusLog.SIZE + len(body),
        nlslne=len(elements),
        estulb=min(blocks, _LARGEST_DWORD),
        lsgc=shared.get(LOST_BLOCKS, 0) & 0xFFFF,
    )
    return bytes(header) + body


def _sanitize(shared: SharedState, _: GetLogPage) -> bytes:
    if not shared.controller.sanicap & 7:
        raise Refusal(Code.INVALID_LOG_PAGE)
    last = shared.get("sanitize")
    if last is None:
        return bytes(SanitizeLog())
    untouched = shared.counters()["media_bytes_written"] == last["media_bytes_written"]
    return bytes(SanitizeLog(status=1, passes=last["passes"], gde=untouched, scdw10=last["cdw10"]))


_PAGES: dict[int, Callable[[SharedState, GetLogPage], bytes]] = {
    Log.SUPPORTED: _supported,
    Log.ERRORS: _errors,
    Log.SMART: _smart,
    Log.FIRMWARE_SLOTS: _firmware,
    Log.EFFECTS: _effects,
    Log.ENDURANCE_GROUP: _endurance_group,
    Log.LBA_STATUS: _lba_status,
    Log.SANITIZE: _sanitize,
}
