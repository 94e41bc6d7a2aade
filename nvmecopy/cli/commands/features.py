"""The `get-feature` and `set-feature` commands."""

from __future__ import annotations

from typing import Any

import click

from nvmecopy.cli.framework.command import command
from nvmecopy.cli.framework.confirm import confirm, writes
from nvmecopy.cli.framework.params import FILE, SIZE, Parsed, named, number, switch
from nvmecopy.cli.framework.structure_options import printed_raw, structure_options
from nvmecopy.cli.framework.target import Target, on_device
from nvmecopy.cli.render.hexdump import show_hex
from nvmecopy.cli.render.output import Output
from nvmecopy.errors import InputError
from nvmecopy.host.blocks.user_files import open_source
from nvmecopy.host.commands import features
from nvmecopy.host.commands.features import FeatureValue
from nvmecopy.host.commands.passthru import load_buffer
from nvmecopy.protocol.commands.admin import Feature, GetFeatures, SetFeatures
from nvmecopy.protocol.features import DULBE, Select, data_length
from nvmecopy.text.numbers import parse_switch

# The names are nvme-cli's, because they appear in its JSON.
_NAMES: dict[int, str] = {f: f.name.replace("_", " ").title() for f in Feature} | {
    Feature.NUMBER_OF_QUEUES: "Number of Queues",
    Feature.ASYNCHRONOUS_EVENT_CONFIGURATION: "Async Event Configuration",
    Feature.HOST_BEHAVIOR_SUPPORT: "Host Behavior",
    Feature.COMMAND_SET_PROFILE: "I/O Command Set Profile",
    Feature.NAMESPACE_WRITE_PROTECTION: "Namespace Write Protect",
}
_SELECTS = ("Current", "Default", "Saved", "Supported capabilities")
_CAPABILITIES = ("saveable", "per-namespace", "changeable")
_PROTECTIONS = {
    0: "No Write Protect",
    1: "Write Protect",
    2: "Write Protect Until Power Cycle",
    3: "Permanent Write Protect",
}
_FIDS = {feature.name.lower().replace("_", "-"): int(feature) for feature in Feature}
_FIDS["write-protect"] = Feature.NAMESPACE_WRITE_PROTECTION
_STATES = {"off": 0, "on": 1, "until-power-cycle": 2, "permanent": 3}
_LARGEST_DATA = 1 << 20
_NOT_A_FEATURE = -1


@command(
    "get-feature",
    example=["nvmecopy get-feature /dev/nvme0n1 -f dulbe", "nvmecopy get-feature /dev/nvme0 -f 6"],
    formats=["binary"],
)
@on_device
@click.option(
    "-f",
    "--feature-id",
    type=named("feature", _FIDS | {"dulbe": Feature.ERROR_RECOVERY}, 8),
    default=0,
    help="A number, or a name such as dulbe or write-protect. Default: each that has a name.",
)
@click.option(
    "-s",
    "--sel",
    type=named("which", {select.name.lower(): select for select in Select}, 2),
    default=0,
    help="Which value, by name or as 0 to 3: current, default, saved or capabilities.",
)
@click.option("-c", "--cdw11", type=number(32), default=0, help="Dword 11.")
@click.option("-l", "--data-len", type=SIZE, help="Bytes of data. Default: as the feature has.")
@click.option("-U", "--uuid-index", type=number(7), default=0, help="The UUID index.")
@structure_options
def get_feature(out: Output, target: Target, feature_id: int, **flags: Any) -> None:
    """Show a feature, such as DULBE or write protection."""
    _check_length(flags["data_len"])
    get = GetFeatures(fid=feature_id, sel=flags["sel"], cdw11=flags["cdw11"])
    get = get.replace(uidx=flags["uuid_index"])
    with target.open() as device:
        if feature_id:
            get = get.replace(nsid=features.feature_nsid(device, feature_id, target.nsid))
            found = [features.get_feature(device, get, flags["data_len"])]
        else:
            found = list(features.every_feature(device, get, target.nsid))
    data = found[0].data if feature_id else b""
    if data and printed_raw(out, data, flags["raw_binary"]):
        return
    if flags["raw_binary"] or out.format == "binary":
        raise InputError("Only a feature that returns data has bytes to print. Name one with -f.")
    document = {key: value for each in found for key, value in _nvme_cli_json(each).items()}
    out.document(document | {"features": [_json(each) for each in found]})
    out.table(["FID", "Feature", ">NSID", ">Value", "Meaning"], map(_row, found))
    if data:
        show_hex(out, data)


