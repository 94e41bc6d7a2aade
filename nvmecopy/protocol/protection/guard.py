"""The three guard CRCs. The 32-bit one is also NVMe/TCP's digest."""

from __future__ import annotations

from functools import cache
from typing import Protocol


class Crc(Protocol):
    def __call__(self, data: bytes | memoryview, before: int = ..., /) -> int:
        """`before` is the CRC of what came earlier, to go on from."""


# Polynomials by width. CRC-16 is T10-DIF; the others are reflected, and start and end inverted.
_POLYNOMIALS = {16: 0x8BB7, 32: 0x1EDC_6F41, 64: 0xAD93_D235_94C9_3659}


@cache
def crc_function(width: int) -> Crc:
    """From anycrc where it is installed, for its speed, else from crcmod."""
    try:
        return anycrc_function(width)
    except ImportError:
        return crcmod_function(width)


def anycrc_function(width: int) -> Crc:
    import anycrc

    reflected = width > 16
    ones = (1 << width) - 1 if reflected else 0
    function: Crc = anycrc.CRC(
        width=width,
        poly=_POLYNOMIALS[width],
        init=ones,
        refin=reflected,
        refout=reflected,
        xorout=ones,
    ).calc
    return function


def crcmod_function(width: int) -> Crc:
    import crcmod

    reflected = width > 16
    # crcmod folds the final XOR into the start value, so that is 0 for all three.
    function: Crc = crcmod.mkCrcFun(
        1 << width | _POLYNOMIALS[width],
        initCrc=0,
        rev=reflected,
        xorOut=(1 << width) - 1 if reflected else 0,
    )
    return function
