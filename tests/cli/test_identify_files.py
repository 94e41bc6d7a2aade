"""`caps --identify` and `sim create --identify`: a drive that is known from a paste alone."""

import json
from pathlib import Path

import pytest

from tests.helpers import ROOT

SPDK = ROOT / "tests" / "data" / "spdk"
CONTROLLER = {"vid": 4660, "mn": "Example SSD", "mdts": 7, "oncs": 0x15F, "ocfs": 3, "awupf": 0}
NAMESPACE = {
    "nsze": 100000,
    "nsfeat": 0,
    "nlbaf": 0,
    "flbas": 0,
    "dps": 0,
    "nsattr": 0,
    "mssrl": 128,
    "mcl": 512,
    "msrc": 63,
    "lbafs": [{"ms": 0, "ds": 9, "rp": 0}],
}
WIDE = NAMESPACE | {"dps": 1, "lbafs": [{"ms": 16, "ds": 12, "rp": 0}]}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def pastes(*documents, without=()):
    for index, document in enumerate(documents):
        kept = {key: value for key, value in document.items() if key not in without}
        Path(f"{index}.json").write_text(json.dumps(kept, indent=2))
    return " ".join(f"--identify {index}.json" for index in range(len(documents)))


def missing(result):
    return [field for each in result["unknown"] for field in each["fields"]]


def test_binary_structures_in_one_file_give_what_the_drive_does(nvmecopy):
    names = [
        "id-ctrl",
        *(f"{n}-{g}" for g in ("g16", "g32", "g64") for n in ("id-ns", "nvm-id-ns")),
    ]
    Path("all").write_bytes(b"".join((SPDK / f"spdk-{name}.bin").read_bytes() for name in names))
    pasted, real = (
        nvmecopy(f"caps {what} -o json").json for what in ("--identify all", "sim:spdk")
    )
    assert pasted["namespaces"] == real["namespaces"][:3]
    assert (pasted["quirks"], pasted["unknown"], pasted["cdfe"]) == (real["quirks"], [], None)
    made = nvmecopy("sim create twin.img --identify all -o json").json
    assert [each["guard"] for each in made["namespaces"]] == [16, 32, 64]


def test_a_job_is_rehearsed_within_the_pasted_limits(nvmecopy):
    made = nvmecopy(f"sim create twin.img {pastes(CONTROLLER, NAMESPACE, without=['mdts'])}")
    assert (made.code, "taken as NSID 1" in made.err) == (0, True)
    for text in (made.out, nvmecopy("sim show twin.img").out):
        assert "(mdts of 'nvme id-ctrl') is unknown" in " ".join(text.split())
    done = nvmecopy("copy sim:twin.img --range 0+1025 --sdlba 5000 -o json").json
    assert (done["ok"], done["command_count"]) == (True, 3)


@pytest.mark.parametrize("field", ["oncs", "ocfs", "mssrl", "mcl", "msrc", "dps", "flbas", "lbafs"])
def test_nothing_is_claimed_from_a_missing_field(nvmecopy, field):
    flags = pastes(CONTROLLER, NAMESPACE, without=[field])
    result = nvmecopy(f"caps {flags} -o json").json
    (namespace,) = result["namespaces"]
    assert (missing(result), namespace["within"], namespace.get(field)) == ([field], None, None)
    assert result["copy"] is (None if field == "oncs" else True)
    shown = nvmecopy(f"caps {flags}").out
    assert "no Copy" not in shown and "From \\ to" not in shown
    refused = nvmecopy(f"sim create twin.img {flags}")
    assert (refused.code, field in refused.err, Path("twin.img").exists()) == (2, True, False)


@pytest.mark.parametrize(
    ("controller", "unknown"),
    [
        ({}, True),
        ({"ctratt": 0x8000}, True),
        ({"ctratt": 0}, False),
        ({"ctratt": 0, "mn": "SPDK bdev Controller"}, True),
    ],
)
def test_a_guard_is_not_guessed(nvmecopy, controller, unknown):
    result = nvmecopy(f"caps {pastes(CONTROLLER | controller, WIDE)} -o json").json
    assert (missing(result) == ["elbafs"], result["namespaces"][0]["within"] is None) == (
        unknown,
    ) * 2


def test_a_drive_without_copy_needs_no_limits(nvmecopy):
    flags = pastes(CONTROLLER | {"oncs": 0x5F}, NAMESPACE, without=["ocfs", "mssrl", "mcl", "msrc"])
    result = nvmecopy(f"caps {flags} -o json").json
    assert (result["copy"], result["namespaces"][0]["within"]["via"]) == (False, "host")
    assert nvmecopy(f"sim create twin.img {flags}").code == 0


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("caps --identify 0.json --identify 2.json", "differ in mn"),
        ("caps sim: --identify 0.json", "Give one of them"),
        ("caps --identify 1.json -n 2", "no namespace 2"),
        ("caps --identify status", "no Identify data"),
        ("caps --identify absent", "absent"),
        ("sim create x.img --identify 0.json", "nvme id-ns"),
        ("sim create x.img --identify 0.json --like sim:", "Give one of them"),
    ],
)
def test_mistakes_are_refused(nvmecopy, line, message):
    pastes(CONTROLLER, NAMESPACE, CONTROLLER | {"mn": "Another"})
    Path("status").write_text("0x4183")
    refused = nvmecopy(line)
    assert (refused.code, message in " ".join(refused.err.split())) == (2, True)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_plain_text_names_its_namespaces(nvmecopy, encoding):
    text = (
        "$ sudo nvme id-ctrl /dev/nvme0\nNVME Identify Controller:\nvid       : 0x1234\n"
        "mn        : Example [bold]SSD\nmdts      : 7\noncs      : 0x15f\nocfs      : 0x3\n"
        "$ sudo nvme id-ns /dev/nvme0n7\nNVME Identify Namespace 7:\nnsze    : 0x100000\n"
        "nlbaf   : 1\nflbas   : 0x1\ndps     : 0x1\nmssrl   : 128\nmcl     : 512\nmsrc    : 63\n"
        "lbaf  0 : ms:0   lbads:9  rp:0\nlbaf  1 : ms:8   lbads:12 rp:0 (in use)\n"
    )
    Path("paste").write_text(text, encoding, newline="\r\n")
    result = nvmecopy("caps --identify paste -o json").json
    (namespace,) = result["namespaces"]
    assert (namespace["nsid"], namespace["mssrl_bytes"], namespace["stcrs"]) == (7, 512 << 10, None)
    assert (namespace["within"]["via"], "elbafs" in missing(result)) == ("offload", True)
    assert "Example [bold]SSD" in nvmecopy("caps --identify paste").out
    assert nvmecopy("sim create twin.img --identify paste").code == 0
    assert nvmecopy("copy sim:twin.img -n 7 --range 0+8 --sdlba 5000 --verify").code == 0
