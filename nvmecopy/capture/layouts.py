"""Which layout a command or its data has."""

from __future__ import annotations

from functools import cache

from nvmecopy.capture.exchange import Bits
from nvmecopy.protocol.commands import admin as admin_commands
from nvmecopy.protocol.commands import io, zones
from nvmecopy.protocol.commands.admin import Cns, Csi, Feature
from nvmecopy.protocol.commands.copy import Copy
from nvmecopy.protocol.entries import ALL_NAMESPACES, Sqe
from nvmecopy.protocol.fabrics import commands
from nvmecopy.protocol.features import HostBehavior
from nvmecopy.protocol.identify.controller import ELBAS, IdentifyController, Oncs
from nvmecopy.protocol.identify.namespace import (
    OWN_ATOMICS,
    IdentifyNamespace,
    NvmNamespace,
    ZonedNamespace,
    flbas,
)
from nvmecopy.protocol.opcodes import FABRICS, Admin, Io
from nvmecopy.protocol.status import Status
from nvmecopy.protocol.wire import Wire

# Data structures, by the names that `decode KIND` and the JSON use.
STRUCTURES: dict[str, type[Wire]] = {
    "id-ctrl": IdentifyController,
    "id-ns": IdentifyNamespace,
    "nvm-id-ns": NvmNamespace,
    "zns-id-ns": ZonedNamespace,
    "host-behavior": HostBehavior,
}
_BY_CNS: dict[int, str] = {Cns.NAMESPACE: "id-ns", Cns.CONTROLLER: "id-ctrl"}
_BY_COMMAND_SET: dict[int | None, str] = {Csi.NVM: "nvm-id-ns", Csi.ZONED: "zns-id-ns"}
KINDS = ("sqe", "cqe", "ranges", "status", *STRUCTURES, "error-log", "pi")


def _by_opcode(*layouts: type[Wire]) -> dict[int, type[Wire]]:
    return {int(layout.FIELDS["opcode"].default): layout for layout in layouts}


_IO = _by_opcode(
    *(Copy, io.Read, io.Write, io.Compare, io.Verify, io.WriteZeroes, io.ZoneAppend, io.Flush),
    *(io.WriteUncorrectable, io.DatasetManagement),
    *(zones.ZoneManagementSend, zones.ZoneManagementReceive),
)
_ADMIN = _by_opcode(
    admin_commands.Identify,
    admin_commands.GetFeatures,
    admin_commands.SetFeatures,
    admin_commands.GetLogPage,
    admin_commands.FormatNvm,
)
IO_OPCODES = frozenset(map(int, Io))
ADMIN_OPCODES = frozenset(map(int, Admin))
_COPY = int(Io.COPY)
_DESCRIBING = {Admin.IDENTIFY, Admin.GET_FEATURES, Admin.SET_FEATURES}
_COMMAND_SET_NAMESPACE = int(Cns.COMMAND_SET_NAMESPACE)
_IDENTIFY = int(Admin.IDENTIFY)
_HOST_BEHAVIOR = int(Feature.HOST_BEHAVIOR_SUPPORT)
_FCTYPE = commands.FabricsCommand.FIELDS["fctype"].mask
_SUBJECT_AT = commands.offset_of(Sqe, "cdw10")  # the byte that holds a CNS or a feature identifier
# The admin commands from which the decoder learns how to read and check the others.
INFORMING = frozenset(map(int, {*_DESCRIBING, Admin.FORMAT_NVM}))
_FIRST_VENDOR_IO = 0x80
_RESERVED = Status(0x400).name  # Status Code Type 4h has no codes


def command_layout(sqe: int, admin: bool) -> type[Wire]:
    """Return the layout for these bits. A command that we know only by name is plain dwords."""
    opcode = sqe & 0xFF
    if opcode == FABRICS:
        return _fabrics_layout(sqe & _FCTYPE)
    return (_ADMIN if admin else _IO).get(opcode, Sqe)


@cache
def _fabrics_layout(fctype: int) -> type[Wire]:
    return type(commands.decode_fabrics(fctype.to_bytes(Sqe.SIZE, "little")))


def guess_admin(opcode: int, nsid: int | None) -> bool:
    """Whether a command from an unnamed queue could not be a sound I/O command."""
    if opcode not in ADMIN_OPCODES or opcode in (Io.FLUSH, Io.COPY):
        return False
    reserved = opcode not in IO_OPCODES and opcode < _FIRST_VENDOR_IO
    return reserved or nsid in (0, ALL_NAMESPACES)


def structure_name(sqe: Bits) -> str | None:
    """Return the key in STRUCTURES of the data that an admin command moves."""
    opcode = sqe.value & 0xFF
    subject = sqe.value >> _SUBJECT_AT * 8 & 0xFF
    if opcode != _IDENTIFY:
        is_behavior = opcode in _DESCRIBING and subject == _HOST_BEHAVIOR
        return "host-behavior" if is_behavior else None
    if subject == _COMMAND_SET_NAMESPACE:
        return _BY_COMMAND_SET.get(sqe.get(admin_commands.Identify, "csi"))
    return _BY_CNS.get(subject)


def usable_fields(structure: Wire, known: int) -> set[str]:
    """Return the fields of which `known` has all the bits that matter to Copy.

    Some tools print a field bit by bit, and leave out the bits that mean nothing to them.
    """
    needed = {"oncs": int(Oncs.COPY), "ctratt": ELBAS, "nsfeat": OWN_ATOMICS, "nsattr": 1}
    if isinstance(structure, IdentifyNamespace):
        needed["dps"] = 0xF if structure.pi_type else 0x7
        has_metadata = structure.lbafs[structure.format_index].ms > 0
        needed["flbas"] = flbas(63, extended=has_metadata)
    usable = set()
    for name, field in structure.FIELDS.items():
        mask = field.place(needed[name]) if name in needed else field.mask
        if not mask & ~known:
            usable.add(name)
    return usable


def is_named(status: Status) -> bool:
    """Whether a controller may return this status, which tells sense from a wrong reading."""
    return status.name != _RESERVED


def data_matters(opcode: int, admin: bool | None) -> bool:
    """Whether the decoder reads this command's data. Users' blocks are never kept."""
    if opcode == _COPY:
        return not admin
    return admin is not False and opcode in _DESCRIBING
