"""What all controllers of a subsystem share, as typed views of the store's records."""

import os
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from nvmecopy.protocol.commands.copy import TagOrder
from nvmecopy.protocol.identify.controller import ANA_REPORTING, IdentifyController
from nvmecopy.protocol.identify.facts import Namespace
from nvmecopy.sim.state.namespace import AllocatedNamespace, pack, unpack
from nvmecopy.sim.storage.media import Media, StoredExtent
from nvmecopy.sim.storage.store import Store

ERROR_ENTRIES = 64

# Records that count the changes of which a served host gets a notice.
REPLACED_NAMESPACES = "replaced_namespaces"
LOST_BLOCKS = "lost_blocks"

LATE_COMMANDS = "late"  # the record of commands/late.py

# The lies that an image of format version 2 can hold.
_VERSION_2_LIES = {
    *("copy-ignores-pract", "copy-ignores-checks", "copy-ignores-fua", "io-ignores-pract"),
    *("io-ignores-checks", "stale-source", "drops-last-range", "ignores-copy-lengths"),
    *("ignores-guard-format", "ignores-lbafee", "short-descriptors", "out-of-range-is-internal"),
    "no-dnr",
}


class SimBehavior(NamedTuple):
    """Behaviour that Identify cannot express."""

    tag_order: TagOrder = "big"
    fast_pairs: list[list[int]] | None = None  # source and destination; None is every pair
    fast_copy_dnr: bool = True
    source_namespaces: int = 0  # the most in one Copy; 0 is any number
    lies: Sequence[str] = ()  # values of faults.lies.Lie


class Changes(NamedTuple):
    """How often faults have changed what a served host gets a notice of."""

    replaced_namespaces: int
    lost_blocks: int


class _Undo(NamedTuple):
    """What a write replaced. A lost cache puts it back, if the write was not flushed."""

    namespace: Namespace
    slba: int
    length: int
    extents: list[StoredExtent]
    zones: dict[str, Any]

    def within(self, start: int, end: int) -> "_Undo":
        """Return the part that lies from LBA `start` to just before `end`. It may be empty."""
        start = max(start, self.slba)
        end = min(end, self.slba + self.length)
        format = self.namespace.format
        inside = [each for each in self.extents if max(each.slba, start) < min(each.end, end)]
        extents = [each.clip(format, start, end) for each in inside]
        return self._replace(slba=start, length=max(end - start, 0), extents=extents)


