"""Identify data as SPDK's identify, FreeBSD's nvmecontrol and smartctl print it.

These give a field a label in words, and often only some bits of it, as in `Copy: Supported`. Each
label has a row in `_LABELS`. Only those that name the drive or matter to Copy are read.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import NamedTuple

from nvmecopy.capture.forms.base import FormContext, FormReader
from nvmecopy.capture.forms.identify.fields import Fields, hand_over, read_number
from nvmecopy.protocol.identify.controller import ELBAS, Oncs
from nvmecopy.protocol.identify.namespace import OWN_ATOMICS

_SMALLEST_PAGE = 4096
_EXTENDED = 0x10  # in FLBAS
_PI_TYPE = 0x7  # in DPS
_PI_FIRST = 0x8
_PERFORMANCE = {"best": 0, "better": 1, "good": 2, "degraded": 3}
_ALL_BITS = -1


def _yes(text: str) -> int:
    return {"supported": _ALL_BITS, "yes": _ALL_BITS, "not supported": 0, "no": 0}[text]


def _hexadecimal(text: str) -> int:
    return int(text, 16)


def _less_one(text: str) -> int:
    """Return a 0's based field, to which the tool has added 1."""
    return read_number(text) - 1


def _version(text: str) -> int:
    major, minor, tertiary, *_ = [*map(int, text.split(".")), 0]
    return major << 16 | minor << 8 | tertiary


def _exponent(size: int) -> int:
    if size < 1 or size & size - 1:
        raise ValueError(size)
    return size.bit_length() - 1


