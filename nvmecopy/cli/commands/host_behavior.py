"""The `host-behavior` command."""

from __future__ import annotations

import click

from nvmecopy.cli.framework.command import command
from nvmecopy.cli.framework.params import Parsed
from nvmecopy.cli.framework.target import Target, on_device
from nvmecopy.cli.render.fields import show_fields
from nvmecopy.cli.render.output import Output
from nvmecopy.host.host_behavior import BehaviorChange, change_behavior, needing_lbafee, parse_cdfe
from nvmecopy.host.paths import controller_names
from nvmecopy.protocol.features import HostBehavior
from nvmecopy.text.numbers import parse_switch
from nvmecopy.text.wording import describe_nsids


@command(
    "host-behavior",
    example=[
        "nvmecopy host-behavior /dev/nvme0",
        "nvmecopy host-behavior /dev/nvme0 --cdfe 2,3",
        "nvmecopy host-behavior /dev/nvme0 --cdfe none --lbafee 1",
    ],
)
@on_device
@click.option(
    "--cdfe",
    type=Parsed("list", parse_cdfe),
    help="Enable exactly these descriptor formats: 2,3 or none.",
)
@click.option(
    "--lbafee",
    type=Parsed("[0|1]", parse_switch),
    is_flag=False,
    flag_value="1",
    help="Allow the 32b and 64b guards and storage tags. Alone it means 1.",
)
@click.option("--force", is_flag=True, help="Clear LBAFEE even if a namespace in use needs it.")
def host_behavior(
    out: Output, target: Target, cdfe: int | None, lbafee: bool | None, force: bool
) -> None:
    """Show or change Host Behavior Support (CDFE, LBAFEE).

    Fields that are not named keep their values. A controller reset clears the feature. Under
    Linux's multipath, a namespace's node stands for all of its controllers.
    """
    with target.open() as device:
        changes = change_behavior(device, cdfe=cdfe, lbafee=lbafee, force=force)
        clears_lbafee = any(each.before.lbafee and not each.after.lbafee for each in changes)
        cut_off = needing_lbafee(device) if clears_lbafee else []
        fleeting = device.transport.traits.fresh_controller and device is not target.session.device
        controllers = controller_names(device)
    first = changes[0].after
    several = len(changes) > 1
    by_controller = {each.controller: each.after.to_json() for each in changes}
    out.document(first.to_json() | ({"controllers": by_controller} if several else {}))
    for change in changes:
        _note_changes(out, change, f" of {change.controller}" if several else "")
    if all(each.after == first for each in changes):
        show_fields(out, first)
    else:
        for change in changes:
            out.line(change.controller, "bold")
            show_fields(out, change.after)
        out.warn("The controllers differ, and Linux may send a command to any of them.")
    if len(controllers) > len(changes):
        out.note(
            f"Linux shares the I/O among {', '.join(controllers)}, and each has its own setting. "
            "A namespace's node stands for them all."
        )
    if cut_off:
        out.warn(f"Without LBAFEE, all I/O to NSID {describe_nsids(cut_off)} fails.")
    if fleeting and changes[0].before != first:
        out.warn("The setting ends with this connection. 'nvmecopy shell' keeps one open.")


def _note_changes(out: Output, change: BehaviorChange, where: str) -> None:
    for name, field in HostBehavior.FIELDS.items():
        old = getattr(change.before, name)
        new = getattr(change.after, name)
        if old != new:
            values = f"from {field.explain(old)} to {field.explain(new)}"
            out.note(f"Changed {name.upper()}{where} {values}.")
