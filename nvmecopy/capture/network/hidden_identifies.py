"""Identify commands that a filter hides, and whose data the commands that it shows may need.

A host sends dozens as it connects. Making an exchange of each takes several times as long as
keeping its bytes, so they wait here. They are released before the next exchange is made, and the
decoder then knows what it would have known without the filter.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import Protocol

from nvmecopy.capture.exchange import CODE, Exchange
from nvmecopy.capture.matcher import Matcher
from nvmecopy.protocol.identify.controller import IdentifyController

_MAX_KEPT = 256


class Carrier(Protocol):
    """The queue that a command was seen on. `CapturedQueue` describes these."""

    @property
    def scope(self) -> Hashable: ...

    def command(self, sqe: bytes) -> Exchange: ...

    def complete(self, cqe: bytes) -> Exchange | None: ...


class HiddenIdentify:
    """One command, with its data and completion once they have come."""

    def __init__(self, queue: Carrier, sqe: bytes) -> None:
        self.queue = queue
        self.sqe = sqe
        self.data = b""
        self.cqe = b""

    @property
    def has_answer(self) -> bool:
        return bool(self.data) and not int.from_bytes(self.cqe, "little") & CODE

    def take_data(self, data: bytes) -> bool:
        """Keep the data, if it is all there is to come."""
        if self.data or len(data) != IdentifyController.SIZE:
            return False
        self.data = data
        return True


class HiddenIdentifies:
    """Those of one capture file."""

    def __init__(self, matcher: Matcher) -> None:
        self._matcher = matcher
        self.kept: list[HiddenIdentify] = []  # in the order of the commands
        self.open: dict[object, HiddenIdentify] = {}  # those in flight, by queue and CID

    def add(self, queue: Carrier, cid: int, sqe: bytes) -> None:
        if len(self.kept) >= _MAX_KEPT:
            self.release()
        self.open[queue, cid] = identify = HiddenIdentify(queue, sqe)
        self.kept.append(identify)

    def release(self) -> None:
        """Hand on what is kept: as one exchange if all have completed, or else one by one."""
        kept = self.kept
        self.kept = []
        if self.open:
            self.open.clear()
            for identify in kept:
                identify.queue.command(identify.sqe).data = identify.data or None
                if identify.cqe:
                    identify.queue.complete(identify.cqe)
        elif identified := [(i.queue.scope, i.sqe, i.data) for i in kept if i.has_answer]:
            exchange = Exchange("pcap")
            exchange.identified = identified
            self._matcher.add(exchange)
