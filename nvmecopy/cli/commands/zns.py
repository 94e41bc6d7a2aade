"""The `zns` commands, which show and reset zones."""

from __future__ import annotations

from typing import Any

import click

from nvmecopy.cli.framework.command import command
from nvmecopy.cli.framework.confirm import confirm_write, writes
from nvmecopy.cli.framework.group import Group
from nvmecopy.cli.framework.params import named, number, switch
from nvmecopy.cli.framework.target import Target, on_device
from nvmecopy.cli.render.output import Output
from nvmecopy.errors import InputError
from nvmecopy.host.commands import zones
from nvmecopy.host.survey.passthru import reset_extent
from nvmecopy.protocol.commands.zones import STATE_NAMES, Zone, ZoneState
from nvmecopy.text.wording import describe_extent, plural

# nvme-cli's word for each state, in the order of the state filter's values from 1 on.
_STATES: dict[int, str] = {
    ZoneState.EMPTY: "EMPTY",
    ZoneState.IMPLICITLY_OPEN: "IMP_OPENED",
    ZoneState.EXPLICITLY_OPEN: "EXP_OPENED",
    ZoneState.CLOSED: "CLOSED",
    ZoneState.FULL: "FULL",
    ZoneState.READ_ONLY: "READONLY",
    ZoneState.OFFLINE: "OFFLINE",
}
_FILTERS = {STATE_NAMES[state].replace(" ", "-"): n for n, state in enumerate(_STATES, 1)}

zns = Group(
    "zns",
    help="Show and reset the zones of a zoned namespace.",
    sections={"Commands": {"report-zones": "zns:report_zones", "reset-zone": "zns:reset_zone"}},
    examples=[
        "nvmecopy zns report-zones /dev/nvme0n2",
        "nvmecopy zns reset-zone /dev/nvme0n2 -s 0",
    ],
)


@command("report-zones", example="nvmecopy zns report-zones /dev/nvme0n2 -d 8")
@on_device
@click.option("-s", "--start-lba", type=number(), default=0, help="Start at this block's zone.")
@click.option("-d", "--descs", type=number(32), help="List at most this many zones.")
@click.option(
    "-S",
    "--state",
    type=named("state", _FILTERS, 3),
    default=0,
    help=f"Only zones in this state, by name or as 1 to 7: {', '.join(_FILTERS)}.",
)
@click.option(
    *("-p", "-v", "--partial", "--verbose"),
    is_flag=True,
    expose_value=False,
    help="Accepted as in nvme-cli.",
)
def report_zones(
    out: Output, target: Target, start_lba: int, descs: int | None, state: int
) -> None:
    """List zones, with their states and write pointers."""
    with target.open() as device:
        namespace = zones.zoned_namespace(device, start_lba)
        wanted = [None, *_STATES][state]
        total, found = zones.report_zones(device, namespace, start_lba, wanted, descs)
    out.document({"nr_zones": total, "zone_list": [_zone_json(zone) for zone in found]})
    which = f" in the state '{STATE_NAMES[wanted]}'" if wanted else ""
    size = plural(namespace.zone_size, "block")
    out.line(f"Namespace {namespace.nsid} has {plural(total, 'zone')} of {size}{which}.")
    if found:
        rows = [(z.zslba, z.wp, z.zcap, STATE_NAMES.get(z.zs, "reserved")) for z in found]
        out.table([">Start LBA", ">Write pointer", ">Capacity", "State"], rows)


@command(
    "reset-zone",
    example=[
        "nvmecopy zns reset-zone /dev/nvme0n2 -s 0x80000",
        "nvmecopy zns reset-zone /dev/nvme0n2 --select-all --yes",
    ],
)
@on_device
@click.option("-s", "--start-lba", type=number(), help="The first block of the zone.")
@switch("-a", "--select-all", help="Every zone. A real device needs a typed answer or --yes.")
@writes
def reset_zone(
    out: Output, target: Target, start_lba: int | None, select_all: bool, force: bool, yes: bool
) -> None:
    """Erase a zone, so that it is written from its start again."""
    if select_all == (start_lba is not None):
        raise InputError("Name one zone with -s LBA, or all of them with -a.")
    with target.open() as device:
        namespace = zones.zoned_namespace(device, start_lba or 0)
        reset = zones.plan_reset(namespace, start_lba)
        one = f"the zone at {describe_extent(reset.slba, namespace.zone_size)}"
        scope = f"{'every zone' if select_all else one} of namespace {namespace.nsid}"
        confirm_write(
            device,
            f"This destroys all data in {scope} of {device.name}.",
            [(namespace.nsid, reset_extent(namespace, reset))],
            yes=yes,
            force=force,
            required=select_all,
            word="reset" if select_all else None,
        )
        zones.run_reset(device, namespace, reset, force=force)
    keys = {"nsid": namespace.nsid, "slba": start_lba, "select_all": select_all}
    out.document({"ok": True, **keys, "failure": None})
    out.line(f"Reset {scope}.")


def _zone_json(zone: Zone) -> dict[str, Any]:
    return {
        "slba": zone.zslba,
        "wp": zone.wp,
        "cap": zone.zcap,
        "state": _STATES.get(zone.zs, "Unknown State"),
        "type": "SEQWRITE_REQ" if zone.zt == Zone().zt else "Unknown",
        "attrs": zone.za,
        "attrs_info": zone.zai,
    }
