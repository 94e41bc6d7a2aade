"""The connections that nvme-cli has on file.

nvme-cli 2 keeps them in config.json, whose top is a list of hosts. Its schema, and the library's
later versions, put that list under "hosts". nvme-cli 3 converts the file to nvme-fabrics.conf, an
INI file with a folder of more such files beside it. No message here quotes from a file, because
any value may be a secret.
"""

from __future__ import annotations

import glob
import json
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

from nvmecopy.errors import InputError
from nvmecopy.files import read_start
from nvmecopy.protocol.fabrics.commands import DISCOVERY_NQN
from nvmecopy.text.encoding import decode_text

FOLDER_VARIABLE = "NVMECOPY_NVME_DIR"
_LONGEST_FILE = 4 << 20
_TRUE = ("true", "yes", "on", "1")
# What each setting is called in config.json, by its name in nvme-fabrics.conf.
_JSON_NAMES = {
    "hostnqn": ("hostnqn",),
    "hostid": ("hostid",),
    "nqn": ("nqn",),
    "transport": ("transport",),
    "traddr": ("traddr",),
    "trsvcid": ("trsvcid",),
    "kxchap-secret": ("dhchap_key",),
    "kxchap-ctrl-secret": ("dhchap_ctrl_key",),
    "tls": ("tls",),
    "concat": ("concat",),
    "tls-key": ("tls_key",),
    "tls-key-identity": ("tls_key_identity", "tls_psk_identity"),
    "hdr-digest": ("hdr_digest",),
    "data-digest": ("data_digest",),
}


@dataclass(frozen=True)
class ConfigEntry:
    """The settings of a host, or of a host for one subsystem, or for one port of that."""

    path: str
    settings: Mapping[str, str] = field(repr=False)  # by their names in nvme-fabrics.conf

    def get(self, name: str) -> str:
        """Return a setting, or "" if it has none. nvme-cli writes "none" for some."""
        value = self.settings.get(name, "")
        return "" if value.lower() == "none" else value

    def enabled(self, name: str) -> bool:
        return self.get(name).lower() in _TRUE

    def place(self, name: str) -> str:
        """Say where a setting stands, for messages."""
        if self.path.endswith(".json"):
            name = _JSON_NAMES[name][0]
        return f"{self.path} ({name})"

    def narrowed(self, settings: Mapping[str, str]) -> ConfigEntry:
        """Return this entry with more specific settings laid over it."""
        return replace(self, settings={**self.settings, **settings})


def in_folder(name: str) -> str:
    """Return the path of one of nvme-cli's files."""
    return os.path.join(os.environ.get(FOLDER_VARIABLE) or "/etc/nvme", name)


def config_files() -> list[str]:
    """List the files that nvme-cli would go by, the newer kind first."""
    main = in_folder("nvme-fabrics.conf")
    paths = [main, *sorted(glob.glob(f"{glob.escape(main)}.d/*.conf"))]
    if not os.path.lexists(in_folder("config.json.converted")):  # or it is kept only to go back to
        paths.append(in_folder("config.json"))
    return [path for path in paths if os.path.isfile(path)]


def read_entries(path: str) -> list[ConfigEntry]:
    """Read one of `config_files`. Raises InputError."""
    raw = read_start(path, _LONGEST_FILE + 1)
    if len(raw) > _LONGEST_FILE:
        raise InputError(f"{path}: the file has more than {_LONGEST_FILE >> 20} MiB.")
    text = decode_text(raw)
    if not text.strip():
        return []
    reader = _json_entries if path.endswith(".json") else _ini_entries
    return list(reader(path, text))


