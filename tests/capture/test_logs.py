"""Labelled forms that no recording covers, written from the source of the tools that print them."""

import textwrap

import pytest

from nvmecopy.capture.forms.dispatch import looks_like_capture
from nvmecopy.capture.reader import decode
from nvmecopy.errors import InputError
from tests.capture.helpers import ENTRY, RANGES, SQE, extents, one, pick, records, rows, rules
from tests.helpers import capture

FTRACE = capture("ftrace.txt").decode()
VERBOSE = capture("nvme-cli-verbose.txt").decode()
BLOCK = VERBOSE[VERBOSE.index("opcode") : VERBOSE.index("NVMe Copy")]


def meaning(source):
    return [(r["command"], r["completion"]) for r in records(source)]


@pytest.mark.parametrize(
    ("text", "status", "dnr", "others"),
    [
        ("0x4183", 0x183, True, []),
        ("183h", 0x183, False, []),
        ("16771", 0x183, True, []),
        ("4183", 0x183, True, []),
        ("0x4002", 0x002, True, [0x001]),
        ("16386", 0x002, True, [0x001]),
        ("0x8004", 0x002, True, []),
        ("0x8005", 0x002, True, []),
        ("0x4004", 0x004, True, [0x002]),
        ("status=0x4080", 0x080, True, []),
        ("SCT 0x1 / SC 0x83 DNR", 0x183, True, []),
        ("(02/84)", 0x284, None, []),
        ("0", 0, False, []),
        ("0x7c5", 0x7C5, False, []),
        ("NVMe status: Command Size Limit Exceeded(0x4183)", 0x183, True, []),
        ("NVMe Status:INVALID_FIELD: A reserved coded value(4002)", 0x002, True, []),
    ],
)
def test_spellings_of_a_status(text, status, dnr, others):
    for kind in (None, "status"):
        record = one(text, kind=kind)
        assert record["command"] is None
        assert pick(record["completion"], "status dnr dw0") == (status, dnr, None)
        assert [other["status"] for other in record["completion"]["alternatives"]] == others


@pytest.mark.parametrize("text", [FTRACE, VERBOSE, capture("dmesg.txt").decode()], ids=range(3))
@pytest.mark.parametrize("prefix", ["> > ", "[2026-01-02 03:04:05] ", "Jan  2 03:04:05 h sh[7]: "])
def test_prefixes_and_unrelated_lines_change_nothing(text, prefix):
    noisy = "Hello,\nsee the log of 2 Jan:\n" + textwrap.indent(text, prefix) + "Regards\n"
    assert meaning(noisy) == meaning(text)


def test_trace_events_that_mail_has_wrapped():
    wrapped = "\n".join(textwrap.fill(line, 72) for line in FTRACE.splitlines())
    assert meaning(wrapped) == meaning(FTRACE)


def test_ftrace_pairs_by_controller_queue_and_identifier():
    def setup(controller, qid, slba):
        return (
            f"x-1 [0] 1.000: nvme_setup_cmd: {controller}: qid={qid}, cmdid=5, nsid=1, flags=0x0, "
            f"meta=0x0, cmd=(nvme_cmd_read slba={slba}, len=0, ctrl=0x0, dsmgmt=0, reftag=0)\n"
        )

    def done(controller, qid, status):
        return f"nvme_complete_rq: {controller}: qid={qid}, cmdid=5, res=0, status={status}\n"

    text = setup("nvme0", 1, 10) + setup("nvme0", 2, 20) + setup("nvme1", 1, 30)
    text += done("nvme1", 1, "0x281") + done("nvme0", 2, "16386") + done("nvme2", 1, "0x6")
    assert [(c and c["slba"], d and d["status"]) for c, d in meaning(text)] == [
        *[(10, None), (20, 0x002), (30, 0x281), (None, 0x006)]
    ]


