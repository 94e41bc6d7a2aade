"""PI that later readers accept, and checks that --verify makes where the controller does not."""

import re
import shutil

import pytest

from nvmecopy.plan.job import Destination, Job, Range
from nvmecopy.protocol.protection.block_format import BlockFormat
from nvmecopy.sim.faults.triggers import Fault
from nvmecopy.sim.profiles.model import NamespaceProfile
from nvmecopy.sim.state.shared import SimBehavior
from tests.helpers import ROOT
from tests.host.helpers import run, simulated

TYPE_1 = "namespaces: [{size: 8192, metadata: 8, pi_type: 1}]"
TYPE_2 = "namespaces: [{size: 8192, metadata: 8, pi_type: 2}]"
MOVE = "move sim:a.img --range 0+500 --sdlba 100 --journal j"


@pytest.fixture
def create(nvmecopy, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def image(profile, fault=None):
        (tmp_path / "p.yaml").write_text(profile)
        assert nvmecopy("sim create a.img --profile p.yaml").code == 0
        if fault:
            assert nvmecopy(f"sim fault a.img {fault} --lba 250").code == 0

    return image


def words(result):
    return " ".join(f"{result.out} {result.err}".split())


def linux_can_read(nvmecopy, slba, count):
    return nvmecopy(f"read sim:a.img -s {slba} --count {count} -p 5 -r {slba} -d -").code == 0


@pytest.mark.parametrize(
    ("flags", "readable"),
    [("", False), ("--pi replace", True), ("--pi replace -r 7", False), ("--pi keep", True)],
)
def test_a_copy_of_type_2_warns_exactly_when_linux_cannot_read_it(
    nvmecopy, create, flags, readable
):
    create(TYPE_2)
    done = nvmecopy(f"copy sim:a.img --range 0+8 -d 5000 --via host {flags}")
    assert done.code == 0
    assert linux_can_read(nvmecopy, 5000, 8) == readable
    assert ("Linux" in words(done)) != readable


@pytest.mark.parametrize("flags", ["", "--via host", "--verify -A 0"])
def test_a_move_of_type_2_leaves_tags_that_linux_reads(nvmecopy, create, flags):
    create(TYPE_2)
    assert nvmecopy(f"{MOVE} {flags}").code == 0
    assert linux_can_read(nvmecopy, 100, 500)


@pytest.mark.parametrize("flags", ["--pi pass", "--expected-ref-tags 0"])
def test_a_move_keeps_type_2_tags_that_the_user_cares_for_and_warns(nvmecopy, create, flags):
    create(TYPE_2)
    assert "Linux reads only" in words(nvmecopy(f"{MOVE} {flags}"))
    assert nvmecopy("read sim:a.img -s 100 --count 500 -p 5 -r 0 -d -").code == 0


def test_a_type_2_move_that_release_1_1_began_passes_the_rest_through_too(
    nvmecopy, create, tmp_path
):
    for name in ("a.img", "j"):
        shutil.copy(ROOT / "tests" / "data" / "type-2-move" / name, tmp_path)
    assert nvmecopy("sim fault a.img status --status 0x280 --dnr --nth 2").code == 0
    assert nvmecopy(f"{MOVE} --resume").code == 1  # which rewrites the journal
    assert nvmecopy(f"{MOVE} --resume").code == 0
    assert nvmecopy("read sim:a.img -s 100 --count 500 -p 5 -r 0 -d -").code == 0


def test_no_warning_names_linux_where_it_uses_no_pi(nvmecopy):
    assert "Linux" not in words(nvmecopy("copy -n 5 --range 0+8 -d 5000"))  # with storage tags


@pytest.mark.parametrize(
    ("fault", "expected", "status"),
    [
        ("flip-bit", {}, 0x282),
        ("bad-app-tag", {"app_tag": 0}, 0x283),
        ("bad-ref-tag", {}, 0x284),
        ("bad-storage-tag", {"storage_tag": 0}, 0x288),
    ],
)
@pytest.mark.parametrize("pi", ["replace", "pass"])
def test_verify_makes_each_check_that_the_controller_skipped(fault, expected, status, pi):
    device = simulated(
        namespaces=[NamespaceProfile(1, format=BlockFormat(512, 8, pi_type=1, sts=8))],
        settings=SimBehavior(lies=["copy-ignores-checks"]),
        faults=[Fault(fault, lba=20)],
    )
    job = Job(Destination(5000), [Range(0, 40, **expected)], pi=pi)
    result = run(device, job, verify=True, spot_check=False)
    assert (result.verified, result.failure.status) == (False, status)
    assert "source LBA 20" in result.failure.message
    assert any(each.slba <= 5020 < each.slba + each.count for each in result.failure.uncertain)


def test_verify_makes_the_checks_of_the_write_side_too():
    device = simulated(settings=SimBehavior(lies=["copy-ignores-checks"]))
    job = Job(Destination(5000, nsid=5, app_tag=9), [Range(0, 4)])
    assert run(device, job, verify=True, spot_check=False).failure.status == 0x283


def test_a_verified_move_leaves_the_evidence_of_damage(nvmecopy, create):
    create(f"lies: [copy-ignores-checks]\n{TYPE_1}", "flip-bit")
    assert nvmecopy(f"{MOVE} --verify").code == 1
    assert not linux_can_read(nvmecopy, 0, 600)


@pytest.mark.parametrize(
    ("profile", "fault", "flags"),
    [
        ("base: spdk", "bad-ref-tag", "--via auto"),
        ("base: spdk", "bad-guard", "--via host"),
        (TYPE_1, "bad-app-tag", "-A 0"),
    ],
)
def test_the_advice_finishes_a_move_that_met_bad_pi(nvmecopy, create, profile, fault, flags):
    create(profile, fault)
    stopped = nvmecopy(f"{MOVE} {flags}")
    advised = re.search(r"give '(.*?)' in place of .*?, and keep any tags", words(stopped))
    assert nvmecopy(f"{MOVE} {flags} --resume {advised[1]}").code == 0
    assert linux_can_read(nvmecopy, 100, 500)
