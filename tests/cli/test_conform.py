"""The `conform` command: its guards, its reports, and that its reproductions reproduce."""

import json
import signal
from contextlib import contextmanager
from xml.etree import ElementTree

import pytest

from nvmecopy.cli.commands.conform.repro import Reproducer
from nvmecopy.conform.probe import ReproLine
from nvmecopy.errors import InputError
from nvmecopy.sim.faults.triggers import Fault
from nvmecopy.sim.subsystem import Subsystem, create_image
from nvmecopy.transport.base import Options
from nvmecopy.transport.simulator import SimulatorTransport
from tests.conform import bugs
from tests.conform.helpers import SMALL, Wrapper, turning
from tests.helpers import ROOT
from tests.transport.helpers import serving

SCRATCH = " ".join(f"--scratch {nsid}:5000+256" for nsid in (1, 2, 3, 5))


@pytest.fixture
def image(tmp_path):
    create_image(str(tmp_path / "drive.img"), SMALL)
    return f"sim:{tmp_path / 'drive.img'}"


@pytest.fixture
def infect(monkeypatch):
    """Gives every simulator that a command opens from now on this bug."""
    sound = Subsystem.local_controller
    return lambda wrap: monkeypatch.setattr(
        Subsystem, "local_controller", lambda self: wrap(sound(self))
    )


def test_a_throwaway_simulator_needs_no_scratch_area(nvmecopy):
    result = nvmecopy("conform -k DATA/ONE-BLOCK/ns1 -o json")
    assert result.code == 0
    assert [
        (c["name"], c["result"], c["expected"], c["observed"]) for c in result.json["cases"]
    ] == [
        (f"data/one-block/ns1/{format}h", "pass", "a correct copy", "a correct copy")
        for format in (0, 2)
    ]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("", "--scratch NSID:SLBA+COUNT"),
        ("--scratch 1:010+200", "010"),
        ("--scratch 1:0+200 -k nothing", "matches no case"),
        ("--scratch 1:0+200 --seed 4", "Add --random"),
    ],
)
def test_bad_input_is_refused_in_json_too(nvmecopy, image, flags, words):
    result = nvmecopy(f"conform {flags} -o json", image)
    assert (result.code, result.json["cases"]) == (2, [])
    assert words in result.err


def test_a_real_device_needs_a_confirmation(nvmecopy):
    with serving() as server:
        line = f"conform {server.url} --scratch 1:0+200 -k data/one-block"
        refused = nvmecopy(line)
        assert (refused.code, "--yes" in refused.err) == (2, True)
        assert nvmecopy(f"read {server.url} -n 1 -s 1").raw.startswith(b"ns0001 lba")
        assert nvmecopy(f"{line} --yes").code == 0


def test_the_in_use_guard_covers_every_scratch_namespace(nvmecopy, monkeypatch):
    @contextmanager
    def claim(self, *, reads=(), writes=(), force=False):
        if 2 in writes and not force:
            raise InputError("Namespace 2 is mounted.")
        yield

    monkeypatch.setattr(SimulatorTransport, "claim", claim)
    assert nvmecopy(f"conform {SCRATCH} -k data/one-block/ns1").code == 2
    assert nvmecopy(f"conform {SCRATCH} -k data/one-block/ns1 --force").code == 0


def test_a_path_that_does_not_reach_an_area_is_refused_and_not_blamed(nvmecopy, image):
    assert nvmecopy(f"sim ana {image.removeprefix('sim:')} inaccessible -n 1").code == 0
    result = nvmecopy("conform --scratch 1:0+256", image)
    assert (result.code, "ANA state is inaccessible" in " ".join(result.err.split())) == (2, True)


def test_a_scratch_area_may_be_given_in_bytes(nvmecopy, image):
    assert nvmecopy("conform --scratch 1:1MiB+1MiB -k one-block", image).code == 0
    assert nvmecopy("read -n 1 -s 2049", image).raw.startswith(b"nvmecopy conform: namespace 1,")


def test_listing_needs_no_scratch_area_and_writes_nothing(nvmecopy, image):
    listed = nvmecopy("conform --list -k overlap/identical/ns1/2h -o json", image).json["cases"]
    assert [(c["expected"], c["section"]) for c in listed] == [
        ("Overlapping I/O Range (187h)", "TP4130a 3.2.2")
    ]
    assert nvmecopy("read -n 1 -s 72", image).raw.startswith(b"ns0001 lba")


