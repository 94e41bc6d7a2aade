"""The catalogue. Each case states its own expected result, as the proposals give it."""

from __future__ import annotations

from nvmecopy.host.conform.cases import across, controller, edges, protection, within
from nvmecopy.host.conform.cases.case import Case, Cases
from nvmecopy.host.conform.probe import Skip
from nvmecopy.host.conform.scratch import Site

_CROSS = "descriptor format 2h or 3h"
_AREA = "a scratch area that is not zoned, and a descriptor format that suits it"

# Each family, and what a device needs for it to have any cases.
_FAMILIES = (
    ("data", within.data, _AREA),
    ("limit", edges.limits, _AREA),
    ("bounds", edges.bounds, _AREA),
    ("format", edges.formats, _AREA),
    ("cdfe", controller.cdfe, _CROSS),
    ("snsid", across.snsids, _CROSS),
    ("overlap", within.overlaps, _AREA),
    ("mixed", across.mixed, f"{_CROSS}, and scratch areas in two compatible namespaces"),
    ("pair", across.pairs, _CROSS),
    ("tags", controller.tag_order, "a scratch area with a 32b or 64b guard and a tag to check"),
    ("pi", protection.cases, "a scratch area with protection information"),
    ("unwritten", within.unwritten, f"Dataset Management, and {_AREA}"),
    ("dword0", within.dword0, _AREA),
    ("fco", across.fast_copy, _CROSS),
    ("zones", within.zones, "a scratch area in a zoned namespace"),
    ("counters", controller.counters, _AREA),
)


def catalogue(site: Site) -> Cases:
    """The cases that fit what the device advertises. A family that has none says why."""
    yield from controller.identify(site)
    if not site.controller.copy_formats:
        yield Case("copy", "Everything else.", Skip("The controller has no Copy command."))
        return
    for name, family, needs in _FAMILIES:
        cases = list(family(site))
        yield from cases or [Case(name, "The whole family.", Skip(f"It needs {needs}."))]
