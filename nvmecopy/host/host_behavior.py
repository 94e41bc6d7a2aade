"""Changing Host Behavior Support: on request, or for the time of a job."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from nvmecopy.errors import DeviceError, InputError, NvmeCopyError, TransportError
from nvmecopy.host import inventory
from nvmecopy.host.device import Device
from nvmecopy.protocol.commands.copy import CROSS_FORMATS, describe_formats, format_mask
from nvmecopy.protocol.features import HostBehavior
from nvmecopy.text.numbers import parse_number
from nvmecopy.text.wording import quote


def parse_cdfe(text: str) -> int:
    """Turn a list of descriptor formats, such as `2,3` or `none`, into a CDFE mask."""
    if text.strip().lower() == "none":
        return 0
    advice = "List the descriptor formats to enable, as in 2,3, or write none."
    try:
        formats = [parse_number(item) for item in text.split(",")]
    except InputError:
        raise InputError(f"{quote(text)} is not a list of formats. {advice}") from None
    for format in formats:
        if not CROSS_FORMATS[0] <= format < HostBehavior.FIELDS["cdfe"].width:
            cause = "needs no enabling" if format < CROSS_FORMATS[0] else "does not exist"
            raise InputError(f"format {format:X}h {cause}. {advice}")
    return format_mask(formats)


def needing_lbafee(device: Device) -> list[int]:
    """Return the namespaces whose format can be used only while LBAFEE is set."""
    entries = inventory.list_device(device).entries
    return [e.nsid for e in entries if e.namespace and e.namespace.format.needs_lbafee]


def change_behavior(
    device: Device, *, cdfe: int | None, lbafee: bool | None, force: bool = False
) -> tuple[HostBehavior, HostBehavior]:
    """Read, modify, write and read back. Returns the feature before and after."""
    supported = device.controller.copy_formats
    if cdfe and cdfe & ~supported:
        raise InputError(
            f"{device.name} lacks descriptor format {describe_formats(cdfe & ~supported)}. "
            f"It has: {describe_formats(supported)}."
        )
    before = device.behavior()
    changes = {"cdfe": cdfe, "lbafee": lbafee}
    wanted = before.replace(**{key: value for key, value in changes.items() if value is not None})
    if wanted == before:
        return before, before
    # Without LBAFEE, every I/O to these fails, a mounted file system's too.
    cut_off = needing_lbafee(device) if before.lbafee and not wanted.lbafee else []
    with device.transport.claim(writes=cut_off, force=force):
        device.set_behavior(wanted)
    after = device.behavior()
    if (after.cdfe, after.lbafee) != (wanted.cdfe, wanted.lbafee):
        raise NvmeCopyError(
            f"{device.name} accepted the change, yet reports CDFE {describe_formats(after.cdfe)} "
            f"and LBAFEE {after.lbafee}. Check the controller."
        )
    return before, after


@contextmanager
def formats_enabled(
    device: Device,
    mask: int,
    left_over: int,
    say: Callable[[str], None],
    note: Callable[[int], None],
) -> Iterator[None]:
    """Set these bits of CDFE within the block, and afterwards clear those that were clear.

    `left_over` are bits that a killed run set. `note` hears the bits to be cleared before they are
    set, and 0 once they are clear again, so that a journal can keep them through a kill.
    """
    if not mask | left_over:
        yield
        return
    before = device.behavior()
    missing = mask & ~before.cdfe
    borrowed = missing | left_over & before.cdfe
    note(borrowed)
    if missing:
        try:
            device.set_behavior(before.replace(cdfe=before.cdfe | missing))
        except (DeviceError, TransportError) as error:
            if isinstance(error, DeviceError) or not error.sent:
                note(borrowed & ~missing)
            raise
    try:
        if missing:
            say(f"Enabled descriptor format {describe_formats(missing)} in CDFE for this job.")
        yield
    finally:
        if borrowed and _give_back(device, borrowed, say):
            note(0)


def _give_back(device: Device, borrowed: int, say: Callable[[str], None]) -> bool:
    try:
        now = device.behavior()
        device.set_behavior(now.replace(cdfe=now.cdfe & ~borrowed))
    except (NvmeCopyError, KeyboardInterrupt) as error:
        say(f"CDFE could not be put back: see 'nvmecopy host-behavior DEVICE'. {error}".rstrip())
        return False
    say(f"Put CDFE back to {describe_formats(now.cdfe & ~borrowed)}.")
    return True
