"""What a user should know about a legal job: its PI, its alignment and its atomicity."""

from __future__ import annotations

import operator
from collections.abc import Iterator, Sequence
from itertools import accumulate

from nvmecopy.plan.job import Job
from nvmecopy.plan.plan import Note
from nvmecopy.plan.split import SourcePlan
from nvmecopy.protocol.identify.controller import IdentifyController, Oncs
from nvmecopy.protocol.identify.facts import Atomicity, Namespace
from nvmecopy.protocol.identify.namespace import PREFERRED_WRITES
from nvmecopy.protocol.protection.compatibility import Handling, handling, incompatibility
from nvmecopy.protocol.protection.pi import CHECK_REF, PRACT, describe_prinfo
from nvmecopy.text.wording import plural


def protection_notes(job: Job, sources: Sequence[SourcePlan], destination: Namespace) -> list[Note]:
    notes = [note for source in sources for note in _source_notes(job, source, destination)]
    if job.destination.names_pi and not destination.format.pi_type:
        notes.append(_ignored(destination))
    unprotected = {s.namespace.nsid: s.namespace for s in sources if not s.command_pi.protected}
    for template in job.columns.templates if unprotected else ():
        nsid = destination.nsid if template.nsid is None else template.nsid
        if nsid in unprotected and template.names_pi:
            notes.append(_ignored(unprotected.pop(nsid)))
    return list(dict.fromkeys(notes))


def _ignored(namespace: Namespace) -> Note:
    return Note(f"Namespace {namespace.nsid} has no PI, so its tags are ignored.", warning=True)


def _source_notes(job: Job, source: SourcePlan, destination: Namespace) -> Iterator[Note]:
    command_pi, format = source.command_pi, destination.format
    kind = handling(source.namespace.format, format, command_pi.prinfow)
    if command_pi.protected:
        checks = describe_prinfo(command_pi.prinfor & ~PRACT) + (
            ", storage tag" if command_pi.stcr else ""
        )
        yield Note(f"Reading namespace {source.namespace.nsid}: {checks}.")
    if job.pi == "keep":
        yield Note("PI is kept, but for the reference tags, which are renumbered.")
    elif kind is Handling.STRIP:
        yield Note("PI is stripped: the copy has none.")
    elif kind.generates:
        keepable = not incompatibility(source.namespace.format, format)
        yield _generated(job, kind, destination, keepable)
    elif kind is Handling.PASS:
        yield Note("PI passes through unchanged.")
        if format.pi_type == 1 and format.ref_bits and _changes_lbas(job):
            effect = (
                "the write-side check will fail with 284h"
                if command_pi.prinfow & CHECK_REF
                else "every later checked read of the copy will fail"
            )
            yield Note(
                f"Type 1 reference tags keep their old LBAs, so {effect}. "
                "--pi auto renumbers them.",
                warning=True,
            )
    tag, lba = job.destination.ref_tag, job.destination.slba or 0
    if kind.generates and format.pi_type == 1 and tag not in (None, lba & format.ref_mask):
        yield Note("The reference tags will not be the LBAs, so checked reads will fail.", True)


def _changes_lbas(job: Job) -> bool:
    starts = accumulate(job.columns.counts, initial=job.destination.slba or 0)
    return any(map(operator.ne, job.columns.slbas, starts))


def _generated(job: Job, kind: Handling, destination: Namespace, keepable: bool) -> Note:
    tags = f"application tag {job.destination.app_tag or 0:#x}"
    if destination.format.sts:
        tags += f" and storage tag {job.destination.storage_tag or 0:#x}"
    if kind is Handling.INSERT:
        return Note(f"PI is inserted, with {tags}.")
    keep = " --pi keep --via host would keep them." if keepable else ""
    return Note(f"PI is replaced: the copy's tags are overwritten with {tags}.{keep}")


def alignment_notes(destination: Namespace, sdlba: int, blocks: int) -> Iterator[Note]:
    """The sizes that the namespace prefers (TP4065a, 8.25). They cost speed and nothing else."""
    identify = destination.identify
    if identify.nsfeat & PREFERRED_WRITES:
        if sdlba % (identify.npwa + 1):
            yield Note(f"May be slow: LBA {sdlba} is not a multiple of NPWA, {identify.npwa + 1}.")
        if blocks % (identify.npwg + 1):
            yield Note(f"May be slow: the length is not a multiple of NPWG, {identify.npwg + 1}.")
    if identify.noiob and sdlba % identify.noiob + blocks > identify.noiob:
        yield Note(f"May be slow: the write crosses a multiple of NOIOB, {identify.noiob}.")


def atomicity(
    controller: IdentifyController | None,
    destination: Namespace,
    sdlba: int,
    blocks: int,
    commands: int,
    descriptors: int,
) -> tuple[bool, Note]:
    """Whether a power failure leaves the destination all old or all new (TP4130a, 3.2.2.STBD2)."""
    controller = controller or IdentifyController()
    atomic = Atomicity.of(controller, destination.identify)
    if commands > 1:
        reason = f"it takes {commands} writes"
    elif blocks > atomic.unit:
        reason = f"the power-fail unit is {plural(atomic.unit, 'block')}"
    elif not atomic.covers(sdlba, blocks):
        reason = f"it crosses an atomic boundary (one every {atomic.boundary} blocks)"
    elif descriptors > 1 and not controller.oncs & Oncs.NVMCSA:
        reason = "without NVMCSA each range may be written by itself"
    else:
        return True, Note("The write is atomic, even across a power failure.")
    return False, Note(f"The write is not atomic: {reason}.")
