import os
import shlex
import subprocess
import sys

import pytest

from nvmecopy.cli.commands.copy.command import copy
from nvmecopy.cli.framework.session import Session
from tests.helpers import ROOT, capture
from tests.host.helpers import opcodes_sent, simulated
from tests.traits import set_traits
from tests.transport.helpers import serving

EXAMPLE = ROOT / "examples" / "ranges.yaml"


@pytest.fixture
def session(device):
    session = Session()
    session.device = device
    return session


def sent(nvmecopy, line, *more):
    result = nvmecopy(f"copy --dry-run -v -o json {line}", *more)
    assert result.code == 0, result.err
    return result.json["commands"]


def test_the_example_runs_on_a_simulator_and_says_so(nvmecopy):
    result = nvmecopy("copy --ranges", EXAMPLE)
    assert result.code == 0
    assert "10051-10150" in result.out
    assert "Copied 170 blocks on the simulator" in result.out
    assert "no real device" in result.err


@pytest.mark.parametrize(
    "line",
    [
        "-n 1 --sdlba=10001 --slbs=101,2300,331,215 --blocks=49,99,9,9",
        "-n 1 --sdlba=10001 --slbs=0,8,99999999 --blocks=7,7,7",
        "-d 7 -s 9 -b 3 -r 0x01020304 -R 0x0a0b0c0d -A 0x1122 -M 0x3344 -a 0x5566 -m 0x7788 -f",
        "-n 1 -F 1 -d 7 -s 9 -b 3 -r 0x010203040506 -R 0x0a0b0c0d0e0f -A 0x1122 -M 0x3344",
        "-n 2 -F 2 -d 7 -s 9 -b 3 -N 1 -O 0x8000",
    ],
)
def test_raw_sends_the_bytes_that_nvme_cli_sent(nvmecopy, line):
    (command,) = nvmecopy(f"copy --raw {line} -o json").json["commands"]
    sqe, descriptors = bytes.fromhex(command["sqe"]), bytes.fromhex(command["descriptors"])
    pcap = capture("nvme-tcp.pcap")
    # In a capsule the SQE is followed by the header digest and the descriptors. The driver fills
    # in the flags, the command identifier and the pointers.
    capsules = [pcap[at - 68 : at] for at in range(len(pcap)) if pcap.startswith(descriptors, at)]
    assert sqe[:1] + sqe[4:16] + sqe[40:] in [c[:1] + c[4:16] + c[40:64] for c in capsules]


# For each option, a value, and the bytes that it must set: of the SQE, and of the descriptor.
WIRE = {
    "--namespace-id": ("6", {4: 6}, {}),
    "--sdlba": ("0x0102", {40: 2, 41: 1}, {}),
    "--slbs": ("0x0304", {}, {8: 4, 9: 3}),
    "--blocks": ("0x0105", {}, {16: 5, 17: 1}),
    "--snsids": ("4", {}, {0: 4}),
    "--sopts": ("0x8000", {}, {23: 0x80}),
    "--format": ("1", {49: 1}, {0: 0}),
    "--prinfor": ("0xd", {49: 0xD3}, {}),
    "--prinfow": ("0xd", {51: 0x34}, {}),
    "--ref-tag": ("0x0100000002", {12: 1, 56: 2}, {}),
    "--app-tag": ("0x0102", {60: 2, 61: 1}, {}),
    "--app-tag-mask": ("0x0102", {62: 2, 63: 1}, {}),
    "--storage-tag": ("0x01020304", {8: 2, 9: 1, 14: 4, 15: 3}, {}),
    "--expected-ref-tags": ("0x0102", {}, {34: 1, 35: 2}),
    "--expected-app-tags": ("0x0102", {}, {36: 2, 37: 1}),
    "--expected-app-tag-masks": ("0x0102", {}, {38: 2, 39: 1}),
    "--expected-storage-tags": ("0x01020304", {}, {26: 1, 27: 2, 28: 3, 29: 4}),
    "--storage-tag-check": (None, {51: 3}, {}),
    "--stcr": (None, {51: 2}, {}),
    "--stcw": (None, {51: 1}, {}),
    "--force-unit-access": (None, {51: 0x40}, {}),
    "--limited-retry": (None, {51: 0x80}, {}),
    "--dir-type": ("2", {50: 0x20}, {}),
    "--dir-spec": ("0x0102", {54: 2, 55: 1}, {}),
}
NVME_CLI_SPELLINGS = """
    -n --namespace-id  -d --sdlba  -s --slbs  -b --blocks  -N --snsids  -O --sopts  -F --format
    -P --prinfor  -p --prinfow  -r --ref-tag  -a --app-tag  -m --app-tag-mask  -l --limited-retry
    -R --expected-ref-tags  -A --expected-app-tags  -M --expected-app-tag-masks  -T --dir-type
    -S --dir-spec  -f --force-unit-access  -v --verbose  -o --output-format
"""


