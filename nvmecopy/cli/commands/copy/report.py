"""A copy's plan and result, for people and as JSON."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from typing import Any

from nvmecopy.cli.render.output import Output
from nvmecopy.host.copy.lifecycle import Run
from nvmecopy.host.copy.result import Failure, FailureKind, NamespaceExtent, Result
from nvmecopy.host.device import Device
from nvmecopy.plan.plan import Note, Plan, PlannedCopy, Via
from nvmecopy.protocol.commands.copy import TagOrder
from nvmecopy.protocol.identify.facts import Facts
from nvmecopy.text.wording import Routine, describe_bytes, plural

_FIRST_ROWS = 12
_LAST_ROWS = 3
_EXTENTS = 8
_CDFE = Note("That format needs CDFE, which is set for the job if need be, and put back after.")


def show_plans(out: Output, run: Run, verbose: int) -> None:
    """Show what a run will do. With -v or --raw, its commands begin the JSON document."""
    device = run.device
    plans = run.plans
    tag_order = run.options.tag_order
    said = set[Note]()
    title = "Move" if run.moves else "Copy"
    for number, plan in enumerate(plans):
        if number:
            out.line()
        _show_plan(out, device, plan, f"Copy {number + 1} of {len(plans)}" if plans[1:] else title)
        for note in (_CDFE, *plan.notes) if plan.cdfe else plan.notes:
            # A note that holds for several copies of a file is shown once.
            if note not in said:
                said.add(note)
                (out.warn if note.warning else out.line)(note.text)
        if verbose and plan.via != Via.HOST and not out.json:
            for index, step in enumerate(plan.steps(0)):
                _show_step(out, plan, step, index, tag_order)
    if verbose or plans[0].via == Via.RAW:
        out.begin_document("commands", _commands_json(plans))


def _commands_json(plans: Sequence[Plan]) -> Iterator[dict[str, str]]:
    for plan in plans:
        if plan.via != Via.HOST:
            for step in plan.steps(0):
                yield {"sqe": step.sqe.hex(), "descriptors": step.descriptors.hex()}


def _show_plan(out: Output, device: Device, plan: Plan, title: str) -> None:
    destination = plan.namespaces.get(plan.nsid)
    format = f" ({destination.format})" if destination else ""
    out.line(f"{title} to namespace {plan.nsid}{format} on {device.name}", "bold")
    out.table([">Range", ">NSID", "Source LBAs", ">Blocks", "Destination LBAs"], _rows(plan))
    how = {
        Via.OFFLOAD: f"{plural(plan.command_count, 'command')} of format {plan.format:X}h",
        Via.HOST: f"{plan.command_count} Read and Write commands",
        Via.RAW: f"one raw command of format {plan.format:X}h, unchecked",
    }[plan.via]
    size = f" ({describe_bytes(plan.bytes)})" if plan.bytes else ""
    out.line(f"{plural(plan.blocks, 'block')}{size} in {how}.")


def _rows(plan: Plan) -> Iterator[list[object]]:
    ranges = plan.job.columns
    shown: list[int | None] = list(range(min(len(ranges), _FIRST_ROWS + _LAST_ROWS + 1)))
    if len(shown) < len(ranges):
        shown[_FIRST_ROWS:] = [None, *range(len(ranges) - _LAST_ROWS, len(ranges))]

    def size(nsid: int) -> int:
        """Return a block's bytes. Only the host path can copy between block sizes."""
        return plan.namespaces[nsid].format.data_size if plan.via == Via.HOST else 1

    block = size(plan.nsid)
    at = plan.sdlba * block
    for index in shown:
        if index is None:
            yield ["...", "", "", "", ""]
            rest = sum(r.count * size(r.source_nsid(plan.nsid)) for r in ranges[-_LAST_ROWS:])
            at = (plan.sdlba + plan.blocks) * block - rest
            continue
        item = ranges[index]
        source = _span(item.slba, item.count) + (" (fast only)" if item.fco else "")
        nsid = item.source_nsid(plan.nsid)
        first = at // block
        at += item.count * size(nsid)
        yield [index, nsid, source, item.count, _span(first, -(-at // block) - first)]


def _span(slba: int, count: int) -> str:
    """Write blocks as a table's cell, in the form that --range takes."""
    return str(slba) if count == 1 else f"{slba}-{slba + count - 1}"


def _show_step(out: Output, plan: Plan, step: PlannedCopy, index: int, tag_order: TagOrder) -> None:
    # The decoder is another command's code, and only -v and --raw need it.
    from nvmecopy.capture.interpret import live_record  # noqa: PLC0415
    from nvmecopy.cli.render.records import show_bytes, show_compact  # noqa: PLC0415

    sqe = step.sqe
    facts = Facts(plan.namespaces)
    out.line()
    out.line(f"Command {index + 1} of {plan.command_count}", "bold")
    show_bytes(out, sqe)
    show_compact(out, live_record(sqe, data=step.descriptors, facts=facts, tag_order=tag_order))


def show_result(
    out: Output, run: Run, result: Result, details: dict[str, Any], *, dry_run: bool
) -> None:
    """Show how a run ended. `details` are the JSON keys that its plans added."""
    device = run.device
    if result.failure:
        _show_failure(out, result, result.failure)
    elif "nvme_cli" not in details:
        out.line()
        if run.resumed:
            out.line(f"The journal shows {run.resumed} of {run.total} blocks as done already.")
        if (journal := run.checkpointer.journal) and journal.finished_at:
            when = time.strftime("%Y-%m-%d at %H:%M", time.localtime(journal.finished_at))
            out.warn(
                f"{journal.path} is of a run that finished on {when}. Whatever has changed in "
                "the sources since then is not copied."
            )
        if dry_run:
            out.line("Dry run: nothing was written.", "green")
            if device.transport.traits.kernel_node and not run.options.force:
                out.note(Routine("Only the real run checks whether the destination is in use."))
        else:
            _show_success(out, run, result)
    if result.blocks_copied:
        _show_unchecked(out, run, result)
    out.document(
        {
            "ok": result.ok,
            "blocks_total": result.blocks_total,
            "blocks_copied": result.blocks_copied,
            "command_count": result.command_count,
            "seconds": None if dry_run else result.seconds,
            "dry_run": dry_run,
            "simulated": not device.transport.traits.real,
            "blocks_resumed": run.resumed,
            "latency": result.latency,
            "verified": result.verified,
            "unverified": [extent._asdict() for extent in result.unverified],
            "spot_check": result.spot_check,
            "unchecked": result.unchecked,
            "jobs": [_plan_json(plan) for plan in run.plans],
            **details,
            "failure": result.failure and result.failure.to_json(),
        }
    )


def _show_unchecked(out: Output, run: Run, result: Result) -> None:
    """Warn of what the spot check could not check. That it merely proved nothing is no alarm."""
    unproven = run.spot.unproven
    warnings = [each.sentence for each in unproven if each.hindered or result.failure]
    if len(warnings) < len(unproven):
        out.line(
            "A spot check found no fault. It proves little where blocks are blank or were equal "
            "already. --verify compares every block."
        )
    for text in warnings[:_EXTENTS]:
        out.warn(f"Unchecked: {text}")
    if more := len(warnings[_EXTENTS:]):
        out.warn(f"Unchecked: {more} more (see -o json).")


def _plan_json(plan: Plan) -> dict[str, Any]:
    return {
        "nsid": plan.nsid,
        "sdlba": plan.sdlba,
        "blocks": plan.blocks,
        "via": plan.via,
        "format": None if plan.via == Via.HOST else plan.format,
        "pi": [kind.value for kind in plan.handlings],
        "atomic": plan.atomic,
        "notes": [note.text for note in plan.notes],
    }


def _show_success(out: Output, run: Run, result: Result) -> None:
    copied = plural(result.blocks_copied - result.blocks_resumed, "block")
    verb = "Moved" if run.moves else "Copied"
    where = "" if run.device.transport.traits.real else " on the simulator"
    rate = ""
    if result.bytes_moved and result.seconds:
        rate = f" ({describe_bytes(int(result.bytes_moved / result.seconds))}/s)"
    out.line(f"{verb} {copied}{where} in {_duration(result.seconds)}{rate}.", "bold green")
    if result.latency and result.command_count > 1:
        figures = ", ".join(f"{name} {_duration(value)}" for name, value in result.latency.items())
        out.line(f"Latency of {result.command_count} commands: {figures}.")
    if result.verified:
        out.line("Verified: the destination's data and metadata are as they should be.", "green")
    elif result.unverified:
        why = "Later copies have overwritten those blocks or their sources"
        if run.moves:
            why = "An earlier run moved those blocks"
        out.warn(f"Not verified: {_extents(result.unverified)}. {why}. No other block differs.")
    elif result.spot_check == "passed":
        out.line("A spot check passed. It does not show that all is right, or that PI was checked.")


def _duration(seconds: float) -> str:
    return f"{seconds * 1000:.3g} ms" if seconds < 0.9995 else f"{seconds:.1f} s"


def _show_failure(out: Output, result: Result, failure: Failure) -> None:
    out.note("")
    if failure.kind == FailureKind.INTERRUPTED:
        out.note(failure.message, "yellow")
    else:
        out.error(failure.message)
    out.note(f"{result.blocks_copied} of {result.blocks_total} destination blocks are done.", "")
    states = {"Done": failure.done, "Uncertain": failure.uncertain, "Untouched": failure.untouched}
    for state, extents in states.items():
        out.note(f"  {state + ':':<11}{_extents(extents)}", "")
    if result.unverified and failure.done and result.verified is None:
        out.note(f"Not verified: {_extents(result.unverified)}.", "")
    if failure.mend:
        out.note(f"Next: {failure.mend}", "")


def _extents(extents: Sequence[NamespaceExtent]) -> str:
    shown = ", ".join(f"{extent} of namespace {extent.nsid}" for extent in extents[:_EXTENTS])
    if len(extents) > _EXTENTS:
        return f"{shown}, and {len(extents) - _EXTENTS} more (see -o json)"
    return shown or "none"
