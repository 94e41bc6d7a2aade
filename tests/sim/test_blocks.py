import pytest

from nvmecopy.protocol.commands.io import (
    Compare,
    DatasetManagement,
    Flush,
    Read,
    Verify,
    Write,
    WriteUncorrectable,
    WriteZeroes,
)
from nvmecopy.protocol.commands.management import GetLbaStatus
from nvmecopy.protocol.protection.block_format import BlockFormat, Blocks, interleave
from nvmecopy.protocol.protection.pi import generate
from nvmecopy.transport.base import Request
from tests.sim.helpers import (
    APP,
    GUARD,
    PI16,
    PI32,
    PI64,
    PLAIN,
    PRACT,
    REF,
    Rig,
    noise,
    number,
    source,
)

ROOMY = PI64._replace(metadata_size=64)


def test_the_default_namespaces_hold_a_pattern_with_valid_pi():
    rig = Rig.of()
    assert [str(rig.namespace(nsid).format) for nsid in rig.nsids] == [
        "512, no PI",
        "512, no PI",
        "512+8, Type 1, 16b guard",
        "4096, no PI",
        "4096+16, Type 2, 32b guard, STS 32",
        "4096+16, Type 1, 64b guard, STS 18",
        "4096, no PI",
    ]
    assert len({rig.data(nsid, lba)[:512] for nsid in range(1, 7) for lba in (0, 1, 4095)}) == 18
    for nsid in range(1, 7):
        assert rig.written(nsid, 4095, 2) == "#."
        assert rig.read(nsid, 4090, 6, prinfo=7, stc=True, tags=4090, lbatm=0xFFFF) == 0
    assert rig.pi(6, 77)[0][1:] == (0, 0, 77)
    assert (rig.written(7, 0, 1), rig.namespace(7).zone_size) == (".", 1024)


@pytest.mark.parametrize("extended", [False, True])
@pytest.mark.parametrize(("format", "pract"), [(PI16, 0), (PI16, PRACT), (ROOMY, PRACT)])
def test_metadata_travels_as_the_format_and_pract_say(format, pract, extended):
    rig, blocks = Rig.of(format._replace(extended=extended)), noise(format, 2, tags=7)
    if pract and format.pi_only:
        buffers = (blocks.data, b"")
    else:
        buffers = (interleave(format, blocks), b"") if extended else tuple(blocks)
    fields = {"nsid": 1, "slba": 7, "nlb": 1, "prinfo": pract | 7, "tags": 7}
    execute = rig.transport.controller.execute
    execute(bytes(Write(**fields)), admin=False, data=buffers[0], metadata=buffers[1])
    assert execute(bytes(Read(**fields)), admin=False)[1:] == buffers
    assert rig.blocks(1, 7, 2) == blocks


def test_a_write_with_pract_overwrites_only_the_pi():
    rig, blocks = Rig.of(ROOMY), noise(ROOMY, 2)
    assert rig.write(1, 7, blocks, prinfo=PRACT, tags=ROOMY.pack_tags(3, 7), lbat=5) == 0
    stored = rig.blocks(1, 7, 2).metadata
    assert stored[:48] + stored[64:112] == blocks.metadata[:48] + blocks.metadata[64:112]
    assert [pi[1:] for pi in rig.pi(1, 7, 2)] == [(5, 3, 7), (5, 3, 8)]


@pytest.mark.parametrize("kind", [Write, Read, Verify, Compare])
@pytest.mark.parametrize(
    ("fields", "status"),
    [
        ({"prinfo": 7, "stc": True}, 0),
        ({"prinfo": APP, "lbat": 0x1134}, 0x283),
        ({"prinfo": APP, "lbat": 0x1134, "lbatm": 0x00FF}, 0),
        ({"prinfo": REF, "tags": PI32.pack_tags(0xAB, 51)}, 0x284),
        ({"stc": True, "tags": PI32.pack_tags(0xAA, 50)}, 0x288),
        ({"stc": True, "tags": PI32.pack_tags(0x1AB, 50)}, 0),  # outside LBSTM
        ({"tags": 0, "lbat": 0}, 0),
    ],
)
def test_tags_are_checked_under_their_masks(kind, fields, status):
    format, tags = PI32._replace(lbstm=0xFF), PI32.pack_tags(0xAB, 50)
    rig, blocks = Rig.of(format), noise(format, 2, tags=tags, app_tag=0x1234)
    rig.write(1, 7, blocks)
    sound = {"tags": tags, "lbat": 0x1234, "lbatm": 0xFFFF}
    assert rig.io(kind, 1, 7, 2, blocks, **sound | fields) == status


