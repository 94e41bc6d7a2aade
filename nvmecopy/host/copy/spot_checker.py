"""The spot check of a run: reading back the first command of each kind, before the rest go out.

Kinds are told range by range. That of a range is its command's destination, format and PI handling,
its own namespace, the last other one before it, and whether it is the only range or the last.

Blocks that look right prove a kind only if a false success would have looked different. So what
that would leave is read beforehand: the old blocks, the other namespace's, and the source's own PI.
A kind that stays unproven is tried again, ever more rarely, and is named as unchecked in the end.
"""

import math
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from nvmecopy.errors import DeviceError, InputError
from nvmecopy.host.blocks import io
from nvmecopy.host.blocks.spot_check import SpotOutcome, explain_difference, false_success, is_blank
from nvmecopy.host.copy.executor import has_volatile_cache
from nvmecopy.host.copy.host_path import Chunk, PiError, assemble, chunks
from nvmecopy.host.copy.result import Position, may_follow_reset
from nvmecopy.host.device import Device
from nvmecopy.plan.plan import Plan, PlannedCopy
from nvmecopy.protocol.commands.copy import source_nsid
from nvmecopy.protocol.commands.io import BlockCommand, Read
from nvmecopy.protocol.protection.block_format import Blocks, pieces
from nvmecopy.protocol.protection.pi import PRACT
from nvmecopy.protocol.status import Code
from nvmecopy.text.wording import describe_extent

MAX_READS = 1024  # after these, a run takes up no new kind; after half of them, no second try
_EDGE = 8  # blocks at each end of a range
_HANDLING = slice(49, 52)  # the bytes of a Copy with its format, PRINFO and storage tag checks
_NO_PROOF = "The blocks would look the same after a false success, or were not read back."
_Kind = tuple[object, ...]


class _Sample(NamedTuple):
    """The blocks at one edge of a range, as the host knew them before the command."""

    kind: _Kind
    chunk: Chunk
    expected: Blocks | PiError  # an error, if the command ought to fail a check
    source: Blocks
    wrong: dict[str, Blocks]  # what a false success may leave, under the words for that