def test_a_damaged_line_is_reported_after_the_rest_is_decoded():
    found = []
    with pytest.raises(InputError, match="Line 13: expected 24 bytes after cdw10=, found 23"):
        found.extend(decode(FTRACE.replace("11 27 00", "11 27", 1)))
    assert [record.get("nr") for record in found] == [None, 0, 2, 0]
    with pytest.raises(InputError, match="Line 14: '0000g003' is not a number"):
        records(VERBOSE.replace("cdw12        : 00000003", "cdw12 : 0000g003"))


def test_dmesg_block_errors_and_admin_commands():
    read, admin = records(
        "[ 1.500000] nvme0c0n1: I/O Cmd(0x2) @ LBA 16, 32 blocks, I/O Error (sct 0x3 / sc 0x71)\n"
        "nvme0: Admin Cmd(0x6), I/O Error (sct 0x0 / sc 0x2) MORE DNR\n"
    )
    assert pick(read["command"], "name nsid slba count") == ("Read", None, 16, 32)
    assert pick(read["source"], "time device") == (1.5, "nvme0c0n1")
    assert pick(admin["command"], "name cns") == ("Identify", None)
    assert pick(admin["completion"], "status more dnr") == (2, True, True)


def test_a_damaged_dump_in_a_kernel_log_is_skipped_with_a_warning():
    warnings = []
    text = capture("dmesg.txt").decode() + rows(SQE[:48], "[ 9.1] nvme0: {0:08x}: {1}")
    assert len(list(decode(text, warn=warnings.append))) == 3
    assert "found 48" in warnings[0]


@pytest.mark.parametrize("queue", ["qid", "sqid"])
def test_spdk(queue):
    copy, write, admin = records(
        "nvme_qpair.c: 255:nvme_io_qpair_print_command: *NOTICE*: COPY (19) sqid:1 cid:5 nsid:10\n"
        "*NOTICE*: WRITE sqid:2 cid:5 nsid:1 lba:100 len:8 PRP1 0x190cec0c0 PRP2 0x0\n"
        f"*NOTICE*: SIZE LIMIT (01/83) {queue}:1 cid:5 cdw0:1a sqhd:0006 p:1 m:0 dnr:1\n"
        f"*NOTICE*: GET FEATURES (0a) {queue}:0 cid:1 nsid:10 cdw10:00000016 cdw11:00000000\n"
    )
    assert pick(copy["command"], "name nsid sdlba") == ("Copy", 10, None)
    assert pick(copy["completion"], "status dnr dw0 sqhd p crd") == (0x183, True, 26, 6, True, None)
    assert (pick(write["command"], "slba count"), write["completion"]) == ((100, 8), None)
    assert pick(admin["command"], "nsid fid") == (16, 0x16)


def test_qemu_with_few_events():
    copy, failure = records(
        "pci_nvme_copy cid 388 nsid 2 nr 4 format 0x0\n"
        "pci_nvme_copy_source_range slba 0x65 nlb 50\n"
        "pci_nvme_err_req_status cid 389 nsid 2 status 0x4183 opc 0x19\n"
    )
    assert (copy["command"]["nr"], extents(copy), copy["completion"]) == (3, [(101, 50)], None)
    assert pick(failure["command"], "name nsid nr") == ("Copy", 2, None)
    assert failure["completion"]["status"] == 0x183


def test_qemu_ranges_are_not_given_to_the_wrong_copy():
    first, second = records(
        "pci_nvme_copy cid 1 nsid 1 nr 2 format 0x0\npci_nvme_copy_source_range slba 0x1 nlb 1\n"
        "pci_nvme_copy cid 2 nsid 1 nr 2 format 0x0\npci_nvme_copy_source_range slba 0x2 nlb 1\n"
    )
    assert (extents(first), second["command"]["ranges"]) == ([(1, 1)], None)
    assert "several Copy commands" in second["notes"][0]


