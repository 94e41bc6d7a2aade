"""Making a soak's commands: each gets the next number, once the write guard has passed it."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence

from nvmecopy.conform.scratch import Area, TestSetup
from nvmecopy.conform.scratch_io import block_command
from nvmecopy.conform.write_guard import WriteGuard
from nvmecopy.host.blocks.io import blocks_per_command
from nvmecopy.host.blocks.writing import blocks_per_write_zeroes
from nvmecopy.host.device import Device
from nvmecopy.plan.quirks import Quirk
from nvmecopy.protocol.commands.copy import FORMATS
from nvmecopy.protocol.commands.io import (
    MAX_BLOCKS,
    DatasetManagement,
    DatasetRange,
    Flush,
    Read,
    Write,
    WriteZeroes,
)
from nvmecopy.protocol.commands.zones import ZoneAction, ZoneManagementSend
from nvmecopy.protocol.identify.controller import PAGE_SIZE
from nvmecopy.protocol.protection.pi import CHECK_GUARD, PRACT
from nvmecopy.soak.content import APP_TAG, tags_at
from nvmecopy.soak.model import tag_variant
from nvmecopy.soak.operation import Operation, OperationKind
from nvmecopy.soak.space import Space, pieces
from nvmecopy.soak.workload.routes import CopyChoices, CopyRoute, Routes
from nvmecopy.transport.base import Request

_LARGEST = 32 << 20  # bytes that one command changes, all of which are then read back


def read_command(space: Space, blocks: range) -> Read:
    """Return a Read with no checks, so that a wrong block is seen and not only refused."""
    area, slba = space.locate(blocks.start)
    return block_command(area, Read, range(slba, slba + len(blocks)))


def can_deallocate(area: Area, avoided: Collection[Quirk]) -> bool:
    """Return whether the area's blocks are to be deallocated. Zones are reset instead."""
    # QEMU zeroes the data of part of a page, but leaves its metadata and PI as they were.
    is_qemu = Quirk.STALE_SOURCE in avoided
    format = area.format
    return not (area.zoned or (is_qemu and format.metadata_size and format.data_size < PAGE_SIZE))


class CommandMaker:
    """Makes the operations of one run. One that might write outside scratch raises Unsafe."""

    def __init__(self, device: Device, setup: TestSetup, space: Space, routes: Routes) -> None:
        self.count = 0  # of the commands so far
        self.routes = routes
        self._space = space
        self.limits = {nsid: _limits(device, area) for nsid, area in space.areas.items()}
        self._guard = WriteGuard(device, setup)
        # Every command is legal, so the controller is trusted to find the descriptors.
        self._guard.obeys_nr = True
        self._guard.strides = {(nsid, format) for nsid in space.areas for format in FORMATS}

    def read(self, blocks: range, kind: OperationKind = OperationKind.READ) -> Operation:
        command = read_command(self._space, blocks)
        return self._issue(Operation(kind, command.nsid, blocks, command=command))

    def checks(self, blocks: range) -> Iterator[Operation]:
        """Yield the Reads that check these blocks."""
        area, _ = self._space.locate(blocks.start)
        for piece in pieces(blocks, self.limits[area.nsid][OperationKind.READ]):
            yield self.read(piece, OperationKind.CHECK)

    def write(self, blocks: range, *, fua: bool = False) -> Operation:
        """Return a Write that brings its own PI, because some controllers ignore PRACT."""
        area, slba = self._space.locate(blocks.start)
        command = block_command(area, Write, range(slba, slba + len(blocks)))
        command = command.replace(fua=fua, prinfo=CHECK_GUARD if area.format.pi_type else 0)
        return self._issue(
            Operation(OperationKind.WRITE, area.nsid, blocks, fua=fua, command=command)
        )

    def write_zeroes(self, blocks: range, *, fua: bool, deac: bool) -> Operation:
        area, slba = self._space.locate(blocks.start)
        command = WriteZeroes(nsid=area.nsid, slba=slba, nlb=len(blocks) - 1, fua=fua, deac=deac)
        if area.format.pi_type:
            app_tag = APP_TAG | tag_variant(self.count + 1)
            command = command.replace(prinfo=PRACT, tags=tags_at(area.format, slba), lbat=app_tag)
        operation = Operation(
            OperationKind.WRITE_ZEROES, area.nsid, blocks, fua=fua, command=command
        )
        return self._issue(operation)

    def deallocate(self, blocks: range) -> Operation:
        area, slba = self._space.locate(blocks.start)
        command = DatasetManagement(nsid=area.nsid, ad=True)
        payload = bytes(DatasetRange(slba=slba, llb=len(blocks)))
        operation = Operation(
            OperationKind.DEALLOCATE, area.nsid, blocks, command=command, payload=payload
        )
        return self._issue(operation)

    def copy(
        self, route: CopyRoute, start: int, sources: Sequence[range], choices: CopyChoices
    ) -> Operation:
        return self._issue(self.routes.plan(route, self.count + 1, start, sources, choices))

    def flush(self, area: Area) -> Operation:
        return self._issue(Operation(OperationKind.FLUSH, area.nsid, command=Flush(nsid=area.nsid)))

    def reset(self, zone: range) -> Operation:
        area, slba = self._space.locate(zone.start)
        command = ZoneManagementSend(nsid=area.nsid, slba=slba, zsa=ZoneAction.RESET)
        return self._issue(Operation(OperationKind.RESET_ZONE, area.nsid, zone, command=command))

    def _issue(self, operation: Operation) -> Operation:
        assert operation.command is not None
        self._guard.check(Request(bytes(operation.command), data=operation.payload))
        self.count += 1
        operation.number = self.count
        return operation


def _limits(device: Device, area: Area) -> dict[OperationKind, int]:
    """Return the most blocks for each kind of command. Half the area must be left for sources."""
    namespace = area.namespace
    nvm = device.nvm_controller
    transfer = blocks_per_command(device, namespace)
    own = {
        OperationKind.COPY: namespace.identify.mcl,
        OperationKind.READ: transfer,
        OperationKind.WRITE: transfer,
        OperationKind.WRITE_ZEROES: blocks_per_write_zeroes(device, namespace),
        OperationKind.DEALLOCATE: min(nvm.dmrsl or MAX_BLOCKS, nvm.dmsl or MAX_BLOCKS),
    }
    most = max(min(area.blocks // 2, _LARGEST // area.format.data_size), 1)
    return {kind: min(limit, most) for kind, limit in own.items()}
