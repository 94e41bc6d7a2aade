"""The catalogue. Each case states its own expected result, as the proposals give it."""

from __future__ import annotations

from nvmecopy.conform.cases import controller, cross_namespace, limits, protection, same_namespace
from nvmecopy.conform.cases.case import Case, Cases
from nvmecopy.conform.probe import Skip
from nvmecopy.conform.scratch import TestSetup

_CROSS = "descriptor format 2h or 3h"
_AREA = "a scratch area that is not zoned, and a descriptor format that suits it"

# Each family, and what a device needs for it to have any cases.
_FAMILIES = (
    ("data", same_namespace.data, _AREA),
    ("limit", limits.limits, _AREA),
    ("bounds", limits.bounds, _AREA),
    ("format", limits.formats, _AREA),
    ("cdfe", controller.cdfe, _CROSS),
    ("snsid", cross_namespace.snsids, _CROSS),
    ("overlap", same_namespace.overlaps, _AREA),
    ("mixed", cross_namespace.mixed, f"{_CROSS}, and scratch areas in two compatible namespaces"),
    ("pair", cross_namespace.pairs, _CROSS),
    ("tags", controller.tag_order, "a scratch area with a 32b or 64b guard and a tag to check"),
    ("pi", protection.cases, "a scratch area with protection information"),
    ("unwritten", same_namespace.unwritten, f"Dataset Management, and {_AREA}"),
    ("dword0", same_namespace.dword0, _AREA),
    ("fco", cross_namespace.fast_copy, _CROSS),
    ("zones", same_namespace.zones, "a scratch area in a zoned namespace"),
    ("counters", controller.counters, _AREA),
)


def catalogue(setup: TestSetup) -> Cases:
    """The cases that fit what the device advertises. A family that has none says why."""
    yield from controller.identify(setup)
    if not setup.controller.copy_formats:
        yield Case("copy", "Everything else.", Skip("The controller has no Copy command."))
        return
    for name, family, needs in _FAMILIES:
        cases = list(family(setup))
        yield from cases or [Case(name, "The whole family.", Skip(f"It needs {needs}."))]
