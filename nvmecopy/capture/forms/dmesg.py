"""The messages of Linux's NVMe host (drivers/nvme/host/) and block layer about NVMe disks."""

from __future__ import annotations

import re

from nvmecopy.capture.exchange import CODE, DNR, MORE
from nvmecopy.capture.forms.base import FormReader
from nvmecopy.capture.names import likeness
from nvmecopy.protocol.commands.io import MAX_BLOCKS, Read
from nvmecopy.protocol.entries import Sqe
from nvmecopy.protocol.fabrics.commands import Connect, FabricsCode, Fctype
from nvmecopy.protocol.opcodes import FABRICS, Admin, Io, opcode_name
from nvmecopy.protocol.status import Status

# Each message is matched from a word that it always has. A `_HEAD` is what stands before that.
_DISK = r"nvme\d{1,9}(?:c\d{1,9})?n\d{1,9}"
_CONTROLLER_HEAD = re.compile(r"\b(nvme\d{1,9}):$")

# nvme0n1: Read(0x2) @ LBA 16, 8 blocks, I/O Error (sct 0x2 / sc 0x81) MORE DNR cdw10=0x10 ...
_ERROR = re.compile(
    r"\(sct 0x([0-7]) / sc 0x([0-9a-f]{1,2})\)((?: (?:more|dnr|cdw1[0-5]=0x[0-9a-f]{1,8})\b)*)"
)
_ERROR_HEAD = re.compile(
    rf"(?:\b(?P<device>(?P<disk>{_DISK})|nvme\d{{1,9}}): )?(?P<name>[^:()\d]{{0,48}})"
    r"\(0x(?P<opcode>[0-9a-f]{1,2})\)(?: @ lba (?P<slba>\d{1,20}), (?P<count>\d{1,10}) blocks)?"
    r",[^:()]{0,99}$"
)
_WHOLE_ERROR = re.compile(r"cdw15=\w+$| blocks,.* dnr$")

# I/O 33 QID 2 timeout, I/O 33 (Read) QID 2 timeout, I/O tag 33 (5021) opcode 0x2 (Read) QID 2
# timeout, and over TCP queue 2: timeout request 0x21 type 4, or timeout cid 0x5021 type 4 ...
_OPCODE = r"(?: type \d{1,3})?(?: opcode (?P<opcode>0x[0-9a-f]{1,2}|0))?"
_NAME = r"(?: \((?P<name>[^()]{1,48})\))?"
_TIMEOUT = re.compile(
    r"\btimeout(?:, (?P<action>aborting|(?:reset|disable) controller|completion polled))?"
    r"(?: req_op:\w+\(\d+\))?(?: size:\d+)?"
    rf"(?: (?:request \w+|cid 0x(?P<cid>[0-9a-f]{{1,4}})){_OPCODE}{_NAME})?"
)
_TIMEOUT_HEAD = re.compile(
    r"\b(?P<device>nvme\d{1,9}|nvme [\w:.]{12,16}): (?:queue (?P<queue>\d{1,5}):|i/o (?:\d{1,9}|"
    rf"tag \d{{1,9}} \((?P<cid>[0-9a-f]{{4}})\)){_OPCODE}{_NAME} qid (?P<qid>\d{{1,5}}))$"
)
_ACTIONS = {
    "aborting": " The host asked the controller to abort it.",
    "reset controller": " The host reset the controller.",
    "disable controller": " The host disabled the controller.",
    "completion polled": " The host then found its completion, whose interrupt it had missed.",
}
_ABORT = re.compile(r"\babort status: 0x([0-9a-f]{1,4})\b")

# What nvmf_log_connect_error() says in place of a number.
_REFUSALS = {
    "invalid (?:data|sqe) parameter": FabricsCode.INVALID_PARAMETERS,
    r"for subsystem \S+ is not allowed": FabricsCode.INVALID_HOST,
    "command failed: controller is busy": FabricsCode.CONTROLLER_BUSY,
    "incompatible format": FabricsCode.INCOMPATIBLE_FORMAT,
    "command failed: host path error": 0x370,
    "command failed: authentication required": FabricsCode.AUTHENTICATION_REQUIRED,
}
_CONNECT = re.compile(
    rf"\bconnect (?:command failed, (?:error wo/dnr bit|errno): (?P<error>-?\d{{1,5}})\b|"
    rf"(?P<words>{'|'.join(_REFUSALS)}))"
)
_QUEUE = re.compile(r"\bfailed to connect queue: (?P<qid>\d{1,5}) ret=(?P<error>-?\d{1,5})\b")

