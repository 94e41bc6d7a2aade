"""Write, Write Zeroes and deallocation, with the PI handling that a user would expect.

Some controllers ignore PRACT and report success. So the host makes the PI of a Write wherever
metadata can travel, and PI that a controller generated gets a spot check.
"""

from __future__ import annotations

from collections.abc import Iterator

from nvmecopy.errors import InputError
from nvmecopy.host.blocks import io
from nvmecopy.host.blocks.operation import BlockOperation, blocks_within
from nvmecopy.host.blocks.options import BlockCommands, BlockOptions, BlockStep, resolve
from nvmecopy.host.blocks.sources import open_payload
from nvmecopy.host.blocks.spot_check import explain_difference
from nvmecopy.host.blocks.user_files import InputFile
from nvmecopy.host.device import Device
from nvmecopy.host.engine.loop import Task
from nvmecopy.host.inventory import linux_control
from nvmecopy.plan.zones import zone_refusal
from nvmecopy.protocol.commands.io import MAX_BLOCKS, DatasetManagement, DatasetRange
from nvmecopy.protocol.identify.controller import Oncs
from nvmecopy.protocol.identify.facts import Namespace
from nvmecopy.protocol.opcodes import Io
from nvmecopy.protocol.protection import pi
from nvmecopy.protocol.protection.block_format import Blocks
from nvmecopy.protocol.protection.pi import PRACT
from nvmecopy.transport.base import Request

_LONGEST_DATASET_RANGE = 0xFFFF_FFFF  # blocks; its length field has 32 bits


class Writing(BlockOperation):
    """Writes files to blocks."""

    PARTICIPLE = "written"
    PAST = "Wrote"
    WRITES = True

    def __init__(
        self,
        device: Device,
        options: BlockOptions,
        data: InputFile,
        metadata: InputFile | None = None,
        nsid: int | None = None,
    ) -> None:
        namespace = device.block_namespace(nsid)
        self.payload, extent = open_payload(namespace, options, data, metadata, writes=True)
        super().__init__(device, namespace, extent, options)
        needs_pi = options.leaves_pi_to_us(self.format) and not self.payload.has_metadata
        self._makes_pi = needs_pi and io.carries_metadata(device, namespace)
        self.commands = resolve(
            namespace,
            options,
            extent,
            Io.WRITE,
            max_blocks=io.blocks_per_command(device, namespace),
            default_prinfo=PRACT if needs_pi and not self._makes_pi else 0,
        )
        self._pract = bool(self.format.pi_type and self.commands.first.prinfo & PRACT)
        self.unsound = 0  # blocks that were written with PI that does not hold
        _prepare_write(self, self.commands, announce=needs_pi)
        self.notes += self.payload.notes
        metadata_bytes = io.metadata_size(device, namespace, self.commands.first.prinfo)
        generated_bytes = self.format.pi_size if self._pract or self._makes_pi else 0
        if metadata_bytes > generated_bytes and not self.payload.has_metadata:
            rest = " outside the PI" if generated_bytes else ""
            self.notes.append(f"With no -M, the metadata{rest} is written as zeros.")

    def steps(self) -> Iterator[BlockStep]:
        return self.commands.steps()

    def perform(self, step: BlockStep) -> Task[None]:
        format = self.format
        data, metadata = self.payload.take(step.length)
        blocks = Blocks(data, metadata or bytes(step.length * format.metadata_size))
        if self._makes_pi:
            blocks = _with_new_pi(self.commands, step.slba, blocks)
        yield from self.transfer(step, blocks)
        if self._pract:

            def judge(lba: int, found: Blocks) -> str | None:
                expected = _with_new_pi(self.commands, lba, blocks.cut(format, lba - step.slba))
                return explain_difference(format, expected, found)

            self.check_edges(step, judge, "Without -p and metadata, the host makes the PI.")
        elif format.pi_type and not self._makes_pi:
            # The PI is the user's own, and may be wrong on purpose. Count such blocks, to warn.
            self.repeat_checks(step, blocks)
            found = pi.mismatches(format, blocks, self.commands.sound_at(step.slba))
            self.unsound += len({mismatch.block for mismatch in found})

    def finish(self) -> None:
        self.payload.check_unchanged()


