"""The Identify structures of a namespace. Field names equal nvme-cli's JSON keys."""

from __future__ import annotations

import struct
from typing import Any

from nvmecopy.protocol.commands.admin import MAX_LBA_FORMATS
from nvmecopy.protocol.protection.guard import GUARDS_BY_PIF
from nvmecopy.protocol.wire import Wire, array, bit_names, bits, blob, choice, number, zero_based

PIF_QUALIFIED = 3

# The bits of NSFEAT.
OWN_ATOMICS = 1 << 1
DULBE_SUPPORTED = 1 << 2
PREFERRED_WRITES = 1 << 4
OPTPERF = 3 << 4  # any value but 0 says that NPWG and NPWA are given
MULTIPLE_ATOMICITY = 1 << 6

STCRS = 1 << 2  # in PIC

# Namespace identifier types in the list of CNS 03h.
NIDT_EUI64 = 1
NIDT_NGUID = 2
NIDT_UUID = 3
NIDT_CSI = 4

_GUARDS = {pif: f"{guard.bits}b guard" for pif, guard in GUARDS_BY_PIF.items()}
_BLOCKS = zero_based("block")
_NSFEAT = bit_names(
    {
        0: "thin provisioning",
        1: "own atomic sizes",
        2: "error on unwritten blocks",
        3: "identifiers never reused",
        4: "preferred write sizes",
        5: "preferred write and large deallocate sizes",
        6: "multiple atomicity mode",
        7: "preferred read sizes",
    }
)
_RESCAP = bit_names(
    {
        0: "persist through power loss",
        1: "Write Exclusive",
        2: "Exclusive Access",
        3: "Write Exclusive Registrants Only",
        4: "Exclusive Access Registrants Only",
        5: "Write Exclusive All Registrants",
        6: "Exclusive Access All Registrants",
        7: "Ignore Existing Key",
    }
)
_PIC = bit_names(
    {
        0: "storage tags with the 16b guard",
        1: "16b storage tag mask is all ones",
        2: "Copy checks source storage tags (STCRS)",
        3: "qualified formats (QPIFS)",
    }
)


def _flbas(value: int) -> str:
    metadata = "extended" if value & 0x10 else "separate"
    return f"LBA format {value & 15 | value >> 1 & 0x30}, {metadata} metadata"


def _dps(value: int) -> str:
    if not value & 7:
        return "no PI"
    return f"Type {value & 7}, PI {'first' if value & 8 else 'last'} in the metadata"


def _dlfeat(value: int) -> str:
    reads = {0: "reads not reported", 1: "reads as 00h", 2: "reads as FFh"}.get(
        value & 7, "reserved"
    )
    deallocates = ", Write Zeroes can deallocate" if value & 8 else ""
    return f"{reads}{deallocates}, guard is {'the CRC' if value & 0x10 else 'all ones'}"


def _copy_limit(value: int) -> str:
    return f"{value} blocks" if value else "0: no Copy can succeed"


def _boundary(value: int) -> str:
    return _BLOCKS(value) if value else "no boundaries"


class LbaFormat(Wire):
    """The data and metadata sizes of one LBA format."""

    SIZE = 4

    ms: int = bits(0, 15, 0, "Metadata Size")
    ds: int = bits(0, 23, 16, "LBA Data Size", lambda v: f"{1 << v} bytes" if v else "unavailable")
    rp: int = bits(
        0,
        25,
        24,
        "Relative Performance",
        choice({0: "best", 1: "better", 2: "good", 3: "degraded"}),
    )


