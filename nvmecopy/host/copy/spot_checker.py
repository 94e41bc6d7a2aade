"""The spot check of a run: reading back the first command of each kind, before the rest go out.

Kinds are told range by range, by all that a controller is known to get wrong (`_Kind`).

Blocks that look right prove a kind only if a false success would have looked different. So what
that would leave is read beforehand: the old blocks, the other namespace's, and the source's own PI.
A kind that stays unproven is tried again, ever more rarely, and is named as unchecked in the end.

The blocks come from the edges of a range. Where those are blank or prove nothing, the check also
looks inside the range for blocks that hold data.
"""

import math
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from nvmecopy.errors import DeviceError, InputError
from nvmecopy.host.blocks import io
from nvmecopy.host.blocks.spot_check import SpotOutcome, explain_difference, false_success, is_blank
from nvmecopy.host.copy.host_path import Chunk, PiError, assemble, chunks
from nvmecopy.host.copy.result import Position, may_have_lost_cache
from nvmecopy.host.device import Device
from nvmecopy.host.status_hints import PI_ERRORS
from nvmecopy.plan.plan import Plan, PlannedCopy
from nvmecopy.plan.quirks import Quirk, quirks_for
from nvmecopy.protocol.commands.copy import source_nsid
from nvmecopy.protocol.commands.io import BlockCommand, Read
from nvmecopy.protocol.protection.block_format import Blocks, pieces
from nvmecopy.protocol.protection.pi import PRACT
from nvmecopy.protocol.status import Code
from nvmecopy.text.wording import describe_extent

MAX_READS = 1024  # after these, a run takes up no new kind; after half of them, no second try
_EDGE = 8  # blocks at each end of a range
_LOOKS_INSIDE = 8  # Reads that search one range for data, each as large as a command allows
_HANDLING = slice(49, 52)  # the bytes of a Copy with its format, PRINFO and storage tag checks
_NO_PROOF = "The blocks would look the same after a false success, or were not read back."
# How a Read fails on blocks that are bad. A target that hides PI can only say Internal Error.
_BAD_BLOCKS = (Code.INTERNAL_ERROR, Code.UNRECOVERED_READ, *PI_ERRORS)
_QUICK_TRIES = 8  # a kind gets these at once, and after them each gap is four times the last


class _Kind(NamedTuple):
    """What sets a range apart, so that a controller may copy others right and this one wrong."""

    destination: int  # the NSID
    handling: bytes  # the command's format, PRINFO and storage tag checks
    source: int  # the NSID
    other_source: int  # the last other NSID before it in the command, or 0
    is_last: bool
    is_only: bool


class _Span(NamedTuple):
    """One range of a command, with its offsets in the command's destination."""

    kind: _Kind
    first: int
    end: int


class Unproven(NamedTuple):
    """Blocks that went out with no proof that they are right."""

    since: Position
    sentence: str
    hindered: bool  # whether an error or a limit is why, and not just what the blocks hold


class _Sample(NamedTuple):
    """A few blocks of a range, as the host knew them before the command."""

    kind: _Kind
    chunk: Chunk
    expected: Blocks | PiError  # an error, if the command ought to fail a check
    source: Blocks
    wrong: dict[str, Blocks]  # what a false success may leave, under the words for that


class _Unreadable(DeviceError):
    """Destination blocks cannot be read, and that is no passing trouble of the controller."""


