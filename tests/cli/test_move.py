"""`move` on the command line, and the advice that leads to it and through it."""

import json
import re

import pytest

MOVE = "move sim:lab.img --range 100+1000 --sdlba 400"


@pytest.fixture(autouse=True)
def _image(nvmecopy, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert nvmecopy("sim create lab.img").code == 0


@pytest.fixture
def read(nvmecopy):
    return lambda slba, count, n=1: (
        nvmecopy(f"read sim:lab.img -n {n} -s {slba} --count {count} -d -").raw
    )


def words(result):
    return " ".join((result.out + result.err).split())


def stop_half_way(nvmecopy, more=""):
    nvmecopy("sim fault sim:lab.img status --status 0x280 --dnr --nth 3")
    return nvmecopy(f"{MOVE} --journal j {more}")


def test_sizes_move_there_and_back_with_one_journal(nvmecopy, read):
    original = read(2048, 2048)
    there = nvmecopy("move sim:lab.img --range 1MiB+1MiB --sdlba 1280KiB --journal j --verify")
    for text in (
        "Move to namespace 1",
        "4 flushes",
        "No partition table",
        "Moved 2048",
        "Verified",
    ):
        assert text in words(there)
    assert read(2560, 2048) == original
    assert nvmecopy("move sim:lab.img --range 2560+2048 -d 1MiB --journal j --via host").code == 0
    assert read(2048, 2048) == original != bytes(len(original))


def test_a_dry_run_needs_no_journal_and_shows_the_commands_in_their_order(nvmecopy, read):
    before = read(0, 1500)
    commands = nvmecopy(f"{MOVE} --dry-run -v -o json").json["commands"]
    sdlbas = [int.from_bytes(bytes.fromhex(c["sqe"])[40:48], "little") for c in commands]
    assert (sdlbas, read(0, 1500)) == ([1100, 800, 500, 400], before)


@pytest.mark.parametrize(
    "flags, text",
    [
        ("--range 0+8 -d 4", "Add --journal FILE"),
        ("--range 8+8 -d 8 --journal j", "starts at LBA 8 already"),
        ("--range 0+8 --journal j", "no destination"),
        ("-d 4 --journal j", "Missing option '--range'"),
        ("--range 0+8 --range 9+1 -d 4 --journal j", "more than once"),
        ("--range 2:0+8 -d 4 --journal j", "Add -n 2"),
        ("-n 7 --range 0+8 -d 4 --journal j", "is zoned"),
        ("-n 99 --range 0+8 -d 4 --journal j", "no active namespace 99"),
        ("--range 0+all -d 4 --journal j", "At the destination, LBAs 4-1048579 would pass"),
        ("--range 1048570+8 -d 1048568 --journal j", "LBAs 1048570-1048577 would pass"),
        ("-n 3 --range 0+8 -d 4 -r 5 --journal j", "Leave the reference tag out"),
        ("--range 0+8 -d 4 --journal lab.img", "holds the device"),
        ("--range 0+8 -d 4 --journal j --resume", "Only if none of this job has run yet"),
    ],
)
def test_refusals(nvmecopy, tmp_path, flags, text):
    result = nvmecopy(f"move sim:lab.img {flags}")
    assert (result.code, text in words(result)) == (2, True), result.err
    assert not (tmp_path / "j").exists()


def test_a_move_without_an_overlap_leaves_its_source(nvmecopy, read):
    original = read(0, 8)
    assert "stays as it is" in words(nvmecopy("move sim:lab.img --range 0+8 -d 8 --journal j"))
    assert read(0, 16) == original * 2


def test_a_stopped_move_says_where_its_data_is_and_can_only_be_resumed(nvmecopy, read, tmp_path):
    original, stopped = read(100, 1000), stop_half_way(nvmecopy, "-o json")
    parts = [{"origin": 100, "count": 400, "slba": 100}, {"origin": 500, "count": 600, "slba": 800}]
    assert (stopped.code, stopped.json["parts"]) == (1, parts)
    assert read(100, 400) + read(800, 600) == original
    journal = (tmp_path / "j").read_bytes()
    # Release 1.0 neither resumes nor replaces a journal of another version than 1.
    assert json.loads(journal)["version"] == 3
    for line in (MOVE, "move sim:lab.img --range 0+9 -d 1", f"{MOVE} --app-tag 1 --resume"):
        refusal = nvmecopy(f"{line} --journal j")
        assert (refusal.code, (tmp_path / "j").read_bytes()) == (2, journal)
        assert "another name" not in words(refusal)
        flags = re.search("Resume it with '(.*?)'", words(refusal))[1]
    shown = nvmecopy(f"move sim:lab.img {flags} --journal j --dry-run")
    assert "The data of LBAs 500-1099 is now at LBAs 800-1399." in words(shown)
    assert nvmecopy(f"move sim:lab.img {flags} --journal j").code == 0
    assert read(400, 1000) == original


def test_a_finished_move_is_never_repeated(nvmecopy, read):
    original = read(100, 1000)
    assert nvmecopy(f"{MOVE} --journal j").code == 0
    for flags in ("", "--pi replace"):
        assert "this move has finished" in words(nvmecopy(f"{MOVE} --journal j {flags}"))
    again = nvmecopy(f"{MOVE} --journal j --resume --verify -o json").json
    assert (again["ok"], again["command_count"], again["verified"]) == (True, 0, None)
    assert read(400, 1000) == original


@pytest.mark.parametrize("finished", [False, True])
@pytest.mark.parametrize("resume", ["", "--resume"])
@pytest.mark.parametrize("first, second", [("copy", "move"), ("move", "copy")])
def test_copy_and_move_refuse_each_others_journals(
    nvmecopy, tmp_path, first, second, resume, finished
):
    flags = "sim:lab.img --range 0+8 -d 100 --journal j"
    if not finished:
        nvmecopy("sim fault sim:lab.img status --status 0x280 --dnr")
    nvmecopy(f"{first} {flags}")
    journal, refusal = (tmp_path / "j").read_bytes(), nvmecopy(f"{second} {flags} {resume}")
    assert (refusal.code, (tmp_path / "j").read_bytes()) == (2, journal)
    assert f"the journal of a {first}" in words(refusal)


def test_an_unreadable_block_can_be_given_up_as_advised(nvmecopy, read):
    original = read(100, 1000)
    nvmecopy("sim fault sim:lab.img unreadable --lba 100")
    assert "'nvmecopy write-zeroes DEVICE -n 1 -s LBA'" in words(nvmecopy(f"{MOVE} --journal j"))
    nvmecopy("write-zeroes sim:lab.img -s 100 --count 1")
    assert nvmecopy(f"{MOVE} --journal j --resume").code == 0
    assert read(400, 1000) == bytes(512) + original[512:]


def test_the_rest_of_a_move_can_go_on_with_other_pi_flags(nvmecopy, read):
    original = read(100, 1000, 3)
    nvmecopy("sim fault sim:lab.img bad-guard -n 3 --lba 300")
    rest = nvmecopy(f"{MOVE} -n 3 --journal j -o json").json["parts"][0]
    assert rest == {"origin": 100, "count": 400, "slba": 100}
    assert nvmecopy("move sim:lab.img -n 3 --range 100+400 -d 400 -P 8 -p 8 --journal k").code == 0
    assert read(400, 1000, 3) == original


def test_copys_refusal_of_an_overlap_names_a_move_that_works(nvmecopy, read):
    original = read(8, 16, 3)
    refusal = words(nvmecopy("copy sim:lab.img -n 3 --range 4KiB+8KiB -d 12"))
    advice = re.search("'nvmecopy (move .*?)'", refusal)[1]
    assert nvmecopy(advice.replace("DEVICE", "sim:lab.img")).code == 0
    assert read(12, 16, 3) == original


@pytest.mark.parametrize(
    "flags", ["--range 0+8 --range 20+1 -d 4", "--range 4+8 -d 4", "-n 7 --range 1+8 -d 0"]
)
def test_copy_does_not_name_move_where_it_cannot_help(nvmecopy, flags):
    refusal = words(nvmecopy(f"copy sim:lab.img {flags}"))
    assert "overlaps the destination" in refusal
    assert "move" not in refusal


def test_the_hint_for_187h_names_move(nvmecopy, read):
    original, flags = read(0, 8), "sim:lab.img --range 1:0+8 -d 4 --format 2"
    nvmecopy("host-behavior sim:lab.img --cdfe 2")
    assert re.search("187h.*'nvmecopy move DEVICE'", words(nvmecopy(f"copy {flags} --raw")))
    assert nvmecopy(f"move {flags} --journal j").code == 0
    assert read(4, 8) == original
