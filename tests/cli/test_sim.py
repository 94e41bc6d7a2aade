import os

import pytest

from nvmecopy.cli.framework.session import Session
from nvmecopy.protocol.commands.io import Read
from tests.helpers import ROOT

AWKWARD = ROOT / "examples" / "profiles" / "awkward.yaml"
COPY = "copy sim:lab.img --range 0+4 --range 10+4 --sdlba 5000 -o json"


@pytest.fixture(autouse=True)
def lab(nvmecopy, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert nvmecopy("sim create lab.img").code == 0
    return tmp_path / "lab.img"


def written(nvmecopy):
    return nvmecopy("sim show lab.img -o json").json["namespaces"][0]["written_blocks"]


def test_create_erases_an_image_only_with_force(nvmecopy):
    nvmecopy(COPY)
    refused = nvmecopy("sim create lab.img")
    assert (refused.code, "--force" in refused.err, written(nvmecopy)) == (2, True, 8)
    assert (nvmecopy("sim create sim:lab.img --force").code, written(nvmecopy)) == (0, 0)


def test_create_never_replaces_what_is_not_an_image(nvmecopy, tmp_path):
    (tmp_path / "notes").write_text("mine")
    (tmp_path / "folder").mkdir()
    for name in ("notes", "folder"):
        result = nvmecopy("sim create --force", name)
        assert (result.code, "is not a simulator image" in result.err) == (2, True)
    assert (tmp_path / "notes").read_text() == "mine"


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("new.yaml", "--profile"),
        ("nowhere/new.img", "Check the path"),
        ("''", "empty"),
        ("new.img --profile missing.yaml", "missing.yaml"),
        ("new.img --profile lab.img", "an image, not a profile"),
        ("new.img --profile tp4065 --like sim:", "one of them"),
        ("lab.img --force --profile bad.yaml", "bad.yaml, line 1"),
    ],
)
def test_a_create_that_fails_leaves_everything_as_it_was(nvmecopy, lab, arguments, words):
    lab.with_name("bad.yaml").write_text("faults: [{kind: bad-guard, lba: 1}]")
    before = lab.read_bytes()
    result = nvmecopy(f"sim create {arguments}")
    assert (result.code, words in result.err) == (2, True)
    assert (sorted(os.listdir()), lab.read_bytes()) == (["bad.yaml", "lab.img"], before)


def test_like_clones_formats_limits_and_zones(nvmecopy):
    twin = nvmecopy("sim create twin.img -o json --like", f"sim:{AWKWARD}").json
    original = nvmecopy("sim show -o json", AWKWARD).json
    keys = ("nsid", "csi", "nsze", "block", "zone_size", "mssrl")
    shapes = [
        [[each[key] for key in keys] for each in sim["namespaces"]] for sim in (twin, original)
    ]
    assert shapes[0] == shapes[1]
    assert (twin["mn"], twin["faults"]) == ("Awkward drive", [])
    job = "copy sim:twin.img -n 3 --range 1:0+1001 --sdlba 0 --no-split"
    assert (nvmecopy(job).code, nvmecopy(job.replace("1001", "1000")).code) == (2, 0)


def test_show_tells_what_is_special(nvmecopy):
    out = nvmecopy("sim show", AWKWARD).out
    assert "Namespace 1: LBAs 0-2047 read-only; 1 unreadable block." in out
    assert "Namespace 2: reserved, write-exclusive." in out
    assert "Key Value" in out
    assert "The next Copy command, after letting 1 pass: Namespace Not Ready (082h)." in out


def test_show_finds_damage_only_with_check(nvmecopy, lab):
    nvmecopy(COPY)
    lab.write_bytes(lab.read_bytes().replace(b"ns0001 lba", b"ns0001 LBA", 1))
    results = nvmecopy("sim show lab.img"), nvmecopy("sim show lab.img --check")
    assert [result.code for result in results] == [0, 3]
    assert "namespace 1 fail their checksum" in results[1].err


def test_an_armed_fault_waits_in_the_image_for_a_later_run(nvmecopy):
    armed = nvmecopy("sim fault lab.img status --status 0x281 --dnr --range 1 --times 2 -o json")
    assert [fault["times"] for fault in armed.json["faults"]] == [2]
    failure = nvmecopy(COPY).json["failure"]
    assert [failure[key] for key in ("status", "dnr", "dw0")] == [0x281, True, 1]
    assert "The next Copy command: Unrecovered" in nvmecopy("sim fault lab.img").out
    assert nvmecopy("sim fault lab.img --clear").out == "No fault is armed.\n"
    assert nvmecopy(COPY).code == 0


def test_a_power_loss_exits_3_and_the_next_run_works(nvmecopy):
    nvmecopy("sim fault lab.img power-loss --block 5")
    assert (nvmecopy(COPY).code, written(nvmecopy), nvmecopy(COPY).code) == (3, 5, 0)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("lab.img flip-bit", "needs --lba"),
        ("lab.img delay --ms 1 -n 2", "does not take -n"),
        ("lab.img --lba 1", "KIND is missing"),
        ("lab.img status --status 1 --times often", "not a number"),
        ("unreadable --lba 1", "throwaway"),
        ("tcp://127.0.0.1/nqn.x unreadable --lba 1", "not a simulator"),
    ],
)
def test_a_fault_that_makes_no_sense_is_refused(nvmecopy, arguments, words):
    result = nvmecopy(f"sim fault {arguments}")
    assert (result.code, words in result.err) == (2, True)


def test_the_default_image_is_the_shells_or_the_environments(nvmecopy, device, monkeypatch):
    session = Session()
    session.device = device
    assert nvmecopy("sim fault unreadable --lba 0", session=session).code == 0
    assert device.send(Read(nsid=1), read=512).status.code == 0x281
    monkeypatch.setenv("NVMECOPY_DEVICE", "sim:lab.img")
    assert nvmecopy("sim show -o json").json["image"] == "lab.img"


def test_reset_puts_the_features_back_and_keeps_the_blocks(nvmecopy):
    nvmecopy(COPY)
    nvmecopy("host-behavior sim:lab.img --cdfe 2,3")
    assert nvmecopy("sim show lab.img -o json").json["cdfe"] == 0b1100
    assert nvmecopy("sim reset lab.img -o json").json == {"ok": True, "lbafee": 1, "cdfe": 0}
    assert written(nvmecopy) == 8


def test_ana_states_are_set_listed_and_met(nvmecopy):
    read = "read sim:lab.img -n 2 -s 0 -c 0 -d block"
    assert "no ANA" in nvmecopy("sim ana lab.img").out
    assert nvmecopy("sim ana lab.img inaccessible -n 2 --port-id 2").code == 0
    assert nvmecopy(read).code == 0
    assert nvmecopy("sim ana lab.img Persistent-Loss -n 2 -o json").json["ana"] == [
        {"state": "persistent-loss", "nsid": 2, "port": None, "in_transition": False}
    ]
    assert nvmecopy(read).code != 0
    assert "Namespace 2: ANA state persistent-loss." in nvmecopy("sim show lab.img").out
    for wrong in ("lab.img -n 1", "lab.img change -n 9", "lab.img change --port-id 0", "change"):
        assert nvmecopy(f"sim ana {wrong}").code == 2
