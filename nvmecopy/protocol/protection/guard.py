"""The guards: the PI formats of TP4068c, and their CRCs. The 32b CRC is also NVMe/TCP's digest."""

import sys
import warnings
from functools import cache
from typing import NamedTuple, Protocol


class Guard(NamedTuple):
    """One Protection Information Format, which is named for the width of its guard field."""

    pif: int  # its number in Identify
    bits: int
    pi_size: int  # bytes of metadata that the PI takes
    tag_bits: int  # the Storage and Reference Space
    sts_limits: tuple[int, int]  # the least and the most bits of it that are the storage tag
    polynomial: int
    reflected: bool  # the CRC takes bits lowest first, and starts and ends inverted
    wide: bool  # the format needs LBAFEE, and Copy needs descriptor format 1h or 3h


_ROWS = (
    Guard(0, 16, 8, 32, (0, 32), 0x8BB7, reflected=False, wide=False),
    Guard(1, 32, 16, 80, (16, 64), 0x1EDC_6F41, reflected=True, wide=True),
    Guard(2, 64, 16, 48, (0, 48), 0xAD93_D235_94C9_3659, reflected=True, wide=True),
)
GUARDS = {guard.bits: guard for guard in _ROWS}
GUARDS_BY_PIF = {guard.pif: guard for guard in _ROWS}


class Crc(Protocol):
    """A function that computes a CRC."""

    def __call__(self, data: bytes | memoryview, before: int = ..., /) -> int:
        """Return the CRC of `data`. `before` is the CRC of what came earlier, to go on from."""


@cache
def crc_function(width: int) -> Crc:
    """Return the CRC of this width: from the faster anycrc if it is installed, else from crcmod."""
    try:
        return anycrc_function(width)
    except ImportError:
        function = crcmod_function(width)
    if not sys.modules.get("crcmod._crcfunext"):
        _warn_of_pure_python()
    return function


@cache
def _warn_of_pure_python() -> None:
    warnings.warn(
        "CRCs run in pure Python, which is very slow, because crcmod was installed without a C "
        "compiler. Install a compiler, then anycrc: pip install 'nvmecopy[fast]'.",
        RuntimeWarning,
        stacklevel=1,
    )


def anycrc_function(width: int) -> Crc:
    import anycrc  # noqa: PLC0415 (optional)

    reflected = GUARDS[width].reflected
    ones = (1 << width) - 1 if reflected else 0
    function: Crc = anycrc.CRC(
        width=width,
        poly=GUARDS[width].polynomial,
        init=ones,
        refin=reflected,
        refout=reflected,
        xorout=ones,
    ).calc
    return function


def crcmod_function(width: int) -> Crc:
    import crcmod  # noqa: PLC0415 (start-up time)

    reflected = GUARDS[width].reflected
    # crcmod folds the final XOR into the start value, so that is 0 for all three.
    function: Crc = crcmod.mkCrcFun(
        1 << width | GUARDS[width].polynomial,
        initCrc=0,
        rev=reflected,
        xorOut=(1 << width) - 1 if reflected else 0,
    )
    return function
