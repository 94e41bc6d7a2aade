"""The controller's own state: CDFE, the order of the 80-bit tags, DNR, and its counters."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from nvmecopy.conform import probe_builders, rules
from nvmecopy.conform.cases.case import COPIES, Case, Cases, first_targets, place, refused, targets
from nvmecopy.conform.harness import Harness
from nvmecopy.conform.probe import Expect, Probe, ReproLine, Skip, Verdict, passthru_line
from nvmecopy.conform.probe_builders import fit, probe, source_range
from nvmecopy.conform.scratch import TestSetup
from nvmecopy.errors import DeviceError
from nvmecopy.protocol.commands.admin import GetLogPage
from nvmecopy.protocol.commands.copy import CROSS_FORMATS, format_mask
from nvmecopy.protocol.entries import ALL_NAMESPACES
from nvmecopy.protocol.logs import EnduranceGroupLog, Log, SmartLog
from nvmecopy.protocol.status import Code

_CROSS = format_mask(CROSS_FORMATS)
_UNUSED = 0b11  # in CDFE
_ENDURANCE_GROUPS = 1 << 4  # in CTRATT


def cdfe(setup: TestSetup) -> Cases:
    supported = setup.controller.ocfs & _CROSS
    if not supported:
        return
    for name, about, value in (
        ("set", "Enable every format that can be.", supported),
        ("clear", "Enable no format.", 0),
        ("unused-bits", "Set bits 1:0 too, which the controller must ignore.", supported | _UNUSED),
    ):
        wording = f"CDFE reads back as {value & ~_UNUSED:#x}"
        yield Case(f"cdfe/{name}", about, partial(_read_back, value), Expect(rules.CDFE), wording)
    for area, format in first_targets(setup):
        where = place(area, format)
        made = fit(setup, probe(area, format, source_range(area, 2, 2)))
        if format not in CROSS_FORMATS:
            about = f"Format {format}h, which needs no enabling, with CDFE clear."
            yield Case(f"cdfe/not-needed/{where}", about, made._replace(cdfe=0))
            continue
        disabled = refused(Code.INVALID_FIELD, rules.FORMAT)
        own = 1 << format
        about = f"Format {format}h with CDFE clear."
        yield Case(f"cdfe/disabled/{where}", about, made._replace(cdfe=0), disabled)
        about = f"Format {format}h with only its own bit of CDFE set."
        yield Case(f"cdfe/enabled/{where}", about, made._replace(cdfe=own))
        if other := supported & ~own:
            about = f"Format {format}h with only the other bit of CDFE set."
            yield Case(f"cdfe/other-enabled/{where}", about, made._replace(cdfe=other), disabled)


def _read_back(value: int, harness: Harness) -> Verdict:
    try:
        harness.features.write_cdfe(value)
        now = harness.device.behavior().cdfe
    except DeviceError as error:
        found = Verdict(str(error.status._replace(dnr=False)), "shall", error.status.code)
    else:
        found = Verdict(
            f"CDFE reads back as {now:#x}", None if now == value & ~_UNUSED else "shall"
        )
    if not found.broken:
        return found
    return found._replace(steps=harness.features.read_back_steps(value))


def tag_order(setup: TestSetup) -> Cases:
    if next(probe_builders.tag_order_probes(setup), None):
        yield Case(
            "tags/byte-order",
            "One checked command in each byte order. The others use the order that works.",
            _tag_order,
            Expect(rules.WIDE_TAGS),
            "one byte order is accepted, and the other is not",
        )


def _tag_order(harness: Harness) -> Verdict:
    if isinstance(harness.tag_orders, Skip):
        raise harness.tag_orders
    made, seen = harness.tag_orders
    accepted = [order for order in seen if seen[order].status.ok]
    if accepted == ["big"]:
        return Verdict("big-endian, as libnvme sends it")
    if accepted == ["little"]:
        return Verdict("little-endian: give other commands --tag-order little")
    told = ", and ".join(f"{order}-endian gives {seen[order].status.name}" for order in seen)
    return Verdict(told, "shall", steps=harness.steps(made, "little" if accepted else "big"))


def retry(setup: TestSetup) -> Cases:
    for area, _ in targets(setup)[:1]:
        trial = partial(_dnr, probe(area, 0xF, source_range(area, 1)))
        about = "A Copy in a reserved descriptor format, which no retry can help."
        yield Case("status/dnr", about, trial, Expect(rules.RETRY), "DNR is set", advice=True)


def _dnr(made: Probe, harness: Harness) -> Verdict:
    found = harness.examine(made, refused(Code.INVALID_FIELD, rules.FORMAT))
    if found.broken:
        raise Skip("It needs a controller that passes format/unsupported.")
    if found.dnr:
        return found._replace(observed="DNR is set")
    steps = harness.steps(made, "big")
    return found._replace(
        observed="DNR is clear", broken="should", readings=rules.NO_DNR, steps=steps
    )


def _counts(log: GetLogPage, harness: Harness) -> tuple[int, int]:
    """Return the read and write commands that the SMART or Endurance Group log has counted."""
    response = harness.device.send(log, read=SmartLog.SIZE)  # both logs are of this size
    if not response.status.ok:
        raise Skip(f"The log cannot be read: {response.status}.")
    raw = response.data[: SmartLog.SIZE]
    if log.lid == Log.SMART:
        smart = SmartLog.decode(raw)
        return smart.host_read_commands, smart.host_write_commands
    group = EnduranceGroupLog.decode(raw)
    return group.host_read_cmds, group.host_write_cmds


@contextmanager
def _rise(log: GetLogPage, harness: Harness, rises: list[tuple[int, int]]) -> Iterator[None]:
    """Add to `rises` how much the two counts grow within the block."""
    before = _counts(log, harness)
    yield
    after = _counts(log, harness)
    rises.append((after[0] - before[0], after[1] - before[1]))


def counters(setup: TestSetup) -> Cases:
    for area, format in targets(setup)[:1]:
        made = probe(area, format, *(source_range(area, 3 * n, 2) for n in range(3)))
        made = fit(setup, made)
        # RAE leaves pending events for the driver.
        smart = GetLogPage(
            nsid=ALL_NAMESPACES, lid=Log.SMART, numd=SmartLog.SIZE // 4 - 1, rae=True
        )
        logs = [("smart", rules.SMART, smart)]
        group = area.namespace.identify.endgid
        if group and setup.controller.ctratt & _ENDURANCE_GROUPS:
            command = smart.replace(nsid=0, lid=Log.ENDURANCE_GROUP, lsi=group)
            logs.append(("endurance-group", rules.ENDURANCE, command))
        for name, rule, log in logs:
            about = "Host Read Commands and Host Write Commands, around one Copy."
            trial = partial(_count, log, made)
            yield Case(f"counters/{name}", about, trial, Expect(rule), "both rise by 1")


def _count(log: GetLogPage, made: Probe, harness: Harness) -> Verdict:
    if harness.examine(made, COPIES).broken:
        raise Skip("The Copy that it would count fails.")
    rises: list[tuple[int, int]] = []
    for _ in range(3):  # other I/O can only add to them
        harness.examine(made, COPIES, _rise(log, harness, rises))
    if (1, 1) in rises:
        return Verdict("both rise by 1")
    control: list[tuple[int, int]] = []
    area_io = harness.scratch[made.area.nsid]
    lbas = [made.sdlba]
    with _rise(log, harness, control):
        area_io.undo(lbas)
        area_io.changes(lbas)
    if control != [(1, 1)] or len(set(rises)) != 1:
        raise Skip(
            "The counters lag, or other I/O moves them: a Read and a Write do not add 1 each."
        )
    show = ReproLine("smart-log", ())
    if log.lid != Log.SMART:
        show = passthru_line(log, f"--data-len={EnduranceGroupLog.SIZE}")
    reads, writes = rises[0]
    steps = (show, *harness.steps(made, "big"), show)
    return Verdict(f"reads rise by {reads}, and writes by {writes}", "shall", steps=steps)
