"""A job: which blocks go where, in the user's own terms. None is "left to the planner"."""

from __future__ import annotations

from array import array
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from operator import attrgetter
from typing import Any, overload

from nvmecopy.errors import InputError
from nvmecopy.plan import fields
from nvmecopy.text.numbers import Unit
from nvmecopy.text.wording import suggest

PI_MODES = ("auto", "pass", "replace", "keep")
_SWITCH_VALUES = (True, False, None, "")  # and so 1 and 0

JOB_WIDTHS = fields.widths("job")
JOB_SWITCHES = fields.switches("job")
DESTINATION_WIDTHS = fields.widths("destination")
RANGE_WIDTHS = fields.widths("range")
TAG_WIDTHS = {k: bits for k, bits in DESTINATION_WIDTHS.items() if k not in ("nsid", "slba")}


def _check(value: object, widths: dict[str, int]) -> None:
    for name, width in widths.items():
        number = getattr(value, name)
        if number is not None and (type(number) is not int or number >> width):
            raise InputError(
                f"{type(value).__name__}: {name} is {number!r}. "
                f"Give a whole number from 0 to {(1 << width) - 1:#x}."
            )


def _check_switches(value: object, names: Iterable[str]) -> None:
    for name in names:
        switch = getattr(value, name)
        if switch not in _SWITCH_VALUES:
            raise InputError(f"{type(value).__name__}: {name} is {switch!r}. Give True or False.")


def _check_unit(value: object, name: str, *allowed: Unit) -> None:
    """Refuse an unknown unit, and keep a plain string, which any library can write."""
    unit = getattr(value, name)
    if unit not in allowed:
        advice = suggest(str(unit), allowed)
        raise InputError(f"{type(value).__name__}: {name} is {unit!r}. {advice}")
    if type(unit) is not str:
        object.__setattr__(value, name, str(unit))


# Only its subclasses have instances, so it needs no generated methods.
@dataclass(frozen=True, slots=True, kw_only=True, init=False, repr=False, eq=False)
class Tags:
    """What one side of a copy expects or writes."""

    ref_tag: int | None = None
    storage_tag: int | None = None
    app_tag: int | None = None
    app_tag_mask: int | None = None
    cetype: int = 0
    cev: int = 0

    @property
    def names_pi(self) -> bool:
        """Whether any tag or mask is given."""
        tags = (self.ref_tag, self.storage_tag, self.app_tag, self.app_tag_mask)
        return any(tag is not None for tag in tags)

    @property
    def expects_app_tag(self) -> bool:
        """Whether the application tag is checked. A mask alone expects 0, as in nvme-cli."""
        return self.app_tag is not None or bool(self.app_tag_mask)


@dataclass(frozen=True, slots=True)
class Range(Tags):
    """A source: `count` blocks from `slba`. Without `nsid` it is in the destination's namespace.

    A range that was written with a size keeps it until the job is planned, and its units say so.
    """

    slba: int
    count: int
    _: KW_ONLY
    nsid: int | None = None
    fco: bool = False
    reserved_options: int = 0  # Source Options beside FCO, for raw commands
    slba_unit: str = Unit.BLOCKS.value
    count_unit: str = Unit.BLOCKS.value

    def __post_init__(self) -> None:
        _check(self, RANGE_WIDTHS)
        _check_switches(self, ["fco"])
        if not isinstance(self.reserved_options, int):
            raise InputError(
                f"Range: reserved_options is {self.reserved_options!r}. Give a number."
            )
        if not self.count or self.slba is None:
            raise InputError("Range: it needs an slba, and a count of 1 or more blocks.")
        _check_unit(self, "slba_unit", Unit.BLOCKS, Unit.BYTES)
        _check_unit(self, "count_unit", Unit.BLOCKS, Unit.BYTES, Unit.ALL)

    @property
    def counts_blocks(self) -> bool:
        return self.slba_unit == self.count_unit == Unit.BLOCKS

    def source_nsid(self, destination: int) -> int:
        """Return the range's namespace, given the destination's."""
        return destination if self.nsid is None else self.nsid


@dataclass(frozen=True, slots=True)
class Destination(Tags):
    """Where a job's first block goes. Without `nsid` it is in the device's default namespace."""

    slba: int | None = None
    _: KW_ONLY
    nsid: int | None = None
    slba_unit: str = Unit.BLOCKS.value

    def __post_init__(self) -> None:
        _check(self, DESTINATION_WIDTHS)
        _check_unit(self, "slba_unit", Unit.BLOCKS, Unit.BYTES)


PLAIN = Range(0, 1)  # the template of ranges that give only a place and a length, in blocks
_template_key = attrgetter(
    *(name for name in Range.__dataclass_fields__ if name not in ("slba", "count"))
)


