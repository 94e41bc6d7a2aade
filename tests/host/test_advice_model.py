"""A user who does what each failure and refusal advises ends with the right data.

Between the runs, that user blunders: starts afresh under another journal, resumes from an old copy
of it, on this host or another, or restores a backup over the disk. The runs go through the command
line, and the user knows only what they print. The oracle copies lists of blocks.
"""

import os
import random
import re
import shutil
import tempfile
from pathlib import Path

import pytest
from hypothesis import event, given, settings
from hypothesis import strategies as st

from nvmecopy import files
from nvmecopy.host.blocks.io import read_blocks, require
from nvmecopy.host.copy import checkpoints, executor
from nvmecopy.host.device import Device
from nvmecopy.host.engine import loop
from nvmecopy.host.move import steps
from nvmecopy.protocol.commands.io import Flush, Write
from nvmecopy.protocol.protection.block_format import BlockFormat, Blocks, pieces
from nvmecopy.sim.faults.triggers import Fault
from nvmecopy.sim.profiles.model import NamespaceProfile
from nvmecopy.sim.state.shared import SimBehavior
from tests.host.helpers import lasting
from tests.host.pi_model import protect

SIZE = 64
PLAIN = BlockFormat(512)
PROTECTED = BlockFormat(512, 8, 1, extended=True)
LIES = ("drops-last-range", "copy-ignores-pract", "first-range-only", "hidden-pi", "no-dnr")
# The simulator keeps a write cache only while a fault that loses it is armed. This one never hits.
CACHE = Fault("power-loss", command="compare", lose_cache=True)


class Lab:
    """A disk of random blocks, and the command line that opens it."""

    def __init__(self, rng, nvmecopy, patch):
        self.rng = rng
        self.nvmecopy = nvmecopy
        self.format = rng.choice([PLAIN, PROTECTED])
        self.lies = rng.sample(LIES, rng.choice([0, 0, 1]))
        namespaces = [NamespaceProfile(1, SIZE, self.format, 0)]
        self.device = lasting(namespaces=namespaces, settings=SimBehavior(lies=self.lies))
        self.subsystem = self.device.transport.subsystem
        patch.setattr(self.device.transport, "close", lambda: None)
        patch.setattr(Device, "open", lambda *_, **__: self.connect())
        self.fill()

    def connect(self):
        self.device.transport.controller.reset()
        return Device(self.device.transport, 1)

    def fill(self):
        data = [self.rng.randbytes(512) for _ in range(SIZE)]
        metadata = [protect(self.format, block, b"", 0, 0, lba) for lba, block in enumerate(data)]
        device = self.connect()
        blocks = Blocks(b"".join(data), b"".join(metadata))
        require(device, device.namespace(1), Write(nsid=1, nlb=SIZE - 1), blocks)
        device.require(Flush(nsid=1))

    def content(self):
        """Each block's data as it is stored, also where a Read of it would fail."""
        with self.device.transport.controller._transaction as shared:
            lies = shared.settings
            shared.settings = SimBehavior()
        device = self.connect()
        data = pieces(read_blocks(device, device.namespace(1), 0, SIZE).data, 512)
        with self.device.transport.controller._transaction as shared:
            shared.settings = lies
        return data

    def make_trouble(self):
        rng = self.rng
        how = {"command": rng.choice(["copy", "any", "any", "flush"]), "nth": rng.randint(1, 6)}
        fault = rng.choice(
            [
                Fault("power-loss", lose_cache=True, **how),
                Fault("power-loss", lose_cache=True, **how),
                Fault("status", status=0x371, dnr=rng.random() < 0.5, **how),
                Fault("status", status=0x280, dnr=True, **how),
            ]
        )
        self.subsystem.inject(CACHE)
        self.subsystem.inject(fault)

    def run(self, *words):
        result = self.nvmecopy(" ".join(words))
        event(f"exit code {result.code}")
        return result.code, " ".join((result.out + result.err).split())


