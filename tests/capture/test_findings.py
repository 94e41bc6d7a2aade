"""Findings: each is made when it should be, and none rests on what the capture lacks."""

import pytest

from nvmecopy.capture.interpret import live_record
from nvmecopy.capture.reader import read_structure
from nvmecopy.cli.render.record_summary import summarize
from nvmecopy.protocol.commands import admin, io
from nvmecopy.protocol.commands.copy import (
    Copy,
    LittleEndianWideSourceRange,
    SourceRange,
    WideSourceRange,
)
from nvmecopy.protocol.entries import Cqe, Sqe
from nvmecopy.protocol.identify.namespace import ExtendedLbaFormat, NvmNamespace
from nvmecopy.protocol.status import Status
from tests.capture.helpers import CQE, RANGES, SQE, one, pick, rules
from tests.helpers import CAPTURES

PLAIN, TYPE_1, WIDE = (read_structure(CAPTURES / f"id-ns-{n}.bin", "id-ns") for n in (1, 3, 4))
WIDE_NVM = read_structure(CAPTURES / "nvm-id-ns-4.bin", "nvm-id-ns")
GOOD = SourceRange(slba=100, nlb=7)


def copy(*ranges, cqe=b"", settings=None, **fields):
    command = Copy(**{"nsid": 1, "sdlba": 5000, "nr": len(ranges) - 1} | fields)
    return one(b"".join(map(bytes, (command, *ranges))) + bytes(cqe), **settings or {})


def on(namespace, **more):
    return {"settings": {"namespaces": {None: namespace}, **more}}


@pytest.mark.parametrize(
    ("ranges", "fields", "expected"),
    [
        ([GOOD], {}, []),
        ([GOOD], {"nsid": 0}, ["invalid-nsid"]),
        ([GOOD], {"format": 7}, ["format-unsupported"]),
        ([GOOD], {"sdlba": 107}, ["overlap"]),
        ([GOOD], {"sdlba": 108}, []),
        ([GOOD.replace(snsid=2)], {"sdlba": 107, "format": 2}, []),
        ([GOOD], {"format": 2}, ["invalid-nsid"]),
        ([GOOD], {"prinfor": 8}, ["pract-mismatch"]),
        ([GOOD.replace(snsid=2)], {"prinfor": 8, "format": 2}, []),
        ([GOOD, SourceRange()], {}, ["zero-descriptor"]),
        ([GOOD, GOOD], {"nr": 2}, ["data-length"]),
        ([GOOD, GOOD], {"nr": 0}, ["data-length"]),
        ([GOOD, *[SourceRange()] * 127], {"nr": 0}, []),
        ([GOOD], {"format": 1}, ["data-length"]),
        ([GOOD.replace(snsid=2)], {}, ["reserved-bits"]),
        ([GOOD.replace(fco=True)], {}, ["reserved-bits"]),
        ([GOOD.replace(snsid=2, fco=True)], {"format": 2}, []),
        ([GOOD.replace(snsid=2, sopts=0x80)], {"format": 2}, ["fco-byte-order"]),
        ([GOOD.replace(tags=100)], {}, []),
        ([GOOD.replace(tags=100 << 24)], {}, ["tag-byte-order"]),
        ([LittleEndianWideSourceRange(slba=100, tags=100)], {"format": 1}, ["tag-byte-order"]),
        ([GOOD.replace(elbat=0xFFFF, elbatm=0x1234)], {"prinfor": 2}, ["app-tag-swapped"]),
        ([GOOD.replace(elbat=0x1234, elbatm=0xFFFF)], {"prinfor": 2}, []),
        ([GOOD.replace(elbat=2, elbatm=1)], {"lbat": 1, "lbatm": 2}, ["app-tag-swapped"]),
        ([GOOD.replace(elbat=0x3412)], {"lbat": 0x1234}, ["app-tag-byte-order"]),
        ([GOOD.replace(nlb=128)], on(PLAIN), ["mssrl"]),
        ([GOOD.replace(nlb=127)] * 9, on(PLAIN), ["mcl"]),
        ([GOOD.replace(nlb=0)] * 129, on(PLAIN), ["msrc"]),
        ([GOOD], {"sdlba": 1 << 40} | on(PLAIN), ["out-of-range"]),
        ([GOOD], {"prinfor": 8} | on(PLAIN), []),
        ([GOOD], {"prinfor": 1} | on(TYPE_1), ["type1-ref-tag"]),
        ([GOOD.replace(tags=100)], {"prinfor": 1} | on(TYPE_1), []),
        ([GOOD], {"prinfow": 1, "settings": {"pi_type": 1}}, ["type1-ref-tag"]),
        ([GOOD], {"prinfow": 1, "settings": {"pi_type": 2}}, []),
        ([GOOD], {"prinfow": 1, "settings": {"pi_type": 3}}, ["type3-ref-check"]),
        ([GOOD], {"settings": {"guard": 64}}, ["format-guard"]),
        ([GOOD], on(WIDE, nvm_namespaces={None: WIDE_NVM}), ["format-guard"]),
        ([WideSourceRange(slba=1)], {"format": 1} | on(WIDE), []),
        ([GOOD], {"tags": 1 << 32, "settings": {"guard": 16}}, ["tag-width"]),
    ],
)
def test_copy_findings(ranges, fields, expected):
    assert rules(copy(*ranges, **fields)) == expected


def test_messages_name_the_place_and_the_likely_cause():
    raw = bytearray(SQE + RANGES)
    raw[10], raw[64 + 32 + 19] = 3, 0x10
    assert [pick(f, "range message") for f in one(bytes(raw))["findings"]] == [
        (None, "Reserved bits are set: CDW2 [17:16]."),
        (1, "Reserved bits are set: bytes 19 [4]."),
    ]
    assert "NR is 0's based" in copy(GOOD, GOOD, nr=2)["findings"][0]["message"]


