"""The lines of a text capture, without what mail and logs add, and joined where they wrapped."""

from __future__ import annotations

import re
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import accumulate, pairwise
from os.path import commonprefix
from typing import NamedTuple

from nvmecopy.capture.source.live import Tick

LONGEST_MESSAGE = 2000  # characters; only a dump or one of our own traces has longer lines
_MAX_WRAPS = 8  # enough for a trace event of 250 characters in a window of 40 columns
_LONGEST_HEAD = 400  # enough for the longest status text of nvme-cli
_TICKS_TO_WAIT = 2  # for the rest of a message. The first may come at once after its start.
_TERMINAL_WIDTH = 80
_NARROWEST = 40  # columns, of a window or a program that breaks lines at its edge

_ESCAPE = re.compile(r"\x1b\[[0-9;?]{0,32}[a-zA-Z]")
_CLOCK = r"\d\d:\d\d:\d\d(?:[.,]\d{1,9})?"
_STAMPS = (
    # dmesg, also with -r, -x, -H and the caller's ID: [   42.000100], <4>[ 42.0][ T123]
    r"(?:<\d{1,3}>|\w{3,6} *:\w{3,6} *: )?\[ *\+?\d{1,12}\.\d{1,9}\](?:\[ *[tc]\d{1,9}\])?",
    # dmesg -T and SPDK: [Tue Oct  3 12:34:25 2017], [2026-03-02 10:00:01.000100]
    r"\[[\w ./-]{0,24}\d\d:\d\d[\w :.,+-]{0,24}\]",
    # syslog, the journal and CI logs: Dec 20 00:45:01 host kernel:, 2026-01-02T03:04:05Z
    rf"(?:[a-z]{{3}} +\d\d? |\d{{4}}-\d\d-\d\d[t ])?{_CLOCK}(?:z|[+-]\d\d:?\d\d)?(?= |$)"
    r"(?: [\w.-]{1,64} (?:kernel|[\w./-]{1,48}\[\d{1,9}\]):)?",
    r"\d{1,3},\d{1,12},\d{1,16},[-c+][^; ]{0,48};",  # /dev/kmsg: 4,339,5140900,-;
)
_LEVEL = "(?-i:TRACE|DEBUG|INFO|NOTICE|WARN|WARNING|ERROR)"
# What test runners and loggers add, after a time or without one: DEBUG| [stdout], INFO:root:
_CHANNELS = (
    rf"\[{_LEVEL} *\]:?|{_LEVEL}:[a-z_][\w.]{{0,64}}:|{_LEVEL} *[|:]|(?<=\d ){_LEVEL}(?= )",
    r"\[std(?:out|err)\]:?|std(?:out|err) ?[|:]",
    r"(?-i:E)(?=   )",  # pytest
)
_PREFIX = re.compile(
    rf"[\s>]*((?:(?:{'|'.join((*_STAMPS, *_CHANNELS))})\s*){{0,5}})", re.IGNORECASE
)
_DIGIT = re.compile(r"\d")
_LAST_NUMBER = re.compile(r"\b(?:0x[0-9a-f]*|\d[0-9a-f]*)$")
_REST_OF_NUMBER = re.compile(r"x?[0-9a-f]{1,20}\b(?![:-])")


class Line(NamedTuple):
    """One line of text."""

    number: int
    raw: str  # as it came, less colours and the line end
    stamp: str  # a log's time before it, if any
    body: str  # what follows mail's quoting and the stamp
    text: str  # the body in lower case, which is what most readers go by
    prefix: str = ""  # equal for lines that had the same prefix of an unknown program

    @classmethod
    def of(cls, number: int, raw: str) -> Line:
        if "\x1b" in raw:
            raw = _ESCAPE.sub("", raw)
        prefix = _PREFIX.match(raw)
        assert prefix
        body = raw[prefix.end() :].rstrip()
        stamp = prefix[1] if _DIGIT.search(prefix[1]) else ""  # a level alone is no time
        return cls(number, raw, stamp, body, body.lower())

    def with_body(self, body: str) -> Line:
        """Return the line with what a wrapping held, which may have a stamp of its own."""
        inner = Line.of(self.number, body)
        return inner._replace(stamp=self.stamp + inner.stamp, prefix=self.prefix)


