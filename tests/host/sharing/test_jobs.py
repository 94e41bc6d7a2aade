"""What a user of `copy` and `move` sees when something else reaches the job's namespaces."""

import json
from pathlib import Path

import pytest

from nvmecopy.host.device import Device
from nvmecopy.host.sharing import watch
from nvmecopy.host.sharing.late_commands import InFlight, quiet_seconds
from nvmecopy.plan.job import Destination, Job, Range
from nvmecopy.protocol.opcodes import Io
from nvmecopy.sim.faults.triggers import Fault
from tests.host.helpers import data, run
from tests.host.sharing.helpers import OTHER_ID, Clock, other_host, reserve
from tests.transport.helpers import serving
from tests.transport.sockets import until

MOVE = "move -n 1 --range 0+400 --sdlba 100 --journal j --yes"
COPY = "copy -n 1 --range 0+400 --sdlba 1000 --yes"


@pytest.fixture
def target(nvmecopy, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("lab.yaml").write_text(
        "lies: [copy-ignores-reservations]\nnamespaces: [{size: 8192, block: 512, mcl: 100}]"
    )
    assert nvmecopy("sim create lab.img --profile lab.yaml").code == 0
    with serving("lab.img") as server:
        server.subsystem = server.fabric.subsystem
        server.blocks = lambda slba: data(other_host(server.subsystem), slba, 100)
        yield server


@pytest.fixture
def clock(monkeypatch):
    return Clock(monkeypatch)


def said(result):
    return " ".join((result.out + result.err).split())


def edit_journal(change):
    stored = json.loads(Path("j").read_text())
    change(stored)
    Path("j").write_text(json.dumps(stored))


@pytest.mark.parametrize("line", [COPY, MOVE, f"{COPY} --force", f"{COPY} --dry-run"])
def test_another_hosts_reservation_stops_a_job_before_it_writes(nvmecopy, target, line):
    reserve(other_host(target.subsystem), 1)
    before = target.blocks(100), target.blocks(1000)
    failure = nvmecopy(f"{line} -o json", target.url).json["failure"]
    assert (failure["status"], OTHER_ID.hex() in failure["message"]) == (0x083, True)
    assert (target.blocks(100), target.blocks(1000)) == before


def test_the_holder_copies_and_raw_is_sent_regardless(nvmecopy, target):
    reserve(other_host(target.subsystem), 1)
    assert nvmecopy(f"{COPY} --hostid {OTHER_ID.hex()}", target.url).code == 0
    assert nvmecopy("copy -n 1 --raw --range 0+1 --sdlba 1000 --yes", target.url).code == 0


def test_a_notice_stops_a_copy_at_its_next_command(target, monkeypatch):
    monkeypatch.setattr(watch, "CHECK_SECONDS", 1e9)
    target.subsystem.inject(Fault("replace-namespace", nth=5))
    copies = []

    def observe(request, _):
        if not request.admin and request.sqe[0] == Io.COPY:
            copies.append(request)
            if len(copies) == 5:
                until(device.transport.namespace_notices)

    with Device.open(target.url) as device:
        device.observers.append(observe)
        job = Job(Destination(4000, nsid=1), [Range(0, 4000)])
        result = run(device, job, queue_depth=1, spot_check=False)
    assert (len(copies), result.blocks_copied) == (5, 0)
    assert "has been replaced" in result.failure.message
    assert [(each.slba, each.count) for each in result.failure.uncertain] == [(4000, 500)]


def test_a_resume_counts_down_from_the_moment_when_the_command_was_lost(nvmecopy, target, clock):
    first = target.blocks(0)
    target.subsystem.inject(Fault("late", nth=2, ms=5000))
    lost = nvmecopy(MOVE, target.url)
    assert (lost.code, "may still be carried out for 65 s. Until" in said(lost)) == (3, True)
    clock.now += 40
    assert "waits up to 25 s" in said(nvmecopy(f"{MOVE} --resume --dry-run", target.url))
    resumed = nvmecopy(f"{MOVE} --resume --force", target.url)
    assert "Waiting 25 s, until it should have ended. 20 s to go. 10 s to go." in said(resumed)
    assert (resumed.code, clock.waited, target.blocks(100)) == (0, 25, first)
    assert "in_flight" not in Path("j").read_text()


@pytest.mark.parametrize(
    ("change", "seconds"),
    [
        (lambda stored: None, 0),
        (lambda stored: stored.update(in_flight={"seconds": 45, "lost_at": None}), 45),
        (lambda stored: stored.update(in_flight={"seconds": 45, "lost_at": 2e9}), 45),
        (lambda stored: stored.update(version=2), 60),
    ],
    ids=["a clean end", "a kill", "the clock put back", "an older journal"],
)
def test_how_long_a_resume_waits(nvmecopy, target, clock, change, seconds):
    target.subsystem.inject(Fault("status", nth=2, status=0x280, dnr=True))
    assert nvmecopy(MOVE, target.url).code == 1
    edit_journal(change)
    assert (nvmecopy(f"{MOVE} --resume", target.url).code, clock.waited) == (0, seconds)


def test_a_plain_copy_resumes_at_once(nvmecopy, target, clock):
    target.subsystem.inject(Fault("late", nth=2, ms=5000))
    assert nvmecopy(f"{COPY} --journal j", target.url).code == 3
    assert (nvmecopy(f"{COPY} --journal j --resume", target.url).code, clock.waited) == (0, 0)


def test_a_new_journal_does_not_get_past_the_wait(nvmecopy, target, clock):
    target.subsystem.inject(Fault("late", nth=1, ms=5000))
    assert nvmecopy(MOVE, target.url).code == 3
    afresh = MOVE.replace("--journal j", "--journal k")
    assert "Resume it with" in said(nvmecopy(afresh, target.url))
    clock.now += 100
    assert nvmecopy(afresh, target.url).code == 0


def test_only_a_fabric_has_a_keep_alive_timeout_to_wait_for(target, device):
    with Device.open(target.url) as remote:
        assert (quiet_seconds(device), quiet_seconds(remote)) == (0, 60)


@pytest.mark.parametrize(
    "stored", [7, {}, {"seconds": -1}, {"seconds": float("nan")}, {"seconds": 1, "lost_at": "x"}]
)
def test_a_damaged_record_is_not_taken_for_a_wait(stored):
    with pytest.raises(ValueError):
        InFlight.parse(stored)


def rename_namespace(stored):
    stored["device"]["namespaces"]["1"]["ids"][2] = "ab" * 16


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (rename_namespace, f"the UUID of namespace 1 was '{'ab' * 16}' and is"),
        (lambda stored: stored["device"].update(serial="OLD"), "the serial number was 'OLD' and"),
    ],
)
def test_a_new_identifier_is_named_and_force_goes_on(nvmecopy, target, change, words):
    first = target.blocks(0)
    target.subsystem.inject(Fault("status", nth=2, status=0x280, dnr=True))
    assert nvmecopy(MOVE, target.url).code == 1
    edit_journal(change)
    refused = nvmecopy(f"{MOVE} --resume", target.url)
    assert (refused.code, words in said(refused), "add --force" in said(refused)) == (2, True, True)
    assert nvmecopy(f"{MOVE} --resume --force", target.url).code == 0
    assert target.blocks(100) == first


@pytest.mark.parametrize(
    ("spoil", "words"),
    [("write-zeroes -n 1 -s 10 --yes", "not those that it expects"), ("", "has no samples")],
)
def test_force_does_not_go_on_without_the_expected_blocks(nvmecopy, target, spoil, words):
    target.subsystem.inject(Fault("status", nth=2, status=0x280, dnr=True))
    assert nvmecopy(MOVE, target.url).code == 1
    edit_journal(rename_namespace)
    if spoil:
        assert nvmecopy(spoil, target.url).code == 0
    else:
        edit_journal(lambda stored: stored.update(samples=[]))
    result = nvmecopy(f"{MOVE} --resume --force --ignore-changes", target.url)
    assert (result.code, words in said(result)) == (2, True), said(result)
