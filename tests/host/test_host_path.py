"""The host path: PI that needs nothing from the controller, and copies between block sizes."""

import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nvmecopy.errors import InputError
from nvmecopy.host.blocks.io import read_blocks, require
from nvmecopy.host.blocks.writing import Writing
from nvmecopy.host.copy.host_path import assemble, chunks
from nvmecopy.host.copy.options import CopyOptions
from nvmecopy.host.copy.run import prepare_run
from nvmecopy.host.device import Device
from nvmecopy.plan.job import Destination, Job, Range
from nvmecopy.protocol.commands.io import Write
from nvmecopy.protocol.protection import pi
from nvmecopy.protocol.protection.block_format import Blocks
from nvmecopy.sim.faults.triggers import Fault
from tests.host.blocks.helpers import DATA, bad_pi, file_of, open_profile
from tests.host.blocks.helpers import given as options
from tests.host.helpers import run
from tests.traits import set_traits

# A Write carries 8 KiB, or 15 blocks of namespace 5, which is no whole number of large blocks.
PROFILE = """
mdts: 1
lies: [io-ignores-pract, io-ignores-checks]
namespaces:
- {size: 4096}
- {size: 4096, block: 4096}
- {size: 4096, metadata: 8, pi_type: 1}
- {size: 4096, block: 4096, metadata: 16, pi_type: 1, guard: 64}
- {size: 4096, metadata: 8, pi_type: 1, extended: true}
- {size: 4096, metadata: 16, pi_type: 1}
- {size: 4096, block: 4096, zones: {size: 4}}
"""
SOURCES = [1, 2, 3, 4, 5]


def plans(device, job, via):
    return prepare_run(device, [job], CopyOptions(via=via)).plans


def fill(device, nsid, content):
    device.nsid = nsid
    Writing(device, options(), file_of(content)).run()


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with open_profile(tmp_path_factory.mktemp("host_path"), PROFILE) as device:
        for nsid in SOURCES:
            fill(device, nsid, random.Random(nsid).randbytes(256 << 10))
        yield device


@pytest.fixture
def liar(tmp_path):
    with open_profile(tmp_path, PROFILE) as device:
        for nsid in SOURCES:
            fill(device, nsid, DATA)
        yield device


@pytest.mark.parametrize("source", [1, 2, 3, 4, 5])
@pytest.mark.parametrize("nsid", [1, 2, 3, 5])
def test_on_spdk_every_guard_gets_valid_pi_from_any_source(source, nsid):
    with Device.open("sim:spdk") as device:
        fill(device, source, DATA)
        count = len(DATA) // device.namespace(source).format.data_size
        job = Job(Destination(5000, nsid=nsid), [Range(0, count, nsid=source)])
        if source == 5 and nsid != 5:
            with pytest.raises(InputError, match="56 bytes of metadata"):
                plans(device, job, "auto")
            return
        result = run(device, job, via="auto", verify=True)
        assert (result.ok, result.verified) == (True, True)
        device.nsid = nsid
        assert read_blocks(device, device.namespace(), 5000, result.blocks_total).data == DATA
        assert bad_pi(device, 5000, result.blocks_total) == []


@pytest.mark.parametrize("nsid", [1, 3, 4])
@pytest.mark.parametrize(("kind", "status"), [("bad-guard", 0x282), ("bad-ref-tag", 0x284)])
def test_the_host_finds_bad_source_pi_that_the_controller_lets_pass(liar, nsid, kind, status):
    liar.transport.subsystem.inject(Fault(kind, nsid=3, lba=5))
    before = read_blocks(liar, liar.namespace(nsid), 1000, 8)
    result = run(liar, Job(Destination(1000, nsid=nsid), [Range(0, 8, nsid=3)]), via="host")
    assert (result.failure.status, result.blocks_copied) == (status, 0)
    assert "source LBA 5 of namespace 3" in result.failure.message
    assert read_blocks(liar, liar.namespace(nsid), 1000, 8) == before


def test_pract_is_sent_only_where_metadata_cannot_travel(device):
    def prinfos(**settings):
        job = Job(Destination(1000, nsid=3), [Range(0, 8)], **settings)
        (plan,) = plans(device, job, "host")
        (chunk,) = chunks(device, plan, next(plan.steps(0)))
        return chunk.reads[0][0].prinfo, chunk.write.prinfo

    assert (prinfos(), prinfos(prinfor=13, prinfow=8)) == ((5, 0), (5, 0))
    set_traits(device.transport, separate_metadata=False)
    assert prinfos() == (13, 8)


@st.composite
def resizing_jobs(draw):
    """Groups of ranges that fill whole 4096-byte blocks, although a single range may not."""
    ranges = []
    for source in draw(st.lists(st.sampled_from(SOURCES), min_size=1, max_size=3)):
        counts = draw(st.lists(st.integers(1, 30), min_size=1, max_size=4))
        if source not in (2, 4):
            counts[-1] += -sum(counts) % 8
        ranges += [Range(draw(st.integers(0, 20)), count, nsid=source) for count in counts]
    return Job(
        Destination(draw(st.integers(1000, 1010)), nsid=draw(st.sampled_from(SOURCES))), ranges
    )


