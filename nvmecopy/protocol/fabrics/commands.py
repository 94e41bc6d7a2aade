"""NVMe over Fabrics: its commands, SGL descriptors, properties, names and the discovery log."""

from __future__ import annotations

import struct
from enum import IntEnum
from typing import ClassVar

from nvmecopy.errors import InputError
from nvmecopy.protocol.entries import opcode
from nvmecopy.protocol.opcodes import FABRICS
from nvmecopy.protocol.status import Status, status_name
from nvmecopy.protocol.wire import (
    Dwords,
    Uuid,
    Wire,
    bit_names,
    bits,
    choice,
    dword,
    flag,
    number,
    packer,
    text,
    zero_based,
)
from nvmecopy.text.redaction import hide_secrets
from nvmecopy.text.wording import quote

DISCOVERY_NQN = "nqn.2014-08.org.nvmexpress.discovery"
DISCOVERY_LOG = 0x70
IO_PORT = 4420
DISCOVERY_PORT = 8009
DYNAMIC_CONTROLLER = 0xFFFF  # as CNTLID: any new controller
ADMIN_QUEUE_SIZE = 32  # every controller allows this many entries
TCP = 3  # as TRTYPE
SECURE_CHANNEL_REQUIRED = 1  # as bits 1:0 of TREQ
_LONGEST_NQN = 223


class Fctype(IntEnum):
    """The Fabrics command types. As in an opcode, bits 1:0 give the direction of the data."""

    PROPERTY_SET = 0x00
    CONNECT = 0x01
    PROPERTY_GET = 0x04
    AUTHENTICATION_SEND = 0x05
    AUTHENTICATION_RECEIVE = 0x06
    DISCONNECT = 0x08


class FabricsCode(IntEnum):
    """The statuses that have a meaning of their own for Fabrics commands."""

    INCOMPATIBLE_FORMAT = 0x180
    CONTROLLER_BUSY = 0x181
    INVALID_PARAMETERS = 0x182
    INVALID_HOST = 0x184
    AUTHENTICATION_REQUIRED = 0x191


class Property(IntEnum):
    """The offsets of a controller's properties, which over PCIe are its registers."""

    CAP = 0x00
    VS = 0x08
    CC = 0x14
    CSTS = 0x1C
    CRTO = 0x68


class Subtype(IntEnum):
    """What an entry of the discovery log leads to."""

    REFERRAL = 1
    NVM = 2
    CURRENT_DISCOVERY = 3


# The last byte of an SGL descriptor: its type and subtype.
SGL_IN_CAPSULE = 0x01
SGL_TRANSPORT = 0x5A
# In Dword 0 of a successful Connect: authentication is required, then a secure channel too.
ATR = 1 << 17
ASCR = 1 << 18
IN_CONNECT_DATA = 1 << 16  # in Dword 0 of a failed Connect, beside the offset of the bad field

FCTYPE_NAMES = {kind.value: kind.name.replace("_", " ").title() for kind in Fctype}
_PROPERTY_NAMES = choice({item.value: item.name for item in Property})


def offset_of(layout: type[Wire], name: str) -> int:
    """Return the byte at which a field starts, which is how errors on a fabric name it."""
    return layout.FIELDS[name].spans[0][0] // 8


def _fctype(value: int) -> int:
    field: int = dword(1, "Fabrics Command Type", 7, 0, choice(FCTYPE_NAMES), default=value)
    return field


class FabricsCommand(Dwords):
    """A command with opcode 7Fh, on any queue. FCTYPE lies where others have their NSID."""

    SIZE = 64
    LABEL = "CDW"
    ADMIN: ClassVar[bool] = True

    opcode: int = opcode(FABRICS)
    psdt: int = dword(0, "PRP or SGL", 15, 14)
    cid: int = dword(0, "Command Identifier", 31, 16)
    fctype: int = _fctype(0)
    dptr: int = dword(6, "Data Pointer", 127, hex=True)


class Connect(FabricsCommand):
    """The first command on a queue. On the admin queue it makes the controller."""

    fctype: int = _fctype(Fctype.CONNECT)
    recfmt: int = dword(10, "Record Format", 15, 0)
    qid: int = dword(10, "Queue Identifier", 31, 16)
    sqsize: int = dword(11, "Submission Queue Size", 15, 0, zero_based("slot"))
    cattr: int = dword(11, "Connect Attributes", 23, 16, bit_names({2: "no SQ flow control"}))
    kato: int = dword(12, "Keep Alive Timeout", meaning=lambda v: f"{v} ms" if v else "none")


NO_FLOW_CONTROL = 1 << 2  # in CATTR


class _PropertyCommand(FabricsCommand):
    """The fields that name a property."""

    attrib: int = dword(10, "Property Size", 2, 0, choice({0: "4 bytes", 1: "8 bytes"}))
    ofst: int = dword(11, "Offset", meaning=_PROPERTY_NAMES)


