"""The lines of a text capture, without what mail and logs add, and joined where they wrapped."""

from __future__ import annotations

import re
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import accumulate, pairwise
from typing import NamedTuple

LONGEST_MESSAGE = 2000  # characters; only a dump or one of our own traces has longer lines
_MAX_WRAPS = 8  # enough for a trace event of 250 characters in a window of 40 columns
_LONGEST_HEAD = 400  # enough for the longest status text of nvme-cli
_TERMINAL_WIDTH = 80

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
_PREFIX = re.compile(rf"[\s>]*((?:(?:{'|'.join(_STAMPS)})\s*){{0,3}})", re.IGNORECASE)


class Line(NamedTuple):
    """One line of text."""

    number: int
    raw: str  # as it came, less colours and the line end
    stamp: str  # a log's time before it, if any
    body: str  # what follows mail's quoting and the stamp
    text: str  # the body in lower case, which is what most readers go by

    @classmethod
    def of(cls, number: int, raw: str) -> Line:
        raw = (_ESCAPE.sub("", raw) if "\x1b" in raw else raw).rstrip("\n")
        prefix = _PREFIX.match(raw)
        assert prefix
        body = raw[prefix.end() :].rstrip()
        return cls(number, raw, prefix[1], body, body.lower())


class Lines:
    """A cursor over the lines. It reads ahead only when asked to, so a live log is not held up.

    Nothing says whether a line goes on in the next, so the pattern of a message decides. `match`
    follows it into later lines for as long as they fit it, and `before` looks back for its start.
    Patterns see lower case, with one space wherever there was white space or a line end.
    """

    current: Line

    def __init__(self, raw: Iterable[str]) -> None:
        self._source = (Line.of(number, text) for number, text in enumerate(raw, 1))
        self._ahead: deque[Line] = deque()
        self._behind: deque[Line] = deque(maxlen=_MAX_WRAPS)  # which no reader has taken
        self._reach = 0  # how many further lines the last match covered
        self._start = 0  # where in the current line it began

    def __iter__(self) -> Iterator[Line]:
        while line := self._ahead.popleft() if self._ahead else next(self._source, None):
            self.current = line
            if line.stamp or not line.text:
                self._behind.clear()
            yield line

    def peek(self, count: int) -> Line | None:
        """Return the line that is `count` after the current one."""
        while len(self._ahead) < count and (line := next(self._source, None)):
            self._ahead.append(line)
        return self._ahead[count - 1] if len(self._ahead) >= count else None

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
        if len(lines[0].raw) == _TERMINAL_WIDTH or not (whole and whole.search(lines[0].text)):
            while len(lines) <= _MAX_WRAPS and (line := self.peek(len(lines))):
                if line.stamp or mark in line.text or not 0 < len(line.text) <= LONGEST_MESSAGE:
                    break
                lines.append(line)
        if len(lines) == 1:  # as nearly always in a log, whose next line has a stamp
            self._reach = 0
            found = pattern.search(_squeezed(lines[0].text))
        else:
            tries = filter(None, (_longest(pattern, windows) for windows in _joinings(lines)))
            self._reach, found = max(tries, key=_letters, default=(0, None))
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
    edge = [len(a.raw) for a, b in pairs if len(a.raw) == len(b.raw) > _TERMINAL_WIDTH]
    width = edge[0] if edge else _TERMINAL_WIDTH
    if any(len(a.raw) == width for a, _ in pairs):
        parts = [lines[0].text + lines[0].raw[len(lines[0].raw.rstrip()) :]]
        parts += [b.raw.lower() if len(a.raw) == width else f" {b.text}" for a, b in pairs]
        yield list(map(_squeezed, accumulate(parts)))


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
