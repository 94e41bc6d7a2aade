"""The messages of in-band authentication, which Authentication Send and Receive carry."""

from __future__ import annotations

from enum import IntEnum

from nvmecopy.protocol.fabrics.keys import HASHES
from nvmecopy.protocol.wire import Wire, blob, choice, number

# The Diffie-Hellman groups, by the number that messages use.
GROUPS = {0: "null", 1: "ffdhe2048", 2: "ffdhe3072", 3: "ffdhe4096", 4: "ffdhe6144", 5: "ffdhe8192"}
DHCHAP = 1  # as AuthID


class Kind(IntEnum):
    """A message's first two bytes: AUTH_TYPE, and above it AUTH_ID."""

    NEGOTIATE = 0x0000
    FAILURE2 = 0xF000
    FAILURE1 = 0xF100
    CHALLENGE = 0x0101
    REPLY = 0x0201
    SUCCESS1 = 0x0301
    SUCCESS2 = 0x0401


class Explanation(IntEnum):
    """Why a side gave up."""

    AUTHENTICATION_FAILED = 1
    PROTOCOL_NOT_USABLE = 2
    SECURE_CHANNEL_CONCATENATION_MISMATCH = 3
    HASH_FUNCTION_NOT_USABLE = 4
    DH_GROUP_NOT_USABLE = 5
    INCORRECT_PAYLOAD = 6
    INCORRECT_PROTOCOL_MESSAGE = 7


MESSAGE_NAMES: dict[int, str] = {
    Kind.NEGOTIATE: "AUTH_Negotiate",
    Kind.FAILURE2: "AUTH_Failure2",
    Kind.FAILURE1: "AUTH_Failure1",
    Kind.CHALLENGE: "DH-HMAC-CHAP_Challenge",
    Kind.REPLY: "DH-HMAC-CHAP_Reply",
    Kind.SUCCESS1: "DH-HMAC-CHAP_Success1",
    Kind.SUCCESS2: "DH-HMAC-CHAP_Success2",
}
explain = choice({each: each.name.lower().replace("_", " ") for each in Explanation})


def _kind(kind: Kind) -> int:
    field: int = number(0, 2, "Message Type and Identifier", choice(MESSAGE_NAMES), default=kind)
    return field


class AuthMessage(Wire):
    """What every message starts with. Challenges, responses and DH values follow the layouts."""

    SIZE = 6

    kind: int = _kind(Kind.NEGOTIATE)
    t_id: int = number(4, 2, "Transaction Identifier")


class Negotiate(AuthMessage):
    """The host's opening. NAPD protocol descriptors follow."""

    SIZE = 8

    sc_c: int = number(6, 1, "Secure Channel Concatenation")
    napd: int = number(7, 1, "Number of Authentication Protocol Descriptors")


class ProtocolDescriptor(Wire):
    """The hashes and groups that a host offers."""

    SIZE = 64

    authid: int = number(0, 1, "Authentication Protocol Identifier", default=DHCHAP)
    halen: int = number(2, 1, "Hash List Length")
    dhlen: int = number(3, 1, "DH Group List Length")
    hashes: bytes = blob(4, 30, "Hash Identifiers")
    groups: bytes = blob(34, 30, "DH Group Identifiers")


class Challenge(AuthMessage):
    """The controller's challenge and then its DH value follow."""

    SIZE = 16

    kind: int = _kind(Kind.CHALLENGE)
    hl: int = number(6, 1, "Hash Length")
    hashid: int = number(8, 1, "Hash Identifier", choice(HASHES))
    dhgid: int = number(9, 1, "DH Group Identifier", choice(GROUPS))
    dhvlen: int = number(10, 2, "DH Value Length")
    seqnum: int = number(12, 4, "Sequence Number")


class ChallengeReply(AuthMessage):
    """The host's response, its own challenge or zeros, and its DH value follow."""

    SIZE = 16

    kind: int = _kind(Kind.REPLY)
    hl: int = number(6, 1, "Hash Length")
    cvalid: int = number(8, 1, "Challenge Valid")
    dhvlen: int = number(10, 2, "DH Value Length")
    seqnum: int = number(12, 4, "Sequence Number")


class Success1(AuthMessage):
    """The controller accepts the host. Its response follows, if the host challenged it."""

    SIZE = 16

    kind: int = _kind(Kind.SUCCESS1)
    hl: int = number(6, 1, "Hash Length")
    rvalid: int = number(8, 1, "Response Valid")


class Success2(AuthMessage):
    """The host accepts the controller."""

    SIZE = 16

    kind: int = _kind(Kind.SUCCESS2)


class AuthFailure(AuthMessage):
    """Failure1 from the controller, or Failure2 from the host."""

    SIZE = 8

    rcode: int = number(6, 1, "Reason Code", default=1)
    rcodeex: int = number(7, 1, "Reason Code Explanation", explain)


def describe_message(raw: bytes) -> str:
    """Name a message and its terms, but none of its challenges and responses."""
    padded = raw.ljust(Challenge.SIZE, b"\0")
    head = AuthMessage.decode(padded[: AuthMessage.SIZE])
    if len(raw) < AuthFailure.SIZE or head.kind not in MESSAGE_NAMES:
        return "An unknown authentication message."
    terms = ""
    if head.kind == Kind.NEGOTIATE:
        for offer in ProtocolDescriptor.decode_all(raw[Negotiate.SIZE :])[:1]:
            names = [*map(choice(HASHES), offer.hashes[: offer.halen])]
            names += map(choice(GROUPS), offer.groups[: offer.dhlen])
            terms = f": the host offers {', '.join(names) or 'nothing'}"
    elif head.kind == Kind.CHALLENGE:
        chosen = Challenge.decode(padded[: Challenge.SIZE])
        terms = f": hash {choice(HASHES)(chosen.hashid)}, group {choice(GROUPS)(chosen.dhgid)}"
    elif head.kind == Kind.REPLY:
        both = ChallengeReply.decode(padded[: ChallengeReply.SIZE]).cvalid
        terms = ": the host challenges the controller too" if both else ": one way"
    elif head.kind in (Kind.FAILURE1, Kind.FAILURE2):
        terms = f": {explain(AuthFailure.decode(raw[: AuthFailure.SIZE]).rcodeex)}"
    return f"{MESSAGE_NAMES[head.kind]}, transaction {head.t_id}{terms}."
