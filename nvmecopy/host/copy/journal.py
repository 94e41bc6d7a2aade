"""The journal: how far a run is known to be durable, and of which job on which device."""

from __future__ import annotations

import hashlib
import json
import os
import struct
from collections.abc import Sequence
from typing import Any

from nvmecopy.errors import InputError, file_error
from nvmecopy.host.device import Device
from nvmecopy.plan.job import Tags
from nvmecopy.plan.plan import Plan
from nvmecopy.protocol.identify.namespace import NIDT_EUI64, NIDT_NGUID, NIDT_UUID
from nvmecopy.text.encoding import decode_text

FORMAT = "nvmecopy-journal"
VERSION = 1
_LARGEST = 1 << 20
# Part of the stored format: with one more name here, every released journal is another job's.
_DIGESTED_TAGS = ("ref_tag", "storage_tag", "app_tag", "app_tag_mask", "cetype", "cev")


class Journal:
    """The first `job` jobs are durable, and so are the first `blocks` blocks of the next."""

    def __init__(
        self, path: str | os.PathLike[str], device: Device, plans: Sequence[Plan], *, resume: bool
    ) -> None:
        """Reads and checks the file. Nothing is written until `record`."""
        self.path = os.fspath(path)
        self.job = self.blocks = self.cdfe = 0
        self._jobs = len(plans)
        self._owner = {"digest": digest(plans), "device": identity(device, plans)}
        stored = self._read()
        if not resume:
            if stored is not None and stored["job"] < stored["jobs"]:
                raise self._error("it records an unfinished run. Add --resume, or remove it.")
            return
        if stored is None:
            raise self._error("there is no such journal. To start the job, leave out --resume.")
        self._check(stored, device, plans)
        self.job, self.blocks, self.cdfe = stored["job"], stored["blocks"], stored["cdfe"]

    def record(self, job: int, blocks: int) -> None:
        """Replace the file in one step, so that a crash leaves the old or the new."""
        state = {"jobs": self._jobs, "job": job, "blocks": blocks, "cdfe": self.cdfe}
        content = {"format": FORMAT, "version": VERSION, **self._owner, **state}
        path = os.path.realpath(self.path)
        scratch = f"{path}.{os.getpid()}.new"
        try:
            try:
                with open(scratch, "w") as file:
                    file.write(json.dumps(content, indent=2) + "\n")
                    file.flush()
                    os.fsync(file.fileno())
                os.replace(scratch, path)
            finally:
                if os.path.exists(scratch):
                    os.unlink(scratch)
            _sync_folder(os.path.dirname(path))
        except OSError as error:
            raise file_error(self.path, "write", error) from None
        self.job, self.blocks = job, blocks

    def zoned_start(self, device: Device, plan: Plan) -> int:
        """How many blocks into a zoned plan to resume. Zones cannot be written twice, so what lies
        between the record and the write pointer has to be right already."""
        from nvmecopy.host.copy.verify import Difference, verify
        from nvmecopy.plan.zones import blocks_written

        zones = device.zones(plan.namespaces[plan.nsid], plan.sdlba, plan.blocks)
        written = blocks_written(plan, zones)
        mend = "Reset the destination's zones, remove the journal, and run the job again."
        if written < self.blocks:
            raise self._error(
                f"it records {self.blocks} blocks as done, but the write pointers show only "
                f"{written}. {mend}"
            )
        for found in verify(device, plan, self.blocks, written):
            if isinstance(found, Difference):
                raise self._error(f"a zone cannot be written twice, and {found.message} {mend}")
        return written

    def _read(self) -> dict[str, Any] | None:
        if not os.path.exists(self.path):
            return None
        if not os.path.isfile(self.path):
            raise self._error("it is not a plain file. Choose another name for the journal.")
        try:
            with open(self.path, "rb") as file:
                stored = json.loads(decode_text(file.read(_LARGEST)))
        except OSError as error:
            raise file_error(self.path, "read", error) from None
        except (ValueError, RecursionError):
            stored = None
        if not isinstance(stored, dict) or stored.get("format") != FORMAT:
            raise self._error("it is not a journal, or is damaged. Choose another name.")
        if stored.get("version") != VERSION:
            raise self._error("a newer nvmecopy wrote it. Upgrade, and resume with that.")
        numbers = [stored.get(key) for key in ("jobs", "job", "blocks", "cdfe")]
        if not all(type(number) is int and number >= 0 for number in numbers):
            raise self._damaged()
        return stored

    def _check(self, stored: dict[str, Any], device: Device, plans: Sequence[Plan]) -> None:
        if not device.transport.persistent:
            raise self._error(
                "a throwaway simulator kept nothing of the earlier run. Use an image: "
                "'nvmecopy sim create'."
            )
        if stored.get("digest") != self._owner["digest"]:
            raise self._error("it belongs to another job. Resume with the same ranges and flags.")
        if stored.get("device") != self._owner["device"]:
            raise self._error(
                f"it belongs to another device than {device.name}, or a namespace has changed "
                "its size or format. Resume on the device that it names."
            )
        sizes = [*(plan.blocks for plan in plans), 0]
        if stored["job"] >= len(sizes) or stored["blocks"] > sizes[stored["job"]]:
            raise self._damaged()

    def _damaged(self) -> InputError:
        return self._error("it is damaged. Remove it, and run the job again without --resume.")

    def _error(self, message: str) -> InputError:
        return InputError(f"{self.path}: {message}")


def _sync_folder(path: str) -> None:
    if os.name == "posix":
        folder = os.open(path, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def digest(plans: Sequence[Plan]) -> str:
    """Of all that decides the destination's content. Version 1 journals depend on these bytes."""
    sha = hashlib.sha256()
    for plan in plans:
        job, ranges = plan.job, plan.job.columns
        settings = [job.pi, job.prinfor, job.prinfow, job.stcr, job.stcw]
        sha.update(_words(plan.nsid, plan.sdlba, len(ranges), *settings, *_tags(job.destination)))
        previous, traits = None, b""
        for slba, count, template in zip(
            ranges.slbas, ranges.counts, ranges.templates, strict=True
        ):
            if template is not previous:
                nsid = plan.nsid if template.nsid is None else template.nsid
                previous, traits = template, _words(nsid, *_tags(template))
            sha.update(struct.pack("<QQ", slba, count) + traits)
    return sha.hexdigest()


def _tags(tags: Tags) -> list[int | None]:
    return [getattr(tags, name) for name in _DIGESTED_TAGS]


def _words(*values: object) -> bytes:
    return (" ".join(map(str, values)) + "\n").encode()


def identity(device: Device, plans: Sequence[Plan]) -> dict[str, Any]:
    """What stays the same when a device gets another name or is reached another way."""
    namespaces = {nsid: namespace for plan in plans for nsid, namespace in plan.namespaces.items()}
    described = {}
    for nsid, namespace in sorted(namespaces.items()):
        ids, format = device.identifiers(nsid), namespace.format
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
