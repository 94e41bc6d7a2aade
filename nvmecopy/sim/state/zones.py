"""The zones of a namespace. An empty zone has no record."""

from __future__ import annotations

from nvmecopy.protocol.commands.zones import ZoneState
from nvmecopy.protocol.status import Code
from nvmecopy.sim.refusal import Refusal
from nvmecopy.sim.state.namespace import AllocatedNamespace
from nvmecopy.sim.state.shared import SharedState

OPEN = (ZoneState.IMPLICITLY_OPEN, ZoneState.EXPLICITLY_OPEN)
ACTIVE = (*OPEN, ZoneState.CLOSED)

_NO_LIMIT = 0xFFFF_FFFF


class ZoneTable:
    """The zones of a namespace, by index. `filled` counts the blocks before the write pointer."""

    def __init__(self, shared: SharedState, ns: AllocatedNamespace) -> None:
        if ns.zoned is None:
            raise Refusal(Code.INVALID_OPCODE)
        self._shared = shared
        self._prefix = f"zone/{ns.nsid}/"
        self._mar = ns.zoned.mar  # the most active zones, 0's based
        self._mor = ns.zoned.mor  # the most open zones, 0's based
        self.namespace = ns.facts
        self.size = self.namespace.zone_size
        self.capacity = min(ns.zone_capacity or self.size, self.size)
        self.count = self.namespace.size // self.size

    def get(self, index: int) -> tuple[int, int]:
        """Return a zone's state, and the blocks filled."""
        state, filled = self._shared.get(f"{self._prefix}{index}", (ZoneState.EMPTY, 0))
        return state, filled

    def put(self, index: int, state: int, filled: int) -> None:
        if state == ZoneState.EMPTY:
            self._shared.store.drop(f"{self._prefix}{index}")
        else:
            self._shared.store.put(f"{self._prefix}{index}", [int(state), filled])

    def used(self) -> dict[int, int]:
        """Return the state of each zone that is not empty, in order."""
        indexes = sorted(
            int(key[len(self._prefix) :]) for key in self._shared.store.keys(self._prefix)
        )
        return {index: self.get(index)[0] for index in indexes}

    def check_write(self, slba: int, count: int) -> None:
        index, offset = divmod(slba, self.size)
        state, filled = self.get(index)
        if state == ZoneState.FULL:
            raise Refusal(Code.ZONE_FULL)
        if offset != filled:
            raise Refusal(Code.ZONE_INVALID_WRITE)
        if offset + count > self.capacity:
            raise Refusal(Code.ZONE_BOUNDARY)
        self.room_to_open(state)

    def advance(self, slba: int, count: int) -> None:
        index = slba // self.size
        state, filled = self.get(index)
        if state not in OPEN:
            self.open(index, ZoneState.IMPLICITLY_OPEN)
            state = ZoneState.IMPLICITLY_OPEN
        filled += count
        self.put(index, ZoneState.FULL if filled == self.capacity else state, filled)

    def room_to_open(self, state: int) -> int | None:
        """Refuse to open a zone in this state, or name any other that must be closed first."""
        if state in OPEN or self._mar == self._mor == _NO_LIMIT:
            return None
        used = self.used()
        if state == ZoneState.EMPTY and sum(s in ACTIVE for s in used.values()) > self._mar:
            raise Refusal(Code.TOO_MANY_ACTIVE_ZONES)
        if sum(s in OPEN for s in used.values()) <= self._mor:
            return None
        for index, other in used.items():
            if other == ZoneState.IMPLICITLY_OPEN:
                return index
        raise Refusal(Code.TOO_MANY_OPEN_ZONES)

    def check_explicit_opens(self, more: int) -> None:
        explicit = sum(state == ZoneState.EXPLICITLY_OPEN for state in self.used().values())
        if explicit + more > self._mor + 1:
            raise Refusal(Code.TOO_MANY_OPEN_ZONES)

    def open(self, index: int, how: int) -> None:
        state, filled = self.get(index)
        other = self.room_to_open(state)
        if other is not None:
            self.close(other)
        self.put(index, how, filled)

    def close(self, index: int) -> None:
        _, filled = self.get(index)
        self.put(index, ZoneState.CLOSED if filled else ZoneState.EMPTY, filled)

    def reset(self, index: int) -> None:
        self._shared.media.erase(self.namespace, index * self.size, self.size)
        self.put(index, ZoneState.EMPTY, 0)


def close_open_zones(shared: SharedState) -> None:
    for ns in shared.allocated.values():
        if ns.zoned:
            zones = ZoneTable(shared, ns)
            for index, state in zones.used().items():
                if state in OPEN:
                    zones.close(index)