def test_nvme_cli_3_dumps_the_data_and_may_end_with_a_star():
    header = "       0  1  2  3  4  5  6  7  8  9  a  b  c  d  e  f\n"
    dump = header + rows(RANGES + bytes(16), '{0:04x}: {1} "{2}"')
    dump = dump[: dump.rindex("0040:")] + "0040: " + "00 " * 16 + '"................"\n*\n'
    metadata = "metadata: 16 bytes\n" + header + rows(bytes(16), '{0:04x}: {1} "{2}"')
    first, second = records(f"{BLOCK}data: 128 bytes\n{dump}{metadata}{BLOCK}")
    assert extents(first) == [(101, 50), (2300, 100), (0, 1), (0, 1)]
    assert rules(first) == ["zero-descriptor"] * 2
    assert second["command"]["ranges"] is None


def test_nvme_cli_status_line_after_its_block_or_alone():
    failed = BLOCK.replace("err          : 0", "err          : 16771")
    status = "NVMe status: Command Size Limit Exceeded(0x4183)\n"
    assert [bool(c) for c, _ in meaning(failed + status + failed + status + status)] == [
        *[True, True, False]
    ]
    refused = one(BLOCK.replace("err          : 0", "err          : -1"))
    assert refused["completion"] is None
    assert "kernel refused" in refused["notes"][0]


def test_error_log_with_and_without_phase_tag():
    new = ENTRY.format("0x4002", "phase_tag\t: 0\n", "opcode\t\t: 0x19\nlog_page_version: 1\n")
    old = ENTRY.format("0x8005", "", "opcode\t\t: 0\n")
    unused = new.replace("283", "0")
    found = records(new + unused + old)
    assert [pick(r["completion"], "status dnr sqid cid") for r in found] == [(2, True, 10, 20)] * 2
    assert pick(found[0]["command"], "name nsid") == ("Copy", 1)
    assert found[1]["command"] is None
    assert "namespace 1, LBA 16, the field at CDW12 bit 1" in found[0]["notes"][0]
    assert records(unused) == []


def test_error_log_as_json_is_decimal():
    text = '{"errors":[{\n"error_count":5,\n"cmdid":20,\n"status_field":16386,\n"phase_tag":1}]}'
    assert pick(one(text)["completion"], "status cid p") == (2, 20, True)


def test_smartctl_prints_the_phase_bit():
    record = one(
        "Num   ErrCount  SQId   CmdId  Status  PELoc          LBA  NSID    VS\n"
        "  0       1356     0  0x0012  0xc005  0x028            -     0     -\n"
    )
    assert pick(record["completion"], "status dnr more cid") == (2, True, True, 0x12)


def test_identify_json_among_other_lines_and_an_nguid_is_no_completion():
    text = capture("id-ns-4.json").decode()
    assert one(f"$ nvme id-ns -o json\n```\n{text}```\n")["data"] == one(text)["data"]
    assert one(f"nsze    : 0x3fc0\nnguid   : {'0' * 32}\n")["data"]["nguid"] == "0" * 32
    with pytest.raises(InputError, match="nothing to decode"):
        records(f"nguid   : {'0' * 32}\neui64   : {'0' * 16}\n")


def test_flags_on_a_command_line_are_not_read_as_hexadecimal():
    with pytest.raises(InputError, match="nothing to decode"):
        records("nvme io-passthru /dev/ng0n1 --opcode=25 --cdw10=10001")


@pytest.mark.parametrize(
    "line",
    [
        *("0x4183", SQE.hex(), SQE.hex(" "), "00000000: 1900 0402 0100 0000", "opcode       : 19"),
        *(FTRACE.splitlines()[12], "> " + capture("dmesg.txt").decode(), "# tracer: nop"),
        *("pci_nvme_copy cid 388", "OK (00/00) qid:1 cid:5", "# nvmecopy trace 1"),
    ],
)
def test_pastes_are_told_from_commands(line):
    assert looks_like_capture(line)


@pytest.mark.parametrize(
    "line", ["", "add", "cpy --range 101+50 -d 10001", "ad 10 20 30 40 x", "hlep"]
)
def test_mistyped_commands_are_not_pastes(line):
    assert not looks_like_capture(line)
