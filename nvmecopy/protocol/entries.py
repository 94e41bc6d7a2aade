"""Submission and completion queue entries."""

from __future__ import annotations

from typing import ClassVar

from nvmecopy.protocol.status import Status
from nvmecopy.protocol.wire import Dwords, choice, dword, dword_flag

ALL_NAMESPACES = 0xFFFF_FFFF


class Command(Dwords):
    """The fields that every submission queue entry has."""

    SIZE = 64
    LABEL = "CDW"
    ADMIN: ClassVar[bool] = False

    opcode: int = dword(0, "Opcode", 7, 0, hex=True)
    fuse: int = dword(0, "Fused Operation", 9, 8, choice({0: "no", 1: "first", 2: "second"}))
    psdt: int = dword(0, "PRP or SGL", 15, 14, choice({0: "PRP", 1: "SGL", 2: "SGL, metadata too"}))
    cid: int = dword(0, "Command Identifier", 31, 16)
    nsid: int = dword(1, "Namespace Identifier")
    mptr: int = dword(4, "Metadata Pointer", 63, hex=True)
    dptr: int = dword(6, "Data Pointer", 127, hex=True)


def opcode(value: int) -> int:
    """Declare the opcode field of one particular command."""
    field: int = dword(0, "Opcode", 7, 0, default=value, hex=True)
    return field


class Sqe(Command):
    """Any command, as plain dwords."""

    cdw2: int = dword(2, "Command Dword 2", hex=True)
    cdw3: int = dword(3, "Command Dword 3", hex=True)
    cdw10: int = dword(10, "Command Dword 10", hex=True)
    cdw11: int = dword(11, "Command Dword 11", hex=True)
    cdw12: int = dword(12, "Command Dword 12", hex=True)
    cdw13: int = dword(13, "Command Dword 13", hex=True)
    cdw14: int = dword(14, "Command Dword 14", hex=True)
    cdw15: int = dword(15, "Command Dword 15", hex=True)


class Cqe(Dwords):
    """A completion queue entry."""

    SIZE = 16

    dw0: int = dword(0, "Command Specific")
    dw1: int = dword(1, "Command Specific")
    sqhd: int = dword(2, "SQ Head Pointer", 15, 0)
    sqid: int = dword(2, "SQ Identifier", 31, 16)
    cid: int = dword(3, "Command Identifier", 15, 0)
    p: bool = dword_flag(3, 16, "Phase Tag")
    sf: int = dword(
        3, "Status Field", 31, 17, lambda value: str(Status.from_field(value)), hex=True
    )

    @property
    def status(self) -> Status:
        return Status.from_field(self.sf)
