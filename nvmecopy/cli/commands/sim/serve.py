"""`sim serve`."""

from __future__ import annotations

import ipaddress
import shlex
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import click

from nvmecopy.cli.framework.command import command
from nvmecopy.cli.framework.params import number
from nvmecopy.cli.render.output import Output
from nvmecopy.errors import InputError
from nvmecopy.protocol.commands.copy import TagOrder
from nvmecopy.protocol.fabrics.commands import DISCOVERY_NQN, IO_PORT, check_nqn
from nvmecopy.sim.server.settings import DEFAULT_NQN, ServerLog


@command(
    "serve",
    example=["nvmecopy sim serve", "nvmecopy sim serve sim:lab.img --port 0 -v"],
)
@click.argument("device", required=False)
@click.option(
    "--port",
    type=number(16),
    default=IO_PORT,
    help=f"The TCP port; 0 picks a free one. [default: {IO_PORT}]",
)
@click.option(
    "--nqn", default=DEFAULT_NQN, metavar="NQN", show_default=True, help="The subsystem's name."
)
@click.option(
    "--listen", default="127.0.0.1", metavar="ADDRESS", show_default=True, help="Where to listen."
)
@click.option(
    "--allow-host", multiple=True, metavar="NQN", help="Admit only this host. Repeatable."
)
@click.option("-v", "--verbose", is_flag=True, help="Log each command, decoded.")
def serve(
    out: Output,
    device: str | None,
    port: int,
    nqn: str,
    listen: str,
    allow_host: tuple[str, ...],
    verbose: bool,
) -> None:
    """Serve a simulator over NVMe/TCP, until Ctrl-C.

    DEVICE is sim:IMAGE or sim:PROFILE.yaml; without it, a throwaway simulator. Linux attaches it
    with 'nvme connect', as a /dev/nvme node. Each host gets a controller of its own.
    """
    from nvmecopy.cli.commands.sim.image import chosen_simulator
    from nvmecopy.sim.server.fabric import Fabric
    from nvmecopy.sim.server.listener import Server

    if check_nqn(nqn, "--nqn") == DISCOVERY_NQN:
        raise InputError("--nqn: that name is the discovery subsystem's. Choose another.")
    listen = listen.strip("[] ")
    if not listen:
        raise InputError("--listen is empty. Give an address, such as 127.0.0.1 or ::1.")
    hosts = [check_nqn(host, "--allow-host") for host in allow_host]
    with chosen_simulator(device) as subsystem:
        fabric = Fabric(subsystem, nqn, hosts, _Log(out, verbose, subsystem.tag_order))
        with Server(fabric, listen, port) as server, _until_stopped():
            if not subsystem.persistent:
                out.note("Serving a throwaway simulator: what hosts write ends with this process.")
            _announce(out, server.host, server.port, nqn, hosts)
            while True:
                time.sleep(3600)
    out.note("Stopped.")


def _announce(out: Output, host: str, port: int, nqn: str, hosts: list[str]) -> None:
    from nvmecopy.transport.tcp.address import Address

    address = ipaddress.ip_address(host)
    if not address.is_loopback:
        who = "and claims an allowed host NQN " if hosts else ""
        out.warn(
            f"There is no authentication and no encryption. Whoever reaches {host} port {port} "
            f"{who}can read, write and format this simulator."
        )
    if address.is_unspecified:
        host = "::1" if address.version == 6 else "127.0.0.1"
    url = str(Address(host, port, nqn))
    words = ["nvme", "connect", "-t", "tcp", "-a", host, "-s", str(port), "-n", nqn]
    connect = shlex.join(words + ["-q", *hosts[:1]] * bool(hosts))
    out.document({"url": url, "traddr": host, "port": port, "nqn": nqn, "connect": connect})
    out.verbatim(f"{url}\n{connect}")
    sys.stdout.flush()


@contextmanager
def _until_stopped() -> Iterator[None]:
    """Ctrl-C and SIGTERM are how a server ends, so neither is a failure."""
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with suppress(KeyboardInterrupt):
            yield
    finally:
        signal.signal(signal.SIGTERM, before)


class _Log(ServerLog):
    def __init__(self, out: Output, verbose: bool, tag_order: TagOrder) -> None:
        self._out = out
        self._verbose = verbose
        self._tag_order = tag_order
        self._lock = threading.Lock()

    def note(self, text: str) -> None:
        # Hosts must not lose their disk because nobody reads the log any more.
        with self._lock, suppress(OSError):
            self._out.note(text, "")

    def command(self, controller: str, qid: int, sqe: bytes, data: bytes, cqe: bytes) -> None:
        if self._verbose:
            from nvmecopy.capture.interpret import live_record
            from nvmecopy.cli.render.records import summarize

            record = live_record(sqe, not qid, data, cqe=cqe, tag_order=self._tag_order)
            self.note(f"{controller} q{qid} {summarize(record)}")
