"""The commands and completions that SPDK logs (lib/nvme/nvme_qpair.c)."""

from __future__ import annotations

import re

from nvmecopy.capture.exchange import CODE, DNR, MORE, Exchange
from nvmecopy.capture.matcher import Matcher
from nvmecopy.protocol.commands.io import Read
from nvmecopy.protocol.entries import Cqe, Sqe
from nvmecopy.protocol.opcodes import Io
from nvmecopy.protocol.status import Status

_IDS = r"\s+s?qid:(\d{1,5})\s+cid:(\d{1,5})\b"
_COMPLETION = re.compile(rf"\(0?([0-7])/([0-9a-f]{{2}})\){_IDS}(.*)")
# These commands are printed by name alone, and all others with their opcode.
_NAMED = {
    op.name.lower().replace("_", " "): op
    for op in (
        *(Io.WRITE_UNCORRECTABLE, Io.DATASET_MANAGEMENT),
        *(Io.WRITE, Io.READ, Io.COMPARE, Io.FLUSH),
    )
}
_COMMAND = re.compile(rf"(?:\(([0-9a-f]{{2}})\)|\b({'|'.join(_NAMED)})){_IDS}(.*)")
_VALUE = re.compile(r"\b(\w{1,8}):([0-9a-f]{1,20})\b")


def read_spdk(line: str, number: int, matcher: Matcher) -> Exchange | None:
    found = _COMPLETION.search(line) or _COMMAND.search(line)
    if not found:
        return None
    exchange = Exchange("spdk")
    exchange.line, exchange.qid, cid = number, int(found[3]), int(found[4])
    values, key = dict(_VALUE.findall(found[5])), ("spdk", exchange.qid, cid)
    if found.re is _COMMAND:
        exchange.admin = exchange.qid == 0
        exchange.sqe.put(Sqe, cid=cid, opcode=int(found[1], 16) if found[1] else _NAMED[found[2]])
        _read_command(exchange, values, named=not found[1])
        matcher.submit(key, exchange)
        return exchange
    code = int(found[1]) << 8 | int(found[2], 16)
    known = CODE | DNR * ("dnr" in values) | MORE * ("m" in values)
    exchange.put_status(Status(code, values.get("dnr") == "1", values.get("m") == "1"), known)
    exchange.cqe.put(Cqe, sqid=exchange.qid, cid=cid)
    for theirs, ours in (("cdw0", "dw0"), ("sqhd", "sqhd"), ("p", "p")):
        if theirs in values:
            exchange.cqe.put(Cqe, **{ours: int(values[theirs], 16)})
    return matcher.complete(key, exchange)


def _read_command(exchange: Exchange, values: dict[str, str], *, named: bool) -> None:
    sqe = exchange.sqe
    # Admin commands give their NSID in hexadecimal, and I/O commands in decimal.
    if "nsid" in values and (exchange.admin or values["nsid"].isdigit()):
        sqe.put(Sqe, nsid=int(values["nsid"], 16 if exchange.admin else 10))
    sqe.put(Sqe, **{name: int(values[name], 16) for name in ("cdw10", "cdw11") if name in values})
    if named and values.get("lba", "").isdigit() and values.get("len", "").isdigit():
        sqe.put(Read, slba=int(values["lba"]), nlb=int(values["len"]) - 1)
