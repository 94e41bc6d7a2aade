"""The state that cases change, such as CDFE, DULBE and reservations, and putting it back."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property

from nvmecopy.conform.probe import Change, Condition, ReproLine, Skip, passthru_line
from nvmecopy.errors import DeviceError, NvmeCopyError, TransportError
from nvmecopy.host.device import Device
from nvmecopy.protocol.commands.admin import Feature, GetFeatures, SetFeatures
from nvmecopy.protocol.commands.copy import describe_formats, formats_in
from nvmecopy.protocol.features import DULBE, HostBehavior
from nvmecopy.protocol.identify.facts import Namespace
from nvmecopy.protocol.identify.namespace import DULBE_SUPPORTED
from nvmecopy.protocol.status import Status


class Features:
    """Changes the device's state for the cases, and remembers how to put it back.

    A value is None while a change is under way, so an interrupt cannot hide that change.
    """

    def __init__(self, device: Device, other_host: Callable[[], Device]) -> None:
        self._device, self._other_host = device, other_host
        self.held: Condition | None = None  # one that has begun and has not been undone
        self._cdfe: int | None = None
        self._cdfe_touched = False
        self._refusal: str | None = None
        self._found_recovery: dict[int, int] = {}
        self._recovery: dict[int, int | None] = {}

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
                if isinstance(error, TransportError) and error.sent:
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
        if self.held:
            self._apply(self.held.leave)
            self.held = None

    def _apply(self, change: Change) -> None:
        device = self._other_host() if change.line.other_host else self._device
        status = device.execute(change.request).status
        if not status.ok:
            raise DeviceError(f"{device.name} answered {status}.", status)

    def write_cdfe(self, cdfe: int) -> None:
        """Set CDFE. The controller's refusal raises DeviceError, and the kernel's raises Skip."""
        behavior = (self._found or HostBehavior()).replace(cdfe=cdfe)
        before = self._cdfe if self._cdfe_touched else self.found_cdfe
        touched, self._cdfe_touched, self._cdfe = self._cdfe_touched, True, None
        try:
            self._device.set_behavior(behavior)
        except (DeviceError, TransportError) as error:
            if isinstance(error, TransportError) and error.sent:
                raise
            self._cdfe_touched, self._cdfe = touched, before
            if isinstance(error, DeviceError):
                raise
            self._refusal = f"CDFE cannot be set. {error}"
            raise Skip(self._refusal) from None
        self._cdfe = cdfe

    def need_cdfe(self, cdfe: int) -> None:
        if cdfe == (self._cdfe if self._cdfe_touched else self.found_cdfe):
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
                found = self._device.require(GetFeatures(fid=Feature.ERROR_RECOVERY, nsid=nsid)).dw0
                self._found_recovery[nsid] = self._recovery[nsid] = found
            self._write_recovery(nsid, self._recovery_for(nsid, on))
        except (DeviceError, TransportError) as error:
            if isinstance(error, TransportError) and error.sent:
                raise
            raise Skip(f"DULBE cannot be read or set. {error}") from None

    def steps(
        self, cdfe: int | None, dulbe: bool | None, nsid: int
    ) -> Iterator[tuple[ReproLine, ReproLine]]:
        """Yield, for each feature that has to change, the lines that set it and put it back."""
        if cdfe is not None and cdfe != self.found_cdfe:
            yield _cdfe_line(cdfe), _cdfe_line(self.found_cdfe)._replace(undoes=True)
        found = self._found_recovery.get(nsid)
        if found is not None and (wanted := self._recovery_for(nsid, dulbe)) != found:
            yield _recovery_line(nsid, wanted), _recovery_line(nsid, found)._replace(undoes=True)

    def read_back_steps(self, cdfe: int) -> tuple[ReproLine, ...]:
        """Return the lines that set CDFE and show it. `host-behavior` would drop unused bits."""
        raw = bytes((self._found or HostBehavior()).replace(cdfe=cdfe)).rstrip(b"\0") or b"\0"
        command = SetFeatures(fid=Feature.HOST_BEHAVIOR_SUPPORT)
        write = passthru_line(command, f"--data-len={HostBehavior.SIZE}", "--prefill=0", stdin=raw)
        return (
            write,
            ReproLine("host-behavior", ()),
            _cdfe_line(self.found_cdfe)._replace(undoes=True),
        )

    def restore(self) -> list[str]:
        """Put everything back, and return a sentence for each thing that would not go."""
        troubles = []
        if held := self.held:
            try:
                self._leave()
            except NvmeCopyError as error:
                troubles.append(f"The run could not undo {held.name}. {error}")
        if self._cdfe_touched and self._found and self._cdfe != self._found.cdfe:
            try:
                self._device.set_behavior(self._found)
            except NvmeCopyError as error:
                was = describe_formats(self._found.cdfe)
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
        before = self._recovery[nsid]
        if before == value:
            return
        self._recovery[nsid] = None
        try:
            self._device.require(SetFeatures(fid=Feature.ERROR_RECOVERY, nsid=nsid, cdw11=value))
        except (DeviceError, TransportError) as error:
            if not (isinstance(error, TransportError) and error.sent):
                self._recovery[nsid] = before
            raise
        self._recovery[nsid] = value


def _cdfe_line(cdfe: int) -> ReproLine:
    listed = ",".join(str(format) for format in formats_in(cdfe) if format > 1)
    return ReproLine("host-behavior", (f"--cdfe={listed or 'none'}",))


def _recovery_line(nsid: int, value: int) -> ReproLine:
    return passthru_line(SetFeatures(fid=Feature.ERROR_RECOVERY, nsid=nsid, cdw11=value))
