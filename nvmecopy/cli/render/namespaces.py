"""A controller's namespaces, as `list` and `caps` show them."""

from __future__ import annotations

from typing import Any

from nvmecopy.cli.render.output import Output
from nvmecopy.host.inventory import Entry, Listing
from nvmecopy.protocol.identify.controller import IdentifyController
from nvmecopy.protocol.identify.facts import Namespace

FORMAT_KEYS = ("data_size", "metadata_size", "extended", "pi_type", "guard", "sts", "pi_first")


def entry_json(entry: Entry) -> dict[str, Any]:
    namespace = entry.namespace
    blocks = namespace if namespace and namespace.has_blocks else None
    format = {key: getattr(blocks.format, key) if blocks else None for key in FORMAT_KEYS}
    if not format["pi_type"]:
        format |= dict.fromkeys(("guard", "sts", "pi_first"))
    return {
        "nsid": entry.nsid,
        "node": entry.node,
        "csi": int(namespace.csi) if namespace else None,
        "nsze": blocks.size if blocks else None,
        **format,
        "zsze": blocks.zone_size if blocks and blocks.zone_size else None,
        "write_protected": blocks.write_protected if blocks else None,
        "problem": entry.problem,
    }


def show_heading(out: Output, listing: Listing, controller: IdentifyController) -> None:
    out.line(f"{listing.name}{'' if listing.real else ' (simulated)'}", "bold")
    out.line(
        f"{controller.model}, serial {controller.sn.strip()}, firmware {controller.fr.strip()}"
    )
    out.line()


def show_problems(out: Output, listing: Listing) -> None:
    for entry in listing.entries:
        if entry.problem:
            out.warn(entry.problem)


def describe_format(namespace: Namespace) -> str:
    zones = f", zones of {namespace.zone_size}" if namespace.zone_size else ""
    protected = ", write protected" if namespace.write_protected else ""
    return f"{namespace.format}{zones}{protected}"
