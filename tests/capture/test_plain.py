"""The short ways through a packet capture give what the long way gives."""

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from nvmecopy.capture.identify_cache import DecodeHints
from nvmecopy.capture.plain import PlainRecord
from nvmecopy.capture.reader import decode_all
from nvmecopy.cli.render.record_summary import summarize
from nvmecopy.errors import InputError
from nvmecopy.protocol.commands.admin import FormatNvm, GetLogPage, Identify
from nvmecopy.protocol.commands.copy import Copy, SourceRange
from nvmecopy.protocol.commands.io import Compare, Read, Write, WriteZeroes
from nvmecopy.protocol.fabrics.pdu import LAST_PDU, SUCCESS
from nvmecopy.protocol.identify.namespace import IdentifyNamespace, LbaFormat
from tests.capture.wire import Conversation, pcap
from tests.helpers import CAPTURES

SMALL = IdentifyNamespace(nsze=64, ncap=64, mssrl=6, mcl=10, msrc=2, lbafs=[LbaFormat(ms=8, ds=9)])
HINTS = DecodeHints(namespaces={1: SMALL, 2: SMALL.replace(dps=1), 3: SMALL.replace(nsattr=1)})
NSID, LBA, NLB = st.sampled_from([1, 1, 1, 2, 3, 4, 0]), st.integers(0, 66), st.integers(0, 6)
# Mostly no bit, so that most commands are plain or nearly so.
STRAY = st.sampled_from([0] * 1024 + [1 << bit for bit in range(8, 512)])


def copy(nsid, sdlba, ranges, stray=0, stray_in_range=0):
    sqe = Copy(nsid=nsid, sdlba=sdlba, nr=len(ranges) - 1).bits ^ stray
    data = b"".join(bytes(SourceRange(slba=slba, nlb=nlb)) for slba, nlb in ranges)
    data = int.from_bytes(data, "little") ^ stray_in_range % (1 << 256)
    return bytes(Copy.from_bits(sqe)), data.to_bytes(32 * len(ranges), "little")


def block(layout, nsid, slba, nlb, stray):
    return bytes(layout.from_bits(layout(nsid=nsid, slba=slba, nlb=nlb).bits ^ stray)), b""


COMMANDS = st.builds(
    copy, NSID, LBA, st.lists(st.tuples(LBA, NLB), min_size=1, max_size=4), STRAY, STRAY
) | st.builds(block, st.sampled_from([Read, Write, Compare, WriteZeroes]), NSID, LBA, NLB, STRAY)
# Each limit just kept and just passed: the end twice, MSSRL, MCL, MSRC, overlap, and no range.
EDGES = [
    copy(1, sdlba, ranges)
    for extra in (0, 1)
    for sdlba, ranges in (
        (63 + extra, [(1, 0)]),
        (1, [(63 + extra, 0)]),
        (30, [(1, 5 + extra)]),
        (30, [(1, 4), (1, 4 + extra)]),
        (30, [(1, 0)] * (3 + extra)),
        (30, [(28 + extra, 1)]),
        (30, [(32 - extra, 1)]),
        (30, [(1 - extra, 0)]),
    )
]


def conversation(commands, digests=0):
    talk = Conversation(digests=digests).open()
    for cid, (sqe, data) in enumerate([*(copy(n, 9, [(1, 0)]) for n in range(5)), *commands]):
        talk.command(sqe, cid, data)
        talk.complete(cid, 0x4002 if cid % 11 == 10 else 0)
    return pcap(talk.packets)


@given(st.lists(COMMANDS, min_size=8, max_size=12))
@example(EDGES)
@example([copy(1, 9, [(1, 0)]), *EDGES])
def test_a_plain_record_is_the_full_record(monkeypatch, commands):
    capture = conversation(commands)
    quick = list(decode_all([capture], HINTS))
    with monkeypatch.context() as patch:
        patch.setattr("nvmecopy.capture.interpret.plain_record", lambda *_: None)
        full = list(decode_all([capture], HINTS))
    assert [record.to_json() for record in quick] == [record.to_json() for record in full]
    assert list(map(summarize, quick)) == list(map(summarize, full))


def test_commands_within_their_limits_do_take_the_short_way():
    found = list(decode_all([conversation(EDGES[:4] + EDGES[8:12])], HINTS))
    assert [isinstance(record, PlainRecord) for record in found[6:]] == [True] * 4 + [False] * 4


def test_records_that_were_read_ahead_come_before_the_error():
    found = []
    with pytest.raises(InputError, match="damaged"):
        found.extend(decode_all([conversation(EDGES) + b"\xff" * 16]))
    assert len(found) == 6 + len(EDGES)


