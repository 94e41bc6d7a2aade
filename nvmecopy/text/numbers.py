"""Numbers, sizes and switches as people type them. A guess would overwrite the wrong blocks."""

import re
from enum import StrEnum
from typing import NamedTuple

from nvmecopy.errors import InputError
from nvmecopy.text.wording import exact_bytes, quote

_LONGEST = 64
_FORMS = "Write a whole number as 43, 0x2b or 2Bh."
_HEX = "[0-9a-f]+(?:_[0-9a-f]+)*"
_SWITCHES = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(
    ("false", "no", "off", "0"), False
)


_SIZE = r"([0-9][0-9_]*)(?:\.([0-9]+))? ?([kmgt])(i?)b?"
# A spreadsheet keeps 15 digits, and shows 50 as 50.0 or 50.00. But 50.000 may be thousands.
_WHOLE = r"(0|[1-9][0-9]{0,14})\.(00?|0{4,})"


class Unit(StrEnum):
    """What a position or a length is counted in."""

    BLOCKS = "blocks"
    BYTES = "bytes"
    ALL = "all"  # a length that reaches the end of the namespace; its value means nothing


class Amount(NamedTuple):
    """A position or a length as it was typed, before any block size is known."""

    value: int
    unit: str = Unit.BLOCKS

    def __str__(self) -> str:
        if self.unit == Unit.ALL:
            return "all"
        return exact_bytes(self.value) if self.unit == Unit.BYTES else str(self.value)


def parse_position(text: str) -> Amount:
    """Read an LBA, or an offset such as 4MiB."""
    size = None if text.isdigit() else _parse_bytes(text)
    if size is None:
        return Amount(parse_number(text))
    return Amount(size, Unit.BYTES)


def parse_shift(text: str) -> Amount:
    """Read a distance such as +2048 or -1GiB. Its value is negative towards LBA 0."""
    word = text.strip()
    down = word.startswith("-")
    value, unit = parse_position(word[1:] if word.startswith(("+", "-")) else word)
    if not value:
        raise InputError(f"{quote(text)} moves nothing. Give a distance, such as +1GiB or -2048.")
    return Amount(-value if down else value, unit)


def parse_length(text: str) -> Amount:
    """Read a number of blocks, a size such as 4MiB, or `all`."""
    if text.strip().lower() == "all":
        return Amount(1, Unit.ALL)
    return parse_position(text)


def parse_size(text: str) -> int:
    """Read a number of bytes, which may have a binary unit as nvme-cli takes it: 4Ki or 1MiB."""
    return parse_position(text).value


def _parse_bytes(text: str) -> int | None:
    """Return the bytes of a size with a unit, or None for any other text."""
    word = text.strip().lower()
    likely = len(text) < _LONGEST and any(prefix in word for prefix in "kmgt")
    match = re.fullmatch(_SIZE, word) if likely else None
    if match is None:
        return None
    whole = parse_number(match[1])
    fraction = match[2] or ""
    prefix = match[3]
    if not match[4]:
        typed = f"{whole}.{fraction}" if fraction else whole
        raise InputError(
            f"{quote(text)} could count in 1000s or in 1024s. Write {typed}{prefix.upper()}iB if "
            "you mean 1024s."
        )
    unit: int = 1 << 10 * ("kmgt".index(prefix) + 1)
    part, rest = divmod(int(fraction or 0) * unit, int(10 ** len(fraction)))
    if rest:
        raise InputError(f"{quote(text)} is not a whole number of bytes. Use a smaller unit.")
    if len(fraction) == 3 and 0 < whole < 1000:
        raise InputError(
            f"{quote(text)} could have a decimal point or a thousands separator. Write "
            f"{whole}.{fraction}0{prefix.upper()}iB or {whole}{fraction}{prefix.upper()}iB."
        )
    if whole * unit >> 64:
        raise InputError(f"{quote(text)} is too large. Give less than {exact_bytes(1 << 64)}.")
    return whole * unit + part


def parse_number(text: str, bits: int = 64) -> int:
    """Read a number that fits in `bits`: decimal, 0x2b or 2Bh, with optional underscores."""
    if text.isdigit() and text.isascii() and text[0] != "0" and len(text) < _LONGEST:
        value = int(text)
    else:
        value = _parse_other(text.strip())
    if value >> bits:
        largest = (1 << bits) - 1
        raise InputError(f"{quote(text)} is too large. The most is {largest} ({largest:#x}).")
    return value


def _parse_other(text: str) -> int:
    if len(text) >= _LONGEST:
        raise InputError(f"{quote(text)} is too long for a number. {_FORMS}")
    word = text.lower()
    if re.fullmatch("0|[1-9][0-9]*(?:_[0-9]+)*", word):
        return int(word)
    if digits := re.fullmatch(f"0x_?({_HEX})|({_HEX})h", word):
        return int(digits[1] or digits[2], 16)
    if whole := re.fullmatch(_WHOLE, word):
        return int(whole[1])
    raise InputError(_refusal(text, word))


def _refusal(text: str, word: str) -> str:
    shown = quote(text)
    if not word:
        return f"the number is missing. {_FORMS}"
    if re.fullmatch("0[0-9_]+", word):
        plain = int(word.replace("_", ""))
        return (
            f"{shown} has a leading zero, so it could be octal, decimal or hexadecimal. "
            f"Write {plain} for decimal, or 0x{plain} for hexadecimal."
        )
    causes = {
        r"-\s*[0-9].*": "is negative. Use 0 or more.",
        r"[0-9]+(:[0-9]+)+": f"has a colon, which YAML reads as base 60. {_FORMS}",
        r"[0-9]{1,3}([,' ][0-9]{3})+": "has separators in it. Use underscores, as in 10_000.",
        r"[0-9]*[.,][0-9]*(e[-+]?[0-9]+)?|[0-9]+e[-+]?[0-9]+": (
            f"is a fraction or has an exponent, and may have been rounded. {_FORMS}"
        ),
        _SIZE: f"is a size, and this takes a plain number. {_FORMS}",
        r"[0-9]{3,} ?b(ytes)?": "has no known unit. Write blocks, or KiB, MiB, GiB or TiB.",
        _HEX: f"looks hexadecimal. If it is, write 0x{word}.",
    }
    cause = next((c for pattern, c in causes.items() if re.fullmatch(pattern, word)), None)
    return f"{shown} {cause or f'is not a number. {_FORMS}'}"


def parse_switch(text: str) -> bool:
    try:
        return _SWITCHES[text.strip().lower()]
    except KeyError:
        raise InputError(f"{quote(text)} is neither true nor false. Write one of them.") from None
