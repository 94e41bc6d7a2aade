"""Who talks to whom: tcp://HOST[:PORT][/NQN], and the host's own name."""

from __future__ import annotations

import ipaddress
import re
import socket
import uuid
from typing import NamedTuple
from urllib.parse import quote as percent_encode
from urllib.parse import unquote

from nvmecopy.errors import InputError, file_error
from nvmecopy.protocol.fabrics.commands import check_nqn
from nvmecopy.text.encoding import decode_text
from nvmecopy.text.wording import quote
from nvmecopy.transport.base import Options
from nvmecopy.transport.tcp.nvme_cli_config import in_folder

_MACHINE_FILE = "/etc/machine-id"
_UUID_NQN = "nqn.2014-08.org.nvmexpress:uuid:"
_URL = re.compile(r"(?is)tcp://(?:\[([^\]/]*)\]|([^:/]*))(?::([^/]*))?(?:/(.*))?")


class Address(NamedTuple):
    """A portal, and a subsystem behind it unless `nqn` is empty."""

    host: str
    port: int | None = None
    nqn: str = ""

    def __str__(self) -> str:
        """Write the URL, with an NQN's odd characters escaped so that a shell obeys none."""
        host = f"[{self.host}]" if ":" in self.host else self.host
        port = "" if self.port is None else f":{self.port}"
        path = "/" + percent_encode(self.nqn, safe=":/@+,=") if self.nqn else ""
        return f"tcp://{host}{port}{path}"


def is_host(text: str) -> bool:
    """Whether `text` is a host name or an IP address that the resolver can be asked for."""
    if ":" not in text:
        labels = text.removesuffix(".").split(".")
        return len(text) < 255 and all(re.fullmatch(r"(?a)\w[\w-]{0,62}", each) for each in labels)
    try:
        ipaddress.IPv6Address(text)
    except ValueError:
        return False
    # With its zone it goes to the resolver, which takes no empty or longer label.
    return bool(re.fullmatch(r"(?a)[\w:%-]{1,63}(\.[\w%-]{1,63})*", text))


def is_port(text: str) -> bool:
    return bool(re.fullmatch(r"[1-9][0-9]{0,4}", text)) and int(text) <= 0xFFFF


def parse_url(url: str) -> Address:
    def refuse(cause: str) -> InputError:
        return InputError(f"{quote(url, 80)}: {cause}")

    match = _URL.fullmatch(url)
    if match is None:
        raise refuse("write an NVMe/TCP device as tcp://HOST[:PORT]/NQN.")
    host = match[1] or match[2] or ""
    port = match[3]
    nqn = match[4]
    if port is not None and ":" in port:
        raise refuse("put an IPv6 address in brackets, as in tcp://[::1]:4420/NQN.")
    if not is_host(host):
        raise refuse(f"{quote(host)} is not a host name or address. Write tcp://HOST[:PORT]/NQN.")
    if port is not None and not is_port(port):
        raise refuse(f"the port {quote(port)} is not from 1 to 65535. Write tcp://HOST[:PORT]/NQN.")
    return Address(
        host if "%" in host else host.lower(),  # an interface's name has case
        int(port) if port else None,
        check_nqn(unquote(nqn), quote(url, 80)) if nqn else "",
    )


class Identity(NamedTuple):
    """The names by which targets know this host."""

    nqn: str
    id: bytes


def host_identity(options: Options) -> Identity:
    """Take the host's names from the flags, nvme-cli's files, each other or the machine.

    They must be the same on every run, or allow-lists and reservations would not know this host.
    """
    nqn, nqn_place = _setting(options.hostnqn, "--hostnqn", in_folder("hostnqn"))
    text, id_place = _setting(options.hostid, "--hostid", in_folder("hostid"))
    if nqn is not None:
        check_nqn(nqn, nqn_place)
    if text is not None:
        host_id = parse_uuid(text)
        if host_id is None:
            raise InputError(
                f"{id_place}: {quote(text)} is not a host identifier. Give a UUID that is not all "
                "zeros, such as 11111111-2222-3333-4444-555555555555."
            )
    elif nqn is not None:
        host_id = parse_uuid(nqn.removeprefix(_UUID_NQN)) or uuid.uuid5(uuid.NAMESPACE_URL, nqn)
    else:
        # The machine's identifier is confidential, so only a hash of it goes on the wire.
        machine = _first_line(_MACHINE_FILE) or socket.gethostname()
        host_id = uuid.uuid5(uuid.NAMESPACE_URL, f"nvmecopy:{machine}")
    return Identity(nqn or f"{_UUID_NQN}{host_id}", host_id.bytes)


def _setting(given: str | None, flag: str, path: str) -> tuple[str | None, str]:
    return (_first_line(path), path) if given is None else (given, flag)


def _first_line(path: str) -> str | None:
    try:
        with open(path, "rb") as file:
            text = decode_text(file.read(4096))
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise file_error(path, "read", error) from None
    return text.strip().partition("\n")[0].strip() or None


def parse_uuid(text: str) -> uuid.UUID | None:
    """Read a host identifier, or return None if it is no UUID or all zeros."""
    try:
        value = uuid.UUID(text)
    except ValueError:
        return None
    return value if value.int else None
