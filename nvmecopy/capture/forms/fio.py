"""What fio prints when a command of its io_uring_cmd engine fails.

The kernel returns the NVMe status where fio expects an errno. Older versions print it as "Unknown
error -17024". Newer ones say "Device-specific error", and give its SCT and SC in a line of their
own. Both repeat the number in the job's summary.
"""

from __future__ import annotations

import re

from nvmecopy.capture.exchange import CODE, Exchange
from nvmecopy.capture.forms.base import FormContext, FormReader
from nvmecopy.capture.layouts import is_named
from nvmecopy.protocol.entries import Sqe
from nvmecopy.protocol.opcodes import Io
from nvmecopy.protocol.status import Status

_LAST_ERRNO = 133  # Linux's. A status of no more than this cannot be told from an errno.
_FILE = r"/dev/(?P<device>ng\d{1,9}n\d{1,9})"
_REQUEST = re.compile(
    rf"\bio_u error on file {_FILE}: (?:unknown error -?(?P<number>\d{{1,5}})|device-specific "
    r"error): (?P<operation>\w+) offset=(?P<offset>\d{1,20}), buflen=(?P<length>\d{1,20})\b"
)
_DETAIL = re.compile(
    rf"\bio_uring_cmd: {_FILE}: cq entry status \(sct=0x0([0-7]); sc=0x([0-9a-f]{{2}})\)"
)
_SUMMARY = re.compile(r"\berr= ?-?(\d{1,5}) ?[/(]file:\S+ func=io_u error\b(?:, error=[\w -]+)?")
# What fio's write is depends on its options, and may be a Compare or a Write Zeroes too.
_OPCODES = {"read": Io.READ, "write": Io.WRITE, "trim": Io.DATASET_MANAGEMENT, "sync": Io.FLUSH}


class FioReader(FormReader):
    """Makes one record of the up to four lines that tell of one failure."""

    MARK = re.compile(r"\bio_u error on file /dev/ng\w+: (?:device-spec|unknown error -?\d{4})")

    def __init__(self, context: FormContext) -> None:
        super().__init__(context)
        self._reported: set[int] = set()  # the status codes that a summary would only repeat

    def read(self, text: str) -> bool:
        if "io_u" not in text and "err=" not in text:
            return False
        if found := self.lines.match(_REQUEST, mark="fio:"):
            return self._read_request(found)
        if found := self.lines.match(_DETAIL, mark="fio:"):
            return self._read_detail(found)
        if found := self.lines.match(_SUMMARY, mark="fio:"):
            return self._read_summary(found)
        return False

    def _read_request(self, found: re.Match[str]) -> bool:
        status = _status(found["number"]) if found["number"] else None
        if found["number"] and status is None:
            return False
        exchange = self.start("fio")
        exchange.device = found["device"]
        exchange.admin = False
        if found["operation"] in _OPCODES:
            exchange.sqe.put(Sqe, opcode=_OPCODES[found["operation"]])
        exchange.note(
            f"fio's {found['operation']} was of {found['length']} bytes at byte {found['offset']}."
        )
        if status is None:
            exchange.failure = "device-specific error"
            self.matcher.submit("fio", exchange)
        else:
            self._add(exchange, status)
        return True

    def _read_detail(self, found: re.Match[str]) -> bool:
        exchange = self.start("status")
        exchange.device = found["device"]
        code = int(found[2]) << 8 | int(found[3], 16)
        exchange.put_status(Status(code), CODE)
        self._reported.add(code)
        request = self.matcher.get("fio")
        if request and request.device == exchange.device:
            self.matcher.complete("fio", exchange)
        else:
            self.add_follow_up(exchange, after="fio")
        return True

    def _read_summary(self, found: re.Match[str]) -> bool:
        status = _status(found[1])
        if status is None:
            return False
        exchange = self.start("fio")
        if request := self.matcher.close("fio"):
            request.put_status(status)
            self._reported.add(status.code)
        elif status.code not in self._reported:
            self._add(exchange, status)
        return True

    def _add(self, exchange: Exchange, status: Status) -> None:
        exchange.put_status(status)
        self._reported.add(status.code)
        self.matcher.add(exchange)


def _status(digits: str) -> Status | None:
    number = int(digits)
    status = Status.from_field(number)
    is_status = _LAST_ERRNO < number < 0x8000 and is_named(status) and not status.ok
    return status if is_status else None
