"""PI in plain Read and Write, which the proposals define Copy's two sides by."""

from __future__ import annotations

from functools import partial

from nvmecopy.conform import patterns, probe_builders, rules
from nvmecopy.conform.cases.case import Case, Cases, refused
from nvmecopy.conform.harness import Harness
from nvmecopy.conform.probe import BashScript, Expect, ReproLine, Verdict
from nvmecopy.conform.scratch import SOUND, Area, TestSetup
from nvmecopy.conform.scratch_io import Unusable, block_command
from nvmecopy.conform.scripts.builder import ScriptBuilder, block, status_words, unchanged
from nvmecopy.conform.scripts.checks import metadata_pattern
from nvmecopy.host.blocks import io
from nvmecopy.protocol.commands.io import Read, Write
from nvmecopy.protocol.entries import Sqe
from nvmecopy.protocol.protection import pi
from nvmecopy.protocol.status import Code


def cases(setup: TestSetup) -> Cases:
    for area in setup.areas.values():
        if area.format.pi_type and not area.zoned:
            expect = refused(Code.GUARD_CHECK, rules.CHECKS)
            about = "A Read of a wrong guard."
            yield Case(f"io/read-guard/ns{area.nsid}", about, partial(_read, area), expect)
            name = f"io/write-pract/ns{area.nsid}"
            trial = partial(_write, area)
            yield Case(name, "A Write with PRACT.", trial, Expect(rules.INSERTION), "new PI")


def scratch(area: Area) -> Case:
    """Return the case that a run adds for an area in which plain Read and Write have failed."""
    return Case(
        f"scratch/ns{area.nsid}",
        "Write and Read in the scratch area.",
        partial(_write_and_read, area),
        Expect(rules.SCRATCH),
        "blocks that keep their data",
    )


def _write_and_read(area: Area, harness: Harness) -> Verdict:
    lbas = range(area.slba, area.slba + SOUND)
    try:
        harness.scratch[area.nsid].fill(lbas)
    except Unusable as trouble:
        script = ScriptBuilder(harness.setup)
        script.explain("Write some blocks, and read them back.")
        if area.zoned:
            script.reset_zones(area)
        for lba in lbas:
            script.add(script.write_block(area, lba), "expect 000h")
        for lba in lbas:
            script.add(unchanged(area, lba))
        return Verdict(str(trouble), "shall", script=script.finish())
    return Verdict("blocks that keep their data")


def _flags(area: Area, lba: int, *more: str) -> tuple[str, ...]:
    return f"--namespace-id={area.nsid}", f"--start-block={lba}", *more


def _read(area: Area, harness: Harness) -> Verdict:
    lba = area.slba + patterns.Flaw.GUARD
    harness.scratch[area.nsid].fill([lba])
    read = block_command(area, Read, range(lba, lba + 1)).replace(prinfo=pi.CHECK_GUARD)
    status = io.send(harness.device, area.namespace, read)[0].status._replace(dnr=False)
    if status.code == Code.GUARD_CHECK:
        return Verdict(str(status), status=status.code)
    script = ScriptBuilder(harness.setup)
    script.explain("Write a block with a wrong guard, and read it with the guard check on.")
    script.fill(area, [lba])
    script.add(f"read_block {area.nsid} {lba} {_dword_12(read)}")
    script.add(f"expect {status_words([Code.GUARD_CHECK])}")
    sent = ReproLine("read", _flags(area, lba, f"--prinfo={pi.CHECK_GUARD}"))
    observed = str(status) if status.code else "success"
    return Verdict(observed, "shall", status.code, sent=sent, script=script.finish())


def _write(area: Area, harness: Harness) -> Verdict:
    format = area.format
    lba = area.slba + patterns.SPARE
    area_io = harness.scratch[area.nsid]
    area_io.fill([lba])
    write = block_command(area, Write, range(lba, lba + 1))
    write = write.replace(prinfo=pi.PRACT, lbat=probe_builders.NEW_APP_TAG)
    old = area_io.block(lba)
    status = io.send(harness.device, area.namespace, write, old)[0].status._replace(dnr=False)
    now = area_io.changes([lba]).get(lba, old)
    area_io.undo([lba])
    wanted = pi.unpack(format, pi.generate(format, old, write.tags, write.lbat))[0]
    # The reference tag is left out, as a controller may ignore it on Type 3.
    if status.ok and now.metadata and pi.unpack(format, now.metadata)[0][:3] == wanted[:3]:
        return Verdict("new PI", status=status.code)
    flags = _flags(area, lba, "--count=1", "--data=/dev/zero", f"--prinfo={pi.PRACT}")
    sent = ReproLine("write", (*flags, f"--app-tag={write.lbat:#x}"))
    observed = str(status)
    if status.ok:
        observed = "success, but the PI is not the command's"
    script = _write_script(harness.setup, area, write)
    return Verdict(observed, "shall", status.code, sent=sent, script=script)


def _write_script(setup: TestSetup, area: Area, write: Write) -> BashScript:
    format = area.format
    lba = write.slba
    script = ScriptBuilder(setup)
    script.explain("Write a block, and then again with PRACT and another application tag.")
    script.fill(area, [lba])
    command = script.write_block(area, lba, _dword_12(write), f"--cdw15={write.lbat:#x}")
    if format.pi_only:  # the controller makes all of the metadata, so the host sends none
        command = f"metadata_by_controller {command}"
    script.add(command, "expect 000h")
    wanted = pi.generate(format, block(area, lba), write.tags, write.lbat)
    pattern = metadata_pattern(format, wanted, "ref_tag")
    script.add(f"holds {area.nsid} {lba} '{area.nsid}:{lba}/{pattern}'")
    return script.finish()


def _dword_12(command: Read | Write) -> str:
    return f"--cdw12={Sqe.from_bits(command.bits).cdw12:#x}"
