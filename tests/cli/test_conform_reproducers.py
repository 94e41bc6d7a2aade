"""Both kinds of reproducer, `reproduce` and `--scripts`, on drives that were never tested."""

import itertools
import os
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace

import pytest

from nvmecopy.cli.commands.conform.repro import OTHER_HOSTID
from nvmecopy.conform.cases import ocp
from nvmecopy.errors import TransportError
from nvmecopy.host.device import Device
from nvmecopy.protocol.commands.io import Read, Write
from nvmecopy.sim.faults.lies import POWER_LOSS_LIES, RARE_LIES, Lie
from nvmecopy.sim.state.shared import SimBehavior
from nvmecopy.sim.subsystem import Subsystem, create_image
from nvmecopy.transport.base import Options
from tests.conform import bugs
from tests.conform.helpers import LIMITS, SMALL, Wrapper, answer, opened
from tests.conform.nvme_cli import Host
from tests.transport.helpers import serving

SCRATCH = " ".join(f"--scratch {nsid}:5000+256" for nsid in (1, 2, 3, 5, 6))
SCRATCH += " --scratch 7:2048+2048"
WRITE, IDENTIFY = 0x01, 0x06

# Each lie that a profile can tell, and a case that must object to it.
LIES = {
    Lie.COPY_IGNORES_PRACT: "pi/replace/ns3/0h",
    Lie.COPY_IGNORES_CHECKS: "pi/read-guard/ns3/0h",
    Lie.IO_IGNORES_PRACT: "io/write-pract/ns3",
    Lie.IO_IGNORES_CHECKS: "io/read-guard/ns3",
    Lie.STALE_SOURCE: "mixed/own-after-other/ns2-ns1-to-ns1",
    Lie.DROPS_LAST_RANGE: "data/order/ns7/0h",
    Lie.IGNORES_COPY_LENGTHS: "limit/past-mssrl/ns1/0h",
    Lie.IGNORES_GUARD_FORMAT: "format/wrong-guard/ns6/0h",
    Lie.IGNORES_LBAFEE: "lbafee/off/ns6/3h",
    Lie.SHORT_DESCRIPTORS: "format/unsupported/ns1/1h",
    Lie.OUT_OF_RANGE_IS_INTERNAL: "bounds/source-at-end/ns1/0h",
    Lie.NO_DNR: "status/dnr",
    Lie.HIDDEN_PI: "dword0/out-of-range/ns7/0h/range1",
    Lie.FIRST_RANGE_ONLY: "data/order/ns1/0h",
    Lie.HIDES_FORMAT_2: "cdfe/disabled/ns1/2h",
    Lie.COPY_IGNORES_RESERVATIONS: "reservation/destination/ns1/0h/type1",
}
# Only load or a loss of power shows these, so they are for `soak` to catch.
BEYOND_CONFORM = {*RARE_LIES, *POWER_LOSS_LIES}


@pytest.fixture
def drive(tmp_path):
    """Makes a new drive with these lies, and yields its DEVICE."""
    numbers = itertools.count()

    @contextmanager
    def make(*told, served=False):
        path = tmp_path / f"drive{next(numbers)}.img"
        create_image(str(path), SMALL._replace(formats=(0, 2, 3), settings=SimBehavior(lies=told)))
        with ExitStack() as stack:
            yield stack.enter_context(serving(path)).url if served else f"sim:{path}"

    return make


@pytest.fixture
def host(tmp_path):
    numbers = itertools.count()
    return lambda *devices: Host(tmp_path / f"host{next(numbers)}", *devices)


@pytest.fixture
def failing(nvmecopy, tmp_path, monkeypatch):
    """Runs a case that must fail with this bug, and returns the result and the script."""
    profile = tmp_path / "small.yaml"
    profile.write_text(str(LIMITS))
    sound = Subsystem.local_controller

    def run(wrap, case):
        with monkeypatch.context() as patch:
            patch.setattr(Subsystem, "local_controller", lambda self: wrap(sound(self)))
            line = f"conform sim:{profile} --case {case} --disruptive --ocp -o json"
            result = nvmecopy(f"{line} --scripts {tmp_path}/scripts")
        assert result.json["cases"][0]["result"] == "fail", result.out
        return result, tmp_path / "scripts" / f"{case.replace('/', '_')}.sh"

    return run


