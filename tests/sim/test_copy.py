import pytest
from hypothesis import given
from hypothesis import strategies as st

from nvmecopy.protocol.commands.admin import Csi
from nvmecopy.protocol.commands.copy import Copy
from nvmecopy.protocol.protection.block_format import BlockFormat, Blocks
from nvmecopy.sim.state.shared import SimBehavior
from tests.sim.helpers import PI16, PI32, PI64, PLAIN, Rig, noise, source

OK = (0, 0)


def test_literal_bytes_copy_the_proposals_example_in_order():
    rig = Rig.of()
    sqe = bytearray(64)
    sqe[0:8] = bytes.fromhex("19 40 3412 01000000")
    sqe[40:42], sqe[48] = (10001).to_bytes(2, "little"), 3
    ranges = [(101, 50), (2300, 100), (331, 10), (215, 10)]
    data = b"".join(
        bytes(8) + slba.to_bytes(8, "little") + (count - 1).to_bytes(16, "little")
        for slba, count in ranges
    )
    reply = rig.transport.controller.execute(bytes(sqe), admin=False, data=data)
    assert reply.cqe.hex() == "00" * 12 + "34120000"
    assert rig.data(1, 10001, 170) == b"".join(source(1, *each) for each in ranges)
    assert rig.data(1, 10001)[:32] == b"ns0001 lba 00000000000000000101\n"
    assert rig.written(1, 10000, 172) == "." + "#" * 170 + "."


@pytest.mark.parametrize(
    ("ranges", "expected"),
    [
        ([(0, 4)], OK),
        ([(0, 5)], (0x183, 0)),
        ([(0, 1), (0, 5)], (0x183, 1)),
        ([(0, 4), (0, 4), (0, 1)], OK),
        ([(0, 4), (0, 4), (0, 2)], (0x183, 0)),
        ([(0, 1)] * 4, (0x183, 0)),
    ],
)
def test_each_limit_holds_at_its_edge(ranges, expected):
    assert Rig.of(PLAIN, fields={"mssrl": 4, "mcl": 9, "msrc": 2}).copy(*ranges) == expected


@pytest.mark.parametrize("limit", ["mssrl", "mcl"])
def test_a_limit_of_zero_allows_nothing(limit):
    assert Rig.of(PLAIN, fields={limit: 0}).copy((0, 1)) == (0x183, 0)


@pytest.mark.parametrize("format", range(4))
def test_256_ranges_are_legal_in_every_format(format):
    rig = Rig.of(PLAIN, fields={"msrc": 255})
    assert rig.copy(*[(255 - n, 1, {"snsid": 1}) for n in range(256)], format=format) == OK
    assert rig.data(1, 5000, 256) == b"".join(source(1, 255 - n, 1) for n in range(256))


def test_a_fault_of_the_command_writes_nothing():
    rig = Rig.of({"size": 5003})
    assert rig.copy((0, 2), (2, 2)) == (0x080, 0)
    assert rig.written(1, 5000, 3) == "..."


def test_dword_0_names_the_first_range_that_was_not_copied():
    rig = Rig.of(PLAIN)
    assert rig.copy((0, 1), (1, 2), (1 << 20, 1), (4, 1)) == (0x080, 2)
    assert rig.written(1, 5000, 5) == "###.."


@pytest.mark.parametrize(
    ("block_format", "legal"),
    [(PLAIN, (0, 1, 2, 3)), (PI16, (0, 2)), (PI32, (1, 3)), (PI64, (1, 3))],
)
def test_the_descriptor_format_must_fit_the_guard(block_format, legal):
    rig = Rig.of(block_format)
    statuses = [rig.copy((0, 1, {"snsid": 1}), format=format)[0] for format in range(5)]
    assert statuses == [0 if format in legal else 0x00B for format in range(4)] + [0x002]


def test_an_unsupported_format_is_an_invalid_field_and_no_copy_an_invalid_opcode():
    assert Rig.of(PLAIN, formats=[0]).copy((0, 1), format=1) == (0x002, 0)
    assert Rig.of(PLAIN, formats=[]).copy((0, 1)) == (0x001, 0)


