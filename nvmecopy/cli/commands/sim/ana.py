"""`sim ana`."""

from __future__ import annotations

import click

from nvmecopy.cli.commands.sim.image import chosen_simulator
from nvmecopy.cli.framework.command import command
from nvmecopy.cli.framework.params import number
from nvmecopy.cli.render.output import Output
from nvmecopy.errors import InputError
from nvmecopy.protocol.ana import ANA_STATES
from nvmecopy.sim.summary import summarize

_STATE = click.Choice(list(ANA_STATES), case_sensitive=False)


@command(
    "ana",
    example=[
        "nvmecopy sim ana lab.img inaccessible -n 1 --port-id 2",
        "nvmecopy sim ana lab.img optimized --transition-ms 3000",
    ],
)
@click.argument("image", type=click.Path(readable=False), required=False)
@click.argument("state", type=_STATE, metavar="[STATE]", required=False)
@click.option(
    "-n", "--namespace-id", "nsid", type=number(32), metavar="NSID", help="Default: all namespaces."
)
@click.option("--port-id", type=number(16), help="The portal, from 1. Default: all.")
@click.option("--transition-ms", type=number(32), help="Be in the state 'change' this long first.")
def ana(
    out: Output,
    image: str | None,
    state: str | None,
    nsid: int | None,
    port_id: int | None,
    transition_ms: int | None,
) -> None:
    """Set a simulator's ANA states, even while it is served.

    STATE is optimized, non-optimized, inaccessible, persistent-loss or change. Without it, the
    states that were set are listed.
    """
    if state is None and image and image.lower() in ANA_STATES:
        state = image.lower()
        image = None
    if state is None and (nsid, port_id, transition_ms) != (None, None, None):
        raise InputError(f"STATE is missing. Use one of: {', '.join(ANA_STATES)}.")
    if 0 in (nsid, port_id):
        raise InputError("Namespaces and ports count from 1. For all of them, leave the flag out.")
    with chosen_simulator(image, lasting=state is not None) as subsystem:
        reported = subsystem.reports_ana
        if state:
            subsystem.set_ana(state, nsid or 0, port_id or 0, transition_ms or 0)
        settings = summarize(subsystem).ana
    out.document({"ok": True, "ana": [each.to_json() for each in settings]})
    if state and not reported:
        out.line("The controller now reports ANA. A connected host sees that when it reconnects.")
    nothing = "Every namespace is optimized." if reported else "The controller reports no ANA."
    out.line("\n".join(f"{each}." for each in settings) or nothing)
