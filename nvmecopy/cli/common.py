"""What commands share: their decorators, the session, the device argument and value types."""

from __future__ import annotations

import functools
import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any, TextIO

import click

from nvmecopy.cli.output import Output
from nvmecopy.spec.errors import InputError, NvmeCopyError
from nvmecopy.spec.text.numbers import parse_number
from nvmecopy.transport.base import Options

if TYPE_CHECKING:
    from nvmecopy.host.device import Device

Callback = Callable[..., int | None]
Decorator = Callable[[Callback], Callback]

NOTHING_WRITTEN = "Nothing was written."

_WIDEST_HELP = 100


class Session:
    """What outlives one command. The shell keeps one; a plain run has a new one."""

    def __init__(self) -> None:
        self.device: Device | None = None  # open, and used by commands that name no DEVICE
        self.options = Options()  # those that the device was opened with
        self.prompts = True  # False in scripts, which must never wait for an answer
        self.out = Output()  # the running command's
        self.error: NvmeCopyError | None = None  # what ended the last command, if anything
        self.failure_keys: Mapping[str, object] = {}
        self.json = False  # True when every command is to behave as with -o json
        self.context: click.Context | None = None  # the last command's, if it was parsed

    def opened(self, device: Device) -> None:
        """Told of a device that a command opens for itself."""

    def default_name(self) -> str | None:
        """The DEVICE of a command that names none."""
        return self.device.name if self.device else os.environ.get("NVMECOPY_DEVICE") or None


class Parsed(click.ParamType):  # type: ignore[type-arg,unused-ignore]
    """A value that one of our own parsers reads."""

    def __init__(self, name: str, parser: Callable[[str], object]) -> None:
        self.name = name
        self._parser = parser

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if not isinstance(value, str):
            return value
        try:
            return self._parser(value)
        except InputError as error:
            self.fail(str(error), param, ctx)


def number(bits: int = 64) -> Parsed:
    return Parsed("num", lambda text: parse_number(text, bits))


def number_list(bits: int = 64) -> Parsed:
    return Parsed("list", lambda text: [parse_number(item, bits) for item in text.split(",")])


def options(*decorators: Decorator) -> Decorator:
    def decorate(function: Callback) -> Callback:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate


def switch(*names: str, help: str) -> Decorator:
    return click.option(*names, is_flag=True, help=help)


class Documented(click.Command):
    """A command or a group whose help has headings and examples."""

    examples: Sequence[str] = ()

    def __init__(self, *args: Any, **settings: Any) -> None:
        super().__init__(*args, **settings)
        # Not inherited from the group: Click keeps the names of whichever context asks first.
        self.context_settings["help_option_names"] = ["-h", "--help"]

    def get_help(self, ctx: click.Context) -> str:
        import shutil

        from nvmecopy.cli.manual.help import help_text
        from nvmecopy.cli.manual.tree import describe

        program = ctx.find_root().info_name or ""
        path = tuple(ctx.command_path.removeprefix(program).split())
        width = min(shutil.get_terminal_size().columns, _WIDEST_HELP) - 1
        return help_text(describe(self, path), program, width)


class Command(Documented):
    failure_keys: Mapping[str, object] = {}

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        session = ctx.ensure_object(Session)
        session.failure_keys = self.failure_keys
        try:
            self._refuse_repeats(ctx, args)
            rest = super().parse_args(ctx, args)
        except click.UsageError as error:
            error.ctx = error.ctx or ctx  # the parser's own errors do not say whose they are
            raise
        session.context = ctx
        return rest

    def _refuse_repeats(self, ctx: click.Context, args: list[str]) -> None:
        """Click keeps the last of two, which for a command that writes is a guess at where."""
        if not any(param.name == "yes" for param in self.params):
            return
        given = self.make_parser(ctx).parse_args(list(args))[2]
        for param in self.params:
            single = isinstance(param, click.Option) and not (
                param.is_flag or param.count or param.multiple
            )
            if single and param.name != "output_format" and given.count(param) > 1:
                raise click.BadParameter("it is given more than once. Keep one.", ctx, param)


def command(
    name: str,
    *,
    example: str | Sequence[str],
    formats: Sequence[str] = (),
    failure_keys: Mapping[str, object] | None = None,
) -> Callable[[Callback], Command]:
    """A command whose function takes `out` first, and returns its exit code or None for 0.

    `formats` are those of -o beyond normal and json. `failure_keys` are the keys that its JSON
    document has even when it fails before it starts.
    """

    def decorate(function: Callback) -> Command:
        @click.option(
            "-o",
            "--output-format",
            type=click.Choice(["normal", "json", *formats], case_sensitive=False),
            default="normal",
            help="What to print on standard output.",
        )
        def run(output_format: str, **values: Any) -> int:
            session = click.get_current_context().ensure_object(Session)
            session.out.format = "json" if session.json else output_format
            return function(session.out, **values) or 0

        made = click.command(name, cls=Command)(_extend(run, function))
        made.examples = [example] if isinstance(example, str) else example
        made.failure_keys = failure_keys or {}
        return made

    return decorate


def _extend(outer: Callback, inner: Callback) -> Callback:
    """Give `outer` the help of `inner`, and list the parameters of `inner` before its own."""
    own = getattr(outer, "__click_params__", [])
    functools.update_wrapper(outer, inner, updated=())
    outer.__dict__["__click_params__"] = [*own, *getattr(inner, "__click_params__", [])]
    return outer


