"""The `caps` command."""

from __future__ import annotations

import shutil
from collections.abc import Sequence
from itertools import groupby
from typing import Any

import click

from nvmecopy.cli.framework import identify_files
from nvmecopy.cli.framework.command import command
from nvmecopy.cli.framework.params import identify_option
from nvmecopy.cli.framework.target import Target, on_device
from nvmecopy.cli.render.interface import describe_interface
from nvmecopy.cli.render.namespaces import (
    describe_format,
    show_ana_states,
    show_heading,
    show_problems,
)
from nvmecopy.cli.render.output import Output, Styled
from nvmecopy.errors import InputError
from nvmecopy.host import inventory
from nvmecopy.host.copy_matrix import CopyMatrix, Route, RouteGroup
from nvmecopy.plan.quirks import quirks_for
from nvmecopy.protocol.commands.copy import CROSS_FORMATS, FORMATS, Copy, formats_in
from nvmecopy.protocol.features import HostBehavior
from nvmecopy.protocol.identify.controller import IdentifyController, Oncs
from nvmecopy.protocol.identify.facts import Namespace
from nvmecopy.protocol.protection.compatibility import Handling
from nvmecopy.text.wording import describe_bytes, describe_nsids
from nvmecopy.transport.ioctl import controller_nodes

_PI_MARKS = {Handling.INSERT: "+", Handling.STRIP: "-", Handling.REPLACE: "*", Handling.PASS: "="}
_NO_ROUTE = "."
_WIDEST_MATRIX = 80
_MOST_DRIVES = 4  # that are named in one sentence
# For a paste: the field of Identify Controller that each JSON key rests on.
_FIELDS_OF_KEYS = {"mn": "mn", "ocfs": "ocfs", "copy": "oncs"}
_ONCS_OF_KEYS = {"nvmcsa": Oncs.NVMCSA, "nvmafc": Oncs.NVMAFC}
_NO_ROUTES = dict.fromkeys(("mssrl_bytes", "mcl_bytes", "stcrs", "within", "ana_state"))


@command(
    "caps",
    example=[
        "nvmecopy caps /dev/nvme0",
        "nvmecopy caps /dev/nvme0 -n 3",
        "nvmecopy caps --identify id-ctrl.txt --identify id-ns.txt",
    ],
)
@identify_option("Use the Identify data in this file, not a device")
@on_device
def caps(out: Output, target: Target, identify: tuple[str, ...]) -> None:
    """Show what Copy can do here, and between which namespaces.

    With -n, only that namespace's limits and the ways into it are shown.
    """
    if identify:
        _caps_of_paste(out, identify, target.nsid)
        return
    with target.open() as device:
        listing = inventory.list_device(device)
        controller = device.controller
        behavior = device.known_behavior()
        max_transfer = device.max_transfer
        traits = device.transport.traits
        forbidden = inventory.formats_forbidden(device, behavior)
        chosen = None
        if target.nsid is not None:
            chosen = device.block_namespace(target.nsid)
    namespaces = [e.namespace for e in listing.entries if e.namespace and e.namespace.has_blocks]
    routes = CopyMatrix(controller.replace(ocfs=controller.ocfs & ~forbidden), namespaces)
    states = {entry.nsid: entry.ana_state for entry in listing.entries}
    out.document(
        {
            "device": listing.name,
            "kernel_interface": traits.kernel_interface,
            **_controller_json(controller, behavior, max_transfer, forbidden),
            **_routes_json(routes, namespaces, chosen, states),
        }
    )
    show_heading(out, listing, controller)
    _show_controller(out, controller, behavior, _describe_limit(max_transfer), forbidden)
    _show_routes(out, routes, namespaces, chosen)
    show_ana_states(out, listing)
    _show_quirks(out, controller)
    if traits.kernel_interface:
        out.line(f"\n{describe_interface(traits)}")
    show_problems(out, listing)
    if target.name is None and target.session.device is None:
        _point_to_drives(out)


