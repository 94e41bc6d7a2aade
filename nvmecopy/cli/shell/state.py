"""What the shell keeps from one line to the next."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Self

import click

from nvmecopy.cli.framework.session import Session
from nvmecopy.cli.framework.target import close_device, describe_connection
from nvmecopy.cli.render.output import Output
from nvmecopy.cli.shell.draft import Draft
from nvmecopy.cli.shell.exchanges import Traffic
from nvmecopy.errors import DeviceError, InputError, NvmeCopyError, TransportError
from nvmecopy.host.device import Device
from nvmecopy.protocol.commands.admin import Cns
from nvmecopy.protocol.identify.facts import Namespace
from nvmecopy.transport.base import Options, Request, Response, Transport
from nvmecopy.transport.simulator import SimulatorTransport

_DESCRIBED = 32  # namespaces; each costs a few Identify commands


class _Nowhere(Transport):
    """The transport after a failed `connect`. Without one, commands would pick a default device."""

    name = "(not connected)"

    def __init__(self, advice: str) -> None:
        self.refusal = f"There is no connection. {advice}"

    def execute(self, request: Request) -> Response:
        raise TransportError(self.refusal, sent=False)

    def close(self) -> None:
        pass


class Shell(Session):
    """The session of the shell: its connection, its draft and what it last sent."""

    device: Device

    def __init__(self) -> None:
        super().__init__()
        self.draft = Draft()
        self.last = Traffic()  # of the last line that sent more than housekeeping
        self.lost = False
        self.ended = False
        self.formats: dict[int, str] = {}  # by active NSID, so that typing never waits for a device
        self.device = Device(_Nowhere("Use 'connect DEVICE'."))
        self._held = self.device  # the last that worked; it stays open after `disconnect`
        self._traffic = Traffic()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        close_device(self.out, self._held)

    @property
    def connected(self) -> bool:
        return not isinstance(self.device.transport, _Nowhere)

    @property
    def nsid(self) -> int | None:
        if self.device.nsid is None:
            return self.device.transport.nsid
        return self.device.nsid

    def opened(self, device: Device) -> None:
        device.observers.append(lambda *exchange: self._traffic.add(device, *exchange))

    def default_name(self) -> str:
        if isinstance(self.device.transport, _Nowhere):
            raise TransportError(self.device.transport.refusal, sent=False)
        return self.device.name

    def connect(self, out: Output, name: str, nsid: int | None, options: Options) -> None:
        """Connect to a device. The old connection ends only once the new one works."""
        if self._held.transport.traits.resets_controller and name == self._held.name:
            close_device(out, self._held)  # such a controller takes one connection at a time
        device = Device.open(name, nsid, options)
        try:
            _check_namespace(device)
        except BaseException:
            device.close()
            raise
        old = self._held
        self.options = options
        self.opened(device)
        self._adopt(device)
        close_device(out, old)
        if old.name != device.name:
            self.last = Traffic()
        describe_connection(out, device)

    def reconnect(self, out: Output, nsid: int | None, options: Options) -> None:
        """Connect again to the last device that worked, with its old options and the new ones."""
        held = self._held
        transport = self._held.transport
        nsid = held.nsid if nsid is None else nsid
        if isinstance(transport, SimulatorTransport) and not transport.traits.persistent:
            # Opening it anew would lose its blocks.
            if options != Options():
                raise InputError(f"Options need a new simulator. Use 'connect {held.name}'.")
            if self.lost:
                transport.controller.reset()
            _check_namespace(Device(transport, nsid))
            held.nsid = nsid
            self._adopt(held)
        else:
            self.connect(out, held.name, nsid, self.options_with(options))

    def disconnect(self) -> str:
        """Drop the connection, so that no command takes the old device for the new one."""
        advice = f"Use 'connect DEVICE', or 'connect' alone to go back to {self._held.name}"
        self.device = Device(_Nowhere(advice))
        self.formats = {}
        return advice

    def use(self, nsid: int) -> None:
        self.device.forget()
        self.device.namespace(nsid)
        self.device.nsid = nsid
        self.look()

    def look(self) -> None:
        """Learn the namespaces' formats, as far as the device will tell."""
        self.formats = {}
        with suppress(NvmeCopyError):
            self.formats = dict.fromkeys(self.device.nsids, "")
            for nsid in self.formats.keys() & {self.nsid, *self.device.nsids[:_DESCRIBED]}:
                with suppress(DeviceError, InputError):
                    self.formats[nsid] = _describe_format(self.device.namespace(nsid))

    @contextmanager
    def recording(self, command: str) -> Iterator[Traffic]:
        self._traffic = Traffic(command)
        try:
            yield self._traffic
        finally:
            self._traffic = Traffic()

    def review(self, traffic: Traffic, code: int) -> None:
        """Note what the last line sent, and whether the connection is still there."""
        traffic.end(stopped_by_device=code in (DeviceError.exit_code, TransportError.exit_code))
        if traffic.meant:
            if self.context:
                traffic.tag_order = self.context.params.get("tag_order") or "big"
            self.last = traffic
        if not traffic.recent or traffic.recent[-1].device.name != self.device.name:
            return
        # A refusal by the kernel or a slow command has no completion either.
        suspect = traffic.unanswered and code == TransportError.exit_code
        self.lost = suspect and not self._answers()
        if self.lost:
            self.out.note(f"The connection to {self.device.name} is lost. 'connect' reopens it.")
        elif traffic.reshaped or traffic.command == "list":
            self.device.forget()
            self.look()

    def _answers(self) -> bool:
        try:
            with suppress(DeviceError):
                self.device.identify(Cns.CONTROLLER)
        except TransportError:
            return False
        return True

    def _adopt(self, device: Device) -> None:
        self.device = device
        self._held = device
        self.lost = False
        device.forget()
        self.look()


def _describe_format(namespace: Namespace) -> str:
    if not namespace.has_blocks:
        return "no blocks"
    zoned = ", zoned" if namespace.zone_size else ""
    return f"{namespace.format}{zoned}"


def _check_namespace(device: Device) -> None:
    if device.nsid is not None:
        device.namespace()


def current_shell() -> Shell:
    shell = click.get_current_context().find_object(Shell)
    assert shell is not None
    return shell
