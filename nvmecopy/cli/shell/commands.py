"""The shell's own commands, other than those that build a copy."""

from __future__ import annotations

from contextlib import suppress

import click

from nvmecopy.cli.framework.command import command
from nvmecopy.cli.framework.group import Group
from nvmecopy.cli.framework.params import number
from nvmecopy.cli.framework.target import connection_options
from nvmecopy.cli.render.output import Output
from nvmecopy.cli.render.record_summary import describe_command
from nvmecopy.cli.render.records import show_record
from nvmecopy.cli.shell.exchanges import SentCommand
from nvmecopy.cli.shell.registry import registry
from nvmecopy.cli.shell.state import Shell, current_shell
from nvmecopy.errors import InputError, NvmeCopyError
from nvmecopy.protocol.identify.facts import Facts
from nvmecopy.text.wording import quote
from nvmecopy.transport.base import Options, Request


@command("connect", example=["connect /dev/nvme0 -n 3", "connect sim:lab.img", "connect"])
@connection_options
@click.argument("device", required=False)
@click.option("-n", "--namespace-id", type=number(32), metavar="NSID", help="The namespace.")
def connect(out: Output, device: str | None, namespace_id: int | None, options: Options) -> None:
    """Change to another device, or reopen this one.

    Without DEVICE it reopens the last device that worked; a throwaway simulator then keeps its
    blocks. After a failed 'connect' there is no device until one succeeds.
    """
    shell = current_shell()
    if device == "":
        raise InputError("DEVICE is empty. Name a device, or write sim: for the simulator.")
    if device is None:
        shell.reconnect(out, namespace_id, options)
    else:
        shell.connect(out, device, namespace_id, options)
    out.line(f"Connected to {shell.device.name}")
    _show_target(out, shell)


@command("use", example="use 3")
@click.argument("nsid", type=number(32))
def use(out: Output, nsid: int) -> None:
    """Choose the namespace of commands that have no -n."""
    shell = current_shell()
    shell.use(nsid)
    _show_target(out, shell)


def _show_target(out: Output, shell: Shell) -> None:
    device = shell.device
    nsid = shell.nsid
    out.document(
        {"ok": True, "device": device.name, "real": device.transport.traits.real, "nsid": nsid}
    )
    if nsid in shell.formats:
        out.line(f"Using namespace {nsid} ({shell.formats[nsid] or 'format unknown'}).")
    else:
        out.line("No namespace is chosen. 'list' shows them, and 'use NSID' chooses one.")


@command("last", example=["last", "last --all"])
@click.option("--all", "everything", is_flag=True, help="List all that the line sent, in order.")
def last(out: Output, everything: bool) -> None:
    """Decode the last command and its completion.

    Of the commands that a line sent, this is the one that failed, or else the last that did the
    line's work. The Identify and feature commands around it are left to --all.
    """
    shell = current_shell()
    traffic = shell.last
    if traffic.meant is None:
        raise InputError("No command has been sent yet.")
    if not everything:
        record = traffic.meant.record(_facts(shell, traffic.meant), traffic.tag_order)
        out.document({"records": [record.to_json()]})
        show_record(out, record)
        if traffic.meant.response is None:
            out.line("No completion came.", "red")
        return
    records = [each.record(None, traffic.tag_order) for each in traffic.recent]
    out.document({"records": [record.to_json() for record in records]})
    first = traffic.count - len(records) + 1
    out.table(
        [">", "Command", "Status"],
        (
            [at, describe_command(record), record.status or "no completion"]
            for at, record in enumerate(records, first)
        ),
    )


def _facts(shell: Shell, exchange: SentCommand) -> Facts | None:
    """Return the facts for decoding. They omit CDFE, which a copy has put back by now."""
    if exchange.device is shell.device and not exchange.admin and not shell.lost:
        named = {item.snsid for item in exchange.record(None, "big").ranges or ()}
        with suppress(NvmeCopyError):
            known = shell.device.facts({Request(exchange.sqe).nsid, *named})
            return known._replace(behavior=None)
    return None


@command("help", example=["help", "help copy", "help sim fault"])
@click.argument("words", nargs=-1, metavar="[COMMAND]")
def show_help(out: Output, words: tuple[str, ...]) -> None:
    """List the commands, or explain one."""
    context = click.Context(registry, info_name="")
    for word in words:
        group = context.command
        if not isinstance(group, Group):
            raise InputError(f"'{context.info_name}' has no commands. Leave out {quote(word)}.")
        if word not in group.places:
            raise InputError(group.unknown(word))
        context = click.Context(group.load(word), context, word)
    text = context.get_help()
    out.document({"help": text})
    out.verbatim(text)


@command("exit", example="exit")
def leave(out: Output) -> None:
    """Leave the shell, as 'quit' and Ctrl-D do."""
    current_shell().ended = True
    out.document({"ok": True})