def _point_to_drives(out: Output) -> None:
    """Keep the simulator's abilities from passing for those of this machine's drives."""
    nodes = controller_nodes()
    if not nodes:
        return
    named = ", ".join(nodes[:_MOST_DRIVES])
    if more := len(nodes[_MOST_DRIVES:]):
        named += f" and {more} more"
    out.note(
        f"\nThat was the simulator. This machine has {named}. As root, run "
        f"'nvmecopy caps {nodes[0]}', or 'nvmecopy list' to see every drive.",
        "yellow",
    )


def _pasted_namespace_json(
    drive: identify_files.PastedDrive, nsid: int, routes: dict[str, Any], limits: dict[str, Any]
) -> dict[str, Any]:
    """Describe a namespace, with None for whatever rests on a field that the paste lacks."""
    entry = {"nsid": nsid, **routes, **limits}
    entry |= {f"{key}_bytes": None for key in ("mssrl", "mcl") if limits[key] is None}
    if drive.known("nvm-id-ns", "pic", nsid) is None:
        entry["stcrs"] = None
    return entry


def _caps_of_paste(out: Output, paths: Sequence[str], nsid: int | None) -> None:
    """Show what Identify data says. What depends on a missing field is left out, or None."""

    if click.get_current_context().params.get("device"):
        raise InputError("DEVICE and --identify both describe the drive. Give one of them.")
    drive = identify_files.PastedDrive(paths, out.warn)
    if nsid is not None and nsid not in drive.nsids:
        found = describe_nsids(drive.nsids) or "none"
        raise InputError(f"The Identify data has no namespace {nsid}. It has: {found}.")
    controller = drive.controller
    known = drive.known
    if drive.has_copy:
        formats_known = known("id-ctrl", "ocfs") is not None
    else:
        formats_known = drive.has_copy is not None  # without Copy, there are none
    chosen = next((each for each in drive.namespaces if each.nsid == nsid), None)
    has_routes = formats_known and (chosen or nsid is None)
    namespaces = drive.namespaces if has_routes else []
    routes = CopyMatrix(controller, namespaces)
    document = _controller_json(controller, None, controller.max_transfer, 0)
    document |= {
        key: None for key, field in _FIELDS_OF_KEYS.items() if known("id-ctrl", field) is None
    }
    document |= {key: None for key, bit in _ONCS_OF_KEYS.items() if not drive.has_bits("oncs", bit)}
    document["cdfe_forbidden"] = None  # that depends on the kernel that the drive is under
    document |= _routes_json(routes, namespaces, chosen if namespaces else None, {})
    routed = {each["nsid"]: each for each in document["namespaces"]}
    limits = {
        each: {key: known("id-ns", key, each) for key in identify_files.LIMITS}
        for each in drive.nsids
        if nsid in (None, each)
    }
    document["namespaces"] = [
        _pasted_namespace_json(drive, each, routed.get(each, _NO_ROUTES), own)
        for each, own in limits.items()
    ]
    unknown = [each for each in drive.unknown if nsid is None or each.nsid in (None, nsid)]
    document["kernel_interface"] = None
    out.document({"device": None, **document, "unknown": [each.to_json() for each in unknown]})

    out.line(f"{document['mn'] or 'An unknown model'}, from its Identify data alone\n", "bold")
    if formats_known:
        transfer = "unknown"
        if known("id-ctrl", "mdts") is not None:
            transfer = _describe_limit(controller.max_transfer)
        _show_controller(out, controller, None, transfer, 0)
    elif drive.has_copy:
        out.line("This controller has the Copy command.")
    else:
        out.line("The data does not say whether this controller has the Copy command.")
    if namespaces:
        _show_routes(out, routes, namespaces, chosen, limits=bool(drive.has_copy))
    for each, own in limits.items():
        values = [f"{key.upper()} {value}" for key, value in own.items() if value is not None]
        if values and each not in routed:
            out.line(f"Namespace {each} has {', '.join(values)}. Its routes cannot be told.")
    _show_quirks(out, controller)
    out.line("\nWhat the data leaves unknown", "bold")
    for sentence in (*(f"{each}." for each in unknown), identify_files.NEVER_KNOWN):
        out.line(f"- {sentence}", indent=2)


