"""What a simulator is made from. A field that is named after one of Identify has its raw value."""

import os
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from nvmecopy.protocol.commands.admin import Csi
from nvmecopy.protocol.protection.block_format import BlockFormat
from nvmecopy.protocol.protection.guard import GUARDS
from nvmecopy.sim.faults.triggers import Fault
from nvmecopy.sim.state.ana import AnaSetting
from nvmecopy.sim.state.shared import SimBehavior

PATTERN_BLOCKS = 4096
DEFAULT_FIELDS = {"mssrl": 256, "mcl": 1024, "msrc": 127, "dlfeat": 0x09}


class LbaFormatProfile(NamedTuple):
    """One LBA format that Format NVM offers."""

    block: int = 512
    metadata: int = 0
    guard: int = 16
    sts: int = 0

    @property
    def needs_elbas(self) -> bool:
        return GUARDS[self.guard].wide or self.sts > 0


class Zones(NamedTuple):
    """The geometry and limits of a zoned namespace."""

    size: int = 1024
    capacity: int = 0  # 0 is the size
    max_open: int = 0  # 0 is no limit
    max_active: int = 0
    read_across: bool = False


class NamespaceProfile(NamedTuple):
    """One namespace of a profile."""

    nsid: int
    size: int = 1 << 20
    format: BlockFormat = BlockFormat()
    pattern: int = PATTERN_BLOCKS  # a zoned namespace starts empty whatever this says
    zones: Zones | None = None
    csi: int = Csi.NVM  # `zones` implies the Zoned command set
    fields: Mapping[str, int] = {}  # of Identify Namespace, such as mssrl and nawupf
    nvm_fields: Mapping[str, int] = {}  # of the NVM command set's Identify Namespace
    raw_fields: Mapping[str, int] = {}  # of Identify Namespace, set last and as they are
    mam: bool = False
    write_protected: bool = False
    read_only: Sequence[tuple[int, int]] = ()  # SLBA and count
    reservation: int = 0  # the type that another host holds

    @property
    def lba_format(self) -> LbaFormatProfile:
        format = self.format
        return LbaFormatProfile(format.data_size, format.metadata_size, format.guard, format.sts)


DEFAULT_NAMESPACES = (
    NamespaceProfile(1),
    NamespaceProfile(2),
    NamespaceProfile(3, format=BlockFormat(512, 8, pi_type=1)),
    NamespaceProfile(4, format=BlockFormat(4096)),
    NamespaceProfile(5, format=BlockFormat(4096, 16, pi_type=2, guard=32, sts=32)),
    NamespaceProfile(6, format=BlockFormat(4096, 16, pi_type=1, guard=64, sts=18)),
    NamespaceProfile(7, format=BlockFormat(4096), zones=Zones()),
)

DEFAULT_LBA_FORMATS = (
    *(LbaFormatProfile(block, metadata) for block in (512, 4096) for metadata in (0, 8, 16, 64)),
    LbaFormatProfile(4096, 16, guard=32, sts=32),
    LbaFormatProfile(4096, 16, guard=64, sts=18),
    LbaFormatProfile(4096, 16, guard=64),
    LbaFormatProfile(512, 8, sts=8),
)


class Profile(NamedTuple):
    """A description of a simulated drive. Its defaults are the default simulator."""

    model: str = "nvmecopy simulator"
    serial: str = ""  # an image gets one of its own
    firmware: str = "1.0"
    nqn: str = ""  # as with the serial
    version: int = 0x2_0000
    mdts: int = 7
    formats: Sequence[int] = (0, 1, 2, 3)
    nvmcsa: bool = True
    elbas: bool = True
    awun: int = 0
    awupf: int = 0
    without: Sequence[str] = ()  # names from capabilities.OPTIONAL
    settings: SimBehavior = SimBehavior()
    controller_fields: Mapping[str, int] = {}  # of Identify Controller, such as vid, set last
    fields: Mapping[str, int] = {}  # these three are a namespace's, for every namespace
    nvm_fields: Mapping[str, int] = {}
    raw_fields: Mapping[str, int] = {}
    own_formats: bool = False  # each namespace lists only the LBA format that it has
    lba_formats: Sequence[LbaFormatProfile] | None = None
    namespaces: Sequence[NamespaceProfile] = DEFAULT_NAMESPACES
    anatt: int = 0  # seconds; 0 is a controller that reports no ANA, unless `ana` sets a state
    ana: Sequence[AnaSetting] = ()
    faults: Sequence[Fault] = ()
    fault_places: Sequence[str] = ()  # what precedes a message about each

    def all_lba_formats(self) -> list[LbaFormatProfile]:
        """Return the formats that are listed, and then any more that the namespaces use."""
        listed = self.lba_formats or [
            format for format in DEFAULT_LBA_FORMATS if self.elbas or not format.needs_elbas
        ]
        used = dict.fromkeys(namespace.lba_format for namespace in self.namespaces)
        return [*listed, *(format for format in used if format not in listed)]


def shipped_profiles() -> dict[str, str]:
    """Return the paths of the profiles that come with nvmecopy, by name."""
    folder = os.path.dirname(__file__)
    files = sorted(name for name in os.listdir(folder) if name.endswith(".yaml"))
    return {name.removesuffix(".yaml"): os.path.join(folder, name) for name in files}
