"""What a user should know about a legal job: its PI, its alignment and its atomicity."""

from __future__ import annotations

import operator
from collections.abc import Collection, Iterator, Sequence
from itertools import accumulate

from nvmecopy.plan.job import PLAIN, Job
from nvmecopy.plan.plan import Note, NoteKind, Via
from nvmecopy.plan.quirks import Quirk
from nvmecopy.plan.split import SourcePlan
from nvmecopy.protocol.extent import Extent
from nvmecopy.protocol.identify.controller import IdentifyController, Oncs
from nvmecopy.protocol.identify.facts import Atomicity, Namespace
from nvmecopy.protocol.protection.block_format import BlockFormat
from nvmecopy.protocol.protection.compatibility import Handling, handling, incompatibility
from nvmecopy.protocol.protection.pi import CHECK_REF, PRACT, describe_prinfo
from nvmecopy.text.wording import describe_nsids, plural


def protection_notes(
    job: Job, sources: Sequence[SourcePlan], destination: Namespace, via: Via
) -> list[Note]:
    """Return what is checked and what becomes of the PI. Each thing is said once."""
    checks: dict[str, set[int]] = {}
    for source in sources:
        if (command_pi := source.command_pi).protected:
            checked = describe_prinfo(command_pi.prinfor & ~PRACT)
            if command_pi.stcr:
                checked += ", storage tag"
            checks.setdefault(checked, set()).add(source.namespace.nsid)
    notes = [Note(f"Reading {_namespaces(nsids)}: {text}.") for text, nsids in checks.items()]
    for source in sources:
        notes += _handling_notes(job, source, destination, via)
    if ignored := _tagged_without_pi(job, sources, destination):
        predicate = "have no PI, so their" if len(ignored) > 1 else "has no PI, so its"
        text = f"{_namespaces(ignored).capitalize()} {predicate} tags are ignored."
        notes.append(Note(text, warning=True))
    return [note._replace(kind=NoteKind.PROTECTION) for note in dict.fromkeys(notes)]


def _tagged_without_pi(job: Job, sources: Sequence[SourcePlan], destination: Namespace) -> set[int]:
    """Return the namespaces that have no PI, although the job gives tags for them."""
    nsids = {source.namespace.nsid for source in sources if not source.command_pi.protected}
    if nsids:
        tagged = (each for each in job.columns.templates if each is not PLAIN and each.names_pi)
        nsids &= {template.source_nsid(destination.nsid) for template in tagged}
    if job.destination.names_pi and not destination.format.pi_type:
        nsids.add(destination.nsid)
    return nsids


def _namespaces(nsids: Collection[int]) -> str:
    return f"namespace{'s' if len(nsids) > 1 else ''} {describe_nsids(nsids)}"


def _handling_notes(
    job: Job, source: SourcePlan, destination: Namespace, via: Via
) -> Iterator[Note]:
    command_pi = source.command_pi
    format = destination.format
    kind = handling(source.namespace.format, format, command_pi.prinfow)
    if job.pi == "keep":
        yield Note("PI is kept, but for the reference tags, which are renumbered.")
    elif kind is Handling.STRIP:
        yield Note("PI is stripped: the copy has none.")
    elif kind.generates:
        keepable = not incompatibility(source.namespace.format, format)
        flags = "--pi keep" if via == Via.HOST else "--pi keep --via host"
        yield _generated(job, kind, destination, f" {flags} would keep them." if keepable else "")
    elif kind is Handling.PASS:
        yield Note("PI passes through unchanged.")
        if format.counts_tags and _changes_lbas(job):
            yield from _stale_ref_tags(job, command_pi.prinfow, format)
    if kind.generates and not _numbered_by_lba(job, format):
        if format.pi_type == 1:
            yield Note("The reference tags will not be the LBAs, so checked reads will fail.", True)
        elif format.linux_checks_lbas:
            yield Note("The reference tags will not be the LBAs, so Linux's reads will fail.", True)


