"""Asking the device for its facts, and planning jobs against them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress

from nvmecopy.errors import DeviceError, InputError
from nvmecopy.host.ana import require_access
from nvmecopy.host.blocks.io import blocks_per_command, metadata_size
from nvmecopy.host.copy.options import CopyOptions
from nvmecopy.host.device import Device
from nvmecopy.host.host_behavior import refusal_to_enable
from nvmecopy.host.paths import why_apart
from nvmecopy.plan.job import Job
from nvmecopy.plan.plan import Note, Plan, Via
from nvmecopy.plan.planner import plan_host, plan_offload
from nvmecopy.plan.preflight import CannotOffload, check_host_path
from nvmecopy.plan.raw import plan_raw
from nvmecopy.plan.zones import WritePointers
from nvmecopy.protocol.commands.copy import TagOrder
from nvmecopy.protocol.identify.facts import Facts
from nvmecopy.protocol.protection.compatibility import Handling
from nvmecopy.protocol.protection.pi import PRACT

# The most that one Copy does, unless --no-split asks for one command. The legal limits allow
# 64 GiB, but a command must end within its timeout, or else Linux resets the controller.
MAX_COPY_BYTES = 256 << 20


def plan_jobs(
    device: Device,
    jobs: Sequence[Job],
    options: CopyOptions,
    on_wait: Callable[[str], None] | None = None,
) -> list[Plan]:
    """Return a checked plan for every job. Nothing on the device changes.

    `on_wait` is told if this has to wait for an ANA transition.
    """
    if options.raw:
        return [_plan_raw(device, job, options.tag_order) for job in jobs]
    involved: set[int] = set()
    for job in jobs:
        nsid = _destination(device, job)
        involved |= {nsid} | job.source_nsids(nsid)
    require_access(device, involved, on_wait)
    plans = [_plan(device, job, options) for job in jobs]
    for plan in plans:
        if not options.split and plan.command_count > 1:
            raise plan.job.error(
                f"the job needs {plan.command_count} commands, and --no-split allows one. "
                "Shorten it, or leave out --no-split. 'nvmecopy caps DEVICE' shows the limits."
            )
    return plans


def _plan_raw(device: Device, job: Job, tag_order: TagOrder) -> Plan:
    nsid = _destination(device, job)
    namespaces = {}
    for involved in {nsid} | job.source_nsids(nsid):
        # Only for showing tags and sizes: a raw command may name any namespace at all.
        with suppress(InputError, DeviceError):
            namespaces[involved] = device.namespace(involved)
    return plan_raw(job, nsid, namespaces, tag_order)


def check_zones(device: Device, plans: Sequence[Plan], start: int = 0) -> None:
    """Refuse plans that zones cannot take. The first plan begins `start` blocks in."""
    pointers = WritePointers()
    for plan in plans:
        skip = start if plan is plans[0] else 0
        if plan.zoned and skip < plan.blocks:
            zones = device.zones(plan.namespaces[plan.nsid], plan.sdlba + skip, plan.blocks - skip)
            pointers.check(plan, zones, skip)


def check_host_can(device: Device, plan: Plan) -> None:
    """Refuse now what would otherwise stop a Read or Write half-way through the job."""
    check_host_path(plan.job)
    prinfo = 0 if Handling.PASS in plan.handlings else PRACT
    for namespace in plan.namespaces.values():
        metadata_size(device, namespace, prinfo)


def check_runnable(device: Device, plan: Plan, options: CopyOptions) -> None:
    """Refuse now a plan that the host could not carry out or read back as the options ask."""
    if options.verify:
        check_verifiable(device, plan)
    if plan.via == Via.HOST:
        check_host_can(device, plan)


def check_verifiable(device: Device, plan: Plan) -> None:
    """Refuse now a copy that could not be read back."""
    if plan.job.has_extensions():
        raise plan.job.error("blocks are read back without cetype and cev. Leave out --verify.")
    for namespace in plan.namespaces.values():
        metadata_size(device, namespace, 0)


def through_host(device: Device, plan: Plan) -> Plan:
    """Plan a copy anew for the host path, whose commands need not keep the limits of Copy."""
    check_host_can(device, plan)
    return _plan_host(device, plan.job, plan.nsid, Facts(plan.namespaces, device.controller))


def _plan(device: Device, job: Job, options: CopyOptions) -> Plan:
    nsid = _destination(device, job)
    facts = device.facts({nsid} | job.source_nsids(nsid))
    if options.via == Via.HOST:
        return _plan_host(device, job, nsid, facts)
    try:
        return _plan_offload(device, job, nsid, facts, options)
    except CannotOffload as refusal:
        if options.via == Via.OFFLOAD:
            raise
        why = Note(f"Copying through the host, because {refusal.reason}.")
    plan = _plan_host(device, job, nsid, facts)
    return plan._replace(notes=(why, *plan.notes))


def _plan_offload(device: Device, job: Job, nsid: int, facts: Facts, options: CopyOptions) -> Plan:
    """Plan Copy commands, and raise CannotOffload for what is known to keep them from working."""
    max_bytes = MAX_COPY_BYTES if options.split else None
    max_transfer = device.max_transfer
    plan = plan_offload(job, nsid, facts, max_transfer, options.tag_order, max_bytes=max_bytes)
    if reason := why_apart(device, nsid, plan.namespaces):
        raise CannotOffload(job, reason)
    if plan.unadvertised:
        if options.spot_check is False and not options.verify:
            raise job.error(
                f"the controller does not advertise format {plan.format}h, so its work must be "
                "checked. Leave out --no-spot-check, or add --verify."
            )
        # Ceph's gateway needs no CDFE, but refusing to set it is how its administrator says no.
        # So it is set wherever this host can try.
        return plan._replace(skips_cdfe=refusal_to_enable(device, plan.cdfe) is not None)
    # With --via offload, the run itself reports this refusal, and so does a dry run.
    if plan.cdfe and options.via == Via.AUTO and (error := refusal_to_enable(device, plan.cdfe)):
        error.hint = ""
        raise CannotOffload(job, f"CDFE cannot be set. {str(error).removesuffix('.')}")
    return plan


def _plan_host(device: Device, job: Job, nsid: int, facts: Facts) -> Plan:
    max_blocks = 1  # for a namespace that does not exist, which the planner refuses
    if nsid in facts.namespaces:
        max_blocks = blocks_per_command(device, facts.namespaces[nsid])
    return plan_host(job, nsid, facts, max_blocks)


def _destination(device: Device, job: Job) -> int:
    nsid = device.resolve_nsid(job.destination.nsid)
    named = device.transport.nsid
    if device.transport.traits.real and named not in (None, nsid) and nsid in device.nsids:
        raise job.error(
            f"the destination is namespace {nsid}, but {device.name} is namespace {named}. "
            f"Name the node of namespace {nsid}, or the controller's node."
        )
    return nsid
