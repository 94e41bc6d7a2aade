"""Where keys come from: an option, a file that it names as @FILE, or the environment."""

from __future__ import annotations

import os

from nvmecopy.errors import InputError
from nvmecopy.files import read_start
from nvmecopy.protocol.fabrics import libssl
from nvmecopy.protocol.fabrics.keys import (
    DHCHAP_FORMAT,
    TLS_FORMAT,
    Key,
    KeyFormat,
    Keys,
    parse_key,
)
from nvmecopy.text.encoding import decode_text
from nvmecopy.text.redaction import hide_secrets
from nvmecopy.transport.base import Options

FLAGS = ("--dhchap-secret", "--dhchap-ctrl-secret", "--tls-key")  # in the order of Keys
_LONGEST_FILE = 4096


def variable_for(flag: str) -> str:
    """Name the environment variable that stands in for a flag."""
    return "NVMECOPY" + flag[1:].replace("-", "_").upper()


def load_keys(options: Options) -> Keys:
    """Read and check every key that the options or the environment give."""
    keys = Keys(
        _load(options.dhchap_secret, FLAGS[0], DHCHAP_FORMAT),
        _load(options.dhchap_ctrl_secret, FLAGS[1], DHCHAP_FORMAT),
        _load(options.tls_key, FLAGS[2], TLS_FORMAT),
    )
    if keys.controller and not keys.host:
        raise InputError(
            f"{keys.controller.place}: a controller authenticates only after the host has. Give "
            f"{FLAGS[0]} too."
        )
    if keys.tls:
        libssl.load()  # so that a system without it is told before anything connects
    return keys


def _load(given: str | None, flag: str, kind: KeyFormat) -> Key | None:
    place = variable_for(flag) if given is None else flag
    text = os.environ.get(place) if given is None else given
    if text is None:
        return None
    if not text.strip("@ \t\r\n"):
        # A variable that was meant to hold a key must not quietly mean "no security".
        advice = "unset it" if given is None else "leave it out"
        raise InputError(f"{place} is empty. Give {kind.title} or @FILE, or {advice}.")
    if not text.startswith("@"):
        return parse_key(text, kind, place)
    path = os.path.expanduser(text[1:])  # a shell leaves a tilde after @ alone
    raw = read_start(path, _LONGEST_FILE + 1, f"{place} ({hide_secrets(path)})")
    if len(raw) > _LONGEST_FILE:
        raise InputError(f"{place} ({path}): the file is too long for a key. Check the path.")
    lines = [line for line in decode_text(raw).split("\n") if not line.lstrip().startswith("#")]
    return parse_key("".join(lines), kind, place, path)
