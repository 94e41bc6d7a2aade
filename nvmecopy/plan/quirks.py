"""Faults of known controllers that the planner steers around."""

from enum import Enum
from typing import NamedTuple

from nvmecopy.protocol.identify.controller import IdentifyController


class Quirk(Enum):
    """A fault of a controller. Its value says what the planner does about it, and why."""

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
    IGNORES_PI = (
        "Blocks with PI need --via host or --via auto unless PRINFO is 0, because the controller's "
        "Copy checks and replaces no PI, yet reports success. It takes format 0h for any guard."
    )
    IGNORES_FUA = "A job with FUA gets a warning, because the controller's Copy ignores it."
    HIDES_PI = (
        "The spot check takes only blocks that hold data as proof, because the controller may keep "
        "PI that it does not show. Its Copy then leaves such blocks unreadable."
    )
    FIRST_RANGE_ONLY = (
        "Each command of format 0h has one range, because the controller copies only the first, "
        "yet reports success."
    )
    HIDES_FORMAT_2 = (
        "--format 2 copies between namespaces, with a warning, because the controller may carry "
        "that format out although it does not advertise it."
    )

    def __str__(self) -> str:
        return self.value


class _Family(NamedTuple):
    """An implementation that its users can rename, with the marks that give it away."""

    quirks: tuple[Quirk, ...]
    model: str
    nqn_prefix: str
    vid: int | None = None
    oui: int | None = None
    # Whether the vendor also makes drives, so that its IDs count only on a fabrics controller.
    shared_ids: bool = False

    def matches(self, controller: IdentifyController) -> bool:
        if controller.model == self.model or controller.subnqn.startswith(self.nqn_prefix):
            return True
        vid = controller.vid == self.vid
        oui = controller.ieee == self.oui
        if self.shared_ids:
            # Linux's target can pass a real drive's IDs on. That drive then takes the slower way.
            return vid and oui and bool(controller.ioccsz)
        return vid or oui


_SPDK_QUIRKS = (Quirk.IGNORES_PI, Quirk.IGNORES_FUA, Quirk.HIDES_PI)
_FAMILIES = (
    # All are in nvme_do_copy, in hw/nvme/ctrl.c of QEMU 10.0. The model is a property of the
    # device since 11.1, and use-intel-id changes both IDs.
    _Family(
        (Quirk.STALE_SOURCE, Quirk.SLIDING_OVERLAP, Quirk.SOURCE_MSSRL, Quirk.SMALL_INSERT_BUFFER),
        model="QEMU NVMe Ctrl",
        nqn_prefix="nqn.2019-08.org.qemu:",
        vid=0x1B36,
        oui=0x525400,
    ),
    # Seen on SPDK 26.05's target. Its users choose the model and the NQN, but
    # nvmf_ctrlr_cdata_init, in lib/nvmf/ctrlr.c, gives every controller Intel's IDs.
    _Family(
        _SPDK_QUIRKS,
        model="SPDK bdev Controller",
        nqn_prefix="nqn.2016-06.io.spdk:",
        vid=0x8086,
        oui=0x5CD2E4,
        shared_ids=True,
    ),
    # Ceph's NVMe-oF gateway runs a fork of SPDK. Both faults were read in ceph/spdk at d3e334da, in
    # nvmf_bdev_ctrlr_copy_cmd of lib/nvmf/ctrlr_bdev.c. Older gateways refuse format 2h.
    _Family(
        (*_SPDK_QUIRKS, Quirk.FIRST_RANGE_ONLY, Quirk.HIDES_FORMAT_2),
        model="Ceph bdev Controller",
        nqn_prefix="nqn.2001-07.com.ceph:",
    ),
)


def quirks_for(controller: IdentifyController | None) -> tuple[Quirk, ...]:
    """Return the faults that this controller is known to have."""
    known = (family for family in _FAMILIES if controller and family.matches(controller))
    # A fork matches its parent's family too, and each fault is named once.
    return tuple(dict.fromkeys(quirk for family in known for quirk in family.quirks))
