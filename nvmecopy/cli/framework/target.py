"""The DEVICE argument, and the flags that say how to connect to it."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from nvmecopy.cli.framework.params import Callback, Heading, number
from nvmecopy.cli.framework.session import Session
from nvmecopy.cli.render.output import Output
from nvmecopy.errors import InputError
from nvmecopy.host.device import Device
from nvmecopy.text.wording import Routine
from nvmecopy.transport.base import KEY_OPTIONS, Options


class Target:
    """The device that the command line names. It is not opened until the input has been read."""

    def __init__(self, session: Session, name: str | None, nsid: int | None, options: Options):
        self.session = session
        self.name = name
        self.nsid = nsid
        self.options = options

    @contextmanager
    def open(self, *, timeout: float | None = None) -> Iterator[Device]:
        """Open the device, with -n as its namespace. `timeout` is the default of --timeout."""
        shared = self.session.device
        name = self.name
        nsid = self.nsid
        options = self.options
        if shared is not None and name not in (None, shared.name):
            shared = None
        if shared is not None and timeout and shared.transport.traits.kernel_node:
            # Linux resets a controller that overruns. A second handle on its node costs nothing.
            name = shared.name
            nsid = shared.nsid if nsid is None else nsid
            shared = None
            timeout = self.session.options.timeout or timeout
        if shared is not None:
            for key in KEY_OPTIONS:
                if getattr(options, key) not in (None, getattr(self.session.options, key)):
                    raise InputError(
                        f"The connection is open already, so --{key.replace('_', '-')} would go "
                        "unused. Give it to 'connect'."
                    )
            if options != Options():
                self.session.out.warn(
                    "The connection is open already, so its options are ignored here. "
                    "Give them to 'connect'."
                )
            shared.forget()
            chosen = shared.nsid
            shared.nsid = chosen if nsid is None else nsid
            try:
                yield shared
            finally:
                shared.nsid = chosen
            return
        options = options._replace(timeout=options.timeout or timeout)
        device = Device.open(name or "sim:", nsid, options)
        try:
            self.session.opened(device)
            describe_connection(self.session.out, device)
            yield device
        finally:
            close_device(self.session.out, device)


def close_device(out: Output, device: Device) -> None:
    """Close a device, and warn once if that went wrong."""
    before = device.transport.close_warning
    device.close()
    if device.transport.close_warning != before:
        out.warn(device.transport.close_warning)


def describe_connection(out: Output, device: Device) -> None:
    """Say what a user should know about a device that has just been opened."""
    traits = device.transport.traits
    if not traits.persistent:
        out.note("Using a throwaway simulator: no real device is touched.")
    for note in traits.notes:
        out.note(Routine(note))
    for warning in traits.warnings:
        out.warn(warning)


def connection_options(function: Callback) -> Callback:
    """Gather the flags that shape a connection into the argument `options`."""
    option = Heading.CONNECTION.option

    @option("--timeout", type=number(32), metavar="MS", help="Milliseconds to wait for a command.")
    @option("--hostnqn", metavar="NQN", help="NVMe/TCP: the host's NQN.")
    @option("--hostid", metavar="UUID", help="NVMe/TCP: the host's identifier.")
    @option("--hdr-digest", "header_digest", is_flag=True, help="NVMe/TCP: use header digests.")
    @option("--data-digest", is_flag=True, help="NVMe/TCP: use data digests.")
    @option(
        "--dhchap-secret",
        "--kxchap-secret",
        metavar="@FILE",
        help="NVMe/TCP: the host's DH-HMAC-CHAP secret.",
    )
    @option(
        "--dhchap-ctrl-secret",
        "--kxchap-ctrl-secret",
        metavar="@FILE",
        help="NVMe/TCP: the secret to ask of the target.",
    )
    @option("--tls-key", metavar="@FILE", help="NVMe/TCP: the key for TLS.")
    @functools.wraps(function)
    def run(out: Output, timeout: int | None, **values: Any) -> int | None:
        given = {name: values.pop(name) for name in Options._fields if name != "timeout"}
        options = Options(timeout / 1000 if timeout else None, **given)
        return function(out, options=options, **values)

    return run


def on_device(function: Callback) -> Callback:
    """Add DEVICE, -n and the connection's flags. The function takes `out`, then a Target."""

    @click.argument("device", required=False)
    @Heading.FIRST.option(
        "-n", "--namespace-id", type=number(32), metavar="NSID", help="The namespace."
    )
    @functools.wraps(function)
    def run(
        out: Output, device: str | None, namespace_id: int | None, options: Options, **values: Any
    ) -> int | None:
        session = click.get_current_context().ensure_object(Session)
        if device == "":
            # An unset shell variable must not quietly select the simulator or another disk.
            raise InputError("DEVICE is empty. Name a device, or write sim: for the simulator.")
        if device == "DEVICE":
            raise InputError(
                "Put the device's name in place of DEVICE. In the shell, leave it out."
            )
        if device is None and session.device is None:
            device = session.default_name()
        return function(out, Target(session, device, namespace_id, options), **values)

    return connection_options(run)
