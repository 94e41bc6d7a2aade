"""Which blocks of an extent are done, uncertain and untouched."""

from dataclasses import dataclass
from typing import NamedTuple

from nvmecopy.protocol.extent import Extent


class Account(NamedTuple):
    """An extent's blocks by their state, each list in order."""

    done: list[Extent]
    uncertain: list[Extent]
    untouched: list[Extent]


@dataclass(slots=True)
class _Step:
    """A step that has begun, and whose blocks are not all done."""

    blocks: int
    done: int  # its first blocks
    uncertain: int  # those after them; the rest are untouched


class Ledger:
    """Follows the steps that work through an extent. Offsets count blocks from its start.

    Steps begin in order and end in any order, so only the unfinished ones are listed. The first
    `start` blocks are done already. An earlier run may have written those up to `reached`.
    """

    def __init__(self, extent: Extent, start: int = 0, reached: int = 0) -> None:
        self.extent = extent
        self.done = start  # how many blocks, wherever they lie
        self._begun = start
        self._reached = reached
        self._unfinished: dict[int, _Step] = {}  # by offset

    def begin(self, blocks: int, *, sent: bool = True) -> int:
        """Mark the next blocks as uncertain, or as untouched if not `sent`. Return their offset."""
        offset = self._begun
        self._unfinished[offset] = _Step(blocks, 0, blocks if sent else 0)
        self._begun += blocks
        return offset

    def end(self, offset: int, done: int, uncertain: int = 0) -> None:
        """Mark a step's first blocks as done, the next as uncertain, and the rest untouched."""
        blocks = self._unfinished[offset].blocks
        if done == blocks:
            del self._unfinished[offset]
        else:
            self._unfinished[offset] = _Step(blocks, done, uncertain)
        self.done += done

    def doubt(self, offset: int) -> None:
        """Withdraw trust in what was written from `offset` on.

        Those blocks are uncertain until they are done again, and the next step begins there.
        """
        offset = min(offset, self.contiguous_done)
        self._reached = self.reached
        self._unfinished = {}
        self.done = offset
        self._begun = offset

    @property
    def reached(self) -> int:
        """The offset from which no step has begun, in this run or an earlier one."""
        return max(self._reached, self._begun)

    @property
    def contiguous_done(self) -> int:
        """How many blocks are done with no gap before them."""
        gaps = (offset + step.done for offset, step in self._unfinished.items())
        return min(gaps, default=self._begun)

    def account(self) -> Account:
        """Walk through the extent from its start, and put each block in one of the lists."""
        account = Account([], [], [])
        cursor = self.extent.slba

        def mark(extents: list[Extent], until: int) -> None:
            """Add the blocks from the cursor up to the offset `until` to a list."""
            nonlocal cursor
            end = self.extent.slba + until
            if end <= cursor:
                return
            start = cursor
            if extents and extents[-1].end == cursor:
                start = extents.pop().slba  # they continue the list's last extent
            extents.append(Extent(start, end - start))
            cursor = end

        def mark_unwritten(until: int) -> None:
            """Add blocks that this run has not written, although an earlier one may have."""
            mark(account.uncertain, min(until, self._reached))
            mark(account.untouched, until)

        for offset, step in sorted(self._unfinished.items()):
            mark(account.done, offset + step.done)
            mark(account.uncertain, offset + step.done + step.uncertain)
            mark_unwritten(offset + step.blocks)
        mark(account.done, self._begun)
        mark_unwritten(self.extent.count)
        return account