def _json_entries(path: str, text: str) -> Iterator[ConfigEntry]:
    try:
        document = json.loads(text, object_pairs_hook=_with_plain_names)
    except json.JSONDecodeError as error:
        where = f"{path}, line {error.lineno}, column {error.colno}"
        raise InputError(f"{where}: this is not valid JSON. Correct the file.") from None
    except (RecursionError, ValueError):
        raise InputError(f"{path}: it is nested too deeply, or a number is too long.") from None
    if isinstance(document, list):
        document = {"hosts": document}
    if not isinstance(document, dict) or (document and "hosts" not in document):
        raise InputError(f"{path}: this is not a list of hosts. Correct the file.")
    for host in _objects(path, document, "hosts"):
        host_entry = ConfigEntry(path, _json_settings(path, host))
        yield host_entry
        for subsystem in _objects(path, host, "subsystems"):
            subsystem_entry = host_entry.narrowed(_json_settings(path, subsystem))
            ports = _objects(path, subsystem, "ports")
            for port in ports or [{}]:
                entry = subsystem_entry.narrowed(_json_settings(path, port))
                # libnvme prefers a host's secret to its port's, so that comes first.
                if secret := host_entry.get("kxchap-secret"):
                    yield entry.narrowed({"kxchap-secret": secret})
                yield entry


def _with_plain_names(pairs: list[tuple[str, object]]) -> dict[str, object]:
    return {name.strip().lower(): value for name, value in pairs}


def _objects(path: str, parent: Mapping[str, object], name: str) -> list[dict[str, object]]:
    found = parent.get(name) or []
    if not isinstance(found, list) or not all(isinstance(each, dict) for each in found):
        raise InputError(f'{path}: "{name}" is not a list of objects. Correct the file.')
    return found


def _json_settings(path: str, members: Mapping[str, object]) -> dict[str, str]:
    settings = {}
    for setting, names in _JSON_NAMES.items():
        for name in names:
            value = members.get(name)
            if isinstance(value, list | dict):
                raise InputError(f'{path}: "{name}" is not a single value. Correct the file.')
            if value is not None:
                settings[setting] = str(value).strip()
    return settings


@dataclass
class _Section:
    """A section of nvme-fabrics.conf. Only its `controller` lines may repeat."""

    name: str
    settings: dict[str, str] = field(default_factory=dict, repr=False)
    controllers: list[dict[str, str]] = field(default_factory=list)


def _ini_entries(path: str, text: str) -> Iterator[ConfigEntry]:
    sections = _sections(path, text)
    by_name = {section.name: section.settings for section in sections}
    host = by_name.get("host", {})
    yield ConfigEntry(path, host)
    for section in sections:
        if section.name == "subsystem":
            defaults = by_name.get("i/o controller defaults", {})
        elif section.name == "discovery controller":
            defaults = {"nqn": DISCOVERY_NQN, **by_name.get("discovery controller defaults", {})}
        else:
            continue
        entry = ConfigEntry(path, defaults).narrowed(host).narrowed(section.settings)
        if entry.get("tls-key-source") == "systemd-creds":  # then tls-key is only a name
            entry = entry.narrowed({"tls": "true", "tls-key": ""})
        for controller in section.controllers or [{}]:
            yield entry.narrowed(controller)


def _sections(path: str, text: str) -> list[_Section]:
    """Parse an INI file. configparser cannot, because sections and keys repeat in this one."""
    sections: list[_Section] = []
    for number, whole in enumerate(text.split("\n"), 1):
        line = whole.partition("#")[0].strip()
        if not line or line.startswith(";"):
            continue
        if line.startswith("[") and line.endswith("]"):
            sections.append(_Section(line[1:-1].strip().lower()))
            continue
        if not sections or "=" not in line:
            raise InputError(
                f"{path}, line {number}: this is neither a [Section] nor a KEY = VALUE within "
                "one. Correct the file."
            )
        name, value = _assignment(line)
        if name == "controller":
            sections[-1].controllers.append(dict(map(_assignment, value.split(";"))))
        else:
            # The secrets had their old names until just before nvme-cli 3.0.
            sections[-1].settings[name.replace("dhchap", "kxchap")] = value
    return sections


def _assignment(text: str) -> tuple[str, str]:
    name, _, value = text.partition("=")
    return name.strip().lower(), value.strip().strip("'\"")
