"""The spot check of `copy`, against controllers that lie under a name that no quirk knows."""

import json
import random
from contextlib import contextmanager
from pathlib import Path

import pytest

import nvmecopy as api
from nvmecopy.host.copy import spot_checker
from nvmecopy.plan.job import Destination, Job, Range
from nvmecopy.protocol.commands.io import BlockCommand
from nvmecopy.protocol.opcodes import Io
from nvmecopy.sim.faults.lies import Lie
from nvmecopy.sim.faults.triggers import Fault
from nvmecopy.sim.profiles.model import NamespaceProfile
from nvmecopy.sim.state.shared import SimBehavior
from tests.host.helpers import data, lasting, opcodes_sent, run, simulated, spans
from tests.traits import set_traits
from tests.transport.helpers import serving

UNKNOWN_SPDK = Path(__file__).parents[1] / "data" / "profiles" / "spdk-unknown.yaml"
PROFILE = """
model: Example
mssrl: 64
mcl: 128
lies: [{}]
namespaces:
- {{size: 8192}}
- {{size: 8192}}
- {{size: 8192, metadata: 8, pi_type: 1, extended: true}}
"""
# The namespace changes in the middle of the first command, where neither of its ends shows it.
ALTERNATING = "--range 2:0+20 --range 1:100+20 --range 2:200+20 --range 2:300+200"
JOBS = (f"-n 1 {ALTERNATING}", "-n 3 --range 0+260", "-n 3 --range 1:0+260")
CAUGHT = {
    (Lie.STALE_SOURCE, JOBS[0]): "LBA 5020 of namespace 1 it took the data from namespace 2, not 1",
    (Lie.COPY_IGNORES_PRACT, JOBS[1]): "it kept the old reference tags",
    (Lie.COPY_IGNORES_PRACT, JOBS[2]): "it stored no valid PI",
} | {(Lie.DROPS_LAST_RANGE, job): "it left the old data" for job in JOBS}
CAUGHT |= {(Lie.FIRST_RANGE_ONLY, JOBS[1]): "it left the old data"}
CAUGHT |= {(Lie.HIDDEN_PI, JOBS[0]): "it left blocks that cannot be read"}
TWO = Job(Destination(5000), [Range(0, 40), Range(100, 40)])


def liar(*lies, **profile):
    device = simulated(settings=SimBehavior(lies=lies), **profile)
    set_traits(device.transport, persistent=True)
    return device


@contextmanager
def image(nvmecopy, folder, profile, *, tcp=False):
    """Yields the DEVICE of a new image."""
    if isinstance(profile, str):
        (folder / "profile.yaml").write_text(profile)
        profile = folder / "profile.yaml"
    assert nvmecopy("sim create", folder / "lab.img", "--profile", profile).code == 0
    if tcp:
        with serving(folder / "lab.img") as server:
            yield server.url
    else:
        yield f"sim:{folder / 'lab.img'}"


def content(name, nsid, slba, count):
    with api.open_device(name) as device:
        return device.read(slba, count, nsid=nsid)


@pytest.mark.parametrize("tcp", [False, True])
@pytest.mark.parametrize("lie", [lie for lie in Lie if lie != Lie.SHORT_DESCRIPTORS])
def test_a_lie_that_spoils_blocks_is_caught_and_no_other_raises_an_alarm(
    nvmecopy, tmp_path, lie, tcp
):
    with image(nvmecopy, tmp_path, PROFILE.format(lie), tcp=tcp) as name:
        for job in JOBS:
            nsid, words = int(job.split()[1]), CAUGHT.get((lie, job))
            with api.open_device(name) as device:
                assert device.execute(api.Request(zeroing(nsid, 5000, 260))).status.ok
            done = nvmecopy(f"copy {name} {job} -d 5000 -o json")
            assert (done.code, done.json["verified"]) == (1 if words else 0, None)
            assert done.json["spot_check"] == ("failed" if words else "passed")
            if words:
                failure = done.json["failure"]
                assert words in failure["message"]
                assert (failure["kind"], failure["done"]) == ("mismatch", [])
                assert failure["untouched"] == [{"nsid": nsid, "slba": 5128, "count": 132}]
                redone = nvmecopy(f"copy {name} {job} -d 6000 --via auto --verify -o json").json
                assert (redone["spot_check"], redone["verified"]) == ("failed", True)


