"""The `host-behavior` command."""

from __future__ import annotations

import click

from nvmecopy.cli.framework.command import command
from nvmecopy.cli.framework.params import Parsed
from nvmecopy.cli.framework.target import Target, on_device
from nvmecopy.cli.render.fields import show_fields
from nvmecopy.cli.render.output import Output
from nvmecopy.host.host_behavior import change_behavior, needing_lbafee, parse_cdfe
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

    Fields that are not named keep their values. A controller reset clears the feature.
    """
    with target.open() as device:
        before, after = change_behavior(device, cdfe=cdfe, lbafee=lbafee, force=force)
        cut_off = needing_lbafee(device) if before.lbafee and not after.lbafee else []
        fleeting = device.transport.traits.fresh_controller and device is not target.session.device
    out.document(after.to_json())
    for name, field in HostBehavior.FIELDS.items():
        old = getattr(before, name)
        new = getattr(after, name)
        if old != new:
            out.note(f"Changed {name.upper()} from {field.explain(old)} to {field.explain(new)}.")
    show_fields(out, after)
    if cut_off:
        out.warn(f"Without LBAFEE, all I/O to NSID {describe_nsids(cut_off)} fails.")
    if fleeting and before != after:
        out.warn("The setting ends with this connection. 'nvmecopy shell' keeps one open.")
