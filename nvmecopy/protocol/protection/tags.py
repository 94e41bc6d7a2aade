"""The tags that a user gave, and the defaults for those that were left out.

Copy, the block commands and the checks of files all take their defaults from here.
"""

from typing import NamedTuple

from nvmecopy.protocol.protection.block_format import BlockFormat
from nvmecopy.protocol.protection.pi import CHECK_APP, CHECK_GUARD, CHECK_REF, Expectation


class GivenTags(NamedTuple):
    """The tags of the first block of a run. None was not given."""

    ref_tag: int | None = None
    storage_tag: int | None = None
    app_tag: int | None = None
    app_tag_mask: int | None = None

    @classmethod
    def of(cls, holder: object) -> "GivenTags":
        """Take the tags from anything that has attributes of these names."""
        return cls(*(getattr(holder, name) for name in cls._fields))

    def mask_for(self, prinfo: int) -> int:
        """Return the application tag's mask. A checked tag without one is meant whole."""
        if self.app_tag_mask is not None:
            return self.app_tag_mask
        return 0xFFFF if self.app_tag is not None and prinfo & CHECK_APP else 0


def first_tags(format: BlockFormat, given: GivenTags, lba: int) -> int:
    """Return the storage and reference tags of the block at `lba`, as one number.

    A reference tag that was not given is the LBA on Type 1 and, as in Linux, on Type 2.
    """
    ref_tag = given.ref_tag
    if ref_tag is None:
        ref_tag = lba & format.ref_mask if format.counts_tags else 0
    return format.pack_tags(given.storage_tag or 0, ref_tag)


def default_checks(
    format: BlockFormat, given: GivenTags, *, type3_ref_tag: bool = True
) -> tuple[int, bool]:
    """Choose PRINFO's checks and the storage tag check: the guard, and every tag that is known.

    The host can check a given reference tag on Type 3, but a controller refuses to. Without
    `type3_ref_tag` that check is dropped.
    """
    prinfo = CHECK_GUARD | (CHECK_APP if given.mask_for(CHECK_APP) else 0)
    known = format.pi_type == 1 or given.ref_tag is not None
    if format.ref_bits and known and (type3_ref_tag or format.pi_type != 3):
        prinfo |= CHECK_REF
    return prinfo, given.storage_tag is not None and format.sts > 0


def sound_pi(format: BlockFormat, given: GivenTags, lba: int) -> Expectation:
    """Return what the host checks, by default, in blocks from `lba` on."""
    prinfo, storage_check = default_checks(format, given)
    tags = first_tags(format, given, lba)
    return Expectation(prinfo, storage_check, tags, given.app_tag or 0, given.mask_for(prinfo))
