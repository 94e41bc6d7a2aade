"""A controller as an object: commands in, typed values out."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Self

from nvmecopy.errors import DeviceError, InputError, NvmeCopyError, TransportError
from nvmecopy.host.ownership import Ownership
from nvmecopy.protocol.commands.admin import Cns, Csi, Feature, GetFeatures, Identify, SetFeatures
from nvmecopy.protocol.commands.zones import Zone, ZoneManagementReceive, ZoneReportHeader
from nvmecopy.protocol.entries import ALL_NAMESPACES, Command
from nvmecopy.protocol.features import HostBehavior
from nvmecopy.protocol.identify.controller import ELBAS, IdentifyController, NvmController
from nvmecopy.protocol.identify.facts import Facts, Namespace
from nvmecopy.protocol.identify.namespace import (
    NIDT_CSI,
    IdentifyNamespace,
    NvmNamespace,
    ZonedNamespace,
    decode_identifiers,
    decode_nsid_list,
)
from nvmecopy.protocol.opcodes import opcode_name
from nvmecopy.transport.base import Options, Request, Response, Transport
from nvmecopy.transport.registry import open_transport

Observer = Callable[[Request, Response | None], None]

_PAGE = 4096  # an Identify structure, and as much of a zone report as we ask for
_LIST_ENTRIES = 1024  # NSIDs in one page of the active namespace list
_NSIDS_SHOWN = 16  # in a message


def transport_failure(transport: Transport, error: Exception) -> NvmeCopyError:
    """Return what any exception from a transport means for the commands that it was given.

    A plug-in's bug, or a lack of memory, must not cost the account of what was written. So such a
    command counts as sent and lost.
    """
    if isinstance(error, NvmeCopyError):
        return error
    failure = TransportError(f"{transport.name}: the transport failed with {error!r}.")
    failure.__cause__ = error
    return failure


class Device:
    """An open controller. It sends commands, and is the one place that fetches Identify data.

    The controller's structures and each `Namespace` are kept until `forget`.
    """

    def __init__(self, transport: Transport, nsid: int | None = None) -> None:
        self.transport = transport
        self.nsid = nsid  # chosen by the user, as with -n
        # Told of every command, in the owner's thread. None is a command with no answer.
        self.observers: list[Observer] = []
        self.ownership = Ownership(transport.name)
        self._namespaces: dict[int, Namespace] = {}

    @classmethod
    def open(cls, name: str, nsid: int | None = None, options: Options | None = None) -> Self:
        return cls(open_transport(name, options or Options()), nsid)

    def exclusive(self) -> Ownership:
        """Own the transport and the controller's features in a `with` block. Other threads wait."""
        return self.ownership

    def close(self) -> None:
        with self.exclusive():
            self.ownership.refuse_in_callback("close")
            self.transport.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def name(self) -> str:
        return self.transport.name

    def forget(self) -> None:
        """Drop the Identify data that is kept, so that the next use fetches it again."""
        self._namespaces.clear()
        for name in ("controller", "nvm_controller", "nsids"):
            self.__dict__.pop(name, None)

    def execute(self, request: Request, *, observed: bool = True) -> Response:
        """Send a request, and wait for its completion. Without `observed`, no observer hears."""
        response = None
        with self.exclusive():
            try:
                response = self.transport.execute(request)
            except NvmeCopyError:
                raise
            except Exception as error:
                raise transport_failure(self.transport, error) from error
            finally:
                self.accept(request, response, observed=observed)
        return response

    def accept(self, request: Request, response: Response | None, *, observed: bool = True) -> None:
        """Tell the observers how a command ended, and reject a success that lacks its data."""
        for observer in self.observers if observed else ():
            observer(request, response)
        if response and len(response.data) < request.read_length and response.status.ok:
            raise TransportError(
                f"{self.name} returned {len(response.data)} of {request.read_length} bytes, "
                "yet reported success. Check the controller."
            )

    def send(self, command: Command, data: bytes = b"", *, read: int = 0) -> Response:
        """Send a command, and return its completion whatever the status."""
        return self.execute(Request(bytes(command), command.ADMIN, data, read_length=read))

    def require(self, command: Command, data: bytes = b"", *, read: int = 0) -> Response:
        """Send a command, and raise DeviceError unless it succeeds."""
        response = self.send(command, data, read=read)
        if not response.status.ok:
            raise self.failure(command, response)
        return response

    def failure(self, command: Command, response: Response, detail: str = "") -> DeviceError:
        """Return the error for a command that completed with an error status."""
        name = opcode_name(command.opcode, admin=command.ADMIN)
        message = f"{name}{detail} failed on {self.name} with {response.status}."
        return DeviceError(message, response.status, response.dw0)

    def identify(self, cns: int, nsid: int = 0, csi: int = Csi.NVM, uuid_index: int = 0) -> bytes:
        """Return the bytes of any Identify structure. The methods below decode the known ones."""
        command = Identify(cns=cns, nsid=nsid, csi=csi, uidx=uuid_index)
        response = self.send(command, read=_PAGE)
        if not response.status.ok:
            raise self.failure(command, response, f" (CNS {cns:02X}h, NSID {nsid})")
        return response.data[:_PAGE]

    @cached_property
    def controller(self) -> IdentifyController:
        return IdentifyController.decode(self.identify(Cns.CONTROLLER))

    @cached_property
    def nvm_controller(self) -> NvmController:
        """The NVM command set's limits. A controller that does not answer states none."""
        try:
            return NvmController.decode(self.identify(Cns.COMMAND_SET_CONTROLLER))
        except DeviceError:
            return NvmController()

    def identify_namespace(self, nsid: int, *, allocated: bool = False) -> IdentifyNamespace:
        """Fetch Identify Namespace. With `allocated`, the namespace need not be attached."""
        cns = Cns.ALLOCATED_NAMESPACE if allocated else Cns.NAMESPACE
        return IdentifyNamespace.decode(self.identify(cns, nsid))

    def identify_nvm_namespace(self, nsid: int, uuid_index: int = 0) -> NvmNamespace:
        """Fetch a namespace's guard and tag sizes, which controllers before NVMe 2.0 refuse."""
        return NvmNamespace.decode(
            self.identify(Cns.COMMAND_SET_NAMESPACE, nsid, uuid_index=uuid_index)
        )

    def nvm_namespace(self, nsid: int, *, needed: bool = True) -> NvmNamespace | None:
        """Fetch a namespace's guard and tag sizes, or None if the controller refuses.

        Without ELBAS a refusal is harmless, because there is only the 16b guard with no storage
        tag. With ELBAS it is an error if the sizes are `needed` to read or write PI.
        """
        try:
            return self.identify_nvm_namespace(nsid)
        except DeviceError as error:
            if not (needed and self.controller.ctratt & ELBAS):
                return None
            error.add_context(
                after=f"Without it the guard and tag sizes of namespace {nsid} are unknown, and "
                "a guess could write wrong PI. Reach the controller directly."
            )
            raise

    def identify_zoned_namespace(self, nsid: int) -> ZonedNamespace:
        return ZonedNamespace.decode(self.identify(Cns.COMMAND_SET_NAMESPACE, nsid, Csi.ZONED))

    @cached_property
    def nsids(self) -> list[int]:
        """The active namespaces."""
        nsids = self._list_active()
        if self.transport.nsid is None:
            return nsids
        # A namespace's node stands for all controllers behind it, and only one has answered.
        elsewhere = self.transport.paths().keys() - nsids
        return sorted([*nsids, *elsewhere]) if elsewhere else nsids

    def _list_active(self) -> list[int]:
        found: list[int] = []
        while True:
            after = found[-1] if found else 0
            page = decode_nsid_list(self.identify(Cns.ACTIVE_NAMESPACES, after))
            found += page
            if len(page) < _LIST_ENTRIES:
                return found
            # A list that does not advance would be asked for without end.
            if not after < page[-1] < ALL_NAMESPACES - 1:
                return found

    @property
    def max_transfer(self) -> int | None:
        """The most bytes that one command can carry."""
        limits = self.controller.max_transfer, self.transport.traits.max_transfer
        return min((limit for limit in limits if limit), default=None)

    def resolve_nsid(self, nsid: int | None = None) -> int:
        """Return `nsid`, else the one that the user chose, else the one that the name implies."""
        for candidate in (nsid, self.nsid, self.transport.nsid):
            if candidate is not None:
                return candidate
        raise InputError(f"{self.name} names no namespace. Choose one with -n. {self._active()}")

    def namespace(self, nsid: int | None = None) -> Namespace:
        """Return an active namespace. Without `nsid` it is the one that `resolve_nsid` picks."""
        nsid = self.resolve_nsid(nsid)
        if nsid not in self._namespaces:
            if nsid not in self.nsids:
                raise InputError(f"{self.name} has no active namespace {nsid}. {self._active()}")
            self._namespaces[nsid] = self._describe(nsid)
        return self._namespaces[nsid]

    def block_namespace(self, nsid: int | None = None) -> Namespace:
        """Return an active namespace, as `namespace` does, but refuse one without blocks."""
        namespace = self.namespace(nsid)
        if not namespace.has_blocks:
            raise InputError(
                f"Namespace {namespace.nsid} is in a command set that has no logical blocks. "
                "'nvmecopy list DEVICE' shows the others."
            )
        return namespace

    def facts(self, nsids: Iterable[int]) -> Facts:
        """Return what the rules need: the controller, and those of `nsids` that are active."""
        active = set(self.nsids)
        namespaces = {nsid: self.namespace(nsid) for nsid in nsids if nsid in active}
        return Facts(namespaces, self.controller, self.known_behavior(), active)

    def identifiers(self, nsid: int) -> dict[int, bytes]:
        """Return a namespace's identifiers by their type. Controllers before NVMe 1.3 list none."""
        try:
            return decode_identifiers(self.identify(Cns.NAMESPACE_DESCRIPTORS, nsid))
        except DeviceError:
            return {}

    def behavior(self) -> HostBehavior:
        """Fetch the Host Behavior Support feature."""
        command = GetFeatures(fid=Feature.HOST_BEHAVIOR_SUPPORT)
        size = HostBehavior.SIZE
        return HostBehavior.decode(self.require(command, read=size).data[:size])

    def known_behavior(self) -> HostBehavior | None:
        """Return Host Behavior Support, or None if the controller or the kernel withholds it."""
        try:
            return self.behavior()
        except DeviceError:
            return None
        except TransportError as error:
            if error.sent:
                raise
            return None

    def set_behavior(self, behavior: HostBehavior) -> None:
        self.require(SetFeatures(fid=Feature.HOST_BEHAVIOR_SUPPORT), bytes(behavior))

    def zones(self, namespace: Namespace, slba: int, count: int) -> Iterator[Zone]:
        """Yield the zones that hold these blocks, as they are now."""
        start = slba - slba % namespace.zone_size
        end = min(slba + count, namespace.size)
        while start < end:
            command = ZoneManagementReceive(
                nsid=namespace.nsid, slba=start, numd=_PAGE // 4 - 1, partial=True
            )
            report = self.require(command, read=_PAGE).data
            listed = ZoneReportHeader.decode(report[: ZoneReportHeader.SIZE]).nr_zones
            zones = Zone.decode_all(report[ZoneReportHeader.SIZE :])[:listed]
            if not zones or zones[0].zslba != start:
                raise TransportError(
                    f"{self.name} did not report the zone at LBA {start}. Check the controller."
                )
            yield from (zone for zone in zones if zone.zslba < end)
            start += len(zones) * namespace.zone_size

    def _describe(self, nsid: int) -> Namespace:
        # A controller that names no command set has the NVM one, whose number is 0.
        csi = int.from_bytes(self.identifiers(nsid).get(NIDT_CSI, b""))
        if csi not in (Csi.NVM, Csi.ZONED):
            return Namespace.without_blocks(nsid, csi)
        identify = self.identify_namespace(nsid)
        nvm = self.nvm_namespace(nsid) if identify.pi_type else None
        zoned = self.identify_zoned_namespace(nsid) if csi == Csi.ZONED else None
        try:
            return Namespace.from_identify(nsid, identify, nvm, zoned)
        except InputError as error:
            error.hint = "'nvmecopy id-ns DEVICE' and 'nvm-id-ns' show what it reports."
            raise

    def _active(self) -> str:
        """Name the active namespaces, for a message."""
        if not self.nsids:
            return "None is active."
        more = ", ..." if len(self.nsids) > _NSIDS_SHOWN else ""
        return f"Active: {', '.join(map(str, self.nsids[:_NSIDS_SHOWN]))}{more}."