class Zeroing(BlockOperation):
    """Sets blocks to zero. Nothing travels, so only the controller can make their PI."""

    PARTICIPLE = "zeroed"
    PAST = "Zeroed"
    WRITES = True

    def __init__(self, device: Device, options: BlockOptions) -> None:
        namespace = device.block_namespace()
        super().__init__(device, namespace, options.extent(namespace.format), options)
        self.commands = resolve(
            namespace,
            options,
            self.extent,
            Io.WRITE_ZEROES,
            max_blocks=blocks_per_write_zeroes(device, namespace),
            default_prinfo=PRACT,
        )
        _prepare_write(self, self.commands, announce=options.leaves_pi_to_us(self.format))
        control = linux_control(device)
        offered = device.controller.oncs & Oncs.WRITE_ZEROES
        if offered and control and control.avoids_write_zeroes(namespace.nsid):
            self.warnings.append(
                "Linux never sends Write Zeroes to this drive, which usually means that the "
                "model is known to mishandle it. 'nvmecopy write DEVICE -d /dev/zero', with the "
                "same blocks, does without it."
            )

    def steps(self) -> Iterator[BlockStep]:
        return self.commands.steps()

    def perform(self, step: BlockStep) -> Task[None]:
        yield from self.transfer(step)
        blocks = f"-n {self.namespace.nsid} -s {self.extent.slba} --count {self.extent.count}"
        hint = f"'nvmecopy write DEVICE {blocks} -d /dev/zero' makes the PI on the host."
        self.check_edges(step, self._judge, hint)

    def _judge(self, lba: int, found: Blocks) -> str | None:
        expected = _with_new_pi(self.commands, lba, Blocks(bytes(self.format.data_size)))
        return explain_difference(self.format, expected, found)


class Deallocation(BlockOperation):
    """Tells the controller that blocks hold nothing."""

    PARTICIPLE = "deallocated"
    PAST = "Deallocated"
    WRITES = True

    def __init__(self, device: Device, options: BlockOptions) -> None:
        namespace = device.block_namespace()
        super().__init__(device, namespace, options.extent(namespace.format), options)

    def steps(self) -> Iterator[BlockStep]:
        # Past these limits a controller may skip blocks and still report success.
        limits = self.device.nvm_controller
        stated = [limit for limit in (limits.dmrsl, limits.dmsl) if limit]
        max_blocks = min([*stated, _LONGEST_DATASET_RANGE])
        command = DatasetManagement(nsid=self.namespace.nsid, ad=True)
        end = self.extent.end
        for slba in range(self.extent.slba, end, max_blocks):
            length = min(max_blocks, end - slba)
            yield BlockStep(command, slba, length, (DatasetRange(slba=slba, llb=length),))

    def perform(self, step: BlockStep) -> Task[None]:
        ranges = b"".join(map(bytes, step.payload))
        yield from self.send(step, Request(bytes(step.command), data=ranges))


def blocks_per_write_zeroes(device: Device, namespace: Namespace) -> int:
    """Return the most blocks for one Write Zeroes.

    MDTS does not bind that command. But Linux keeps to it where there is no WZSL, so a drive may
    never have met a larger one.
    """
    if wzsl := device.nvm_controller.wzsl:
        return blocks_within(wzsl, namespace)
    if device.max_transfer:
        return io.blocks_in(device.max_transfer, namespace)
    return MAX_BLOCKS


def _with_new_pi(commands: BlockCommands, lba: int, blocks: Blocks) -> Blocks:
    """Return the blocks with the PI that PRACT should give them at `lba`."""
    sound = commands.sound_at(lba)
    format = commands.namespace.format
    return Blocks(blocks.data, pi.generate(format, blocks, sound.tags, sound.app_tag))


def _prepare_write(operation: BlockOperation, commands: BlockCommands, *, announce: bool) -> None:
    """Refuse what the zones cannot take, and say what PI the blocks will get."""
    format = operation.format
    pract = commands.first.prinfo & PRACT
    if operation.namespace.zone_size:
        _check_zones(operation)
    if format.pi_type and pract:
        operation.want_spot_check()
    _, ref_tag = format.split_tags(commands.first.tags)
    is_lba = ref_tag == operation.extent.slba & format.ref_mask
    if format.pi_type == 1 and not is_lba:
        operation.warnings.append("Type 1 tags that differ from the LBA will fail checked reads.")
    if announce:
        if format.pi_type == 3 or not format.ref_bits:
            tags = f"reference tag {ref_tag}"
        elif is_lba:
            tags = "reference tag = LBA"
        else:
            tags = f"reference tags from {ref_tag}"
        if pract:
            generates = f"The controller generates Type {format.pi_type} PI (PRACT)"
        else:
            generates = f"The host generates Type {format.pi_type} PI"
        operation.notes.append(f"{generates}, with {tags}. -p chooses otherwise.")


def _check_zones(operation: BlockOperation) -> None:
    namespace = operation.namespace
    extent = operation.extent
    for zone in operation.device.zones(namespace, extent.slba, extent.count):
        start = max(extent.slba, zone.zslba)
        end = min(extent.end, zone.zslba + namespace.zone_size)
        if refusal := zone_refusal(zone, start, end):
            raise InputError(f"Nothing was written: {refusal}")
