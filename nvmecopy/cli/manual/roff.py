"""As much of man(7) as the pages need."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Iterator

from nvmecopy import __version__
from nvmecopy.cli.framework.tree import GENERATED

# Of the release. Today's date would make the pages stale every night.
DATE = "2026-12-20"

_ESCAPES = str.maketrans(
    {"\\": r"\e", "-": r"\-", "'": r"\(aq", "`": r"\(ga", "~": r"\(ti", "^": r"\(ha", '"': r"\(dq"}
)

Lines = Iterator[str]


def escaped(text: str) -> str:
    """Escape text, so that what is copied from the page is what was written."""
    return ("\\&" if text.startswith(".") else "") + text.translate(_ESCAPES)


def bold(text: str) -> str:
    return rf"\fB{escaped(text)}\fR"


def italic(text: str) -> str:
    return rf"\fI{escaped(text)}\fR"


def reference(name: str, section: int = 1) -> str:
    return f"{bold(name)}({section})"


def prose(text: str) -> Lines:
    lines = textwrap.wrap(
        text.translate(_ESCAPES), 76, break_on_hyphens=False, break_long_words=False
    )
    return (f"\\&{line}" if line.startswith(".") else line for line in lines)


def verbatim(lines: Iterable[str]) -> Lines:
    yield from (".nf", *map(escaped, lines), ".fi")


def paragraphs(texts: Iterable[str]) -> Lines:
    """Format paragraphs. One that has line breaks keeps them."""
    for index, text in enumerate(texts):
        if index:
            yield ".PP"
        yield from verbatim(text.splitlines()) if "\n" in text else prose(text)


def items(entries: Iterable[tuple[str, str]], indent: int = 7) -> Lines:
    """Format a list of terms. Each term is roff already, and its text is not."""
    for term, text in entries:
        yield from (f".TP {indent}", term, *prose(text))


def document(name: str, number: int, summary: str, sections: dict[str, Iterable[str]]) -> str:
    lines = [
        f'.\\" {GENERATED}',
        f'.TH {name.upper()} {number} {DATE} "nvmecopy {__version__}" "nvmecopy manual"',
        # Hyphenation and justification would break up flags.
        *(".nh", ".ad l", ".SH NAME"),
        *prose(f"{name} - {summary[0].lower()}{summary[1:].removesuffix('.')}"),
    ]
    for title, body in sections.items():
        if content := list(body):
            lines += [f".SH {title}", *content]
    return "\n".join(lines) + "\n"
