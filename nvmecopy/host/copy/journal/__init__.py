"""The journal: how far a run is known to be durable, and of which job on which device.

It is a JSON object. `digest` and `device` say whose it is. The first `job` of its `jobs` copies are
durable, and so are the first `blocks` blocks of the next. `cdfe` holds the bits to clear after the
job. Version 2 adds `reached`, the position from which no run has written anything, and
`superseded`, which marks a finished journal that a new run was about to replace. A move's journal
also has `move`.

Version 3 adds `began`, the version under which the job began, and `samples`. Those are checksums of
blocks that the run leaves alone until its next record. So they hold however the run ends, and fail
if the journal is an old copy, or if something else has written there. It also adds `in_flight`,
which is there while a command of the job may outlive its run (`host/sharing/late_commands.py`).
"""

from __future__ import annotations

import hashlib
import json
import os
import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from typing import Any, NamedTuple

from nvmecopy.errors import InputError, TransportError, file_error
from nvmecopy.files import check_output, exclusive, read_start, replacing
from nvmecopy.host.copy import overlaps
from nvmecopy.host.copy.options import CopyOptions
from nvmecopy.host.copy.overlaps import BlockSet
from nvmecopy.host.copy.result import NamespaceExtent, Position
from nvmecopy.host.device import Device
from nvmecopy.host.journals import samples
from nvmecopy.host.journals.identity import Renaming, identity, renaming
from nvmecopy.host.journals.samples import Sample
from nvmecopy.host.sharing.late_commands import InFlight
from nvmecopy.plan.job import Tags
from nvmecopy.plan.plan import Plan
from nvmecopy.protocol.extent import Extent
from nvmecopy.text.encoding import decode_text
from nvmecopy.text.wording import plural

FORMAT = "nvmecopy-journal"
VERSION = 3
_VERSIONS = (1, 2, 3)
_LARGEST = 1 << 20
_SAMPLES = 4  # of a copy's sources, and of what it has written
_MOST_SAMPLES = 32
# Part of the stored format: with one more name here, every released journal is another job's.
_DIGESTED_TAGS = ("ref_tag", "storage_tag", "app_tag", "app_tag_mask", "cetype", "cev")


class JournalState(NamedTuple):
    """What a journal says of its job's progress."""

    durable: Position = Position()
    reached: Position = Position()
    cdfe: int = 0


