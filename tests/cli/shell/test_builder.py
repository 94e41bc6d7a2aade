import shutil
from pathlib import Path

import pytest

from nvmecopy.plan.formats.range_file import load_jobs
from nvmecopy.plan.job import Destination, Job, Range
from tests.helpers import ROOT


def block(nsid, lba):
    return b"ns%04d lba %020d\n" % (nsid, lba) * 16


def test_only_submit_moves_the_blocks(script):
    result = script(
        *("dest 9000", "add 5+1 6+1 2:7-8", "drop 1", "plan", "read -s 9000 -c 2 -d before"),
        *("submit --verify", "read -s 9000 -c 2 -d after"),
    )
    assert result.code == 0, result.err
    assert Path("before").read_bytes() == bytes(3 * 512)
    assert Path("after").read_bytes() == block(1, 5) + block(2, 7) + block(2, 8)


def test_sizes_are_shown_as_blocks_and_saved_as_sizes(outputs):
    *_, listed, _, done = outputs(
        "dest 4:1MiB", "add 8KiB+16KiB", "ranges", "save a.yaml", "submit"
    )
    assert (listed["destination"]["slba"], listed["blocks_total"]) == (256, 4)
    assert (listed["ranges"][0]["slba"], done["blocks_copied"]) == (2, 4)
    assert "{slba: 8KiB, count: 16KiB}" in Path("a.yaml").read_text()


def test_a_size_that_makes_no_whole_blocks_is_never_shown_as_blocks(script):
    result = script("dest 4:1MiB", "add 0+6KiB", "ranges", "submit")
    assert (result.code, "Use 4KiB or 8KiB" in result.err) == (2, True)
    assert "0+6KiB" in result.out
    assert "Draft: 1 range, to offset 1MiB of namespace 4." in result.out


def test_the_draft_claims_no_last_lba_where_block_sizes_may_differ(script):
    assert "8 blocks, to LBA 100 of namespace 4." in script("dest 4:100", "add 1:0+8").out


def test_every_field_survives_save_and_load(script):
    script(
        *("dest 6:5000 --app-tag 0xbeef", "add 16+4 --storage-tag 0", "add 5:0+1 --fco"),
        *("set --prinfor 4 --fua", "set --pi replace --format 3 --no-stcr", "save a.yaml"),
        *("clear", "load a.yaml", "save b.yaml"),
    )
    ranges = [Range(16, 4, storage_tag=0), Range(0, 1, nsid=5, fco=True)]
    destination = Destination(5000, nsid=6, app_tag=0xBEEF)
    expected = Job(destination, ranges, pi="replace", format=3, fua=True, stcr=False)
    assert load_jobs("a.yaml") == load_jobs("b.yaml") == [expected]


def test_set_reset_keeps_the_ranges(outputs):
    last = outputs("add 0+8", "set --fua --format 1", "set --reset --dspec 2")[-1]
    assert (last["fua"], last["format"], last["dspec"], last["range_count"]) == (False, None, 2, 1)


def test_a_later_use_moves_neither_destination_nor_ranges(outputs):
    listed = outputs("use 2", "add 0+8", "use 1", "dest 500", "use 4", "ranges")[-1]
    assert (listed["destination"]["nsid"], listed["ranges"][0]["nsid"]) == (1, 2)


def test_save_replaces_a_file_only_when_forced(script):
    Path("mine.yaml").write_text("precious")
    assert "mine.yaml exists" in script("add 0+8", "save mine.yaml").err
    assert Path("mine.yaml").read_text() == "precious"
    assert script("add 0+8", "save mine.yaml --force").code == 0
    assert load_jobs("mine.yaml")[0].ranges == [Range(0, 8)]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["submit"], "has no ranges"),
        (["add 0+8", "submit"], "has no destination"),
        (["dest 4", "add 0+8", "plan"], "overlap"),
        (["dest 010"], "leading zero"),
        (["add 0+8", "drop 0 1"], "There is no range 1"),
        (["dest 1:500", "use 2", "add 0+8"], "Write 2:0+8 or 1:0+8"),
        (["set --pi pass --prinfow 1"], "Keep one"),
        (["add 0+8", "save ranges.csv"], "no name for a YAML file"),
        (["add 0+8", "save nowhere/a.yaml"], "cannot write it"),
        (["add 0+8", "load three.yaml --copy 1"], "The draft is not saved"),
        (["load three.yaml"], "holds 3 copies"),
        (["load three.yaml --copy 0"], "has no copy 0"),
    ],
)
def test_refusals_say_what_to_do(script, lines, message):
    shutil.copy(ROOT / "examples/cross-namespace.yaml", "three.yaml")
    result = script(*lines)
    assert result.code == 2
    assert message in result.err


def test_a_finding_names_the_files_line_after_a_drop(script):
    Path("a.yaml").write_text("- {slba: 0, count: 1}\n- {slba: 2000000, count: 1}\n")
    assert "range 0 (a.yaml, line 2)" in script("load a.yaml", "drop 0", "dest 9", "plan").err


def test_a_long_draft_is_listed_in_part(script):
    added = "add " + " ".join(f"{lba}+1" for lba in range(60))
    assert "and 10 more" in script(added, "ranges").out
    assert "59-59" in script(added, "ranges --all").out
