"""One command of a soak, and the chains in which commands go."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import StrEnum

from nvmecopy.plan.job import Job
from nvmecopy.protocol.entries import Command


class OperationKind(StrEnum):
    """What a command does. Journals and JSON documents hold these words."""

    COPY = "copy"
    READ = "read"
    WRITE = "write"
    WRITE_ZEROES = "write-zeroes"
    DEALLOCATE = "deallocate"
    FLUSH = "flush"
    RESET_ZONE = "reset-zone"
    CHECK = "check"  # a Read that comes on top of the mix

    @property
    def label(self) -> str:
        if self is OperationKind.CHECK:
            return "Read to check"
        return self.replace("-", " ").title()

    @property
    def reads(self) -> bool:
        return self in (OperationKind.READ, OperationKind.CHECK)

    @property
    def changes(self) -> bool:
        return not self.reads and self is not OperationKind.FLUSH


@dataclass(slots=True, eq=False)
class Operation:
    """A command, and what it does to the blocks. One from a journal has only the second part."""

    kind: OperationKind
    nsid: int
    blocks: range = range(0)  # those that it changes or, for a Read, returns
    sources: tuple[range, ...] = ()
    fua: bool = False
    keeps_pi: bool = False  # a Copy that passes PI through
    number: int = 0  # from 1, in the order in which the workload made the commands
    command: Command | None = None
    payload: bytes = b""  # descriptors or ranges; a Write's data is made when it is sent
    job: Job | None = None  # what a Copy was planned from
    settles: bool = False  # a Read that shows what a Deallocate has done


class Runs:
    """A set of blocks, as sorted runs that do not touch."""

    def __init__(self, runs: Iterable[range] = ()) -> None:
        self._starts: list[int] = []
        self._stops: list[int] = []
        for blocks in runs:
            self.add(blocks)

    def add(self, blocks: range) -> None:
        if not blocks:
            return
        start = blocks.start
        stop = blocks.stop
        first = bisect_left(self._stops, start)
        last = bisect_right(self._starts, stop)
        if first < last:
            start = min(start, self._starts[first])
            stop = max(stop, self._stops[last - 1])
        self._starts[first:last] = [start]
        self._stops[first:last] = [stop]

    def overlaps(self, blocks: range) -> bool:
        index = bisect_right(self._stops, blocks.start)
        return index < len(self._starts) and self._starts[index] < blocks.stop


@dataclass(eq=False)
class Chain:
    """Commands that go one after the other, and the blocks that they need to themselves."""

    operations: list[Operation] = field(default_factory=list)
    written: list[range] = field(default_factory=list)
    touched: Runs = field(default_factory=Runs)  # read or written
    zoned: set[int] = field(default_factory=set)  # NSIDs; writes to their zones must keep order

    def add(self, operation: Operation, *, zoned: bool = False) -> None:
        self.operations.append(operation)
        for blocks in (operation.blocks, *operation.sources):
            self.touched.add(blocks)
        if operation.kind.changes:
            self.written.append(operation.blocks)
            if zoned:
                self.zoned.add(operation.nsid)

    def conflicts(self, other: Chain) -> bool:
        """Return whether the result could depend on which of the two goes first."""
        return (
            any(map(other.touched.overlaps, self.written))
            or any(map(self.touched.overlaps, other.written))
            or not self.zoned.isdisjoint(other.zoned)
        )