def _controller_json(
    controller: IdentifyController,
    behavior: HostBehavior | None,
    max_transfer: int | None,
    forbidden: int,
) -> dict[str, Any]:
    return {
        "mn": controller.model,
        "copy": bool(controller.oncs & Oncs.COPY),
        "ocfs": controller.ocfs,
        "cdfe": behavior.cdfe if behavior else None,
        "cdfe_forbidden": bool(forbidden),
        "lbafee": behavior.lbafee if behavior else None,
        "nvmcsa": bool(controller.oncs & Oncs.NVMCSA),
        "nvmafc": bool(controller.oncs & Oncs.NVMAFC),
        "max_transfer": max_transfer,
        "quirks": [{"name": q.name.lower(), "text": q.value} for q in quirks_for(controller)],
    }


def _routes_json(
    routes: CopyMatrix,
    namespaces: list[Namespace],
    chosen: Namespace | None,
    states: dict[int, str | None],
) -> dict[str, Any]:
    destinations = [chosen] if chosen else namespaces
    return {
        "namespaces": [
            _limits_json(n, routes.within(n)) | {"ana_state": states.get(n.nsid)}
            for n in destinations
        ],
        "routes": [{"from": s, "to": d, **_route_json(r)} for s, d, r in routes.links(chosen)],
    }


def _describe_limit(max_transfer: int | None) -> str:
    return describe_bytes(max_transfer) if max_transfer else "no limit"


def _show_routes(
    out: Output,
    routes: CopyMatrix,
    namespaces: list[Namespace],
    chosen: Namespace | None,
    *,
    limits: bool = True,
) -> None:
    destinations = [chosen] if chosen else namespaces
    if destinations:
        if limits:
            _show_limits(out, destinations)
        out.line()
        if not _show_matrix(out, routes, namespaces, destinations):
            _show_links(out, routes, destinations, routes.links(chosen))


def _show_quirks(out: Output, controller: IdentifyController) -> None:
    for index, quirk in enumerate(quirks_for(controller)):
        if not index:
            out.line()
            out.line("Faults of this controller that 'copy' steers around", "bold")
        out.line(f"- {quirk}")


def _limits_json(namespace: Namespace, within: Route) -> dict[str, Any]:
    limits = namespace.identify
    size = namespace.format.data_size
    return {
        "nsid": namespace.nsid,
        "mssrl": limits.mssrl,
        "mcl": limits.mcl,
        "msrc": limits.msrc,
        "mssrl_bytes": limits.mssrl * size,
        "mcl_bytes": limits.mcl * size,
        "stcrs": namespace.stcr_supported,
        "within": _route_json(within),
    }


def _route_json(route: Route) -> dict[str, Any]:
    return {"via": route.via, "format": route.format, "pi": route.pi.value if route.pi else None}


def _show_controller(
    out: Output,
    controller: IdentifyController,
    behavior: HostBehavior | None,
    max_transfer: str,
    forbidden: int,
) -> None:
    if not controller.copy_formats:
        out.line("This controller has no Copy command. 'copy --via host' reads and writes instead.")
        return
    rows = []
    for format in sorted({*FORMATS, *formats_in(controller.ocfs)}):
        state = Styled("yes", "green")
        if not controller.ocfs >> format & 1:
            state = Styled("no", "dim")
        elif forbidden >> format & 1:
            state = Styled("yes, but not on this kernel", "yellow")
        elif format not in FORMATS:
            state = Styled("yes; 'copy' does not use it", "dim")
        elif format in CROSS_FORMATS:
            enabled = "unknown"
            if behavior is not None:
                enabled = "on" if behavior.cdfe >> format & 1 else "off"
            state = Styled(f"yes; CDFE is {enabled}", "green")
        rows.append((f"{format:X}h", Copy.FIELDS["format"].explain(format), state))
    out.table(["Format", "For", "Supported"], rows)
    if forbidden:
        out.line(
            "This kernel forbids setting CDFE, even for root, so the controller cannot copy across "
            "namespaces from here. 'copy --via host' reads and writes instead. For a PCIe drive, "
            "'nvmecopy pci bind' takes the whole controller from the kernel, and then Copy can."
        )
    out.line()
    atomic = controller.oncs & Oncs.NVMCSA
    fast = controller.oncs & Oncs.NVMAFC
    out.pairs(
        [
            ("One write for atomicity (NVMCSA)", "yes" if atomic else "no"),
            ("Every copy is fast (NVMAFC)", "yes" if fast else "no"),
            ("Extended LBA formats (LBAFEE)", behavior and ("on" if behavior.lbafee else "off")),
            ("Largest transfer", max_transfer),
        ]
    )