def test_every_lie_has_its_case():
    assert LIES.keys() == set(Lie) - BEYOND_CONFORM


@pytest.mark.parametrize("lie", LIES)
def test_both_reproducers_tell_a_lying_drive_from_an_honest_one(
    nvmecopy, drive, host, tmp_path, lie
):
    served = lie == Lie.COPY_IGNORES_RESERVATIONS  # it takes a second host
    scratch = "--scratch 1:5000+256 --yes" if served else SCRATCH
    with drive(lie, served=served) as tested:
        line = f"conform {tested} {scratch} --strict --disruptive -k {LIES[lie]} -o json"
        failure = nvmecopy(f"{line} --scripts {tmp_path}/scripts").json["cases"][0]
    assert (failure["name"], failure["result"]) == (LIES[lie], "fail")
    script = tmp_path / "scripts" / f"{LIES[lie].replace('/', '_')}.sh"
    for told, code in (([lie], 1), ([], 0)):
        with drive(*told, served=served) as fresh:
            line = failure["reproduce"].replace(tested, fresh).removeprefix("nvmecopy ")
            assert nvmecopy(f"{line} --yes").code == code
        with drive(*told, served=served) as fresh, ExitStack() as stack:
            hosts = [Options(), Options(hostid=OTHER_HOSTID)][: 1 + served]
            devices = [stack.enter_context(Device.open(fresh, options=each)) for each in hosts]
            before = devices[0].behavior()
            result, output = host(*devices).run(script)
            assert (result, "FAULT: " in output) == (code, code == 1), output
            assert devices[0].behavior() == before


def test_a_reproducer_asks_and_guards_whatever_the_run_was_allowed(nvmecopy, drive):
    with drive(Lie.DROPS_LAST_RANGE, served=True) as tested:
        flags = "--scratch 1:5000+256 --case data/order/ns1/0h --yes --force -o json"
        line = nvmecopy(f"conform {tested} {flags}").json["cases"][0]["reproduce"]
        pasted = nvmecopy(line.removeprefix("nvmecopy "))
    assert (pasted.code, "Add --yes" in " ".join(pasted.err.split())) == (2, True)
    assert "--force" not in line


def altering(opcode, change, *, admin=True, byte_40=None):
    """A controller that passes the replies to one kind of command through `change`."""

    def on_reply(sqe, is_admin, reply):
        chosen = (sqe[0], is_admin) == (opcode, admin) and byte_40 in (None, sqe[40])
        return change(reply) if chosen else reply

    return lambda inner: Wrapper(inner, on_reply=on_reply)


def patched(offset, content):
    def change(reply):
        data = bytes(reply.data)
        return reply._replace(data=data[:offset] + content + data[offset + len(content) :])

    return change


def on_copy(function):
    return lambda inner: Wrapper(inner, function)


def minds_reserved_bits(c, copy, ranges):
    return answer(0x002) if c.data[4:8] != bytes(4) else c.copy(copy, ranges)


def leaves_zeros_alone(c, copy, ranges):
    zeros = not any(c.send(Read(nsid=copy.nsid, slba=copy.sdlba)).data)
    return answer() if zeros else c.copy(copy, ranges)


def counts_marked_blocks(c, copy, ranges):
    c.send(Read(nsid=3, slba=7, prinfo=2, lbat=0x1111, lbatm=0xFFFF))  # a real PI error
    return c.copy(copy, ranges)


