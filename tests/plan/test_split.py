"""The planner against facts made by hand, with no simulator involved."""

from functools import cache
from itertools import accumulate, groupby

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nvmecopy.errors import InputError
from nvmecopy.plan.job import Destination, Job, Range
from nvmecopy.plan.plan import NoteKind
from nvmecopy.plan.planner import plan_offload
from nvmecopy.plan.zones import WritePointers, blocks_written
from nvmecopy.protocol.commands.copy import source_nsid
from nvmecopy.protocol.commands.zones import Zone, ZoneState
from nvmecopy.protocol.copy_rules import violations
from nvmecopy.protocol.identify.controller import IdentifyController
from nvmecopy.protocol.identify.facts import Facts, Namespace
from nvmecopy.protocol.identify.namespace import IdentifyNamespace
from nvmecopy.protocol.protection.block_format import BlockFormat

PLAIN, TYPE1 = BlockFormat(), BlockFormat(512, 8, 1)
QEMU = "QEMU NVMe Ctrl"


def facts(formats=(PLAIN, PLAIN), *, model="", ocfs=15, oncs=0x100, zone=0, **identify):
    limits = IdentifyNamespace(**{"mssrl": 256, "mcl": 1024, "msrc": 127} | identify)
    namespaces = {
        nsid: Namespace(nsid, 1 << 48, format, limits, 0, zone, not zone, True)
        for nsid, format in enumerate(formats, 1)
    }
    return Facts(
        namespaces, IdentifyController(mn=model, oncs=oncs, ocfs=ocfs, nn=9), None, namespaces
    )


def plan(ranges, known, sdlba=1 << 20, *, nsid=1, max_transfer=None, **settings):
    return plan_offload(Job(Destination(sdlba), ranges, **settings), nsid, known, max_transfer)


def shape(planned):
    return [[(r.slba, r.count) for r in step.ranges] for step in planned.steps(0)]