class Lines:
    """A cursor over the lines. It reads ahead only when asked to, so a live log is not held up.

    Nothing says whether a line goes on in the next, so the pattern of a message decides. `match`
    follows it into later lines for as long as they fit it, and `before` looks back for its start.
    Patterns see lower case, with one space wherever there was white space or a line end.
    """

    current: Line

    def __init__(self, source: Iterable[Line | Tick]) -> None:
        self._source = iter(source)
        # The ticks that came while looking ahead, each after the number of the line before it.
        self._ticks: deque[tuple[int, Tick]] = deque()
        self._ahead: deque[Line] = deque()
        self._behind: deque[Line] = deque(maxlen=_MAX_WRAPS)  # which no reader has taken
        self._reach = 0  # how many further lines the last match covered
        self._start = 0  # where in the current line it began

    def __iter__(self) -> Iterator[Line | Tick]:
        while (item := self._next()) is not None:
            if isinstance(item, Line):
                self.current = item
                if item.stamp or not item.text:
                    self._behind.clear()
            yield item

    def _next(self) -> Line | Tick | None:
        if self._ticks and (not self._ahead or self._ticks[0][0] < self._ahead[0].number):
            return self._ticks.popleft()[1]
        return self._ahead.popleft() if self._ahead else next(self._source, None)

    def peek(self, count: int, *, patient: bool = False) -> Line | None:
        """Return the line that is `count` after the current one.

        If live input is slow to bring it, only a `patient` caller waits on.
        """
        while len(self._ahead) < count:
            if len(self._ticks) == _TICKS_TO_WAIT and not patient:
                return None
            item = next(self._source, None)
            if item is None:
                return None
            if isinstance(item, Tick):
                if not patient:
                    last = self._ahead[-1] if self._ahead else self.current
                    self._ticks.append((last.number, item))
            else:
                self._ahead.append(item)
        return self._ahead[count - 1]

    def may_end_inside_number(self) -> bool:
        """Whether the next line could hold the rest of the number that the current one ends in."""
        if len(self.current.raw) < _NARROWEST or not self.current.text[-1:].isalnum():
            return False
        following = self.peek(1)
        return following is not None and _splits_number(self.current, following)

    def take(self, further: int | None = None) -> None:
        """Use up the lines of the last match, or else so many after the current one."""
        for _ in range(self._reach if further is None else further):
            self._ahead.popleft()
        self._reach = 0

    def leave(self, *, understood: bool) -> None:
        """Finish with the current line. One that nobody understood may start a message."""
        if understood or len(self.current.text) > LONGEST_MESSAGE:
            self._behind.clear()
        else:
            self._behind.append(self.current)

    def match(
        self, pattern: re.Pattern[str], whole: re.Pattern[str] | None = None, mark: str = "\n"
    ) -> re.Match[str] | None:
        """Find a message that starts in the current line.

        One that fits `whole` ends there too, and a line that has `mark` starts another.
        """
        lines = [self.current]
        complete = whole and whole.search(self.current.text)
        at_edge = len(self.current.raw) == _TERMINAL_WIDTH
        if not complete or at_edge or self.may_end_inside_number():
            while len(lines) <= _MAX_WRAPS and (line := self.peek(len(lines))):
                if line.stamp or mark in line.text or not 0 < len(line.text) <= LONGEST_MESSAGE:
                    break
                lines.append(line)
            lines = _without_doubtful_number(lines)
        if len(lines) == 1:  # as nearly always in a log, whose next line has a stamp
            self._reach = 0
            found = pattern.search(_squeezed(lines[0].text))
        else:
            tries = filter(None, (_longest(pattern, windows) for windows in _joinings(lines)))
            self._reach, found = max(tries, key=_letters, default=(0, None))
        # The match may be in a text that lacks a doubtful number, but its start is the same.
        self._start = found.start() if found else 0
        return found

    def head(self) -> str:
        """Return the text before the last match, with the stamp and any lines that it continues."""
        return self._heads()[0]

    def before(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        """Search the text before the last match."""
        return next(filter(None, map(pattern.search, self._heads())), None)

    def _heads(self) -> list[str]:
        lines = [*self._behind, self.current]
        own = _squeezed(self.current.text)
        texts = [own]
        if self._behind:
            texts = [windows[-1] for windows in _joinings(lines)]
        end = self._start - len(own)
        return [(lines[0].stamp + text[:end])[-_LONGEST_HEAD:].rstrip() for text in texts]


@lru_cache(2 * _MAX_WRAPS)
def _squeezed(text: str) -> str:
    return " ".join(text.split())


def _joinings(lines: Sequence[Line]) -> Iterator[list[str]]:
    """Yield the first one, two and more lines as one text, for each way that they may have wrapped.

    Mail breaks a line between words. A terminal breaks it at its edge, even inside a number.
    """
    yield list(accumulate((_squeezed(line.text) for line in lines), lambda a, b: f"{a} {b}"))
    pairs = list(pairwise(lines))
    width = _edge(lines)
    # Lines that start with the same word have a prefix, and that is no part of a number.
    if width is None and lines[0].text.split()[:1] != lines[1].text.split()[:1]:
        width = len(lines[0].raw)
    if width and width >= _NARROWEST and any(len(a.raw) == width for a, _ in pairs):
        parts = [lines[0].text + lines[0].raw[len(lines[0].raw.rstrip()) :]]
        for line, following in pairs:
            if len(line.raw) == width:
                parts.append(_continuation(lines[0], following).lower())
            else:
                parts.append(f" {following.text}")
        yield list(map(_squeezed, accumulate(parts)))


def _continuation(first: Line, following: Line) -> str:
    """Return a later line as it came, less any quoting that it shares with the first."""
    before_body = first.raw.rstrip().removesuffix(first.body).removesuffix(first.stamp)
    shared = commonprefix([before_body, following.raw])  # noqa: RUF071 (they are no paths)
    return following.raw.removeprefix(shared) if shared.strip() else following.raw


def _edge(lines: Sequence[Line]) -> int | None:
    """Return the column at which these lines were broken, if more than one line's length tells."""
    widths = [len(line.raw) for line in lines]
    if _TERMINAL_WIDTH in widths[:-1] and max(widths) == _TERMINAL_WIDTH:
        return _TERMINAL_WIDTH
    for width, following in pairwise(widths):
        if width == following > _TERMINAL_WIDTH:
            return width
    return _TERMINAL_WIDTH if _TERMINAL_WIDTH in widths[:-1] else None


def _splits_number(line: Line, following: Line) -> bool:
    """Whether one line ends in a number, and the next starts with what could be more of it."""
    if following.stamp or not _LAST_NUMBER.search(line.text[-_NARROWEST:]):
        return False
    return bool(_REST_OF_NUMBER.match(following.text))


def _without_doubtful_number(lines: list[Line]) -> list[Line]:
    """End the lines before a number that the digits alone in the next line may or may not continue.

    Where the message goes on after the digits, or the window's width is known, the pattern decides.
    """
    edge = _edge(lines)
    for index, (line, following) in enumerate(pairwise(lines)):
        alone = _REST_OF_NUMBER.fullmatch(following.text)
        unsure = len(line.raw) >= _NARROWEST and len(line.raw) != edge
        if alone and unsure and _splits_number(line, following):
            return [*lines[:index], line._replace(text=_LAST_NUMBER.sub("", line.text))]
    return lines


def _longest(pattern: re.Pattern[str], windows: list[str]) -> tuple[int, re.Match[str]] | None:
    """Return the match, and how many further lines it covers.

    The last line of a wrapped message holds nothing else, so a match that stops in the middle of a
    further line is kept only if the message cannot do without that line.
    """
    best = None
    reach = len(windows) - 1
    while reach >= 0:
        found = pattern.search(windows[reach])
        if not found or found.start() >= len(windows[0]):
            break
        reach = next(n for n, window in enumerate(windows) if len(window) >= found.end())
        best = reach, found
        if not windows[reach][found.end() :].strip(" .,;)}"):
            break
        reach -= 1
    return best


def _letters(candidate: tuple[int, re.Match[str]]) -> int:
    return len(candidate[1][0].replace(" ", ""))
