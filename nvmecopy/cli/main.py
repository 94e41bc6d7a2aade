"""The command tree, and the one place where errors become messages and exit codes."""

from __future__ import annotations

import re
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import NoReturn

import click

from nvmecopy import __version__
from nvmecopy.cli.exit_codes import CLOSED_PIPE, INTERRUPTED, OUTPUT_FAILED
from nvmecopy.cli.framework.group import Group, Sections, nearest
from nvmecopy.cli.framework.session import Session
from nvmecopy.cli.framework.streams import watch_streams
from nvmecopy.cli.render.output import Output, failure_json
from nvmecopy.errors import DeviceError, InputError, NvmeCopyError
from nvmecopy.text.wording import quote


class _InterruptedError(NvmeCopyError):
    """Ctrl-C, as an error that has an exit code."""

    exit_code = INTERRUPTED


# Sections of --help, and in each a command's "module:attribute" under cli/commands. A leading dot
# leads out to cli/. A module is imported only when its command is wanted, to keep start-up short.
COMMANDS: Sections = {
    "Copy": {
        "copy": "copy.command:copy",
        "move": "copy.move:move",
        "caps": "caps:caps",
        "conform": "conform.command:conform",
        "bench": "bench.command:bench",
        "soak": "soak.command:soak",
        "pci": "pci:pci",
    },
    "Look at a device": {
        "list": "list:list_namespaces",
        "discover": "discover:discover",
        "id-ctrl": "identify:id_ctrl",
        "id-ns": "identify:id_ns",
        "nvm-id-ns": "identify:nvm_id_ns",
        "host-behavior": "host_behavior:host_behavior",
        "get-feature": "features:get_feature",
        "set-feature": "features:set_feature",
        "smart-log": "logs:smart_log",
        "error-log": "logs:error_log",
    },
    "Work with blocks": {
        "read": "blocks.command:read",
        "write": "blocks.command:write",
        "compare": "blocks.command:compare",
        "verify": "blocks.command:verify",
        "write-zeroes": "blocks.command:write_zeroes",
        "deallocate": "blocks.command:deallocate",
        "flush": "blocks.command:flush",
        "format": "format:format_namespace",
        "zns": "zns:zns",
        "passthru": "passthru:passthru",
    },
    "Without a device": {"decode": "decode.command:decode", "pi": "pi:pi", "sim": "sim.group:sim"},
    "Interactive use": {
        "shell": ".shell.command:shell",
        "completion": ".manual.command:completion",
    },
}


@click.group(
    "nvmecopy",
    cls=Group,
    sections=COMMANDS,
    examples=[
        "nvmecopy copy --range 101+50 --sdlba 10001",
        "nvmecopy copy /dev/nvme0n1 --ranges ranges.yaml --dry-run",
        "nvmecopy decode 0x4183",
    ],
)
@click.version_option(
    __version__, "--version", message="%(prog)s %(version)s", help="Show the version."
)
def cli() -> None:
    """Plan, run, decode and test the NVMe Copy command.

    DEVICE is a Linux node such as /dev/nvme0n1, pci:ADDRESS, tcp://HOST[:PORT]/NQN, or a simulator:
    sim:, sim:IMAGE, or sim:PROFILE such as sim:spdk. Without one, a command uses NVMECOPY_DEVICE,
    or else a throwaway simulator. Keys for tcp:// may be in NVMECOPY_DHCHAP_SECRET,
    NVMECOPY_DHCHAP_CTRL_SECRET and NVMECOPY_TLS_KEY.
    """


def run(args: Sequence[str], session: Session | None = None, root: Group = cli) -> int:
    """Run one command line and return its exit code. No expected error escapes."""
    session = session or Session()

    def invoke() -> int | None:
        with root.make_context(root.name, list(args), obj=session) as context:
            return int(root.invoke(context) or 0)

    return attempt(session, invoke, json=_wants_json(args))


def attempt(session: Session, action: Callable[[], int | None], *, json: bool = False) -> int:
    """Run `action` as one command, and return its exit code."""
    session.out = Output("json" if json or session.json else "normal")
    session.error = None
    session.failure_keys = {}
    session.context = None
    try:
        return action() or 0
    except click.exceptions.Exit as done:
        return done.exit_code
    except click.ClickException as error:
        return _fail(session, InputError(_usage_message(error)))
    except NvmeCopyError as error:
        return _fail(session, error)
    except (KeyboardInterrupt, click.Abort) as interrupt:
        # A command that knows how far it got says so in a note on the exception.
        notes = dict.fromkeys(getattr(interrupt, "__notes__", []))
        return _fail(session, _InterruptedError(" ".join(["Interrupted.", *notes])))


def _usage_message(error: click.ClickException) -> str:
    # Click puts each choice of a missing argument on a line of its own.
    message = error.format_message().replace("\n\t", " ")
    context = getattr(error, "ctx", None)
    if context is None:
        return message
    if isinstance(error, click.NoSuchOption):
        flags = [
            flag
            for param in context.command.get_params(context)
            for flag in (*param.opts, *param.secondary_opts)
            if flag.startswith("--")
        ]
        is_short = len(error.option_name) <= 2
        near = "" if is_short else nearest(error.option_name, flags)
        if not near and isinstance(context.command, Group):
            near = "A command's options go after its name."
        message = f"There is no option {quote(error.option_name)}. {near}".rstrip()
    return f"{message}\nTry '{f'{context.command_path} --help'.strip()}'."


def _wants_json(args: Sequence[str]) -> bool:
    """Look for -o json before parsing, so that a usage error is a JSON document too."""
    words = "\0" + "\0".join(args) + "\0"
    return "json" in words.casefold() and bool(
        re.search("\0(-o\0?|--output-format[=\0])(?i:json)\0", words)
    )


def _fail(session: Session, error: NvmeCopyError) -> int:
    session.error = error
    out = session.out
    if isinstance(error, _InterruptedError):
        out.interruption(str(error))
    else:
        out.error(str(error))
    if not out.documented:
        failure = failure_json(str(error), error if isinstance(error, DeviceError) else None)
        out.document({"ok": False, **session.failure_keys, "failure": failure})
    return error.exit_code


def main() -> NoReturn:
    session = Session()
    stdout = watch_streams()
    code = 0
    # The lower layers do not print. What they have to warn of, they raise as Python warnings.
    warnings.showwarning = lambda message, *_, **__: session.out.warn(str(message))
    try:
        code = run(sys.argv[1:], session)
        sys.stdout.flush()
    except OSError as error:
        if isinstance(error, BrokenPipeError):
            stdout.failure = error
        elif stdout.failure is None:
            raise
    stdout.forgiving = True  # Python flushes once more on the way out; that must not complain.
    if isinstance(stdout.failure, BrokenPipeError):
        code = code or CLOSED_PIPE
    elif stdout.failure:
        session.out.error(
            f"Cannot write standard output: {stdout.failure.strerror}. The output is incomplete, "
            "and whatever the command had done by then stays done."
        )
        code = code or (session.error.exit_code if session.error else OUTPUT_FAILED)
    sys.exit(code)
