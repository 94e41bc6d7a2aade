"""Which blocks of one plan's destination are done, uncertain and untouched."""

from __future__ import annotations

from nvmecopy.host.copy.result import NamespaceExtent
from nvmecopy.plan.plan import Plan


class Ledger:
    """Steps begin in order and end in any order, so only the unfinished ones are listed.

    Offsets count blocks from the start of the destination.
    """

    def __init__(self, plan: Plan, start: int = 0) -> None:
        self.plan = plan
        self.done = start
        self._begun = start
        # By offset: a step's length, its first blocks that are done, and those after them in doubt.
        self._unfinished: dict[int, tuple[int, int, int]] = {}

    def begin(self, blocks: int) -> int:
        offset = self._begun
        self._unfinished[offset] = (blocks, 0, blocks)
        self._begun += blocks
        return offset

    def end(self, offset: int, done: int, uncertain: int) -> None:
        blocks = self._unfinished[offset][0]
        if done == blocks:
            del self._unfinished[offset]
        else:
            self._unfinished[offset] = (blocks, done, uncertain)
        self.done += done

    def doubt(self, offset: int) -> None:
        """Everything from `offset` on turned out not to be trustworthy."""
        rest = self._begun - offset
        self._unfinished, self.done = {offset: (rest, 0, rest)}, offset

    @property
    def contiguous_done(self) -> int:
        """How many blocks are done with no gap before them."""
        unfinished = self._unfinished.items()
        return min((offset + done for offset, (_, done, _) in unfinished), default=self._begun)

    def extents(self) -> dict[str, list[NamespaceExtent]]:
        states: dict[str, list[NamespaceExtent]] = {"done": [], "uncertain": [], "untouched": []}
        cursor = 0

        def mark(state: str, end: int) -> None:
            nonlocal cursor
            slba, count, found = self.plan.sdlba + cursor, end - cursor, states[state]
            if count and found and found[-1].slba + found[-1].count == slba:
                found[-1] = found[-1]._replace(count=found[-1].count + count)
            elif count:
                found.append(NamespaceExtent(self.plan.nsid, slba, count))
            cursor = end

        for offset, (blocks, done, uncertain) in sorted(self._unfinished.items()):
            mark("done", offset + done)
            mark("uncertain", offset + done + uncertain)
            mark("untouched", offset + blocks)
        mark("done", self._begun)
        mark("untouched", self.plan.blocks)
        return states
