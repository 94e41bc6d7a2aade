"""What the readers of all text forms share."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import ClassVar, NamedTuple

from nvmecopy.capture.exchange import Exchange
from nvmecopy.capture.identify_cache import DecodeHints
from nvmecopy.capture.lines import Lines
from nvmecopy.capture.matcher import Matcher
from nvmecopy.protocol.opcodes import Io

_UPTIME = re.compile(r"(?<![\d.:])(\d{1,12}\.\d{3,9})[:\]]")
_WORD = re.compile(r"[a-z]{2,}")
_FILLERS = {"in", "to", "of", "or", "is", "due", "end"}


class FormContext(NamedTuple):
    """What a reader is given to work with."""

    settings: DecodeHints
    matcher: Matcher
    lines: Lines
    warn: Callable[[int, str], None]  # of something in a line that was skipped
    fail: Callable[[int, str], None]  # the same, for damage that makes the whole reading fail
    # Each is called before an exchange is made, so that what came earlier keeps its place.
    begin_message: Callable[[], None]  # a line of a log
    begin_block: Callable[[], None]  # a line of a tool's output of many lines
    flush: Callable[[], None]  # ends the blocks of all forms


class FormReader:
    """Reads one form of text. It is offered every line that no earlier form has taken."""

    # A line that has this is in the form. If no reader takes it, the user is warned.
    MARK: ClassVar[re.Pattern[str]]

    def __init__(self, context: FormContext) -> None:
        self.context, self.matcher, self.lines = context, context.matcher, context.lines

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

    def start(self, form: str, found: re.Match[str]) -> Exchange:
        """Take the message that `lines.match` found, and return its empty exchange."""
        self.lines.take()
        self.context.begin_message()
        exchange = Exchange(form)
        exchange.line = self.lines.current.number
        times = _UPTIME.findall(self.lines.head(found))
        exchange.time = float(times[-1]) if times else None
        return exchange

    def hold(self, exchange: Exchange) -> None:
        """Keep a Copy back for one message, since a dump of its descriptors may follow."""
        self.matcher.held = exchange if exchange.opcode == Io.COPY else None


def likeness(text: str, name: str) -> float:
    """Return the share of the words of `name` that `text` has, whole or cut short.

    Programs spell names in their own ways, as INVALID_FIELD or ASYNC EVENT REQUEST.
    """
    have, wanted = set(_WORD.findall(text)), set(_WORD.findall(name.lower())) - _FILLERS
    stems = {word[:4] for word in have}
    return sum(word[:4] in stems for word in wanted) / max(len(wanted), 1)
