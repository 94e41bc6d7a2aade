"""What a host must prove: a TLS key for each connection, and a secret for each queue."""

from __future__ import annotations

import socket
from typing import TYPE_CHECKING, NamedTuple

from nvmecopy.errors import InputError
from nvmecopy.protocol.fabrics import commands
from nvmecopy.protocol.fabrics.commands import (
    AuthenticationReceive,
    AuthenticationSend,
    ConnectData,
    FabricsCode,
)
from nvmecopy.protocol.fabrics.dhchap import ControllerTransactions, DhchapTerms
from nvmecopy.protocol.fabrics.keys import Key, Keys
from nvmecopy.protocol.opcodes import FABRICS
from nvmecopy.protocol.status import Code
from nvmecopy.sim.server.association import Answer, refusal
from nvmecopy.text.wording import quote

if TYPE_CHECKING:
    from nvmecopy.protocol.fabrics.psk import Psk


class Security(NamedTuple):
    """A target's keys and terms. They are the same for every host, and for discovery."""

    keys: Keys = Keys()
    terms: DhchapTerms = DhchapTerms()
    tls_compat: bool = False  # the derivation to assume where an identity does not show it


class Authenticator:
    """Stands between one queue and its controller, and lets nothing by before DH-HMAC-CHAP."""

    def __init__(self, key: Key, security: Security, host: ConnectData) -> None:
        self.transactions = ControllerTransactions(
            host.hostnqn, host.subnqn, key, security.keys.controller, security.terms
        )
        self.finished = False  # it failed, and the host knows

    def answer(self, sqe: bytes, data: bytes) -> Answer | None:
        """Answer a command, or return None for one that the controller may run."""
        transactions = self.transactions
        command = commands.decode_fabrics(sqe) if sqe[0] == FABRICS else None
        if not isinstance(command, AuthenticationSend | AuthenticationReceive):
            if transactions.authenticated:
                return None
            return refusal(FabricsCode.AUTHENTICATION_REQUIRED)
        if not command.in_band:
            return refusal(Code.INVALID_FIELD)
        if isinstance(command, AuthenticationReceive):
            message = transactions.receive()
            self.finished = bool(transactions.error)
            return Answer(data=message[: command.al])
        if command.tl != len(data):
            return refusal(Code.DATA_SGL_LENGTH)
        transactions.send(data)
        self.finished = bool(transactions.error and transactions.error.by_peer)
        return Answer()


class TlsTarget:
    """The target's side of one TLS handshake. Each identity gets the PSK that is derived for it."""

    def __init__(self, key: Key, nqn: str, *, compat: bool) -> None:
        self._key = key
        self._compat = compat
        self._subnqns = nqn, commands.DISCOVERY_NQN
        self.nqns: tuple[str, str] | None = None  # the host and the subsystem in the identity
        self.doubt = "it offered no pre-shared key for SHA-256"  # why a handshake would fail

    def wrap(self, peer: socket.socket) -> socket.socket:
        """Take a connection over. The first read from the result does the handshake."""
        from nvmecopy.protocol.fabrics import psk  # noqa: PLC0415 (ssl is slow to load)

        context = psk.target_context(self._find)
        return context.wrap_socket(peer, server_side=True, do_handshake_on_connect=False)

    def _find(self, identity: str) -> Psk | None:
        from nvmecopy.protocol.fabrics import psk  # noqa: PLC0415 (ssl is slow to load)

        named = psk.parse_identity(identity, self._subnqns)
        self.doubt = (
            f"its identity, {quote(identity, 255)}, is not for a SHA-256 key of this target"
        )
        if named is None:
            return None
        try:
            both = [
                psk.derive(self._key, *named, compat=c) for c in (self._compat, not self._compat)
            ]
        except InputError:
            return None
        fitting = [each for each in both if each.identity == identity]
        self.nqns = named[:2]
        self.doubt = f"the host {named[0]!r} has another key"
        if len(fitting) > 1:
            advice = "without" if self._compat else "with"
            self.doubt += f", or needs a target {advice} --tls-compat"
        return fitting[0] if fitting else None
