"""What OCP's Datacenter NVMe SSD Specification 2.6 asks of Copy, by its requirement IDs.

Only a drive that claims that specification must meet these, so they warn unless the user says so.
"""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from nvmecopy.conform import patterns, rules
from nvmecopy.conform.cases import conditions, controller, identify, limits
from nvmecopy.conform.cases.case import COPIES, Case, Cases, first_targets, place, targets
from nvmecopy.conform.harness import Harness
from nvmecopy.conform.probe import Change, Condition, Expect, Probe, Skip, Verdict, passthru_line
from nvmecopy.conform.probe_builders import fit, probe, source_range
from nvmecopy.conform.scratch import Area, TestSetup
from nvmecopy.conform.scratch_io import block_command
from nvmecopy.conform.scripts.builder import ScriptBuilder
from nvmecopy.protocol.commands.admin import GetLogPage
from nvmecopy.protocol.commands.copy import describe_formats
from nvmecopy.protocol.commands.io import DatasetManagement, DatasetRange, WriteZeroes
from nvmecopy.protocol.entries import ALL_NAMESPACES
from nvmecopy.protocol.identify.controller import Oncs
from nvmecopy.protocol.logs import Effects, Log, SmartLog
from nvmecopy.protocol.opcodes import Io
from nvmecopy.text.wording import describe_seconds
from nvmecopy.transport.base import Request

_LONGEST_COMMAND = 8  # seconds
_EFFECTS_LOG_SIZE = 4096
_COPY_EFFECTS = (256 + Io.COPY) * Effects.SIZE  # the I/O commands follow the admin commands


def format_0h(setup: TestSetup) -> Case:
    formats = setup.controller.copy_formats
    return identify.fact(
        setup,
        "ocp/NVMe-OPT-16",
        rules.OCP_COPY,
        wording="Copy in ONCS, and format 0h in OCFS",
        observed=f"the Copy formats are {describe_formats(formats)}",
        holds=formats & 1,
        test=f"oncs & {Oncs.COPY:#x} && ocfs & 1",
    )


def cases(setup: TestSetup) -> Cases:
    """Yield the cases of a controller that has Copy."""
    about = "Copy's entry in the Commands Supported and Effects log."
    wording = "a log in which Copy is supported"
    yield Case("ocp/STD-LOG-6", about, _effects, Expect(rules.OCP_EFFECTS), wording)
    for area, format in first_targets(setup):
        made = fit(setup, probe(area, format, source_range(area, 2, 2), reserved_bits=True))
        expect = Expect(rules.OCP_RESERVED)
        about = "Reserved bits are set in Dword 2 and in the descriptor."
        name = f"ocp/NVMe-OPT-14/{place(area, format)}"
        yield Case(name, about, partial(_reserved_bits, made, expect), expect)
    for area, format in first_targets(setup, zoned=False):
        yield from _over_zeros(setup, area, format)
    for area, format in targets(setup, zoned=False)[:1]:
        yield from _duration(area, format)
    if setup.disruptive:
        yield from _media_errors(setup)


