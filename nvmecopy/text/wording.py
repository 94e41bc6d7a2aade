"""Words for messages: plurals, sizes, extents, quotations and suggestions."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import groupby


class Routine(str):
    """A message that tells of nothing wrong, and that --quiet therefore leaves out."""


def suggest(word: str, known: Iterable[str]) -> str:
    """Return the advice for a word that is not one of `known`."""
    import difflib  # noqa: PLC0415 (start-up)

    choices = list(known)
    close = difflib.get_close_matches(word[:64].lower(), choices, n=1)
    if close:
        return f"Did you mean '{close[0]}'?"
    return f"Use one of: {', '.join(choices)}."


def quote(text: str, limit: int = 40) -> str:
    """Quote a user's text for a message, short and printable."""
    return repr(text if len(text) <= limit else text[:limit] + "...")


def describe_bytes(size: int) -> str:
    """Return a size in binary units, rounded, as in 85 KiB."""
    units = ("B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB", "ZiB")
    power = min(max(size.bit_length() - 1, 0) // 10, len(units) - 1)
    return f"{size / 1024**power:.1f}".removesuffix(".0") + f" {units[power]}"


def exact_bytes(size: int) -> str:
    """Return a size as users type it, with no rounding, as in 4MiB or 0.5KiB."""
    if size % 1024:
        return f"{size // 1024}{str(size % 1024 / 1024)[1:]}KiB"
    power = max(n for n in range(1, 5) if n == 1 or (size and not size % 1024**n))
    return f"{size // 1024**power}{' KMGT'[power]}iB"


def describe_seconds(seconds: float) -> str:
    """Return a latency with two or three digits, as in 85 us or 1.2 ms."""
    value = seconds
    unit = "s"
    if seconds < 999e-6:
        value = seconds * 1e6
        unit = "us"
    elif seconds < 0.999:
        value = seconds * 1e3
        unit = "ms"
    return f"{value:.1f} {unit}" if value < 9.95 else f"{value:.0f} {unit}"


def plural(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def describe_extent(slba: int, count: int) -> str:
    return f"LBA {slba}" if count == 1 else f"LBAs {slba}-{slba + count - 1}"


def describe_nsids(nsids: Iterable[int]) -> str:
    """Return a short list of NSIDs, as in 1, 2, 5-9."""
    parts = []
    for _, run in groupby(enumerate(sorted(nsids)), lambda pair: pair[1] - pair[0]):
        numbers = [str(nsid) for _, nsid in run]
        parts += numbers if len(numbers) < 3 else [f"{numbers[0]}-{numbers[-1]}"]
    return ", ".join(parts)