class SharedState:
    """The namespaces, media, settings and counters of a subsystem. Use it inside a Transaction."""

    controller: IdentifyController
    settings: SimBehavior

    def __init__(self, store: Store) -> None:
        self.store = store
        self.media = Media(store)
        self.allocated: dict[int, AllocatedNamespace] = {}
        self.active: dict[int, AllocatedNamespace] = {}  # those that are attached
        self.hosts: dict[int, bytes] = {}  # the live controllers of this process, by CNTLID
        # Counters and errors wait for a transaction that writes anyway, so that reading an image
        # is quick, and works on a full disk.
        self.counted: Counter[str] = Counter()
        self.errors: list[str] = []
        self.closing = False
        # For the rare lies: what the last writes replaced, and the Copies since each lie struck.
        self.overwritten: deque[_Undo] = deque(maxlen=64)
        self.copies_since: Counter[str] = Counter()
        self._unflushed: list[_Undo] = []
        self._generation = -1

    def begin(self) -> None:
        self.store.begin()
        self.media.begin()
        if self._generation != self.store.generation:
            self.flush_cache()  # what another process wrote must not be undone
            self.refresh()

    def commit(self) -> None:
        self.media.settle()
        store = self.store
        saves_health = store.path and self.counted and (self.closing or store.changed)
        if saves_health:
            store.put("counters", dict(self.counters()))
            if self.errors:
                store.put("errors", self.error_log())
        store.commit()
        if saves_health:
            self.counted.clear()
            self.errors.clear()

    @contextmanager
    def unlogged(self) -> Iterator[None]:
        """Keep what happens within the block out of the SMART counters and the error log."""
        counted = self.counted.copy()
        errors = self.errors.copy()
        try:
            yield
        finally:
            self.counted = counted
            self.errors = errors

    def refresh(self) -> None:
        """Decode the records again, after they have changed."""
        records = self.store.records
        self.controller = unpack(IdentifyController, records["controller"])
        self.settings = SimBehavior(**records["settings"])
        nsids = sorted(int(key.partition("/")[2]) for key in self.store.keys("namespace/"))
        known = self.allocated
        self.allocated = {}
        for nsid in nsids:
            record = records[f"namespace/{nsid}"]
            same = nsid in known and known[nsid].record == record
            self.allocated[nsid] = known[nsid] if same else AllocatedNamespace(nsid, record)
        self.active = {nsid: ns for nsid, ns in self.allocated.items() if ns.attached}
        self._generation = self.store.generation

    def get(self, key: str, default: Any = None) -> Any:
        return self.store.records.get(key, default)

    @property
    def reports_ana(self) -> bool:
        return bool(self.controller.cmic & ANA_REPORTING)

    @property
    def template(self) -> AllocatedNamespace:
        """What namespaces have in common, and what a new one starts from."""
        return AllocatedNamespace(0, self.get("template"))

    @property
    def unallocated(self) -> int:
        used = sum(ns.size_in_bytes for ns in self.allocated.values())
        return max(self.controller.tnvmcap - used, 0)

    def put_controller(self, controller: IdentifyController, settings: SimBehavior) -> None:
        """Store both, and raise the image's format version as far as they need."""
        record = settings._asdict()
        if not settings.lies:
            del record["lies"]  # version 1 has no such key
        if settings.lies or controller.cmic & ANA_REPORTING:
            self.store.upgrade(2)
        if not _VERSION_2_LIES.issuperset(settings.lies):
            self.store.upgrade(3)
        self.store.put("controller", pack(controller))
        self.store.put("settings", record)

    def put_namespace(self, ns: AllocatedNamespace) -> None:
        self.store.put(f"namespace/{ns.nsid}", ns.record)
        self.refresh()

    def delete_namespace(self, nsid: int) -> None:
        self.wipe(nsid)
        for kind in ("namespace", "reservation", "features"):
            self.store.drop(f"{kind}/{nsid}")
        self.refresh()

    def wipe(self, nsid: int) -> None:
        """Erase a namespace's blocks, and empty its zones."""
        self.flush_cache()
        self.media.erase_all(nsid)
        for key in self.store.keys(f"zone/{nsid}/"):
            self.store.drop(key)

    def new_nguid(self, nsid: int) -> bytes:
        """Make an NGUID. A throwaway's are always the same, and an image's are its own."""
        unique = os.urandom(8) if self.store.path else b"nvmecopy"
        return unique + nsid.to_bytes(8)

    @property
    def changes(self) -> Changes:
        return Changes(self.get(REPLACED_NAMESPACES, 0), self.get(LOST_BLOCKS, 0))

    def count_change(self, record: str) -> None:
        self.store.put(record, self.get(record, 0) + 1)

    def counters(self) -> Counter[str]:
        return Counter(self.get("counters", {})) + self.counted

    def error_log(self) -> list[str]:
        """Return the error log's entries, the newest first."""
        return [*self.errors, *self.get("errors", [])][:ERROR_ENTRIES]

    def cache(self, namespace: Namespace, slba: int, count: int) -> None:
        """Remember these blocks as they are, for a power loss that takes the write cache."""
        zones = {}
        if namespace.zone_size:
            key = f"zone/{namespace.nsid}/{slba // namespace.zone_size}"
            zones[key] = self.get(key)
        extents = self.media.extents(namespace, slba, count)
        self._unflushed.append(_Undo(namespace, slba, count, extents, zones))

    def note_overwrite(self, namespace: Namespace, slba: int, count: int) -> None:
        extents = self.media.extents(namespace, slba, count)
        self.overwritten.append(_Undo(namespace, slba, count, extents, {}))

    def flush_blocks(self, namespace: Namespace, slba: int, count: int) -> None:
        """Make the writes to these blocks, or to their whole zones, safe from a power loss."""
        zone = namespace.zone_size or 1
        start = slba - slba % zone
        end = slba + count + -(slba + count) % zone
        kept = []
        for undo in self._unflushed:
            undo_end = undo.slba + undo.length
            if undo.namespace.nsid != namespace.nsid or undo_end <= start or end <= undo.slba:
                kept.append(undo)
            else:
                parts = (undo.within(undo.slba, start), undo.within(end, undo_end))
                kept += [part for part in parts if part.length]
        self._unflushed = kept

    def flush_cache(self) -> None:
        """Make the writes so far safe from a power loss."""
        self._unflushed.clear()

    def lose_cache(self) -> None:
        """Undo the writes that `cache` has remembered."""
        for undo in reversed(self._unflushed):
            self.media.erase(undo.namespace, undo.slba, undo.length)
            for extent in undo.extents:
                self.media.place(undo.namespace, extent)
            for key, zone in undo.zones.items():
                if zone:
                    self.store.put(key, zone)
                else:
                    self.store.drop(key)

    def reset_features(self) -> None:
        """Reset the features of the local controller, and those of the namespaces."""
        for key in self.store.keys("features"):
            self.store.drop(key)