class PropertyGet(_PropertyCommand):
    """Reads a property, whose value comes in Dwords 0 and 1 of the completion."""

    fctype: int = _fctype(Fctype.PROPERTY_GET)


class PropertySet(_PropertyCommand):
    """Writes a property."""

    value: int = dword(12, "Value", 63)


class _AuthenticationCommand(FabricsCommand):
    """The fields that name a security protocol."""

    spsp0: int = dword(10, "SP Specific 0", 15, 8, default=1)
    spsp1: int = dword(10, "SP Specific 1", 23, 16, default=1)
    secp: int = dword(10, "Security Protocol", 31, 24, choice({0xE9: "NVMe"}), default=0xE9)

    @property
    def in_band(self) -> bool:
        """Whether it carries a message of NVMe's own in-band authentication."""
        return (self.secp, self.spsp0, self.spsp1) == (0xE9, 1, 1)


class AuthenticationSend(_AuthenticationCommand):
    """Carries a message of authentication to the controller."""

    fctype: int = _fctype(Fctype.AUTHENTICATION_SEND)
    tl: int = dword(11, "Transfer Length")


class AuthenticationReceive(_AuthenticationCommand):
    """Fetches the controller's next message of authentication."""

    fctype: int = _fctype(Fctype.AUTHENTICATION_RECEIVE)
    al: int = dword(11, "Allocation Length")


_COMMANDS: dict[int, type[FabricsCommand]] = {
    Fctype.AUTHENTICATION_SEND: AuthenticationSend,
    Fctype.AUTHENTICATION_RECEIVE: AuthenticationReceive,
    Fctype.CONNECT: Connect,
    Fctype.PROPERTY_GET: PropertyGet,
    Fctype.PROPERTY_SET: PropertySet,
}
_FCTYPE_AT = offset_of(FabricsCommand, "fctype")


def decode_fabrics(sqe: bytes) -> FabricsCommand:
    return _COMMANDS.get(sqe[_FCTYPE_AT], FabricsCommand).decode(sqe)


def direction(sqe: bytes) -> int:
    """Return the byte that gives a command's direction: its opcode, or its FCTYPE."""
    return sqe[_FCTYPE_AT] if sqe[0] == FABRICS else sqe[0]


def describe_status(status: Status) -> str:
    """Describe the status of a Fabrics command, whose codes have names of their own."""
    return str(status).replace(status.name, status_name(status.code, fabrics=True), 1)


class Sgl(Wire):
    """The data pointer of a command in a capsule."""

    SIZE = 16

    address: int = number(0, 8, "Address or Offset")
    length: int = number(8, 4, "Length")
    identifier: int = number(
        15, 1, "SGL Identifier", choice({SGL_IN_CAPSULE: "in capsule", SGL_TRANSPORT: "transport"})
    )


# These run once for every command, so they work on bytes. Tests hold them to the layouts.
_CID_AT = offset_of(FabricsCommand, "cid")
_DPTR_AT = offset_of(FabricsCommand, "dptr")
_SGL = packer(Sgl)
_ADDRESSING = struct.Struct(f"<{_CID_AT}xH{_DPTR_AT - _CID_AT - 2}x{_SGL.format[1:]}")


def addressing(sqe: bytes) -> tuple[int, int, int, int]:
    """Return a capsule's command identifier, and its SGL's address, length and identifier."""
    return _ADDRESSING.unpack_from(sqe)


def addressed(sqe: bytes, cid: int, length: int, identifier: int) -> bytes:
    """Return `sqe` as it goes into a capsule: with a command identifier and one SGL descriptor."""
    first = bytes((sqe[0], sqe[1] & 0x3F | 0x40, cid & 0xFF, cid >> 8))  # PSDT 01b
    sgl = _SGL.pack(0, length, identifier)
    return first + sqe[len(first) : _DPTR_AT] + sgl + sqe[_DPTR_AT + Sgl.SIZE :]


class ConnectData(Wire):
    """The data of Connect: who asks for which subsystem and controller."""

    SIZE = 1024

    hostid: bytes = number(0, 16, "Host Identifier", kind=Uuid)
    cntlid: int = number(16, 2, "Controller ID")
    subnqn: str = text(256, 256, "Subsystem NQN", pad=b"\0")
    hostnqn: str = text(512, 256, "Host NQN", pad=b"\0")