@pytest.mark.parametrize("kind", [Write, Read, Verify, Compare])
def test_a_checked_type_1_tag_must_be_the_lba(kind):
    assert Rig.of(PI16).io(kind, 1, 7, 1, noise(PI16, 1), prinfo=REF, tags=8) == 0x181


def test_the_storage_tag_check_is_ignored_without_a_storage_tag():
    assert Rig.of(PI16).read(1, 7, stc=True, tags=0xFFFF_0000_0000) == 0


def test_a_write_that_fails_a_check_writes_nothing():
    rig, blocks = Rig.of(PI16), noise(PI16, 2)
    assert rig.write(1, 5000, blocks._replace(data=blocks.data[:-1] + b"?"), prinfo=GUARD) == 0x282
    assert rig.written(1, 5000, 2) == ".."


def test_compare_covers_data_and_metadata_but_not_the_pi():
    rig, blocks = Rig.of(ROOMY), noise(ROOMY, 2)
    rig.write(1, 0, blocks)
    retagged = blocks._replace(metadata=generate(ROOMY, blocks, 99, 99))
    assert rig.write(1, 0, retagged, Compare) == 0
    assert rig.write(1, 0, retagged, Compare, prinfo=REF) == 0x284  # the host's PI is checked too
    assert rig.write(1, 0, blocks._replace(data=blocks.data[:-1] + b"?"), Compare) == 0x285
    assert rig.write(1, 0, blocks._replace(metadata=b"?" + blocks.metadata[1:]), Compare) == 0x285


@pytest.mark.parametrize("kind", [Verify, Compare])
def test_verify_and_compare_refuse_pract(kind):
    assert Rig.of(PI16).io(kind, 1, 0, 1, noise(PI16, 1), prinfo=PRACT) == 0x002


def test_write_zeroes_makes_pi_of_zeros_or_with_pract_of_its_tags():
    rig = Rig.of(ROOMY)
    assert rig.io(WriteZeroes, 1, 7, 2) == 0
    assert rig.blocks(1, 7, 2) == (bytes(1024), bytes(128))
    tags = ROOMY.pack_tags(3, 7)
    assert rig.io(WriteZeroes, 1, 7, 3, prinfo=PRACT, tags=tags, lbat=5) == 0
    assert rig.blocks(1, 8, 2).metadata == generate(ROOMY, Blocks(bytes(1024)), tags + 1, 5)
    assert rig.written(1, 6, 5) == "#...#"


def test_write_zeroes_takes_no_checks():
    rig = Rig.of(PI64)
    assert rig.io(WriteZeroes, 1, 7, prinfo=PRACT | GUARD) == 0x181
    assert rig.io(WriteZeroes, 1, 7, stc=True) == 0x002


@pytest.mark.parametrize(("dlfeat", "status"), [(0x09, 0x287), (0x01, 0), (0x0A, 0)])
def test_deac_deallocates_only_where_blocks_then_read_as_zeros(dlfeat, status):
    rig = Rig.of(PI16, fields={"dlfeat": dlfeat})
    assert rig.io(WriteZeroes, 1, 7, deac=True) == 0
    assert rig.blocks(1, 7) == (bytes(512), (b"\xff" if status else b"\0") * 8)
    rig.set_feature(0x05, 1 << 16, nsid=1)
    assert rig.read(1, 7) == status


@pytest.mark.parametrize(
    ("dlfeat", "byte", "guard"),
    [(0x01, "00", "ffff"), (0x02, "ff", "ffff"), (0x11, "00", "0000"), (0x12, "ff", "e6a1")],
)
def test_deallocated_blocks_read_as_dlfeat_says(dlfeat, byte, guard):
    rig = Rig.of(BlockFormat(512, 16, 1, pi_first=True), fields={"dlfeat": dlfeat})
    assert rig.deallocate(1, (7, 2), (20, 0)) == 0
    for lba in (7, 8, 9000):
        data, metadata = rig.blocks(1, lba)
        assert (data.hex(), metadata.hex()) == (byte * 512, guard + "ff" * 6 + byte * 8)
    assert rig.read(1, 7, prinfo=7, tags=7) == 0
    assert rig.data(1, 9) + rig.data(1, 20) == source(1, 9, 1) + source(1, 20, 1)


@pytest.mark.parametrize("kind", [Read, Verify, Compare])
def test_dulbe_makes_unwritten_blocks_an_error_until_they_are_written(kind):
    rig, zeros = Rig.of(PLAIN), Blocks(bytes(512))
    assert rig.io(kind, 1, 5000, 1, zeros) == 0
    rig.set_feature(0x05, 1 << 16, nsid=1)
    assert rig.io(kind, 1, 5000, 1, zeros) == 0x287
    rig.write(1, 5000, zeros)
    assert rig.io(kind, 1, 5000, 1, zeros) == 0


