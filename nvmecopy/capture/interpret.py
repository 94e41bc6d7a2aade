"""From what a capture shows to a record: layouts, ranges, tags and findings."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from nvmecopy.capture import findings
from nvmecopy.capture.exchange import ALL, Bits, Exchange, submitted
from nvmecopy.capture.identify_cache import DecodeHints, IdentifyCache, Known
from nvmecopy.capture.layouts import (
    ADMIN_OPCODES,
    INFORMING,
    IO_OPCODES,
    STRUCTURES,
    command_layout,
    guess_admin,
    structure_name,
)
from nvmecopy.capture.plain import plain_record
from nvmecopy.capture.record import Record, captured_status
from nvmecopy.errors import InputError
from nvmecopy.protocol.commands.copy import (
    CROSS_FORMATS,
    MEMORY_FORMAT,
    WIDE_FORMATS,
    Copy,
    TagOrder,
    descriptor_layout,
)
from nvmecopy.protocol.commands.io import BlockCommand
from nvmecopy.protocol.entries import ALL_NAMESPACES, Cqe, Sqe
from nvmecopy.protocol.fabrics import auth_messages
from nvmecopy.protocol.fabrics.commands import ASCR, ATR, Connect, Fctype, explain_connect
from nvmecopy.protocol.identify.controller import IdentifyController, Oncs
from nvmecopy.protocol.identify.facts import Facts
from nvmecopy.protocol.opcodes import FABRICS, Admin, Io, opcode_name
from nvmecopy.protocol.protection import pi
from nvmecopy.protocol.protection.block_format import BlockFormat
from nvmecopy.protocol.protection.guard import GUARDS
from nvmecopy.protocol.status import Status

_MAX_CONTROLLERS = 64
_FORMAT_NVM = int(Admin.FORMAT_NVM)
_AUTHENTICATION = (Fctype.AUTHENTICATION_SEND, Fctype.AUTHENTICATION_RECEIVE)
_ADMIN_WITH_NSID = (
    Admin.GET_LOG_PAGE,
    Admin.SET_FEATURES,
    Admin.NAMESPACE_MANAGEMENT,
    Admin.NAMESPACE_ATTACHMENT,
    Admin.FORMAT_NVM,
    Admin.GET_LBA_STATUS,
)


def live_record(
    sqe: bytes,
    admin: bool = False,
    data: bytes = b"",
    *,
    status: Status | None = None,
    dw0: int | None = None,
    cqe: bytes | None = None,
    facts: Facts | None = None,
    tag_order: TagOrder = "big",
) -> Record:
    """Return the record of a command of our own. `data` was sent, or an Identify returned it."""
    exchange = Exchange("live", submitted(sqe), Bits.whole(cqe) if cqe else None)
    exchange.admin = admin
    exchange.tag_order = tag_order
    if data:
        exchange.data = data
        exchange.data_length = len(data)
    if status is not None and not cqe:
        exchange.put_status(status)
        if dw0 is not None:
            exchange.cqe.put(Cqe, dw0=dw0)
    return interpret(exchange, IdentifyCache(DecodeHints(), facts))


class Interpreter:
    """Interprets a capture's exchanges in order, remembering each controller's Identify data."""

    def __init__(self, settings: DecodeHints) -> None:
        self._settings = settings
        self._count = 0
        self._controllers: dict[object, IdentifyCache] = {None: IdentifyCache(settings)}

    def __call__(self, exchanges: Iterable[Exchange]) -> Iterator[Record]:
        for exchange in exchanges:
            identify_cache = self._controllers.get(exchange.scope) or self._begin(exchange.scope)
            record = plain_record(exchange, identify_cache) or interpret(exchange, identify_cache)
            self._count += 1
            record.number = exchange.packet or exchange.line or self._count
            yield record

    def _begin(self, scope: object) -> IdentifyCache:
        if len(self._controllers) >= _MAX_CONTROLLERS:
            del self._controllers[next(iter(self._controllers))]
        identify_cache = self._controllers[scope] = IdentifyCache(self._settings)
        return identify_cache


def interpret(exchange: Exchange, identify_cache: IdentifyCache) -> Record:
    """Return the record of an exchange, and learn from any Identify data that it carries."""
    record = Record(exchange)
    record.status = captured_status(exchange)
    record.findings = exchange.findings
    opcode = exchange.opcode
    if opcode is None:
        if exchange.kind and exchange.kind in STRUCTURES:
            record.structure_name = exchange.kind if _structure(exchange, exchange.kind) else None
        elif exchange.kind == "pi":
            _read_pi(record, exchange.data or b"", identify_cache)
        return record
    record.admin = _is_admin(exchange, opcode, identify_cache.settings)
    bits = exchange.sqe.value
    command = command_layout(bits, record.admin).from_bits(bits)
    record.command = command
    if isinstance(command, BlockCommand):
        nsid = record.get("nsid")
        known = identify_cache.about(nsid, own=True)
        if known.format:
            record.formats = {nsid: known.format}
        elif not (known.namespace or command.reserved):
            return record
        found = findings.block_findings(record, command, known)
    elif isinstance(command, Copy):
        _read_ranges(record, command, identify_cache)
        involved = _read_formats(record, identify_cache)
        found = findings.copy_findings(record, command, involved, identify_cache)
    elif opcode == FABRICS:
        _read_fabrics(record)
        return record
    else:
        if record.admin and opcode in INFORMING and not record.failed:
            record.structure_name = _learn(exchange, identify_cache)
        if not command.reserved:
            return record
        found = findings.reserved_findings(record, command)
    record.findings = (*exchange.findings, *found)
    sound = exchange.sqe.known == ALL and not (record.findings or exchange.notes)
    if sound and isinstance(command, Copy) and not command.format:
        # The namespace allows Copy as such, so `plain_record` need check only the extents.
        identify_cache.takes_copy.add(command.nsid)
    return record


def _is_admin(exchange: Exchange, opcode: int, settings: DecodeHints) -> bool:
    """Whether it is an admin command: as the capture says, or the user, or else by its look."""
    if exchange.admin is not None:
        return exchange.admin
    if settings.admin is not None:
        return settings.admin
    if opcode == FABRICS:
        return True
    nsid = exchange.sqe.get(Sqe, "nsid")
    admin = guess_admin(opcode, nsid)
    # The other admin commands that share an opcode with an I/O one name no namespace.
    doubtful = not nsid or nsid == ALL_NAMESPACES or opcode in _ADMIN_WITH_NSID
    if doubtful and opcode in ADMIN_OPCODES - {Io.COPY} and (opcode in IO_OPCODES or not admin):
        exchange.assume(
            f"Opcode {opcode:02X}h was read as an {'admin' if admin else 'I/O'} command; "
            f"{'--io' if admin else '--admin'} reads it as {opcode_name(opcode, admin=not admin)}."
        )
    return admin


def _read_ranges(record: Record, copy: Copy, identify_cache: IdentifyCache) -> None:
    exchange = record.exchange
    record.crosses = copy.format in CROSS_FORMATS
    stated = identify_cache.settings.tag_order or exchange.tag_order
    if exchange.data is not None and copy.format == MEMORY_FORMAT:
        exchange.note("Format 4h copies from Subsystem Local Memory. Its ranges are not decoded.")
    elif exchange.data is not None:
        layout = descriptor_layout(copy.format, "little" if stated == "little" else "big")
        nr = record.get("nr")
        data = exchange.data
        if nr is not None:
            data = data[: (nr + 1) * layout.SIZE]
        record.ranges = layout.decode_all(data)
        record.all_ranges = nr is None or len(record.ranges) == nr + 1
        if not stated and copy.format in WIDE_FORMATS and any(r.tags for r in record.ranges):
            exchange.assume(
                "The descriptors' 80-bit tags were read as big-endian, as libnvme writes them; "
                "--tag-order little reads them the other way."
            )
    if record.crosses and any(source.fco for source in record.ranges or ()):
        exchange.note(_describe_fco(identify_cache.controller))


def _read_formats(record: Record, identify_cache: IdentifyCache) -> dict[int | None, Known]:
    """Note the PI formats of a Copy's namespaces, and return what is known of each."""
    nsid = record.get("nsid")
    known = {}
    formats = {}
    for other in record.source_nsids | {nsid}:
        one = identify_cache.about(other, own=other == nsid)
        known[other] = one
        if one.format:
            formats[other] = one.format
        elif one.unsure:
            record.exchange.note(
                "To split the tags, the guard is needed: give --nvm-id-ns, or --pif."
            )
    record.formats = formats
    return known


