"""`conform` finds QEMU 10.0's deviations and nothing else, and stays inside its scratch areas."""

import re
from collections import defaultdict

import pytest

from tests.vm.guest import NAMESPACES

# The usual namespaces made small, and a twin of 3 so that PI can cross between two.
SPACES = {
    nsid: (16 if "4096" in properties else 2, properties)
    for nsid, (_, properties) in {**NAMESPACES, 9: NAMESPACES[3]}.items()
}
AREAS = " ".join(f"--scratch {nsid}:1024+2048" for nsid in SPACES)
SCRATCH = f"{AREAS} --allow-qemu-crash"  # the guests have a malloc that keeps QEMU alive
DIGEST = "python3 -m tests.vm.inside.outside_scratch digest 1024 2048"
STALE = "mixed/own-after-other/ns2-ns1-to-ns1"
CDFE = "nvmecopy host-behavior /dev/nvme0 -o json"

# Each can be read in hw/nvme/ctrl.c or dif.c. Its cases, as a pattern, and QEMU's statuses.
DEVIATIONS = {
    "an own range after a foreign one is read from the foreign namespace": (
        r"mixed/own-after-other/",
        {0},
    ),
    "an overlap is missed unless the source ends inside what is left of the destination": (
        r"overlap/(identical|starts-inside|last-block|written-earlier)/ns\d/[23]h",
        {0},
    ),
    "a later range just behind the destination is taken for an overlap": (
        r"overlap/later-after/ns\d/[23]h",
        {0x187},
    ),
    "a format that does not fit the guard gets the wrong status": (r"format/wrong-guard/", {0x10A}),
    "formats 1h and 3h are refused without PI, which is only a warning": (
        r"format/no-pi/ns\d/[13]h|pair/(incompatible|pract-missing)/ns[45]-to-ns[1267]/",
        {0x10A},
    ),
    "64b PI is not inserted": (r"pair/insert/ns[67]-to-ns[45]/", {0x185}),
    "64b PI is not stripped": (r"(pair/strip|pi/read-[a-z-]+)/ns[45]-to-ns[67]/", {0x10A}),
    "unequal PRACT across namespaces gets the wrong status": (
        r"pair/pract-mismatch/(ns3-to-ns9|ns9-to-ns3)/",
        {0x185},
    ),
    "PI is inserted and stripped between different block sizes": (
        r"pair/incompatible/(ns[67]-to-ns[389]/pract.1|ns[389]-to-ns[67]/pract1.)",
        {0},
    ),
    "each range is paired on its own, not as range 0 decides": (r"mixed/pi-and-none/", {0, 0x002}),
    "a checked reference tag does not roll over": (r"pi/(read|write)-rollover/ns5/", {0x284}),
    "16BPISTS is clear beside a 64b guard": (r"identify/pic/", {None}),
    "LBAFEE is not enforced": (r"lbafee/off/", {0}),
    "the unused bits of CDFE are kept": (r"cdfe/unused-bits", {None}),
}


def deviations(cases):
    """The failures by deviation. Those that none explains are under None."""
    found = defaultdict(list)
    for case in cases:
        if case["result"] == "fail" or case["warning"]:
            explaining = (
                name
                for name, (pattern, statuses) in DEVIATIONS.items()
                if re.match(pattern, case["name"]) and case["status"] in statuses
            )
            found[next(explaining, None)].append(case)
    return found


def by_name(run):
    return {case["name"]: case for case in run.json["cases"]}


@pytest.fixture(scope="module")
def qemu(boot):
    guest = boot("old", SPACES)
    guest.ok("python3 -m tests.vm.inside.outside_scratch fill")
    guest.before = guest.ok(DIGEST).stdout
    return guest


@pytest.fixture(scope="module")
def run(qemu):
    line = f"nvmecopy conform /dev/nvme0 {SCRATCH} --yes --scripts failures -o json"
    return qemu.run(line, timeout=600)


def script(guest, case):
    return guest.run(f"YES=1 failures/{case.replace('/', '_')}.sh /dev/nvme0")


def test_it_reports_each_known_deviation_and_raises_no_false_alarm(run):
    found = deviations(run.json["cases"])
    assert found.pop(None, []) == []
    assert found.keys() == DEVIATIONS.keys()
    warned = {name for name, cases in found.items() if any(case["warning"] for case in cases)}
    assert [name.endswith("only a warning") for name in warned] == [True]
    assert run.code == 1
    assert run.json["passed"] > 1200
    assert by_name(run)["tags/byte-order"]["observed"].startswith("big-endian")


def test_only_writes_past_the_end_are_skipped(run):
    skipped = {c["name"].split("/")[1] for c in run.json["cases"] if c["result"] == "skip"}
    assert skipped == {"destination-across-end", "destination-high"}


def test_a_reproducer_needs_no_block_of_the_run(qemu, run):
    qemu.ok("for n in 1 2; do nvme write-zeroes /run/ns$n -s 1024 -c 255; done")
    wrong = qemu.run(by_name(run)[STALE]["reproduce"] + " --yes")
    assert (wrong.code, "holds LBA 1032 of namespace 2, not" in wrong.words) == (1, True)


@pytest.mark.parametrize(
    ("case", "words"),
    [
        (STALE, "LBA 1097 of namespace 1 holds data from namespace 2, LBA 1032"),
        ("pi/read-rollover/ns5/1h", "the status is 284h"),
        ("lbafee/off/ns4/1h", "the status is 000h"),
        ("cdfe/unused-bits", "CDFE reads back as 15"),
        ("identify/pic/ns4", "PIC is 0"),
    ],
)
def test_a_script_shows_a_deviation_with_nvme_cli_alone(qemu, run, case, words):
    result = script(qemu, case)
    assert (result.code, f"FAULT: {words}" in result.words) == (1, True), result


