"""A secured target against hosts that have not proved themselves."""

import socket

import pytest

from nvmecopy.host.device import Device
from nvmecopy.protocol.commands.admin import Identify
from nvmecopy.protocol.commands.io import Read, Write
from nvmecopy.protocol.entries import Sqe
from nvmecopy.protocol.fabrics import psk
from nvmecopy.protocol.fabrics.commands import (
    DISCOVERY_NQN,
    AuthenticationReceive,
    AuthenticationSend,
    PropertyGet,
    PropertySet,
)
from nvmecopy.protocol.fabrics.dhchap import HostTransaction, prime
from nvmecopy.protocol.fabrics.tls import HostSession
from nvmecopy.sim.server import connection
from nvmecopy.transport.base import Options
from nvmecopy.transport.tcp.tls import _shake_hands
from tests.protocol.helpers import SECRETS, TLS_KEY
from tests.sim.server.raw_host import HOST, RawHost
from tests.transport.helpers import secured
from tests.transport.sockets import until

REQUIRED = 0x191


@pytest.fixture(scope="module")
def served():
    with (
        secured(*SECRETS[1:3]) as served,
        Device.open(served.url, options=Options(dhchap_secret=SECRETS[1])) as served.bystander,
    ):
        yield served


@pytest.fixture
def target(served):
    """After each test, a bystander must still be served, and block 0 must be as it was."""
    served.notes.clear()
    yield served
    assert served.bystander.require(Read(nsid=1), read=512).data.startswith(b"ns0001 lba")


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(connection, "STALL_SECONDS", 0.5)
    monkeypatch.setattr(connection, "_TICK_SECONDS", 0.02)


def connected(target, both_ways=False, **fields):
    host = RawHost(target).greet()
    dw0 = host.connect(**fields).dw0
    assert dw0 >> 16 == 2  # ATR
    host.cntlid = dw0 & 0xFFFF
    keys = target.keys.host, target.keys.controller if both_ways else None
    host.transaction = HostTransaction(HOST, target.fabric.nqn, *keys)
    return host


def exchange(host, message):
    assert host.ask(AuthenticationSend(tl=len(message)), message).status.ok
    assert host.ask(AuthenticationReceive(al=4096), length=4096).status.ok
    return host.data


def reply_of(host):
    return host.transaction.reply(exchange(host, host.transaction.negotiate()))


def property_status(host):
    return host.ask(PropertyGet(ofst=0x1C)).status.code


@pytest.mark.parametrize("fields", [{}, {"subnqn": DISCOVERY_NQN}])
def test_no_admin_command_runs_before_authentication(target, fields):
    host = connected(target, **fields)
    for command in (PropertyGet(ofst=0x1C), PropertySet(ofst=0x14, value=1), Sqe(opcode=0x18)):
        assert host.ask(command).status.code == REQUIRED
    assert host.ask(Identify(cns=1), length=4096).status.code == REQUIRED
    assert not hasattr(host, "data")


def test_an_io_queue_must_authenticate_for_itself(target):
    admin = connected(target)
    assert RawHost(target).greet().connect(qid=1, cntlid=admin.cntlid).status.code == 0x00C
    exchange(admin, reply_of(admin))
    admin.configure(0x46_0061)
    host = connected(target, qid=1, cntlid=admin.cntlid)
    assert host.ask(Write(nsid=1), bytes(512)).status.code == REQUIRED
    assert host.ask(Write(nsid=1, nlb=63), length=32768).status.code == REQUIRED
    assert host.ask(Read(nsid=1), length=512).status.code == REQUIRED
    exchange(host, reply_of(host))
    assert host.ask(Read(nsid=1), length=512).status.ok


def test_both_ways_ends_only_with_success2(target):
    host = connected(target, both_ways=True)
    last = host.transaction.finish(exchange(host, reply_of(host)))
    assert property_status(host) == REQUIRED
    assert host.ask(AuthenticationSend(tl=len(last)), last).status.ok
    assert property_status(host) == 0


def test_a_replayed_reply_gets_nothing(target):
    first, second = connected(target), connected(target)
    reply = reply_of(first)
    assert exchange(first, reply)[:2] == b"\1\3"
    exchange(second, first.transaction.negotiate())
    assert exchange(second, reply)[:8] == b"\0\xf1\0\0" + reply[4:6] + b"\1\1"
    assert second.take() is None


