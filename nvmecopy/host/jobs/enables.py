"""Borrowing bits of Host Behavior Support for the length of a job."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from nvmecopy.host.device import Device
from nvmecopy.spec.copy import describe_formats
from nvmecopy.spec.errors import NvmeCopyError


@contextmanager
def formats_enabled(
    device: Device,
    mask: int,
    left_over: int,
    say: Callable[[str], None],
    put_back: Callable[[], None],
) -> Iterator[int]:
    """Set these bits of CDFE by read-modify-write, and clear those that were clear afterwards.

    `left_over` are bits that a killed run set. Yields the bits that will be cleared, and calls
    `put_back` once they are.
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
        if borrowed and _give_back(device, borrowed, say):
            put_back()


def _give_back(device: Device, borrowed: int, say: Callable[[str], None]) -> bool:
    try:
        now = device.behavior()
        device.set_behavior(now.replace(cdfe=now.cdfe & ~borrowed))
    except (NvmeCopyError, KeyboardInterrupt) as error:
        say(f"CDFE could not be put back; check it with 'nvmecopy host-behavior'. {error}".rstrip())
        return False
    say(f"Put CDFE back to {describe_formats(now.cdfe & ~borrowed)}.")
    return True
