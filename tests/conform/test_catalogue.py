"""Sound controllers pass, whatever they advertise, and each deliberate bug is caught."""

from pathlib import Path

import pytest

from nvmecopy.host.device import Device
from nvmecopy.protocol.commands.admin import Csi
from nvmecopy.protocol.identify.namespace import NvmNamespace
from nvmecopy.protocol.protection.block_format import BlockFormat
from nvmecopy.protocol.protection.pi import CHECK_REF
from nvmecopy.sim.profiles.model import NamespaceProfile, Profile
from nvmecopy.sim.state.shared import SimBehavior
from tests.conform import bugs
from tests.conform.bugs import BUGS
from tests.conform.helpers import (
    LIMITS,
    SMALL,
    Wrapper,
    answer,
    conform,
    failures,
    flaws,
    named,
    opened,
)
from tests.transport.helpers import serving

PROFILES = Path(__file__).parents[1] / "data" / "conform"


def test_the_default_simulator_passes_every_case(device):
    report = conform(device)
    assert flaws(report) == {}
    assert report.ok
    assert len({each.name for each in report.results}) == len(report.results) > 1000


def test_the_default_simulator_passes_every_kind_of_case_over_tcp():
    with serving() as server, Device.open(server.url) as device:
        whole = [f"{nsid}:0+{device.namespace(nsid).size}" for nsid in device.nsids]
        report = conform(device, "ns[136]/[03]h", "to-ns[16]", "dnsid", "cdfe", scratch=whole)
    assert flaws(report) == {}
    assert len(report.results) > 300


@pytest.mark.parametrize("name", BUGS)
def test_a_deliberate_bug_fails_the_case_for_it(name):
    wrap, case = BUGS[name]
    with opened(wrap) as device:
        failure = named(conform(device, case), "fail")[case]
    assert failure.script.lines or failure.script.obstacle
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
    assert skips["data/order/ns1/0h"].observed == "It needs 2 ranges, and MSRC allows 1."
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
    with opened(lambda inner: Wrapper(inner, lambda *_: answer(status)), ODD) as device:
        assert conform(device, "pi/read-type3-ref/ns1/0h").results[0].result == result


def test_a_shortage_of_resources_is_neither_a_pass_nor_a_failure():
    with opened(profile=SMALL._replace(settings=SimBehavior(source_namespaces=1))) as device:
        (result,) = conform(device, "mixed/order/ns1-ns2-to-ns1").results
    assert (result.result, "189h" in result.observed) == ("skip", True)


def test_any_format_may_run_short_of_resources():
    with opened(lambda inner: Wrapper(inner, lambda *_: answer(0x189))) as device:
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
        assert "--blocks=0,0" in failure.sent.flags


def test_the_gateway_profile_fails_for_its_own_lies():
    with Device.open("sim:ceph") as device:
        report = conform(device, "data/order/ns1", "format/unsupported/ns1/2h")
    assert failures(report) == {
        "data/order/ns1/0h": "success, but LBA 74 was not written",
        "format/unsupported/ns1/2h": "success",
    }


def test_a_one_range_controller_shows_its_worst_bug():
    with Device.open("sim:spdk") as device:
        report = conform(device, "pi/pass/ns1", "pi/replace/ns1", "wrong-ilbrt/ns1")
    found = failures(report)
    assert "pi/pass/ns1/0h" in named(report, "pass")
    assert found["pi/replace/ns1/0h"].startswith("success, but the application tag of LBA 72")
    assert named(report, "fail")["pi/wrong-ilbrt/ns1/0h"].expected == (
        "Invalid Protection Information (181h), or failing that a correct copy"
    )


def test_one_past_a_limit_is_tried_where_the_limit_itself_is_too_large():
    with Device.open("sim:one-range") as device:
        (result,) = conform(device, "limit/past-mssrl/ns2").results
    assert (result.result, result.status) == ("pass", 0x183)


def test_a_drive_with_only_zones_gets_the_whole_catalogue():
    with Device.open(f"sim:{PROFILES / 'zoned-only.yaml'}") as device:
        report = conform(device)
    families = {name.partition("/")[0] for name in named(report, "pass")}
    assert {"data", "limit", "bounds", "format", "dword0", "zones", "counters"} <= families
    assert report.ok
    assert report.untested["overlap"] == "It needs a scratch area that is not zoned."


def test_a_drive_with_only_wide_formats_copies_with_those():
    with Device.open(f"sim:{PROFILES / 'wide-formats-only.yaml'}") as device:
        report = conform(device, "data/one-block", "cdfe", "snsid/zero", "mixed/order", "fco")
    assert flaws(report) == {}
    assert {"data/one-block/ns1/1h", "snsid/zero/ns1/3h/range0"} <= named(report, "pass").keys()


