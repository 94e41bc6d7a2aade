"""The requirement behind each verdict, and the places where the proposals can be read two ways.

A case may fail a controller only by naming one of these rules. Where a text is unclear, the case
expects the likelier reading, and the other one gives a warning that states both.
"""

from __future__ import annotations

from typing import NamedTuple

from nvmecopy.protocol.commands.copy import CROSS_FORMATS, WIDE_FORMATS, format_mask
from nvmecopy.protocol.identify.controller import ELBAS, IdentifyController, Oncs

SIMPLE_COPY = "TP4065a"
ENHANCED_PI = "TP4068c"
CROSS_NAMESPACE = "TP4130a"
PROPOSALS = (SIMPLE_COPY, ENHANCED_PI, CROSS_NAMESPACE)
OCP = "OCP 2.6"  # the Datacenter NVMe SSD Specification
# The lowest values of VER that are later than 1.4, and later than 2.0.
AFTER_1_4 = 0x1_0500
AFTER_2_0 = 0x2_0100


def claimed(controller: IdentifyController) -> tuple[str, ...]:
    """Return the proposals that Identify shows a controller to follow, oldest first."""
    ocfs = controller.ocfs
    new_bits = controller.oncs & (Oncs.NVMCSA | Oncs.NVMAFC)
    if ocfs & format_mask(CROSS_FORMATS) or new_bits or controller.ver >= AFTER_2_0:
        return PROPOSALS
    if ocfs & format_mask(WIDE_FORMATS) or controller.ctratt & ELBAS or controller.ver >= AFTER_1_4:
        return PROPOSALS[:2]
    return PROPOSALS[:1]


class Rule(NamedTuple):
    """A requirement in our words, and the sections that state it, newest first."""

    statement: str
    sections: tuple[str, ...]

    @property
    def source(self) -> str:
        """OCP, or else the oldest proposal that states it. The base's rules came with Copy."""
        for source in (OCP, *PROPOSALS):
            if any(section.startswith(source) for section in self.sections):
                return source
        return SIMPLE_COPY

    def cite(self, proposals: tuple[str, ...]) -> str:
        """Return the newest section that binds a controller which claims these proposals."""
        later = PROPOSALS[len(proposals) :]
        binding = (section for section in self.sections if not section.startswith(later))
        return next(binding, self.sections[-1])


def _rule(statement: str, *sections: str) -> Rule:
    return Rule(statement, sections)


_COMMAND = ("TP4130a 3.2.2", "TP4068c 6.TBD", "TP4065a 6.TBD")
_COMPLETION = ("TP4130a 3.2.2.STBD5", "TP4068c 6.TBD.1", "TP4065a 6.TBD.1")
_CHECKING = ("TP4068c 8.3.1.5", "NVMe 1.4 8.3.1.5")
_WITHIN = ("TP4130a 3.2.2.STBD3", "TP4068c 8.3.1.NEW", "TP4065a 8.3.1.NEW")
_CONTROLLER = ("TP4130a Figure 275", "TP4065a Figure 247")
_PAIRING = "TP4130a 3.2.2.STBD4.2"
_ATOMICITY = "TP4130a 3.2.2.STBD2"
_PIC = "TP4068c Figure X2"

