"""The rules that make a Copy legal, for the preflight, the simulator and the decoder alike."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from nvmecopy.protocol.commands.copy import (
    CROSS_FORMATS,
    FORMATS,
    MEMORY_FORMAT,
    WIDE_FORMATS,
    Copy,
    SourceRange,
    describe_formats,
    source_nsid,
)
from nvmecopy.protocol.entries import ALL_NAMESPACES
from nvmecopy.protocol.identify.controller import ELBAS
from nvmecopy.protocol.identify.facts import Facts, Namespace
from nvmecopy.protocol.protection.block_format import BlockFormat
from nvmecopy.protocol.protection.compatibility import incompatibility
from nvmecopy.protocol.protection.pi import CHECK_REF, PRACT
from nvmecopy.protocol.status import Code
from nvmecopy.text.wording import describe_extent


class Violation(NamedTuple):
    """A broken rule, with the status that a controller answers it with."""

    rule: str
    status: Code | None  # None where the proposals only say "should not"
    message: str
    range: int | None = None  # the descriptor's index; None for the command as a whole


Violations = Iterator[Violation]


def violations(copy: Copy, ranges: Sequence[SourceRange], facts: Facts) -> Violations:
    """Yield the command's faults, then each range's in order. A controller stops at the first."""
    destination = _with_blocks(copy.nsid, facts)
    total = sum([source.nlb for source in ranges]) + len(ranges)
    yield from namespace_violations(copy.nsid, facts)
    yield from _format_violations(copy, destination, facts)
    if copy.format not in FORMATS:
        return
    if destination:
        yield from limit_violations(copy.nr, total, destination)
        first: Namespace | None = destination
        if copy.format in CROSS_FORMATS:
            first = _with_blocks(ranges[0].snsid, facts) if ranges else None
        protected = destination.format.pi_type
        if first and (protected or first.format.pi_type):
            yield from _pract_violations(copy, first, destination)
        yield from write_violations(destination, copy.sdlba, total)
        if protected:
            yield from tag_violations(
                destination.format, copy.prinfow, copy.tags, copy.sdlba, "ILBRT"
            )
    for index, source in enumerate(ranges):
        for found in _range_violations(copy, source, ranges[0], total, destination, facts):
            yield found._replace(range=index)


def namespace_violations(nsid: int, facts: Facts, name: str = "NSID") -> Violations:
    """Yield why no I/O command can use this namespace, if so."""
    namespace = facts.namespaces.get(nsid)
    if nsid in (0, ALL_NAMESPACES) or (facts.controller and nsid > facts.controller.nn):
        message = f"{name} {nsid} is not a valid namespace identifier"
        yield Violation("invalid-nsid", Code.INVALID_NAMESPACE, message)
    elif facts.active is not None and nsid not in facts.active:
        message = f"namespace {nsid} is not active on this controller"
        yield Violation("inactive-nsid", Code.INVALID_FIELD, message)
    elif namespace and not namespace.has_blocks:
        status = Code.INCOMPATIBLE_NAMESPACE if name == "SNSID" else Code.INVALID_OPCODE
        yield Violation("no-blocks", status, f"{namespace.name}'s command set has no blocks")
    elif namespace and namespace.format.needs_lbafee and _lbafee_is_off(facts):
        message = f"{namespace.name} has an extended LBA format, and LBAFEE is off"
        yield Violation("lbafee", Code.INVALID_NAMESPACE, message)


def _lbafee_is_off(facts: Facts) -> bool:
    """Whether LBAFEE bars the extended formats. It means nothing to a controller without ELBAS."""
    applies = facts.controller is None or bool(facts.controller.ctratt & ELBAS)
    return applies and facts.behavior is not None and not facts.behavior.lbafee


def bounds_violations(namespace: Namespace, slba: int, count: int) -> Violations:
    if slba + count > namespace.size:
        yield Violation(
            "out-of-range",
            Code.LBA_OUT_OF_RANGE,
            f"{describe_extent(slba, count)} would pass the end of {namespace.name}, "
            f"whose last LBA is {namespace.size - 1}",
        )


def write_violations(namespace: Namespace, slba: int, count: int) -> Violations:
    if namespace.write_protected:
        message = f"{namespace.name} is write protected"
        yield Violation("write-protected", Code.WRITE_PROTECTED, message)
    yield from bounds_violations(namespace, slba, count)


def tag_violations(format: BlockFormat, prinfo: int, tags: int, lba: int, name: str) -> Violations:
    """Check the reference tag against the protection type (TP4068c, 8.3.1.5)."""
    if not prinfo & CHECK_REF or not format.ref_bits:
        return
    if format.pi_type == 3:
        message = "Type 3 protection has no reference tag check, but the command asks for one"
        yield Violation("type3-ref-check", Code.INVALID_PI, message)
    elif format.pi_type == 1 and (tags ^ lba) & format.ref_mask:
        yield Violation(
            "type1-ref-tag",
            Code.INVALID_PI,
            f"{name} is {tags & format.ref_mask}, but a checked Type 1 reference tag must be "
            f"{lba & format.ref_mask}, the low {format.ref_bits} bits of LBA {lba}",
        )


def overlaps(first: int, first_count: int, second: int, second_count: int) -> bool:
    return first < second + second_count and second < first + first_count


def _with_blocks(nsid: int, facts: Facts) -> Namespace | None:
    """Return a namespace if it has blocks, and so a format and limits for the rules to go by."""
    namespace = facts.namespaces.get(nsid)
    return namespace if namespace and namespace.has_blocks else None


def _format_violations(copy: Copy, destination: Namespace | None, facts: Facts) -> Violations:
    name = f"descriptor format {copy.format:X}h"
    controller = facts.controller
    if controller and not controller.copy_formats:
        yield Violation("no-copy", Code.INVALID_OPCODE, "the controller has no Copy command")
    elif copy.format not in (*FORMATS, MEMORY_FORMAT):
        yield Violation("format-unsupported", Code.INVALID_FIELD, f"{name} is reserved")
    elif controller and not controller.ocfs >> copy.format & 1:
        message = f"the controller lacks {name}; it has {describe_formats(controller.ocfs)}"
        yield Violation("format-unsupported", Code.INVALID_FIELD, message)
    elif (
        copy.format in CROSS_FORMATS
        and facts.behavior
        and not facts.behavior.cdfe >> copy.format & 1
    ):
        yield Violation("format-disabled", Code.INVALID_FIELD, f"CDFE has not enabled {name}")
    elif destination and destination.format.pi_type and copy.format in FORMATS:
        format = destination.format
        if format.wide != (copy.format in WIDE_FORMATS):
            yield Violation(
                "format-guard",
                Code.INVALID_NAMESPACE,
                f"{name} does not fit {destination.name}'s {format.guard}b guard, which takes "
                f"{'1h or 3h' if format.wide else '0h or 2h'}",
            )


def limit_violations(nr: int, total: int, destination: Namespace) -> Violations:
    """Check the number of ranges, which is 0's based, and the `total` of their blocks."""
    limits = destination.identify
    if nr > limits.msrc:
        message = f"there are {nr + 1} ranges, and MSRC allows {limits.msrc + 1}"
        yield Violation("msrc", Code.SIZE_LIMIT_EXCEEDED, message)
    if total > limits.mcl:
        message = f"there are {total} blocks in all, and MCL allows {limits.mcl}"
        yield Violation("mcl", Code.SIZE_LIMIT_EXCEEDED, message)


