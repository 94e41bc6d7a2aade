"""What a soak has done so far, and how long its commands took. It does not grow with time."""

from __future__ import annotations

from collections import Counter, defaultdict
from typing import Any

from nvmecopy.host.engine.latencies import Latencies
from nvmecopy.soak.operation import OperationKind

PERCENTS = (50, 90, 99, 99.9, 99.99)
SLOW_SECONDS = (2, 8)  # the limits of OCP's datacenter specification, CTO-3


class Timings:
    """The latencies of one kind of command."""

    def __init__(self) -> None:
        self.latencies = Latencies()
        self.slow: Counter[int] = Counter()  # how many took longer than each of SLOW_SECONDS

    def add(self, seconds: float) -> None:
        self.latencies.add((seconds,))
        for limit in SLOW_SECONDS:
            if seconds > limit:
                self.slow[limit] += 1

    def to_json(self) -> dict[str, Any]:
        return {
            "count": self.latencies.count,
            "latency": self.latencies.percentiles(PERCENTS),
            **{f"over_{limit}s": self.slow[limit] for limit in SLOW_SECONDS},
        }


class Statistics:
    """Counts and latencies. Only `blocks_checked` includes the fill and the last check."""

    def __init__(self) -> None:
        self.blocks_checked = 0
        self.seconds = 0.0
        self.commands = 0
        self.in_flight_sum = 0  # over all commands, of those in flight as each was sent
        self.bytes: Counter[OperationKind] = Counter()
        self.by_kind: defaultdict[OperationKind, Timings] = defaultdict(Timings)
        self.reads_beside_copy = Timings()
        self.reads_alone = Timings()
        self.copies: Counter[tuple[int, str]] = Counter()  # by descriptor format and PI handling

    @property
    def bytes_per_second(self) -> float:
        """The rate of data that was copied, written or read. A copied byte counts once."""
        moved = sum(
            self.bytes[kind]
            for kind in (
                OperationKind.COPY,
                OperationKind.WRITE,
                OperationKind.READ,
                OperationKind.CHECK,
            )
        )
        return moved / self.seconds if self.seconds else 0.0

    @property
    def commands_per_second(self) -> float:
        return self.commands / self.seconds if self.seconds else 0.0

    @property
    def mean_in_flight(self) -> float:
        return self.in_flight_sum / self.commands if self.commands else 0.0
