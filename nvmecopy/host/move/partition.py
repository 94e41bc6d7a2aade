"""Moving a partition: the move of its blocks, and then the change of its start.

The order is data, table, Linux. The journal counts the move as unfinished until the table is
changed, so a kill before that is resumed like any other, and no new move can take the old place
for the partition's data. Linux is told last, because it moves no partition that we hold open.
After a kill just then, the table and Linux disagree, which a resume puts right.
"""

from __future__ import annotations

import os
import sys
from contextlib import suppress
from functools import partial
from typing import NamedTuple, Self

from nvmecopy.errors import InputError, NvmeCopyError, TransportError
from nvmecopy.host.blocks import io
from nvmecopy.host.copy.journal import peek
from nvmecopy.host.copy.lifecycle import Listener, Run
from nvmecopy.host.copy.options import CopyOptions
from nvmecopy.host.device import Device
from nvmecopy.host.inventory import linux_control
from nvmecopy.host.move.run import parts_of, prepare_move
from nvmecopy.host.move.steps import Move
from nvmecopy.host.survey import survey
from nvmecopy.host.survey.overwrites import describe_region
from nvmecopy.host.survey.regions import Region, RegionKind
from nvmecopy.protocol.extent import Extent
from nvmecopy.transport.ioctl import topology
from nvmecopy.transport.ioctl.kernel import Kernel
from nvmecopy.transport.ioctl.nodes import disk_path, locate
from nvmecopy.transport.ioctl.partitions.claim import PartitionClaim
from nvmecopy.transport.ioctl.partitions.editor import PartitionEditor

_SECTOR = 512  # the unit of sysfs, whatever the block size


class RecordedMove(NamedTuple):
    """What a journal says of its move before that is planned. `MoveJournal` checks it later."""

    source: Extent
    partition: int | None


def recorded_move(options: CopyOptions) -> RecordedMove | None:
    """Return the move that a run is to resume. Linux may already show its partition elsewhere."""
    if not options.resume or options.journal is None:
        return None
    stored = peek(os.fsdecode(options.journal))
    move = stored.get("move")
    if not isinstance(move, dict):
        return None
    slba = move.get("slba")
    count = move.get("count")
    if type(slba) is not int or type(count) is not int:
        return None
    partition = stored.get("partition")
    return RecordedMove(Extent(slba, count), partition if type(partition) is int else None)


def is_partition(name: str | None) -> bool:
    """Whether DEVICE is the Linux node of a partition."""
    if name is None or sys.platform != "linux":
        return False
    with suppress(NvmeCopyError):  # opening DEVICE will say what is wrong with it
        node = topology.identify(Kernel(), name, partitions=True)
        return node != node.disk
    return False


def claim_for(move: Move) -> PartitionClaim | None:
    """Return a claim on only the partitions that a move reaches, if DEVICE is a Linux node."""
    if not move.device.transport.traits.kernel_node:
        return None
    kernel = Kernel()
    disks = topology.disks(kernel, topology.identify(kernel, move.device.name))
    if move.namespace.nsid not in disks:
        return None
    scale = move.namespace.format.data_size // _SECTOR
    reached = (move.source, move.destination)
    sectors = [Extent(extent.slba * scale, extent.count * scale) for extent in reached]
    return PartitionClaim(kernel, disks[move.namespace.nsid], sectors)


