"""Decoded records on the screen: in full, compactly, or in one line."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from nvmecopy.capture.exchange import ALL, STATUS_FLAGS, TRANSPORT_FIELDS
from nvmecopy.capture.record import Record
from nvmecopy.cli.render.fields import raw_text, show_fields
from nvmecopy.cli.render.output import Output, Styled
from nvmecopy.cli.render.pi import PiTable
from nvmecopy.cli.render.record_structure import meaning_for_copy, show_structure
from nvmecopy.cli.render.record_summary import describe_findings, title
from nvmecopy.host.status_hints import explain
from nvmecopy.protocol.commands.copy import Copy, SourceRange
from nvmecopy.protocol.commands.io import TaggedCommand
from nvmecopy.protocol.entries import Cqe, Sqe
from nvmecopy.protocol.fabrics.commands import Sgl
from nvmecopy.protocol.status import Status, status_name
from nvmecopy.protocol.wire import Wire
from nvmecopy.text.wording import describe_extent

_UNKNOWN = Styled("unknown", "dim")
_ALWAYS = ("nsid", "sdlba", "nr", "format", "slba", "nlb")  # shown compactly even when 0
_TELLING = (*_ALWAYS[1:], "cns", "lid", "fid", "qid", "lbaf")
_PLUMBING = ("opcode", *TRANSPORT_FIELDS)  # the heading has the opcode
_TYPES = {0: "generic", 1: "command specific", 2: "media and data integrity", 3: "path related"}


def show_record(out: Output, record: Record, *, brief: bool = False) -> None:
    """Show the fields with their positions, then the outcome, the findings and what was assumed.

    `brief` leaves out the fields that are 0 or unknown, and those of the transport.
    """
    out.line(_heading(record), "bold")
    exchange = record.exchange
    if record.command is not None and exchange.kind != "ranges":
        if brief:
            _show_used_fields(out, record, record.command)
        else:
            _show_command(out, record, record.command)
        if isinstance(record.command, Copy) and not (record.ranges or exchange.data):
            out.line("The source ranges are not in the capture.", "dim")
    if record.ranges:
        if exchange.kind != "ranges":
            _section(out, "Source ranges")
        _show_ranges(out, record, record.ranges, positions=not brief)
        if not brief:
            _show_descriptor_bytes(out, record)
    if record.structure is not None:
        if record.command is not None:
            _section(out, "Data")
        show_structure(out, record, record.structure, brief=brief)
    if record.pi is not None:
        _show_pi(out, record)
    if record.status is not None:
        _show_result(out, record, record.status, brief=brief)
    _show_remarks(out, record)
    if record.structure is not None and (meaning := meaning_for_copy(record, record.structure)):
        out.line()
        out.line(f"For Copy: {' '.join(meaning)}")


def show_compact(out: Output, record: Record) -> None:
    """Show the command's fields that are not 0, then a row for each descriptor, and their bytes."""
    command = record.command
    if command is None:
        return
    unused = [n for n in command.FIELDS if n not in _ALWAYS and not record.get(n)]
    show_fields(out, command, known=record.exchange.sqe.known, skip=[*unused, *TRANSPORT_FIELDS])
    _show_split(out, record)
    if record.ranges:
        _show_ranges(out, record, record.ranges, positions=False)
        _show_descriptor_bytes(out, record)


def show_bytes(out: Output, raw: bytes) -> None:
    """Show bytes in the order in which they are sent, 16 to a row, after their offset."""
    digits = max(len(f"{len(raw) - 1:x}"), 2)
    rows = [f"{at:0{digits}x}: {raw[at : at + 16].hex(' ', -4)}" for at in range(0, len(raw), 16)]
    out.verbatim("\n".join(rows))


def _show_descriptor_bytes(out: Output, record: Record) -> None:
    if record.exchange.range_known == ALL:
        out.line("The descriptors' bytes:")
        show_bytes(out, b"".join(map(bytes, record.ranges or ())))


def _show_used_fields(out: Output, record: Record, command: Wire) -> None:
    """Show the known fields that are not 0, and those for which 0 is a value like any other."""
    used = set()
    for name in command.listed():
        value = record.get(name)
        matters = value or (value == 0 and name in _TELLING)
        if matters and name not in _PLUMBING:
            used.add(name)
    if used:
        show_fields(out, command, skip=command.FIELDS.keys() - used)
    cdw14 = record.exchange.sqe.get(Sqe, "cdw14")
    if cdw14 and "tags" in command.FIELDS and record.get("tags") is None:
        out.line(f"The low 32 bits of the tags (CDW14) are {cdw14:#x}.")
    _show_split(out, record)


def _section(out: Output, name: str) -> None:
    out.line()
    out.line(name, "bold")


