"""The table of the numbers and switches that a user can give in a job.

The job's checks, the range file reader and writer, the JSON Schema, the shell's options, the
planner, raw commands and replays all go by it. A new field that goes onto the wire as it is needs
a row here and an attribute of the same name in `job.py`.
"""

from typing import Any, Literal, NamedTuple

from nvmecopy.protocol.wire import Wire

Scope = Literal["job", "destination", "range"]
SWITCH = 1


class JobField(NamedTuple):
    """One key of a range file, which is also an attribute of Job, Destination or Range."""

    scope: Scope
    name: str
    width: int  # in bits. A tag's real width depends on the namespace's format
    # Its field in the Copy command, or for a range in the descriptor. None where the value has to
    # be converted on the way.
    wire: str | None
    help: str


# fmt: off
FIELDS = tuple(JobField(*row) for row in (
    ("job", "format", 4, "format",
        "The descriptor format, 0 to 3. Without it, the simplest that serves."),
    ("job", "prinfor", 4, "prinfor", "PRINFO for the read side, in place of pi."),
    ("job", "prinfow", 4, "prinfow", "PRINFO for the write side, in place of pi."),
    ("job", "dtype", 4, "dtype", "The directive type."),
    ("job", "dspec", 16, "dspec", "The directive's value."),
    ("job", "stcr", SWITCH, "stcr", "Check storage tags on the read side."),
    ("job", "stcw", SWITCH, "stcw", "Check storage tags on the write side."),
    ("job", "fua", SWITCH, "fua", "Complete only once the data is on the media."),
    ("job", "limited_retry", SWITCH, "lr", "Ask the controller for limited retry efforts."),

    ("destination", "nsid", 32, "nsid",
        "The namespace. Without it, that of -n or of the device's node, or 1 on a simulator."),
    ("destination", "slba", 64, "sdlba", "The first block to write, or its offset, as in 1GiB."),
    ("destination", "ref_tag", 80, None, "The first block's reference tag."),
    ("destination", "storage_tag", 64, None, "The storage tag."),
    ("destination", "app_tag", 16, "lbat", "The application tag."),
    ("destination", "app_tag_mask", 16, "lbatm",
        "Which bits of the application tag the write side checks."),
    ("destination", "cetype", 4, "cetype", "The command extension type of the write side."),
    ("destination", "cev", 16, "cev", "The command extension value of the write side."),

    ("range", "slba", 64, "slba", "The first block to read, or its offset, as in 1GiB."),
    ("range", "count", 64, None,
        "The real number of blocks, a size such as 4MiB, or all for the rest of the namespace."),
    ("range", "nsid", 32, "snsid", "The namespace. Without it, the destination's."),
    ("range", "fco", SWITCH, "fco",
        "Fast Copy Only: fail unless the controller can copy this range fast."),
    ("range", "ref_tag", 80, None, "The reference tag expected of the first block."),
    ("range", "storage_tag", 64, None, "The expected storage tag."),
    ("range", "app_tag", 16, "elbat", "The expected application tag."),
    ("range", "app_tag_mask", 16, "elbatm", "Which bits of the application tag are checked."),
    ("range", "cetype", 4, "cetype", "The range's command extension type."),
    ("range", "cev", 16, "cev", "The range's command extension value."),
))
# fmt: on

_WIRE_NAMES = {
    scope: {f.name: f.wire for f in FIELDS if f.scope == scope and f.wire}
    for scope in ("job", "destination", "range")
}


def widths(scope: Scope) -> dict[str, int]:
    """Return the width of each number in a scope."""
    return {f.name: f.width for f in FIELDS if f.scope == scope and f.width != SWITCH}


def switches(scope: Scope) -> tuple[str, ...]:
    return tuple(f.name for f in FIELDS if f.scope == scope and f.width == SWITCH)


def meanings(scope: Scope) -> dict[str, str]:
    return {f.name: f.help for f in FIELDS if f.scope == scope}


def to_wire(scope: Scope, value: object) -> dict[str, Any]:
    """Return the wire fields that a job, destination or range sets. What it leaves out is 0."""
    return {wire: getattr(value, name) or 0 for name, wire in _WIRE_NAMES[scope].items()}


def from_wire(scope: Scope, structure: Wire) -> dict[str, Any]:
    """Return the attributes that a command or descriptor gives a job, destination or range."""
    return {name: getattr(structure, wire) for name, wire in _WIRE_NAMES[scope].items()}
