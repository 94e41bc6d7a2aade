"""The short parsers of packets and PDUs give what the general ones give."""

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from nvmecopy.capture.network.direction import Direction
from nvmecopy.capture.network.pcap_file import PacketFile
from nvmecopy.capture.reader import decode, decode_all
from nvmecopy.protocol.commands.admin import FormatNvm, GetLogPage, Identify
from nvmecopy.protocol.commands.copy import SourceRange
from nvmecopy.protocol.fabrics.pdu import LAST_PDU, SUCCESS
from tests.capture.wire import SMALL, Conversation, conversation, copy, pcap
from tests.helpers import CAPTURES


def outcome(capture):
    warnings = []
    return [record.to_json() for record in decode(capture, warn=warnings.append)], warnings


def general_outcome(capture):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Direction, "_read_whole", Direction._read_any)
        patch.setattr(PacketFile, "_take_usual", lambda self, buffer, at, found: at)
        return outcome(capture)


@pytest.mark.parametrize(
    "name", ["nvme-tcp.pcap", "sopts.pcap.gz", "../spdk/spdk-host-spdk-target.pcap"]
)
def test_recordings_read_alike(name):
    assert outcome(CAPTURES / name) == general_outcome(CAPTURES / name)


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
@example([(["identify", "data"], 1), (["copy"], 1), (["identify", "data", "ok"], 2)], 0)
@example([(["identify", "data"], 1), (["log"], 1), (["failure"], 1)], 0)
@example([(["identify", "data"], 1), (["data"], 1), (["ok"], 1)], 0)
@example([(["identify", "data", "failure"], 1), (["identify", "misplaced", "ok"], 1)], 0)
@example([(["identify", "success flag"], 1), (["failure"], 1)], 0)
@example([(["identify", "half", "ok"], 1)] * 2, 0)
def test_pdus_in_any_order_read_alike(script, digests):
    admin = Conversation(host_port=1, mss=9000, digests=digests).open(0)
    queue = Conversation(host_port=2, digests=digests).open()
    admin.packets = queue.packets = admin.packets + queue.packets
    script = [(["log", "data", "ok", "log", "success flag"], 9), *script, *[(["copy"], 1)] * 2]
    for number, (actions, cid) in enumerate(script, 10):
        for action in actions:
            admin_step(admin, queue, action, cid, number)
    capture = pcap(admin.packets)
    assert outcome(capture) == general_outcome(capture)


def test_an_identify_serves_the_next_file_too():
    admin, queue = Conversation(host_port=1, mss=9000).open(0), Conversation(host_port=2).open()
    for size in 30, 50:  # a capture's first data never takes the short way
        for action in "identify", "data", "ok":
            admin_step(admin, queue, action, 1, size)
    admin_step(admin, queue, "copy", 1, 50)
    *_, last = decode_all([pcap(admin.packets), pcap(queue.packets)])
    assert "whose last LBA is 49" in last.findings[0].message


def test_a_wrong_digest_is_found_in_a_pdu_of_a_kind_seen_before():
    capture = bytearray(conversation([copy(1, 9, [(0x77, 0)])], digests=3))
    capture[capture.rindex(bytes(SourceRange(slba=0x77))) + 8] = 0x78
    *_, last = decode(bytes(capture))
    assert [finding.rule for finding in last.findings] == ["data-digest"]
