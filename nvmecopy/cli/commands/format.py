"""The `format` command."""

from __future__ import annotations

from typing import Any

import click

from nvmecopy.cli.framework.command import command
from nvmecopy.cli.framework.confirm import confirm_write, writes
from nvmecopy.cli.framework.nvme_cli import refused_option
from nvmecopy.cli.framework.params import SIZE, number, switch
from nvmecopy.cli.framework.target import Target, on_device
from nvmecopy.cli.render.fields import show_command
from nvmecopy.cli.render.output import Output
from nvmecopy.errors import InputError
from nvmecopy.host.commands import format
from nvmecopy.host.device import Device
from nvmecopy.protocol.commands.admin import FormatNvm
from nvmecopy.protocol.entries import ALL_NAMESPACES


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
@refused_option("-I", "--ish", is_flag=True, why="-I (--ish) is for NVMe-MI only. Leave it out.")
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
    with target.open(timeout=format.FORMAT_SECONDS) as device:
        plan = format.plan_format(device, wish, flags["lbaf"], flags["block_size"])
        changes = [
            f"namespace {c.nsid} from ({c.before or 'unusable'}) to ({c.after})"
            for c in plan.changes
        ]
        if flags["verbose"]:
            show_command(out, plan.command)
        _confirm(device, plan, changes, flags)
        warnings = []
        if not flags["dry_run"]:
            warnings = format.run_format(device, plan, force=flags["force"], reset=flags["reset"])
    fields = {key: int(getattr(plan.command, key)) for key in ("lbaf", "mset", "pi", "pil", "ses")}
    sqe = bytes(plan.command).hex()
    out.document({"ok": True, "nsids": plan.nsids, **fields, "sqe": sqe, "failure": None})
    for change in changes:
        out.line(f"{'Would format' if flags['dry_run'] else 'Formatted'} {change}.")
    for warning in warnings:
        out.warn(warning)


def _confirm(
    device: Device, plan: format.Formatting, changes: list[str], flags: dict[str, Any]
) -> None:
    everything = format.formats_all(device, plan.command)
    scope = "EVERY namespace" if everything else f"namespace {plan.command.nsid}"
    confirm_write(
        device,
        f"This destroys all data in {scope} of {device.name}, and formats {'; '.join(changes)}.",
        [(nsid, None) for nsid in plan.nsids],
        yes=flags["yes"],
        force=flags["force"],
        dry_run=flags["dry_run"],
        required=True,
        word="format all" if plan.command.nsid == ALL_NAMESPACES else "format",
    )
