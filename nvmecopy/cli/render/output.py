"""Everything that reaches the terminal goes through here, as text and never as markup."""

import json
import os
import re
import sys
import textwrap
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple, TextIO

from nvmecopy.errors import DeviceError
from nvmecopy.text.encoding import printable
from nvmecopy.text.redaction import hide_secrets
from nvmecopy.text.wording import Routine

if TYPE_CHECKING:
    from rich.console import Console

_NO_VALUE = "-"
_QUOTED_COMMAND = r"(?<!\w)'(nvme|-)[^']*'"
_BETWEEN_SENTENCES = r"(?<=[^.]\.) "


class Styled(NamedTuple):
    """A table cell with a rich style, such as "green" or "bold red"."""

    text: str
    style: str


def failure_json(message: str, device: DeviceError | None = None) -> dict[str, Any]:
    """Return the "failure" of a JSON document, where no range is to blame."""
    return {
        "status": device.status.code if device else None,
        "dnr": device.status.dnr if device else None,
        "dw0": device.dw0 if device else None,
        "range": None,
        "message": hide_secrets(message),
    }


def make_console(stream: TextIO) -> "Console":
    from rich.console import Console  # noqa: PLC0415 (slow to load)

    return Console(
        file=stream,
        markup=False,
        highlight=False,
        emoji=False,
        color_system=None if os.environ.get("NO_COLOR") else "auto",
    )


class Output:
    """What a command prints: results on standard output, and messages on standard error.

    With `-o json` only `document` reaches standard output; otherwise it is the one that is silent.
    So a command calls both kinds without asking which is wanted.
    With `quiet`, paragraphs, tables and `Routine` messages are left out.
    """

    def __init__(self, format: str = "normal") -> None:
        self.format = format
        self.quiet = False
        self.documented = False
        self.added_keys: dict[str, object] = {}  # the framework's, for the command's document
        self._begun = False  # whether the document's first key has been printed

    @property
    def json(self) -> bool:
        return self.format == "json"

    def document(self, value: Any) -> None:
        if self.json:
            self.documented = True
            if self.added_keys:
                value = value | self.added_keys
            text = json.dumps(value, indent=2)
            if self._begun:
                text = "," + text.removeprefix("{")
            sys.stdout.write(text + "\n")

    def begin_document(self, key: str, items: Iterable[object]) -> None:
        """Print the document's first key at once, with a list that may be too long for memory.

        `document` prints the other keys, after an error too, so the document always ends whole.
        """
        if not self.json:
            return
        self._begun = True
        sys.stdout.write(f"{{\n  {json.dumps(key)}: [")
        try:
            separator = ""
            for item in items:
                sys.stdout.write(f"{separator}\n    {json.dumps(item)}")
                separator = ","
        finally:
            sys.stdout.write("\n  ]")

    def binary(self, raw: bytes) -> None:
        sys.stdout.flush()
        sys.stdout.buffer.write(raw)

    def line(self, text: str = "", style: str = "", *, indent: int = 0) -> None:
        """Print a paragraph, wrapped on a terminal."""
        if not self.json and not self.quiet:
            _write(sys.stdout, text, style, indent)

    def verbatim(self, text: str) -> None:
        """Print lines that must not be wrapped: dumps, commands to paste, files."""
        if not self.json:
            sys.stdout.write(printable(text) + "\n")

    def note(self, text: str, style: str = "dim") -> None:
        """Print a message. On a terminal a long one gets a line for each sentence."""
        if self._leaves_out(text):
            return
        with suppress(OSError):  # reported on the way out; it must not swallow this message
            sys.stdout.flush()
        _write(sys.stderr, hide_secrets(text), style)

    def warn(self, text: str) -> None:
        if not self._leaves_out(text):
            self.note(f"Warning: {text}", "yellow")

    def _leaves_out(self, text: str) -> bool:
        return self.quiet and isinstance(text, Routine)

    def error(self, text: str) -> None:
        self.note(f"Error: {text}", "red")

    def interruption(self, text: str) -> None:
        """Report Ctrl-C. On a terminal this starts a new line, after the echo of the key."""
        self.note(f"\n{text}" if sys.stderr.isatty() else text, "yellow")

    def table(self, headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        """Print a table. A header that starts with ">" aligns right, and None prints as a dash."""
        if self.json or self.quiet:
            return
        right = [header.startswith(">") for header in headers]
        titles = [header.removeprefix(">") for header in headers]
        cells = [[_cell(value) for value in row] for row in rows]
        if sys.stdout.isatty():
            _rich_table(titles, right, cells)
        else:
            _plain_table(titles, right, cells)

    def pairs(self, rows: Iterable[tuple[str, object]]) -> None:
        """Print labels and values, with no header."""
        self.table(["", ""], [(Styled(label, "bold"), value) for label, value in rows])


def _cell(value: object) -> Styled:
    text, style = value if isinstance(value, Styled) else (value, "")
    shown = _NO_VALUE if text is None else str(text)
    return Styled(printable(shown).replace("\n", "\\n"), style)


def _write(stream: TextIO, text: str, style: str, indent: int = 0) -> None:
    lines = [" " * indent + line for line in printable(text).split("\n")]
    if not stream.isatty():
        stream.write("\n".join(lines) + "\n")
        return

    console = make_console(stream)
    for line in lines:
        hang = " " * (len(line) - len(line.lstrip(" ").removeprefix("- ")))
        wrapper = textwrap.TextWrapper(
            console.width, subsequent_indent=hang, break_long_words=False, break_on_hyphens=False
        )
        # A NUL is no place to break, so a command that is meant to be pasted stays on one line.
        joined = re.sub(_QUOTED_COMMAND, lambda match: match[0].replace(" ", "\0"), line)
        apart = stream is sys.stderr and len(line) > console.width
        for part in re.split(_BETWEEN_SENTENCES, joined) if apart else [joined]:
            console.print(wrapper.fill(part).replace("\0", " "), style=style, soft_wrap=True)


def _plain_table(titles: list[str], right: list[bool], cells: list[list[Styled]]) -> None:
    rows = ([titles] if any(titles) else []) + [[cell.text for cell in row] for row in cells]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        columns = zip(row, widths, right, strict=True)
        line = "  ".join(t.rjust(width) if r else t.ljust(width) for t, width, r in columns)
        sys.stdout.write(line.rstrip() + "\n")


def _rich_table(titles: list[str], right: list[bool], cells: list[list[Styled]]) -> None:
    from rich import box  # noqa: PLC0415 (slow to load)
    from rich.table import Table  # noqa: PLC0415 (slow to load)
    from rich.text import Text  # noqa: PLC0415 (slow to load)

    console = make_console(sys.stdout)
    ruled = any(titles) and console.color_system is not None
    table = Table(
        box=box.SIMPLE_HEAD if ruled else None,
        show_header=any(titles),
        show_edge=False,
        pad_edge=False,
        padding=(0, 1, 0, 0) if ruled else (0, 2, 0, 0),
    )
    for title, flush in zip(titles, right, strict=True):
        table.add_column(Text(title), justify="right" if flush else "left", overflow="fold")
    for row in cells:
        table.add_row(*(Text(cell.text, cell.style) for cell in row))
    console.print(table)