@pytest.mark.parametrize("option", WIRE)
def test_every_option_changes_its_own_bytes(nvmecopy, option):
    base = {"--namespace-id": "5", "--format": "3", "--sdlba": "0", "--slbs": "0", "--blocks": "0"}
    base["--snsids"] = "5"
    value, *expected = WIRE[option]
    before, after = (
        sent(nvmecopy, "--raw " + " ".join(f"{k} {v or ''}" for k, v in options.items()))[0]
        for options in (base, base | {option: value})
    )
    for key, wanted in zip(("sqe", "descriptors"), expected, strict=True):
        pairs = enumerate(zip(bytes.fromhex(before[key]), bytes.fromhex(after[key]), strict=True))
        assert {at: new for at, (old, new) in pairs if old != new} == wanted


def test_short_options_are_nvme_clis():
    spellings = {frozenset(param.opts) for param in copy.params}
    words = NVME_CLI_SPELLINGS.split()
    assert set(map(frozenset, zip(words[::2], words[1::2], strict=True))) <= spellings


def test_tag_order_turns_the_80_bit_field_round(nvmecopy):
    big, little = (
        sent(nvmecopy, f"-n 6 --range 0x0102+1 -d 5000 --tag-order {order}")[0]["descriptors"][
            52:72
        ]
        for order in ("big", "little")
    )
    assert (big, little) == ("00000000000000000102", "02010000000000000000")


def test_files_lists_and_ranges_say_the_same(nvmecopy):
    from_file = sent(nvmecopy, "--ranges", EXAMPLE)
    assert sent(nvmecopy, "-d 10001 -s 101,2300,331,215 -b 49,99,9,9") == from_file
    ranges = "--range 101+50 --range 1:2300-2399 --range 14Bh+10 --range 215-0xe0"
    assert sent(nvmecopy, f"-d 10_001 {ranges}") == from_file
    piped = nvmecopy("copy --ranges - -v -o json", stdin=EXAMPLE.read_text().encode("utf-16"))
    assert piped.json["commands"] == from_file


