"""Identify and Host Behavior data as nvme-cli prints them: plain, with -H or -v, or through grep.

Our layouts have nvme-cli's names for their fields, so a `name : value` line says where it goes.
"""

from __future__ import annotations

import re
from collections.abc import Mapping

from nvmecopy.capture.exchange import Bits, Exchange
from nvmecopy.capture.forms.base import FormReader
from nvmecopy.capture.layouts import STRUCTURES
from nvmecopy.protocol.identify.namespace import IdentifyNamespace
from nvmecopy.protocol.wire import Array, Field

_HEADING = re.compile(
    r"\b(?:nvme identify (?P<ctrl>controller)|nvme (?P<nvm>nvm )?identify namespace"
    r"(?: (?P<nsid>\d{1,10}))?|(?P<zns>zns) command set identify namespace):$"
)
_PAIR = re.compile(r'"?(\w{2,12})"?\s*:\s*(.*)')
# Without a heading, it takes one of these to show that the lines are about NVMe.
_OWN_NAMES = frozenset(
    """ssvid mdts ctratt oacs oncs ocfs awupf nsze ncap nlbaf flbas dps mssrl mcl msrc lbafs lbstm
    elbafs ozcs lbafe acre lbafee cdfe""".split()  # noqa: SIM905
)
_OWN = "|".join(sorted(_OWN_NAMES))
_KIND_OF = {name: kind for kind, layout in STRUCTURES.items() for name in layout.FIELDS}
_BARE_HEXADECIMAL = ("ieee", "cntlid", "ver", "rtd3r", "rtd3e")  # all but the first in old versions
_RENAMED = {"nvscc": "icsvscc"}

# A row of a list of formats, and the names of its values in the plain and in the wordy form.
_ROW = re.compile(
    r"(?:(?P<lbafs>lbaf|lba format)|(?P<elbafs>elbaf|extended lba format)|"
    r"(?P<lbafe>lbafe|lba format extension)) *(?P<index>\d{1,2}) ?:(?= *[a-z])"
)
_ROW_NAMES = {
    "lbafs": {"ms": "ms", "metadata size": "ms", "lbads": "ds", "data size": "bytes"}
    | {"rp": "rp", "relative performance": "rp"},
    "elbafs": {"qpif": "qpif", "qualified protection information format": "qpif", "pif": "pif"}
    | {"protection information format": "pif", "storage tag size (msb)": "sts", "sts": "sts"}
    | {"lbads": "sts"},  # nvme-cli 2.3 calls it so
    "lbafe": {"zsze": "zsze", "zone size": "zsze", "zdes": "zdes"}
    | {"zone descriptor extension size": "zdes bytes"},
}
_ROW_NEEDS = {"lbafs": {"ms", "ds"}, "elbafs": {"pif", "sts"}, "lbafe": {"zsze"}}
_ROW_KEYS = "|".join(re.escape(key) for names in _ROW_NAMES.values() for key in names)
_ROW_VALUE = re.compile(
    rf"\b({_ROW_KEYS}): ?(?:[a-z\d ]{{1,24}}\()?(0x[0-9a-f]{{1,16}}|\d{{1,20}})\b"
)
_WHOLE_ROW = re.compile(
    rf"{_ROW.pattern}(?: ?(?:- )?{_ROW_VALUE.pattern}\)?"
    r"(?: (?:bytes|lbas|best|better|good|degraded|\(in use\)))*)+"
)
_SWITCH = re.compile(r"\((acre|etdas|lbafee|hdisns|cdf(\d)e)\)\s*: (true|false|enabled|disabled)$")
_NUMBER = re.compile(r"-?\d{1,40}(?:[,.' \u2019]\d{2,3})*(?:[,.]0{6})?(?=\s|,?$)")
_FRACTION = re.compile(r"[,.]0{6}$")


class Fields:
    """The fields of one structure that a paste has given so far."""

    def __init__(self, kind: str, line: int) -> None:
        self.kind = kind
        self.line = line
        self.layout = STRUCTURES[kind]
        self.nsid: int | None = None
        self.bits = Bits()
        self.rows: dict[int, Mapping[str, int]] = {}  # of its list of formats or power states
        self.unreadable: list[str] = []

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
        exchange.line = self.line
        exchange.kind = self.kind
        exchange.nsid = self.nsid
        exchange.data = self.bits.value.to_bytes(self.layout.SIZE, "little")
        exchange.data_known = self.bits.known
        return exchange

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
    names = _ROW_NAMES.get(name, {})
    row = {}
    for key, value in entry.items():
        ours = names.get(key.lower())
        if isinstance(value, str) and (ours or value.isdigit()):
            row[ours or key.replace("-", "_")] = read_number(value.lower())
        elif isinstance(value, int | float) and _is_exact(value):
            row[ours or key.replace("-", "_")] = int(value)
    return row


