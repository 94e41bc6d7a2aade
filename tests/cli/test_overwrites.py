"""What the commands that write say, and refuse, about the disk's contents."""

import json
import tracemalloc

import pytest

import nvmecopy as api
from nvmecopy.cli.render.output import Output
from tests.host.survey.disks import LOGICAL, ext4, gpt, put

PROFILE = """
namespaces:
  - {size: 4096, block: 512, pattern: 0}
  - {size: 512, block: 4096, pattern: 0}
"""
GPT = gpt(4096, (100, 200, ""), (1000, 500, "data")) | ext4(1000, b"home")
SECOND = "partition 2 (ext4 'home', named 'data')"


@pytest.fixture
def make(nvmecopy, tmp_path, monkeypatch):
    """Makes the image d.img with these pieces in namespace 1."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))

    def make(pieces, profile=PROFILE):
        (tmp_path / "p.yaml").write_text(profile)
        assert nvmecopy("sim create d.img --profile p.yaml").code == 0
        put(nvmecopy, "sim:d.img", pieces)

    return make


WRITERS = [
    "copy sim:d.img --range 2000+8 -d 1100",
    "copy sim:d.img --range 2000+8 -d 1100 --dry-run",
    "move sim:d.img --range 1200+8 -d 1100 --journal j",
    "write sim:d.img -s 1100",
    "write sim:d.img -s 1100 --dry-run",
    "write-zeroes sim:d.img -s 1100 --count 8",
    "deallocate sim:d.img -s 1100 --count 8",
    "passthru sim:d.img -O 8 --cdw10 1100",
    "passthru sim:d.img -O 8 --cdw10 1100 --dry-run",
    "bench sim:d.img --scratch 1100+256 --blocks 8 --ranges 1 --queue-depth 1 --seconds 0.01",
    "conform sim:d.img --scratch 1100+256 -k limits",
]


@pytest.mark.parametrize("line", WRITERS)
def test_every_writer_names_what_it_reaches_and_goes_on(nvmecopy, make, line):
    make(GPT)
    result = nvmecopy(f"{line} -o json", stdin=bytes(512))
    assert result.code == 0, result.err
    assert f"In namespace 1, this overwrites part of {SECOND}." in result.err
    partition = {"kind": "partition", "slba": 1000, "count": 500, "partition": 2, "node": None}
    partition |= {"name": "data", "type": "ext4", "label": "home"}
    assert result.json["overwrites"] == [
        {"nsid": 1, "node": None, "regions": [partition], "unknown": None}
    ]


@pytest.mark.parametrize("line", ["format sim:d.img", "passthru sim:d.img --admin -O 0x80 -n 1"])
def test_a_format_names_everything(nvmecopy, make, line):
    make(GPT)
    assert f"the GPT, partition 1, {SECOND} and the backup GPT." in nvmecopy(line).err


@pytest.mark.parametrize(
    ("flags", "data"),
    [
        ("-O 0x19 --cdw10 998", bytes(16) + b"\2" + bytes(15)),
        ("-O 9 --cdw11 4", bytes(4) + b"\3\0\0\0" + (998).to_bytes(8, "little")),
    ],
)
def test_passthru_takes_lengths_from_its_data(nvmecopy, make, flags, data):
    make(GPT)
    assert SECOND in nvmecopy(f"passthru sim:d.img {flags} -i -", stdin=data).err


def test_a_zone_reset_names_what_the_zone_holds(nvmecopy, make):
    start = bytes(1024) + ext4(0, b"zoned")[1024]
    make({0: start}, "namespaces: [{size: 4096, block: 512, zones: {size: 512}, pattern: 0}]")
    assert "ext4 'zoned'" in nvmecopy("zns reset-zone sim:d.img -s 0").err


def test_free_space_gets_no_word(nvmecopy, make):
    make(GPT)
    assert nvmecopy("copy sim:d.img --range 0+700 -d 1500").err == ""


@pytest.mark.parametrize(
    ("pieces", "where", "victim"),
    [
        (GPT, "100+200 -d 801", SECOND),
        (GPT, "100+200 -d 33", "the GPT"),
        (GPT, "1000+500 -d 3564", "the backup GPT"),
        (GPT, "900+101 -d 1000", SECOND),  # a source that strays into it does not make it ours
        (GPT, "100+1000 -d 50", SECOND),  # and one that ends in it tears it apart
        (LOGICAL, "1100+200 -d 1301", "the extended boot record at LBA 1500"),
        (LOGICAL, "100+200 -d 2000", "partition 2 (extended)"),
    ],
)
def test_a_move_onto_a_neighbour_or_a_table_needs_force(nvmecopy, make, pieces, where, victim):
    make(pieces)
    before = nvmecopy("read sim:d.img --count all").raw
    line = f"move sim:d.img --range {where} --journal j"
    dry = nvmecopy(f"{line} --dry-run")
    assert (dry.code, "The real run will be refused" in dry.err) == (0, True)
    refused = nvmecopy(line)
    assert (refused.code, f"carry along, in {victim}." in refused.err) == (2, True), refused.err
    assert nvmecopy("read sim:d.img --count all").raw == before
    assert nvmecopy(f"{line} --force").code == 0


@pytest.mark.parametrize(
    ("pieces", "where"),
    [
        (GPT, "100+200 -d 800"),
        (GPT, "100+200 -d 34"),
        (GPT, "1000+500 -d 3563"),
        (GPT, "100+1400 -d 1100"),  # both partitions
        (LOGICAL, "1100+200 -d 1300"),
        (LOGICAL, "1000+2000 -d 2000"),  # with its EBRs
        (ext4(0), "100+200 -d 200"),
    ],
)
def test_a_move_that_just_fits_needs_no_force(nvmecopy, make, pieces, where):
    make(pieces)
    assert nvmecopy(f"move sim:d.img --range {where} --journal j").code == 0


@pytest.mark.parametrize(
    ("flags", "sdlba"), [("--by +100", 1100), ("--by 100", 1100), ("--by -2KiB", 996)]
)
def test_by_counts_from_the_start_of_the_range(nvmecopy, make, flags, sdlba):
    make(GPT)
    data = nvmecopy("read sim:d.img -s 1000 --count 500").raw
    assert nvmecopy(f"move sim:d.img --range 500KiB+500 {flags} --journal j").code == 0
    assert nvmecopy(f"read sim:d.img -s {sdlba} --count 500").raw == data


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--range 8+8 --by -9", "cannot move 9 blocks down"),
        ("--range 8+8 --by +0", "moves nothing"),
        ("--range 8+8 --by +-1", "--by"),
        ("--range 8+8 --by +0.25KiB", "In --by, 0.25KiB is not a whole number"),
        ("--range 8+8 --by 0xffffffffffffffff", "slba"),
        ("--range 8+8 --by 8 -d 16", "Leave one out"),
        ("--by 8", "or a partition"),
    ],
)
def test_a_distance_that_makes_no_sense_is_refused(nvmecopy, flags, words):
    result = nvmecopy(f"move {flags} --dry-run")
    assert (result.code, words in result.err) == (2, True), result.err


def test_a_move_that_has_begun_is_resumed_without_force(nvmecopy, make):
    make(GPT)
    nvmecopy("sim fault d.img status --status 0x280 --dnr --nth 2")
    line = "move sim:d.img --range 600+400 -d 700 --journal j"
    assert nvmecopy(f"{line} --force").code == 1
    assert nvmecopy(f"{line} --resume").code == 0


def test_a_resumed_move_needs_force_for_a_partition_that_it_has_yet_to_reach(
    nvmecopy, make, monkeypatch
):
    monkeypatch.setattr("nvmecopy.host.move.steps.LARGEST_STEP", 50 * 512)
    make(gpt(4096, (100, 200, "")))
    nvmecopy("sim fault d.img status --status 0x280 --dnr --nth 2")
    line = "move sim:d.img --range 100+200 -d 900 --journal j"
    assert nvmecopy(line).code == 1
    put(nvmecopy, "sim:d.img", GPT)
    refused = nvmecopy(f"{line} --resume")
    assert (refused.code, f"carry along, in {SECOND}." in refused.err) == (2, True), refused.err
    assert nvmecopy(f"{line} --resume --force").code == 0


def test_a_move_of_several_partitions_names_them(nvmecopy, make):
    make(GPT)
    assert nvmecopy("move sim:d.img --range 100+200 -d 50 --dry-run").err == ""
    result = nvmecopy("move sim:d.img --range 100+2000 -d 50 --dry-run")
    assert f"carries along partition 1 and {SECOND}." in result.err


def test_a_table_that_is_cloned_to_another_block_size_gets_a_warning(nvmecopy, make):
    make({512: b"EFI PART"})
    result = nvmecopy("copy sim:d.img -n 2 --range 1:all -d 0 --via auto")
    assert result.code == 0
    assert "the GPT of namespace 1 to 4096-byte blocks, where that partition" in result.err
    assert "invalid" not in nvmecopy("copy sim:d.img -n 2 --range 1:8+8 -d 8 --via auto").err


def test_an_unreadable_disk_is_unknown_and_the_job_goes_on(nvmecopy, make):
    make(GPT)
    nvmecopy("sim fault d.img unreadable --lba 0")
    result = nvmecopy("move sim:d.img --range 100+200 -d 900 --journal j -o json")
    assert (result.code, "What namespace 1 holds is unknown" in result.err) == (0, True)
    assert "281h" in result.json["overwrites"][0]["unknown"]


def test_unwritten_blocks_that_fail_a_read_are_empty(nvmecopy, make):
    make(GPT, "namespaces: [{size: 4096, block: 512, pattern: 0}]")
    script = b"set-feature -n 1 --dulbe on\nwrite-zeroes -s 1100\nread -s 8\nread -s 3000\n"
    result = nvmecopy("shell sim:d.img", stdin=script)
    assert ("287h" in result.err, SECOND in result.err) == (True, True), result.err
    assert "unknown" not in result.err


def test_labels_stay_text(nvmecopy, make):
    make(gpt(4096, (100, 200, "\u202e[red]\n$(x)")) | ext4(100, b"\x1b[2J\xff'\r"))
    err = nvmecopy("write-zeroes sim:d.img -s 150").err
    assert err.removesuffix("\n").isprintable()
    assert r"\x1b[2J" in err and r"'\u202e[red]\n$(x)'" in err


def test_the_survey_leaves_no_mark_on_faults_counters_or_traces(nvmecopy, make, tmp_path):
    make(GPT)
    nvmecopy("sim fault d.img status --status 0x280 --dnr --command any")
    before = nvmecopy("smart-log sim:d.img -o json").json
    line = "copy sim:d.img --range 2000+8 -d 1100"
    assert SECOND in nvmecopy(f"{line} --dry-run").err
    assert nvmecopy("smart-log sim:d.img -o json").json == before
    assert "Copy failed with Write Fault" in nvmecopy(f"{line} --trace t").err
    assert "Read" not in nvmecopy("decode t").out


def test_a_raw_copy_is_not_surveyed(nvmecopy, make):
    make(GPT)
    result = nvmecopy("copy sim:d.img --raw --range 2000+8 -d 1100 -o json")
    assert (result.code, result.json["overwrites"]) == (0, [])


@pytest.mark.filterwarnings("error")
def test_the_api_tells_and_refuses_nothing(make):
    make(GPT)
    job = api.Job(api.Destination(1000), [api.Range(2000, 500)])
    with api.open_device("sim:d.img") as device:
        assert f"In namespace 1, this overwrites {SECOND}." in api.plan_copy(device, job).notes
        (overwritten,) = api.run_copy(device, job).overwrites
    assert overwritten["regions"][0]["label"] == "home"


def test_a_list_of_commands_is_not_kept_in_memory(capfd):
    out = Output("json")
    tracemalloc.start()
    out.begin_document("commands", ({"sqe": "00" * 5000} for _ in range(500)))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    out.document({"ok": True})
    document = json.loads(capfd.readouterr().out)
    assert (len(document["commands"]), document["ok"], peak < 500_000) == (500, True, True)


def test_a_refusal_after_the_list_of_commands_ends_the_same_document(nvmecopy, make):
    make(GPT)
    result = nvmecopy("move sim:d.img --range 100+200 -d 900 --journal j -v -o json")
    assert (result.code, result.json["ok"], len(result.json["commands"])) == (2, False, 1)
