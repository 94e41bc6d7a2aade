"""A journal never misleads: not another run, not a resume, and not the user who follows advice."""

import json
import shutil

import pytest

from nvmecopy.errors import DeviceError, InputError
from nvmecopy.host.copy.lifecycle import Listener
from nvmecopy.host.copy.options import CopyOptions
from nvmecopy.host.copy.run import prepare_run
from nvmecopy.plan.job import Destination, Job, Range
from nvmecopy.protocol.opcodes import Io
from nvmecopy.sim.faults.triggers import Fault
from tests.helpers import ROOT
from tests.host.helpers import data, failing, lasting, opcodes_sent, run, spans

JOB = Job(Destination(5000), [Range(0, 40)])  # five commands
APART = [Job(Destination(5000), [Range(0, 8)]), Job(Destination(6000), [Range(100, 8)])]
# LBAs 0 and 100 change places, through 5000.
SWAP = [Job(Destination(to), [Range(slba, 8)]) for to, slba in ((5000, 0), (0, 100), (100, 5000))]
# The second copy overwrites half of the first one's source.
HALF = [APART[0], Job(Destination(4), [Range(100, 8)]), APART[1]]


@pytest.fixture
def journal(tmp_path):
    return tmp_path / "journal.json"


def inject(device, fault):
    device.transport.subsystem.inject(fault)


def test_a_second_run_is_refused_under_any_name_while_the_first_lasts(journal, tmp_path):
    (alias := tmp_path / "alias").symlink_to(journal)
    refusals = []

    class Intruder(Listener):
        def progress(self, *_):
            with pytest.raises(InputError, match="another run is using") as caught:
                run(device, *SWAP, journal=alias, resume=True)
            refusals.append(caught)

    with lasting() as device:
        wanted = data(device, 100, 8), data(device, 0, 8)
        assert run(device, *SWAP, journal=journal, listener=Intruder()).ok
        assert (data(device, 0, 8), data(device, 100, 8), len(refusals)) == (*wanted, 3)
    assert sorted(tmp_path.iterdir()) == [alias, journal]


def test_a_run_that_waited_at_the_question_does_not_act_on_a_journal_that_has_moved_on(journal):
    with lasting(failing("copy", 1)) as device:
        run(device, *SWAP, journal=journal)
        waiting = prepare_run(device, SWAP, CopyOptions(journal=journal, resume=True))
        assert run(device, *SWAP, journal=journal, resume=True).ok
        with pytest.raises(InputError, match="has just changed"):
            waiting.execute()


@pytest.mark.parametrize(("version", "untouched"), [(2, [(5032, 8)]), (1, [])])
def test_what_an_earlier_run_may_have_written_is_not_untouched(journal, version, untouched):
    with lasting(Fault("status", status=0x371, dnr=True, nth=4)) as device:
        run(device, JOB, journal=journal)
        if version == 1:
            stored = json.loads(journal.read_text()) | {"version": 1}
            journal.write_text(json.dumps({k: v for k, v in stored.items() if k != "reached"}))
        inject(device, failing("copy", 1))
        failure = run(device, JOB, journal=journal, resume=True).failure
        assert (spans(failure.untouched), failure.uncertain[0].slba) == (untouched, 5000)
        assert run(device, JOB, journal=journal, resume=True, verify=True).verified
    assert json.loads(journal.read_text())["version"] == 3


def test_a_run_that_is_killed_leaves_the_rest_of_its_copy_in_doubt(journal, tmp_path):
    class Killer(Listener):
        def progress(self, *_):
            shutil.copy(journal, tmp_path / "as-killed")

    with lasting() as device:
        run(device, JOB, journal=journal, listener=Killer())
        inject(device, failing("copy", 1))
        failure = run(device, JOB, journal=tmp_path / "as-killed", resume=True).failure
    assert (spans(failure.uncertain), failure.untouched) == ([(5000, 40)], ())


def test_blocks_that_two_copies_share_are_in_the_worse_state():
    jobs = [Job(Destination(to), [Range(0, 8)]) for to in (5000, 5004, 4996)]
    with lasting(failing("copy", 2)) as device:
        failure = run(device, *jobs).failure
    states = failure.done, failure.uncertain, failure.untouched
    assert list(map(spans, states)) == [[(5000, 4)], [(5004, 8)], [(4996, 4)]]


def test_a_finished_journal_is_replaced_before_anything_can_fail(journal):
    job = Job(Destination(5000), [Range(0, 8, nsid=2)])
    with lasting() as device:
        assert run(device, job, journal=journal).ok
        inject(device, failing("set-features", 1))
        with pytest.raises(DeviceError, match="CDFE cannot be set"):
            run(device, job, journal=journal)
        assert json.loads(journal.read_text())["job"] == 0
        # It records no write, so it does not stand in the way of the advice.
        assert run(device, job, journal=journal, via="host").blocks_resumed == 0


def test_resuming_a_finished_journal_says_when_it_finished_and_verifies(nvmecopy, tmp_path):
    image = f"sim:{tmp_path}/lab.img"
    line = f"copy {image} --range 0+8 -d 5000 --journal {tmp_path}/j"
    assert (nvmecopy("sim create", image[4:]).code, nvmecopy(line).code) == (0, 0)
    again = nvmecopy(line, "--resume", "--verify")
    assert ("a run that finished on 2" in again.err, "Verified" in again.out) == (True, True)
    assert nvmecopy(f"write-zeroes {image} -s 3 --count 1").code == 0
    assert nvmecopy(line, "--resume", "--verify").code == 1
    assert nvmecopy(line, "--resume", "--verify", "-o", "json").json["verified"]