def zeroing(nsid, slba, count):
    return bytes(BlockCommand(opcode=Io.WRITE_ZEROES, nsid=nsid, slba=slba, nlb=count - 1))


@pytest.mark.parametrize("tcp", [False, True])
@pytest.mark.parametrize("nsid", [1, 5])
def test_on_an_unknown_spdk_the_advice_and_auto_leave_valid_pi(nvmecopy, tmp_path, nsid, tcp):
    with image(nvmecopy, tmp_path, UNKNOWN_SPDK, tcp=tcp) as name:
        copy = f"copy {name} -n {nsid} --range 0+20 -d"
        stopped = nvmecopy(f"{copy} 5000")
        words = " ".join(stopped.err.split())
        assert (stopped.code, "it kept the old reference tags" in words) == (1, True)
        assert "try --via host" in words
        assert nvmecopy(f"{copy} 5000 --via host").code == 0
        assert nvmecopy(f"{copy} 5020 --via auto").code == 0
        assert "40 ok" in nvmecopy(f"read {name} -n {nsid} -s 5000 --count 40 --show-pi").out
        assert nvmecopy(f"{copy} 6000 --no-spot-check -o json").json["spot_check"] is None


def test_a_lying_simulator_is_checked_by_write_too(nvmecopy):
    assert nvmecopy("write-zeroes sim:spdk -s 100 --count 8").code == 1


def test_it_is_off_for_raw_commands_and_by_default_on_an_honest_simulator(nvmecopy):
    copy = "copy --range 0+8 -d 5000 -o json"
    assert nvmecopy(copy).json["spot_check"] is None
    assert nvmecopy(f"{copy} --spot-check").json["spot_check"] == "passed"
    assert nvmecopy(f"{copy} --raw sim:spdk").json["spot_check"] is None
    assert nvmecopy(f"{copy} --raw --spot-check").code == 2


def test_the_report_claims_neither_a_verification_nor_a_check_of_pi(nvmecopy):
    words = " ".join(nvmecopy("copy -n 3 --range 0+8 -d 5000 --spot-check").out.split())
    assert "does not show that all is right, or that PI was checked" in words
    assert "verified" not in words.lower()


def test_the_shell_and_the_api_have_the_same_switch(nvmecopy):
    script = b"dest 5000\nadd 0+8\nsubmit --spot-check\n"
    assert "A spot check passed" in nvmecopy("shell", stdin=script).out
    with api.open_device(f"sim:{UNKNOWN_SPDK}") as device:
        with pytest.raises(api.CopyError) as raised:
            api.run_copy(device, TWO)
        assert raised.value.result.spot_check == "failed"
        assert api.run_copy(device, TWO, spot_check=False).spot_check is None


def test_each_kind_goes_alone_once_however_long_the_job_is():
    job = Job(Destination(5000), [Range(0, 2000), Range(0, 2000, nsid=2)])
    with simulated(fields={"mssrl": 20, "mcl": 20}) as device:
        sent = opcodes_sent(device)
        result = run(device, job, spot_check=True, queue_depth=8)
    first = [Io.READ] * 4 + [Io.COPY] + [Io.READ] * 2
    assert sent == (first + [Io.COPY] * 99) * 2
    assert (result.spot_check, result.command_count) == ("passed", 200)


