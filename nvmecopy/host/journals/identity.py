"""Telling whether a journal belongs to a device."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from nvmecopy.host.device import Device
from nvmecopy.host.sharing.watch import IDENTIFIER_NAMES
from nvmecopy.protocol.identify.facts import Namespace
from nvmecopy.text.wording import quote


def identity(device: Device, namespaces: Mapping[int, Namespace]) -> dict[str, Any]:
    """What stays the same when a device gets another name or is reached another way."""
    described = {}
    for nsid, namespace in sorted(namespaces.items()):
        ids = device.identifiers(nsid)
        format = namespace.format
        described[str(nsid)] = {
            "ids": [ids.get(kind, b"").hex() for kind in IDENTIFIER_NAMES],
            "size": namespace.size,
            "format": [
                format.data_size,
                format.metadata_size,
                format.pi_type,
                format.guard,
                format.sts,
            ],
        }
    controller = device.controller
    return {"model": controller.model, "serial": controller.sn.strip(), "namespaces": described}


def same_subsystem(stored: object, current: dict[str, Any]) -> bool:
    """Whether two identities have the same model and serial number."""
    keys = ("model", "serial")
    return isinstance(stored, dict) and all(stored.get(key) == current[key] for key in keys)


class Renaming(NamedTuple):
    """How a device differs from a journal's, where only identifiers do."""

    description: str
    nsids: set[int]  # the namespaces that may be others


def renaming(stored: Any, current: dict[str, Any]) -> Renaming | None:
    """Compare two identities that differ, or return None if more than identifiers do.

    Some targets make up a UUID or a serial number whenever they start.
    """
    changes = []
    nsids = set()
    try:
        if (
            stored["model"] != current["model"]
            or stored["namespaces"].keys() != current["namespaces"].keys()
        ):
            return None
        if stored["serial"] != current["serial"]:
            changes.append(_change("the serial number", stored["serial"], current["serial"]))
            nsids = set(map(int, current["namespaces"]))
        for nsid, now in current["namespaces"].items():
            before = stored["namespaces"][nsid]
            if (before["size"], before["format"]) != (now["size"], now["format"]):
                return None
            for title, old, new in zip(
                IDENTIFIER_NAMES.values(), before["ids"], now["ids"], strict=True
            ):
                if old != new:
                    changes.append(_change(f"the {title} of namespace {nsid}", old, new))
                    nsids.add(int(nsid))
    except (AttributeError, LookupError, TypeError, ValueError):  # the journal is damaged
        return None
    return Renaming(", and ".join(changes), nsids) if changes else None


def _change(what: str, old: str, new: str) -> str:
    return f"{what} was {quote(old) if old else 'none'} and is {quote(new) if new else 'none'}"
