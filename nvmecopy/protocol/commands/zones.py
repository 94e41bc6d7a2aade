"""The Zoned Namespace command set's management commands and reports."""

from __future__ import annotations

from enum import IntEnum
from typing import Literal

from nvmecopy.protocol.entries import Command, opcode
from nvmecopy.protocol.opcodes import Io
from nvmecopy.protocol.wire import Wire, bits, choice, dword, dword_flag, number, zero_based


class ZoneState(IntEnum):
    """The states of a zone, as a zone descriptor numbers them."""

    EMPTY = 0x1
    IMPLICITLY_OPEN = 0x2
    EXPLICITLY_OPEN = 0x3
    CLOSED = 0x4
    READ_ONLY = 0xD
    FULL = 0xE
    OFFLINE = 0xF


class ZoneAction(IntEnum):
    """What Zone Management Send does to a zone."""

    CLOSE = 1
    FINISH = 2
    OPEN = 3
    RESET = 4
    OFFLINE = 5


_UNWRITABLE = (ZoneState.FULL, ZoneState.READ_ONLY, ZoneState.OFFLINE)
STATE_NAMES = {state.value: state.name.replace("_", " ").lower() for state in ZoneState}


class ZoneManagementSend(Command):
    """Zone Management Send, which changes the state of one zone or of all."""

    opcode: int = opcode(Io.ZONE_MANAGEMENT_SEND)
    slba: int = dword(10, "Starting LBA", 63)
    zsa: int = dword(13, "Zone Send Action", 7, 0, choice({a: a.name.lower() for a in ZoneAction}))
    select_all: bool = dword_flag(13, 8, "Select All")


class ZoneManagementReceive(Command):
    """Zone Management Receive, which reports zones from an LBA on."""

    opcode: int = opcode(Io.ZONE_MANAGEMENT_RECEIVE)
    slba: int = dword(10, "Starting LBA", 63)
    numd: int = dword(12, "Number of Dwords", meaning=zero_based("dword"))
    zra: int = dword(13, "Zone Receive Action", 7, 0, choice({0: "report", 1: "extended report"}))
    zrasf: int = dword(13, "Zone State Filter", 15, 8)
    partial: bool = dword_flag(13, 16, "Partial Report")


class ZoneReportHeader(Wire):
    """What precedes the zone descriptors in a report."""

    SIZE = 64

    nr_zones: int = number(0, 8, "Number of Zones")


class Zone(Wire):
    """A zone descriptor, as Report Zones returns it."""

    SIZE = 64

    zt: int = bits(0, 3, 0, "Zone Type", choice({2: "sequential write required"}), default=2)
    zs: int = bits(1, 7, 4, "Zone State", choice(STATE_NAMES))
    za: int = number(2, 1, "Zone Attributes")
    zai: int = number(3, 1, "Zone Attributes Information")
    zcap: int = number(8, 8, "Zone Capacity")
    zslba: int = number(16, 8, "Zone Start LBA")
    wp: int = number(24, 8, "Write Pointer")

    def obstacle(self, start: int, end: int) -> Literal["state", "pointer", "capacity"] | None:
        """What stops a write of this zone's blocks from `start` up to `end`, if anything."""
        if self.zs in _UNWRITABLE:
            return "state"
        if start != self.wp:
            return "pointer"
        return "capacity" if end > self.zslba + self.zcap else None