def test_very_many_kinds_cost_a_bounded_number_of_reads(monkeypatch):
    monkeypatch.setattr(spot_checker, "MAX_READS", 100)
    rng, namespaces = random.Random(1), [NamespaceProfile(n, 8192) for n in range(1, 21)]
    job = Job(Destination(5000), [Range(n, 1, nsid=rng.randint(1, 20)) for n in range(400)])
    with simulated(namespaces=namespaces, fields={"msrc": 7}) as device:
        sent = opcodes_sent(device)
        result = run(device, job, spot_check=True)
    # The command that passes the limit still gets its blocks read back.
    assert 100 <= sent.count(Io.READ) <= 100 + 8 + 4
    assert (result.ok, result.spot_check) == (True, "unchecked")


def test_a_destination_that_is_right_already_proves_nothing():
    with liar("drops-last-range") as device:
        assert run(device, TWO, via="host").ok
        again = run(device, TWO)
    assert (again.ok, again.spot_check) == (True, "unchecked")
    assert again.unchecked[-1].startswith("LBAs 5040-5079 of namespace 1")


@pytest.mark.parametrize("via", ["offload", "auto"])
@pytest.mark.parametrize(
    ("looks_inside", "uncertain"), [(True, [(7000, 44)]), (False, [(7004, 40), (5000, 80)])]
)
def test_a_lie_behind_blank_edges_is_found_inside_or_else_later_with_all_since_in_doubt(
    via, looks_inside, uncertain, monkeypatch
):
    if not looks_inside:  # as where the few Reads miss the data
        monkeypatch.setattr(spot_checker.SpotChecker, "_find_data", lambda *_: None)
    # In the first copy, only the middle of the last range holds data.
    hollow = Job(Destination(7000), [Range(0, 4), Range(6000, 40)])
    with liar("drops-last-range") as device:
        assert run(device, Job(Destination(6020), [Range(0, 1)])).ok
        result = run(device, hollow, TWO, via=via)
        assert (data(device, 7024, 1) == data(device, 0, 1)) == result.ok == (via == "auto")
    if via == "offload":
        assert spans(result.failure.uncertain) == uncertain


def test_a_kind_is_still_tried_after_a_long_run_of_unwritten_sources():
    job = Job(Destination(20000, nsid=3), [Range(5000, 400), Range(0, 2000)])
    with liar("copy-ignores-pract", fields={"mssrl": 20, "mcl": 20}) as device:
        failure = run(device, job).failure
    assert (failure.kind, failure.done) == ("mismatch", ())


def test_namespaces_that_agree_where_they_first_change_do_not_hide_a_stale_source():
    ranges = [Range(0, 4, nsid=2), Range(6000, 4), Range(100, 4), Range(0, 4, nsid=2)]
    with liar("stale-source") as device:
        assert "from namespace 2, not 1" in run(device, Job(Destination(8), ranges)).failure.message


def test_a_first_command_that_was_retried_does_not_stand_for_its_kind():
    # The failed try writes the last range, which every try that succeeds leaves out.
    fault = Fault("status", status=0x280, range=0, out_of_order=True)
    job = Job(Destination(5000), [Range(n * 10, 4) for n in range(6)])
    with liar("drops-last-range", fields={"msrc": 2}, faults=[fault]) as device:
        assert run(device, job).spot_check == "failed"


def test_the_done_part_of_a_command_that_failed_is_checked_too():
    job = Job(Destination(5000), [Range(0, 4, nsid=2), Range(100, 4), Range(200, 4)])
    with liar("stale-source", faults=[Fault("status", status=0x280, dnr=True, range=2)]) as device:
        assert run(device, job).failure.done == ()


def test_with_dulbe_a_range_that_stays_unwritten_is_caught(nvmecopy, tmp_path):
    with image(nvmecopy, tmp_path, PROFILE.format("drops-last-range")) as name:
        assert nvmecopy(f"set-feature {name} -n 1 --dulbe on").code == 0
        copy = f"copy {name} -o json --range 0+20"
        assert nvmecopy(f"{copy} -d 5000").json["spot_check"] == "passed"
        failure = nvmecopy(f"{copy} --range 50+20 -d 6000").json["failure"]
    assert "LBA 6020 of namespace 1 it left the old data" in failure["message"]


