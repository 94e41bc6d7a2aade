"""One namespace of the simulator. Its Identify data is the truth about it."""

from __future__ import annotations

from functools import cached_property
from typing import Any, TypeVar

from nvmecopy.protocol.commands.admin import Csi
from nvmecopy.protocol.identify.facts import Namespace
from nvmecopy.protocol.identify.namespace import IdentifyNamespace, NvmNamespace, ZonedNamespace
from nvmecopy.protocol.wire import Wire

W = TypeVar("W", bound=Wire)

MAX_BLOCKS = (1 << 63) - 1  # SQLite's integers are signed
SHORT_LIST = 16  # the LBA formats that a host without LBAFEE sees

# Bits of DPC, after one for each type. DPS has the first in the same place.
PI_FIRST = 1 << 3
PI_LAST = 1 << 4


def pack(value: Wire) -> str:
    """Return a structure as a record holds it: in hexadecimal, without its trailing zeros."""
    return bytes(value).rstrip(b"\0").hex()


def unpack(layout: type[W], text: str) -> W:
    return layout.decode(bytes.fromhex(text).ljust(layout.SIZE, b"\0"))


def without_pi_first(identify: IdentifyNamespace, version: int) -> IdentifyNamespace:
    """Stop advertising PI first, which TP4068c 5.15.2.1 forbids after version 1.4.

    A namespace that has it still says so, and Format NVM still takes it if the template offers it.
    """
    if version >> 8 <= 0x104 or identify.dps & PI_FIRST:
        return identify
    return identify.replace(dpc=identify.dpc & ~PI_FIRST)


class AllocatedNamespace:
    """A namespace, attached or not. It is a view of a record, which it decodes on first use."""

    def __init__(self, nsid: int, record: dict[str, Any]) -> None:
        self.nsid = nsid
        self.record = record
        self.csi: int = record["csi"]
        self.attached: bool = record["attached"]
        self.read_only: list[list[int]] = record["read_only"]  # SLBA and count
        self.write_protection: int = record["write_protection"]
        self.zone_capacity: int = record["zone_capacity"]

    @classmethod
    def new(
        cls,
        nsid: int,
        csi: int,
        identify: IdentifyNamespace,
        nvm: NvmNamespace,
        zoned: ZonedNamespace | None = None,
    ) -> AllocatedNamespace:
        record = {
            "csi": int(csi),
            "identify": pack(identify.replace(nsattr=0)),
            "nvm": pack(nvm),
            "zoned": pack(zoned) if zoned else "",
            "attached": True,
            "read_only": [],
            "write_protection": identify.nsattr & 1,
            "zone_capacity": 0,  # 0 is the zone size
        }
        return cls(nsid, record)

    def replace(self, **changes: Any) -> AllocatedNamespace:
        packed = {k: pack(v) if isinstance(v, Wire) else v for k, v in changes.items()}
        return AllocatedNamespace(self.nsid, self.record | packed)

    @cached_property
    def identify(self) -> IdentifyNamespace:
        identify = unpack(IdentifyNamespace, self.record["identify"])
        return identify.replace(nsattr=bool(self.write_protection))

    @cached_property
    def nvm(self) -> NvmNamespace:
        return unpack(NvmNamespace, self.record["nvm"])

    @cached_property
    def zoned(self) -> ZonedNamespace | None:
        return unpack(ZonedNamespace, self.record["zoned"]) if self.csi == Csi.ZONED else None

    @cached_property
    def facts(self) -> Namespace:
        """The size and format that its Identify data gives, in the terms that the rules use."""
        if self.csi not in (Csi.NVM, Csi.ZONED):
            return Namespace.without_blocks(self.nsid, self.csi)
        return Namespace.from_identify(self.nsid, self.identify, self.nvm, self.zoned)

    @cached_property
    def beyond_short_list(self) -> bool:
        """Whether its LBA format is one that a host without LBAFEE cannot see."""
        return self.identify.format_index >= SHORT_LIST

    @property
    def size_in_bytes(self) -> int:
        return self.facts.size * self.facts.format.data_size
