"""Admin commands."""

from __future__ import annotations

from enum import IntEnum

from nvmecopy.protocol.entries import Command, opcode
from nvmecopy.protocol.opcodes import Admin
from nvmecopy.protocol.wire import choice, dword, dword_flag, scattered, zero_based

MAX_LBA_FORMATS = 64


class Cns(IntEnum):
    """The Controller or Namespace Structure that an Identify command asks for."""

    NAMESPACE = 0x00
    CONTROLLER = 0x01
    ACTIVE_NAMESPACES = 0x02
    NAMESPACE_DESCRIPTORS = 0x03
    COMMAND_SET_NAMESPACE = 0x05
    COMMAND_SET_CONTROLLER = 0x06
    COMMAND_SET_ACTIVE_NAMESPACES = 0x07
    INDEPENDENT_NAMESPACE = 0x08
    ALLOCATED_NAMESPACES = 0x10
    ALLOCATED_NAMESPACE = 0x11
    NAMESPACE_CONTROLLERS = 0x12
    CONTROLLERS = 0x13
    NAMESPACE_GRANULARITY = 0x16
    COMMAND_SETS = 0x1C


class Csi(IntEnum):
    """A Command Set Identifier."""

    NVM = 0
    KEY_VALUE = 1
    ZONED = 2


class Feature(IntEnum):
    """Feature identifiers, for Get Features and Set Features."""

    ARBITRATION = 0x01
    POWER_MANAGEMENT = 0x02
    TEMPERATURE_THRESHOLD = 0x04
    ERROR_RECOVERY = 0x05
    VOLATILE_WRITE_CACHE = 0x06
    NUMBER_OF_QUEUES = 0x07
    WRITE_ATOMICITY_NORMAL = 0x0A
    ASYNCHRONOUS_EVENT_CONFIGURATION = 0x0B
    TIMESTAMP = 0x0E
    KEEP_ALIVE_TIMER = 0x0F
    LBA_STATUS_INFORMATION = 0x15
    HOST_BEHAVIOR_SUPPORT = 0x16
    COMMAND_SET_PROFILE = 0x19
    HOST_IDENTIFIER = 0x81
    RESERVATION_NOTIFICATION_MASK = 0x82
    RESERVATION_PERSISTENCE = 0x83
    NAMESPACE_WRITE_PROTECTION = 0x84


def _names(values: type[IntEnum]) -> dict[int, str]:
    return {member.value: member.name.replace("_", " ").lower() for member in values}


COMMAND_SET_NAMES = {Csi.NVM.value: "NVM", Csi.KEY_VALUE: "Key Value", Csi.ZONED: "Zoned"}
_CNS_NAMES = _names(Cns)
_FEATURE_NAMES = _names(Feature)


class AdminCommand(Command):
    """A command that goes to the admin queue."""

    ADMIN = True


class Identify(AdminCommand):
    """Identify, which returns the structure that CNS selects."""

    opcode: int = opcode(Admin.IDENTIFY)
    cns: int = dword(
        10, "Controller or Namespace Structure", 7, 0, lambda v: _CNS_NAMES.get(v, ""), hex=True
    )
    cntid: int = dword(10, "Controller Identifier", 31, 16)
    cnssid: int = dword(11, "CNS Specific Identifier", 15, 0)
    csi: int = dword(11, "Command Set Identifier", 31, 24, choice(COMMAND_SET_NAMES))
    uidx: int = dword(14, "UUID Index", 6, 0)


class _FeatureCommand(AdminCommand):
    """What Get Features and Set Features have in common."""

    fid: int = dword(10, "Feature Identifier", 7, 0, lambda v: _FEATURE_NAMES.get(v, ""), hex=True)
    cdw11: int = dword(11, "Feature Specific", hex=True)
    uidx: int = dword(14, "UUID Index", 6, 0)


class GetFeatures(_FeatureCommand):
    """Get Features, which returns a value in Dword 0 or as data."""

    opcode: int = opcode(Admin.GET_FEATURES)
    sel: int = dword(
        10, "Select", 10, 8, choice({0: "current", 1: "default", 2: "saved", 3: "capabilities"})
    )


class SetFeatures(_FeatureCommand):
    """Set Features, which takes a value in Dword 11 or as data."""

    opcode: int = opcode(Admin.SET_FEATURES)
    sv: bool = dword_flag(10, 31, "Save")
    cdw12: int = dword(12, "Feature Specific", hex=True)
    cdw13: int = dword(13, "Feature Specific", hex=True)
    cdw15: int = dword(15, "Feature Specific", hex=True)


class GetLogPage(AdminCommand):
    """Get Log Page, which returns part of a log."""

    opcode: int = opcode(Admin.GET_LOG_PAGE)
    lid: int = dword(10, "Log Page Identifier", 7, 0, hex=True)
    lsp: int = dword(10, "Log Specific Parameter", 14, 8)
    rae: bool = dword_flag(10, 15, "Retain Asynchronous Event")
    numd: int = scattered(
        "Number of Dwords", (10 * 32 + 16, 16), (11 * 32, 16), meaning=zero_based("dword")
    )
    lsi: int = dword(11, "Log Specific Identifier", 31, 16)
    lpo: int = dword(12, "Log Page Offset", 63)
    uidx: int = dword(14, "UUID Index", 6, 0)
    ot: bool = dword_flag(14, 23, "Offset Type")
    csi: int = dword(14, "Command Set Identifier", 31, 24, choice(COMMAND_SET_NAMES))


class FormatNvm(AdminCommand):
    """Format NVM, which erases a namespace and sets its LBA format and PI."""

    opcode: int = opcode(Admin.FORMAT_NVM)
    lbaf: int = scattered("LBA Format", (10 * 32, 4), (10 * 32 + 12, 2))
    mset: bool = dword_flag(10, 4, "Extended Metadata")
    pi: int = dword(
        10,
        "Protection Information",
        7,
        5,
        choice({0: "off", 1: "Type 1", 2: "Type 2", 3: "Type 3"}),
    )
    pil: bool = dword_flag(10, 8, "Protection Information First")
    ses: int = dword(
        10, "Secure Erase Settings", 11, 9, choice({0: "none", 1: "user data", 2: "cryptographic"})
    )
