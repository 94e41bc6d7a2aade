"""What a host must prove: a TLS key for each connection, and a secret for each queue."""

from __future__ import annotations

from typing import NamedTuple

from nvmecopy.protocol.fabrics import commands, psk
from nvmecopy.protocol.fabrics.commands import (
    AuthenticationReceive,
    AuthenticationSend,
    ConnectData,
    FabricsCode,
)
from nvmecopy.protocol.fabrics.dhchap import ControllerTransactions, DhchapTerms
from nvmecopy.protocol.fabrics.keys import Key, Keys
from nvmecopy.protocol.fabrics.tls import TargetSession
from nvmecopy.protocol.opcodes import FABRICS
from nvmecopy.protocol.status import Code
from nvmecopy.sim.server.association import Answer, refusal
from nvmecopy.text.wording import quote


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
        self._hash_name = psk.hash_of(key).upper().replace("SHA", "SHA-")
        # Why the handshake would fail, as far as it has come.
        self.doubt = f"it offered no pre-shared key for {self._hash_name}"
        self.session = TargetSession(key, self._find)

    def _find(self, identity: str) -> psk.Psk | None:
        self.doubt = (
            f"its identity, {quote(identity, 255)}, is not for a {self._hash_name} key of this "
            "target"
        )
        named = psk.parse_identity(identity, self._subnqns)
        if named is None:
            return None
        hostnqn, subnqn, version = named
        fitting = []
        for compat in (self._compat, not self._compat):
            derived = psk.derive(self._key, hostnqn, subnqn, version, compat=compat)
            if derived and derived.identity == identity:
                fitting.append(derived)
        self.nqns = hostnqn, subnqn
        self.doubt = f"the host {hostnqn!r} has another key"
        if len(fitting) > 1:  # the identity does not show which derivation the host used
            advice = "without" if self._compat else "with"
            self.doubt += f", or needs a target {advice} --tls-compat"
        return fitting[0] if fitting else None
