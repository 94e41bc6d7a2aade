"""The command `sim serve`, which offers a simulator to NVMe/TCP hosts."""

from __future__ import annotations

import ipaddress
import os
import shlex
import signal
import sys
import threading
import time
from contextlib import ExitStack, suppress
from typing import Any

import click

from nvmecopy.capture.interpret import live_record
from nvmecopy.cli.commands.sim.image import chosen_simulator
from nvmecopy.cli.framework.command import command
from nvmecopy.cli.framework.params import number
from nvmecopy.cli.render.output import Output
from nvmecopy.cli.render.record_summary import summarize
from nvmecopy.errors import InputError
from nvmecopy.host.signals import handling
from nvmecopy.protocol.commands.copy import TagOrder
from nvmecopy.protocol.fabrics.auth_messages import GROUPS
from nvmecopy.protocol.fabrics.commands import DISCOVERY_NQN, IO_PORT, check_nqn
from nvmecopy.protocol.fabrics.keys import HASHES, Key
from nvmecopy.sim.server.fabric import Fabric
from nvmecopy.sim.server.listener import Server
from nvmecopy.sim.server.security import Security
from nvmecopy.sim.server.settings import DEFAULT_NQN, ServerLog
from nvmecopy.transport.base import Options
from nvmecopy.transport.tcp.address import Address
from nvmecopy.transport.tcp.key_sources import FLAGS, load_keys, variable_for


@command(
    "serve",
    example=[
        "nvmecopy sim serve",
        "nvmecopy sim serve sim:lab.img --port 0 -v",
        "nvmecopy sim serve --dhchap-secret @host.key --tls-key @tls.key",
    ],
)
@click.argument("device", required=False)
@click.option(
    "--port",
    type=number(16),
    multiple=True,
    help=f"The TCP port; 0 picks a free one. Repeat it for more portals. Default: {IO_PORT}.",
)
@click.option(
    "--nqn", metavar="NQN", help=f"The subsystem's name. Default: the profile's, or {DEFAULT_NQN}."
)
@click.option(
    "--listen", default="127.0.0.1", metavar="ADDRESS", show_default=True, help="Where to listen."
)
@click.option(
    "--allow-host", multiple=True, metavar="NQN", help="Admit only this host. Repeatable."
)
@click.option(
    "--dhchap-secret",
    "--kxchap-secret",
    metavar="@FILE",
    help="Require this DH-HMAC-CHAP secret of hosts.",
)
@click.option(
    "--dhchap-ctrl-secret",
    "--kxchap-ctrl-secret",
    metavar="@FILE",
    help="The secret to prove to hosts.",
)
@click.option(
    "--dhchap-hash", type=click.Choice([*HASHES.values()], False), help="Take only this hash."
)
@click.option(
    "--dhchap-dhgroup",
    type=click.Choice([*GROUPS.values()], False),
    metavar="GROUP",
    help=f"Take only this group: {', '.join(GROUPS.values())}.",
)
@click.option("--tls-key", metavar="@FILE", help="Require TLS with this pre-shared key.")
@click.option("--tls-compat", is_flag=True, help="In doubt, derive keys as nvme-cli 2.13 does.")
@click.option("-v", "--verbose", is_flag=True, help="Log each command, decoded.")
def serve(
    out: Output,
    device: str | None,
    port: tuple[int, ...],
    nqn: str | None,
    listen: str,
    allow_host: tuple[str, ...],
    verbose: bool,
    **security_flags: Any,
) -> None:
    """Serve a simulator over NVMe/TCP, until Ctrl-C.

    DEVICE is sim:IMAGE or sim:PROFILE.yaml; without it, a throwaway simulator. Linux attaches it
    with 'nvme connect', as a /dev/nvme node. Each host gets a controller of its own.
    """

    if nqn is not None and check_nqn(nqn, "--nqn") == DISCOVERY_NQN:
        raise InputError("--nqn: that name is the discovery subsystem's. Choose another.")
    listen = listen.strip("[] ")
    if not listen:
        raise InputError("--listen is empty. Give an address, such as 127.0.0.1 or ::1.")
    hosts = [check_nqn(host, "--allow-host") for host in allow_host]
    security = _security(**security_flags)
    with chosen_simulator(device) as subsystem, ExitStack() as stack:
        log = _Log(out, verbose, subsystem.tag_order)
        fabric = Fabric(subsystem, nqn or subsystem.nqn or DEFAULT_NQN, hosts, log, security)
        servers = [stack.enter_context(Server(fabric, listen, each)) for each in port or [IO_PORT]]
        # Ctrl-C and SIGTERM are how a server ends, so neither is a failure.
        with handling(signal.default_int_handler, signal.SIGTERM), suppress(KeyboardInterrupt):
            if not subsystem.persistent:
                out.note("Serving a throwaway simulator: what hosts write ends with this process.")
            _announce(out, servers[0].host, fabric)
            while True:
                time.sleep(3600)
    out.interruption("Stopped.")