# critical medium error, dev nvme0n1, sector 7340032 op 0x0:(READ) flags 0x80700 phys_seg 1 ...
_BLOCK = re.compile(
    rf"\berror, dev ({_DISK}), sector (\d{{1,20}})\b(?: op 0x\w+:\((\w+)\))?"
    r"(?: (?:flags|phys_seg|prio class) \w+)*"
)
_BLOCK_HEAD = re.compile(  # blk_errors[] in block/blk-core.c
    r"(?:critical \w+(?: allocation)?|recoverable transport|operation not supported|"
    r"reservation conflict|\w+ (?:resource|zones exceeded|offline)|[\w/]+)$"
)
_BLOCK_OPERATIONS = {op.name.lower(): op for op in Io} | {"discard": Io.DATASET_MANAGEMENT}

_TAG = re.compile(
    r"\b(?:ref tag error at location (\d{1,20}) \(rcvd (\d{1,20})\)|"
    r"guard tag error at sector (\d{1,20}) \(rcvd ([0-9a-f]{1,16}), want ([0-9a-f]{1,16})\))"
)
_DISK_HEAD = re.compile(rf"\b({_DISK}):$")


class DmesgReader(FormReader):
    """Reads failed commands, timeouts, refused connections, and block and PI errors."""

    MARK = re.compile(
        rf"\(sct\s|(?<![\w-])cdw1[0-5]=0x|\bnvme.*(?:qid \d+ timeout|tag error at .*\))|"
        rf"error, dev {_DISK}"
    )

    START = r"\[ *\d{1,12}\.\d{6}\]"  # the kernel's own stamp

    _failed: re.Match[str] | None = None  # the last command's head; the block layer logs it too

    def read(self, text: str) -> bool:
        return (
            ("(sct" in text and self._read_error())
            or ("timeout" in text and self._read_timeout())
            or ("abort" in text and self._read_abort())
            or (("connect" in text or "failed" in text) and self._read_connect())
            or ("error," in text and self._read_block_error())
            or (("ref" in text or "guard" in text) and self._read_tag_error())
        )

    def _read_error(self) -> bool:
        """Read a failed command by its numbers, since the names depend on the kernel's build."""
        found = self.lines.match(_ERROR, _WHOLE_ERROR)
        if not (found and (head := self.lines.before(_ERROR_HEAD))):
            return False
        exchange = self.start("dmesg")
        opcode = int(head["opcode"], 16)
        exchange.device = head["device"]
        self._failed = head
        if head["device"] or head["slba"]:
            exchange.admin = not (head["disk"] or head["slba"])
        else:
            as_admin = likeness(head["name"], f"admin {opcode_name(opcode, admin=True)}")
            as_io = likeness(head["name"], opcode_name(opcode))
            exchange.admin = as_admin > as_io
        exchange.sqe.put(Sqe, opcode=opcode)
        code = int(found[1]) << 8 | int(found[2], 16)
        rest = found[3]
        exchange.put_status_parts(code, {"dnr": "dnr" in rest, "more": "more" in rest})
        # The extent is the block layer's, which only these commands take over as it is.
        extent = opcode in (Io.READ, Io.WRITE, Io.WRITE_ZEROES, Io.ZONE_APPEND)
        if head["slba"] and extent and 0 < int(head["count"]) <= MAX_BLOCKS:
            exchange.sqe.put(Read, slba=int(head["slba"]), nlb=int(head["count"]) - 1)
        dwords = {name: int(value, 16) for name, value in re.findall(r"(cdw1\d)=(\w+)", rest)}
        if "cdw15" in dwords and dwords["cdw15"] == dwords.get("cdw14"):
            del dwords["cdw15"]
            exchange.note("Before Linux 6.16, cdw15= repeats CDW14, so CDW15 is taken as unknown.")
        exchange.sqe.put(Sqe, **dwords)
        self.matcher.add(exchange)
        self.hold(exchange)
        return True

    def _read_timeout(self) -> bool:
        found = self.lines.match(_TIMEOUT)
        if not (found and (head := self.lines.before(_TIMEOUT_HEAD))):
            return False
        exchange = self.start("dmesg")
        exchange.device = head["device"]
        exchange.qid = int(head["qid"] or head["queue"])
        exchange.admin = exchange.qid == 0
        exchange.failure = "timed out"
        # PCIe names the command before the word "timeout", and TCP after it.
        opcode = head["opcode"] or found["opcode"]
        name = head["name"] or found["name"]
        cid = head["cid"] or found["cid"]
        # Some kernels give only a name, which they take from the I/O commands on any queue.
        named = [op for op in Io if opcode_name(op).lower() == name]
        if opcode or named:
            exchange.sqe.put(Sqe, opcode=int(opcode, 16) if opcode else named[0])
        if cid:
            exchange.sqe.put(Sqe, cid=int(cid, 16))
        action = _ACTIONS.get(found["action"], "")
        exchange.note(f"The command timed out, so it may or may not have been done.{action}")
        self.matcher.add(exchange)
        return True

    def _read_abort(self) -> bool:
        """Read the status of the Abort after a timeout, which is a record only if it failed."""
        found = self.lines.match(_ABORT)
        if not (found and (head := self.lines.before(_CONTROLLER_HEAD))):
            return False
        exchange = self.start("dmesg")
        status = Status.from_field(int(found[1], 16))
        if not status.ok:
            exchange.device = head[1]
            exchange.admin = True
            exchange.sqe.put(Sqe, opcode=Admin.ABORT)
            exchange.put_status(status)
            self.matcher.add(exchange)
        return True

    def _read_connect(self) -> bool:
        """Read a refusal, or the line with the queue and DNR that TCP and RDMA print after it."""
        found = self.lines.match(_QUEUE) or self.lines.match(_CONNECT)
        if not (found and (head := self.lines.before(_CONTROLLER_HEAD))):
            return False
        exchange = self.start("dmesg")
        key = ("connect", head[1])
        last = found.re is _QUEUE
        if last and (refused := self.matcher.close(key)):
            exchange = refused
        elif last:
            self.matcher.add(exchange)
        else:
            self.matcher.submit(key, exchange)
        exchange.device = head[1]
        exchange.admin = True
        exchange.sqe.put(Connect, opcode=FABRICS, fctype=Fctype.CONNECT)
        if last:
            exchange.sqe.put(Connect, qid=int(found["qid"]))
        if found["error"] is None:
            code = next(c for words, c in _REFUSALS.items() if re.match(words, found["words"]))
            exchange.put_status(Status(int(code)), CODE)
        elif (error := int(found["error"])) > 0:
            exchange.put_status(Status.from_field(error), CODE | DNR | MORE if last else CODE)
        elif not exchange.failure:
            # Older kernels clear the DNR bit of an errno too.
            exchange.failure = f"no completion (errno {-(error | 0x4000)})"
            exchange.note(f"The host gave up with {exchange.failure}.")
        return True

    def _read_block_error(self) -> bool:
        found = self.lines.match(_BLOCK)
        if not found:
            return False
        kind = self.lines.before(_BLOCK_HEAD)
        exchange = self.start("dmesg")
        (disk, sector, operation) = found.groups()
        earlier = self._failed
        self._failed = None
        if earlier and _is_same_request(earlier, disk, int(sector)):
            return True  # the driver's message has said more about the same request
        exchange.device = disk
        exchange.admin = False
        if operation in _BLOCK_OPERATIONS:
            exchange.sqe.put(Sqe, opcode=_BLOCK_OPERATIONS[operation])
        error = f"{kind[0].replace('i/o', 'I/O')} error" if kind else "error"
        exchange.failure = f"{error} at 512-byte sector {sector}"
        exchange.note(
            f"The block layer reports: {exchange.failure}. The line has no NVMe status; "
            "'nvme error-log' may have it."
        )
        self.matcher.add(exchange)
        return True

    def _read_tag_error(self) -> bool:
        """Read a failure of the host's own PI check (block/t10-pi.c)."""
        found = self.lines.match(_TAG)
        if not (found and (head := self.lines.before(_DISK_HEAD))):
            return False
        exchange = self.start("dmesg")
        expected, received, block, stored, computed = found.groups()
        wrong = f"reference tag {expected} and found {received}"
        if block:
            wrong = f"guard {computed.upper()}h at block {block} and found {stored.upper()}h"
        exchange.device = head[1]
        exchange.failure = f"the host's PI check expected {wrong}"
        exchange.note(f"The controller reported no error, but {exchange.failure}.")
        self.matcher.add(exchange)
        return True


def _is_same_request(head: re.Match[str], disk: str, sector: int) -> bool:
    """Whether the driver's message with this head is about the request at a 512-byte sector."""
    # nvme0c2n1 is one path to nvme0n1.
    disks = {re.sub(r"c\d+n", "n", name) for name in (head["disk"] or "", disk)}
    if len(disks) > 1 or not head["slba"]:
        return False
    # The log does not give the block size. A Flush has no blocks, and no LBA worth comparing.
    return head["count"] == "0" or any(sector >> shift == int(head["slba"]) for shift in range(8))
