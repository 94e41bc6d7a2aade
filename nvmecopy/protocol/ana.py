"""Asymmetric Namespace Access (ANA): its states and its log page."""

import struct
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

from nvmecopy.protocol.wire import Wire, bits, number


class AnaState(IntEnum):
    """How well a controller reaches the namespaces of an ANA group."""

    OPTIMIZED = 0x1
    NON_OPTIMIZED = 0x2
    INACCESSIBLE = 0x3
    PERSISTENT_LOSS = 0x4
    CHANGE = 0xF


ANA_STATES = {state.name.lower().replace("_", "-"): state for state in AnaState}  # Linux's names
# The path status that I/O gets in each state that allows none.
ANA_STATUSES = {
    AnaState.PERSISTENT_LOSS: 0x301,
    AnaState.INACCESSIBLE: 0x302,
    AnaState.CHANGE: 0x303,
}


class AnaHeader(Wire):
    """The start of Asymmetric Namespace Access, log 0Ch. Its groups follow."""

    SIZE = 16

    chgcnt: int = number(0, 8, "Change Count")
    ngrps: int = number(8, 2, "Number of ANA Group Descriptors")


class AnaDescriptor(Wire):
    """The start of one group in the ANA log. Its NSIDs follow, four bytes each."""

    SIZE = 32

    grpid: int = number(0, 4, "ANA Group Identifier")
    nnsids: int = number(4, 4, "Number of NSIDs")
    chgcnt: int = number(8, 8, "Change Count")
    state: int = bits(16, 3, 0, "ANA State")


class AnaGroup(NamedTuple):
    """Namespaces that change their ANA state together."""

    group: int
    state: int  # an AnaState, unless it is reserved
    nsids: tuple[int, ...]


def encode_ana_log(groups: Sequence[AnaGroup], change_count: int) -> bytes:
    """Return the log. Its groups have no change counts of their own, which is allowed."""
    parts = [bytes(AnaHeader(chgcnt=change_count, ngrps=len(groups)))]
    for group, state, nsids in groups:
        parts.append(bytes(AnaDescriptor(grpid=group, nnsids=len(nsids), state=state)))
        parts += [nsid.to_bytes(4, "little") for nsid in nsids]
    return b"".join(parts)


def decode_ana_log(raw: bytes) -> list[AnaGroup]:
    """Return the groups of an ANA log, as far as `raw` holds them whole."""
    groups = []
    at = AnaHeader.SIZE
    for _ in range(AnaHeader.from_bits(int.from_bytes(raw[:at], "little")).ngrps):
        start = at + AnaDescriptor.SIZE
        group = AnaDescriptor.from_bits(int.from_bytes(raw[at:start], "little"))
        at = start + 4 * group.nnsids
        if at > len(raw):
            break
        nsids = struct.unpack_from(f"<{group.nnsids}I", raw, start)
        groups.append(AnaGroup(group.grpid, group.state, nsids))
    return groups
