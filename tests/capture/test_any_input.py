"""Whatever comes in, the outcome is records or an InputError, and every record can be shown."""

import contextlib
import gzip
import io
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nvmecopy.capture.forms import trace
from nvmecopy.capture.forms.dispatch import looks_like_capture
from nvmecopy.capture.identify_cache import DecodeHints
from nvmecopy.capture.layouts import KINDS
from nvmecopy.capture.reader import decode
from nvmecopy.cli.render.output import Output
from nvmecopy.cli.render.record_summary import summarize
from nvmecopy.cli.render.records import show_compact, show_record
from nvmecopy.errors import InputError
from nvmecopy.protocol.status import Status
from tests.capture.helpers import CQE, DUMPS, ENTRY, PASTES, RANGES, SQE, records
from tests.capture.wire import Conversation, pcap
from tests.helpers import CAPTURES, capture


def short_conversation():
    talk = Conversation(digests=3).open()
    talk.command(SQE, 1, RANGES)
    talk.complete(1, 0x4183, 1)
    return talk.packets


SEEDS = {
    "logs": [
        *map(capture, ("dmesg.txt", "ftrace.txt", "nvme-cli-verbose.txt", "id-ns-4.json")),
        (CAPTURES / "nvmet.txt").read_bytes(),
        (CAPTURES / "qemu.txt").read_bytes()[:1500],
        ENTRY.format("0x4002", "phase_tag : 0\n", "opcode : 0x19\n").encode(),
        b"READ sqid:1 cid:5 nsid:1 lba:1 len:1\nX (01/83) qid:1 cid:5 cdw0:1 sqhd:6 p:1 m:0 dnr:1",
        (trace.header() + trace.entry(SQE, False, RANGES, Status(0x183), 1)).encode(),
    ],
    "pastes": [path.read_bytes()[:1500] for path in sorted(PASTES.glob("*.txt"))],
    "dumps": [text.encode() for text in DUMPS.values()],
    "binary": [SQE + RANGES + CQE, RANGES, capture("id-ns-4.bin"), gzip.compress(SQE, mtime=0)],
    "packets": [pcap(short_conversation(), ng=ng) for ng in (False, True)],
}
PIECES = st.binary(max_size=4) | st.sampled_from(
    [b"\n", b"\n*\n", b"0", b"f" * 9, b"9" * 21, b" ", b":", b"0x", b"\xff" * 4, bytes(4), b"-"]
)
PIECES |= st.sampled_from([b"=\n", b"=3D", b"`", b"...\n"])
EDITS = st.lists(st.tuples(st.floats(0, 1), st.integers(0, 8) | st.none(), PIECES), max_size=5)


def mutate(raw, edits):
    for place, cut, piece in edits:
        at = int(place * len(raw))
        raw = raw[:at] + piece + raw[at + (len(piece) if cut is None else cut) :]
    return raw


def survive(raw, settings=None):
    shown = io.StringIO()
    with contextlib.redirect_stdout(shown), contextlib.suppress(InputError):
        for record in decode(raw, settings):
            json.dumps(record.to_json())
            show_record(Output(), record)
            show_compact(Output(), record)
            Output().line(summarize(record))
    assert all(line.isprintable() for line in shown.getvalue().splitlines())


@pytest.mark.parametrize("family", SEEDS)
@given(choice=st.integers(0, 1000), edits=EDITS)
def test_mutated_captures(family, choice, edits):
    survive(mutate(SEEDS[family][choice % len(SEEDS[family])], edits))


@given(
    st.binary(max_size=200) | st.text("0123456789abcdefx *:\n,{}|", max_size=200).map(str.encode),
    st.sampled_from([None, *KINDS]),
)
def test_arbitrary_input(raw, kind):
    survive(raw, DecodeHints(kind))
    looks_like_capture(raw.decode(errors="replace"))  # either answer will do; it must not raise


@pytest.mark.parametrize(
    "unit",
    [
        "0",
        "0 ",
        "00:",
        " ",
        ">",
        "nvme_setup_cmd: ",
        "/*",
        "sqe=",
        '{"vid":',
        "a.b/",
        "(",
        *("=", "=\n", "1=", "=3D=\n", "`a ", "&gt;", "a | mn : 1\n", "1.", "INFO:", "nvme x -"),
        *(
            "sc 1 ",
            "cid:1 ",
            "p:1 ",
            "nvme ",
            "lbaf 1: ms:1 ",
            "{\n",
            '{"a":\n',
            "timeout ",
            "1,",
            "[1.0]",
        ),
    ],
)
def test_long_repetitive_lines_end(unit):
    """A pattern that backtracks would take hours over these."""
    for size in (1990, 30_000):
        survive((unit * (size // len(unit)) + "!").encode())


def test_sizes_past_the_limits_are_refused():
    with pytest.raises(InputError, match="longer than 1 MiB"):
        records("0" * (1 << 21))
    with pytest.raises(InputError, match="more than 1 MiB of joined lines"):
        records(("=3D" * 300 + "=\n") * 1200)
    with pytest.raises(InputError, match="larger than 4 MiB"):
        records(gzip.compress(bytes(5 << 20), 1))