@given(resizing_jobs(), st.integers(0, 1000))
def test_from_any_block_on_the_steps_make_the_sources_bytes_with_valid_pi(shared, job, start):
    (plan,) = plans(shared, job, "host")
    namespaces, start = plan.namespaces, start % plan.blocks
    format = namespaces[plan.nsid].format
    wanted = b"".join(
        read_blocks(shared, namespaces[r.nsid], r.slba, r.count).data for r in job.ranges
    )
    assert plan.bytes == len(wanted)
    made, lba = [], plan.sdlba + start
    for step in plan.steps(start):
        for chunk in chunks(shared, plan, step):
            assert chunk.write.slba == lba
            parts = [require(shared, namespaces[read.nsid], read) for read, _ in chunk.reads]
            made.append(assemble(plan, chunk, parts))
            lba += chunk.write.count
    blocks = Blocks.join(made)
    assert blocks.data == wanted[start * format.data_size :]
    sound = pi.Expectation(pi.CHECK_GUARD | pi.CHECK_REF, tags=plan.sdlba + start)
    assert list(pi.mismatches(format, blocks, sound)) == []


def test_a_zoned_destination_takes_small_blocks_zone_by_zone(liar):
    result = run(liar, Job(Destination(0, nsid=7), [Range(0, 128, nsid=3)]), via="host")
    assert (result.ok, read_blocks(liar, liar.namespace(7), 0, 16).data) == (True, DATA)


def test_the_account_counts_destination_blocks_and_the_job_resumes(liar, tmp_path):
    liar.transport.subsystem.inject(Fault("status", command="write", nth=2, status=0x280, dnr=True))
    job, journal = Job(Destination(1000, nsid=5), [Range(0, 8, nsid=4)]), str(tmp_path / "journal")
    set_traits(liar.transport, persistent=True)  # it stays open between the two runs
    stopped = run(liar, job, via="host", journal=journal)
    assert (stopped.blocks_copied, stopped.blocks_total) == (15, 64)
    assert run(liar, job, via="host", journal=journal, resume=True, verify=True).ok
    assert read_blocks(liar, liar.namespace(5), 1000, 64).data == DATA[: 8 * 4096]


def test_verify_names_the_small_source_block_that_differs(liar):
    def spoil(request, _):
        if not request.admin and request.sqe[:5] == b"\1\0\0\0\2" and not spoilt:
            spoilt.append(True)
            require(liar, liar.namespace(1), Write(nsid=1, slba=5), Blocks(bytes(512)))

    spoilt = []
    liar.observers.append(spoil)
    job = Job(Destination(1000, nsid=2), [Range(0, 8, nsid=1)])
    message = run(liar, job, via="host", verify=True).failure.message
    assert "LBA 1000 of namespace 2 differs from its source, LBA 5 of namespace 1" in message


@pytest.mark.parametrize(
    ("ranges", "settings", "words"),
    [
        ([Range(0, 11, nsid=1)], {}, "5632 bytes.* 5 blocks longer, or 3 shorter"),
        ([Range(0, 4, nsid=1), Range(0, 1, nsid=2), Range(0, 4, nsid=1)], {}, "range 0.* 4 blocks"),
        ([Range(0, 4, nsid=1), Range(0, 4, nsid=3)], {}, "other PI checks"),
        ([Range(0, 8, nsid=6)], {}, "8 bytes of metadata"),
        ([Range(0, 8, nsid=3)], {"pi": "pass"}, "cannot be carried over"),
        ([Range(0, 8, nsid=3)], {"pi": "keep"}, "cannot be carried over"),
        ([Range(0, 8, nsid=1)], {"pi": "pass"}, "PRACT"),
        ([Range(0, 4096, nsid=1)], {}, "pass the end"),
    ],
)
def test_what_cannot_change_its_block_size_is_refused(shared, ranges, settings, words):
    with pytest.raises(InputError, match=words):
        plans(shared, Job(Destination(4000, nsid=4), ranges, **settings), "host")


def test_the_plan_shows_destination_blocks_and_offload_points_to_the_host_path(nvmecopy):
    job = "copy sim: -n 4 --range 1:0+12 --range 1:100+4 --sdlba 50"
    assert "--via host" in nvmecopy(job).err
    shown = nvmecopy(f"{job} --via auto --verify").out
    assert ["0", "1", "0-11", "12", "50-51"] in map(str.split, shown.splitlines())
    assert ["1", "1", "100-103", "4", "51"] in map(str.split, shown.splitlines())
    assert "2 blocks (8 KiB)" in shown
