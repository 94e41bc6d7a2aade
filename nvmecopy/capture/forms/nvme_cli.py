"""`key : value` blocks: nvme-cli's commands and error log, and lists of labelled dwords."""

from __future__ import annotations

import re
from collections.abc import Callable

from nvmecopy.capture.exchange import Exchange, put_flags
from nvmecopy.capture.matcher import Matcher
from nvmecopy.capture.record import captured_status
from nvmecopy.errors import InputError
from nvmecopy.protocol.commands.io import Read
from nvmecopy.protocol.entries import ALL_NAMESPACES, Cqe, Sqe
from nvmecopy.protocol.status import Status
from nvmecopy.protocol.wire import Field
from nvmecopy.text.wording import quote

_DWORD = r"(?:c?dw|dword)[ _]?\[?\d{1,2}\]?"
_NAMES = (
    "opcode|opc|flags|rsvd1|nsid|cid|data_len|metadata_len|addr|metadata|timeout_ms|result|err|"
    "latency|control|nblocks|slba|dsmgmt|reftag|apptag|appmask|storagetag|pif|sts|data|"
    "error_count|sqid|cmdid|status_field|phase_tag|parm_err_loc|parm_error_location|lba|vs|cs|csi|"
    "trtype|trtype_spec_info|log_page_version"
)
# A key after a hyphen is a command-line flag, whose numbers follow other rules.
_PAIR = re.compile(rf"""(?<![\w-])({_DWORD}|{_NAMES})("?)[ \t]*[:=][ \t]*"?(-?\w+)""")
_STATUS = re.compile(r"\bnvme (?:status|[\w ]{0,20}command error)\s*:.*\((0x)?([0-9a-f]{1,4})\)")
_SMARTCTL = re.compile(
    r"(?<!\S)\d{1,3}\s+\d{1,20}\s+(\d{1,5}|-)\s+(0x[0-9a-f]{4}|-)\s+(0x[0-9a-f]{4})"
    r"\s+(0x[0-9a-f]{3,4}|-)\s+(\d{1,20}|-)\s+(\d{1,10}|-)(?!\S)"
)
_DECIMAL = {"err", "latency", "error_count", "sqid", "log_page_version"}
_IGNORED = {"trtype", "latency", "addr", "data"}
_STARTS = ("opcode", "opc", "dw0", "error_count")
_NO_PLACE = 0xFFFF

_FIELDS: dict[str, Field] = {
    **{f"dw{n}": Field(f"Dword {n}", [(n * 32, 32)]) for n in range(16)},
    **{name: Sqe.FIELDS[name] for name in ("opcode", "nsid", "cid")},
    "opc": Sqe.FIELDS["opcode"],
    # What `nvme read --show-command` and its kin print.
    "slba": Read.FIELDS["slba"],
    "nblocks": Read.FIELDS["nlb"],
    "control": Field("Control", [(12 * 32 + 16, 16)]),
    "dsmgmt": Sqe.FIELDS["cdw13"],
    "apptag": Read.FIELDS["lbat"],
    "appmask": Read.FIELDS["lbatm"],
}


