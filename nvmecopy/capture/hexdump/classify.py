"""Plain bytes to exchanges: by the kind that the user names, or else by their size and look."""

from __future__ import annotations

from nvmecopy.capture.error_log import error_entry, is_error_log
from nvmecopy.capture.exchange import Bits, Exchange
from nvmecopy.capture.hexdump.owner import Origin
from nvmecopy.capture.identify_cache import DecodeHints
from nvmecopy.capture.layouts import (
    ADMIN_OPCODES,
    IO_OPCODES,
    KINDS,
    STRUCTURES,
    data_matters,
    is_named,
)
from nvmecopy.capture.matcher import Matcher
from nvmecopy.errors import InputError
from nvmecopy.protocol.commands.copy import (
    FORMATS,
    MAX_RANGES,
    Copy,
    SourceRange,
    WideSourceRange,
    descriptor_layout,
    format_for,
)
from nvmecopy.protocol.entries import ALL_NAMESPACES, Cqe, Sqe
from nvmecopy.protocol.identify.controller import IdentifyController
from nvmecopy.protocol.identify.namespace import IdentifyNamespace, NvmNamespace, ZonedNamespace
from nvmecopy.protocol.logs import ErrorEntry
from nvmecopy.protocol.opcodes import FABRICS, Io
from nvmecopy.protocol.protection.guard import GUARDS_BY_PIF
from nvmecopy.text.wording import plural

_PAGE = IdentifyController.SIZE
_SECTOR = 512  # a buffer of whole sectors may have zeros after its descriptors
_OPTIONS = SourceRange.FIELDS["sopts"].mask
_LAYOUTS = tuple(dict.fromkeys(format.layout for format in FORMATS.values()))
_SIZES = [layout.SIZE for layout in _LAYOUTS]
# What real commands seldom pass. In the wrong word order, NSID 1 is 0x01000000, LBA 101 is
# 0x6500000000000000 and an NLB of 7 is 0x0700.
LARGEST_LIKELY_ID = 0xFF  # an NSID or an SQID
_LARGEST_LIKELY_LBA = 1 << 40
_LARGEST_LIKELY_NLB = 0xFF
_BEFORE_TAGS = (1 << SourceRange.FIELDS["tags"].spans[0][0]) - 1  # alike in every format
_MAX_DOUBT = 2  # so many unlikely things, as in random bytes, and we ask for the kind
_LBADS = range(9, 25)  # blocks of 512 bytes to 16 MiB
_ZONE_FORMATS_AT = ZonedNamespace.FIELDS["lbafe"].spans[0][0] // 8
_LBA_FORMATS = IdentifyNamespace.FIELDS["lbafs"]
_LEAST_NAMESPACE = 32  # bytes, which hold its sizes and its format
_LEAST_CONTROLLER = 64  # which hold its serial and model numbers
_LEAST_LIKELY_SIZE = 1024  # blocks in a namespace
_OPCODES = {*IO_OPCODES, *ADMIN_OPCODES, FABRICS}


def expected_size(kind: str | None, matcher: Matcher) -> int | None:
    """Return the size to assume for a dump that cannot say where it ends."""
    if kind in STRUCTURES:
        return STRUCTURES[kind].SIZE
    waiting = _awaiting_data(matcher)
    return waiting.data_length if waiting else {"sqe": Sqe.SIZE}.get(kind or "")


