"""The blocks of every namespace, as runs. What has no run is unwritten, and costs nothing."""

import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

from nvmecopy.protocol.identify.facts import Namespace
from nvmecopy.protocol.protection import pi
from nvmecopy.protocol.protection.block_format import BlockFormat, Blocks
from nvmecopy.protocol.protection.guard import Crc
from nvmecopy.sim.storage.store import Damage, Store

# The kinds of extent. Images hold these numbers.
WRITTEN, PATTERN, UNCORRECTABLE, UNREADABLE = range(4)

# Large enough that SQLite's cost for a row vanishes, and small enough to rewrite for one block.
ROW_BYTES = 256 << 10
_GATHER_BYTES = 128 << 10  # joining larger writes would cost more than it saves

_OVERLAPPING = """
    FROM extents WHERE nsid = ?1 AND slba < ?3 AND slba + count > ?2
    AND slba >= coalesce((SELECT max(slba) FROM extents WHERE nsid = ?1 AND slba <= ?2), 0)
"""
_COLUMNS = "nsid, slba, count, kind, checksum, metadata, data"
_SELECT = f"SELECT {_COLUMNS} {_OVERLAPPING} ORDER BY slba"
_PLACES = f"SELECT slba, count, kind {_OVERLAPPING} ORDER BY slba"

# An image keeps the sum of its runs' weights, which the index alone is enough to check.
_TALLY = "extent_weights"
_PRIME = (1 << 31) - 1
_WEIGHTS = f"""
    SELECT coalesce(sum(CASE typeof(max(nsid, slba, count, kind)) WHEN 'integer'
        THEN slba % {_PRIME} + count % {_PRIME} + nsid * 65537 + kind ELSE -1 END), 0)
    FROM extents INDEXED BY places
"""


class StoredExtent(NamedTuple):
    """A run of blocks. `data` or `metadata` that is too short for them all is repeated."""

    slba: int
    length: int
    kind: int = WRITTEN
    data: bytes = b""
    metadata: bytes = b""

    @property
    def end(self) -> int:
        return self.slba + self.length

    def clip(self, format: BlockFormat, start: int, end: int) -> "StoredExtent":
        """Return the part of the run that lies from LBA `start` to just before `end`."""
        slba, length, kind, data, metadata = self
        first = max(start - slba, 0)
        last = min(end - slba, length)
        if last - first == length:
            return self
        size = format.data_size
        extra = format.metadata_size
        if len(data) == length * size:
            data = data[first * size : last * size]
        if len(metadata) == length * extra:
            metadata = metadata[first * extra : last * extra]
        return StoredExtent(slba + first, last - first, kind, data, metadata)


class _Gathered(NamedTuple):
    """Small writes that follow one another, and have yet to be stored as one run."""

    namespace: Namespace
    slba: int
    end: int
    pieces: list[Blocks]


