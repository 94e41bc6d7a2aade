"""Flush, and Format NVM with its true reach."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from nvmecopy.errors import DeviceError, InputError, NvmeCopyError, TransportError
from nvmecopy.host import inventory
from nvmecopy.host.ana import require_access
from nvmecopy.host.device import Device
from nvmecopy.protocol.commands.admin import FormatNvm
from nvmecopy.protocol.commands.io import Flush
from nvmecopy.protocol.entries import ALL_NAMESPACES
from nvmecopy.protocol.identify.facts import block_format
from nvmecopy.protocol.identify.namespace import IdentifyNamespace, NvmNamespace, flbas
from nvmecopy.protocol.protection.block_format import BlockFormat
from nvmecopy.protocol.status import Code
from nvmecopy.text.wording import describe_nsids

FORMAT_SECONDS = 600  # nvme-cli's default. The kernel's own would abort a slow erase.

_FORMAT_SUPPORTED = 1 << 1  # in OACS
# The bits of FNA.
_FORMAT_ALL = 1
_ERASE_ALL = 2
_CRYPTO_ERASE = 4
_NO_BROADCAST = 8

_SES_CRYPTO = 2  # the Secure Erase Setting for a cryptographic erase
_PI_FIRST_SHIFT = 3  # where DPS says that the PI comes first in the metadata


def flush(device: Device) -> list[int]:
    """Flush the chosen namespace, and return the NSIDs that were flushed.

    FFFFFFFFh flushes each namespace in turn: a broadcast is optional, and Linux sends none.
    """
    everything = device.resolve_nsid() == ALL_NAMESPACES
    nsids = device.nsids if everything else [inventory.active_nsid(device)]
    require_access(device, nsids)
    with device.transport.claim(reads=nsids):
        for nsid in nsids:
            response = device.send(Flush(nsid=nsid))
            if not response.status.ok:
                raise device.failure(Flush(), response, f" of namespace {nsid}")
    return nsids


@contextmanager
def in_doubt(words: str) -> Iterator[None]:
    """Add `words` to an interrupt or a lost command, which leave the outcome unknown."""
    try:
        yield
    except KeyboardInterrupt as interrupt:
        interrupt.add_note(words)
        raise
    except TransportError as error:
        if error.sent:
            error.add_context(after=words)
        raise


class FormatChange(NamedTuple):
    """What a Format NVM does to one namespace."""

    nsid: int
    before: BlockFormat | None  # None where it is unusable
    after: BlockFormat


class Formatting(NamedTuple):
    """A checked Format NVM command, and every namespace that it reaches."""

    command: FormatNvm
    changes: list[FormatChange]

    @property
    def nsids(self) -> list[int]:
        return [change.nsid for change in self.changes]


def formats_all(device: Device, command: FormatNvm) -> bool:
    """Whether this command reaches every namespace, whichever it names."""
    scope = _FORMAT_ALL | (_ERASE_ALL if command.ses else 0)
    return command.nsid == ALL_NAMESPACES or bool(device.controller.fna & scope)


def plan_format(
    device: Device, command: FormatNvm, lbaf: int | None = None, block_size: int | None = None
) -> Formatting:
    """Check a format, and fill in its NSID and LBA format. By default the LBA format stays."""
    everything = device.resolve_nsid() == ALL_NAMESPACES
    command = command.replace(nsid=ALL_NAMESPACES if everything else inventory.active_nsid(device))
    _check_controller(device, command)
    nsids = device.nsids if everything else [command.nsid]
    require_access(device, nsids)
    identities = {nsid: device.identify_namespace(nsid) for nsid in nsids}
    if not identities:
        raise InputError(f"{device.name} has no active namespace to format.")
    if lbaf is None:
        indexes = {_choose_index(n, identify, block_size) for n, identify in identities.items()}
        if len(indexes) > 1:
            raise InputError("The namespaces are in different LBA formats. Choose one with -l.")
        lbaf = indexes.pop()
    command = command.replace(lbaf=lbaf)
    changes = [_change(device, n, identify, command) for n, identify in identities.items()]
    return Formatting(command, changes)


def run_format(device: Device, plan: Formatting, *, force: bool, reset: bool) -> list[str]:
    """Send a planned format, check that it took effect, and return warnings."""
    control = inventory.linux_control(device)
    if reset and control is None:
        raise InputError("-r resets a controller through Linux, and needs its node. Leave it out.")
    doubt = "The format may still run, and the data may be gone. See 'nvmecopy list DEVICE'."
    with device.transport.claim(writes=[plan.command.nsid], force=force), in_doubt(doubt):
        response = device.send(plan.command)
    device.forget()
    if not response.status.ok:
        error = device.failure(plan.command, response)
        extended = any(change.after.needs_lbafee for change in plan.changes)
        if extended and response.status.code in (Code.INVALID_NAMESPACE, Code.INVALID_FORMAT):
            error.hint = "This format needs LBAFEE: see 'nvmecopy host-behavior DEVICE'."
        if len(plan.changes) > 1:
            doubt = "It may have erased some namespaces first: see 'nvmecopy list DEVICE'."
            error.add_context(after=doubt)
        raise error
    stale = control.forget_partitions(plan.nsids) if control else []
    if control and reset:
        with in_doubt("The format itself succeeded."):
            control.reset()
    for change in plan.changes:
        now = _current(device, change.nsid)
        if now and str(now) != str(change.after):
            raise NvmeCopyError(
                f"Format NVM succeeded, yet namespace {change.nsid} reports {now}, not "
                f"{change.after}. Check the controller."
            )
    return [f"Linux still shows {name}. Release it, then run 'partprobe'." for name in stale]


def _check_controller(device: Device, command: FormatNvm) -> None:
    controller = device.controller
    if not controller.oacs & _FORMAT_SUPPORTED:
        raise InputError(f"{device.name} has no Format NVM command (see OACS in 'id-ctrl').")
    if command.ses == _SES_CRYPTO and not controller.fna & _CRYPTO_ERASE:
        raise InputError(f"{device.name} has no cryptographic erase. Use -s 1 to erase user data.")
    if command.nsid == ALL_NAMESPACES:
        if controller.fna & _NO_BROADCAST:
            raise InputError(f"{device.name} formats one namespace at a time. Name one with -n.")
    elif formats_all(device, command) and device.nsids != [command.nsid]:
        action = "format" if controller.fna & _FORMAT_ALL else "erase"
        raise InputError(
            f"{device.name} cannot {action} "
            f"namespace {command.nsid} alone: by its FNA, this would also destroy NSID "
            f"{describe_nsids(set(device.nsids) - {command.nsid})}. "
            "If you mean that, say -n 0xffffffff."
        )


def _choose_index(nsid: int, identify: IdentifyNamespace, block_size: int | None) -> int:
    """Return the LBA format with blocks of this size and no metadata, or else the present one."""
    if block_size is None:
        return identify.format_index
    for index, lbaf in enumerate(identify.lbafs[: identify.format_count]):
        if lbaf.ds and 1 << lbaf.ds == block_size and not lbaf.ms:
            return index
    raise InputError(
        f"Namespace {nsid} has no format of {block_size} bytes without metadata. "
        f"Choose from those in 'nvmecopy id-ns DEVICE -n {nsid}', with -l."
    )


def _change(
    device: Device, nsid: int, identify: IdentifyNamespace, command: FormatNvm
) -> FormatChange:
    """Check the format against one namespace, and work out what it would make of it."""
    index = command.lbaf
    advice = "'nvmecopy id-ns DEVICE' lists the formats and capabilities."
    if index >= identify.format_count or not identify.lbafs[index].ds:
        raise InputError(f"Namespace {nsid} has no LBA format {index}. {advice}")
    if command.pi and not identify.lbafs[index].ms:
        raise InputError(f"LBA format {index} has no metadata to hold PI. {advice}")
    # DPC has a bit for each type, from bit 0 for Type 1.
    if command.pi and not identify.dpc & (1 << (command.pi - 1)):
        raise InputError(f"Namespace {nsid} does not support Type {command.pi} PI. {advice}")
    if identify.write_protected:
        raise InputError(f"Namespace {nsid} is write protected, so it cannot be formatted.")
    future = identify.replace(
        flbas=flbas(index, extended=command.mset), dps=command.pi | (command.pil << _PI_FIRST_SHIFT)
    )
    nvm = device.nvm_namespace(nsid, needed=False) or NvmNamespace()
    return FormatChange(nsid, _current(device, nsid), block_format(nsid, future, nvm))


def _current(device: Device, nsid: int) -> BlockFormat | None:
    """Return the namespace's format, or None if it is unusable, which a format may repair."""
    try:
        return device.block_namespace(nsid).format
    except (InputError, DeviceError):
        return None
