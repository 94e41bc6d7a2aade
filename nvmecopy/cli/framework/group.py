"""A group of commands, each of which is imported only when it is wanted."""

from __future__ import annotations

import difflib
import importlib
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import click

from nvmecopy.cli.framework.command import Documented
from nvmecopy.text.wording import quote

Sections = Mapping[str, Mapping[str, str]]


class Group(Documented, click.Group):
    """Commands in sections, loaded on demand, with a suggestion for a mistyped one."""

    def __init__(
        self, *args: Any, sections: Sections, examples: Sequence[str], **settings: Any
    ) -> None:
        settings["invoke_without_command"] = True
        super().__init__(*args, **settings)
        self.sections = sections
        self.examples = examples
        self.places = {name: place for names in sections.values() for name, place in names.items()}

    def load(self, name: str) -> click.Command:
        module, attribute = self.places[name].split(":")
        found: click.Command = getattr(
            importlib.import_module(f".{module}", "nvmecopy.cli.commands"), attribute
        )
        return found

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.places)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return self.load(cmd_name) if cmd_name in self.places else None

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if args[0] not in self.places and not args[0].startswith("-"):
            ctx.fail(self.unknown(args[0]))
        return super().resolve_command(ctx, args)

    def unknown(self, word: str) -> str:
        flag = f"--{word.lower().lstrip('-')}"
        if flag == "--help" or any(flag in param.opts for param in self.params):
            near = f"Did you mean '{flag}'?"
        else:
            near = "" if word.startswith("-") else nearest(word, self.places)
        return f"There is no command {quote(word)}. {near}".rstrip()

    def invoke(self, ctx: click.Context) -> Any:
        result = super().invoke(ctx)
        if ctx.invoked_subcommand is None:
            click.echo(ctx.get_help())
        return result


def nearest(word: str, known: Collection[str]) -> str:
    """Return a suggestion for a mistyped word, if there is a likely one."""

    begun = [name for name in known if name.startswith(word.lower())]
    if len(begun) == 1:
        return f"Did you mean '{begun[0]}'?"
    # Dashes in common would make any two options look alike.
    bare = {name.lstrip("-"): name for name in known}
    close = difflib.get_close_matches(word[:64].lower().lstrip("-"), bare, n=1)
    return f"Did you mean '{bare[close[0]]}'?" if close else ""
