"""The decorator that makes a command, and the classes behind it."""

from __future__ import annotations

import functools
import shutil
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import click

from nvmecopy.cli.framework.help import help_text
from nvmecopy.cli.framework.nvme_cli import refuse_single_dashes, refused_option
from nvmecopy.cli.framework.params import Callback, CliOption
from nvmecopy.cli.framework.session import Session
from nvmecopy.cli.framework.tree import describe

_WIDEST_HELP = 100
# nvme-cli 2.16 gives these two to every command. Only a copy or a move retries here.
_no_retries = click.option("--no-retries", is_flag=True, hidden=True)
_format_version = refused_option(
    "--output-format-version", but="1", why="Only version 1 of nvme-cli's JSON is offered. Give 1."
)


class Documented(click.Command):
    """A command or a group whose help has headings and examples."""

    examples: Sequence[str] = ()

    def __init__(self, *args: Any, **settings: Any) -> None:
        super().__init__(*args, **settings)
        # Not inherited from the group: Click keeps the names of whichever context asks first.
        self.context_settings["help_option_names"] = ["-h", "--help"]

    def get_help(self, ctx: click.Context) -> str:

        program = ctx.find_root().info_name or ""
        path = tuple(ctx.command_path.removeprefix(program).split())
        width = min(shutil.get_terminal_size().columns, _WIDEST_HELP) - 1
        return help_text(describe(self, path, levels=1), program, width)


class CliCommand(Documented):
    """A command that runs in a Session, and reports a usage error as its own."""

    failure_keys: Mapping[str, object] = {}

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        session = ctx.ensure_object(Session)
        session.failure_keys = self.failure_keys
        session.arguments = [str(self.name), *args]
        try:
            refuse_single_dashes(ctx, args)
            self._refuse_repeats(ctx, args)
            rest = super().parse_args(ctx, args)
        except click.UsageError as error:
            error.ctx = error.ctx or ctx  # the parser's own errors do not say whose they are
            raise
        session.context = ctx
        return rest

    def _refuse_repeats(self, ctx: click.Context, args: list[str]) -> None:
        """Refuse an option that a writing command gets twice; Click would take the last."""
        if not any(isinstance(param, CliOption) and param.writes for param in self.params):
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
) -> Callable[[Callback], CliCommand]:
    """Make a command of a function that takes `out` first, and returns an exit code or None.

    `formats` are those of -o beyond normal and json. `failure_keys` are the keys that its JSON
    document has even when it fails before it starts.
    """

    def decorate(function: Callback) -> CliCommand:
        @functools.wraps(function)
        def run(output_format: str, no_retries: bool, **values: Any) -> int:
            session = click.get_current_context().ensure_object(Session)
            session.out.format = "json" if session.json else output_format
            return function(session.out, **values) or 0

        made = click.command(name, cls=CliCommand)(run)
        made.params.append(
            click.Option(
                ["-o", "--output-format"],
                type=click.Choice(["normal", "json", *formats], case_sensitive=False),
                default="normal",
                help="What to print on standard output.",
            )
        )
        _format_version(_no_retries(made))
        made.examples = [example] if isinstance(example, str) else example
        made.failure_keys = failure_keys or {}
        return made

    return decorate