class RangeList(Sequence[Range]):
    """Ranges in columns, so that millions fit in memory.

    Ranges that differ only in place and length share a template. That is a Range which holds
    their namespace, tags and units, and whose own `slba` and `count` mean nothing.
    """

    def __init__(self, ranges: Iterable[Range] = ()) -> None:
        self.slbas = array("Q")
        self.counts = array("Q")
        self.lines = array("L")  # 0 where the range did not come from a file
        self.templates: list[Range] = []
        shared = {_template_key(PLAIN): PLAIN}
        for item in ranges:
            if not isinstance(item, Range):
                raise InputError(f"Job: ranges holds a {type(item).__name__}. Give only Ranges.")
            self.add(item.slba, item.count, shared.setdefault(_template_key(item), item))

    def add(self, slba: int, count: int, template: Range = PLAIN, line: int = 0) -> None:
        self.slbas.append(slba)
        self.counts.append(count)
        self.lines.append(line)
        self.templates.append(template)

    def distinct_templates(self) -> Iterable[Range]:
        """Return each template once. They are told apart by id, as hashing a Range is slow."""
        return {id(template): template for template in self.templates}.values()

    def __len__(self) -> int:
        return len(self.slbas)

    @overload
    def __getitem__(self, index: int) -> Range: ...
    @overload
    def __getitem__(self, index: slice) -> list[Range]: ...
    def __getitem__(self, index: int | slice) -> Range | list[Range]:
        if isinstance(index, slice):
            return [self[n] for n in range(len(self))[index]]
        return replace(self.templates[index], slba=self.slbas[index], count=self.counts[index])

    def __iter__(self) -> Iterator[Range]:
        return map(self.__getitem__, range(len(self)))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and list(self) == list(other)

    def __repr__(self) -> str:
        return repr(self[:8]) + ("..." if len(self) > 8 else "")


@dataclass(frozen=True)
class Job:
    """Source ranges, copied in order to consecutive blocks at the destination."""

    destination: Destination
    ranges: Sequence[Range]
    _: KW_ONLY
    format: int | None = None
    pi: str = "auto"
    prinfor: int | None = None
    prinfow: int | None = None
    stcr: bool | None = None
    stcw: bool | None = None
    fua: bool = False
    limited_retry: bool = False
    dtype: int = 0
    dspec: int = 0
    file: str = field(default="", compare=False)
    line: int = field(default=0, compare=False)  # of the destination, or else of the document

    def __post_init__(self) -> None:
        _check(self, JOB_WIDTHS)
        _check_switches(self, JOB_SWITCHES)
        if not isinstance(self.destination, Destination):
            raise InputError(f"Job: destination is {self.destination!r}. Give a Destination.")
        if not isinstance(self.ranges, Iterable):
            raise InputError(f"Job: ranges is {self.ranges!r}. Give a list of Ranges.")
        if self.pi not in PI_MODES:
            raise InputError(f"Job: pi is {self.pi!r}. {suggest(str(self.pi), PI_MODES)}")
        if not isinstance(self.ranges, RangeList):
            object.__setattr__(self, "ranges", RangeList(self.ranges))

    @property
    def columns(self) -> RangeList:
        assert isinstance(self.ranges, RangeList)
        return self.ranges

    @property
    def counts_blocks(self) -> bool:
        """Whether every position and length is in blocks, as it is in a plan's job."""
        in_blocks = all(template.counts_blocks for template in self.columns.distinct_templates())
        return in_blocks and self.destination.slba_unit == Unit.BLOCKS

    def source_nsids(self, destination: int) -> set[int]:
        return {template.source_nsid(destination) for template in self.columns.distinct_templates()}

    def has_extensions(self) -> bool:
        sides = (self.destination, *self.columns.distinct_templates())
        return any(side.cetype or side.cev for side in sides)

    def place(self, index: int | None = None) -> str:
        """Where the user wrote a range, or the job itself."""
        line = self.line if index is None else self.columns.lines[index]
        where = f"{self.file}, line {line}" if line else self.file
        if index is None:
            return where
        return f"range {index} ({where})" if where else f"range {index}"

    def error(self, message: str, index: int | None = None) -> InputError:
        """Return a refusal that names the place of range `index`, or of the job."""
        place = self.place(index)
        if place:
            return InputError(f"{place}: {message}")
        return InputError(message[0].upper() + message[1:])


def given(value: object, names: Iterable[str], blank: object) -> dict[str, Any]:
    """Return those of the attributes `names` in which `value` differs from `blank`."""
    return {n: getattr(value, n) for n in names if getattr(value, n) != getattr(blank, n)}