class SpotChecker:
    """Chooses commands, and reads them back. A Read that may have met a reset raises its error."""

    def __init__(self, device: Device) -> None:
        self.outcome: SpotOutcome | None = None  # of the blocks that were read back
        # For each kind that went out unproven: where it first did, and a sentence that says so.
        self.unproven: dict[_Kind, tuple[Position, str]] = {}
        self._device = device
        self._reads = 0
        self._commands = 0
        self._tries = Counter[_Kind]()
        self._due: dict[_Kind, float] = {}  # the number of the command at which to try it again

    def begin(self, index: int, plan: Plan) -> None:
        """Turn to the copy numbered `index`."""
        self._index = index
        self._plan = plan
        self._format = plan.namespaces[plan.nsid].format
        self._due_by_command: dict[bytes, float] = {}  # so that most steps need no decoding
        # The last entry that held. It holds too for the next steps through the same ranges.
        self._origins = list[int]()
        self._origins_due = 0.0

    def is_due(self, step: PlannedCopy) -> bool:
        """Whether the step must go alone, between `prepare` and `judge`. Every step comes here."""
        self._commands += 1
        if step.origins == self._origins and self._commands < self._origins_due:
            return False
        raw = step.descriptors
        size = step.layout.SIZE
        snsids = raw[:4] if len(raw) == size else b"".join([raw[n::size] for n in range(4)])
        due = self._due_by_command.get(key := step.sqe[_HANDLING] + snsids, 0)
        if due > self._commands:
            self._origins = step.origins
            self._origins_due = due
            return False
        ranges = list(self._ranges(step))
        self._why = ""
        if (due := min((self._due_at(r[0]) for r in ranges), default=math.inf)) <= self._commands:
            return True
        for kind, first, end, _ in ranges:
            self._leave_unproven(kind, step.copy.sdlba + first, end - first)
        if len(self._due_by_command) < MAX_READS:
            self._due_by_command[key] = due
        return False

    def prepare(self, step: PlannedCopy) -> list[_Sample]:
        """Sample the edges of the step's ranges, until each kind has a sample that can prove it."""
        samples = list[_Sample]()
        covered = set[_Kind]()
        for kind, first, end, other in self._ranges(step):
            taken = list[_Sample]()
            head = min(first + _EDGE, end)
            if kind not in covered and self._due_at(kind) <= self._commands:
                self._tries[kind] += 1
                # Eight tries follow at once, and then each gap is four times the last.
                self._due[kind] = self._commands + (4 ** self._tries[kind] >> 16)
                for start, stop in (first, head), (max(head, end - _EDGE), end):
                    parts = chunks(self._device, self._plan, step._replace(blocks=stop), start)
                    taken += filter(None, (self._sample(kind, chunk, other) for chunk in parts))
            samples += taken
            covered.update(sample.kind for sample in taken if self._can_prove(sample))
            if sum(sample.chunk.write.count for sample in taken) < end - first:
                self._leave_unproven(kind, step.copy.sdlba + first, end - first)
        return samples

    def judge(self, samples: list[_Sample], done: int, *, first_try: bool) -> str | None:
        """Say what is wrong within the copy's first `done` blocks. A retry can prove nothing."""
        proven = set()
        end = Position(self._index, done)
        for sample in samples:
            write = sample.chunk.write
            if write.slba + write.count > self._plan.sdlba + done:
                break
            if isinstance(sample.expected, PiError):
                return f"The controller reported success, but skipped a check. {sample.expected}"
            if not (found := self._read(write.nsid, write, sample.expected)):
                self._leave_unproven(sample.kind, write.slba, write.count)
            elif fault := self._fault(sample, found):
                return fault
            elif first_try and self._can_prove(sample):
                proven.add(sample.kind)
            self.outcome = self.outcome or SpotOutcome.PASSED
        self._due |= dict.fromkeys(proven, math.inf)
        self.unproven = {k: v for k, v in self.unproven.items() if k not in proven and v[0] < end}
        return None

    def _ranges(self, step: PlannedCopy) -> Iterator[tuple[_Kind, int, int, int]]:
        """Yield each range's kind, its two offsets, and the last other NSID before it, or 0."""
        copy = step.copy
        shared = (self._plan.nsid, step.sqe[_HANDLING])
        end = previous = other = 0
        for source in step.ranges:
            if (nsid := source_nsid(copy, source)) != previous:
                previous, other = nsid, previous
            first = end
            end = end + source.count
            yield (*shared, nsid, other, end == step.blocks, not copy.nr), first, end, other

    def _due_at(self, kind: _Kind) -> float:
        limit = MAX_READS // 2 if kind in self._tries else MAX_READS
        return self._due.get(kind, 0) if self._reads < limit else math.inf

    def _leave_unproven(self, kind: _Kind, slba: int, count: int) -> None:
        if kind not in self.unproven and self._due.get(kind) != math.inf:
            where = f"{describe_extent(slba, count)} of namespace {self._plan.nsid}"
            text = f"{where}, and later ranges of that kind. {self._why or _NO_PROOF}"
            self.unproven[kind] = Position(self._index, slba - self._plan.sdlba), text

    def _sample(self, kind: _Kind, chunk: Chunk, other: int) -> _Sample | None:
        plan = self._plan
        format = self._format
        write = chunk.write
        (read, _) = chunk.reads[0]
        parts = [part for each, _ in chunk.reads if (part := self._read(each.nsid, each))]
        if len(parts) < len(chunk.reads):
            return None
        source = Blocks.join(parts)
        checks = write.prinfo & ~PRACT
        if self._has_blank(source):
            # A controller need not check a deallocated block, whatever its PI reads like.
            reads = [(each.replace(prinfo=0, stc=False), origin) for each, origin in chunk.reads]
            chunk = chunk._replace(reads=reads)
            checks = 0
        try:
            expected = assemble(plan, chunk._replace(write=write.replace(prinfo=checks)), parts)
        except PiError as error:
            return _Sample(kind, chunk, error, source, {})
        if not all(io.carries_metadata(self._device, n) for n in plan.namespaces.values()):
            expected = Blocks(expected.data)
            if format.metadata_size:
                self._why = f"Only data was compared: {self._device.name} cannot carry the PI."
                self._leave_unproven((plan.nsid,), write.slba, write.count)
        if len(source.metadata) != len(expected.metadata):
            source = Blocks(source.data)
        # What cannot be read may look just like the right blocks.
        wrong = {"it left the old data": self._read(plan.nsid, write, expected) or expected}
        if other and read.slba + write.count <= plan.namespaces[other].size:
            stale = self._read(other, read.replace(nlb=write.nlb), expected) or expected
            words = f"it took the data from namespace {other}, not {read.nsid}"
            wrong[words] = Blocks(stale.data, expected.metadata)
        if chunk.new_pi and expected.metadata:
            wrong["old PI"] = Blocks(source.data, source.metadata or bytes(len(expected.metadata)))
        return _Sample(kind, chunk, expected, source, wrong)

    def _can_prove(self, sample: _Sample) -> bool:
        # Other data is always a fault, which spares putting it into words.
        right = sample.expected.data if isinstance(sample.expected, Blocks) else b""
        alike = (blocks for blocks in sample.wrong.values() if blocks.data.startswith(right))
        return all(self._fault(sample, blocks) for blocks in alike)

    def _fault(self, sample: _Sample, found: Blocks) -> str | None:
        """Say what a controller did that left `found`, or return None if that is right."""
        format = self._format
        write = sample.chunk.write
        expected = sample.expected
        assert isinstance(expected, Blocks)
        for n in range(write.count) if found != expected else ():
            want, have, source = (each.cut(format, n) for each in (expected, found, sample.source))
            if fault := explain_difference(format, want, have, source):
                left = [w for w, b in sample.wrong.items() if b.cut(format, n).data == have.data]
                fault = ", or ".join(left) if left and want.data != have.data else fault
                return false_success(write.nsid, write.slba + n, fault)
        return None

    def _has_blank(self, blocks: Blocks) -> bool:
        return any(map(is_blank, pieces(blocks.data, self._format.data_size)))

    def _read(self, nsid: int, like: BlockCommand, want: Blocks | None = None) -> Blocks | None:
        """Read a command's blocks, or note why not. PRACT strips PI that cannot travel."""
        device = self._device
        namespace = self._plan.namespaces[nsid]
        self._reads = self._reads + 1
        prinfo = 0 if io.carries_metadata(device, namespace) else PRACT
        try:
            if self._plan.job.has_extensions():
                raise InputError("Blocks are read back without cetype and cev.")
            read = Read(nsid=nsid, slba=like.slba, nlb=like.nlb, prinfo=prinfo)
            return io.require(device, namespace, read)
        except InputError as error:
            self._why = str(error)
        except DeviceError as error:
            if may_follow_reset(error.status) and has_volatile_cache(device):
                error.add_context(before="The spot check is unfinished.")
                raise
            self._why = str(error)
            # With DULBE, an unwritten block fails the Read. It differs from any but a blank one.
            if want and error.status.code == Code.UNWRITTEN_BLOCK and not self._has_blank(want):
                return Blocks(bytes(len(want.data)), want.metadata)
        return None
