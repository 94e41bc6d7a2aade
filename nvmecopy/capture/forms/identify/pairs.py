"""Identify and Host Behavior data as nvme-cli prints them: plain, with -H or -v, or through grep.

Our layouts have nvme-cli's names for their fields, so a `name : value` line says where it goes.
"""

from __future__ import annotations

import re

from nvmecopy.capture.forms.base import FormReader
from nvmecopy.capture.forms.identify.fields import ROW_NAMES, Fields, hand_over, read_number
from nvmecopy.capture.layouts import STRUCTURES
from nvmecopy.protocol.wire import Array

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

# A row of a list of formats, in the plain or in the wordy form.
_ROW = re.compile(
    r"(?:(?P<lbafs>lbaf|lba format)|(?P<elbafs>elbaf|extended lba format)|"
    r"(?P<lbafe>lbafe|lba format extension)) *(?P<index>\d{1,2}) ?:(?= *[a-z])"
)
_ROW_KEYS = "|".join(re.escape(key) for names in ROW_NAMES.values() for key in names)
_ROW_VALUE = re.compile(
    rf"\b({_ROW_KEYS}): ?(?:[a-z\d ]{{1,24}}\()?(0x[0-9a-f]{{1,16}}|\d{{1,20}})\b"
)
_WHOLE_ROW = re.compile(
    rf"{_ROW.pattern}(?: ?(?:- )?{_ROW_VALUE.pattern}\)?"
    r"(?: (?:bytes|lbas|best|better|good|degraded|\(in use\)))*)+"
)
_SWITCH = re.compile(r"\((acre|etdas|lbafee|hdisns|cdf(\d)e)\)\s*: (true|false|enabled|disabled)$")


class IdentifyTextReader(FormReader):
    """Gathers the lines of one structure, until a field comes again or another one begins."""

    # Behind a prefix, such as grep's file name, lines may come from several drives in turn.
    MARK = re.compile(rf'{_HEADING.pattern}|(?:^"?(?:{_OWN})"?\s*|\b(?:{_OWN}) +):\s*\d')

    START = rf"{_HEADING.pattern}|\b(?:vid|sn|mn|{_OWN}) +: |\b{_ROW.pattern}"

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
        name = next(name for name in ROW_NAMES if row[name])
        fields = self._open(_KIND_OF[name], f"{name} {row['index']}", sure=True)
        names = ROW_NAMES[name]
        values = {names[k]: read_number(v) for k, v in _ROW_VALUE.findall(row[0]) if k in names}
        fields.rows[int(row["index"])] = values
        if name == "lbafs" and "(in use)" in row[0]:
            fields.in_use = int(row["index"])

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
        # Only with its heading is a paste known not to have been through grep. The LBA formats
        # are taken as they are, because people pick out just those lines.
        counted = "" in self._names or fields.kind == "id-ns"
        hand_over(self, fields, "nvme-cli", all_rows=counted and fields.has_all_rows)


def _zoned_value(text: str) -> str:
    """Return a value as `zns id-ns` prints it without -H, which words limits and adds 1 to them."""
    if counted := re.match(r"(\d{1,10})\s+\w+ resources", text):
        return str(int(counted[1]) - 1)
    if text.endswith("resource limit"):
        return "0xffffffff"
    return "0" if text == "not reported" else text
