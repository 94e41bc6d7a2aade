"""`key : value` blocks: nvme-cli's commands and error log, and lists of labelled dwords."""

from __future__ import annotations

import re

from nvmecopy.capture.error_log import error_entry
from nvmecopy.capture.exchange import CODE, Exchange, put_flags
from nvmecopy.capture.forms.base import FormContext, FormReader
from nvmecopy.capture.forms.status import NAMED_STATUS, NVME_STATUS
from nvmecopy.capture.hexdump.command_line import parse_command_line
from nvmecopy.capture.hexdump.owner import Owner, origin_of
from nvmecopy.capture.names import status_named
from nvmecopy.capture.record import captured_status
from nvmecopy.errors import InputError
from nvmecopy.protocol.commands.io import Read
from nvmecopy.protocol.entries import Cqe, Sqe
from nvmecopy.protocol.opcodes import Admin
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
_ENDS_IN_NUMBER = re.compile(r"\((?:0x)?[0-9a-f]{1,4}\)$")
_PASSTHRU_ENDING = re.compile(r"\b(io|admin) command .{1,40} is success and result")
_DATA_HEADING = re.compile(r"\b(?:meta)?data\s*:\s*\d+ bytes")
_SMARTCTL = re.compile(
    r"(?<!\S)\d{1,3}\s+\d{1,20}\s+(\d{1,5}|-)\s+(0x[0-9a-f]{4}|-)\s+(0x[0-9a-f]{4})"
    r"\s+(0x[0-9a-f]{3,4}|-)\s+(\d{1,20}|-)\s+(\d{1,10}|-)(?!\S)"
)
_DECIMAL = {"err", "latency", "error_count", "sqid", "log_page_version"}
_IGNORED = {"trtype", "latency", "addr", "data"}
_STARTS = ("opcode", "opc", "dw0", "error_count")
_MAY_OPEN = re.compile("opc|dw|error_count|status_field")
# Other drivers log opcodes, flags and dwords too, but none of these.
_TELLING = {"nsid", "dw10", "slba", "status_field", "error_count"}
_LEAST_KEYS = 3  # fewer are chance, as in an oops's "invalid opcode: 0000"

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


