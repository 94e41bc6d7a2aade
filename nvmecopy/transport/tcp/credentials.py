"""The names and keys to connect with: the user's, filled in from nvme-cli's configuration.

Flags and variables always win. The configuration may be stale, damaged or for root's eyes only, so
it never stands in the way: if nothing in it gets a connection, the user's own settings are tried
alone, with a warning.
"""

from __future__ import annotations

import os
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeVar

from nvmecopy.errors import InputError, TransportError
from nvmecopy.protocol.fabrics import libssl
from nvmecopy.protocol.fabrics.commands import DISCOVERY_NQN, IO_PORT, check_nqn
from nvmecopy.protocol.fabrics.keys import (
    DHCHAP_FORMAT,
    TLS_FORMAT,
    Key,
    KeyFormat,
    Keys,
    parse_key,
)
from nvmecopy.transport.base import Options
from nvmecopy.transport.tcp.address import Address, Identity, host_identity, parse_uuid
from nvmecopy.transport.tcp.controller import TcpTransport
from nvmecopy.transport.tcp.key_sources import load_keys
from nvmecopy.transport.tcp.link import Unreachable
from nvmecopy.transport.tcp.nvme_cli_config import ConfigEntry, config_files, read_entries

_MAX_ENTRIES = 4  # that are tried, of those that fit equally well
_T = TypeVar("_T", bound=TcpTransport)


@dataclass(frozen=True)
class _Credentials:
    """One way to connect. Two are equal if a target cannot tell them apart."""

    identity: Identity
    digests: tuple[bool, bool]
    keys: Keys
    options: Options = field(compare=False)
    entry: ConfigEntry | None = field(
        default=None, compare=False
    )  # what filled the user's settings in


class _Suitability(NamedTuple):
    """How well an entry suits a connection. The earlier fields count for more."""

    subsystem: bool
    address: bool
    port: bool
    usual_host: bool


def connect(address: Address, options: Options, kind: type[_T], name: str = "") -> _T:
    """Connect in the first way that works. The traits say what came from nvme-cli's files."""
    own = _credentials(options, load_keys(options), None)
    configured, problems = _configured(address, own)
    first_error = None
    for credentials in [*configured, own]:
        try:
            transport = kind(address, credentials.options, credentials.keys, name)
        except Unreachable:
            raise
        except TransportError as error:
            if credentials.entry:
                error.add_context(after=f"That was with the settings in {credentials.entry.path}.")
            first_error = first_error or error
            continue
        notes = _notes(credentials, own, transport)
        warnings = problems.damaged + _shortfalls(credentials, transport)
        if first_error and credentials is own:
            warnings.append(_fell_back(first_error, own))
        transport.traits = transport.traits._replace(notes=notes, warnings=warnings)
        return transport
    assert first_error is not None
    for problem in problems.damaged + problems.private:
        first_error.add_context(after=problem)
    raise first_error


class _Problems(NamedTuple):
    """Why parts of nvme-cli's configuration could not be used."""

    damaged: list[str]
    private: list[str]  # usual for all but root, so worth saying only if no connection comes about


def _configured(address: Address, own: _Credentials) -> tuple[list[_Credentials], _Problems]:
    """List the ways to connect that nvme-cli's configuration adds to the user's own."""
    problems = _Problems([], [])
    entries = []
    for path in config_files():
        if not os.access(path, os.R_OK):
            problems.private.append(f"This user may not read nvme-cli's settings in {path}.")
            continue
        try:
            entries += read_entries(path)
        except InputError as error:
            problems.damaged.append(f"nvme-cli's settings are not used: {error}")
    found = []
    for entry in _best(entries, address, own):
        try:
            credentials = _filled_in(own, entry)
        except InputError as error:
            problems.damaged.append(f"nvme-cli's settings are not used: {error}")
            continue
        if entry.enabled("tls") and not credentials.keys.tls:
            problems.damaged.append(
                f"{entry.path} asks for TLS with a key from the kernel's keyring, which nvmecopy "
                "does not read. Give the configured key with --tls-key @FILE."
            )
        if credentials != own and credentials not in found:
            found.append(credentials)
    problems.damaged[:] = dict.fromkeys(problems.damaged)
    return found[:_MAX_ENTRIES], problems


