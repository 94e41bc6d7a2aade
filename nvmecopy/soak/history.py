"""The last commands of a soak, for the story of a failure and for its trace."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass
from itertools import count

from nvmecopy.protocol.status import Status
from nvmecopy.soak.operation import Operation
from nvmecopy.transport.base import Response

LENGTH = 4096


@dataclass(slots=True, eq=False)
class HistoryEntry:
    """A command that was sent. Its times only put sendings and completions in order."""

    operation: Operation
    sqe: bytes
    payload: bytes
    sent_at: int
    ended_at: int | None = None
    status: Status | None = None  # None while there is no completion
    dw0: int = 0

    def was_beside(self, other: HistoryEntry) -> bool:
        """Return whether the two were in flight together."""
        return not (self.ended_before(other) or other.ended_before(self))

    def ended_before(self, other: HistoryEntry) -> bool:
        return self.ended_at is not None and self.ended_at < other.sent_at


class History:
    """The commands in the order in which they were sent. The oldest are forgotten."""

    def __init__(self) -> None:
        self.commands: deque[HistoryEntry] = deque(maxlen=LENGTH)
        self._clock = count()

    def begin(self, operation: Operation, sqe: bytes, payload: bytes) -> HistoryEntry:
        sent = HistoryEntry(operation, sqe, payload, next(self._clock))
        self.commands.append(sent)
        return sent

    def end(self, sent: HistoryEntry, response: Response) -> None:
        sent.ended_at = next(self._clock)
        sent.status = response.status
        sent.dw0 = response.dw0