@pytest.mark.parametrize(("cdfe", "expected"), [(0, [2, 2]), (4, [0, 2]), (8, [2, 0])])
def test_cdfe_enables_each_cross_format_by_itself(cdfe, expected):
    rig = Rig.of(PLAIN)
    rig.behave(cdfe=cdfe)
    assert [rig.copy((0, 1, {"snsid": 1}), format=format)[0] for format in (2, 3)] == expected


@pytest.mark.parametrize(
    ("snsid", "status"), [(0, 0x00B), (0xFFFF_FFFF, 0x00B), (257, 0x00B), (256, 0x002), (2, 0x185)]
)
def test_a_source_namespace_must_be_valid_active_and_of_blocks(snsid, status):
    rig = Rig.of(PLAIN, {"csi": Csi.KEY_VALUE})
    assert rig.copy((0, 1, {"snsid": 1}), (0, 1, {"snsid": snsid}), format=2) == (status, 1)


def test_a_destination_without_blocks_has_no_copy():
    assert Rig.of(PLAIN, {"csi": Csi.KEY_VALUE}).copy((0, 1), nsid=2) == (0x001, 0)


def test_formats_0_and_1_ignore_snsid_and_fco():
    rig = Rig.of(PLAIN, PLAIN, settings=SimBehavior(fast_pairs=[]))
    assert rig.copy((3, 1, {"snsid": 2, "fco": True})) == OK
    assert rig.data(1, 5000) == source(1, 3, 1)


def test_ranges_from_mixed_namespaces_each_come_from_their_own():
    rig = Rig.of(PLAIN, PLAIN, PLAIN)
    assert rig.copy(*[(7, 2, {"snsid": nsid}) for nsid in (2, 1, 3, 1)], format=2) == OK
    assert rig.data(1, 5000, 8) == b"".join(source(nsid, 7, 2) for nsid in (2, 1, 3, 1))


@pytest.mark.parametrize(
    ("slba", "status"), [(96, 0), (97, 0x187), (100, 0x187), (103, 0x187), (104, 0)]
)
def test_overlap_is_an_error_only_in_formats_2_and_3_and_in_one_namespace(slba, status):
    rig = Rig.of(PLAIN, PLAIN)
    for format in (2, 3):
        assert rig.copy((slba, 4, {"snsid": 1}), format=format, sdlba=100) == (status, 0)
    assert rig.copy((slba, 4, {"snsid": 2}), format=2, sdlba=100) == OK
    before = rig.data(1, slba, 4)
    assert rig.copy((slba, 4), sdlba=100) == OK
    assert rig.data(1, 100, 4) == before


def test_metadata_without_pi_is_copied_and_prinfo_is_ignored():
    format = BlockFormat(512, 16)
    rig, blocks = Rig.of(format, format._replace(extended=True)), noise(format, 3)
    assert rig.write(2, 0, blocks) == 0
    assert rig.copy((0, 3, {"snsid": 2}), format=2, prinfor=15, prinfow=7) == OK
    assert rig.blocks(1, 5000, 3) == blocks


def test_a_short_descriptor_list_writes_nothing():
    rig = Rig.of(PLAIN)
    assert rig.status(Copy(nsid=1, sdlba=5000, nr=1), bytes(63)) == 0x00F
    assert rig.written(1, 5000, 2) == ".."


def test_an_unwritten_source_is_zeros_or_with_dulbe_an_error():
    rig = Rig.of(PLAIN, PLAIN)
    assert rig.copy((4095, 2), sdlba=10) == OK
    assert rig.written(1, 9, 4) == "##.#"
    assert rig.set_feature(0x05, 1 << 16, nsid=2) == 0
    assert rig.copy((6000, 1, {"snsid": 1}), (4095, 2, {"snsid": 2}), format=2) == (0x287, 1)


