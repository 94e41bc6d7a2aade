"""The `list` command."""

from __future__ import annotations

from typing import Any

import click

from nvmecopy.cli.framework.command import command
from nvmecopy.cli.framework.target import Target, on_device
from nvmecopy.cli.render.namespaces import (
    describe_format,
    entry_json,
    show_ana_states,
    show_heading,
    show_problems,
)
from nvmecopy.cli.render.output import Output, Styled
from nvmecopy.host import inventory
from nvmecopy.host.inventory import Entry, Listing
from nvmecopy.protocol.commands.admin import COMMAND_SET_NAMES
from nvmecopy.text.wording import describe_bytes


@command("list", example=["nvmecopy list", "nvmecopy list /dev/nvme0", "nvmecopy list sim:lab.img"])
@on_device
@click.option("-v", "--verbose", is_flag=True, expose_value=False, help="Accepted as in nvme-cli.")
def list_namespaces(out: Output, target: Target) -> int:
    """List a device's namespaces, or the whole machine's."""
    listings = []
    if target.name is None and target.session.device is None:
        listings = inventory.list_machine(target.options, target.nsid)
        if not listings:
            out.note("The kernel drives no NVMe controller. 'nvmecopy pci list' shows any others.")
    if not listings:
        with target.open() as device:
            listings = [inventory.list_device(device, target.nsid)]
    errors = [listing.error for listing in listings if listing.error]
    out.document({"ok": not errors, "devices": [_listing_json(listing) for listing in listings]})
    for index, listing in enumerate(listings):
        if index:
            out.line()
        _show_listing(out, listing)
    return max((error.exit_code for error in errors), default=0)


def _listing_json(listing: Listing) -> dict[str, Any]:
    controller = listing.controller
    return {
        "device": listing.name,
        "real": listing.real,
        **{
            key: getattr(controller, key).strip() if controller else None
            for key in ("mn", "sn", "fr")
        },
        "namespaces": [entry_json(entry) for entry in listing.entries] if controller else None,
        "problem": str(listing.error) if listing.error else None,
    }


def _show_listing(out: Output, listing: Listing) -> None:
    controller = listing.controller
    if controller is None:
        out.error(str(listing.error))
        return
    show_heading(out, listing, controller)
    if not listing.entries:
        out.line("It has no active namespace.")
        return
    nodes = any(entry.node for entry in listing.entries)
    headers = [">NSID", ">Blocks", ">Size", "Format"]
    rows = []
    for entry in listing.entries:
        rows.append([entry.nsid, *([entry.node] if nodes else []), *_describe(entry)])
    if nodes:
        headers.insert(1, "Node")
    out.table(headers, rows)
    show_ana_states(out, listing)
    show_problems(out, listing)


def _describe(entry: Entry) -> list[object]:
    namespace = entry.namespace
    if namespace is None:
        return [None, None, Styled("unusable", "red")]
    if not namespace.has_blocks:
        name = COMMAND_SET_NAMES.get(namespace.csi, f"command set {namespace.csi:X}h")
        return [None, None, f"{name}, no blocks"]
    size = describe_bytes(namespace.size * namespace.format.data_size)
    return [namespace.size, size, describe_format(namespace)]
