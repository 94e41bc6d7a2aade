"""The asynchronous events that a served controller tells its host of."""

from __future__ import annotations

import threading
from enum import Enum

from nvmecopy.protocol.identify.controller import LBA_STATUS_NOTICES
from nvmecopy.protocol.logs import Log
from nvmecopy.sim.server.settings import EVENT_REQUESTS

_NOTICE = 0x02  # the type of event


class Notice(Enum):
    """A kind of notice: its bit in OAES and in the event configuration, its code and its log."""

    NAMESPACES = (1 << 8, 0x00, 0x04)
    LBA_STATUS = (LBA_STATUS_NOTICES, 0x05, Log.LBA_STATUS)

    def __init__(self, bit: int, information: int, lid: int) -> None:
        self.bit = bit
        self.lid = lid
        self.dw0 = lid << 16 | information << 8 | _NOTICE


class Notices:
    """Pairs what has happened with the host's Asynchronous Event Requests. Any thread may call it.

    Each kind is announced once, and then not again until the host has read its log.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._requests: list[int] = []  # the identifiers of those that wait
        self._unread: set[Notice] = set()
        self._announced: set[Notice] = set()

    def add_request(self, cid: int) -> bool:
        """Keep a request waiting, and say whether there was room for it."""
        with self._lock:
            if len(self._requests) == EVENT_REQUESTS:
                return False
            self._requests.append(cid)
            return True

    def drop_requests(self) -> None:
        with self._lock:
            self._requests.clear()

    def add(self, notice: Notice) -> None:
        with self._lock:
            self._unread.add(notice)

    def take_due(self, configuration: int) -> list[tuple[int, Notice]]:
        """Return the requests to complete now, with their notices, as far as those are enabled."""
        due = []
        with self._lock:
            for notice in Notice:
                new = notice in self._unread and notice not in self._announced
                if new and configuration & notice.bit and self._requests:
                    self._announced.add(notice)
                    due.append((self._requests.pop(0), notice))
        return due

    def read_log(self, notice: Notice, *, retain: bool) -> bool:
        """Note that the host reads a notice's log, and say whether there was news in it."""
        with self._lock:
            news = notice in self._unread
            if not retain:
                self._unread.discard(notice)
                self._announced.discard(notice)
            return news
