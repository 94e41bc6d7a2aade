import random

import pytest

from tests.host.survey.disks import LOGICAL, boot_record, ext4, gpt, gpt_header, image, surveyed

BLOCKS = 4096
SIZE = BLOCKS * 512
GPT = gpt(BLOCKS, (100, 200, "one"), (1000, 500, "zwölf")) | ext4(1000, b"home")
RAID = bytes.fromhex("fc4e2ba9")
FAT = {11: b"\0\2", 16: b"\2", 43: b"STICK      FAT16   ", 510: b"\x55\xaa"}


def found(pieces):
    survey = surveyed(image(pieces, SIZE))
    return [(r.kind, r.extent.slba, r.extent.count, r.number) for r in survey.regions]


def test_a_gpt_has_two_copies_and_named_partitions():
    assert found(GPT) == [
        ("gpt", 0, 34, None),
        ("partition", 100, 200, 1),
        ("partition", 1000, 500, 2),
        ("backup-gpt", 4063, 33, None),
    ]
    second = surveyed(image(GPT, SIZE)).partition(2)
    assert (second.name, second.signature.type, second.signature.label) == ("zwölf", "ext4", "home")


@pytest.mark.parametrize("damaged", [512 + 30, 1024 + 40])
def test_the_backup_gpt_stands_in_for_a_damaged_header_or_array(damaged):
    survey = surveyed(image(GPT | {damaged: b"\xff"}, SIZE))
    assert (survey.partition(2).extent.slba, survey.unknown) == (1000, None)


def test_the_backup_gpt_of_a_clone_is_found_in_the_middle_of_a_larger_disk():
    assert surveyed(image(GPT, 2 * SIZE)).regions[-1].extent.slba == 4063


def test_a_gpt_for_another_block_size_leaves_the_partitions_unknown():
    survey = surveyed(image(GPT, SIZE), block=4096)
    assert [region.kind for region in survey.regions] == ["gpt"]
    assert "another block size" in survey.unknown


def test_an_mbr_outranks_the_gpt_that_it_replaced():
    assert found(GPT | {0: boot_record((0x83, 50, 10))}) == [
        ("mbr", 0, 1, None),
        ("partition", 50, 10, 1),
    ]


def test_logical_partitions_count_from_five():
    assert found(LOGICAL) == [
        ("mbr", 0, 1, None),
        ("partition", 100, 200, 1),
        ("extended", 1000, 2000, 2),
        ("ebr", 1000, 1, None),
        ("partition", 1100, 200, 5),
        ("ebr", 1500, 1, None),
        ("partition", 1600, 200, 6),
    ]


def test_a_circle_of_ebrs_ends():
    circle = LOGICAL | {1500 * 512: boot_record((0x83, 100, 200), (0x05, 0, 300))}
    assert found(circle) == found(LOGICAL)
    assert "does not end" in surveyed(image(circle, SIZE)).unknown


def test_a_fat_boot_sector_is_no_mbr():
    (region,) = surveyed(image(FAT, SIZE)).regions
    assert (region.kind, region.signature) == ("namespace", ("vfat", 0, "STICK"))


def test_raid_at_the_end_of_the_last_partition_is_not_the_namespaces_too():
    pieces = {0: boot_record((0xFD, 2048, 2048)), SIZE - 65536: RAID}
    assert found(pieces) == [("mbr", 0, 1, None), ("partition", 2048, 2048, 1)]


def test_random_blocks_hold_nothing():
    generator = random.Random(1)
    # Each has the two-byte magic of ext4 and of an MBR.
    for _ in range(50):
        raw = image({0: generator.randbytes(1 << 17), 510: b"\x55\xaa", 1080: b"\x53\xef"}, 1 << 17)
        assert surveyed(raw) == ((), None)


EXTREMES = [0, 1, 2, 127, 128, 4095, 4096, 2**31, 2**32 - 1]


def check_bounded(raw, block=512):
    reads = []
    survey = surveyed(raw, block, reads)
    assert len(reads) == len(set(reads))
    assert len(survey.regions) < 2000
    assert all(region.extent.slba >= 0 < region.extent.count for region in survey.regions)
    return survey


def test_damaged_tables_and_signatures_never_raise():
    generator = random.Random(2)
    outcomes = set()
    for _ in range(1200):
        pieces = generator.choice([GPT, LOGICAL | ext4(1100), FAT, {4096: RAID}])
        raw = image(pieces, SIZE)
        for _ in range(generator.randint(1, 6)):
            offset, piece = generator.choice(list(pieces.items()))
            at = offset + generator.randrange(max(len(piece) - 66, 0), len(piece))
            raw[at : at + 4] = generator.choice(EXTREMES).to_bytes(4, "little")
        outcomes.add(check_bounded(raw, generator.choice([512, 512, 4096])))
    assert len(outcomes) > 100


def test_hostile_gpts_with_right_checksums_never_raise():
    generator = random.Random(3)
    wide = [*EXTREMES, 2**63, 2**64 - 1]
    with_partitions = 0
    for _ in range(300):
        count = generator.choice([*EXTREMES, 300])
        entry_size = generator.choice([128, 128, 129, 256, *EXTREMES])
        array = generator.randbytes(min(count * entry_size, 1 << 16))
        other, first, last = generator.choices(wide, k=3)
        array_lba = generator.choice([2] * len(wide) + wide)
        header = gpt_header(1, other, (first, last), array_lba, array, count, entry_size)
        survey = check_bounded(image({512: header, 1024: array}, SIZE))
        with_partitions += any(region.number for region in survey.regions)
    assert with_partitions > 10
