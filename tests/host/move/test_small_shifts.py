"""A small shift saves some blocks beside its journal, and takes large steps."""

import errno
import itertools
import json
import os
import shutil
import stat
import tracemalloc
from contextlib import suppress
from types import SimpleNamespace

import pytest

from nvmecopy.errors import InputError
from nvmecopy.host.move import steps
from nvmecopy.protocol.opcodes import Io
from nvmecopy.sim.faults.triggers import Fault
from nvmecopy.sim.profiles.model import NamespaceProfile
from tests.host.helpers import data, failing, lasting, opcodes_sent, simulated
from tests.host.move.helpers import parts, prepare, shift
from tests.traits import set_traits

JOB = shift(100, 200, 101)


@pytest.fixture(autouse=True)
def _few_saved(monkeypatch):
    monkeypatch.setattr(steps, "MOST_SAVED", 40 * 512)


@pytest.fixture
def journal(tmp_path):
    return tmp_path / "j"


@pytest.mark.parametrize("job", [JOB, shift(100, 200, 99)])
def test_the_flushes_and_commands_are_as_announced_and_no_file_is_left(job, journal):
    device = lasting()
    before = data(device, 0, 400)
    move = prepare(device, job, journal, verify=True)
    sent = opcodes_sent(device)
    assert move.execute().verified
    assert any("10 flushes" in note.text for note in move.plans[0].notes)
    assert (sent.count(Io.FLUSH), sent.count(Io.COPY)) == (10, move.plans[0].command_count)
    start = job.destination.slba * 512
    moved = before[100 * 512 : 300 * 512]
    assert data(device, 0, 400) == before[:start] + moved + before[start + len(moved) :]
    assert os.listdir(journal.parent) == ["j"]


def test_memory_does_not_grow_with_the_saved_blocks(journal, monkeypatch):
    monkeypatch.setattr(steps, "MOST_SAVED", 8 << 20)
    device = simulated(namespaces=[NamespaceProfile(1, 1 << 20, pattern=0)])
    move = prepare(device, shift(0, 100_000, 1), journal)
    tracemalloc.start()
    assert move.execute().ok
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6 << 20


@pytest.mark.parametrize("free, saved", [(10 * 1024, 10), (1024, 0)])
def test_no_more_is_saved_than_half_of_the_free_space(free, saved, journal, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=free))
    assert prepare(lasting(), JOB, journal).checkpointer.journal.route.saved_blocks == saved


def test_metadata_that_cannot_travel_is_not_saved_and_the_plan_gives_a_way_out(journal):
    device = lasting()
    set_traits(device.transport, separate_metadata=False)
    notes = prepare(device, shift(0, 2000, 1, nsid=3), journal).plans[0].notes
    assert any("Two moves" in note.text for note in notes)


def test_a_journal_of_version_2_goes_on_in_one_pass(journal, monkeypatch):
    device = lasting(failing("copy", 190))
    original = data(device, 100, 200)
    with monkeypatch.context() as patch:
        patch.setattr(steps, "FEW_STEPS", 1000)
        patch.setattr("nvmecopy.files._sync", lambda *_: None)
        prepare(device, JOB, journal).execute()
    stored = json.loads(journal.read_text())
    old = {key: stored[key] for key in stored.keys() - {"began", "serial", "samples"}}
    journal.write_text(json.dumps(old | {"version": 2}))
    sent = opcodes_sent(device)
    assert prepare(device, JOB, journal, resume=True).execute().ok
    assert (sent.count(Io.FLUSH), data(device, 101, 200)) == (11, original)


@pytest.mark.parametrize("spoil", [os.unlink, lambda file: os.truncate(file, 512)])
def test_a_resume_needs_the_saved_blocks(spoil, journal):
    device = lasting(failing("copy", 7))
    original = data(device, 100, 200)
    failure = prepare(device, JOB, journal).execute().failure
    (file,) = journal.parent.glob("*.blocks")
    assert f"Keep {file} beside it" in failure.mend
    assert os.name != "posix" or stat.S_IMODE(file.stat().st_mode) == 0o600
    content = file.read_bytes()
    spoil(file)
    sent = opcodes_sent(device)
    with pytest.raises(InputError, match="Put that file back"):
        prepare(device, JOB, journal, resume=True).execute()
    assert not sent
    file.write_bytes(content)
    result = prepare(device, JOB, journal, resume=True, verify=True).execute()
    assert (result.ok, result.verified, data(device, 101, 200)) == (True, None, original)


def test_without_the_saved_blocks_the_other_parts_can_be_moved_as_advised(journal, tmp_path):
    device = lasting(failing("copy", 7))
    original = data(device, 100, 160)
    move = prepare(device, JOB, journal)
    move.execute()
    for origin, count, slba in parts(move):
        if slba is not None:
            assert prepare(device, shift(slba, count, origin + 1), tmp_path / "k").execute().ok
    assert data(device, 101, 160) == original


def test_a_refused_copy_of_the_first_journal_leaves_the_saved_blocks_alone(journal, tmp_path):
    device = lasting(failing("copy", 7))
    old = tmp_path / "old"
    device.observers.append(
        lambda *_: journal.exists() and not old.exists() and shutil.copy(journal, old)
    )
    prepare(device, JOB, journal).execute()
    with pytest.raises(InputError, match="old copy"):
        prepare(device, JOB, old, resume=True).execute()
    assert prepare(device, JOB, journal, resume=True).execute().ok


def test_verify_finds_a_saved_block_that_was_written_wrongly(journal):
    device = lasting(Fault("corrupt", command="write", block=3))
    original = data(device, 100, 200)
    result = prepare(device, JOB, journal, verify=True).execute()
    assert (result.verified, "LBA 264 " in result.failure.message) == (False, True)
    assert prepare(device, JOB, journal, resume=True).execute().ok
    assert data(device, 101, 200) == original


def test_bad_pi_in_the_blocks_to_save_stops_the_move_before_it_writes(journal):
    device = lasting(Fault("bad-guard", nsid=3, lba=290))
    failure = prepare(device, shift(100, 200, 101, nsid=3), journal).execute().failure
    assert (failure.status, failure.done, failure.uncertain) == (0x282, (), ())
    assert os.listdir(journal.parent) == ["j"]


@pytest.mark.parametrize("stays_full", [False, True])
def test_a_disk_that_fills_up_under_the_journal_at_any_sync_loses_nothing(
    stays_full, tmp_path, monkeypatch
):
    job = shift(100, 120, 99)
    for room in itertools.count():
        monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / f"state{room}"))
        journal = tmp_path / f"j{room}"
        device = lasting()
        moved = data(device, 100, 120)
        syncs = []

        def sync(path, mode, syncs=syncs, room=room):
            syncs.append(path)
            if len(syncs) == room + 1 or (stays_full and len(syncs) > room):
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

        monkeypatch.setattr("nvmecopy.files._sync", sync)
        ok = False
        with suppress(InputError):
            ok = prepare(device, job, journal).execute().ok
        monkeypatch.setattr("nvmecopy.files._sync", lambda *_: None)
        if not ok:
            assert prepare(device, job, journal, resume=journal.exists()).execute().ok, room
        assert data(device, job.destination.slba, 120) == moved, room
        if len(syncs) <= room:
            break
    assert room > 8