def test_scripts_find_no_fault_where_qemu_is_right(qemu, nvmecopy, tmp_path):
    # The simulator's namespaces 3 and 7 have the formats of QEMU's: separate PI, and zones.
    lies = "copy-ignores-pract, io-ignores-pract, drops-last-range"
    (tmp_path / "liar.yaml").write_text(f"lies: [{lies}]")
    cases = ("pi/replace/ns3/0h", "io/write-pract/ns3", "zones/append/ns7/0h")
    flags = " ".join(f"-k {case}" for case in cases)
    areas = "--scratch 3:1024+2048 --scratch 7:1024+2048"
    nvmecopy(f"conform sim:{tmp_path}/liar.yaml {areas} {flags} --scripts {tmp_path}")
    for case in cases:
        qemu.put("other.sh", (tmp_path / f"{case.replace('/', '_')}.sh").read_bytes())
        assert "OK: the fault does not show" in qemu.ok("YES=1 bash other.sh /dev/nvme0").words


def test_generated_commands_find_the_wrong_namespace_read_and_shrink_it(qemu, run):
    two = "--scratch 1:1024+2048 --scratch 2:1024+2048 --allow-qemu-crash"
    cases = qemu.run(f"nvmecopy conform /dev/nvme0 {two} --yes -k random --random 60 -o json")
    wrong = [case for case in cases.json["cases"] if " holds LBA " in case["observed"]]
    assert wrong
    assert all(case["description"].endswith("to 2 blocks in 2 ranges.") for case in wrong)


def test_blocks_outside_the_scratch_areas_and_cdfe_are_unchanged(qemu, run):
    assert qemu.ok(DIGEST).stdout == qemu.before
    behavior = qemu.ok(CDFE).json
    assert (behavior["cdfe"], behavior["lbafee"]) == (0, 1)


def test_with_every_block_as_scratch_the_ends_are_tried_too(qemu):
    # It overwrites every namespace, so it is the last to use this guest.
    sizes = {nsid: qemu.ok(f"nvme id-ns /run/ns{nsid} -o json").json["nsze"] for nsid in SPACES}
    whole = " ".join(f"--scratch {nsid}:0+{size}" for nsid, size in sizes.items())
    whole += " --allow-qemu-crash"
    run = qemu.ok(f"nvmecopy conform /dev/nvme0 {whole} --yes -k bounds/*destination -o json")
    assert (run.json["passed"], run.json["skipped"]) == (
        3 * 8,
        0,
    )  # three cases in each that is not zoned


def test_a_mounted_namespace_is_refused(qemu, run, new_guest):
    new_guest.put("stale.sh", qemu.get(f"failures/{STALE.replace('/', '_')}.sh"))
    new_guest.ok("mkfs.ext4 -q /run/blk2; mkdir -p /mnt/held; mount /run/blk2 /mnt/held")
    refused = new_guest.run("nvmecopy conform /dev/nvme0 --scratch 2:1024+2048 --yes")
    by_script = new_guest.run("YES=1 bash stale.sh /dev/nvme0")
    new_guest.ok("umount /mnt/held")
    assert refused.code == 2
    assert "/mnt/held" in refused.words
    assert (by_script.code, "is in use" in by_script.words) == (2, True)
    unmounted = new_guest.run("YES=1 bash stale.sh /dev/nvme0")
    assert (unmounted.code, "holds ext4" in unmounted.words) == (2, True), unmounted
    # Forced, the script gets as far as CDFE, which this kernel forbids.
    forbidden = new_guest.run("YES=1 FORCE=1 bash stale.sh /dev/nvme0")
    assert (forbidden.code, "Use an older kernel" in forbidden.words) == (2, True), forbidden


def test_where_the_kernel_forbids_cdfe_those_cases_are_skipped(new_guest):
    skipped = ("cdfe/set", "overlap/identical/ns1/2h", "pair/insert/ns1-to-ns3/pract01")
    passed = ("cdfe/disabled/ns1/2h", "pi/replace/ns5/1h", "limit/at-mcl/ns1/0h")
    flags = [f"--scratch {nsid}:1024+2048" for nsid in (1, 3, 5)]
    flags += ["--allow-qemu-crash", *(f"-k {name}" for name in (*skipped, *passed))]
    cases = by_name(new_guest.ok(f"nvmecopy conform /dev/nvme0 {' '.join(flags)} --yes -o json"))
    assert all("CDFE cannot be set" in cases[name]["observed"] for name in skipped)
    assert [cases[name]["result"] for name in (*skipped, *passed)] == ["skip"] * 3 + ["pass"] * 3


def test_stock_qemu_survives_under_another_model_name(boot):
    guest = boot("latest", SPACES, controller="model=Example", stock=True)
    name = guest.ok("nvmecopy pci bind /dev/nvme0 --yes").stdout.strip()
    run = guest.run(f"nvmecopy conform {name} {AREAS} --random 100 --yes -o json", timeout=600)
    cases = by_name(run)
    assert run.json["failure"] is None
    assert run.json["passed"] > 800
    assert "--allow-qemu-crash" in cases["pi/read-guard/ns3/0h"]["observed"]
    assert cases["dword0/guard/ns3/0h/range1"]["result"] == "pass"
    wrong = guest.run(cases[STALE]["reproduce"] + " --yes")
    assert (wrong.code, "holds LBA 1032 of namespace 2, not" in wrong.words) == (1, True)
