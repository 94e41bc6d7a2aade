"""An Identify structure, put together from the fields that a paste gives one by one."""

from __future__ import annotations

import re
from collections.abc import Mapping

from nvmecopy.capture.exchange import Bits, Exchange
from nvmecopy.capture.forms.base import FormReader
from nvmecopy.capture.layouts import STRUCTURES
from nvmecopy.protocol.identify.namespace import IdentifyNamespace, flbas
from nvmecopy.protocol.wire import Array, Field

# For each list of formats, our names for the values of a row, by nvme-cli's plain and wordy ones.
ROW_NAMES = {
    "lbafs": {"ms": "ms", "metadata size": "ms", "lbads": "ds", "data size": "bytes"}
    | {"rp": "rp", "relative performance": "rp"},
    "elbafs": {"qpif": "qpif", "qualified protection information format": "qpif", "pif": "pif"}
    | {"protection information format": "pif", "storage tag size (msb)": "sts", "sts": "sts"}
    | {"lbads": "sts"},  # nvme-cli 2.3 calls it so
    "lbafe": {"zsze": "zsze", "zone size": "zsze", "zdes": "zdes"}
    | {"zone descriptor extension size": "zdes bytes"},
}
_ROW_NEEDS = {"lbafs": {"ms", "ds"}, "elbafs": {"pif", "sts"}, "lbafe": {"zsze"}}
_NUMBER = re.compile(r"-?\d{1,40}(?:[,.' \u2019]\d{2,3})*(?:[,.]0{6})?(?=\s|,?$)")
_FRACTION = re.compile(r"[,.]0{6}$")
_FORMAT_INDEX = flbas(63, extended=False)


class Fields:
    """The fields of one structure that a paste has given so far."""

    def __init__(self, kind: str, line: int) -> None:
        self.kind = kind
        self.line = line
        self.layout = STRUCTURES[kind]
        self.nsid: int | None = None
        self.bits = Bits()
        self.rows: dict[int, Mapping[str, int]] = {}  # of its list of formats or power states
        self.in_use: int | None = None  # the LBA format that the paste marks so
        self.unreadable: list[str] = []

    def value(self, name: str) -> int:
        """Return a numeric field, with 0 for the bits that are unknown."""
        return int(self.layout.FIELDS[name].extract(self.bits.value))

    def put_bits(self, name: str, value: int, mask: int) -> None:
        """Set only some bits of a field."""
        field = self.layout.FIELDS[name]
        self.bits.value = self.bits.value & ~field.place(mask) | field.place(value & mask)
        self.bits.known |= field.place(mask)

    @property
    def has_all_rows(self) -> bool:
        """Whether the rows run from 0 to the last LBA format that any field names."""
        last = max(self.rows, default=0)
        if self.kind == "id-ns":
            namespace = IdentifyNamespace.from_bits(self.bits.value)
            last = max(last, namespace.nlbaf, namespace.format_index, self.in_use or 0)
        return set(self.rows) == set(range(last + 1))

    def put(self, name: str, value: object) -> None:
        """Set a field from JSON's value, or from text. One that does not fit stays unknown."""
        field = self.layout.FIELDS[name]
        try:
            self.bits.put_field(field, _converted(field, value))
        except (ValueError, TypeError, AttributeError, OverflowError):
            self.unreadable.append(name)

    def exchange(self, form: str, *, all_rows: bool) -> Exchange:
        """Return the structure. `all_rows` says that the list of formats is whole as it is."""
        for field in self.layout.FIELDS.values():
            if isinstance(field, Array) and self.rows:
                self._put_rows(field, all_rows)
        exchange = Exchange(form)
        if self.kind == "id-ns":
            self._put_format_in_use(exchange, all_rows)
            if any("rp" not in row for row in self.rows.values()):
                exchange.lacks_rp = True
                exchange.note("The formats' relative performance (rp) is not in the capture.")
        exchange.line = self.line
        exchange.kind = self.kind
        exchange.nsid = self.nsid
        exchange.data = self.bits.value.to_bytes(self.layout.SIZE, "little")
        exchange.data_known = self.bits.known
        return exchange

    def _put_format_in_use(self, exchange: Exchange, all_rows: bool) -> None:
        """Set what the list of formats shows of NLBAF, FLBAS and DPS, if the paste lacks them."""
        if all_rows and self.rows and self.bits.get(self.layout, "nlbaf") is None:
            # It stays unknown, as the list may be cut short, but says how much of it to show.
            self.bits.value |= self.layout.FIELDS["nlbaf"].place(min(max(self.rows), 63))
        if self.in_use is None or self.in_use > 63:
            return
        if self.bits.get(self.layout, "flbas") is not None:
            return
        self.put_bits("flbas", flbas(self.in_use, extended=False), _FORMAT_INDEX)
        row = _in_layout_units(self.rows.get(self.in_use, {}))
        if not {"ms", "ds"} <= row.keys() or "lbafs" in self.unreadable:
            exchange.note(f"LBA format {self.in_use} is in use.")
            return
        metadata = f"{row['ms']} bytes of" if row["ms"] else "no"
        exchange.note(
            f"LBA format {self.in_use} is in use: blocks of {1 << row['ds']} bytes, with "
            f"{metadata} metadata."
        )
        if not row["ms"] and self.bits.get(self.layout, "dps") is None:
            self.put_bits("dps", 0, 7)  # there is no room for PI

    def _put_rows(self, field: Array, all_rows: bool) -> None:
        first = field.spans[0][0]
        size = field.item.SIZE * 8
        try:
            for index, row in self.rows.items():
                values = {n: v for n, v in _in_layout_units(row).items() if n in field.item.FIELDS}
                lacking = _ROW_NEEDS.get(field.name, set()) - values.keys()
                if lacking or not values or (index + 1) * size > field.width:
                    raise ValueError(index)
                self.bits.put_field(
                    Field(field.title, [(first + index * size, size)]), field.item(**values).bits
                )
        except (ValueError, TypeError, OverflowError):
            self.unreadable.append(field.name)
        else:
            self.bits.known |= field.mask if all_rows else 0


