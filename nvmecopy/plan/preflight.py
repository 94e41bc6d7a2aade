"""Refusing a job that would fail or harm data, in the user's terms and with advice."""

from __future__ import annotations

from nvmecopy.errors import InputError
from nvmecopy.plan.job import Job
from nvmecopy.plan.plan import PlannedCopy, Via, destination_lba
from nvmecopy.plan.protection import CommandPi, host_incompatibility
from nvmecopy.plan.quirks import Quirk, quirks_for
from nvmecopy.plan.resize import destination_blocks
from nvmecopy.plan.split import DescriptorSpan, SourcePlan
from nvmecopy.protocol import copy_rules
from nvmecopy.protocol.commands.copy import FORMATS, MEMORY_FORMAT, describe_formats
from nvmecopy.protocol.extent import Extent
from nvmecopy.protocol.identify.controller import IdentifyController
from nvmecopy.protocol.identify.facts import Facts, Namespace
from nvmecopy.protocol.protection.compatibility import incompatibility
from nvmecopy.protocol.protection.pi import CHECK_REF, PRACT

_VIA_HOST = "--via host copies with Read and Write instead."
_LIST = "'nvmecopy list DEVICE' shows the namespaces."
_LEAVE_PI = "Leave the choice to --pi auto."
_ADVICE = {
    "invalid-nsid": _LIST,
    "inactive-nsid": _LIST,
    "no-blocks": _LIST,
    "lbafee": "Turn it on with 'nvmecopy host-behavior DEVICE --lbafee 1'.",
    "write-protected": "Lift the protection, or choose another destination.",
    "out-of-range": "Start lower, or take fewer blocks.",
    "format-guard": "Leave out --format.",
    "pract-mismatch": _LEAVE_PI,
    "pract-needed": _LEAVE_PI,
    "type3-ref-check": "Leave out ref_tag, and bit 0 of PRINFO.",
    "type1-ref-tag": "Leave the reference tag out, and it is filled in.",
}
_EVERY_FORMAT = 0xF
_HIDDEN_FORMAT = 2  # the one of Quirk.HIDES_FORMAT_2
# Rules about the Copy command itself, which Read and Write do not have to keep.
_COPY_ONLY = ("format-guard", "msrc", "mcl", "mssrl")


class CannotOffload(InputError):
    """The controller's Copy cannot do this job, but Read and Write can."""

    def __init__(self, job: Job, reason: str, index: int | None = None) -> None:
        advice = _VIA_HOST
        if job.has_extensions():
            # The host path refuses extensions, so advising it alone would lead in a circle.
            advice = f"Without cetype and cev, {_VIA_HOST}"
        super().__init__(str(job.error(f"{reason}. {advice}", index)))
        self.reason = reason


def _refuse(
    job: Job, found: copy_rules.Violations, index: int | None = None, prefix: str = ""
) -> None:
    """Raise the first of the violations, if there is any."""
    for violation in found:
        advice = _ADVICE.get(violation.rule, "'copy --raw' sends it all the same.")
        raise job.error(f"{prefix}{violation.message}. {advice}", index)


def check_job(job: Job, nsid: int, facts: Facts) -> None:
    """Refuse what is wrong with a job whichever way it is carried out."""
    sdlba = destination_lba(job)
    if job.pi != "auto" and (job.prinfor is not None or job.prinfow is not None):
        raise job.error(f"pi '{job.pi}' and prinfor or prinfow both choose the handling. Keep one.")
    _refuse(job, copy_rules.namespace_violations(nsid, facts), prefix="at the destination, ")
    seen = {None, nsid}
    for index, template in enumerate(job.columns.templates):
        if template.reserved_options:
            raise job.error(
                f"the source options {template.reserved_options:#06x} are reserved. Fast Copy "
                "Only is 0x8000; --raw sends any value.",
                index,
            )
        if template.nsid not in seen:
            seen.add(template.nsid)
            _refuse(job, copy_rules.namespace_violations(template.nsid or 0, facts, "SNSID"), index)
            source = facts.namespaces[template.nsid or 0]
            destination = facts.namespaces[nsid]
            if reason := host_incompatibility(source.format, destination.format):
                pair = _pair(source, destination)
                raise job.error(f"{pair}: {reason}. 'nvmecopy caps DEVICE' shows which can.", index)
    blocks = destination_blocks(job, nsid, facts.namespaces)
    found = copy_rules.write_violations(facts.namespaces[nsid], sdlba, blocks)
    _refuse(job, found, prefix="at the destination, ")


