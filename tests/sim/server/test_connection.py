"""The target against hosts that are unusual, broken or gone."""

import socket

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nvmecopy.host.device import Device
from nvmecopy.protocol.commands.io import Flush, Read, Write
from nvmecopy.protocol.entries import Sqe
from nvmecopy.protocol.fabrics.pdu import IcReq, PduType
from nvmecopy.sim.server import connection, listener
from tests.sim.server.raw_host import RawHost, admin_queue, io_queue
from tests.transport.helpers import serving
from tests.transport.sockets import until

DIGESTS = {"hdgst": True, "ddgst": True}
BLOCK = b"x" * 512


@pytest.fixture(scope="module")
def served():
    """After each test, a bystander must still be served, and block 0 must be as it was."""
    with serving() as served, Device.open(served.url) as served.bystander:
        yield served


@pytest.fixture
def target(served):
    served.notes.clear()
    yield served
    assert served.bystander.require(Read(nsid=1), read=512).data.startswith(b"ns0001 lba")


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(connection, "STALL_SECONDS", 0.3)
    monkeypatch.setattr(connection, "_TICK_SECONDS", 0.02)


def flipped(raw, at):
    return raw[:at] + bytes([raw[at] ^ 1]) + raw[at + 1 :]


def data(host, cid=1, ttag=1, offset=0, payload=BLOCK, flags=4):
    return host.encoder.h2c_data(cid, ttag, offset, payload, flags)


# Each follows a Write of one block that has had its R2T.
FAULTS = {
    "unknown type 0Eh": (lambda h: b"\x0e" + data(h)[1:], 1),
    "CapsuleResp, a target's PDU": (lambda h: h.encoder.response(bytes(16)), 1),
    "ICReq out of turn": (lambda h: bytes(IcReq()), 2),
    "wrong PLEN, 4294967295": (lambda h: data(h)[:4] + b"\xff" * 4, 1),
    "H2CData with a wrong PLEN, 131108": (lambda h: data(h, payload=bytes(131076))[:8], 1),
    "bad header digest": (lambda h: flipped(data(h), 12), 3),
    "H2CData with a bad data digest": (lambda h: flipped(data(h), 99), 2),
    "CapsuleCmd with a bad data digest": (
        lambda h: flipped(h.capsule(Write(nsid=1), BLOCK, cid=2), 99),
        2,
    ),
    "not the ones agreed": (lambda h: h.encoder._replace(digests=1).h2c_data(1, 1, 0, BLOCK, 4), 1),
    "command 0009h": (lambda h: data(h, cid=9, ttag=9), 1),
    "tag 0009h": (lambda h: data(h, ttag=9), 1),
    "offset 4, where 0 was next": (lambda h: data(h, offset=4), 1),
    "516 bytes, where 512 were left": (lambda h: data(h, payload=bytes(516)), 4),
    "last H2CData too early": (lambda h: data(h, payload=bytes(8)), 1),
    "command 0001h twice": (lambda h: h.capsule(Flush(nsid=1)), 2),
    "8704 bytes in a capsule": (lambda h: h.capsule(Write(nsid=1, nlb=16), BLOCK * 17, cid=2), 5),
}


@pytest.mark.parametrize("words", FAULTS)
def test_a_protocol_error_ends_that_connection_alone(target, words):
    damage, fes = FAULTS[words]
    host = io_queue(target, terms=DIGESTS)
    host.send(Write(nsid=1), length=512)
    assert host.take().transfer == (1, 1, 0, 512)
    host.socket.sendall(damage(host))
    parting = host.take()
    assert (parting.type, parting.header.fes, host.take()) == (PduType.C2H_TERM_REQ, fes, None)
    assert any(words in note for note in target.notes)


@pytest.mark.parametrize(
    ("start", "words"),
    [
        (bytes(IcReq(pfv=1)), "PFV 1"),
        (bytes(IcReq(hpda=32)), "HPDA 32"),
        (bytes.fromhex("0400480048000000") + bytes(64), "CapsuleCmd out of turn"),
        (b"GET / HTTP/1.1\r\n\r\n", "unknown type 47h"),
        (bytes.fromhex("16030100ff010000"), "asked for TLS"),
    ],
)
def test_a_wrong_start_is_named(target, start, words):
    host = RawHost(target)
    host.socket.sendall(start)
    assert {pdu.type for pdu in iter(host.take, None)} <= {PduType.C2H_TERM_REQ}
    assert any(words in note for note in target.notes)


def test_a_host_that_dies_in_the_middle_of_a_write_changes_nothing(target):
    host = io_queue(target)
    host.send(Write(nsid=1), length=512)
    host.socket.sendall(data(host, payload=BLOCK[:256], flags=0))
    host.socket.shutdown(socket.SHUT_WR)
    assert [pdu.name for pdu in iter(host.take, None)] == ["R2T"]


