"""Sound controllers pass, whatever they advertise, and each deliberate bug is caught."""

import pytest

from nvmecopy.conform.cases import catalogue
from nvmecopy.conform.oracle import predict
from nvmecopy.conform.probe import Probe
from nvmecopy.conform.scratch import survey
from nvmecopy.host.device import Device
from nvmecopy.protocol.commands.admin import Csi
from nvmecopy.protocol.protection.block_format import BlockFormat
from nvmecopy.protocol.protection.pi import CHECK_REF
from nvmecopy.sim.profiles.model import NamespaceProfile, Profile
from nvmecopy.sim.state.shared import SimBehavior
from tests.conform import bugs
from tests.conform.bugs import BUGS, LIMITS, SMALL, Wrapper, conform, named, opened
from tests.transport.helpers import serving


def flaws(report):
    return {
        each.name: each.observed for each in report.results if each.result != "pass" or each.warning
    }


def test_the_default_simulator_passes_every_case(device):
    report = conform(device)
    assert flaws(report) == {}
    assert report.ok
    assert len({each.name for each in report.results}) == len(report.results) > 1000


def test_the_default_simulator_passes_every_case_over_tcp():
    with serving() as server, Device.open(server.url) as device:
        whole = [f"{nsid}:0+{device.namespace(nsid).size}" for nsid in device.nsids]
        report = conform(device, scratch=whole)
    assert flaws(report) == {}
    assert len(report.results) > 1000


@pytest.mark.parametrize("name", BUGS)
def test_a_deliberate_bug_fails_the_case_for_it(name):
    wrap, case = BUGS[name]
    with opened(wrap) as device:
        failure = named(conform(device, case), "fail")[case]
    assert failure.steps
    assert failure.expected != failure.observed


def test_the_cases_for_the_bugs_pass_without_them():
    cases = {case for _, case in BUGS.values()}
    with opened(Wrapper) as device:
        assert named(conform(device, *cases), "pass").keys() >= cases


ODD_FORMATS = [
    BlockFormat(512, 8, pi_type=3),
    BlockFormat(512, 16, pi_type=2, sts=8, lbstm=0x3C, extended=True),
    BlockFormat(512, 16, pi_type=1, pi_first=True),
    BlockFormat(512, 8, pi_type=1, sts=32),
    BlockFormat(512, 8),
]
ODD = Profile(
    formats=(0, 2),
    awun=3,
    awupf=3,
    fields=LIMITS,
    settings=SimBehavior(fast_pairs=[[1, 1]]),
    namespaces=[
        *(NamespaceProfile(n + 1, format=format) for n, format in enumerate(ODD_FORMATS)),
        NamespaceProfile(9, csi=Csi.KEY_VALUE),
    ],
)


def test_unusual_formats_and_optional_behaviour_pass():
    with opened(profile=ODD) as device:
        report = conform(device, "/0h", "pair", "fco", "snsid", "format", count=60)
    assert not named(report, "fail")
    passed = named(report, "pass")
    assert passed["fco/only-range/ns2-to-ns2"].status == 0x186
    assert passed["fco/only-range/ns1-to-ns1"].status == 0
    assert passed["snsid/no-blocks/ns1/2h/range0"].status == 0x185
    assert passed["format/unsupported/ns1/1h"].status == 0x002
    assert {"dword0/atomic/ns1/0h", "pi/read-storage-masked/ns2/0h"} <= passed.keys()


@pytest.mark.parametrize("profile", [SMALL, ODD], ids=["usual", "unusual"])
def test_the_model_agrees_with_what_the_cases_state(profile):
    with opened(profile=profile) as device:
        setup = survey(device, [])
    for case in catalogue(setup):
        probe = case.trial
        if isinstance(probe, Probe) and probe.cdfe is None and not probe.dulbe:
            if case.name.startswith("unwritten"):
                continue
            model, stated = predict(setup, probe), case.expect
            assert set(stated.statuses) <= set(model.statuses), case.name
            assert set(model.statuses) <= {*stated.statuses, *stated.tolerated} or (
                0 not in model.statuses
                and case.name.startswith(("pair", "mixed", "snsid", "limit"))
            ), case.name


def test_little_endian_tags_are_found_and_then_used():
    with opened(profile=SMALL._replace(settings=SimBehavior(tag_order="little"))) as device:
        report = conform(device, "tags/", "pi/read-*/ns6/1h")
    assert flaws(report) == {}
    assert report.results[0].observed.startswith("little-endian")


