"""A run that is stopped anywhere and resumed ends as one that was never stopped."""

import json
import os
import random
import signal
import subprocess
import sys

import pytest

from nvmecopy.cli.main import run
from nvmecopy.host.blocks.io import read_blocks
from nvmecopy.host.copy import checkpoints
from nvmecopy.host.copy.executor import Executor
from nvmecopy.host.device import Device
from nvmecopy.sim.faults.triggers import Fault
from nvmecopy.sim.profiles.model import Profile
from nvmecopy.sim.subsystem import create_image
from tests.helpers import ROOT
from tests.host.sharing.helpers import Clock
from tests.transport.helpers import serving

# The second copy overwrites the first one's sources, so repeating too much would show.
JOBS = """\
destination: {nsid: 3, slba: 5000}
ranges: [{slba: 0, count: 30}, {nsid: 1, slba: 7, count: 21}]
---
destination: {nsid: 3, slba: 0}
ranges: [{slba: 200, count: 40}]
---
destination: {nsid: 7, slba: 0}
ranges: [{nsid: 4, slba: 9, count: 30}]
"""
COPIES = 16  # commands in JOBS
POINTS = random.Random(4130).sample(range(1, COPIES + 1), 5)


class Lab:
    def __init__(self, folder):
        self.image, self.journal, self.ranges = (folder / n for n in ("a.img", "j.json", "r.yaml"))
        create_image(str(self.image), Profile(fields={"mssrl": 4, "mcl": 8}))
        self.ranges.write_text(JOBS)
        self.device = f"sim:{self.image}"

    def line(self, device=None):
        return f"copy {device or self.device} --ranges {self.ranges} --journal {self.journal}"

    def inject(self, fault):
        with Device.open(self.device) as device:
            device.transport.subsystem.inject(fault)

    def state(self):
        with Device.open(self.device) as device:
            areas = [(3, 0, 50), (3, 4999, 60), (7, 0, 40)]
            content = [read_blocks(device, device.namespace(n), *area) for n, *area in areas]
            return content, device.behavior().cdfe


@pytest.fixture
def lab(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoints, "CHECKPOINT_SECONDS", 0)
    return Lab(tmp_path)


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    lab = Lab(tmp_path_factory.mktemp("whole"))
    blank = lab.state()
    assert run(lab.line().split()) == 0
    assert lab.state() != blank
    return lab.state()


def at_copy(monkeypatch, nth, action):
    """Calls `action` just before the nth Copy is submitted."""
    task = Executor.task
    seen = []

    def watched(executor, step):
        seen.append(step)
        if len(seen) == nth:
            action()
        return task(executor, step)

    monkeypatch.setattr(Executor, "task", watched)


@pytest.mark.parametrize("depth", [1, 3])
@pytest.mark.parametrize("nth", [n for n in POINTS if n < 13])
def test_after_ctrl_c(lab, nvmecopy, monkeypatch, uninterrupted, nth, depth):
    at_copy(monkeypatch, nth, lambda: os.kill(os.getpid(), signal.SIGINT))
    stopped = nvmecopy(lab.line(), "--queue-depth", depth, "-o", "json")
    assert (stopped.code, stopped.json["failure"]["uncertain"]) == (130, [])
    assert 0 < stopped.json["blocks_copied"] < 121
    assert lab.state()[1] == 0
    resumed = nvmecopy(lab.line(), "--resume", "-o", "json")
    assert resumed.json["blocks_resumed"] == stopped.json["blocks_copied"]
    assert (resumed.code, lab.state()) == (0, uninterrupted)


KILLED = """
import os, sys
from nvmecopy.cli.main import run
from nvmecopy.host.copy import checkpoints
from nvmecopy.transport.simulator import SimulatorTransport
checkpoints.CHECKPOINT_SECONDS, execute, left = 0, SimulatorTransport.execute, int(sys.argv[1])
def watched(device, request):
    global left
    response = execute(device, request)
    left -= not request.admin and request.sqe[0] == 0x19
    if left <= 0:
        os.kill(os.getpid(), 9)
    return response
SimulatorTransport.execute = watched
run(sys.argv[2:])
"""


@pytest.mark.parametrize("nth", POINTS)
def test_after_kill_9(lab, nvmecopy, uninterrupted, nth):
    command = [sys.executable, "-c", KILLED, str(nth), *lab.line().split(), "--queue-depth=2"]
    assert subprocess.run(command, cwd=ROOT, capture_output=True).returncode == -9
    assert lab.state()[1] == 0b100
    assert (nvmecopy(lab.line(), "--resume", "--verify").code, lab.state()) == (0, uninterrupted)


