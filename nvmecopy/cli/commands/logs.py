"""The commands that print a log page."""

from __future__ import annotations

from nvmecopy.cli.framework.command import command
from nvmecopy.cli.framework.structure_options import printed_raw, structure_options
from nvmecopy.cli.framework.target import Target, on_device
from nvmecopy.cli.render.fields import show_fields
from nvmecopy.cli.render.output import Output
from nvmecopy.host import format


@command("smart-log", example="nvmecopy smart-log /dev/nvme0", formats=["binary"])
@on_device
@structure_options
def smart_log(out: Output, target: Target, raw_binary: bool) -> None:
    """Show the SMART / Health Information log.

    A Copy counts in it as one read command and one write command.
    """
    with target.open() as device:
        log = format.smart_log(device, target.nsid)
    if not printed_raw(out, log, raw_binary):
        out.document(log.to_json())
        show_fields(out, log)
