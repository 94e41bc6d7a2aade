"""What the user and the capture have said about a controller and its namespaces."""

from __future__ import annotations

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

from nvmecopy.capture.exchange import Bits
from nvmecopy.errors import InputError
from nvmecopy.protocol.commands.admin import GetFeatures
from nvmecopy.protocol.commands.copy import TagOrder
from nvmecopy.protocol.entries import ALL_NAMESPACES, Sqe
from nvmecopy.protocol.features import HostBehavior
from nvmecopy.protocol.identify.controller import ELBAS, IdentifyController
from nvmecopy.protocol.identify.facts import Facts, Namespace
from nvmecopy.protocol.identify.namespace import IdentifyNamespace, NvmNamespace
from nvmecopy.protocol.opcodes import Admin
from nvmecopy.protocol.protection.block_format import BlockFormat
from nvmecopy.protocol.protection.guard import GUARDS

_MAX_NAMESPACES = 1024
_WIDE_PI_SIZE = min(guard.pi_size for guard in GUARDS.values() if guard.wide)


class DecodeHints(NamedTuple):
    """What a capture cannot say about itself. None leaves the choice to the decoder."""

    kind: str | None = None  # one of layouts.KINDS
    admin: bool | None = None
    format: int | None = None  # of descriptors that come without their command
    word_order: str | None = None  # of a dump's groups of digits: "little" or "big"
    tag_order: TagOrder | None = None
    guard: int | None = None  # 16, 32 or 64
    sts: int | None = None
    pi_type: int | None = None
    controller: IdentifyController | None = None
    # By NSID. The key None stands for the namespace that each command names.
    namespaces: Mapping[int | None, IdentifyNamespace] = {}
    nvm_namespaces: Mapping[int | None, NvmNamespace] = {}

    @property
    def protection(self) -> BlockFormat | None:
        """Return the format that the hints describe. An unstated type counts as 2."""
        if self.guard is None and self.sts is None and self.pi_type is None:
            return None
        guard = GUARDS[self.guard or 16]
        format = BlockFormat(512, guard.pi_size, self.pi_type or 2, guard.bits, self.sts or 0)
        if fault := format.fault():
            raise InputError(f"--pif and --sts do not fit together: {fault}.")
        return format


class Known(NamedTuple):
    """What is known of one namespace. Identify Namespace alone does not give the guard or STS."""

    namespace: Namespace | None
    format: BlockFormat | None  # set only where it has PI whose tags can be split

    @property
    def unsure(self) -> bool:
        """Whether it has PI whose guard is unknown."""
        return bool(self.namespace and self.namespace.format.pi_type and not self.format)


class IdentifyCache:
    """The Identify and Host Behavior data of one controller, as far as it has been seen."""

    def __init__(self, settings: DecodeHints, facts: Facts | None = None) -> None:
        self.settings = settings
        self.controller = facts.controller if facts else settings.controller
        self.behavior = facts.behavior if facts else None
        self.active = facts.active if facts else None
        self._given = facts.namespaces if facts else {}
        self._protection = settings.protection
        # Few of the namespaces that a host identifies are asked about, so they are kept as bytes.
        self._identify = {nsid: bytes(one) for nsid, one in settings.namespaces.items()}
        self._nvm = {nsid: bytes(one) for nsid, one in settings.nvm_namespaces.items()}
        # The namespaces in which a Copy of format 0h has been found sound, since the last news.
        self.takes_copy: set[int] = set()
        self._cache: dict[tuple[int | None, bool], Known] = {}

    def learn(self, sqe: Bits, name: str, data: bytes) -> None:
        """Take in the structure that an admin command has moved. `name` is as in STRUCTURES."""
        if name == "id-ctrl":
            self.controller = IdentifyController.decode(data)
        elif name == "host-behavior":
            if sqe.value & 0xFF != Admin.GET_FEATURES or not GetFeatures.from_bits(sqe.value).sel:
                self.behavior = HostBehavior.decode(data)
        elif (nsid := sqe.get(Sqe, "nsid")) in (None, 0, ALL_NAMESPACES):
            return
        elif name == "id-ns" and len(self._identify) < _MAX_NAMESPACES:
            self._identify[nsid] = data
        elif name == "nvm-id-ns" and len(self._nvm) < _MAX_NAMESPACES:
            self._nvm[nsid] = data
        self._cache.clear()
        self.takes_copy.clear()

    def forget_namespaces(self) -> None:
        """Take in a Format NVM, which FNA may make apply to every namespace."""
        self._identify = {}
        self._nvm = {}
        self._cache = {}
        self.takes_copy = set()

    def about(self, nsid: int | None, *, own: bool) -> Known:
        """Return what is known of a namespace. `own` says that the command itself names it."""
        found = self._cache.get((nsid, own))
        if found is None:
            if len(self._cache) > _MAX_NAMESPACES:
                self._cache.clear()
                self.takes_copy.clear()
            found = self._cache[nsid, own] = self._describe(nsid, own)
        return found

    def _describe(self, nsid: int | None, own: bool) -> Known:
        if nsid is not None and (given := self._given.get(nsid)):
            return Known(given, given.format if given.format.pi_type else None)
        stated = self._protection
        key = None if own and nsid not in self._identify else nsid
        if key not in self._identify or (key is None and not own):
            return Known(None, stated)
        data = self._nvm.get(nsid) or (self._nvm.get(None) if own else None)
        if not (namespace := _namespace(nsid or 0, self._identify[key], data)):
            return Known(None, stated)
        format = namespace.format
        if not format.pi_type:
            return Known(namespace, stated)
        if stated and (self.settings.guard or self.settings.sts is not None):
            format = format._replace(guard=stated.guard, sts=stated.sts)
            return Known(namespace._replace(format=format), format)
        plain = self.controller is not None and not self.controller.ctratt & ELBAS
        sure = data is not None or plain or format.metadata_size < _WIDE_PI_SIZE
        return Known(namespace, format if sure else None)


@lru_cache(maxsize=256)  # each path and each new connection to a namespace describes it again
def _namespace(nsid: int, identify: bytes, nvm: bytes | None) -> Namespace | None:
    """Return the namespace that these structures describe. An inactive one reports zeros."""
    try:
        decoded = NvmNamespace.decode(nvm) if nvm else None
        return Namespace.from_identify(nsid, IdentifyNamespace.decode(identify), decoded)
    except InputError:
        return None
