"""What the readers of all text forms share."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import ClassVar

from nvmecopy.capture.exchange import Exchange
from nvmecopy.capture.hexdump.collect import DumpCollector
from nvmecopy.capture.identify_cache import DecodeHints
from nvmecopy.capture.lines import Lines
from nvmecopy.capture.matcher import Matcher
from nvmecopy.protocol.opcodes import Io

_UPTIME = re.compile(r"(?<![\d.:])(\d{1,12}\.\d{3,9})[:\]]")
_NAMED_NUMBER = re.compile(r"\b([a-z]\w{0,19})[ =]+(0x[0-9a-f]{1,16}|\d{1,20})\b")
_WORD = re.compile(r"[a-z]{2,}")
_FILLERS = {"in", "to", "of", "or", "is", "due", "end"}


class FormContext:
    """What the readers of one text share."""

    def __init__(
        self, lines: Lines, settings: DecodeHints, matcher: Matcher, warn: Callable[[str], None]
    ) -> None:
        self.lines = lines
        self.settings = settings
        self.matcher = matcher
        self.readers: list[FormReader] = []  # each needs the context, so they are added later
        self.dumps = DumpCollector(settings, matcher, self.flush)
        self._warn = warn
        self.has_messages = False
        self.problem: str | None = None  # the first damage, which makes the whole reading fail

    def warn(self, number: int, message: str) -> None:
        """Tell of something in a line that was skipped."""
        self._warn(f"line {number}: {message}")

    def fail(self, number: int, message: str) -> None:
        self.problem = self.problem or f"line {number}: {message}"

    def flush(self) -> None:
        """End the blocks of all forms, so that what came earlier keeps its place."""
        for reader in self.readers:
            reader.flush()

    def begin_message(self) -> None:
        """End what is being gathered, because a line of a log comes."""
        self.dumps.interrupt()
        self.flush()
        self.matcher.held = None
        self.has_messages = True

    def begin_block(self) -> None:
        """End what is being gathered, because a tool's output of many lines begins."""
        self.dumps.end()
        self.flush()


class FormReader:
    """Reads one form of text. It is offered every line that no earlier form has taken."""

    # A line that has this is in the form. If no reader takes it, the user is warned.
    MARK: ClassVar[re.Pattern[str]]

    def __init__(self, context: FormContext) -> None:
        self.context = context
        self.matcher = context.matcher
        self.lines = context.lines

    @classmethod
    def resembles(cls, text: str) -> bool:
        """Whether a line in lower case could be part of a paste in this form."""
        return bool(cls.MARK.search(text))

    def read(self, text: str) -> bool:
        """Read the current line, given in lower case, and return whether it was in this form."""
        raise NotImplementedError

    def flush(self) -> None:
        """End any block of lines, because something else has begun."""

    def finish(self) -> None:
        """Hand over what is left at the end of the text."""
        self.flush()

    def start(self, form: str) -> Exchange:
        """Take the message that `lines.match` found, and return its empty exchange."""
        self.lines.take()
        self.context.begin_message()
        exchange = Exchange(form)
        exchange.line = self.lines.current.number
        times = _UPTIME.findall(self.lines.head())
        exchange.time = float(times[-1]) if times else None
        return exchange

    def hold(self, exchange: Exchange) -> None:
        """Keep a Copy back for one message, since a dump of its descriptors may follow."""
        self.matcher.held = exchange if exchange.opcode == Io.COPY else None


def named_numbers(text: str) -> dict[str, int]:
    """Return the `name=number` and `name number` pairs of a trace event."""
    return {name: int(v, 16 if "x" in v else 10) for name, v in _NAMED_NUMBER.findall(text)}


def likeness(text: str, name: str) -> float:
    """Return the share of the words of `name` that `text` has, whole or cut short.

    Programs spell names in their own ways, as INVALID_FIELD or ASYNC EVENT REQUEST.
    """
    have = set(_WORD.findall(text))
    wanted = set(_WORD.findall(name.lower())) - _FILLERS
    stems = {word[:4] for word in have}
    return sum(word[:4] in stems for word in wanted) / max(len(wanted), 1)
