"""PI in plain Read and Write, which the proposals define Copy's two sides by."""

from __future__ import annotations

from functools import partial

from nvmecopy.conform import patterns, probe_builders, rules
from nvmecopy.conform.cases.case import Case, Cases, refused
from nvmecopy.conform.harness import Harness
from nvmecopy.conform.probe import Expect, ReproLine, Verdict
from nvmecopy.conform.scratch import Area, TestSetup
from nvmecopy.conform.scratch_io import block_command
from nvmecopy.host.blocks import io
from nvmecopy.protocol.commands.io import Read, Write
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


def _flags(area: Area, lba: int, *more: str) -> tuple[str, ...]:
    return f"--namespace-id={area.nsid}", f"--start-block={lba}", *more


def _read(area: Area, harness: Harness) -> Verdict:
    lba = area.slba + patterns.Flaw.GUARD
    harness.scratch[area.nsid].fill([lba])
    read = block_command(area, Read, range(lba, lba + 1)).replace(prinfo=pi.CHECK_GUARD)
    status = io.send(harness.device, area.namespace, read)[0].status._replace(dnr=False)
    if status.code == Code.GUARD_CHECK:
        return Verdict(str(status), status=status.code)
    steps = (ReproLine("read", _flags(area, lba, f"--prinfo={pi.CHECK_GUARD}")),)
    return Verdict(str(status) if status.code else "success", "shall", status.code, steps=steps)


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
    steps = (
        ReproLine("write", (*flags, f"--app-tag={write.lbat:#x}")),
        ReproLine("read", _flags(area, lba, "--show-pi")),
    )
    observed = str(status)
    if status.ok:
        observed = "success, but the PI is not the command's"
    return Verdict(observed, "shall", status.code, steps=steps)
