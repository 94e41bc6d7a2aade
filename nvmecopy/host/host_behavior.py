"""Changing Host Behavior Support: on request, or for the time of a job.

The feature belongs to a controller. Where Linux has several to pick from, it is changed on each
through that controller's own node (`paths.py`).
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from nvmecopy.errors import DeviceError, InputError, NvmeCopyError, TransportError
from nvmecopy.host import inventory
from nvmecopy.host.device import Device
from nvmecopy.host.paths import every_controller
from nvmecopy.protocol.commands.copy import CROSS_FORMATS, describe_formats, format_mask
from nvmecopy.protocol.features import HostBehavior
from nvmecopy.text.numbers import parse_number
from nvmecopy.text.wording import Routine, quote


def parse_cdfe(text: str) -> int:
    """Turn a list of descriptor formats, such as `2,3` or `none`, into a CDFE mask."""
    if text.strip().lower() == "none":
        return 0
    advice = "List the descriptor formats to enable, as in 2,3, or write none."
    try:
        formats = [parse_number(item) for item in text.split(",")]
    except InputError:
        raise InputError(f"{quote(text)} is not a list of formats. {advice}") from None
    return cdfe_mask(formats, advice)


def cdfe_mask(formats: Sequence[int], advice: str) -> int:
    """Turn descriptor formats into a CDFE mask. `advice` ends the refusal of a wrong one."""
    for format in formats:
        if not CROSS_FORMATS[0] <= format < HostBehavior.FIELDS["cdfe"].width:
            cause = "needs no enabling" if format < CROSS_FORMATS[0] else "does not exist"
            raise InputError(f"format {format:X}h {cause}. {advice}")
    return format_mask(formats)


def needing_lbafee(device: Device) -> list[int]:
    """Return the namespaces whose format can be used only while LBAFEE is set."""
    entries = inventory.list_device(device).entries
    namespaces = [entry.namespace for entry in entries if entry.namespace]
    return [namespace.nsid for namespace in namespaces if namespace.format.needs_lbafee]


class BehaviorChange(NamedTuple):
    """The feature of one controller, before and after."""

    controller: str
    before: HostBehavior
    after: HostBehavior


def change_behavior(
    device: Device, *, cdfe: int | None, lbafee: bool | None, force: bool = False
) -> list[BehaviorChange]:
    """Change the feature on the controller that is named, or on all behind a namespace's node."""
    if device.transport.nsid is None:
        return [_change(device, cdfe, lbafee, force)]
    changes: list[BehaviorChange] = []
    with every_controller(device) as controllers:
        try:
            for controller in controllers:
                changes.append(_change(controller, cdfe, lbafee, force))
        except NvmeCopyError as error:
            if changed := [each.controller for each in changes if each.after != each.before]:
                error.add_context(after=f"The change has been made on {', '.join(changed)}.")
            raise
    return changes


def _change(device: Device, cdfe: int | None, lbafee: bool | None, force: bool) -> BehaviorChange:
    """Read, modify, write and read back."""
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
        return BehaviorChange(device.name, before, before)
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
    return BehaviorChange(device.name, before, after)


def refusal_to_enable(device: Device, mask: int) -> DeviceError | TransportError | None:
    """Return the error that setting these bits of CDFE is known to meet. Nothing changes."""
    try:
        with every_controller(device) as controllers:
            lacking = [each for each in controllers if mask & ~each.behavior().cdfe]
    except (DeviceError, TransportError) as error:
        if error.lost:
            raise
        return error
    control = inventory.linux_control(device) if lacking else None
    return control.host_behavior_refusal() if control else None


class _Loan(NamedTuple):
    """What a job does to one controller's CDFE."""

    controller: Device
    found: HostBehavior
    missing: int  # the bits to set
    left_over: int  # the bits that a killed run has set

    @property
    def borrowed(self) -> int:
        """The bits to clear afterwards."""
        return self.missing | self.left_over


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
    set, and 0 once they are clear again, so that a journal can keep them through a kill. It
    keeps one mask for all controllers.
    """
    if not mask | left_over:
        yield
        return
    with every_controller(device) as controllers:
        loans = []
        for controller in controllers:
            found = controller.behavior()
            loans.append(_Loan(controller, found, mask & ~found.cdfe, left_over & found.cdfe))
        note(_union(loan.borrowed for loan in loans))
        _enable(loans, say, note)
        try:
            if missing := _union(loan.missing for loan in loans):
                where = f" of {len(loans)} controllers" if len(loans) > 1 else ""
                formats = describe_formats(missing)
                say(Routine(f"Enabled descriptor format {formats} in CDFE{where} for this job."))
            yield
        finally:
            if any(loan.borrowed for loan in loans) and _give_back(loans, say):
                note(0)


def _enable(
    loans: Sequence[_Loan], say: Callable[[str], None], note: Callable[[int], None]
) -> None:
    """Set the missing bits on every controller, or after a failure on none."""
    for index, loan in enumerate(loans):
        if not loan.missing:
            continue
        try:
            loan.controller.set_behavior(loan.found.replace(cdfe=loan.found.cdfe | loan.missing))
        except (DeviceError, TransportError) as error:
            if _give_back(loans[:index], say) and not error.lost:
                note(_union(each.left_over for each in loans[index:]))
            raise
        except KeyboardInterrupt:
            _give_back(loans[: index + 1], say)
            raise


def _give_back(loans: Sequence[_Loan], say: Callable[[str], None]) -> bool:
    """Clear the borrowed bits on each controller, and return whether that worked on all."""
    values = set()
    all_cleared = True
    for loan in loans:
        if not loan.borrowed:
            continue
        try:
            now = loan.controller.behavior()
            loan.controller.set_behavior(now.replace(cdfe=now.cdfe & ~loan.borrowed))
            values.add(now.cdfe & ~loan.borrowed)
        except (NvmeCopyError, KeyboardInterrupt) as error:
            all_cleared = False
            advice = "see 'nvmecopy host-behavior DEVICE'"
            say(f"CDFE could not be put back: {advice}. {error}".rstrip())
    if values and all_cleared:
        restored = " and to ".join(map(describe_formats, sorted(values)))
        say(Routine(f"Put CDFE back to {restored}."))
    return all_cleared


def _union(masks: Iterable[int]) -> int:
    union = 0
    for mask in masks:
        union |= mask
    return union
