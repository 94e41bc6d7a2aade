"""A simulator served on a free loopback port."""

import subprocess
import sys
from contextlib import closing, contextmanager

from nvmecopy.sim.server.fabric import Fabric
from nvmecopy.sim.server.listener import Server
from nvmecopy.sim.server.security import Security
from nvmecopy.sim.server.settings import DEFAULT_NQN, ServerLog
from nvmecopy.sim.subsystem import open_subsystem
from nvmecopy.transport.base import Options
from nvmecopy.transport.tcp.address import Address
from nvmecopy.transport.tcp.key_sources import load_keys


class Notes(ServerLog):
    def __init__(self):
        self.notes = []

    def note(self, text):
        self.notes.append(text)


@contextmanager
def serving(name="", *, host="127.0.0.1", nqn=DEFAULT_NQN, hosts=(), security=None):
    """In this process. `name` is what follows "sim:". The server has `.url` and `.notes`."""
    log = Notes()
    with (
        closing(open_subsystem(str(name))) as subsystem,
        Server(Fabric(subsystem, nqn, hosts, log, security), host, 0) as server,
    ):
        server.url, server.notes = str(Address(host, server.port, nqn)), log.notes
        yield server


@contextmanager
def secured(host=None, controller=None, tls=None, *, name="", **settings):
    """Like `serving`, with keys given as text. The server has them as `.keys`."""
    keys = load_keys(Options(dhchap_secret=host, dhchap_ctrl_secret=controller, tls_key=tls))
    with serving(name, security=Security(keys, **settings)) as server:
        server.keys = keys
        yield server


@contextmanager
def serving_apart(*arguments):
    """`sim serve` in a process of its own, which has `.first_line`: the URL."""
    command = [
        sys.executable,
        "-m",
        "nvmecopy",
        "sim",
        "serve",
        "--port",
        "0",
        *map(str, arguments),
    ]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, text=True, **pipes) as process:
        try:
            process.first_line = process.stdout.readline().strip()
            yield process
        finally:
            process.terminate()
