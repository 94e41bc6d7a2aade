"""The kinds of Copy that the areas allow, and turning blocks into such a command by the planner."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import product
from typing import NamedTuple

from nvmecopy.conform.scratch import Area
from nvmecopy.errors import InputError
from nvmecopy.host.device import Device
from nvmecopy.plan.job import Destination, Job, Range, RangeList
from nvmecopy.plan.plan import PlannedCopy
from nvmecopy.plan.planner import plan_offload
from nvmecopy.plan.quirks import Quirk, quirks_for
from nvmecopy.protocol.commands.copy import FORMATS, formats_in, source_nsid
from nvmecopy.protocol.identify.controller import Oncs
from nvmecopy.protocol.identify.facts import Facts
from nvmecopy.protocol.protection.compatibility import Handling, handling
from nvmecopy.protocol.protection.pi import CHECK_APP, CHECK_GUARD, CHECK_REF, PRACT
from nvmecopy.soak.content import APP_TAG, APP_TAG_MASK, storage_tag
from nvmecopy.soak.model import tag_variant
from nvmecopy.soak.operation import Operation, OperationKind
from nvmecopy.soak.space import Space


class CopyRoute(NamedTuple):
    """One way to copy into an area: a descriptor format, a PI handling, and the sources for it."""

    destination: Area
    format: int
    handling: Handling
    sources: tuple[Area, ...]
    checks: bool = True  # whether the controller can be asked to check PI


class CopyChoices(NamedTuple):
    """What varies between the Copies of one route, beside their blocks."""

    fua: bool = False
    fco: bool = False
    checked: bool = False  # the guard, and the tags that are the same in every block
    ref_checked: bool = False  # only where the sources' PI is known to have been made in place


class Routes:
    """Finds the routes by asking the planner which it would take, and plans their commands."""

    def __init__(self, device: Device, space: Space, formats: int, *, avoid_quirks: bool) -> None:
        """`formats` has a bit for each descriptor format that may be sent."""
        controller = device.controller
        self._space = space
        self._max_transfer = device.max_transfer
        self._known = quirks_for(controller)
        self._facts = device.facts(space.areas)
        # The planner knows a controller by its names and IDs, and without them sees no quirk.
        nameless = controller.replace(mn="", subnqn="", vid=0, ieee=0)
        self._usual_facts = self._facts
        if not avoid_quirks:
            self._usual_facts = self._facts._replace(controller=nameless)
        self.avoided = self._known if avoid_quirks else ()
        self.all_fast = bool(controller.oncs & Oncs.NVMAFC)
        usable = [format for format in formats_in(formats) if format in FORMATS]
        self.into = {nsid: list(self._find(area, usable)) for nsid, area in space.areas.items()}

    def plan(
        self,
        route: CopyRoute,
        number: int,
        start: int,
        sources: Sequence[range],
        choices: CopyChoices,
    ) -> Operation:
        """Return a Copy to the position `start`, of as many sources as fit one command."""
        job = self._job(route, number, start, sources, choices)
        step = next(self._steps(job, self._facts_for(route)))
        copy = step.copy
        areas = self._space.areas
        taken = [
            self._space.run(areas[source_nsid(copy, each)], each.slba, each.count)
            for each in step.ranges
        ]
        return Operation(
            OperationKind.COPY,
            copy.nsid,
            range(start, start + step.blocks),
            tuple(taken),
            fua=choices.fua,
            keeps_pi=route.handling is Handling.PASS,
            number=number,
            command=copy,
            payload=step.descriptors,
            job=job,
        )

    def one_by_one(self, operation: Operation) -> Iterator[PlannedCopy]:
        """Yield commands of one range each that together do what this Copy does."""
        job = operation.job
        assert job is not None
        sdlba = self._space.locate(operation.blocks.start)[1]
        for source, taken in zip(job.ranges, operation.sources, strict=False):
            destination = replace(job.destination, slba=sdlba)
            part = replace(job, destination=destination, ranges=[replace(source, count=len(taken))])
            yield from self._steps(part, self._facts)
            sdlba += len(taken)

    def _steps(self, job: Job, facts: Facts) -> Iterator[PlannedCopy]:
        assert job.destination.nsid is not None
        return plan_offload(job, job.destination.nsid, facts, self._max_transfer).steps(0)

    def _facts_for(self, route: CopyRoute) -> Facts:
        # Overrunning QEMU's buffer would end the virtual machine, so that is always avoided.
        overruns = route.handling is Handling.INSERT and Quirk.SMALL_INSERT_BUFFER in self._known
        return self._facts if overruns else self._usual_facts

    def _find(self, destination: Area, formats: Sequence[int]) -> Iterator[CopyRoute]:
        has_narrow = any(not FORMATS[format].wide for format in formats)
        for format, way in product(formats, Handling):
            sources = [
                source
                for source in self._space.areas.values()
                if self._fits(source, destination, format, way, has_narrow)
            ]
            for checks in (True, False):
                route = CopyRoute(destination, format, way, (), checks)
                if possible := tuple(source for source in sources if self._plans(route, source)):
                    yield route._replace(sources=possible)
                    break

    def _fits(
        self, source: Area, destination: Area, format: int, way: Handling, has_narrow: bool
    ) -> bool:
        """Return whether the handling is one for this pair, and the command surely legal."""
        if way not in (handling(source.format, destination.format, bit) for bit in (0, PRACT)):
            return False
        if source.format.wide != destination.format.wide:
            # QEMU refuses to insert or strip a wide guard, and a refusal can make it abort.
            return Quirk.SMALL_INSERT_BUFFER not in self._known
        # The proposals leave it unclear whether a wide format may be used without a wide guard.
        return source.format.wide or not (FORMATS[format].wide and has_narrow)

    def _plans(self, route: CopyRoute, source: Area) -> bool:
        first = self._space.whole(source)[:1]
        start = self._space.whole(route.destination)[1]
        job = self._job(route, 0, start, [first], CopyChoices(checked=route.checks))
        try:
            self._steps(job, self._facts_for(route))
        except InputError:
            return False
        return True

    def _job(
        self,
        route: CopyRoute,
        number: int,
        start: int,
        sources: Sequence[range],
        choices: CopyChoices,
    ) -> Job:
        ranges = RangeList()
        areas = []
        for blocks in sources:
            area, slba = self._space.locate(blocks.start)
            areas.append(area)
            checkable = area.format.pi_type and route.checks
            tag = storage_tag(area.format) if checkable else None
            ranges.add(slba, len(blocks), _template(area.nsid, tag, choices.fco))
        read = areas[0].format
        written = route.destination.format
        way = route.handling
        checks = CHECK_GUARD | CHECK_APP if choices.checked else 0
        pract = 0 if way is Handling.PASS else PRACT
        prinfor = pract | checks
        if choices.ref_checked and read.counts_tags and read.ref_bits:
            prinfor |= CHECK_REF
        prinfow = checks if way is Handling.PASS else PRACT
        destination = Destination(self._space.locate(start)[1], nsid=route.destination.nsid)
        if way.generates or (written.pi_type and route.checks):
            destination = replace(
                destination,
                app_tag=APP_TAG | tag_variant(number),
                app_tag_mask=APP_TAG_MASK,
                storage_tag=storage_tag(written),
            )
        can_check_storage = read.sts and all(area.namespace.stcr_supported for area in areas)
        return Job(
            destination,
            ranges,
            format=route.format,
            prinfor=prinfor if read.pi_type else 0,
            prinfow=prinfow if written.pi_type else 0,
            stcr=bool(choices.checked and can_check_storage),
            stcw=bool(choices.checked and way is Handling.PASS and written.sts),
            fua=choices.fua,
        )


@cache
def _template(nsid: int, storage: int | None, fco: bool) -> Range:
    """Return what the ranges of one namespace share. `storage` is None where no PI is checked."""
    plain = Range(0, 1, nsid=nsid, fco=fco)
    if storage is None:
        return plain
    return replace(plain, app_tag=APP_TAG, app_tag_mask=APP_TAG_MASK, storage_tag=storage)