class KeyedReader:
    """Lines come in lower case.

    `claimed` is called before each line that is ours is read, and `problem` hears of a block that
    cannot be read.
    """

    def __init__(
        self, matcher: Matcher, claimed: Callable[[], None], problem: Callable[[int, str], None]
    ) -> None:
        self._matcher, self._claimed, self._problem = matcher, claimed, problem
        self._values: dict[str, int] = {}
        self._line = 0
        # nvme-cli prints "NVMe status" to standard error, so it may precede or follow its block.
        self._status: Exchange | None = None
        self._last: Exchange | None = None
        self.in_metadata = False  # a dump that follows is nvme-cli's, of the metadata

    def read(self, line: str, number: int) -> bool:
        if found := _STATUS.search(line):
            self._claimed()
            self._read_status(int(found[2], 16), number)
        elif found := _SMARTCTL.search(line):
            self._claimed()
            self.flush()
            self._read_smartctl(found, number)
        else:
            pairs = _PAIR.findall(line)
            return bool(pairs) and self._read_pairs(pairs, line, number)
        return True

    def _read_pairs(self, pairs: list[tuple[str, str, str]], line: str, number: int) -> bool:
        names = [re.sub(r"^(?:c?dw|dword)\D*0?(\d+)\]?", r"dw\1", name) for name, _, _ in pairs]
        if re.search(r"\b(?:meta)?data\s*:\s*\d+ bytes", line):
            self._claimed()
            self.in_metadata = "metadata" in line
            self.flush()
            return True
        if names == ["data"] or not (self._values or any(name in _STARTS for name in names)):
            return False
        if len(pairs) == 1 and re.search(r"[:=]\s*\w+(?:[\s,]+(?:0x)?[0-9a-f]{8}\b)+\s*$", line):
            return False  # a row of a dump, with a label such as "DW4:"
        self._claimed()
        self.in_metadata = False
        for name, (_, quoted, text) in zip(names, pairs, strict=True):
            starts = name in _STARTS and "error_count" not in self._values and len(names) == 1
            if name in self._values or name == "error_count" or starts:
                self.flush()
            self._line = self._line if self._values else number
            if name not in _IGNORED:
                self._values[name] = _number(name, text, decimal=bool(quoted))
        return True

    def flush(self) -> None:
        """End the block."""
        values, self._values = self._values, {}
        try:
            if "status_field" in values:
                self._error_entry(values)
            elif {*_STARTS} & {*values} and any(n in values for n in ("dw3", "dw10", "slba")):
                self._command(values)
        except InputError as error:
            self._problem(self._line, str(error))

    def finish(self) -> None:
        self.flush()
        if self._status:
            self._matcher.add(self._status)
        self._status = None

    def _command(self, values: dict[str, int]) -> None:
        exchange = Exchange("dwords" if "dw0" in values else "nvme-cli")
        exchange.line = self._line
        if {*values} == {"dw0", "dw1", "dw2", "dw3"}:
            for name, value in values.items():
                exchange.cqe.put_field(_FIELDS[name], value)
            self._matcher.complete(("dump", exchange.cqe.get(Cqe, "cid")), exchange)
            return
        _put_command(exchange, values)
        if values.get("err", -1) >= 0:
            exchange.cqe.put(Cqe, sf=values["err"])
            if "result" in values:
                exchange.cqe.put(Cqe, dw0=values["result"] & 0xFFFF_FFFF)
        elif "err" in values:
            exchange.note("The kernel refused the command or gave up on it: err is negative.")
        self._last = self._matcher.held = exchange
        if self._status and captured_status(self._status) == captured_status(exchange):
            self._status = self._last = None
        if "dw0" in values:
            self._matcher.submit(("dump", exchange.sqe.get(Sqe, "cid")), exchange)
        else:
            self._matcher.add(exchange)

    def _read_status(self, field: int, number: int) -> None:
        self.flush()
        last, self._last, status = self._last, None, Status.from_field(field)
        if last and last is self._matcher.held and captured_status(last) in (None, status):
            last.put_status(status)
            return
        self.finish()
        self._status = Exchange("nvme-cli")
        self._status.line = number
        self._status.put_status(status)

    def _read_smartctl(self, found: re.Match[str], number: int) -> None:
        names = ("sqid", "cmdid", "status_field", "parm_err_loc", "lba", "nsid")
        words = zip(names, found.groups(), strict=True)
        self._line = number
        values = {name: int(w, 16 if "x" in w else 10) for name, w in words if w != "-"}
        self._error_entry(values, "smartctl")

    def _error_entry(self, values: dict[str, int], form: str = "error-log") -> None:
        if values.get("error_count") == 0:
            self._matcher.count += 1  # an unused entry: understood, with nothing to show
            return
        exchange = Exchange(form)
        exchange.line, field = self._line, values["status_field"]
        if "phase_tag" in values:
            exchange.cqe.put(Cqe, sf=field, p=values["phase_tag"])
        else:
            exchange.cqe.put(Cqe, sf=field >> 1, p=field & 1)
            if form == "error-log":
                exchange.assume("There is no phase_tag, so status_field was read as holding it.")
        if values.get("sqid", _NO_PLACE) != _NO_PLACE:
            exchange.qid, exchange.admin = values["sqid"], values["sqid"] == 0
            exchange.cqe.put(Cqe, sqid=values["sqid"])
        if values.get("cmdid", _NO_PLACE) != _NO_PLACE:
            exchange.cqe.put(Cqe, cid=values["cmdid"])
        # Before version 1 of the log the opcode's byte is reserved, and reads as 0.
        if "opcode" in values and (values["opcode"] or values.get("log_page_version")):
            exchange.sqe.put(Sqe, **{n: values[n] for n in ("opcode", "nsid") if n in values})
        if place := _error_place(values):
            exchange.note(f"The error log names {place}.")
        self._matcher.add(exchange)


def _number(name: str, text: str, *, decimal: bool) -> int:
    base = 10 if (decimal or name in _DECIMAL) and "x" not in text else 16
    sign = "-?" if name == "err" else ""
    if not re.fullmatch(rf"{sign}\d{{1,20}}" if base == 10 else "(?:0x)?[0-9a-f]{1,16}h?", text):
        raise InputError(
            f"{quote(text)} is not a number, as {name.replace('dw', 'cdw')} needs. Mend the line."
        )
    return int(text.removesuffix("h"), base)


def _put_command(exchange: Exchange, values: dict[str, int]) -> None:
    for name, value in values.items():
        if field := _FIELDS.get(name):
            if value >> field.width:
                raise InputError(f"{name} holds {field.width} bits, so {value:#x} does not fit.")
            exchange.sqe.put_field(field, value)
    if "reftag" in values:
        exchange.sqe.put(Sqe, cdw14=values["reftag"] & 0xFFFF_FFFF)
    if "flags" in values:
        put_flags(exchange.sqe, values["flags"])
    exchange.data_length = values.get("data_len")


def _error_place(values: dict[str, int]) -> str:
    parts = []
    if values.get("nsid", 0) not in (0, ALL_NAMESPACES):
        parts.append(f"namespace {values['nsid']}")
    if values.get("lba", 0) not in (0, (1 << 64) - 1):
        parts.append(f"LBA {values['lba']}")
    place = values.get("parm_err_loc", values.get("parm_error_location", _NO_PLACE))
    if 0 < place < _NO_PLACE and place & 0xFF < Sqe.SIZE:
        bit = (place & 0xFF) * 8 + (place >> 8 & 7)
        parts.append(f"the field at CDW{bit // 32} bit {bit % 32}")
    return ", ".join(parts)


def is_keyed(line: str) -> bool:
    """Whether the line could start one of these forms."""
    starts = any(name in (*_STARTS, "cdw0", "dword0") for name, _, _ in _PAIR.findall(line))
    return starts or bool(_STATUS.search(line) or _SMARTCTL.search(line))
