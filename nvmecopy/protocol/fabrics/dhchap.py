"""DH-HMAC-CHAP, for the host and for the controller. No I/O: messages in, messages out.

The host offers hashes and Diffie-Hellman groups (Negotiate). The controller picks one of each and
sends a random challenge (Challenge). The host answers with an HMAC of it under its secret, and may
add a challenge of its own (Reply). The controller accepts, and answers that one (Success1), which
the host accepts in turn (Success2). Unless the group is null, the DH secret is mixed into each
challenge, so that someone who only listens cannot test guesses of a secret.
"""

from __future__ import annotations

import hashlib
import hmac
import secrets
import struct
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple, TypeVar

from nvmecopy.errors import TransportError
from nvmecopy.protocol.fabrics.auth_messages import (
    DHCHAP,
    GROUPS,
    MESSAGE_NAMES,
    AuthFailure,
    AuthMessage,
    Challenge,
    ChallengeReply,
    Explanation,
    Kind,
    Negotiate,
    ProtocolDescriptor,
    Success1,
    Success2,
    explain,
)
from nvmecopy.protocol.fabrics.keys import HASHES, Key

# RFC 7919 defines each prime by its bits and by what is added to the digits of e.
_PRIMES = {
    1: (2048, 560316),
    2: (3072, 2625351),
    3: (4096, 5736041),
    4: (6144, 15705020),
    5: (8192, 10965728),
}
_EXPONENT_BITS = 512  # RFC 7919 asks for 400 in its largest group
_M = TypeVar("_M", bound=AuthMessage)


class AuthError(TransportError):
    """A transaction failed. The message is a clause about the peer: "sent a wrong response"."""

    def __init__(self, message: str, explanation: int, *, by_peer: bool = False) -> None:
        super().__init__(message, sent=False)
        self.explanation = explanation
        self.by_peer = by_peer  # the peer gave up, so it need not be told


@cache
def prime(group: int) -> int:
    """Return the modulus of a finite-field group, whose generator is 2."""
    bits, addend = _PRIMES[group]
    # RFC 7919 has p = 2^b - 2^(b-64) + (floor(2^(b-130) * e) + X) * 2^64 - 1. The series of 1/n!
    # gives e, here in fixed point with spare bits that take the rounding.
    spare = 64
    term = 1 << (bits - 130 + spare)
    scaled_e = 0
    n = 0
    while term:
        scaled_e += term
        n += 1
        term //= n
    middle = (scaled_e >> spare) + addend
    return (1 << bits) - (1 << (bits - 64)) + (middle << 64) - 1


class _DiffieHellman:
    """One side's part in one exchange. In the null group every value is empty."""

    def __init__(self, group: int) -> None:
        self._group = group
        self._size = _PRIMES[group][0] // 8 if group else 0
        self._private = secrets.randbits(_EXPONENT_BITS) | 1 << _EXPONENT_BITS
        self.public = self._raise(2) if group else b""

    def _raise(self, base: int) -> bytes:
        return pow(base, self._private, prime(self._group)).to_bytes(self._size, "big")

    def shared(self, public: bytes) -> bytes:
        """Return the secret that both sides arrive at, given the peer's public value."""
        if not self._group and not public:
            return b""
        # The primes are safe ones, so the range shuts out the only small subgroup (RFC 7919, 5.1).
        # A short value is allowed because SPDK has sent them without their leading zeros.
        value = int.from_bytes(public, "big")
        if len(public) > self._size or not 1 < value < prime(self._group) - 1:
            raise AuthError("sent an invalid DH value", Explanation.INCORRECT_PAYLOAD)
        return self._raise(value)


class Transcript(NamedTuple):
    """What both responses of one transaction depend on."""

    hostnqn: str
    subnqn: str
    t_id: int
    hash: str
    shared: bytes

    def response(self, key: Key, challenge: bytes, seqnum: int, *, host: bool) -> bytes:
        """Compute the host's or the controller's response to a challenge."""
        if host:
            role = "HostHost"
            own = self.hostnqn
            other = self.subnqn
        else:
            role = "Controller"
            own = self.subnqn
            other = self.hostnqn
        secret = key.secret
        if key.hash:
            secret = hmac.digest(secret, f"{own}NVMe-over-Fabrics".encode(), HASHES[key.hash])
        if self.shared:
            mixer = hashlib.new(self.hash, self.shared).digest()
            challenge = hmac.digest(mixer, challenge, self.hash)
        numbers = struct.pack("<IHB", seqnum, self.t_id, 0)  # the last is SC_C
        names = f"{role}{own}\0{other}".encode()
        return hmac.digest(secret, challenge + numbers + names, self.hash)


def _sequence_number() -> int:
    return 1 + secrets.randbelow(0xFFFF_FFFF)  # 0 means that there is no challenge