def _show_limits(out: Output, namespaces: list[Namespace]) -> None:
    rows: dict[tuple[object, ...], list[int]] = {}
    for namespace in namespaces:
        limits = namespace.identify
        size = namespace.format.data_size
        lengths = (f"{n} ({describe_bytes(n * size)})" for n in (limits.mssrl, limits.mcl))
        row = (describe_format(namespace), *lengths, limits.msrc + 1)
        rows.setdefault(row, []).append(namespace.nsid)
    out.line()
    out.line("Limits of one Copy, by destination: blocks per range, blocks in all, ranges", "bold")
    out.table(
        ["NSID", "Format", ">MSSRL", ">MCL", ">Ranges"],
        [(describe_nsids(nsids), *row) for row, nsids in rows.items()],
    )


def _show_matrix(
    out: Output, routes: CopyMatrix, sources: list[Namespace], destinations: list[Namespace]
) -> bool:
    """Show every pair's route. Return False, and show nothing, if that takes too much room."""
    header = ["From \\ to", *(str(namespace.nsid) for namespace in destinations)]
    width = len(header[0]) + sum(max(len(title), len("host+")) + 2 for title in header[1:])
    if width > min(shutil.get_terminal_size().columns, _WIDEST_MATRIX) or len(sources) > 16:
        return False
    cells = [
        [routes.within(s) if s.nsid == d.nsid else routes.between(s, d) for d in destinations]
        for s in sources
    ]
    out.table(header, [[s.nsid, *map(_cell, row)] for s, row in zip(sources, cells, strict=True)])
    out.line()
    out.line(
        f"0h to 3h: Copy, in that format   host: only with --via host   {_NO_ROUTE} no way", "dim"
    )
    if any(route.pi in _PI_MARKS for row in cells for route in row):
        marks = "   ".join(f"{mark} {handling.value}" for handling, mark in _PI_MARKS.items())
        out.line(f"PI by default:   {marks}", "dim")
    return True


def _cell(route: Route) -> Styled:
    if route.via is None:
        return Styled(_NO_ROUTE, "dim")
    mark = _PI_MARKS.get(route.pi or Handling.NONE, "")
    if route.format is None:
        return Styled(f"host{mark}", "yellow")
    return Styled(f"{route.format:X}h{mark}", "green")


def _show_links(
    out: Output,
    routes: CopyMatrix,
    destinations: list[Namespace],
    links: list[RouteGroup],
) -> None:
    within: dict[Route, list[int]] = {}
    for namespace in destinations:
        within.setdefault(routes.within(namespace), []).append(namespace.nsid)
    out.line("Within one namespace", "bold")
    for route, nsids in within.items():
        out.line(f"- {describe_nsids(nsids)}: {_describe_route(route)}", indent=2)
    for sources, group in groupby(links, lambda link: link.sources):
        targets: dict[Route, list[int]] = {}
        for _, nsids, route in group:
            targets.setdefault(route, []).extend(nsids)
        out.line(f"From {describe_nsids(sources)} to another namespace", "bold")
        for route, nsids in targets.items():
            out.line(f"- {describe_nsids(nsids)}: {_describe_route(route)}", indent=2)


def _describe_route(route: Route) -> str:
    if route.via is None:
        return "no way"
    how = "only with --via host"
    if route.format is not None:
        how = f"Copy in format {route.format:X}h"
    if route.pi and route.pi in _PI_MARKS:
        how += f", PI {route.pi.value}"
    return how
