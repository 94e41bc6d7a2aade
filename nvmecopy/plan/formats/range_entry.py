"""One range of a range file, whichever notation it came in."""

from __future__ import annotations

from typing import Any, TypeGuard

from nvmecopy.plan.job import PLAIN, RANGE_WIDTHS, TAG_WIDTHS, Range, RangeList
from nvmecopy.text.numbers import Amount, Unit, parse_length, parse_position
from nvmecopy.text.yaml_reader import Node

MAX_RANGES = 10_000_000

LENGTH_KEYS = ("count", "last", "nlb")
RANGE_KEYS = ("slba", *LENGTH_KEYS, "nsid", "fco", *TAG_WIDTHS)
_KEYS = frozenset(RANGE_KEYS)

HINTS = {
    "blocks": "nvme-cli's 'blocks' is 0's based, so it is not read here. Write 'count' for the "
    "real number of blocks, or 'nlb' for the 0's based value.",
    "device": "A range file never names the device. Give it on the command line.",
    "snsid": "Write 'nsid'.",
    "sdlba": "Write 'destination: {slba: ...}', or use --sdlba.",
}
_REMEMBERED_TEMPLATES = 4096


class Rows:
    """Gathers ranges. `limit` is how many more the file may hold."""

    def __init__(self, limit: int = MAX_RANGES) -> None:
        self.ranges = RangeList()
        self._limit = limit
        self._templates: dict[tuple[Any, ...], Range] = {}

    def add(self, node: Node) -> None:
        row = node.value
        if type(row) is not dict or not row.keys() <= _KEYS:
            row = node.mapping(RANGE_KEYS, HINTS)
        if "slba" not in row:
            raise node.error("this range has no 'slba'. Add its first block.")
        if len(self.ranges.slbas) >= self._limit:
            raise node.error(f"there are more than {MAX_RANGES} ranges. Split the file.")
        if len(row) == 2 and "count" in row:
            # Most rows of a long file are two decimal numbers, which need none of what follows.
            first = row["slba"].value
            length = row["count"].value
            if _is_decimal(first) and _is_decimal(length):
                self.ranges.add(int(first), int(length), PLAIN, node.line)
                return
        slba = row["slba"].parse(parse_position)
        count = _count(node, row, slba)
        plain = len(row) == 2 and slba.unit == count.unit == Unit.BLOCKS
        template = PLAIN if plain else self._template(row, slba.unit, count.unit)
        self.ranges.add(slba.value, count.value, template, node.line)

    def _template(self, row: dict[str, Node], slba_unit: str, count_unit: str) -> Range:
        values: dict[str, Any] = {
            key: node.switch() if key == "fco" else node.number(RANGE_WIDTHS[key])
            for key, node in row.items()
            if key != "slba" and key not in LENGTH_KEYS
        }
        values["slba_unit"] = slba_unit
        values["count_unit"] = count_unit
        key = tuple(values.items())
        template = self._templates.get(key) or Range(0, 1, **values)
        if len(self._templates) < _REMEMBERED_TEMPLATES:
            self._templates[key] = template
        return template


def _is_decimal(value: object) -> TypeGuard[str]:
    """Whether a value is a decimal number above 0 that is too short to overflow 64 bits."""
    return (
        type(value) is str
        and value.isdigit()
        and value.isascii()
        and value[0] != "0"
        and len(value) < 20
    )


def _count(node: Node, row: dict[str, Node], slba: Amount) -> Amount:
    lengths = ("count" in row) + ("last" in row) + ("nlb" in row)
    if lengths != 1:
        raise node.error(
            f"this range has {'more than one length' if lengths else 'no length'}. Give one of "
            "'count' (the number of blocks), 'last' (inclusive) or 'nlb' (0's based)."
        )
    if "count" in row:
        length = row["count"].parse(parse_length)
        if not length.value:
            raise row["count"].error("0 blocks is no range. 'count' is not 0's based; 'nlb' is.")
        return length
    if "nlb" in row:
        count = row["nlb"].number() + 1
    elif slba.unit != Unit.BLOCKS:
        raise row["last"].error(f"it is an LBA, and slba is the size {slba}. Give 'count' instead.")
    else:
        count = row["last"].number() - slba.value + 1
        if count < 1:
            raise row["last"].error(f"it lies before slba {slba}. Give the range's last block.")
    if count >> 64:
        raise node.error("this range is longer than any namespace. Shorten it.")
    return Amount(count)