# With the lies, these take every kind of check that a script can make.
OTHER_BUGS = {
    "a stray write": bugs.BUGS["writes_one_block_too_many"],
    "a spoilt block": bugs.BUGS["spoils_an_atomic_write_that_fails"],
    "a barred range": bugs.BUGS["writes_before_it_finds_formats_incompatible"],
    "an overlap": bugs.BUGS["copies_nothing_where_ranges_overlap"],
    "Dword 0 too low": bugs.BUGS["leaves_dword_0_clear"],
    "Dword 0 too high": bugs.BUGS["counts_dword_0_from_1"],
    "the byte order": bugs.BUGS["checks_no_wide_tags"],
    "a hole": bugs.BUGS["passes_over_deallocated_blocks"],
    "DULBE": bugs.BUGS["ignores_dulbe"],
    "an Identify field": (altering(0x06, patched(74, b"\0\0"), byte_40=0), "identify/limits/ns1"),
    "a feature": (altering(0x0A, patched(4, b"\x0f"), byte_40=0x16), "cdfe/unused-bits"),
    "a counter": bugs.BUGS["counts_each_range_as_a_command"],
    "no format 0h": (altering(0x06, patched(534, b"\x0e"), byte_40=1), "ocp/NVMe-OPT-16"),
    "no log": (altering(0x02, patched(1124, bytes(4)), byte_40=5), "ocp/STD-LOG-6"),
    "reserved bits": (on_copy(minds_reserved_bits), "ocp/NVMe-OPT-14/ns1/0h"),
    "zeros that stay": (on_copy(leaves_zeros_alone), "ocp/NVMe-IO-6/ns1/0h"),
    "a hole that stays": (on_copy(leaves_zeros_alone), "ocp/TRIM-2/ns1/0h"),
    "media errors": (on_copy(counts_marked_blocks), "ocp/NVMe-IO-14"),
}


@pytest.mark.parametrize("name", OTHER_BUGS)
def test_the_script_of_a_bug_shows_it_and_only_with_the_bug(failing, host, name):
    wrap, case = OTHER_BUGS[name]
    _, script = failing(wrap, case)
    for bug, code in ((wrap, 1), (None, 0)):
        with opened(bug) as device:
            result, output = host(device).run(script)
        assert result == code, output


@pytest.fixture
def stale(failing):
    """The script of a failure that needs two namespaces and CDFE."""
    return failing(*bugs.BUGS["keeps_the_last_foreign_namespace"])[1]


def test_a_script_writes_only_what_it_says(stale, host):
    with opened() as device:
        linux = host(device)
        code, output = linux.run(stale)
    blocks = "LBAs 3, 8-9, 71-75 of namespace 1; LBAs 3, 8-9 of namespace 2"
    assert (code, f"This overwrites {blocks} on " in output) == (0, True)
    assert f"# IT OVERWRITES {blocks}." in stale.read_text()
    writes = [Write.decode(each.sqe) for each in linux.sent if each.sqe[0] == WRITE]
    assert [(each.nsid, each.slba) for each in writes] == [
        *((1, lba) for lba in (3, 8, 9, 71, 72, 73, 74, 75)),
        *((2, lba) for lba in (3, 8, 9)),
    ]


@pytest.mark.parametrize(
    ("file", "text"),
    [
        ("proc/mounts", "/dev/nvme0n12 /srv ext4 rw 0 0"),
        ("proc/swaps", "/dev/nvme0n11     partition 1 0 -2"),
        ("sys/block/nvme0n11/holders/dm-0", ""),
        ("sys/block/nvme0n12/nvme0n12p1/partition", "1"),
        ("proc/mounts", "/dev/nvme0n13 / ext4 rw 0 0"),  # the script names only the other two
    ],
)
def test_a_script_leaves_a_disk_in_use_alone(stale, host, file, text):
    with opened() as device:
        linux = host(device)
        linux.put(file, text)
        code, output = linux.run(stale)
        assert (code, "in use or has partitions" in output) == (2, True)
        assert all(each.sqe[0] == IDENTIFY and each.admin for each in linux.sent)
        assert linux.run(stale, FORCE="1")[0] == 0


def test_a_script_leaves_what_blkid_finds_alone(stale, host):
    with opened() as device:
        linux = host(device)
        linux.put("bin/blkid", '#!/bin/sh\ncase "$*" in */nvme0n12) echo zfs_member; esac')
        (linux.root / "bin/blkid").chmod(0o755)
        code, output = linux.run(stale)
    assert (code, "/dev/nvme0n12 holds zfs_member" in output) == (2, True)
    assert all(each.admin for each in linux.sent)


def test_without_a_terminal_a_script_writes_only_if_told_to(stale, host):
    with opened() as device:
        linux = host(device)
        code, output = linux.run(stale, YES="", FORCE="1")
    assert (code, "Set YES=1 to go ahead" in output) == (2, True)
    assert all(each.admin for each in linux.sent)


