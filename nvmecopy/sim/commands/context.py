"""One command in progress, as its handler sees it."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from nvmecopy.protocol.ana import ANA_STATUSES
from nvmecopy.protocol.copy_rules import namespace_violations
from nvmecopy.protocol.entries import ALL_NAMESPACES, Command
from nvmecopy.protocol.features import HostBehavior
from nvmecopy.protocol.identify.controller import ELBAS, MDTS_EXCLUDES_METADATA
from nvmecopy.protocol.identify.facts import Facts
from nvmecopy.protocol.opcodes import Io
from nvmecopy.protocol.protection.block_format import BlockFormat
from nvmecopy.protocol.status import Code
from nvmecopy.sim.faults.lies import Lie
from nvmecopy.sim.faults.triggers import Fault
from nvmecopy.sim.refusal import Refusal, enforce
from nvmecopy.sim.state.ana import ana_state
from nvmecopy.sim.state.namespace import AllocatedNamespace
from nvmecopy.sim.state.reservations import Reservation
from nvmecopy.sim.state.shared import SharedState

_LARGEST_REPORT = 16 << 20  # where MDTS sets no limit
_FORMAT_2 = 1 << 2  # in OCFS and in CDFE
_LINUX_BEHAVIOR = HostBehavior(lbafee=1).bits


class Host(NamedTuple):
    """The host that a controller belongs to, and the port through which it came."""

    cntlid: int
    host_id: bytes
    nqn: str | None = None  # None on the local controller
    features: dict[str, int] | None = None  # None where the shared state keeps them
    port: int = 1  # the port that it came through, for ANA


class CommandContext:
    """What a handler is given, where it leaves its results, and the checks that handlers share."""

    result = 0  # Dwords 1 and 0 of the completion
    data_out = b""
    metadata_out = b""
    flush = False  # every write so far is to be made durable
    fua = False  # only this command's own
    faults: Sequence[Fault] = ()  # those that this command has set off

    def __init__(
        self, shared: SharedState, host: Host, sqe: int, data: bytes, metadata: bytes
    ) -> None:
        self.shared = shared
        self.host = host
        self.sqe = sqe
        self.data = data
        self.metadata = metadata

    def feature(self, name: str, default: int = 0) -> int:
        """Return this controller's value of a feature."""
        own = self.host.features
        features: dict[str, int] = self.shared.get("features", {}) if own is None else own
        return features.get(name, default)

    def set_feature(self, name: str, value: int) -> None:
        if self.host.features is None:
            self.shared.store.put("features", self.shared.get("features", {}) | {name: value})
        else:
            self.host.features[name] = value

    @property
    def behavior(self) -> HostBehavior:
        """Host Behavior Support. Linux sets LBAFEE locally; a fabrics host must set its own."""
        linux = self.host.nqn is None and self.shared.controller.ctratt & ELBAS
        return HostBehavior.from_bits(self.feature("host_behavior", _LINUX_BEHAVIOR * bool(linux)))

    def facts(self, nsids: Iterable[int]) -> Facts:
        """Return what the Copy rules need to know about these namespaces."""
        active = self.shared.active
        controller = self.shared.controller
        behavior = self.behavior
        lies = self.shared.settings.lies
        if Lie.IGNORES_LBAFEE in lies:
            behavior = behavior.replace(lbafee=1)
        if Lie.HIDES_FORMAT_2 in lies:
            controller = controller.replace(ocfs=controller.ocfs | _FORMAT_2)
            behavior = behavior.replace(cdfe=behavior.cdfe | _FORMAT_2)
        namespaces = {nsid: active[nsid].facts for nsid in nsids if nsid in active}
        return Facts(namespaces, controller, behavior, active)

    def io_namespace(self, nsid: int) -> AllocatedNamespace:
        """Return a namespace that this host can do I/O to, or refuse the command."""
        enforce(namespace_violations(nsid, self.facts((nsid,))))
        return self.reachable(nsid)

    def reachable(self, nsid: int) -> AllocatedNamespace:
        """Return an active namespace, unless its path is down or this host cannot see its format.

        Without LBAFEE a host does not see the formats after the 16th.
        """
        self.check_path(nsid)
        ns = self.shared.active[nsid]
        if ns.beyond_short_list and not self.behavior.lbafee:
            raise Refusal(Code.INVALID_NAMESPACE)
        return ns

    def check_path(self, nsid: int) -> None:
        """Refuse I/O in an ANA state that allows none. Another path may work, so DNR is clear."""
        if "ana" in self.shared.store.records and nsid in self.shared.active:
            code = ANA_STATUSES.get(ana_state(self.shared, nsid, self.host.port))
            if code:
                raise Refusal(code, dnr=False, nsid=nsid)

    def check_nsid(self, nsid: int) -> None:
        if nsid in (0, ALL_NAMESPACES) or nsid > self.shared.controller.nn:
            raise Refusal(Code.INVALID_NAMESPACE)

    def active_namespace(self, nsid: int) -> AllocatedNamespace:
        """Return a namespace for a command that does not touch its blocks."""
        self.check_nsid(nsid)
        if nsid not in self.shared.active:
            raise Refusal(Code.INVALID_FIELD)
        return self.shared.active[nsid]

    def check_reservation(self, nsid: int, *, write: bool) -> None:
        if f"reservation/{nsid}" not in self.shared.store.records:
            return
        copying = Command.from_bits(self.sqe).opcode == Io.COPY
        if copying and Lie.COPY_IGNORES_RESERVATIONS in self.shared.settings.lies:
            return
        if not Reservation.load(self.shared, nsid).permits(self.host.host_id, write=write):
            raise Refusal(Code.RESERVATION_CONFLICT, nsid=nsid)

    def extended(self, format: BlockFormat) -> bool:
        """Whether metadata travels inside the blocks. Fabrics have no separate buffer for it."""
        return format.extended or self.host.nqn is not None

    def check_transfer(self, size: int, interleaved: int = 0) -> None:
        """Refuse more data than MDTS allows, counting `interleaved` metadata where MDTS does."""
        controller = self.shared.controller
        if not controller.ctratt & MDTS_EXCLUDES_METADATA:
            size += interleaved
        if size > (controller.max_transfer or size):
            raise Refusal(Code.INVALID_FIELD)

    def take(self, size: int) -> bytes:
        """Return the data that the command describes. A longer buffer is no fault, as with PRPs."""
        if len(self.data) < size:
            raise Refusal(Code.DATA_SGL_LENGTH)
        return self.data[:size]

    def report_size(self, dwords: int) -> int:
        """Return the bytes that a 0's based number of dwords asks for."""
        size = (dwords + 1) * 4
        if size > min(self.shared.controller.max_transfer or _LARGEST_REPORT, _LARGEST_REPORT):
            raise Refusal(Code.INVALID_FIELD)
        return size

    def give(self, content: bytes, size: int) -> None:
        """Send `content` to the host, cut or padded to `size` bytes."""
        self.data_out = content[:size].ljust(size, b"\0")