class IdentifyNamespace(Wire):
    """Identify Namespace (CNS 00h)."""

    SIZE = 4096

    nsze: int = number(0, 8, "Namespace Size")
    ncap: int = number(8, 8, "Namespace Capacity")
    nuse: int = number(16, 8, "Namespace Utilization")
    nsfeat: int = number(24, 1, "Namespace Features", _NSFEAT, hex=True)
    nlbaf: int = number(25, 1, "Number of LBA Formats", zero_based("format"))
    flbas: int = number(26, 1, "Formatted LBA Size", _flbas, hex=True)
    mc: int = number(
        27, 1, "Metadata Capabilities", bit_names({0: "extended", 1: "separate"}), hex=True
    )
    dpc: int = number(
        28,
        1,
        "Data Protection Capabilities",
        bit_names({0: "Type 1", 1: "Type 2", 2: "Type 3", 3: "PI first", 4: "PI last"}),
        hex=True,
    )
    dps: int = number(29, 1, "Data Protection Settings", _dps, hex=True)
    nmic: int = number(
        30, 1, "Multi-Path and Sharing", bit_names({0: "shared", 1: "dispersed"}), hex=True
    )
    rescap: int = number(31, 1, "Reservation Capabilities", _RESCAP, hex=True)
    fpi: int = number(32, 1, "Format Progress Indicator")
    dlfeat: int = number(33, 1, "Deallocated Blocks", _dlfeat, hex=True)
    nawun: int = number(34, 2, "Atomic Write Unit Normal", _BLOCKS)
    nawupf: int = number(36, 2, "Atomic Write Unit Power Fail", _BLOCKS)
    nacwu: int = number(38, 2, "Atomic Compare and Write Unit", _BLOCKS)
    nabsn: int = number(40, 2, "Atomic Boundary Size Normal", _boundary)
    nabo: int = number(42, 2, "Atomic Boundary Offset")
    nabspf: int = number(44, 2, "Atomic Boundary Size Power Fail", _boundary)
    noiob: int = number(46, 2, "Optimal I/O Boundary", lambda v: f"{v} blocks" if v else "none")
    nvmcap: int = number(48, 16, "NVM Capacity")
    npwg: int = number(64, 2, "Preferred Write Granularity", _BLOCKS)
    npwa: int = number(66, 2, "Preferred Write Alignment", _BLOCKS)
    npdg: int = number(68, 2, "Preferred Deallocate Granularity", _BLOCKS)
    npda: int = number(70, 2, "Preferred Deallocate Alignment", _BLOCKS)
    nows: int = number(72, 2, "Optimal Write Size", _BLOCKS)
    mssrl: int = number(74, 2, "Maximum Single Source Range Length", _copy_limit)
    mcl: int = number(76, 4, "Maximum Copy Length", _copy_limit)
    msrc: int = number(80, 1, "Maximum Source Range Count", zero_based("range"))
    kpios: int = number(81, 1, "Key Per I/O Status")
    nulbaf: int = number(82, 1, "Number of Unique LBA Formats")
    kpiodaag: int = number(84, 4, "Key Per I/O Alignment")
    anagrpid: int = number(92, 4, "ANA Group Identifier")
    nsattr: int = number(99, 1, "Namespace Attributes", bit_names({0: "write protected"}), hex=True)
    nvmsetid: int = number(100, 2, "NVM Set Identifier")
    endgid: int = number(102, 2, "Endurance Group Identifier")
    nguid: bytes = blob(104, 16, "Globally Unique Identifier")
    eui64: bytes = blob(120, 8, "IEEE Extended Unique Identifier")
    lbafs: tuple[LbaFormat, ...] = array(128, LbaFormat, MAX_LBA_FORMATS, "LBA Formats")

    @property
    def format_count(self) -> int:
        return min(self.nlbaf + 1 + self.nulbaf, MAX_LBA_FORMATS)

    @property
    def format_index(self) -> int:
        """The LBA format in use. FLBAS bits 6:5 count only where there are more than 16."""
        return self.flbas & 15 | (self.flbas >> 1 & 0x30 if self.format_count > 16 else 0)

    @property
    def pi_type(self) -> int:
        return self.dps & 7

    @property
    def pi_first(self) -> bool:
        return bool(self.dps & 8)

    @property
    def write_protected(self) -> bool:
        return bool(self.nsattr & 1)

    @property
    def preferred_write(self) -> tuple[int, int]:
        """The granularity and the alignment of fast writes, in blocks. 1 is no preference."""
        return (self.npwg + 1, self.npwa + 1) if self.nsfeat & OPTPERF else (1, 1)

    def listed(self) -> dict[str, Any]:
        return super().listed() | {"lbafs": self.lbafs[: self.format_count]}

    def to_json(self) -> dict[str, Any]:
        # As nvme-cli does: the vendor's bytes, up to the first zero.
        return super().to_json() | {"vs": list(bytes(self)[384:].partition(b"\0")[0])}


