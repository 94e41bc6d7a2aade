"""`sim fault`."""

from __future__ import annotations

from typing import Any

import click

from nvmecopy.cli.commands.sim.image import chosen_simulator
from nvmecopy.cli.framework.command import command
from nvmecopy.cli.framework.params import Heading, number
from nvmecopy.cli.render.output import Output
from nvmecopy.errors import InputError
from nvmecopy.sim.faults.triggers import COMMANDS, KINDS, Fault, parse_times


@command(
    "fault",
    example=[
        "nvmecopy sim fault lab.img bad-guard -n 3 --lba 7",
        "nvmecopy sim fault lab.img status --status 0x281 --dnr --range 2",
        "nvmecopy sim fault lab.img power-loss --nth 3 --block 10",
        "nvmecopy sim fault lab.img --clear",
    ],
)
@click.argument("image", type=click.Path(readable=False), required=False)
@click.argument(
    "kind", type=click.Choice(list(KINDS), case_sensitive=False), metavar="[KIND]", required=False
)
@Heading.DAMAGE.option(
    "-n",
    "--namespace-id",
    "nsid",
    type=number(32),
    metavar="NSID",
    help="Their namespace, or the one to replace. Default: 1.",
)
@Heading.DAMAGE.option("--lba", type=number(), help="The first block to spoil.")
@Heading.DAMAGE.option("--count", type=number(63), help="How many blocks. Default: 1.")
@Heading.DAMAGE.option("--bit", type=number(32), help="Which bit of the block's data. Default: 0.")
@Heading.TRIGGER.option(
    "--command",
    type=click.Choice(list(COMMANDS), case_sensitive=False),
    metavar="NAME",
    help="A name such as read or write, or any. Default: copy.",
)
@Heading.TRIGGER.option(
    "--nth", type=number(63), help="Hit the Nth such command from now. Default: 1."
)
@Heading.TRIGGER.option("--times", metavar="NUM|always", help="Hit this many in a row. Default: 1.")
@Heading.EFFECT.option("--status", type=number(16), help="The status, as SCT << 8 | SC.")
@Heading.EFFECT.switch("--dnr", help="Set Do Not Retry.")
@Heading.EFFECT.option(
    "--range", type=number(8), help="Fail at this descriptor of the Copy, from 0."
)
@Heading.EFFECT.switch("--out-of-order", help="Still copy the ranges after it.")
@Heading.EFFECT.option("--ms", type=number(32), help="How late, in milliseconds.")
@Heading.EFFECT.option(
    "--block", type=number(63), help="At this block of the write, from 0. Default: 0."
)
@Heading.EFFECT.switch("--lose-cache", help="Also lose the writes since the last Flush.")
@click.option("--clear", is_flag=True, help="Disarm every fault that is waiting.")
def fault(out: Output, image: str | None, kind: str | None, clear: bool, **values: Any) -> None:
    """Spoil blocks of a simulator, or arm a fault for a later command.

    These kinds spoil the blocks from --lba at once: flip-bit, bad-guard, bad-app-tag, bad-ref-tag,
    bad-storage-tag and unreadable. These wait for a --command: status, delay, corrupt,
    power-loss, late and replace-namespace. Without KIND, it lists those that are waiting.
    """
    if kind is None and image and image.lower() in KINDS:
        kind = image.lower()
        image = None
    given = {name: v for name, v in values.items() if v is not None and v is not False}
    if given and kind is None:
        raise InputError(f"KIND is missing. Use one of: {', '.join(KINDS)}.")
    if "times" in given:
        given["times"] = parse_times(given["times"])
    new = Fault.from_given(kind, given, flags=True) if kind else None
    with chosen_simulator(image, lasting=True) as subsystem:
        if clear:
            subsystem.clear_faults()
        if new:
            subsystem.inject(new)
        waiting = subsystem.faults()
    out.document({"ok": True, "faults": [each.to_json() for each in waiting]})
    lines = [f"{each}." for each in ([new] if new and not new.waits else waiting)]
    out.line("\n".join(lines) or "No fault is armed.")
