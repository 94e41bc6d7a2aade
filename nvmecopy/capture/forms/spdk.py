"""The commands and completions that SPDK logs, and FreeBSD and Zephyr, whose code it shares.

All three print them in nvme_qpair.c or its like, as a name and then `key:value` fields.
"""

from __future__ import annotations

import re

from nvmecopy.capture.exchange import Exchange
from nvmecopy.capture.forms.base import FormReader
from nvmecopy.capture.names import likeness
from nvmecopy.protocol.commands.io import Read
from nvmecopy.protocol.entries import Cqe, Sqe
from nvmecopy.protocol.fabrics.commands import FCTYPE_NAMES, FabricsCommand
from nvmecopy.protocol.opcodes import FABRICS, Admin, Io, opcode_name

_KEYS = "s?qid|nsid|lba|len|cdw0|cdw1[01]|sqhd|p|m|crd|dnr|key"
_FIELDS = rf"(?: (?:{_KEYS}):(?:0x)?[0-9a-f]{{1,20}}\b)*"
_POINTER = (
    "prp[12]|sgl|keyed|transport|data|block|bit|bucket|last|segment|vendor|specific|reserved|"
    "address|offset|invalidate|key|(?:len:|key:)?0x[0-9a-f]{1,16}"
)
_MESSAGE = re.compile(rf"\bcid:(\d{{1,5}})\b({_FIELDS})(?: (?:{_POINTER})\b)*")
_HEAD = re.compile(
    r"(?:\b(?P<device>nvme\d{1,9}): )?(?P<name>[a-z][\w /-]{0,80}?)"
    rf"(?: ?\((?:0?(?P<sct>[0-7])/)?(?P<code>[0-9a-f]{{2,3}})\))?(?P<fields>{_FIELDS})$"
)
_WHOLE = re.compile(r"sqhd:.* dnr:\d$")
_VALUE = re.compile(r"(\w+):(\w+)")
_FEATURES = re.compile(r"\b([gs]et) features\b")
_IO_NAMES = {opcode_name(op).lower(): op for op in Io}
_FCTYPES = {f"fabric {name.lower()}": fctype for fctype, name in FCTYPE_NAMES.items()}
_FCTYPES["fabric authentication recv"] = _FCTYPES["fabric authentication receive"]
_COMPLETION = {"cdw0": "dw0", "sqhd": "sqhd", "p": "p", "m": "more", "crd": "crd", "dnr": "dnr"}
_ABORTED = (0x007, 0x008)  # by request, and by SQ deletion