def _transfer(text: str) -> int:
    """Return MDTS from a size in pages, or in bytes with pages of 4 KiB."""
    if text in ("unlimited", "-"):
        return 0
    size = read_number(text)
    return _exponent(size if text.endswith("pages") else size // _SMALLEST_PAGE)


def _protection(text: str) -> int:
    """Return DPS from nvmecontrol's "Type 1, Last Bytes", or the type from SPDK's "Type1"."""
    if text == "not enabled":
        return 0
    return read_number(text.removeprefix("type").strip()[:1]) | _PI_FIRST * ("first" in text)


def _protection_place(text: str) -> int:
    return {"first": _PI_FIRST, "last": 0}[text.split()[0]]


def _metadata_place(text: str) -> int:
    return {"extended data lba": _EXTENDED, "separate metadata buffer": 0}[text]


class _Label(NamedTuple):
    """Where a label's value goes."""

    field: str
    convert: Callable[[str], int] | None = read_number  # None keeps the text
    mask: int = _ALL_BITS  # the bits of the field that it gives
    telling: bool = True  # no program prints it about anything but NVMe


_CONTROLLER = {
    "vendor id": _Label("vid", _hexadecimal, telling=False),
    "subsystem vendor id": _Label("ssvid", _hexadecimal, telling=False),
    "pci vendor id": _Label("vid", telling=False),
    "pci vendor subsystem id": _Label("ssvid"),
    "pci vendor/subsystem id": _Label("vid"),
    "serial number": _Label("sn", None, telling=False),
    "model number": _Label("mn", None, telling=False),
    "firmware version": _Label("fr", None, telling=False),
    "recommended arb burst": _Label("rab"),
    "max data transfer size": _Label("mdts", _transfer),
    "maximum data transfer size": _Label("mdts", _transfer),
    "controller id": _Label("cntlid", telling=False),
    "nvme specification version (identify)": _Label("ver", _version),
    "nvme version": _Label("ver", _version),
    "max number of namespaces": _Label("nn"),
    "number of namespaces": _Label("nn"),
    "subsystem nqn": _Label("subnqn", None, telling=False),
    "nvm subsystem name": _Label("subnqn", None),
    "optional admin commands": _Label("oacs"),
    "optional nvm commands": _Label("oncs"),
    "extended lba formats supported": _Label("ctratt", _yes, ELBAS),
    "copy": _Label("oncs", _yes, Oncs.COPY, telling=False),
    "atomic write unit (pfail)": _Label("awupf", _less_one),
}
_NAMESPACE = {
    "size (in lbas)": _Label("nsze"),
    "capacity (in lbas)": _Label("ncap"),
    "utilization (in lbas)": _Label("nuse"),
    "size": _Label("nsze", telling=False),
    "capacity": _Label("ncap", telling=False),
    "utilization": _Label("nuse", telling=False),
    "number of lba formats": _Label("nlbaf", _less_one),
    "metadata transferred as": _Label("flbas", _metadata_place, _EXTENDED),
    "data protection settings": _Label("dps", _protection),
    "protection type": _Label("dps", _protection, _PI_TYPE, telling=False),
    "protection information transferred as": _Label("dps", _protection_place, _PI_FIRST),
    "per-ns atomic units": _Label("nsfeat", _yes, OWN_ATOMICS),
    "maximum single source range length": _Label("mssrl"),
    "maximum copy length": _Label("mcl"),
    "maximum source range count": _Label("msrc", _less_one),
    "namespace write protected": _Label("nsattr", _yes, 1),
}
_LABELS = _CONTROLLER | _NAMESPACE
_NEED_BLOCKS = ("size", "capacity", "utilization")  # which only nvmecontrol gives in blocks

_ANY_LABEL = "|".join(map(re.escape, sorted(_LABELS, key=len, reverse=True)))
# smartctl puts a field's number in its label, and names the bits after the colon.
_PAIR = re.compile(rf"({_ANY_LABEL})(?: \((0x[0-9a-f]{{1,8}})\))? ?: *(.+)")
_NAMESPACE_ID = re.compile(r"namespace id: ?(\d{1,10})$|supported lba sizes \(nsid (0x\w{1,8})\)$")
_CURRENT = re.compile(r"current lba format: +lba format #(\d{1,2})\b(?: (extended))?")
_FORMAT = re.compile(
    r"lba format #(\d{1,2}): data size: +(\d{1,10}) +metadata size: +(\d{1,5})\b"
    r"(?: +performance: (\w+))?"
)
_PAGE = re.compile(r"memory page size minimum: +(\d{1,10}) bytes")
# smartctl gives a namespace's size in bytes, and its formats as a table.
_BYTES = re.compile(r"namespace (\d{1,10}) (size/capacity|size|capacity): +(\d.*)")
_BLOCK_SIZE = re.compile(r"namespace (\d{1,10}) formatted lba size: +(\d{1,10})$")
_TABLE_ROW = re.compile(r"(\d{1,2}) ([+-]) +(\d{1,10}) +(\d{1,5}) +([0-3])$")
_SIZES = {"size/capacity": ("nsze", "ncap"), "size": ("nsze",), "capacity": ("ncap",)}


class IdentifyLabelReader(FormReader):
    """Gathers a controller and a namespace side by side, because smartctl mixes their lines.

    Each is handed over when one of its labels comes again, or when another form begins.
    """

    MARK = re.compile(r"optional nvm commands \(|lba format #\d+: data size")
    START = (
        r"\b(?:(?:subsystem |pci )?vendor id|model number|namespace id|number of lba formats):|"
        r"\bsize: +\d+ blocks|\boptional nvm commands \("
    )

    def __init__(self, context: FormContext) -> None:
        super().__init__(context)
        self._gathered: dict[str, Fields] = {}  # by kind
        self._seen: dict[str, set[str]] = {}  # the labels of each
        self._sure = False  # whether they are certainly NVMe's
        self._bytes: dict[str, int] = {}  # sizes that wait for the size of a block
        self._in_table = False
        self._last_line = 0

    @classmethod
    def resembles(cls, text: str) -> bool:
        return bool(_PAIR.match(text) or _FORMAT.match(text) or _NAMESPACE_ID.match(text))

    def read(self, text: str) -> bool:
        if self._in_table and (row := _TABLE_ROW.match(text)):
            self._read_table_row(row)
            return True
        try:
            if pair := _PAIR.match(text):
                return self._read_pair(pair)
            return ("lba" in text or ":" in text) and self._read_other(text)
        except (ValueError, KeyError, IndexError):
            return False  # the words are some other program's, or say that there is no value

    def _read_pair(self, pair: re.Match[str]) -> bool:
        name, number, value = pair.groups()
        label = _LABELS[name]
        kind = "id-ctrl" if name in _CONTROLLER else "id-ns"
        if name in _NEED_BLOCKS and not value.endswith(" blocks"):
            return False
        if label.field == "awupf" and "id-ns" in self._gathered:
            return False  # SPDK has the same label for a namespace's own
        converted = label.convert(number or value) if label.convert else None
        fields = self._open(kind, name, telling=label.telling)
        if converted is None:
            fields.put(label.field, self.lines.current.body.partition(":")[2].strip())
        elif label.mask != _ALL_BITS:
            fields.put_bits(label.field, converted, label.mask)
        else:
            fields.put(label.field, converted)
        if name == "pci vendor/subsystem id":
            fields.put("ssvid", converted)
        elif name == "metadata transferred as" and "namespace id" in self._seen[kind]:
            # SPDK names any PI just before this line, and otherwise says nothing of it.
            fields.put_bits("dps", fields.value("dps"), _PI_TYPE)
        return self._sure

    def _read_other(self, text: str) -> bool:
        """Read a line that is more than a label and its value."""
        if found := _NAMESPACE_ID.match(text):
            if found[1]:  # SPDK has said all about the controller and the namespace before
                self._hand_over("id-ctrl")
                self._hand_over("id-ns")
            self._namespace(found[1] or found[2], "lba sizes" if found[2] else "namespace id")
            self._in_table = bool(found[2])
        elif found := _CURRENT.match(text):
            fields = self._open("id-ns", "current")
            fields.in_use = int(found[1])
            if found[2]:
                fields.put_bits("flbas", _EXTENDED, _EXTENDED)
        elif found := _FORMAT.match(text):
            row = {"bytes": int(found[2]), "ms": int(found[3])}
            if found[4]:
                row["rp"] = _PERFORMANCE[found[4]]
            self._open("id-ns", f"format {found[1]}").rows[int(found[1])] = row
        elif found := _BYTES.match(text):
            self._namespace(found[1], found[2])
            self._bytes |= dict.fromkeys(_SIZES[found[2]], read_number(found[3]))
        elif found := _BLOCK_SIZE.match(text):
            self._read_block_size(self._namespace(found[1], "block size"), int(found[2]))
        elif (found := _PAGE.match(text)) and "id-ctrl" in self._gathered:
            self._read_page_size(self._gathered["id-ctrl"], int(found[1]))
        return bool(found)

    def _read_table_row(self, row: re.Match[str]) -> None:
        index, mark, size, metadata, performance = row.groups()
        fields = self._open("id-ns", f"format {index}")
        fields.rows[int(index)] = {"bytes": int(size), "ms": int(metadata), "rp": int(performance)}
        if mark == "+":
            fields.in_use = int(index)

    def _read_block_size(self, fields: Fields, size: int) -> None:
        for name, count in self._bytes.items():
            if size and count % size == 0:
                fields.put(name, count // size)
        self._bytes = {}

    def _read_page_size(self, fields: Fields, size: int) -> None:
        """Correct MDTS, which SPDK printed in bytes before it said how large a page is."""
        if mdts := fields.value("mdts"):
            fields.put("mdts", mdts - _exponent(size // _SMALLEST_PAGE))

    def _namespace(self, nsid: str, label: str) -> Fields:
        number = int(nsid, 0 if "x" in nsid else 10)
        earlier = self._gathered.get("id-ns")
        if earlier and earlier.nsid != number:
            self._hand_over("id-ns")
        fields = self._open("id-ns", label)
        fields.nsid = number
        return fields

    def _open(self, kind: str, label: str, *, telling: bool = True) -> Fields:
        """Return the structure that this line belongs to, which may be a new one."""
        number = self.lines.current.number
        # Until a label shows that they are NVMe's, only lines that stand together belong together.
        stray = not self._sure and number > self._last_line + 2
        self._last_line = number
        repeated = label in self._seen.get(kind, ())
        after_namespace = "id-ns" in self._gathered and label in ("vendor id", "model number")
        if stray or after_namespace or (repeated and kind == "id-ctrl"):
            self.flush()  # another drive begins
        elif repeated:
            self._hand_over(kind)
        if telling and not self._sure:
            self._sure = True
            self.context.begin_block(apart_from=self)
        if kind not in self._gathered:
            self._gathered[kind] = Fields(kind, number)
            self._seen[kind] = set()
        self._seen[kind].add(label)
        return self._gathered[kind]

    def _hand_over(self, kind: str) -> None:
        fields = self._gathered.pop(kind, None)
        self._seen.pop(kind, None)
        if fields and self._sure:
            hand_over(self, fields, "identify", all_rows=fields.has_all_rows)

    def flush(self) -> None:
        self._hand_over("id-ctrl")
        self._hand_over("id-ns")
        self._sure = False
        self._in_table = False
        self._bytes = {}