def doubt(raw: bytes, kind: str | None, matcher: Matcher) -> int:
    """Return how many unlikely things the bytes say. It chooses between the orders of a dump."""
    if kind == "error-log" or (not kind and is_error_log(raw)):
        return int(not is_error_log(raw))
    if kind in STRUCTURES or (len(raw) == _PAGE and not kind):
        return int(recognise(raw) is None)
    if len(raw) == Cqe.SIZE or (kind == "cqe" and len(raw) > Cqe.SIZE):
        cqe = Cqe.decode(raw[: Cqe.SIZE])
        return (cqe.sqid > LARGEST_LIKELY_ID) + (not is_named(cqe.status)) + bool(cqe.status.crd)
    if len(raw) < SourceRange.SIZE or kind == "pi":
        return 0
    if kind == "ranges" or not any(raw[:8]) or len(raw) < Sqe.SIZE or _awaiting_data(matcher):
        source = SourceRange.decode(raw[: SourceRange.SIZE])
        large = (source.snsid > LARGEST_LIKELY_ID) + (source.slba >= _LARGEST_LIKELY_LBA)
        reserved = source.reserved & ~_OPTIONS & _BEFORE_TAGS
        return large + (source.nlb > _LARGEST_LIKELY_NLB) + bool(reserved)
    return _command_doubt(Sqe.decode(raw[: Sqe.SIZE]))


def _command_doubt(sqe: Sqe) -> int:
    # Any data that starts with a zero has the opcode of a Flush.
    if sqe.opcode == Io.FLUSH and sqe.bits and (sqe.cdw2 or sqe.cdw3 or not (sqe.cid or sqe.nsid)):
        return _MAX_DOUBT
    # CDW2 and CDW3 hold nothing but the tags of an I/O command.
    stray = bool(sqe.cdw2 or sqe.cdw3) and (sqe.opcode not in IO_OPCODES or not sqe.nsid)
    return (LARGEST_LIKELY_ID < sqe.nsid < ALL_NAMESPACES) + bool(sqe.reserved) + stray


def _is_unlikely_in_a_queue(sqe: Sqe) -> bool:
    """Whether an entry among several shows that the bytes are something else."""
    if sqe.opcode == FABRICS:
        return bool(sqe.reserved)
    reserved_opcode = sqe.opcode not in _OPCODES and sqe.opcode < 0x80
    return bool(sqe.reserved) or _command_doubt(sqe) + reserved_opcode >= _MAX_DOUBT


def recognise(raw: bytes) -> str | None:
    """Return which Identify structure the bytes are, or are the start of, if they show it."""
    if len(raw) != _PAGE:
        return _recognise_start(raw) if len(raw) < _PAGE else None
    controller = IdentifyController.decode(raw)
    namespace = IdentifyNamespace.decode(raw)
    if controller.mn.isprintable() and len(controller.mn) == 40 and controller.mn.isascii():
        sound = controller.sqes & 15 == 6 or controller.subnqn.startswith("nqn.")
        return "id-ctrl" if sound else None
    sized = 0 < namespace.ncap <= namespace.nsze
    if sized and namespace.lbafs[namespace.format_index].ds in _LBADS:
        return "id-ns"
    zoned = any(format.zsze for format in ZonedNamespace.decode(raw).lbafe)
    if zoned and not any(raw[64:_ZONE_FORMATS_AT]):
        return "zns-id-ns"
    if not _is_nvm_namespace(raw):
        return None
    # A page with one short range fits too. Its first ELBAF would be the high half of the SLBA.
    source = SourceRange.decode(raw[: SourceRange.SIZE])
    unlike = source.slba >> 32 or not (source.slba or source.nlb) or not _descriptor_layout(raw)
    return "nvm-id-ns" if unlike else None


def _recognise_start(raw: bytes) -> str | None:
    names = raw[4:_LEAST_CONTROLLER]
    # Both are padded with spaces, which tells them from plain text.
    padded = names[:20].endswith(b" ") or names.endswith(b"  ")
    is_text = names.isascii() and names.decode().isprintable()
    if len(raw) >= _LEAST_CONTROLLER and is_text and padded and not raw[:4].isalnum():
        return "id-ctrl"
    namespace = IdentifyNamespace.decode(raw.ljust(_PAGE, b"\0"))
    sized = namespace.nuse <= namespace.ncap == namespace.nsze
    likely = _LEAST_LIKELY_SIZE <= namespace.nsze < _LARGEST_LIKELY_LBA
    if len(raw) >= _LEAST_NAMESPACE and sized and likely and namespace.nlbaf < 64:
        return "id-ns"
    return None