def _read(layout: type[_M], raw: bytes, t_id: int | None) -> _M:
    """Decode the message that is due, or raise AuthError."""
    kind = int.from_bytes(raw[:2], "little")
    due = layout().kind
    if kind in (Kind.FAILURE1, Kind.FAILURE2) and len(raw) >= AuthFailure.SIZE:
        reason = AuthFailure.decode(raw[: AuthFailure.SIZE]).rcodeex
        raise AuthError(f"reported: {explain(reason)}", reason, by_peer=True)
    if kind != due:
        sent = MESSAGE_NAMES.get(kind, "an unknown message")
        message = f"sent {sent} in place of {MESSAGE_NAMES[due]}"
        raise AuthError(message, Explanation.INCORRECT_PROTOCOL_MESSAGE)
    found = layout.decode(_cut(raw, 0, layout.SIZE)[0])
    if t_id is not None and found.t_id != t_id:
        raise AuthError("sent a message of another transaction", Explanation.INCORRECT_PAYLOAD)
    return found


def _cut(raw: bytes, start: int, *sizes: int) -> list[bytes]:
    """Return the values of these sizes that follow each other from `start`."""
    if start + sum(sizes) > len(raw):
        raise AuthError("sent a message that is cut short", Explanation.INCORRECT_PAYLOAD)
    values = []
    for size in sizes:
        values.append(raw[start : start + size])
        start += size
    return values


def _check_length(hl: int, name: str) -> None:
    if hl != hashlib.new(name).digest_size:
        raise AuthError(f"gave {name} a length of {hl} bytes", Explanation.INCORRECT_PAYLOAD)


class HostTransaction:
    """The host's side of one transaction: `negotiate`, `reply` and `finish`, in this order."""

    def __init__(self, hostnqn: str, subnqn: str, key: Key, controller_key: Key | None) -> None:
        self._nqns = hostnqn, subnqn
        self._key = key
        self._controller_key = controller_key
        self._t_id = secrets.randbelow(0x1_0000)
        self._expected = b""  # of the controller

    def negotiate(self) -> bytes:
        offer = ProtocolDescriptor(
            halen=len(HASHES), dhlen=len(GROUPS), hashes=bytes([*HASHES]), groups=bytes([*GROUPS])
        )
        return bytes(Negotiate(t_id=self._t_id, napd=1)) + bytes(offer)

    def reply(self, raw: bytes) -> bytes:
        """Answer the controller's Challenge."""
        asked = _read(Challenge, raw, self._t_id)
        if asked.hashid not in HASHES:
            raise AuthError("chose an unknown hash", Explanation.HASH_FUNCTION_NOT_USABLE)
        if asked.dhgid not in GROUPS:
            raise AuthError("chose an unknown DH group", Explanation.DH_GROUP_NOT_USABLE)
        _check_length(asked.hl, HASHES[asked.hashid])
        challenge, public = _cut(raw, Challenge.SIZE, asked.hl, asked.dhvlen)
        ours = _DiffieHellman(asked.dhgid)
        transcript = Transcript(*self._nqns, self._t_id, HASHES[asked.hashid], ours.shared(public))
        response = transcript.response(self._key, challenge, asked.seqnum, host=True)
        reply = ChallengeReply(t_id=self._t_id, hl=asked.hl, dhvlen=len(ours.public))
        own = bytes(asked.hl)
        if self._controller_key:
            own = secrets.token_bytes(asked.hl)
            reply = reply.replace(cvalid=1, seqnum=_sequence_number())
            self._expected = transcript.response(
                self._controller_key, own, reply.seqnum, host=False
            )
        return bytes(reply) + response + own + ours.public

    def finish(self, raw: bytes) -> bytes | None:
        """Check the controller's Success1, and return the Success2 to send, if one is due."""
        success = _read(Success1, raw, self._t_id)
        if not self._controller_key:
            return None
        response = _cut(raw, Success1.SIZE, success.hl)[0] if success.rvalid else b""
        if not hmac.compare_digest(response, self._expected):
            message = "sent a wrong response" if response else "sent no response"
            raise AuthError(message, Explanation.AUTHENTICATION_FAILED)
        return bytes(Success2(t_id=self._t_id))

    def failure(self, error: AuthError) -> bytes:
        """Make the Failure2 that tells the controller why the host gives up."""
        return bytes(AuthFailure(kind=Kind.FAILURE2, t_id=self._t_id, rcodeex=error.explanation))


class DhchapTerms(NamedTuple):
    """The hashes and groups that a controller accepts, the one that it likes best first."""

    hashes: Sequence[int] = (1, 2, 3)
    groups: Sequence[int] = (1, 2, 3, 4, 5, 0)