@command(
    "set-feature",
    example=[
        "nvmecopy set-feature /dev/nvme0n1 --dulbe on",
        "nvmecopy set-feature /dev/nvme0 -n 2 --write-protect on",
        "nvmecopy set-feature /dev/nvme0 -f volatile-write-cache -V 0",
    ],
)
@on_device
@click.option(
    "--dulbe",
    type=Parsed("[on|off]", parse_switch),
    help="Whether reading a deallocated or unwritten block is an error.",
)
@click.option(
    "--write-protect",
    type=named("state", _STATES, 2),
    help="off, on, until-power-cycle, or permanent, which can never be undone.",
)
@click.option(
    "-f",
    "--feature-id",
    type=named("feature", _FIDS | {"dulbe": _NOT_A_FEATURE}, 8),
    help="A number, or a name such as volatile-write-cache.",
)
@click.option("-V", "--value", type=number(32), help="Dword 11.")
@click.option("-c", "--cdw12", type=number(32), default=0, help="Dword 12.")
@click.option("-d", "--data", type=FILE, metavar="FILE", help="The feature's data.")
@click.option("-l", "--data-len", type=SIZE, help="Bytes of data. Default: as the feature has.")
@click.option("-U", "--uuid-index", type=number(7), default=0, help="The UUID index.")
@switch("-s", "--save", help="Keep the value across resets and power cycles.")
@writes
def set_feature(out: Output, target: Target, **flags: Any) -> None:
    """Change a feature, such as DULBE or write protection.

    On a real device, write protection that no command can lift needs a typed answer or --yes.
    """
    change, data = _change(flags)
    with target.open() as device:
        change = change.replace(nsid=features.feature_nsid(device, change.fid, target.nsid))
        if flags["dulbe"] is not None:
            change = features.with_dulbe(device, change, flags["dulbe"])
        place = device.name
        if change.nsid:
            place = f"namespace {change.nsid} of {device.name}"
        setting = f"{_NAMES.get(change.fid, f'feature {change.fid:02X}h')} to {change.cdw11:#x}"
        if meaning := _meaning(change.fid, change.cdw11):
            setting += f" ({meaning})"
        warning, word = features.lasting_protection(change)
        action = f"This sets {setting} on {place}. {warning}".rstrip()
        confirm(device, action, yes=flags["yes"], required=bool(word), word=word)
        dw0 = features.set_feature(device, change, data, force=flags["force"])
        fleeting = device.transport.traits.fresh_controller and device is not target.session.device
    keys = {"fid": change.fid, "nsid": change.nsid, "value": change.cdw11, "dw0": dw0}
    out.document({"ok": True, **keys, "failure": None})
    out.line(f"Set {setting} on {place.removesuffix(':')}.")
    if fleeting and not change.sv and change.fid != Feature.NAMESPACE_WRITE_PROTECTION:
        out.warn("The setting may end with this connection. 'nvmecopy shell' keeps one open.")


