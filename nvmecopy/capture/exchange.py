"""What a capture shows of one command and its completion, before any of it is interpreted."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from nvmecopy.protocol.entries import Cqe, Sqe
from nvmecopy.protocol.status import Status
from nvmecopy.protocol.wire import Field, Wire

ALL = -1  # as a mask of known bits


def mask_of(layout: type[Wire], *names: str) -> int:
    return sum(layout.FIELDS[name].mask for name in names)


def status_mask(**parts: int) -> int:
    """Return the bits of a completion that these parts of a Status occupy."""
    return Cqe.FIELDS["sf"].place(Status(**parts).field)  # type: ignore[arg-type]


OPCODE = mask_of(Sqe, "opcode")
TRANSPORT_FIELDS = ("psdt", "cid", "mptr", "dptr")  # filled in below a passthrough interface
TRANSPORT = mask_of(Sqe, *TRANSPORT_FIELDS)
_FLAGS = Field("Flags", [(8, 8)])
CODE = status_mask(code=0x7FF)
DNR = status_mask(dnr=1)
MORE = status_mask(more=1)
CRD = status_mask(crd=3)
STATUS_FLAGS = {"dnr": DNR, "more": MORE, "crd": CRD}


class Finding(NamedTuple):
    """Something that is wrong with a command."""

    rule: str
    message: str
    range: int | None = None  # the descriptor's index
    status: int | None = None  # what a controller should answer, where the proposals say


class RecordNote(NamedTuple):
    """A remark on a record."""

    text: str
    assumed: bool  # it says how the input was read, so even a listing of many records shows it


class Bits:
    """A structure that is filled in as a capture reveals it."""

    __slots__ = ("known", "value")

    def __init__(self, value: int = 0, known: int = 0) -> None:
        self.value = value
        self.known = known

    @classmethod
    def whole(cls, raw: bytes) -> Bits:
        return cls(int.from_bytes(raw, "little"), ALL)

    def put(self, layout: type[Wire], **values: int) -> None:
        for name, value in values.items():
            self.put_field(layout.FIELDS[name], value)

    def put_field(self, field: Field, value: object) -> None:
        self.value = self.value & ~field.mask | field.place(value)
        self.known |= field.mask

    def agrees_with(self, other: Bits) -> bool:
        """Whether the bits that both know are the same."""
        return not (self.value ^ other.value) & self.known & other.known

    def get(self, layout: type[Wire], name: str) -> int | None:
        field = layout.FIELDS[name]
        return None if field.mask & ~self.known else int(field.extract(self.value))


class Exchange:
    """One command, its data and its completion, as far as a capture shows them.

    A reader sets what its form shows. The class attributes say that the rest is unknown.
    """

    line: int | None = None
    packet: int | None = None
    time: float | None = None
    device: str | None = None
    scope: object = None  # equal for exchanges with one controller; Identify data holds within it
    qid: int | None = None
    admin: bool | None = None
    data: bytes | None = None
    data_length: int | None = None  # of the whole transfer, which `data` may not be
    range_known: int = ALL  # of each descriptor in `data`
    kind: str | None = None  # what `data` is, where no command says
    data_known: int = ALL  # of a structure in `data`
    lacks_rp = False  # its LBA formats are known but for their relative performance
    nsid: int | None = None  # of a structure in `data`, where a heading names it
    failure: str = ""  # what went wrong, where a log says so without an NVMe status
    awaited = ""  # why there is no status, where live input may yet bring one
    tag_order: str | None = None
    readings: tuple[tuple[str, Status], ...] = ()  # other ways to read an ambiguous status
    notes: tuple[RecordNote, ...] = ()
    findings: tuple[Finding, ...] = ()
    repeated = False  # a later line has told of the same failure again
    open = False  # waiting for its completion
    waited = 0  # for it, in ticks of live input

    def __init__(self, form: str, sqe: Bits | None = None, cqe: Bits | None = None) -> None:
        self.form = form
        self.sqe = sqe or Bits()
        self.cqe = cqe or Bits()

    @property
    def opcode(self) -> int | None:
        return self.sqe.value & OPCODE if self.sqe.known & OPCODE == OPCODE else None

    def note(self, text: str, *, assumed: bool = False) -> None:
        if (note := RecordNote(text, assumed)) not in self.notes:
            self.notes += (note,)

    def assume(self, text: str) -> None:
        """Note how something was read that could have been read otherwise."""
        self.note(text, assumed=True)

    def put_status(self, status: Status, known: int = CODE | DNR | MORE | CRD) -> None:
        self.cqe.value |= Cqe.FIELDS["sf"].place(status.field) & known
        self.cqe.known |= known

    def put_status_parts(self, code: int, flags: Mapping[str, int]) -> None:
        """Set a status from its code, and from whichever of dnr, more and crd `flags` has."""
        given = {name: flags[name] for name in STATUS_FLAGS if name in flags}
        status = Status(
            code, bool(given.get("dnr")), bool(given.get("more")), given.get("crd", 0) & 3
        )
        self.put_status(status, CODE | sum(STATUS_FLAGS[name] for name in given))


def submitted(raw: bytes) -> Bits:
    """Return a command as a host hands it over: the transport's fields are unknown while 0."""
    sqe = Bits.whole(raw)
    if not sqe.value & TRANSPORT:
        sqe.known = ~TRANSPORT
    return sqe


def put_flags(sqe: Bits, flags: int) -> None:
    """Set byte 1 of a command, as seen from above the transport, which has yet to choose PSDT."""
    sqe.put_field(_FLAGS, flags)
    if not sqe.value & mask_of(Sqe, "psdt"):
        sqe.known &= ~mask_of(Sqe, "psdt")