def test_a_failure_shows_both_sides_the_section_and_what_is_like_it(nvmecopy, image, infect):
    infect(bugs.misses_an_exact_overlap)
    result = nvmecopy(f"conform {SCRATCH} -k overlap/identical/*/2h -k bounds/dest*ns1", image)
    assert result.code == 1
    for line in (
        "FAIL overlap/identical/ns1/2h",
        "Expected: Overlapping I/O Range (187h)",
        "Observed: success",
        "Breaks:   TP4130a 3.2.2 (shall)",
        "Likewise: overlap/identical/ns2/2h and 1 more",
        "--raw",
        "SKIP bounds/destination-across-end/ns1/0h and 1 more",
        "past the end of the namespace",
    ):
        assert line in result.out
    *_, total, _, verdict = result.out.splitlines()
    assert total.split() == ["total", "-", "-", "3", "2"]
    assert verdict == "Failed. Of 5 cases: 3 failed, 0 warned, 0 passed, 2 skipped."


def test_junit_has_each_result(nvmecopy, infect):
    infect(bugs.misses_an_exact_overlap)
    result = nvmecopy(f"conform {SCRATCH} -k overlap/identical/ns1 -k zones -o junit")
    suite = ElementTree.fromstring(result.raw).find("testsuite")
    assert [suite.get(key) for key in ("tests", "failures", "skipped")] == ["3", "1", "1"]
    cases = suite.findall("testcase")
    assert [[child.tag for child in case] for case in cases] == [[], ["failure"], ["skipped"]]
    assert "--raw" in cases[1][0].text
    assert cases[1][0].text.endswith(" --case=overlap/identical/ns1/2h")
    assert result.code == 1


def test_skips_for_lack_of_room_show_the_largest_need(nvmecopy):
    result = nvmecopy("conform --scratch 1:0+128 -k limit/*/0h")
    assert "SKIP limit/at-mcl/ns1/0h and 7 more" in result.out
    assert "needs 1368 scratch blocks" in result.out


def test_ctrl_c_prints_the_results_so_far(nvmecopy, infect):
    def interrupting(c, copy, ranges):
        signal.raise_signal(signal.SIGINT)
        return c.copy(copy, ranges)

    infect(lambda inner: Wrapper(inner, interrupting))
    result = nvmecopy("conform -k data/*/ns1/0h")
    assert result.code == 130
    assert result.out.endswith("Interrupted. Of 1 case: 0 failed, 0 warned, 1 passed, 0 skipped.\n")
    assert "ran 1 of 9 cases" in result.err


def test_a_lost_controller_ends_the_run_and_names_the_command(nvmecopy, tmp_path):
    create_image(str(tmp_path / "d.img"), SMALL._replace(faults=[Fault("power-loss", nth=3)]))
    result = nvmecopy(f"conform {SCRATCH} -k data/*/ns1/0h -o json", f"sim:{tmp_path / 'd.img'}")
    assert result.code == 3
    assert [case["result"] for case in result.json["cases"]] == ["pass", "pass", "fail"]
    assert "--raw" in result.json["cases"][-1]["sent"]
    assert "ran 3 of 9 cases" in result.json["failure"]["message"]


def test_the_summary_names_the_untested_rules_and_what_they_need(nvmecopy):
    line = "conform sim:tp4065 --scratch 1:0+128"
    words = " ".join(nvmecopy(line).out.split())
    assert "It needs descriptor format 2h or 3h. Untested: cdfe, snsid, pair, fco" in words
    assert "unreadable/source, reservation/holder, ocp/NVMe-IO-14 It needs --dis" in words
    assert "Judged by TP4065a." in words
    untested = {
        each["rule"]: each["reason"] for each in nvmecopy(f"{line} -o json").json["untested"]
    }
    assert "scratch blocks in namespace 1" in untested["limit/at-mssrl"]
    assert "data/one-block" not in untested


def test_an_unclear_rule_is_a_warning_with_both_readings(nvmecopy):
    result = nvmecopy("conform sim:spdk -k prinfo-ignored/ns4")
    words = " ".join(result.out.split())
    assert "Unclear: TP4068c 8.3.1.NEW Readings: Before TP4130a" in words
    assert (result.code, "Breaks" in words) == (0, False)
    assert "\n            PRACT is said" in result.out


def test_one_wrong_status_is_shown_once_with_the_rules_that_meet_it(nvmecopy):
    result = nvmecopy("conform sim:spdk -k bounds/source-*/ns1")
    assert (result.code, result.out.count("FAIL ")) == (1, 1)
    assert "Also in:  bounds/source-across-end, bounds/source-wraps" in result.out


@pytest.mark.parametrize(
    ("profile", "flags", "hollow"),
    [
        ("formats: []", "", True),
        ("{formats: [1], namespaces: [{metadata: 8, pi_type: 1}]}", "-o json", True),
        ("formats: [0]", "-k snsid", True),
        ("formats: [0]", "-k identify/formats", False),
        ("{formats: [0], namespaces: [{size: 128}]}", "", False),
    ],
)
def test_a_run_that_tested_next_to_nothing_says_so(nvmecopy, tmp_path, profile, flags, hollow):
    (tmp_path / "drive.yaml").write_text(profile)
    result = nvmecopy(f"conform sim:{tmp_path / 'drive.yaml'} {flags}")
    assert (result.code, "next to nothing" in result.err) == (0, hollow)