def _change(flags: dict[str, Any]) -> tuple[SetFeatures, bytes]:
    """Build the command and its data from the flags. The NSID and DULBE need the device."""
    fid = flags["feature_id"]
    value = flags["value"]
    path = flags["data"]
    if [fid, flags["dulbe"], flags["write_protect"]].count(None) != 2:
        raise InputError("Name one feature: with --dulbe, with --write-protect, or with -f.")
    if fid == _NOT_A_FEATURE:
        raise InputError("DULBE is one bit of a feature. Switch it with --dulbe on or --dulbe off.")
    if fid is None and (value, path, flags["data_len"]) != (None, None, None):
        raise InputError("-V, -d and -l belong with -f. Leave them out.")
    if flags["dulbe"] is not None:
        fid = Feature.ERROR_RECOVERY
    elif fid is None:
        fid = Feature.NAMESPACE_WRITE_PROTECTION
        value = flags["write_protect"]
    elif value is None and path is None:
        raise InputError(
            "The feature's new value is missing. Give it with -V, or its data with -d."
        )
    _check_length(flags["data_len"])
    standard = data_length(fid, value or 0, setting=True)
    data = b""
    length = max(flags["data_len"] or 0, standard)
    if path is not None:
        with open_source(path) as source:
            # A short file is padded as nvme-cli pads it.
            data = load_buffer(source, length or None, 0)
    elif length:
        raise InputError(f"Feature {fid:02X}h takes {length} bytes of data. Name its file with -d.")
    change = SetFeatures(fid=fid, cdw11=value or 0, cdw12=flags["cdw12"], sv=flags["save"])
    return change.replace(uidx=flags["uuid_index"]), data


def _check_length(length: int | None) -> None:
    if (length or 0) > _LARGEST_DATA:
        raise InputError(f"-l takes at most {_LARGEST_DATA} bytes. Use 'passthru' for more.")


def _meaning(fid: int, value: int) -> str:
    if fid == Feature.ERROR_RECOVERY:
        milliseconds = (value & 0xFFFF) * 100  # TLER counts tenths of a second
        limit = f", time limit {milliseconds} ms" if milliseconds else ""
        return f"DULBE {'on' if value & DULBE else 'off'}{limit}"
    if fid == Feature.NAMESPACE_WRITE_PROTECTION:
        return {code: name for name, code in _STATES.items()}.get(value & 7, "reserved")
    return ""


def _capabilities(value: int) -> list[str]:
    return [name for bit, name in enumerate(_CAPABILITIES) if value >> bit & 1]


def _row(found: FeatureValue) -> list[object]:
    get, value, data = found
    meaning = _meaning(get.fid, value) or (f"{len(data)} bytes of data" if data else "")
    if get.sel == Select.CAPABILITIES:
        meaning = ", ".join(_capabilities(value))
    return [f"{get.fid:02X}h", _NAMES.get(get.fid), get.nsid or None, f"{value:#x}", meaning]


def _json(found: FeatureValue) -> dict[str, Any]:
    get, value, data = found
    return {"fid": get.fid, "nsid": get.nsid, "sel": get.sel, "value": value, "data": data.hex()}


def _nvme_cli_json(found: FeatureValue) -> dict[str, Any]:
    """Give the keys that nvme-cli 2.13 prints. Fields are spelled out for two features only."""
    get, value, _ = found
    shown = f"{value:#010x}" if value else "00000000"
    fid = f"{get.fid:#04x}"
    name = _NAMES.get(get.fid, "Unknown")
    keys: dict[str, Any] = {f"feature: {fid}": [{"name": name, _SELECTS[get.sel]: shown}]}
    if get.sel == Select.CAPABILITIES:
        keys[f"Feature: {fid}: select"] = _capabilities(value)
    elif get.fid == Feature.ERROR_RECOVERY:
        dulbe = "Enabled" if value & DULBE else "Disabled"
        fields = {
            "Deallocated or Unwritten Logical Block Error Enable (DULBE)": dulbe,
            "Time Limited Error Recovery (TLER)": f"{(value & 0xFFFF) * 100} ms",
        }
        keys[f"Feature: {fid}"] = [fields]
    elif get.fid == Feature.NAMESPACE_WRITE_PROTECTION:
        keys[f"Feature: {fid}"] = [{name: _PROTECTIONS.get(value, "Reserved")}]
    return keys
