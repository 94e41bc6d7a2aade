"""The catalogue. Each case states its own expected result, as the proposals give it."""

from __future__ import annotations

from collections.abc import Iterable

from nvmecopy.conform import rules
from nvmecopy.conform.cases import (
    block_io,
    conditions,
    controller,
    cross_namespace,
    identify,
    limits,
    ocp,
    protection,
    same_namespace,
)
from nvmecopy.conform.cases.case import Case, Cases
from nvmecopy.conform.probe import Expect, Skip
from nvmecopy.conform.scratch import TestSetup

_CROSS = "descriptor format 2h or 3h"
_AREA = "a scratch area, and a descriptor format that suits it"
_PLAIN = "a scratch area that is not zoned"

_TWO_AREAS = f"{_CROSS}, and scratch areas in two compatible namespaces"
_WIDE_TAG = "a scratch area with a 32b or 64b guard and a tag to check"
_PI = "a scratch area with PI, and a descriptor format for its guard"

# Each family, its chief rule, and what a device needs for it to have any cases.
_FAMILIES = (
    ("data", same_namespace.data, rules.DATA, _AREA),
    ("limit", limits.limits, rules.LIMITS, _AREA),
    ("bounds", limits.bounds, rules.BOUNDS, _AREA),
    ("format", limits.formats, rules.FORMAT, _AREA),
    ("cdfe", controller.cdfe, rules.CDFE, _CROSS),
    ("snsid", cross_namespace.snsids, rules.SNSID, _CROSS),
    ("overlap", same_namespace.overlaps, rules.SHARED_BLOCKS, _PLAIN),
    ("mixed", cross_namespace.mixed, rules.PAIRING, _TWO_AREAS),
    ("pair", cross_namespace.pairs, rules.PAIRING, _CROSS),
    ("tags", controller.tag_order, rules.WIDE_TAGS, _WIDE_TAG),
    ("pi", protection.cases, rules.CHECKS, _PI),
    ("unwritten", same_namespace.unwritten, rules.UNWRITTEN, f"Dataset Management, and {_PLAIN}"),
    ("dword0", same_namespace.dword0, rules.COMPLETION, _AREA),
    ("fco", cross_namespace.fast_copy, rules.FAST_COPY, _CROSS),
    ("zones", same_namespace.zones, rules.ZONES, "a scratch area in a zoned namespace"),
    ("counters", controller.counters, rules.SMART, _AREA),
)
_DISRUPTIVE = (conditions.write_protection, conditions.unreadable, conditions.reservations)


def _sides(*names: str) -> str:
    return " ".join(f"pi/{side}-{name}" for name in names for side in ("read", "write"))