def test_a_script_does_not_accuse_a_drive_whose_pi_lies_elsewhere(nvmecopy, host, tmp_path):
    namespace = {"size": 2048, "metadata": 16, "pi_type": 1}
    liar = {"namespaces": [namespace], "lies": ["copy-ignores-pract"]}
    (tmp_path / "liar.yaml").write_text(str(liar))
    (tmp_path / "other.yaml").write_text(
        str({"namespaces": [namespace | {"pi_position": "first"}]})
    )
    nvmecopy(f"conform sim:{tmp_path}/liar.yaml --case pi/replace/ns1/0h --scripts {tmp_path}")
    with Device.open(f"sim:{tmp_path}/other.yaml") as device:
        code, output = host(device).run(tmp_path / "pi_replace_ns1_0h.sh")
    assert (code, "PI at the other end" in output) == (2, True), output


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (altering(IDENTIFY, patched(0, bytes(4096)), byte_40=0), "namespace 1 is not active"),
        (altering(IDENTIFY, patched(521, b"\0"), byte_40=1), "this drive has no Copy"),
    ],
)
def test_a_script_about_identify_needs_the_namespace_and_copy(failing, host, change, words):
    _, script = failing(*OTHER_BUGS["an Identify field"])
    with opened(change) as device:
        code, output = host(device).run(script)
    assert (code, words in output) == (2, True), output


def test_a_script_about_one_format_judges_no_other(failing, host):
    no_elbas = altering(IDENTIFY, patched(97, b"\0"), byte_40=1)
    _, script = failing(no_elbas, "identify/guard/ns5")
    plain = SMALL._replace(namespaces=[SMALL.namespaces[0]._replace(nsid=5)])
    for bug, profile, code in ((no_elbas, SMALL, 1), (None, SMALL, 0), (no_elbas, plain, 2)):
        with opened(bug, profile=profile) as device:
            result, output = host(device).run(script)
        assert result == code, output


@pytest.mark.parametrize(
    ("profile", "words"),
    [
        (SMALL._replace(namespaces=SMALL.namespaces[:1]), "has no namespace 2"),
        (SMALL._replace(formats=(0, 1)), "lacks descriptor format 2h"),
        (SMALL._replace(fields={"msrc": 0}), "other limits"),
        (
            SMALL._replace(namespaces=[SMALL.namespaces[2]._replace(nsid=1)]),
            "are '512+8 separate 1', not '512+0 separate 0'",
        ),
    ],
)
def test_a_script_does_not_accuse_a_drive_that_is_set_up_otherwise(stale, host, profile, words):
    with opened(profile=profile) as device:
        linux = host(device)
        code, output = linux.run(stale)
    assert (code, words in output) == (2, True), output
    assert all(each.admin for each in linux.sent)


@pytest.mark.parametrize(("reply", "code"), [(b"y\n", 0), (b"\n", 2), (b"yikes\n", 2)])
def test_on_a_terminal_a_script_asks_first(stale, host, reply, code):
    keyboard, terminal = os.openpty()
    with opened() as device, open(keyboard, "wb", 0) as keys, open(terminal) as stdin:
        keys.write(reply)
        linux = host(device)
        assert linux.run(stale, stdin=stdin, YES="")[0] == code
    assert all(each.admin for each in linux.sent) == (code == 2)


def test_a_range_with_the_wrong_pi_does_not_count_as_copied(nvmecopy, drive, host, tmp_path):
    case = "mixed/pi-and-none/ns1-to-ns3/own-last"
    with drive(Lie.COPY_IGNORES_PRACT) as tested:
        nvmecopy(f"conform {tested} {SCRATCH} --case {case} --scripts {tmp_path}")
    with drive(Lie.COPY_IGNORES_PRACT) as fresh, Device.open(fresh) as device:
        code, output = host(device).run(tmp_path / f"{case.replace('/', '_')}.sh")
    assert (code, "Dword 0 is 1, and 0 ranges were copied" in output) == (1, True), output


def test_a_script_needs_a_controller_and_one_path(stale, host):
    with opened() as device:
        linux = host(device)
        assert "give the controller's node" in linux.run(stale, "/dev/nvme0n1")[1]
        (linux.root / "sys/class/nvme/nvme0/nvme0n11").rename(
            linux.root / "sys/class/nvme/nvme0/nvme0c0n11"
        )
        assert linux.run(stale)[0] == 0
        linux.put("sys/class/nvme/nvme1/nvme0c1n11/nsid", 1)
        code, output = linux.run(stale)
    assert (code, "several paths to nvme0n11" in output) == (2, True)


