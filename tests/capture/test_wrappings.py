"""Every form gives the same records under every wrapping, and no cut number passes for whole."""

import html
import quopri
import textwrap
from functools import cache

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nvmecopy.capture.forms import trace
from nvmecopy.capture.reader import decode
from nvmecopy.errors import InputError
from nvmecopy.protocol.status import Status
from tests.capture.helpers import DUMPS, ENTRY, FOREIGN, PASTES, RANGES, SQE, one, paste, rows
from tests.helpers import capture


def head(name, count):
    return "".join(capture(name).decode().splitlines(True)[:count])


# Those that give no record, are in a wrapping already, or are long, are left to test_pastes.py.
LEFT = (*FOREIGN, "wireshark", "mail-", "inline-code", "identify-log-prefix", "id-ctrl-text-vs")
NAMES = sorted(path.stem for path in PASTES.glob("*.txt") if not path.stem.startswith(LEFT))
FORMS = {name: paste(name) for name in NAMES if "wrapped" not in name} | {
    "dmesg": head("dmesg.txt", 3),
    "ftrace": head("ftrace.txt", 16),
    "qemu": head("qemu.txt", 12),
    "nvme-cli": head("nvme-cli-verbose.txt", 22),
    "error-log": ENTRY.format("0x4002", "phase_tag\t: 0\n", ""),
    "trace": trace.header() + trace.entry(SQE, False, RANGES, Status(0x183), 1),
    **{name: DUMPS[name] + "\n" for name in ("labelled dwords", "kernel", "WinDbg dc", "gdb")},
}


def prefixed(prefix):
    def wrap(text):
        lines = text.splitlines()
        return "".join(f"{prefix.format(n % 60)}{line}\n" for n, line in enumerate(lines))

    return wrap


def mailed(text):
    return quopri.encodestring(text.encode()).decode()


RUNNERS = {
    "avocado": prefixed("14:20:{:02} DEBUG| [stdout] "),
    "logging": prefixed("INFO:root:"),
    "CI": prefixed("2026-01-02T03:04:{:02}.1234567Z "),
    "pytest": prefixed("E       "),
    "compose": prefixed("lab-1  | "),
    "TAP": prefixed("# "),
    "unheard of": prefixed("<rig 7, step {}> ~ "),
}
PAGES = {
    "fence": lambda text: f"It prints:\n\n```console\n{text}```\nAny idea?\n",
    "tight fence": lambda text: f"```{text.strip()}```\n",
    "backticks": lambda text: "".join(f"`{s.replace('`', '')}`\n" for s in text.splitlines()),
    "HTML": lambda text: f"<pre><code>{html.escape(text)}</code></pre>\n",
    "Jira": lambda text: f"{{noformat}}\n{text}{{noformat}}\n",
}
MAILS = {
    "quoted": prefixed("> > "),
    "quoted-printable": mailed,
    "quoted-printable, padded": lambda text: mailed(text).replace("\n", "  \r\n"),
    "quoted, then quoted-printable": lambda text: mailed(prefixed("> ")(text)),
    "quoted-printable, then quoted": lambda text: prefixed("> ")(mailed(text)),
}
WRAPPINGS = RUNNERS | PAGES | MAILS


def meaning(text):
    return [
        (found["command"], found["completion"], found["data"])
        for found in (record.to_json() for record in decode(text))
    ]


@cache
def expected(form):
    return meaning(FORMS[form])


@pytest.mark.parametrize("wrapping", WRAPPINGS)
def test_every_form_under_one_wrapping(wrapping):
    wrong = [form for form in FORMS if not reads_alike(form, WRAPPINGS[wrapping](FORMS[form]))]
    assert not wrong


def reads_alike(form, text):
    try:
        return meaning(text) == expected(form)
    except InputError:
        return False


@given(st.sampled_from([*FORMS]), *(st.sampled_from([None, *w]) for w in (RUNNERS, PAGES, MAILS)))
def test_wrappings_inside_each_other(form, runner, page, mail):
    text = FORMS[form]
    for wrapping in filter(None, (runner, page, mail)):
        text = WRAPPINGS[wrapping](text)
    assert meaning(text) == expected(form)


