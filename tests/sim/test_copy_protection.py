import pytest

from nvmecopy.protocol.protection.block_format import BlockFormat, Blocks
from nvmecopy.protocol.protection.pi import generate
from nvmecopy.sim.state.shared import SimBehavior
from tests.helpers import capture
from tests.sim.helpers import APP, GUARD, PI16, PI32, PI64, PLAIN, PRACT, REF, Rig, noise, source

OK = (0, 0)
ROOMY = PI16._replace(metadata_size=16)
EVERY_GUARD = pytest.mark.parametrize("format", [PI16, PI32, PI64], ids=str)


def cross(format):
    return 3 if format.wide else 2


@pytest.mark.parametrize(
    ("ours", "theirs", "expected"),
    [
        # PRACT in PRINFOR and PRINFOW: 0/0, 0/1, 1/0, 1/1
        (PLAIN, PLAIN, [0, 0, 0, 0]),
        (PI16, PI16, [0, 0x002, 0x002, 0]),
        (PLAIN, PI16, [0x185, 0, 0x185, 0]),
        (PI16, PLAIN, [0x185, 0x185, 0, 0]),
        (PLAIN, ROOMY, [0x185] * 4),
        (ROOMY, PLAIN, [0x185] * 4),
        (BlockFormat(512, 8), PI16, [0x185] * 4),
    ],
)
def test_the_pract_matrix(ours, theirs, expected):
    rig = Rig.of(theirs, ours)
    statuses = [
        rig.copy((0, 1, {"snsid": 2}), format=2, prinfor=reads, prinfow=writes)[0]
        for reads in (0, PRACT)
        for writes in (0, PRACT)
    ]
    assert statuses == expected


def test_pract_must_agree_within_one_namespace():
    rig = Rig.of(PI16)
    assert rig.copy((0, 1), prinfor=PRACT) == rig.copy((0, 1), prinfow=PRACT) == (0x002, 0)


@pytest.mark.parametrize(
    "change",
    [
        {"data_size": 4096},
        {"metadata_size": 64},
        {"pi_type": 2},
        {"pi_first": True},
        {"guard": 32},
        {"sts": 20},
        {"lbstm": 0xFF},
    ],
    ids=str,
)
def test_a_range_whose_format_does_not_match_is_not_copied(change):
    rig = Rig.of(PI64, PI64._replace(extended=True), PI64._replace(**change))
    assert rig.copy((0, 1, {"snsid": 2}), (0, 1, {"snsid": 3}), format=3) == (0x185, 1)
    assert rig.written(1, 5000, 2) == "#."


@pytest.mark.parametrize("order", [(2, 3), (3, 2)])
def test_one_command_cannot_mix_sources_with_and_without_pi(order):
    rig = Rig.of(PI16, PI16, PLAIN)
    ranges = [(0, 1, {"snsid": nsid}) for nsid in order]
    assert rig.copy(*ranges, format=2, prinfor=PRACT, prinfow=PRACT) == (0x185, 1)


@EVERY_GUARD
def test_pass_through_keeps_the_pi(format):
    rig = Rig.of(format, format)
    assert rig.copy((9, 2, {"snsid": 2}), format=cross(format), prinfow=GUARD) == OK
    assert rig.blocks(1, 5000, 2) == rig.blocks(2, 9, 2)


def test_pass_through_on_type_1_fails_the_write_check_or_every_later_read():
    rig = Rig.of(PI16)
    assert rig.copy((9, 1), prinfow=REF, tags=5000) == (0x284, 0)
    assert rig.copy((9, 1)) == OK
    assert rig.read(1, 5000, prinfo=REF, tags=5000) == 0x284


@pytest.mark.parametrize("origin", [1, 2], ids=["replace", "insert"])
@EVERY_GUARD
def test_new_pi_counts_on_across_ranges(format, origin):
    rig, storage = Rig.of(format, PLAIN), 0x1234 if format.sts else 0
    ranges = [(9, 2, {"snsid": origin}), (70, 1, {"snsid": origin})]
    fields = {"tags": format.pack_tags(storage, 5000), "lbat": 0xABCD}
    assert rig.copy(*ranges, format=cross(format), prinfor=PRACT, prinfow=PRACT, **fields) == OK
    assert [pi[1:] for pi in rig.pi(1, 5000, 3)] == [(0xABCD, storage, 5000 + n) for n in range(3)]
    assert rig.read(1, 5000, 3, prinfo=GUARD) == 0
    assert rig.data(1, 5000, 3) == source(origin, 9, 2) + source(origin, 70, 1)