def _effects(harness: Harness) -> Verdict:
    log = GetLogPage(nsid=ALL_NAMESPACES, lid=Log.EFFECTS, numd=_EFFECTS_LOG_SIZE // 4 - 1)
    response = harness.device.send(log, read=_EFFECTS_LOG_SIZE)
    if not response.status.ok:
        observed = str(response.status._replace(dnr=False))
    elif Effects.decode(response.data[_COPY_EFFECTS:][: Effects.SIZE]).csupp:
        return Verdict("a log in which Copy is supported")
    else:
        observed = "a log in which Copy is not supported"
    script = ScriptBuilder(harness.setup)
    script.require_copy()
    script.explain("Read the log, and Copy's entry in it.")
    script.add(script.command(log, read=_EFFECTS_LOG_SIZE), "expect 000h")
    script.add(f"number effects output {_COPY_EFFECTS} {Effects.SIZE}")
    script.check("effects & 1", "CSUPP is clear for Copy")
    sent = passthru_line(log, f"--data-len={_EFFECTS_LOG_SIZE}")
    return Verdict(observed, "shall", response.status.code, sent=sent, script=script.finish())


def _need_a_sound_copy(harness: Harness, plain: Probe) -> None:
    """Skip a case whose Copy fails anyway, so that OCP's rule is not blamed for that."""
    if harness.examine(plain, COPIES).broken:
        raise Skip("The same Copy fails without what this case adds.")


def _reserved_bits(made: Probe, expect: Expect, harness: Harness) -> Verdict:
    _need_a_sound_copy(harness, made._replace(reserved_bits=False))
    # The proposals make the host clear these bits, so even wrong data breaks only OCP's rule.
    return harness.examine(made, expect)._replace(rule=expect.rule)


def _over_zeros(setup: TestSetup, area: Area, format: int) -> Cases:
    """Yield Copies to blocks that were just deallocated, in each of the two ways."""
    made = fit(setup, probe(area, format, source_range(area, 8, patterns.HOLE_BLOCKS)))
    blocks = range(made.sdlba, made.sdlba + made.total)
    write_zeroes = block_command(area, WriteZeroes, blocks).replace(deac=True)
    deallocate = DatasetManagement(nsid=area.nsid, ad=True)
    extent = DatasetRange(slba=blocks.start, llb=len(blocks))
    ways = []
    if setup.controller.oncs & Oncs.WRITE_ZEROES:
        request = Request(bytes(write_zeroes))
        ways.append(("NVMe-IO-6", rules.OCP_WRITE_ZEROES, "Write Zeroes with DEAC", request))
    if setup.controller.oncs & Oncs.DATASET_MANAGEMENT:
        request = Request(bytes(deallocate), data=bytes(extent))
        ways.append(("TRIM-2", rules.OCP_DEALLOCATE, "Dataset Management", request))
    for requirement, rule, way, request in ways:
        condition = Condition(f"the destination's deallocation by {way}", (Change(request),))
        expect = Expect(rule)
        yield Case(
            f"ocp/{requirement}/{place(area, format)}",
            f"A Copy to blocks that {way} has just deallocated.",
            partial(_under_condition, made._replace(condition=condition), expect),
            expect,
        )


def _under_condition(made: Probe, expect: Expect, harness: Harness) -> Verdict:
    _need_a_sound_copy(harness, made._replace(condition=None))
    # Blocks that stay zero break the proposals too, so that verdict keeps their rule.
    return harness.examine(made, expect)


def _duration(area: Area, format: int) -> Cases:
    made = limits.largest(area, format)
    if made:
        about = f"The time of one Copy of {made.total} blocks, with nothing else in flight."
        wording = f"at most {_LONGEST_COMMAND} s"
        yield Case("ocp/CTO-3", about, partial(_time, made), Expect(rules.OCP_TIMEOUT), wording)


@contextmanager
def _stopwatch(times: list[float]) -> Iterator[None]:
    started = time.monotonic()
    yield
    times.append(time.monotonic() - started)


def _time(made: Probe, harness: Harness) -> Verdict:
    times: list[float] = []
    if harness.examine(made, COPIES, _stopwatch(times)).broken:
        raise Skip("The Copy that it would time fails.")
    if times[0] <= _LONGEST_COMMAND:
        return Verdict(f"at most {_LONGEST_COMMAND} s")  # the same words in every run
    script = harness.script(made)
    script.add("started=$(date +%s%3N)")
    script.send("big")
    script.add("milliseconds=$(($(date +%s%3N) - started))")
    script.add('[[ $status == 000h ]] || give_up "the Copy failed with $status."')
    script.check(f"milliseconds <= {_LONGEST_COMMAND * 1000}", "it took $milliseconds ms")
    return Verdict(
        describe_seconds(times[0]), "shall", sent=harness.line(made, "big"), script=script.finish()
    )


def _media_errors(setup: TestSetup) -> Cases:
    for case in list(conditions.unreadable(setup))[:1]:
        assert isinstance(case.trial, Probe)
        yield Case(
            "ocp/NVMe-IO-14",
            "SMART's media errors, around a Read and a Copy of a block that the host has marked.",
            partial(_count_media_errors, case.trial, case.expect),
            Expect(rules.OCP_MEDIA_ERRORS),
            "they do not rise",
        )


def _count_media_errors(made: Probe, expect: Expect, harness: Harness) -> Verdict:
    log = controller.CounterLog(controller.SMART, SmartLog, ("media_errors",))
    rises: list[tuple[int, ...]] = []
    if harness.examine(made, expect, log.rise(harness, rises)).broken:
        raise Skip("It needs a controller that passes unreadable/source.")
    ((rise,),) = rises
    if not rise:
        return Verdict("they do not rise")
    script = log.script(harness, made, rise=0)
    return Verdict(f"they rise by {rise}", "shall", sent=harness.line(made, "big"), script=script)