class SpotChecker:
    """Chooses commands, and reads them back. A Read that may have met a reset raises its error."""

    def __init__(self, device: Device) -> None:
        self._device = device
        # Blocks that were never written have no hidden PI, so a Copy of them looks right.
        self._needs_data = Quirk.HIDES_PI in quirks_for(device.controller)
        self._outcome: SpotOutcome | None = None  # of the blocks that were read back
        self.start_anew()

    def start_anew(self) -> None:
        """Forget all but the outcome so far, and so try every kind again."""
        # By kind, or by NSID where no PI of a destination can be compared.
        self._unproven: dict[_Kind | int, Unproven] = {}
        self._reads = 0
        self._commands = 0
        self._tries = Counter[_Kind]()
        self._due: dict[_Kind, float] = {}  # the number of the command at which to try it again

    @property
    def unproven(self) -> list[Unproven]:
        return list(self._unproven.values())

    @property
    def outcome(self) -> SpotOutcome | None:
        """The verdict on the run so far, or None if there was nothing to judge."""
        if self._unproven and self._outcome is not SpotOutcome.FAILED:
            return SpotOutcome.UNCHECKED
        return self._outcome

    def fail(self, *, at: Position) -> Position:
        """Note a false success, and return the first block that is now in doubt.

        A controller that lied once may have lied about any command that went out unproven.
        """
        first_doubtful = min([at, *(each.since for each in self.unproven)])
        self._outcome = SpotOutcome.FAILED
        self.forget_unproven()
        return first_doubtful

    def forget_unproven(self) -> None:
        """Hear that the unproven blocks need no warning: they are verified, or not called done."""
        self._unproven = {}

    def begin(self, index: int, plan: Plan) -> None:
        """Turn to the copy numbered `index`."""
        self._index = index
        self._plan = plan
        self._format = plan.namespaces[plan.nsid].format
        self._why = ""  # the last reason why blocks could not be read back
        # Every step passes `is_due`, and decoding it would cost more than sending it. So we keep
        # when each shape of command is due, and when the ranges of the last step are.
        self._due_by_shape: dict[bytes, float] = {}
        self._last_origins = list[int]()
        self._last_origins_due = 0.0

    def is_due(self, step: PlannedCopy) -> bool:
        """Whether the step must go alone, between `prepare` and `judge`. Every step comes here."""
        self._commands += 1
        if step.origins == self._last_origins and self._commands < self._last_origins_due:
            return False
        shape = _shape(step)
        due = self._due_by_shape.get(shape, 0)
        if due > self._commands:
            self._last_origins = step.origins
            self._last_origins_due = due
            return False
        spans = list(self._spans(step))
        self._why = ""
        due = min((self._due_at(span.kind) for span in spans), default=math.inf)
        if due <= self._commands:
            return True
        for kind, first, end in spans:
            self._leave_unproven(kind, step.copy.sdlba + first, end - first)
        if len(self._due_by_shape) < MAX_READS:
            self._due_by_shape[shape] = due
        return False

    def prepare(self, step: PlannedCopy) -> list[_Sample]:
        """Sample the step's ranges, until each kind has a sample that can prove it."""
        samples = list[_Sample]()
        covered = set[_Kind]()
        for kind, first, end in self._spans(step):
            taken = list[_Sample]()
            if kind not in covered and self._due_at(kind) <= self._commands:
                self._tries[kind] += 1
                self._due[kind] = self._commands + _gap(self._tries[kind])
                taken = self._sample_range(step, _Span(kind, first, end))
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
            try:
                found = self._read_destination(sample.chunk, sample.expected)
            except _Unreadable as error:
                words = f"it left blocks that cannot be read, unlike their source: {error.status}"
                return false_success(write.nsid, write.slba, words)
            if not found:
                self._leave_unproven(sample.kind, write.slba, write.count)
            elif fault := self._fault(sample, found):
                return fault
            elif first_try and self._can_prove(sample):
                proven.add(sample.kind)
            self._outcome = self._outcome or SpotOutcome.PASSED
        self._due |= dict.fromkeys(proven, math.inf)
        # What lies beyond the blocks that are done needs no warning.
        self._unproven = {
            kind: unproven
            for kind, unproven in self._unproven.items()
            if kind not in proven and unproven.since < end
        }
        return None

    def _spans(self, step: PlannedCopy) -> Iterator[_Span]:
        copy = step.copy
        end = 0
        previous_source = 0
        other_source = 0
        for source in step.ranges:
            nsid = source_nsid(copy, source)
            if nsid != previous_source:
                other_source = previous_source
                previous_source = nsid
            first = end
            end += source.count
            kind = _Kind(
                destination=self._plan.nsid,
                handling=step.sqe[_HANDLING],
                source=nsid,
                other_source=other_source,
                is_last=end == step.blocks,
                is_only=not copy.nr,
            )
            yield _Span(kind, first, end)

    def _due_at(self, kind: _Kind) -> float:
        limit = MAX_READS // 2 if kind in self._tries else MAX_READS
        return self._due.get(kind, 0) if self._reads < limit else math.inf

    def _leave_unproven(self, kind: _Kind | int, slba: int, count: int) -> None:
        proven = isinstance(kind, _Kind) and self._due.get(kind) == math.inf
        earlier = self._unproven.get(kind)
        if earlier and self._why and not earlier.hindered:
            sentence = earlier.sentence.replace(_NO_PROOF, self._why)
            self._unproven[kind] = Unproven(earlier.since, sentence, hindered=True)
        elif not earlier and not proven:
            where = f"{describe_extent(slba, count)} of namespace {self._plan.nsid}"
            text = f"{where}, and later ranges of that kind. {self._why or _NO_PROOF}"
            since = Position(self._index, slba - self._plan.sdlba)
            hindered = bool(self._why) or kind not in self._tries
            self._unproven[kind] = Unproven(since, text, hindered)

    def _sample_range(self, step: PlannedCopy, span: _Span) -> list[_Sample]:
        """Return samples of a range's edges, and if need be of its inside, in order."""
        kind, first, end = span
        inside_first = min(first + _EDGE, end)
        inside_end = max(inside_first, end - _EDGE)
        head = self._sample_blocks(step, kind, first, inside_first)
        tail = self._sample_blocks(step, kind, inside_end, end)
        edges = head + tail
        if not edges or any(self._can_prove(each) and _holds_data(each) for each in edges):
            return edges
        start = self._find_data(step, inside_first, inside_end)
        if start is None:
            return edges
        inside = self._sample_blocks(step, kind, start, min(start + _EDGE, inside_end))
        return head + inside + tail

    def _sample_blocks(self, step: PlannedCopy, kind: _Kind, first: int, end: int) -> list[_Sample]:
        samples = (self._sample(kind, chunk) for chunk in self._chunks(step, first, end))
        return [sample for sample in samples if sample]

    def _chunks(self, step: PlannedCopy, first: int, end: int) -> Iterator[Chunk]:
        return chunks(self._device, self._plan, step._replace(blocks=end), first)

    def _find_data(self, step: PlannedCopy, first: int, end: int) -> int | None:
        """Return the offset of a source block that is not blank, if a few Reads find one."""
        namespaces = self._plan.namespaces.values()
        window = min(io.blocks_per_command(self._device, namespace) for namespace in namespaces)
        stride = max(window, math.ceil((end - first) / _LOOKS_INSIDE))
        for start in range(first, end, stride):
            read, _ = next(self._chunks(step, start, min(start + window, end))).reads[0]
            found = self._read(read.nsid, read)
            if not found:
                return None
            for index, block in enumerate(pieces(found.data, self._format.data_size)):
                if not is_blank(block):
                    return start + index
        return None

    def _sample(self, kind: _Kind, chunk: Chunk) -> _Sample | None:
        """Read what a chunk should become, and what a false success would leave there."""
        other = kind.other_source
        plan = self._plan
        format = self._format
        write = chunk.write
        read, _ = chunk.reads[0]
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
                self._leave_unproven(plan.nsid, write.slba, write.count)
        if len(source.metadata) != len(expected.metadata):
            source = Blocks(source.data)
        # What cannot be read may look just like the right blocks.
        try:
            old = self._read_destination(chunk, expected)
        except _Unreadable:
            old = None
        wrong = {"it left the old data": old or expected}
        if other and read.slba + write.count <= plan.namespaces[other].size:
            stale = self._read(other, read.replace(nlb=write.nlb), expected) or expected
            words = f"it took the data from namespace {other}, not {read.nsid}"
            wrong[words] = Blocks(stale.data, expected.metadata)
        if chunk.new_pi and expected.metadata:
            wrong["old PI"] = Blocks(source.data, source.metadata or bytes(len(expected.metadata)))
        return _Sample(kind, chunk, expected, source, wrong)

    def _can_prove(self, sample: _Sample) -> bool:
        if self._needs_data and not _holds_data(sample):
            return False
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
        if found == expected:
            return None
        for n in range(write.count):
            want, have, source = (each.cut(format, n) for each in (expected, found, sample.source))
            if fault := explain_difference(format, want, have, source):
                left = [w for w, b in sample.wrong.items() if b.cut(format, n).data == have.data]
                if left and want.data != have.data:
                    fault = ", or ".join(left)
                return false_success(write.nsid, write.slba + n, fault)
        return None

    def _has_blank(self, blocks: Blocks) -> bool:
        return any(map(is_blank, pieces(blocks.data, self._format.data_size)))

    def _read_destination(self, chunk: Chunk, want: Blocks) -> Blocks | None:
        """Read a chunk's destination like `_read`, but raise _Unreadable if the blocks are bad.

        A reset can give the same status. So the source must be readable after the first failure,
        and the destination must then fail once more.
        """
        write = chunk.write
        try:
            return self._send_read(write.nsid, write)
        except (DeviceError, InputError) as error:
            failure = error
        if isinstance(failure, DeviceError) and failure.status.code in _BAD_BLOCKS:
            source, _ = chunk.reads[0]
            if self._read(source.nsid, source) and self._fails_again(write, failure):
                self._why = str(failure)
                raise _Unreadable(str(failure), failure.status)
        return self._after_failed_read(failure, want)

    def _fails_again(self, write: BlockCommand, failure: DeviceError) -> bool:
        try:
            self._send_read(write.nsid, write)
        except DeviceError as error:
            if error.status.code == failure.status.code:
                return True
            self._after_failed_read(error, None)
        return False

    def _read(self, nsid: int, like: BlockCommand, want: Blocks | None = None) -> Blocks | None:
        """Read a command's blocks, or note why not."""
        try:
            return self._send_read(nsid, like)
        except (DeviceError, InputError) as error:
            return self._after_failed_read(error, want)

    def _send_read(self, nsid: int, like: BlockCommand) -> Blocks:
        namespace = self._plan.namespaces[nsid]
        self._reads += 1
        if self._plan.job.has_extensions():
            raise InputError("Blocks are read back without cetype and cev.")
        # PRACT strips PI that cannot travel.
        prinfo = 0 if io.carries_metadata(self._device, namespace) else PRACT
        read = Read(nsid=nsid, slba=like.slba, nlb=like.nlb, prinfo=prinfo)
        return io.require(self._device, namespace, read)

    def _after_failed_read(
        self, error: DeviceError | InputError, want: Blocks | None
    ) -> Blocks | None:
        """Raise an error that may mean a reset. Note any other, as the reason for no proof."""
        if isinstance(error, DeviceError) and may_have_lost_cache(self._device, error.status):
            error.add_context(before="The spot check is unfinished.")
            raise error
        self._why = str(error)
        unwritten = isinstance(error, DeviceError) and error.status.code == Code.UNWRITTEN_BLOCK
        # With DULBE, an unwritten block fails the Read. It differs from any but a blank one.
        if want and unwritten and not self._has_blank(want):
            return Blocks(bytes(len(want.data)), want.metadata)
        return None


def _holds_data(sample: _Sample) -> bool:
    return not is_blank(sample.source.data)


def _shape(step: PlannedCopy) -> bytes:
    """Return bytes that are equal for commands with the same kinds: the handling and the SNSIDs."""
    size = step.layout.SIZE
    # SNSID is the first four bytes of a descriptor. They are gathered byte by byte, from all.
    return step.sqe[_HANDLING] + b"".join([step.descriptors[n::size] for n in range(4)])


def _gap(tries: int) -> int:
    """Return how many commands pass before a kind that had this many tries gets another."""
    return 0 if tries < _QUICK_TRIES else int(4 ** (tries - _QUICK_TRIES))
