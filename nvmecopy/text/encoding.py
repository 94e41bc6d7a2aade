"""Text as people's editors, consoles and spreadsheets save it."""

from __future__ import annotations

import codecs

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Invisible marks go. Odd spaces become plain ones, as do the characters that YAML would take for
# line ends where an editor shows none: they could turn the tail of a comment into data.
_TIDY = dict.fromkeys("\ufeff\u200b\u2060", "") | dict.fromkeys(
    "\u00a0\u2007\u2009\u202f\u3000\u0085\u2028\u2029", " "
)


def detect_encoding(start: bytes | bytearray) -> str:
    """Tell the encoding from a byte-order mark, or from where UTF-16 puts its zeros."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even = start[0:512:2]
    odd = start[1:512:2]
    for encoding, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if high.count(0) > len(high) * 0.7 and 0 not in low:
            return encoding
    return "utf-8"


def decode_text(raw: bytes | bytearray) -> str:
    """Decode a file into text with plain line ends and spaces.

    Every word that we read is ASCII, so bytes of an unknown code page may be lost: in a comment
    that does no harm, and anywhere else the word is refused.
    """
    text = raw.decode(detect_encoding(raw), errors="replace")
    if not text.isascii():
        for character, plain in _TIDY.items():
            text = text.replace(character, plain)
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.rstrip("\x1a")  # the end-of-file mark of DOS tools


def printable(text: str) -> str:
    """Escape whatever a terminal would obey in text from a file or a device."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)
