"""`deallocate`, `flush`, `format` and `smart-log`."""

from __future__ import annotations

from typing import Any

import click

from nvmecopy.cli.commands import blocks_options as shared
from nvmecopy.cli.commands.blocks_options import SIZE, TRANSFER_KEYS, Runner
from nvmecopy.cli.commands.identify import printed_raw, structure_options
from nvmecopy.cli.common import Target, command, confirm, number, on_device, switch, writes
from nvmecopy.cli.fields import show_fields
from nvmecopy.cli.output import Output
from nvmecopy.host import maintenance
from nvmecopy.host.inventory import describe_nsids
from nvmecopy.host.transfer.base import Deallocation
from nvmecopy.spec.admin import FormatNvm
from nvmecopy.spec.errors import InputError
from nvmecopy.spec.queue import ALL_NAMESPACES


@command("smart-log", example="nvmecopy smart-log /dev/nvme0", formats=["binary"])
@on_device
@structure_options
def smart_log(out: Output, target: Target, raw_binary: bool) -> None:
    """Show the SMART / Health Information log.

    A Copy counts in it as one read command and one write command.
    """
    with target.open() as device:
        log = maintenance.smart_log(device, target.nsid)
    if not printed_raw(out, log, raw_binary):
        out.document(log.to_json())
        show_fields(out, log)


@command(
    "deallocate",
    example="nvmecopy deallocate /dev/nvme0n1 -s 1000 --count 256",
    failure_keys=TRANSFER_KEYS,
)
@on_device
@shared.extent_options
@shared.sending_options
@writes
def deallocate(out: Output, target: Target, **flags: Any) -> None:
    """Tell the controller that blocks hold nothing (trim).

    This is advice, which a controller may ignore. To be sure of zeros, use write-zeroes -d.
    """
    slba, count = flags["start_block"], shared.block_count(flags)
    if slba is None or count is None:
        raise InputError("Say which blocks to deallocate, with -s and --count.")
    with target.open() as device:
        runner = Runner(
            out, target, Deallocation(device, device.block_namespace(), slba, count), flags
        )
        runner.run("discards the data in")
    runner.report()


@command(
    "flush", example=["nvmecopy flush /dev/nvme0n1", "nvmecopy flush /dev/nvme0 -n 0xffffffff"]
)
@on_device
@shared.unneeded_verbose
def flush(out: Output, target: Target) -> None:
    """Commit a namespace's cached writes to the media."""
    with target.open() as device:
        nsids = maintenance.flush(device)
    out.document({"ok": True, "nsids": nsids, "failure": None})
    out.line(f"Flushed NSID {describe_nsids(nsids)}." if nsids else "No namespace is active.")


@command(
    "format",
    example=[
        "nvmecopy format /dev/nvme0n1 -b 4096",
        "nvmecopy format /dev/nvme0 -n 3 --lbaf 1 --pi 1 --yes",
    ],
)
@on_device
@click.option("-l", "--lbaf", type=number(6), help="The LBA format's index. Default: as it is.")
@click.option("-b", "--block-size", type=SIZE, help="Instead: this block size, with no metadata.")
@click.option(
    "-i", "--pi", type=number(2), default=0, help="Protection type 1 to 3. Default: none."
)
@click.option("-p", "--pil", type=number(1), default=0, help="1 puts PI first in the metadata.")
@click.option("-m", "--ms", type=number(1), default=0, help="1 makes the metadata extended.")
@click.option("-s", "--ses", type=number(2), default=0, help="Erase: 1 user data, 2 the key.")
@switch("-r", "--reset", help="Linux: reset the controller afterwards.")
@switch("-v", "--verbose", help="Show the command.")
@switch("--dry-run", help="Show what would change, and send nothing.")
@writes
def format_namespace(out: Output, target: Target, **flags: Any) -> None:
    """Erase a namespace and choose its block format.

    A real device needs a typed confirmation or --yes. -n 0xffffffff formats every namespace.
    """
    if flags["lbaf"] is not None and flags["block_size"] is not None:
        raise InputError("-l and -b both choose the LBA format. Leave one out.")
    if flags["ses"] == 3:
        raise InputError("-s 3 is reserved. Use 0 for no erase, 1 for user data or 2 for the key.")
    wish = FormatNvm(mset=flags["ms"], pi=flags["pi"], pil=flags["pil"], ses=flags["ses"])
    with target.open(timeout=maintenance.FORMAT_SECONDS) as device:
        plan = maintenance.plan_format(device, wish, flags["lbaf"], flags["block_size"])
        changes = [
            f"namespace {c.nsid} from ({c.before or 'unusable'}) to ({c.after})"
            for c in plan.changes
        ]
        if flags["verbose"]:
            shared.show_command(out, plan.command)
        warnings = []
        if not flags["dry_run"]:
            everything = maintenance.formats_all(device, plan.command)
            scope = "EVERY namespace" if everything else f"namespace {plan.command.nsid}"
            action = f"This destroys all data in {scope} of {device.name}, and formats "
            word = "format all" if plan.command.nsid == ALL_NAMESPACES else "format"
            confirm(
                device,
                action + "; ".join(changes) + ".",
                yes=flags["yes"],
                required=True,
                word=word,
            )
            warnings = maintenance.run_format(
                device, plan, force=flags["force"], reset=flags["reset"]
            )
    fields = {key: int(getattr(plan.command, key)) for key in ("lbaf", "mset", "pi", "pil", "ses")}
    sqe = bytes(plan.command).hex()
    out.document({"ok": True, "nsids": plan.nsids, **fields, "sqe": sqe, "failure": None})
    for change in changes:
        out.line(f"{'Would format' if flags['dry_run'] else 'Formatted'} {change}.")
    for warning in warnings:
        out.warn(warning)
