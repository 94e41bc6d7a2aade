"""No old journal, other folder or second run makes a move destroy its data."""

import json
import os
import random
import re
import shutil
from pathlib import Path

import pytest

MOVE = "--range 0+1000 -d 100"


class Lab:
    def __init__(self, nvmecopy):
        self.nvmecopy = nvmecopy
        Path("p.yaml").write_text("namespaces: [{size: 1000000, block: 512}]")
        assert nvmecopy("sim create a.img --profile p.yaml").code == 0
        self.device = f"sim:{os.path.abspath('a.img')}"

    def move(self, flags, journal="j"):
        result = self.nvmecopy(f"move {self.device} {flags} --journal {journal}")
        return result.code, " ".join((result.out + result.err).split())

    def stop(self, flags, nth, journal="j"):
        self.nvmecopy(f"sim fault {self.device} power-loss --nth {nth}")
        assert self.move(flags, journal)[0] == 3

    def refuses(self, flags, journal, words):
        before = self.read(0, 4000)
        code, text = self.move(flags, journal)
        assert (code, words in text) == (2, True), text
        assert self.read(0, 4000) == before
        return text

    def read(self, slba, count):
        return self.nvmecopy(f"read {self.device} -s {slba} --count {count} -d -").raw

    def write(self, slba, data):
        assert self.nvmecopy(f"write {self.device} -s {slba} -d -", stdin=data).code == 0


@pytest.fixture
def lab(nvmecopy, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Lab(nvmecopy)


@pytest.fixture
def change_host(monkeypatch, tmp_path):
    return lambda: monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "other-host"))


def noise(blocks):
    return random.Random(blocks).randbytes(blocks * 512)


def as_release_1_1(path):
    stored = json.loads(Path(path).read_text())
    for key in ("began", "samples", "serial"):
        del stored[key]
    Path(path).write_text(json.dumps(stored | {"version": 2}))


def delete_as_advised(text):
    os.unlink(re.search("delete '(.*?)'", text)[1])


@pytest.mark.parametrize("finished", [False, True])
def test_an_old_copy_of_the_journal_is_refused_here_and_on_another_host(lab, change_host, finished):
    original = lab.read(0, 1000)
    lab.stop(MOVE, 3)
    shutil.copy("j", "old")
    if finished:
        assert lab.move(f"{MOVE} --resume")[0] == 0
    else:
        lab.stop(f"{MOVE} --resume", 4)
    lab.refuses(f"{MOVE} --resume --ignore-changes --force", "old", "old copy")
    change_host()
    lab.refuses(f"{MOVE} --resume --dry-run", "old", "no longer match")
    lab.refuses(f"{MOVE} --resume --force", "old", "no longer match")
    assert (lab.move(f"{MOVE} --resume")[0], lab.read(100, 1000)) == (0, original)


def test_the_register_knows_an_old_journal_where_every_sample_is_blank(lab):
    flags = "--range 500000+400000 -d 550000"
    lab.stop(flags, 2)
    shutil.copy("j", "old")
    lab.stop(f"{flags} --resume", 200)
    shutil.copy("old", "j")
    lab.refuses(f"{flags} --resume", "j", "got further")


def test_an_unfinished_move_is_not_started_afresh_from_another_folder(lab, nvmecopy, monkeypatch):
    original = lab.read(0, 1000)
    lab.stop(MOVE, 6)
    os.mkdir("other")
    monkeypatch.chdir("other")
    assert nvmecopy(f"move {lab.device} {MOVE} --dry-run").code == 2
    lab.refuses("--range 900+50 -d 5000", "j", "An unfinished move")
    assert lab.move("--range 2000+50 -d 2010", "elsewhere")[0] == 0
    text = lab.refuses(f"{MOVE} --force", "j", "An unfinished move")
    assert not os.path.exists("j")
    flags, journal = re.search("Resume it with '(.*?)' and its journal, '(.*?)'", text).groups()
    assert (lab.move(flags, journal)[0], lab.read(100, 1000)) == (0, original)


def test_a_journal_whose_rest_another_move_has_done_is_out_of_date(lab):
    original = lab.read(0, 1000)
    lab.stop(MOVE, 6)
    assert lab.move("--range 0+500 -d 100", "rest")[0] == 0
    lab.refuses(f"{MOVE} --resume", "j", "A later move")
    lab.refuses(MOVE, "again", "has finished before")
    assert lab.read(100, 1000) == original


