"""The `soak` command: its output, its exit codes, what it refuses, and its advice."""

import json
import re
import signal
from xml.etree import ElementTree

import pytest

from nvmecopy.cli.commands.soak import terminal
from nvmecopy.host.device import Device
from nvmecopy.host.engine.loop import Engine
from tests.soak.helpers import PLAIN, image, profile, soak

SHORT = "--commands 1 --seed 3 --queue-depth 2"


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_run_that_passes_reports_in_every_format(nvmecopy, tmp_path):
    reports = "--report r.json --report r.xml --report r.html"
    done = nvmecopy(f"soak sim:{profile(tmp_path)} {SHORT} {reports}")
    assert done.code == 0
    assert re.search(r"Command +Count +p50 +p90 +p99 +p99.9 +p99.99 +max", done.out)
    assert "Slow commands: " in done.out and "\nPassed. " in done.out
    document = json.loads((tmp_path / "r.json").read_text())
    assert (document["ok"], document["failure"], document["story"]) == (True, None, None)
    assert document["scratch"][1] == {"nsid": 2, "slba": 0, "count": 2048}
    assert document["provenance"]["model"] == "nvmecopy simulator"
    copies = document["by_command"]["copy"]
    assert copies["count"] == sum(each["count"] for each in document["copies"])
    assert list(copies["latency"]) == ["p50", "p90", "p99", "p99.9", "p99.99", "max"]
    suite = ElementTree.parse(tmp_path / "r.xml").find("testsuite")
    assert (suite.get("tests"), suite.get("failures")) == ("1", "0")
    assert "<h1>Passed</h1>" in (tmp_path / "r.html").read_text()
    assert not list(tmp_path.glob("*.trace"))


def test_a_long_command_line_is_shown_so_that_it_can_be_pasted(nvmecopy, tmp_path):
    command = f"soak sim:{profile(tmp_path, PLAIN).name} {SHORT} --mix read=1 --report report.json"
    shown = nvmecopy(command).out.partition("Command: ")[2].partition("\n\n")[0]
    assert max(map(len, shown.splitlines())) <= 80 and "\\\n" in shown
    assert shown.replace("\\\n", "").split() == ["nvmecopy", *command.split()]


def test_slow_commands_are_counted(nvmecopy, tmp_path, monkeypatch):
    times = iter([2.5, 9.0, 2.0])
    latency = property(lambda _: next(times, 0.001), lambda *_: None)
    monkeypatch.setattr(Engine, "last_seconds", latency, raising=False)
    done = nvmecopy(f"soak sim:{profile(tmp_path, PLAIN)} {SHORT} --mix read=1")
    assert "Slow commands: 2 over 2 s, 1 over 8 s." in done.out


def test_a_wrong_block_gives_its_story_and_a_trace_that_decodes(nvmecopy, tmp_path):
    liar = profile(tmp_path, lies=["drops-last-range"])
    done = nvmecopy(f"soak sim:{liar} {SHORT} --report r.json --report r.xml")
    document = json.loads((tmp_path / "r.json").read_text())
    story = document["story"]
    assert (done.code, document["ok"]) == (1, False)
    assert document["failure"]["message"] == (
        f"LBA {story['lba']} of namespace {story['nsid']} is wrong."
    )
    assert f"It holds {story['holds']}.\n  It should hold {story['should_hold']}." in done.out
    assert ElementTree.parse(tmp_path / "r.xml").find(".//failure").get("type") == "wrong-block"
    decoded = nvmecopy(re.search("'nvmecopy (decode .*)'", done.err)[1])
    assert decoded.code == 0
    assert decoded.out.count(" Copy ") >= document["by_command"]["copy"]["count"]


