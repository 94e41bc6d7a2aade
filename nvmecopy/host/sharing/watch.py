"""Watching the namespaces of a job while it runs.

An NSID is only a number. An array's administrator can remove a namespace and give its number to
another disk, and no command need fail meanwhile. Another host can take a reservation that the
controller's Copy ignores. So a job looks again about once a second, and at once when the controller
sends a notice. What it wrote between the change and that look cannot be prevented, only reported.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Collection
from typing import NamedTuple

from nvmecopy.errors import DeviceError, NvmeCopyError, TransportError
from nvmecopy.host.device import Device
from nvmecopy.host.sharing.reservations import check_reservations
from nvmecopy.protocol.commands.admin import Cns
from nvmecopy.protocol.identify.namespace import (
    NIDT_EUI64,
    NIDT_NGUID,
    NIDT_UUID,
    IdentifyNamespace,
    decode_identifiers,
)
from nvmecopy.protocol.status import Code
from nvmecopy.text.wording import describe_nsids

CHECK_SECONDS = 1.0
IDENTIFIER_NAMES = {NIDT_EUI64: "EUI-64", NIDT_NGUID: "NGUID", NIDT_UUID: "UUID"}


class NamespaceChanged(TransportError):
    """An NSID no longer leads to the namespace that a job was planned for."""

    def __init__(self, message: str) -> None:
        super().__init__(message, sent=False)


class _Known(NamedTuple):
    """A namespace as the job found it."""

    identify: IdentifyNamespace
    identifiers: dict[int, bytes]  # from its descriptor list


class NamespaceWatch:
    """Knows which namespaces a job uses, and checks that it still may."""

    def __init__(
        self,
        device: Device,
        *,
        reads: Collection[int] = (),
        writes: Collection[int] = (),
        say: Callable[[str], None] = lambda _: None,
    ) -> None:
        self._device = device
        self._reads = reads
        self._writes = writes
        self._say = say
        self._known = {
            nsid: _Known(device.namespace(nsid).identify, device.identifiers(nsid))
            for nsid in sorted({*reads, *writes})
        }
        self._notices = 0  # those that came before the last check
        self._checked_at = time.monotonic()
        self._warned = False
        self._change_found = ""  # which stands, even if the namespace comes back

    @property
    def noticed(self) -> bool:
        """Whether the controller has reported a change of namespaces since the last check."""
        return self._device.transport.namespace_notices() != self._notices

    @property
    def due(self) -> bool:
        """Whether to check before sending more."""
        if not self._known:
            return False
        return self.noticed or time.monotonic() - self._checked_at >= CHECK_SECONDS

    def check(self) -> None:
        """Raise NamespaceChanged, or Reserved for another host's reservation."""
        if not self._known:
            return
        self.check_identity()
        unknown = check_reservations(self._device, reads=self._reads, writes=self._writes)
        if unknown and not self._warned:
            self._warned = True
            self._say(
                f"The controller gives no Reservation Report for NSID {describe_nsids(unknown)}, "
                "so another host's reservation would go unseen."
            )

    def check_identity(self) -> None:
        """Raise NamespaceChanged unless each NSID still leads to the same namespace."""
        if not self._known:
            return
        # Counted first, so that a notice that comes during the check calls for another.
        self._notices = self._device.transport.namespace_notices()
        for nsid, known in self._known.items():
            if not self._change_found and (change := self._change(nsid, known)):
                self._change_found = f"Namespace {nsid} of {self._device.name} {change}."
                self._device.forget()
        if self._change_found:
            raise NamespaceChanged(self._change_found)
        self._checked_at = time.monotonic()

    def check_identity_after_failure(self) -> None:
        """Raise NamespaceChanged if that lies behind a failure. The device may not answer now."""
        try:
            self.check_identity()
        except NamespaceChanged:
            raise
        except NvmeCopyError:
            pass

    def _change(self, nsid: int, known: _Known) -> str:
        """Say what has become of a namespace, or return "" if it is the same."""
        before = known.identify
        identifiers = {}
        try:
            now = self._device.identify_namespace(nsid)
            if known.identifiers and now.nsze:
                raw = self._device.identify(Cns.NAMESPACE_DESCRIPTORS, nsid)
                identifiers = decode_identifiers(raw)
        except DeviceError as error:
            if error.status.code != Code.INVALID_NAMESPACE:
                raise
            return "has been removed"
        if not now.nsze:
            return "has been removed"
        old_names = _names(before, known.identifiers)
        new_names = _names(now, identifiers)
        for kind, title in IDENTIFIER_NAMES.items():
            if old_names.get(kind) != new_names.get(kind):
                return f"has been replaced: its {title} has changed"
        if (now.flbas, now.dps) != (before.flbas, before.dps):
            return "has been given another format"
        # A volume may grow while in use. Without identifiers, that looks like another disk.
        if now.nsze < before.nsze or (now.nsze > before.nsze and not old_names):
            return f"has changed its size from {before.nsze} to {now.nsze} blocks"
        return ""


def _names(identify: IdentifyNamespace, identifiers: dict[int, bytes]) -> dict[int, bytes]:
    """Gather the identifiers that a namespace has, from both places that can hold them."""
    both = {NIDT_EUI64: identify.eui64, NIDT_NGUID: identify.nguid, **identifiers}
    return {kind: name for kind, name in both.items() if kind in IDENTIFIER_NAMES and any(name)}