class MoveJob:
    def __init__(self, rng):
        self.count = rng.randint(12, 36)
        low = rng.randint(0, 12)
        self.slba, self.sdlba = rng.sample([low, low + rng.choice([1, 2, 5, 9])], 2)
        self.journal = "journal"

    def line(self):
        return f"move sim:lab --range {self.slba}+{self.count} -d {self.sdlba}"

    def outcome(self, disk):
        """The blocks that the job must leave, by LBA. What it vacates may hold anything."""
        wanted = dict(enumerate(disk))
        for lba in range(self.slba, self.slba + self.count):
            del wanted[lba]
        return wanted | dict(enumerate(disk[self.slba : self.slba + self.count], self.sdlba))


class CopyJob:
    """Copies between four areas, which often overwrite each other's sources."""

    def __init__(self, rng):
        areas = range(0, SIZE, 16)
        self.copies = [rng.sample(areas, 2) for _ in range(rng.randint(2, 4))]
        self.first = 0  # of the copies that the user still runs
        self.journal = rng.choice(["journal", None])

    def line(self):
        documents = [
            f"{{destination: {{slba: {to}}}, ranges: [{{slba: {slba}, count: 16}}]}}"
            for slba, to in self.copies[self.first :]
        ]
        Path("ranges.yaml").write_text("\n---\n".join(documents))
        return "copy sim:lab --ranges ranges.yaml"

    def outcome(self, disk):
        disk = list(disk)
        for slba, to in self.copies:
            disk[to : to + 16] = disk[slba : slba + 16]
        return dict(enumerate(disk))


class User:
    def __init__(self, lab, job, patch):
        self.lab = lab
        self.job = job
        self.patch = patch
        self.rng = lab.rng
        self.via = self.rng.choice(["offload", "offload", "auto"])
        self.checks = "--verify" if lab.lies else self.rng.choice(["", "--verify"])
        self.pi_flags = ""
        self.resume = ""
        self.wanted = job.outcome(lab.content())
        self.backups = []
        self.has_restored = False
        self.bad_lba = None

    def run(self, journal, resume):
        flags = f"--journal {journal} {resume}" if journal else ""
        return self.lab.run(self.job.line(), flags, f"--via {self.via}", self.checks, self.pi_flags)

    def spoil_a_source_block(self):
        self.bad_lba = self.job.slba + self.rng.randrange(self.job.count)
        kinds = ["unreadable", "bad-ref-tag"] if self.lab.format.pi_type else ["unreadable"]
        self.lab.subsystem.inject(Fault(self.rng.choice(kinds), lba=self.bad_lba))

    def follow(self, text):
        """Do as a failure says. Returns False if it says that the job cannot go on."""
        text = text.partition("Next:")[2]
        if "Do not resume it" in text:
            return False
        if "Add --resume" in text:
            self.resume = "--resume"
        if "--via host" in text:
            self.via = "host"
        if found := re.search(r"Leave out the copies before copy (\d+)", text):
            self.job.first += int(found[1]) - 1
        if found := re.search(r"give '(-P \d+ -p \d+)'", text):
            self.pi_flags = found[1]
        if found := re.search(r"give its data up with 'nvmecopy (.*?)'", text):
            line = found[1].replace("DEVICE", "sim:lab").replace("LBA", str(self.bad_lba))
            assert self.lab.run(line)[0] == 0
            assert self.lab.run("flush sim:lab")[0] == 0
            self.wanted[self.bad_lba + self.job.sdlba - self.job.slba] = bytes(512)
        return True

    def blunder(self):
        """Do something wrong. Returns whether the job has finished by it."""
        rng = self.rng
        job = self.job
        moves = isinstance(job, MoveJob)
        choice = rng.choice(["afresh", "old copy", "old copy", "other host", "restore"])
        if choice == "afresh" and moves:
            return self.attempt(f"journal-{rng.getrandbits(32)}", "") == 0
        if choice == "old copy" and self.backups:
            return self.attempt(rng.choice(self.backups), "--resume") == 0
        if choice == "other host" and self.backups:
            home = os.environ["XDG_STATE_HOME"]
            self.patch.setenv("XDG_STATE_HOME", os.path.abspath(f"host-{rng.getrandbits(32)}"))
            code = self.attempt(rng.choice(self.backups), "--resume")
            if code == 2:  # otherwise the job goes on there
                self.patch.setenv("XDG_STATE_HOME", home)
            return code == 0
        if choice == "restore" and self.bad_lba is None:
            return self.restore_a_backup()
        return False

    def attempt(self, journal, resume):
        """Run with a wrong journal, which must be refused or do no harm. Returns the exit code."""
        before = None if self.bad_lba is not None else self.lab.content()
        code, text = self.run(journal, resume)
        if code == 2:
            event("a blunder is refused")
            assert before is None or self.lab.content() == before
            if found := re.search(r"and its journal, '(.*?)'", text):
                assert os.path.samefile(found[1], self.job.journal)
        elif code:
            self.job.journal = journal
            assert self.follow(text)
        return code

    def restore_a_backup(self):
        self.lab.fill()
        self.has_restored = True
        restored = self.lab.content()
        self.wanted = self.job.outcome(restored)
        self.backups = []
        code, text = self.run(self.job.journal, "--resume")
        if code != 2:  # which is right only if the journal had recorded nothing
            return code == 0 or not self.follow(text)
        event("a restored disk is refused")
        assert self.lab.content() == restored
        assert "another name" in text
        self.job.journal = f"journal-{self.rng.getrandbits(32)}"
        self.resume = ""
        return False

    def back_up_the_journal(self):
        self.backups.append(f"backup-{self.rng.getrandbits(32)}")
        shutil.copy(self.job.journal, self.backups[-1])

    def judge(self):
        disk = self.lab.content()
        assert [lba for lba, data in self.wanted.items() if disk[lba] != data] == []