MESSAGES = [
    head("dmesg.txt", 3).splitlines()[2],
    "pci_nvme_read cid 71 nsid 2 nlb 16 count 8192 lba 0x7a40",
    "x-1 [0] 1.000: nvme_complete_rq: nvme1: qid=3, cmdid=77, res=0x12, status=0x4280",
    "nvme_qpair.c: 255:print_command: *NOTICE*: WRITE sqid:2 cid:15 nsid:10 lba:123456 len:128",
    "[    2.530000] nvme nvme2: Could not set queue count (16386)",
    "NVMe status: LBA Out of Range: The command references an LBA(0x4080)",
    paste("fio-negative").splitlines()[0],
]


def known_values(text):
    values = {}
    try:
        for command, completion, _ in meaning(text):
            values |= {**(command or {}), **(completion or {})}
    except InputError:
        pass  # saying that it cannot be read is right too
    return {name: value for name, value in values.items() if value is not None}


@pytest.mark.parametrize("line", MESSAGES, ids=range(len(MESSAGES)))
def test_a_soft_break_at_any_place_changes_nothing(line):
    encoded = line.replace("=", "=3D")
    for at in range(1, min(len(encoded), 76)):
        if "=" not in encoded[max(at - 2, 0) : at]:
            assert meaning(f"{encoded[:at]}=\n{encoded[at:]}") == meaning(line), at


@pytest.mark.parametrize("line", MESSAGES, ids=range(len(MESSAGES)))
@pytest.mark.parametrize("cut", ["{}\n{}", "> {}\n> {}", "{}=", "{}...", "{}>"])
def test_a_number_that_is_cut_is_right_or_unknown(line, cut):
    whole = known_values(line)
    for at in range(40, len(line)):
        if line[at - 1].isalnum() and line[at].isalnum():
            found = known_values(cut.format(line[:at], line[at:]))
            numbers = {name for name in found if type(found[name]) is int}
            assert all(found[name] == whole.get(name, found[name]) for name in numbers), at


def test_a_prefix_that_looks_like_a_digit_is_not_joined_to_a_number():
    text = paste("dmesg-wrapped-cdw")
    assert known_values(prefixed("a ")(text))["sdlba"] == known_values(text)["sdlba"]


def test_a_line_that_is_cut_short_gets_a_warning():
    warnings = []
    (record,) = decode(MESSAGES[1][:-2] + "=\n", warn=warnings.append)
    assert (record.get("slba"), record.get("nlb")) == (None, 15)
    assert warnings == ["Line 1: this line is cut short, so its last number was left out."]


@pytest.mark.parametrize("column", [b"=", b"=3D1", b"`a b`", b"1...", b"1>"])
def test_a_dumps_column_of_characters_is_no_wrapping(column):
    raw = column.rjust(16, b" ") * 2
    assert one(rows(raw, "{0:08x}: {1}  {2}"), kind="pi") == one(rows(raw, "{1}"), kind="pi")


def test_values_that_look_encoded_are_left_alone():
    text = textwrap.dedent("""\
        OPCODE=19
        NSID=20
        CDW10=3D000000
        CDW11=09
    """)
    assert (one(text)["command"]["nsid"], one(text)["command"]["sdlba"]) == (0x20, 0x93D000000)


def test_lines_with_other_prefixes_are_not_one_structure():
    text = "a | mdts : 5\na | oncs : 0x15f\nb | ocfs : 0x3\nb | mdts : 7\n"
    found = [(data["oncs"], data["ocfs"]) for _, _, data in meaning(text)]
    assert found == [(351, None), (None, 3)]


@pytest.mark.parametrize("runner", ["logging", "pytest"])
def test_a_line_that_had_wrapped_before_it_got_a_prefix_without_a_time(runner):
    text = paste("dmesg-wrapped-cdw")
    assert meaning(RUNNERS[runner](text)) == meaning(text)
