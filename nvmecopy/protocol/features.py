"""The data structures of features."""

from __future__ import annotations

from nvmecopy.protocol.commands.copy import describe_formats
from nvmecopy.protocol.wire import Wire, choice, number

DULBE = 1 << 16  # in the Error Recovery feature

_SWITCH = choice({0: "off", 1: "on"})


class HostBehavior(Wire):
    """Host Behavior Support, feature 16h (TP4130a, Figure 351)."""

    SIZE = 512

    acre: int = number(0, 1, "Advanced Command Retry Enable", _SWITCH)
    etdas: int = number(1, 1, "Extended Telemetry Data Area 4 Supported", _SWITCH)
    lbafee: int = number(2, 1, "LBA Format Extension Enable", _SWITCH)
    cdfe: int = number(4, 2, "Copy Descriptor Formats Enable", describe_formats)
