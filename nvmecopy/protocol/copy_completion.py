"""What a failed Copy's completion says about its destination (TP4130a, 3.2.2.STBD5)."""

from __future__ import annotations

from collections.abc import Sequence

from nvmecopy.protocol.commands.copy import SourceRange
from nvmecopy.protocol.status import PATH_RELATED, Status


def failed_range(ranges: Sequence[SourceRange], status: Status, dw0: int) -> int | None:
    """Return the lowest range that was not copied, or None when Dword 0 cannot be believed."""
    return dw0 if dw0 < len(ranges) and status.sct != PATH_RELATED else None


def blocks_done(ranges: Sequence[SourceRange], status: Status, dw0: int) -> int:
    """Return how many of the destination's first blocks are certainly written.

    The rest are uncertain, even when Dword 0 is 0: ranges may complete in any order.
    """
    done = len(ranges) if status.ok else failed_range(ranges, status, dw0) or 0
    return sum(source.count for source in ranges[:done])
