"""What the bytes are that a pasted nvme-cli command line prints below itself."""

from __future__ import annotations

import re
from typing import NamedTuple

from nvmecopy.capture.exchange import Bits
from nvmecopy.capture.layouts import structure_name
from nvmecopy.protocol.commands.admin import Feature
from nvmecopy.protocol.entries import ALL_NAMESPACES, Sqe
from nvmecopy.protocol.logs import Log
from nvmecopy.protocol.opcodes import Admin

_LINE = re.compile(
    r"(?:^|[$#+%>] ?|sudo |/)nvme ((?:zns )?[a-z][a-z0-9-]+) +((?:-|/dev/|nvme\d|ng\d|[\"$/]).*)"
)
_KINDS = {
    "id-ctrl": "id-ctrl",
    "id-ns": "id-ns",
    "nvm-id-ns": "nvm-id-ns",
    "zns id-ns": "zns-id-ns",
    "error-log": "error-log",
}
_BINARY = re.compile(r"(?<!\S)(?:-b\b|--raw|(?:-o|--output-format)[ =]?binary)")
_READS = re.compile(r"(?<!\S)(?:-r|--read)\b")
# Part of the output, where this is not its start.
_SKIPS = re.compile(r"\|\s*(?:tail|dd|sed|grep)\b|--lpo\b")


class CommandLine(NamedTuple):
    """One call of nvme-cli."""

    name: str  # such as "id-ctrl"
    prints_bytes: bool  # a dump below it is the data that it fetched
    kind: str | None  # of those bytes, if we decode them
    nsid: int | None


def parse_command_line(text: str) -> CommandLine | None:
    """Return the call that a line in lower case shows, if any."""
    found = _LINE.search(text)
    if not found:
        return None
    name, rest = found.groups()
    arguments = rest.partition("|")[0]
    kind = _KINDS.get(name)
    if name == "get-log":
        kind = "error-log" if _flag(arguments, "log-id", "i") == Log.ERRORS else None
    elif name == "get-feature":
        is_behavior = _flag(arguments, "feature-id", "f") == Feature.HOST_BEHAVIOR_SUPPORT
        kind = "host-behavior" if is_behavior else None
    elif name == "admin-passthru":
        kind = _passthru_kind(arguments)
    reads = name.endswith("passthru") and _READS.search(arguments)
    prints_bytes = bool(kind or reads or name in ("get-log", "read") or _BINARY.search(arguments))
    if _SKIPS.search(rest):
        kind = None
    nsid = _flag(arguments, "namespace-id", "n")
    has_namespace = kind and kind.endswith("id-ns") and 0 < (nsid or 0) <= ALL_NAMESPACES
    return CommandLine(name, prints_bytes, kind, nsid if has_namespace else None)


def _passthru_kind(arguments: str) -> str | None:
    opcode = _flag(arguments, "opcode", "o") or 0
    cdw10 = (_flag(arguments, "cdw10", "4") or 0) & 0xFFFF_FFFF
    cdw11 = (_flag(arguments, "cdw11", "5") or 0) & 0xFFFF_FFFF
    if opcode == Admin.GET_LOG_PAGE:
        return "error-log" if cdw10 & 0xFF == Log.ERRORS else None
    return structure_name(Bits.whole(bytes(Sqe(opcode=opcode & 0xFF, cdw10=cdw10, cdw11=cdw11))))


def _flag(arguments: str, long: str, short: str) -> int | None:
    """Return a flag's number, which is in C's notation."""
    found = re.search(
        rf"(?<!\S)(?:--{long}[ =]+|-{short} *)(0x[0-9a-f]{{1,16}}|\d{{1,20}})\b", arguments
    )
    if not found:
        return None
    if re.fullmatch("0[0-7]+", found[1]):
        return int(found[1], 8)
    return int(found[1], 16 if "x" in found[1] else 10)
