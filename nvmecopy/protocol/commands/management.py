"""Namespace Management and Attachment, Sanitize and Get LBA Status."""

from __future__ import annotations

import struct
from collections.abc import Sequence

from nvmecopy.protocol.commands.admin import COMMAND_SET_NAMES, MAX_LBA_FORMATS, AdminCommand
from nvmecopy.protocol.entries import opcode
from nvmecopy.protocol.opcodes import Admin
from nvmecopy.protocol.wire import Wire, array, choice, dword, dword_flag, flag, number, zero_based

CREATE, DELETE = range(2)
ATTACH, DETACH = range(2)
EXIT_FAILURE_MODE, BLOCK_ERASE, OVERWRITE, CRYPTO_ERASE = range(1, 5)
UNTRACKED_LBAS = 0x10
TRACKED_LBAS = 0x11
MORE_DESCRIPTORS = 1
ALL_DESCRIPTORS = 2


class NamespaceManagement(AdminCommand):
    """Namespace Management, which creates or deletes a namespace."""

    opcode: int = opcode(Admin.NAMESPACE_MANAGEMENT)
    sel: int = dword(10, "Select", 3, 0, choice({CREATE: "create", DELETE: "delete"}))
    csi: int = dword(11, "Command Set Identifier", 31, 24, choice(COMMAND_SET_NAMES))


class NewNamespace(Wire):
    """The fields that the host specifies for a create (TP4068c, Figure X2_A)."""

    SIZE = 4096

    nsze: int = number(0, 8, "Namespace Size")
    ncap: int = number(8, 8, "Namespace Capacity")
    flbas: int = number(26, 1, "Formatted LBA Size", hex=True)
    dps: int = number(29, 1, "Data Protection Settings", hex=True)
    nmic: int = number(30, 1, "Multi-Path and Sharing", hex=True)
    lbstm: int = number(384, 8, "Logical Block Storage Tag Mask", hex=True)


class NamespaceAttachment(AdminCommand):
    """Namespace Attachment, which attaches a namespace to controllers or detaches it."""

    opcode: int = opcode(Admin.NAMESPACE_ATTACHMENT)
    sel: int = dword(10, "Select", 3, 0, choice({ATTACH: "attach", DETACH: "detach"}))


def encode_controller_list(cntlids: Sequence[int]) -> bytes:
    listed = cntlids[:2047]
    return struct.pack(f"<{len(listed) + 1}H", len(listed), *listed).ljust(4096, b"\0")


def decode_controller_list(raw: bytes) -> list[int]:
    count, *cntlids = struct.unpack_from("<2048H", raw)
    return cntlids[:count]


class IndependentNamespace(Wire):
    """The Identify data that a namespace of any command set has (CNS 08h)."""

    SIZE = 4096

    nsfeat: int = number(0, 1, "Common Namespace Features", hex=True)
    nmic: int = number(1, 1, "Multi-Path and Sharing", hex=True)
    rescap: int = number(2, 1, "Reservation Capabilities", hex=True)
    anagrpid: int = number(4, 4, "ANA Group Identifier")
    nsattr: int = number(8, 1, "Namespace Attributes", hex=True)
    endgid: int = number(12, 2, "Endurance Group Identifier")
    nstat: int = number(14, 1, "Namespace Status")


class Granularity(Wire):
    """One descriptor of the Namespace Granularity List."""

    SIZE = 16

    nszegran: int = number(0, 8, "Namespace Size Granularity")
    ncapgran: int = number(8, 8, "Namespace Capacity Granularity")


class GranularityList(Wire):
    """The Namespace Granularity List, CNS 16h (TP4068c, Figure 255)."""

    SIZE = 4096

    per_format: bool = flag(0, 0, "Granularity Descriptor Mapping")
    nd: int = number(4, 1, "Number of Descriptors", zero_based("descriptor"))
    entries: tuple[Granularity, ...] = array(32, Granularity, MAX_LBA_FORMATS, "Descriptors")


class Sanitize(AdminCommand):
    """Sanitize, which erases every namespace of the subsystem."""

    opcode: int = opcode(Admin.SANITIZE)
    sanact: int = dword(
        10,
        "Sanitize Action",
        2,
        0,
        choice({1: "exit failure mode", 2: "block erase", 3: "overwrite", 4: "crypto erase"}),
    )
    ause: bool = dword_flag(10, 3, "Allow Unrestricted Sanitize Exit")
    owpass: int = dword(10, "Overwrite Pass Count", 7, 4, lambda value: f"{value or 16} passes")
    oipbp: bool = dword_flag(10, 8, "Invert Pattern Between Passes")
    ndas: bool = dword_flag(10, 9, "No-Deallocate After Sanitize")
    ovrpat: int = dword(11, "Overwrite Pattern")


class GetLbaStatus(AdminCommand):
    """Get LBA Status, which lists the blocks that may be unreadable."""

    opcode: int = opcode(Admin.GET_LBA_STATUS)
    slba: int = dword(10, "Starting LBA", 63)
    mndw: int = dword(12, "Maximum Number of Dwords", meaning=zero_based("dword"))
    rl: int = dword(13, "Range Length", 15, 0)
    atype: int = dword(13, "Action Type", 31, 24)


class LbaStatusHeader(Wire):
    """What precedes the descriptors that Get LBA Status returns."""

    SIZE = 8

    nlsd: int = number(0, 4, "Number of LBA Status Descriptors")
    cmpc: int = number(4, 1, "Completion Condition")


class LbaStatus(Wire):
    """The data that Get LBA Status returns (TP4065a, Figure 345)."""

    SIZE = 16

    dslba: int = number(0, 8, "Descriptor Starting LBA")
    nlb: int = number(8, 4, "Number of Logical Blocks", zero_based("block"))
    unrecoverable: bool = flag(13, 0, "May Give Unrecovered Read Error")
    uncorrectable: bool = flag(13, 1, "Written with Write Uncorrectable")
