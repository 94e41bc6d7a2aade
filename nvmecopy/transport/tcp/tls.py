"""The host's side of TLS: the handshake, and a stream over it."""

from __future__ import annotations

import socket
import ssl
from collections.abc import Callable

from nvmecopy.errors import TransportError
from nvmecopy.protocol.fabrics import psk
from nvmecopy.protocol.fabrics.keys import Key
from nvmecopy.transport.tcp.stream import Stream

_WOULD_BLOCK = (ssl.SSLWantReadError, ssl.SSLWantWriteError)
_RECORD = 16 << 10  # the most data in one TLS record


class TlsHost:
    """Finds the kind of PSK that a target takes, and keeps to it for the later queues."""

    def __init__(self, key: Key, hostnqn: str, subnqn: str) -> None:
        self._key = key
        self._nqns = (hostnqn, subnqn)
        self._offers = psk.offers(key, hostnqn, subnqn)

    def connect(self, dial: Callable[[], socket.socket]) -> ssl.SSLSocket:
        """Return a connection whose peer has proved that it has the key."""
        refused = False
        for offer in self._offers:
            try:
                with dial() as plain:  # wrapping takes the connection out of it
                    secured = psk.host_context(offer).wrap_socket(plain)
            except TimeoutError:
                raise TransportError(
                    "the TLS handshake got no answer. Check that the port serves TLS, or raise "
                    "--timeout."
                ) from None
            except OSError as error:
                refused |= "ALERT" in (getattr(error, "reason", None) or "")
            else:
                self._offers = [offer]
                return secured
        hostnqn, subnqn = self._nqns
        if refused:
            raise TransportError(
                f"the target refused the TLS key in {self._key.place}. Check which key it holds "
                f"for the host {hostnqn} and the subsystem {subnqn}, and --hostnqn."
            )
        raise TransportError(
            f"the target did not complete a TLS handshake with the key in {self._key.place}. Check "
            f"that this port has TLS, and this key for the host {hostnqn}."
        )


class TlsStream(Stream):
    """A connection under TLS, where each call moves at most one record."""

    socket: ssl.SSLSocket
    _undrained = False  # OpenSSL may hold more, which the socket does not show

    def wait(self, seconds: float) -> bool:
        return self._undrained or super().wait(seconds)

    def _send(self) -> int:
        unsent = self.unsent
        # A header shares its record with what follows. After a refusal OpenSSL wants the same
        # bytes again, and they stay at the front.
        while len(unsent) > 1 and len(unsent[0]) < _RECORD:
            unsent[:2] = [b"".join(unsent[:2])]
        try:
            return self.socket.send(unsent[0])
        except _WOULD_BLOCK:
            return 0

    def _receive(self, room: memoryview) -> int | None:
        filled = 0
        self._undrained = False
        try:
            while filled < len(room):
                count = self.socket.recv_into(room[filled:])
                if not count:
                    self._undrained = True  # so that the next turn meets the end too
                    return filled
                filled += count
        except _WOULD_BLOCK:
            return filled or None
        except OSError:
            if not filled:  # or first the completions that came before the fault
                raise
        self._undrained = True
        return filled
