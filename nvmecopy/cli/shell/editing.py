"""Completion and highlighting, from the same registry as the commands."""

from __future__ import annotations

import glob
import os
import re
import shlex
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

from prompt_toolkit.completion import CompleteEvent, Completer, Completion
from prompt_toolkit.document import Document
from prompt_toolkit.formatted_text import StyleAndTextTuples
from prompt_toolkit.lexers import Lexer

from nvmecopy.cli.framework.tree import (
    DEVICE_NODES,
    DEVICE_SCHEMES,
    NVME_CLASS,
    VFIO_FOLDER,
    Page,
    Value,
    describe,
)
from nvmecopy.cli.shell.lines import PROGRAM, WORD, command_of
from nvmecopy.cli.shell.registry import ALIASES, registry
from nvmecopy.cli.shell.state import Shell
from nvmecopy.text.encoding import printable

_LONGEST = 2000  # characters; a longer line is a dump
_NUMERIC = re.compile(r"[0-9][0-9a-fA-FxXhH_:+,-]*")

Candidates = Iterator[tuple[str, str]]  # each with its description


@cache
def _root() -> Page:
    return describe(registry)


class _Place(NamedTuple):
    """How far some words lead into the tree."""

    page: Page
    awaited: Value | None = None  # by the option before
    arguments: int = 0

    def after(self, word: str) -> _Place:
        page = self.page
        if self.awaited:
            return self._replace(awaited=None)
        if page.sections and not self.arguments:
            if word == PROGRAM and not page.path:
                return self
            if found := page.commands.get(ALIASES.get(word, word)):
                return _Place(_root() if found.path == ("help",) else found)
        if word.startswith("-") and word != "-":
            option = page.option(word)
            return self._replace(awaited=option.value if option else None)
        return self._replace(arguments=self.arguments + 1)


class ShellCompleter(Completer):
    """Completes commands, options and their values from the command tree."""

    def __init__(self, shell: Shell) -> None:
        self._shell = shell

    def get_completions(
        self, document: Document, complete_event: CompleteEvent
    ) -> Iterator[Completion]:
        line = document.current_line_before_cursor
        if len(line) > _LONGEST:
            return
        words = list(WORD.finditer(line))
        typed = ""  # the word that the cursor is still in
        if words and words[-1].end() == len(line):
            typed = words.pop()[0]
        if not typed and not complete_event.completion_requested:
            return  # a menu after every space would hide the output
        place = _Place(_root())
        for word in words:
            place = place.after(word[0])
        flag, equals, rest = typed.partition("=")
        if equals and not place.awaited and (option := place.page.option(flag)):
            place = place._replace(awaited=option.value)
            typed = rest
        start = _without_quotes(typed)
        for text, description in self._candidates(place, start):
            if text.startswith(start) and text.isprintable():
                shown = text[start.rfind("/") + 1 :]
                yield Completion(_escaped(text), -len(typed), shown, printable(description))

    def _candidates(self, place: _Place, start: str) -> Candidates:
        page = place.page
        if place.awaited:
            yield from self._values(place.awaited, start)
        elif page.sections:
            if not place.arguments:
                yield from sorted((name, each.summary) for name, each in page.commands.items())
        elif start.startswith("-"):
            yield from sorted(_options(page, start))
        else:
            waiting = [a for at, a in enumerate(page.arguments) if at >= place.arguments or a.many]
            for index, argument in enumerate(waiting):
                # The open connection stands for DEVICE and IMAGE, so those need not come next.
                implied = argument.value.name in ("[DEVICE]", "[IMAGE]") and page.name != "connect"
                if start or not implied:
                    yield from self._values(argument.value, start)
                if not implied or index:
                    break
            if not start and all(each.value.name.endswith("]") for each in waiting):
                yield from sorted(_options(page, start))

    def _values(self, value: Value, start: str) -> Candidates:
        yield from ((choice, "") for choice in value.choices)
        if value.kind == "nsid":
            # [NSID:]SLBA goes on after the colon.
            colon = ":" if ":" in value.name else ""
            if not (colon and start):
                yield from ((f"{n}{colon}", text) for n, text in self._shell.formats.items())
        elif value.kind == "file":
            yield from _paths(start)
        elif value.kind == "device" and start.startswith("sim:"):
            yield from ((f"sim:{path}", "") for path, _ in _paths(start[4:]))
        elif value.kind == "device":
            yield from ((name, "") for name in _devices(start))


def _devices(start: str) -> list[str]:
    if start.startswith("pci:"):
        files = sorted(Path(VFIO_FOLDER).glob("*/class"))
        return [f"pci:{file.parent.name}" for file in files if NVME_CLASS in file.read_text()]
    nodes = sorted(node for pattern in DEVICE_NODES for node in glob.glob(pattern))
    return [*nodes, *DEVICE_SCHEMES]


def _options(page: Page, start: str) -> Candidates:
    for option in page.options:
        for flag in option.flags:
            if flag.startswith("--") or flag == start:
                yield flag, option.help


def _paths(start: str) -> Candidates:
    folder, slash, name = start.rpartition("/")
    try:
        with os.scandir(os.path.expanduser(folder + slash) or ".") as entries:
            names = [
                entry.name + ("/" if entry.is_dir() else "")
                for entry in entries
                if entry.name.startswith(name) and (name or entry.name[0] != ".")
            ]
    except (OSError, ValueError):
        return
    yield from ((folder + slash + each, "") for each in sorted(names))


def _without_quotes(word: str) -> str:
    for ending in ("", "'", '"'):
        try:
            return "".join(shlex.split(word + ending))
        except ValueError:
            continue
    return word


def _escaped(text: str) -> str:
    """Escape a word with backslashes, not quotes, so that a folder's name can be carried on."""
    return re.sub(r"""([\s'"\\|&;<>#])""", r"\\\1", text)


class ShellLexer(Lexer):
    """Colours the line as it is typed."""

    def lex_document(self, document: Document) -> Callable[[int], StyleAndTextTuples]:
        return lambda number: list(_highlight(document.lines[number]))


def _highlight(line: str) -> Iterator[tuple[str, str]]:
    end = 0
    if len(line) <= _LONGEST and command_of(line):
        place = _Place(_root())
        for match in WORD.finditer(line):
            if match[0][0] == "#":
                break
            before = place
            place = place.after(match[0])
            yield "", line[end : match.start()]
            yield _style(before, place, match[0]), match[0]
            end = match.end()
    yield "class:comment" if line[end:].lstrip().startswith("#") else "", line[end:]


def _style(before: _Place, after: _Place, word: str) -> str:
    if before.page.sections and not after.arguments and word[0] != "-":
        return "class:command"
    if word[0] == "-" and not before.awaited:
        flag = word.partition("=")[0] if word.startswith("--") else word[:2]
        known = any(f.startswith(flag) for option in before.page.options for f in option.flags)
        return "class:option" if known else "class:mistake"
    return "class:number" if _NUMERIC.fullmatch(word) else ""