@pytest.mark.parametrize(
    ("name", "format", "lba"),
    [("pi16-lba16", PI16, 16), ("pi64-lba258", BlockFormat(4096, 16, 1, 64), 258)],
)
def test_inserted_pi_equals_qemus(name, format, lba):
    rig, data = Rig.of(format, BlockFormat(format.data_size)), capture(f"{name}.data")
    theirs = capture(f"{name}.meta")
    app_tag = int.from_bytes(theirs[format.guard // 8 :][:2])
    rig.write(2, 0, Blocks(data))
    fields = {"prinfow": PRACT, "sdlba": lba, "tags": lba, "lbat": app_tag}
    assert rig.copy((0, 8, {"snsid": 2}), format=cross(format), **fields) == OK
    assert rig.blocks(1, lba, 8) == (data, theirs)


@EVERY_GUARD
def test_stripping_checks_the_pi_and_drops_it(format):
    rig = Rig.of(PLAIN, format)
    rig.inject("bad-guard", nsid=2, lba=20)
    ranges = [(9, 2, {"snsid": 2}), (20, 1, {"snsid": 2})]
    assert rig.copy(*ranges, format=cross(format), prinfor=PRACT | GUARD) == (0x282, 1)
    assert rig.blocks(1, 5000, 2) == (source(2, 9, 2), b"")


@pytest.mark.parametrize("first", [False, True])
def test_replacing_keeps_the_rest_of_the_metadata(first):
    format = ROOMY._replace(pi_first=first)
    rig, blocks = Rig.of(format), noise(format, 2)
    rig.write(1, 0, blocks)
    assert rig.copy((0, 2), prinfor=PRACT | GUARD, prinfow=PRACT, tags=5000) == OK
    assert rig.blocks(1, 5000, 2).metadata == generate(format, blocks, 5000)


def test_the_reference_tag_rolls_over_between_ranges_and_type_3_keeps_it():
    rig = Rig.of(PI32, PI32._replace(pi_type=3))
    top = (1 << 48) - 1
    for nsid, second in ((1, 0), (2, top)):
        fields = {"prinfor": PRACT, "prinfow": PRACT, "tags": PI32.pack_tags(6, top)}
        assert rig.copy((0, 1), (5, 1), nsid=nsid, format=1, **fields) == OK
        assert [pi[2:] for pi in rig.pi(nsid, 5000, 2)] == [(6, top), (6, second)]


@pytest.mark.parametrize("side", ["read", "write"])
@pytest.mark.parametrize(
    ("kind", "prinfo", "status"),
    [
        ("bad-guard", GUARD, 0x282),
        ("flip-bit", GUARD, 0x282),
        ("bad-app-tag", APP, 0x283),
        ("bad-ref-tag", REF, 0x284),
        ("bad-storage-tag", 0, 0x288),
    ],
)
def test_each_check_works_on_each_side_and_only_when_asked(kind, prinfo, status, side):
    rig = Rig.of(PI32)
    rig.inject(kind, lba=12)
    ranges = [(10, 1, {"tags": 10, "elbatm": 0xFFFF}), (11, 2, {"tags": 11, "elbatm": 0xFFFF})]
    prinfo_field, stc_field = ("prinfor", "stcr") if side == "read" else ("prinfow", "stcw")
    fields = {"format": 1, "tags": 10, "lbatm": 0xFFFF}
    assert rig.copy(*ranges, **fields, **{prinfo_field: prinfo, stc_field: not prinfo}) == (
        status,
        1,
    )
    assert rig.copy(*ranges, **fields, **{prinfo_field: 7 ^ prinfo, stc_field: bool(prinfo)}) == OK


def test_reference_tags_must_suit_the_protection_type():
    rig = Rig.of(PI16, PI16._replace(pi_type=3))
    assert rig.copy((8, 1, {"tags": 8}), (9, 1, {"tags": 8}), prinfor=REF) == (0x181, 1)
    assert rig.copy((8, 1), prinfor=PRACT, prinfow=PRACT | REF, tags=4999) == (0x181, 0)
    assert rig.copy((8, 1, {"tags": 8}), nsid=2, prinfor=REF) == (0x181, 0)


def test_unwritten_blocks_escape_every_check():
    rig = Rig.of(PI64)
    assert rig.copy((9000, 1, {"tags": 9000}), format=1, prinfor=7, stcr=True) == OK
    assert rig.blocks(1, 5000).metadata == b"\xff" * 16


@pytest.mark.parametrize(("ours", "other"), [("big", "little"), ("little", "big")])
def test_the_wide_tags_have_the_profiles_byte_order(ours, other):
    rig = Rig.of(PI64, settings=SimBehavior(tag_order=ours))
    assert rig.copy((9, 1, {"tags": 9}), format=1, prinfor=REF, tag_order=ours) == OK
    assert rig.copy((9, 1, {"tags": 9}), format=1, prinfor=REF, tag_order=other) == (0x181, 0)


@pytest.mark.parametrize("format", [PI16._replace(sts=8), PI32, PI64], ids=str)
def test_without_lbafee_extended_formats_take_no_io(format):
    rig = Rig.of(PLAIN, format, PI16)
    rig.behave(lbafee=0)
    assert rig.read(2, 0) == rig.write(2, 0, noise(format, 1)) == 0x00B
    assert rig.copy((0, 1), nsid=2, format=int(format.wide)) == (0x00B, 0)
    assert rig.copy((0, 1, {"snsid": 2}), format=cross(format), prinfor=PRACT) == (0x00B, 0)
    assert rig.read(3, 0) == 0


def test_tags_run_on_through_a_range_that_is_stored_in_pieces():
    format = BlockFormat(4096, 16, 2, 64)
    rig, blocks = Rig.of(format, mdts=0), noise(format, 200, tags=70)
    rig.write(1, 0, blocks)
    whole = (1, 199, {"tags": 71})
    assert rig.copy(whole, format=1, prinfor=7, prinfow=7, tags=71) == OK
    assert rig.copy(whole, format=1, prinfor=PRACT | 7, prinfow=PRACT, tags=9) == OK
    assert [pi.ref_tag for pi in rig.pi(1, 5000, 199)] == list(range(9, 208))
    rig.inject("bad-ref-tag", lba=199)
    assert rig.copy(whole, format=1, prinfor=REF, sdlba=6000) == (0x284, 0)
    assert rig.written(1, 6000, 1) == "."


@pytest.mark.parametrize("format", [ROOMY, ROOMY._replace(pi_first=True), PI32, PI64], ids=str)
@pytest.mark.parametrize(("app_tag", "check"), [(0, 0), (0xFFFF, GUARD)], ids=["off", "escaped"])
def test_replacing_mends_a_bad_guard_that_was_not_checked(format, app_tag, check):
    rig, sound, other = Rig.of(format), noise(format, 1), noise(format, 1, seed=1, app_tag=app_tag)
    blocks = Blocks(sound.data * 2, sound.metadata + other.metadata)
    rig.write(1, 0, blocks)
    fields = {"prinfor": PRACT | check, "prinfow": PRACT, "tags": 5000}
    assert rig.copy((0, 2), format=int(format.wide), **fields) == OK
    assert rig.blocks(1, 5000, 2).metadata == generate(format, blocks, 5000)


@pytest.mark.parametrize(("mask", "status"), [(0xFFEF, 0), (0x0010, 0x283)])
def test_each_side_checks_the_application_tag_under_its_own_mask(mask, status):
    rig = Rig.of(PI16)
    assert rig.copy((0, 1, {"elbat": 0x10, "elbatm": mask}), prinfor=APP) == (status, 0)
    assert rig.copy((0, 1), prinfow=APP, lbat=0x10, lbatm=mask) == (status, 0)
