"""The one way from a run to the device. It lets nothing through that could write outside scratch.

It reads the bytes that are about to be sent and trusts no case. Of a Copy it assumes that the
controller makes none of its checks, and that it may also:

- take each NLB for one more than it is;
- read one descriptor more than NR says, until it has been seen not to;
- step through the descriptors at the other format's size, until it has been seen not to;
- size the write by the source's blocks, metadata included;
- drop the upper half of SDLBA, or of any LBA that it counts on from there;
- put blocks that lie past the end of the namespace anywhere at all;
- take an NSID that names no namespace for any namespace, or for all.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from nvmecopy.conform.probe import Skip
from nvmecopy.conform.scratch import LOW_LBAS, SMALLEST, Area, TestSetup
from nvmecopy.errors import NvmeCopyError
from nvmecopy.host.device import Device
from nvmecopy.protocol.commands.admin import Feature, SetFeatures
from nvmecopy.protocol.commands.copy import (
    CROSS_FORMATS,
    FORMATS,
    Copy,
    SourceRange,
    WideSourceRange,
    descriptor_layout,
)
from nvmecopy.protocol.commands.io import DatasetManagement, DatasetRange, Write
from nvmecopy.protocol.commands.reservations import UNREGISTER
from nvmecopy.protocol.commands.zones import ZoneAction, ZoneManagementSend
from nvmecopy.protocol.entries import Sqe
from nvmecopy.protocol.opcodes import Admin, Io
from nvmecopy.transport.base import Request, Response, Traits, Transport

_HARMLESS_ADMIN = (Admin.IDENTIFY, Admin.GET_FEATURES, Admin.GET_LOG_PAGE)
_HARMLESS_IO = (Io.READ, Io.FLUSH, Io.ZONE_MANAGEMENT_RECEIVE, Io.RESERVATION_REPORT)
_WRITES = (Io.WRITE, Io.WRITE_ZEROES)
_STRIDES = (SourceRange.SIZE, WideSourceRange.SIZE)
_THROUGH_NLB = 18  # the bytes of a descriptor that decide how much is written


class Unsafe(Skip, NvmeCopyError):
    """The command was not sent. As one of our own errors, it passes through a Device as it is."""


class WriteGuard(Transport):
    """A transport that passes each command to the device, or raises Unsafe."""

    def __init__(self, device: Device, setup: TestSetup) -> None:
        self._device = device
        self._setup = setup
        inner = device.transport
        self.name = inner.name
        self.traits = Traits(
            max_transfer=inner.traits.max_transfer, separate_metadata=inner.traits.separate_metadata
        )
        # What the controller has been seen to get right.
        self.obeys_nr = False
        self.strides: set[tuple[int, int]] = set()  # NSID and descriptor format
        formats = [namespace.format for namespace in setup.namespaces.values()]
        self._largest_block = max([4096, *(format.stride for format in formats)])

    def execute(self, request: Request) -> Response:
        self.check(request)
        return self._device.execute(request)

    def close(self) -> None:
        """Do nothing: whoever opened the device closes it."""

    def check(self, request: Request) -> None:
        """Raise Unsafe unless the command may be sent."""
        sqe = request.sqe
        opcode = sqe[0]
        disruptive = self._setup.disruptive
        if opcode in (_HARMLESS_ADMIN if request.admin else _HARMLESS_IO):
            return
        if request.admin:
            self._check_feature(SetFeatures.decode(sqe))
        elif opcode == Io.COPY:
            self._check_copy(Copy.decode(sqe), request.data)
        elif disruptive and opcode in (Io.RESERVATION_REGISTER, Io.RESERVATION_ACQUIRE):
            command = Sqe.decode(sqe)
            self._area(command.nsid)
            # The action is in the low byte, and Preempt would take another host's reservation.
            last_action = UNREGISTER if opcode == Io.RESERVATION_REGISTER else 0
            if command.cdw10 & 0xFF > last_action:
                raise Unsafe("Hosts only register, acquire and unregister.")
        elif opcode in _WRITES or (disruptive and opcode == Io.WRITE_UNCORRECTABLE):
            write = Write.decode(sqe)
            self._check_extent(self._area(write.nsid), write.slba, write.count)
        elif opcode == Io.DATASET_MANAGEMENT:
            dsm = DatasetManagement.decode(sqe)
            extents = DatasetRange.decode_all(request.data)
            if len(extents) <= dsm.nr:
                raise Unsafe("The command counts more ranges than it carries.")
            for extent in extents:
                self._check_extent(self._area(dsm.nsid), extent.slba, extent.llb + 1)
        elif opcode == Io.ZONE_MANAGEMENT_SEND:
            action = ZoneManagementSend.decode(sqe)
            if action.select_all or action.zsa not in (ZoneAction.RESET, ZoneAction.FINISH):
                raise Unsafe("Zones are only reset or finished, one at a time.")
            area = self._area(action.nsid)
            self._check_extent(area, action.slba, area.namespace.zone_size)
        else:
            raise Unsafe(f"Opcode {opcode:02X}h is never sent.")

    def _check_feature(self, command: SetFeatures) -> None:
        fid = command.fid
        setup = self._setup
        # Higher values of write protection last until a power cycle, or for ever.
        protects = fid == Feature.NAMESPACE_WRITE_PROTECTION and command.cdw11 <= 1
        allowed = fid == Feature.HOST_BEHAVIOR_SUPPORT or (
            command.nsid in setup.areas
            and (fid == Feature.ERROR_RECOVERY or (protects and setup.disruptive))
        )
        if command.opcode != Admin.SET_FEATURES or command.sv or not allowed:
            raise Unsafe("The only admin changes are features that a run puts back, unsaved.")

    def _area(self, nsid: int) -> Area:
        if nsid not in self._setup.areas:
            raise Unsafe(f"Namespace {nsid} has no scratch area.")
        return self._setup.areas[nsid]

    def _check_copy(self, copy: Copy, data: bytes) -> None:
        if copy.nsid not in self._setup.active:
            self._check_changes_nothing(copy, data)
            return
        area = self._area(copy.nsid)
        strides: Sequence[int] = _STRIDES
        if (copy.nsid, copy.format) in self.strides:
            strides = [descriptor_layout(copy.format).SIZE]
        for stride in strides:
            reach = self._reach(area, copy, data, stride)
            self._check_extent(area, copy.sdlba, reach)
            if (wrapped := copy.sdlba % LOW_LBAS + reach - LOW_LBAS) > 0:
                self._check_extent(area, 0, wrapped)

    def _check_changes_nothing(self, copy: Copy, data: bytes) -> None:
        """Allow only a block copied onto itself, which is harmless in whichever namespace."""
        slba = SourceRange.decode(data[: SourceRange.SIZE]).slba
        plain = copy.format in (0, 1) and not (copy.nr or copy.prinfor or copy.prinfow)
        if not (plain and slba == copy.sdlba < LOW_LBAS):
            raise Unsafe(f"Namespace {copy.nsid} has no scratch area.")
        if not (self.obeys_nr or self._setup.everything):
            raise Unsafe("It needs a controller that has shown that it obeys NR.")

    def _reach(self, area: Area, copy: Copy, data: bytes, stride: int) -> int:
        """Return the most blocks that the command writes, with descriptors `stride` bytes apart."""
        blocks = 0
        own = area.format.stride
        size = area.format.data_size
        named = copy.format in CROSS_FORMATS or copy.format not in FORMATS
        descriptors = copy.nr + 1 if self.obeys_nr else copy.nr + 2
        for index in range(descriptors):
            head = data[index * stride : index * stride + _THROUGH_NLB]
            if len(head) < _THROUGH_NLB and not self._setup.everything:
                raise Unsafe(
                    "The controller has not shown that it finds the second descriptor of format "
                    f"{copy.format:X}h in namespace {copy.nsid}, so it might write any amount."
                )
            source = SourceRange.decode(head.ljust(SourceRange.SIZE, b"\0"))
            blocks += source.count + 1
            if named:
                known = self._setup.namespaces.get(source.snsid)
                theirs = known.format.stride if known else 0
                # The largest counts for every range: some controllers keep the last namespace.
                if theirs != own:
                    size = max(size, theirs or self._largest_block)
        return math.ceil(blocks * size / area.format.data_size)

    def _check_extent(self, area: Area, slba: int, count: int) -> None:
        if self._setup.everything or (area.holds(slba, count) and area.holds(slba % LOW_LBAS)):
            return
        if slba + min(count, SMALLEST) > area.namespace.size:
            raise Unsafe(
                "A faulty controller could write past the end of the namespace, and that could "
                "land anywhere. It runs only when every namespace is scratch from end to end."
            )
        if slba % LOW_LBAS < area.slba or (slba >= LOW_LBAS and area.holds(slba, count)):
            raise Unsafe(
                f"A faulty controller could write to LBA {slba % LOW_LBAS}, which is outside the "
                f"scratch area {area}."
            )
        raise Unsafe(
            f"To be safe from a faulty controller it needs {slba + count - area.slba} scratch "
            f"blocks in namespace {area.nsid}, which has {area.blocks}."
        )