@pytest.mark.parametrize(
    "name", ["nvme-tcp.pcap", "sopts.pcap.gz", "../spdk/spdk-host-spdk-target.pcap"]
)
def test_skipping_other_commands_changes_no_wanted_record(name):
    everything = [record.to_json() for record in decode_all([CAPTURES / name])]
    for opcode in {record["command"]["opcode"] for record in everything}:
        found = [record.to_json() for record in decode_all([CAPTURES / name], opcodes={opcode})]
        wanted = [[r for r in rs if r["command"]["opcode"] == opcode] for rs in (found, everything)]
        assert wanted[0] == wanted[1]


def admin_step(admin, queue, action, cid, number):
    """Send one PDU or two. The size in the Identify data, which findings name, is `number`."""
    data, pdus, nsid = bytes(SMALL.replace(nsze=number)), admin.pdus, 1 + number % 2
    sqes = {"identify": Identify(nsid=nsid), "log": GetLogPage(lid=2), "format": FormatNvm(nsid=1)}
    answers = {
        "data": pdus.c2h_data(cid, 0, data, LAST_PDU),
        "success flag": pdus.c2h_data(cid, 0, data, LAST_PDU | SUCCESS),
        "halves": pdus.c2h_data(cid, 0, data[:2048], 0) + pdus.c2h_data(cid, 2048, data[2048:], 4),
        "half": pdus.c2h_data(cid, 0, data[:2048], LAST_PDU),
        "misplaced": pdus.c2h_data(cid, 8, data, LAST_PDU),
    }
    if action in sqes:
        admin.command(bytes(sqes[action]), cid, length=4096)
    elif action in answers:
        admin.target(answers[action])
    elif action in ("ok", "failure"):
        admin.complete(cid, 0x4002 if action == "failure" else 0)
    else:
        sqe, ranges = copy(nsid, 999, [(1, 0)])
        queue.command(sqe, 1, ranges)
        queue.complete(1)


# Mostly whole commands, so that much is learned, and any PDU by itself between them.
ACTIONS = st.sampled_from(
    [["identify", "data", "ok"]] * 6
    + [["copy"], ["identify", "data"], ["identify"], ["ok"]] * 3
    + [["identify", "data", "failure"], ["identify", "success flag"], ["format", "ok"]]
    + [["identify", other, "ok"] for other in ("halves", "half", "misplaced")]
    + [["log"], ["log", "data", "ok"], ["data"], ["failure"]]
)


@given(st.lists(st.tuples(ACTIONS, st.integers(1, 2)), max_size=12), st.sampled_from([0, 3]))
@example([(["identify", "data", "ok"], 1)] * 300, 0)
@example([(["identify", "data"], 1), (["copy"], 1), (["identify", "data", "ok"], 2)], 0)
@example([(["identify", "data"], 1), (["log"], 1), (["failure"], 1)], 0)
@example([(["identify", "data"], 1), (["data"], 1), (["ok"], 1)], 0)
@example([(["identify", "data", "failure"], 1), (["identify", "misplaced", "ok"], 1)], 0)
@example([(["identify", "success flag"], 1), (["failure"], 1)], 0)
@example([(["identify", "half", "ok"], 1)] * 2, 0)
def test_hidden_identify_commands_teach_what_shown_ones_do(script, digests):
    admin = Conversation(host_port=1, mss=9000, digests=digests).open(0)
    queue = Conversation(host_port=2, digests=digests).open()
    admin.packets = queue.packets = admin.packets + queue.packets
    script = [(["log", "data", "ok", "log", "success flag"], 9), *script, *[(["copy"], 1)] * 2]
    for number, (actions, cid) in enumerate(script, 10):
        for action in actions:
            admin_step(admin, queue, action, cid, number)
    found = [
        [r.to_json() for r in decode_all([pcap(admin.packets)], opcodes=only) if r.name == "Copy"]
        for only in ((), {0x19})
    ]
    assert found[0] == found[1] != []


def test_a_hidden_identify_serves_the_next_file_too():
    admin, queue = Conversation(host_port=1, mss=9000).open(0), Conversation(host_port=2).open()
    for size in 30, 50:  # a capture's first data never takes the short way
        for action in "identify", "data", "ok":
            admin_step(admin, queue, action, 1, size)
    admin_step(admin, queue, "copy", 1, 50)
    *_, last = decode_all([pcap(admin.packets), pcap(queue.packets)], opcodes={0x19})
    assert "whose last LBA is 49" in last.findings[0].message


def test_a_wrong_digest_is_found_in_a_pdu_of_a_kind_seen_before():
    capture = bytearray(conversation([copy(1, 9, [(0x77, 0)])], digests=3))
    capture[capture.rindex(bytes(SourceRange(slba=0x77))) + 8] = 0x78
    for opcodes in ((), {0x19}):
        *_, last = decode_all([bytes(capture)], opcodes=opcodes)
        assert [finding.rule for finding in last.findings] == ["data-digest"]
