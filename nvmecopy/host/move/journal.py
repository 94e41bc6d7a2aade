"""A move's journal: a copy's, with the key `move`, and with stricter rules for starting afresh.

Its one job is the whole move, and `blocks` counts those moved, from the end that leads the way.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from nvmecopy.host.copy.journal import Journal, JournalState
from nvmecopy.host.copy.journal_place import check_journal_place
from nvmecopy.host.copy.result import Position
from nvmecopy.host.move.steps import Move
from nvmecopy.plan.plan import Note, Plan
from nvmecopy.protocol.extent import Extent
from nvmecopy.protocol.protection.compatibility import Handling

_KEYS = ("nsid", "slba", "count", "sdlba")


class MoveJournal(Journal):
    """The only record of where the data of an unfinished move lies."""

    def __init__(
        self, path: str | os.PathLike[str], move: Move, plan: Plan, *, resume: bool
    ) -> None:
        self._move = move
        device = move.device
        self._persistent = device.transport.traits.persistent
        source = plan.job.ranges[0]
        self.move = dict(zip(_KEYS, (plan.nsid, source.slba, plan.blocks, plan.sdlba), strict=True))
        # The digest leaves the PI checks out, so that a resume can get past a block that fails one.
        handling = "pass" if Handling.PASS in plan.handlings else "replace"
        job = replace(plan.job, prinfor=None, prinfow=None, stcr=None, stcw=None)
        job = job if job.pi == "keep" else replace(job, pi=handling)
        super().__init__(path, device, [plan._replace(job=job)], resume=resume)
        # A run that was killed got no further than one step past its record.
        furthest = min(self.state.durable.blocks + move.step_blocks, plan.blocks)
        if not self.state.durable.job:
            reached = min(self.state.reached, Position(0, furthest))
            self.state = self.state._replace(reached=reached)

    def check_place(self) -> Iterator[Note]:
        """Refuse a journal in the blocks to be moved, and warn of one that is not on a disk."""
        move = self._move
        destination = Extent(move.source.slba + move.shift, move.source.count)
        places = [(move.namespace, move.source), (move.namespace, destination)]
        return check_journal_place(self.path, move.device, places, "the move")

    def _check_replaceable(self) -> None:
        stored, state = self._parse()
        same_device = stored.get("device") == self._owner["device"]
        if same_device and not self._persistent:
            return  # a throwaway simulator has kept nothing that could be lost
        if not state.durable.job and state != JournalState():
            raise self.error(f"it records an unfinished move. {self._how_to_resume(stored)}")
        # A line that lacks its DEVICE runs on a throwaway simulator, and must not erase the record.
        if (
            state.durable.job
            and stored["move"] == self.move
            and (same_device or not self._persistent)
        ):
            raise self.error(
                "it records that this move has finished. Running it again can destroy the data. "
                "Only if the data is back in its old place, choose another name."
            )

    def _how_to_resume(self, stored: dict[str, Any]) -> str:
        nsid, slba, count, sdlba = self._numbers(stored["move"], *_KEYS)
        return (
            f"Resume it with '-n {nsid} --range {slba}+{count} --sdlba {sdlba} --resume', on the "
            "same device and with the same PI flags. Add --dry-run to see where its data lies."
        )
