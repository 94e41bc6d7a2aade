"""Real tools' output decodes to what was sent, and to nvme-cli's own JSON."""

import json

import pytest

from nvmecopy.capture.reader import read_structure
from nvmecopy.protocol.protection import pi
from nvmecopy.protocol.protection.block_format import BlockFormat, Blocks
from tests.capture.helpers import extents, one, pick, records, rules
from tests.helpers import CAPTURES, capture

FOUR = [(101, 50), (2300, 100), (331, 10), (215, 10)]
THREE = [(0, 8), (8, 8), (99999999, 8)]
# NSID, SDLBA, NR, PRINFOR and PRINFOW, then status, DNR and Dword 0.
SENT = [
    ((1, 10001, 3, 0, 0), (0, False, 0)),
    ((1, 10001, 0, 0, 0), (0x183, True, 0)),
    ((1, 10001, 2, 0, 0), (0x080, True, 2)),
    ((3, 64, 0, 5, 5), (0x284, False, 0)),
]


def copies(path):
    return [r for r in records(path) if r["command"] and r["command"]["name"] == "Copy"]


@pytest.mark.parametrize("name", ["nvme-cli-verbose.txt", "ftrace.txt"])
def test_logs_of_four_copies(name):
    found = records(CAPTURES / name)
    assert [
        (
            pick(r["command"], "nsid sdlba nr prinfor prinfow"),
            pick(r["completion"], "status dnr dw0"),
        )
        for r in found
    ] == SENT
    assert [r["completion"]["range"] for r in found] == [None, 0, 2, 0]
    assert all(r["command"]["ranges"] is None and not r["findings"] for r in found)
    assert found[3]["command"]["cdw14"] == 64


def test_what_a_form_does_not_print_is_unknown():
    verbose, traced, logged = (
        records(CAPTURES / name)[-1] for name in ("nvme-cli-verbose.txt", "ftrace.txt", "dmesg.txt")
    )
    assert pick(verbose["command"], "cid dptr tags data_length") == (None, None, 64, 32)
    assert pick(traced["command"], "cid cdw2 tags sqe") == (519, None, None, None)
    assert pick(logged["command"], "nsid cid") == (None, None)
    assert pick(logged["completion"], "dw0 crd sqhd range") == (None,) * 4


def test_dmesg_has_the_three_failures():
    found = records(CAPTURES / "dmesg.txt")
    assert [pick(r["command"], "sdlba nr prinfor prinfow") for r in found] == [
        command[1:] for command, _ in SENT[1:]
    ]
    assert [pick(r["completion"], "status dnr") for r in found] == [c[:2] for _, c in SENT[1:]]
    # CDW15 is believed only where it differs from CDW14.
    assert [r["command"]["lbat"] for r in found] == [None, None, 0]
    assert not any(r["findings"] for r in found)


@pytest.mark.parametrize("path", sorted(CAPTURES.glob("*.json")), ids=lambda path: path.stem)
def test_identify_data_equals_nvme_clis_json(path):
    expected = json.loads(path.read_text())
    for source in (path.with_suffix(".bin"), path):
        record = one(source)
        assert path.stem.startswith(record["data_type"])
        data = record["data"]
        if "elbafs" in data:
            del data["elbafs"][len(expected["elbafs"]) :]
        assert {key: data[key] for key in expected if key != "vs"} == {
            key: value for key, value in expected.items() if key != "vs"
        }


def test_nvme_clis_hex_dump_and_zoned_data():
    dumped = one(CAPTURES / "id-ns-4.nvme-cli-hex.txt")
    assert dumped["data"] == one(CAPTURES / "id-ns-4.bin")["data"]
    zoned = one(CAPTURES / "zns-id-ns-7.bin")
    assert zoned["data_type"] == "zns-id-ns"
    assert zoned["data"]["lbafe"][4]["zsze"] == 1024


@pytest.mark.parametrize(
    ("name", "format", "lba"),
    [
        ("pi16-lba16", BlockFormat(512, 8, 1), 16),
        ("pi64-lba258", BlockFormat(4096, 16, 1, 64), 258),
    ],
)
def test_protection_information(name, format, lba):
    guards = pi.guards(format, Blocks(capture(f"{name}.data")))
    expected = [
        {"guard": guard, "app_tag": 0x1234, "storage_tag": 0, "ref_tag": lba + block}
        for block, guard in enumerate(guards)
    ]
    assert one(CAPTURES / f"{name}.meta", kind="pi", guard=format.guard)["data"] == expected
    guessed = one(CAPTURES / f"{name}.meta", kind="pi")
    assert guessed["data"] == expected
    assert f"{format.guard}b guard" in guessed["notes"][0]


