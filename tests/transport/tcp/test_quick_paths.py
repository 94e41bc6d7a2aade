"""The two shortcuts of the TCP transport give what the general code gives."""

import socket
import threading
from contextlib import closing

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nvmecopy.errors import InputError
from nvmecopy.protocol.fabrics.pdu import Encoder, Framer
from nvmecopy.transport.base import Options, Request, Response
from nvmecopy.transport.tcp import open_tcp
from nvmecopy.transport.tcp.link import MAX_DATA, Link
from nvmecopy.transport.tcp.queue import Queue
from nvmecopy.transport.tcp.stream import Stream
from tests.transport.tcp.helpers import Scripted, c2h, r2t, response

# Their command identifiers are 0 to 3.
COMMANDS = [
    Request(b"\x02" + bytes(63), read_length=8),
    Request(b"\x02" + bytes(63), read_length=8),
    Request(b"\x01" + bytes(63), data=bytes(8)),
    Request(bytes(64)),
]


class GeneralQueue(Queue):
    def _take_successes(self, at):
        return at


def what_happens(kind, segments):
    """Return the outcomes of COMMANDS and all that the host sent, if a target sends `segments`."""
    ours, theirs = socket.socketpair()
    framer = Framer(MAX_DATA)
    framer.digests = 0
    link = Link(Stream(ours), framer, Encoder(), 4096)
    queue = kind("target", link, len(COMMANDS), threading.RLock(), lambda reason: None)
    outcomes = []
    with theirs:
        queue.submit(enumerate(COMMANDS), 0, 60)
        for segment in segments:
            if ours.fileno() >= 0:
                theirs.sendall(segment)
                outcomes += queue.reap(0)
        sent = theirs.recv(1 << 16)
        queue.close("closed")
    return [(n, each if isinstance(each, Response) else str(each)) for n, each in outcomes], sent


cids = st.integers(0, 4)
pdus = st.one_of(
    st.builds(response, cids, st.sampled_from([0, 0, 2]), st.integers(0, 1), st.integers(0, 1)),
    cids.map(lambda cid: c2h(cid, 0, b"12345678") + response(cid)),
    st.builds(
        c2h,
        cids,
        st.sampled_from([0, 4]),
        st.sampled_from([b"", b"abcd", b"abcdefgh"]),
        st.sampled_from([0, 4, 12]),
        pad=st.sampled_from([0, 8]),
    ),
    st.builds(r2t, cids, st.just(0), st.sampled_from([4, 8])),
)


@given(st.lists(pdus, max_size=6), st.integers(0, 120), st.none() | st.integers(0, 8 * 56 - 1))
def test_taking_plain_successes_quickly_changes_no_outcome(sent, cut, damaged_bit):
    raw = bytearray(b"".join(sent))
    if damaged_bit is not None and damaged_bit < 8 * len(raw):
        raw[damaged_bit // 8] ^= 1 << damaged_bit % 8
    segments = [raw[:cut], raw[cut:]]
    assert what_happens(Queue, segments) == what_happens(GeneralQueue, segments)


def refusal(call, *arguments):
    try:
        call(*arguments)
    except InputError as error:
        return str(error)
    return None


@pytest.mark.parametrize(
    "sqe", [b"", *(bytes([op]) + bytes(63) for op in (0, 1, 2, 3, 0x7F))], ids=len
)
def test_submit_refuses_just_what_the_full_check_refuses(sqe, monkeypatch):
    with Scripted() as target, closing(open_tcp(target.url, Options())) as transport:
        monkeypatch.setattr(Queue, "submit", lambda *_: None)
        buffers = [
            {},
            {"data": b"1234"},
            {"data": bytes(MAX_DATA + 1)},
            {"read_length": 4},
            {"read_length": MAX_DATA + 1},
            {"data": b"1234", "read_length": 4},
            {"metadata": b"1234"},
            {"read_metadata_length": 4},
        ]
        for fields in buffers:
            request = Request(sqe, **fields)
            assert refusal(transport.submit, [(0, request)]) == refusal(transport._check, request)