def is_node(device: Device) -> bool:
    """Whether it is reached through the kernel, by a node or a link to one."""
    return device.transport.real and os.path.exists(device.name)


class Target:
    """The device that the command line names. It is not opened until the input has been read."""

    def __init__(self, session: Session, name: str | None, nsid: int | None, options: Options):
        self.session = session
        self.name = name
        self.nsid = nsid
        self.options = options

    @contextmanager
    def open(self, *, timeout: float | None = None) -> Iterator[Device]:
        """The device, with -n as its default namespace. `timeout` is the default of --timeout."""
        from nvmecopy.host.device import Device

        shared, name, nsid, options = self.session.device, self.name, self.nsid, self.options
        if shared is not None and name not in (None, shared.name):
            shared = None
        if shared is not None and timeout and is_node(shared):
            # Linux resets a controller that overruns. A second handle on its node costs nothing.
            name, nsid = shared.name, shared.nsid if nsid is None else nsid
            shared, timeout = None, self.session.options.timeout or timeout
        if shared is not None:
            if options != Options():
                self.session.out.warn(
                    "The connection is open already, so its options are ignored here. "
                    "Give them to 'connect'."
                )
            shared.forget()
            chosen = shared.nsid
            shared.nsid = chosen if nsid is None else nsid
            try:
                yield shared
            finally:
                shared.nsid = chosen
            return
        options = options._replace(timeout=options.timeout or timeout)
        with Device.open(name or "sim:", nsid, options) as device:
            self.session.opened(device)
            if not device.transport.persistent:
                self.session.out.note("Using a throwaway simulator: no real device is touched.")
            yield device


def connection_options(function: Callback) -> Callback:
    """Gathers the flags that shape a connection into the argument `options`."""

    @click.option("--timeout", type=number(32), metavar="MS", help="Milliseconds for each command.")
    @click.option("--hostnqn", metavar="NQN", help="NVMe/TCP: the host's NQN.")
    @click.option("--hostid", metavar="UUID", help="NVMe/TCP: the host's identifier.")
    @click.option("--hdr-digest", is_flag=True, help="NVMe/TCP: use header digests.")
    @click.option("--data-digest", is_flag=True, help="NVMe/TCP: use data digests.")
    def run(
        out: Output,
        timeout: int | None,
        hostnqn: str | None,
        hostid: str | None,
        hdr_digest: bool,
        data_digest: bool,
        **values: Any,
    ) -> int | None:
        seconds = timeout / 1000 if timeout else None
        options = Options(seconds, hostnqn, hostid, hdr_digest, data_digest)
        return function(out, options=options, **values)

    return _extend(run, function)


def on_device(function: Callback) -> Callback:
    """Adds DEVICE, -n and the connection's flags. The function takes `out`, then a Target."""

    @click.argument("device", required=False)
    @click.option("-n", "--namespace-id", type=number(32), metavar="NSID", help="The namespace.")
    def run(
        out: Output, device: str | None, namespace_id: int | None, options: Options, **values: Any
    ) -> int | None:
        session = click.get_current_context().ensure_object(Session)
        if device == "":
            # An unset shell variable must not quietly select the simulator or another disk.
            raise InputError("DEVICE is empty. Name a device, or write sim: for the simulator.")
        if device is None and session.device is None:
            device = session.default_name()
        return function(out, Target(session, device, namespace_id, options), **values)

    return connection_options(_extend(run, function))


def writes(function: Callback) -> Callback:
    """The flags of every command that writes: the arguments `force` and `yes`."""
    function = click.option("--yes", is_flag=True, help="Do not ask before writing.")(function)
    return click.option("--force", is_flag=True, help="Write even if the namespace is in use.")(
        function
    )


def confirm(
    device: Device, action: str, *, yes: bool, required: bool = False, word: str | None = None
) -> None:
    """On a terminal, ask before `action` is done to a real device. Raises InputError for no.

    With `required`, having no terminal is a refusal too. `word` must be typed instead of y.
    """
    if yes or not device.transport.real:
        return
    session = click.get_current_context().ensure_object(Session)
    with ExitStack() as stack:
        terminal = _terminal(stack) if session.prompts else None
        if terminal is None:
            if required:
                raise InputError(f"{action} There is no terminal to ask on. Add --yes to go ahead.")
            return
        try:
            session.out.note(action, "bold")
            sys.stderr.write(f"Type '{word}' to go ahead: " if word else "Go ahead? [y/N] ")
            sys.stderr.flush()
            answer = terminal.readline()
        except KeyboardInterrupt as interrupt:
            interrupt.add_note(NOTHING_WRITTEN)
            raise
    if not answer.endswith("\n"):
        sys.stderr.write("\n")  # Ctrl-D leaves the cursor after the question
    if answer.strip().lower() not in ((word.lower(),) if word else ("y", "yes")):
        raise InputError(f"Not confirmed. {NOTHING_WRITTEN}")


def _terminal(stack: ExitStack) -> TextIO | None:
    if sys.stdin is not None and sys.stdin.isatty():
        return sys.stdin
    if not sys.stderr.isatty():
        return None
    try:
        # Standard input carries the ranges or the data, but someone is watching.
        return stack.enter_context(open("/dev/tty", errors="replace"))
    except OSError:
        return None