def test_pcap_has_five_copies_with_every_range():
    found = copies(CAPTURES / "nvme-tcp.pcap")
    assert [extents(r) for r in found] == [FOUR, THREE, [(9, 4)], [(9, 4)], [(9, 4)]]
    commands = [r["command"] for r in found]
    assert [pick(c, "nsid sdlba format") for c in commands] == [
        *[(1, 10001, 0)] * 2,
        *[(1, 7, 0), (1, 7, 1), (2, 7, 2)],
    ]
    assert pick(commands[2], "tags lbat lbatm fua") == (0x01020304, 0x5566, 0x7788, True)
    assert pick(commands[2]["ranges"][0], "tags elbat elbatm") == (0x0A0B0C0D, 0x1122, 0x3344)
    assert commands[3]["tags"] == 0x010203040506
    assert pick(commands[3]["ranges"][0], "tags elbat elbatm") == (0x0A0B0C0D0E0F, 0x1122, 0x3344)
    assert [r["completion"]["status"] for r in found] == [0, 0x80, 0, 0x10A, 2]
    assert pick(found[1]["completion"], "range done uncertain") == (
        2,
        {"slba": 10001, "count": 16},
        {"slba": 10017, "count": 8},
    )
    # The first and the last of these rest on Identify and feature data in the same capture.
    assert [rules(r) for r in found[1:]] == [
        *[["out-of-range"], ["overlap"], ["overlap"], ["format-disabled"]]
    ]
    assert pick(commands[4]["ranges"][0], "snsid sopts fco") == (1, 0x8000, True)
    assert "FCO is set, but has no effect" in found[4]["notes"][0]


def test_linux_sends_nothing_else_that_has_a_finding():
    found = records(CAPTURES / "nvme-tcp.pcap")
    assert len(found) == 71
    assert all(r["command"] for r in found)
    assert [r["command"]["name"] for r in found if r["findings"]] == ["Copy"] * 4


def test_source_options_as_nvme_cli_sends_them():
    found = copies(CAPTURES / "sopts.pcap.gz")
    assert [pick(r["command"]["ranges"][0], "sopts fco") for r in found] == [
        *[(0x8000, True), (0x80, False), (0x1234, False)] * 2
    ]
    assert [rules(r)[1:] for r in found] == [[], ["fco-byte-order"], ["reserved-bits"]] * 2


def test_qemu_trace():
    found = copies(CAPTURES / "qemu.txt")
    assert [extents(r) for r in found] == [FOUR, THREE, [(0, 129)]]
    assert [pick(r["command"], "nr sdlba") for r in found] == [(3, 10001), (2, 10001), (0, None)]
    assert [pick(r["completion"], "status dw0") for r in found] == [(0, 0), (0x80, 2), (0x183, 0)]
    assert pick(found[0]["command"]["ranges"][0], "tags elbat fco") == (None, None, None)
    assert not any(r["findings"] for r in found)
    last = records(CAPTURES / "qemu.txt")[-1]
    assert pick(last["command"], "name nsid slba count prinfo") == ("Read", 3, 16, 8, None)


def test_ftrace_named_fields():
    named = {r["command"]["name"]: r["command"] for r in records(CAPTURES / "ftrace-named.txt")}
    assert pick(named["Write"], "slba count prinfo cdw14 lbat") == (16, 8, 8, 16, None)
    assert pick(named["Write Zeroes"], "slba count") == (500, 4)
    assert pick(named["Verify"], "slba count") == (600, 2)
    assert pick(named["Dataset Management"], "nr ad") == (1, True)
    assert pick(named["Set Features"], "admin fid cdw11") == (True, 6, 1)
    assert pick(named["Zone Management Send"], "slba zsa") == (1024, 4)
    assert pick(named["Identify"], "cns csi") == (1, None)


def test_identify_files_find_the_wrong_reference_tag():
    namespace = read_structure(CAPTURES / "id-ns-3.json", "id-ns")
    found = records(CAPTURES / "ftrace-named.txt", namespaces={3: namespace})
    (read,) = [r for r in found if r["findings"]]
    assert pick(read["command"], "name ref_tag") == ("Read", 17)
    assert read["findings"][0]["status"] == read["completion"]["status"] == 0x181


def test_nvmet_pairs_a_connect_that_had_no_controller_yet():
    found = records(CAPTURES / "nvmet.txt")
    assert [(r["command"]["name"], r["completion"]["status"]) for r in found] == [
        *[("Connect", 0), ("Property Get", 0), ("Property Set", 0), ("Copy", 0x80)]
    ]


def test_nvme_cli_shows_one_write_in_two_ways():
    *identifies, shown, sent = records(CAPTURES / "nvme-cli-write.txt")
    assert [pick(r["command"], "name cns") for r in identifies] == [("Identify", n) for n in (0, 5)]
    for record in (shown, sent):
        assert pick(record["command"], "nsid slba count prinfo cdw14") == (3, 16, 8, 8, 16)
        assert record["command"]["lbat"] == 0x1234
    assert shown["completion"] is None