def explain_connect(status: Status, dw0: int) -> str:
    """Say what Dword 0 of a Connect's completion means, or return "" where it means nothing."""
    if status.ok:
        controller = f"controller {dw0 & 0xFFFF}"
        if dw0 & ASCR:
            return f"{controller}; the target requires authentication and then TLS"
        if dw0 & ATR:
            return f"{controller}; the target requires authentication"
        return controller
    if status.code != FabricsCode.INVALID_PARAMETERS:
        return ""
    layout: type[Wire] = Connect
    place = "command"
    if dw0 & IN_CONNECT_DATA:
        layout = ConnectData
        place = "data"
    at = dw0 & 0xFFFF
    titles = ""
    for name, field in layout.FIELDS.items():
        if offset_of(layout, name) == at:
            titles += f"{field.title}, "
    return f"the invalid parameter is {titles}at byte {at} of the {place}"


class Capabilities(Wire):
    """The property CAP."""

    SIZE = 8

    mqes: int = bits(0, 15, 0, "Maximum Queue Entries Supported", zero_based("slot"))
    cqr: bool = flag(0, 16, "Contiguous Queues Required")
    to: int = bits(0, 31, 24, "Timeout", lambda value: f"{value * 500} ms")
    dstrd: int = bits(0, 35, 32, "Doorbell Stride")
    ncss: bool = flag(0, 37, "NVM Command Set Support")
    iocss: bool = flag(0, 43, "I/O Command Set Support")
    mpsmin: int = bits(0, 51, 48, "Memory Page Size Minimum")
    mpsmax: int = bits(0, 55, 52, "Memory Page Size Maximum")
    crwms: bool = flag(0, 59, "Controller Ready With Media Support")


ALL_COMMAND_SETS = 6  # as CC.CSS
SHUTDOWN_COMPLETE = 2  # as CSTS.SHST


class Configuration(Wire):
    """The property CC."""

    SIZE = 4

    en: bool = flag(0, 0, "Enable")
    css: int = bits(0, 6, 4, "I/O Command Set Selected")
    mps: int = bits(0, 10, 7, "Memory Page Size")
    ams: int = bits(0, 13, 11, "Arbitration Mechanism Selected")
    shn: int = bits(0, 15, 14, "Shutdown Notification")
    iosqes: int = bits(0, 19, 16, "I/O Submission Queue Entry Size")
    iocqes: int = bits(0, 23, 20, "I/O Completion Queue Entry Size")


class ControllerStatus(Wire):
    """The property CSTS."""

    SIZE = 4

    rdy: bool = flag(0, 0, "Ready")
    cfs: bool = flag(0, 1, "Controller Fatal Status")
    shst: int = bits(0, 3, 2, "Shutdown Status")


class DiscoveryHeader(Wire):
    """The start of the discovery log. Its entries follow."""

    SIZE = 1024

    genctr: int = number(0, 8, "Generation Counter")
    numrec: int = number(8, 8, "Number of Records")
    recfmt: int = number(16, 2, "Record Format")


class DiscoveryEntry(Wire):
    """One subsystem on one port, in the discovery log."""

    SIZE = 1024

    trtype: int = number(
        0, 1, "Transport Type", choice({1: "rdma", 2: "fc", 3: "tcp", 254: "loop"})
    )
    adrfam: int = number(1, 1, "Address Family", choice({1: "ipv4", 2: "ipv6", 3: "ib", 4: "fc"}))
    subtype: int = number(2, 1, "Subsystem Type", choice({1: "referral", 2: "NVM", 3: "discovery"}))
    treq: int = number(3, 1, "Transport Requirements")
    portid: int = number(4, 2, "Port ID")
    cntlid: int = number(6, 2, "Controller ID")
    asqsz: int = number(8, 2, "Admin Max SQ Size")
    eflags: int = number(10, 2, "Entry Flags")
    trsvcid: str = text(32, 32, "Transport Service Identifier")
    subnqn: str = text(256, 256, "Subsystem NQN", pad=b"\0")
    traddr: str = text(512, 256, "Transport Address")
    sectype: int = number(768, 1, "Security Type", choice({0: "none", 1: "TLS 1.2", 2: "TLS 1.3"}))

    @property
    def needs_tls(self) -> bool:
        secure_channel = self.treq & 0b11
        return secure_channel == SECURE_CHANNEL_REQUIRED

    def listed(self) -> dict[str, object]:
        padded = {"trsvcid": self.trsvcid.strip(), "traddr": self.traddr.strip()}
        return super().listed() | padded


def check_nqn(nqn: str, place: str) -> str:
    """Return `nqn`, if it can go on the wire. Targets accept names in any style, so we do too."""
    if hide_secrets(nqn) != nqn:
        raise InputError(f"{place}: this is a key, and an NQN travels in the clear. Give a name.")
    if not nqn or not nqn.isprintable() or nqn != nqn.strip():
        raise InputError(
            f"{place}: {quote(nqn)} is not an NQN. One looks like nqn.2014-08.org.example:name."
        )
    if len(nqn.encode()) > _LONGEST_NQN:
        raise InputError(f"{place}: an NQN holds at most {_LONGEST_NQN} bytes. Shorten it.")
    return nqn