def read_number(text: str) -> int:
    """Return the number that `text` starts with, which a locale may have grouped.

    nvme-cli prints capacities as 1,920,383,410,176 or 1.920.383.410.176, and has printed 0,000000.
    """
    if found := re.match(r"0x[0-9a-f]+\b", text):
        return int(found[0], 16)
    if found := _NUMBER.match(text):
        return int(re.sub(r"[^\d-]", "", _FRACTION.sub("", found[0])))
    raise ValueError(text)


def _converted(field: Field, value: object) -> object:
    example = field.to_value(0)
    if isinstance(example, str):
        return value
    if isinstance(example, bytes) and isinstance(value, str):
        raw = bytes.fromhex(value.replace("-", ""))
        if len(raw) == len(example):
            return raw
    number = read_number(value.lower()) if isinstance(value, str) else value
    # Old versions print capacities as floating point, which loses digits from 2 ** 53 on.
    if isinstance(example, bytes) or not _is_exact(number):
        raise ValueError(value)
    whole = int(number)  # type: ignore[call-overload]
    return whole + (1 << field.width) if whole < 0 else whole  # printed with C's %d


def _is_exact(number: object) -> bool:
    if isinstance(number, float):
        return number.is_integer() and number < 1 << 53
    return isinstance(number, int)


def _in_layout_units(row: Mapping[str, int]) -> dict[str, int]:
    """Return a row with the sizes that the wordy forms give in bytes as the structure has them."""
    values = dict(row)
    if "bytes" in row:
        values["ds"] = max(row["bytes"].bit_length() - 1, 0)
    if "zdes bytes" in row:
        values["zdes"] = row["zdes bytes"] // 64
    return values


def wordy_row(name: str, entry: Mapping[str, object]) -> dict[str, int]:
    """Return one row of the list `name` under our names, from plain or verbose JSON."""
    names = ROW_NAMES.get(name, {})
    row = {}
    for key, value in entry.items():
        ours = names.get(key.lower())
        if isinstance(value, str) and (ours or value.isdigit()):
            row[ours or key.replace("-", "_")] = read_number(value.lower())
        elif isinstance(value, int | float) and _is_exact(value):
            row[ours or key.replace("-", "_")] = int(value)
    return row


def hand_over(reader: FormReader, fields: Fields, form: str, *, all_rows: bool) -> None:
    """Make a record of the fields, if there are any, and warn of those that could not be read."""
    exchange = fields.exchange(form, all_rows=all_rows)
    if fields.unreadable:
        names = ", ".join(fields.unreadable)
        reader.context.warn(fields.line, f"the {fields.kind} from here has no readable {names}.")
    if exchange.data_known:
        reader.matcher.add(exchange)
