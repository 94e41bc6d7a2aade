"""Wire layouts, declared once. Encoding, range checks, decoding, tables and JSON derive from them.

A value keeps all of its bits, reserved ones too, so decoding and encoding again loses nothing.
"""

from __future__ import annotations

import struct
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self, dataclass_transform

from nvmecopy.errors import InputError

Meaning = Callable[[Any], str]
Span = tuple[int, int]  # first bit and width, counting through the structure as little-endian


_new = object.__new__


class Field:
    """An unsigned number in one or more spans, least significant first."""

    name = ""

    def __init__(
        self,
        title: str,
        spans: Sequence[Span],
        meaning: Meaning | None = None,
        *,
        default: int = 0,
        alias: bool = False,
        hex: bool = False,
    ) -> None:
        self.title = title
        self.spans = tuple(spans)
        self.meaning = meaning
        self.default = default
        self.alias = alias  # another view of bits that are declared, or reserved, elsewhere
        self.hex = hex  # people read it as bits, so it is shown in hexadecimal
        self.width = self.mask = 0
        for first, width in spans:
            self.width += width
            self.mask |= ((1 << width) - 1) << first
        # Most fields are a plain number in one span, and reading those is the simulator's hot path.
        plain = len(spans) == 1 and type(self) is Field
        self.shift = spans[0][0] if plain else None

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, instance: Wire | None, owner: type) -> Any:
        if instance is None:
            return self
        if self.shift is None:
            value = self.extract(instance.bits)
        else:
            value = (instance.bits & self.mask) >> self.shift
        # The instance's own attribute hides this descriptor, so each field is decoded once.
        instance.__dict__[self.name] = value
        return value

    def extract(self, bits: int) -> Any:
        bits &= self.mask  # first, because a whole Identify structure is slow to shift
        if len(self.spans) == 1:
            return self.to_value(bits >> self.spans[0][0])
        number = shift = 0
        for first, width in self.spans:
            number |= (bits >> first & (1 << width) - 1) << shift
            shift += width
        return self.to_value(number)

    def place(self, value: Any) -> int:
        number = self.to_number(value)
        if number < 0 or number >> self.width:
            raise InputError(
                f"{self.name.upper()} ({self.title}) holds {self.width} bits, so {value!r} does "
                f"not fit. The largest value is {(1 << self.width) - 1:#x}."
            )
        bits = 0
        for first, width in self.spans:
            bits |= (number & (1 << width) - 1) << first
            number >>= width
        return bits

    def to_value(self, number: int) -> Any:
        return number

    def to_number(self, value: Any) -> int:
        return int(value)

    def to_json(self, value: Any) -> Any:
        return value

    def explain(self, value: Any) -> str:
        return self.meaning(value) if self.meaning else ""


class _Flag(Field):
    """A field of one bit, read as a bool."""

    def to_value(self, number: int) -> bool:
        return bool(number)


