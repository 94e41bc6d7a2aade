import pytest
from hypothesis import given
from hypothesis import strategies as st

from nvmecopy.errors import InputError
from nvmecopy.protocol.commands.admin import FormatNvm, GetLogPage, Identify, SetFeatures
from nvmecopy.protocol.commands.copy import Copy, SourceRange, descriptor_layout
from nvmecopy.protocol.commands.io import Read, WriteZeroes, ZoneAppend
from nvmecopy.protocol.entries import Cqe, Sqe
from nvmecopy.protocol.opcodes import opcode_name
from nvmecopy.protocol.status import Code, Status, status_name
from nvmecopy.protocol.wire import Wire, number


def dwords(command):
    raw = bytes(command)
    found = {n: int.from_bytes(raw[4 * n : 4 * n + 4], "little") for n in range(16)}
    return {n: value for n, value in found.items() if value}


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"nsid": 0x01020304}, {1: 0x01020304}),
        ({"sdlba": 0x1122334455667788}, {10: 0x55667788, 11: 0x11223344}),
        ({"nr": 0xA5}, {12: 0xA5}),
        ({"format": 3}, {12: 0x300}),
        ({"prinfor": 0xD}, {12: 0xD000}),
        ({"cetype": 0xB}, {12: 0xB0000}),
        ({"dtype": 0x9}, {12: 0x900000}),
        ({"stcw": True}, {12: 1 << 24}),
        ({"stcr": True}, {12: 1 << 25}),
        ({"prinfow": 0xD}, {12: 0x34000000}),
        ({"fua": True}, {12: 1 << 30}),
        ({"lr": True}, {12: 1 << 31}),
        ({"cev": 0x1234, "dspec": 0x5678}, {13: 0x56781234}),
        ({"tags": 0x0102_03040506_0708090A}, {2: 0x0102, 3: 0x03040506, 14: 0x0708090A}),
        ({"lbat": 0x5566, "lbatm": 0x7788}, {15: 0x77885566}),
    ],
)
def test_each_copy_field_lands_in_its_bits(fields, expected):
    command = Copy(**fields)
    assert dwords(command) == {0: 0x19} | expected
    decoded = Copy.decode(bytes(command))
    assert {name: getattr(decoded, name) for name in fields} == fields


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        (Read(slba=5, nlb=7, prinfo=5, stc=True), {0: 2, 10: 5, 12: 0x15000007}),
        (WriteZeroes(deac=True), {0: 8, 12: 1 << 25}),
        (ZoneAppend(piremap=True), {0: 0x7D, 12: 1 << 25}),
        (Identify(cns=5, csi=2, nsid=7), {0: 6, 1: 7, 10: 5, 11: 2 << 24}),
        (SetFeatures(fid=0x16, sv=True), {0: 9, 10: 0x80000016}),
        (GetLogPage(lid=2, numd=0x1007F), {0: 2, 10: 0x007F0002, 11: 1}),
        (FormatNvm(lbaf=0x23, mset=True, pi=2, pil=True, ses=1), {0: 0x80, 10: 0x2353}),
    ],
)
def test_other_commands_land_in_their_bits(command, expected):
    assert dwords(command) == expected


@pytest.mark.parametrize(
    ("format", "order", "fields", "tail"),
    [
        # The first two are what nvme-cli 2.13 sends.
        (0, "big", {"tags": 0x0A0B0C0D}, "0300000000000000 0d0c0b0a22114433"),
        (1, "big", {"tags": 0x0A0B0C0D0E0F}, "0300000000000000 0000000000000a0b 0c0d0e0f22114433"),
        (1, "little", {"tags": 0x0A0B0C}, "0300000000000000 00000c0b0a000000 0000000022114433"),
        (2, "big", {"cetype": 5, "cev": 0x0607, "fco": True}, "0300050007060080 0000000022114433"),
    ],
)
def test_descriptors_match_literal_bytes(format, order, fields, tail):
    layout = descriptor_layout(format, order)
    source = layout(snsid=0x0102, slba=9, nlb=3, elbat=0x1122, elbatm=0x3344, **fields)
    assert bytes(source) == bytes.fromhex("0201000000000000 0900000000000000" + tail)
    assert layout.decode(bytes(source)).tags == fields.get("tags", 0)


def test_reserved_source_options_are_kept_and_reported():
    source = SourceRange(sopts=0x0080)
    assert (source.fco, source.reserved) == (False, 0x80 << 22 * 8)


@pytest.mark.parametrize("fields", [{"nr": 256}, {"sdlba": -1}, {"tags": 1 << 80}, {"format": 16}])
def test_a_value_that_does_not_fit_is_refused(fields):
    with pytest.raises(InputError, match="does not fit"):
        Copy(**fields)


@pytest.mark.parametrize("tags", [-1, 1 << 80])
def test_big_endian_tags_are_range_checked_too(tags):
    with pytest.raises(InputError, match="does not fit"):
        descriptor_layout(1)(tags=tags)


def test_values_are_frozen():
    with pytest.raises(AttributeError):
        Copy().nr = 1


def test_a_layout_with_overlapping_fields_cannot_be_declared():
    with pytest.raises(TypeError, match="overlaps"):

        class Broken(Wire):
            SIZE = 4
            first = number(0, 2, "First")
            second = number(1, 2, "Second")


@given(st.binary(min_size=64, max_size=64))
def test_decoding_and_encoding_loses_no_bit(raw):
    command = Copy.decode(raw)
    assert bytes(Sqe.decode(raw)) == raw
    assert Copy(**command.listed()).bits | command.reserved == int.from_bytes(raw, "little")


def test_a_completion_splits_into_its_fields():
    cqe = Cqe.decode(bytes.fromhex("02000000 00000000 06000100 0500 0783"))
    assert (cqe.dw0, cqe.sqhd, cqe.sqid, cqe.cid, cqe.p) == (2, 6, 1, 5, True)
    assert cqe.status == Status(0x183, dnr=True)
    assert cqe.status.field == 0x4183


def test_statuses_are_named():
    assert all(status_name(code) not in ("Reserved", "Vendor Specific") for code in Code)
    assert status_name(0x139) == "Controller Suspended"
    assert status_name(0x187) == "Overlapping I/O Range"
    assert status_name(0x287) == "Deallocated or Unwritten Logical Block"
    assert status_name(0x182, fabrics=True) == "Connect Invalid Parameters"
    assert (status_name(0x1C5), status_name(0x17F)) == ("Vendor Specific", "Reserved")


def test_an_opcodes_name_depends_on_its_queue():
    assert (opcode_name(0x19), opcode_name(0x19, admin=True)) == ("Copy", "Directive Send")
    assert (opcode_name(0x80), opcode_name(0x80, admin=True)) == ("Vendor Specific", "Format NVM")