class TestBaseline:
    CHOSEN = "-k overlap/identical/ns1 -k data/one-block/ns2/0h"

    @pytest.fixture
    def against(self, nvmecopy, tmp_path, infect):
        """Runs with a bug for the baseline, and returns a function that runs against that."""
        infect(bugs.misses_an_exact_overlap)
        path = tmp_path / "base.json"
        path.write_text(nvmecopy(f"conform {self.CHOSEN} -o json").out, "utf-16", newline="\r\n")
        return lambda flags=self.CHOSEN: nvmecopy(f"conform --baseline {path} {flags}")

    def test_a_known_failure_is_no_news(self, against):
        result = against()
        assert (result.code, "FAIL" in result.out) == (0, False)
        assert "0 new failures, 1 known, 0 fixed, 0 no longer run" in result.out
        assert against(f"{self.CHOSEN} -o json").json["ok"]
        suite = ElementTree.fromstring(against(f"{self.CHOSEN} -o junit").raw).find("testsuite")
        assert [suite.get(key) for key in ("tests", "failures", "skipped")] == ["3", "0", "1"]

    def test_new_and_fixed_failures_are_named(self, against, infect):
        infect(bugs.moves_the_source)
        result = against("-k data/one-block/ns2/0h -o json")
        assert (result.code, result.json["baseline"]["new"]) == (1, ["data/one-block/ns2/0h"])
        assert result.json["baseline"]["lost"] == []
        infect(lambda inner: inner)
        assert (against().code, "FIXED overlap/identical/ns1/2h" in against().out) == (0, True)

    def test_a_failure_with_another_status_is_new(self, against, infect):
        infect(lambda inner: Wrapper(inner, lambda *args: turning(*args, 0x187, 0x006)))
        assert "NEW overlap/identical/ns1/2h" in against().out

    @pytest.mark.parametrize("status", ["0.0", '"0"'])
    def test_a_status_may_be_saved_as_a_float_or_as_text(self, against, tmp_path, status):
        path = tmp_path / "base.json"
        path.write_text(path.read_text("utf-16").replace('"status": 0,', f'"status": {status},'))
        assert "0 new failures, 1 known" in against().out

    def test_a_result_of_release_1_0_is_a_baseline(self, nvmecopy):
        path = ROOT / "tests" / "data" / "conform" / "release-1.0.json"
        line = f"conform sim:tp4065 -k prinfo-ignored/ns1 -k /past-mssrl/ns1 --baseline {path}"
        assert nvmecopy(line).code == 0
        small = nvmecopy(f"{line} --scratch 1:0+128 -o json")
        assert (small.code, small.json["baseline"]["lost"]) == (1, ["limit/past-mssrl/ns1/0h"])

    def test_lost_coverage_fails(self, against):
        result = against("-k overlap/identical -k one-block --scratch 1:0+256 -o junit")
        lost = ElementTree.fromstring(result.raw).findall(".//failure[@type='lost']/..")
        assert (result.code, [case.get("name") for case in lost]) == (1, ["data/one-block/ns2/0h"])

    @pytest.mark.parametrize(
        ("text", "words"),
        [
            ("", "it is empty"),
            ("FAIL x", "base.json:1: it is not JSON"),
            ("[" * 100_000, "nesting"),
            ('{"cases": []}', "no results"),
            (json.dumps({"cases": [{"name": "a", "result": []}]}), "case 1 needs"),
        ],
        ids=range(5),
    )
    def test_a_bad_file_is_refused_before_the_run(self, nvmecopy, tmp_path, text, words):
        (tmp_path / "base.json").write_text(text)
        result = nvmecopy(f"conform --baseline {tmp_path / 'base.json'}")
        assert (result.code, words in " ".join(result.err.split())) == (2, True)
        assert "simulator" not in result.err


def test_a_second_host_reserves_over_tcp_and_leaves_nothing(nvmecopy):
    with serving() as server:
        line = f"conform {server.url} {SCRATCH} --yes --disruptive -k reservation/*ns1 -o json"
        cases = nvmecopy(line).json["cases"]
        assert {case["result"] for case in cases} == {"pass"}
        assert [case["status"] for case in cases if "/source/" in case["name"]] == [0, 0x083] * 3
        assert nvmecopy(line).json["cases"] == cases  # a registration that stayed would skip them


def test_a_reproduction_holds_no_secret():
    options = Options(dhchap_secret="DHHC-1:00:c2VjcmV0:", tls_key="@my key")
    script = "\n".join(Reproducer("sim:", options).lines(ReproLine("id-ctrl", ())))
    assert "c2VjcmV0" not in script
    assert script.endswith("--dhchap-secret=@dhchap-secret.txt '--tls-key=@my key'")
