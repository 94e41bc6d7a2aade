"""The Click tree as plain values, which do not vary with Click's version."""

from __future__ import annotations

import inspect
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Literal, NamedTuple, Protocol, runtime_checkable

import click

from nvmecopy.cli.framework.params import Heading
from nvmecopy.transport.registry import SCHEMES

Kind = Literal["text", "file", "device", "nsid"]

GENERATED = "Made by 'python -m nvmecopy.cli.manual'. Change the commands, not this file."
DEVICE_NODES = ("/dev/nvme[0-9]*", "/dev/ng[0-9]*")
DEVICE_SCHEMES = tuple(scheme.prefix for scheme in SCHEMES.values())
# After pci: come the folders of VFIO_FOLDER whose file "class" holds NVME_CLASS.
VFIO_FOLDER = "/sys/bus/pci/drivers/vfio-pci"
NVME_CLASS = "0x010802"

LONGEST_GROUP = 14  # options; a command with more shows them under headings
_LONGEST_CHOICES = 30  # characters; a longer list of choices gets a name instead


class Value(NamedTuple):
    """What an option or an argument takes. `choices` are offered beside things of its kind."""

    name: str
    kind: Kind = "text"
    choices: tuple[str, ...] = ()


class Option(NamedTuple):
    """One option of a command."""

    flags: tuple[str, ...]  # the short ones first
    help: str
    value: Value | None = None
    repeatable: bool = False
    heading: Heading = Heading.GENERAL

    @property
    def term(self) -> str:
        return ", ".join(self.flags) + (f" {self.value.name}" if self.value else "")


class Argument(NamedTuple):
    """One positional argument of a command."""

    value: Value
    many: bool


class Page(NamedTuple):
    """One command, or one group of them."""

    path: tuple[str, ...]  # without the program's name
    paragraphs: Sequence[str]  # one with line breaks is to be shown as it is
    groups: Mapping[str, Sequence[Option]]
    arguments: Sequence[Argument]
    examples: Sequence[str]
    sections: Mapping[str, Sequence[Page]]

    @property
    def name(self) -> str:
        return " ".join(self.path)

    @property
    def summary(self) -> str:
        return self.paragraphs[0]

    @property
    def options(self) -> list[Option]:
        return [option for options in self.groups.values() for option in options]

    @property
    def commands(self) -> dict[str, Page]:
        return {page.path[-1]: page for pages in self.sections.values() for page in pages}

    @property
    def usage(self) -> str:
        if self.sections:
            return "COMMAND [ARGUMENTS]"
        return " ".join([*(argument.value.name for argument in self.arguments), "[OPTIONS]"])

    def option(self, flag: str) -> Option | None:
        return next((option for option in self.options if flag in option.flags), None)

    def walk(self) -> Iterator[Page]:
        yield self
        for page in self.commands.values():
            yield from page.walk()


@runtime_checkable
class _Sectioned(Protocol):
    """What `describe` needs of a group of commands."""

    sections: Mapping[str, Mapping[str, str]]

    def load(self, name: str) -> click.Command: ...


def describe(command: click.Command, path: tuple[str, ...] = (), levels: int = -1) -> Page:
    """Return the Page of a command, with those of the commands under it, for so many levels."""
    options = [_option(p) for p in command.params if isinstance(p, click.Option) and not p.hidden]
    options.append(Option(("-h", "--help"), "Show this help."))
    arguments = [
        Argument(_argument(param), param.nargs == -1)
        for param in command.params
        if isinstance(param, click.Argument)
    ]
    sections = {}
    if levels and isinstance(command, _Sectioned):
        for title, names in command.sections.items():
            sections[title] = [describe(command.load(n), (*path, n), levels - 1) for n in names]
    return Page(
        path,
        [_paragraph(text) for text in inspect.cleandoc(command.help or "").split("\n\n")],
        _grouped(options),
        arguments,
        getattr(command, "examples", ()),
        sections,
    )


def _paragraph(text: str) -> str:
    if text.startswith("\b\n"):  # Click's mark for a paragraph that keeps its lines
        return text[2:] + "\n"
    return " ".join(text.split())


def _grouped(options: list[Option]) -> dict[str, list[Option]]:
    """Sort the options under their headings. A short list gets none but "Options"."""
    groups = {heading: [o for o in options if o.heading is heading] for heading in Heading}
    first = groups.pop(Heading.FIRST)
    connection = groups.pop(Heading.CONNECTION)
    titled = {heading.value: members for heading, members in groups.items() if members}
    if len(options) - len(connection) <= LONGEST_GROUP:
        titled = {"Options": [o for o in options if o not in first + connection]}
    next(iter(titled.values()))[:0] = first
    return titled | ({Heading.CONNECTION.value: connection} if connection else {})


def _option(param: click.Option) -> Option:
    flags = sorted([*param.opts, *param.secondary_opts], key=lambda flag: flag.startswith("--"))
    words = (param.help or "").split()
    if param.show_default:
        words.append(f"Default: {param.default}.")
    if param.required:
        words.append("Required.")
    value = None
    if not param.is_flag and not param.count:
        value = _value(param, param.type.name.upper())
    heading = getattr(param, "heading", Heading.GENERAL)
    return Option(tuple(flags), " ".join(words), value, param.multiple or param.count, heading)


def _argument(param: click.Argument) -> Value:
    value = _value(param, (param.name or "").upper())
    if param.metavar:
        return value
    name = f"{value.name}..." if param.nargs == -1 else value.name
    return value._replace(name=name if param.required else f"[{name}]")


def _value(param: click.Parameter, fallback: str) -> Value:
    choices = tuple(map(str, getattr(param.type, "choices", ())))
    if re.fullmatch(r"\[\w+(\|\w+)+\]", param.type.name):
        choices = tuple(param.type.name[1:-1].split("|"))
    listed = "|".join(choices)
    name = param.metavar or (listed if 0 < len(listed) <= _LONGEST_CHOICES else fallback)
    if "KIND" in name and not choices:
        # The first word of `decode` is a kind, a file or hexadecimal, so it is no click.Choice.
        from nvmecopy.capture.layouts import KINDS  # noqa: PLC0415 (part of another command)

        choices = tuple(KINDS)
    if "DEVICE" in name:
        return Value(name, "device")
    if isinstance(param.type, click.Path) or "FILE" in name:
        return Value(name, "file", choices)
    return Value(name, "nsid" if "NSID" in name else "text", choices)