def _is_nvm_namespace(raw: bytes) -> bool:
    nvm = NvmNamespace.decode(raw)
    if not nvm.bits or nvm.reserved or nvm.pic > 0xF or nvm.pifa > 2:
        return False
    largest_sts = max(guard.sts_limits[1] for guard in GUARDS_BY_PIF.values())
    return not any(format.reserved or format.sts > largest_sts for format in nvm.elbafs)


class StructureReader:
    """Reads one run of bytes. Errors are sentences for the caller to place."""

    def __init__(
        self, settings: DecodeHints, matcher: Matcher, form: str, line: int | None
    ) -> None:
        self._settings = settings
        self._matcher = matcher
        self._form = form
        self._line = line
        self.first: Exchange | None = None  # which takes the notes about the dump

    def read(
        self, raw: bytes, kind: str | None, origin: Origin | None = None, start: int = 0
    ) -> None:
        """Make the exchanges. `kind` is certain, and the label of `origin` is only a hint.

        `start` is the offset of a dump's first byte.
        """
        origin = origin or Origin()
        waiting = _awaiting_data(self._matcher)
        may_be_data = not kind and len(raw) != Cqe.SIZE
        awaited = waiting and may_be_data and _is_data_of(waiting, raw, origin.label)
        assumption = ""
        if not (kind or awaited or origin.label or start) and (kind := _kind_by_look(raw)):
            assumption = f"{len(raw)} bytes were read as {kind}, by their look."
        if kind in STRUCTURES:
            self._structure(raw, kind, start).nsid = origin.nsid
        elif kind == "error-log":
            self._error_log(raw[-start % ErrorEntry.SIZE :])
        elif origin.is_data and not (kind or awaited):
            raise _unknown(raw)
        else:
            self._read_entries(raw, kind, origin.label, waiting if awaited else None)
            if start:
                assumption = f"The dump starts at offset {start:#x}, which was taken as byte 0."
        if assumption and self.first:
            self.first.assume(assumption)

    def _read_entries(
        self, raw: bytes, kind: str | None, label: str | None, waiting: Exchange | None
    ) -> None:
        """Read commands, completions, descriptors or PI. `waiting` is a command that has them."""
        if kind == "pi":
            self._data(raw, kind)
        elif kind == "cqe" or (not kind and len(raw) == Cqe.SIZE):
            _require_multiple(raw, Cqe.SIZE, "a CQE")
            if not (kind or label) and doubt(raw, "cqe", self._matcher) >= _MAX_DOUBT:
                raise _unknown(raw)
            for at in range(0, len(raw), Cqe.SIZE):
                self._completion(raw[at : at + Cqe.SIZE], guessed=not kind and label != "cqe")
        elif waiting:
            self._attach(waiting, raw)
        elif kind == "ranges" or (not kind and label != "sqe" and self._are_ranges(raw)):
            self._ranges(raw)
        elif not kind and len(raw) == _PAGE and (name := recognise(raw)):
            self._data(raw, name).assume(f"4096 bytes were read as {name}, by their look.")
        else:
            vouched = label == "sqe" or bool(self._settings.word_order)
            self._commands(raw, named=bool(kind), vouched=vouched)

    def _new(self, sqe: Bits | None = None) -> Exchange:
        exchange = Exchange(self._form, sqe)
        exchange.line = self._line
        self.first = self.first or exchange
        return exchange

    def _structure(self, raw: bytes, kind: str, start: int) -> Exchange:
        """Make the exchange of a structure, or of the part of it from `start` on."""
        size = STRUCTURES[kind].SIZE
        if len(raw) == size:
            return self._data(raw, kind)
        if start + len(raw) > size:
            raise InputError(f"expected {size} bytes for {kind}, found {start + len(raw)}.")
        whole = (bytes(start) + raw).ljust(size, b"\0")
        exchange = self._data(whole, kind)
        exchange.data_known = (1 << len(raw) * 8) - 1 << start * 8
        if kind == "id-ns" and not start:
            formats = IdentifyNamespace.decode(whole).format_count
            if len(raw) * 8 >= _LBA_FORMATS.spans[0][0] + 32 * formats:
                exchange.data_known |= _LBA_FORMATS.mask  # the rest of the list is unused
        last = start + len(raw) - 1
        exchange.note(f"Only bytes {start} to {last} of its {size} are here.")
        return exchange

    def _error_log(self, raw: bytes) -> None:
        """Make an exchange of each entry that is in use. One that is cut short has what it has."""
        size = ErrorEntry.SIZE
        self._matcher.count += 1  # an empty log is understood, and has nothing to show
        for at in range(0, len(raw), size):
            part = raw[at : at + size]
            entry = ErrorEntry.decode(part.ljust(size, b"\0"))
            values = {
                name: getattr(entry, name)
                for name, field in ErrorEntry.FIELDS.items()
                if field.mask >> len(part) * 8 == 0
            }
            if entry.error_count and "status_field" in values:
                exchange = error_entry(values, "error-log", self._line)
                self.first = self.first or exchange
                self._matcher.add(exchange)

    def _data(self, raw: bytes, kind: str) -> Exchange:
        exchange = self._new()
        exchange.kind = kind
        exchange.data = raw
        self._matcher.add(exchange)
        return exchange

    def _completion(self, raw: bytes, *, guessed: bool = False) -> None:
        alone = Exchange(self._form, cqe=Bits.whole(raw))
        alone.line = self._line
        exchange = self._matcher.complete(("dump", Cqe.decode(raw).cid), alone)
        self.first = self.first or exchange
        if guessed and exchange is alone:
            exchange.assume("16 bytes were read as a CQE. An SQE has 64.")

    def _attach(self, command: Exchange, raw: bytes) -> None:
        wanted = command.data_length
        if wanted is not None and len(raw) < min(wanted, _needed(command) or wanted):
            raise InputError(f"expected {wanted} bytes of the command's data, found {len(raw)}.")
        command.data = raw
        command.data_length = wanted or len(raw)
        self.first = command
        self._matcher.count += 1

    def _are_ranges(self, raw: bytes) -> bool:
        # An SQE for NSID 0 has zeros where the first SLBA and NLB would be.
        if len(raw) >= Sqe.SIZE and raw[0] == Io.COPY:
            return False
        if len(raw) % Sqe.SIZE == 0 and not any(raw[8:18]):
            return False
        if _descriptor_layout(raw) is None or (len(raw) == _PAGE and recognise(raw)):
            return False
        # A whole buffer is descriptors only if they are sound, and it could be nothing else.
        if len(raw) % _SECTOR == 0 and not are_sound_ranges(raw, gaps=True):
            raise _unknown(raw)
        if len(raw) == _PAGE and _is_nvm_namespace(raw):
            raise _unknown(raw)
        return True

    def _ranges(self, raw: bytes) -> None:
        exchange = self._new()
        format = self._settings.format
        exchange.kind = "ranges"
        exchange.admin = False
        exchange.sqe.put(Copy, opcode=Io.COPY)
        if format is None:
            layout = _descriptor_layout(raw) or min(_LAYOUTS, key=lambda x: bool(len(raw) % x.SIZE))
            cross = any(source.snsid or source.fco for source in layout.decode_all(raw))
            format = format_for(cross=cross, wide=layout is WideSourceRange)
            exchange.sqe.value |= Copy.FIELDS["format"].place(format)
            exchange.assume(
                f"The descriptors were read as format {format}h; --format changes that."
            )
        else:
            exchange.sqe.put(Copy, format=format)
        size = descriptor_layout(format).SIZE
        used = max(-(-len(raw.rstrip(b"\0")) // size), 1) * size
        if len(raw) % _SECTOR == 0 and used < len(raw):
            exchange.note(f"The last {len(raw) - used} bytes are zeros, and were left out.")
            raw = raw[:used]
        _require_multiple(raw, size, f"a format {format}h descriptor")
        if len(raw) > MAX_RANGES * size:
            raise InputError(f"a Copy has at most 256 ranges, found {len(raw) // size}.")
        exchange.data = raw
        self._matcher.add(exchange)

    def _commands(self, raw: bytes, *, named: bool, vouched: bool) -> None:
        """Read SQEs. A Copy's descriptors may follow it, and a CQE may follow either."""
        parts = _split_commands(raw)
        sqes = [Sqe.decode(sqe) for sqe, _, _ in parts]
        if len(parts) > 1:
            blank = not any(sqe.opcode or sqe.nsid for sqe in sqes)
            unlikely = blank or any(map(_is_unlikely_in_a_queue, sqes))
        else:
            unlikely = not vouched and _command_doubt(sqes[0]) >= _MAX_DOUBT
        if unlikely and not named:
            raise _unknown(raw)
        for command, (sqe, data, cqe) in zip(sqes, parts, strict=True):
            if len(parts) > 1 and not (command.bits or cqe):
                continue  # a slot of the queue that was never used
            exchange = self._new(Bits.whole(sqe))
            self._matcher.held = exchange
            if not named and command.reserved:
                exchange.assume("64 bytes were read as an SQE. If they are not, name their kind.")
            if data:
                exchange.data = data
                exchange.data_length = len(data)
            if cqe:
                exchange.cqe = Bits.whole(cqe)
                self._matcher.add(exchange)
            else:
                self._matcher.submit(("dump", command.cid), exchange)


def _kind_by_look(raw: bytes) -> str | None:
    """Return the kind of data that the bytes show themselves to be, unlike any command."""
    if is_error_log(raw) and not are_sound_ranges(raw):
        return "error-log"
    return recognise(raw)


def _unknown(raw: bytes) -> InputError:
    return InputError(
        f"cannot tell what these {len(raw)} bytes are. Name their kind after 'decode': "
        f"{', '.join(KINDS)}."
    )


def _split_commands(raw: bytes) -> list[tuple[bytes, bytes, bytes]]:
    parts = []
    at = 0
    while at < len(raw):
        sqe = raw[at : at + Sqe.SIZE]
        if len(sqe) < Sqe.SIZE:
            raise InputError(_size_refusal(len(raw), at))
        at += Sqe.SIZE
        data = b""
        if sqe[0] == Io.COPY:
            data = _descriptors_after(Copy.decode(sqe), raw, at)
        at += len(data)
        cqe = raw[at : at + Cqe.SIZE]
        left = len(raw) - at
        # Bytes 12 and 13 of a CQE are the CID. Only a queue of bare SQEs has no bytes to spare.
        fits = left == Cqe.SIZE or (left > Cqe.SIZE and cqe[12:14] == sqe[2:4] and left % 64 != 0)
        parts.append((sqe, data, cqe if fits else b""))
        at += Cqe.SIZE if fits else 0
    return parts


def _descriptors_after(copy: Copy, raw: bytes, at: int) -> bytes:
    size = descriptor_layout(copy.format).SIZE
    left = len(raw) - at
    needed = (copy.nr + 1) * size
    following = raw[at : at + needed]
    if left in (0, Cqe.SIZE) or (left >= Sqe.SIZE and _is_command(following)):
        return b""
    if left == needed + Cqe.SIZE or (left >= needed + Sqe.SIZE and any(raw[at + needed + 4 :][:4])):
        return following
    if left % size == 0 or left % _SECTOR == 0 or left / (copy.nr + 1) in _SIZES:
        return raw[at:]  # the findings say what NR makes of them
    if left > needed:
        return following
    raise InputError(
        f"expected {needed} bytes for {plural(copy.nr + 1, 'descriptor')} after the Copy "
        f"command, found {left}."
    )


def _is_command(raw: bytes) -> bool:
    """Whether there is an NSID where a descriptor would have reserved bytes."""
    return any(raw[4:8])


def _size_refusal(size: int, at: int) -> str:
    advice = "Check the dump, or say what it is, as in 'nvmecopy decode ranges'."
    if not at:
        others = "A CQE has 16, and a descriptor 32 or 40."
        return f"expected 64 bytes for an SQE, found {size}. {others} {advice}"
    text = f"expected 64 bytes for each SQE, found {size} in all: {size - at} are left over."
    if size > 1024:
        advice += " Identify data has 4096."
    return f"{text} {advice}"


def _require_multiple(raw: bytes, size: int, name: str) -> None:
    if len(raw) % size:
        wanted = -(-len(raw) // size) * size
        raise InputError(f"expected {wanted} bytes ({size} for {name}), found {len(raw)}.")


def _descriptor_layout(raw: bytes) -> type[SourceRange] | None:
    """Return the layout in which `raw` reads as descriptors with their reserved bytes clear."""
    if len(raw) > MAX_RANGES * max(_SIZES):
        return None
    slid: dict[type[SourceRange], int] = {}
    for layout in _LAYOUTS:
        sources = layout.decode_all(raw)
        rest = raw[len(raw) - len(raw) % layout.SIZE :]
        whole = not rest or (len(raw) % _SECTOR == 0 and not any(rest))
        if sources and whole and not any(source.reserved & ~_OPTIONS for source in sources):
            # In the wrong size, the fields of later descriptors slide into SNSID.
            slid[layout] = 0 if sources[0].snsid else sum(source.snsid > 0 for source in sources)
    return min(slid, key=slid.__getitem__, default=None)


def are_sound_ranges(raw: bytes, *, gaps: bool = False) -> bool:
    """Whether the bytes are descriptors of likely values. `gaps` allows some that are all zeros."""
    layout = _descriptor_layout(raw)
    sources = layout.decode_all(raw) if layout else ()
    if layout and len(raw) % _SECTOR == 0:
        sources = sources[: -(-len(raw.rstrip(b"\0")) // layout.SIZE)]
    return bool(sources) and all(
        (gaps or source.bits)
        and source.snsid <= LARGEST_LIKELY_ID
        and source.slba < _LARGEST_LIKELY_LBA
        for source in sources
    )


def awaited_size(matcher: Matcher) -> int | None:
    """Return the size of the data that the command just before is waiting for, if it is known."""
    waiting = _awaiting_data(matcher)
    return (waiting.data_length or _needed(waiting)) if waiting else None


def _awaiting_data(matcher: Matcher) -> Exchange | None:
    held = matcher.held
    if held and held.data is None and held.opcode is not None:
        return held
    return None


def _needed(command: Exchange) -> int | None:
    """Return the size of a Copy's descriptors, if the capture has its NR."""
    if command.opcode != Io.COPY or command.sqe.get(Copy, "nr") is None:
        return None
    copy = Copy.from_bits(command.sqe.value)
    return (copy.nr + 1) * descriptor_layout(copy.format).SIZE


def _is_data_of(command: Exchange, raw: bytes, label: str | None) -> bool:
    if label == "sqe" and _is_command(raw):
        return False
    if command.form == "nvme-cli" and len(raw) == command.data_length:
        return True
    if not data_matters(command.opcode or 0, command.admin):
        return False
    if command.opcode != Io.COPY:
        return len(raw) in {layout.SIZE for layout in STRUCTURES.values()}
    if len(raw) >= Sqe.SIZE and _is_command(raw) and label != "ranges":
        return False
    needed = _needed(command)
    if needed and all(len(raw) % size for size in (*_SIZES, _SECTOR)):
        raise InputError(f"expected {needed} bytes of descriptors for the Copy, found {len(raw)}.")
    return True
