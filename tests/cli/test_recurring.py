"""One command line from cron: --start-or-resume and --quiet."""

import json
import os

import pytest

import nvmecopy as api
from nvmecopy.files import exclusive
from nvmecopy.host.device import Device
from nvmecopy.sim.profiles.model import Profile
from nvmecopy.sim.subsystem import create_image
from tests.helpers import ROOT

IMAGE = "sim:lab.img"
NIGHTLY = f"copy {IMAGE} -n 1 --journal j.json --start-or-resume"
CLONE = f"{NIGHTLY} --range 2:0+4096 -d 8192"  # across namespaces, so that it borrows CDFE
SILENCE = (0, b"", "")
FAULT = "sim fault lab.img status --status 0x280 --dnr --nth 6"


@pytest.fixture(autouse=True)
def _lab(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    create_image("lab.img", Profile(fields={"mssrl": 512, "mcl": 512}))
    write(2, 0, 4096)


def write(nsid, slba, count=1):
    with api.open_device(IMAGE) as device:
        device.write(slba, os.urandom(512 * count), nsid=nsid)


def is_cloned():
    with api.open_device(IMAGE) as device:
        return device.read(0, 4096, nsid=2) == device.read(8192, 4096, nsid=1)


@pytest.fixture
def stopped(nvmecopy):
    """Last night's run, which failed after 2560 blocks."""
    assert nvmecopy(FAULT).code == 0
    result = nvmecopy(f"{CLONE} --quiet")
    assert (result.code, result.out) == (1, "")
    assert "2560 of 4096" in result.err
    assert "Run the same command again." in result.err
    assert "--resume" not in result.err


def test_every_night_copies_everything_and_prints_nothing(nvmecopy):
    for _ in range(3):
        write(2, 777)
        assert nvmecopy(f"{CLONE} --quiet --spot-check") == SILENCE
        assert is_cloned()


def test_a_stopped_run_is_resumed(nvmecopy, stopped):
    write(2, 4095)  # which the journal has sampled, but the run has not copied
    assert nvmecopy(f"{CLONE} --quiet -o json").json["blocks_resumed"] == 2560
    assert is_cloned()


@pytest.mark.parametrize(("nsid", "slba"), [(2, 0), (2, 777), (2, 2559), (1, 8192 + 777)])
def test_it_begins_afresh_if_one_finished_block_has_changed(nvmecopy, stopped, nsid, slba):
    write(nsid, slba)
    assert nvmecopy(f"{CLONE} --quiet") == SILENCE
    assert is_cloned()


def test_a_dry_run_tells_which_and_changes_nothing(nvmecopy, stopped, tmp_path):
    before = (tmp_path / "j.json").read_bytes()
    assert "2560 of 4096 blocks as done" in nvmecopy(f"{CLONE} --dry-run").out
    write(2, 777)
    assert "the job restarts" in nvmecopy(f"{CLONE} --dry-run").err
    assert (tmp_path / "j.json").read_bytes() == before


def test_beginning_afresh_still_puts_back_the_cdfe_of_a_killed_run(nvmecopy, stopped, tmp_path):
    journal = tmp_path / "j.json"
    journal.write_text(json.dumps(json.loads(journal.read_text()) | {"cdfe": 4}))
    assert nvmecopy(f"host-behavior {IMAGE} --cdfe 2").code == 0
    write(2, 777)
    assert nvmecopy(f"{CLONE} --quiet") == SILENCE
    with Device.open(IMAGE) as device:
        assert device.behavior().cdfe == 0


def test_only_the_copies_from_the_changed_one_on_are_repeated(nvmecopy, tmp_path):
    copies = [
        f"destination: {{slba: {8192 + at}}}\nranges: [{{nsid: 2, slba: {at}, count: 2048}}]\n"
        for at in (0, 2048)
    ]
    (tmp_path / "two.yaml").write_text("---\n".join(copies))
    line = f"{NIGHTLY} --ranges two.yaml -o json"
    nvmecopy(FAULT)
    assert nvmecopy(line).json["blocks_copied"] == 2560
    write(2, 2100)
    assert nvmecopy(line).json["blocks_resumed"] == 2048
    assert is_cloned()


def test_a_second_run_at_once_is_refused(nvmecopy, stopped):
    with exclusive("j.json"):
        result = nvmecopy(f"{CLONE} --quiet")
    assert (result.code, "another run is using" in result.err) == (2, True)
    assert not is_cloned()


def test_the_unfinished_journal_of_another_job_is_kept(nvmecopy, stopped, tmp_path):
    before = (tmp_path / "j.json").read_bytes()
    result = nvmecopy(f"{NIGHTLY} --range 0+8 -d 64")
    assert (result.code, "another job" in result.err) == (2, True)
    assert (tmp_path / "j.json").read_bytes() == before


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (f"{NIGHTLY} --ranges rotate.yaml", "overwrites its own sources"),
        (f"move {IMAGE} --range 0+8 -d 4 --journal j.json --start-or-resume", "--resume"),
        (f"{CLONE} --resume", "Leave out --resume"),
        (f"{CLONE} --ignore-changes", "Leave out --ignore-changes"),
        (CLONE.replace("--journal j.json", ""), "Add --journal"),
        (CLONE.replace("j.json", "rotate.yaml"), "not a journal"),
    ],
)
def test_refusals(nvmecopy, tmp_path, line, words):
    rotate = [
        f"destination: {{slba: {at + 8}}}\nranges: [{{slba: {at}, count: 8}}]\n" for at in (8, 0)
    ]
    (tmp_path / "rotate.yaml").write_text("---\n".join(rotate))
    result = nvmecopy(f"{line} --quiet")
    assert (result.code, words in result.err) == (2, True), result.err
    assert not (tmp_path / "j.json").exists()


def test_a_quiet_move_prints_nothing(nvmecopy):
    assert nvmecopy(f"move {IMAGE} -n 2 --range 0+64 -d 32 --journal m.json --quiet") == SILENCE


def test_quiet_still_tells_of_a_lie_that_the_host_path_made_good(nvmecopy):
    liar = ROOT / "examples" / "profiles" / "liar.yaml"
    result = nvmecopy(f"copy sim:{liar} --range 0+20 --range 100+20 -d 5000 --via auto --quiet")
    assert (result.code, result.out) == (0, "")
    assert "The controller reported success, but" in result.err


def test_a_clone_of_blank_blocks_gives_no_warning(nvmecopy):
    line = f"copy {IMAGE} -n 1 --range 2:100000+4096 -d 200000 --spot-check"
    result = nvmecopy(line)
    assert "Warning" not in result.err
    assert "A spot check found no fault. It proves little" in result.out
    assert nvmecopy(f"{line} -o json").json["spot_check"] == "unchecked"


def test_blocks_that_cannot_be_read_back_still_give_one(nvmecopy):
    nvmecopy("sim fault lab.img status --status 0x281 --dnr --command read --times 1000")
    assert "Warning: Unchecked" in nvmecopy(f"{CLONE} --spot-check --quiet").err


def test_a_disk_that_has_taken_the_devices_name_is_not_overwritten(nvmecopy):
    assert nvmecopy(f"{CLONE} --quiet").code == 0
    os.unlink("lab.img")
    create_image("lab.img", Profile(serial="ANOTHER"))
    write(2, 0, 4096)
    for _ in range(2):
        result = nvmecopy(f"{CLONE} --quiet")
        assert (result.code, "another device" in result.err) == (2, True), result.err
    assert not is_cloned()
    os.unlink("j.json")
    assert (nvmecopy(f"{CLONE} --quiet").code, is_cloned()) == (0, True)