def test_flags_override_the_file(nvmecopy, tmp_path):
    path = tmp_path / "r.yaml"
    path.write_text(EXAMPLE.read_text() + "prinfor: 1\ndspec: 1\ndtype: 1\n")
    overridden = sent(nvmecopy, "-n 3 -d 9000 --pi replace -S 2 --ranges", path)
    assert overridden == sent(nvmecopy, "-n 3 -d 9000 -s 101,2300,331,215 -b 49,99,9,9 -S 2 -T 1")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("", "nothing to copy"),
        ("--range 0+1", "no destination"),
        ("-d 9 -s 0", "go together"),
        ("-d 99 -s 0,8 -b 7", "--blocks has 1 value for 2 ranges"),
        ("-d 99 -s 0 -b 7 -R 1,2", "--expected-ref-tags has 2 values for 1 range"),
        ("-d 99 -s 0, -b 7", "missing"),
        ("-d 99 -d 98 --range 0+1", "more than once"),
        ("-d 010 --range 0+1", "leading zero"),
        ("-d 99 --range 0+0", "holds no blocks"),
        ("-d 99 --range 5-4", "holds no blocks"),
        ("-d 99 --range 5", "not a range"),
        ("-d 99 --range 0+1 -s 0", "both give the sources"),
        (f"--ranges {EXAMPLE} --range 0+1", "both describe the sources"),
        (f"--ranges {EXAMPLE} -t 5", "--timeout"),
        (f"'' --ranges {EXAMPLE}", "DEVICE is empty"),
        (f"--ranges {EXAMPLE.with_name('cross-namespace.yaml')} -d 5", "holds 3 copies"),
        ("--ranges /no/such/file", "Check the path"),
        ("-d 4 --range 0+5", "overlaps the destination"),
        ("-d 5000 --range 0+3000 --range 7999+1", "range 1: the source, LBA 7999, overlaps"),
        ("-d 1048570 --range 0+7", "At the destination, LBAs 1048570-1048576 would pass the end"),
        ("-d 5000 --range 0+2000 --range 1048575+2", "range 1: LBAs 1048575-1048576 would pass"),
        ("-d 5000 --range 0+1025 --no-split", "needs 2 commands"),
        ("-d 99 --range 0+1 -n 9", "namespace 9 is not active"),
        ("-d 99 --range 0:0+1", "SNSID 0 is not a valid"),
        ("-d 99 --range 4:0+1", "4096 and 512 bytes"),
        ("-d 99 --range 5:0+1 -n 6", "types differ (2 and 1). --via host"),
        ("-d 99 --range 5:0+1 -n 6 --via host --pi pass", "cannot be carried over"),
        ("-d 99 --range 2:0+1 -F 0", "cannot name another namespace"),
        ("-d 99 --range 2:0+1 -F 0 --raw", "would read namespace 1 and not 2"),
        ("-d 99 --range 0+1 -F 1 -n 3", "does not fit the guard"),
        ("-d 99 --range 0+1 -F 5", "reserved"),
        ("-d 99 --range 0+1 -O 0x80", "reserved"),
        ("-d 99 --range 0+1 -n 3 -P 8", "PRACT is 1 in PRINFOR and 0 in PRINFOW"),
        ("-d 99 --range 1:0+1 -n 3 --pi pass", "needs PRACT to insert"),
        ("-d 99 --range 0+1 -n 3 --pi pass -P 4", "both choose"),
        ("-d 99 --range 0+1 -n 3 --pi keep", "--via host"),
        ("-d 99 --range 0+1 --range 5+1 -R 0,6 -n 3", "range 1: ref_tag is 6"),
        ("-d 99 --range 0+1 -r 98 -n 3", "must be 99"),
        ("-d 99 --range 0+1 --storage-tag 0x40000 -n 6", "gives it 18 bits"),
        ("-d 99 --range 0+1 -R 0x100000000", "does not fit"),
        ("-d 5 --range 4:0+1 -n 7", "write pointer is at LBA 0"),
        ("-d 99 --range 0+65537 --raw", "at most 65536"),
        ("-d 99 --range 0+1 --raw --verify", "Leave out --verify"),
        ("-d 99 --range 0+1 --resume", "Add --journal"),
        ("-d 99 --range 0+1 --queue-depth 0", "1 or more"),
        ("-d 99 --range 0+1 --emit nvme-cli", "Add --dry-run"),
    ],
    ids=lambda value: value.replace(str(ROOT), ""),
)
def test_bad_input_exits_2_with_nothing_sent(nvmecopy, session, line, words):
    opcodes = opcodes_sent(session.device)
    result = nvmecopy(f"copy {line} -o json", session=session)
    assert (result.code, result.json["ok"], result.json["blocks_copied"]) == (2, False, 0)
    assert words in result.err
    assert words in result.json["failure"]["message"]
    assert set(opcodes) <= {0x7A}  # a zone report


def test_every_document_is_checked_before_the_first_is_sent(nvmecopy, session, tmp_path):
    path = tmp_path / "r.yaml"
    path.write_text(
        f"{EXAMPLE.read_text()}---\ndestination: {{slba: 5}}\nranges:\n- {{slba: 0, count: 6}}"
    )
    opcodes = opcodes_sent(session.device)
    result = nvmecopy("copy --ranges", path, session=session)
    assert (result.code, opcodes) == (2, [])
    assert f"range 0 ({path}, line 11)" in result.err