def _heading(record: Record) -> str:
    exchange = record.exchange
    parts = [title(record)]
    if record.command is not None and exchange.kind != "ranges":
        parts[0] += f" ({'admin' if record.admin else 'I/O'} {record.get('opcode'):02X}h)"
    if exchange.nsid is not None:
        parts.append(f"namespace {exchange.nsid}")
    if exchange.packet is not None:
        parts.append(f"packet {exchange.packet}")
    elif exchange.line is not None:
        parts.append(f"{exchange.form} at line {exchange.line}")
    if exchange.device:
        parts.append(exchange.device)
    if exchange.qid is not None:
        parts.append(f"queue {exchange.qid}")
    return ", ".join(parts)


def _show_command(out: Output, record: Record, command: Wire) -> None:
    """Show the known fields. The others are only named, since their rows would hide these."""
    sqe = record.exchange.sqe
    unknown = [name for name in command.listed() if record.get(name) is None]
    pointer = record.get("dptr")
    show_fields(out, command, skip=[*unknown, "dptr"] if pointer else unknown)
    if pointer:
        out.line(f"Data Pointer (CDW9:6): {_describe_pointer(pointer, record.get('psdt'))}.")
    if unknown:
        out.line(f"Unknown: {', '.join(unknown)}.", "dim")
    if "tags" in unknown and (cdw14 := sqe.get(Sqe, "cdw14")) is not None:
        out.line(f"The low 32 bits of the tags (CDW14) are {cdw14:#x}.")
    _show_split(out, record)


def _describe_pointer(pointer: int, psdt: int | None) -> str:
    """Describe the data pointer, which is too wide for the table's column of values."""
    if not psdt:
        return f"PRP1 {pointer & (1 << 64) - 1:#x}, PRP2 {pointer >> 64:#x}"
    sgl = Sgl.from_bits(pointer)
    return f"SGL of type {sgl.identifier:02X}h, address {sgl.address:#x}, {sgl.length} bytes"


def _show_split(out: Output, record: Record) -> None:
    if not isinstance(record.command, TaggedCommand):
        return
    storage_tag, ref_tag = record.split_tags()
    parts = [] if storage_tag is None else [f"storage tag {storage_tag:#x}"]
    parts += [] if ref_tag is None else [f"reference tag {ref_tag} ({ref_tag:#x})"]
    if parts:
        format = record.formats[record.get("nsid")]
        out.line(f"With the {format.guard}b guard and STS {format.sts}: {', '.join(parts)}.")


Column = tuple[str, Sequence[object]]


def _show_ranges(
    out: Output, record: Record, ranges: Sequence[SourceRange], *, positions: bool
) -> None:
    """Show the extents, and beside or below them the fields that any descriptor uses."""

    def column(name: str) -> Column:
        field = ranges[0].FIELDS[name]
        cells = [record.get_range(source, name) for source in ranges]
        header = f"{name} {ranges[0].position(field)}" if positions else name
        return header, [_UNKNOWN if cell is None else raw_text(field, cell) for cell in cells]

    def used(*names: str) -> list[Column]:
        return [column(name) for name in names if any(getattr(r, name) for r in ranges)]

    index: Column = ("Range", range(len(ranges)))
    extents = [index, *([column("snsid")] if record.crosses else used("snsid"))]
    extents += [column("slba"), column("nlb"), ("Blocks", [r.count for r in ranges])]
    extents += _destinations(record, ranges)
    options = used("fco", "cetype", "cev")
    if any(source.sopts and source.reserved for source in ranges):
        options.insert(0, (column("sopts")[0], [f"{source.sopts:#x}" for source in ranges]))
    tags = _tag_columns(record, ranges, column) if used("tags") else []
    tags += used("elbat", "elbatm")
    tables = [extents]
    for more in filter(None, (options, tags)):
        if _width([*tables[-1], *more]) > 80:
            tables.append([index])
        tables[-1] += more
    for table in tables:
        rows = zip(*(cells for _, cells in table), strict=True)
        out.table([f">{header}" for header, _ in table], rows)
    if positions and record.exchange.range_known != ALL:
        out.line("The descriptors' other fields are unknown.", "dim")
    elif positions:
        out.line("Positions are bytes. Fields that are 0 in every range are left out.", "dim")


def _destinations(record: Record, ranges: Sequence[SourceRange]) -> list[Column]:
    lba = record.get("sdlba")
    starts = []
    if lba is None:
        return []
    for source in ranges:
        starts.append(lba)
        lba += source.count
    return [("To LBA", starts)]


def _tag_columns(
    record: Record, ranges: Sequence[SourceRange], column: Callable[[str], Column]
) -> list[Column]:
    storage, ref = zip(*map(record.split_tags, ranges), strict=True)
    columns = [column("tags")]
    if any(tag is not None for tag in storage):
        columns.append(("Storage", [None if tag is None else f"{tag:#x}" for tag in storage]))
    if any(tag is not None for tag in ref):
        columns.append(("Reference", ref))
    return columns


