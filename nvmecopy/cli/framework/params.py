"""Types and decorators for the parameters of commands."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from enum import Enum
from typing import Any

import click

from nvmecopy.errors import InputError
from nvmecopy.text.numbers import parse_length, parse_number, parse_position, parse_size
from nvmecopy.text.wording import quote, suggest

Callback = Callable[..., int | None]
Decorator = Callable[[Callback], Callback]


class Heading(Enum):
    """A heading in a long list of options. Help shows the headings in this order."""

    FIRST = ""  # stands for whichever heading comes first in the command's help
    JOB = "What goes where"
    LISTS = "Sources as in nvme-cli"
    BLOCKS = "Blocks"
    CASES = "Which cases"
    COMMAND = "The command"
    DATA = "Data"
    FILES = "Files"
    FORMAT = "Format"
    PLAN = "Planning"
    RUN = "Running"
    PI = "Protection information"
    TAGS = "Tags of the destination"
    EXPECTED = "Tags expected of the sources"
    OTHER = "Other fields of the command"
    RECORDS = "Which records"
    HINTS = "What the capture does not say"
    DAMAGE = "Which blocks to spoil"
    TRIGGER = "Which command to hit"
    EFFECT = "What happens to it"
    RESULTS = "Results"
    GENERAL = "General options"
    CONNECTION = "Connection"

    def option(self, *names: str, **settings: Any) -> Decorator:
        """Declare an option under this heading, as `click.option` does under the general one."""
        return click.option(*names, cls=CliOption, heading=self, **settings)

    def switch(self, *names: str, help: str) -> Decorator:
        return self.option(*names, is_flag=True, help=help)


class CliOption(click.Option):
    """An option that knows its heading in the help, and whether only writing commands have it."""

    def __init__(self, *args: Any, heading: Heading, writes: bool = False, **settings: Any) -> None:
        super().__init__(*args, **settings)
        self.heading = heading
        self.writes = writes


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


def named(name: str, names: Mapping[str, int], bits: int) -> Parsed:
    """Make the type of a number that may also be given by one of `names`."""

    def parse(text: str) -> int:
        word = text.strip().lower().replace("_", "-")
        if word in names:
            return names[word]
        if re.fullmatch("[0-9].*|[0-9a-f]+h", word):
            return parse_number(text, bits)
        raise InputError(f"{quote(text)} is not a known name. {suggest(word, names)}")

    return Parsed(name, parse)


def number_list(bits: int = 64) -> Parsed:
    return Parsed("list", lambda text: [parse_number(item, bits) for item in text.split(",")])


def options(*decorators: Decorator) -> Decorator:
    """Join several decorators into one, which declares their options in this order."""

    def decorate(function: Callback) -> Callback:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate


def switch(*names: str, help: str) -> Decorator:
    return click.option(*names, is_flag=True, help=help)


def identify_option(action: str) -> Decorator:
    words = f"{action}: text, JSON or binary. Repeatable."
    return click.option("--identify", multiple=True, type=FILE, metavar="FILE", help=words)


SIZE = Parsed("size", parse_size)
# These two give an Amount, which plan.units.to_blocks resolves once the namespace is known.
POSITION = Parsed("lba", parse_position)
LENGTH = Parsed("count", parse_length)
FILE = click.Path(readable=False, allow_dash=True)  # opening it says what is wrong