def _security(
    dhchap_hash: str | None, dhchap_dhgroup: str | None, tls_compat: bool, **given: Any
) -> Security:

    keys = load_keys(Options(**given))
    # Whoever gives these means to serve securely, and must not get an open target.
    if (dhchap_hash or dhchap_dhgroup) and not keys.host:
        raise InputError("--dhchap-hash and --dhchap-dhgroup need a secret. Add --dhchap-secret.")
    if tls_compat and not keys.tls:
        raise InputError("--tls-compat needs a key. Add --tls-key.")
    terms = Security().terms
    hashes = [each for each in terms.hashes if dhchap_hash in (None, HASHES[each])]
    groups = [each for each in terms.groups if dhchap_dhgroup in (None, GROUPS[each])]
    return Security(keys, terms._replace(hashes=hashes, groups=groups), tls_compat)


def _announce(out: Output, host: str, fabric: Fabric) -> None:
    """Print each portal's URL, and then the line that attaches the first to Linux."""

    address = ipaddress.ip_address(host)
    port = fabric.ports[0]
    keys = fabric.security.keys
    if not address.is_loopback and not keys.tls:
        who = "and claims an allowed host NQN " if fabric.hosts else ""
        if keys.host:
            out.warn(
                "There is no encryption. Whoever is on the network's path can read and change data."
            )
        else:
            out.warn(
                f"There is no authentication and no encryption. Whoever reaches {host} port "
                f"{port} {who}can read, write and format this simulator."
            )
    if address.is_unspecified:
        host = "::1" if address.version == 6 else "127.0.0.1"
    urls = [str(Address(host, each, fabric.nqn)) for each in fabric.ports]
    words = ["nvme", "connect", "-t", "tcp", "-a", host, "-s", str(port), "-n", fabric.nqn]
    if fabric.hosts:
        words += ["-q", next(iter(fabric.hosts))]
    connect = shlex.join([*words, "--tls"] if keys.tls else words)
    for flag, key in zip(FLAGS, keys, strict=True):
        if key:
            connect += f' {flag} "{_expansion(key, variable_for(flag))}"'
    where = {"url": urls[0], "urls": urls, "traddr": host, "port": port, "nqn": fabric.nqn}
    out.document({**where, "connect": connect})
    out.verbatim("\n".join([*urls, connect]))
    sys.stdout.flush()


def _expansion(key: Key, variable: str) -> str:
    """Return what a shell expands to a key, which itself is never printed."""
    if os.path.isfile(key.path):
        return f"$(cat {shlex.quote(key.path)})"
    return f"${variable}"


class _Log(ServerLog):
    """The log on standard error."""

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
            record = live_record(sqe, not qid, data, cqe=cqe, tag_order=self._tag_order)
            self.note(f"{controller} q{qid} {summarize(record)}")
