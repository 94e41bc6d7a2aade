"""Loopback peers for tests: a listener, and a proxy that delays or damages what passes."""

import queue
import socket
import threading
import time
from contextlib import suppress

from nvmecopy.protocol.fabrics.pdu import Framer
from nvmecopy.transport.tcp.address import parse_url


class Listener:
    """Calls `handle` in a thread for each connection to a free loopback port."""

    def __init__(self):
        self._socket = socket.create_server(("127.0.0.1", 0))
        self.port = self._socket.getsockname()[1]
        self._peers = []
        self._closed = False
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with self._socket:
            while (peer := self._socket.accept()[0]) and not self._closed:
                self.start(self.handle, self.keep(peer))
            peer.close()

    def keep(self, peer):
        peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._peers.append(peer)
        return peer

    def start(self, function, *arguments):
        def run():
            with suppress(OSError):
                function(*arguments)

        threading.Thread(target=run, daemon=True).start()

    def cut(self):
        """End every connection, as a peer that dies would."""
        for peer in self._peers:
            with suppress(OSError):
                peer.shutdown(socket.SHUT_RDWR)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._closed = True
        socket.create_connection(("127.0.0.1", self.port)).close()  # wakes accept
        self.cut()
        for peer in self._peers:
            peer.close()


class Proxy(Listener):
    """`tamper(pdu)` returns the bytes to pass on in place of a PDU, or None to cut them all.

    `delay` is added to each round trip. With `drip`, bytes are passed on one at a time.
    """

    def __init__(self, url, *, tamper=None, delay=0.0, drip=False):
        self._target = parse_url(url)
        self._tamper, self._delay, self._drip = tamper, delay, drip
        super().__init__()
        self.url = str(self._target._replace(host="127.0.0.1", port=self.port))

    def handle(self, host):
        target = self.keep(socket.create_connection(self._target[:2]))
        self.start(self._pump, host, target, 0)
        self._pump(target, host, self._delay)

    def _pump(self, source, sink, delay):
        framer, line = Framer(1 << 24), queue.SimpleQueue()
        if delay:
            self.start(self._deliver, line, sink)
        try:
            while chunk := source.recv(1 << 16):
                if self._tamper:
                    framer.feed(chunk)
                for piece in (
                    map(self._tamper, iter(framer.take, None)) if self._tamper else [chunk]
                ):
                    if piece is None:
                        self.cut()
                    elif delay:
                        line.put((time.monotonic() + delay, piece))
                    else:
                        self._send(sink, piece)
        finally:
            line.put(None)
            time.sleep(delay * 2)
            sink.shutdown(socket.SHUT_WR)

    def _deliver(self, line, sink):
        for due, piece in iter(line.get, None):
            if (wait := due - time.monotonic()) > 0:
                time.sleep(wait)
            self._send(sink, piece)

    def _send(self, sink, piece):
        for at in range(len(piece)) if self._drip else ():
            sink.sendall(piece[at : at + 1])
        if not self._drip:
            sink.sendall(piece)


def until(condition, seconds=10):
    """Wait for what another thread does."""
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it did not happen"
        time.sleep(0.005)
