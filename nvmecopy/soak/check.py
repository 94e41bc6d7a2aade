"""Judging a drive by a soak's journal, after a power cut, a reset or a crash. It writes nothing.

A block may hold the result of its last durable change, or of any later one that may have been sent.
If no change since the checkpoint is durable, it may also hold what it did then. A change is durable
once it is done, if it had FUA, a Flush covered it, or the controller has no volatile write cache.
An atomic unit is torn if one of its blocks can only be from its command, and another only from
before it.
"""

from __future__ import annotations

from array import array
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from time import monotonic

from nvmecopy.conform.scratch import Area
from nvmecopy.errors import InputError, TransportError
from nvmecopy.host.ana import require_access
from nvmecopy.host.blocks import io
from nvmecopy.host.copy.result import has_volatile_cache
from nvmecopy.host.device import Device
from nvmecopy.host.engine.loop import Engine, Task
from nvmecopy.host.journals.identity import identity
from nvmecopy.protocol.protection.block_format import Blocks
from nvmecopy.protocol.status import MEDIA_ERROR, Code, Status
from nvmecopy.soak.atomic_units import atomic_units
from nvmecopy.soak.content import Content, Label
from nvmecopy.soak.dulbe import blanks_readable
from nvmecopy.soak.journal import JournalHeader, mark_checked, read_journal
from nvmecopy.soak.load import was_cut_off
from nvmecopy.soak.model import OR_BLANK, UNKNOWN, ZEROS, Values
from nvmecopy.soak.operation import Operation, OperationKind
from nvmecopy.soak.space import Space, overlap, pieces
from nvmecopy.soak.story import Mention, Narrator, Story
from nvmecopy.soak.workload.commands import read_command
from nvmecopy.soak.workload.rounds import zones_of
from nvmecopy.text.wording import plural, quote

_BUCKET = 1024  # positions that share a list of their changes
_CHECKPOINT = 0  # stands among the numbers of commands for the value at the checkpoint
_NEW = 1
_OLD = 2
_HAD_FUA = "had FUA"
_NEVER_DURABLE = (OperationKind.DEALLOCATE, OperationKind.RESET_ZONE)
_MOST_MENTIONS = 8
_PROGRESS_EVERY = 0.25  # seconds


@dataclass(slots=True, eq=False)
class _Change:
    """A command since the checkpoint, and what the drive shows of it."""

    operation: Operation
    values: Values
    durable: str | None  # why it must be there, if it must
    seen: bytearray  # for each block, _NEW or _OLD where that is certain


