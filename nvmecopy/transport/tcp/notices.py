"""Asking a controller to report changes of its namespaces, and counting its reports."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from time import monotonic

from nvmecopy.errors import TransportError
from nvmecopy.protocol.commands.admin import Feature, GetFeatures, GetLogPage, SetFeatures
from nvmecopy.protocol.entries import Command, Sqe
from nvmecopy.protocol.opcodes import Admin
from nvmecopy.transport.base import Outcome, Request, Response
from nvmecopy.transport.tcp.queue import Queue

NAMESPACE_NOTICES = 1 << 8  # in OAES, and in the Asynchronous Event Configuration
_CHANGED_NAMESPACES = 0x04  # the log that such a notice names
_LOG_SIZE = 4096
_POLL_SECONDS = 0.001  # a look at the socket takes as long as a tenth of a small Copy


class NamespaceNotices:
    """Keeps one Asynchronous Event Request waiting on the admin queue.

    It has no thread, and looks at the queue only when it is asked for its count.
    """

    def __init__(self, queue: Queue, send: Callable[[Command, int], Response]) -> None:
        """`send` takes an admin command and the length of its data, and waits for it."""
        self._queue = queue
        self._send = send
        self._outcomes: list[tuple[int, Outcome]] = []
        self._count = 0
        self._polled_at = 0.0
        # Here and below, a connection that has ended is for the job's next command to report.
        with suppress(TransportError):
            feature = Feature.ASYNCHRONOUS_EVENT_CONFIGURATION
            current = send(GetFeatures(fid=feature), 0)
            enabled = current.dw0 if current.status.ok else 0
            if send(SetFeatures(fid=feature, cdw11=enabled | NAMESPACE_NOTICES), 0).status.ok:
                self._request_event()

    def count(self) -> int:
        if monotonic() - self._polled_at >= _POLL_SECONDS:
            self._queue.poll()
            self._polled_at = monotonic()
        if self._outcomes:
            _, outcome = self._outcomes.pop()
            if isinstance(outcome, Response) and outcome.status.ok:
                with suppress(TransportError):
                    self._take_event(outcome.dw0)
        return self._count

    def _take_event(self, dw0: int) -> None:
        log = dw0 >> 16 & 0xFF
        if log == _CHANGED_NAMESPACES:
            self._count += 1
            # The controller sends no other such notice until the log has been read.
            self._send(GetLogPage(lid=log, numd=_LOG_SIZE // 4 - 1), _LOG_SIZE)
        self._request_event()

    def _request_event(self) -> None:
        request = Request(bytes(Sqe(opcode=Admin.ASYNCHRONOUS_EVENT_REQUEST)), admin=True)
        self._queue.leave_waiting(request, self._outcomes)
