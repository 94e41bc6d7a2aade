"""Percentiles of the time that commands take."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Sequence

_STEP = 1.01  # the ratio between the upper ends of two neighbouring buckets
_SHORTEST = 1e-9  # seconds; 0 has no logarithm
_MAX_RECENT = 4096


class Latencies:
    """A histogram with 1% steps, so that memory does not grow with the job."""

    def __init__(self) -> None:
        self._buckets: Counter[int] = Counter()
        self._longest = 0.0
        # Commands of one batch share a time, so sorting them into buckets in bulk is cheap.
        self._recent: list[float] = []

    def add(self, seconds: Iterable[float]) -> None:
        self._recent += seconds
        if len(self._recent) > _MAX_RECENT:
            self._fill_buckets()

    @property
    def count(self) -> int:
        return self._buckets.total() + len(self._recent)

    def percentiles(self, percents: Sequence[float] = (50, 90, 99)) -> dict[str, float] | None:
        """Return seconds, under keys such as "p50" and "max". None if no command was timed."""
        self._fill_buckets()
        count = self.count
        if not count:
            return None
        result = {}
        seen = 0
        for bucket, number in sorted(self._buckets.items()):
            seen += number
            for percent in percents:
                if f"p{percent}" not in result and seen * 100 >= percent * count:
                    result[f"p{percent}"] = min(_STEP**bucket, self._longest)
        return result | {"max": self._longest}

    def _fill_buckets(self) -> None:
        recent = Counter(self._recent)
        self._recent = []
        for seconds, number in recent.items():
            self._buckets[math.ceil(math.log(max(seconds, _SHORTEST), _STEP))] += number
        self._longest = max([self._longest, *recent])
