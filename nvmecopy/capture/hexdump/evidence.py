"""Whether bytes that nothing vouches for look like NVMe's."""

from __future__ import annotations

from nvmecopy.capture.error_log import is_error_log
from nvmecopy.capture.hexdump import classify
from nvmecopy.capture.hexdump.owner import Origin, Owner
from nvmecopy.capture.layouts import ADMIN_OPCODES, IO_OPCODES, command_layout
from nvmecopy.capture.matcher import Matcher
from nvmecopy.protocol.entries import ALL_NAMESPACES, Cqe, Sqe
from nvmecopy.protocol.fabrics.commands import FCTYPE_NAMES
from nvmecopy.protocol.identify.controller import IdentifyController
from nvmecopy.protocol.opcodes import FABRICS, Io, returns_data, sends_data


def looks_like_nvme(raw: bytes, origin: Origin, matcher: Matcher) -> bool:
    """Whether the bytes are a sound structure.

    A log holds many dumps, and small numbers among zeros pass for a completion or for descriptors.
    So there, those two also need a label or a command that is waiting for them.
    """
    if len(raw) == IdentifyController.SIZE and classify.recognise(raw):
        return True
    ours = origin.owner is not Owner.OTHER
    if ours and (classify.recognise(raw) or is_error_log(raw)):
        return True
    if len(raw) == Cqe.SIZE:
        cqe = Cqe.decode(raw)
        sound = not (classify.doubt(raw, "cqe", matcher) or cqe.dw1) and bool(cqe.cid or cqe.sqhd)
        awaited = ours and matcher.get(("dump", cqe.cid)) is not None
        return awaited or (sound and (origin.label == "cqe" or not origin.logged))
    if origin.label != "cqe" and _starts_with_command(raw, strict=origin.logged):
        return True
    awaited = ours and len(raw) == classify.awaited_size(matcher)
    wanted = awaited or origin.label == "ranges" or not origin.logged
    return (awaited and not origin.logged) or (wanted and classify.are_sound_ranges(raw))


def _starts_with_command(raw: bytes, *, strict: bool) -> bool:
    """Whether the bytes start with a command. `strict` wants it whole, and fit to be sent."""
    sqe = Sqe.decode(raw[: Sqe.SIZE].ljust(Sqe.SIZE, b"\0"))
    if sqe.reserved or not any(raw[:8]) or (strict and len(raw) < Sqe.SIZE):
        return False
    if sqe.opcode == FABRICS:
        return sqe.nsid in FCTYPE_NAMES
    if classify.LARGEST_LIKELY_ID < sqe.nsid < ALL_NAMESPACES:
        return False
    if not strict:
        return bool(sqe.nsid) or (sqe.opcode in ADMIN_OPCODES and not (sqe.cdw2 or sqe.cdw3))
    if sqe.opcode == Io.COPY and sqe.nsid:
        return True
    admin = not sqe.nsid or sqe.opcode not in IO_OPCODES
    if (admin and sqe.opcode not in ADMIN_OPCODES) or sqe.cdw2 or sqe.cdw3:
        return False
    if sends_data(sqe.opcode) or returns_data(sqe.opcode):
        sendable = sqe.dptr and sqe.dptr % 4 == 0  # a buffer is aligned to a dword
    else:
        sendable = sqe.opcode and sqe.cid and not sqe.dptr
    return bool(sendable) and not command_layout(sqe.bits, admin).from_bits(sqe.bits).reserved