# The rules that have cases only on some devices, by what they need.
_NEEDS = {
    "a scratch area without PI": "data/prinfo-ignored format/no-pi pair/plain",
    "a scratch area with PI": "format/fits-guard pair/pass pair/replace pair/pract-mismatch "
    "unwritten/checked dword0/guard",
    "a scratch area with PI, and both widths of descriptor": "format/wrong-guard",
    "a scratch area with Type 1 PI": "pi/wrong-ilbrt pi/read-wrong-eilbrt pi/write-stale-ref",
    "a scratch area with Type 1 or 2 PI": "pi/read-ref-tag pi/read-ref-tag-off",
    "a scratch area with Type 2 PI": "pi/replace-rollover pi/write-ref-tag pi/write-ref-tag-off "
    + _sides("other-ref", "ref-top", "rollover", "ref-runs-on"),
    "a scratch area with Type 3 PI": _sides("type3-ref"),
    "a scratch area with a reference tag": _sides("no-escape"),
    "a scratch area with a storage tag, and STCRS for the read side": _sides(
        "storage-tag", "storage-tag-off", "storage-top"
    ),
    "a scratch area whose LBSTM masks part of its storage tag": _sides("storage-masked"),
    "ELBAS, and a scratch area with a storage tag or a wide guard": "lbafee/off",
    "two scratch areas of one format": "mixed/order mixed/own-after-other mixed/same-lbas",
    "two scratch areas of one format, with different MSSRLs, and format 2h or 3h": (
        "limit/source-mssrl limit/destination-mssrl"
    ),
    "two scratch areas whose formats cannot be copied between": (
        "pair/incompatible mixed/incompatible-later"
    ),
    "two scratch areas of one block size, one with PI alone as metadata and one with none": (
        "pair/insert pair/strip pair/pract-missing mixed/pi-and-none"
    ),
    _PLAIN: "data/from-above bounds/destination-across-end bounds/destination-high ocp/CTO-3",
    f"{_PLAIN} and ends with its namespace": "bounds/last-source bounds/last-destination",
    f"{_PLAIN} and spans more than 2^32 blocks": "bounds/above-32-bits",
    f"{_PLAIN} and has PI": "io/read-guard io/write-pract",
    "an MSRC above 0": "limit/past-mssrl-later",
    "an MSSRL below 65535": "limit/one-past-mssrl",
    "a scratch area that format 2h or 3h suits": "cdfe/disabled cdfe/enabled",
    "both 2h and 3h, and a scratch area that one suits": "cdfe/other-enabled",
    "a scratch area with PI, and format 0h or 1h for its guard": "pi/pract-mismatch",
    _AREA: "status/dnr ocp/NVMe-OPT-14",
    f"Write Zeroes, and {_PLAIN}": "ocp/NVMe-IO-6",
    f"Dataset Management, and {_PLAIN}": "ocp/TRIM-2",
    "descriptor format 0h or 1h": "cdfe/not-needed",
    "an inactive NSID": "snsid/inactive",
    "a namespace without blocks, such as Key Value": "snsid/no-blocks",
    "a namespace that supports DULBE": "unwritten/dulbe unwritten/dulbe-written",
    "NVMCSA, and a power-fail unit of 2 blocks or more": "dword0/atomic",
    "endurance groups": "counters/endurance-group",
    "format 0h or 1h, and a DEVICE that is no kernel node, such as pci: or tcp://": (
        "dnsid/zero dnsid/broadcast dnsid/above-nn dnsid/inactive"
    ),
    f"--disruptive, {_PLAIN}, and the feature in the controller": (
        "protect/destination unreadable/source reservation/holder ocp/NVMe-IO-14"
    ),
    "--disruptive, write protection, 2h or 3h, and two areas of one format": "protect/source",
    "--disruptive, and reservations over NVMe/TCP": "reservation/destination",
    "--disruptive, reservations over NVMe/TCP, 2h or 3h, and two areas of one format": (
        "reservation/source"
    ),
}


def catalogue(setup: TestSetup) -> Cases:
    """Yield the cases that fit what the device advertises. A family that has none says why."""
    yield from identify.cases(setup)
    for nsid, reason in setup.left_out.items():
        yield Case(f"scratch/ns{nsid}", "The namespace.", Skip(f"It has no area, as {reason}"))
    if not setup.controller.copy_formats:
        yield Case("copy", "Everything else.", Skip("The controller has no Copy command."))
        yield ocp.format_0h(setup)
        return
    for name, family, rule, needs in _FAMILIES:
        skipped = Case(name, "The whole family.", Skip(f"It needs {needs}."), Expect(rule))
        yield from list(family(setup)) or [skipped]
    yield from limits.destination_nsids(setup)
    yield from controller.retry(setup)
    yield from block_io.cases(setup)
    yield from conditions.lbafee(setup)
    if setup.disruptive:
        for family in _DISRUPTIVE:
            yield from family(setup)
    yield ocp.format_0h(setup)
    yield from ocp.cases(setup)


def rule_of(name: str) -> str:
    """Return the first two parts of a case's name, which are the same on every device."""
    return "/".join(name.split("/")[:2])


def missing_rules(cases: Iterable[Case]) -> dict[str, str]:
    """Return the rules that a catalogue has no case for, each with what it needs."""
    present = {rule_of(case.name) for case in cases}
    return {
        rule: f"It needs {needs}."
        for needs, names in _NEEDS.items()
        for rule in names.split()
        # A family that is skipped whole has said what it needs.
        if present.isdisjoint((rule, rule.partition("/")[0], "copy"))
    }
