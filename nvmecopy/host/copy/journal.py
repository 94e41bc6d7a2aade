"""The journal: how far a run is known to be durable, and of which job on which device.

It is a JSON object. `digest` and `device` say whose it is. The first `job` of its `jobs` copies are
durable, and so are the first `blocks` blocks of the next. `cdfe` holds the bits to clear after the
job. Version 2 adds `reached`, the position from which no run has written anything, and
`superseded`, which marks a finished journal that a new run was about to replace. A move's journal
also has `move`.
"""

from __future__ import annotations

import hashlib
import json
import os
import struct
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, NamedTuple

from nvmecopy.errors import InputError, file_error
from nvmecopy.files import check_output, exclusive, read_start, replacing
from nvmecopy.host.copy.options import CopyOptions
from nvmecopy.host.copy.overlaps import repeatable
from nvmecopy.host.copy.result import Position
from nvmecopy.host.device import Device
from nvmecopy.plan.job import Tags
from nvmecopy.plan.plan import Plan
from nvmecopy.protocol.identify.facts import Namespace
from nvmecopy.protocol.identify.namespace import NIDT_EUI64, NIDT_NGUID, NIDT_UUID
from nvmecopy.text.encoding import decode_text

FORMAT = "nvmecopy-journal"
VERSION = 2
_LARGEST = 1 << 20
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
        self.resumed = resume
        check_output(self.path, device.transport.traits.backing_files)
        self._plans = plans
        namespaces = {nsid: each for plan in plans for nsid, each in plan.namespaces.items()}
        self._owner = {"digest": digest(plans), "device": identity(device, namespaces)}
        self._owner |= {"move": self.move} if self.move else {}
        self._content = self._read()
        self.state = JournalState()  # as this run found it
        self.finished_at: float | None = None  # when the run that it resumes had finished
        if resume:
            self.state = self._state_to_resume(device)
            if self.state.durable.job == len(plans):
                self.finished_at = os.path.getmtime(self.path)
        elif self._content is not None:
            self._check_replaceable()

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

    def record(self, durable: Position, reached: Position, cdfe: int) -> None:
        """Replace the file in one step, so that a crash leaves the old or the new."""
        state = {**durable._asdict(), "reached": reached._asdict(), "cdfe": cdfe}
        content = {"format": FORMAT, "version": VERSION, **self._owner, "jobs": len(self._plans)}
        encoded = _encode(content | state)
        if encoded == self._content:
            return
        try:
            _write(self.path, encoded)
        except OSError as error:
            self._content = None  # the file may be the old or the new
            raise file_error(self.path, "write", error) from None
        self._content = encoded

    def error(self, message: str) -> InputError:
        return InputError(f"{self.path}: {message}")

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
        if stored.get("version") not in (1, VERSION):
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
            raise self.error(f"it is damaged. {self._start_again()}")
        return numbers

    def _check_replaceable(self) -> None:
        """Refuse to replace a journal that a resume still needs."""
        stored, state = self._parse()
        if state.durable.job >= stored["jobs"] or state == JournalState():
            return
        if any(stored.get(key) != value for key, value in self._owner.items()):
            raise self.error("it records an unfinished run of another job. Choose another name.")
        raise self.error("it records an unfinished run. Add --resume.")

    def _state_to_resume(self, device: Device) -> JournalState:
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
        if stored.get("device") != self._owner["device"]:
            raise self.error(
                f"it belongs to another device than {device.name}, or a namespace has changed "
                "its size or format. Resume on the device that it names."
            )
        sizes = [*(plan.blocks for plan in self._plans), 0]
        points = (state.durable, state.reached)
        if state.reached < state.durable or any(j >= len(sizes) or b > sizes[j] for j, b in points):
            raise self.error(f"it is damaged. {self._start_again()}")
        return state

    def _how_to_resume(self, stored: dict[str, Any]) -> str:
        return "Resume with the same ranges and flags."

    def _start_again(self, how: str = "choose another name, without --resume") -> str:
        """Return the advice to start from the beginning, with a warning where that loses data."""
        if repeatable(self._plans) and not self.move:
            return f"To start the job, {how}."
        return (
            f"Only if none of this job has run yet, {how}. It overwrites its own sources, so "
            "starting it again can destroy data."
        )


def supersede_finished(options: CopyOptions) -> None:
    """Mark the finished journal that a new run will replace, before the device is even opened.

    If that run then fails to start, --resume will not take the old journal for the new run's.
    """
    if options.journal is None or options.resume or not os.path.isfile(options.journal):
        return
    path = os.fsdecode(options.journal)
    # Whatever else is wrong with the file, the run reports when it opens its `Journal`.
    with suppress(OSError, ValueError, LookupError, TypeError, RecursionError), exclusive(path):
        stored = json.loads(decode_text(read_start(path, _LARGEST)))
        ours = stored["format"] == FORMAT and stored["version"] in (1, VERSION)
        if ours and "move" not in stored and stored["job"] == stored["jobs"]:
            _write(path, _encode(stored | {"superseded": True}))


def _encode(content: dict[str, Any]) -> bytes:
    return json.dumps(content, indent=2).encode() + b"\n"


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


def identity(device: Device, namespaces: Mapping[int, Namespace]) -> dict[str, Any]:
    """What stays the same when a device gets another name or is reached another way."""
    described = {}
    for nsid, namespace in sorted(namespaces.items()):
        ids = device.identifiers(nsid)
        format = namespace.format
        described[str(nsid)] = {
            "ids": [ids.get(kind, b"").hex() for kind in (NIDT_EUI64, NIDT_NGUID, NIDT_UUID)],
            "size": namespace.size,
            "format": [
                format.data_size,
                format.metadata_size,
                format.pi_type,
                format.guard,
                format.sts,
            ],
        }
    controller = device.controller
    return {"model": controller.model, "serial": controller.sn.strip(), "namespaces": described}
