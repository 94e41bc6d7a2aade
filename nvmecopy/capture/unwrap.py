"""Undoes what mail, web pages and test runners do to a paste, before any form sees a line.

The wrappings come off from the outside in: mail's quoted-printable encoding, then quoting and a
log's stamps (`Line.of`), then Markdown, and last a prefix that some program put on every line. Each
step is a generator that passes the ticks of live input on. Only wrapping at a column is left to
`Lines`, because nothing but a message's own pattern tells whether it goes on in the next line.

The column of characters beside a dump may hold anything, so it never counts as a wrapping.
"""

from __future__ import annotations

import html
import quopri
import re
from collections.abc import Callable, Iterable, Iterator

from nvmecopy.capture.hexdump.row import parse_row
from nvmecopy.capture.source.input import LONGEST_LINE, FatalInput
from nvmecopy.capture.source.lines import LONGEST_MESSAGE, Line
from nvmecopy.capture.source.live import Tick
from nvmecopy.text.encoding import decode_text

_LONGEST_ENCODED = 76  # characters in a line of quoted-printable (RFC 2045, section 6.7)
_NUMBER = r"\b(?:0x[0-9a-f]*|\d[0-9a-f]*)"
_QUOTING = re.compile(r"(?:> ?)*")
# Encoders escape the equals sign, white space, ESC, a leading "." or "From", and all but ASCII.
# So `nsid=10` and `cmd=(` have an equals sign that was never encoded.
_UNENCODED = re.compile(r"=(?!3D|20|0[9AD]|1B|2E|46|[89A-F][0-9A-F]|$)")
_SIGNS_OF_ENCODING = re.compile(
    r"(?i:content-transfer-encoding: *quoted-printable)"
    r"|(?<![dD][wW]\d)(?<![dD][wW]\d\d)=3D|=3D(?![0-9A-F]{6}\b)"  # but not CDW10=3D000000
    r"|=[CE][0-9A-F]=[89AB][0-9A-F]"  # UTF-8
    r"|(?<!\w)(?:0x\w+|\d*)=(?:20|09)|=09[:=]"  # white space, where no `name=number` can be meant
)
_BROKEN_NUMBER = re.compile(rf"{_NUMBER}=$", re.IGNORECASE)
# How a soft line break without its next line, a pager or a person shows that a line is cut short.
_CUT_NUMBER = re.compile(rf"(?<![<+@.-]){_NUMBER}(?:=|>|\.\.\.|…|\[\.\.\.\])$", re.IGNORECASE)
_CUT_MARKS = ("=", ">", "...", "…", "...]")

_FENCE = re.compile(
    r"^(?:```+|~~~+)[\w-]*$|```+|</?(?:pre|code)>|<br ?/?>|\{(?:code(?::\w+)?|noformat)\}"
)
_ENTITY = re.compile(r"&(?:gt|lt|amp|quot|nbsp|#39|#x27);")
_MARKUP = re.compile(r"[`&<]|~~~|\{(?:code|noformat)")
# WinDbg puts a backtick in the middle of a 64-bit number.
_BACKTICK = re.compile(r"(?<![0-9a-fA-F]{8})`+|`+(?![0-9a-fA-F]{8})")

_LONGEST_PREFIX = 200
_WORDS_ALONE = re.compile(r"(?:[A-Za-z]+ )+")


def unwrap(
    text: Iterable[str | Tick], starts: re.Pattern[str], warn: Callable[[int, str], None]
) -> Iterator[Line | Tick]:
    """Yield the lines as their program printed them, with the numbers that they have in `text`.

    `starts` finds, in lower case, what can only stand at the start of a line of some form.
    """
    lines = _without_markup(_decoded(text))
    for line in _without_prefix(lines, starts):
        if isinstance(line, Line) and line.text.endswith(_CUT_MARKS):
            yield _without_cut_number(line, warn)
        else:
            yield line


def _decoded(text: Iterable[str | Tick]) -> Iterator[Line | Tick]:
    """Number the lines, and undo quoted-printable wherever they show that they are in it.

    A paste seldom has the mail's header. So the encoding holds from a line that has a sign of it,
    until a line that it cannot have made.
    """
    encoded = False
    number = 0
    parts: list[str] = []  # of a line with soft breaks, without them
    size = 0
    for raw in text:
        if isinstance(raw, Tick):
            yield raw
            continue
        number += 1
        if parts:
            raw = raw.removeprefix(_quoting(parts[0]))  # a reply quotes each part
        if "=" in raw or "rintable" in raw:
            unpadded = raw.rstrip()  # white space may have been added on the way
            encoded = _is_encoded(unpadded, was=encoded)
            if _has_soft_break(unpadded, encoded=encoded):
                parts.append(unpadded[:-1])
                size += len(raw)
                if size > LONGEST_LINE:
                    raise FatalInput(f"line {number} ends more than 1 MiB of joined lines.")
                continue
        yield _joined(number - len(parts), [*parts, raw], encoded=encoded)
        parts = []
        size = 0
    if parts:
        # The rest is missing. The break stays, to show that a number before it may be cut.
        line = _joined(number - len(parts) + 1, parts, encoded=encoded)
        yield Line.of(line.number, line.raw + "=")