def _pract_violations(copy: Copy, first: Namespace, destination: Namespace) -> Violations:
    """Check PRACT against the first range, which decides for all (TP4130a, 3.2.2.STBD4.2)."""
    reads = bool(copy.prinfor & PRACT)
    writes = bool(copy.prinfow & PRACT)
    if first.format.pi_type and destination.format.pi_type:
        if reads != writes:
            yield Violation(
                "pract-mismatch",
                Code.INVALID_FIELD,
                f"PRACT is {reads:d} in PRINFOR and {writes:d} in PRINFOW; it must be 0 in both "
                "to pass PI through, or 1 in both to replace it",
            )
    elif destination.format.pi_type and not writes:
        message = "only the destination has PI, so PRINFOW needs PRACT to insert it"
        yield Violation("pract-needed", Code.INCOMPATIBLE_NAMESPACE, message)
    elif first.format.pi_type and not reads:
        message = "only the source has PI, so PRINFOR needs PRACT to strip it"
        yield Violation("pract-needed", Code.INCOMPATIBLE_NAMESPACE, message)


def _range_violations(
    copy: Copy,
    source: SourceRange,
    first: SourceRange,
    total: int,
    destination: Namespace | None,
    facts: Facts,
) -> Violations:
    nsid = source_nsid(copy, source)
    cross = copy.format in CROSS_FORMATS
    namespace = _with_blocks(nsid, facts) if cross else destination
    if cross and (unusable := next(namespace_violations(nsid, facts, "SNSID"), None)):
        yield unusable
        return
    if cross and namespace and destination:
        yield from _pairing_violations(namespace, _with_blocks(first.snsid, facts), destination)
    written = (copy.sdlba, total) if nsid == copy.nsid else None
    yield from extent_violations(source.slba, source.count, written, namespace, destination, cross)
    if namespace and namespace.format.pi_type:
        yield from tag_violations(
            namespace.format, copy.prinfor, source.tags, source.slba, "EILBRT"
        )


def extent_violations(
    slba: int,
    count: int,
    written: tuple[int, int] | None,
    source: Namespace | None,
    destination: Namespace | None,
    cross: bool = False,
) -> Violations:
    """Check one range's blocks. `written` is the destination's extent, if in the same namespace."""
    if destination and count > destination.identify.mssrl:
        message = f"it has {count} blocks, and MSSRL allows {destination.identify.mssrl}"
        yield Violation("mssrl", Code.SIZE_LIMIT_EXCEEDED, message)
    if written and overlaps(slba, count, *written):
        yield Violation(
            "overlap",
            Code.OVERLAPPING_RANGE if cross else None,
            f"the source, {describe_extent(slba, count)}, overlaps the destination, "
            f"{describe_extent(*written)}",
        )
    if source:
        yield from bounds_violations(source, slba, count)


def _pairing_violations(
    source: Namespace, first: Namespace | None, destination: Namespace
) -> Violations:
    reason = incompatibility(source.format, destination.format)
    if not reason and first and bool(first.format.pi_type) != bool(source.format.pi_type):
        reason = "one command cannot mix sources with and without PI"
    if reason:
        message = f"{source.name} cannot be copied to {destination.name}"
        yield Violation("incompatible", Code.INCOMPATIBLE_NAMESPACE, f"{message}: {reason}")