def test_a_host_may_authenticate_again_and_loses_its_queue_if_that_fails(target):
    host = connected(target)
    exchange(host, reply_of(host))
    reply = reply_of(host)
    assert property_status(host) == 0
    assert exchange(host, reply)[:2] == b"\1\3"
    reply_of(host)
    assert exchange(host, reply)[:2] == b"\0\xf1"
    assert host.take() is None


def with_value(value):
    return lambda reply: reply[:80] + value.to_bytes(256, "big")


@pytest.mark.parametrize(
    ("change", "explanation"),
    [
        *((with_value(value), 6) for value in (0, 1, prime(1) - 1, prime(1))),
        (lambda reply: reply[:10] + b"\0\0" + reply[12:80], 6),  # no DH value
        (lambda reply: reply[:6] + b"\0" + reply[7:], 6),  # a response of no bytes
        (lambda reply: reply[:40], 6),
        (lambda reply: reply[:4] + bytes([reply[4] ^ 1]) + reply[5:], 6),
        (lambda reply: b"\1\4" + reply[2:16], 7),  # Success2 at once
        (lambda reply: b"\1", 7),
    ],
)
def test_a_broken_reply_gets_a_failure_and_nothing_else(target, change, explanation):
    host = connected(target)
    message = change(reply_of(host))
    assert host.ask(AuthenticationSend(tl=len(message)), message).status.ok
    assert property_status(host) == REQUIRED
    host.ask(AuthenticationReceive(al=8), length=8)
    assert (host.data[:2], host.data[7], host.take()) == (b"\0\xf1", explanation, None)
    until(lambda: any("authentication failed" in note for note in target.notes))


@pytest.mark.parametrize(
    ("at", "value", "explanation"), [(6, 1, 3), (8, 2, 2), (10, 0, 4), (11, 0, 5)]
)
def test_an_offer_that_will_not_do_is_explained(target, at, value, explanation):
    host = connected(target)
    offer = bytearray(host.transaction.negotiate())
    offer[at] = value
    assert exchange(host, bytes(offer))[7] == explanation


def test_a_handshake_that_never_ends_is_dropped_however_busy(target, impatient):
    host = connected(target)
    with pytest.raises((AttributeError, OSError)):  # there is no completion any more
        for _ in range(100_000):
            exchange(host, host.transaction.negotiate())
    until(lambda: any("did not authenticate within" in note for note in target.notes))


@pytest.mark.parametrize("sent", [b"", b"\x16\x03\x01\x02\x00\x01", b"\x16\x03\x01\x00\x04abcd"])
def test_a_stalled_or_broken_tls_handshake_holds_up_nobody(impatient, sent):
    with (
        secured(tls=TLS_KEY) as target,
        socket.create_connection((target.host, target.port), 10) as peer,
    ):
        peer.sendall(sent)
        with Device.open(target.url, options=Options(tls_key=TLS_KEY)) as device:
            assert len(peer.recv(4096)) <= 7  # at most an alert
            until(lambda: any("Dropped" in note for note in target.notes))
            device.require(Read(nsid=1), read=512)


class SecuredSocket:
    """As much of a socket as RawHost needs, under TLS."""

    def __init__(self, plain, offer):
        self._stream = _shake_hands(plain, HostSession(offer, "sha256"), 10)
        self.close = plain.close

    def sendall(self, data):
        self._stream.unsent.append(data)
        self._stream.flush()

    def recv(self, _size):
        stream = self._stream
        assert stream.wait(10) and stream.fill()
        data = bytes(stream.received[stream.start : stream.end])
        stream.start = stream.end
        return data


def test_connect_must_name_the_host_of_the_tls_identity():
    with secured(tls=TLS_KEY) as target:
        host = RawHost(target)
        offer = psk.derive(target.keys.tls, HOST, target.fabric.nqn, 1, compat=False)
        host.socket = SecuredSocket(host.socket, offer)
        assert host.greet().connect(hostnqn="nqn.other").status.code == 0x184
        assert host.connect().status.ok
