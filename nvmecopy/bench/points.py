"""The points that a benchmark measures: a shape of Copy, a queue depth, and one of the two ways."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import product
from random import Random
from typing import NamedTuple

from nvmecopy.conform.scratch import Area, named_areas, survey
from nvmecopy.errors import InputError
from nvmecopy.host.blocks.io import carries_metadata
from nvmecopy.host.device import Device
from nvmecopy.plan.job import Destination, Job, Range
from nvmecopy.plan.plan import Plan, Via
from nvmecopy.plan.planner import plan_host, plan_offload

_MAX_BYTES = 256 << 20  # of the sources, so that filling them takes seconds
_IN_MEMORY = 32 << 20  # bytes of an area on a throwaway simulator
_MAX_JOB_RANGES = 4096  # so that planning takes less time than measuring


class Point(NamedTuple):
    """One thing to time. No count is 0's based."""

    source: Area
    destination: Area
    blocks: int  # in one range
    ranges: int  # in one command
    depth: int
    via: Via


def choose_areas(device: Device, scratch: Sequence[Range]) -> list[Area]:
    """Return the areas to use, the one with the sources first, or refuse them."""
    named = named_areas(device, scratch)
    areas = [named[device.resolve_nsid(item.nsid)] for item in scratch]
    if not scratch and not device.transport.traits.persistent:
        free = [area for area in survey(device, ()).areas.values() if not area.zoned]
        free = [area for area in free if area.format == free[0].format][:2]
        areas = [a._replace(blocks=min(a.blocks, _IN_MEMORY // a.format.data_size)) for a in free]
    if not areas:
        raise InputError(
            f"The benchmark overwrites blocks of {device.name}. Say which may be lost with "
            "--scratch NSID:SLBA+COUNT, and again for a second namespace."
        )
    for area in areas:
        if area.zoned:
            raise InputError(f"--scratch {area}: zones cannot be rewritten. Use another namespace.")
        if not carries_metadata(device, area.namespace):
            cause = f"{device.name} cannot carry its separate metadata, so no copy can be checked"
            raise InputError(f"--scratch {area}: {cause}. Use another namespace.")
    return areas


def points(
    areas: Sequence[Area],
    blocks: Sequence[int] | None,
    ranges: Sequence[int],
    depths: Sequence[int],
    vias: Sequence[Via],
) -> Iterator[Point]:
    """Return every combination of the four axes, for each destination."""
    first = areas[0]
    size = first.format.data_size
    half = min(first.blocks // 2, _MAX_BYTES // size)
    source = first._replace(blocks=half - half % 8)  # both halves keep an alignment to 4 KiB
    destinations = [source._replace(slba=source.end), *areas[1:]]
    blocks = blocks or sorted({max(1, (kib << 10) // size) for kib in (4, 16, 64)})
    return map(Point._make, product([source], destinations, blocks, ranges, depths, vias))


def plan_point(device: Device, point: Point) -> Plan:
    """Plan a job of the point's commands, from scattered sources. InputError says why not."""
    source, destination, blocks, ranges, depth, via = point
    length = blocks * ranges
    nsid = destination.nsid
    room = min(source.blocks, destination.blocks)
    if source.format.data_size != destination.format.data_size:
        raise InputError(f"Namespaces {source.nsid} and {nsid} differ in block size.")
    max_depth = device.transport.traits.max_depth
    if depth > max_depth:
        raise InputError(f"{device.name} takes a depth of at most {max_depth}.")
    if depth * length > room:
        cap = f"which --scratch sets, up to {_MAX_BYTES >> 20} MiB"
        raise InputError(f"The commands in flight need more than {room} source blocks, {cap}.")
    commands = max(depth, min(room // length, _MAX_JOB_RANGES // ranges))
    # The seed is fixed, so that both ways copy the same blocks in the same order.
    places = Random(0).sample(range(source.blocks // blocks), commands * ranges)
    sources = [Range(source.slba + at * blocks, blocks, nsid=source.nsid) for at in places]
    job = Job(Destination(destination.slba, nsid=nsid), sources)
    # With a lower MSRC and no preferred alignment, the planner's commands have the point's shape.
    facts = device.facts({source.nsid, nsid})
    limits = destination.namespace.identify
    narrowed = limits.replace(msrc=min(limits.msrc, ranges - 1), npwg=0, npwa=0)
    namespaces = {**facts.namespaces, nsid: destination.namespace._replace(identify=narrowed)}
    facts = facts._replace(namespaces=namespaces)
    if via == Via.HOST:
        return plan_host(job, nsid, facts, length)
    plan = plan_offload(job, nsid, facts, device.max_transfer)
    for name, wanted, limit, unit in (
        ("MSRC", ranges, limits.msrc + 1, "ranges in a Copy"),
        ("MSSRL", blocks, limits.mssrl, "blocks in a range"),
        ("MCL", length, limits.mcl, "blocks in a Copy"),
    ):
        if wanted > limit:
            raise InputError(f"Namespace {nsid}'s {name} limits the {unit} to {limit}.")
    if any((step.blocks, len(step.origins)) != (length, ranges) for step in plan.steps(0)):
        raise InputError("A limit or a workaround would split it: see 'nvmecopy caps DEVICE'.")
    return plan
