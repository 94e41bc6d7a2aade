"""Telling what went wrong: what a block holds, what it should hold, and the commands around it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from nvmecopy.protocol.commands.copy import Copy
from nvmecopy.protocol.protection import pi
from nvmecopy.protocol.protection.block_format import BlockFormat, Blocks
from nvmecopy.soak.content import FILLS, Content, Label
from nvmecopy.soak.history import HistoryEntry
from nvmecopy.soak.model import ONES, OR_BLANK, POSITION_MASK, ZEROS, Model, Values
from nvmecopy.soak.operation import Operation, OperationKind
from nvmecopy.soak.space import POSITION_BITS, Space, overlap
from nvmecopy.text.wording import plural

_BLANK_WORDS = {ZEROS: "zeros", ONES: "all ones"}
_MOST_SOURCES = 3  # that the description of a Copy lists
_MOST_CHANGES = 3  # of the block, that a story lists
_MOST_BESIDE = 12


class Mention(NamedTuple):
    """A command in a story."""

    number: int
    command: str
    role: str  # what it has to do with the failure


@dataclass(kw_only=True)
class Story:
    """A failure. The fields are the keys of its JSON, and those about a block may be None."""

    problem: str  # "wrong-block", "lost-write", "torn-write" or "failed-command"
    summary: str
    nsid: int
    lba: int | None = None
    holds: str | None = None
    should_hold: str | None = None
    remarks: list[str] = field(default_factory=list)
    commands: list[Mention] = field(default_factory=list)


class Narrator:
    """Puts blocks and commands into words."""

    def __init__(self, space: Space, content: Content) -> None:
        self._space = space
        self._content = content

    def place(self, position: int) -> str:
        return self._space.describe(range(position, position + 1))

    def value(self, data: int) -> str:
        """Describe the data that a value of the model stands for."""
        label = self._content.label(data)
        words = _BLANK_WORDS.get(data & ~OR_BLANK, "anything")
        if label:
            words = self._origin(label)
        return f"{words}, or blank" if data & OR_BLANK else words

    def block(self, format: BlockFormat, found: Blocks, expected: Values) -> str:
        """Describe a block that was read, and how it differs if it is nearly the right one."""
        label = Label.on(found.data)
        wanted = self._content.make(format, expected)
        blank = next((v for v, fill in FILLS.items() if not found.data.strip(fill)), None)
        words = self._origin(label) if label else _BLANK_WORDS.get(blank or 0, "")
        if found.data == wanted.data:
            return f"{words}, but {_metadata_difference(format, found, wanted)}"
        if blank and format.metadata_size and not self._content.deallocated(format, found):
            return f"{words}, with the metadata {found.metadata.hex()}"
        pairs = zip(found.data, wanted.data, strict=True)
        differing = [index for index, (ours, theirs) in enumerate(pairs) if ours != theirs]
        same_label = label is not None and label == self._content.label(expected.data[0])
        if same_label or (not label and len(differing) < len(found.data) // 64):
            count = plural(len(differing), "byte")
            return f"the right data but for {count}, from byte {differing[0]} on"
        return words or f"data that no soak wrote, which starts with {found.data[:16].hex()}"

    def command(self, operation: Operation) -> str:
        words = operation.kind.label.removesuffix(" to check")
        if operation.kind is OperationKind.FLUSH:
            return f"Flush of namespace {operation.nsid}"
        if isinstance(operation.command, Copy):
            words += f" (format {operation.command.format}h)"
        words += " with FUA" if operation.fua else ""
        if not operation.sources:
            return f"{words} of {self._space.describe(operation.blocks)}"
        sources = [self._space.describe(each) for each in operation.sources[:_MOST_SOURCES]]
        if more := len(operation.sources) - len(sources):
            sources.append(f"and {plural(more, 'more range')}")
        return f"{words} to {self._space.describe(operation.blocks)}, from {', '.join(sources)}"

    def mention(self, operation: Operation, role: str) -> Mention:
        return Mention(operation.number, self.command(operation), role)

    def wrong_block(
        self,
        model: Model,
        position: int,
        found: Blocks,
        read: HistoryEntry,
        past: Sequence[HistoryEntry],
    ) -> Story:
        """Tell of a block that a Read of the run found wrong. `past` is the history."""
        area, lba = self._space.locate(position)
        expected = model[range(position, position + 1)]
        story = Story(
            problem="wrong-block",
            summary=f"{self.place(position)} is wrong.",
            nsid=area.nsid,
            lba=lba,
            holds=self.block(area.format, found, expected),
            should_hold=self.value(expected.data[0]),
        )
        roles: dict[HistoryEntry, str] = {read: "found it"}
        changes = list(_changes(past, position, read))[:_MOST_CHANGES]
        if not changes:
            story.remarks.append(f"None of the last {len(past)} commands was meant to change it.")
        for change in changes:
            roles[change] = "changed it last" if change is changes[0] else "changed it earlier"
        if read.operation.settles:
            story.should_hold = f"{story.should_hold}, or be blank as DLFEAT says"
        if changes and changes[0].operation.sources:
            source = source_of(changes[0].operation, position)
            story.remarks.append(f"The last Copy was to bring it from {self.place(source)}.")
            for change in list(_changes(past, source, changes[0]))[:2]:
                roles.setdefault(change, "changed the source")
        if owners := self._owners(model, found, position):
            places = " and ".join(map(self.place, owners))
            story.remarks.append(f"What it holds belongs in {places}.")
            for owner in owners:
                for change in list(_changes(past, owner, read))[:1]:
                    roles.setdefault(change, "wrote that data where it belongs")
        self._tell(story, roles, changes[0] if changes else read, past)
        return story

    def failed_command(
        self, sent: HistoryEntry, summary: str, past: Sequence[HistoryEntry]
    ) -> Story:
        story = Story(problem="failed-command", summary=summary, nsid=sent.operation.nsid)
        self._tell(story, {sent: "failed"}, sent, past)
        return story

    def _tell(
        self,
        story: Story,
        roles: dict[HistoryEntry, str],
        centre: HistoryEntry,
        past: Sequence[HistoryEntry],
    ) -> None:
        """List the commands that have a role, and then those that were in flight beside one."""
        for sent in sorted(roles, key=lambda each: each.sent_at):
            story.commands.append(self.mention(sent.operation, roles[sent]))
        beside = [each for each in past if each not in roles and each.was_beside(centre)]
        role = f"in flight beside command {centre.operation.number}"
        beside.sort(
            key=lambda each: abs(each.operation.blocks.start - centre.operation.blocks.start)
        )
        story.commands += [self.mention(each.operation, role) for each in beside[:_MOST_BESIDE]]
        if len(beside) > _MOST_BESIDE:
            story.remarks.append(
                f"Of {len(beside)} commands {role}, the {_MOST_BESIDE} nearest are listed."
            )

    def _owners(self, model: Model, found: Blocks, position: int) -> list[int]:
        """Return up to two other positions that should hold the data that was found."""
        label = Label.on(found.data)
        area = self._space.areas.get(label.nsid) if label else None
        if not (label and area and label.began == self._content.began):
            return []
        origin = self._space.run(area, label.lba, 1).start
        data = label.number << POSITION_BITS | origin & POSITION_MASK
        owners: list[int] = []
        at = -1
        with suppress(ValueError):
            while len(owners) < 2:
                at = model.values.data.index(data, at + 1)
                if at != position:
                    owners.append(at)
        return owners

    def _origin(self, label: Label) -> str:
        words = f"what command {label.number} wrote to LBA {label.lba} of namespace {label.nsid}"
        if label.began != self._content.began:
            words += f" in the soak of {label.began}"
        return words


def source_of(copy: Operation, position: int) -> int:
    """Return the position from which a Copy takes one of its blocks."""
    offset = position - copy.blocks.start
    for source in copy.sources:
        if offset < len(source):
            break
        offset -= len(source)
    return source[offset]


def _changes(
    past: Sequence[HistoryEntry], position: int, before: HistoryEntry
) -> Iterator[HistoryEntry]:
    """Yield the commands before this one that changed a block, the latest first."""
    block = range(position, position + 1)
    for sent in reversed(past):
        operation = sent.operation
        if (
            sent.sent_at < before.sent_at
            and operation.kind.changes
            and overlap(operation.blocks, block)
        ):
            yield sent


def _metadata_difference(format: BlockFormat, found: Blocks, wanted: Blocks) -> str:
    if format.pi_type:
        fields = zip(
            pi.Pi._fields,
            pi.unpack(format, wanted.metadata)[0],
            pi.unpack(format, found.metadata)[0],
            strict=True,
        )
        wrong = [pi.Mismatch(0, *each).describe(format) for each in fields if each[1] != each[2]]
        if wrong:
            return f"its {'; its '.join(wrong)}"
    return "its metadata differs"
