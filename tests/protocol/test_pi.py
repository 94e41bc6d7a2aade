import pytest
from hypothesis import given
from hypothesis import strategies as st

from nvmecopy.errors import InputError
from nvmecopy.protocol.commands.io import Write
from nvmecopy.protocol.entries import Sqe
from nvmecopy.protocol.protection import guard as crc
from nvmecopy.protocol.protection import pi
from nvmecopy.protocol.protection.block_format import BlockFormat, Blocks, interleave, separate
from nvmecopy.protocol.protection.guard import GUARDS
from tests.helpers import capture, missing

UP = bytes(range(256)) * 16
VECTORS = [
    (16, b"123456789", 0xD0DB),
    (32, b"123456789", 0xE3069283),
    (32, bytes(4096), 0x98F94189),
    (32, b"\xff" * 4096, 0x25C1FE13),
    (32, UP, 0x9C71FE32),
    (32, UP[::-1], 0x214941A8),
    (64, b"123456789", 0xAE8B14860A799888),
    (64, bytes(4096), 0x6482D367EB22B64E),
    (64, b"\xff" * 4096, 0xC0DDBA7302ECA3AC),
    (64, UP, 0x3E729F5F6750449C),
    (64, UP[::-1], 0x9A2DF64B8E9E517E),
]
ALL = pi.CHECK_GUARD | pi.CHECK_APP | pi.CHECK_REF
TYPE1 = BlockFormat(512, 8, 1)


def failures(format, blocks, *args, **kwargs):
    found = pi.mismatches(format, blocks, pi.Expectation(*args, **kwargs))
    return [(mismatch.block, mismatch.status) for mismatch in found]


def protected(format, count, tags=0, app_tag=0):
    data = (UP * 8)[: count * format.data_size]
    return Blocks(data, pi.generate(format, Blocks(data), tags, app_tag))


@pytest.mark.parametrize("library", [crc.crcmod_function, crc.anycrc_function])
def test_the_proposals_crc_vectors(library):
    try:
        functions = {width: library(width) for width in (16, 32, 64)}
    except ImportError:
        missing("the 'fast' extra is not installed")
    assert [functions[width](data) for width, data, _ in VECTORS] == [v[2] for v in VECTORS]


@pytest.mark.parametrize(
    ("guard", "sts", "storage", "ref", "expected"),
    [
        (16, 0, 0, 0x11223344, (0, 0, 0x11223344)),
        (32, 32, 0xAABBCCDD, 0x112233445566, (0xAABB, 0xCCDD1122, 0x33445566)),
        (64, 18, 0xABCD << 2 | 0b10, 0x11223344, (0, 0xABCD, 0x91223344)),
    ],
)
def test_the_proposals_tag_layout_examples(guard, sts, storage, ref, expected):
    tags = BlockFormat(4096, 16, 1, guard, sts).pack_tags(storage, ref)
    sqe = Sqe.decode(bytes(Write(tags=tags)))
    assert (sqe.cdw2, sqe.cdw3, sqe.cdw14) == expected


@pytest.mark.parametrize(
    ("name", "format", "lba"),
    [("pi16-lba16", TYPE1, 16), ("pi64-lba258", BlockFormat(4096, 16, 1, 64), 258)],
)
def test_qemus_pi_is_regenerated_bit_for_bit(name, format, lba):
    data = capture(f"{name}.data")
    assert pi.generate(format, Blocks(data), lba, 0x1234) == capture(f"{name}.meta")


def test_32b_pi_is_laid_out_big_endian():
    format = BlockFormat(4096, 16, 2, 32, 32)
    metadata = pi.generate(format, Blocks(UP), format.pack_tags(0xAABBCCDD, 0x112233445566), 0x0102)
    assert metadata == bytes.fromhex("9c71fe32 0102 aabbccdd 112233445566")


@pytest.mark.parametrize("guard", [16, 32, 64])
def test_at_every_storage_tag_size_the_reference_tag_rolls_over_without_carrying(guard):
    low, high = GUARDS[guard].sts_limits
    for sts in range(low, high + 1):
        format = BlockFormat(512, 16, 2, guard, sts)
        storage = 0x5555_5555_5555_5554 & (1 << sts) - 1
        last = (1 << format.ref_bits) - 1
        blocks = protected(format, 2, format.pack_tags(storage, last))
        found = [value[2:] for value in pi.unpack(format, blocks.metadata)]
        assert found == [(storage, last), (storage, 0)]
        assert format.fault() is None
    assert "STS" in BlockFormat(512, 16, 2, guard, high + 1).fault()


