"""Telling files apart, and refusing outputs that would destroy something."""

import os
from pathlib import Path

import pytest

from nvmecopy import files
from nvmecopy.files import same_file


@pytest.fixture(autouse=True)
def image(nvmecopy, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    assert nvmecopy("sim create lab.img").code == 0
    os.symlink("lab.img", "soft")
    os.link("lab.img", "hard")
    os.symlink(".", "here")


def test_names_are_one_file_by_identity_even_before_it_exists():
    assert same_file("hard", "soft")
    assert same_file("new", "here/new")
    assert not same_file("new", "here/other")


@pytest.mark.parametrize("device", ["sim:~/lab.img", "sim:soft"])
@pytest.mark.parametrize("output", ["lab.img", "hard", "here/soft", "lab.img-journal"])
@pytest.mark.parametrize("command", ["read {} -d {}", "passthru {} -O 2 -l 512 -i {}"])
def test_no_output_takes_the_place_of_the_image_or_its_journal(nvmecopy, command, device, output):
    before = Path("lab.img").read_bytes()
    assert nvmecopy(command.format(device, output)).code == 2
    assert Path("lab.img").read_bytes() == before


@pytest.mark.parametrize("suffix", ["-journal", "-wal", "-shm"])
def test_sqlite_s_names_are_refused_beside_an_image_that_is_not_open(nvmecopy, suffix):
    assert "SQLite" in nvmecopy(f"read sim: -d lab.img{suffix}").err
    assert nvmecopy(f"read sim: -d notes{suffix}").code == 0


@pytest.mark.skipif(os.name != "posix", reason="only there can an open file lose its name")
def test_a_lock_on_a_file_that_has_lost_its_name_to_another_is_no_lock(monkeypatch):
    """The holder leaves between our open and our flock, and a third run takes the lock anew."""
    lock = files.lock_descriptor
    holder = files.exclusive("journal")
    third = files.exclusive("journal")

    def overtaken(descriptor):
        monkeypatch.setattr(files, "lock_descriptor", lock)
        holder.__exit__(None, None, None)
        third.__enter__()
        lock(descriptor)

    holder.__enter__()
    monkeypatch.setattr(files, "lock_descriptor", overtaken)
    with pytest.raises(BlockingIOError), files.exclusive("journal"):
        pass
    third.__exit__(None, None, None)
