"""After a kill or a power loss at any command or sync, a move resumes to the original data."""

import os
import shutil
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import NamedTuple

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nvmecopy import files
from nvmecopy.errors import InputError, TransportError
from nvmecopy.host.blocks.io import read_blocks
from nvmecopy.host.copy.checkpoints import Checkpointer
from nvmecopy.host.copy.result import Position
from nvmecopy.host.device import Device
from nvmecopy.host.move import journal as move_journal
from nvmecopy.host.move import register, steps
from nvmecopy.host.move.run import MoveLoop
from nvmecopy.host.move.saved_blocks import SavedBlocks
from nvmecopy.plan.job import Destination, Job, Range
from nvmecopy.protocol.commands.io import Flush
from nvmecopy.protocol.protection.block_format import BlockFormat
from nvmecopy.sim.faults.power import lose_power
from nvmecopy.sim.faults.triggers import Fault
from nvmecopy.sim.profiles.model import NamespaceProfile
from nvmecopy.transport.base import Transport
from tests.host.helpers import Batching, is_the_jobs_own, simulated
from tests.host.move.helpers import parts, prepare
from tests.host.pi_model import SOURCE_BLOCKS, fill, protect, protected_formats
from tests.traits import set_traits

# The simulator keeps a write cache only while a fault that loses it is armed. This one never hits.
CACHE = Fault("power-loss", command="compare", lose_cache=True)


class Stop(NamedTuple):
    host_dies: bool
    cache_is_lost: bool


KILL, BLACKOUT, DEVICE_OFF = Stop(True, False), Stop(True, True), Stop(False, True)


class Case(NamedTuple):
    format: BlockFormat = BlockFormat()
    slba: int = 2
    count: int = 7
    sdlba: int = 5
    limits: tuple = (("mssrl", 2), ("mcl", 2))
    largest_step: int = 100
    pi: str = "auto"
    names_tags: bool = False
    options: tuple = ()
    saved: int = 0  # blocks, for a move in two passes


class Killed(BaseException):
    pass


class Host:
    """The files of a move in `folder`: its journal, its saved blocks and the register."""

    def __init__(self, folder):
        self.folder = folder
        self.journal = folder / "journal"
        self.synced = {}
        self.fuse = None

    def sync(self, path, _):
        if os.path.isfile(path):
            self.synced[Path(path)] = Path(path).read_bytes()
        if self.fuse and self.fuse.stop.host_dies and self.fuse.left >= 0:
            self.fuse.burn()

    def snapshot(self, power_is_lost):
        """What would be left if the host stopped now. Files written in place need a sync."""
        files = {path: path.read_bytes() for path in self.folder.rglob("*") if path.is_file()}
        in_place = [path for path in files if path.suffix in (".blocks", ".progress")]
        return files | {path: self.synced.get(path, b"") for path in in_place if power_is_lost}

    def restore(self, files):
        shutil.rmtree(self.folder, ignore_errors=True)
        self.folder.mkdir()
        for path, content in files.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)


class Fuse(Transport):
    """Stops the world just after the I/O command or the sync numbered `last` has taken effect."""

    name, nsid, max_depth = "fuse", 1, 8

    def __init__(self, inner, last, stop, host):
        self.inner, self.left, self.stop, self.host = inner, last, stop, host

    def execute(self, request):
        if self.left < 0:
            raise TransportError("The device is off.")
        response = self.inner.execute(request)
        if is_the_jobs_own(request):
            self.burn()
        return response

    def burn(self):
        self.left -= 1
        if self.left >= 0:
            return
        self.files_then = self.host.snapshot(self.stop.cache_is_lost)
        if self.stop.cache_is_lost:
            with self.inner.controller._transaction as shared:
                lose_power(shared, lose_cache=True)
            self.inner.controller.reset()
        raise Killed if self.stop.host_dies else TransportError("The device is off.")

    def close(self):
        pass


