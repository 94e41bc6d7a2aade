"""A controller's namespaces, as `list` and `caps` show them."""

from __future__ import annotations

from typing import Any

from nvmecopy.cli.render.output import Output
from nvmecopy.host.inventory import Entry, Listing
from nvmecopy.protocol.identify.controller import IdentifyController
from nvmecopy.protocol.identify.facts import Namespace, namespace_json
from nvmecopy.text.wording import describe_nsids


def entry_json(entry: Entry) -> dict[str, Any]:
    described = {**namespace_json(entry.namespace), "ana_state": entry.ana_state}
    return {"nsid": entry.nsid, "node": entry.node, **described, "problem": entry.problem}


def show_heading(out: Output, listing: Listing, controller: IdentifyController) -> None:
    out.line(f"{listing.name}{'' if listing.real else ' (simulated)'}", "bold")
    out.line(
        f"{controller.model}, serial {controller.sn.strip()}, firmware {controller.fr.strip()}"
    )
    out.line()


def show_ana_states(out: Output, listing: Listing) -> None:
    """Show which namespaces are in which ANA state, if the controller reports any."""
    groups: dict[str, list[int]] = {}
    for entry in listing.entries:
        if entry.ana_state:
            groups.setdefault(entry.ana_state, []).append(entry.nsid)
    if groups:
        out.line()
        rows = [(describe_nsids(nsids), state) for state, nsids in groups.items()]
        out.table(["NSID", "ANA state of this path"], rows)


def show_problems(out: Output, listing: Listing) -> None:
    for entry in listing.entries:
        if entry.problem:
            out.warn(entry.problem)


def describe_format(namespace: Namespace) -> str:
    zones = f", zones of {namespace.zone_size}" if namespace.zone_size else ""
    protected = ", write protected" if namespace.write_protected else ""
    return f"{namespace.format}{zones}{protected}"