def check_host_path(job: Job) -> None:
    """Refuse what only a Copy command can say."""
    if job.has_extensions():
        raise job.error(
            "the host path does not carry cetype and cev. Leave them out, or use --via offload."
        )


def choose_format(job: Job, nsid: int, facts: Facts) -> int:
    """Return the plainest descriptor format that the controller has and that fits the job."""
    supported = facts.controller.copy_formats if facts.controller else _EVERY_FORMAT
    if not supported:
        raise CannotOffload(job, "the controller has no Copy command")
    destination = facts.namespaces[nsid]
    if job.pi == "keep" and destination.format.pi_type:  # without PI, `check_sample` refuses it
        raise CannotOffload(job, "a Copy command cannot keep tags while it renumbers blocks")
    sources = [facts.namespaces[source] for source in sorted(job.source_nsids(nsid))]
    for source in sources:
        if reason := incompatibility(source.format, destination.format):
            raise CannotOffload(job, f"{_pair(source, destination)} by the controller: {reason}")
    cross = any(s.nsid != nsid for s in sources) or any(t.fco for t in job.columns.templates)
    wide = any(namespace.format.wide for namespace in (destination, *sources))
    if Quirk.IGNORES_PI in quirks_for(facts.controller):
        wide = False  # no tags will be sent, and the controller does not look at the guard
    either_width = not (wide or destination.format.pi_type)
    fitting = [
        row.number
        for row in sorted(FORMATS.values(), key=lambda row: (row.wide, row.cross))
        if (row.cross or not cross) and (row.wide == wide or either_width)
    ]
    needed = " or ".join(f"{format}h" for format in sorted(fitting))
    if job.format is not None and job.format not in fitting:
        cause = _misfit(job.format, cross)
        raise job.error(
            f"descriptor format {job.format:X}h {cause}. Use {needed}, or leave it out."
        )
    if job.format is not None:
        fitting = [job.format]
        needed = f"{job.format}h"
    for format in fitting:
        if supported >> format & 1:
            return format
    reason = (
        f"the job needs descriptor format {needed}, and the controller has only "
        f"{describe_formats(supported)}"
    )
    if _HIDDEN_FORMAT in fitting and Quirk.HIDES_FORMAT_2 in quirks_for(facts.controller):
        reason += " (--format 2 tries the one that it does not advertise)"
    raise CannotOffload(job, reason)


def asks_for_hidden_format(job: Job, controller: IdentifyController | None) -> bool:
    """Whether the job names a format that this controller may have, and does not advertise."""
    if controller is None or job.format != _HIDDEN_FORMAT or not controller.copy_formats:
        return False
    advertised = controller.copy_formats & (1 << _HIDDEN_FORMAT)
    return not advertised and Quirk.HIDES_FORMAT_2 in quirks_for(controller)


def _misfit(format: int, cross: bool) -> str:
    """Say why the format that the user chose cannot express the job."""
    if format == MEMORY_FORMAT:
        return "copies from Subsystem Local Memory, not from blocks"
    if format not in FORMATS:
        return "is reserved"
    if cross and not FORMATS[format].cross:
        return "cannot name another namespace or Fast Copy Only"
    return "does not fit the guard of this job's namespaces"


def _pair(source: Namespace, destination: Namespace) -> str:
    return f"namespace {source.nsid} cannot be copied to namespace {destination.nsid}"


def zero_limit(job: Job, destination: Namespace) -> InputError:
    limits = destination.identify
    return CannotOffload(
        job,
        f"no Copy to namespace {destination.nsid} can succeed within the controller's limits "
        f"(MSSRL {limits.mssrl}, MCL {limits.mcl})",
    )


