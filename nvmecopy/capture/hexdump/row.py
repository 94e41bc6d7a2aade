"""One line of a dump: any prefix, an offset, groups of digits and a column of characters."""

from __future__ import annotations

import re
from typing import NamedTuple

STREAM = 0  # as a width: digits that run on, two to a byte
LOOSE = -1  # as a width: 0x numbers without leading zeros

_WIDTHS = (2, 4, 8, 16)
_OCTAL_WIDTHS = (3, 6)
_LONGEST_ROW = 400  # beyond this a line has no offset and no character column
_LEAST_BEHIND_PROSE = 8  # digits

_COMMENT = re.compile(r"/\*.{0,200}?\*/|//.*")
_TYPE = re.compile(r"(?:int|\b_*[us]|_le)(8|16|32|64)(?:_t)?\b|\b(?:(char|byte)|(dword))\b")
_SUFFIX = re.compile(r"(\b0x[0-9a-f]{1,16})(?:ull|ul|u)\b")
_SYMBOL = re.compile(r"\s<[^<>]{1,120}>(?=:)")
_JOINED = re.compile(r"(?<![\w:.-])[0-9a-f]{2}(?:([:-])[0-9a-f]{2})(?:\1[0-9a-f]{2}){6,}(?!\w)")
_TOKEN = re.compile(r"[^\s,;{}\[\]()='\"]+")
_GROUP = re.compile(r"0x([0-9a-f]+)|([0-9a-f]+)h?")
_OFFSET = re.compile(r"(?:0x|\+|c?dw)?([0-9a-f]{1,16})h?(:?)")
_BRACKETED = re.compile(r"""(?:\|.{1,64}\||(?<=\s)".{1,64}"|>.{1,64}<)\s*$""")
# Every row has one of these, and few other lines do: two numbers side by side, a number alone, a
# long run of digits, joined or escaped bytes, or the comment or symbol beside a lone number.
_NUMBER = r"(?:0x|c?dw)?[0-9a-f]+[hul]*\b"
_DIGITS = re.compile(
    rf"\b{_NUMBER}(?::?[^\w:./-]+{_NUMBER}|(?:[:-]\w\w){{7}})|^\W*{_NUMBER}\W*$|[0-9a-f]{{17}}"
)
_ROW_MARKS = ("\\x", "//", "/*", ">:")
_LABEL = re.compile("(?P<sqe>sqe|cmd|command)|(?P<cqe>cqe|cpl|completion)|(?P<ranges>range|desc)")


class Row(NamedTuple):
    """One line of a dump, cut into its parts."""

    line: int
    offset: str | None  # its digits, whose base only the whole dump can tell
    colon: bool  # after the offset
    groups: list[str]
    width: int  # digits in each group
    numbers: bool  # 0x or a backtick shows that the groups are numbers, not runs of bytes
    characters: str  # the column beside the digits
    prefix: str
    damage: str | None = None  # a word among the groups that is not one


def label_of(text: str) -> str | None:
    """Return the kind of structure that the words before a dump name last."""
    found = list(_LABEL.finditer(text[-_LONGEST_ROW:]))
    return found[-1].lastgroup if found else None


def declared_width(text: str) -> int | None:
    """Return the digits in each element, if `text` declares a C array."""
    found = _TYPE.search(text[:_LONGEST_ROW]) if "[" in text else None
    if not found:
        return None
    bits, byte, _ = found.groups()
    if bits:
        return int(bits) // 4
    return 2 if byte else 8


def parse_row(text: str, number: int) -> Row | None:
    """Return the row that `text` is, if any. It is in lower case, without a log's prefix."""
    if not (_DIGITS.search(text) or any(mark in text for mark in _ROW_MARKS)):
        return None
    ticked = "`" in text[:40]
    characters = ""
    if len(text) <= _LONGEST_ROW and (column := _BRACKETED.search(text)):
        body = text[: column.start()]
        if re.search(r"\b[0-9a-f]{2,16}\s+$", body) and re.search(r"[0-9a-f]{4}:?\s", body):
            text = body
            characters = column[0].strip()[1:-1]
    tokens = _tokenize(text)
    start, end, width = _longest_run(tokens)
    if start == end:
        return None
    start, offset = _find_offset(tokens, start, end, width)
    if offset is None and "/" in text:
        plain = _COMMENT.sub(" ", text)
        if plain != text:
            return parse_row(plain, number)
    source = tokens[0].string
    first = start - (offset is not None)
    prefix = source[: tokens[first].start()].strip()
    digits = [_digits(token[0]) or "" for token in tokens[start:end]]
    damage = None
    if offset is not None and not characters and len(text) <= _LONGEST_ROW:
        end = start + _without_characters(tokens[start:end], digits)
        digits = digits[: end - start]
        characters = source[tokens[end - 1].end() :].strip()
    elif end < len(tokens):
        damage = tokens[end][0]
    if start - (offset is not None) > 0 and _resembles(tokens[first - 1][0], width, offset):
        damage = tokens[first - 1][0]
    numbers = ticked or tokens[start][0].startswith("0x")
    colon = offset is not None and bool(offset[2])
    row = Row(
        number, offset and offset[1], colon, digits, width, numbers, characters, prefix, damage
    )
    return row if _credible(row, len(tokens)) else None


