"""One end of a TLS 1.3 connection with a pre-shared key. No I/O: OpenSSL works on memory.

Give `decrypt` whatever arrives, and send whatever `outgoing` returns. The handshake happens along
the way. Neither end has or accepts a certificate, so only the key can complete it.

A key goes with the cipher suites of its own hash. The exception is Linux's tlshd 1.0, which does
the handshake of a SHA-384 key with SHA-256. Both ends here can meet it.
"""

from __future__ import annotations

import ctypes
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

from nvmecopy.protocol.fabrics import libssl
from nvmecopy.protocol.fabrics.keys import Key
from nvmecopy.protocol.fabrics.psk import Psk, hash_of

RECORD_SIZE = 16 << 10  # the most data in one TLS record
_SHA256_SIZE = 32


class _Suites(NamedTuple):
    """The cipher suites of one hash."""

    names: bytes  # as OpenSSL lists them; the first is the one that NVMe/TCP prescribes
    first_code: bytes  # as it goes on the wire


_SUITES = {
    "sha256": _Suites(b"TLS_AES_128_GCM_SHA256:TLS_CHACHA20_POLY1305_SHA256", b"\x13\x01"),
    "sha384": _Suites(b"TLS_AES_256_GCM_SHA384", b"\x13\x02"),
}


class TlsError(OSError):
    """TLS failed, and the connection is of no more use. The message is OpenSSL's reason."""


class TlsSession:
    """What a host's end and a target's have in common. One thread at a time may use it."""

    def __init__(self, hash_name: str) -> None:
        self.ended = False  # no more data will come, because the peer said so or TLS failed
        self._lib = libssl.load()
        self._suites = _SUITES[hash_name]
        self._record = ctypes.create_string_buffer(RECORD_SIZE)
        self._failure: TlsError | None = None
        lib = self._lib
        context = self._require(lib.SSL_CTX_new(lib.TLS_method()))
        self._ssl = self._require(lib.SSL_new(context))
        lib.SSL_CTX_free(context)  # the connection keeps it alive
        # Not at exit, when a thread may still be using the connection.
        weakref.finalize(self, lib.SSL_free, self._ssl).atexit = False
        self._arrived = self._require(lib.BIO_new(lib.BIO_s_mem()))
        self._unsent = self._require(lib.BIO_new(lib.BIO_s_mem()))
        lib.SSL_set_bio(self._ssl, self._arrived, self._unsent)
        oldest = libssl.TLS1_3_VERSION
        self._require(lib.SSL_ctrl(self._ssl, libssl.SSL_CTRL_SET_MIN_PROTO_VERSION, oldest, None))
        self._require(lib.SSL_set_ciphersuites(self._ssl, self._suites.names))

    @property
    def established(self) -> bool:
        """Whether the handshake is over, so that the peer has proved that it has the key."""
        return bool(self._lib.SSL_is_init_finished(self._ssl))

    def decrypt(self, arrived: bytes) -> bytes:
        """Take bytes from the peer, and return the data of the records that they complete.

        Sound records before a bad one are returned first. `check` or the next call then raises.
        """
        self.check()
        lib = self._lib
        lib.ERR_clear_error()  # the list is the thread's, and other users of OpenSSL share it
        if arrived:
            self._require(lib.BIO_write(self._arrived, arrived, len(arrived)) > 0)
        data = []
        while (count := lib.SSL_read(self._ssl, self._record, RECORD_SIZE)) > 0:
            data.append(ctypes.string_at(self._record, count))
        outcome = lib.SSL_get_error(self._ssl, count)
        self.ended = outcome != libssl.SSL_ERROR_WANT_READ
        if self.ended and outcome != libssl.SSL_ERROR_ZERO_RETURN:
            self._failure = self._error()
        if not data:
            self.check()
        return b"".join(data)

    def encrypt(self, data: bytes) -> None:
        """Add data to what `outgoing` returns. The handshake must be over."""
        self.check()
        self._lib.ERR_clear_error()
        self._require(self._lib.SSL_write(self._ssl, data, len(data)) == len(data))

    def outgoing(self) -> bytes:
        """Take the bytes that are due to the peer: the handshake's, data, or a last alert."""
        size = self._lib.BIO_ctrl_pending(self._unsent)
        if not size:
            return b""
        buffer = ctypes.create_string_buffer(size)
        self._require(self._lib.BIO_read(self._unsent, buffer, size) == size)
        return buffer.raw

    def check(self) -> None:
        """Raise TlsError if TLS has failed."""
        if self._failure:
            raise TlsError(*self._failure.args)

    def _hand_over(self, psk: Psk, place: Any) -> bool:
        """Give OpenSSL a key, as the SSL_SESSION that it asks for and will free."""
        lib = self._lib
        session = lib.SSL_SESSION_new()
        place[0] = session
        suite = lib.SSL_CIPHER_find(self._ssl, self._suites.first_code)
        return bool(
            session
            and suite
            and lib.SSL_SESSION_set1_master_key(session, psk.key.secret, len(psk.key.secret))
            and lib.SSL_SESSION_set_cipher(session, suite)
            and lib.SSL_SESSION_set_protocol_version(session, libssl.TLS1_3_VERSION)
        )

    def _require(self, result: int | None) -> int:
        if not result:
            raise self._error()
        return result

    def _error(self) -> TlsError:
        reason = self._lib.ERR_reason_error_string(self._lib.ERR_get_error())
        self._lib.ERR_clear_error()
        return TlsError(reason.decode(errors="replace") if reason else "an error without a name")


