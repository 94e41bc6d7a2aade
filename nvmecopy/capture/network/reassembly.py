"""One direction of a TCP connection, put back in order."""

from __future__ import annotations

import heapq

from nvmecopy.capture.network.nvme_tcp import Direction

_HALF = 1 << 31
_OVERHEAD = 200  # what a held segment costs beyond its payload


class Reassembly:
    """Puts segments in order for the `Direction` that cuts them into PDUs.

    Retransmissions are dropped. Early segments wait until their gap is filled or given up.
    """

    def __init__(self, seq: int, sink: Direction) -> None:
        self.sink = sink
        self.held = 0  # bytes of memory
        self._next = seq  # counts on beyond 32 bits
        self.acknowledged = seq  # by the peer
        self._early: list[tuple[int, bytes, int]] = []

    def add(self, seq: int, payload: bytes, missing: int) -> int:
        """Take a segment, and return the memory that it costs to hold it back."""
        if seq == self._next & 0xFFFF_FFFF and not (missing or self._early):
            self._next += len(payload)
            self.sink.feed(payload)
            return 0
        cost = len(payload) + _OVERHEAD
        heapq.heappush(self._early, (self._unwrap(seq), payload, missing))
        self.held += cost
        self.skip_acknowledged()
        return cost if self._early else 0

    def skip_acknowledged(self) -> None:
        """Give up the gaps whose bytes the peer has, since only the capture lost those."""
        self._release(self._unwrap(self.acknowledged))

    def give_up(self) -> None:
        while self._early:
            self._release(self._early[0][0])

    def _unwrap(self, seq: int) -> int:
        return self._next + (seq - self._next + _HALF) % (2 * _HALF) - _HALF

    def _release(self, through: int) -> None:
        while self._early and self._early[0][0] <= max(self._next, through):
            place, payload, missing = heapq.heappop(self._early)
            self.held -= len(payload) + _OVERHEAD
            self._deliver(place, payload, missing)

    def _deliver(self, place: int, payload: bytes, missing: int) -> None:
        if place > self._next:
            self.sink.skip(place - self._next)
            self._next = place
        end = place + len(payload)
        if end > self._next:
            self.sink.feed(payload[self._next - place :])
            self._next = end
        if end + missing > self._next:
            self.sink.skip(end + missing - self._next)
            self._next = end + missing