class IdentifyTextReader(FormReader):
    """Gathers the lines of one structure, until a field comes again or another one begins."""

    # Behind a prefix, such as grep's file name, lines may come from several drives in turn.
    MARK = re.compile(rf'{_HEADING.pattern}|(?:^"?(?:{_OWN})"?\s*|\b(?:{_OWN}) +):\s*\d')

    _fields: Fields | None = None
    _sure = False  # whether they are certainly NVMe's
    _names: frozenset[str] = frozenset()

    @classmethod
    def resembles(cls, text: str) -> bool:
        pair = _PAIR.match(text)
        return bool(_HEADING.search(text) or _ROW.match(text) or (pair and pair[1] in _KIND_OF))

    def read(self, text: str) -> bool:
        if ":" not in text:
            return False
        if "identify" in text and (heading := _HEADING.search(text)):
            self._read_heading(heading)
        elif _ROW.match(text) and (row := self.lines.match(_WHOLE_ROW)):
            self.lines.take()
            self._read_row(row)
        elif switch := _SWITCH.search(text):
            self._read_switch(*switch.groups())
        elif (pair := _PAIR.match(text)) and _RENAMED.get(pair[1], pair[1]) in _KIND_OF:
            return self._read_pair(_RENAMED.get(pair[1], pair[1]), quoted=text[0] == '"')
        elif not self._sure:
            self._fields = None
            return False
        else:
            return text.startswith("[")  # what -H says about some bits of the field before
        return True

    def _open(self, kind: str, name: str, *, sure: bool) -> Fields:
        """Return the structure that this line belongs to, which may be a new one."""
        if sure or self._sure:
            self.context.dumps.end()
        if self._fields is None or self._fields.kind != kind or name in self._names:
            if sure:
                self.context.flush()
            else:
                self.flush()
            self._fields = Fields(kind, self.lines.current.number)
            self._names = frozenset()
        self._sure |= sure or kind == self.context.settings.kind
        self._names |= {name}
        return self._fields

    def _read_heading(self, heading: re.Match[str]) -> None:
        kinds = {"ctrl": "id-ctrl", "nvm": "nvm-id-ns", "zns": "zns-id-ns"}
        kind = next((kind for group, kind in kinds.items() if heading[group]), "id-ns")
        self.context.begin_block()
        self._fields = None
        self._open(kind, "", sure=True).nsid = int(heading["nsid"]) if heading["nsid"] else None

    def _read_pair(self, name: str, *, quoted: bool) -> bool:
        value = self.lines.current.body.partition(":")[2].strip()
        if quoted:  # a line of JSON, out of its document
            value = value.removesuffix(",").strip('"')
        field = STRUCTURES[_KIND_OF[name]].FIELDS[name]
        if isinstance(field, Array):
            return False
        own = name in _OWN_NAMES and value[:1].isdigit()
        if self._sure and not own and self._fields and self._fields.kind != _KIND_OF[name]:
            return False
        if name in _BARE_HEXADECIMAL and not quoted and "x" not in value.lower():
            value = f"0x{value}"
        if _KIND_OF[name] == "zns-id-ns":
            value = _zoned_value(value.lower())
        self._open(_KIND_OF[name], name, sure=own).put(name, value)
        return self._sure

    def _read_row(self, row: re.Match[str]) -> None:
        name = next(name for name in _ROW_NAMES if row[name])
        fields = self._open(_KIND_OF[name], f"{name} {row['index']}", sure=True)
        names = _ROW_NAMES[name]
        values = {names[k]: read_number(v) for k, v in _ROW_VALUE.findall(row[0]) if k in names}
        fields.rows[int(row["index"])] = values

    def _read_switch(self, name: str, format: str | None, state: str) -> None:
        """Read a line of `get-feature -f 0x16 -H`, which gives CDFE bit by bit."""
        fields = self._open("host-behavior", name, sure=True)
        on = state in ("true", "enabled")
        if format:
            fields.put("cdfe", (fields.bits.get(fields.layout, "cdfe") or 0) | on << int(format))
        elif name in fields.layout.FIELDS:
            fields.put(name, on)

    def flush(self) -> None:
        if not self._sure or self._fields is None:
            return
        fields = self._fields
        self._fields = None
        self._sure = False
        # With its heading, the paste has not been through grep, so no format is left out.
        counted = "" in self._names
        last = len(fields.rows) - 1
        if fields.kind == "id-ns":
            namespace = IdentifyNamespace.from_bits(fields.bits.value)
            counted = counted or "nlbaf" in self._names
            last = max(last, namespace.nlbaf, namespace.format_index)
        whole = counted and {*fields.rows} >= {*range(last + 1)}
        hand_over(self, fields, "nvme-cli", all_rows=whole)


def _zoned_value(text: str) -> str:
    """Return a value as `zns id-ns` prints it without -H, which words limits and adds 1 to them."""
    if counted := re.match(r"(\d{1,10})\s+\w+ resources", text):
        return str(int(counted[1]) - 1)
    if text.endswith("resource limit"):
        return "0xffffffff"
    return "0" if text == "not reported" else text


def hand_over(reader: FormReader, fields: Fields, form: str, *, all_rows: bool) -> None:
    """Make a record of the fields, if there are any, and warn of those that could not be read."""
    exchange = fields.exchange(form, all_rows=all_rows)
    if fields.unreadable:
        names = ", ".join(fields.unreadable)
        reader.context.warn(fields.line, f"the {fields.kind} from here has no readable {names}.")
    if exchange.data_known:
        reader.matcher.add(exchange)