class HostSession(TlsSession):
    """The host's end, which offers one identity. Its first `decrypt`, of nothing, starts it."""

    def __init__(self, psk: Psk, hash_name: str) -> None:
        super().__init__(hash_name)
        self._psk = psk
        self._identity = psk.identity.encode()  # OpenSSL reads it after the callback has returned
        self._callback = libssl.UseSessionCallback(self._offer)
        self._lib.SSL_set_psk_use_session_callback(self._ssl, self._callback)
        # No authority is trusted, so this fails every target that shows a certificate instead.
        self._lib.SSL_set_verify(self._ssl, libssl.SSL_VERIFY_PEER, None)
        self._lib.SSL_set_connect_state(self._ssl)

    def decrypt(self, arrived: bytes) -> bytes:
        data = super().decrypt(arrived)
        # The system's openssl.cnf can make us trust an authority after all.
        if self.established and not self._lib.SSL_session_reused(self._ssl):
            self._failure = TlsError("the target showed a certificate in place of the key")
            self.check()
        return data

    def _offer(self, _ssl: int, _hash: int | None, identity: Any, length: Any, place: Any) -> bool:
        identity[0] = self._identity
        length[0] = len(self._identity)
        return self._hand_over(self._psk, place)


class TargetSession(TlsSession):
    """The target's end. `find` is asked for each offered identity, and derives from `key`."""

    def __init__(self, key: Key, find: Callable[[str], Psk | None]) -> None:
        super().__init__(hash_of(key))
        self._find = find
        self._greeting = libssl.ClientHelloCallback(self._follow_the_hosts_hash)
        context = self._lib.SSL_get_SSL_CTX(self._ssl)
        self._lib.SSL_CTX_set_client_hello_cb(context, self._greeting, None)
        self._callback = libssl.FindSessionCallback(self._look_up)
        self._lib.SSL_set_psk_find_session_callback(self._ssl, self._callback)
        self._lib.SSL_set_num_tickets(self._ssl, 0)  # Linux's host takes a ticket for a fault
        self._lib.SSL_set_accept_state(self._ssl)

    def _follow_the_hosts_hash(self, *_: object) -> bool:
        """Take the suites of SHA-256 if the host proves its key with that hash.

        OpenSSL chooses a suite before it looks at the key, and tlshd offers those of both hashes.
        """
        start = ctypes.c_void_p()
        size = ctypes.c_size_t()
        if not self._lib.SSL_client_hello_get0_ext(self._ssl, libssl.TLSEXT_TYPE_PSK, start, size):
            return True
        if _binder_size(ctypes.string_at(start, size.value)) != _SHA256_SIZE:
            return True
        self._suites = _SUITES["sha256"]
        return bool(self._lib.SSL_set_ciphersuites(self._ssl, self._suites.names))

    def _look_up(self, _ssl: int, identity: int, length: int, place: Any) -> bool:
        psk = self._find(ctypes.string_at(identity, length).decode(errors="replace"))
        if psk is None:
            place[0] = None  # no error yet, since the host may offer more identities
            return True
        return self._hand_over(psk, place)


def _binder_size(extension: bytes) -> int:
    """Return the size of the first proof in a pre_shared_key extension (RFC 8446, 4.2.11), or 0."""
    identities_size = int.from_bytes(extension[:2])
    at = 2 + identities_size + 2  # the lists of identities and of binders each start with a size
    return int.from_bytes(extension[at : at + 1])