@pytest.mark.parametrize("dnr", [True, False])
def test_fast_copy_only_fails_between_slow_pairs(dnr):
    rig = Rig.of(PLAIN, PLAIN, settings=SimBehavior(fast_pairs=[[1, 1]], fast_copy_dnr=dnr))
    assert not rig.controller.oncs & 1 << 10
    ranges = [(0, 1, {"snsid": n, "fco": fco}) for n, fco in ((1, True), (2, False), (2, True))]
    response = rig.submit(ranges, format=2)
    assert (response.status.code, response.status.dnr, response.dw0) == (0x186, dnr, 2)


def test_nvmafc_says_that_every_copy_is_fast():
    rig = Rig.of(PLAIN, PLAIN)
    assert rig.controller.oncs & 1 << 10
    assert rig.copy((0, 1, {"snsid": 2, "fco": True}), format=2) == OK


def test_too_many_source_namespaces_are_insufficient_resources():
    rig = Rig.of(PLAIN, PLAIN, settings=SimBehavior(source_namespaces=1))
    assert rig.copy((0, 1, {"snsid": 1}), (0, 1, {"snsid": 2}), format=2) == (0x189, 0)
    assert rig.written(1, 5000, 2) == ".."
    assert rig.copy((0, 1, {"snsid": 2}), (0, 1, {"snsid": 2}), format=2) == OK


def test_a_read_only_range_is_told_from_write_protection():
    rig = Rig.of({"read_only": [(5003, 2)]}, {"write_protected": True})
    assert rig.copy((0, 4)) == (0x182, 0)
    assert rig.written(1, 5000, 4) == "...."
    assert rig.copy((0, 3)) == rig.copy((5003, 2), sdlba=5005) == OK
    assert rig.copy((0, 1), nsid=2) == (0x020, 0)
    assert rig.copy((0, 1, {"snsid": 2}), format=2) == OK


def test_a_namespace_of_2_to_the_48_blocks_works_to_its_end():
    rig = Rig.of({"size": 1 << 48})
    assert rig.copy((5, 2), sdlba=(1 << 48) - 2) == OK
    assert rig.data(1, (1 << 48) - 2, 2) == source(1, 5, 2)
    assert rig.copy((5, 2), sdlba=(1 << 64) - 1) == (0x080, 0)
    assert rig.copy(((1 << 64) - 1, 2)) == (0x080, 0)


_EXTENT = st.tuples(st.integers(0, 30), st.integers(1, 9))


@given(st.lists(st.tuples(st.sampled_from("wzdc"), _EXTENT, st.integers(0, 30)), max_size=12))
def test_any_mix_of_writes_copies_and_deallocations_equals_a_list(steps):
    format = BlockFormat(65536, 4)  # four blocks fill a stored row
    rig = Rig.of({"format": format, "size": 40, "pattern": 0}, mdts=0)
    zero = (bytes(65536), bytes(4))
    model = [zero] * 40
    for step, (action, (slba, count), other) in enumerate(steps):
        if action == "c":
            assert rig.copy((other, count), sdlba=slba) == OK
            new = model[other : other + count]
        elif action == "d":
            assert rig.deallocate(1, (slba, count)) == 0
            new = [zero] * count
        else:
            marks = [bytes([step, block, 1, 2]) for block in range(count)]
            new = [(mark * 16384 if action == "w" else zero[0], mark) for mark in marks]
            assert rig.write(1, slba, _join(new)) == 0
        model[slba : slba + count] = new
    assert rig.blocks(1, 0, 40) == _join(model)


def _join(blocks):
    return Blocks(*map(b"".join, zip(*blocks, strict=True)))


def test_the_descriptor_list_is_a_transfer_that_mdts_limits():
    rig = Rig.of(PLAIN, mdts=1, fields={"msrc": 255})
    statuses = [rig.copy(*[(0, 1)] * 256, format=format)[0] for format in (0, 1)]
    assert statuses == [0, 0x002]  # 8192 bytes, and 10240


def test_the_broadcast_nsid_is_an_invalid_field_as_a_destination_only():
    rig = Rig.of(PLAIN)
    assert rig.copy((0, 1), nsid=0xFFFF_FFFF) == (0x002, 0)
    assert rig.copy((0, 1, {"snsid": 0xFFFF_FFFF}), format=2) == (0x00B, 0)
