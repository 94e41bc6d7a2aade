import os
import random
import sqlite3
import subprocess
import sys
import time
import zlib
from contextlib import closing, contextmanager

import pytest
from hypothesis import settings

from nvmecopy.errors import InputError, TransportError
from nvmecopy.protocol.commands.io import Flush
from nvmecopy.sim.profiles.model import NamespaceProfile, Profile
from nvmecopy.sim.subsystem import create_image, open_subsystem
from nvmecopy.sim.summary import summarize
from tests.helpers import ROOT
from tests.sim import writer
from tests.sim.helpers import PLAIN, Rig, noise, number

ROUNDS = settings().max_examples  # the thorough profile tries harder


@pytest.fixture
def image(tmp_path):
    path = str(tmp_path / "a #1?%20.img")
    namespaces = [NamespaceProfile(nsid, writer.SIZE, writer.FORMAT, 0) for nsid in (1, 2)]
    create_image(path, Profile(namespaces=[*namespaces, NamespaceProfile(3, 1 << 48)]))
    return path


@contextmanager
def opened(path):
    with open_subsystem(path) as subsystem:
        yield Rig(subsystem)


def start(*arguments):
    command = [sys.executable, "-m", "tests.sim.writer", *map(str, arguments)]
    return subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.PIPE)


def sound_data(image, nsid=1):
    """The namespace's data, after checking the file, and each block against its PI."""
    with opened(image) as rig:
        summarize(rig.subsystem, check=True)
        for slba in range(0, writer.SIZE, 100):
            assert rig.read(nsid, slba, 100, prinfo=7, tags=slba) == 0
        return rig.data(nsid, 0, writer.SIZE)


def raw(path):
    with open(path, "rb") as file:
        return file.read()


def test_blocks_features_and_counters_outlive_the_process_in_one_small_file(image, tmp_path):
    blocks = noise(PLAIN, 3)
    with opened(image) as rig:
        rig.behave(cdfe=4)
        assert (
            rig.write(3, (1 << 48) - 3, blocks) == rig.status(Flush(nsid=3)) == rig.read(3, 0) == 0
        )
    with opened(image) as rig:
        assert [number(rig.log(0x02), at, 16) for at in (64, 80)] == [1, 1]
        assert (rig.behavior().cdfe, rig.blocks(3, (1 << 48) - 3, 3)) == (4, blocks)
    assert [file.stat().st_size < 300_000 for file in tmp_path.iterdir()] == [True]


def test_looking_at_an_image_does_not_change_it(image):
    before = raw(image)
    with opened(image) as rig:
        assert rig.facts(rig.nsids).behavior.lbafee == 1
        summarize(rig.subsystem, check=True)
    assert raw(image) == before


def test_two_images_have_different_identities(image, tmp_path):
    create_image(str(tmp_path / "b"))
    with opened(image) as one, opened(str(tmp_path / "b")) as other:
        assert one.controller.sn != other.controller.sn
        assert one.identifiers(1)[2] != other.identifiers(1)[2]


