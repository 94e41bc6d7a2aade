"""The listening socket, which gives each connection a thread."""

from __future__ import annotations

import errno
import selectors
import socket
import threading
import time
from typing import Self

from nvmecopy.errors import TransportError
from nvmecopy.sim.server.connection import Connection
from nvmecopy.sim.server.fabric import Fabric
from nvmecopy.text.wording import quote

MAX_CONNECTIONS = 512
_ADVICE = {
    errno.EADDRINUSE: "Choose another --port, or --port 0 for any free one.",
    errno.EACCES: "Choose a --port above 1023.",
}


class Server:
    """One portal of a fabric. It listens from the moment that it is made, until `close`."""

    def __init__(self, fabric: Fabric, host: str, port: int) -> None:
        self.fabric = fabric
        try:
            family, _, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
            self._listener = socket.create_server(address, family=family)
        except (OSError, UnicodeError) as error:
            cause = str(getattr(error, "strerror", error)).partition(" (while")[0]
            number = getattr(error, "errno", 0)
            advice = _ADVICE.get(number, "Give --listen one of this machine's.")
            raise TransportError(
                f"Cannot listen on the address {quote(host)}, port {port}: {cause}. {advice}",
                sent=False,
            ) from None
        self._listener.setblocking(False)
        self.host, self.port = self._listener.getsockname()[:2]
        fabric.ports.append(self.port)
        self._threads: dict[Connection, threading.Thread] = {}
        # Closing one end makes the other readable, which wakes the thread that accepts.
        self._stop, self._stopped = socket.socketpair()
        self._acceptor = threading.Thread(target=self._accept, name="target-accept", daemon=True)
        self._acceptor.start()

    def close(self) -> None:
        """Drop every host. On return no command is running, so the subsystem may be closed."""
        self._stop.close()
        self._acceptor.join()
        self._listener.close()
        self._stopped.close()
        threads = self._threads.copy()
        for connection in threads:
            connection.drop()
        self.fabric.drop_all()
        for thread in threads.values():
            thread.join()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _accept(self) -> None:
        with selectors.DefaultSelector() as selector:
            selector.register(self._listener, selectors.EVENT_READ)
            selector.register(self._stopped, selectors.EVENT_READ)
            while all(key.fileobj is self._listener for key, _ in selector.select()):
                try:
                    self._admit(self._listener.accept()[0])
                except OSError:
                    time.sleep(0.05)  # the peer has gone already, or we are out of descriptors

    def _admit(self, peer: socket.socket) -> None:
        if len(self._threads) >= MAX_CONNECTIONS:
            peer.close()
            self.fabric.log.note(f"Refused a connection: {MAX_CONNECTIONS} are open.")
            return
        try:
            connection = Connection(peer, self.fabric)
        except OSError:
            peer.close()
            raise
        thread = threading.Thread(target=self._serve, args=[connection], name="target", daemon=True)
        self._threads[connection] = thread
        try:
            thread.start()
        except RuntimeError:
            del self._threads[connection]
            peer.close()
            self.fabric.log.note("Refused a connection: no more threads can be started.")

    def _serve(self, connection: Connection) -> None:
        try:
            connection.serve()
        finally:
            del self._threads[connection]
