"""Live input: what is shown after how many ticks, while the input has not ended."""

import json
import os
import subprocess
import sys

import pytest

from nvmecopy.capture import reader
from nvmecopy.capture.source.live import TICK, Watch
from tests.capture.helpers import OFFSETS, RANGES, SQE, paste
from tests.capture.wire import Conversation, pcap
from tests.helpers import ROOT, capture

SETUP = "nvme_setup_cmd: nvme0: qid=1, cmdid={}, nsid=1, cmd=(nvme_cmd_read slba=8, len=0)\n"
DONE = "nvme_complete_rq: nvme0: qid=1, cmdid={}, res=0x0, status=0x281\n"


class Script:
    """A pipe and its clock. Bytes are what the writer writes, and a number is a wait in ticks."""

    def __init__(self, steps):
        self._steps = [step.encode() if isinstance(step, str) else step for step in steps]
        self.ticks = 0.0
        self.ended = False

    def read1(self, _):
        while self._steps and not isinstance(self._steps[0], bytes):
            self.ticks += self._steps.pop(0)
        self.ended = not self._steps
        return self._steps.pop(0) if self._steps else b""

    read = read1

    def comes_within(self, seconds):
        if not self._steps or isinstance(self._steps[0], bytes):
            return True
        passed = min(max(seconds, 0) / TICK, self._steps[0])
        self.ticks += passed
        self._steps[0] -= passed
        if self._steps[0] > 0:
            return False
        del self._steps[0]
        return True


@pytest.fixture
def follow(monkeypatch):
    """Returns each record of a script, after the time at which it came: None is the input's end."""

    def run(*steps):
        script = Script(steps)
        monkeypatch.setattr("nvmecopy.capture.source.live.monotonic", lambda: script.ticks * TICK)
        watch = Watch(-1, lambda: None)
        watch.comes_within = script.comes_within
        monkeypatch.setattr(Watch, "of", lambda *_: watch)
        records = reader.decode_all([script], catch_up=lambda: None)
        return [(None if script.ended else script.ticks * TICK, record) for record in records]

    return run


@pytest.mark.parametrize(
    "text",
    [
        capture("dmesg.txt").decode(),
        SETUP.format(1) + DONE.format(1),
        *map(paste, ("id-ns-text", "identify-json-two", "status-name-only", "smartctl-oncs")),
        *map(paste, ("dmesg-timeout", "spdk-pi-error", "error-log-bytes", "fio-negative")),
        paste("dmesg-connect").splitlines(True)[0],
    ],
    ids=range(11),
)
@pytest.mark.parametrize(
    "after", [[100], ["usb 1-1: new device\n", 0.5] * 20], ids=["idle", "busy"]
)
def test_a_record_comes_within_a_second_of_its_last_line(follow, text, after):
    found = follow(text, *after)
    assert [record.to_json() for _, record in found] == [r.to_json() for r in reader.decode(text)]
    assert all(time is not None and time < 1 for time, _ in found)


def test_a_command_that_waits_holds_up_no_other_and_is_shown_again_when_it_completes(follow):
    found = follow(SETUP.format(1) + SETUP.format(2) + DONE.format(2), 20, DONE.format(1), 20)
    assert [(record.get("cid"), record.failed) for _, record in found] == [
        *[(2, True), (1, False), (1, True)]
    ]
    assert found[0][0] < 1 < found[1][0] <= 2.5 < found[2][0] < 6
    assert "No completion came within 2 seconds" in found[1][1].notes[0]


def test_a_command_that_never_completes_is_shown_once(follow):
    ((time, record),) = follow(OFFSETS, 100)
    assert (time <= 2.5, record.name) == (True, "Copy")


def test_a_writer_that_is_held_up_in_a_line_or_in_json_splits_nothing(follow):
    text = paste("identify-json-two")
    at = text.index("\n", 40) + 1
    assert len(follow(OFFSETS[:100], 6, OFFSETS[100:], 1)) == 1
    assert len(follow(text[:at], 40, text[at:], 1)) == 2
    first, second = paste("mail-soft-break").split("=\n")
    assert follow(first + "=\n", 4, second, 1)[0][1].get("slba") == 0x7A40


@pytest.mark.parametrize("ng", [False, True])
def test_packets_are_followed_too(follow, ng):
    talk = Conversation().open()
    for cid in 1, 2:
        talk.command(SQE, cid, RANGES)
    talk.complete(2)
    _, (completed, _), (waiting, record) = follow(pcap(talk.packets, ng=ng), 100)
    assert (completed < 1 < waiting <= 2.5, record.status) == (True, None)


@pytest.mark.parametrize("format", ["normal", "json"])
def test_records_cross_a_real_pipe_while_the_input_is_open(format):
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONUNBUFFERED"}
    command = [sys.executable, "-m", "nvmecopy", "decode", "-o", format]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    output = ""
    with subprocess.Popen(command, cwd=ROOT, env=environment, **pipes) as process:
        for line, name in zip(capture("dmesg.txt").splitlines(), ("Size", "Range"), strict=False):
            print(line.decode(), file=process.stdin, flush=True)
            while name not in output:
                output += process.stdout.readline() or pytest.fail(output)
        process.stdin.close()
        output += process.stdout.read()
    assert process.returncode == 0
    assert format != "json" or len(json.loads(output)["records"]) == 2
