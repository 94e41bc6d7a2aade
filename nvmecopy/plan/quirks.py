"""Faults of known controllers that the planner steers around."""

from __future__ import annotations

from enum import Enum

from nvmecopy.protocol.identify.controller import IdentifyController


class Quirk(Enum):
    """The value says what the planner does, and why."""

    STALE_SOURCE = (
        "A range in the destination's namespace starts a new command after one from another "
        "namespace, because the controller would keep reading the other one."
    )
    SLIDING_OVERLAP = (
        "In formats 2h and 3h, a range that lies just behind the destination starts a new "
        "command, because the controller would take it for an overlap."
    )
    SOURCE_MSSRL = "Ranges also obey their source's MSSRL, which is the one that it checks."
    SMALL_INSERT_BUFFER = (
        "Ranges that gain PI stay within half of the source's MSSRL, because the controller's "
        "buffer has no room for the PI."
    )

    def __str__(self) -> str:
        return self.value


_BY_MODEL = {
    # All are in nvme_do_copy, in hw/nvme/ctrl.c of QEMU 10.0.
    "QEMU NVMe Ctrl": (
        Quirk.STALE_SOURCE,
        Quirk.SLIDING_OVERLAP,
        Quirk.SOURCE_MSSRL,
        Quirk.SMALL_INSERT_BUFFER,
    ),
}


def quirks_for(controller: IdentifyController | None) -> tuple[Quirk, ...]:
    return _BY_MODEL.get(controller.model, ()) if controller else ()
