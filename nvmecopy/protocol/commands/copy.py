"""The Copy command and its Source Range descriptors."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

from nvmecopy.protocol.commands.io import TaggedCommand
from nvmecopy.protocol.entries import opcode
from nvmecopy.protocol.opcodes import Io
from nvmecopy.protocol.protection.pi import describe_prinfo
from nvmecopy.protocol.wire import (
    BigEndian,
    Wire,
    bits,
    choice,
    dword,
    dword_flag,
    flag,
    number,
    zero_based,
)

TagOrder = Literal["big", "little"]

MAX_RANGES = 256
FCO = 0x8000  # in Source Options


def formats_in(mask: int) -> list[int]:
    """Return the descriptor formats that OCFS or CDFE names."""
    return [n for n in range(16) if mask >> n & 1]


def format_mask(formats: Iterable[int]) -> int:
    return sum(1 << n for n in set(formats))


def describe_formats(mask: int) -> str:
    return ", ".join(f"{n:X}h" for n in formats_in(mask)) or "none"


_TAGS = "Expected Storage and Reference Tags"


class SourceRange(Wire):
    """A descriptor of format 0h or 2h (TP4130a, Figure 34). 0h reserves `snsid` and `fco`."""

    SIZE = 32

    snsid: int = number(0, 4, "Source Namespace Identifier")
    slba: int = number(8, 8, "Starting LBA")
    nlb: int = number(16, 2, "Number of Logical Blocks", zero_based("block"))
    cetype: int = bits(18, 3, 0, "Command Extension Type")
    cev: int = number(20, 2, "Command Extension Value")
    sopts: int = number(22, 2, "Source Options", alias=True)
    fco: bool = flag(22, 15, "Fast Copy Only")
    tags: int = number(24, 4, _TAGS, hex=True)
    elbat: int = number(28, 2, "Expected Application Tag", hex=True)
    elbatm: int = number(30, 2, "Expected Application Tag Mask", hex=True)

    @property
    def count(self) -> int:
        return self.nlb + 1


class WideSourceRange(SourceRange):
    """A descriptor of format 1h or 3h (TP4130a, Figure 35).

    The proposals make no exception to little-endian for the 80-bit tags, but libnvme writes them
    big-endian and QEMU accepts nothing else.
    """

    SIZE = 40

    tags: int = number(26, 10, _TAGS, kind=BigEndian, hex=True)
    elbat: int = number(36, 2, "Expected Application Tag", hex=True)
    elbatm: int = number(38, 2, "Expected Application Tag Mask", hex=True)


class LittleEndianWideSourceRange(WideSourceRange):
    """A descriptor of format 1h or 3h whose tags are in the byte order of the proposals."""

    tags: int = number(26, 10, _TAGS, hex=True)


class DescriptorFormat(NamedTuple):
    """One value of a Copy's Descriptor Format field."""

    number: int
    layout: type[SourceRange]
    cross: bool  # it carries an SNSID and FCO, and is enabled through CDFE
    wide: bool  # it has room for the tags of the 32b and 64b guards

    @property
    def meaning(self) -> str:
        reach = "across namespaces" if self.cross else "one namespace"
        return f"{reach}, {'32b or 64b' if self.wide else '16b'} guard"


_ROWS = (
    DescriptorFormat(0, SourceRange, cross=False, wide=False),
    DescriptorFormat(1, WideSourceRange, cross=False, wide=True),
    DescriptorFormat(2, SourceRange, cross=True, wide=False),
    DescriptorFormat(3, WideSourceRange, cross=True, wide=True),
)
FORMATS = {row.number: row for row in _ROWS}
WIDE_FORMATS = tuple(row.number for row in _ROWS if row.wide)
CROSS_FORMATS = tuple(row.number for row in _ROWS if row.cross)
# Its descriptors belong to the Subsystem Local Memory command set. It is named, but not decoded.
MEMORY_FORMAT = 4
_FORMAT_MEANINGS = {row.number: row.meaning for row in _ROWS} | {
    MEMORY_FORMAT: "from Subsystem Local Memory"
}


def format_for(*, cross: bool, wide: bool) -> int:
    """Return the number of the descriptor format that has these properties."""
    return next(row.number for row in _ROWS if (row.cross, row.wide) == (cross, wide))


class Copy(TaggedCommand):
    """The Copy command. `tags`, `lbat` and `lbatm` are for the write side."""

    opcode: int = opcode(Io.COPY)
    sdlba: int = dword(10, "Starting Destination LBA", 63)
    nr: int = dword(12, "Number of Ranges", 7, 0, zero_based("range"))
    format: int = dword(12, "Descriptor Format", 11, 8, choice(_FORMAT_MEANINGS))
    prinfor: int = dword(12, "Protection Information, Read", 15, 12, describe_prinfo, hex=True)
    cetype: int = dword(12, "Command Extension Type", 19, 16)
    dtype: int = dword(12, "Directive Type", 23, 20)
    stcw: bool = dword_flag(12, 24, "Storage Tag Check Write")
    stcr: bool = dword_flag(12, 25, "Storage Tag Check Read")
    prinfow: int = dword(12, "Protection Information, Write", 29, 26, describe_prinfo, hex=True)
    cev: int = dword(13, "Command Extension Value", 15, 0)
    dspec: int = dword(13, "Directive Specific", 31, 16)


def descriptor_layout(format: int, tag_order: TagOrder = "big") -> type[SourceRange]:
    """Return the layout of this format's descriptors.

    Reserved formats get the short layout, so that they can be sent to see them refused.
    """
    layout = FORMATS[format].layout if format in FORMATS else SourceRange
    swapped = layout is WideSourceRange and tag_order != "big"
    return LittleEndianWideSourceRange if swapped else layout


def decode_ranges(copy: Copy, data: bytes, tag_order: TagOrder = "big") -> tuple[SourceRange, ...]:
    """Decode the descriptors that NR counts, as far as `data` holds them."""
    layout = descriptor_layout(copy.format, tag_order)
    return layout.decode_all(data[: (copy.nr + 1) * layout.SIZE])


def source_nsid(copy: Copy, source: SourceRange) -> int:
    return source.snsid if copy.format in CROSS_FORMATS else copy.nsid
