"""The controller's own state: CDFE, the order of the 80-bit tags, DNR, and its counters."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

from nvmecopy.conform import probe_builders, rules
from nvmecopy.conform.cases.case import COPIES, Case, Cases, first_targets, place, refused, targets
from nvmecopy.conform.harness import Harness
from nvmecopy.conform.probe import BashScript, Expect, Probe, Skip, Verdict
from nvmecopy.conform.probe_builders import fit, probe, source_range
from nvmecopy.conform.scratch import TestSetup
from nvmecopy.conform.scripts.builder import ScriptBuilder, status_words
from nvmecopy.errors import DeviceError
from nvmecopy.protocol.commands.admin import GetLogPage
from nvmecopy.protocol.commands.copy import CROSS_FORMATS, format_mask
from nvmecopy.protocol.entries import ALL_NAMESPACES
from nvmecopy.protocol.features import HostBehavior
from nvmecopy.protocol.logs import EnduranceGroupLog, Log, SmartLog
from nvmecopy.protocol.status import Code
from nvmecopy.protocol.wire import Wire

_CROSS = format_mask(CROSS_FORMATS)
_UNUSED = 0b11  # in CDFE
_ENDURANCE_GROUPS = 1 << 4  # in CTRATT
# RAE leaves pending events for the driver.
SMART = GetLogPage(nsid=ALL_NAMESPACES, lid=Log.SMART, numd=SmartLog.SIZE // 4 - 1, rae=True)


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
    script = ScriptBuilder(harness.setup)
    script.read_field("ocfs")
    script.require(f"!({value & _CROSS} & ~ocfs)", "this drive lacks one of the formats")
    script.explain("Set CDFE, and read it back. It is put back afterwards.")
    script.change_behavior("cdfe", value, must=False)
    script.add("expect 000h", "get_behavior output")
    script.read_output("cdfe", HostBehavior, "cdfe")
    script.check(f"cdfe == {value & ~_UNUSED}", "CDFE reads back as $cdfe")
    return found._replace(script=script.finish())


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
    script = harness.script(made)
    for order in seen:
        script.send(order)
        script.add(f"{order}=$status")
    script.add(
        "[[ $big != $little && ($big == 000h || $little == 000h) ]] ||",
        '  fault "big-endian tags give $big, and little-endian tags give $little."',
    )
    sent = harness.line(made, "little" if accepted else "big")
    return Verdict(told, "shall", sent=sent, script=script.finish())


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
    script = harness.script(made)
    script.send("big")
    script.add(f"expect {status_words([Code.INVALID_FIELD])}")
    script.check("dnr", "DNR is clear")
    return found._replace(
        observed="DNR is clear",
        broken="should",
        readings=rules.NO_DNR,
        sent=harness.line(made, "big"),
        script=script.finish(),
    )


class CounterLog(NamedTuple):
    """Some counters, and the log that holds them."""

    command: GetLogPage
    layout: type[Wire]
    fields: tuple[str, ...]

    def read(self, harness: Harness) -> list[int]:
        size = self.layout.SIZE
        response = harness.device.send(self.command, read=size)
        if not response.status.ok:
            raise Skip(f"The log cannot be read: {response.status}.")
        log = self.layout.decode(response.data[:size])
        return [getattr(log, field) for field in self.fields]

    @contextmanager
    def rise(self, harness: Harness, rises: list[tuple[int, ...]]) -> Iterator[None]:
        """Add to `rises` how much the counters grow within the block."""
        before = self.read(harness)
        yield
        after = self.read(harness)
        rises.append(tuple(new - old for old, new in zip(before, after, strict=True)))

    def script(self, harness: Harness, made: Probe, rise: int) -> BashScript:
        """Return a script which checks that the probe adds `rise` to each counter."""
        script = harness.script(made)
        self._read_in_script(script, "before")
        script.send("big")
        self._read_in_script(script, "after")
        for field in self.fields:
            script.add(f"rise=$((after_{field} - before_{field}))")
            script.check(f"rise == {rise}", f"{self.layout.FIELDS[field].title} rose by $rise")
        return script.finish()

    def _read_in_script(self, script: ScriptBuilder, when: str) -> None:
        script.explain(f"Read the counters {when} it. Other I/O must not move them meanwhile.")
        script.add(f"must {script.command(self.command, read=self.layout.SIZE)}")
        for field in self.fields:
            script.read_output(f"{when}_{field}", self.layout, field)


def counters(setup: TestSetup) -> Cases:
    for area, format in targets(setup)[:1]:
        made = probe(area, format, *(source_range(area, 3 * n, 2) for n in range(3)))
        made = fit(setup, made)
        smart = CounterLog(SMART, SmartLog, ("host_read_commands", "host_write_commands"))
        logs = [("smart", rules.SMART, smart)]
        group = area.namespace.identify.endgid
        if group and setup.controller.ctratt & _ENDURANCE_GROUPS:
            # This log is as long as the SMART log.
            command = SMART.replace(nsid=0, lid=Log.ENDURANCE_GROUP, lsi=group)
            log = CounterLog(command, EnduranceGroupLog, ("host_read_cmds", "host_write_cmds"))
            logs.append(("endurance-group", rules.ENDURANCE, log))
        for name, rule, log in logs:
            about = "Host Read Commands and Host Write Commands, around one Copy."
            trial = partial(_count, log, made)
            yield Case(f"counters/{name}", about, trial, Expect(rule), "both rise by 1")


def _count(log: CounterLog, made: Probe, harness: Harness) -> Verdict:
    if harness.examine(made, COPIES).broken:
        raise Skip("The Copy that it would count fails.")
    rises: list[tuple[int, ...]] = []
    for _ in range(3):  # other I/O can only add to them
        harness.examine(made, COPIES, log.rise(harness, rises))
    if (1, 1) in rises:
        return Verdict("both rise by 1")
    control: list[tuple[int, ...]] = []
    area_io = harness.scratch[made.area.nsid]
    lbas = [made.sdlba]
    with log.rise(harness, control):
        area_io.undo(lbas)
        area_io.changes(lbas)
    if control != [(1, 1)] or len(set(rises)) != 1:
        raise Skip(
            "The counters lag, or other I/O moves them: a Read and a Write do not add 1 each."
        )
    reads, writes = rises[0]
    return Verdict(
        f"reads rise by {reads}, and writes by {writes}",
        "shall",
        sent=harness.line(made, "big"),
        script=log.script(harness, made, rise=1),
    )
