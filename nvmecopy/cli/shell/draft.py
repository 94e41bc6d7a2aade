"""The copy that is being built."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import Any

from nvmecopy.errors import InputError
from nvmecopy.plan.job import Destination, Job, Range, RangeList


class Draft:
    """The job that the user builds, command by command."""

    def __init__(self, job: Job | None = None) -> None:
        self.job = job or Job(Destination(), [])
        self.unsaved = False  # changed since it was loaded, saved or submitted

    def change(self, **fields: Any) -> None:
        self.job = replace(self.job, **fields)
        self.unsaved = True

    def add(self, item: Range) -> None:
        self.job.columns.add(item.slba, item.count, item)
        self.unsaved = True

    def drop(self, indexes: Collection[int]) -> None:
        old = self.job.columns
        kept = RangeList()
        for index in indexes:
            if index >= len(old):
                raise InputError(f"There is no range {index}. 'ranges' lists them, from 0.")
        for index, template in enumerate(old.templates):
            if index not in indexes:
                kept.add(old.slbas[index], old.counts[index], template, old.lines[index])
        self.change(ranges=kept)

    def with_ranges(self) -> Job:
        if not self.job.ranges:
            raise InputError("The draft has no ranges. Use 'add SLBA+COUNT' or 'load FILE'.")
        return self.job

    def whole(self) -> Job:
        if self.with_ranges().destination.slba is None:
            raise InputError("The draft has no destination. Use 'dest [NSID:]SLBA'.")
        return self.job
