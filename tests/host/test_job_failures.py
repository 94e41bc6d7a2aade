"""What a run does and reports when the device lets it down."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nvmecopy.cli.framework.session import Session
from nvmecopy.errors import DeviceError, InputError
from nvmecopy.plan.job import Destination, Job, Range
from nvmecopy.protocol.opcodes import Io
from nvmecopy.sim.faults.triggers import Fault
from nvmecopy.sim.state.shared import SimBehavior
from tests.host.helpers import Heard, data, opcodes_sent, run, simulated, spans

SMALL = {"mssrl": 4, "mcl": 8}
JOB = Job(Destination(5000), [Range(0, 10), Range(100, 30)])  # five commands of 8 blocks
CROSS = Job(Destination(5000), [Range(0, 10), Range(100, 30, nsid=2, fco=True)])


def test_dword_0_maps_back_to_the_users_range():
    with simulated(fields=SMALL, faults=[Fault("unreadable", lba=103)]) as device:
        result = run(device, JOB)
    failure = result.failure
    assert (failure.status, failure.dw0, failure.range) == (0x281, 1, 1)
    assert "LBAs 100-103, of range 1" in failure.message
    assert (spans(failure.done), result.blocks_copied) == ([(5000, 10)], 10)
    assert (spans(failure.uncertain), spans(failure.untouched)) == ([(5010, 6)], [(5016, 24)])


@given(st.integers(1, 5), st.integers(0, 1), st.integers(1, 6), st.booleans(), st.booleans())
def test_done_and_untouched_are_true_at_any_depth(nth, descriptor, depth, disorder, slow):
    fault = Fault(
        "status", status=0x280, dnr=True, nth=nth, range=descriptor, out_of_order=disorder
    )
    with simulated(fields=SMALL, faults=[fault] + [Fault("delay", ms=2, times=3)] * slow) as device:
        wanted = data(device, 0, 10) + data(device, 100, 30)
        result = run(device, JOB, queue_depth=depth)
        failure = result.failure
        for slba, count in spans(failure.done):
            assert data(device, slba, count) == wanted[(slba - 5000) * 512 :][: count * 512]
        for slba, count in spans(failure.untouched):
            assert data(device, slba, count) == bytes(count * 512)
    listed = spans(failure.done + failure.uncertain + failure.untouched)
    assert sorted(n for s, c in listed for n in range(s, s + c)) == list(range(5000, 5040))
    assert len(failure.uncertain) == 1
    assert failure.uncertain[0].count <= 8
    assert result.blocks_copied == sum(extent.count for extent in failure.done)


def test_commands_really_overlap_at_depth():
    with simulated(fields=SMALL, faults=[Fault("delay", ms=300)]) as device:
        finished = []
        device.observers.append(lambda r, _: r.admin or finished.append(r.sqe[40]))
        assert run(device, JOB, queue_depth=2).ok
    assert finished != sorted(finished)


def test_a_command_with_no_completion_is_uncertain():
    with simulated(fields=SMALL, faults=[Fault("power-loss", nth=2, block=3)]) as device:
        failure = run(device, JOB).failure
    assert (failure.kind, failure.status) == ("transport", None)
    assert (spans(failure.done), spans(failure.uncertain)) == ([(5000, 8)], [(5008, 8)])


@pytest.mark.parametrize(
    ("fault", "copies", "ok"),
    [
        (Fault("status", status=0x022, times=3), 8, True),
        (Fault("status", status=0x022, times=None), 4, False),
        (Fault("status", status=0x022, dnr=True), 1, False),
        (Fault("status", status=0x189), 1, False),
    ],
)
def test_only_a_status_without_dnr_is_retried_and_only_so_often(fault, copies, ok):
    with simulated(fields=SMALL, faults=[fault]) as device:
        sent = opcodes_sent(device)
        assert (run(device, JOB).ok, sent.count(Io.COPY)) == (ok, copies)


@pytest.mark.parametrize("faults", [[], [Fault("status", status=0x280, dnr=True)]])
def test_cdfe_is_borrowed_bit_by_bit(faults):
    with simulated(faults=faults) as device:
        before = device.behavior().replace(acre=1, cdfe=0b1000)
        device.set_behavior(before)
        heard = Heard()
        assert run(device, CROSS, listener=heard).ok == (not faults)
        assert device.behavior() == before
    assert heard.said == [
        "Enabled descriptor format 2h in CDFE for this job.",
        "Put CDFE back to 3h.",
    ]


REFUSES_CDFE = {"faults": [Fault("status", command="set-features", status=2, dnr=True)]}


@pytest.mark.parametrize(
    ("profile", "why"),
    [
        ({"formats": ()}, "no Copy command"),
        ({"formats": (0, 1)}, "needs descriptor format 2h"),
        (REFUSES_CDFE, "CDFE cannot be set"),
        (
            {"settings": SimBehavior(fast_pairs=[]), "fields": SMALL},
            "Fast Copy Not Possible (186h, DNR)",
        ),
    ],
)
def test_auto_takes_the_host_path_and_says_why(profile, why, nvmecopy):
    session = Session()
    line = "copy --range 0+10 --range 2:100+30 --sopts 0,0x8000 -d 5000"
    with simulated(**profile) as session.device:
        refused = nvmecopy(line, session=session)
    assert refused.code != 0
    assert "--via" in refused.err
    with simulated(**profile) as session.device:
        result = nvmecopy(line, "--via=auto", session=session)
        assert (result.code, why in result.out + result.err) == (0, True)
        wanted = data(session.device, 0, 10) + data(session.device, 100, 30, nsid=2)
        assert data(session.device, 5000, 40) == wanted


def test_when_cdfe_cannot_be_set_nothing_is_sent():
    with simulated(**REFUSES_CDFE) as device:
        sent = opcodes_sent(device)
        with pytest.raises(DeviceError, match="nothing was written"):
            run(device, JOB, CROSS)
    assert sent == []


@pytest.mark.parametrize(
    ("command", "uncertain"), [("read", []), ("write", [(5016, 16)])], ids=["read", "write"]
)
def test_on_the_host_path_only_a_failed_write_leaves_doubt(command, uncertain):
    fault = Fault("status", command=command, nth=2, status=0x281, dnr=True)
    with simulated(mdts=1, faults=[fault]) as device:
        failure = run(device, Job(Destination(5000), [Range(0, 40)]), via="host").failure
    assert (spans(failure.done), spans(failure.uncertain)) == ([(5000, 16)], uncertain)
    assert (failure.status, failure.dw0, failure.range) == (0x281, None, 0)


def test_the_host_path_checks_the_sources_pi_too():
    with simulated(faults=[Fault("bad-guard", nsid=3, lba=2)]) as device:
        assert (
            run(device, Job(Destination(99, nsid=3), [Range(0, 4)]), via="host").failure.status
            == 0x282
        )


def test_verify_names_the_first_silently_corrupted_block():
    with simulated(
        fields=SMALL, faults=[Fault("corrupt", nth=3, block=5, bit=9, times=2)]
    ) as device:
        result = run(device, JOB, verify=True)
    assert (result.verified, result.failure.kind, result.failure.range) == (False, "mismatch", 1)
    assert "LBA 5021 of namespace 1 differs from its source, LBA 111" in result.failure.message
    assert "data byte 1 " in result.failure.message
    assert (spans(result.failure.done), spans(result.failure.uncertain)) == (
        [(5000, 21)],
        [(5021, 19)],
    )


@pytest.mark.parametrize("tag", ["guard", "app-tag", "ref-tag", "storage-tag"])
def test_verify_finds_wrong_pi(tag, device):
    def damage(request, _):
        if not request.admin and request.sqe[0] == Io.COPY:
            device.transport.subsystem.inject(Fault(f"bad-{tag}", nsid=6, lba=5002))

    device.observers.append(damage)
    failure = run(device, Job(Destination(5000, nsid=6), [Range(0, 4)]), verify=True).failure
    assert "LBA 5002 of namespace 6" in failure.message
    assert f"its {tag[:3]}" in failure.message


def test_a_zoned_job_runs_one_command_at_a_time_from_the_write_pointer():
    with simulated(faults=[Fault("delay", ms=30)]) as device:
        first = Job(Destination(1024, nsid=7), [Range(0, 1000, nsid=4)])
        second = Job(Destination(2024, nsid=7), [Range(1000, 100, nsid=4)])
        back = Job(Destination(9000, nsid=4), [Range(2000, 100, nsid=7)])
        assert run(device, first, second, back, queue_depth=8).command_count == 4
        assert data(device, 9000, 100, 4) == data(device, 976, 100, 4)
        with pytest.raises(InputError, match="zone at LBA 1024 is full"):
            run(device, second)
