"""The data structures of features."""

from __future__ import annotations

from enum import IntEnum

from nvmecopy.protocol.commands.admin import Feature
from nvmecopy.protocol.commands.copy import describe_formats
from nvmecopy.protocol.wire import Wire, choice, number

DULBE = 1 << 16  # in the Error Recovery feature

_SWITCH = choice({0: "off", 1: "on"})

_LBA_RANGE_TYPE = 0x03
_HOST_MEMORY_BUFFER = 0x0D
NAMESPACE_FEATURES = (
    *(_LBA_RANGE_TYPE, Feature.ERROR_RECOVERY, Feature.NAMESPACE_WRITE_PROTECTION),
    *(Feature.RESERVATION_NOTIFICATION_MASK, Feature.RESERVATION_PERSISTENCE),
)
# The bytes of data that a feature has beside its dwords, by identifier.
_DATA_LENGTHS = {0x0C: 256, 0x0E: 8, 0x13: 512, 0x16: 512} | dict.fromkeys(
    (_LBA_RANGE_TYPE, _HOST_MEMORY_BUFFER, 0x1C, 0x7D, 0x7E, 0x7F), 4096
)


class Select(IntEnum):
    """Which of a feature's values Get Features returns."""

    CURRENT = 0
    DEFAULT = 1
    SAVED = 2
    CAPABILITIES = 3


class WriteProtection(IntEnum):
    """The states of Namespace Write Protection, feature 84h."""

    NONE = 0
    PROTECTED = 1
    UNTIL_POWER_CYCLE = 2
    PERMANENT = 3


def data_length(fid: int, cdw11: int, *, setting: bool = False) -> int:
    """Return the size of a standard feature's data, and 0 for one that has none or is unknown."""
    if fid == Feature.HOST_IDENTIFIER:
        return 16 if cdw11 & 1 else 8
    if setting and fid == _HOST_MEMORY_BUFFER:
        return 0  # only Get Features has data
    return _DATA_LENGTHS.get(fid, 0)


class HostBehavior(Wire):
    """Host Behavior Support, feature 16h (TP4130a, Figure 351)."""

    SIZE = 512

    acre: int = number(0, 1, "Advanced Command Retry Enable", _SWITCH)
    etdas: int = number(1, 1, "Extended Telemetry Data Area 4 Supported", _SWITCH)
    lbafee: int = number(2, 1, "LBA Format Extension Enable", _SWITCH)
    hdisns: int = number(3, 1, "Host Dispersed Namespace Support", _SWITCH)
    cdfe: int = number(4, 2, "Copy Descriptor Formats Enable", describe_formats, hex=True)