def test_dataset_management_deallocates_all_its_ranges_or_none():
    rig = Rig.of(PLAIN)
    assert rig.deallocate(1, (0, 1), (1 << 20, 1)) == 0x080
    assert rig.status(DatasetManagement(nsid=1), bytes(4) + b"\1" + bytes(11)) == 0  # a hint only
    assert rig.written(1, 0, 1) == "#"


def test_an_uncorrectable_block_fails_every_read_until_it_is_written():
    rig = Rig.of(PLAIN)
    assert rig.io(WriteUncorrectable, 1, 7, 2) == 0
    assert [rig.io(kind, 1, 6, 2, noise(PLAIN, 2)) for kind in (Read, Verify, Compare)] == [
        0x281
    ] * 3
    assert rig.copy((0, 1), (8, 1)) == (0x281, 1)
    rig.write(1, 7, noise(PLAIN, 1))
    assert (rig.read(1, 7), rig.read(1, 8)) == (0, 0x281)


def test_get_lba_status_lists_the_largest_unreadable_ranges():
    rig = Rig.of(PLAIN)
    rig.io(WriteUncorrectable, 1, 7, 2)
    rig.io(WriteUncorrectable, 1, 9, 3)
    rig.inject("unreadable", lba=12)

    def report(size=64, **fields):
        command = GetLbaStatus(nsid=1, mndw=size // 4 - 1, atype=0x10, **fields)
        raw = rig.require(command, read=size).data
        starts = range(8, 8 + 16 * number(raw, 0, 4), 16)
        return raw[4], [(number(raw, at, 8), number(raw, at + 8, 4), raw[at + 13]) for at in starts]

    assert report() == (2, [(7, 4, 3), (12, 0, 1)])
    assert report(slba=8, rl=2) == (2, [(8, 1, 3)])
    assert report(24) == (1, [(7, 4, 3)])


@pytest.mark.parametrize("kind", [Write, WriteZeroes, WriteUncorrectable])
def test_every_write_minds_bounds_read_only_ranges_and_write_protection(kind):
    rig, blocks = Rig.of({"size": 100, "read_only": [(8, 1)]}), noise(PLAIN, 2)
    assert rig.io(kind, 1, 99, 2, blocks) == 0x080
    assert rig.io(kind, 1, 7, 2, blocks) == rig.deallocate(1, (7, 2)) == 0x182
    assert rig.set_feature(0x84, 1, nsid=1) == 0
    assert rig.io(kind, 1, 7, 2, blocks) == rig.deallocate(1, (7, 2)) == 0x020
    assert rig.data(1, 7, 2) == source(1, 7, 2)
    assert rig.set_feature(0x84, 0, nsid=1) == rig.io(kind, 1, 0, 2, blocks) == 0


def test_mdts_counts_metadata_only_in_extended_blocks():
    rig = Rig.of(PI16, PI16._replace(extended=True), mdts=1)
    assert [rig.read(1, 0, 16), rig.read(1, 0, 17)] == [0, 0x002]
    assert [rig.read(2, 0, 15), rig.read(2, 0, 16), rig.read(2, 0, 16, prinfo=PRACT)] == [0, 2, 0]
    assert rig.io(Verify, 1, 0, 1000) == 0


def test_short_buffers_are_refused():
    rig, write = Rig.of(PI16), bytes(Write(nsid=1))
    assert rig.execute(Request(write, data=bytes(511), metadata=bytes(8))).status.code == 0x00F
    assert rig.execute(Request(write, data=bytes(512), metadata=bytes(7))).status.code == 0x010
    assert rig.status(Read(nsid=1), read=511) == 0x00F


def test_flush_takes_one_namespace_or_all():
    rig = Rig.of(PLAIN)
    assert [rig.status(Flush(nsid=nsid)) for nsid in (1, 0xFFFF_FFFF, 2, 0)] == [0, 0, 2, 0x00B]


def test_a_command_that_the_profile_leaves_out_is_neither_advertised_nor_run():
    rig = Rig.of(PLAIN, without=["verify"])
    assert (rig.controller.oncs & 0x81, rig.io(Verify, 1, 0)) == (0x01, 0x001)


def test_write_zeroes_rolls_the_reference_tag_over_without_carrying():
    format = PI64._replace(pi_type=2)
    rig, top = Rig.of(format), format.ref_mask
    assert rig.io(WriteZeroes, 1, 7, 2, prinfo=PRACT, tags=format.pack_tags(3, top)) == 0
    assert [pi[2:] for pi in rig.pi(1, 7, 2)] == [(3, top), (3, 0)]
