"""Copies and moves meet a late command, a replaced namespace, and a Copy that ignores reservations.

The oracle copies lists of blocks. Time passes with each command, so a late one can land anywhere in
a resumed job, or after its end.
"""

import os
import random
import tempfile
from pathlib import Path

import pytest
from hypothesis import event, given, settings
from hypothesis import strategies as st

from nvmecopy.errors import InputError, TransportError
from nvmecopy.host.blocks.io import require
from nvmecopy.host.copy import checkpoints
from nvmecopy.host.copy.options import CopyOptions
from nvmecopy.host.copy.run import prepare_run
from nvmecopy.host.device import Device
from nvmecopy.host.engine import loop
from nvmecopy.host.sharing.late_commands import LateCommands
from nvmecopy.plan.job import Destination, Job, Range
from nvmecopy.protocol.commands.io import Write
from nvmecopy.protocol.commands.reservations import ReservationRelease
from nvmecopy.protocol.opcodes import Io
from nvmecopy.protocol.protection.block_format import BlockFormat, Blocks
from nvmecopy.protocol.status import Status
from nvmecopy.sim.faults.triggers import Fault
from nvmecopy.sim.profiles.model import NamespaceProfile
from nvmecopy.sim.state.shared import SimBehavior
from nvmecopy.transport.base import Response, Transport
from tests.host.helpers import Batching, data, simulated
from tests.host.move.helpers import prepare, shift
from tests.host.sharing.helpers import Clock, other_host, reserve

SIZE = 96
seeds = st.integers(0, 1 << 32)


class Killed(BaseException):
    """The process is gone. It leaves the journal as it was at that moment."""


class Fabric(Transport):
    """One connection. A command that is late ends it, kills its process, or gets Linux's status."""

    name, nsid, max_depth = "fabric", 1, 4

    def __init__(self, lab, ending="lost"):
        self.lab, self.ending, self.end = lab, ending, None

    def execute(self, request):
        if self.end:
            raise self.end
        lab = self.lab
        lab.clock.now += lab.rng.choice([0, 0.01, 0.1])
        if not request.admin and request.sqe[0] in (Io.COPY, Io.WRITE):
            lab.writes += 1
            lab.before_write()
        try:
            return lab.device.transport.execute(request)
        except TransportError as error:
            lab.device.transport.controller.reset()
            if self.ending == "status":
                return Response(Status(0x371))
            self.end = Killed(lab.journal.read_bytes()) if self.ending == "kill" else error
            raise self.end from None

    def close(self):
        pass


class Lab:
    """A disk, and a job that overwrites its own sources."""

    def __init__(self, seed, folder, patch):
        self.rng = rng = random.Random(seed)
        self.clock, self.journal = Clock(patch), Path(folder, "journal")
        self.writes, self.before_write = 0, lambda: None
        patch.setenv("XDG_STATE_HOME", folder)
        patch.setattr(checkpoints, "CHECKPOINT_SECONDS", rng.choice([0, 1000]))
        patch.setattr(loop, "_POLL", 0)
        patch.setattr(os, "fsync", lambda _: None)
        self.device = simulated(
            fields={"mssrl": 4, "mcl": 4},
            namespaces=[NamespaceProfile(1, SIZE, BlockFormat(512), 0)],
            settings=SimBehavior(lies=["copy-ignores-reservations"]),
        )
        self.subsystem = self.device.transport.subsystem
        self.before = [rng.randbytes(512) for _ in range(SIZE)]
        write = Write(nsid=1, nlb=SIZE - 1)
        require(self.device, self.device.namespace(1), write, Blocks(b"".join(self.before), b""))
        self.moves = rng.random() < 0.5
        if self.moves:
            self.copies = [(30, rng.randint(20, 36), 30 + rng.choice([-13, -5, 6, 12]))]
        else:
            places = [rng.sample(range(0, SIZE, 32), 2) for _ in range(3)]
            self.copies = [(slba, rng.randint(9, 32), sdlba) for slba, sdlba in places]
        self.after = list(self.before)
        for slba, count, sdlba in self.copies:
            self.after[sdlba : sdlba + count] = self.after[slba : slba + count]

    def blocks(self):
        whole = data(self.device, 0, SIZE)
        return [whole[at : at + 512] for at in range(0, len(whole), 512)]

    def run(self, ending="lost", **options):
        """Start or resume the job. Returns its result, or None if it was killed."""
        options = {"via": self.rng.choice(["offload", "auto", "host"]), **options}
        options |= {"queue_depth": self.rng.choice([1, 4]), "resume": self.journal.exists()}
        device = Device(Batching(Fabric(self, ending)))
        if self.moves:
            run = prepare(device, shift(*self.copies[0]), self.journal, **options)
        else:
            jobs = [Job(Destination(to, nsid=1), [Range(slba, n)]) for slba, n, to in self.copies]
            run = prepare_run(device, jobs, CopyOptions(journal=self.journal, **options))
        try:
            return run.execute()
        except Killed as killed:
            self.journal.write_bytes(killed.args[0])
            return None

    def is_finished(self):
        """Whether the destinations are right. A move's spot check may mark nothing else."""
        return self.blocks() == self.after


