"""How a command's handler says no."""

from __future__ import annotations

from collections.abc import Iterable

from nvmecopy.protocol.copy_rules import Violation


class Refusal(Exception):
    """Ends a command with a status. What the command has done so far stays done."""

    def __init__(
        self, code: int, *, dnr: bool = True, lba: int = 0, nsid: int = 0, marked: bool = False
    ) -> None:
        self.code = code
        self.dnr = dnr
        self.lba = lba  # with `nsid`, for the error log
        self.nsid = nsid
        self.marked = marked  # the host made the block unreadable, so it is no media error


def enforce(violations: Iterable[Violation]) -> None:
    """Refuse the command for the first violation that has a status."""
    for violation in violations:
        if violation.status is not None:
            raise Refusal(violation.status)