class Journal:
    """A journal file. Opening it reads and checks it, and nothing is written until `record`."""

    move: dict[str, int] | None = None  # the namespace and the blocks of a move

    def __init__(
        self, path: str | os.PathLike[str], device: Device, plans: Sequence[Plan], *, resume: bool
    ) -> None:
        self.path = os.fsdecode(path)
        check_output(self.path, device.transport.traits.backing_files)
        self._device = device
        self._plans = plans
        namespaces = {nsid: each for plan in plans for nsid, each in plan.namespaces.items()}
        self._owner: dict[str, Any] = {
            "digest": digest(plans),
            "device": identity(device, namespaces),
        }
        self._owner |= {"move": self.move} if self.move else {}
        self._content = self._read()
        self.state = JournalState()  # as this run found it
        self.finished_at: float | None = None  # when the run that it resumes had finished
        self.stored: dict[str, Any] = {}  # all keys of the journal that this run resumes
        self._notes: dict[str, Any] = {"began": VERSION}
        self._samples: list[Sample] = []
        self._sampled_copy: int | None = None  # the index of the one whose sources are sampled
        self._renaming: Renaming | None = None
        self.in_flight: InFlight | None = None  # as this run found it
        self.resumed = resume or self._resumes_unasked()
        if self.resumed:
            self.stored, self.state = self._to_resume(device)
            self._notes["began"] = _began(self.stored)
            try:
                self._samples = samples.parse(self.stored.get("samples", []), namespaces.values())
                if "in_flight" in self.stored:
                    self.in_flight = InFlight.parse(self.stored["in_flight"])
            except ValueError:
                raise self._damaged() from None
            if self.state.durable.job == len(plans):
                self.finished_at = os.path.getmtime(self.path)
        elif self._content is not None:
            self._check_replaceable()

    @property
    def resume_advice(self) -> str:
        return f"Add --resume to carry on from {self.path}."

    def _resumes_unasked(self) -> bool:
        return False

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs out. Refuses if one is using the journal, or has since it was read."""
        with ExitStack() as stack:
            try:
                stack.enter_context(exclusive(self.path))
            except BlockingIOError:
                raise self.error(
                    "another run is using this journal. Wait until it ends, or stop it."
                ) from None
            except OSError as error:
                raise file_error(self.path, "write", error) from None
            if self._read() != self._content:
                raise self.error("another run has just changed this journal. Try again.")
            yield

    def check_identifiers(self, say: Callable[[str], None], *, force: bool) -> None:
        """Refuse a device with other identifiers, unless it is forced and has the job's blocks."""
        if not self._renaming:
            return
        found = f"it may belong to another device: {self._renaming.description}."
        same, changed = samples.compare(self._device, self._samples)
        recognized = {each.nsid for each in same if not samples.is_blank(self._device, each)}
        if changed or not self._renaming.nsids <= recognized:
            why = "The blocks are not those that it expects"
            if not changed:
                why = "It has no samples of the blocks that could show this to be the same disk"
            raise self.error(
                f"{found} {why}, so nothing was written. Resume on the job's own disk, and have "
                "the target give that its old identifiers."
            )
        if not force:
            raise self.error(
                f"{found} Its samples of the blocks match, as they would on a clone too. If this "
                "is the same disk, as after a restart of its target, add --force."
            )
        say(f"Going on, because the sampled blocks match, though {self._renaming.description}.")

    def check_disk(self, say: Callable[[str], None], *, ignore_changes: bool) -> None:
        """Refuse a disk that is not as the journal's run left it. Only reads."""
        same, changed = samples.compare(self._device, self._samples)
        if changed:
            found = (
                f"{len(changed)} of its {plural(len(self._samples), 'sample')} of the disk no "
                f"longer match, such as {changed[0].extent} of namespace {changed[0].nsid}."
            )
            if not ignore_changes:
                raise self.error(
                    f"{found} Nothing was written. If this is an old copy of the journal, resume "
                    "with the newest. If the disk was restored or used since, do not resume. "
                    f"{self._start_on_changed_disk()} Only if you repaired those blocks yourself, "
                    "and this journal is the newest, add --ignore-changes."
                )
            say(f"Going on with {self.path}, though {found}")
        elif self._samples and not same:
            say(f"None of the blocks that {self.path} has samples of could be read to check it.")

    def begin(self, durable: Position, say: Callable[[str], None]) -> None:
        """Hear that the run is about to write, and take its first samples."""
        self._sample_copy(durable)

    def advance(self, durable: Position) -> None:
        """Hear that all before `durable` is flushed, and take samples for its record."""
        if durable.job != self._sampled_copy:
            self._sample_copy(durable)
            return
        plan = self._plans[durable.job]
        count = min(durable.blocks, self._blocks_in_sample(plan.nsid))
        latest = NamespaceExtent(plan.nsid, plan.sdlba + durable.blocks - count, count)
        self._samples += self._take(latest, 1)
        if len(self._samples) > _MOST_SAMPLES:
            # The first are of the sources and of earlier copies. Later ones are thinned out.
            del self._samples[_MOST_SAMPLES // 2 :: 2]

    def allow_repairs(self) -> None:
        """After a media or PI error, drop the samples of bad blocks, which the user may write anew.

        The others stay, because they are what tells an old copy of the journal from the newest.
        """
        with suppress(TransportError):
            self._samples = [each for each in self._samples if samples.is_sound(self._device, each)]

    def allow_rewriting(self, extent: NamespaceExtent) -> None:
        """Drop the samples of blocks that the user is told to copy again."""
        self._drop_samples(BlockSet([extent]))

    def note(self, key: str, value: object) -> None:
        """Add a key to every record from now on, or with None leave it out again."""
        self._notes[key] = value

    def record(self, durable: Position, reached: Position, cdfe: int) -> None:
        """Replace the file in one step, so that a crash leaves the old or the new."""
        self._drop_samples(self._may_be_written(durable, reached))
        notes = {key: value for key, value in self._notes.items() if value is not None}
        state = {**durable._asdict(), "reached": reached._asdict(), "cdfe": cdfe}
        content = {"format": FORMAT, "version": VERSION, **self._owner, "jobs": len(self._plans)}
        encoded = _encode(content | state | notes | {"samples": self._samples})
        if encoded == self._content:
            return
        try:
            _write(self.path, encoded)
        except OSError as error:
            self._content = None  # the file may be the old or the new
            raise file_error(self.path, "write", error) from None
        self._content = encoded

    def _may_be_written(self, durable: Position, reached: Position) -> BlockSet:
        """Return the blocks that are not sure to stay as they are until the next record."""
        blocks = BlockSet()
        for index in range(durable.job, min(reached.job + 1, len(self._plans))):
            plan = self._plans[index]
            if index == durable.job or reached.within(index, plan):
                done = durable.within(index, plan)
                blocks.add(NamespaceExtent(plan.nsid, plan.sdlba + done, plan.blocks - done))
        return blocks

    def _drop_samples(self, blocks: BlockSet) -> None:
        self._samples = [
            sample
            for sample in self._samples
            if not blocks.within(NamespaceExtent(sample.nsid, sample.slba, sample.count))
        ]

    def _sample_copy(self, durable: Position) -> None:
        """Sample what a resume relies on: the sources of the copy in hand, and what is done."""
        index = durable.job
        if index == len(self._plans):
            self._samples = []  # nothing is left to resume
            return
        plan = self._plans[index]
        ranges = plan.job.columns
        chosen = sorted({(len(ranges) - 1) * n // (_SAMPLES - 1) for n in range(_SAMPLES)})
        taken = []
        for item in (ranges[n] for n in chosen):
            source = NamespaceExtent(item.source_nsid(plan.nsid), item.slba, item.count)
            taken += self._take(source, _SAMPLES // len(chosen))
        # An old copy of the journal does harm once a later copy has overwritten a source.
        if later := [each for each in self._endangered if each >= index]:
            taken += self._take(self._endangered[min(later)], _SAMPLES)
        if index:
            taken += self._take(overlaps.destination(self._plans[index - 1]), _SAMPLES)
        taken += self._take(overlaps.destination(plan)._replace(count=durable.blocks), _SAMPLES)
        self._samples = taken
        self._sampled_copy = index

    @cached_property
    def _endangered(self) -> dict[int, NamespaceExtent]:
        return overlaps.endangered(self._plans)

    def _take(self, extent: NamespaceExtent, most: int) -> list[Sample]:
        """Take as few samples as cover the extent, or else `most`."""
        needed = -(-extent.count // self._blocks_in_sample(extent.nsid))
        namespace = self._device.namespace(extent.nsid)
        return samples.take(
            self._device, namespace, Extent(extent.slba, extent.count), min(needed, most)
        )

    def _blocks_in_sample(self, nsid: int) -> int:
        return samples.largest(self._device.namespace(nsid))

    def error(self, message: str) -> InputError:
        return InputError(f"{self.path}: {message}")

    def _damaged(self) -> InputError:
        return self.error(f"it is damaged. {self._start_again()}")

    def _read(self) -> bytes | None:
        if not os.path.exists(self.path):
            return None
        if not os.path.isfile(self.path):
            raise self.error("it is not a plain file. Choose another name for the journal.")
        return read_start(self.path, _LARGEST)

    def _parse(self) -> tuple[dict[str, Any], JournalState]:
        try:
            stored = json.loads(decode_text(self._content or b""))
        except (ValueError, RecursionError):
            stored = None
        if not isinstance(stored, dict) or stored.get("format") != FORMAT:
            raise self.error(f"it is not a journal, or is damaged. {self._start_again()}")
        if stored.get("version") not in _VERSIONS:
            raise self.error("a newer nvmecopy wrote it. Upgrade, and resume with that.")
        if ("move" in stored) != bool(self.move):
            kind = "copy" if self.move else "move"
            raise self.error(
                f"it is the journal of a {kind}, which only 'nvmecopy {kind}' can use. "
                f"{self._start_again()}"
            )
        jobs, job, blocks, cdfe = self._numbers(stored, "jobs", "job", "blocks", "cdfe")
        if stored["version"] == 1:
            reached = Position(min(job + 1, jobs))  # anywhere in the unfinished copy
        else:
            reached = Position(*self._numbers(stored.get("reached"), "job", "blocks"))
        return stored, JournalState(Position(job, blocks), reached, cdfe)

    def _numbers(self, stored: object, *keys: str) -> list[int]:
        numbers = [stored.get(key, -1) if isinstance(stored, dict) else -1 for key in keys]
        if not all(type(number) is int and number >= 0 for number in numbers):
            raise self._damaged()
        return numbers

    def _check_replaceable(self) -> None:
        """Refuse to replace a journal that a resume still needs."""
        stored, state = self._parse()
        if state.durable.job >= stored["jobs"] or state == JournalState():
            return
        if any(stored.get(key) != value for key, value in self._owner.items()):
            raise self.error("it records an unfinished run of another job. Choose another name.")
        raise self.error("it records an unfinished run. Add --resume.")

    def _to_resume(self, device: Device) -> tuple[dict[str, Any], JournalState]:
        if self._content is None:
            advice = self._start_again("leave out --resume")
            raise self.error(f"there is no such journal. Check its name. {advice}")
        stored, state = self._parse()
        if stored.get("superseded"):
            raise self.error(
                "the run that it records finished, and a newer one stopped before it wrote "
                "anything. To do the job once more, leave out --resume."
            )
        if not device.transport.traits.persistent:
            raise self.error(
                "a throwaway simulator kept nothing of the earlier run. Use an image: "
                "'nvmecopy sim create'."
            )
        if stored.get("digest") != self._owner["digest"]:
            raise self.error(f"it belongs to another job. {self._how_to_resume(stored)}")
        self._renaming = renaming(stored.get("device"), self._owner["device"])
        if stored.get("device") != self._owner["device"] and not self._renaming:
            raise self.error(
                f"it belongs to another device than {device.name}, or a namespace has changed "
                "its size or format. Resume on the device that it names."
            )
        sizes = [*(plan.blocks for plan in self._plans), 0]
        points = (state.durable, state.reached)
        if state.reached < state.durable or any(j >= len(sizes) or b > sizes[j] for j, b in points):
            raise self._damaged()
        return stored, state

    def _how_to_resume(self, stored: dict[str, Any]) -> str:
        return "Resume with the same ranges and flags."

    @property
    def _is_repeatable(self) -> bool:
        return overlaps.repeatable(self._plans) and not self.move

    def _start_on_changed_disk(self) -> str:
        if self._is_repeatable:
            return self._start_again()
        return "Once all its sources are as before the job, start it under another name."

    def _start_again(self, how: str = "choose another name, without --resume") -> str:
        """Return the advice to start from the beginning, with a warning where that loses data."""
        if self._is_repeatable:
            return f"To start the job, {how}."
        return (
            f"Only if none of this job has run yet, {how}. It overwrites its own sources, so "
            "starting it again can destroy data."
        )


def began_before_version_3(options: CopyOptions) -> bool:
    """Whether the run resumes a job that began under an older journal, with that one's defaults."""
    if options.journal is None or not options.resume:
        return False
    return _began(peek(os.fsdecode(options.journal))) < 3


def peek(path: str) -> dict[str, Any]:
    """Return the keys of a journal, unchecked, or none if the file is not one."""
    with suppress(ValueError, RecursionError):
        if os.path.isfile(path):
            stored = json.loads(decode_text(read_start(path, _LARGEST)))
            if isinstance(stored, dict) and stored.get("format") == FORMAT:
                return stored
    return {}


def _began(stored: dict[str, Any]) -> int:
    began = stored.get("began", stored.get("version"))
    return began if type(began) is int else VERSION


def supersede_finished(options: CopyOptions) -> None:
    """Mark the finished journal that a new run will replace, before the device is even opened.

    If that run then fails to start, --resume will not take the old journal for the new run's.
    """
    if options.journal is None or options.resume or not os.path.isfile(options.journal):
        return
    path = os.fsdecode(options.journal)
    # Whatever else is wrong with the file, the run reports when it opens its `Journal`.
    with suppress(OSError, LookupError), exclusive(path):
        stored = peek(path)
        ours = stored["version"] in _VERSIONS
        if ours and "move" not in stored and stored["job"] == stored["jobs"]:
            _write(path, _encode(stored | {"superseded": True}))


def _encode(content: dict[str, Any]) -> bytes:
    """Write one key on each line. Indenting each number of the samples would hide the rest."""
    lines = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
    return ("{\n" + ",\n".join(lines) + "\n}\n").encode()


def _write(path: str, encoded: bytes) -> None:
    with replacing(path, durable=True) as draft, open(draft, "wb") as file:
        file.write(encoded)


def digest(plans: Sequence[Plan]) -> str:
    """Hash all that decides the destination's content. Version 1 journals hold this hash."""
    sha = hashlib.sha256()
    for plan in plans:
        job = plan.job
        ranges = plan.job.columns
        settings = [job.pi, job.prinfor, job.prinfow, job.stcr, job.stcw]
        sha.update(_words(plan.nsid, plan.sdlba, len(ranges), *settings, *_tags(job.destination)))
        previous = None
        traits = b""
        for slba, count, template in zip(
            ranges.slbas, ranges.counts, ranges.templates, strict=True
        ):
            if template is not previous:
                nsid = template.source_nsid(plan.nsid)
                previous = template
                traits = _words(nsid, *_tags(template))
            sha.update(struct.pack("<QQ", slba, count) + traits)
    return sha.hexdigest()


def _tags(tags: Tags) -> list[int | None]:
    return [getattr(tags, name) for name in _DIGESTED_TAGS]


def _words(*values: object) -> bytes:
    return (" ".join(map(str, values)) + "\n").encode()