def job_and_outcome(case, before):
    """Return the job, and the blocks that it should leave at the destination."""
    format, counts = case.format, case.format.pi_type in (1, 2)
    generates = case.pi == "replace" or (case.pi == "auto" and format.pi_type == 1)
    expected_tag, first = None, case.sdlba if counts else 0
    destination = Destination(case.sdlba, nsid=1)
    if case.names_tags and counts:
        expected_tag = before[case.slba][4] & format.ref_mask
        if generates or case.pi == "keep":
            # Type 2 starts just below the roll-over.
            first = (case.sdlba if format.pi_type == 1 else -2) & format.ref_mask
            destination = Destination(case.sdlba, nsid=1, ref_tag=first)
    moved = before[case.slba : case.slba + case.count]
    if generates:
        moved = [(*block[:2], 0, 0, first + n * counts) for n, block in enumerate(moved)]
    elif case.pi == "keep" and counts:
        moved = [(*block[:4], first + n) for n, block in enumerate(moved)]
    return Job(destination, [Range(case.slba, case.count, ref_tag=expected_tag)], pi=case.pi), moved


def holds(device, slba, blocks):
    namespace = device.namespace(1)
    metadata = b"".join(protect(namespace.format, *block) for block in blocks)
    wanted = b"".join(block[0] for block in blocks), metadata
    return not blocks or read_blocks(device, namespace, slba, len(blocks))[:2] == wanted


def survives(case, stop, last, host):
    """Stop a move and its first resume, and finish it. Returns whether the first stop came."""
    host.restore({})
    journal = host.journal
    namespaces = [NamespaceProfile(1, 64, case.format, 0)]
    with simulated(fields=dict(case.limits), namespaces=namespaces, faults=[CACHE]) as device:
        set_traits(device.transport, persistent=True)
        before = fill(device, 1, case.format)
        device.require(Flush(nsid=1))
        job, moved = job_and_outcome(case, before)
        stopped = []
        for commands in (last, last % 7):
            resume = journal.exists()
            fuse = host.fuse = Fuse(device.transport, commands, stop, host)
            move = prepare(
                Device(Batching(fuse)), job, journal, resume=resume, **dict(case.options)
            )
            with suppress(Killed):
                failure = move.execute().failure
                for extent in failure.done if failure else ():
                    blocks = moved[extent.slba - case.sdlba :][: extent.count]
                    assert holds(device, extent.slba, blocks), "data is lost"
                for extent in failure.untouched if failure else ():
                    assert holds(device, extent.slba, before[extent.slba :][: extent.count])
            host.fuse = None
            stopped.append(fuse.left < 0)
            if stopped[-1] and stop.host_dies:
                host.restore(fuse.files_then)  # a dead process cleans nothing up
                move = prepare(device, job, journal, resume=journal.exists(), **dict(case.options))
            assert sum(part.count for part in parts(move)) == case.count
            for origin, blocks, slba in parts(move):
                data = [block[0] for block in before[origin : origin + blocks]]
                if slba is None:
                    saved = move.checkpointer.journal.saved_blocks
                    found = saved.get(origin + case.sdlba - case.slba, blocks)
                    assert found.data == b"".join(data), "data is lost"
                elif slba in (origin, origin + case.sdlba - case.slba):
                    there = before[origin:] if slba == origin else moved[origin - case.slba :]
                    assert holds(device, slba, there[:blocks]), "data is lost"
                else:  # between the passes, where its PI is neither the old nor the new
                    found = read_blocks(device, device.namespace(1), slba, blocks)
                    assert found.data == b"".join(data), "data is lost"
        last_run = prepare(device, job, journal, resume=journal.exists(), **dict(case.options))
        assert last_run.checkpointer.journal.route.saved_blocks == case.saved
        assert last_run.execute().ok
        assert not list(host.folder.glob("*.blocks"))
        with device.transport.controller._transaction as shared:
            shared.lose_cache()
        before[case.sdlba : case.sdlba + case.count] = moved
        assert holds(device, 0, before), "data is lost"
        return stopped[0]


def check(case, stop, tmp_path, monkeypatch, moments=None):
    """Stop the move at each of these moments, or else at every one."""
    monkeypatch.setattr(steps, "LARGEST_STEP", case.largest_step * case.format.data_size)
    if case.saved:
        monkeypatch.setattr(steps.Move, "blocks_to_save", lambda *_: case.saved)
    monkeypatch.setattr(move_journal, "WIDE_SAMPLES", 2)
    monkeypatch.setattr(move_journal, "NEAR_SAMPLES", 1)
    monkeypatch.setattr(register, "SAMPLES", 1)
    host = Host(tmp_path.resolve() / "host")
    monkeypatch.setenv("XDG_STATE_HOME", str(host.folder))
    monkeypatch.setattr(files, "_sync", host.sync)
    if moments:
        for moment in moments:
            survives(case, stop, moment, host)
    else:
        assert next(n for n in count() if not survives(case, stop, n, host)) >= 2


