"""The `discover` command."""

from __future__ import annotations

import click

from nvmecopy.cli.framework.command import command
from nvmecopy.cli.framework.session import Session
from nvmecopy.cli.framework.target import connection_options
from nvmecopy.cli.render.output import Output
from nvmecopy.errors import InputError
from nvmecopy.transport.base import Options
from nvmecopy.transport.tcp import discovery


@command(
    "discover",
    example=["nvmecopy discover tcp://192.0.2.7", "nvmecopy discover tcp://[::1]:4420 -o json"],
)
@connection_options
@click.argument("device", required=False)
def discover(out: Output, device: str | None, options: Options) -> None:
    """List the subsystems of an NVMe/TCP target.

    DEVICE is tcp://HOST[:PORT]. Without a port, 8009 is tried and then 4420. Each URL in the list
    is a DEVICE for the other commands.
    """

    if device is None:
        session = click.get_current_context().ensure_object(Session)
        device = session.default_name()
        options = session.options_with(options)
    if not device:
        raise InputError("Name the target to ask, as in: nvmecopy discover tcp://HOST[:PORT]")
    found = discovery.discover(device, options)
    for note in found.notes:
        out.note(note)
    for warning in found.warnings:
        out.warn(warning)
    out.document(
        {
            "device": found.url,
            "hostnqn": found.hostnqn,
            "genctr": found.genctr,
            "records": [{**each.entry.to_json(), "url": each.url} for each in found.records],
        }
    )
    if not found.records:
        out.line(f"{found.url} lists nothing for the host {found.hostnqn}.")
    for record in found.records:
        out.verbatim(_line(record))


def _line(record: discovery.DiscoveryRecord) -> str:
    """Describe a record in a line. A table would fold a long URL and spoil it for pasting."""
    entry = record.entry
    named = {
        name: entry.FIELDS[name].explain(getattr(entry, name)) for name in ("subtype", "trtype")
    }
    place = (named["trtype"], entry.traddr.strip(), entry.trsvcid.strip(), entry.subnqn)
    where = record.url or " ".join(filter(None, place)).replace("\n", "\\n")
    return f"{named['subtype']:<9}  {where}{'  (requires TLS)' if entry.needs_tls else ''}"