def _width(columns: Sequence[Column]) -> int:
    return sum(2 + max(len(str(c)) for c in (header, *cells)) for header, cells in columns) - 2


def _show_pi(out: Output, record: Record) -> None:
    values = record.pi or ()
    table = PiTable(record.formats[None], "Block", len(values) - 1)
    out.verbatim("\n".join([table.header(), *(table.row(*row) for row in enumerate(values))]))


def _show_result(out: Output, record: Record, status: Status, *, brief: bool) -> None:
    """Show the completion, and what a failure means."""
    if brief:
        _show_brief_completion(out, record, status)
    else:
        if record.command is not None:
            _section(out, "Completion")
        _show_completion(out, record, status)
        if record.failed:
            out.line()
            out.line(f"Status {status.code:03X}h: {record.status_name}.", "bold red")
    if record.failed:
        _show_outcome(out, record, status)
    for how, other in record.exchange.readings:
        out.line(f"If read {how}, it is {other}.", "yellow")


def _show_brief_completion(out: Output, record: Record, status: Status) -> None:
    if record.ranges or record.structure is not None:
        out.line()
    text = f"Status {status.code:03X}h: {record.status_name}."
    if status.dnr:
        text += " Do not retry."
    if status.more:
        text += " The error log has more."
    out.line(text, "bold red" if record.failed else "")
    # A failed Copy's Dword 0 is explained with its outcome. The identifiers help to find a command.
    names = [] if record.outcome else ["dw0", "dw1"]
    if record.command is None:
        names += ["sqid", "cid"]
    values = {name: record.exchange.cqe.get(Cqe, name) for name in names}
    parts = [f"{name} {_completion_value(name, value)}" for name, value in values.items() if value]
    if parts:
        out.line(f"The completion has {', '.join(parts)}.")


def _show_completion(out: Output, record: Record, status: Status) -> None:
    cqe = record.exchange.cqe
    rows: list[tuple[object, ...]] = [
        (Cqe.position(field), name, _completion_value(name, value), field.title)
        for name, field in Cqe.FIELDS.items()
        if name != "sf" and (value := cqe.get(Cqe, name)) is not None
    ]
    kind = _TYPES.get(status.sct, "vendor specific" if status.sct == 7 else "reserved")
    rows.append(("DW3 [24:17]", "sc", f"{status.sc:#x}", f"Status Code: {record.status_name}"))
    rows.append(("DW3 [27:25]", "sct", status.sct, f"Status Code Type: {kind}"))
    for position, name, meaning in (
        ("DW3 [29:28]", "crd", "Command Retry Delay"),
        ("DW3 [30]", "more", "More in the error log"),
        ("DW3 [31]", "dnr", "Do Not Retry"),
    ):
        unknown = STATUS_FLAGS[name] & ~cqe.known
        value = int(getattr(status, name))
        rows.append((position, name, _UNKNOWN if unknown else value, meaning))
    out.table(["Position", "Field", ">Value", "Meaning"], rows)


def _completion_value(name: str, value: int) -> object:
    return f"{value:#x}" if name.startswith("dw") and value > 9 else value


def _show_outcome(out: Output, record: Record, status: Status) -> None:
    result = record.outcome
    dw0 = record.dw0
    explanation = explain(status)
    may_be_copy = record.command is None and not record.exchange.admin
    if explanation != explain(Status()) and (result or may_be_copy):
        out.line(("" if result else "For a Copy: ") + " ".join(explanation))
    if result is None:
        return
    if dw0 is None:
        out.line("Dword 0 is not in the capture, so any part of the destination may be written.")
    elif result.range is None:
        out.line(f"Dword 0, {dw0}, does not point at a range here.")
    else:
        ranges = record.ranges or ()
        source = ranges[dw0] if dw0 < len(ranges) else None
        extent = f" ({describe_extent(source.slba, source.count)})" if source else ""
        out.line(f"Dword 0 points at range {dw0}{extent}, the lowest that was not copied.")
    if result.done and result.uncertain:
        done = describe_extent(*result.done) if result.done[1] else "none"
        out.line(f"Destination done: {done}. Uncertain: {describe_extent(*result.uncertain)}.")
    elif result.range == 0:
        out.line("All of the destination is uncertain.")
    elif result.range is not None:
        out.line("The ranges before it are done; the rest of the destination is uncertain.")


def _show_remarks(out: Output, record: Record) -> None:
    if record.findings:
        _section(out, "Findings")
    for finding, text in describe_findings(record.findings):
        code = finding.status
        expected = "" if code is None else f" Expect {status_name(code)} ({code:03X}h)."
        out.line(f"- {text}{expected}", "yellow")
    if record.notes:
        out.line()
    for note in record.notes:
        out.line(f"Note: {note}", "dim")