def test_one_part_of_an_unfinished_move_is_not_moved_onto_another(lab):
    lab.stop(MOVE, 6)
    lab.refuses("--range 0+500 -d 101", "rest", "An unfinished move")
    lab.refuses("--range 600+500 -d 499", "rest", "An unfinished move")


def test_a_move_that_another_user_has_finished_is_settled_by_the_advised_resume(lab, monkeypatch):
    lab.stop(MOVE, 6)
    with monkeypatch.context() as patch:
        patch.setenv("XDG_STATE_HOME", os.path.abspath("other-user"))
        assert lab.move(f"{MOVE} --resume")[0] == 0
    lab.refuses("--range 200+100 -d 150", "next", "--sdlba 100 --resume")
    assert lab.move(f"{MOVE} --resume")[0] == 0
    lab.refuses(MOVE, "again", "has finished before")
    assert lab.move("--range 200+100 -d 150", "next")[0] == 0


def test_a_script_of_moves_does_not_run_twice(lab):
    script = ["--range 2000+1000 -d 2250", "--range 2250+1000 -d 2500", "--range 1000+1000 -d 1250"]
    assert [lab.move(flags)[0] for flags in script] == [0, 0, 0]
    for flags in script:
        lab.refuses(flags, "new", "has finished before")


@pytest.mark.parametrize("how", ["moved back", "restored", "written anew"])
def test_a_move_may_run_again_once_its_source_is_filled_again(lab, how):
    original = lab.read(0, 1000)
    assert lab.move(MOVE)[0] == 0
    if how == "moved back":
        lab.write(500, noise(1))
        assert lab.move("--range 100+1000 -d 0")[0] == 0
    else:
        lab.write(0, original if how == "restored" else noise(1000))
    data = lab.read(0, 1000)
    assert (lab.move(MOVE, "again")[0], lab.read(100, 1000)) == (0, data)


def test_a_finished_move_is_known_though_its_data_was_used_since(lab):
    assert lab.move(MOVE)[0] == 0
    lab.write(100, noise(400))
    delete_as_advised(lab.refuses(MOVE, "again", "has finished before"))
    assert lab.move(MOVE, "again")[0] == 0


@pytest.mark.parametrize("sdlba", [101, 200, 99, 0])
def test_a_finished_move_is_known_though_all_its_data_was_rewritten_since(lab, sdlba):
    flags = f"--range 100+1000 -d {sdlba}"
    assert lab.move(flags)[0] == 0
    lab.write(sdlba, noise(1000))
    lab.refuses(flags, "again", "has finished before")


def test_a_move_may_run_again_on_a_disk_that_was_restored_from_an_older_backup(lab):
    backup = lab.read(0, 1100)
    lab.write(500, noise(1))
    assert lab.move(MOVE)[0] == 0
    lab.write(0, backup)
    assert (lab.move(MOVE, "again")[0], lab.read(100, 1000)) == (0, backup[: 1000 * 512])


def test_a_journal_of_release_1_1_is_out_of_date_after_a_later_move(lab, change_host):
    original = lab.read(0, 1000)
    lab.stop(MOVE, 6)
    as_release_1_1("j")
    change_host()  # whose register is empty, as it is after an upgrade
    assert lab.move("--range 0+500 -d 100", "rest")[0] == 0
    lab.refuses(f"{MOVE} --resume", "j", "A later move")
    assert lab.read(100, 1000) == original


def test_a_write_to_the_old_place_of_moved_blocks_is_noticed(lab, monkeypatch):
    # The steps are shorter than the shift, so the source stays whole for a while, and can be used.
    monkeypatch.setattr("nvmecopy.host.move.steps.LARGEST_STEP", 100 * 512)
    flags = "--range 800+1000 -d 0"
    lab.write(800, noise(1000))
    lab.stop(flags, 3)
    lab.stop(f"{flags} --resume", 2)
    lab.write(800, noise(1))
    lab.refuses(f"{flags} --resume", "j", "no longer match")


