"""A record in one line."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

from nvmecopy.capture.exchange import Finding
from nvmecopy.capture.plain import PlainRecord
from nvmecopy.capture.record import Record
from nvmecopy.protocol.commands.copy import Copy
from nvmecopy.protocol.commands.io import BlockCommand
from nvmecopy.protocol.entries import ALL_NAMESPACES, Sqe
from nvmecopy.protocol.opcodes import Io, opcode_name
from nvmecopy.text.wording import describe_nsids, plural

# The fields that tell one command of a kind from the next, where the layout has them.
_FORMS: dict[str, Callable[[int], str]] = {
    **dict.fromkeys(("qid", "sqsize", "slba", "lbaf", "pi", "ses", "zsa"), str),
    **dict.fromkeys(("cns", "csi", "fid", "lid", "ofst", "value"), hex),
}
_TELLING: dict[type, list[str]] = {}  # those of each layout, found on first use
_MAX_ALIKE = 3  # findings of one rule, beyond which only the first is spelled out
_IO_NAMES = {int(opcode): opcode_name(opcode) for opcode in Io}
_TITLES = {
    "id-ctrl": "Identify Controller",
    "id-ns": "Identify Namespace",
    "nvm-id-ns": "Identify Namespace, NVM command set",
    "zns-id-ns": "Identify Namespace, Zoned command set",
    "host-behavior": "Host Behavior Support",
}


def title(record: Record) -> str:
    if record.pi is not None:
        return f"Protection information of {plural(len(record.pi), 'block')}"
    if record.exchange.kind == "ranges":
        return "Source ranges"
    plain = "Failure" if record.status is None else "Completion"
    return record.name or _TITLES.get(record.structure_name or "", plain)


def describe_command(record: Record) -> str:
    """Describe the command, with extents as `copy --range` takes them and "?" for the unknown."""
    command = record.command
    nsid = record.nsid
    text = title(record)
    if nsid:
        text += " all ns" if nsid == ALL_NAMESPACES else f" ns {nsid}"
    if isinstance(command, BlockCommand):
        slba = record.get("slba")
        nlb = record.get("nlb")
        return f"{text} {_shown(slba)}+{'?' if nlb is None else nlb + 1}"
    if isinstance(command, Copy):
        return f"{text} {_describe_copy(record)}"
    if command is None:
        return text
    if isinstance(command, Sqe):
        text += f" ({command.opcode:02X}h)"
        words = [f" cdw{n} {v:#x}" for n in range(10, 16) if (v := record.get(f"cdw{n}"))]
        return text + "".join(words)
    if (names := _TELLING.get(type(command))) is None:
        names = _TELLING[type(command)] = [name for name in command.FIELDS if name in _FORMS]
    for name in names:
        if (value := record.get(name)) is not None:
            text += f" {name} {_FORMS[name](value)}"
    return text


def describe_result(record: Record) -> str:
    """Describe how the command ended, or return "" if the capture does not say."""
    status = record.status
    if status is None:
        return record.exchange.failure or record.exchange.awaited
    if not status.code:
        return "ok"
    text = f"{record.status_name} ({status.code:03X}h{', DNR' if status.dnr else ''})"
    if (index := record.failed_range) is not None:
        text += f" at range {index}"
    return text


def summarize(record: Record) -> str:
    """Describe the command and how it ended."""
    if isinstance(record, PlainRecord):
        extents = " ".join([f"{slba}+{count}" for slba, count in record.extents])
        start = f"{_IO_NAMES[record.exchange.sqe.value & 0xFF]} ns {record.target_nsid} {extents}"
        if record.sdlba is None:
            return f"{start}: ok"
        return f"{start} to {record.sdlba}: ok"
    command = describe_command(record)
    result = describe_result(record)
    if record.gist:
        result = f"{result}; {record.gist}" if result else record.gist
    return f"{command}: {result}" if result else command


def describe_findings(findings: Sequence[Finding]) -> Iterator[tuple[Finding, str]]:
    """Yield the findings that are worth saying, with their text. One for many ranges comes once."""
    if len(findings) == 1:
        yield findings[0], _placed(findings)
        return
    groups: dict[object, list[Finding]] = {}
    rules = [finding.rule for finding in findings if finding.range is not None]
    for finding in findings:
        many = finding.range is not None and rules.count(finding.rule) > _MAX_ALIKE
        key = finding.rule if many else (finding.message, finding.range is None)
        groups.setdefault(key, []).append(finding)
    for first, *others in groups.values():
        text = _placed([f for f in (first, *others) if f.message == first.message])
        if unlike := [finding for finding in others if finding.message != first.message]:
            text += f" {_ranges(unlike)}: likewise."
        yield first, text


def _placed(same: Sequence[Finding]) -> str:
    """Return the message that these findings share, after the ranges that they are about."""
    first = same[0]
    if first.range is None:
        return first.message
    return f"{_ranges(same)}: {first.message}"


def _ranges(findings: Sequence[Finding]) -> str:
    indexes = {finding.range or 0 for finding in findings}
    noun = "Ranges" if len(indexes) > 1 else "Range"
    return f"{noun} {describe_nsids(indexes)}"


def _describe_copy(record: Record) -> str:
    words = [f"{source.slba}+{source.nlb + 1}" for source in record.ranges or ()]
    if record.crosses:
        pairs = zip(record.ranges or (), words, strict=True)
        words = [f"{_shown(record.source_nsid(source))}:{word}" for source, word in pairs]
    nr = record.get("nr")
    format = record.get("format")
    if not words:
        words.append("?" if nr is None else f"({plural(nr + 1, 'range')})")
    elif not record.all_ranges:
        words.append("...")
    words.append(f"to {_shown(record.get('sdlba'))}")
    return " ".join(words) + (f", format {format:X}h" if format else "")


def _shown(value: int | None) -> str:
    return "?" if value is None else str(value)