def test_a_cut_prints_the_line_that_judges_the_drive(nvmecopy, tmp_path):
    drive = image(nvmecopy, tmp_path, PLAIN)
    nvmecopy(f"sim fault {drive[4:]} power-loss --nth 40 --lose-cache")
    line = f"soak {drive} --scratch 1:0+1024 {SHORT} --journal 'my journal'"
    done = nvmecopy(line)
    assert (done.code, "Cut short" in done.out) == (3, True)
    again = nvmecopy(line)
    assert (again.code, "Judge the drive with --check first" in again.err) == (2, True)
    judged = nvmecopy(done.err.splitlines()[-1].removeprefix("nvmecopy "), "-o", "json")
    assert (judged.code, judged.json["ok"], judged.json["blocks_checked"]) == (0, True, 1024)
    assert nvmecopy(line).code == 0
    nvmecopy(f"write-zeroes {drive} -s 5 --count 1")
    nvmecopy(f"sim fault {drive[4:]} flip-bit --lba 5 --bit 9")
    judged = nvmecopy(f"soak {drive} --check --journal 'my journal'")
    assert (judged.code, "Failed. LBA 5 of namespace 1 is wrong." in judged.out) == (1, True)


def test_an_interrupt_ends_the_run_in_good_order(nvmecopy, tmp_path):
    drive = image(nvmecopy, tmp_path)
    with Device.open(drive) as device:
        sent = []

        def interrupt(request, response):
            sent.append(request)
            if len(sent) == 200:
                signal.raise_signal(signal.SIGINT)

        device.observers.append(interrupt)
        run = soak(device, commands=10_000, journal="journal")
        assert isinstance(run.error, KeyboardInterrupt)
        assert device.behavior().cdfe == 0
    lines = list(terminal.live_lines(run))
    assert re.fullmatch(r"[\d:]+ left, \d+ commands/s, .*B/s, \d+ blocks checked", lines[0])
    assert lines[2].startswith("Copy") and max(map(len, lines)) < 75
    assert nvmecopy(f"soak {drive} --check --journal journal").code == 0


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("", "Say which may be lost with --scratch"),
        ("--scratch 1:0+all", "can follow fewer than 268435456"),
        ("--scratch 1:0xffffff00+512", "End it below LBA 4294967296"),
        ("--scratch 1:0+512 --seconds 8x", "as in 90, 30m, 8h or 2d"),
        ("--scratch 1:0+512 --seconds 0", "above 0"),
        ("--scratch 1:0+512 --queue-depth 0", "Give 1 or more"),
        ("--scratch 1:0+512 --mix write-zeroes=1", "Leave write-zeroes out of --mix"),
        ("--scratch 1:0+512 --journal profile.yaml", "not the journal of a soak"),
        ("--scratch 1:0+512 --journal drive.img", "holds the device"),
        ("--scratch 1:0+512 --journal missing/journal", "Check the path"),
        ("--scratch 1:0+512 --trace drive.img", "holds the device"),
        ("--scratch 1:0+512 --journal j.json --report j.json", "also an input"),
        ("--check", "Add --journal FILE"),
        ("--check --journal missing", "Check the path"),
        ("--check --journal j --seed 0", "Leave out --seed"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(nvmecopy, tmp_path, flags, words):
    drive = image(nvmecopy, tmp_path, PLAIN | {"size": 1 << 40}, without=["write-zeroes"])
    done = nvmecopy(f"soak {drive} {flags} -o json")
    assert (done.code, done.json["ok"]) == (2, False)
    assert words in done.json["failure"]["message"]
    assert not any(nvmecopy(f"read {drive} -s 0 --count 512 -o binary").raw)


def test_areas_that_memory_cannot_follow_are_refused(nvmecopy, monkeypatch):
    monkeypatch.setattr("nvmecopy.soak.space._available_memory", lambda: 1 << 20)
    done = nvmecopy("soak --scratch 1:0+100000")
    assert (done.code, "takes 1.5 MiB of memory" in done.err) == (2, True)


def test_a_throwaway_takes_no_journal_and_a_drive_without_copy_is_refused(nvmecopy, tmp_path):
    assert "Name the DEVICE" in nvmecopy("soak --journal journal").err
    assert "can copy nothing" in nvmecopy(f"soak sim:{profile(tmp_path, formats=[])}").err
