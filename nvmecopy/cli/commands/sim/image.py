"""`sim create`, `sim show` and `sim reset`."""

from __future__ import annotations

import re
import shlex
from collections.abc import Iterator
from contextlib import contextmanager

import click

from nvmecopy.cli.framework.command import command
from nvmecopy.cli.framework.identify_files import PastedDrive
from nvmecopy.cli.framework.params import identify_option
from nvmecopy.cli.framework.session import Session
from nvmecopy.cli.framework.target import connection_options, describe_connection
from nvmecopy.cli.render.output import Output
from nvmecopy.errors import InputError
from nvmecopy.host.device import Device
from nvmecopy.host.inventory import take_snapshot
from nvmecopy.protocol.commands.admin import COMMAND_SET_NAMES
from nvmecopy.protocol.commands.copy import describe_formats
from nvmecopy.protocol.commands.reservations import TYPE_NAMES
from nvmecopy.protocol.identify.snapshot import IdentifySnapshot
from nvmecopy.sim.profiles.model import Profile, shipped_profiles
from nvmecopy.sim.subsystem import Subsystem, create_image, load_profile, open_subsystem
from nvmecopy.sim.summary import NamespaceSummary, Summary, summarize
from nvmecopy.text.wording import describe_bytes, describe_extent, plural, quote
from nvmecopy.transport.base import Options
from nvmecopy.transport.simulator import SimulatorTransport


def _without_scheme(name: str) -> str:
    return name[4:] if name.lower().startswith("sim:") else name


@contextmanager
def chosen_simulator(name: str | None, *, lasting: bool = False) -> Iterator[Subsystem]:
    """Yield the named simulator, else the shell's, else NVMECOPY_DEVICE's, else the default.

    With `lasting`, one that would end with this command is refused.
    """
    if name == "":
        raise InputError("IMAGE is empty. Name an image.")
    session = click.get_current_context().ensure_object(Session)
    shared = session.device
    name = name or session.default_name() or "sim:"
    if shared is not None and name == shared.name:
        transport = shared.transport
        if isinstance(transport, SimulatorTransport) and transport.subsystem:
            yield transport.subsystem
            shared.forget()
            return
    if re.match("/dev/(?!shm/)|[A-Za-z]+://", name):
        raise InputError(f"{quote(name, 80)} is not a simulator. Name an image.")
    with open_subsystem(_without_scheme(name)) as subsystem:
        if lasting and not subsystem.persistent:
            raise InputError(
                "A throwaway simulator would end with this command. Name an image from "
                "'nvmecopy sim create', or use 'nvmecopy shell'."
            )
        yield subsystem


@command(
    "create",
    example=[
        "nvmecopy sim create lab.img",
        "nvmecopy sim create old.img --profile tp4065",
        "nvmecopy sim create twin.img --like /dev/nvme0",
        "nvmecopy sim create twin.img --identify id-ctrl.txt --identify id-ns.txt",
    ],
)
@click.argument("image", type=click.Path(readable=False))
@click.option(
    "--profile",
    type=click.Path(readable=False),
    metavar="FILE",
    help=f"A YAML profile, or a shipped one: {', '.join(shipped_profiles())}.",
)
@click.option("--like", metavar="DEVICE", help="Clone this device's Identify data, not its blocks.")
@identify_option("Clone the Identify data in this file")
@click.option("--force", is_flag=True, help="Erase an image that already has this name.")
@connection_options
def create(
    out: Output,
    image: str,
    profile: str | None,
    like: str | None,
    identify: tuple[str, ...],
    force: bool,
    options: Options,
) -> None:
    """Make a simulator that keeps its state in a file.

    Other commands then take it as the device sim:IMAGE. The file grows only as blocks are written.
    """
    image = _without_scheme(image)
    if "" in (image, profile, like, *identify):
        raise InputError("A name is empty. Check the command line's variables.")
    models = {"--profile": profile, "--like": like, "--identify": identify}
    if len(given := [flag for flag, value in models.items() if value]) > 1:
        raise InputError(f"{given[0]} and {given[1]} both describe the device. Give one of them.")
    model: Profile | IdentifySnapshot | None = load_profile(profile) if profile else None
    if like:
        with Device.open(like, options=options) as device:
            describe_connection(out, device)
            model = take_snapshot(device)
    if identify:
        model = PastedDrive(identify, out.warn).snapshot()
    create_image(image, model, replace=force)
    with open_subsystem(image) as subsystem:
        summary = summarize(subsystem)
    out.document({"ok": True, **summary.to_json()})
    count = plural(len(summary.namespaces), "namespace")
    name = shlex.quote(f"sim:{image}")
    out.line(f"Created {image} with {count}. Use it as the device {name}.")
    for sentence in summary.assumed:
        out.line(f"- {sentence}", indent=2)