def test_a_tag_that_may_be_right_for_another_type_is_only_a_note():
    record = copy(GOOD, prinfor=1)
    assert not record["findings"]
    assert "error on Type 1" in record["notes"][0]


def test_no_finding_rests_on_a_field_that_was_not_captured():
    line = "nvme0n1: I/O Cmd(0x19), I/O Error (sct 0x1 / sc 0x83) "
    namespaces = {None: TYPE_1}
    assert not one(line, namespaces=namespaces)["findings"]
    assert not one(line + "cdw12=0x04000000", namespaces=namespaces)["findings"]
    assert not one(line + "cdw10=0x40 cdw11=0x0 cdw12=0x04000000", namespaces=namespaces)[
        "findings"
    ]
    known = one(line + "cdw10=0x40 cdw11=0x0 cdw12=0x040000ff cdw14=0x41", namespaces=namespaces)
    assert rules(known) == ["msrc", "type1-ref-tag"]


def test_tags_are_split_once_the_format_is_known():
    tags = 0x2A << 30 | 100
    source = WideSourceRange(slba=100, tags=tags)
    nvm = NvmNamespace(elbafs=[ExtendedLbaFormat(pif=2, sts=18)] * 64)
    for known, expected in (
        ({}, (None, None)),
        (on(WIDE), (None, None)),
        ({"settings": {"guard": 64, "sts": 18}}, (0x2A, 100)),
        (on(WIDE, guard=64, sts=18), (0x2A, 100)),
        (on(WIDE, nvm_namespaces={None: nvm}), (0x2A, 100)),
    ):
        command = copy(source, format=1, tags=tags, **known)["command"]
        assert pick(command, "storage_tag ref_tag") == expected
        assert pick(command["ranges"][0], "storage_tag ref_tag") == expected


@pytest.mark.parametrize(
    ("status", "dw0", "index", "done"),
    [(0x281, 2, 2, 16), (0x281, 0, 0, 0), (0x281, 3, None, 0), (0x371, 1, None, 0)],
)
def test_what_a_failure_leaves_done_and_uncertain(status, dw0, index, done):
    completion = copy(GOOD, GOOD, GOOD, cqe=Cqe(sf=status, dw0=dw0))["completion"]
    assert completion["range"] == index
    assert completion["done"] == {"slba": 5000, "count": done}
    assert completion["uncertain"] == {"slba": 5000 + done, "count": 24 - done}


@pytest.mark.parametrize(
    ("dwords", "is_admin", "expected"),
    [
        ({"opcode": 1, "cdw10": 9, "cdw12": 0x6500_0007}, None, ("Write", "count prinfo", (8, 9))),
        ({"opcode": 2, "cdw11": 1, "cdw12": 1 << 24}, None, ("Read", "slba stc", (1 << 32, True))),
        ({"opcode": 5, "cdw15": 0xFF00_1234}, None, ("Compare", "lbat lbatm", (0x1234, 0xFF00))),
        ({"opcode": 0xC, "cdw3": 1, "cdw14": 2}, None, ("Verify", "tags", ((1 << 32) + 2,))),
        ({"opcode": 8, "cdw12": 1 << 25}, None, ("Write Zeroes", "deac", (True,))),
        ({"opcode": 0x7D, "cdw12": 1 << 25}, None, ("Zone Append", "piremap", (True,))),
        ({"opcode": 0x80, "cdw10": 0x153}, True, ("Format NVM", "lbaf pi pil", (3, 2, True))),
        ({"opcode": 0x80, "cdw10": 0x153}, None, ("Vendor Specific", "cdw10", (0x153,))),
        ({"opcode": 6, "cdw10": 5, "cdw11": 2 << 24}, None, ("Identify", "cns csi", (5, 2))),
        ({"opcode": 9, "cdw10": 0x8000_0016}, True, ("Set Features", "fid sv", (0x16, True))),
        ({"opcode": 0xA, "cdw10": 0x216}, None, ("Get Features", "fid sel", (0x16, 2))),
        ({"opcode": 0x19, "cdw11": 3}, True, ("Directive Send", "cdw11", (3,))),
        ({"opcode": 0xC1, "cdw15": 7}, True, ("Vendor Specific", "cdw15", (7,))),
    ],
)
def test_other_commands(dwords, is_admin, expected):
    record = one(bytes(Sqe(nsid=1, **dwords)), admin=is_admin)
    name, fields, values = expected
    assert (record["command"]["name"], pick(record["command"], fields)) == (name, values)
    assert not record["findings"]


def test_a_guess_between_admin_and_io_is_stated():
    assert "--admin reads it as Get Log Page" in one(bytes(io.Read(nsid=1)))["notes"][0]
    assert "--io reads it as Dataset" in one(bytes(admin.SetFeatures(fid=7)))["notes"][0]


def test_live_exchanges(device):
    record = live_record(SQE, False, RANGES, cqe=CQE)
    expected = "Copy ns 1 101+50 2300+100 to 10001: Command Size Limit Exceeded (183h, DNR)"
    assert summarize(record) == expected + " at range 1"
    command, source = Copy(nsid=6, format=1, sdlba=9), WideSourceRange(nlb=256, tags=5 << 30 | 1)
    facts = device.facts([6])
    found = live_record(
        bytes(command), False, bytes(source), status=Status(), facts=facts
    ).to_json()
    assert pick(found["command"]["ranges"][0], "storage_tag ref_tag") == (5, 1)
    assert (found["command"]["cid"], found["completion"]["dw0"]) == (None, None)
    assert rules(found) == ["mssrl", "overlap"]