def test_a_namespace_that_the_limits_do_not_fit_in_fails_nothing():
    with Device.open(f"sim:{PROFILES / 'small-namespace.yaml'}") as device:
        assert failures(conform(device, scratch=["1:0+65536"])) == {}


TAGGED = BlockFormat(512, 8, pi_type=1, sts=8, lbstm=0x0F)


@pytest.mark.parametrize(
    ("rule", "format", "fields"),
    [
        ("pic", TAGGED, {"nvm_fields": {"pic": 0b100}}),
        ("stcrs", TAGGED, {"nvm_fields": {"pic": 0b001}}),
        ("lbstm", TAGGED, {"nvm_fields": {"pic": 0b111}}),
        ("pi-first", BlockFormat(512, 16, pi_type=1, pi_first=True), {}),
        ("pi-first", BlockFormat(), {"raw_fields": {"dpc": 0x1F}}),
        ("guard", BlockFormat(512, 16, pi_type=1, guard=64), {}),
    ],
)
def test_identify_data_that_breaks_tp4068c_fails_its_rule(rule, format, fields):
    with opened(
        profile=Profile(namespaces=[NamespaceProfile(1, format=format, **fields)])
    ) as device:
        assert list(failures(conform(device, "identify"))) == [f"identify/{rule}/ns1"]


def test_an_illegal_namespace_is_named_and_not_dropped():
    def too_short(sqe, admin, reply):
        if not (admin and sqe[0] == 0x06 and (sqe[40], sqe[4], sqe[47]) == (5, 5, 0)):
            return reply
        nvm = NvmNamespace.decode(reply.data)
        formats = tuple(each.replace(sts=15) if each.pif == 1 else each for each in nvm.elbafs)
        return reply._replace(data=bytes(nvm.replace(elbafs=formats)))

    with opened(lambda inner: Wrapper(inner, on_reply=too_short)) as device:
        found = failures(conform(device, "identify"))
    assert found.keys() == {"identify/format/ns5", "identify/sts/ns5"}
    assert "STS of 16 to 64, not 15" in found["identify/format/ns5"]


@pytest.mark.parametrize(
    ("version", "formats", "outcome"),
    [
        (0x1_0400, (0,), ("pass", False)),
        (0x2_0000, (0, 1), ("pass", False)),
        (0x2_0100, (0,), ("fail", False)),
        (0x1_0400, (0, 2), ("fail", False)),
    ],
)
def test_nvmcsa_is_required_only_after_2_0_or_with_cross_namespace_copy(version, formats, outcome):
    with opened(profile=SMALL._replace(version=version, formats=formats, nvmcsa=False)) as device:
        (result,) = conform(device, "nvmcsa").results
    assert (result.result, result.warning) == outcome


@pytest.mark.parametrize(
    ("changes", "section"),
    [
        ({"version": 0x1_0400, "formats": (0,), "nvmcsa": False, "elbas": False}, "TP4065a 6.TBD"),
        ({"formats": (0, 1), "nvmcsa": False}, "TP4068c 6.TBD"),
        ({}, "TP4130a 3.2.2"),
    ],
)
def test_a_drive_is_cited_the_newest_proposal_that_it_claims(changes, section):
    with opened(profile=Profile(namespaces=[NamespaceProfile(1)], **changes)) as device:
        assert conform(device, "limit/past-msrc").results[0].section == section


@pytest.mark.parametrize(
    ("case", "fields"),
    [("identify/nvmcsa", {"oncs": 0x500}), ("identify/formats", {"oncs": 0})],
    ids=["NVMAFC without NVMCSA at version 2.0", "OCFS without Copy"],
)
def test_identify_data_that_breaks_no_shall_is_a_warning(case, fields):
    with opened(profile=SMALL._replace(formats=(0,), controller_fields=fields)) as device:
        (result,) = conform(device, case).results
    assert (result.result, result.warning) == ("pass", True)


@pytest.mark.parametrize("status", [0x000, 0x00B, 0x006])
def test_the_answer_to_the_broadcast_nsid_is_only_a_should(status):
    def other(c, copy, ranges):
        return answer(status) if copy.nsid == 0xFFFF_FFFF else c.copy(copy, ranges)

    with opened(lambda inner: Wrapper(inner, other)) as device:
        (result,) = conform(device, "dnsid/broadcast").results
    assert (result.result, result.warning) == ("pass", True)


def test_the_simulator_follows_the_older_rule_for_pract_before_tp4130a():
    with Device.open("sim:tp4065") as device:
        (result,) = conform(device, "prinfo-ignored/ns1").results
    assert (result.status, result.warning) == (0x002, False)
