"""A status by itself, in any of its spellings."""

from __future__ import annotations

import re

from nvmecopy.capture.exchange import CODE, DNR, MORE, Exchange
from nvmecopy.protocol.status import Status

_NUMBER = r"(?:0x)?[0-9a-f]{1,5}h?"
_ALONE = re.compile(rf"\s*(?:(?:status|err|sf)\s*[:=]?\s*)?\(?({_NUMBER})\)?\s*")
_PARTS = re.compile(
    r"\s*\(?(?:sct\s*[:=]?\s*(?:0x)?0?([0-7])h?\s*[,/]?\s*sc\s*[:=]?\s*|(?:0x)?0?([0-7])h?\s*/\s*)"
    r"(?:0x)?([0-9a-f]{1,2})h?\)?((?:\s+(?:dnr|more))*)\s*"
)
_UNNAMED = ("Reserved", "Vendor Specific")


def read_status(text: str) -> Exchange | None:
    """If `text`, in lower case, is a status and nothing else."""
    exchange = Exchange("status")
    if parts := _PARTS.fullmatch(text):
        flags = parts[4].split()
        status = Status(
            int(parts[1] or parts[2]) << 8 | int(parts[3], 16), "dnr" in flags, "more" in flags
        )
        exchange.put_status(status, CODE | DNR | MORE if flags else CODE)
        return exchange
    alone = _ALONE.fullmatch(text)
    readings = _readings(alone[1]) if alone else []
    if not readings:
        return None
    (how, status), *others = readings
    exchange.put_status(status)
    exchange.readings = tuple(others)
    if others or how != "without the phase bit":
        exchange.assume(f"The number was read {how}. 'sct N sc N' leaves no doubt.")
    return exchange


def _readings(word: str) -> list[tuple[str, Status]]:
    """The plausible ones, likeliest first; or the single least implausible."""
    digits = word.removeprefix("0x").removesuffix("h")
    numbers = [("", int(digits, 16))]
    if word.isdigit() and int(word) > 9:
        numbers = [("as decimal, ", int(word)), ("as hexadecimal, ", int(word, 16))]
        if word.startswith("0"):
            del numbers[0]
    found: dict[Status, str] = {}
    for base, number in numbers:
        if number < 0x8000:
            found.setdefault(Status.from_field(number), f"{base}without the phase bit")
    for base, number in numbers:
        if number < 0x10000:
            how = f"{base}with the phase bit (a raw CQE, smartctl)"
            found.setdefault(Status.from_field(number >> 1), how)
    ranked = sorted(found, key=_doubt)
    return [(found[s], s) for s in [s for s in ranked if not _doubt(s)] or ranked[:1]]


def _doubt(status: Status) -> int:
    odd_success = status.ok and status.field != 0
    return (
        2 * (status.name in _UNNAMED or odd_success)
        + (status.name == "Reserved")
        + bool(status.crd)
    )
