"""The host's side of TLS: the handshake, and a stream over it."""

from __future__ import annotations

import socket
import time
from collections.abc import Callable

from nvmecopy.errors import TransportError
from nvmecopy.protocol.fabrics import psk
from nvmecopy.protocol.fabrics.keys import Key
from nvmecopy.protocol.fabrics.tls import RECORD_SIZE, HostSession, TlsError
from nvmecopy.transport.interrupt import HeldInterrupt
from nvmecopy.transport.tcp.stream import Stream

_CHUNK = 1 << 18  # bytes taken from the socket at once


class TlsHost:
    """Finds the kind of PSK that a target takes, and keeps to it for the later queues."""

    def __init__(self, key: Key, hostnqn: str, subnqn: str) -> None:
        self._key = key
        self._nqns = (hostnqn, subnqn)
        hashes = dict.fromkeys([psk.hash_of(key), "sha256"])  # the second is for tlshd 1.0
        psks = psk.offers(key, hostnqn, subnqn)
        self._offers = [(each, hash_name) for hash_name in hashes for each in psks]

    def connect(self, dial: Callable[[], socket.socket], timeout: float) -> TlsStream:
        """Return a connection whose peer has proved that it has the key."""
        refused = False
        for offer, hash_name in self._offers:
            connection = dial()
            try:
                secured = _shake_hands(connection, HostSession(offer, hash_name), timeout)
            except TimeoutError:
                raise TransportError(
                    "the TLS handshake got no answer. Check that the port serves TLS, or raise "
                    "--timeout."
                ) from None
            except OSError as error:
                refused |= isinstance(error, TlsError) and "alert" in str(error)
            else:
                self._offers = [(offer, hash_name)]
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


def _shake_hands(connection: socket.socket, session: HostSession, timeout: float) -> TlsStream:
    """Secure a connection, or close it and raise OSError."""
    deadline = time.monotonic() + timeout
    try:
        arrived = b""
        while True:
            with HeldInterrupt():  # Ctrl-C would be lost within a callback from OpenSSL
                early = session.decrypt(arrived)
            connection.sendall(session.outgoing())
            if session.established:
                return TlsStream(connection, session, early)
            connection.settimeout(max(deadline - time.monotonic(), 0.001))
            arrived = connection.recv(_CHUNK)
            if not arrived:
                raise ConnectionResetError
    except BaseException:
        connection.close()
        raise


class TlsStream(Stream):
    """A connection under TLS.

    Data counts as written when the system has taken its whole record, because the target can
    decrypt no part of a record before that.
    """

    def __init__(self, connection: socket.socket, session: HostSession, early: bytes) -> None:
        """`early` is any data that came with the end of the handshake."""
        super().__init__(connection)
        self._session = session
        self._decrypted = memoryview(early)  # not yet moved to `received`
        self._record = memoryview(b"")  # what is left to send of the record under way
        self._record_data = 0  # how many bytes from the front of `unsent` that record holds

    def wait(self, seconds: float) -> bool:
        # The socket does not show what has been taken from it already.
        if self._decrypted or self._session.ended:
            return True
        return super().wait(seconds)

    def _send(self) -> int:
        if not self._record:
            self._encrypt_record()
        try:
            self._record = self._record[self.socket.send(self._record) :]
        except BlockingIOError:
            return 0
        return 0 if self._record else self._record_data

    def _encrypt_record(self) -> None:
        data = bytearray()
        for part in self.unsent:
            data += memoryview(part)[: RECORD_SIZE - len(data)]
            if len(data) == RECORD_SIZE:
                break
        self._session.encrypt(bytes(data))
        self._record = memoryview(self._session.outgoing())
        self._record_data = len(data)

    def _receive(self, room: memoryview) -> int | None:
        if not self._decrypted:
            if self._session.ended:
                self._session.check()
                return 0
            try:
                arrived = self.socket.recv(_CHUNK)
            except BlockingIOError:
                return None
            if not arrived:
                return 0
            self._decrypted = memoryview(self._session.decrypt(arrived))
        count = min(len(room), len(self._decrypted))
        room[:count] = self._decrypted[:count]
        self._decrypted = self._decrypted[count:]
        return count or None
