"""The short way to a plain command's record gives what the general way gives."""

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from nvmecopy.capture.identify_cache import DecodeHints
from nvmecopy.capture.plain import PlainRecord
from nvmecopy.capture.reader import decode_all
from nvmecopy.cli.render.record_summary import summarize
from nvmecopy.errors import InputError
from nvmecopy.protocol.commands.io import Compare, Read, Write, WriteZeroes
from tests.capture.wire import SMALL, conversation, copy

HINTS = DecodeHints(namespaces={1: SMALL, 2: SMALL.replace(dps=1), 3: SMALL.replace(nsattr=1)})
NSID, LBA, NLB = st.sampled_from([1, 1, 1, 2, 3, 4, 0]), st.integers(0, 66), st.integers(0, 6)
# Mostly no bit, so that most commands are plain or nearly so.
STRAY = st.sampled_from([0] * 1024 + [1 << bit for bit in range(8, 512)])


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


def test_the_records_before_the_damage_come_before_the_error():
    found = []
    with pytest.raises(InputError, match="damaged"):
        found.extend(decode_all([conversation(EDGES) + b"\xff" * 16]))
    assert len(found) == 6 + len(EDGES)
