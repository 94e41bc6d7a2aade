"""What Identify and the features say about a controller, in the terms that the rules use."""

from collections.abc import Container, Mapping
from typing import Any, NamedTuple, Self, cast

from nvmecopy.errors import InputError
from nvmecopy.protocol.commands.admin import Csi
from nvmecopy.protocol.features import HostBehavior
from nvmecopy.protocol.identify.controller import IdentifyController
from nvmecopy.protocol.identify.namespace import (
    MULTIPLE_ATOMICITY,
    OWN_ATOMICS,
    PIF_QUALIFIED,
    STCRS,
    IdentifyNamespace,
    NvmNamespace,
    ZonedNamespace,
)
from nvmecopy.protocol.protection.block_format import BlockFormat
from nvmecopy.protocol.protection.guard import GUARDS_BY_PIF
from nvmecopy.protocol.wire import Array

_LBAFS = cast("Array", IdentifyNamespace.FIELDS["lbafs"])
_ELBAFS = cast("Array", NvmNamespace.FIELDS["elbafs"])
_NO_NVM = NvmNamespace()
_WITH_BLOCKS = (Csi.NVM, Csi.ZONED)
# Beyond any real format. A damaged structure must not size our buffers.
_LARGEST_LBADS = 24


class Namespace(NamedTuple):
    """An active namespace, with all that its Identify structures say about its blocks."""

    nsid: int
    size: int  # in blocks
    format: BlockFormat
    identify: IdentifyNamespace
    csi: int = Csi.NVM
    zone_size: int = 0  # 0 unless zoned
    reads_across_zones: bool = True
    stcr_supported: bool = False

    @classmethod
    def from_identify(
        cls,
        nsid: int,
        identify: IdentifyNamespace,
        nvm: NvmNamespace | None = None,
        zoned: ZonedNamespace | None = None,
    ) -> Self:
        """Describe a namespace. Without `nvm`, any PI has the 16b guard and no storage tag."""
        nvm = nvm or _NO_NVM
        format = block_format(nsid, identify, nvm)
        stcr = bool(nvm.pic & STCRS)
        namespace = cls(nsid, identify.nsze, format, identify, stcr_supported=stcr)
        if zoned is None:
            return namespace
        zone_size = zoned.lbafe[identify.format_index].zsze
        if not zone_size:
            raise _unusable(nsid, "it is zoned, with a zone size of 0")
        return namespace._replace(
            csi=Csi.ZONED, zone_size=zone_size, reads_across_zones=bool(zoned.ozcs & 1)
        )

    @classmethod
    def without_blocks(cls, nsid: int, csi: int) -> Self:
        """A namespace of a command set that has no logical blocks, such as Key Value."""
        return cls(nsid, 0, BlockFormat(), IdentifyNamespace(), csi)

    @property
    def name(self) -> str:
        """How a message names it. NSID 0 stands for one that a capture does not give."""
        return f"namespace {self.nsid}" if self.nsid else "the namespace"

    @property
    def has_blocks(self) -> bool:
        return self.csi in _WITH_BLOCKS

    @property
    def write_protected(self) -> bool:
        return self.identify.write_protected


def namespace_json(namespace: Namespace | None) -> dict[str, Any]:
    """Return a namespace's size and format for JSON. What it does not have is None."""
    blocks = namespace if namespace and namespace.has_blocks else None
    keys = ("data_size", "metadata_size", "extended", "pi_type")
    protected = blocks if blocks and blocks.format.pi_type else None
    return {
        "csi": int(namespace.csi) if namespace else None,
        "nsze": blocks and blocks.size,
        **{key: blocks and getattr(blocks.format, key) for key in keys},
        **{
            key: protected and getattr(protected.format, key)
            for key in ("guard", "sts", "pi_first")
        },
        "zsze": (blocks and blocks.zone_size) or None,
        "write_protected": blocks and blocks.write_protected,
    }


def block_format(nsid: int, identify: IdentifyNamespace, nvm: NvmNamespace) -> BlockFormat:
    """Return the format that is in use. One that no namespace can have is an InputError."""
    index = identify.format_index
    sizes = _LBAFS.entry(identify, index)
    if not 9 <= sizes.ds <= _LARGEST_LBADS:
        raise _unusable(nsid, f"LBA format {index} has an LBADS of {sizes.ds}")
    plain = BlockFormat(1 << sizes.ds, sizes.ms, extended=bool(identify.flbas & 0x10 and sizes.ms))
    if not identify.pi_type:
        return plain
    extension = _ELBAFS.entry(nvm, index)
    qualified = extension.pif == PIF_QUALIFIED
    pif = extension.qpif if qualified else extension.pif
    if pif not in GUARDS_BY_PIF:
        raise _unusable(nsid, f"its protection information format, {pif}, is reserved")
    format = plain._replace(
        pi_type=identify.pi_type,
        pi_first=identify.pi_first,
        guard=GUARDS_BY_PIF[pif].bits,
        sts=extension.sts,
        lbstm=nvm.lbstm,
        pifa=nvm.pifa,
        qualified=qualified,
    )
    if fault := format.fault():
        raise _unusable(nsid, fault)
    return format


def _unusable(nsid: int, cause: str) -> InputError:
    return InputError(f"Namespace {nsid} reports a format that cannot be used: {cause}.")


class Atomicity(NamedTuple):
    """What a power failure or an error cannot tear (NVM Command Set, 2.1.4). Sizes are blocks."""

    baseline: int  # the controller's unit, which holds across boundaries too
    unit: int  # between two boundaries
    boundary: int = 0  # 0 where there are none
    offset: int = 0
    multiple: bool = False  # a write is split at the boundaries, and each part is one by itself

    @classmethod
    def of(cls, controller: IdentifyController, identify: IdentifyNamespace) -> Self:
        baseline = controller.awupf + 1
        if not identify.nsfeat & OWN_ATOMICS:
            return cls(baseline, baseline)
        return cls(
            baseline,
            max(identify.nawupf + 1, baseline),
            identify.nabspf and identify.nabspf + 1,
            identify.nabo,
            bool(identify.nsfeat & MULTIPLE_ATOMICITY),
        )

    def covers(self, slba: int, count: int) -> bool:
        """Whether this write is all or nothing."""
        crosses = self.boundary and (slba - self.offset) % self.boundary + count > self.boundary
        return count <= (self.baseline if crosses else self.unit)

    def tear_point(self, start: int, end: int, lba: int) -> int:
        """The last LBA, up to `lba`, before which a write from `start` to `end` may stop."""
        if self.multiple and self.boundary and not self.covers(start, end - start):
            before = lba - (lba - self.offset) % self.boundary
            start = max(start, before)
            end = min(end, before + self.boundary)
        return start if self.covers(start, end - start) else lba


class Facts(NamedTuple):
    """What is known of a controller and its namespaces.

    None, or a namespace that is not listed, is unknown: the rules that need it keep quiet.
    """

    namespaces: Mapping[int, Namespace]
    controller: IdentifyController | None = None
    behavior: HostBehavior | None = None
    active: Container[int] | None = None
