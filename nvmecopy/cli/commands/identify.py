"""The `id-ctrl`, `id-ns` and `nvm-id-ns` commands."""

from __future__ import annotations

import click

from nvmecopy.cli.framework.command import command
from nvmecopy.cli.framework.params import number, switch
from nvmecopy.cli.framework.structure_options import printed_raw, structure_options
from nvmecopy.cli.framework.target import Target, on_device
from nvmecopy.cli.render.copy_support import controller_sentences, namespace_sentences
from nvmecopy.cli.render.fields import raw_text, show_fields
from nvmecopy.cli.render.hexdump import show_hex
from nvmecopy.cli.render.output import Output, Styled
from nvmecopy.errors import DeviceError, InputError
from nvmecopy.host import inventory
from nvmecopy.host.device import Device
from nvmecopy.protocol.entries import ALL_NAMESPACES
from nvmecopy.protocol.identify.namespace import (
    PIF_QUALIFIED,
    ExtendedLbaFormat,
    IdentifyNamespace,
    LbaFormat,
    NvmNamespace,
)
from nvmecopy.protocol.wire import Wire
from nvmecopy.text.wording import describe_bytes, plural

_CONTROLLER_VENDOR_BYTES = 3072
_NAMESPACE_VENDOR_BYTES = 384

_vendor_specific = switch("-V", "--vendor-specific", help="Also dump the vendor's bytes.")


@command(
    "id-ctrl",
    example=["nvmecopy id-ctrl /dev/nvme0", "nvmecopy id-ctrl /dev/nvme0 -o binary > ctrl.bin"],
    formats=["binary"],
)
@on_device
@structure_options
@_vendor_specific
def id_ctrl(out: Output, target: Target, raw_binary: bool, vendor_specific: bool) -> None:
    """Show Identify Controller, with each field's meaning."""
    with target.open() as device:
        controller = device.controller
    if printed_raw(out, controller, raw_binary):
        return
    out.document(controller.to_json())
    out.line(controller.model, "bold")
    out.line(" ".join(controller_sentences(controller)))
    out.line()
    _show_structure(out, controller, ["sn", "mn", "fr", "fguid", "subnqn"])
    if vendor_specific:
        _show_vendor_bytes(out, controller, _CONTROLLER_VENDOR_BYTES)


@command(
    "id-ns",
    example=["nvmecopy id-ns /dev/nvme0n1", "nvmecopy id-ns /dev/nvme0 -n 3 -o json"],
    formats=["binary"],
)
@on_device
@structure_options
@_vendor_specific
@click.option("--force", is_flag=True, help="Show a namespace that is allocated but not attached.")
def id_ns(
    out: Output, target: Target, raw_binary: bool, vendor_specific: bool, force: bool
) -> None:
    """Show Identify Namespace, with each field's meaning."""
    with target.open() as device:
        nsid, identify = inventory.identify_chosen(device, allocated=force)
        if printed_raw(out, identify, raw_binary):
            return
        document = identify.to_json()
        for index, lbaf in enumerate(document["lbafs"]):
            lbaf |= {"lbaf": index, "in_use": int(index == identify.format_index)}
        out.document(document)
        if out.json:
            return
        nvm = device.nvm_namespace(nsid, needed=False)
        _show_heading(out, device, nsid, identify, nvm)
        _show_structure(out, identify, ["nguid", "eui64"], "lbafs")
        _show_formats(out, nsid, identify, nvm)
    if vendor_specific:
        _show_vendor_bytes(out, identify, _NAMESPACE_VENDOR_BYTES)


@command("nvm-id-ns", example="nvmecopy nvm-id-ns /dev/nvme0 -n 4", formats=["binary"])
@on_device
@structure_options
@click.option("-U", "--uuid-index", type=number(7), default=0, help="The UUID index.")
def nvm_id_ns(out: Output, target: Target, raw_binary: bool, uuid_index: int) -> None:
    """Show a namespace's guard and storage tag sizes."""
    with target.open() as device:
        nsid, identify = inventory.identify_chosen(device)
        try:
            nvm = device.identify_nvm_namespace(nsid, uuid_index)
        except DeviceError as error:
            error.add_context(after="That structure came with NVMe 2.0.")
            raise
        if printed_raw(out, nvm, raw_binary):
            return
        document = nvm.to_json()
        out.document(document | {"elbafs": document["elbafs"][: identify.format_count]})
        _show_heading(out, device, nsid, identify, nvm)
    show_fields(out, nvm, skip=["elbafs"])
    _show_formats(out, nsid, identify, nvm)


def _show_heading(
    out: Output, device: Device, nsid: int, identify: IdentifyNamespace, nvm: NvmNamespace | None
) -> None:
    """Show the namespace's size and format, and what a Copy can do with it."""
    sentences = []
    if nsid == ALL_NAMESPACES:
        summary = "What all namespaces have in common"
    elif nsid not in device.nsids:
        summary = f"Namespace {nsid}, not attached"
    else:
        summary = f"Namespace {nsid}"
        try:
            namespace = device.block_namespace(nsid)
        except (InputError, DeviceError) as error:
            out.warn(str(error))
        else:
            size = describe_bytes(namespace.size * namespace.format.data_size)
            summary += f": {plural(namespace.size, 'block')} ({size}) of {namespace.format}"
            sentences = namespace_sentences(identify, nvm, device.controller)
    out.line(summary, "bold")
    if sentences:
        out.line(" ".join(sentences))
    out.line()


def _show_structure(out: Output, value: Wire, names: list[str], *skip: str) -> None:
    """Show a structure. `names` stand above the table, where they crowd out no meanings."""
    fields = [value.FIELDS[name] for name in names]
    out.pairs((f"{f.title} ({f.name})", raw_text(f, getattr(value, f.name))) for f in fields)
    out.line()
    show_fields(out, value, skip=[*names, *skip])


def _show_formats(
    out: Output, nsid: int, identify: IdentifyNamespace, nvm: NvmNamespace | None
) -> None:
    """Show one table of LBAF and ELBAF, since each is half of a format."""
    rows = []
    for index, lbaf in enumerate(identify.lbafs[: identify.format_count]):
        elbaf = nvm.elbafs[index] if nvm else None
        used = index == identify.format_index and nsid != ALL_NAMESPACES
        rows.append(
            (
                index,
                f"{lbaf.ds} ({LbaFormat.FIELDS['ds'].explain(lbaf.ds)})",
                lbaf.ms,
                f"{lbaf.rp} ({LbaFormat.FIELDS['rp'].explain(lbaf.rp)})",
                _guard(elbaf) if elbaf else None,
                elbaf.sts if elbaf else None,
                Styled("in use" if used else "", "green"),
            )
        )
    out.line()
    out.line("LBA Formats (lbafs, elbafs)", "bold")
    out.table([">Index", "Data (ds)", ">ms", "Performance", "PI (pif)", ">sts", ""], rows)


def _guard(elbaf: ExtendedLbaFormat) -> str:
    name = "qpif" if elbaf.pif == PIF_QUALIFIED else "pif"
    return f"{elbaf.pif} ({ExtendedLbaFormat.FIELDS[name].explain(getattr(elbaf, name))})"


def _show_vendor_bytes(out: Output, value: Wire, start: int) -> None:
    out.line()
    out.line(f"Vendor Specific (bytes {value.SIZE - 1}:{start})", "bold")
    show_hex(out, bytes(value)[start:], start)