@command("show", example=["nvmecopy sim show lab.img", "nvmecopy sim show tp4065"])
@click.argument("image", type=click.Path(readable=False), required=False)
@click.option("--check", is_flag=True, help="Also read the whole image, to look for damage.")
def show(out: Output, image: str | None, check: bool) -> None:
    """Show a simulator's namespaces, features and armed faults.

    IMAGE may also be a profile, which this checks.
    """
    with chosen_simulator(image) as subsystem:
        summary = summarize(subsystem, check=check)
    out.document(summary.to_json())
    _show_controller(out, summary)
    out.line()
    out.table([">NSID", ">Blocks", "Format", ">Pattern", ">Written"], map(_row, summary.namespaces))
    remarks = [
        f"Namespace {each.ns.nsid}: {'; '.join(found)}."
        for each in summary.namespaces
        if (found := _remarks(each))
    ]
    remarks += [f"{each}." for each in (*summary.ana, *summary.faults)]
    remarks += summary.assumed
    if summary.lies:
        remarks.append(f"The controller lies: {', '.join(summary.lies)}.")
    if check:
        remarks.append("No damage was found.")
    if remarks:
        out.line("\n" + "\n".join(remarks))


def _show_controller(out: Output, summary: Summary) -> None:
    controller = summary.controller
    behavior = summary.behavior
    order = ", little-endian tags" if summary.tag_order == "little" else ""
    limit = controller.max_transfer
    out.pairs(
        [
            ("Image", summary.path or "none: a throwaway"),
            ("Model", controller.model),
            ("Serial", controller.sn.strip()),
            ("Copy formats", describe_formats(controller.copy_formats) + order),
            ("MDTS", describe_bytes(limit) if limit else "no limit"),
            ("Host behavior", f"LBAFEE {behavior.lbafee}, CDFE {describe_formats(behavior.cdfe)}"),
        ]
    )


def _row(each: NamespaceSummary) -> list[object]:
    namespace = each.ns.facts
    if not namespace.has_blocks:
        name = COMMAND_SET_NAMES.get(namespace.csi, f"CSI {namespace.csi}")
        return [namespace.nsid, None, name, None, None]
    zones = f", zones of {namespace.zone_size}" if namespace.zone_size else ""
    return [
        namespace.nsid,
        namespace.size,
        f"{namespace.format}{zones}",
        each.pattern,
        each.written,
    ]


def _remarks(each: NamespaceSummary) -> list[str]:
    ns = each.ns
    read_only = ", ".join(describe_extent(slba, count) for slba, count in ns.read_only)
    remarks = {
        "detached": not ns.attached,
        "write protected": ns.write_protection,
        f"{read_only} read-only": read_only,
        f"reserved, {TYPE_NAMES.get(each.rtype)}": each.rtype,
        plural(each.unreadable, "unreadable block"): each.unreadable,
    }
    return [remark for remark, holds in remarks.items() if holds]


@command("reset", example="nvmecopy sim reset lab.img")
@click.argument("image", type=click.Path(readable=False), required=False)
def reset(out: Output, image: str | None) -> None:
    """Reset a simulator's controller.

    Features go back to what Linux leaves: LBAFEE 1 and CDFE 0. Blocks, reservations and armed
    faults stay.
    """
    with chosen_simulator(image, lasting=True) as subsystem:
        subsystem.local_controller().reset()
        behavior = summarize(subsystem).behavior
    out.document({"ok": True, "lbafee": behavior.lbafee, "cdfe": behavior.cdfe})
    cdfe = describe_formats(behavior.cdfe)
    out.line(f"The controller was reset: LBAFEE {behavior.lbafee}, CDFE {cdfe}.")
