"""Reservation commands, and who may read and write under each type (TP4130a, Figure 137)."""

from __future__ import annotations

from enum import IntEnum

from nvmecopy.protocol.entries import Command, opcode
from nvmecopy.protocol.opcodes import Io
from nvmecopy.protocol.wire import Wire, blob, choice, dword, dword_flag, flag, number, zero_based


class ReservationType(IntEnum):
    """What a reservation forbids, and which hosts are exempt."""

    WRITE_EXCLUSIVE = 1
    EXCLUSIVE_ACCESS = 2
    WRITE_EXCLUSIVE_REGISTRANTS_ONLY = 3
    EXCLUSIVE_ACCESS_REGISTRANTS_ONLY = 4
    WRITE_EXCLUSIVE_ALL_REGISTRANTS = 5
    EXCLUSIVE_ACCESS_ALL_REGISTRANTS = 6


TYPE_NAMES = {kind.value: kind.name.lower().replace("_", "-") for kind in ReservationType}
ALL_REGISTRANTS = (5, 6)  # under these, every registrant is a holder

REGISTER, UNREGISTER, REPLACE = range(3)
ACQUIRE, PREEMPT, PREEMPT_AND_ABORT = range(3)
RELEASE, CLEAR = range(2)
PTPL_UNCHANGED = 0
PTPL_OFF = 2
PTPL_ON = 3


def permits(rtype: int, *, write: bool, holder: bool, registrant: bool) -> bool:
    """Whether a host may read or write. An `rtype` of 0 is no reservation."""
    if not rtype or holder or (registrant and rtype > ReservationType.EXCLUSIVE_ACCESS):
        return True
    return not write and rtype % 2 == 1  # the odd types are the Write Exclusive ones


class ReservationRegister(Command):
    """Reservation Register, which adds, replaces or removes this host's key."""

    opcode: int = opcode(Io.RESERVATION_REGISTER)
    rrega: int = dword(10, "Action", 2, 0, choice({0: "register", 1: "unregister", 2: "replace"}))
    iekey: bool = dword_flag(10, 3, "Ignore Existing Key")
    cptpl: int = dword(10, "Change Persist Through Power Loss", 31, 30)


class _TypedCommand(Command):
    """A command that names a reservation type."""

    iekey: bool = dword_flag(10, 3, "Ignore Existing Key")
    rtype: int = dword(10, "Reservation Type", 15, 8, choice(TYPE_NAMES))


class ReservationAcquire(_TypedCommand):
    """Reservation Acquire, which takes a reservation or preempts its holder."""

    opcode: int = opcode(Io.RESERVATION_ACQUIRE)
    racqa: int = dword(
        10, "Action", 2, 0, choice({0: "acquire", 1: "preempt", 2: "preempt and abort"})
    )


class ReservationRelease(_TypedCommand):
    """The Reservation Release command. Its data is the current key alone."""

    opcode: int = opcode(Io.RESERVATION_RELEASE)
    rrela: int = dword(10, "Action", 2, 0, choice({0: "release", 1: "clear"}))


class ReservationReport(Command):
    """Reservation Report, which returns the reservation and the registrants."""

    opcode: int = opcode(Io.RESERVATION_REPORT)
    numd: int = dword(10, "Number of Dwords", meaning=zero_based("dword"))
    eds: bool = dword_flag(11, 0, "Extended Data Structure")


class ReservationKeys(Wire):
    """The data of Register and Acquire."""

    SIZE = 16

    crkey: int = number(0, 8, "Current Reservation Key")
    other: int = number(8, 8, "New or Preempted Reservation Key")


class ReservationStatus(Wire):
    """The head of the extended report, which is the one for 128-bit host identifiers."""

    SIZE = 64

    gen: int = number(0, 4, "Generation")
    rtype: int = number(4, 1, "Reservation Type", choice({0: "none"} | TYPE_NAMES))
    regctl: int = number(5, 2, "Number of Registrants")
    ptpls: int = number(9, 1, "Persist Through Power Loss State")


class Registrant(Wire):
    """One registered host in a Reservation Report."""

    SIZE = 64

    cntlid: int = number(0, 2, "Controller ID")
    holds: bool = flag(2, 0, "Holds the Reservation")
    rkey: int = number(8, 8, "Reservation Key")
    hostid: bytes = blob(16, 16, "Host Identifier")


class ShortRegistrant(Wire):
    """One registered host in the report for 64-bit host identifiers, whose head has 24 bytes."""

    SIZE = 24

    cntlid: int = number(0, 2, "Controller ID")
    holds: bool = flag(2, 0, "Holds the Reservation")
    hostid: bytes = blob(8, 8, "Host Identifier")
    rkey: int = number(16, 8, "Reservation Key")