def play(seed, nvmecopy, patch):
    rng = random.Random(seed)
    lab = Lab(rng, nvmecopy, patch)
    job = rng.choice([MoveJob, MoveJob, CopyJob])(rng)
    user = User(lab, job, patch)
    if isinstance(job, MoveJob) and not lab.lies and rng.random() < 0.3:
        user.spoil_a_source_block()
    for attempt in range(8):
        if attempt < 3:
            lab.make_trouble()
        code, text = user.run(job.journal, user.resume)
        if code == 2 and (found := re.search(r"restored or given up, delete '(.*?)'", text)):
            assert user.has_restored
            os.unlink(found[1])
            continue
        lab.subsystem.clear_faults()
        assert code != 2, text
        if code == 0:
            break
        if not user.follow(text):
            event("told to stop")
            return
        if job.journal:
            finished = user.blunder()
            if finished:
                break
            if os.path.exists(job.journal):
                user.back_up_the_journal()
    else:
        pytest.fail(f"Following the advice did not finish the job: {text}")
    user.judge()
    # Once the job is done, no old journal and no second run of a move may undo it.
    user.bad_lba = None
    for backup in user.backups:
        user.attempt(backup, "--resume")
    if isinstance(job, MoveJob):
        user.attempt("once-more", "")
    user.judge()


@settings(max_examples=settings.default.max_examples // 3)
@given(st.integers(0, 1 << 32))
def test_following_the_advice_ends_with_the_right_data(nvmecopy, seed):
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.setenv("XDG_STATE_HOME", folder)
        patch.setattr(files, "_sync", lambda *_: None)
        patch.setattr(checkpoints, "CHECKPOINT_SECONDS", 0)
        patch.setattr(executor, "_FIRST_PAUSE", 0)
        patch.setattr(loop, "_POLL", 0)
        # So that shifts of 1 and 2 blocks take two passes.
        patch.setattr(steps, "FEW_STEPS", 4)
        patch.setattr(steps, "MOST_SAVED", 8 * 512)
        play(seed, nvmecopy, patch)
