"""Telling whether a journal belongs to a device."""

from collections.abc import Mapping
from typing import Any

from nvmecopy.host.device import Device
from nvmecopy.protocol.identify.facts import Namespace
from nvmecopy.protocol.identify.namespace import NIDT_EUI64, NIDT_NGUID, NIDT_UUID


def identity(device: Device, namespaces: Mapping[int, Namespace]) -> dict[str, Any]:
    """What stays the same when a device gets another name or is reached another way."""
    described = {}
    for nsid, namespace in sorted(namespaces.items()):
        ids = device.identifiers(nsid)
        format = namespace.format
        described[str(nsid)] = {
            "ids": [ids.get(kind, b"").hex() for kind in (NIDT_EUI64, NIDT_NGUID, NIDT_UUID)],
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