def _describe_fco(controller: IdentifyController | None) -> str:
    if controller and controller.oncs & Oncs.NVMAFC:
        return (
            "FCO is set, but has no effect: this controller says that all copies are fast (NVMAFC)."
        )
    return "FCO is set: a controller with no fast way to copy such a range fails with 186h."


def _read_fabrics(record: Record) -> None:
    """Name an authentication message, or say why a Connect did not simply succeed."""
    exchange = record.exchange
    status = record.status
    if exchange.data and record.get("fctype") in _AUTHENTICATION:
        record.gist = auth_messages.describe_message(exchange.data).removesuffix(".")
    elif isinstance(record.command, Connect) and status is not None:
        dw0 = record.dw0
        if dw0 is not None and (record.failed or dw0 & (ATR | ASCR)):
            record.gist = explain_connect(status, dw0)
    if record.gist:
        exchange.note(f"{record.gist[0].upper()}{record.gist[1:]}.")


def _learn(exchange: Exchange, identify_cache: IdentifyCache) -> str | None:
    """Learn from an admin command that did not fail. Return the name of the structure it moved."""
    sqe = exchange.sqe
    if exchange.data and (name := structure_name(sqe)) and (data := _structure(exchange, name)):
        identify_cache.learn(sqe, name, data)
        return name
    if sqe.value & 0xFF == _FORMAT_NVM:
        identify_cache.forget_namespaces()
    return None


def _structure(exchange: Exchange, name: str) -> bytes | None:
    """Return the bytes of the named structure, if the exchange's data has them all."""
    data = exchange.data
    size = STRUCTURES[name].SIZE
    return data[:size] if data and len(data) >= size else None


def _read_pi(record: Record, metadata: bytes, identify_cache: IdentifyCache) -> None:
    format = identify_cache.about(None, own=True).format
    if format is None:
        format = _guess_pi_format(metadata)
        record.exchange.assume(
            f"The bytes were read as PI alone, with the {format.guard}b guard and STS "
            f"{format.sts}. --pif and --sts change that; --id-ns says where PI lies in metadata."
        )
    size = format.metadata_size
    if len(metadata) % size:
        wanted = -(-len(metadata) // size) * size
        raise InputError(f"expected {wanted} bytes ({size} for each block), found {len(metadata)}.")
    record.formats = {None: format}
    record.pi = pi.unpack(format, metadata)


def _guess_pi_format(metadata: bytes) -> BlockFormat:
    """Return a format with the guard under which reference tags count up, or else the 16b one."""
    short = BlockFormat(512, GUARDS[16].pi_size, pi_type=1, guard=16)
    wide = BlockFormat(512, GUARDS[64].pi_size, pi_type=1, guard=64)
    two = 2 * wide.metadata_size
    values = pi.unpack(wide, metadata[:two]) if len(metadata) >= two else []
    counts_up = values and values[1].ref_tag == values[0].ref_tag + 1
    return wide if counts_up else short
