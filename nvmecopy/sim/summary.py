"""The state of a simulator, as `sim show` reports it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from nvmecopy.protocol.commands.copy import TagOrder
from nvmecopy.protocol.features import HostBehavior
from nvmecopy.protocol.identify.controller import IdentifyController
from nvmecopy.protocol.identify.facts import namespace_json
from nvmecopy.sim.commands.context import CommandContext
from nvmecopy.sim.faults.triggers import Fault, armed
from nvmecopy.sim.state.ana import AnaSetting, ana_settings
from nvmecopy.sim.state.namespace import AllocatedNamespace
from nvmecopy.sim.state.reservations import Reservation
from nvmecopy.sim.storage.media import PATTERN, UNCORRECTABLE, UNREADABLE, WRITTEN
from nvmecopy.sim.subsystem import LOCAL_HOST, Subsystem

# Where `sim show` was released with another key than `list`.
_OWN_KEYS = {"data_size": "block", "metadata_size": "metadata", "zsze": "zone_size"}


class NamespaceSummary(NamedTuple):
    """One namespace, with what is stored in it and the type of its reservation."""

    ns: AllocatedNamespace
    pattern: int  # these three count blocks
    written: int
    unreadable: int
    rtype: int

    def to_json(self) -> dict[str, Any]:
        ns = self.ns
        namespace = ns.facts
        limits = namespace.identify
        described = namespace_json(namespace)
        blocks = {
            "mssrl": limits.mssrl,
            "mcl": limits.mcl,
            "msrc": limits.msrc,
            "pattern_blocks": self.pattern,
            "written_blocks": self.written,
            "unreadable_blocks": self.unreadable,
        }
        return {
            "nsid": ns.nsid,
            **{_OWN_KEYS.get(key, key): value for key, value in described.items()},
            "attached": ns.attached,
            **(blocks if namespace.has_blocks else dict.fromkeys(blocks)),
            "write_protected": bool(ns.write_protection),
            "read_only": [{"slba": slba, "count": count} for slba, count in ns.read_only],
            "rtype": self.rtype,
        }


class Summary(NamedTuple):
    """The state of a whole subsystem."""

    path: str | None
    controller: IdentifyController
    behavior: HostBehavior  # the local controller's
    tag_order: TagOrder
    namespaces: list[NamespaceSummary]
    faults: list[Fault]
    lies: Sequence[str]
    ana: list[AnaSetting]
    assumed: Sequence[str]  # what the Identify data that it was made from left unknown
    version: int  # of the image's format

    def to_json(self) -> dict[str, Any]:
        return {
            "image": self.path,
            "image_version": self.version if self.path else None,
            "mn": self.controller.model,
            "sn": self.controller.sn.strip(),
            "mdts": self.controller.mdts,
            "oncs": self.controller.oncs,
            "ocfs": self.controller.ocfs,
            "lbafee": self.behavior.lbafee,
            "cdfe": self.behavior.cdfe,
            "tag_order": self.tag_order,
            "namespaces": [namespace.to_json() for namespace in self.namespaces],
            "faults": [fault.to_json() for fault in self.faults],
            "lies": list(self.lies),
            "assumed": list(self.assumed),
            "ana": [setting.to_json() for setting in self.ana],
        }


def summarize(subsystem: Subsystem, *, check: bool = False) -> Summary:
    """Gather the state. With `check`, first read every block, and raise an error for any damage."""
    with subsystem.transaction as shared:
        if check:
            shared.media.check()
        namespaces = []
        for nsid, ns in shared.allocated.items():
            usage = shared.media.usage(nsid)
            counts = usage[PATTERN], usage[WRITTEN], usage[UNCORRECTABLE] + usage[UNREADABLE]
            namespaces.append(NamespaceSummary(ns, *counts, Reservation.load(shared, nsid).rtype))
        behavior = CommandContext(shared, LOCAL_HOST, 0, b"", b"").behavior
        tag_order = shared.settings.tag_order
        return Summary(
            subsystem.path,
            shared.controller,
            behavior,
            tag_order,
            namespaces,
            armed(shared),
            shared.settings.lies,
            ana_settings(shared),
            shared.get("assumed", ()),
            shared.store.version,
        )
