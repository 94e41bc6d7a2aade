"""Borrowing bits of Host Behavior Support for the length of a job."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from nvmecopy.host.device import Device
from nvmecopy.spec.copy import describe_formats
from nvmecopy.spec.errors import NvmeCopyError


@contextmanager
def formats_enabled(
    device: Device, mask: int, say: Callable[[str], None], left_over: int = 0
) -> Iterator[int]:
    """Set these bits of CDFE by read-modify-write, and clear those that were clear afterwards.

    `left_over` are bits that a killed run set. Yields the bits that will be cleared.
    """
    if not mask | left_over:
        yield 0
        return
    before = device.behavior()
    missing = mask & ~before.cdfe
    borrowed = missing | left_over & before.cdfe
    if missing:
        device.set_behavior(before.replace(cdfe=before.cdfe | missing))
    try:
        if missing:
            say(f"Enabled descriptor format {describe_formats(missing)} in CDFE for this job.")
        yield borrowed
    finally:
        if borrowed:
            say(_give_back(device, borrowed))


def _give_back(device: Device, borrowed: int) -> str:
    try:
        now = device.behavior()
        device.set_behavior(now.replace(cdfe=now.cdfe & ~borrowed))
    except NvmeCopyError as error:
        return f"CDFE could not be put back; check it with 'nvmecopy host-behavior'. {error}"
    return f"Put CDFE back to {describe_formats(now.cdfe & ~borrowed)}."