def check_pi_is_honoured(
    job: Job, command_pi: CommandPi, destination: Namespace, quirks: tuple[Quirk, ...]
) -> None:
    """Refuse to offload checks or new PI to a controller that is known to skip them."""
    if Quirk.IGNORES_PI not in quirks or not (command_pi.protected or destination.format.pi_type):
        return
    if (command_pi.prinfor | command_pi.prinfow) & PRACT:
        raise CannotOffload(job, "this controller's Copy would keep the old PI, yet report success")
    if command_pi.prinfor or command_pi.prinfow or command_pi.stcr or command_pi.stcw:
        raise CannotOffload(job, "this controller's Copy would check no PI, yet report success")


def check_bounds(job: Job, namespace: Namespace, source: Extent, index: int) -> None:
    _refuse(job, copy_rules.bounds_violations(namespace, source.slba, source.count), index)


def check_range(job: Job, span: DescriptorSpan, destination: Extent | None) -> None:
    """Refuse a range that passes its namespace's end, overlaps `destination`, or has a bad tag."""
    index = span.index
    slba = span.slba
    count = span.count
    source = span.source
    namespace = source.namespace
    if slba + count > namespace.size:
        check_bounds(job, namespace, Extent(slba, count), index)
    if (
        destination
        and not source.foreign
        and copy_rules.overlaps(slba, count, destination.slba, destination.count)
    ):
        overlapping = Extent(slba, count)
        advice = _overlap_advice(job, namespace, overlapping, destination.slba)
        raise job.error(
            f"the source, {overlapping}, overlaps the destination, {destination}, so "
            f"blocks could be overwritten before they are read. {advice}",
            index,
        )
    if source.template.ref_tag is not None:
        prinfor = source.command_pi.prinfor
        tags = source.side.tags
        _refuse(
            job, copy_rules.tag_violations(namespace.format, prinfor, tags, slba, "ref_tag"), index
        )


def _overlap_advice(job: Job, namespace: Namespace, source: Extent, sdlba: int) -> str:
    movable = len(job.ranges) == 1 and source.slba != sdlba and not namespace.zone_size
    if not movable:
        return "Choose another destination, or copy through a spare area."
    flags = f"-n {namespace.nsid} --range {source.slba}+{source.count} --sdlba {sdlba}"
    advice = f"'nvmecopy move DEVICE {flags} --journal FILE' shifts them safely"
    if namespace.format.pi_type:
        return f"{advice}, and takes the same PI flags."
    return f"{advice}."


def check_sample(job: Job, sample: PlannedCopy, source: SourcePlan, facts: Facts, via: Via) -> None:
    """Put a one-block command of the job through the rules, as it will be once CDFE is set."""
    copy = sample.copy
    index = sample.origins[0]
    destination = facts.namespaces[copy.nsid]
    if job.pi == "keep" and not (source.command_pi.protected and destination.format.pi_type):
        raise job.error(f"--pi keep needs PI on both sides. {_LEAVE_PI}", index)
    if via == Via.HOST and source.command_pi.protected and destination.format.pi_type:
        reason = incompatibility(source.namespace.format, destination.format)
        if reason and not copy.prinfow & PRACT:
            raise job.error(f"PI cannot be carried over, because {reason}. {_LEAVE_PI}", index)
    ignored: tuple[str, ...]
    if via == Via.OFFLOAD:
        known = Facts(facts.namespaces, facts.controller, None, facts.active)
        ignored = ()
    else:
        known = Facts(facts.namespaces, None, None, facts.active)
        ignored = (*_COPY_ONLY, "incompatible")
    if Quirk.IGNORES_PI in quirks_for(facts.controller):
        ignored += ("format-guard",)
    for violation in copy_rules.violations(copy, sample.ranges, known):
        if violation.rule not in ignored:
            _refuse(job, iter([violation]), None if violation.range is None else index)
    if (
        job.prinfow is None
        and destination.format.pi_type == 1
        and job.destination.ref_tag is not None
    ):
        # Unchecked, the controller would accept it, and every later checked read would fail.
        found = copy_rules.tag_violations(
            destination.format, CHECK_REF, copy.tags, copy.sdlba, "ref_tag"
        )
        _refuse(job, found, prefix="at the destination, ")
    if (
        via == Via.OFFLOAD
        and copy.stcr
        and source.side.format.sts
        and not source.namespace.stcr_supported
    ):
        raise CannotOffload(
            job, "the controller's Copy cannot check a source's storage tags", index
        )
