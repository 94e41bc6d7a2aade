"""What the readers of all text forms share."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import ClassVar

from nvmecopy.capture.exchange import CODE, Exchange
from nvmecopy.capture.hexdump.collect import DumpCollector
from nvmecopy.capture.identify_cache import DecodeHints
from nvmecopy.capture.matcher import Matcher
from nvmecopy.capture.source.lines import Lines
from nvmecopy.protocol.opcodes import Io

_UPTIME = re.compile(r"(?<![\d.:])(\d{1,12}\.\d{3,9})[:\]]")
_NAMED_NUMBER = re.compile(r"\b([a-z]\w{0,19})[ =]+(0x[0-9a-f]{1,16}|\d{1,20})\b")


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
        self.advice = ""  # what to tell the user if the whole text gives no record
        self.json_ends = 0  # the last line of a JSON document that is left to other forms

    def warn(self, number: int, message: str) -> None:
        """Tell of something in a line that was skipped."""
        self._warn(f"line {number}: {message}")

    def fail(self, number: int, message: str) -> None:
        self.problem = self.problem or f"line {number}: {message}"

    def flush(self) -> None:
        """End the blocks of all forms, so that what came earlier keeps its place."""
        for reader in self.readers:
            reader.flush()

    def finish(self) -> None:
        """Hand over all that is being gathered, because the text ends or live input pauses."""
        self.dumps.end()
        for reader in self.readers:
            reader.finish()

    def begin_message(self) -> None:
        """End what is being gathered, because a line of a log comes."""
        self.dumps.interrupt()
        self.flush()
        self.matcher.held = None
        self.has_messages = True

    def begin_block(self, apart_from: FormReader | None = None) -> None:
        """End what is being gathered, because a tool's output of many lines begins."""
        self.dumps.end()
        for reader in self.readers:
            if reader is not apart_from:
                reader.flush()


class FormReader:
    """Reads one form of text. It is offered every line that no earlier form has taken."""

    # A line that has this is in the form. If no reader takes it, the user is warned.
    MARK: ClassVar[re.Pattern[str]]
    # For a form that reads its lines from their start: a pattern for how they start. Any text
    # before that may be a prefix on every line.
    START: ClassVar[str | None] = None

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
        """Hand over what is left at the end of the text, or at a pause in live input."""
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

    def add_follow_up(self, exchange: Exchange, *, after: str) -> None:
        """Add a failure, unless it only repeats the last one, which the form `after` has read.

        A driver logs a failed command, and then its caller logs the status once more. Each failure
        is repeated once at most, so a second such line is a failure of its own.
        """
        last = self.matcher.latest
        if last and last.form == after and not last.repeated and _is_same_failure(last, exchange):
            last.repeated = True
        else:
            exchange.repeated = True  # it is itself the repetition of a line that is not here
            self.matcher.add(exchange)

    def hold(self, exchange: Exchange) -> None:
        """Keep a Copy back for one message, since a dump of its descriptors may follow."""
        self.matcher.held = exchange if exchange.opcode == Io.COPY else None


def _is_same_failure(first: Exchange, second: Exchange) -> bool:
    """Whether both have one status code, and differ in nothing else that both of them show."""
    if first.cqe.known & second.cqe.known & CODE != CODE:
        return False
    if first.device and second.device and first.device != second.device:
        return False
    return first.sqe.agrees_with(second.sqe) and first.cqe.agrees_with(second.cqe)


def named_numbers(text: str) -> dict[str, int]:
    """Return the `name=number` and `name number` pairs of a trace event."""
    return {name: int(v, 16 if "x" in v else 10) for name, v in _NAMED_NUMBER.findall(text)}
