"""Entries of the Error Information log, from its bytes or the numbers that a tool prints."""

from __future__ import annotations

from collections.abc import Mapping

from nvmecopy.capture.exchange import Exchange
from nvmecopy.capture.layouts import is_named
from nvmecopy.capture.names import likeness
from nvmecopy.protocol.entries import ALL_NAMESPACES, Cqe, Sqe
from nvmecopy.protocol.logs import ErrorEntry
from nvmecopy.protocol.status import Status

_NO_PLACE = 0xFFFF
_LARGEST_LIKELY_COUNT = 1 << 32  # a command's NSID would lie above these bits


def is_error_log(raw: bytes) -> bool:
    """Whether bytes show by themselves that they are the log.

    Its first entry has a count and a status, where a command has the zeros of CDW3.
    """
    if not raw or len(raw) % ErrorEntry.SIZE:
        return False
    entries = ErrorEntry.decode_all(raw)
    used = [entry for entry in entries if entry.error_count]
    counts = {entry.error_count for entry in used}
    return (
        bool(entries[0].error_count and entries[0].status_field)
        and len(counts) == len(used)
        and max(counts) < _LARGEST_LIKELY_COUNT
        and not any(entry.reserved for entry in entries)
        and all(is_named(Status.from_field(entry.status_field)) for entry in used)
    )


def error_entry(values: Mapping[str, int], form: str, line: int | None, name: str = "") -> Exchange:
    """Return an entry, from values under nvme-cli's keys. `name` is the text beside its status."""
    exchange = Exchange(form)
    exchange.line = line
    field = values["status_field"]
    if "phase_tag" in values:
        exchange.cqe.put(Cqe, sf=field, p=values["phase_tag"])
    elif form == "smartctl":
        exchange.cqe.put(Cqe, sf=field >> 1, p=field & 1)
    else:
        _put_doubtful_status(exchange, field, name)
    if values.get("sqid", _NO_PLACE) != _NO_PLACE:
        exchange.qid = values["sqid"]
        exchange.admin = values["sqid"] == 0
        exchange.cqe.put(Cqe, sqid=values["sqid"])
    if values.get("cmdid", _NO_PLACE) != _NO_PLACE:
        exchange.cqe.put(Cqe, cid=values["cmdid"])
    # Before version 1 of the log the opcode's byte is reserved, and reads as 0.
    if "opcode" in values and (values["opcode"] or values.get("log_page_version")):
        exchange.sqe.put(Sqe, **{n: values[n] for n in ("opcode", "nsid") if n in values})
    if place := _error_place(values):
        exchange.note(f"The error log names {place}.")
    return exchange


def _put_doubtful_status(exchange: Exchange, field: int, name: str) -> None:
    """Set a status that has no phase_tag beside it.

    Old versions of nvme-cli print the phase bit within the field. New ones do not, but grep may
    have dropped the line. The name says which it is.
    """
    without = Status.from_field(field)
    within = Status.from_field(field >> 1)
    fits_without = likeness(name, without.name)
    fits_within = likeness(name, within.name)
    needs_16_bits = field >> 15
    if fits_without > fits_within and not needs_16_bits:
        exchange.cqe.put(Cqe, sf=field)
        return
    exchange.cqe.put(Cqe, sf=field >> 1, p=field & 1)
    if field and fits_without == fits_within and not needs_16_bits:
        exchange.assume("There is no phase_tag, so status_field was read as holding it.")
        exchange.readings = (("without the phase bit", without),)


def _error_place(values: Mapping[str, int]) -> str:
    parts = []
    if 0 < values.get("nsid", 0) < ALL_NAMESPACES:
        parts.append(f"namespace {values['nsid']}")
    if values.get("lba", 0) not in (0, (1 << 64) - 1):
        parts.append(f"LBA {values['lba']}")
    place = values.get("parm_err_loc", values.get("parm_error_location", _NO_PLACE))
    if 0 < place < _NO_PLACE and place & 0xFF < Sqe.SIZE:
        bit = (place & 0xFF) * 8 + (place >> 8 & 7)
        parts.append(f"the field at CDW{bit // 32} bit {bit % 32}")
    return ", ".join(parts)
