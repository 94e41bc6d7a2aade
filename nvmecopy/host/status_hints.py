"""What a status means for the command that got it, and what to try next.

Advice depends on the situation. It names only commands that can open any DEVICE, and never the way
that has just failed.
"""

from typing import NamedTuple

from nvmecopy.host.sharing.reservations import RESERVATION_ADVICE
from nvmecopy.plan.plan import Via
from nvmecopy.protocol import copy_rules
from nvmecopy.protocol.ana import ANA_STATUSES
from nvmecopy.protocol.commands.io import BlockCommand
from nvmecopy.protocol.entries import Command
from nvmecopy.protocol.extent import Extent
from nvmecopy.protocol.identify.facts import Namespace
from nvmecopy.protocol.opcodes import Io
from nvmecopy.protocol.protection.pi import PRACT
from nvmecopy.protocol.status import MEDIA_ERROR, Code, Status

PI_ERRORS = (Code.GUARD_CHECK, Code.APP_TAG_CHECK, Code.REF_TAG_CHECK, Code.STORAGE_TAG_CHECK)

# A controller gives these to a Copy that breaks a rule. The preflight checks each of them.
_BROKEN_RULES: dict[int, str] = {
    Code.INVALID_OPCODE: "The controller has no Copy command.",
    Code.INVALID_FIELD: "The descriptor format is unsupported or not enabled in CDFE, a source "
    "namespace is inactive, or the two PRACT bits differ.",
    Code.INVALID_NAMESPACE: "A namespace identifier is invalid, the descriptor format does not fit "
    "the guard, or LBAFEE is off.",
    Code.INVALID_FORMAT: "The controller rejects this descriptor format for this namespace.",
    Code.DATA_SGL_LENGTH: "The controller expected a descriptor list of another length.",
    Code.LBA_OUT_OF_RANGE: "A source range or the destination passes the end of its namespace.",
    Code.INVALID_PI: "A checked Type 1 reference tag is not its LBA, or Type 3 was asked for a "
    "reference check.",
    Code.SIZE_LIMIT_EXCEEDED: "The command exceeds MSRC, MSSRL or MCL.",
    Code.INCOMPATIBLE_NAMESPACE: "The controller cannot copy between these formats with these "
    "PRACT bits.",
    Code.OVERLAPPING_RANGE: "A source range overlaps the destination. On a drive from before "
    "TP4130a, it may mean that a source block is deallocated or unwritten.",
    Code.ZONE_BOUNDARY: "A range or the destination crosses a zone boundary.",
}
_BROKEN_RULE_ADVICE: dict[str | None, str] = {
    None: "'nvmecopy caps DEVICE' shows what the controller can copy.",
    Via.RAW: "Leave out --raw, and the job is checked and split to fit the controller.",
    Via.OFFLOAD: "The job keeps the rules that the controller states. Use --via host.",
}
_MOVE = "Keep them apart, or shift one range outside zones with 'nvmecopy move DEVICE'."

# These come only from a Copy, and need no broken rule. {host} is how to reach the host path.
_COPY_LIMITS: dict[int, tuple[str, str]] = {
    Code.FAST_COPY_NOT_POSSIBLE: (
        "A range asked for Fast Copy Only, and the controller has no fast way to copy it.",
        "Leave out fco, or {host}.",
    ),
    Code.NAMESPACE_NOT_REACHABLE: (
        "The controller cannot copy between these namespaces, as when they lie on different nodes "
        "of a cluster.",
        "Choose namespaces that lie together, or {host}.",
    ),
    Code.INSUFFICIENT_RESOURCES: (
        "The controller lacks the resources for this copy, and should not be asked again.",
        "Use another controller, or {host}.",
    ),
}

