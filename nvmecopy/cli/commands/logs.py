"""The commands that print a log page."""

from __future__ import annotations

import click

from nvmecopy.cli.framework.command import command
from nvmecopy.cli.framework.params import number
from nvmecopy.cli.framework.structure_options import printed_raw, structure_options
from nvmecopy.cli.framework.target import Target, on_device
from nvmecopy.cli.render.fields import show_fields
from nvmecopy.cli.render.output import Output
from nvmecopy.errors import InputError
from nvmecopy.host.commands import logs
from nvmecopy.protocol.status import Status


@command("smart-log", example="nvmecopy smart-log /dev/nvme0", formats=["binary"])
@on_device
@structure_options
def smart_log(out: Output, target: Target, raw_binary: bool) -> None:
    """Show the SMART / Health Information log.

    A Copy counts in it as one read command and one write command.
    """
    with target.open() as device:
        log = logs.smart_log(device, target.nsid)
    if not printed_raw(out, log, raw_binary):
        out.document(log.to_json())
        show_fields(out, log)


@command("error-log", example="nvmecopy error-log /dev/nvme0 -e 8", formats=["binary"])
@on_device
@click.option("-e", "--log-entries", type=number(32), default=64, help="How many. Default: 64.")
@structure_options
def error_log(out: Output, target: Target, log_entries: int, raw_binary: bool) -> None:
    """Show the Error Information log, newest entry first."""
    if not log_entries:
        raise InputError("-e 0 reads nothing. Ask for 1 entry or more.")
    with target.open() as device:
        entries = logs.error_log(device, log_entries)
    if printed_raw(out, b"".join(map(bytes, entries)), raw_binary):
        return
    out.document({"errors": [entry.to_json() for entry in entries]})
    used = [entry for entry in entries if entry.error_count]
    rows = [
        (e.error_count, e.sqid, e.cmdid, e.nsid, e.lba, e.cs, Status.from_field(e.status_field))
        for e in used
    ]
    if rows:
        out.table([">Count", ">SQID", ">CID", ">NSID", ">LBA", ">CS", "Status"], rows)
    else:
        out.line("The error log is empty.")