def play(game, seed):
    with pytest.MonkeyPatch.context() as patch, tempfile.TemporaryDirectory() as folder:
        lab = Lab(seed, folder, patch)
        with lab.device:
            return game(lab, lab.rng)


def late_commands(lab, rng):
    for attempt in range(4):
        lab.subsystem.clear_faults()
        if attempt < 2:
            command, ms = rng.choice(["copy", "copy", "write"]), rng.choice([300, 2000, 40_000])
            lab.subsystem.inject(Fault("late", command=command, nth=rng.randint(1, 5), ms=ms))
        result = lab.run(rng.choice(["lost", "kill", "status"]))
        if result and result.ok:
            break
        lab.clock.now += rng.choice([0, 0, 1, 100])
    else:
        pytest.fail(f"A run without trouble did not finish: {result}")
    lab.clock.now += 100
    return lab.is_finished()


@settings(max_examples=settings.default.max_examples // 3)
@given(seeds)
def test_no_late_command_spoils_a_job_that_has_reported_success(seed):
    assert play(late_commands, seed)


def test_the_model_finds_wrong_blocks_if_nothing_waits(monkeypatch):
    monkeypatch.setattr(LateCommands, "wait", lambda *_: None)

    def spoilt(seed):
        try:
            return not play(late_commands, seed)
        except InputError:
            return False  # the journal's samples happened to show it

    assert any(map(spoilt, range(100)))


def replaced_namespace(lab, rng):
    command = rng.choice(["copy", "copy", "write", "flush", "read"])
    lab.subsystem.inject(Fault("replace-namespace", command=command, nth=rng.randint(1, 6)))
    old_name = lab.device.identifiers(1)
    try:
        result = lab.run(verify=rng.random() < 0.3)
    except TransportError as error:
        assert "has been replaced" in str(error) and not lab.writes
        return
    lab.subsystem.clear_faults()
    if lab.device.identifiers(1) == old_name:
        assert result.ok and lab.is_finished()
        return
    if result.ok:  # it came after the last write and the last check
        assert command == "read"
        return
    event("replaced")
    assert result.failure.kind == "transport" and "has been replaced" in result.failure.message
    # No resume goes on with the other disk, even by force.
    writes = lab.writes
    for force in (False, True):
        with pytest.raises(InputError):
            lab.run(force=force)
    assert lab.writes == writes


@settings(max_examples=settings.default.max_examples // 3)
@given(seeds)
def test_no_job_reports_success_on_a_disk_that_took_over_its_nsid(seed):
    play(replaced_namespace, seed)


def reservation(lab, rng):
    holder, moment = other_host(lab.subsystem), rng.choice([0, 0, 1, 2, 3])
    rtype = rng.randint(1, 6)

    def take():
        if lab.writes == moment:
            reserve(holder, rtype)

    take()
    lab.before_write = take
    result = lab.run(force=rng.random() < 0.5)
    assert result.failure.status == 0x083, result
    if not moment:
        assert (lab.writes, result.failure.done, result.failure.uncertain) == (0, (), ())
    holder.require(ReservationRelease(nsid=1, rtype=rtype), (1).to_bytes(8, "little"))
    assert lab.run().ok and lab.is_finished()


@settings(max_examples=settings.default.max_examples // 3)
@given(seeds)
def test_another_hosts_reservation_fails_the_job_and_its_release_lets_it_finish(seed):
    play(reservation, seed)
