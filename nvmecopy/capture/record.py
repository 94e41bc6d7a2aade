"""A decoded exchange, and its JSON."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache, cached_property
from typing import Any, NamedTuple

from nvmecopy.capture.exchange import ALL, CODE, STATUS_FLAGS, Exchange, Finding
from nvmecopy.capture.layouts import STRUCTURES
from nvmecopy.protocol import copy_completion
from nvmecopy.protocol.commands.copy import Copy, SourceRange
from nvmecopy.protocol.commands.io import TaggedCommand
from nvmecopy.protocol.entries import Cqe, Sqe
from nvmecopy.protocol.fabrics.commands import FCTYPE_NAMES, FabricsCommand
from nvmecopy.protocol.opcodes import opcode_name
from nvmecopy.protocol.protection.block_format import BlockFormat
from nvmecopy.protocol.protection.pi import Pi
from nvmecopy.protocol.status import Status, status_name
from nvmecopy.protocol.wire import Wire

_DWORDS = [name for name in Sqe.FIELDS if name.startswith("cdw")]
_opcode_name = cache(opcode_name)
_WHOLE_SQE = (1 << Sqe.SIZE * 8) - 1
_STATUS_FIELD = Cqe.FIELDS["sf"]
_ANY_RANGE = SourceRange()
_NO_FORMATS: Mapping[int | None, BlockFormat] = {}


class CopyDamage(NamedTuple):
    """What a failed Copy did to its destination. Extents are a first LBA and a count."""

    range: int | None  # the lowest that was not copied
    done: tuple[int, int] | None
    uncertain: tuple[int, int] | None


class Record:
    """A command, its completion and its data, as far as the capture has them.

    Bits that were not captured are 0 in `command` and `ranges`: use `get`, or `to_json`.
    """

    number = 0  # in a listing: that of its packet or its line, or else its place among the records
    command: Wire | None = None
    admin = False
    status: Status | None = None
    ranges: tuple[SourceRange, ...] | None = None
    all_ranges = False  # whether every descriptor that NR counts is here
    crosses = False  # whether it is a Copy whose ranges name their own namespaces
    structure_name: str | None = None
    pi: Sequence[Pi] | None = None
    formats = _NO_FORMATS  # those whose tags can be split, by NSID; None is an unknown NSID
    findings: Sequence[Finding] = ()
    gist = ""  # the part of the notes that a summary in one line should have too

    def __init__(self, exchange: Exchange) -> None:
        self.exchange = exchange

    @cached_property
    def structure(self) -> Wire | None:
        """The data as the structure that `structure_name` names. A listing never asks for it."""
        layout = STRUCTURES.get(self.structure_name or "")
        if layout is None:
            return None
        return layout.decode((self.exchange.data or b"")[: layout.SIZE])

    @property
    def notes(self) -> Sequence[str]:
        """What was assumed, and what the capture leaves open."""
        return [note.text for note in self.exchange.notes]

    @property
    def name(self) -> str | None:
        if isinstance(self.command, FabricsCommand):
            fctype = self.get("fctype")  # a log may give the opcode alone
            return "Fabrics" if fctype is None else FCTYPE_NAMES.get(fctype, "Fabrics")
        if self.command is None:
            return None
        return _opcode_name(self.command.bits & 0xFF, admin=self.admin)

    @property
    def failed(self) -> bool:
        if self.status is None:
            return bool(self.exchange.failure)
        return self.status.code != 0

    @property
    def nsid(self) -> int | None:
        """The namespace that the command, or the heading above a structure, names."""
        return self.exchange.nsid if self.command is None else self.get("nsid")

    @property
    def known_fields(self) -> frozenset[str]:
        """The names of the fields of `structure` that the capture has whole."""
        fields = self.structure.FIELDS if self.structure else {}
        unknown = ~self.exchange.data_known
        return frozenset(name for name, field in fields.items() if not field.mask & unknown)

    @property
    def status_name(self) -> str | None:
        if self.status is None:
            return None
        return status_name(self.status.code, fabrics=isinstance(self.command, FabricsCommand))

    @property
    def dw0(self) -> int | None:
        return self.exchange.cqe.get(Cqe, "dw0")

    def get(self, name: str) -> int | None:
        """Return a field of the command, or None if it has none such or the capture lacks it."""
        if self.command is None or not (field := self.command.FIELDS.get(name)):
            return None
        sqe = self.exchange.sqe
        if sqe.known != ALL and field.mask & ~sqe.known:
            return None
        if field.shift is not None:
            return (sqe.value & field.mask) >> field.shift
        return int(getattr(self.command, name))

    def get_range(self, source: SourceRange, name: str) -> int | None:
        """Return a field of a descriptor, or None if the capture lacks it."""
        known = not source.FIELDS[name].mask & ~self.exchange.range_known
        return getattr(source, name) if known else None

    def source_nsid(self, source: SourceRange) -> int | None:
        return self.get_range(source, "snsid") if self.crosses else self.get("nsid")

    @property
    def source_nsids(self) -> set[int | None]:
        if not self.crosses:
            return set()
        return {self.source_nsid(source) for source in self.ranges or ()}

    def split_tags(self, source: SourceRange | None = None) -> tuple[int | None, int | None]:
        """Return the storage and reference tags of the command, or of one of its ranges."""
        if source is not None:
            holder: Wire = source
            known = self.exchange.range_known
            format = self.formats.get(self.source_nsid(source))
        elif isinstance(self.command, TaggedCommand):
            holder = self.command
            known = self.exchange.sqe.known
            format = self.formats.get(self.get("nsid"))
        else:
            return None, None
        if format is None:
            return None, None
        field = holder.FIELDS["tags"]
        storage, ref = format.split_tags(field.extract(holder.bits))
        no_storage, no_ref = format.split_tags(field.extract(~known))
        return (
            None if no_storage or not format.sts else storage,
            None if no_ref or not format.ref_bits else ref,
        )

    @property
    def failed_range(self) -> int | None:
        """The lowest range that a failed Copy did not copy, if its completion says."""
        status = self.status
        if not isinstance(self.command, Copy) or status is None or not status.code:
            return None
        dw0 = self.dw0
        if dw0 is None:
            return None
        # Only the number of ranges matters here, which NR gives even without the descriptors.
        nr = self.get("nr")
        counted = (self.ranges or ()) if nr is None else [_ANY_RANGE] * (nr + 1)
        return copy_completion.failed_range(counted, status, dw0)

    @property
    def outcome(self) -> CopyDamage | None:
        """What a failed Copy did to its destination, or None for any other record."""
        if not isinstance(self.command, Copy) or self.status is None or self.status.ok:
            return None
        dw0 = self.dw0
        sdlba = self.get("sdlba")
        ranges = self.ranges
        index = self.failed_range
        if sdlba is None or not ranges or not self.all_ranges:
            return CopyDamage(index, None, None)
        done = 0
        if dw0 is not None:
            done = copy_completion.blocks_done(ranges, self.status, dw0)
        total = sum(source.count for source in ranges)
        return CopyDamage(index, (sdlba, done), (sdlba + done, total - done))

    def to_json(self) -> dict[str, Any]:
        exchange = self.exchange
        return {
            "source": {
                "form": exchange.form,
                "line": exchange.line,
                "packet": exchange.packet,
                "time": exchange.time,
                "device": exchange.device,
                "qid": exchange.qid,
            },
            "command": None if self.command is None else self._command_json(self.command),
            "completion": None if self.status is None else self._completion_json(self.status),
            "data_type": "pi" if self.pi is not None else self.structure_name,
            "data": self._data_json(),
            "findings": [finding._asdict() for finding in self.findings],
            "notes": list(self.notes),
        }

    def _command_json(self, command: Wire) -> dict[str, Any]:
        sqe = self.exchange.sqe
        result = {"name": self.name, "admin": self.admin} | _known_json(command, sqe.known)
        for name in _DWORDS:
            result[name] = sqe.get(Sqe, name)
        if isinstance(command, TaggedCommand):
            result["storage_tag"], result["ref_tag"] = self.split_tags()
        if "nlb" in result:
            nlb = self.get("nlb")
            result["count"] = None if nlb is None else nlb + 1
        result["sqe"] = None if _WHOLE_SQE & ~sqe.known else bytes(command).hex()
        result["data_length"] = self.exchange.data_length
        result["ranges"] = None
        if self.ranges is not None:
            result["ranges"] = [self._range_json(source) for source in self.ranges]
        if isinstance(command, Copy):
            whole = self.all_ranges and self.exchange.range_known == ALL
            result["descriptors"] = b"".join(map(bytes, self.ranges or ())).hex() if whole else None
        return result

    def _range_json(self, source: SourceRange) -> dict[str, Any]:
        storage_tag, ref_tag = self.split_tags(source)
        return _known_json(source, self.exchange.range_known) | {
            "count": source.count,
            "sopts": self.get_range(source, "sopts"),
            "storage_tag": storage_tag,
            "ref_tag": ref_tag,
        }

    def _completion_json(self, status: Status) -> dict[str, Any]:
        cqe = self.exchange.cqe
        result: dict[str, Any] = {"status": status.code, "name": self.status_name}
        result |= {"sct": status.sct, "sc": status.sc}
        for name, mask in STATUS_FLAGS.items():
            result[name] = None if mask & ~cqe.known else getattr(status, name)
        result |= _known_json(Cqe.from_bits(cqe.value), cqe.known)
        del result["sf"]
        index, done, uncertain = self.outcome or (None, None, None)
        result["range"] = index
        for name, extent in (("done", done), ("uncertain", uncertain)):
            result[name] = extent and {"slba": extent[0], "count": extent[1]}
        result["alternatives"] = [
            {"status": other.code, "name": other.name, "dnr": other.dnr, "reading": how}
            for how, other in self.exchange.readings
        ]
        return result

    def _data_json(self) -> object:
        if self.pi is not None:
            return [pi._asdict() for pi in self.pi]
        if self.structure is None:
            return None
        result = _known_json(self.structure, self.exchange.data_known)
        if self.exchange.lacks_rp:
            for format in result["lbafs"] or ():
                format["rp"] = None
        return result


def captured_status(exchange: Exchange) -> Status | None:
    """Return the status, if the capture has its code."""
    cqe = exchange.cqe
    return None if CODE & ~cqe.known else _status(cqe.value & _STATUS_FIELD.mask)


@cache
def _status(bits: int) -> Status:
    return Status.from_field(_STATUS_FIELD.extract(bits))


def _known_json(value: Wire, known: int) -> dict[str, Any]:
    fields = value.FIELDS
    result = value.to_json()
    if known != ALL:
        for name in result:
            if name not in fields or fields[name].mask & ~known:
                result[name] = None
    return result
