"""Numbers and switches as people type them. A guess would overwrite the wrong blocks."""

from __future__ import annotations

import re

from nvmecopy.errors import InputError
from nvmecopy.text.wording import quote

_LONGEST = 64
_FORMS = "Write a whole number as 43, 0x2b or 2Bh."
_HEX = "[0-9a-f]+(?:_[0-9a-f]+)*"
_SWITCHES = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(
    ("false", "no", "off", "0"), False
)


def parse_number(text: str, bits: int = 64) -> int:
    """Decimal, 0x2b or 2Bh, with optional underscores, that fits in `bits`."""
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
        _HEX: f"looks hexadecimal. If it is, write 0x{word}.",
    }
    cause = next((c for pattern, c in causes.items() if re.fullmatch(pattern, word)), None)
    return f"{shown} {cause or f'is not a number. {_FORMS}'}"


def parse_switch(text: str) -> bool:
    try:
        return _SWITCHES[text.strip().lower()]
    except KeyError:
        raise InputError(f"{quote(text)} is neither true nor false. Write one of them.") from None