def test_a_source_with_bad_pi_shows_that_checks_are_skipped():
    job, bad = Job(Destination(5000, nsid=3), [Range(0, 8)]), Fault("bad-guard", nsid=3, lba=2)
    with liar("copy-ignores-checks", faults=[bad]) as device:
        assert "skipped a check. The source LBA 2" in run(device, job).failure.message
        assert run(device, job, via="auto").failure.status == 0x282


def test_what_cannot_be_read_back_is_named():
    unreadable = Fault("status", command="read", times=None, status=0x281, dnr=True)
    with lasting(unreadable) as device:
        result = run(device, TWO, spot_check=True)
    assert (result.ok, result.spot_check, "281h" in result.unchecked[0]) == (
        True,
        "unchecked",
        True,
    )


def test_where_metadata_cannot_travel_the_data_is_still_compared():
    job = Job(Destination(5000, nsid=3), TWO.ranges)
    with liar("no-dnr") as honest, liar("drops-last-range") as dropping:
        set_traits(honest.transport, separate_metadata=False)
        set_traits(dropping.transport, separate_metadata=False)
        (text,) = run(honest, job).unchecked
        assert "cannot carry the PI" in text
        assert run(dropping, job).spot_check == "failed"


def test_the_journal_does_not_record_the_wrong_blocks(tmp_path):
    journal, first = tmp_path / "j", Job(Destination(6000), [Range(0, 8)])
    with liar("drops-last-range") as device:
        failure = run(device, first, TWO, journal=journal).failure
        recorded = json.loads(journal.read_text())
        assert (spans(failure.done), recorded["job"], recorded["blocks"]) == ([(6000, 8)], 1, 0)
        # The first range is right by now, and the resumed run is not fooled by that.
        assert run(device, first, TWO, journal=journal, resume=True).spot_check == "failed"
        assert run(
            device, first, TWO, journal=journal, resume=True, via="host", verify=True
        ).verified


def test_a_zone_is_not_written_twice(tmp_path):
    job = Job(Destination(0, nsid=7), [Range(0, 8, nsid=4)])
    with lasting(Fault("corrupt", block=1)) as device:
        sent = opcodes_sent(device)
        failure = run(device, job, via="auto", spot_check=True, journal=tmp_path / "j").failure
    assert (failure.kind, Io.WRITE in sent) == ("mismatch", False)
    assert ("empty zone" in failure.mend, "--resume" in failure.mend) == (True, False)


def test_no_advice_repeats_a_doubtful_copy_whose_sources_are_gone():
    hollow = Job(Destination(7000), [Range(0, 4), Range(6000, 40)])
    with liar("drops-last-range") as device:
        over = Job(Destination(6000), TWO.ranges)
        failure = run(device, hollow, over, via="auto").failure
    assert (spans(failure.uncertain), "Do not resume" in failure.mend) == (
        [(7004, 40), (6000, 80)],
        True,
    )


def test_a_namespace_that_was_read_rightly_at_first_is_checked_again_after_another():
    ranges = [Range(100 * n, 4, nsid=nsid) for n, nsid in enumerate([1, 2, 1, 2])]
    with liar("stale-source") as device:
        assert "at LBA 5008" in run(device, Job(Destination(5000), ranges)).failure.message


def test_a_command_that_was_retried_proves_nothing():
    """Its first try may have written the blocks that its second then only claims."""
    job = Job(Destination(5000), [Range(0, 40)])
    with lasting(Fault("status", status=0x021, nth=1)) as device:
        sent = opcodes_sent(device)
        assert run(device, job, spot_check=True).spot_check == "passed"
    second_step = [n for n, opcode in enumerate(sent) if opcode == Io.COPY][2]
    assert sent[second_step + 1] == Io.READ