class Partition:
    """A partition that is to be moved, named by its Linux node."""

    def __init__(self, name: str) -> None:
        kernel = Kernel()
        self._node = locate(kernel, name)
        self.name = name
        self.nsid = self._node.nsid
        self.disk = disk_path(kernel, self._node)  # the DEVICE that the commands go through
        self._editor = PartitionEditor(kernel, self._node, self.disk)
        self.number = self._editor.number

    @classmethod
    def numbered(cls, device: Device, nsid: int, number: int) -> Self:
        """Find the partition of a move that is resumed with its disk as DEVICE."""
        control = linux_control(device)
        name = control.partition_node(nsid, number) if control else None
        if name is None:
            raise InputError(
                f"The journal moves partition {number}, and {device.name} shows none of that "
                "number. Resume through the disk's Linux node. If that lacks the partition, run "
                "'partx --add' on it first."
            )
        return cls(name)

    def extent(self, device: Device) -> Extent:
        """Return where Linux has the partition."""
        return self._node.extent_in(device.block_namespace(self.nsid))

    def prepare(self, move: Move, options: CopyOptions, listener: Listener) -> Run:
        """Check and plan the partition's move. Once the run is done, call `update_linux`."""
        self._check_table(move, resume=options.resume)
        change_table = partial(self._change_table, move)
        run = prepare_move(move, options, listener, claim_for(move), last_step=change_table)
        if options.resume:
            self._check_resume(move, run)
        return run

    def update_linux(self, move: Move) -> None:
        self._editor.update_linux(move.destination)

    def _check_table(self, move: Move, *, resume: bool) -> None:
        """Refuse a move that the table could not record afterwards."""
        found = survey(move.device, self.nsid)
        entry = found.partition(self.number)
        if entry is None or entry.room is None:
            raise InputError(
                f"{self.name} was not found in a GPT or an MBR on {self.disk}. "
                f"{found.unknown or 'Linux may have an outdated table.'} "
                f"Compare 'sfdisk --list {self.disk}' with 'lsblk {self.disk}'."
            )
        self._check_place(move, entry, resume=resume)
        if not entry.room.contains(move.destination):
            raise InputError(
                f"{self.name} would lie at {move.destination}, but its table can only put it "
                f"within {entry.room}. Choose another place."
            )
        for other in found.reached_by([move.destination]):
            holds_it = other.kind != RegionKind.PARTITION and other.extent.contains(move.source)
            if other is not entry and not holds_it:
                raise InputError(
                    f"{self.name} would lie at {move.destination}, and overlap "
                    f"{describe_region(other)}. No table can record that, so --force does not "
                    "help. Choose another place, or make room first."
                )
        self._editor.check(move.destination)

    def _check_resume(self, move: Move, run: Run) -> None:
        """Refuse to resume if the table or the partition has been used in a way that undoes it."""
        in_table = self._in_table(move.device)
        if not run.remaining and in_table != move.destination:
            raise InputError(
                f"The journal's move has finished, but {self.name} has since been put back at "
                f"{in_table}. There is nothing to resume."
            )
        if in_table == move.destination and run.resumed < run.total:
            raise InputError(
                f"The table has {self.name} in its new place, which the journal has not finished "
                "filling. If this is an old copy of the journal, do not resume it. Only if you "
                f"changed the table yourself, put the partition back at {move.source}, and resume."
            )
        if in_table == move.source and not run.options.ignore_changes:
            self._check_unused(move, run)

    def _check_unused(self, move: Move, run: Run) -> None:
        """Refuse if the partition is still whole in its old place, and has been written there."""
        if run.account.ledgers[0].reached > abs(move.shift):
            return  # the move may have overwritten some of it
        moved = [part for part in parts_of(run) if part.slba != part.origin]
        if all(_is_copied(move, Extent(part.origin, part.count)) for part in moved):
            return
        way_on = "The partition is still whole in its old place."
        if move.source.overlaps(move.destination):
            way_on = (
                "If this is an old copy of the journal, resume with the newest. Only if it is the "
                "newest, the partition is still whole in its old place, and this move can be given "
                "up."
            )
        raise InputError(
            f"{self.name} differs from the copy that this move had made of it, so one of them was "
            f"written since. {way_on} Then start the move again, with a new journal and without "
            "--resume."
        )

    def _change_table(self, move: Move) -> None:
        """Give the partition its new start, once all of its data is there."""
        # Hours may have passed, and the number may belong to another partition by now.
        if self._in_table(move.device) not in (move.source, move.destination):
            raise TransportError(
                f"The data has moved, but the table no longer shows partition {self.number} at "
                f"{move.source}, so it was left alone. Put that entry back first."
            )
        self._editor.write_table(move.destination)
        if self._in_table(move.device) != move.destination:
            raise TransportError(
                f"sfdisk reported success, yet partition {self.number} was not read back at "
                f"{move.destination}. See 'sfdisk --list {self.disk}'."
            )

    def _check_place(self, move: Move, entry: Region, *, resume: bool) -> None:
        """Refuse unless both Linux and the table have the partition where the move expects it."""
        in_linux = self.extent(move.device)
        if resume:
            # The run that stopped may have changed the table, or the table and Linux.
            if unexpected := {in_linux, entry.extent} - {move.source, move.destination}:
                raise InputError(
                    f"The journal moves partition {self.number} from {move.source} to "
                    f"{move.destination}, but {self.name} is at {unexpected.pop()}. Give the "
                    "same partition, destination and journal as before."
                )
        elif in_linux != entry.extent:
            raise InputError(
                f"Linux has {self.name} at {in_linux}, but the table has it at {entry.extent}. If "
                "a move of it has stopped, add --resume to that command. Otherwise, if the table "
                f"is right, run 'partx --update --nr {self.number} {self.disk}'."
            )

    def _in_table(self, device: Device) -> Extent | None:
        entry = survey(device, self.nsid).partition(self.number)
        return entry.extent if entry else None


def _is_copied(move: Move, extent: Extent) -> bool:
    """Whether blocks of a move's source have the same data in their new place."""
    device = move.device
    namespace = move.namespace
    if not io.carries_metadata(device, namespace):
        return True  # no block can be read as it is stored
    most = io.blocks_per_command(device, namespace)
    for slba in range(extent.slba, extent.end, most):
        count = min(most, extent.end - slba)
        old = io.read_blocks(device, namespace, slba, count)
        new = io.read_blocks(device, namespace, slba + move.shift, count)
        if old.data != new.data:
            return False
    return True