def test_a_run_that_cannot_open_its_device_still_outdates_a_finished_journal(nvmecopy, tmp_path):
    image = f"sim:{tmp_path}/lab.img"
    line = f"copy --range 0+8 -d 5000 --journal {tmp_path}/j"
    assert (nvmecopy("sim create", image[4:]).code, nvmecopy(line, image).code) == (0, 0)
    assert [nvmecopy(line, image, flag).code for flag in ("--dry-run", "--resume")] == [0, 0]
    assert nvmecopy(line, f"sim:{tmp_path}/unplugged.img").code != 0
    refused = nvmecopy(line, image, "--resume")
    assert (refused.code, "leave out --resume" in refused.err) == (2, True)
    assert [nvmecopy(line, image, *flags).code for flags in ([], ["--resume"])] == [0, 0]


def test_a_resume_finds_a_wrong_block_in_an_earlier_copy_and_the_next_mends_it(journal):
    with lasting(Fault("corrupt", block=2), failing("copy", 2)) as device:
        run(device, *APART, journal=journal)
        found = run(device, *APART, journal=journal, resume=True, verify=True)
        assert (found.verified, found.failure.job, found.failure.untouched) == (False, 0, ())
        assert run(device, *APART, journal=journal, resume=True).ok
        assert data(device, 5000, 8) == data(device, 0, 8)


def test_a_resume_names_what_it_can_no_longer_verify(journal):
    with lasting(failing("copy", 3)) as device:
        run(device, *HALF, journal=journal)
        result = run(device, *HALF, journal=journal, resume=True, verify=True)
    assert (result.ok, result.verified, spans(result.unverified)) == (True, None, [(5004, 4)])


def test_a_wrong_copy_whose_source_is_partly_gone_is_not_repeated(journal):
    with lasting(Fault("corrupt", block=1), failing("copy", 3)) as device:
        run(device, *HALF, journal=journal)
        failure = run(device, *HALF, journal=journal, resume=True, verify=True).failure
        assert "Copy LBAs 5000-5003 of namespace 1 again in a job of their own" in failure.mend
        assert json.loads(journal.read_text())["job"] == 2
        assert run(device, Job(Destination(5000), [Range(0, 4)])).ok
        assert run(device, *HALF, journal=journal, resume=True, verify=True).ok


def test_a_connection_lost_while_verifying_leaves_verification_unfinished(journal):
    with lasting(Fault("power-loss", command="read", nth=5)) as device:
        result = run(device, JOB, journal=journal, verify=True)
    assert result.failure.message.startswith("Verification is unfinished.")
    assert (result.verified, spans(result.unverified)) == (None, [(5008, 32)])
    assert spans(result.failure.done) == [(5000, 40)]  # they were flushed first


@pytest.mark.parametrize(("jobs", "harmful"), [(APART, False), (SWAP, True)])
def test_advice_to_start_again_warns_where_that_loses_data(journal, jobs, harmful):
    with lasting(failing("copy", 2)) as device:
        assert ("copies before copy 2" in run(device, *jobs).failure.mend) == harmful
        for _ in ("missing", "damaged"):
            with pytest.raises(InputError) as caught:
                run(device, *jobs, journal=journal, resume=True)
            assert ("can destroy data" in str(caught.value)) == harmful
            journal.write_text('{"format": "nvmecopy-journal", "version": 2}')


def test_a_spoilt_zone_is_not_to_be_reset(journal):
    jobs = [Job(Destination(to, nsid=7), [Range(to, 8, nsid=4)]) for to in (0, 8)]
    with lasting(Fault("corrupt", nth=2)) as device:
        run(device, *jobs, journal=journal, verify=True)
        with pytest.raises(InputError, match=r"new job of copy 2 .* with an empty zone"):
            run(device, *jobs, journal=journal, resume=True)


@pytest.mark.parametrize("flag", ["--journal", "--trace"])
@pytest.mark.parametrize("name", ["lab.img", "lab.img-journal", "lab.img-wal"])
def test_no_file_goes_where_the_image_is_kept(nvmecopy, tmp_path, flag, name):
    image = shutil.copy(ROOT / "tests/data/release-1/job.img", tmp_path / "lab.img")
    result = nvmecopy(f"copy sim:{image} --range 0+1 -d 9 {flag} {tmp_path / name}")
    assert (result.code, "Name another" in result.err) == (2, True)


def test_the_trace_and_the_journal_are_two_files(nvmecopy, tmp_path):
    result = nvmecopy(f"copy --range 0+1 -d 9 --trace {tmp_path}/a --journal {tmp_path}/./a")
    assert (result.code, list(tmp_path.iterdir())) == (2, [])


def test_without_a_journal_only_copies_that_depend_on_each_other_are_flushed():
    chain = [APART[0], Job(Destination(6000), [Range(5000, 8)])]
    for jobs, flushes in ((APART, 0), (chain, 2), (SWAP, 3)):
        with lasting() as device:
            sent = opcodes_sent(device)
            assert run(device, *jobs).ok
        assert sent.count(Io.FLUSH) == flushes


def test_the_advice_after_a_power_loss_finishes_a_swap_that_has_no_journal():
    with lasting(Fault("power-loss", nth=3, lose_cache=True)) as device:
        wanted = data(device, 100, 8), data(device, 0, 8)
        assert "Leave out the copies before copy 3" in run(device, *SWAP).failure.mend
        device.transport.controller.reset()
        assert run(device, SWAP[2]).ok
        assert (data(device, 0, 8), data(device, 100, 8)) == wanted