def _best(entries: list[ConfigEntry], address: Address, own: _Credentials) -> list[ConfigEntry]:
    """Choose the entries that fit best.

    If none names the subsystem, a host that has another port at this address will do, since
    nvme-cli reaches a target's subsystems through discovery. So will this machine's usual host.
    """
    hosts = {(each.path, each.get("hostnqn")): each for each in entries if not each.get("nqn")}
    fitting: list[tuple[_Suitability, ConfigEntry]] = []
    for entry in entries:
        hostnqn = entry.get("hostnqn") or own.identity.nqn
        if own.options.hostnqn not in (None, hostnqn):
            continue
        if entry.get("transport").lower() not in ("", "tcp"):
            continue
        fit = _Suitability(
            subsystem=entry.get("nqn") == address.nqn,
            address=entry.get("traddr").lower() == address.host.lower(),
            port=(entry.get("trsvcid") or str(IO_PORT)) == str(address.port or IO_PORT),
            usual_host=hostnqn == own.identity.nqn,
        )
        if address.nqn == DISCOVERY_NQN and not fit.address:
            fit = fit._replace(subsystem=False)  # every target's discovery service has this name
        if fit.subsystem:
            fitting.append((fit, entry))
        elif fit.address or fit.usual_host:
            # The keys of another subsystem are not for this one, so only the host's are taken.
            host = hosts.get((entry.path, entry.get("hostnqn")))
            if host:
                fitting.append((fit._replace(port=False), host))
    best = max((fit for fit, _ in fitting), default=None)
    return [entry for fit, entry in fitting if fit == best]


def _credentials(options: Options, keys: Keys, entry: ConfigEntry | None) -> _Credentials:
    digests = (options.header_digest, options.data_digest)
    return _Credentials(host_identity(options), digests, keys, options, entry)


def _filled_in(own: _Credentials, entry: ConfigEntry) -> _Credentials:
    """Take from an entry whatever the user did not give. Raises InputError."""
    options = own.options._replace(
        header_digest=own.options.header_digest or entry.enabled("hdr-digest"),
        data_digest=own.options.data_digest or entry.enabled("data-digest"),
    )
    if options.hostnqn is None and entry.get("hostnqn"):
        options = options._replace(hostnqn=check_nqn(entry.get("hostnqn"), entry.place("hostnqn")))
    if options.hostid is None and entry.get("hostid"):
        if parse_uuid(entry.get("hostid")) is None:
            raise InputError(f"{entry.place('hostid')}: this is not a UUID. Correct the file.")
        options = options._replace(hostid=entry.get("hostid"))
    host = own.keys.host or _key(entry, "kxchap-secret", DHCHAP_FORMAT)
    controller = own.keys.controller
    if host and not controller:
        controller = _key(entry, "kxchap-ctrl-secret", DHCHAP_FORMAT)
    tls = own.keys.tls or _key(entry, "tls-key", TLS_FORMAT)
    if tls:
        libssl.load()
    return _credentials(options, Keys(host, controller, tls), entry)


def _key(entry: ConfigEntry, name: str, kind: KeyFormat) -> Key | None:
    text = entry.get(name)
    if not text:
        return None
    # Beside an identity, nvme-cli stores a TLS key as the PSK that was derived for it, and may put
    # the identity's version where the format's belongs.
    identity = entry.get("tls-key-identity") if kind is TLS_FORMAT else ""
    if identity:
        text = text.replace("NVMeTLSkey-0:", "NVMeTLSkey-1:")
    key = parse_key(text, kind, entry.place(name))
    return replace(key, identity=identity, optional=True)


def _notes(used: _Credentials, own: _Credentials, transport: TcpTransport) -> list[str]:
    """Say what was taken from nvme-cli's configuration, and then really used."""
    taken = {
        f"the host NQN {used.identity.nqn}": used.identity.nqn != own.identity.nqn,
        "the host identifier": used.identity.id != own.identity.id,
        "the host's secret": transport.authenticated and used.keys.host != own.keys.host,
        "the controller's secret": (
            transport.authenticated and used.keys.controller != own.keys.controller
        ),
        "the TLS key": used.keys.tls != own.keys.tls,
        "digests": used.digests != own.digests,
    }
    names = [name for name, differs in taken.items() if differs]
    if not used.entry or not names:
        return []
    last = names.pop()
    listed = f"{', '.join(names)} and {last}" if names else last
    return [f"Using {listed} from {used.entry.path}."]


def _shortfalls(used: _Credentials, transport: TcpTransport) -> list[str]:
    """Warn if the configuration expects the target to prove itself, and it did not."""
    key = used.keys.controller
    if key and not transport.authenticated and not used.keys.tls:
        return [f"The target does not authenticate, so the secret in {key.place} is unproved."]
    return []


def _fell_back(error: TransportError, own: _Credentials) -> str:
    security = "" if own.keys.tls else ", and without TLS"
    return (
        f"Connected as {own.identity.nqn} without nvme-cli's settings{security}, because they "
        f"failed: {error}"
    )
