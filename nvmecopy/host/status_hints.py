"""What a status means for the command that got it, and what to try next."""

from __future__ import annotations

from nvmecopy.protocol import copy_rules
from nvmecopy.protocol.commands.io import BlockCommand
from nvmecopy.protocol.entries import Command
from nvmecopy.protocol.extent import Extent
from nvmecopy.protocol.identify.facts import Namespace
from nvmecopy.protocol.logs import ANA_STATUSES
from nvmecopy.protocol.opcodes import Io
from nvmecopy.protocol.protection.pi import PRACT
from nvmecopy.protocol.status import Code, Status

_PI_ERRORS = (Code.GUARD_CHECK, Code.APP_TAG_CHECK, Code.REF_TAG_CHECK, Code.STORAGE_TAG_CHECK)

_OTHER_PATH = "'nvmecopy list' shows each namespace's ANA state on this path."

# What a status means for a Copy, and what to try next.
_EXPLANATIONS: dict[int, tuple[str, str]] = {
    **dict.fromkeys(
        ANA_STATUSES.values(), ("This path does not reach a namespace now.", _OTHER_PATH)
    ),
    Code.INVALID_OPCODE: ("The controller has no Copy command.", "Use --via host."),
    Code.INVALID_FIELD: (
        "The descriptor format is unsupported or not enabled in CDFE, a source namespace is "
        "inactive, or the two PRACT bits differ.",
        "'nvmecopy caps' and 'nvmecopy host-behavior' show the formats.",
    ),
    Code.INVALID_NAMESPACE: (
        "A namespace identifier is invalid, the descriptor format does not fit the guard, or "
        "LBAFEE is off.",
        "'nvmecopy caps' shows the namespaces and their formats.",
    ),
    Code.INVALID_FORMAT: (
        "The controller rejects this descriptor format for this namespace.",
        "Choose another --format, or use --via host.",
    ),
    Code.DATA_SGL_LENGTH: (
        "The controller expected a descriptor list of another length.",
        "Check --format and the number of ranges.",
    ),
    Code.WRITE_PROTECTED: (
        "The destination namespace is write protected.",
        "Lift the protection, or choose another destination.",
    ),
    Code.LBA_OUT_OF_RANGE: (
        "A source range or the destination passes the end of its namespace.",
        "'nvmecopy list' shows the sizes.",
    ),
    Code.RESERVATION_CONFLICT: (
        "Another host's reservation forbids reading a source or writing the destination.",
        "'nvme resv-report' names the holder.",
    ),
    Code.INVALID_PI: (
        "A checked Type 1 reference tag is not its LBA, or Type 3 was asked for a reference check.",
        "Leave the tags and PRINFO to --pi auto.",
    ),
    Code.READ_ONLY_RANGE: (
        "The destination holds read-only blocks.",
        "Choose another destination.",
    ),
    Code.SIZE_LIMIT_EXCEEDED: (
        "The command exceeds MSRC, MSSRL or MCL.",
        "'nvmecopy caps' shows the limits; without --raw, jobs are split to fit them.",
    ),
    Code.INCOMPATIBLE_NAMESPACE: (
        "The controller cannot copy between these formats with these PRACT bits.",
        "'nvmecopy caps' shows which pairs the proposals allow; --via host may work.",
    ),
    Code.FAST_COPY_NOT_POSSIBLE: (
        "A range asked for Fast Copy Only, and the controller has no fast way to copy it.",
        "Leave out fco, or use --via auto.",
    ),
    Code.OVERLAPPING_RANGE: (
        "A source range overlaps the destination.",
        "Copy through a spare area.",
    ),
    Code.INSUFFICIENT_RESOURCES: (
        "The controller lacks the resources for this copy, and should not be asked again.",
        "Use another controller, or --via host.",
    ),
    Code.ZONE_BOUNDARY: (
        "A range or the destination crosses a zone boundary.",
        "Without --raw, jobs are split at zones.",
    ),
    Code.ZONE_FULL: ("The destination zone is full.", "Reset it, or choose another zone."),
    Code.ZONE_INVALID_WRITE: (
        "The destination does not start at its zone's write pointer.",
        "'nvme zns report-zones' shows the write pointers.",
    ),
    Code.WRITE_FAULT: (
        "The media did not accept the data.",
        "Check 'nvmecopy smart-log', and choose another destination.",
    ),
    Code.UNRECOVERED_READ: (
        "A source block cannot be read.",
        "Find it with 'nvmecopy verify', and leave it out.",
    ),
    Code.GUARD_CHECK: (
        "A block's data does not match its guard: the data or the PI is damaged.",
        "Find it with 'nvmecopy read --show-pi'.",
    ),
    Code.APP_TAG_CHECK: (
        "A block's application tag is not the expected one.",
        "See the tags with 'nvmecopy read --show-pi'.",
    ),
    Code.REF_TAG_CHECK: (
        "A block's reference tag is not the expected one. Passing PI through keeps the source's "
        "tags, which fail a write-side check at other LBAs.",
        "See the tags with 'nvmecopy read --show-pi'; --pi replace renumbers them.",
    ),
    Code.UNWRITTEN_BLOCK: (
        "A source block is unwritten or deallocated, and DULBE makes that an error.",
        "Leave it out, or write it first.",
    ),
    Code.STORAGE_TAG_CHECK: (
        "A block's storage tag is not the expected one.",
        "See the tags with 'nvmecopy read --show-pi'.",
    ),
}


def explain(status: Status) -> tuple[str, str]:
    """Say what the status means for a Copy, and what to try next."""
    return _EXPLANATIONS.get(
        status.code,
        ("This status is not particular to Copy.", "'nvme error-log' and dmesg may say more."),
    )


def block_hint(status: Status, namespace: Namespace, command: Command) -> str:
    """Say what to try after a block command, such as `read` or `deallocate`, got this status."""
    code, format = status.code, namespace.format
    if code == Code.INVALID_OPCODE:
        return "The controller lacks this command; 'nvmecopy id-ctrl' lists its own under ONCS."
    if code in ANA_STATUSES.values():
        return _OTHER_PATH
    if code == Code.INVALID_NAMESPACE and format.needs_lbafee:
        return "This format needs LBAFEE: see 'nvmecopy host-behavior --lbafee'."
    if not isinstance(command, BlockCommand):
        return ""
    if code in _PI_ERRORS and command.opcode in (Io.WRITE, Io.WRITE_ZEROES):
        return "'nvmecopy pi check' finds the bad blocks in a file."
    if code in _PI_ERRORS:
        return show_pi_hint(namespace, Extent(command.slba, command.count))
    if code == Code.INVALID_PI:
        found = copy_rules.tag_violations(format, command.prinfo, command.tags, command.slba, "-r")
        return " ".join(f"{violation.message}." for violation in found)
    if code == Code.DATA_SGL_LENGTH and command.prinfo & PRACT and format.pi_only:
        return "The controller seems to ignore PRACT, and to want the PI too. Leave -p out."
    return ""


def show_pi_hint(namespace: Namespace, extent: Extent) -> str:
    """Name the command that shows the PI of these blocks."""
    blocks = f"-n {namespace.nsid} -s {extent.slba} --count {extent.count}"
    return f"'nvmecopy read DEVICE {blocks} --show-pi' shows their PI."
