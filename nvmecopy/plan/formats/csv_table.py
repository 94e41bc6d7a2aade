"""Range files in CSV or TSV: a header with the names of a range's keys, then one row a range."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator
from itertools import islice

from nvmecopy.errors import InputError
from nvmecopy.plan.formats.range_entry import HINTS, LENGTH_KEYS, RANGE_KEYS, Rows
from nvmecopy.plan.job import Destination, Job
from nvmecopy.text.wording import quote
from nvmecopy.text.yaml_reader import Node, normal_key, unknown_key

_HEADER_WITHIN = 50  # lines: titles and comments may stand above it
_LONGEST_HEADER = 1024  # characters
_LONGEST_LINE = 1 << 16
_DELIMITERS = "\t;,|"
_FOR_PEOPLE = ("comment", "comments", "note", "notes", "remark", "remarks", "description")
# A comment needs its space, or a spreadsheet's #N/A or #REF! would silently drop a range.
_NO_RANGE = re.compile(r"\s*(#\s|```\s*$)")
_NUMBER = r"""(?i)\s*["']?([0-9]\w*([.,][0-9]+)?( ?[kmgt]ib)?|all)["']?\s*"""
_DECIMAL_COMMA = r"\s*([0-9]+),00?\s*"  # as in 50,00; but 50,000 may be thousands
_SETTING = r"""(?i)(destination|namespace|nsid|sd?lba)["']?\s*[:=\t;,|]\s*["']?[0-9{]"""


def _lines(text: str) -> Iterator[str]:
    return (match[0] for match in re.finditer(r"[^\n]*\n|[^\n]+", text))


def find_header(text: str) -> tuple[int, str] | None:
    """Return the header's index among the lines, and its delimiter."""
    for index, line in enumerate(islice(_lines(text), _HEADER_WITHIN)):
        line = line[:_LONGEST_HEADER].partition("#")[0]
        for delimiter in _DELIMITERS:
            cells = [normal_key(cell.strip().strip('"')) for cell in line.split(delimiter)]
            if len(cells) > 1 and "slba" in cells:
                return index, delimiter
    return None


def read_table(text: str, file: str) -> Job:
    """Return the job of a table. It has no destination, which only a flag can give."""
    found = find_header(text)
    if found is None:
        raise _no_header(file, 1)
    skipped, delimiter = found
    lines = _short_lines(text, file)
    for line, title in enumerate(islice(lines, skipped), 1):
        _check_title(title.partition("#")[0], file, line)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    rows = Rows()
    try:
        header = next(reader)
        columns = _columns(header, file, skipped + 1)
        end = skipped + reader.line_num
        for cells in reader:
            line = end + 1
            end = skipped + reader.line_num
            if end > line:
                _check_quoted(cells, file, line)
            if _NO_RANGE.match(cells[0] if cells else ""):
                _check_comment(columns, cells, file, line)
            elif "".join(cells).strip() not in ("", "#"):
                rows.add(_row(columns, len(header), cells, file, line))
    except csv.Error as error:
        line = skipped + reader.line_num
        raise InputError(f"{file}, line {line}: {error}. Check the quotation marks.") from None
    if not rows.ranges:
        raise InputError(f"{file}, line {skipped + 1}: no range follows the header. Add one.")
    return Job(Destination(), rows.ranges, file=file)


def _short_lines(text: str, file: str) -> Iterator[str]:
    for number, line in enumerate(_lines(text), 1):
        if len(line) > _LONGEST_LINE:
            raise InputError(
                f"{file}, line {number}: it is longer than {_LONGEST_LINE} characters. "
                "Give each range a line of its own."
            )
        yield line


def _no_header(file: str, line: int) -> InputError:
    return InputError(
        f"{file}, line {line}: no header stands above the ranges. Start with one such as "
        "'slba,count', with commas, semicolons or tabs between the columns."
    )


def _numbers(line: str) -> list[bool]:
    """Return for each cell whether it looks like a number."""
    cells = re.split(f"[{_DELIMITERS}]", line)
    return [bool(re.fullmatch(_NUMBER, cell)) for cell in cells]


def _check_title(title: str, file: str, line: int) -> None:
    """Refuse a line above the header that looks meant for us, since it would be skipped."""
    numbers = _numbers(title)
    if numbers[0] or sum(numbers) > 1:
        raise _no_header(file, line)
    if re.search(_SETTING, title):
        raise InputError(
            f"{file}, line {line}: a table has no settings above its header. Use a column, -n or "
            "--sdlba, and remove this line or start it with '# '."
        )


def _check_quoted(cells: list[str], file: str, line: int) -> None:
    """Refuse a quoted cell that swallows rows, as the text between two ditto marks does."""
    if any(sum(_numbers(part)) > 1 for cell in cells for part in cell.split("\n")[1:]):
        raise InputError(
            f"{file}, line {line}: a quotation mark here swallows a later line that looks like a "
            "range. Remove it."
        )


def _check_comment(columns: list[str], cells: list[str], file: str, line: int) -> None:
    if columns[0] in _FOR_PEOPLE and sum(_numbers(",".join(cells[1:]))) > 1:
        raise InputError(
            f"{file}, line {line}: this could be a comment or a range whose {columns[0]} starts "
            "with '#'. Remove the line, or the '#'."
        )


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


def _row(columns: list[str], width: int, cells: list[str], file: str, line: int) -> Node:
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
            if "," in cell and (whole := re.fullmatch(_DECIMAL_COMMA, cell)):
                cell = f"{whole[1]}.0"
            row[columns[index]] = Node(file, line, columns[index], cell)
    # With a spare cell at the end, 2,300 could pass for two values.
    if len(cells) > width and columns[-1] not in ("slba", *LENGTH_KEYS):
        raise InputError(
            f"{file}, line {line}: it has {len(cells)} cells for the header's {width}. Remove the "
            "delimiter at its end, and write numbers without thousands separators."
        )
    return Node(file, line, "", row)
