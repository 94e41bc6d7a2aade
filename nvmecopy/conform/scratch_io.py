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
from nvmecopy.protocol.commands.zones import ZoneAction, ZoneManagementSend, ZoneState
from nvmecopy.protocol.protection.block_format import Blocks
from nvmecopy.protocol.status import Code

_REMEMBERED = 4096  # blocks of an area whose content is kept, not computed again
UNREADABLE = Blocks(b"")  # stands for a block whose Read fails


class Unusable(Skip):
    """Plain Read and Write fail in a scratch area, so it can tell nothing about Copy."""


def block_command(area: Area, kind: type[io.C], run: range) -> io.C:
    """Return an unchecked Read or Write. On Type 1 its tag must be the LBA all the same."""
    tags = run.start & area.format.ref_mask if area.format.pi_type == 1 else 0
    return kind(nsid=area.nsid, slba=run.start, nlb=len(run) - 1, tags=tags)


class ScratchIo:
    """One scratch area. Blocks are filled when a case first needs them."""

    def __init__(self, device: Device, area: Area) -> None:
        self._device = device
        self.area = area
        self._max_blocks = io.blocks_per_command(device, area.namespace)
        self._filled: set[int] = set()
        self._blocks: dict[int, Blocks] = {}
        self._hole_made = False
        self.trouble: str | None = None

    def block(self, lba: int) -> Blocks:
        """Return what the block holds between cases."""
        found = self._blocks.get(lba)
        if found is None:
            found = patterns.block(self.area, lba)
            if len(self._blocks) < _REMEMBERED:
                self._blocks[lba] = found
        return found

    def fill(self, lbas: Collection[int]) -> None:
        """Give these blocks their content, unless they have it."""
        if self.trouble:
            raise Unusable(self.trouble)
        try:
            if self.area.zoned:
                self._fill_zones(max(lbas, default=0) + 1)
            else:
                self._fill([lba for lba in lbas if lba not in self._filled])
        except DeviceError as error:
            raise self._give_up(str(error)) from None

    def changes(self, lbas: Iterable[int]) -> dict[int, Blocks]:
        """Return those of the blocks that no longer hold their content."""
        return {lba: now for lba, now in self._salvage(lbas) if now != self.block(lba)}

    def appended(self) -> dict[int, Blocks]:
        """Return what lies below the write pointer of the zone that cases write to."""
        start = patterns.destination(self.area)
        zone = next(self._device.zones(self.area.namespace, start, 1))
        end = start + zone.zcap  # a full zone has no write pointer
        if zone.zs != ZoneState.FULL:
            end = min(zone.wp, end)
        return dict(self._salvage(range(start, end)))

    def undo(self, lbas: Collection[int]) -> None:
        """Put back blocks of the destination."""
        try:
            if self.area.zoned:
                self._manage(patterns.destination(self.area), ZoneAction.RESET)
            else:
                self._write(lbas)
        except DeviceError as error:
            self._give_up(str(error))

    def sweep(self) -> None:
        """Put back every block, after a write that may have gone anywhere."""
        if self.area.zoned:
            lbas = self._filled
            self._filled = set()
            with suppress(Unusable):
                self.fill(lbas)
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
        read = block_command(self.area, Read, patterns.hole(self.area)[:1])
        response, _ = io.send(self._device, self.area.namespace, read)
        return response.status.code == Code.UNWRITTEN_BLOCK

    def _fill(self, lbas: Collection[int]) -> None:
        self._write(lbas)
        for lba, now in self._read(lbas):
            if now != self.block(lba):
                raise self._give_up(f"LBA {lba} does not read back as it was written.")
        self._filled.update(lbas)

    def _fill_zones(self, end: int) -> None:
        """Write the source zone from its start up to `end`. To get longer it must start again."""
        end = min(max(end, self.area.slba + patterns.DESTINATION), self.area.source_end)
        if end - 1 not in self._filled:
            for zone in (self.area.slba, patterns.destination(self.area)):
                self._manage(zone, ZoneAction.RESET)
            self._fill(range(self.area.slba, end))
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
            io.require(
                self._device, self.area.namespace, block_command(self.area, Write, run), blocks
            )

    def _read(self, lbas: Iterable[int]) -> Iterator[tuple[int, Blocks]]:
        for run in self._runs(lbas):
            blocks = io.require(
                self._device, self.area.namespace, block_command(self.area, Read, run)
            )
            for at, lba in enumerate(run):
                yield lba, blocks.cut(self.area.format, at)

    def _salvage(self, lbas: Iterable[int]) -> Iterator[tuple[int, Blocks]]:
        """Read what can be read. A run that fails is halved until its bad blocks are found."""
        for run in self._runs(lbas):
            try:
                yield from self._read(run)
            except DeviceError:
                if len(run) == 1:
                    yield run.start, UNREADABLE
                else:
                    yield from self._salvage(run[: len(run) // 2])
                    yield from self._salvage(run[len(run) // 2 :])

    def _runs(self, lbas: Iterable[int]) -> Iterator[range]:
        """Yield runs of consecutive blocks that one command can carry."""
        start = end = 0
        for lba in sorted(lbas):
            if lba != end or end - start == self._max_blocks:
                if end > start:
                    yield range(start, end)
                start = lba
            end = lba + 1
        if end > start:
            yield range(start, end)
