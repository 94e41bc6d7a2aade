"""The two terms of TP4130a, 3.2.2.STBD4.1, stated apart from the simulator's rules on purpose."""

from __future__ import annotations

from nvmecopy.spec.blocks import BlockFormat


def matching(one: BlockFormat, other: BlockFormat) -> bool:
    """Matching namespace formats for copy. How metadata travels on the bus is not among them."""
    names = ["data_size", "metadata_size", "pi_type"]
    if one.pi_type:
        names += ["pi_first", "pifa", "storage_mask", "guard", "qualified", "sts"]
    return all(getattr(one, name) == getattr(other, name) for name in names)


def corresponding(one: BlockFormat, other: BlockFormat) -> bool:
    """Corresponding PI formats for copy: they differ only in having PI."""
    plain, protected = (other, one) if one.pi_type else (one, other)
    return protected.pi_only and not plain.metadata_size and one.data_size == other.data_size
