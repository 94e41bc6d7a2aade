"""The `conform` command: its guards, its reports, and that its reproductions reproduce."""

import shlex
import signal
from contextlib import contextmanager
from xml.etree import ElementTree

import pytest

from nvmecopy.errors import InputError
from nvmecopy.host.device import Device
from nvmecopy.sim.faults.triggers import Fault
from nvmecopy.sim.state.shared import SimBehavior
from nvmecopy.sim.subsystem import Subsystem, create_image
from nvmecopy.transport.simulator import SimulatorTransport
from tests.conform import bugs
from tests.transport.helpers import serving

SCRATCH = " ".join(f"--scratch {nsid}:5000+256" for nsid in (1, 2, 3, 5))


@pytest.fixture
def image(tmp_path):
    create_image(str(tmp_path / "drive.img"), bugs.SMALL)
    return f"sim:{tmp_path / 'drive.img'}"


@pytest.fixture
def infect(monkeypatch):
    """Gives every simulator that a command opens from now on this bug."""
    sound = Subsystem.local_controller
    return lambda wrap: monkeypatch.setattr(
        Subsystem, "local_controller", lambda self: wrap(sound(self))
    )


def replay(nvmecopy, script):
    return [nvmecopy(line.removeprefix("nvmecopy ")) for line in script.splitlines()]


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
    assert result.out.splitlines()[-1].split() == ["total", "-", "-", "3", "2"]


def test_junit_has_each_result(nvmecopy, infect):
    infect(bugs.misses_an_exact_overlap)
    result = nvmecopy(f"conform {SCRATCH} -k overlap/identical/ns1 -k zones -o junit")
    suite = ElementTree.fromstring(result.raw).find("testsuite")
    assert [suite.get(key) for key in ("tests", "failures", "skipped")] == ["3", "1", "1"]
    assert [[child.tag for child in case] for case in suite] == [[], ["failure"], ["skipped"]]
    assert "--raw" in suite[1][0].text
    assert result.code == 1


@pytest.mark.parametrize(
    "name",
    [
        "misses_an_exact_overlap",
        "takes_snsid_0_for_the_destination",
        "strips_without_checking_the_guard",
        "swaps_stcr_and_stcw",
        "ignores_dulbe",
        "writes_at_the_write_pointer_whatever_sdlba_is",
    ],
)
def test_the_reproduction_shows_the_bug_and_only_with_the_bug(nvmecopy, tmp_path, infect, name):
    wrap, case = bugs.BUGS[name]
    order = "big" if "stcr" not in name else "little"
    create_image(
        str(tmp_path / "d.img"), bugs.SMALL._replace(settings=SimBehavior(tag_order=order))
    )
    device = f"sim:{tmp_path / 'd.img'}"
    infect(wrap)
    run = nvmecopy(f"conform {SCRATCH} --scratch 7:2048+2048 -k {case} -o json", device)
    failure = run.json["cases"][0]
    script = failure["reproduce"]
    assert ("--tag-order=little" in script) == (order == "little")
    at = next(n for n, line in enumerate(script.splitlines()) if " --raw " in line)
    assert {result.code for result in replay(nvmecopy, script)} == {0}
    infect(lambda inner: inner)
    sound = replay(nvmecopy, script)
    assert sound[at].code == 1
    assert failure["expected"][-5:-1] in sound[at].out + sound[at].err
    with Device.open(device) as opened:
        assert opened.behavior().cdfe == 0


def test_the_reproduction_of_wrong_data_reads_the_wrong_block(nvmecopy, image, infect):
    infect(bugs.keeps_the_last_foreign_namespace)
    run = nvmecopy(f"conform {SCRATCH} -k own-after-other/ns2-ns1-to-ns1 -o json", image)
    (failure,) = run.json["cases"]
    assert failure["observed"] == (
        "success, but LBA 5073 holds LBA 5008 of namespace 2, not LBA 5008 of namespace 1"
    )
    read = replay(nvmecopy, failure["reproduce"])[2]
    assert read.raw.startswith(b"nvmecopy conform: namespace 2, LBA 5008\n")


def test_over_tcp_the_reproduction_keeps_one_connection_for_cdfe(nvmecopy):
    with serving() as server:
        server.fabric.subsystem.inject(Fault("corrupt", times=None))
        line = f"conform {server.url} --scratch 1:5000+256 --yes -k data/one-block/ns1/2h -o json"
        (failure,) = nvmecopy(line).json["cases"]
        assert "a damaged copy of LBA 5001" in failure["observed"]
        start, *inside, end, read = failure["reproduce"].splitlines()
        assert (shlex.split(start), end) == (["nvmecopy", "shell", server.url, "<<END"], "END")
        assert nvmecopy(f"shell {server.url}", stdin="\n".join(inside).encode()).code == 0
        (block,) = replay(nvmecopy, read)
    assert block.raw.startswith(b"ovmecopy conform: namespace 1, LBA 5001\n")


def test_skips_for_lack_of_room_show_the_largest_need(nvmecopy):
    result = nvmecopy("conform --scratch 1:0+128 -k limit/*/0h")
    assert "SKIP limit/past-mcl/ns1/0h and 6 more" in result.out
    assert "needs 1370 scratch blocks" in result.out


def test_ctrl_c_prints_the_results_so_far(nvmecopy, infect):
    def interrupting(c, copy, ranges):
        signal.raise_signal(signal.SIGINT)
        return c.copy(copy, ranges)

    infect(lambda inner: bugs.Wrapper(inner, interrupting))
    result = nvmecopy("conform -k data/*/ns1/0h")
    assert (result.code, result.out.split()[-5:]) == (130, ["total", "1", "-", "-", "-"])
    assert "ran 1 of 9 cases" in result.err


def test_a_lost_controller_ends_the_run_and_names_the_command(nvmecopy, tmp_path):
    create_image(str(tmp_path / "d.img"), bugs.SMALL._replace(faults=[Fault("power-loss", nth=3)]))
    result = nvmecopy(f"conform {SCRATCH} -k data/*/ns1/0h -o json", f"sim:{tmp_path / 'd.img'}")
    assert result.code == 3
    assert [case["result"] for case in result.json["cases"]] == ["pass", "pass", "fail"]
    assert "--raw" in result.json["cases"][-1]["reproduce"]
    assert "ran 3 of 9 cases" in result.json["failure"]["message"]