# These are about the blocks, so they hold for the host path's Reads and Writes too.
# `_flags` fills in the braces.
_SHOW_PI = "'nvmecopy read DEVICE {source} --show-pi' shows the source's PI."
_ZONES = "'nvmecopy zns report-zones DEVICE {zone}' shows the zone and its write pointer."
_OTHER_PATH = "'nvmecopy list DEVICE' shows each namespace's ANA state on this path."
_ABOUT_BLOCKS: dict[int, tuple[str, str]] = {
    **dict.fromkeys(
        ANA_STATUSES.values(), ("This path does not reach a namespace now.", _OTHER_PATH)
    ),
    Code.WRITE_PROTECTED: (
        "The destination namespace is write protected.",
        "Choose another destination. If the protection is an ordinary one, "
        "'nvmecopy set-feature DEVICE {destination_n} --write-protect off' lifts it.",
    ),
    Code.RESERVATION_CONFLICT: (
        "Another host's reservation forbids reading a source or writing the destination.",
        RESERVATION_ADVICE,
    ),
    Code.READ_ONLY_RANGE: (
        "The destination holds read-only blocks.",
        "Choose another destination.",
    ),
    Code.ZONE_FULL: (
        "The destination zone is full.",
        "Choose another zone, or erase this one with 'nvmecopy zns reset-zone DEVICE {zone}'.",
    ),
    Code.ZONE_INVALID_WRITE: (
        "The destination does not start at its zone's write pointer.",
        _ZONES,
    ),
    Code.WRITE_FAULT: (
        "The media did not accept the data.",
        "Check 'nvmecopy smart-log DEVICE', and choose another destination.",
    ),
    Code.UNRECOVERED_READ: (
        "A source block cannot be read.",
        "Leave that block out. 'nvmecopy error-log DEVICE' may give its LBA.",
    ),
    Code.GUARD_CHECK: (
        "A block's data does not match its guard: the data or the PI is damaged.",
        _SHOW_PI,
    ),
    Code.APP_TAG_CHECK: ("A block's application tag is not the expected one.", _SHOW_PI),
    Code.REF_TAG_CHECK: (
        "A block's reference tag is not the expected one. Passing PI through keeps the source's "
        "tags, which fail a write-side check at other LBAs.",
        _SHOW_PI,
    ),
    Code.STORAGE_TAG_CHECK: ("A block's storage tag is not the expected one.", _SHOW_PI),
    Code.UNWRITTEN_BLOCK: (
        "A source block is unwritten or deallocated, and DULBE makes that an error.",
        "Leave that block out, or allow such reads with "
        "'nvmecopy set-feature DEVICE {source_n} --dulbe off'.",
    ),
}


class Situation(NamedTuple):
    """Where a copy failed. The default is a capture, of which nothing more is known."""

    via: str | None = None  # how the failed command was sent
    source: tuple[int, Extent] | None = None  # the NSID and the blocks that were being read
    destination: tuple[Namespace, int] | None = None  # and the first LBA that was not written


_CAPTURE = Situation()


def explain(status: Status, situation: Situation = _CAPTURE) -> tuple[str, str]:
    """Say what the status means for a copy, and what to try next."""
    code = status.code
    via = situation.via
    if code in _ABOUT_BLOCKS:
        meaning, advice = _ABOUT_BLOCKS[code]
        return meaning, advice.format_map(_flags(situation))
    if via != Via.HOST and code in _BROKEN_RULES:
        # A planned Copy has no overlap, so then the cause is another.
        overlap = code == Code.OVERLAPPING_RANGE and via != Via.OFFLOAD
        return _BROKEN_RULES[code], _MOVE if overlap else _BROKEN_RULE_ADVICE[via]
    if via != Via.HOST and code in _COPY_LIMITS:
        meaning, advice = _COPY_LIMITS[code]
        host = "use --via host"
        if via == Via.RAW:
            host += " in place of --raw"
        return meaning, advice.format(host=host)
    advice = "'nvmecopy error-log DEVICE' may say more."
    if via == Via.HOST:
        return "", advice
    if via == Via.OFFLOAD:
        advice += " If only Copy fails, --via host does without it."
    return "This status is not particular to Copy.", advice


def host_path_may_succeed(code: int) -> bool:
    """Whether Read and Write may do what a Copy with this status did not.

    They cannot help where the blocks themselves are at fault, or may not be read or written. They
    can where a path is closed, because Linux picks a path for each namespace.
    """
    if code in ANA_STATUSES.values():
        return True
    return code not in _ABOUT_BLOCKS and Status(code).sct != MEDIA_ERROR


def _flags(situation: Situation) -> dict[str, str]:
    """Return the flags that name the blocks, with placeholders for what is unknown."""
    nsid = "NSID"
    slba = "SLBA"
    count = "COUNT"
    if situation.source:
        number, extent = situation.source
        nsid = str(number)
        slba = str(extent.slba)
        count = str(extent.count)
    flags = {"source_n": f"-n {nsid}", "source": f"-n {nsid} -s {slba} --count {count}"}
    nsid = "NSID"
    slba = "ZSLBA"
    if situation.destination:
        namespace, lba = situation.destination
        nsid = str(namespace.nsid)
        slba = str(lba - lba % (namespace.zone_size or 1))
    return flags | {"destination_n": f"-n {nsid}", "zone": f"-n {nsid} -s {slba}"}


def block_hint(status: Status, namespace: Namespace, command: Command) -> str:
    """Say what to try after a block command, such as `read` or `deallocate`, got this status."""
    code = status.code
    format = namespace.format
    if code == Code.INVALID_OPCODE:
        return "The controller lacks this command; 'nvmecopy id-ctrl DEVICE' lists those it has."
    if code in ANA_STATUSES.values():
        return _OTHER_PATH
    if code == Code.INVALID_NAMESPACE and format.needs_lbafee:
        return "This format needs LBAFEE: see 'nvmecopy host-behavior DEVICE --lbafee'."
    if not isinstance(command, BlockCommand):
        return ""
    if code in PI_ERRORS and command.opcode in (Io.WRITE, Io.WRITE_ZEROES):
        return "'nvmecopy pi check' finds the bad blocks in a file."
    if code in PI_ERRORS:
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
