"""The table of any wire structure: position, field, raw value and meaning."""

from __future__ import annotations

from collections.abc import Collection

from nvmecopy.cli.render.output import Output, Styled
from nvmecopy.protocol.entries import Command
from nvmecopy.protocol.opcodes import opcode_name
from nvmecopy.protocol.wire import Array, Field, Wire


def show_fields(
    out: Output,
    value: Wire,
    *,
    known: int = -1,
    skip: Collection[str] = (),
    zeros: bool = True,
) -> None:
    """Print a structure's fields.

    `known` masks the bits that were captured. Without `zeros`, fields of 0 are left out.
    """
    rows: list[tuple[object, ...]] = []
    arrays = []
    for name, item in sorted(value.listed().items(), key=lambda e: value.FIELDS[e[0]].spans[0]):
        field = value.FIELDS[name]
        if name in skip:
            continue
        if field.mask & ~known:
            rows.append((value.position(field), name, Styled("unknown", "dim"), field.title))
        elif isinstance(field, Array):
            arrays.append((field, item))
        elif zeros or value.bits & field.mask:
            meaning = field.explain(item)
            described = f"{field.title}: {meaning}" if meaning else field.title
            rows.append((value.position(field), name, raw_text(field, item), described))
    if rows:
        out.table(["Position", "Field", ">Value", "Meaning"], rows)
    for field, items in arrays:
        _show_array(out, field, items)


def raw_text(field: Field, value: object) -> str:
    """Format a value: decimal for what people count, hexadecimal for what they read as bits."""
    if isinstance(value, bool):
        return str(int(value))
    if isinstance(value, int):
        return f"{value:#x}" if field.hex and value else str(value)
    return str(field.to_json(value)).strip()


def _show_array(out: Output, field: Array, items: tuple[Wire, ...]) -> None:
    """Print a row for each entry, down to the last in use. Wide entries show the columns in use."""
    while len(items) > 1 and not items[-1].bits:
        items = items[:-1]
    columns = list(field.item.FIELDS.values())
    if len(columns) > 6:
        columns = [c for c in columns if any(item.bits & c.mask for item in items)][:5]
    out.line()
    out.line(f"{field.title} ({field.name})", "bold")
    rows = [
        [index, *(_array_cell(column, getattr(item, column.name)) for column in columns)]
        for index, item in enumerate(items)
    ]
    out.table([">Index", *(column.name for column in columns)], rows)


def _array_cell(field: Field, value: object) -> str:
    meaning = field.explain(value)
    return raw_text(field, value) + (f" ({meaning})" if meaning else "")


def show_command(out: Output, command: Command, *more: Wire) -> None:
    out.line(f"{opcode_name(command.opcode, admin=command.ADMIN)} command", "bold")
    for structure in (command, *more):
        show_fields(out, structure, zeros=False)
    out.line()
