"""The state that cases change, such as CDFE, DULBE and reservations, and putting it back."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property

from nvmecopy.conform.probe import Change, Condition, Skip
from nvmecopy.errors import DeviceError, NvmeCopyError, TransportError
from nvmecopy.host.device import Device
from nvmecopy.protocol.commands.admin import Feature, GetFeatures, SetFeatures
from nvmecopy.protocol.commands.copy import describe_formats
from nvmecopy.protocol.features import DULBE, HostBehavior
from nvmecopy.protocol.identify.facts import Namespace
from nvmecopy.protocol.identify.namespace import DULBE_SUPPORTED
from nvmecopy.protocol.status import Status

_Setting = tuple[Feature, int]  # with its NSID
_CDFE: _Setting = (Feature.HOST_BEHAVIOR_SUPPORT, 0)


class Features:
    """Changes the device's state for the cases, and remembers how to put it back."""

    def __init__(self, device: Device, other_host: Callable[[], Device]) -> None:
        self._device = device
        self._other_host = other_host
        self.held: Condition | None = None  # one that has begun and has not been undone
        self._changed: dict[_Setting, int | None] = {}  # None is a value that is not known
        self._refusal: str | None = None
        self._found_recovery: dict[int, int] = {}

    @cached_property
    def _found(self) -> HostBehavior | None:
        return self._device.known_behavior()

    @property
    def found_behavior(self) -> HostBehavior:
        if self._found is None:
            raise Skip("It needs Host Behavior Support, which cannot be read.")
        return self._found

    @property
    def found_cdfe(self) -> int:
        return self.found_behavior.cdfe

    @contextmanager
    def holding(self, condition: Condition | None) -> Iterator[None]:
        """Bring a condition about, and undo it afterwards. If undoing fails, it stays in `held`."""
        if condition is None:
            yield
            return
        try:
            self._enter(condition)
            yield
        finally:
            self._leave()

    def _enter(self, condition: Condition) -> None:
        self.held = condition
        for change in condition.enter:
            try:
                self._apply(change)
            except (DeviceError, TransportError, Skip) as error:
                if isinstance(error, TransportError) and error.lost:
                    raise
                if change is condition.enter[0]:
                    self.held = None
                raise Skip(f"It needs {condition.name}, which cannot be had. {error}") from None
        if condition.control:
            request, status = condition.control
            if self._device.execute(request).status.code != status:
                raise Skip(
                    f"It needs {condition.name} to give a plain Read or Write {Status(status)} too."
                )

    def _leave(self) -> None:
        if self.held and self.held.leave:
            self._apply(self.held.leave)
        self.held = None

    def _apply(self, change: Change) -> None:
        device = self._other_host() if change.other_host else self._device
        status = device.execute(change.request).status
        if not status.ok:
            raise DeviceError(f"{device.name} answered {status}.", status)

    def write_cdfe(self, cdfe: int) -> None:
        """Set CDFE. The controller's refusal raises DeviceError, and the kernel's raises Skip."""
        behavior = self.found_behavior.replace(cdfe=cdfe)
        try:
            with self._changing(_CDFE, cdfe):
                self._device.set_behavior(behavior)
        except TransportError as error:
            if error.sent:
                raise
            self._refusal = f"CDFE cannot be set. {error}"
            raise Skip(self._refusal) from None

    def need_cdfe(self, cdfe: int | None) -> None:
        """Make CDFE this value, or with None leave it as it is."""
        if cdfe is None or cdfe == self._changed.get(_CDFE, self.found_cdfe):
            return
        if self._refusal:
            raise Skip(self._refusal)
        try:
            self.write_cdfe(cdfe)
        except DeviceError as error:
            raise Skip(f"CDFE cannot be set. {error}") from None

    def need_dulbe(self, namespace: Namespace, on: bool | None) -> None:
        """Turn DULBE on or off, or with None put it as it was found."""
        nsid = namespace.nsid
        if not namespace.identify.nsfeat & DULBE_SUPPORTED:
            return
        if on is None and nsid not in self._found_recovery:
            return
        try:
            if nsid not in self._found_recovery:
                command = GetFeatures(fid=Feature.ERROR_RECOVERY, nsid=nsid)
                self._found_recovery[nsid] = self._device.require(command).dw0
            self._write_recovery(nsid, self._recovery_for(nsid, on))
        except (DeviceError, TransportError) as error:
            if error.lost:
                raise
            raise Skip(f"DULBE cannot be read or set. {error}") from None

    def restore(self) -> list[str]:
        """Put everything back, and return a sentence for each thing that would not go."""
        troubles = []
        if held := self.held:
            try:
                self._leave()
            except NvmeCopyError as error:
                troubles.append(f"The run could not undo {held.name}. {error}")
        if _CDFE in self._changed and self._changed[_CDFE] != self.found_cdfe:
            try:
                self._device.set_behavior(self.found_behavior)
            except NvmeCopyError as error:
                was = describe_formats(self.found_cdfe)
                troubles.append(f"CDFE could not be put back to {was}. {error}")
        for nsid, found in self._found_recovery.items():
            try:
                self._write_recovery(nsid, found)
            except NvmeCopyError as error:
                troubles.append(
                    f"Error Recovery of namespace {nsid} could not be put back to {found:#x}. "
                    f"{error}"
                )
        return troubles

    def _recovery_for(self, nsid: int, on: bool | None) -> int:
        found = self._found_recovery[nsid]
        if on is None:
            return found
        return found | DULBE if on else found & ~DULBE

    def _write_recovery(self, nsid: int, value: int) -> None:
        setting = Feature.ERROR_RECOVERY, nsid
        if value != self._changed.get(setting, self._found_recovery[nsid]):
            with self._changing(setting, value):
                self._device.require(SetFeatures(fid=setting[0], nsid=nsid, cdw11=value))

    @contextmanager
    def _changing(self, setting: _Setting, value: int) -> Iterator[None]:
        """Note a change. Until it is done the value is unknown, so no interrupt can hide it."""
        before = self._changed
        self._changed = self._changed | {setting: None}
        try:
            yield
        except (DeviceError, TransportError) as error:
            if not error.lost:
                self._changed = before
            raise
        self._changed[setting] = value
