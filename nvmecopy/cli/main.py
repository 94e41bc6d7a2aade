"""The command tree, and the one place where errors become messages and exit codes."""

from __future__ import annotations

import importlib
import io
import os
import re
import sys
from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

import click

from nvmecopy import __version__
from nvmecopy.cli.common import Session
from nvmecopy.cli.output import Output
from nvmecopy.spec.errors import DeviceError, InputError, NvmeCopyError, quote, suggest

INTERRUPTED = 130
CLOSED_PIPE = 141  # what a shell reports for SIGPIPE

Sections = Mapping[str, Mapping[str, str]]

# Sections of --help, and in each a command's "module:attribute" under cli/commands. A module is
# imported only when its command is wanted, to keep start-up short.
COMMANDS: Sections = {
    "Copy": {"copy": "copy:copy", "caps": "caps:caps", "conform": "conform:conform"},
    "Look at a device": {
        "list": "caps:list_namespaces",
        "discover": "discover:discover",
        "id-ctrl": "identify:id_ctrl",
        "id-ns": "identify:id_ns",
        "nvm-id-ns": "identify:nvm_id_ns",
        "host-behavior": "behavior:host_behavior",
        "smart-log": "maintenance:smart_log",
    },
    "Work with blocks": {
        "read": "blocks:read",
        "write": "blocks:write",
        "compare": "blocks:compare",
        "verify": "blocks:verify",
        "write-zeroes": "blocks:write_zeroes",
        "deallocate": "maintenance:deallocate",
        "flush": "maintenance:flush",
        "format": "maintenance:format_namespace",
        "passthru": "maintenance:passthru",
    },
    "Without a device": {"decode": "decode:decode", "pi": "pi:pi", "sim": "sim:sim"},
    "Interactive use": {"shell": "shell:shell", "completion": "completion:completion"},
}


class Group(click.Group):
    """Commands in sections, loaded on demand, with a suggestion for a mistyped one."""

    def __init__(
        self, *args: Any, sections: Sections, examples: Sequence[str], **settings: Any
    ) -> None:
        settings["invoke_without_command"] = True
        super().__init__(*args, **settings)
        self.sections = sections
        self.examples = examples
        self._places = {name: place for names in sections.values() for name, place in names.items()}

    def list_commands(self, ctx: click.Context) -> list[str]:
        return [name for name in self._places if self.get_command(ctx, name)]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self._places:
            return None
        module, attribute = self._places[cmd_name].split(":")
        if not os.path.exists(os.path.join(os.path.dirname(__file__), "commands", module + ".py")):
            return None
        found: click.Command | None = getattr(
            importlib.import_module(f"nvmecopy.cli.commands.{module}"), attribute, None
        )
        return found

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if (
            args[0] not in self._places
            and not args[0].startswith("-")
            and not ctx.resilient_parsing
        ):
            ctx.fail(f"There is no command {quote(args[0])}. {suggest(args[0], self._places)}")
        return super().resolve_command(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        result = super().invoke(ctx)
        if ctx.invoked_subcommand is None:
            click.echo(ctx.get_help())
        return result

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, self._places))
        for title, names in self.sections.items():
            commands = [(name, self.get_command(ctx, name)) for name in names]
            with formatter.section(title):
                formatter.write_dl(
                    [(n.ljust(width), c.get_short_help_str(200)) for n, c in commands if c]
                )

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Examples"):
            for example in self.examples:
                formatter.write(f"{'':{formatter.current_indent}}{example}\n")


@click.group(
    "nvmecopy",
    cls=Group,
    sections=COMMANDS,
    examples=[
        "nvmecopy copy --range 101+50 --sdlba 10001",
        "nvmecopy copy /dev/nvme0n1 --ranges ranges.yaml --dry-run",
        "nvmecopy decode 0x4183",
    ],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__, "--version", message="%(prog)s %(version)s")
def cli() -> None:
    """Plan, run, decode and test the NVMe Copy command.

    DEVICE is a Linux node such as /dev/nvme0n1, tcp://HOST[:PORT]/NQN, or sim:[FILE]. Without
    one, a command uses NVMECOPY_DEVICE, or else a throwaway simulator.
    """


def run(args: Sequence[str], session: Session | None = None) -> int:
    """Run one command line and return its exit code. No expected error escapes."""
    session = session or Session()
    session.out = Output("json" if _wants_json(args) else "normal")
    session.error, session.failure_keys = None, {}
    try:
        with cli.make_context("nvmecopy", list(args), obj=session) as context:
            return int(cli.invoke(context) or 0)
    except click.exceptions.Exit as done:
        return done.exit_code
    except click.ClickException as error:
        where = getattr(error, "ctx", None)
        hint = f"\nTry '{where.command_path} --help'." if where else ""
        return _fail(session, InputError(error.format_message() + hint))
    except NvmeCopyError as error:
        return _fail(session, error)
    except (KeyboardInterrupt, click.Abort) as interrupt:
        # A command that knows how far it got says so in a note on the exception.
        notes = getattr(interrupt, "__notes__", [])
        _fail(session, NvmeCopyError(" ".join(["Interrupted.", *notes])))
        return INTERRUPTED


def _wants_json(args: Sequence[str]) -> bool:
    """Known before parsing, so that a usage error is a JSON document too."""
    words = "\0" + "\0".join(args) + "\0"
    return bool(re.search("\0(-o\0?|--output-format[=\0])(?i:json)\0", words))


def _fail(session: Session, error: NvmeCopyError) -> int:
    session.error, out = error, session.out
    out.error(str(error))
    if not out.documented:
        device = error if isinstance(error, DeviceError) else None
        failure = {
            "status": device.status.code if device else None,
            "dnr": device.status.dnr if device else None,
            "dw0": device.dw0 if device else None,
            "range": None,
            "message": str(error),
        }
        out.document({"ok": False, **session.failure_keys, "failure": failure})
    return error.exit_code


def main() -> NoReturn:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        code = run(sys.argv[1:])
        sys.stdout.flush()
    except BrokenPipeError:
        # Python flushes once more on the way out; that must not complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        code = CLOSED_PIPE
    sys.exit(code)