class BigEndian(Field):
    """A number whose most significant byte comes first."""

    def to_value(self, number: int) -> int:
        return int.from_bytes(number.to_bytes(self.width // 8, "little"), "big")

    def to_number(self, value: Any) -> int:
        fits = not int(value) >> self.width
        return self.to_value(value) if fits else int(value)


class _Blob(Field):
    """A field that is read as bytes."""

    def to_value(self, number: int) -> Any:
        return number.to_bytes(self.width // 8, "little")

    def to_number(self, value: Any) -> int:
        return int.from_bytes(value, "little")

    def to_json(self, value: Any) -> Any:
        return value.hex()


class Uuid(_Blob):
    """Sixteen bytes that JSON shows with hyphens, as a UUID."""

    def to_json(self, value: Any) -> Any:
        digits = value.hex()
        return "-".join((digits[:8], digits[8:12], digits[12:16], digits[16:20], digits[20:]))


class _Text(Field):
    """A field that is read as text."""

    pad = b" "

    def to_value(self, number: int) -> str:
        raw = number.to_bytes(self.width // 8, "little")
        return raw.partition(b"\0")[0].decode(errors="replace")

    def to_number(self, value: Any) -> int:
        return int.from_bytes(value.encode().ljust(self.width // 8, self.pad), "little")

    def place(self, value: Any) -> int:
        if len(value.encode()) > self.width // 8:
            raise InputError(
                f"{self.name.upper()} ({self.title}) holds {self.width // 8} bytes. Shorten it."
            )
        return super().place(value)


class Array(Field):
    """A field of structures that lie back to back."""

    item: type[Wire]

    def to_value(self, number: int) -> Any:
        return self.item.decode_all(number.to_bytes(self.width // 8, "little"))

    def entry(self, structure: Wire, index: int) -> Any:
        """Return one entry of the field in `structure`, without decoding the others."""
        width = self.item.SIZE * 8
        bits = (structure.bits & self.mask) >> self.spans[0][0] + index * width
        return self.item.from_bits(bits & (1 << width) - 1)

    def to_number(self, value: Any) -> int:
        return int.from_bytes(b"".join(map(bytes, value)), "little")

    def to_json(self, value: Any) -> Any:
        return [item.to_json() for item in value]


# The declarations return Any so that `nsid: int = dword(1, ...)` types the attribute.


def number(
    offset: int,
    size: int,
    title: str,
    meaning: Meaning | None = None,
    *,
    default: int = 0,
    alias: bool = False,
    hex: bool = False,
    kind: type[Field] = Field,
) -> Any:
    """Declare a field of `size` bytes from byte `offset`."""
    return kind(title, [(offset * 8, size * 8)], meaning, default=default, alias=alias, hex=hex)


def bits(
    offset: int,
    high: int,
    low: int,
    title: str,
    meaning: Meaning | None = None,
    *,
    default: int = 0,
    hex: bool = False,
) -> Any:
    """Declare bits high:low of the number that starts at byte `offset`."""
    return Field(title, [(offset * 8 + low, high - low + 1)], meaning, default=default, hex=hex)


def flag(offset: int, bit: int, title: str) -> Any:
    return _Flag(title, [(offset * 8 + bit, 1)])


def scattered(title: str, *spans: Span, meaning: Meaning | None = None, hex: bool = False) -> Any:
    return Field(title, spans, meaning, hex=hex)


def blob(offset: int, size: int, title: str) -> Any:
    return _Blob(title, [(offset * 8, size * 8)])


def text(offset: int, size: int, title: str, *, pad: bytes = b" ") -> Any:
    field = _Text(title, [(offset * 8, size * 8)])
    field.pad = pad
    return field


def array(offset: int, item: type[Wire], count: int, title: str) -> Any:
    field = Array(title, [(offset * 8, item.SIZE * count * 8)])
    field.item = item
    return field


def choice(names: Mapping[int, str]) -> Meaning:
    """Return the meaning of an enumeration. Unknown values survive."""
    return lambda value: names.get(value, "reserved")


def bit_names(names: Mapping[int, str]) -> Meaning:
    def explain(value: int) -> str:
        found = (n for n in range(value.bit_length()) if value >> n & 1)
        return ", ".join(names.get(n, f"bit {n}") for n in found) or "none"

    return explain


def zero_based(unit: str) -> Meaning:
    return lambda value: f"{value + 1} {unit}{'s' if value else ''} (0's based)"


@dataclass_transform(kw_only_default=True, frozen_default=True)
class Wire:
    """A frozen structure of `SIZE` bytes. Subclasses declare fields as class attributes."""

    SIZE: ClassVar[int]
    FIELDS: ClassVar[dict[str, Field]] = {}
    _DEFAULT: ClassVar[int] = 0
    _DECLARED: ClassVar[int] = 0

    bits: int

    def __init_subclass__(cls) -> None:
        own = {name: field for name, field in vars(cls).items() if isinstance(field, Field)}
        cls.FIELDS = cls.FIELDS | own
        cls._DEFAULT = cls._DECLARED = 0
        for field in cls.FIELDS.values():
            if field.mask >> cls.SIZE * 8 or (field.mask & cls._DECLARED and not field.alias):
                raise TypeError(f"{cls.__name__}.{field.name} overlaps a field or the end")
            if field.default:
                cls._DEFAULT |= field.place(field.default)
            if not field.alias:
                cls._DECLARED |= field.mask

    def __init__(self, **values: Any) -> None:
        self.__dict__["bits"] = self._with(self._DEFAULT, values)

    @classmethod
    def _with(cls, bits: int, values: Mapping[str, Any]) -> int:
        fields = cls.FIELDS
        for name, value in values.items():
            if name not in fields:
                raise TypeError(f"{cls.__name__} has no field {name!r}")
            field = fields[name]
            if value or bits & field.mask:
                bits = bits & ~field.mask | field.place(value)
        return bits

    @classmethod
    def from_bits(cls, bits: int) -> Self:
        value = _new(cls)
        value.__dict__["bits"] = bits
        return value

    @classmethod
    def decode(cls, raw: bytes | bytearray | memoryview) -> Self:
        if len(raw) != cls.SIZE:
            raise InputError(f"{cls.__name__} takes {cls.SIZE} bytes, but there are {len(raw)}.")
        return cls.from_bits(int.from_bytes(raw, "little"))

    @classmethod
    def decode_all(cls, raw: bytes | bytearray | memoryview) -> tuple[Self, ...]:
        """Decode every whole structure in `raw`."""
        size = cls.SIZE
        starts = range(0, len(raw) - size + 1, size)
        return tuple(
            [cls.from_bits(int.from_bytes(raw[at : at + size], "little")) for at in starts]
        )

    def replace(self, **values: Any) -> Self:
        return self.from_bits(self._with(self.bits, values))

    @property
    def reserved(self) -> int:
        """The bits that are set outside every declared field."""
        return self.bits & ~self._DECLARED

    def listed(self) -> dict[str, Any]:
        """The fields that tables and JSON show. A subclass drops unused array entries."""
        return {name: getattr(self, name) for name, f in self.FIELDS.items() if not f.alias}

    def to_json(self) -> dict[str, Any]:
        return {name: self.FIELDS[name].to_json(value) for name, value in self.listed().items()}

    @classmethod
    def position(cls, field: Field) -> str:
        """Where the specification's figure puts a field: bytes, or bits of a byte or dword."""
        return ", ".join(cls._span_position(*span) for span in reversed(field.spans))

    @classmethod
    def _span_position(cls, first: int, width: int) -> str:
        if first % 8 == width % 8 == 0:
            return span_text(first // 8, width // 8)
        if first % 8 + width <= 8 and cls.SIZE > 4:
            return f"{first // 8} [{span_text(first % 8, width)}]"
        return f"{span_text(first // 32 * 4, min(cls.SIZE, 4))} [{span_text(first % 32, width)}]"

    def __bytes__(self) -> bytes:
        return self.bits.to_bytes(self.SIZE, "little")

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"{type(self).__name__} is frozen; use replace()")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Wire) and type(other) is type(self) and other.bits == self.bits

    def __hash__(self) -> int:
        return hash(self.bits)

    def __repr__(self) -> str:
        shown = (f"{n}={getattr(self, n)!r}" for n, f in self.FIELDS.items() if self.bits & f.mask)
        return f"{type(self).__name__}({', '.join(shown)})"


class Dwords(Wire):
    """A structure that the specification draws as numbered dwords."""

    SIZE = 0
    LABEL: ClassVar[str] = "DW"

    @classmethod
    def _span_position(cls, first: int, width: int) -> str:
        if first % 32 == width % 32 == 0:
            return cls.LABEL + span_text(first // 32, width // 32)
        return f"{cls.LABEL}{first // 32} [{span_text(first % 32, width)}]"


def dword(
    index: int,
    title: str,
    high: int = 31,
    low: int = 0,
    meaning: Meaning | None = None,
    *,
    default: int = 0,
    hex: bool = False,
) -> Any:
    """Declare bits high:low of dword `index`; `high` may reach into the next dword."""
    return bits(index * 4, high, low, title, meaning, default=default, hex=hex)


def dword_flag(index: int, bit: int, title: str) -> Any:
    return flag(index * 4, bit, title)


def span_text(first: int, count: int) -> str:
    return str(first) if count == 1 else f"{first + count - 1}:{first}"


def packer(layout: type[Wire], *names: str) -> struct.Struct:
    """Translate some fields of a layout for `struct`, for code that runs once for every command.

    The names come in the order of their bytes, and default to all. Neighbours that are to be one
    number share a string, as in "p sf". Other bytes are skipped, and packed as zeros.
    """
    code_by_width = {8: "B", 16: "H", 32: "I", 64: "Q"}
    codes = "<"
    end = 0
    for name in names or layout.FIELDS:
        spans = [span for each in name.split() for span in layout.FIELDS[each].spans]
        start = spans[0][0]
        gap = (start - end) // 8
        end = sum(spans[-1])
        codes += f"{gap}x{code_by_width[end - start]}"
    return struct.Struct(f"{codes}{layout.SIZE - end // 8}x")