class ControllerTransactions:
    """The controller's side on one queue. A host may authenticate again whenever it likes."""

    def __init__(
        self, hostnqn: str, subnqn: str, key: Key, controller_key: Key | None, terms: DhchapTerms
    ) -> None:
        self.authenticated = False
        self.error: AuthError | None = None  # final
        self._nqns = hostnqn, subnqn
        self._key = key
        self._controller_key = controller_key
        self._terms = terms
        self._t_id = 0
        self._due = Kind.NEGOTIATE  # the next message, from either side
        self._outgoing = b""
        self._both_ways = False

    def send(self, raw: bytes) -> None:
        """Take the data of an Authentication Send. A fault shows in `error`."""
        if self.error:
            return
        starts_over = raw[:2] == bytes(2)  # a Negotiate, which is in turn at any time
        try:
            if self._due == Kind.REPLY and not starts_over:
                self._check_reply(raw)
            elif self._due == Kind.SUCCESS2 and not starts_over:
                _read(Success2, raw, self._t_id)
                self.authenticated = True
                self._due = Kind.NEGOTIATE
            else:
                self._negotiate(raw)
        except AuthError as error:
            self.authenticated = False
            self.error = error

    def receive(self) -> bytes:
        """Return the data for an Authentication Receive."""
        if not self.error and self._due not in (Kind.CHALLENGE, Kind.SUCCESS1):
            message = "asked for a message when none was due"
            self.error = AuthError(message, Explanation.INCORRECT_PROTOCOL_MESSAGE)
        if self.error:
            self.authenticated = False
            reason = self.error.explanation
            return bytes(AuthFailure(kind=Kind.FAILURE1, t_id=self._t_id, rcodeex=reason))
        if self._due == Kind.CHALLENGE:
            self._due = Kind.REPLY
        elif self._both_ways:
            self._due = Kind.SUCCESS2
        else:
            self.authenticated = True
            self._due = Kind.NEGOTIATE
        return self._outgoing

    def _negotiate(self, raw: bytes) -> None:
        """Choose from what the host offers, and make the Challenge."""
        opening = _read(Negotiate, raw, None)
        self._t_id = opening.t_id
        if opening.sc_c:
            message = "asked for secure channel concatenation, which this target does not have"
            raise AuthError(message, Explanation.SECURE_CHANNEL_CONCATENATION_MISMATCH)
        listed = ProtocolDescriptor.decode_all(raw[Negotiate.SIZE :])[: opening.napd]
        offer = next((each for each in listed if each.authid == DHCHAP), None)
        if offer is None:
            raise AuthError("did not offer DH-HMAC-CHAP", Explanation.PROTOCOL_NOT_USABLE)
        hashes = [each for each in self._terms.hashes if each in offer.hashes[: offer.halen]]
        groups = [each for each in self._terms.groups if each in offer.groups[: offer.dhlen]]
        if not hashes:
            raise AuthError("offered no accepted hash", Explanation.HASH_FUNCTION_NOT_USABLE)
        if not groups:
            raise AuthError("offered no accepted DH group", Explanation.DH_GROUP_NOT_USABLE)
        self._ours = _DiffieHellman(groups[0])
        self._challenge = secrets.token_bytes(hashlib.new(HASHES[hashes[0]]).digest_size)
        self._asked = Challenge(
            t_id=self._t_id,
            hl=len(self._challenge),
            hashid=hashes[0],
            dhgid=groups[0],
            dhvlen=len(self._ours.public),
            seqnum=_sequence_number(),
        )
        self._outgoing = bytes(self._asked) + self._challenge + self._ours.public
        self._due = Kind.CHALLENGE

    def _check_reply(self, raw: bytes) -> None:
        """Check the host's response, and make the Success1."""
        reply = _read(ChallengeReply, raw, self._t_id)
        name = HASHES[self._asked.hashid]
        _check_length(reply.hl, name)
        response, theirs, public = _cut(raw, reply.SIZE, reply.hl, reply.hl, reply.dhvlen)
        transcript = Transcript(*self._nqns, self._t_id, name, self._ours.shared(public))
        expected = transcript.response(self._key, self._challenge, self._asked.seqnum, host=True)
        failed = Explanation.AUTHENTICATION_FAILED
        if not hmac.compare_digest(response, expected):
            raise AuthError("sent a wrong response, so its secret is not ours", failed)
        self._both_ways = bool(reply.cvalid)
        answer = b""
        if self._both_ways:
            if self._controller_key is None:
                raise AuthError("challenged the controller, which has no secret", failed)
            if theirs == self._challenge:
                raise AuthError("sent our own challenge back", failed)
            answer = transcript.response(self._controller_key, theirs, reply.seqnum, host=False)
        success = Success1(t_id=self._t_id, hl=reply.hl, rvalid=int(self._both_ways))
        self._outgoing = bytes(success) + answer
        self._due = Kind.SUCCESS1