class Check:
    """Reads every block that the journal knows, and keeps the story of the first that is wrong."""

    def __init__(self, device: Device, path: str, say: Callable[[str], None]) -> None:
        """Read the journal at `path`, and refuse it unless it is this device's."""
        recorded = read_journal(path)
        space = _space_of(device, path, recorded.header)
        self.space = space
        self.header = recorded.header
        self.blocks_checked = 0
        self.fua_blocks = 0  # of those, the ones that only FUA made durable
        self.atomic_units = 0
        self.wrong_blocks = 0
        self.seconds = 0.0
        self.story: Story | None = None
        self._engine = Engine(device, say)
        self._device = device
        self._path = path
        self._recorded = recorded
        self._dulbe_trouble = ""  # why DULBE may still be on
        header = recorded.header
        self._content = Content(space, header.began, judges_blank_pi=header.judges_blank_pi)
        self._narrator = Narrator(space, self._content)
        self._changes = self._replay()
        self._buckets: defaultdict[int, list[_Change]] = defaultdict(list)
        for change in self._changes:
            for bucket in _buckets(change.operation.blocks):
                self._buckets[bucket].append(change)

    def run(self, depth: int, progress: Callable[[], None]) -> None:
        began = monotonic()
        with blanks_readable(self._device, self.space, self._engine.say) as trouble:
            self._dulbe_trouble = trouble
            self._engine.run(map(self._task, self._pieces()), depth, progress, _PROGRESS_EVERY)
        for change in self._changes:
            self._check_units(change)
        self.seconds = monotonic() - began
        if self.story is None:
            mark_checked(self._path)

    def _replay(self) -> list[_Change]:
        """Work out each change's values, and then take the model back to the checkpoint."""
        model = self._recorded.model
        changes = []
        undo = []
        for operation in self._recorded.changes:
            blocks = operation.blocks
            undo.append((blocks, model[blocks]))
            model.apply(operation)
            values = model[blocks]
            if operation.kind in _NEVER_DURABLE:  # so the old value is allowed beside a blank
                values = values._replace(data=array("Q", [ZEROS | OR_BLANK]) * len(blocks))
            durable = self._why_durable(operation)
            changes.append(_Change(operation, values, durable, bytearray(len(blocks))))
        for blocks, values in reversed(undo):
            model[blocks] = values
        return changes

    def _why_durable(self, operation: Operation) -> str | None:
        recorded = self._recorded
        if operation.kind in _NEVER_DURABLE or operation.number not in recorded.done:
            return None
        if operation.number in recorded.flushed:
            return "was flushed"
        if operation.fua:
            return _HAD_FUA
        if not has_volatile_cache(self._device):
            return "met no volatile write cache"
        return None

    def _pieces(self) -> Iterator[range]:
        for area in self.space.areas.values():
            runs = zones_of(self._device, self.space, area) if area.zoned else []
            most = io.blocks_per_command(self._device, area.namespace)
            for run in runs or [self.space.whole(area)]:
                yield from pieces(run, most)

    def _task(self, blocks: range) -> Task[None]:
        listed = (change for bucket in _buckets(blocks) for change in self._buckets.get(bucket, ()))
        changes = [each for each in set(listed) if overlap(each.operation.blocks, blocks)]
        changes.sort(key=lambda each: each.operation.number, reverse=True)
        if not changes and not any(self._recorded.model[blocks].data):
            return  # the first fill had not come this far
        area = self.space.locate(blocks.start)[0]
        command = read_command(self.space, blocks)
        response = yield io.request_for(self._device, area.namespace, command)
        status = response.status
        if status.ok:
            self._judge(area, blocks, changes, io.blocks_from(area.namespace, command, response))
        elif obstacle := self._obstacle(status):
            error = self._device.failure(command, response, f" of {self.space.describe(blocks)}")
            raise TransportError(f"{error} The drive cannot be judged. {obstacle}")
        elif len(blocks) > 1:
            yield from self._task(blocks[: len(blocks) // 2])
            yield from self._task(blocks[len(blocks) // 2 :])
        elif status.sct == MEDIA_ERROR:
            self._judge_unreadable(blocks, changes, status)
        else:
            raise self._device.failure(command, response, f" of {self.space.describe(blocks)}")

    def _obstacle(self, status: Status) -> str:
        """Return what is in the way, if a failed Read says nothing about the drive's data."""
        if was_cut_off(status) or status.code == Code.NAMESPACE_NOT_READY:
            return "Check again when it is ready."
        if status.code == Code.RESERVATION_CONFLICT:
            return "Check as the host that holds the reservation."
        if status.code == Code.UNWRITTEN_BLOCK:
            return self._dulbe_trouble
        return ""

    def _judge(self, area: Area, blocks: range, changes: list[_Change], found: Blocks) -> None:
        format = area.format
        # For each block: the numbers of the commands that could have left it so, the latest first.
        matches: dict[int, list[int]] = {position: [] for position in blocks}
        undecided = set(blocks)  # those that may still hold an older value
        written = set()  # those that hold a Write's data, which nothing else can have by chance

        def compare(part: range, values: Values, number: int) -> set[int]:
            if undecided.isdisjoint(part):
                return set()
            piece = found.cut(format, part.start - blocks.start, len(part))
            wrong = self._content.wrong(format, values, piece)
            right = undecided.intersection(part).difference(part[index] for index in wrong)
            for position in right:
                matches[position].append(number)
            return right

        for change in changes:
            operation = change.operation
            part = overlap(operation.blocks, blocks)
            first = part.start - operation.blocks.start
            right = compare(part, change.values.cut(first, first + len(part)), operation.number)
            if operation.kind is OperationKind.WRITE:
                written |= right
            if change.durable == _HAD_FUA:
                self.fua_blocks += len(undecided.intersection(part))
            if change.durable:
                undecided.difference_update(part)
        undecided -= written
        compare(blocks, self._recorded.model[blocks], _CHECKPOINT)
        for change in changes:
            _note_what_is_seen(change, blocks, matches)
        for index, position in enumerate(blocks):
            if not matches[position]:
                self._wrong(position, changes, found.cut(format, index))
        self.blocks_checked += len(blocks)

    def _judge_unreadable(self, block: range, changes: list[_Change], status: Status) -> None:
        """Allow a block that cannot be read only if it may never have been written."""
        never_written = self._recorded.model[block].data[0] == UNKNOWN
        if never_written and not any(change.durable for change in changes):
            return
        self._wrong(block.start, changes, status)

    def _wrong(self, position: int, changes: list[_Change], found: Blocks | Status) -> None:
        if isinstance(found, Blocks):
            self._require_own_journal(Label.on(found.data))
        self.wrong_blocks += 1
        if self.story:
            return
        area, lba = self.space.locate(position)
        block = range(position, position + 1)
        own = [change for change in changes if position in change.operation.blocks]
        durable = next((change for change in own if change.durable), None)
        later = own[: own.index(durable)] if durable else own
        expected = self._recorded.model[block]
        reason = "was flushed at the last checkpoint"
        if durable:
            offset = position - durable.operation.blocks.start
            expected = durable.values.cut(offset, offset + 1)
            reason = f"was changed by command {durable.operation.number}, which {durable.durable}"
        holds = f"nothing: a Read fails with {found}"
        if isinstance(found, Blocks):
            holds = self._narrator.block(area.format, found, expected)
        should_hold = self._narrator.value(expected.data[0])
        if later:
            should_hold += f", or the result of {plural(len(later), 'later command')}"
        self.story = Story(
            problem="lost-write",
            summary=f"{self._narrator.place(position)} is wrong. It {reason}.",
            nsid=area.nsid,
            lba=lba,
            holds=holds,
            should_hold=should_hold,
            commands=[self._mention(change) for change in reversed(own[:_MOST_MENTIONS])],
        )

    def _mention(self, change: _Change) -> Mention:
        done = change.operation.number in self._recorded.done
        role = change.durable or ("was done, but not flushed" if done else "may have been sent")
        return self._narrator.mention(change.operation, role)

    def _require_own_journal(self, label: Label | None) -> None:
        """Refuse to judge by a journal that knows less than the drive does."""
        began = self._recorded.header.began
        if label and (label.began, label.number) > (began, self._recorded.last_number):
            raise InputError(
                f"The drive holds what command {label.number} of the soak of {label.began} wrote, "
                f"and the journal ends with command {self._recorded.last_number} of the soak of "
                f"{began}. Check with the latest journal, not with an older one or a copy."
            )

    def _check_units(self, change: _Change) -> None:
        operation = change.operation
        start = operation.blocks.start
        for unit in atomic_units(self._device.controller, self.space, operation):
            seen = change.seen[unit.start - start : unit.stop - start]
            self.atomic_units += any(seen)
            if _NEW in seen and _OLD in seen and not self.story:
                new = unit[seen.index(_NEW)]
                old = unit[seen.index(_OLD)]
                area, lba = self.space.locate(old)
                self.story = Story(
                    problem="torn-write",
                    summary=f"{self.space.describe(unit)} are one atomic unit, and are torn.",
                    nsid=area.nsid,
                    lba=lba,
                    remarks=[
                        f"{self._narrator.place(new)} has what command {operation.number} put "
                        f"there, and LBA {lba} is still as it was before."
                    ],
                    commands=[self._mention(change)],
                )


def _space_of(device: Device, path: str, header: JournalHeader) -> Space:
    namespaces = {
        nsid: device.namespace(nsid) for nsid, _, _ in header.areas if nsid in device.nsids
    }
    if identity(device, namespaces) != header.device:
        raise InputError(
            f"{path}: it is the journal of another drive than {device.name}, or its namespaces "
            f"have changed. It was written for {quote(header.device['model'])} with the serial "
            f"number {quote(header.device['serial'])}. Name that drive."
        )
    require_access(device, list(namespaces))
    return Space(Area(namespaces[nsid], slba, count) for nsid, slba, count in header.areas)


def _buckets(blocks: range) -> range:
    return range(blocks.start // _BUCKET, (blocks.stop - 1) // _BUCKET + 1)


def _note_what_is_seen(change: _Change, blocks: range, matches: dict[int, list[int]]) -> None:
    number = change.operation.number
    start = change.operation.blocks.start
    for position in overlap(change.operation.blocks, blocks):
        numbers = matches[position]
        if numbers == [number]:
            change.seen[position - start] = _NEW
        elif numbers and numbers[0] < number:
            change.seen[position - start] = _OLD
