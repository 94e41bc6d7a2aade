"""What a probe's script checks after the Copy: the rules of evaluator.py, as lines for bash."""

from __future__ import annotations

from collections.abc import Iterator

from nvmecopy.conform import patterns, rules
from nvmecopy.conform.evaluator import copied_metadata, inconclusive_statuses
from nvmecopy.conform.probe import Expect, Verdict
from nvmecopy.conform.scripts.builder import block, choice, status_words, unchanged
from nvmecopy.conform.scripts.probe_script import CopiedBlock, ProbeScript
from nvmecopy.protocol.commands.copy import TagOrder
from nvmecopy.protocol.commands.zones import (
    Zone,
    ZoneManagementReceive,
    ZoneReportHeader,
    ZoneState,
)
from nvmecopy.protocol.identify.facts import Atomicity
from nvmecopy.protocol.protection import pi
from nvmecopy.protocol.protection.block_format import BlockFormat
from nvmecopy.protocol.status import Code


def send_and_judge(script: ProbeScript, order: TagOrder, expect: Expect, found: Verdict) -> None:
    """Add the Copy and its checks. If `found` broke only a "should", that is a fault too."""
    strict = found.broken == "should"
    allowed = list(expect.statuses)
    if not strict:
        allowed += [*expect.tolerated, *expect.unclear]
    about_dword0 = found.rule == rules.COMPLETION and not strict
    # Only at this verbosity does nvme-cli print Dword 0 of a command that fails.
    script.send(order, *(["-vv"] if about_dword0 else []))
    script.add(f"inconclusive {status_words(inconclusive_statuses(script.probe, expect))}")
    script.add(f"expect {status_words(allowed)}")
    if script.probe.condition or script.probe.dulbe:  # either could keep blocks from being read
        script.add("put_back")
    copied = list(_after_success(script, strict))
    failed = list(_after_failure(script, expect, strict))
    if about_dword0:
        failed = [*_dword0(script, expect), *failed]
    if set(allowed) == {Code.SUCCESS}:
        checks = copied
    elif Code.SUCCESS not in allowed:
        checks = failed
    else:
        checks = ["if [[ $status == 000h ]]; then", *_indented(copied)]
        checks += ["else", *_indented(failed), "fi"]
    if checks:
        script.explain("Check the destination. NSID:LBA is the content that was written there.")
        script.add(*checks)
    script.explain("Check that other blocks are as they were.")
    script.add(*(unchanged(area, lba) for area, lba in script.bystanders()))


def _copy_of(script: ProbeScript, move: CopiedBlock) -> str:
    """Return the data and metadata that a block must have once it is copied."""
    hole = script.holes.get(move.origin)
    source = hole or block(move.source, move.source_lba)
    format = script.area.format
    if move.source.format.data_size != format.data_size:
        return move.origin  # no PI can be worked out, and such a range is refused anyway
    metadata, free = copied_metadata(script.probe, source, move.lba, deallocated=bool(hole))
    return choice(script.data_of(move), metadata_pattern(format, metadata, free))


def _after_success(script: ProbeScript, strict: bool) -> Iterator[str]:
    probe = script.probe
    area = script.area
    if probe.overlaps and not strict and rules.CROSS_NAMESPACE not in script.setup.proposals:
        return  # the result may be undefined
    for move in script.moves:
        if probe.overlaps:  # the ranges may run in any order
            choices = " ".join(dict.fromkeys(each.origin for each in script.moves))
        else:
            choices = _copy_of(script, move)
        yield f"holds {area.nsid} {move.lba} {choices}"
    if area.zoned:
        yield from _read_write_pointer(script)
        follows = f"full || pointer == {script.destination.stop}"
        yield f'(({follows})) || fault "the write pointer is at LBA $pointer."'