def test_a_trace_replaces_only_an_earlier_trace(nvmecopy, tmp_path):
    path = tmp_path / "log"
    assert [nvmecopy("copy -d 99 --range 0+1 --trace", path).code for _ in range(2)] == [0, 0]
    assert path.read_text().count("io sqe=19") == 1
    path.write_text("my notes")
    assert nvmecopy("copy -d 99 --range 0+1 --trace", path).code == 2
    assert path.read_text() == "my notes"


def test_a_dry_run_changes_nothing(nvmecopy, session):
    opcodes = []
    session.device.observers.append(lambda request, _: opcodes.append(request.sqe[0]))
    result = nvmecopy("copy --range 2:0+2000 -d 5000 --dry-run -o json", session=session).json
    assert (result["blocks_total"], result["blocks_copied"], result["command_count"]) == (
        2000,
        0,
        2,
    )
    assert set(opcodes) == {0x06, 0x0A, 0x0E}  # Identify, Get Features, Reservation Report


def test_raw_leaves_cdfe_alone_and_reports_the_devices_answer(nvmecopy):
    result = nvmecopy("copy --raw --range 2:0+1 -d 5000 -o json")
    failure = result.json["failure"]
    assert (result.code, failure["status"], failure["dnr"], failure["dw0"]) == (1, 2, True, 0)


def test_a_failure_names_the_line_the_blocks_and_what_to_try(nvmecopy, tmp_path):
    path = tmp_path / "p.yaml"
    path.write_text("faults: [{kind: unreadable, lba: 335}]")
    result = nvmecopy(f"copy sim:{path} --ranges", EXAMPLE)
    assert result.code == 1
    for words in ("Unrecovered Read Error (281h", f"range 2 ({EXAMPLE}, line 6)", "Next: "):
        assert words in result.err
    assert "Done:      LBAs 10001-10150" in result.err
    assert "Uncertain: LBAs 10151-10170" in result.err


def test_type_1_pass_through_draws_a_warning(nvmecopy):
    result = nvmecopy("copy -n 3 --range 0+1 -d 5000 --pi pass")
    assert (result.code, "every later checked read" in result.err) == (0, True)


def test_a_file_cannot_send_a_copy_past_the_node_that_was_named(nvmecopy):
    session = Session()
    with simulated() as session.device:
        set_traits(session.device.transport, real=True)
        session.device.transport.nsid = 2
        result = nvmecopy("copy --ranges", EXAMPLE, session=session)
    assert (result.code, "is namespace 2" in result.err) == (2, True)


def test_emitted_nvme_cli_lines_encode_the_planned_commands(nvmecopy):
    line = "-n 3 -d 5000 --range 0+1100 --range 1:9+3 -a 0x1234 -f"
    emitted = nvmecopy(f"copy {line} --dry-run --emit nvme-cli -o json").json["nvme_cli"]
    assert [shlex.split(text)[:3] for text in emitted] == [["nvme", "copy", "$NS3"]] * 3
    replayed = [sent(nvmecopy, "--raw", *shlex.split(text)[3:])[0] for text in emitted]
    assert replayed == sent(nvmecopy, line)


@pytest.mark.parametrize(("answer", "code"), [(b"y\n", 0), (b"\n", 2), (b"\x04", 2)])
def test_on_a_terminal_a_real_device_is_written_only_after_yes(answer, code):
    ours, theirs = os.openpty()
    os.write(ours, answer)
    with serving() as server:
        command = [sys.executable, "-m", "nvmecopy", "copy", server.url, "--ranges", EXAMPLE]
        result = subprocess.run(command, stdin=theirs, capture_output=True, text=True, cwd=ROOT)
    os.close(ours), os.close(theirs)
    assert "This overwrites LBAs 10001-10170 of namespace 1" in result.stderr
    assert (result.returncode, "Copied" in result.stdout) == (code, not code)