def _quoting(raw: str) -> str:
    found = _QUOTING.match(raw)
    return found[0] if found else ""


def _is_encoded(raw: str, *, was: bool) -> bool:
    if _UNENCODED.search(raw):
        return False
    return was or bool(_SIGNS_OF_ENCODING.search(raw) and not _dump_shows(raw, "="))


def _has_soft_break(raw: str, *, encoded: bool) -> bool:
    """Whether an equals sign at the end says that the line goes on in the next."""
    if not raw.endswith("="):
        return False
    if encoded:
        return True
    fits = len(raw) - len(_quoting(raw)) <= _LONGEST_ENCODED and not _UNENCODED.search(raw)
    # A number is never a name, so that break is certain even where the rest was decoded by hand.
    after_number = _BROKEN_NUMBER.search(raw[-LONGEST_MESSAGE:])
    return bool(fits or after_number) and not _dump_shows(raw, "=")


def _joined(number: int, parts: list[str], *, encoded: bool) -> Line:
    raw = "".join(parts)
    if encoded and "=" in raw:
        raw = decode_text(quopri.decodestring(raw.encode(errors="replace"))).rstrip("\n")
    return Line.of(number, raw)


def _dump_shows(text: str, character: str) -> bool:
    """Whether the line is a row of a dump that has this character in its column of them."""
    row = parse_row(text[:LONGEST_MESSAGE].lower(), 0)
    if row is None or character not in row.characters:
        return False
    digits = "".join(row.groups)
    shown = re.findall("..", digits)
    return character == "." or f"{ord(character):02x}" in shown


def _without_markup(lines: Iterable[Line | Tick]) -> Iterator[Line | Tick]:
    """Take off fences and HTML, and give a message in backticks a line of its own."""
    for line in lines:
        if isinstance(line, Tick) or not _MARKUP.search(line.body):
            yield line
            continue
        body = _ENTITY.sub(_character, _FENCE.sub("", line.body))
        pieces = [body]
        if "`" in body and (body.startswith("`") or not _dump_shows(body, "`")):
            pieces = _split_code(body)
        if pieces == [line.body]:
            yield line
        else:
            yield from (line.with_body(piece) for piece in pieces)


def _character(entity: re.Match[str]) -> str:
    return html.unescape(entity[0]).replace("\xa0", " ")


def _split_code(body: str) -> list[str]:
    """Return the prose and the code of a line apart. One word of code stays in its sentence."""
    pieces = [""]
    for index, piece in enumerate(_BACKTICK.split(body)):
        is_code = index % 2 == 1
        if is_code and " " in piece.strip():
            pieces += [piece, ""]
        else:
            pieces[-1] += piece
    return [piece for piece in pieces if piece.strip()] or [""]


def _without_prefix(lines: Iterable[Line | Tick], starts: re.Pattern[str]) -> Iterator[Line | Tick]:
    """Take off whatever a test runner or a container's log has put before every line.

    There is no list of such prefixes. One shows itself by standing before the start of a form's
    line, and before the next line too.
    """
    prefix: re.Pattern[str] | None = None
    waiting: tuple[Line, re.Pattern[str]] | None = None  # a line, and what may be its prefix
    for line in lines:
        if waiting and (isinstance(line, Line) or line.quiet):
            first, candidate = waiting
            waiting = None
            if isinstance(line, Line) and candidate.match(line.body):
                prefix = candidate
            yield _stripped(first, prefix)
        if isinstance(line, Tick):
            yield line
        elif prefix and prefix.match(line.body):
            yield _stripped(line, prefix)
        elif possible := _possible_prefix(line, starts):
            waiting = line, possible
        else:
            yield line
    if waiting:
        yield waiting[0]


def _possible_prefix(line: Line, starts: re.Pattern[str]) -> re.Pattern[str] | None:
    """Return a pattern for the text before a form's start, whose times and counters may change."""
    start = starts.search(line.text, 0, 2 * _LONGEST_PREFIX)
    if not start or not 0 < start.start() <= _LONGEST_PREFIX:
        return None
    before = line.body[: start.start()]
    if not before[-1].isspace() or _WORDS_ALONE.fullmatch(before):
        return None
    words = [re.sub(r"\b\d+\b", r"\\d+", re.escape(word)) for word in before.split()]
    return re.compile(r"\s+".join(words) + r"(?:\s|$)")


def _stripped(line: Line, prefix: re.Pattern[str] | None) -> Line:
    found = prefix.match(line.body) if prefix else None
    if not found:
        return line
    rest = line.with_body(line.body[found.end() :])
    return rest._replace(prefix=found.re.pattern)


def _without_cut_number(line: Line, warn: Callable[[int, str], None]) -> Line:
    """Drop a number at which a line is cut short, so that its field stays unknown."""
    cut = _CUT_NUMBER.search(line.body) if len(line.body) <= LONGEST_MESSAGE else None
    if not cut or _dump_shows(line.body, line.body[-1]):
        return line
    before = line.body[: cut.start()]
    if re.search(r"nvme|cid|dw\d", before, re.IGNORECASE):
        warn(line.number, "this line is cut short, so its last number was left out.")
    return line.with_body(before)
