"""Filling scratch blocks, seeing what a command changed, and undoing it."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress

from nvmecopy.conform import patterns
from nvmecopy.conform.probe import Skip
from nvmecopy.conform.scratch import Area
from nvmecopy.errors import DeviceError
from nvmecopy.host.blocks import io
from nvmecopy.host.device import Device
from nvmecopy.protocol.commands.io import DatasetManagement, DatasetRange, Read, Write
from nvmecopy.protocol.commands.zones import ZoneAction, ZoneManagementSend
from nvmecopy.protocol.protection.block_format import Blocks
from nvmecopy.protocol.status import Code

_REMEMBERED = 4096  # blocks of an area whose content is kept, not computed again


class Unusable(Skip):
    """Plain Read and Write fail in a scratch area, so it can tell nothing about Copy."""


class ScratchIo:
    """One scratch area. Blocks are filled when a case first needs them."""

    def __init__(self, device: Device, area: Area) -> None:
        self._device, self.area = device, area
        self._max_blocks = io.blocks_per_command(device, area.namespace)
        self._filled: set[int] = set()
        self._blocks: dict[int, Blocks] = {}
        self._hole_made = False
        self.trouble: str | None = None

    def block(self, lba: int) -> Blocks:
        """What the block holds between cases."""
        found = self._blocks.get(lba)
        if found is None:
            found = patterns.block(self.area, lba)
            if len(self._blocks) < _REMEMBERED:
                self._blocks[lba] = found
        return found

    def fill(self, lbas: Collection[int]) -> None:
        if self.trouble:
            raise Unusable(self.trouble)
        try:
            if self.area.zoned:
                self._fill_zones()
            else:
                self._fill([lba for lba in lbas if lba not in self._filled])
        except DeviceError as error:
            raise self._give_up(str(error)) from None

    def changes(self, lbas: Iterable[int]) -> dict[int, Blocks]:
        return {lba: now for lba, now in self._read(lbas) if now != self.block(lba)}

    def appended(self) -> dict[int, Blocks]:
        """What lies below the write pointer of the zone that cases write to."""
        start, namespace = patterns.destination(self.area), self.area.namespace
        zone = next(self._device.zones(namespace, start, 1))
        return dict(self._read(range(start, min(zone.wp, start + zone.zcap))))

    def undo(self, lbas: Collection[int]) -> None:
        try:
            if self.area.zoned:
                self._manage(patterns.destination(self.area), ZoneAction.RESET)
            else:
                self._write(lbas)
        except DeviceError as error:
            self._give_up(str(error))

    def sweep(self) -> None:
        """After a write that went astray: there is no telling how far it got."""
        if self.area.zoned:
            self._filled.clear()
            with suppress(Unusable):
                self.fill(())
        else:
            self._hole_made = False
            self.undo(self._filled.difference(patterns.hole(self.area)))

    def make_hole(self) -> None:
        """Deallocate the hole, and learn what it reads as. DULBE must be off."""
        hole = patterns.hole(self.area)
        if not self._hole_made:
            self.fill(hole)
            extent = DatasetRange(slba=hole.start, llb=len(hole))
            try:
                self._device.require(DatasetManagement(nsid=self.area.nsid, ad=True), bytes(extent))
                self._blocks.update(self._read(hole))
            except DeviceError as error:
                raise Skip(f"No block could be deallocated. {error}") from None
            self._hole_made = True
        if patterns.origin(self.block(hole.start).data):
            raise Skip("The controller keeps the data of blocks that are deallocated, as it may.")

    def hole_is_unreadable(self) -> bool:
        read = Read(nsid=self.area.nsid, slba=patterns.hole(self.area).start)
        response, _ = io.send(self._device, self.area.namespace, read)
        return response.status.code == Code.UNWRITTEN_BLOCK

    def _fill(self, lbas: Collection[int]) -> None:
        self._write(lbas)
        for lba in self.changes(lbas):
            raise self._give_up(f"LBA {lba} does not read back as it was written.")
        self._filled.update(lbas)

    def _fill_zones(self) -> None:
        if not self._filled:
            for zone in (self.area.slba, patterns.destination(self.area)):
                self._manage(zone, ZoneAction.RESET)
            self._fill(range(self.area.slba, self.area.slba + patterns.SOUND))
            # A full zone counts against no limit on open or active zones.
            self._manage(self.area.slba, ZoneAction.FINISH)

    def _give_up(self, cause: str) -> Unusable:
        self.trouble = f"The scratch area {self.area} is not usable. {cause}"
        return Unusable(self.trouble)

    def _manage(self, zslba: int, action: ZoneAction) -> None:
        self._device.require(ZoneManagementSend(nsid=self.area.nsid, slba=zslba, zsa=action))

    def _write(self, lbas: Iterable[int]) -> None:
        for run in self._runs(lbas):
            parts = [self.block(lba) for lba in run]
            blocks = Blocks(b"".join(p.data for p in parts), b"".join(p.metadata for p in parts))
            write = Write(nsid=self.area.nsid, slba=run.start, nlb=len(run) - 1)
            io.require(self._device, self.area.namespace, write, blocks)

    def _read(self, lbas: Iterable[int]) -> Iterator[tuple[int, Blocks]]:
        size, extra = self.area.format.data_size, self.area.format.metadata_size
        for run in self._runs(lbas):
            read = Read(nsid=self.area.nsid, slba=run.start, nlb=len(run) - 1)
            data, metadata = io.require(self._device, self.area.namespace, read)
            for at, lba in enumerate(run):
                own = metadata[at * extra : (at + 1) * extra]
                yield lba, Blocks(data[at * size : (at + 1) * size], own)

    def _runs(self, lbas: Iterable[int]) -> Iterator[range]:
        """Consecutive blocks that one command can carry."""
        start = end = 0
        for lba in sorted(lbas):
            if lba != end or end - start == self._max_blocks:
                if end > start:
                    yield range(start, end)
                start = lba
            end = lba + 1
        if end > start:
            yield range(start, end)