@st.composite
def cases(draw, *, saves=False):
    format = draw(protected_formats() | st.sampled_from([BlockFormat(), BlockFormat(4096, 8)]))
    blocks, distance = draw(st.integers(3, 8)), draw(st.sampled_from([1, 2, 2, 3, 3, 5, 9]))
    if saves:
        distance = draw(st.integers(1, 2))
    low = draw(st.integers(0, SOURCE_BLOCKS - blocks - distance))
    slba, sdlba = draw(st.permutations([low, low + distance]))
    pi = draw(st.sampled_from(["auto", "pass", "replace", "keep"])) if format.pi_type else "auto"
    options = {
        "via": "host" if pi == "keep" else draw(st.sampled_from(["offload", "offload", "host"])),
        "queue_depth": draw(st.sampled_from([1, 3])),
        **draw(st.sampled_from([{}, {}, {}, {"verify": True}, {"spot_check": True}])),
    }
    limits = {key: draw(st.integers(1, 4)) for key in ("mssrl", "mcl", "msrc")}
    limits["msrc"] -= 1
    largest = draw(st.sampled_from([100, 100, 2]))
    saved = draw(st.integers(2, blocks)) if saves else 0
    return Case(
        format, slba, blocks, sdlba, limits, largest, pi, draw(st.booleans()), options, saved
    )


@settings(max_examples=settings.default.max_examples // 2)
@given(
    case=cases() | cases(saves=True),
    stop=st.sampled_from([BLACKOUT, DEVICE_OFF, KILL]),
    moments=st.lists(st.sampled_from(range(60)), min_size=2, max_size=2),
)
def test_any_move_survives_a_stop(case, stop, moments, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        check(case, stop, tmp_path, patch, moments)


@pytest.mark.parametrize("slba, sdlba, stop", [(2, 3, BLACKOUT), (3, 2, DEVICE_OFF)])
def test_two_passes_survive_a_stop_at_every_moment(slba, sdlba, stop, tmp_path, monkeypatch):
    format = BlockFormat(512, 16, 1)  # with metadata beside the PI
    check(Case(format, slba, 5, sdlba, saved=2), stop, tmp_path, monkeypatch)


def test_the_model_notices_saved_blocks_that_are_not_synced(tmp_path, monkeypatch):
    monkeypatch.setattr(SavedBlocks, "sync", lambda _: None)
    with pytest.raises(AssertionError, match="data is lost"):
        check(Case(sdlba=3, saved=3), BLACKOUT, tmp_path, monkeypatch)


@pytest.mark.parametrize("slba, sdlba", [(2, 5), (5, 2)])
@pytest.mark.parametrize("pi_type", [1, 2])
def test_named_tags_continue_across_steps_both_ways(slba, sdlba, pi_type, tmp_path, monkeypatch):
    case = Case(BlockFormat(512, 8, pi_type), slba, 7, sdlba, pi="replace", names_tags=True)
    check(case, BLACKOUT, tmp_path, monkeypatch, moments=[11])
    check(case._replace(saved=2), BLACKOUT, tmp_path, monkeypatch, moments=[21])


@pytest.mark.parametrize("stop", [KILL, BLACKOUT, DEVICE_OFF])
def test_the_case_that_the_next_tests_spoil_is_sound(stop, tmp_path, monkeypatch):
    check(Case(), stop, tmp_path, monkeypatch)


@pytest.mark.parametrize("stop", [BLACKOUT, DEVICE_OFF])
def test_the_model_notices_a_missing_flush(stop, tmp_path, monkeypatch):
    monkeypatch.setattr(Checkpointer, "_flush", lambda _: None)
    with pytest.raises(AssertionError, match="data is lost"):
        check(Case(), stop, tmp_path, monkeypatch)


@pytest.mark.parametrize("early", [True, False])
def test_the_model_notices_a_record_that_is_early_or_missing(early, tmp_path, monkeypatch):
    move_step = MoveLoop._move_step

    def begin_with_a_wrong_record(self, run, step, offset):
        run.checkpointer._record(Position(0, offset + step.blocks if early else 0))
        return move_step(self, run, step, offset)

    monkeypatch.setattr(MoveLoop, "_move_step", begin_with_a_wrong_record)
    # A record that is missing makes the journal look like an old copy of itself.
    with pytest.raises((AssertionError, InputError), match="data is lost" if early else "old copy"):
        check(Case(), KILL, tmp_path, monkeypatch)