def flbas(index: int, *, extended: bool) -> int:
    return index & 15 | extended << 4 | (index & 0x30) << 1


class ExtendedLbaFormat(Wire):
    """The guard and storage tag size of one LBA format."""

    SIZE = 4

    sts: int = bits(0, 6, 0, "Storage Tag Size")
    pif: int = bits(0, 8, 7, "PI Format", choice(_GUARDS | {PIF_QUALIFIED: "see QPIF"}))
    qpif: int = bits(0, 12, 9, "Qualified PI Format", choice(_GUARDS))


class NvmNamespace(Wire):
    """A namespace's guards and tags (CNS 05h). Identify Namespace says how many formats count."""

    SIZE = 4096

    lbstm: int = number(0, 8, "Logical Block Storage Tag Mask", hex=True)
    pic: int = number(8, 1, "Protection Information Capabilities", _PIC, hex=True)
    pifa: int = number(
        9,
        1,
        "PI Format Attribute",
        choice({0: "bit masking", 1: "byte masking", 2: "no masking"}),
    )
    elbafs: tuple[ExtendedLbaFormat, ...] = array(
        12, ExtendedLbaFormat, MAX_LBA_FORMATS, "Extended LBA Formats"
    )
    npdgl: int = number(268, 4, "Preferred Deallocate Granularity Large")
    nprg: int = number(272, 4, "Preferred Read Granularity", _BLOCKS)
    npra: int = number(276, 4, "Preferred Read Alignment", _BLOCKS)
    nors: int = number(280, 4, "Optimal Read Size", _BLOCKS)
    npdal: int = number(284, 4, "Preferred Deallocate Alignment Large")
    lbapss: int = number(288, 4, "LBA Format Placement Shard Size")
    tlbaag: int = number(292, 4, "Tracked LBA Allocation Granularity")


class ZoneFormat(Wire):
    """The zone size of one LBA format."""

    SIZE = 16

    zsze: int = number(0, 8, "Zone Size")
    zdes: int = number(8, 1, "Zone Descriptor Extension Size")


def _resources(value: int) -> str:
    return "no limit" if value == 0xFFFF_FFFF else zero_based("zone")(value)


class ZonedNamespace(Wire):
    """A namespace's zone sizes and limits (CNS 05h of the Zoned Namespace command set)."""

    SIZE = 4096

    zoc: int = number(
        0,
        2,
        "Zone Operation Characteristics",
        bit_names({0: "variable capacity", 1: "excursions"}),
        hex=True,
    )
    ozcs: int = number(
        2,
        2,
        "Optional Zoned Commands",
        bit_names({0: "read across zones", 1: "random write area"}),
        hex=True,
    )
    mar: int = number(4, 4, "Maximum Active Resources", _resources)
    mor: int = number(8, 4, "Maximum Open Resources", _resources)
    rrl: int = number(12, 4, "Reset Recommended Limit")
    frl: int = number(16, 4, "Finish Recommended Limit")
    lbafe: tuple[ZoneFormat, ...] = array(
        2816, ZoneFormat, MAX_LBA_FORMATS, "LBA Format Extensions"
    )


def decode_nsid_list(raw: bytes) -> list[int]:
    return [nsid for (nsid,) in struct.iter_unpack("<I", raw) if nsid]


def encode_nsid_list(nsids: list[int]) -> bytes:
    return b"".join(nsid.to_bytes(4, "little") for nsid in nsids[:1024]).ljust(4096, b"\0")


def decode_identifiers(raw: bytes) -> dict[int, bytes]:
    """Decode the Namespace Identification Descriptor list (CNS 03h), by identifier type."""
    found = {}
    at = 0
    while at + 4 <= len(raw) and raw[at + 1]:
        end = at + 4 + raw[at + 1]
        found[raw[at]] = raw[at + 4 : end]
        at = end
    return found


def encode_identifiers(identifiers: dict[int, bytes]) -> bytes:
    entries = (bytes([kind, len(value), 0, 0]) + value for kind, value in identifiers.items())
    return b"".join(entries).ljust(4096, b"\0")