# Identify and features.
ADVERTISING = _rule("ONCS says whether there is Copy, and OCFS in which formats.", *_CONTROLLER)
NVMCSA_SHALL = _rule("NVMCSA is set with format 2h or 3h, and after version 2.0.", _ATOMICITY)
NVMCSA_SHOULD = _rule("A controller with Copy should set NVMCSA.", _CONTROLLER[0])
NONZERO_LIMITS = _rule("MSSRL and MCL are not 0 where there is Copy.", "TP4065a Figure 245")
LEGAL_FORMAT = _rule(
    "A namespace's format has no reserved value, and its metadata has room for its PI.",
    "TP4068c Figure 245",
    "NVMe 1.4 Figure 245",
)
WIDE_GUARDS = _rule(
    "Storage tags and wide guards need ELBAS, and wide guards need blocks of 4 KiB or more.",
    "TP4068c Figure 247 and 8.3.TBD",
)
STS_BOUNDS = _rule("Each guard has a least and a greatest STS.", "TP4068c Figure FIG_ELBAF")
STORAGE_TAGS = _rule("16BPISTS is set if any format has a storage tag or a wide guard.", _PIC)
STCRS = _rule("STCRS is set wherever 16BPISTS is.", _PIC)
FULL_MASK = _rule("With 16BPISTM, the mask of a 16b guard's storage tag is all ones.", _PIC)
PI_LAST = _rule("After version 1.4, the PI-first bits of DPC and DPS are 0.", "TP4068c Figure 245")
CDFE = _rule("CDFE keeps bits 3:2 as they were set, and reads 0 in bits 1:0.", "TP4130a Figure 351")
LBAFEE = _rule("Without LBAFEE, I/O to an extended format is 00Bh.", "TP4068c 5.21.1.22")
SMART = _rule("A Copy counts as one read and one write command.", "TP4065a Figure 194")
ENDURANCE = SMART._replace(sections=("TP4065a Figure 204",))

# The command.
DATA = _rule("The sources go to the destination in their order, and nowhere else.", *_COMMAND)
NSID = _rule(
    "An invalid NSID is 00Bh and an inactive one 002h. FFFFFFFFh should be 002h.",
    "TP4068c 4.2",
    "NVMe 1.4 4.2",
)
SNSID = _rule("An SNSID that is invalid, 0 or FFFFFFFFh is 00Bh; inactive is 002h.", _COMMAND[0])
FORMAT = _rule("A descriptor format that is not supported, or not enabled, is 002h.", *_COMMAND)
GUARD_FORMAT = _rule("A descriptor format that does not fit the guard is 00Bh.", *_COMMAND[:2])
# RAW_NLB does not reach MCL: the text gives the very same sum of NLBs as the blocks written.
LIMITS = _rule("A Copy may reach MSRC, MSSRL and MCL. One that passes any is 183h.", *_COMMAND)
BOUNDS = _rule("An LBA beyond the namespace's size is 080h.", "NVMe Base, LBA Out of Range")
OVERLAP = _rule("In formats 2h and 3h, an overlap is 187h, and nothing else is.", _COMMAND[0])
SHARED_BLOCKS = _rule("In formats 0h and 1h, an overlap leaves data of the sources.", *_COMMAND)
FAST_COPY = _rule("FCO gives 186h only if a copy cannot be fast.", "TP4130a 3.2.2.STBD1")
COMPLETION = _rule(
    "After a failure, Dword 0 is the lowest range not copied, or 0 if nothing was written.",
    *_COMPLETION,
)
ATOMIC = _rule("A write within AWUPF that fails leaves the old data.", _ATOMICITY, "NVMe 1.4 6.4")
UNWRITTEN = _rule(
    "A deallocated source gives what Read gives, and under DULBE is 287h.", "TP4065a 6.7.1.1"
)
UNREADABLE = _rule("A read of an uncorrectable block is 281h.", "NVMe Base, Write Uncorrectable")
PROTECTED = _rule("Write protection stops writes with 020h, and no reads.", "NVMe Base, 020h")
RESERVED = _rule(
    "Under a reservation, sources count as reads and the destination as a write.",
    "TP4130a 5.5",
    "TP4065a 8.8.3",
)
ZONES = _rule(
    "A zone is written at its write pointer, or else 1BCh.", "Zoned Namespace Command Set"
)
RETRY = _rule("DNR says that a command would fail again.", "NVMe Base, Status Field")
SCRATCH = _rule("A Read returns what was written.", "NVMe")

