"""The names and keys to connect with: the user's, filled in from nvme-cli's configuration.

Flags and variables always win. The configuration may be stale, damaged or for root's eyes only, so
it never stands in the way: if nothing in it gets a connection, the user's own settings are tried
alone, with a warning.

That can cost TLS, the target's proof or the host's name. A port without TLS hangs up just as a
faulty or hostile network does, so the two cannot be told apart. Instead, such settings get a second
try once the target has been seen to answer, and whatever is lost in the end is said in plain words.
"""

from __future__ import annotations

import os
from dataclasses import dataclass, field, replace
from typing import Generic, NamedTuple, TypeVar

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
    entry: ConfigEntry | None = field(compare=False)  # what filled the user's settings in

    @property
    def protection(self) -> tuple[bool, bool]:
        """Whether it has TLS, and whether it asks the target to prove itself."""
        return bool(self.keys.tls), bool(self.keys.controller)


class _Suitability(NamedTuple):
    """How well an entry suits a connection. The earlier fields count for more."""

    subsystem: bool
    address: bool
    port: bool
    usual_host: bool


class _Configuration:
    """What nvme-cli's files say about one connection."""

    def __init__(self, address: Address, own: _Credentials) -> None:
        self.faults: list[str] = []  # why parts of the files cannot be used
        # Usual for all but root, so worth saying only if no connection comes about.
        self.unreadable: list[str] = []
        self.entries = _best(self._read(), address, own)
        self.ways = self._ways(own)  # those beside the user's own, the best protected first

    def _read(self) -> list[ConfigEntry]:
        entries = []
        for path in config_files():
            if not os.access(path, os.R_OK):
                self.unreadable.append(f"This user may not read nvme-cli's settings in {path}.")
                continue
            try:
                entries += read_entries(path)
            except InputError as error:
                self._add_fault(f"nvme-cli's settings are not used: {error}")
        return entries

    def _ways(self, own: _Credentials) -> list[_Credentials]:
        ways = []
        for entry in self.entries:
            try:
                credentials = _filled_in(own, entry)
            except InputError as error:
                self._add_fault(f"nvme-cli's settings are not used: {error}")
                continue
            if entry.enabled("tls") and not credentials.keys.tls:
                self._add_fault(
                    f"{entry.path} asks for TLS with a key from the kernel's keyring, which "
                    "nvmecopy does not read. Give the configured key with --tls-key @FILE."
                )
            if credentials != own and credentials not in ways:
                ways.append(credentials)
        ways.sort(key=lambda each: each.protection, reverse=True)
        return ways[:_MAX_ENTRIES]

    def _add_fault(self, fault: str) -> None:
        if fault not in self.faults:
            self.faults.append(fault)


@dataclass(frozen=True)
class _Connected(Generic[_T]):
    """A connection, and how it came about."""

    transport: _T
    credentials: _Credentials
    first_error: TransportError | None  # of the ways that were tried before


def connect(address: Address, options: Options, kind: type[_T], name: str = "") -> _T:
    """Connect in the first way that works. The traits say what came from nvme-cli's files."""
    own = _credentials(options, load_keys(options), None)
    configuration = _Configuration(address, own)
    ways = [*configuration.ways, own]
    try:
        connected = _try_each(ways, address, kind, name)
        if _gives_up_something(connected.credentials, ways[0]):
            connected.transport.close()
            connected = _try_each(ways, address, kind, name)
    except Unreachable:
        raise
    except TransportError as error:
        for reason in configuration.faults + configuration.unreadable:
            error.add_context(after=reason)
        raise
    transport = connected.transport
    used = connected.credentials
    warnings = _lost_protection(configuration.entries, transport) + configuration.faults
    if connected.first_error and used is own:
        warnings.append(
            f"Connected as {own.identity.nqn} without nvme-cli's settings, which failed: "
            f"{connected.first_error}"
        )
    elif connected.first_error and _gives_up_something(used, ways[0]):
        warnings.append(f"nvme-cli's first settings failed: {connected.first_error}")
    notes = _notes(used, own, transport)
    transport.traits = transport.traits._replace(notes=notes, warnings=warnings)
    return transport


def _try_each(
    ways: list[_Credentials], address: Address, kind: type[_T], name: str
) -> _Connected[_T]:
    """Return the first connection that comes about, or raise the first way's error."""
    first_error = None
    for credentials in ways:
        try:
            transport = kind(address, credentials.options, credentials.keys, name)
        except Unreachable:
            raise
        except TransportError as error:
            if credentials.entry:
                error.add_context(after=f"That was with the settings in {credentials.entry.path}.")
            first_error = first_error or error
        else:
            return _Connected(transport, credentials, first_error)
    assert first_error is not None
    raise first_error


def _gives_up_something(used: _Credentials, best: _Credentials) -> bool:
    """Whether `used` has less protection, or other names, for which an NSID may be another disk."""
    return used.protection != best.protection or used.identity != best.identity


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
    if not identity.isprintable():
        raise InputError(f"{entry.place('tls-key-identity')}: this is not text. Correct the file.")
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


def _lost_protection(entries: list[ConfigEntry], transport: TcpTransport) -> list[str]:
    """Warn if the configuration asks for TLS or the target's proof, and the connection lacks it."""
    if transport.keys.tls:  # which also proves the target
        return []
    for entry in entries:
        if entry.enabled("tls") or entry.enabled("concat") or entry.get("tls-key"):
            return [
                f"This connection is in clear text, although {entry.path} asks for TLS. Others on "
                "the network can read and change its data. With --tls-key, nvmecopy never "
                "connects without TLS."
            ]
    if transport.authenticated and transport.keys.controller:
        return []
    for entry in entries:
        if entry.get("kxchap-ctrl-secret"):
            return [
                f"The target has not proved who it is, although {entry.path} has a secret for "
                "that. With --dhchap-secret and --dhchap-ctrl-secret, nvmecopy insists on the "
                "proof."
            ]
    return []