def test_type_3_keeps_one_reference_tag():
    format = BlockFormat(512, 8, 3)
    assert [p.ref_tag for p in pi.unpack(format, protected(format, 3, 7).metadata)] == [7, 7, 7]


def test_a_tag_that_does_not_fit_is_refused():
    with pytest.raises(InputError, match="storage tag 0x1 does not fit"):
        TYPE1.pack_tags(1, 0)
    with pytest.raises(InputError, match="gives it 30 bits"):
        BlockFormat(4096, 16, 1, 64, 18).pack_tags(0, 1 << 30)


def test_the_guard_covers_the_metadata_before_the_pi_only_when_the_pi_is_last():
    blocks, crc16 = Blocks(UP[:512], bytes(range(1, 17))), crc.crc_function(16)
    last = pi.generate(BlockFormat(512, 16, 1), blocks)
    assert last == bytes(range(1, 9)) + crc16(UP[:512] + bytes(range(1, 9))).to_bytes(2) + bytes(6)
    first = pi.generate(BlockFormat(512, 16, 1, pi_first=True), blocks)
    assert first == crc16(UP[:512]).to_bytes(2) + bytes(6) + bytes(range(9, 17))


def test_each_check_has_its_own_status_and_switch():
    format = BlockFormat(512, 8, 2, 16, 8)
    blocks = protected(format, 1, 0xAB000005, 0x1234)
    blocks = blocks._replace(data=b"x" + blocks.data[1:])
    wrong = {"tags": 0xAC000006, "app_tag": 0x1235, "app_mask": 0xFFFF}
    assert failures(format, blocks, 0, **wrong) == []
    assert failures(format, blocks, pi.CHECK_GUARD, **wrong) == [(0, 0x282)]
    assert failures(format, blocks, pi.CHECK_APP, **wrong) == [(0, 0x283)]
    assert failures(format, blocks, pi.CHECK_REF, **wrong) == [(0, 0x284)]
    assert failures(format, blocks, 0, True, **wrong) == [(0, 0x288)]


def test_masked_bits_are_not_compared():
    format = BlockFormat(512, 8, 2, 16, 8, lbstm=0xF0)
    blocks = protected(format, 1, 0xAB000000, 0x1234)
    assert failures(format, blocks, ALL, True, 0xA0000000, 0x1299, 0xFF00) == []
    assert failures(format, blocks, ALL, True, 0xBB000000, 0x1334, 0xFF00) == [
        (0, 0x283),
        (0, 0x288),
    ]


@pytest.mark.parametrize(
    ("pi_type", "app_tag", "ref_tag", "escaped"),
    [
        (1, 0xFFFF, 0, True),
        (2, 0xFFFF, 0, True),
        (1, 0xFFFE, 0xFFFFFFFF, False),
        (3, 0xFFFF, 0, False),
        (3, 0xFFFF, 0xFFFFFFFF, True),
    ],
)
def test_escape_values_switch_checks_off(pi_type, app_tag, ref_tag, escaped):
    format = BlockFormat(512, 8, pi_type)
    blocks = Blocks(UP[:512], pi.pack(format, [pi.Pi(0, app_tag, 0, ref_tag)]))
    assert failures(format, blocks, pi.CHECK_GUARD) == ([] if escaped else [(0, 0x282)])


@given(st.sampled_from([16, 32, 64]), st.sampled_from([16, 24]), st.booleans(), st.data())
def test_a_flipped_data_bit_is_found_in_its_block(guard, metadata_size, first, data):
    format = BlockFormat(512, metadata_size, 1, guard, 16, first)
    blocks = protected(format, 5, 9)
    assert separate(format, interleave(format, blocks)) == blocks
    assert failures(format, blocks, ALL, True, 9, 0, 0xFFFF) == []
    bit = data.draw(st.integers(0, 5 * 512 * 8 - 1))
    damaged = (int.from_bytes(blocks.data, "little") ^ 1 << bit).to_bytes(5 * 512, "little")
    assert failures(format, blocks._replace(data=damaged), ALL, True, 9) == [(bit // 4096, 0x282)]