def test_what_a_controller_lacks_is_skipped_with_the_reason():
    with Device.open("sim:one-range") as device:
        report = conform(device, "data/*ns1", "snsid", "limit/past-msrc/ns1")
    skips = named(report, "skip")
    assert skips["snsid"].observed == "It needs descriptor format 2h or 3h."
    assert skips["data/order/ns1/0h"].observed == "It needs more than the 1 range of MSRC."
    assert named(report, "pass")["limit/past-msrc/ns1/0h"].status == 0x183
    assert report.ok


def test_a_controller_without_copy_must_refuse_it():
    with opened(profile=Profile(formats=())) as device:
        report = conform(device)
    assert named(report, "pass")["identify/no-copy"].status == 0x001
    assert list(named(report, "skip")) == ["copy"]


def test_breaking_a_should_is_a_warning_unless_strict():
    def lenient(c, copy, ranges):
        return c.copy(copy.replace(prinfow=copy.prinfow & ~CHECK_REF), ranges)

    with opened(lambda inner: Wrapper(inner, lenient)) as device:
        usual = conform(device, "pi/wrong-ilbrt/ns3/0h")
        strict = conform(device, "pi/wrong-ilbrt/ns3/0h", strict=True)
    assert [(r.result, r.warning, r.level) for r in usual.results] == [("pass", True, "should")]
    assert [(r.result, r.level) for r in strict.results] == [("fail", "should")]
    assert usual.ok
    assert not strict.ok


@pytest.mark.parametrize(("status", "result"), [(0x181, "pass"), (0x002, "pass"), (0x284, "fail")])
def test_where_two_statuses_are_legal_both_pass(status, result):
    with opened(lambda inner: Wrapper(inner, lambda *_: bugs.answer(status)), ODD) as device:
        assert conform(device, "pi/read-type3-ref/ns1/0h").results[0].result == result


def test_a_shortage_of_resources_is_neither_a_pass_nor_a_failure():
    with opened(profile=SMALL._replace(settings=SimBehavior(source_namespaces=1))) as device:
        (result,) = conform(device, "mixed/order/ns1-ns2-to-ns1").results
    assert (result.result, "189h" in result.observed) == ("skip", True)


def test_any_format_may_run_short_of_resources():
    with opened(lambda inner: Wrapper(inner, lambda *_: bugs.answer(0x189))) as device:
        assert conform(device, "data/one-block/ns1/0h").results[0].result == "skip"


def test_a_throwaway_is_spared_copies_that_would_fill_the_memory():
    with Device.open("sim:one-range") as device:
        (result,) = conform(device, "limit/at-mssrl/ns2").results
    assert (result.result, "32 MiB" in result.observed) == ("skip", True)


def test_a_write_that_overshoots_does_not_spoil_later_cases():
    def overshoots_with_fua(c, copy, ranges):
        return c.copy(copy, [ranges[0].replace(nlb=7)] * 2 if copy.fua else ranges)

    with opened(lambda inner: Wrapper(inner, overshoots_with_fua)) as device:
        report = conform(device, "data/*/ns1/")
    assert list(named(report, "fail")) == ["data/fua/ns1/0h", "data/fua/ns1/2h"]


def test_generated_commands_are_varied_repeatable_and_pass():
    with opened() as device:
        report = conform(device, "random", count=150, seed=3)
        again = conform(device, "random/3/77", count=150, seed=3)
        other = conform(device, "random", count=20, seed=4)
    assert flaws(report) == {}
    assert {0, 0x002, 0x00B, 0x080, 0x185} <= {each.status for each in report.results}
    assert [each.about for each in again.results] == [report.results[77].about]
    assert [each.about for each in other.results] != [each.about for each in report.results[:20]]


def test_a_generated_failure_is_shrunk_to_its_cause():
    two = Profile(namespaces=[NamespaceProfile(1), NamespaceProfile(2)])
    with opened(bugs.keeps_the_last_foreign_namespace, two) as device:
        failures = named(conform(device, "random", count=30), "fail").values()
    wrong_data = [each for each in failures if each.status == 0]
    assert any("of 2 blocks" not in each.about for each in wrong_data)
    for failure in wrong_data:
        assert failure.about.endswith("shrunk to 2 blocks in 2 ranges.")
        assert "--blocks=0,0" in next(s for s in failure.steps if s.command == "copy").flags