def _tokenize(text: str) -> list[re.Match[str]]:
    text = _SYMBOL.sub("", _SUFFIX.sub(r"\1", text)).replace("\\x", " ")
    text = re.sub(r"(?<=[0-9a-f]{8})`(?=[0-9a-f]{8})", "", text)  # WinDbg's 64-bit numbers
    text = _JOINED.sub(lambda found: found[0].replace(found[1], " "), text)
    text = re.sub(r"(?<= [0-9a-f]{2})(?:-| - )(?=[0-9a-f]{2} )", " ", text)  # mid-row, as in db
    text = re.sub(r"(?<=[a-z]):(?=[0-9a-f]{32})", ": ", text)
    return list(_TOKEN.finditer(text))


def _digits(word: str) -> str | None:
    found = _GROUP.fullmatch(word)
    return found and (found[1] or found[2])


def _width(word: str) -> int | None:
    digits = _digits(word)
    if digits is None:
        return None
    if len(digits) > max(_WIDTHS):
        return STREAM
    return LOOSE if word.startswith("0x") or word == "0" else len(digits)


def _longest_run(tokens: list[re.Match[str]]) -> tuple[int, int, int]:
    """Return the start, end and width of the tokens of one width that hold the most digits."""
    best = (0, 0, STREAM)
    largest = 0
    start = 0
    size = 0
    current: int | None = None
    for index, token in enumerate(tokens):
        word = token[0]
        width = _width(token[0])
        tail = current == STREAM and width in _WIDTHS
        if width != current and not tail:
            start = index
            size = 0
            current = width
        if current is None or (word.strip("01234567") and current in _OCTAL_WIDTHS):
            continue
        # An offset can have more digits than a short last row. It counts for little.
        lone = index == start and index + 1 < len(tokens) and _width(tokens[index + 1][0])
        size += 1 if lone and current != STREAM else len(word)
        known = current in (STREAM, LOOSE, *_WIDTHS, *_OCTAL_WIDTHS)
        if size > largest and (known or len(word) > 8):
            best = (start, index + 1, current)
            largest = size
    return best


def _find_offset(
    tokens: list[re.Match[str]], start: int, end: int, width: int
) -> tuple[int, re.Match[str] | None]:
    """Return where the groups start, and the offset before them."""
    found = _OFFSET.fullmatch(tokens[start - 1][0]) if start else None
    # Without a colon, a short offset must start the line, and be wider than a full row's bytes.
    short = found and start == 1 and width == 2 and len(found[1]) == 3 and found[1][-1] in "08"
    if found and (found[2] or len(found[1]) >= 4 or (short and (end - start) % 8 == 0)):
        return start, found
    if end - start > 2 and width in (4, 6, 8, 16):
        # As wide as the groups, but set apart from them.
        first, second, third = tokens[start : start + 3]
        if second.start() - first.end() > third.start() - second.end():
            return start + 1, _OFFSET.fullmatch(first[0])
    return start, None


def _without_characters(tokens: list[re.Match[str]], digits: list[str]) -> int:
    """Return how many tokens are groups, given that characters can look like hexadecimal."""
    for count in range(len(tokens) - 1, 0, -1):
        joined = "".join(digits[:count])
        rest = tokens[0].string[tokens[count].start() :]
        if len(joined) % 2 == 0 and sorted(visible(rest)) == sorted(shown(bytes.fromhex(joined))):
            return count
    return len(tokens)


def shown(raw: bytes) -> str:
    """Return what a column of characters has for these bytes, as `visible` leaves it."""
    return visible("".join(chr(byte) for byte in raw if 32 <= byte < 127).lower())


def visible(characters: str) -> str:
    return "".join(c for c in characters if c not in ". " and c.isascii())


def _resembles(word: str, width: int, offset: object) -> bool:
    """Whether the word before the groups is a damaged one of them, and not a prefix."""
    digits = sum(c in "0123456789abcdef" for c in word.removeprefix("0x"))
    if offset is not None or word[-1] in ":>" or not any(c.isdigit() for c in word):
        return False
    if width == LOOSE:
        return word.startswith("0x") and "." not in word
    return width != STREAM and abs(len(word) - width) <= 1 and digits >= len(word) - 1


def _credible(row: Row, token_count: int) -> bool:
    """Whether the line is mostly groups, and not prose with the odd number in it."""
    size = sum(map(len, row.groups))
    if row.width in _OCTAL_WIDTHS:
        return row.offset is not None and len(row.offset) >= 7 and not row.damage
    if row.width not in (STREAM, LOOSE, *_WIDTHS):
        return token_count == 1
    if row.offset is not None and (len(row.offset) >= 4 or not row.prefix):
        return True
    if token_count == len(row.groups):
        return True
    enough = size >= _LEAST_BEHIND_PROSE * 4 or (len(row.groups) >= 4 and size >= 8)
    return enough and (not row.damage or len(row.groups) * 3 > token_count or row.width == STREAM)
