"""Whether a captured Copy can be sent again from a range file."""

from __future__ import annotations

from nvmecopy.capture.exchange import ALL, TRANSPORT_FIELDS
from nvmecopy.capture.record import Record
from nvmecopy.protocol.commands.copy import (
    CROSS_FORMATS,
    MEMORY_FORMAT,
    Copy,
    LittleEndianWideSourceRange,
)


def missing(record: Record, copy: Copy) -> list[str]:
    """Return what a replay needs and the capture lacks. A guess could write the wrong blocks."""
    skipped = (*TRANSPORT_FIELDS, "fuse")
    names = [name for name in copy.FIELDS if name not in skipped and record.get(name) is None]
    if copy.format == MEMORY_FORMAT:
        names.append("ranges that a range file can hold (these have format 4h)")
    elif not record.all_ranges:
        names.append("some of the source ranges" if record.ranges else "the source ranges")
    elif record.exchange.range_known != ALL:
        names.append("the ranges' tags and options")
    return names


def losses(record: Record, copy: Copy) -> list[str]:
    """Return how a replay would differ from the capture."""
    ranges = record.ranges or ()
    found = []
    stray = copy.format not in CROSS_FORMATS and any(source.snsid for source in ranges)
    if copy.reserved or stray or any(source.reserved for source in ranges):
        found.append("a range file cannot carry its reserved bits, so a replay leaves them clear")
    if copy.fuse:
        found.append("it is half of a fused operation, and a replay is not")
    length = record.exchange.data_length
    size = sum(source.SIZE for source in ranges)
    if length not in (None, size):
        found.append(f"its data had {length} bytes, and a replay sends the {size} that NR counts")
    if any(isinstance(r, LittleEndianWideSourceRange) and r.tags for r in ranges):
        found.append("a replay needs --tag-order little")
    return found
