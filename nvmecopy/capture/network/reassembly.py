"""One direction of a TCP connection, put back in order."""

from __future__ import annotations

import heapq

from nvmecopy.capture.network.direction import Direction

_HALF = 1 << 31
_OVERHEAD = 200  # what a held segment costs beyond its payload


class Reassembly:
    """Puts segments in order for the `Direction` that cuts them into PDUs.

    Retransmissions are dropped. Early segments wait until their gap is filled or given up.
    """

    def __init__(self, seq: int, sink: Direction) -> None:
        self.sink = sink
        self.held = 0  # bytes of memory
        self.next = seq  # counts on beyond 32 bits, until nothing is held
        self.acknowledged = seq  # by the peer
        self._early: list[tuple[int, bytes, int]] = []

    def add(self, seq: int, payload: bytes, missing: int) -> int:
        """Take a segment, and return the memory that it costs to hold it back.

        While nothing is held, the caller may instead feed the sink at `next`, and move that on.
        """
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
        return self.next + (seq - self.next + _HALF) % (2 * _HALF) - _HALF

    def _release(self, through: int) -> None:
        while self._early and self._early[0][0] <= max(self.next, through):
            place, payload, missing = heapq.heappop(self._early)
            self.held -= len(payload) + _OVERHEAD
            self._deliver(place, payload, missing)
        if not self._early:
            self.next %= 2 * _HALF

    def _deliver(self, place: int, payload: bytes, missing: int) -> None:
        if place > self.next:
            self.sink.skip(place - self.next)
            self.next = place
        end = place + len(payload)
        if end > self.next:
            self.sink.feed(payload[self.next - place :])
            self.next = end
        if end + missing > self.next:
            self.sink.skip(end + missing - self.next)
            self.next = end + missing
