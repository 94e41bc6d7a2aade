"""The `shell` command."""

from __future__ import annotations

import sys

import click

from nvmecopy.cli.framework.command import command
from nvmecopy.cli.framework.target import Target, on_device
from nvmecopy.cli.render.output import Output
from nvmecopy.cli.shell.script import opened_script, run_script
from nvmecopy.cli.shell.state import Shell
from nvmecopy.errors import InputError


@command(
    "shell",
    example=[
        "nvmecopy shell",
        "nvmecopy shell /dev/nvme0 -n 3",
        "nvmecopy shell sim:lab.img --script steps.txt",
    ],
    failure_keys={"results": []},
)
@on_device
@click.option(
    "--script",
    type=click.Path(allow_dash=True, readable=False),
    metavar="FILE",
    help="Run these lines and end; - is standard input.",
)
def shell(out: Output, target: Target, script: str | None) -> int:
    """Run commands on one open connection.

    Every other command works in it, without DEVICE, so a throwaway simulator keeps its state. A
    copy can be built step by step, 'last' decodes the last command, and a pasted dump is decoded.
    Tab completes, Ctrl-R searches the history, and 'help' lists the shell's own commands.

    Lines from --script or a pipe run without asking anything, and stop at the first failure with
    its exit code.
    """

    name = target.name or "sim:"
    if script is not None or sys.stdin is None or not sys.stdin.isatty():
        with opened_script(script) as lines, Shell() as session:
            session.connect(out, name, target.nsid, target.options)
            return run_script(out, session, lines)
    if out.json:
        raise InputError("-o json is for --script. At the prompt, add it to each command.")
    from nvmecopy.cli.shell.terminal import interact  # noqa: PLC0415 (slow to load)

    with Shell() as session:
        session.connect(out, name, target.nsid, target.options)
        interact(session)
    return 0