class Media:
    """The blocks in a store.

    A statement of SQL costs more than a small command does. So within one transaction, adjacent
    small writes are gathered into one run, and the run that was read last is kept at hand.
    """

    def __init__(self, store: Store) -> None:
        self._store = store
        self._db = store.db
        self._checked = store.path is not None
        self._gathered: _Gathered | None = None
        self._last_read: tuple[int, StoredExtent] | None = None  # with its NSID

    def begin(self) -> None:
        """Start a transaction, with nothing kept from the last, which may have been undone."""
        self._gathered = self._last_read = None

    def settle(self) -> None:
        """Store the gathered writes. This must come before a commit."""
        if self._gathered:
            (namespace, slba, _, pieces) = self._gathered
            self._gathered = None
            self._write(namespace, slba, join(pieces))

    def extents(self, namespace: Namespace, slba: int, count: int) -> list[StoredExtent]:
        """Return what is stored of these blocks, in order."""
        nsid = namespace.nsid
        end = slba + count
        format = namespace.format
        waiting = self._gathered
        if waiting and waiting.slba < end and slba < waiting.end:
            self.settle()
        if self._last_read:
            last_nsid, last = self._last_read
            if last_nsid == nsid and last.slba <= slba and end <= last.end:
                return [last.clip(format, slba, end)]
        found = [self._extent(row) for row in self._db.execute(_SELECT, (nsid, slba, end))]
        if found:
            self._last_read = nsid, found[-1]
        return [extent.clip(format, slba, end) for extent in found]

    def places(self, namespace: Namespace, slba: int, count: int) -> list[StoredExtent]:
        """Return the runs that touch these blocks, without their contents and not clipped."""
        self.settle()
        rows = self._db.execute(_PLACES, (namespace.nsid, slba, slba + count))
        return [StoredExtent(*row) for row in rows]

    def write(self, namespace: Namespace, slba: int, blocks: Blocks) -> None:
        """Write these blocks, perhaps together with those of the next write."""
        size = namespace.format.data_size
        waiting = self._gathered
        end = slba + len(blocks.data) // size
        if (
            waiting
            and waiting.end == slba
            and waiting.namespace is namespace
            and (end - waiting.slba) * size <= _GATHER_BYTES
        ):
            waiting.pieces.append(blocks)
            self._gathered = _Gathered(namespace, waiting.slba, end, waiting.pieces)
        else:
            self.settle()
            self._gathered = _Gathered(namespace, slba, end, [blocks])

    def _write(self, namespace: Namespace, slba: int, blocks: Blocks) -> None:
        format = namespace.format
        (data, metadata) = blocks
        size = format.data_size
        extra = format.metadata_size
        count = len(data) // size
        self.erase(namespace, slba, count)
        if data.startswith(bytes(16)) and data == bytes(len(data)):
            same = metadata == metadata[:extra] * count
            self._insert(
                namespace,
                StoredExtent(slba, count, WRITTEN, b"\0", metadata[:extra] if same else metadata),
            )
            return
        whole = StoredExtent(slba, count, WRITTEN, data, metadata)
        step = max(ROW_BYTES // size, 1)
        for start in range(slba, slba + count, step):
            self._insert(namespace, whole.clip(format, start, start + step))

    def place(self, namespace: Namespace, extent: StoredExtent) -> None:
        """Store a run in place of whatever was there."""
        self.erase(namespace, extent.slba, extent.length)
        self._insert(namespace, extent)

    def erase(self, namespace: Namespace, slba: int, count: int) -> None:
        """Make these blocks unwritten."""
        end = slba + count
        old = self.places(namespace, slba, count)
        if not old:
            return
        kept = []
        if old[0].slba < slba:
            kept += self.extents(namespace, old[0].slba, slba - old[0].slba)
        if old[-1].end > end:
            kept += self.extents(namespace, end, old[-1].end - end)
        self._last_read = None
        self._db.execute(
            "DELETE FROM extents WHERE nsid = ? AND slba >= ? AND slba < ?",
            (namespace.nsid, old[0].slba, end),
        )
        self._tally(-sum(_weight(namespace.nsid, extent) for extent in old))
        for extent in kept:
            self._insert(namespace, extent)

    def erase_all(self, nsid: int) -> None:
        self.settle()
        self._last_read = None
        self._tally(-self._db.execute(f"{_WEIGHTS} WHERE nsid = ?", (nsid,)).fetchone()[0])
        self._db.execute("DELETE FROM extents WHERE nsid = ?", (nsid,))

    def usage(self, nsid: int) -> Counter[int]:
        """Return how many blocks there are of each kind."""
        self.settle()
        query = "SELECT kind, sum(count) FROM extents WHERE nsid = ? GROUP BY kind"
        return Counter(dict(self._db.execute(query, (nsid,))))

    def check_index(self) -> None:
        """Quickly make sure that no run has gone missing, since its blocks would seem unwritten."""
        if self._db.execute(_WEIGHTS).fetchone()[0] != self._store.records.get(_TALLY, 0):
            raise Damage("its index of blocks does not match its checksum")

    def check(self) -> None:
        """Read everything, and raise Damage unless it is sound."""
        (verdict,) = self._db.execute("PRAGMA integrity_check(1)").fetchone()
        if verdict != "ok":
            raise Damage(" ".join(verdict.split("\n")[-1].split()))
        for row in self._db.execute(f"SELECT {_COLUMNS} FROM extents"):
            self._extent(row)

    def _insert(self, namespace: Namespace, extent: StoredExtent) -> None:
        slba, count, kind, data, metadata = extent
        checksum = _checksum(namespace.nsid, extent) if self._checked else 0
        self._db.execute(
            "INSERT INTO extents VALUES (?, ?, ?, ?, ?, ?, ?)",
            (namespace.nsid, slba, count, kind, checksum, metadata, data),
        )
        self._tally(_weight(namespace.nsid, extent))

    def _tally(self, change: int) -> None:
        if self._checked and change:
            self._store.put(_TALLY, self._store.records.get(_TALLY, 0) + change)

    def _extent(self, row: tuple[Any, ...]) -> StoredExtent:
        nsid, slba, count, kind, checksum, metadata, data = row
        extent = StoredExtent(slba, count, kind, data, metadata)
        if self._checked and not (
            type(data) is type(metadata) is bytes and checksum == _checksum(nsid, extent)
        ):
            raise Damage(f"the blocks from LBA {slba} in namespace {nsid} fail their checksum")
        return extent


def _weight(nsid: int, extent: StoredExtent) -> int:
    return extent.slba % _PRIME + extent.length % _PRIME + nsid * 65537 + extent.kind


def _checksum(nsid: int, extent: StoredExtent) -> int:
    place = f"{nsid} {extent.slba} {extent.length} {extent.kind}".encode()
    return zlib.crc32(place + extent.metadata, _crc32()(extent.data))


@cache
def _crc32() -> Crc:
    """Return zlib's CRC function, or anycrc's, which is three times as fast."""
    try:
        import anycrc  # noqa: PLC0415 (optional)
    except ImportError:
        return zlib.crc32
    function: Crc = anycrc.CRC(32, 0x04C1_1DB7, 0xFFFF_FFFF, True, True, 0xFFFF_FFFF).calc
    return function


def runs(
    extents: list[StoredExtent], slba: int, count: int
) -> Iterator[tuple[int, int, StoredExtent | None]]:
    """Yield the start and length of each extent, and of each gap, which has None."""
    at = slba
    for extent in extents:
        if extent.slba > at:
            yield at, extent.slba - at, None
        yield extent.slba, extent.length, extent
        at = extent.end
    if at < slba + count:
        yield at, slba + count - at, None


def contents(namespace: Namespace, count: int, extent: StoredExtent | None) -> Blocks:
    """Return what a run reads as."""
    if extent is None:
        return _unwritten(namespace, count)
    if extent.kind == PATTERN:
        return pattern(namespace.nsid, namespace.format, extent.slba, count)
    format = namespace.format
    return Blocks(
        _repeat(extent.data, count * format.data_size),
        _repeat(extent.metadata, count * format.metadata_size),
    )


def join(parts: Sequence[Blocks]) -> Blocks:
    """Return these blocks as one piece."""
    if len(parts) == 1:
        return parts[0]
    return Blocks(b"".join([p.data for p in parts]), b"".join([p.metadata for p in parts]))


def _repeat(raw: bytes, size: int) -> bytes:
    return raw if len(raw) == size else raw * (size // len(raw))


def pattern(nsid: int, format: BlockFormat, slba: int, count: int) -> Blocks:
    """Return blocks of the pattern. Each is one line of text that names it, over and over."""
    lines = format.data_size // 32
    data = b"".join(
        [b"ns%04d lba %020d\n" % (nsid % 10_000, lba) * lines for lba in range(slba, slba + count)]
    )
    if not format.pi_type:
        return Blocks(data, bytes(count * format.metadata_size))
    numbered = format._replace(pi_type=1)  # the reference tag is the LBA on Type 3 too
    return Blocks(data, pi.generate(numbered, Blocks(data), slba & format.ref_mask))


def _unwritten(namespace: Namespace, count: int) -> Blocks:
    """Return what unwritten blocks read as, by DLFEAT (TP4068c, 6.7.1.1)."""
    format = namespace.format
    dlfeat = namespace.identify.dlfeat
    block = filled(format, b"\xff" if dlfeat & 7 == 2 else b"\0", crc=bool(dlfeat & 0x10))
    return Blocks(block.data * count, block.metadata * count)


def filled(format: BlockFormat, fill: bytes, *, crc: bool = False) -> Blocks:
    """Return one block of `fill`, metadata included. Its PI is all ones, but for a `crc` guard."""
    data = fill * (format.data_size // len(fill))
    block = Blocks(data, (fill * format.metadata_size)[: format.metadata_size])
    if not format.pi_type:
        return block
    guard = pi.guards(format, block)[0] if crc else (1 << format.guard) - 1
    ones = pi.Pi(guard, pi.ESCAPE_APP_TAG, (1 << format.sts) - 1, format.ref_mask)
    return Blocks(data, pi.pack(format, [ones], block.metadata))


def flip(data: bytes, block: int, size: int, bit: int) -> bytes:
    """Return `data` with one bit of one block inverted."""
    at = block * size + bit // 8 % size
    return data[:at] + bytes([data[at] ^ 1 << bit % 8]) + data[at + 1 :]
