"""A status in any of its spellings: by itself, or in a line of a program that we do not know."""

from __future__ import annotations

import re

from nvmecopy.capture.exchange import CODE, DNR, MORE, Exchange
from nvmecopy.capture.forms.base import FormReader
from nvmecopy.capture.layouts import is_named
from nvmecopy.capture.names import UNNAMED, likeness, status_named
from nvmecopy.protocol.entries import Cqe, Sqe
from nvmecopy.protocol.fabrics.commands import Connect, Fctype
from nvmecopy.protocol.opcodes import FABRICS
from nvmecopy.protocol.status import Status

_LONGEST_ALONE = 80
_NUMBER = r"(?:0x)?[0-9a-f]{1,5}h?"
_ALONE = re.compile(rf"\s*(?:(?:status|err|sf)\s*[:=]?\s*)?\(?({_NUMBER})\)?\s*")
_SLASHED = re.compile(r"\s*\(?(?:0x)?0?([0-7])h?\s*/\s*(?:0x)?([0-9a-f]{1,2})h?\)?(\s.*)?")

# Fields in any order: "sct=2, sc=132" (SPDK), "sct=0x02; sc=0x82" (fio), "cdw0: 0x2, sc: 0x83,
# sct: 0x1" (xNVMe), "queue 2, psaCmd 0x45, status 0x183, opc 0x19, cid 41, nsid 3" (ESXi).
_KEYS = "sct|sc|status|c?dw0|opc|opcode|cid|nsid|queue|s?qid|sqhd|psacmd|dnr|more|crd|m|p"
_FIELD = rf"\b({_KEYS})(?: ?[:=] ?| |(?=\d))((?:0x)?[0-9a-f]{{1,16}})h?\b"
_FIELDS = re.compile(rf"{_FIELD}(?:[,;/( ]+{_FIELD})*(?:\)?(?: (?:dnr|more)\b)+)?")
_KEY = re.compile(rf"\b(?:{_KEYS})(?![a-z_])")
_RENAMED = {"cdw0": "dw0", "opc": "opcode", "queue": "qid", "sqid": "qid", "m": "more"}

# nvme-cli's own line. Its reader takes it, since it belongs to the command before or after it.
NVME_STATUS = re.compile(
    r"\bnvme (?:status|[\w ]{0,20}command error) ?:.{0,400}?\((?:0x)?([0-9a-f]{1,4})\)"
    r"(?![^ \"',.;*\\)])"
)
# The same without its number, as people quote it.
NAMED_STATUS = re.compile(r"\bnvme (?:status|[\w ]{0,20}command error) ?:? ?([a-z].{0,400})")
_NUMBERED = re.compile(r"\bnvme status(?: ?[:=] ?| )0x([0-9a-f]{1,4})\b")  # smartctl
_AFTER_NAME = re.compile(r"\((?:0x)?([0-9a-f]{1,4})\)$")
_CONSTANT = re.compile(r"[A-Z_]{4,40}: ")  # how nvme-cli 1.x names a status
_CONSTANT_LINE = re.compile(r"^\w+: [a-z](?:[^():]{0,400}\((?:0x)?([0-9a-f]{1,4})\)$)?")
_LEAST_LIKENESS = 0.6  # INVALID_FIELD has two of the three words of Invalid Field in Command
_LEAST_TELLING = 0x80  # "internal error (6)" could be any program's


class StatusReader(FormReader):
    """Reads the statuses that no other form has taken."""

    MARK = re.compile(
        r"\bsct\b\W{1,3}\d.{0,8}\bsc\b|\bnvme.*\bstatus\b.*\bopc(?:ode)?\b|status code type\W+\d"
    )

    def read(self, text: str) -> bool:
        if self.context.settings.kind == "status" and (alone := read_status(text)):
            self.matcher.add(alone)
            return True
        return (
            (bool(_KEY.search(text)) and self._read_fields())
            or ("nvme" in text and self._add(self.lines.match(_NUMBERED, _AFTER_NAME)))
            or (text.endswith(")") and self._read_named())
            or ("_" in text and self._read_constant(text))
        )

    def _read_fields(self) -> bool:
        found = self.lines.match(_FIELDS)
        if found and len(_fields(found[0])) < len(re.findall(_FIELD, found[0])):
            found = self.lines.match(_FIELDS, _KEY)  # a key came again, so the next line is another
        values = _fields(found[0]) if found else {}
        # Many things have a status, but only NVMe has it beside a namespace or an SCT.
        whole = values.get("status", "").startswith("0x") and {"nsid", "opcode"} <= {*values}
        if not found or not (whole or _readings_of_parts(values, found[0])):
            return False
        connects = "connect command" in self.lines.head()
        exchange = self.start("status")
        _put_fields(exchange, values, found[0])
        if connects:
            exchange.sqe.put(Connect, opcode=FABRICS, fctype=Fctype.CONNECT)
        self.add_follow_up(exchange, after="spdk")
        return True

    def _read_constant(self, text: str) -> bool:
        """Read "INVALID_FIELD: description", as nvme-cli 1.x words it, with any number after it."""
        constant = _CONSTANT.match(self.lines.current.body)
        code = status_named(text) if constant and "_" in constant[0] else None
        if code is None or not (found := self.lines.match(_CONSTANT_LINE, _AFTER_NAME)):
            return False
        if found[1]:
            return Status.from_field(int(found[1], 16)).code == code and self._add(found)
        exchange = self.start("status")
        exchange.put_status(Status(code), CODE)
        self.matcher.add(exchange)
        return True

    def _read_named(self) -> bool:
        """Read "NAME: description (number)", if the name is that of the number."""
        found = self.lines.match(_AFTER_NAME, _AFTER_NAME)
        if not found or NVME_STATUS.search(found.string):
            return False
        field = int(found[1], 16)
        padded = found[0].startswith("(0x0")  # smartctl writes (0x002)
        telling = field >= _LEAST_TELLING or padded or _CONSTANT.match(self.lines.current.body)
        name = Status.from_field(field).name
        if not telling or name in UNNAMED:
            return False
        return likeness(self.lines.head(), name) >= _LEAST_LIKENESS and self._add(found)

    def _add(self, found: re.Match[str] | None) -> bool:
        """Make a record of the status field that a message ends in, if there is a message."""
        if found:
            exchange = self.start("status")
            exchange.put_status(Status.from_field(int(found[1], 16)))
            self.matcher.add(exchange)
        return bool(found)