def test_a_move_that_another_host_began_is_remembered_where_it_ends(lab, change_host):
    lab.nvmecopy(f"sim fault {lab.device} status --status 0x280 --dnr --command flush --nth 10")
    assert lab.move(MOVE)[0] == 1
    change_host()
    assert lab.move(f"{MOVE} --resume")[0] == 0
    lab.refuses(MOVE, "again", "has finished before")


@pytest.mark.parametrize("flags", ["--range 0+100 -d 200", "--range 9000+100 -d 9010"])
def test_a_move_that_is_harmless_to_repeat_is_repeated(lab, flags):
    assert [lab.move(flags, journal)[0] for journal in ("a", "b")] == [0, 0]


def test_a_restored_disk_is_refused_and_can_be_moved_afresh(lab):
    lab.stop(MOVE, 4)
    lab.write(0, restored := noise(1100))
    lab.refuses(f"{MOVE} --resume", "j", "start it under another name")
    assert (lab.move(MOVE, "new")[0], lab.read(100, 1000)) == (0, restored[: 1000 * 512])


def test_a_block_that_the_user_has_repaired_needs_ignore_changes(lab):
    lab.stop(MOVE, 4)
    lab.write(0, repaired := noise(1))
    lab.refuses(f"{MOVE} --resume", "j", "add --ignore-changes")
    assert (lab.move(f"{MOVE} --resume --ignore-changes")[0], lab.read(100, 1)) == (0, repaired)


def test_a_register_that_cannot_be_written_costs_only_a_warning(lab, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", os.path.abspath("p.yaml"))
    code, text = lab.move(MOVE)
    assert (code, "Only its journal keeps this move" in text) == (0, True)


@pytest.mark.parametrize("content", ["", "[]", '{"slba": 1e999}', "[" * 9999])
def test_a_damaged_entry_does_not_stop_a_resume(lab, content):
    lab.stop(MOVE, 4)
    for file in Path(os.environ["XDG_STATE_HOME"]).rglob("*.*"):
        file.write_text(content)
    assert lab.move(f"{MOVE} --resume")[0] == 0


@pytest.mark.parametrize(
    "keys",
    [
        {"samples": [[1, 0, 1 << 40, 0]]},
        {"samples": [[2, 0, 1, 0]]},
        {"samples": "all"},
        {"serial": "../x"},
        {"saved": {"blocks": 10, "name": 1, "prepared": 10, "crc": 0}},
    ],
)
def test_damaged_keys_of_version_3_are_refused(lab, keys):
    lab.stop(MOVE, 4)
    Path("j").write_text(json.dumps(json.loads(Path("j").read_text()) | keys))
    lab.refuses(f"{MOVE} --resume", "j", "damaged")


def test_an_old_copy_of_the_journal_of_a_swap_is_refused(lab, nvmecopy):
    documents = [(0, 3000), (1000, 0), (3000, 1000)]
    lines = (
        f"{{destination: {{slba: {d}}}, ranges: [{{slba: {s}, count: 9}}]}}" for s, d in documents
    )
    Path("swap.yaml").write_text("\n---\n".join(lines))
    line = f"copy {lab.device} --ranges swap.yaml --journal"
    swapped = lab.read(1000, 9), lab.read(0, 9)
    nvmecopy(f"sim fault {lab.device} power-loss")
    assert nvmecopy(f"{line} j").code == 3
    shutil.copy("j", "old")
    assert [nvmecopy(f"{line} {name} --resume").code for name in ("j", "old")] == [0, 2]
    assert (lab.read(0, 9), lab.read(1000, 9)) == swapped


@pytest.mark.parametrize("fault", ["unreadable", "flip-bit"])
def test_a_bad_block_may_be_written_anew_and_an_old_journal_is_still_known(
    lab, nvmecopy, change_host, fault
):
    assert nvmecopy("sim create pi.img").code == 0
    lab.device = "sim:pi.img"
    move = f"-n 3 {MOVE}"
    assert nvmecopy(f"sim fault pi.img {fault} -n 3 --lba 900").code == 0
    assert lab.move(move)[0] == 1
    shutil.copy("j", "old")
    assert nvmecopy("write-zeroes sim:pi.img -n 3 -s 900").code == 0
    lab.stop(f"{move} --resume", 3)
    change_host()
    lab.refuses(f"{move} --resume", "old", "no longer match")
    assert lab.move(f"{move} --resume")[0] == 0
