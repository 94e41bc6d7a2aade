"""The format of a logical block: its sizes, and where its protection information lies."""

from collections.abc import Sequence
from typing import NamedTuple

from nvmecopy.errors import InputError
from nvmecopy.protocol.protection.guard import GUARDS


class Blocks(NamedTuple):
    """Consecutive blocks, with their metadata apart however it travels."""

    data: bytes
    metadata: bytes = b""

    @classmethod
    def join(cls, parts: Sequence["Blocks"]) -> "Blocks":
        """Return the parts as one run. A single part is not copied."""
        if len(parts) == 1:
            return parts[0]
        return cls(b"".join([p.data for p in parts]), b"".join([p.metadata for p in parts]))

    def cut(self, format: "BlockFormat", first: int, count: int = 1) -> "Blocks":
        """Return `count` of the blocks, from the one at index `first` on."""
        data = format.data_size
        metadata = format.metadata_size
        end = first + count
        return Blocks(
            self.data[first * data : end * data], self.metadata[first * metadata : end * metadata]
        )


class BlockFormat(NamedTuple):
    """The layout of each logical block of a namespace."""

    data_size: int = 512
    metadata_size: int = 0
    pi_type: int = 0  # 0 is no protection information
    guard: int = 16
    sts: int = 0
    pi_first: bool = False
    extended: bool = False  # metadata travels at the end of each block
    lbstm: int = (1 << 64) - 1
    pifa: int = 0
    qualified: bool = False  # PIF is 3, and the guard comes from QPIF

    @property
    def pi_size(self) -> int:
        return GUARDS[self.guard].pi_size if self.pi_type else 0

    @property
    def stride(self) -> int:
        """The bytes of one block with its metadata."""
        return self.data_size + self.metadata_size

    @property
    def pi_offset(self) -> int:
        """Where the PI starts in the metadata. The guard covers the metadata before it."""
        return 0 if self.pi_first else self.metadata_size - self.pi_size

    @property
    def pi_only(self) -> bool:
        """Whether the metadata is PI and nothing else."""
        return bool(self.pi_type) and self.metadata_size == self.pi_size

    @property
    def wide(self) -> bool:
        """Whether Copy needs descriptor format 1h or 3h."""
        return bool(self.pi_type) and GUARDS[self.guard].wide

    @property
    def needs_lbafee(self) -> bool:
        return bool(self.pi_type) and (GUARDS[self.guard].wide or self.sts > 0)

    @property
    def linux_checks_lbas(self) -> bool:
        """Whether Linux fails a read unless each reference tag is the block's LBA.

        It does so on Type 2 as on Type 1, but uses no PI in a format with storage tags.
        """
        return self.pi_type in (1, 2) and not self.sts

    @property
    def counts_tags(self) -> bool:
        """Whether the reference tag goes up by one with each block."""
        return self.pi_type in (1, 2)

    @property
    def tag_bits(self) -> int:
        return GUARDS[self.guard].tag_bits

    @property
    def ref_bits(self) -> int:
        return self.tag_bits - self.sts

    @property
    def ref_mask(self) -> int:
        return (1 << self.ref_bits) - 1

    @property
    def storage_mask(self) -> int:
        """The bits of the storage tag that a check compares."""
        return self.lbstm & (1 << self.sts) - 1

    def pack_tags(self, storage_tag: int, ref_tag: int) -> int:
        """Return the one number that carries both tags, or refuse a tag that does not fit."""
        for name, value, width in (
            ("storage", storage_tag, self.sts),
            ("reference", ref_tag, self.ref_bits),
        ):
            if value >> width:
                advice = f"The largest is {(1 << width) - 1:#x}." if width else "Leave it out."
                raise InputError(
                    f"the {name} tag {value:#x} does not fit: the {self.guard}b guard with STS "
                    f"{self.sts} gives it {width} bits. {advice}"
                )
        return storage_tag << self.ref_bits | ref_tag

    def split_tags(self, tags: int) -> tuple[int, int]:
        """Return the storage and reference tags. Bits above the format's space are ignored."""
        return tags >> self.ref_bits & (1 << self.sts) - 1, tags & self.ref_mask

    def advance_tags(self, tags: int, blocks: int) -> int:
        """Return the tags `blocks` further on. The reference tag rolls over without carrying."""
        if not self.counts_tags:
            return tags
        mask = self.ref_mask
        return tags & ~mask | (tags + blocks) & mask

    def metadata_transferred(self, pract: bool) -> int:
        """Return the bytes of each block's metadata that cross the bus in a Read or Write."""
        return 0 if pract and self.pi_only else self.metadata_size

    def fault(self) -> str | None:
        """Say why no namespace can have this format (TP4068c, 8.3.TBD), if so."""
        if not self.pi_type:
            return None
        if self.pi_type > 3:
            return f"protection Type {self.pi_type} is reserved; there are Types 1, 2 and 3"
        low, high = GUARDS[self.guard].sts_limits
        if not low <= self.sts <= high:
            return f"the {self.guard}b guard takes an STS of {low} to {high}, not {self.sts}"
        if self.metadata_size < self.pi_size:
            return (
                f"the {self.guard}b guard needs {self.pi_size} bytes of metadata or more, "
                f"not {self.metadata_size}"
            )
        return None

    def describe_size(self) -> str:
        if not self.metadata_size:
            return str(self.data_size)
        return f"{self.data_size}+{self.metadata_size}{' extended' if self.extended else ''}"

    def describe_protection(self) -> str:
        if not self.pi_type:
            return "no PI"
        parts = [f"Type {self.pi_type}", f"{self.guard}b guard"]
        if self.sts:
            parts.append(f"STS {self.sts}")
        if self.pi_first and not self.pi_only:
            parts.append("PI first")
        return ", ".join(parts)

    def __str__(self) -> str:
        return f"{self.describe_size()}, {self.describe_protection()}"


def pieces(raw: bytes, size: int) -> list[bytes]:
    """Cut `raw` into pieces of `size` bytes."""
    return [raw[at : at + size] for at in range(0, len(raw), size)]


def interleave(format: BlockFormat, blocks: Blocks) -> bytes:
    """Return extended blocks: each block's data, then its metadata."""
    if not blocks.metadata:
        return blocks.data
    pairs = zip(
        pieces(blocks.data, format.data_size),
        pieces(blocks.metadata, format.metadata_size),
        strict=True,
    )
    return b"".join([part for pair in pairs for part in pair])


def separate(format: BlockFormat, extended: bytes) -> Blocks:
    """Take extended blocks apart into their data and their metadata."""
    if not format.metadata_size:
        return Blocks(extended)
    size = format.data_size
    stride = format.stride
    view = memoryview(extended)
    starts = range(0, len(extended), stride)
    return Blocks(
        b"".join([view[at : at + size] for at in starts]),
        b"".join([view[at + size : at + stride] for at in starts]),
    )