@pytest.mark.parametrize("nth", POINTS)
def test_after_a_device_error(lab, nvmecopy, uninterrupted, nth):
    lab.inject(Fault("status", status=0x280, dnr=True, nth=nth, range=0))
    stopped = nvmecopy(lab.line(), "--queue-depth=3")
    assert (stopped.code, "Add --resume" in stopped.err) == (1, True)
    assert (nvmecopy(lab.line(), "--resume").code, lab.state()) == (0, uninterrupted)


@pytest.mark.parametrize("nth", POINTS)
def test_after_a_lost_connection(lab, nvmecopy, monkeypatch, uninterrupted, nth):
    Clock(monkeypatch)  # so that the wait for late commands takes no time
    with serving(lab.image) as server:
        at_copy(monkeypatch, nth, server.fabric.drop_all)
        assert nvmecopy(lab.line(server.url)).code == 3
        assert nvmecopy(lab.line(server.url), "--resume").code == 0
    assert lab.state() == uninterrupted


@pytest.mark.parametrize("seconds", [0, 1000])
@pytest.mark.parametrize("nth", POINTS)
def test_after_a_power_loss_that_empties_the_cache(
    lab, nvmecopy, monkeypatch, uninterrupted, nth, seconds
):
    monkeypatch.setattr(checkpoints, "CHECKPOINT_SECONDS", seconds)
    lab.inject(Fault("power-loss", nth=nth, block=1, lose_cache=True))
    assert nvmecopy(lab.line()).code == 3
    assert (nvmecopy(lab.line(), "--resume").code, lab.state()) == (0, uninterrupted)


def test_after_a_failed_verification_the_bad_blocks_are_copied_again(lab, nvmecopy, uninterrupted):
    lab.inject(Fault("corrupt", nth=2))
    assert nvmecopy(lab.line(), "--verify").code == 1
    assert (nvmecopy(lab.line(), "--verify", "--resume").code, lab.state()) == (0, uninterrupted)


def test_resuming_a_finished_run_sends_nothing(lab, nvmecopy, uninterrupted):
    assert nvmecopy(lab.line(), "-o", "json").json["command_count"] == COPIES
    again = nvmecopy(lab.line(), "--resume", "-o", "json").json
    assert (again["ok"], again["command_count"], lab.state()) == (True, 0, uninterrupted)


def edit(**changes):
    return lambda lab: lab.journal.write_text(
        json.dumps(json.loads(lab.journal.read_text()) | changes)
    )


def other_device(lab):
    lab.image.unlink()
    create_image(str(lab.image), Profile(fields={"mssrl": 4, "mcl": 8}))


@pytest.mark.parametrize(
    ("change", "flags", "words"),
    [
        (lambda lab: lab.ranges.write_text(JOBS.replace("200", "201")), "--resume", "another job"),
        (lambda lab: None, "--resume --app-tag 1", "another job"),
        (other_device, "--resume", "another device"),
        (lambda lab: None, "", "unfinished run"),
        (lambda lab: lab.journal.unlink(), "--resume", "no such journal"),
        (lambda lab: lab.journal.write_text("my notes"), "", "not a journal"),
        (edit(version=4), "--resume", "newer nvmecopy"),
        (edit(blocks=52), "--resume", "damaged"),
        (edit(job="1"), "--resume", "damaged"),
    ],
    ids=range(9),
)
def test_a_journal_that_does_not_fit_is_refused(lab, nvmecopy, change, flags, words):
    lab.inject(Fault("status", status=0x280, dnr=True, nth=2))
    assert nvmecopy(lab.line()).code == 1
    change(lab)
    before = lab.state(), lab.journal.exists() and lab.journal.read_bytes()
    result = nvmecopy(f"{lab.line()} {flags}")
    assert (result.code, words in result.err) == (2, True)
    assert (lab.state(), lab.journal.exists() and lab.journal.read_bytes()) == before


def test_a_journal_that_cannot_be_written_stops_the_run_before_it_starts(lab, nvmecopy):
    before, lab.journal = lab.state(), lab.journal / "nowhere" / "j.json"
    assert (nvmecopy(lab.line()).code, lab.state()) == (2, before)
