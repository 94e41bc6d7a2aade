"""Range files in CSV or TSV: a header with the names of a range's keys, then one row a range."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator
from itertools import islice

from nvmecopy.plan.job import Destination, Job
from nvmecopy.plan.rows import HINTS, RANGE_KEYS, Rows
from nvmecopy.spec.errors import InputError, quote
from nvmecopy.spec.text.document import Node, normal_key, unknown_key

_HEADER_WITHIN = 50  # lines: titles and comments may stand above it
_DELIMITERS = "\t;,|"
_FOR_PEOPLE = ("comment", "comments", "note", "notes", "remark", "remarks", "description")
# A comment needs its space, or a spreadsheet's #N/A or #REF! would silently drop a range.
_NO_RANGE = re.compile(r"\s*(#\s|```\s*$)")


def _lines(text: str) -> Iterator[str]:
    return (match[0] for match in re.finditer(r"[^\n]*\n|[^\n]+", text))


def find_header(text: str) -> tuple[int, str] | None:
    """The header's index among the lines, and its delimiter."""
    for index, line in enumerate(islice(_lines(text), _HEADER_WITHIN)):
        line = line.partition("#")[0]
        if re.match(r"""\s*["']?[0-9]\w*["']?\s*([\t;,|]|$)""", line):
            return None  # skipping this as a title would lose a range
        for delimiter in _DELIMITERS:
            cells = [normal_key(cell.strip().strip('"')) for cell in line.split(delimiter)]
            if len(cells) > 1 and "slba" in cells:
                return index, delimiter
    return None


def read_table(text: str, file: str) -> Job:
    found = find_header(text)
    if found is None:
        raise InputError(
            f"{file}, line 1: no header stands above the ranges. Start with one such as "
            "'slba,count', with commas, semicolons or tabs between the columns."
        )
    skipped, delimiter = found
    reader = csv.reader(
        islice(_lines(text), skipped, None), delimiter=delimiter, skipinitialspace=True, strict=True
    )
    rows = Rows()
    try:
        columns = _columns(next(reader), file, skipped + 1)
        for cells in reader:
            if "".join(cells).strip() not in ("", "#") and not _NO_RANGE.match(cells[0]):
                rows.add(_row(columns, cells, file, skipped + reader.line_num))
    except csv.Error as error:
        line = skipped + reader.line_num
        raise InputError(f"{file}, line {line}: {error}. Check the quotation marks.") from None
    if not rows.ranges:
        raise InputError(f"{file}, line {skipped + 1}: no range follows the header. Add one.")
    return Job(Destination(), rows.ranges, file=file)


def _columns(header: list[str], file: str, line: int) -> list[str]:
    columns = [normal_key(cell) for cell in header]
    for index, name in enumerate(columns):
        if name and name not in (*RANGE_KEYS, *_FOR_PEOPLE):
            raise unknown_key(file, line, name, RANGE_KEYS, HINTS)
        if name and name in columns[:index]:
            raise InputError(f"{file}, line {line}: there are two '{name}' columns. Remove one.")
    while not columns[-1]:
        columns.pop()
    return columns


def _row(columns: list[str], cells: list[str], file: str, line: int) -> Node:
    if len(cells) < len(columns):
        raise InputError(
            f"{file}, line {line}: it has {len(cells)} of the header's {len(columns)} columns. "
            "Complete it, with empty cells for values that you leave out."
        )
    row = {}
    for index, cell in enumerate(cells):
        if not cell.strip():
            continue
        if index >= len(columns) or not columns[index]:
            raise InputError(
                f"{file}, line {line}: {quote(cell)} stands in column {index + 1}, which has no "
                "name. Remove it, and write numbers without thousands separators."
            )
        if columns[index] not in _FOR_PEOPLE:
            row[columns[index]] = Node(file, line, columns[index], cell)
    return Node(file, line, "", row)
