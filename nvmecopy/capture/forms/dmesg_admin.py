"""The messages in which Linux's NVMe host says that one of its own admin commands failed.

Each ends in what the kernel's function returned: a status, in decimal unless it has 0x, or else a
negative errno. The words say which command it was.
"""

from __future__ import annotations

import re
from typing import NamedTuple

from nvmecopy.capture.exchange import CODE, Exchange
from nvmecopy.capture.forms.base import FormReader
from nvmecopy.protocol.commands.admin import GetLogPage, Identify, SetFeatures
from nvmecopy.protocol.entries import Sqe
from nvmecopy.protocol.fabrics.commands import FabricsCommand, Fctype
from nvmecopy.protocol.status import Status
from nvmecopy.protocol.wire import Wire


class _Command(NamedTuple):
    """A command, by its layout and the one field that tells it from its kin."""

    layout: type[Wire]
    field: str
    value: int


_COMMANDS = {
    "could not set queue count": _Command(SetFeatures, "fid", 0x07),
    "failed to set apst feature": _Command(SetFeatures, "fid", 0x0C),
    "failed to set host mem": _Command(SetFeatures, "fid", 0x0D),
    "could not set timestamp": _Command(SetFeatures, "fid", 0x0E),
    "identify namespace failed": _Command(Identify, "cns", 0x00),
    "identify controller failed": _Command(Identify, "cns", 0x01),
    "identify ns list failed": _Command(Identify, "cns", 0x02),
    "identify descriptors failed": _Command(Identify, "cns", 0x03),
    "failed to read smart log": _Command(GetLogPage, "lid", 0x02),
    "reading changed ns log failed": _Command(GetLogPage, "lid", 0x04),
    "failed to get ana log": _Command(GetLogPage, "lid", 0x0C),
    "property get error": _Command(FabricsCommand, "fctype", Fctype.PROPERTY_GET),
    "property set error": _Command(FabricsCommand, "fctype", Fctype.PROPERTY_SET),
}
_MESSAGE = re.compile(
    rf"\b(?P<words>{'|'.join(_COMMANDS)})(?:: | \((?:nsid=(?P<nsid>\d{{1,10}}), )?"
    r"(?:status=|error |err )?)(?P<result>0x[0-9a-f]{1,8}|-?\d{1,5})\b(?:, \w+ \w+)?\)?"
)
_CLUE = re.compile("fail|could|property|identify")
_HEAD = re.compile(r"\b(nvme\d{1,9}|nvme [\w:.]{12,16}):$")


class KernelAdminReader(FormReader):
    """Reads such a message, unless the driver has just logged the command itself."""

    MARK = re.compile(r"\bnvme\d+: .*(?:failed|could not).* \([1-9]\d*\)$")

    def read(self, text: str) -> bool:
        found = self.lines.match(_MESSAGE) if _CLUE.search(text) else None
        if not (found and (head := self.lines.before(_HEAD))):
            return False
        exchange = self.start("dmesg")
        exchange.device = head[1]
        exchange.admin = True
        command = _COMMANDS[found["words"]]
        opcode = command.layout.FIELDS["opcode"].default
        exchange.sqe.put(command.layout, opcode=opcode, **{command.field: command.value})
        if found["nsid"]:
            exchange.sqe.put(Sqe, nsid=int(found["nsid"]))
        _put_result(exchange, found["result"], has_dnr=command.layout is not FabricsCommand)
        self.add_follow_up(exchange, after="dmesg")
        return True


def _put_result(exchange: Exchange, text: str, *, has_dnr: bool) -> None:
    """Set the status or the failure. The kernel clears DNR in the message about a property."""
    result = int(text, 16 if "x" in text else 10)
    if result >> 31 == 1:  # an errno, printed with %x
        result -= 1 << 32
    if result < 0:
        exchange.failure = f"no completion (errno {-result})"
        exchange.note(f"The host gave up with {exchange.failure}.")
    elif has_dnr:
        exchange.put_status(Status.from_field(result))
    else:
        exchange.put_status(Status.from_field(result), CODE)
