"""The text of --help."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Sequence

from nvmecopy.cli.framework.tree import Option, Page

_OPTION_COLUMN = 29


def help_text(page: Page, program: str, width: int) -> str:
    """Return the --help of a page.

    `program` is empty in the interactive shell, whose list of commands has no examples.
    """
    name = " ".join(filter(None, (program, page.name)))
    blocks = [[f"Usage: {name} {page.usage}"]] if name else []
    for paragraph in page.paragraphs:
        kept = "\n" in paragraph
        blocks.append(paragraph.splitlines() if kept else _wrap(paragraph, width))
    column = max(map(len, page.commands), default=0) + 4
    for title, pages in page.sections.items():
        blocks.append([f"{title}:", *_commands(pages, column, width, examples=bool(program))])
    if name:
        blocks += [[f"{title}:", *_options(each, width)] for title, each in page.groups.items()]
    if page.examples:
        blocks.append(["Examples:", *(f"  {example}" for example in page.examples)])
    if page.sections and name:
        blocks.append([f"'{name} COMMAND --help' shows a command's options."])
    return "\n\n".join("\n".join(block) for block in blocks)


def _commands(pages: Sequence[Page], column: int, width: int, *, examples: bool) -> Iterator[str]:
    for page in pages:
        yield from _entry(page.path[-1], page.summary, column, width)
        if examples:
            fitting = (text for text in page.examples if column + 2 + len(text) <= width)
            example = f"$ {next(fitting, min(page.examples, key=len))}"
            yield example.rjust(min(column + len(example), width))


def _options(options: Sequence[Option], width: int) -> Iterator[str]:
    for option in options:
        # Long flags line up, whether or not a short one stands before them.
        indent = "    " if option.flags[0].startswith("--") else ""
        yield from _entry(indent + option.term, option.help, _OPTION_COLUMN, width)


def _entry(term: str, text: str, column: int, width: int) -> list[str]:
    lines = [" " * column + line for line in _wrap(text, width - column)]
    term = f"  {term}"
    if lines and len(term) + 2 <= column:
        return [term + lines[0][len(term) :], *lines[1:]]
    return [term, *lines]


def _wrap(text: str, width: int) -> list[str]:
    return textwrap.wrap(text, max(width, 20), break_long_words=False, break_on_hyphens=False)