class KeyedReader(FormReader):
    """Gathers a block until a key comes again. Also reads `NVMe status:` and smartctl's table."""

    MARK = re.compile(r"\bnvme status\b")

    def __init__(self, context: FormContext) -> None:
        super().__init__(context)
        self._values: dict[str, int] = {}
        self._line = 0
        self._foreign = False  # whether the block starts in a log's line about something else
        self._status_name = ""  # beside an error log's status_field
        self._damage: tuple[int, str] | None = None  # counts only if the block proves to be ours
        self._admin: bool | None = None  # as the command line in the paste says
        # nvme-cli prints "NVMe status" to standard error, so it may precede or follow its block.
        self._status: Exchange | None = None
        self._last: Exchange | None = None

    @classmethod
    def resembles(cls, text: str) -> bool:
        starts = any(name in (*_STARTS, "cdw0", "dword0") for name, _, _ in _PAIR.findall(text))
        return starts or bool(cls.MARK.search(text) or _SMARTCTL.search(text))

    def read(self, text: str) -> bool:
        if "nvme" in text and self._read_status():
            return True
        if "nvme" in text and (typed := parse_command_line(text)):
            self.context.begin_block()
            self.context.dumps.announce(typed, self.lines.current.number)
            self._admin = {"io-passthru": False, "admin-passthru": True}.get(typed.name)
        elif "0x" in text and (found := _SMARTCTL.search(text)):
            self.context.begin_block()
            self._read_smartctl(found)
        elif "success" in text and (ending := _PASSTHRU_ENDING.search(text)):
            before = self._admin
            self._admin = ending[1] == "admin"
            self.context.begin_block()
            self._admin = before
            return False  # it is also the heading of any data
        elif "bytes" in text and _DATA_HEADING.search(text):
            self.context.begin_block()
        else:
            pairs = _PAIR.findall(text) if self._values or _MAY_OPEN.search(text) else []
            if (
                len(pairs) > 1
                and text.endswith(pairs[-1][2])
                and self.lines.may_end_inside_number()
            ):
                del pairs[-1]
            return bool(pairs) and self._read_pairs(pairs, text)
        return True

    def _read_pairs(self, pairs: list[tuple[str, str, str]], line: str) -> bool:
        names = [re.sub(r"^(?:c?dw|dword)\D*0?(\d+)\]?", r"dw\1", name) for name, _, _ in pairs]
        opens = any(name in (*_STARTS, "status_field") for name in names)
        if names == ["data"] or not (self._values or opens):
            return False
        if len(pairs) == 1 and re.search(r"[:=]\s*\w+(?:[\s,]+(?:0x)?[0-9a-f]{8}\b)+\s*$", line):
            return False  # a row of a dump, with a label such as "DW4:"
        self.context.dumps.end()
        number = self.lines.current.number
        for name, (_, quoted, text) in zip(names, pairs, strict=True):
            entry = "error_count" in self._values or "status_field" in self._values
            starts = name in _STARTS and not entry and len(names) == 1
            if name in self._values or name == "error_count" or starts or not self._values:
                self.context.flush()
                self._line = number
                self._foreign = self._is_foreign(line)
            if name == "status_field":
                self._status_name = line.partition("(")[2].partition(":")[0]
            try:
                if name not in _IGNORED:
                    self._values[name] = _number(name, text, decimal=bool(quoted))
            except InputError as error:
                self._damage = self._damage or (number, str(error))
        return True

    def _is_foreign(self, text: str) -> bool:
        """Whether the line is a log's, and the words before its first key are not NVMe's."""
        label = _PAIR.split(text, 1)[0]
        origin = origin_of(label, "", logged=bool(self.lines.current.stamp))
        return origin.owner is Owner.OTHER and not (origin.label or "nvme" in label)

    def flush(self) -> None:
        values = self._values
        damage = self._damage
        self._values = {}
        self._damage = None
        if not (values or damage) or (self._foreign and _TELLING.isdisjoint(values)):
            return
        command = {*_STARTS} & {*values} and any(n in values for n in ("dw3", "dw10", "slba"))
        try:
            if damage and (command or len(values) >= _LEAST_KEYS):
                self.context.fail(*damage)
            if values.get("error_count") == 0:
                self.matcher.count += 1  # an unused entry: understood, with nothing to show
            elif "status_field" in values:
                self.matcher.add(error_entry(values, "error-log", self._line, self._status_name))
            elif command:
                self._command(values)
            elif len(values) >= _LEAST_KEYS and not damage:
                self.context.warn(
                    self._line, "this looks like NVMe, but too much of it is missing."
                )
        except InputError as error:
            self.context.fail(self._line, str(error))

    def finish(self) -> None:
        self.flush()
        if self._status:
            self.matcher.add(self._status)
        self._status = None

    def _command(self, values: dict[str, int]) -> None:
        exchange = Exchange("dwords" if "dw0" in values else "nvme-cli")
        exchange.line = self._line
        if {*values} == {"dw0", "dw1", "dw2", "dw3"}:
            for name, value in values.items():
                exchange.cqe.put_field(_FIELDS[name], value)
            self.matcher.complete(("dump", exchange.cqe.get(Cqe, "cid")), exchange)
            return
        _put_command(exchange, values)
        # `nvme read` and its kin print slba. An Identify that nvme-cli sends first is still admin.
        if exchange.opcode != Admin.IDENTIFY:
            exchange.admin = False if "slba" in values else self._admin
        if values.get("err", -1) >= 0:
            exchange.cqe.put(Cqe, sf=values["err"])
            if "result" in values:
                exchange.cqe.put(Cqe, dw0=values["result"] & 0xFFFF_FFFF)
        elif "err" in values:
            exchange.note("The kernel refused the command or gave up on it: err is negative.")
        self._last = exchange
        self.matcher.held = exchange
        if self._status and captured_status(self._status) == captured_status(exchange):
            self._status = None
            self._last = None
        if "dw0" in values:
            self.matcher.submit(("dump", exchange.sqe.get(Sqe, "cid")), exchange)
        else:
            self.matcher.add(exchange)

    def _read_status(self) -> bool:
        """Read an `NVMe status:` line by its number, or else by its name, which has no DNR."""
        alone = Exchange("nvme-cli")
        alone.line = self.lines.current.number
        if found := self.lines.match(NVME_STATUS, _ENDS_IN_NUMBER, mark="nvme status"):
            alone.put_status(Status.from_field(int(found[1], 16)))
            self.lines.take()
        elif (code := self._named_code()) is not None:
            alone.put_status(Status(code), CODE)
        else:
            return False
        self.context.begin_block()
        last = self._last
        self._last = None
        if last and last is self.matcher.held and last.cqe.agrees_with(alone.cqe):
            last.cqe.value |= alone.cqe.value
            last.cqe.known |= alone.cqe.known
        else:
            self.finish()
            self._status = alone
        return True

    def _named_code(self) -> int | None:
        """Return the code that the line names. The name may have wrapped into the next line."""
        found = NAMED_STATUS.search(self.lines.current.text)
        if not found:
            return None
        following = self.lines.peek(1)
        rest = following.text if following and not following.stamp else ""
        name = " ".join(found[1].split())
        code = status_named(name)
        return status_named(f"{name} {rest}") if code is None else code

    def _read_smartctl(self, found: re.Match[str]) -> None:
        names = ("sqid", "cmdid", "status_field", "parm_err_loc", "lba", "nsid")
        words = zip(names, found.groups(), strict=True)
        values = {name: int(w, 16 if "x" in w else 10) for name, w in words if w != "-"}
        self.matcher.add(error_entry(values, "smartctl", self.lines.current.number))


def _number(name: str, text: str, *, decimal: bool) -> int:
    base = 10 if (decimal or name in _DECIMAL) and "x" not in text else 16
    sign = "-?" if name == "err" else ""
    if not re.fullmatch(rf"{sign}\d{{1,20}}" if base == 10 else "(?:0x)?[0-9a-f]{1,16}h?", text):
        raise InputError(
            f"{quote(text)} is not a number, as {name.replace('dw', 'cdw')} needs. Correct it."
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