def test_a_kill_at_any_moment_keeps_every_completed_command_and_tears_none(image):
    draw, steps = random.Random(1), 0
    for _ in range(ROUNDS // 15):
        with start(image, 1, steps, 1 << 30) as process:
            done = process.stdout.readline()
            time.sleep(draw.uniform(0, 0.03))
            process.kill()
            steps = int((done + process.stdout.read()).split()[-1]) + 1
        # The last command may have completed unreported. Doing it again does no harm.
        assert sound_data(image) in (writer.expected(steps), writer.expected(steps + 1))


@pytest.mark.skipif(os.name != "posix", reason="needs a limit on the size of files")
def test_a_file_that_cannot_grow_loses_nothing(image):
    process = start(image, 1, 0, 100, 1 << 20)
    done, message = process.communicate()
    assert b"The command was undone, and all earlier ones are safe" in message
    assert len(done.split()) > 2
    assert sound_data(image) == writer.expected(len(done.split()))


def test_on_a_full_disk_writes_are_undone_and_reads_go_on(image):
    with opened(image) as rig:
        assert writer.perform(rig, 1, 0) == 0
        with rig.subsystem.transaction as drive:
            db = drive.store.db
        db.execute("PRAGMA max_page_count = 1")  # which SQLite raises to the present size
        with pytest.raises(TransportError, match=r"is full.*undone.*Free some space") as caught:
            writer.perform(rig, 1, 1)
        assert not caught.value.sent
        assert rig.data(1, 0, writer.SIZE) == writer.expected(1)
        db.execute("PRAGMA max_page_count = 100000")
        assert writer.perform(rig, 1, 1) == 0
    assert sound_data(image) == writer.expected(2)


def test_two_processes_share_an_image_and_lose_nothing(image):
    processes = [start(image, nsid, 0, 40) for nsid in (1, 2)]
    assert [process.communicate()[1] for process in processes] == [b"", b""]
    assert sound_data(image, 1) == sound_data(image, 2) == writer.expected(40)
    with opened(image) as rig:
        assert number(rig.log(0x02), 80, 16) == 80


def test_what_one_user_of_an_image_changes_the_other_sees_at_once(image):
    with opened(image) as one, opened(image) as other:
        assert one.read(3, 0) == 0
        other.inject("status", status=0x006, command="read")
        assert [one.read(3, 0), other.read(3, 0)] == [0x006, 0]


def test_a_process_that_keeps_the_image_locked_is_named_as_the_cause(image, monkeypatch):
    monkeypatch.setattr("nvmecopy.sim.storage.image.PATIENCE", 0.01)
    with opened(image) as rig, closing(sqlite3.connect(image)) as other:
        other.execute("BEGIN IMMEDIATE")
        with pytest.raises(TransportError, match=r"another process.*Nothing was changed"):
            writer.perform(rig, 1, 0)
        other.rollback()
        assert writer.perform(rig, 1, 0) == 0


def test_an_image_from_a_newer_version_is_refused_and_left_alone(image):
    with closing(sqlite3.connect(image)) as db:
        db.execute("PRAGMA user_version = 4")
    before = raw(image)
    with pytest.raises(TransportError, match=r"format version 4.*newer nvmecopy"):
        open_subsystem(image)
    assert raw(image) == before


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda whole: b"", "not a simulator image"),
        (lambda whole: b"mssrl: 128\n" * 50, r"not a simulator image.*\.yaml"),
        (lambda whole: whole[:68] + bytes(4) + whole[72:], "not a simulator image"),
        (lambda whole: whole[: len(whole) // 2], "damaged"),
        (lambda whole: whole.replace(b'"tag_order":"big"', b'"tag_order":"bug"'), "damaged"),
        (
            lambda whole: whole.replace(b"0,      3;", b"0,      4;", 1),
            "damaged.*LBA 0 in namespace 1",
        ),
    ],
)
def test_a_damaged_image_says_so_and_is_left_alone(image, spoil, words):
    with opened(image) as rig:
        writer.perform(rig, 1, 0)
    damaged = spoil(raw(image))
    with open(image, "wb") as file:
        file.write(damaged)
    with pytest.raises(TransportError, match=words), opened(image) as rig:
        rig.data(1, 0, 100)
    assert raw(image) == damaged


def test_damage_anywhere_gives_an_error_or_the_right_data(image):
    with opened(image) as rig:
        for step in range(12):
            rig.write(3, 5000 + 3 * step, noise(PLAIN, 1, seed=step))
        sound = rig.nsids, rig.data(3, 4090, 50)
    whole, draw, noticed = raw(image), random.Random(2), 0
    used = [at for at, byte in enumerate(whole) if byte]
    # Headers and the index are few bytes among many, so they get a share of their own.
    structure = [at for at in used if not 120 < at % 32768 < 32600]
    for _ in range(ROUNDS * 2):
        damaged = bytearray(whole)
        damaged[draw.choice(draw.choice([used, structure]))] ^= 1 << draw.randrange(8)
        with open(image, "wb") as file:
            file.write(damaged)
        try:
            with opened(image) as rig:
                assert (rig.nsids, rig.data(3, 4090, 50)) == sound
                assert rig.write(3, 5002, noise(PLAIN, 9)) == 0
                summarize(rig.subsystem, check=True)
        except TransportError:
            noticed += 1
    assert noticed > ROUNDS


def test_an_interrupted_command_is_undone(image, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    with opened(image) as rig:
        writer.perform(rig, 1, 0)
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr("nvmecopy.sim.storage.store.Store.commit", interrupt)
            writer.perform(rig, 1, 1)
        assert rig.data(1, 0, writer.SIZE) == writer.expected(1)
    assert sound_data(image) == writer.expected(1)


def test_an_image_reads_the_same_with_and_without_anycrc(image, monkeypatch):
    with opened(image) as rig:
        writer.perform(rig, 1, 0)
    monkeypatch.setattr("nvmecopy.sim.storage.media._crc32", lambda: zlib.crc32)
    assert sound_data(image) == writer.expected(1)


@pytest.mark.parametrize("suffix", ["-journal", "-wal"])
def test_a_users_file_that_sqlite_would_delete_is_kept(tmp_path, suffix):
    path, notes = str(tmp_path / "lab"), tmp_path / f"lab{suffix}"
    create_image(path)
    notes.write_text("My notes.")
    for action in (lambda: open_subsystem(path), lambda: create_image(path, replace=True)):
        with pytest.raises(InputError, match="would be deleted"):
            action()
    assert notes.read_text() == "My notes."