def test_silence_is_tolerated_only_between_commands(target, impatient):
    idle, mute, halfway, owing = (
        io_queue(target),
        RawHost(target),
        io_queue(target),
        io_queue(target),
    )
    halfway.socket.sendall(halfway.capsule(Flush(nsid=1))[:-1])
    owing.send(Write(nsid=1), length=512)
    assert owing.take().type == PduType.R2T
    assert [host.take() for host in (mute, halfway, owing)] == [None] * 3
    assert idle.ask(Flush(nsid=1)).status.ok


def test_a_host_that_reads_nothing_is_dropped(target, impatient):
    host = io_queue(target)
    for cid in range(8):
        host.send(Read(nsid=1), length=8 << 20, cid=cid)
    until(lambda: any("read nothing" in note for note in target.notes))


def test_an_expired_keep_alive_timer_ends_the_controller_and_its_queues(target, impatient):
    admin = admin_queue(target, kato=100)
    io = RawHost(target).greet()
    assert io.connect(qid=1, cntlid=admin.cntlid).status.ok
    assert admin.ask(Sqe(opcode=0x18)).status.ok
    assert (admin.take(), io.take()) == (None, None)
    assert any("keep-alive timer" in note for note in target.notes)


def test_connections_are_limited_in_number(monkeypatch):
    monkeypatch.setattr(listener, "MAX_CONNECTIONS", 1)
    with serving() as served:
        first = admin_queue(served)
        assert RawHost(served).take() is None
        assert first.ask(Sqe(opcode=0x18)).status.ok


@pytest.mark.parametrize(
    ("command", "options", "status"),
    [
        (Write(nsid=1), {"length": 0xFFFF_FFFF}, 0x002),
        (Read(nsid=1), {"length": 0xFFFF_FFFF}, 0x002),
        (Write(nsid=1), {"data": BLOCK, "length": 513}, 0x00F),
        (Write(nsid=1), {"data": BLOCK, "sgl": 0x40}, 0x011),
        (Read(nsid=1), {"data": BLOCK}, 0x011),
        (Read(nsid=1), {}, 0x00F),
    ],
)
def test_a_bad_data_pointer_fails_only_its_command(target, command, options, status):
    host = io_queue(target)
    assert host.ask(command, **options).status.code == status
    assert host.ask(Flush(nsid=1)).status.ok


def test_writes_may_interleave_their_data(target):
    host = io_queue(target)
    for cid in (1, 2):
        host.send(Write(nsid=2, slba=cid), length=512, cid=cid)
        assert host.take().transfer == (cid, cid, 0, 512)
    for cid, offset in ((1, 0), (2, 0), (2, 256), (1, 256)):
        host.socket.sendall(data(host, cid, cid, offset, bytes([cid]) * 256, 4 * bool(offset)))
    assert [host.completion().cid for _ in "12"] == [2, 1]
    host.ask(Read(nsid=2, slba=1, nlb=1), length=1024)
    assert host.data == b"\1" * 512 + b"\2" * 512


def test_the_queue_head_wraps(target):
    host = io_queue(target, sqsize=2)
    assert [host.ask(Flush(nsid=1)).sqhd for _ in range(4)] == [2, 0, 1, 2]


def test_without_flow_control_aligned_data_carries_the_success_flag(target):
    host = io_queue(target, terms={"hpda": 15}, cattr=4)
    host.send(Read(nsid=1), length=512)
    pdu = host.take()
    assert (pdu.flags, pdu.pdo, pdu.data[:6]) == (12, 64, b"ns0001")
    assert host.ask(Flush(nsid=1), cid=7).bits >> 64 == 0x0007_0001_FFFF


def test_any_admin_command_gets_a_completion():
    opcodes = st.sampled_from([0x02, 0x06, 0x08, 0x09, 0x0A, 0x18, 0x7F])
    dwords = st.sampled_from([0, 1, 4, 5, 7, 0x0B, 0x14, 0x70, 0x307, 0xFFFF_0004, 0xFFFF_FFFF])

    @given(opcodes, st.tuples(*[dwords] * 4), st.sampled_from([0, 4096]), st.booleans())
    def check(opcode, words, length, discovery):
        nqn = "nqn.2014-08.org.nvmexpress.discovery" if discovery else served.fabric.nqn
        host = admin_queue(served, subnqn=nqn)
        sqe = Sqe(
            opcode=opcode, **dict(zip(("nsid", "cdw10", "cdw11", "cdw12"), words, strict=True))
        )
        assert host.ask(sqe, bytes(length), sgl=0x01 if opcode & 1 else 0x5A, cid=9).cid == 9

    with serving() as served:
        check()


def test_a_host_that_gets_no_thread_is_refused_and_the_next_is_served(monkeypatch):
    def no_thread(_):
        raise RuntimeError("can't start new thread")

    with serving() as served:
        with monkeypatch.context() as patch:
            patch.setattr(listener.threading.Thread, "start", no_thread)
            assert RawHost(served).take() is None
        assert admin_queue(served).ask(Sqe(opcode=0x18)).status.ok
