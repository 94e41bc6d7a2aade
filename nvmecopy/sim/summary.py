"""The state of a simulator, as `sim show` reports it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from nvmecopy.protocol.commands.copy import TagOrder
from nvmecopy.protocol.features import HostBehavior
from nvmecopy.protocol.identify.controller import IdentifyController
from nvmecopy.sim.commands.context import CommandContext
from nvmecopy.sim.faults.triggers import Fault, armed
from nvmecopy.sim.state.ana import AnaSetting, ana_settings
from nvmecopy.sim.state.namespace import AllocatedNamespace
from nvmecopy.sim.state.reservations import Reservation
from nvmecopy.sim.storage.media import PATTERN, UNCORRECTABLE, UNREADABLE, WRITTEN
from nvmecopy.sim.subsystem import LOCAL_HOST, Subsystem


class NamespaceSummary(NamedTuple):
    """One namespace, with what is stored in it and the type of its reservation."""

    ns: AllocatedNamespace
    pattern: int  # these three count blocks
    written: int
    unreadable: int
    rtype: int

    def to_json(self) -> dict[str, Any]:
        ns, namespace = self.ns, self.ns.facts
        format, limits = namespace.format, namespace.identify
        blocks = {
            "nsze": namespace.size,
            "block": format.data_size,
            "metadata": format.metadata_size,
            "extended": format.extended,
            "pi_type": format.pi_type,
            "guard": format.guard if format.pi_type else None,
            "sts": format.sts if format.pi_type else None,
            "zone_size": namespace.zone_size or None,
            "mssrl": limits.mssrl,
            "mcl": limits.mcl,
            "msrc": limits.msrc,
            "pattern_blocks": self.pattern,
            "written_blocks": self.written,
            "unreadable_blocks": self.unreadable,
        }
        return {
            "nsid": ns.nsid,
            "csi": ns.csi,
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
            shared.store.version,
        )