def read_status(text: str) -> Exchange | None:
    """Return the status that `text`, in lower case, is, if it is nothing else."""
    if len(text) > _LONGEST_ALONE:
        return None
    exchange = Exchange("status")
    if slashed := _SLASHED.fullmatch(text):
        text = f"sct {slashed[1]} sc 0x{slashed[2]}{slashed[3] or ''}"
    text = " ".join(text.split())
    if _FIELDS.fullmatch(text.strip("()")) and _readings_of_parts(_fields(text), text):
        _put_fields(exchange, _fields(text), text)
        return exchange
    if (code := status_named(text, whole=True)) is not None:
        exchange.put_status(Status(code), CODE)
        return exchange
    alone = _ALONE.fullmatch(text)
    readings = _readings(alone[1]) if alone else []
    if not readings:
        return None
    (how, status), *others = readings
    exchange.put_status(status)
    exchange.readings = tuple(others)
    if others or how != "without the phase bit":
        exchange.assume(f"The number was read {how}. 'sct N sc 0xN' leaves no doubt.")
    return exchange


def _fields(text: str) -> dict[str, str]:
    return {_RENAMED.get(key, key): value for key, value in re.findall(_FIELD, text)}


def _readings_of_parts(values: dict[str, str], text: str) -> list[tuple[str, Status]]:
    """Return what SCT and SC can mean, likeliest first.

    SPDK prints SC in decimal, after a comma. People, and most other programs, use hexadecimal.
    """
    sct = int(values.get("sct", "8"), 16)
    sc = values.get("sc", "")
    bases = {"as hexadecimal": 16}
    if sc.isdigit() and sc[0] != "0" and len(sc) > 1 and f"{sc}h" not in text:
        if "," in text:
            bases = {"as decimal": 10, "as hexadecimal": 16}
        else:
            bases = {"as hexadecimal": 16, "as decimal": 10}
    codes = {how: int(sc, base) for how, base in bases.items() if sc and sct <= 7}
    found = [(how, Status(sct << 8 | code)) for how, code in codes.items() if code <= 0xFF]
    return [reading for reading in found if reading[1].name not in UNNAMED] or found[:1]


def _put_fields(exchange: Exchange, values: dict[str, str], text: str) -> None:
    # FreeBSD's dump of a completion, the one form with SQHD, is hexadecimal throughout.
    decimal = () if "sqhd" in values else ("cid", "nsid", "qid")
    numbers = {k: int(v, 10 if k in decimal and v.isdigit() else 16) for k, v in values.items()}
    if readings := _readings_of_parts(values, text):
        (how, status), *others = readings
        words = {*re.findall(r"\b(dnr|more)\b(?! ?[:=]? ?\d)", text)}
        flags = {name: name in words for name in ("dnr", "more") if words} | numbers
        exchange.put_status_parts(status.code, flags)
        exchange.readings = tuple(others)
        if others:
            exchange.assume(f"SC was read {how}.")
    else:
        field = numbers["status"]  # a program that prints only the code says nothing of DNR
        exchange.put_status(Status.from_field(field), CODE | DNR | MORE if field >> 11 else CODE)
    exchange.cqe.put(Cqe, **{n: numbers[n] for n in ("dw0", "cid", "sqhd", "p") if n in numbers})
    if "qid" in numbers:
        exchange.qid = numbers["qid"]
        exchange.admin = numbers["qid"] == 0
    if "opcode" in numbers:
        exchange.sqe.put(Sqe, **{n: numbers[n] for n in ("opcode", "cid", "nsid") if n in numbers})


def _readings(word: str) -> list[tuple[str, Status]]:
    """Return what one number can mean, likeliest first, or else its least unlikely meaning."""
    digits = word.removeprefix("0x").removesuffix("h")
    numbers = [("", int(digits, 16))]
    if word.isdigit() and int(word) > 9:
        numbers = [("as decimal, ", int(word)), ("as hexadecimal, ", int(word, 16))]
        if word.startswith("0"):
            del numbers[0]
    found: dict[Status, str] = {}
    for base, number in numbers:
        if number < 0x8000:
            found.setdefault(Status.from_field(number), f"{base}without the phase bit")
    for base, number in numbers:
        if number < 0x10000:
            how = f"{base}with the phase bit (a raw CQE, smartctl)"
            found.setdefault(Status.from_field(number >> 1), how)
    ranked = sorted(found, key=_doubt)
    likely = [status for status in ranked if not _doubt(status)]
    return [(found[status], status) for status in likely or ranked[:1]]


def _doubt(status: Status) -> int:
    """Return how unlikely it is that a controller returned this status. 0 is nothing odd."""
    odd_success = status.ok and status.field != 0
    return 2 * (status.name in UNNAMED or odd_success) + (not is_named(status)) + bool(status.crd)
