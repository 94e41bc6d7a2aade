"""DH-HMAC-CHAP, against a transaction between Linux's host and Linux's target."""

import hashlib
import secrets

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nvmecopy.protocol.fabrics import dhchap
from nvmecopy.protocol.fabrics.auth_messages import describe_message
from nvmecopy.protocol.fabrics.dhchap import (
    AuthError,
    ControllerTransactions,
    DhchapTerms,
    HostTransaction,
)
from nvmecopy.protocol.fabrics.keys import DHCHAP_FORMAT, parse_key
from tests.helpers import CAPTURES
from tests.protocol.helpers import HOST, LAB, SECRETS, frame, linux_streams

PARTIES = (HOST, LAB, *(parse_key(text, DHCHAP_FORMAT, "") for text in SECRETS[1:3]))
TERMS = DhchapTerms([2], [0])
SENT, RECEIVED = ([p.data for p in frame(s) if p.data] for s in linux_streams("linux-dhchap.pcap"))
NEGOTIATE, REPLY, SUCCESS2 = SENT[1:4]
CHALLENGE, SUCCESS1 = (message[:64] for message in RECEIVED[:2])


def draw(monkeypatch, challenge, message):
    """Make our random values those that Linux drew."""
    monkeypatch.setattr(secrets, "token_bytes", lambda _: challenge)
    monkeypatch.setattr(secrets, "randbelow", lambda _: int.from_bytes(message[4:6], "little"))
    seqnum = int.from_bytes(message[12:16], "little")
    monkeypatch.setattr(dhchap, "_sequence_number", lambda: seqnum)


def test_our_host_says_what_linux_said(monkeypatch):
    draw(monkeypatch, REPLY[64:112], REPLY)
    host = HostTransaction(*PARTIES)
    assert host.negotiate() == NEGOTIATE
    assert host.reply(CHALLENGE) == REPLY
    assert host.finish(SUCCESS1) == SUCCESS2


def test_our_controller_says_what_linux_said(monkeypatch):
    draw(monkeypatch, CHALLENGE[16:], CHALLENGE)
    controller = ControllerTransactions(*PARTIES, TERMS)
    for sent, expected in ((NEGOTIATE, CHALLENGE), (REPLY, SUCCESS1)):
        controller.send(sent)
        assert (controller.receive(), controller.authenticated) == (expected, False)
    controller.send(SUCCESS2)
    assert controller.authenticated


def test_the_primes_are_those_of_openssl():
    """As the start of the SHA-256 of their hexadecimal digits."""
    found = [hashlib.sha256(b"%X" % dhchap.prime(n)).hexdigest()[:16] for n in range(1, 6)]
    assert " ".join(found) == (
        "c95b44c4ecbac608 0222522aef2c6e5d 8c770ab0061d5af2 649060de9f7c56b1 d5fd376dd0099b81"
    )


def test_messages_are_named():
    described = [describe_message(m) for m in (NEGOTIATE, CHALLENGE, REPLY, SUCCESS1, SUCCESS2)]
    assert [text.partition(",")[0] for text in described] == [
        "AUTH_Negotiate",
        *(f"DH-HMAC-CHAP_{name}" for name in ("Challenge", "Reply", "Success1", "Success2")),
    ]
    assert described[1].endswith(": hash sha384, group null.")
    assert describe_message(bytes.fromhex("00f1000007000104")) == (
        "AUTH_Failure1, transaction 7: hash function not usable."
    )


MESSAGES = st.sampled_from([NEGOTIATE, CHALLENGE, REPLY, SUCCESS1, SUCCESS2])
DAMAGED = st.builds(
    lambda message, at, junk, size: (message[:at] + junk + message[at + len(junk) :])[:size],
    MESSAGES,
    st.integers(0, 16),
    st.binary(max_size=2),
    st.integers(0, 200),
)


@given(st.lists(st.none() | MESSAGES | DAMAGED, max_size=8))
def test_no_series_of_old_or_damaged_messages_authenticates(steps):
    controller = ControllerTransactions(*PARTIES, TERMS)
    for message in steps:
        describe_message(controller.receive() if message is None else message)
        if message is not None:
            controller.send(message)
        assert not controller.authenticated


@given(DAMAGED)
def test_no_old_or_damaged_message_proves_a_controller(message):
    host = HostTransaction(*PARTIES)
    t_id = host.negotiate()[4:6]
    host.reply(CHALLENGE[:4] + t_id + CHALLENGE[6:])
    with pytest.raises(AuthError):
        host.finish(message[:4] + t_id + message[6:])


def test_decode_names_the_messages_and_explains_connect(nvmecopy):
    shown = nvmecopy("decode", CAPTURES / "linux-dhchap.pcap").out
    assert "controller 1; the target requires authentication" in shown
    assert "DH-HMAC-CHAP_Challenge, transaction 0: hash sha384, group null" in shown