def fewest_commands(blocks, sdlba, mssrl, mcl, max_ranges, zone):
    """By trying every cut. A block is its range's index, its LBA and whether it has PI."""

    def fits(first, end):
        part = blocks[first:end]
        runs = [len(list(g)) for _, g in groupby(part, lambda b: (b[0], zone and b[1] // zone))]
        one_zone = not zone or (sdlba + first) // zone == (sdlba + end - 1) // zone
        descriptors = sum(-(-run // mssrl) for run in runs)
        return one_zone and len({b[2] for b in part}) == 1 and descriptors <= max_ranges

    @cache
    def best(first):
        ends = range(first + 1, min(first + mcl, len(blocks)) + 1)
        return min((1 + best(end) for end in ends if fits(first, end)), default=0)

    return best(0)


@given(
    st.lists(
        st.builds(Range, st.integers(0, 99), st.integers(1, 30), nsid=st.integers(1, 3)),
        min_size=1,
        max_size=6,
    ),
    st.integers(200, 220),
    st.integers(1, 9),
    st.integers(1, 20),
    st.integers(0, 4),
    st.sampled_from([0, 0, 7, 16]),
)
def test_commands_are_legal_fewest_and_cover_the_job_in_order(
    ranges, sdlba, mssrl, mcl, msrc, zone
):
    known = facts((TYPE1, TYPE1, PLAIN), mssrl=mssrl, mcl=mcl, msrc=msrc, zone=zone)
    planned = plan(ranges, known, sdlba)
    wanted = [(n, r.slba + b, r.nsid) for n, r in enumerate(ranges) for b in range(r.count)]
    for start in (0, len(wanted) // 2):
        sent = []
        for step in planned.steps(start):
            assert list(violations(step.copy, step.ranges, known)) == []
            assert step.copy.sdlba == step.copy.tags == sdlba + start + len(sent)
            for origin, r in zip(step.origins, step.ranges, strict=True):
                sent += [(origin, r.slba + b, source_nsid(step.copy, r)) for b in range(r.count)]
                assert not zone or r.slba // zone == (r.slba + r.nlb) // zone
            assert not zone or step.copy.sdlba // zone == (sdlba + start + len(sent) - 1) // zone
        assert sent == wanted[start:]
    blocks = [(n, lba, nsid < 3) for n, lba, nsid in wanted]
    fewest = fewest_commands(blocks, sdlba, mssrl, mcl, msrc + 1, zone)
    assert planned.command_count == len(shape(planned)) == fewest


def test_a_huge_range_is_counted_without_making_its_commands():
    planned = plan([Range(0, (1 << 46) + 1)], facts(), 1 << 47)
    assert planned.command_count == (1 << 36) + 1
    last = list(planned.steps(1 << 46))
    assert [(s.copy.sdlba, s.ranges[0].slba, s.blocks) for s in last] == [(3 << 46, 1 << 46, 1)]


def test_the_commands_of_a_long_plain_range_differ_only_in_their_lbas():
    steps = list(plan([Range((1 << 32) - 9, 23)], facts(mssrl=4, mcl=7), 1 << 40).steps(0))
    assert [step.copy.sdlba - (1 << 40) for step in steps] == [0, 7, 14, 21]
    assert [[(r.slba - (1 << 32), r.count) for r in step.ranges] for step in steps] == [
        [(-9, 4), (-5, 3)],
        [(-2, 4), (2, 3)],
        [(5, 4), (9, 3)],
        [(12, 2)],
    ]


def test_the_descriptor_list_fits_the_largest_transfer():
    known = facts((BlockFormat(4096, 16, 1, 64),), msrc=255)
    planned = plan([Range(n, 1) for n in range(256)], known, max_transfer=8192)
    assert [len(step.descriptors) for step in planned.steps(0)] == [204 * 40, 52 * 40]


@pytest.mark.parametrize(
    ("formats", "item", "ocfs", "expected"),
    [
        ((PLAIN,), Range(0, 1, nsid=1), 15, 0),
        ((PLAIN,), Range(0, 1, fco=True), 15, 2),
        ((PLAIN,), Range(0, 1), 0b0110, 2),
        ((PLAIN,), Range(0, 1), 0b0010, 1),
        ((TYPE1, PLAIN), Range(0, 1, nsid=2), 15, 2),
        ((BlockFormat(4096, 16, 1, 64),), Range(0, 1), 15, 1),
        ((BlockFormat(4096), BlockFormat(4096, 16, 2, 32, 16)), Range(0, 1, nsid=2), 15, 3),
    ],
)
def test_the_plainest_format_that_serves_is_chosen(formats, item, ocfs, expected):
    assert plan([item], facts(formats, ocfs=ocfs)).format == expected


@pytest.mark.parametrize(
    ("source", "destination", "mode", "prinfo"),
    [
        (0, 0, "auto", (0, 0)),
        (1, 1, "auto", (0xD, 8)),
        (2, 2, "auto", (4, 0)),
        (3, 3, "auto", (4, 0)),
        (0, 2, "auto", (0, 8)),
        (1, 0, "auto", (0xD, 0)),
        (3, 0, "auto", (0xC, 0)),
        (1, 1, "pass", (5, 0)),
        (2, 2, "replace", (0xC, 8)),
    ],
)
def test_pi_modes_choose_prinfo(source, destination, mode, prinfo):
    formats = [BlockFormat(512, 8 * bool(kind), kind) for kind in (destination, source)]
    (step,) = plan([Range(0, 1, nsid=2)], facts(formats), pi=mode).steps(0)
    assert (step.copy.prinfor, step.copy.prinfow) == prinfo


def test_given_tags_switch_their_checks_on_and_roll_over_across_splits():
    known = facts((BlockFormat(512, 8, 2, 16, 24),), mssrl=2, mcl=4)
    ranges = [Range(0, 6, ref_tag=0xFD, storage_tag=0xABC, app_tag=7)]
    job = Job(Destination(99, ref_tag=0xFE, storage_tag=1), ranges, pi="replace")
    first, second = plan_offload(job, 1, known).steps(0)
    assert [r.tags for r in first.ranges + second.ranges] == [0xABCFD, 0xABCFF, 0xABC01]
    assert (first.copy.tags, second.copy.tags) == (0x1FE, 0x102)
    assert (first.copy.prinfor, first.copy.stcr) == (0xF, True)
    assert (first.ranges[0].elbat, first.ranges[0].elbatm) == (7, 0xFFFF)


def test_qemu_never_gets_its_own_namespace_after_another():
    ranges = [Range(0, 1), Range(1, 1, nsid=2), Range(2, 1), Range(3, 1, nsid=2)]
    assert len(shape(plan(ranges, facts()))) == 1
    assert shape(plan(ranges, facts(model=QEMU))) == [[(0, 1), (1, 1)], [(2, 1), (3, 1)]]


def test_qemu_gets_short_inserting_ranges_and_no_false_overlap():
    inserting = plan([Range(0, 128, nsid=2)], facts((TYPE1, PLAIN), model=QEMU, mssrl=128))
    assert shape(inserting) == [[(0, 64), (64, 64)]]
    behind = plan([Range(0, 8), Range(110, 1), Range(0, 1, nsid=2)], facts(model=QEMU), 100)
    assert shape(behind) == [[(0, 8)], [(110, 1), (0, 1)]]


@pytest.mark.parametrize("limit", ["mssrl", "mcl"])
def test_a_limit_of_zero_means_no_copy_and_not_no_limit(limit):
    with pytest.raises(InputError, match=r"No Copy .* can succeed.*--via host"):
        plan([Range(0, 1)], facts(**{limit: 0}))


@pytest.mark.parametrize(
    ("ranges", "sdlba", "oncs", "why"),
    [
        ([Range(0, 8)], 100, 0x100, "is atomic"),
        ([Range(0, 4), Range(9, 4)], 100, 0x300, "is atomic"),
        ([Range(0, 4), Range(9, 4)], 100, 0x100, "without NVMCSA"),
        ([Range(0, 9)], 100, 0x300, "unit is 8 blocks"),
        ([Range(0, 8)], 109, 0x300, "atomic boundary"),
        ([Range(0, 2000)], 5000, 0x300, "2 writes"),
    ],
)
def test_the_plan_says_whether_the_write_is_atomic(ranges, sdlba, oncs, why):
    planned = plan(ranges, facts(oncs=oncs, nsfeat=2, nawupf=7, nabspf=15, nabo=4), sdlba)
    assert planned.atomic == (why == "is atomic")
    assert why in planned.notes[-1].text


def test_the_plan_advises_on_alignment():
    known = facts(nsfeat=0x10, npwg=7, npwa=3, noiob=64)

    def advice(count, sdlba):
        notes = plan([Range(0, count)], known, sdlba).notes
        return [name for name in ("NPWA", "NPWG", "NOIOB") if any(name in n.text for n in notes)]

    assert advice(8, 120) == []
    assert (advice(8, 101), advice(7, 100), advice(8, 124)) == (["NPWA"], ["NPWG"], ["NOIOB"])


@given(
    st.lists(st.integers(1, 90), min_size=1, max_size=8),
    st.integers(8, 30),
    st.integers(8, 40),
    st.sampled_from([0, 7, 9]),
    st.sampled_from([0x10, 0x20, 0x30]),
)
def test_an_aligned_job_stays_aligned_across_its_splits(counts, mssrl, mcl, msrc, optperf):
    # With one range a command, the ranges' own ends are the commands' ends.
    ranges = [Range(1000 * n, count if msrc else 4 * count) for n, count in enumerate(counts)]
    known = facts(mssrl=mssrl, mcl=mcl, msrc=msrc, nsfeat=optperf, npwg=3, npwa=1)
    planned = plan(ranges, known, 50_002)
    steps = list(planned.steps(0))
    assert [step.blocks % 4 for step in steps[:-1]] == [0] * (planned.command_count - 1)
    assert not [v for step in steps for v in violations(step.copy, step.ranges, known)]
    starts = accumulate((step.blocks for step in steps[:-1]), initial=50_002)
    assert [step.copy.sdlba for step in steps] == list(starts)
    sent = [r.slba + b for step in steps for r in step.ranges for b in range(r.count)]
    assert sent == [r.slba + b for r in ranges for b in range(r.count)]


def test_alignment_never_splits_a_job_that_fits_one_command():
    known = facts(mssrl=65535, mcl=65535, nsfeat=0x10, npwg=7, npwa=7)
    assert shape(plan([Range(0, 65535)], known)) == [[(0, 65535)]]
    assert shape(plan([Range(0, 65536)], known)) == [[(0, 65528)], [(65528, 8)]]


@given(st.sampled_from([(16, 0), (32, 16), (64, 0), (64, 20)]), st.sampled_from([0, 3]), st.data())
def test_the_fast_encoder_agrees_with_the_wire_layouts(guard, msrc, data):
    format = BlockFormat(4096, 16, 2, *guard)
    first, written = (data.draw(st.integers(0, format.ref_mask)) for _ in range(2))
    storage = (1 << format.sts) - 1
    ranges = [Range(5, 40, ref_tag=first, storage_tag=storage)]
    job = Job(Destination(1 << 40, ref_tag=written, storage_tag=storage), ranges, pi="replace")
    for step in plan_offload(job, 1, facts((format,), mssrl=2, mcl=5, msrc=msrc)).steps(0):
        done = step.copy.sdlba - (1 << 40)
        assert format.split_tags(step.copy.tags) == (storage, written + done & format.ref_mask)
        for r in step.ranges:
            assert format.split_tags(r.tags) == (storage, first + r.slba - 5 & format.ref_mask)
            assert not r.reserved


@pytest.mark.parametrize("msrc", [0, 3])
def test_the_tags_of_the_source_count_up_although_the_destination_has_none(msrc):
    formats = BlockFormat(512), BlockFormat(512, 8, 1)
    job = Job(Destination(1000), [Range(5, 40, nsid=2)])
    steps = list(plan_offload(job, 1, facts(formats, mssrl=2, mcl=4, msrc=msrc)).steps(0))
    assert [(r.slba, r.tags) for step in steps for r in step.ranges] == [
        (lba, lba) for lba in range(5, 45, 2)
    ]


def test_a_note_that_holds_for_many_namespaces_is_said_once():
    known = facts((TYPE1, TYPE1, TYPE1, PLAIN, PLAIN))
    notes = plan([Range(0, 1, nsid=n, app_tag=1) for n in range(1, 6)], known).notes
    texts = [note.text for note in notes if note.kind is NoteKind.PROTECTION]
    assert [text for text in texts if "Reading" in text] == [
        "Reading namespaces 1-3: check guard, application tag, reference tag."
    ]
    assert texts[-1] == "Namespaces 4, 5 have no PI, so their tags are ignored."


def zones(*states, zcap=16):
    return [
        Zone(zs=state, zslba=160 + 16 * n, wp=160 + 16 * n + written, zcap=zcap)
        for n, (state, written) in enumerate(states)
    ]


@pytest.mark.parametrize(
    ("report", "words"),
    [
        (zones((ZoneState.CLOSED, 3), (ZoneState.EMPTY, 0)), "write pointer is at LBA 163"),
        (zones((ZoneState.CLOSED, 4), (ZoneState.CLOSED, 1)), "write pointer is at LBA 177"),
        (zones((ZoneState.CLOSED, 4), (ZoneState.READ_ONLY, 0)), "is read only"),
        (zones((ZoneState.CLOSED, 4), (ZoneState.EMPTY, 0), zcap=12), "only up to LBA 171"),
    ],
)
def test_a_zoned_destination_must_be_writable_all_the_way(report, words):
    with pytest.raises(InputError, match=words):
        WritePointers().check(plan([Range(0, 20)], facts(zone=16), 164), report)


def test_later_copies_meet_the_write_pointer_that_earlier_ones_leave():
    pointers, report = WritePointers(), zones((ZoneState.EMPTY, 0))
    pointers.check(plan([Range(0, 4)], facts(zone=16), 160), report)
    pointers.check(plan([Range(0, 4)], facts(zone=16), 164), report)
    with pytest.raises(InputError, match="write pointer is at LBA 168"):
        pointers.check(plan([Range(0, 4)], facts(zone=16), 160), report)


def test_write_pointers_tell_how_far_a_job_got():
    planned = plan([Range(0, 20)], facts(zone=16), 164)
    assert blocks_written(planned, zones((ZoneState.FULL, 0), (ZoneState.CLOSED, 5))) == 17