class SpdkReader(FormReader):
    """Reads a command or a completion, and pairs them.

    Admin opcodes and NSIDs are hexadecimal up to SPDK 25.05 and decimal after it. Which they are
    shows in the command's name, in the digits themselves, or in the completion's padded CDW0.
    """

    MARK = re.compile(r"qid:\d+\s+cid:\d|\bcid:\d+\s+cdw10:")

    _decimal: bool | None = None  # what this log has shown so far
    _last: tuple[object, Exchange] | None = None  # the command just before, and its key
    _unsure: tuple[str, str, str] | None = None  # its name, opcode and NSID, if they were guessed

    def read(self, text: str) -> bool:
        found = self.lines.match(_MESSAGE, _WHOLE) if "cid:" in text else None
        if not (found and (head := self.lines.before(_HEAD))):
            return False
        values = dict(_VALUE.findall(head["fields"] + found[2]))
        features = _FEATURES.search(head["name"])
        queue = values.get("qid", values.get("sqid"))
        opcode = None if head["code"] else _opcode_by_name(head["name"], features)
        if not (head["code"] or opcode) or not (queue or ("0" if features else "")).isdigit():
            return False
        exchange = self.start("spdk")
        cid = int(found[1])
        exchange.qid = int(queue or 0)
        exchange.device = head["device"]
        key = ("spdk", exchange.device, exchange.qid, cid)
        if head["sct"]:
            code = int(head["sct"]) << 8 | int(head["code"], 16)
            self.hold(self._complete(exchange, key, cid, code, values))
            return True
        exchange.admin = exchange.qid == 0
        self._unsure = None
        exchange.sqe.put(Sqe, cid=cid)
        exchange.sqe.put(FabricsCommand, **opcode or {})
        if exchange.admin and head["code"] and "sqid" not in values:
            self._read_admin(exchange, head["name"], head["code"], values.get("nsid", ""))
        else:
            nsid_base = 16 if exchange.admin else 10
            _put_numbers(exchange, head["code"], values.get("nsid"), 16, nsid_base)
        dwords = {name: int(values[name], 16) for name in ("cdw10", "cdw11") if name in values}
        exchange.sqe.put(Sqe, **dwords)
        if values.get("lba", "").isdigit() and values.get("len", "").isdigit():
            exchange.sqe.put(Read, slba=int(values["lba"]), nlb=int(values["len"]) - 1)
        self.matcher.submit(key, exchange)
        self.hold(exchange)
        self._last = key, exchange
        return True

    def _read_admin(self, exchange: Exchange, name: str, opcode: str, nsid: str) -> None:
        shown = _shows_decimal(name, opcode, nsid)
        self._decimal = self._decimal if shown is None else shown
        base = 10 if self._decimal else 16
        _put_numbers(exchange, opcode, nsid, base, base)
        if self._decimal is None and max(int(opcode), int(nsid or 0)) > 9:
            self._unsure = name, opcode, nsid
            exchange.assume(
                "The opcode and NSID were read as hexadecimal. SPDK 25.09 and later print them in "
                "decimal."
            )

    def _complete(
        self, alone: Exchange, key: object, cid: int, code: int, values: dict[str, str]
    ) -> Exchange:
        numbers = {
            ours: int(values[name], 16) for name, ours in _COMPLETION.items() if name in values
        }
        alone.put_status_parts(code, numbers)
        alone.cqe.put(
            Cqe, sqid=alone.qid or 0, **{n: v for n, v in numbers.items() if n in Cqe.FIELDS}
        )
        (last_key, last) = self._last or (None, None)
        self._last = None
        if last and self._unsure and re.fullmatch("0.{7}", values.get("cdw0", "")):
            self._decimal = True
            last.notes = ()
            self._read_admin(last, *self._unsure)
        misnamed = code in _ABORTED and key != last_key and not (cid and self.matcher.get(key))
        if last and misnamed and (last.device, last.qid) == (alone.device, alone.qid):
            last.assume(
                "An aborted completion was read as that of the command before it, because SPDK "
                "prints a wrong CID on these."
            )
            return self.matcher.complete(last_key, alone)
        alone.cqe.put(Cqe, cid=cid)
        return self.matcher.complete(key, alone)


def _opcode_by_name(name: str, features: re.Match[str] | None) -> dict[str, int] | None:
    """Return the fields that say which command it is, for one that is printed without a number."""
    if features:
        return {"opcode": Admin.GET_FEATURES if features[1] == "get" else Admin.SET_FEATURES}
    words = name.replace("_", " ").split()
    for ending in (" ".join(words[-count:]) for count in (3, 2, 1)):
        if ending in _FCTYPES:
            return {"opcode": FABRICS, "fctype": _FCTYPES[ending]}
        if ending in _IO_NAMES:
            return {"opcode": _IO_NAMES[ending]}
    return None


def _shows_decimal(name: str, opcode: str, nsid: str) -> bool | None:
    """Whether an admin command's numbers are decimal, if the line itself shows it."""
    if not (opcode + nsid).isdigit():
        return False
    if len(opcode) > 2 or len(nsid) > 8:
        return True
    decimal = likeness(name, opcode_name(int(opcode, 10), admin=True))
    hexadecimal = likeness(name, opcode_name(int(opcode, 16), admin=True))
    return None if decimal == hexadecimal else decimal > hexadecimal


def _put_numbers(
    exchange: Exchange, opcode: str | None, nsid: str | None, base: int, nsid_base: int
) -> None:
    if opcode:
        exchange.sqe.put(Sqe, opcode=int(opcode, base))
    if nsid and (nsid_base == 16 or nsid.isdigit()):
        exchange.sqe.put(Sqe, nsid=int(nsid, nsid_base))
