"""--via auto gets the job done wherever Read and Write can, in commands as large as theirs."""

import pytest

from nvmecopy.host.copy import executor
from nvmecopy.plan.job import Destination, Job, Range
from nvmecopy.protocol.opcodes import Io
from nvmecopy.sim.faults.triggers import Fault
from nvmecopy.sim.state.shared import SimBehavior
from tests.host.helpers import Heard, data, lasting, opcodes_sent, run, spans
from tests.host.move.helpers import prepare, shift

JOB = Job(Destination(5000), [Range(0, 600)])
HIDDEN_PI = SimBehavior(lies=("hidden-pi",))


@pytest.fixture(autouse=True)
def _no_pauses(monkeypatch):
    monkeypatch.setattr(executor, "_FIRST_PAUSE", 0)


def always(status, *, nth=1, dnr=True):
    return Fault("status", command="copy", status=status, dnr=dnr, nth=nth, times=None)


def writes_of_the_host_path(job):
    with lasting() as device:
        sent = opcodes_sent(device)
        assert run(device, job, via="host").ok
    return sent.count(Io.WRITE)


@pytest.mark.parametrize("dnr", [True, False])
@pytest.mark.parametrize("status", [0x188, 0x189, 0x006, 0x001, 0x002, 0x183, 0x302], ids=hex)
def test_a_copy_that_always_fails_is_taken_over(status, dnr):
    heard = Heard()
    with lasting(always(status, dnr=dnr)) as device:
        sent = opcodes_sent(device)
        assert run(device, JOB, via="auto", listener=heard).ok
        assert data(device, 5000, 600) == data(device, 0, 600)
    assert sent.count(Io.WRITE) == writes_of_the_host_path(JOB)
    assert "The host path redoes" in heard.said[-1]


@pytest.mark.parametrize("status", [0x083, 0x020, 0x280, 0x281, 0x282], ids=hex)
def test_trouble_with_the_blocks_themselves_is_not(status):
    with lasting(always(status)) as device:
        sent = opcodes_sent(device)
        assert run(device, JOB, via="auto").failure.status == status
    assert Io.WRITE not in sent


@pytest.mark.parametrize(("status", "redone"), [(0x188, 584), (0x006, 600)])
def test_what_may_be_lost_with_the_cache_is_copied_again(status, redone):
    with lasting(always(status, nth=3)) as device:
        written = []
        device.observers.append(lambda request, _: written.append(request.data))
        assert run(device, JOB, via="auto").ok
    assert sum(len(each) for each in written if len(each) >= 512) == redone * 512


def test_an_earlier_copy_that_has_lost_its_source_is_not_repeated():
    first = Job(Destination(3000), [Range(5000, 8)])
    with lasting(always(0x006, nth=2)) as device:
        saved = data(device, 5000, 8)
        assert run(device, first, JOB, via="auto").ok
        assert data(device, 3000, 8) == saved != data(device, 5000, 8)


def test_an_unflushed_copy_whose_source_is_whole_is_repeated():
    first = Job(Destination(3000), [Range(1000, 8)])
    with lasting(always(0x006, nth=2)) as device:
        sent = opcodes_sent(device)
        assert run(device, first, JOB, via="auto").blocks_copied == 608
    assert sent.count(Io.WRITE) == 1 + writes_of_the_host_path(JOB)


def test_a_zone_is_taken_over_at_its_write_pointer():
    job = Job(Destination(0, nsid=7), [Range(0, 40, nsid=1)])
    with lasting(always(0x188, nth=3)) as device:
        assert run(device, job, via="auto", verify=True).verified


@pytest.mark.parametrize("status", [0x188, 0x006], ids=hex)
def test_a_move_is_taken_over_too(status, tmp_path):
    with lasting(always(status, nth=5)) as device:
        original = data(device, 100, 60)
        assert prepare(device, shift(100, 60, 120), tmp_path / "j", via="auto").execute().ok
        assert data(device, 120, 60) == original


@pytest.mark.parametrize(("status", "words"), [(0x188, "different nodes"), (0x006, "only Copy")])
def test_without_auto_the_advice_is_the_host_path(status, words):
    with lasting(always(status)) as device:
        failure = run(device, JOB).failure
    assert words in failure.message + failure.mend and "--via host" in failure.mend


def test_a_refused_cdfe_leads_to_the_host_paths_own_commands():
    job = Job(Destination(5000, nsid=2), [Range(0, 600, nsid=1)])
    with lasting() as device:
        device.set_behavior = lambda _: device.identify(0xEE)
        sent = opcodes_sent(device)
        assert run(device, job, via="auto").ok
    assert sent.count(Io.WRITE) == writes_of_the_host_path(job)


def test_hidden_pi_fails_the_spot_check_and_is_taken_for_no_reset():
    with lasting(settings=HIDDEN_PI) as device:
        failure = run(device, JOB).failure
        assert (failure.kind, spans(failure.uncertain)) == ("mismatch", [(5000, 8)])
        assert "cannot be read" in failure.message and "cache" not in failure.message
        # The destination is unreadable before this run too.
        again = run(device, JOB, via="auto")
        assert (again.ok, again.spot_check) == (True, "failed")
        assert data(device, 5000, 600) == data(device, 0, 600)


@pytest.fixture
def hiding_spdk(tmp_path, nvmecopy):
    """An SPDK that hides PI, and whose only data is one block at LBA 9000."""
    (tmp_path / "profile.yaml").write_text(
        "base: spdk\nlies: [hidden-pi]\nnamespaces: [{size: 65536, block: 512}]\n"
    )
    image = tmp_path / "lab.img"
    assert nvmecopy("sim create", image, "--profile", tmp_path / "profile.yaml").code == 0
    assert nvmecopy(f"write sim:{image} -s 9000 -d -", stdin=b"x" * 512).code == 0
    return f"sim:{image}"


def test_hidden_pi_is_found_between_unwritten_edges(nvmecopy, hiding_spdk):
    copy = f"copy {hiding_spdk} --range 8700+600 -d 20000 -o json"
    assert nvmecopy(copy).json["spot_check"] == "failed"
    assert nvmecopy(f"{copy} --via auto").code == 0
    assert nvmecopy(f"read {hiding_spdk} -s 20300 --count 1 -d -").raw == b"x" * 512


@pytest.mark.parametrize("via", ["offload", "auto"])
def test_a_move_that_begins_with_blank_blocks_loses_no_data(nvmecopy, hiding_spdk, tmp_path, via):
    move = f"move {hiding_spdk} --range 8000+1200 -d 7900 --journal {tmp_path / 'j'} --yes"
    stopped = nvmecopy(f"{move} --via {via}").code
    assert bool(stopped) == (via == "offload")
    if stopped:
        assert nvmecopy(f"{move} --via host --resume").code == 0
    assert nvmecopy(f"read {hiding_spdk} -s 8900 --count 1 -d -").raw == b"x" * 512
