"""Borrowing bits of Host Behavior Support for the length of a job."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from nvmecopy.host.device import Device
from nvmecopy.spec.copy import describe_formats
from nvmecopy.spec.errors import NvmeCopyError


@contextmanager
def formats_enabled(device: Device, mask: int, say: Callable[[str], None]) -> Iterator[None]:
    """Set these bits of CDFE by read-modify-write, and clear the same bits afterwards."""
    before = device.behavior() if mask else None
    added = mask & ~before.cdfe if before else 0
    if before is None or not added:
        yield
        return
    device.set_behavior(before.replace(cdfe=before.cdfe | added))
    try:
        say(f"Enabled descriptor format {describe_formats(added)} in CDFE for this job.")
        yield
    finally:
        try:
            now = device.behavior()
            device.set_behavior(now.replace(cdfe=now.cdfe & ~added))
        except NvmeCopyError as error:
            say(f"CDFE could not be put back ({error}) Check it with 'nvmecopy host-behavior'.")
        else:
            say(f"Put CDFE back to {describe_formats(now.cdfe & ~added)}.")
