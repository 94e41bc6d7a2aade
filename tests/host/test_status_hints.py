"""Each "Next:" of a failed copy is followed, on the device where the copy failed."""

import re
import struct
from pathlib import Path

import pytest

from nvmecopy.host.status_hints import Situation, explain
from nvmecopy.plan.plan import Via
from nvmecopy.protocol.status import Code, Status

COPY = "copy sim:lab.img --range 0+8 --range 20+8 -d 5000"
VIAS = ["", "--raw", "--via host"]


@pytest.fixture
def lab(nvmecopy, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def ok(line):
        result = nvmecopy(line)
        assert result.code == 0, result.err
        return result

    def advice(line):
        """The advice of a copy that fails, and the command lines in it."""
        result = nvmecopy(line)
        assert result.code == 1, result.err
        text = " ".join(result.err.partition("Next: ")[2].split())
        lines = re.findall(r"'nvmecopy ([^']*)'", text)
        return text, [line.replace("DEVICE", "sim:lab.img") for line in lines]

    ok("sim create lab.img")
    ok.advice = advice
    return ok


def fail(lab, code, via):
    command = "write" if "host" in via else "copy"
    lab(f"sim fault lab.img status --status {code} --dnr --command {command} --times always")


@pytest.mark.parametrize("via", [None, Via.OFFLOAD, Via.RAW, Via.HOST])
def test_no_advice_names_nvme_cli_or_the_way_that_failed(via):
    for code in Code:
        _, mend = explain(Status(code), Situation(via))
        assert "'nvme " not in mend
        assert all("DEVICE" in line for line in re.findall(r"'nvmecopy [^']*'", mend))
        assert "--via host" not in mend or via != Via.HOST
        assert "--raw" not in mend or via == Via.RAW


@pytest.mark.parametrize("code", [0x001, 0x002, 0x00F, 0x183, 0x185, 0x186, 0x189])
def test_the_host_path_gets_past_a_controller_that_refuses_a_legal_copy(lab, code):
    fail(lab, code, "")
    assert "--via host" in lab.advice(COPY)[0]
    lab(f"{COPY} --via host --verify")


def test_a_raw_copy_that_is_too_long_works_without_raw(lab):
    line = "copy sim:lab.img --range 0+300 -d 5000"
    assert lab.advice(f"{line} --raw")[0].startswith("Leave out --raw")
    lab(line)


@pytest.mark.parametrize("via", VIAS)
@pytest.mark.parametrize(
    ("code", "words"), [(0x006, "Internal Error"), (0x280, "Media"), (0x302, "NSID")]
)
def test_the_log_or_list_that_is_advised_can_be_read(lab, via, code, words):
    fail(lab, code, via)
    _, (line,) = lab.advice(f"{COPY} {via}")
    assert words in lab(line).out


@pytest.mark.parametrize("via", ["", "--via host"])
@pytest.mark.parametrize("kind", ["bad-guard", "bad-ref-tag", "unreadable"])
def test_the_advised_command_finds_the_bad_source_block(lab, nvmecopy, via, kind):
    lab(f"sim fault lab.img {kind} -n 3 --lba 22")
    _, (line,) = lab.advice(f"{COPY} -n 3 {via}")
    assert "-n 3 -s 20 --count 8" in line or kind == "unreadable"
    result = nvmecopy(line)
    assert re.search(r"\b22\b", result.out + result.err), result.err


@pytest.mark.parametrize("via", VIAS)
def test_unwritten_blocks_can_be_copied_after_the_advised_change(lab, via):
    lab("deallocate sim:lab.img -s 20 --count 8")
    lab("set-feature sim:lab.img -n 1 --dulbe on")
    _, (line,) = lab.advice(f"{COPY} {via}")
    lab(line)
    lab(f"{COPY} {via}")


def test_write_protection_is_lifted_by_the_advised_command(lab):
    lab("set-feature sim:lab.img -n 1 --write-protect on")
    _, (line,) = lab.advice(f"{COPY} --raw")
    lab(line)
    lab(COPY)


def test_the_advised_zone_commands_name_the_zone_that_failed(lab):
    size = lab("list sim:lab.img -n 7 -o json").json["devices"][0]["namespaces"][0]["zsze"]
    raw = "copy sim:lab.img -n 7 --raw --range 0+1 -d"
    _, (report,) = lab.advice(f"{raw} {size + 5}")
    assert report.endswith(f"-n 7 -s {size}")
    assert str(size) in lab(report).out
    lab(f"write-zeroes sim:lab.img -n 7 -s {size} --count {size}")
    _, (reset,) = lab.advice(f"{raw} {size}")
    lab(reset)
    lab(f"{raw} {size}")


def test_187h_mentions_its_meaning_in_the_older_proposals():
    assert "deallocated or unwritten" in explain(Status(0x187))[0]


def create_with(lab, key):
    """Replace the image with one whose first namespace has this key of a profile."""
    Path("lab.yaml").write_text(f"namespaces:\n- {{nsid: 1, size: 10000, {key}}}\n")
    lab("sim create lab.img --profile lab.yaml --force")


@pytest.mark.parametrize("via", VIAS)
def test_another_destination_gets_past_read_only_blocks(lab, via):
    create_with(lab, "read_only: [{slba: 5004, count: 2}]")
    assert lab.advice(f"{COPY} {via}") == ("Choose another destination.", [])
    lab(f"{COPY.replace('5000', '6000')} {via}")


@pytest.mark.parametrize("via", VIAS)
def test_the_job_runs_on_the_host_that_holds_the_reservation(lab, via):
    create_with(lab, "reservation: write-exclusive")
    text, lines = lab.advice(f"{COPY} {via}")
    assert (text.startswith("Run the job on the host that holds"), lines) == (True, [])
    # This host becomes the holder: it registers the key 1, and preempts the other's key, 0xa.
    for opcode, cdw10, keys in [(0x0D, 0, (0, 1)), (0x11, 0x101, (1, 0xA))]:
        Path("keys.bin").write_bytes(struct.pack("<2Q", *keys))
        lab(f"passthru sim:lab.img -n 1 -O {opcode} --cdw10 {cdw10} -i keys.bin -w")
    lab(f"{COPY} {via}")
