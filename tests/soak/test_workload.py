"""What a soak sends, seen on the wire: it repeats, it aims, and nothing in flight conflicts."""

from collections import Counter
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nvmecopy.errors import InputError
from nvmecopy.host.device import Device
from nvmecopy.protocol.commands.copy import Copy, decode_ranges, source_nsid
from nvmecopy.protocol.commands.io import BlockCommand, DatasetRange
from nvmecopy.protocol.opcodes import Io
from nvmecopy.soak.operation import OperationKind, Runs
from nvmecopy.soak.workload.mix import parse_mix
from tests.soak.helpers import LARGE, PLAIN, TYPE_1, WIDE, ZONED, profile, soak


def blocks(nsid, slba, count):
    return {(nsid, lba) for lba in range(slba, slba + count)}


class Seen:
    """A command decoded from its bytes, so that the tests do not take the workload's word."""

    def __init__(self, sent):
        self.sent = sent
        self.opcode = sent.sqe[0]
        self.reads = set()
        self.writes = set()
        self.ranges = ()
        command = BlockCommand.decode(sent.sqe)
        self.fua = command.fua
        if self.opcode == Io.COPY:
            copy = Copy.decode(sent.sqe)
            self.ranges = decode_ranges(copy, sent.payload)
            for each in self.ranges:
                self.reads |= blocks(source_nsid(copy, each), each.slba, each.count)
            self.writes = blocks(copy.nsid, copy.sdlba, sum(each.count for each in self.ranges))
        elif self.opcode == Io.DATASET_MANAGEMENT:
            extent = DatasetRange.decode(sent.payload)
            self.writes = blocks(command.nsid, extent.slba, extent.llb)
        elif self.opcode == Io.ZONE_MANAGEMENT_SEND:
            self.writes = blocks(command.nsid, command.slba, 400)
        elif self.opcode == Io.READ:
            self.reads = blocks(command.nsid, command.slba, command.count)
        elif self.opcode != Io.FLUSH:
            self.writes = blocks(command.nsid, command.slba, command.count)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    path = profile(tmp_path_factory.mktemp("soak"), PLAIN, PLAIN, TYPE_1, ZONED, WIDE, LARGE)
    with Device.open(f"sim:{path}") as device:
        done = soak(device, commands=3000, depth=8)
    assert done.error is None
    return done


@pytest.fixture(scope="module")
def seen(run):
    return [Seen(sent) for sent in run.history.commands]


@pytest.fixture(scope="module")
def together(seen):
    """Every pair of commands that were in flight at the same time."""
    pairs = []
    in_flight = []
    for new in seen:
        in_flight = [old for old in in_flight if old.sent.ended_at > new.sent.sent_at]
        pairs += [(old, new) for old in in_flight]
        in_flight.append(new)
    return pairs


def test_no_two_commands_in_flight_conflict(seen, together):
    assert len(together) > 2 * len(seen)
    for first, second in together:
        assert first.writes.isdisjoint(second.reads | second.writes)
        assert second.writes.isdisjoint(first.reads)
    assert all(each.reads.isdisjoint(each.writes) for each in seen)


def test_copies_in_flight_together_share_sources_and_write_side_by_side(together):
    copies = [(a, b) for a, b in together if a.opcode == b.opcode == Io.COPY]
    assert any(a.reads & b.reads for a, b in copies)
    after = [{(nsid, lba + 1) for nsid, lba in a.writes} & b.writes for a, b in copies]
    assert any(after)


def test_commands_aim_at_the_blocks_of_the_one_before(seen):
    in_order = sorted(seen, key=lambda each: each.sent.operation.number)
    follows = Counter((a.opcode, b.opcode) for a, b in pairwise(in_order) if a.writes & b.reads)
    for first in (Io.WRITE, Io.DATASET_MANAGEMENT, Io.WRITE_ZEROES, Io.COPY):
        assert follows[first, Io.COPY] >= 3
    assert follows[Io.COPY, Io.READ] > 100
    assert any(a.opcode == Io.COPY and a.reads & b.writes for a, b in pairwise(in_order))


def test_copies_take_every_format_handling_and_limit(run, seen):
    assert set(run.statistics.copies) == {
        *((0, way) for way in ("none", "pass", "replace")),
        *((1, way) for way in ("pass", "replace")),
        *((2, way) for way in ("none", "pass", "replace", "insert", "strip")),
        *((3, way) for way in ("pass", "replace", "insert", "strip")),
    }
    copies = [each for each in seen if each.opcode == Io.COPY]
    assert {each.fua for each in copies} == {False, True}
    assert max(len(each.ranges) for each in copies) == 8
    assert max(len(each.writes) for each in copies) == 96
    assert max(source.count for each in copies for source in each.ranges) == 32
    assert any(len({nsid for nsid, _ in each.reads}) > 1 for each in copies)
    assert run.statistics.by_kind[OperationKind.RESET_ZONE].latencies.count


@pytest.mark.parametrize(("wzsl", "most"), [(1, 16), (0, 128)])
def test_write_zeroes_reaches_wzsl_or_else_mdts_and_goes_no_further(tmp_path, wzsl, most):
    with Device.open(f"sim:{profile(tmp_path, PLAIN)}") as device:
        device.nvm_controller = device.nvm_controller.replace(wzsl=wzsl)
        done = soak(device, depth=1, mix={OperationKind.COPY: 1, OperationKind.WRITE_ZEROES: 3})
    zeroing = [Seen(sent) for sent in done.history.commands if sent.sqe[0] == Io.WRITE_ZEROES]
    assert max(len(each.writes) for each in zeroing) == most


def test_the_mix_sets_the_proportions(run):
    counts = {kind: each.latencies.count for kind, each in run.statistics.by_kind.items()}
    total = sum(counts.get(kind, 0) for kind in run.mix)
    for kind, weight in run.mix.items():
        assert counts.get(kind, 0) / total == pytest.approx(weight / 100, abs=0.04)
    assert run.statistics.reads_alone.latencies.count > 20
    assert run.statistics.reads_beside_copy.latencies.count > 20


def test_the_same_seed_gives_the_same_commands(tmp_path):
    def commands(seed):
        with Device.open(f"sim:{profile(tmp_path, PLAIN, TYPE_1)}") as device:
            history = soak(device, seed=seed, depth=4).history.commands
        return sorted((sent.operation.number, sent.sqe, sent.payload) for sent in history)

    assert commands(5) == commands(5) != commands(6)


runs = st.builds(lambda start, count: range(start, start + count), *[st.integers(0, 30)] * 2)


@given(st.lists(runs, max_size=6), runs.filter(bool))
def test_runs_are_a_set_of_blocks(added, asked):
    assert Runs(added).overlaps(asked) == any(set(each) & set(asked) for each in added)


def test_a_mix_is_read_however_it_is_spelled():
    mix = parse_mix(" Write_Zeroes : 1.5 , COPY=60%,read=0")
    assert list(mix.items()) == [(OperationKind.COPY, 60), (OperationKind.WRITE_ZEROES, 1.5)]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("copy", "as in copy=3"),
        ("copy=-1", "as in copy=3"),
        ("cpoy=1", "Did you mean 'copy'"),
        ("check=1", "not in the mix"),
        ("copy=1,copy=2", "twice"),
        ("copy=0", "every weight is 0"),
    ],
)
def test_a_bad_mix_is_refused(text, words):
    with pytest.raises(InputError, match=words):
        parse_mix(text)