def _stale_ref_tags(job: Job, prinfow: int, format: BlockFormat) -> Iterator[Note]:
    """Warn of reference tags that pass through to other LBAs, where a reader expects the LBAs."""
    checked = prinfow & CHECK_REF
    if format.pi_type == 1:
        if checked:
            effect = "the write-side check will fail with 284h"
        else:
            effect = "every later checked read of the copy will fail"
        text = f"Type 1 reference tags keep their old LBAs, so {effect}. --pi auto renumbers them."
        yield Note(text, warning=True)
    elif format.linux_checks_lbas and not (checked and _numbered_by_lba(job, format)):
        yield Note(
            "Type 2 reference tags keep their values, but Linux reads only blocks whose tags are "
            "their LBAs. If Linux is to read the copy, renumber them with --pi replace.",
            warning=True,
        )


def _numbered_by_lba(job: Job, format: BlockFormat) -> bool:
    """Whether the destination's reference tag, given or not, is its LBA."""
    lba = job.destination.slba or 0
    return job.destination.ref_tag in (None, lba & format.ref_mask)


def _changes_lbas(job: Job) -> bool:
    """Whether any range lands on other LBAs than it came from."""
    starts = accumulate(job.columns.counts, initial=job.destination.slba or 0)
    return any(map(operator.ne, job.columns.slbas, starts))


def _generated(job: Job, kind: Handling, destination: Namespace, advice: str) -> Note:
    tags = f"application tag {job.destination.app_tag or 0:#x}"
    if destination.format.sts:
        tags += f" and storage tag {job.destination.storage_tag or 0:#x}"
    if kind is Handling.INSERT:
        return Note(f"PI is inserted, with {tags}.")
    return Note(f"PI is replaced: the copy's tags are overwritten with {tags}.{advice}")


def quirk_notes(job: Job, quirks: Collection[Quirk]) -> Iterator[Note]:
    if job.fua and Quirk.IGNORES_FUA in quirks:
        yield Note("This controller's Copy ignores FUA. Run 'nvmecopy flush DEVICE' after.", True)


def alignment_notes(destination: Namespace, extent: Extent) -> Iterator[Note]:
    """Yield where a write misses the preferred sizes (TP4065a, 8.25). That costs only speed."""
    granularity, alignment = destination.identify.preferred_write
    boundary = destination.identify.noiob
    causes = []
    if extent.slba % alignment:
        causes.append(f"LBA {extent.slba} is not a multiple of NPWA, {alignment}")
    if extent.count % granularity:
        causes.append(f"the length is not a multiple of NPWG, {granularity}")
    if boundary and extent.slba % boundary + extent.count > boundary:
        causes.append(f"the write crosses a multiple of NOIOB, {boundary}")
    return (Note(f"May be slow: {cause}.", kind=NoteKind.ALIGNMENT) for cause in causes)


def atomicity(
    controller: IdentifyController | None,
    destination: Namespace,
    extent: Extent,
    commands: int,
    descriptors: int,
) -> tuple[bool, Note]:
    """Say whether a power failure leaves the extent all old or all new (TP4130a, 3.2.2.STBD2)."""
    controller = controller or IdentifyController()
    atomic = Atomicity.of(controller, destination.identify)
    if commands > 1:
        reason = f"it takes {commands} writes"
    elif extent.count > atomic.unit:
        reason = f"the power-fail unit is {plural(atomic.unit, 'block')}"
    elif not atomic.covers(extent.slba, extent.count):
        reason = f"it crosses an atomic boundary (one every {atomic.boundary} blocks)"
    elif descriptors > 1 and not controller.oncs & Oncs.NVMCSA:
        reason = "without NVMCSA each range may be written by itself"
    else:
        return True, Note(
            "The write is atomic, even across a power failure.", kind=NoteKind.ATOMICITY
        )
    return False, Note(f"The write is not atomic: {reason}.", kind=NoteKind.ATOMICITY)
