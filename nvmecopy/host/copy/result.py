"""How a run went."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass
from typing import Any, NamedTuple

from nvmecopy.text.wording import describe_extent


class NamespaceExtent(NamedTuple):
    """Blocks of a destination."""

    nsid: int
    slba: int
    count: int  # type: ignore[assignment]  # hides tuple.count, which nobody needs here

    def __str__(self) -> str:
        return describe_extent(self.slba, self.count)


@dataclass(frozen=True, kw_only=True)
class Failure:
    kind: str  # "device", "mismatch", "transport" or "interrupted"
    message: str
    mend: str = ""
    status: int | None = None
    dnr: bool | None = None
    dw0: int | None = None
    job: int | None = None  # the index of the job, or of the file's document
    range: int | None = None  # the index in that job's list
    line: int | None = None
    done: tuple[NamespaceExtent, ...] = ()
    uncertain: tuple[NamespaceExtent, ...] = ()
    untouched: tuple[NamespaceExtent, ...] = ()

    @property
    def may_lose_cache(self) -> bool:
        """After a reset or a power loss a flush would succeed, with the cache gone."""
        general = self.status is not None and self.status >> 8 not in (1, 2)
        return self.kind == "transport" or general

    def to_json(self) -> dict[str, Any]:
        plain = ("status", "dnr", "dw0", "range", "message", "mend", "kind", "job", "line")
        extents = ("done", "uncertain", "untouched")
        return {key: getattr(self, key) for key in plain} | {
            key: [extent._asdict() for extent in getattr(self, key)] for key in extents
        }


@dataclass(frozen=True, kw_only=True)
class Result:
    blocks_total: int
    blocks_copied: int = 0  # certainly written, by this run or by the one that it resumed
    blocks_resumed: int = 0
    bytes_moved: int = 0  # by this run
    command_count: int = 0
    seconds: float = 0.0  # the transfer alone
    latency: dict[str, float] | None = None  # seconds, under "p50", "p90", "p99" and "max"
    verified: bool | None = None
    failure: Failure | None = None

    @property
    def ok(self) -> bool:
        return self.failure is None


class Latencies:
    """A histogram with 1% steps, so that memory does not grow with the job."""

    _STEP = 1.01

    def __init__(self) -> None:
        self._buckets: Counter[int] = Counter()
        self._longest = 0.0
        self.count = 0

    def add(self, seconds: float) -> None:
        self._buckets[math.ceil(math.log(max(seconds, 1e-9), self._STEP))] += 1
        self._longest = max(self._longest, seconds)
        self.count += 1

    def percentiles(self) -> dict[str, float] | None:
        if not self.count:
            return None
        result, seen = {}, 0
        for bucket, number in sorted(self._buckets.items()):
            seen += number
            for percent in (50, 90, 99):
                if f"p{percent}" not in result and seen * 100 >= percent * self.count:
                    result[f"p{percent}"] = min(self._STEP**bucket, self._longest)
        return result | {"max": self._longest}