# Protection information.
NO_PI = _rule("Without PI, PRINFO and the tags are ignored.", _WITHIN[0], *_COMMAND[1:])
PRACT = _rule("The two PRACT bits agree, or the Copy is 002h.", *_WITHIN)
HANDLING = _rule(
    "PI passes unchanged under PRACT 0, and is made from the command's tags under PRACT 1.",
    "TP4130a 5.2.2.5",
    *_WITHIN[1:],
)
PAIRING = _rule(
    "Range 0 and PRACT say how PI is handled. A range whose format suits that is copied; any other "
    "is not, and gives 185h. Between namespaces with PI, unequal PRACT is 002h.",
    _PAIRING,
)
CHECKS = _rule(
    "A field is checked if its bit is set, unless the tags escape. Each has its own status.",
    *_CHECKING,
)
INITIAL_TAG = _rule(
    "A Type 1 tag that is not the LBA, or a Type 3 reference tag check, should be 181h. A command "
    "that goes on all the same shall make its checks as usual.",
    *_CHECKING,
)
INSERTION = _rule("A Write with PRACT makes the PI.", "TP4068c 8.3.1.1", "NVMe 1.4 8.3.1.1")
WIDE_TAGS = _rule("A descriptor's 80 bits of tags are checked.", "TP4130a Figure 35", _COMMAND[1])

# OCP's requirements, by their IDs.
OCP_COPY = _rule("The drive has Copy, with descriptor format 0h.", f"{OCP} NVMe-OPT-16")
OCP_RESERVED = _rule("Reserved bits in a command are ignored.", f"{OCP} NVMe-OPT-14")
OCP_EFFECTS = _rule("The drive has the Commands Supported and Effects log.", f"{OCP} STD-LOG-6")
OCP_WRITE_ZEROES = _rule("A Copy ends the zeros of Write Zeroes with DEAC.", f"{OCP} NVMe-IO-6")
OCP_DEALLOCATE = _rule("A Copy ends the zeros of a deallocated block.", f"{OCP} TRIM-2")
OCP_TIMEOUT = _rule("An I/O command at depth 1 takes at most 8 seconds.", f"{OCP} CTO-3")
OCP_MEDIA_ERRORS = _rule(
    "An error that Write Uncorrectable has caused is not counted as a media error.",
    f"{OCP} NVMe-IO-14",
)

# What is unclear. Each text gives the expected reading first.
RAW_NLB = (
    "MSSRL limits the number of blocks, but the rule compares it with NLB, which is 0's based. "
    "Read literally, that allows one block more."
)
WHOSE_MSSRL = (
    "MSSRL may be that of the destination, which the command names, or that of each source."
)
FORMAT_WITHOUT_PI = (
    "Only a guard rules out a descriptor format, so without PI any should work. But each format is "
    "defined for certain guards, so a controller may take only the one that suits the LBA format."
)
SOURCE_GUARD = (
    "Only the destination's guard rules out a descriptor format. But each format is defined for "
    "certain guards, so a controller may refuse one that does not fit a source's."
)
OLD_PRACT = (
    "Before TP4130a, unequal PRACT bits are 002h with no exception. But PRACT is said to count "
    "only where there is PI, so without PI a controller may ignore it."
)
OLD_UNWRITTEN = (
    "Before TP4130a, Deallocated or Unwritten is listed as a media error (287h), and also among "
    "Copy's own statuses (187h)."
)
REFUSED_OVERLAP = (
    "In formats 0h and 1h the text describes an overlap's result, so the Copy succeeds. But hosts "
    "should not send one, so a controller may refuse it."
)
OLD_OVERLAP = (
    "Before TP4130a nothing is said of overlap. The sources' blocks may be expected all the same, "
    "or the result may be undefined."
)
AFTER_FAILURE = (
    "A Copy that fails has copied some data or none, so each block is old or new. But a failed "
    "write larger than AWUPF promises nothing about its blocks."
)
UNKNOWN_WIDTH = (
    "A descriptor format that is not supported is 002h. But to a controller that knows only "
    "32-byte descriptors the data has the wrong length as well, and it may report either fault."
)
FORMATS_WITHOUT_COPY = (
    "OCFS lists the formats that work, so without Copy it is 0. But no sentence says so, and the "
    "field may have no meaning then."
)
NO_DNR = (
    "A clear DNR says that a retry may succeed, which is untrue of this command. But no sentence "
    "tells a controller to set it."
)