def _read_write_pointer(script: ProbeScript) -> Iterator[str]:
    """Yield lines that set `pointer` and `full` for the destination's zone."""
    zone = patterns.destination(script.area)
    size = ZoneReportHeader.SIZE + Zone.SIZE
    report = ZoneManagementReceive(nsid=script.area.nsid, slba=zone, numd=size // 4 - 1)
    yield f"must {script.command(report, read=size)}  # Report Zones"
    yield f"number state output {ZoneReportHeader.SIZE + 1} 1"
    yield f"number pointer output {ZoneReportHeader.SIZE + 24} 8"
    yield f"full=$((state >> 4 == {ZoneState.FULL:d}))"


def _after_failure(script: ProbeScript, expect: Expect, strict: bool) -> Iterator[str]:
    probe = script.probe
    area = script.area
    atomicity = Atomicity.of(script.setup.controller, area.namespace.identify)
    atomic = atomicity.covers(probe.sdlba, probe.total)
    # Beyond one atomic write, a block that is neither old nor new breaks only a "should".
    old_or_new = (atomic or strict) and not probe.overlaps
    if area.zoned:
        yield from _read_write_pointer(script)
    for move in script.moves:
        barred = move.range in expect.barred
        if barred and atomic:
            yield from _old_or(script, move.lba)
        elif barred:
            yield f"lacks {area.nsid} {move.lba} {move.origin}"
        elif old_or_new:
            yield from _old_or(script, move.lba, script.data_of(move))
    if old_or_new:
        for lba in script.sourceless:
            yield from _old_or(script, lba)


def _old_or(script: ProbeScript, lba: int, new: str = "") -> Iterator[str]:
    """Yield the check that a block of the destination is as it was, or else holds `new`."""
    nsid = script.area.nsid
    if not script.area.holds(lba):
        return
    if not script.area.zoned:
        yield f"holds {nsid} {lba} {nsid}:{lba} {new}".rstrip()
        return
    unwritten = f"((!full && pointer <= {lba}))"
    if new:
        yield f"{unwritten} || holds {nsid} {lba} {new}"
    else:
        yield f'{unwritten} || fault "the write pointer has passed LBA {lba}."'


def _dword0(script: ProbeScript, expect: Expect) -> Iterator[str]:
    """Yield lines that count the ranges which arrived, and compare Dword 0 with that."""
    yield '[[ $dw0 ]] || give_up "this nvme-cli does not print Dword 0 of a failed command."'
    yield "claimed=$dw0"
    yield "arrived=0"
    for index, (entry, first) in enumerate(script.probe.placed()):
        if any(first <= lba < first + entry.blocks for lba in script.sourceless):
            break
        # A range of a long Copy that has no block in the sample gets the benefit of the doubt.
        tests = [f"((arrived == {index}))"]
        for move in script.moves:
            if move.range == index:
                tests.append(f"has {script.area.nsid} {move.lba} {_copy_of(script, move)}")
        yield f"{' && '.join(tests)} && arrived={index + 1}"
    right = "claimed <= arrived"
    if expect.exact_dword0 and expect.faulty:
        # A faulty range can reach the media before its fault is found.
        right += f" && (claimed == arrived || claimed >= {min(expect.faulty)})"
    elif expect.exact_dword0:
        right += f" && (claimed == arrived || arrived == {len(script.probe.ranges)})"
    yield f'(({right})) || fault "Dword 0 is $claimed, and $arrived ranges were copied."'


def metadata_pattern(format: BlockFormat, metadata: bytes, free: str | None) -> str:
    """Return metadata in hexadecimal, with ? for the digits of the PI's field `free`."""
    if not free or not format.pi_type or len(metadata) != format.metadata_size:
        return metadata.hex()
    (fields,) = pi.unpack(format, metadata)
    ones = format.ref_mask if free == "ref_tag" else (1 << format.guard) - 1
    low = pi.pack(format, [fields._replace(**{free: 0})], metadata).hex()
    high = pi.pack(format, [fields._replace(**{free: ones})], metadata).hex()
    return "".join(one if one == other else "?" for one, other in zip(low, high, strict=True))


def _indented(lines: list[str]) -> list[str]:
    return [f"  {line}" for line in lines or [":"]]