def test_a_copy_that_never_completes_is_the_fault(failing, host):
    def hangs(c, copy, ranges):
        raise TransportError("No completion.")

    _, script = failing(on_copy(hangs), "data/one-block/ns1/0h")
    for bug, code in ((on_copy(hangs), 1), (None, 0)):
        with opened(bug) as device:
            assert host(device).run(script)[0] == code


def test_a_command_that_linux_cannot_send_is_said_to_be_so(failing, host):
    result, script = failing(*bugs.BUGS["takes_nsid_0_for_1"])
    assert "nvme-cli cannot reproduce dnsid/zero/0h. Linux passes on no I/O" in result.err
    with opened() as device:
        code, output = host(device).run(script)
    assert (code, "nvme-cli cannot reproduce this failure" in output) == (2, True)


def test_a_drives_text_stays_a_comment(failing, host):
    odd = altering(IDENTIFY, patched(24, b"a\nexit 7\r$(exit 7)\n"), byte_40=1)
    wrap, case = bugs.BUGS["flips_the_last_bit"]
    _, script = failing(lambda inner: wrap(odd(inner)), case)
    assert "exit 7" in script.read_text()
    with opened(odd) as device:
        assert host(device).run(script)[0] == 0


def test_a_generated_failure_is_reproduced_by_its_name(nvmecopy, drive):
    with drive(Lie.DROPS_LAST_RANGE) as tested, drive(Lie.DROPS_LAST_RANGE) as fresh, drive() as ok:
        cases = nvmecopy(f"conform {tested} {SCRATCH} -k random --random 20 --seed 3 -o json").json
        line = next(filter(None, (case["reproduce"] for case in cases["cases"])))
        line = line.removeprefix("nvmecopy ")
        assert [nvmecopy(line.replace(tested, each)).code for each in (fresh, ok)] == [1, 0]


@pytest.mark.parametrize(
    ("flags", "code", "words"),
    [
        ("--case data/one-block/ns1", 2, "have no such case"),
        ("--case status/dnr -k dnr", 2, "Leave out -k"),
        ("--case limit/at-mcl/ns1/0h --scratch 1:0+128", 1, "skipped, so it shows nothing"),
        ("--scripts /no/such/folder", 2, "name a folder that can be written to"),
        ("--list --scripts .", 2, "--list has no results"),
    ],
)
def test_a_case_that_does_not_run_is_no_success(nvmecopy, flags, code, words):
    result = nvmecopy(f"conform {flags}")
    assert (result.code, words in result.err) == (code, True), result.err


def test_ocp_only_warns_unless_it_is_asked_for(nvmecopy, tmp_path):
    (tmp_path / "drive.yaml").write_text("formats: [1]")
    line = f"conform sim:{tmp_path}/drive.yaml -k NVMe-OPT-16 -o json"
    plain, strict, asked = (nvmecopy(f"{line} {flag}") for flag in ("", "--strict", "--ocp"))
    assert [(each.code, each.json["warnings"]) for each in (plain, strict, asked)] == [
        (0, 1),
        (0, 1),
        (1, 0),
    ]
    (case,) = plain.json["cases"]
    assert (case["section"], case["level"]) == ("OCP 2.6 NVMe-OPT-16", "shall")
    assert nvmecopy(case["reproduce"].removeprefix("nvmecopy ")).code == 1


def test_a_copy_of_more_than_8_seconds_breaks_ocp(failing, host, monkeypatch):
    ticks = itertools.count(step=9)
    monkeypatch.setattr(ocp, "time", SimpleNamespace(monotonic=lambda: next(ticks)))
    result, script = failing(Wrapper, "ocp/CTO-3")
    assert result.json["cases"][0]["observed"] == "9.0 s"
    with opened() as device:
        linux = host(device)
        # Each look at this clock is `step` milliseconds later than the last.
        (linux.root / "bin/date").unlink()
        clock = "[ -e then ] && echo $step || { : >then; echo 0; }"
        linux.put("bin/date", f"#!/bin/sh\n{clock}")
        (linux.root / "bin/date").chmod(0o755)
        assert [linux.run(script, step=step)[0] for step in ("8001", "8000")] == [1, 0]
