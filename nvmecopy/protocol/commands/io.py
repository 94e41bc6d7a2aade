"""The I/O commands other than Copy."""

from __future__ import annotations

from nvmecopy.protocol.entries import Command, opcode
from nvmecopy.protocol.opcodes import Io
from nvmecopy.protocol.protection.pi import Expectation, describe_prinfo
from nvmecopy.protocol.wire import Wire, dword, dword_flag, number, scattered, zero_based

MAX_BLOCKS = 0x1_0000  # what a 16-bit, 0's based NLB can say
# The Dataset Management hint of the Reads that look for partitions, or take a journal's samples: a
# one-time read (6h) that may wait (10h). The simulator lets them pass without a trace.
SURVEY_HINT = 0x16


class TaggedCommand(Command):
    """A command that carries protection information tags (TP4068c, Figure FIG_CDWS)."""

    tags: int = scattered(
        "Storage and Reference Tags", (14 * 32, 32), (3 * 32, 32), (2 * 32, 16), hex=True
    )
    lbat: int = dword(15, "Application Tag", 15, 0, hex=True)
    lbatm: int = dword(15, "Application Tag Mask", 31, 16, hex=True)
    fua: bool = dword_flag(12, 30, "Force Unit Access")
    lr: bool = dword_flag(12, 31, "Limited Retry")


class BlockCommand(TaggedCommand):
    """A command on one run of blocks."""

    slba: int = dword(10, "Starting LBA", 63)
    nlb: int = dword(12, "Number of Logical Blocks", 15, 0, zero_based("block"))
    cetype: int = dword(12, "Command Extension Type", 19, 16)
    stc: bool = dword_flag(12, 24, "Storage Tag Check")
    prinfo: int = dword(12, "Protection Information", 29, 26, describe_prinfo, hex=True)

    @property
    def count(self) -> int:
        return self.nlb + 1

    @property
    def expectation(self) -> Expectation:
        """The PI checks that the command asks for."""
        return Expectation(self.prinfo, self.stc, self.tags, self.lbat, self.lbatm)


class Read(BlockCommand):
    """Read, which returns blocks to the host."""

    opcode: int = opcode(Io.READ)
    dsm: int = dword(13, "Dataset Management", 7, 0)


def is_survey_read(sqe: bytes) -> bool:
    """Whether an I/O command is a Read with the survey's hint."""
    return len(sqe) == Read.SIZE and sqe[0] == Io.READ and Read.decode(sqe).dsm == SURVEY_HINT


class Compare(BlockCommand):
    """Compare, which checks stored blocks against the host's."""

    opcode: int = opcode(Io.COMPARE)


class Verify(BlockCommand):
    """Verify, which checks blocks as Read does, but transfers nothing."""

    opcode: int = opcode(Io.VERIFY)


class _Directed(BlockCommand):
    """A block command that can carry a directive."""

    dtype: int = dword(12, "Directive Type", 23, 20)
    dspec: int = dword(13, "Directive Specific", 31, 16)


class Write(_Directed):
    """Write, which stores the host's blocks."""

    opcode: int = opcode(Io.WRITE)
    dsm: int = dword(13, "Dataset Management", 7, 0)


class WriteZeroes(_Directed):
    """Write Zeroes, which transfers no data and may deallocate."""

    opcode: int = opcode(Io.WRITE_ZEROES)
    deac: bool = dword_flag(12, 25, "Deallocate")


class ZoneAppend(_Directed):
    """The Zone Append command. Its `slba` is the zone's first block."""

    opcode: int = opcode(Io.ZONE_APPEND)
    piremap: bool = dword_flag(12, 25, "Protection Information Remap")


class WriteUncorrectable(_Directed):
    """Write Uncorrectable, after which blocks cannot be read until they are written."""

    opcode: int = opcode(Io.WRITE_UNCORRECTABLE)


class Flush(Command):
    """Flush, which makes the writes that have completed durable."""

    opcode: int = opcode(Io.FLUSH)


class DatasetManagement(Command):
    """Dataset Management, which deallocates ranges or gives hints about them."""

    opcode: int = opcode(Io.DATASET_MANAGEMENT)
    nr: int = dword(10, "Number of Ranges", 7, 0, zero_based("range"))
    idr: bool = dword_flag(11, 0, "Integral Dataset for Read")
    idw: bool = dword_flag(11, 1, "Integral Dataset for Write")
    ad: bool = dword_flag(11, 2, "Deallocate")


class DatasetRange(Wire):
    """One range in the data of Dataset Management. Its length is not 0's based."""

    SIZE = 16

    cattr: int = number(0, 4, "Context Attributes")
    llb: int = number(4, 4, "Length in Logical Blocks")
    slba: int = number(8, 8, "Starting LBA")
