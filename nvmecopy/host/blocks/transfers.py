"""Read, Write, Compare, Verify and Write Zeroes, with the PI that a user would expect."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

from nvmecopy.errors import DeviceError, InputError
from nvmecopy.host.blocks import io
from nvmecopy.host.blocks.operation import (
    BlockOperation,
    BlockStep,
    blocks_within,
    check_extent,
    command_limits,
)
from nvmecopy.host.blocks.payload import Payload, Sizes, measure_payload
from nvmecopy.host.blocks.pi_files import GivenTags
from nvmecopy.host.blocks.user_files import InputFile
from nvmecopy.host.device import Device
from nvmecopy.protocol import copy_rules
from nvmecopy.protocol.commands.io import BlockCommand, Write, WriteZeroes
from nvmecopy.protocol.commands.zones import STATE_NAMES
from nvmecopy.protocol.identify.facts import Namespace
from nvmecopy.protocol.opcodes import Io
from nvmecopy.protocol.protection import pi
from nvmecopy.protocol.protection.block_format import BlockFormat, Blocks, interleave, pieces
from nvmecopy.protocol.protection.pi import CHECK_APP, CHECK_REF, PRACT, Expectation
from nvmecopy.protocol.status import Code
from nvmecopy.text.wording import describe_extent

_PI_ERRORS = (Code.GUARD_CHECK, Code.APP_TAG_CHECK, Code.REF_TAG_CHECK, Code.STORAGE_TAG_CHECK)


class BlockOptions(NamedTuple):
    """A block command as the user gave it."""

    slba: int = 0
    sizes: Sizes = Sizes()
    prinfo: int | None = None  # None leaves the choice to us
    tags: GivenTags = GivenTags()
    stc: bool = False
    fua: bool = False
    lr: bool = False
    dtype: int = 0
    dspec: int = 0
    dsm: int = 0
    deac: bool = False

    def strips(self, format: BlockFormat) -> bool:
        """Whether the user's PRACT keeps all metadata off the bus."""
        return format.pi_only and bool((self.prinfo or 0) & PRACT)

    def count_blocks(self, format: BlockFormat) -> int | None:
        return self.sizes.count_blocks(format, self.strips(format))


class BlockTransfer(BlockOperation):
    OPCODE: ClassVar[Io]

    def __init__(self, device: Device, settings: BlockOptions, count: int | None = None) -> None:
        namespace = device.block_namespace()
        self.format = format = namespace.format
        self.settings = settings
        count = count or settings.count_blocks(format) or 1
        super().__init__(device, namespace, settings.slba, count)
        settings.sizes.check_metadata(format, count)
        self.tags = settings.tags.first(format, self.slba)
        prinfo = settings.prinfo or 0
        if format.pi_type and settings.prinfo is None:
            prinfo = self.choose_prinfo()
        elif not format.pi_type and (prinfo or settings.stc or settings.tags != GivenTags()):
            self.warnings.append(f"Namespace {namespace.nsid} has no PI, so PI flags do nothing.")
        self.prinfo = prinfo
        strays = format.pi_type == 1 and (self.tags ^ self.slba) & format.ref_mask
        if self.WRITES and strays:
            self.warnings.append("Type 1 tags that differ from the LBA will fail checked reads.")
        if self.WRITES and namespace.zone_size:
            _check_zones(device, namespace, self.slba, count)

    def choose_prinfo(self) -> int:
        return 0

    def most_blocks(self) -> int:
        return io.blocks_per_command(self.device, self.namespace)

    def steps(self) -> Iterator[BlockStep]:
        settings, tags = self.settings, self.settings.tags
        # Write has every field that nvme-cli can set on the others, but for DEAC.
        first: BlockCommand = (
            WriteZeroes(deac=settings.deac) if settings.deac else Write(dsm=settings.dsm)
        ).replace(
            opcode=self.OPCODE,
            slba=self.slba,
            prinfo=self.prinfo,
            tags=self.tags,
            lbat=tags.app_tag or 0,
            lbatm=tags.mask if self.prinfo & CHECK_APP else tags.app_tag_mask or 0,
            stc=settings.stc,
            fua=settings.fua,
            lr=settings.lr,
            dtype=settings.dtype,
            dspec=settings.dspec,
        )
        for command in io.split(self.namespace, first, self.count, self.most_blocks()):
            yield BlockStep(command, command.slba, command.count)

    def perform(self, step: BlockStep) -> None:
        self.exchange(step)

    def exchange(self, step: BlockStep, blocks: Blocks | None = None) -> Blocks:
        assert isinstance(step.command, BlockCommand)
        with self.sending(step):
            return io.require(self.device, self.namespace, step.command, blocks)

    def expectation(self, step: BlockStep) -> Expectation:
        """What sound PI looks like in this step's blocks."""
        expect = self.settings.tags.expectation(self.format, self.slba)
        return expect._replace(tags=self.format.advance_tags(expect.tags, step.slba - self.slba))

    def advise(self, step: BlockStep, status: int) -> str:
        if status in _PI_ERRORS and self.WRITES:
            return "'nvmecopy pi check' finds the bad blocks in a file."
        if status in _PI_ERRORS:
            blocks = f"-n {self.namespace.nsid} -s {step.slba} --count {step.length}"
            return f"'nvmecopy read DEVICE {blocks} --show-pi' shows their PI."
        if status == Code.INVALID_PI:
            found = copy_rules.tag_violations(self.format, self.prinfo, self.tags, self.slba, "-r")
            return " ".join(f"{violation.message}." for violation in found)
        return super().advise(step, status)

    def note_generated_pi(self) -> None:
        format = self.format
        ref_tag = format.split_tags(self.tags)[1]
        if format.pi_type == 3 or not format.ref_bits:
            tags = f"reference tag {ref_tag}"
        elif ref_tag == self.slba & format.ref_mask:
            tags = "reference tag = LBA"
        else:
            tags = f"reference tags from {ref_tag}"
        self.notes.append(
            f"The controller generates Type {format.pi_type} PI (PRACT), with {tags}. "
            "-p chooses otherwise."
        )


class Reading(BlockTransfer):
    """`deliver` receives each step and its blocks."""

    OPCODE = Io.READ
    VERB = "read"
    deliver: Callable[[BlockStep, Blocks], None]

    def __init__(self, device: Device, settings: BlockOptions, *, metadata: bool, pi: bool) -> None:
        """`metadata` and `pi` say what the caller needs beside the data."""
        self._needs_metadata = metadata or pi
        super().__init__(device, settings)
        if pi and not self.format.pi_type:
            raise InputError(
                f"Namespace {self.namespace.nsid} has no protection information to show. "
                "'nvmecopy list' shows which have."
            )
        if self._needs_metadata:
            _require_metadata(self.namespace, settings)
        io.metadata_size(device, self.namespace, self.prinfo)

    def choose_prinfo(self) -> int:
        carried = self.format.extended or self.device.transport.separate_metadata
        return 0 if carried or self._needs_metadata else PRACT

    def perform(self, step: BlockStep) -> None:
        self.deliver(step, self.exchange(step))


class Verifying(BlockTransfer):
    OPCODE = Io.VERIFY
    VERB = "verified"

    def choose_prinfo(self) -> int:
        expect = self.settings.tags.expectation(self.format, self.slba)
        # A controller refuses a reference tag check on Type 3.
        prinfo = expect.prinfo & ~CHECK_REF if self.format.pi_type == 3 else expect.prinfo
        self.settings = self.settings._replace(stc=self.settings.stc or expect.storage_check)
        self.notes.append(
            f"PRINFO is {prinfo}: {pi.describe_prinfo(prinfo)}. -p chooses otherwise."
        )
        return prinfo

    def most_blocks(self) -> int:
        return blocks_within(command_limits(self.device).vsl, self.namespace)


class Zeroing(BlockTransfer):
    OPCODE = Io.WRITE_ZEROES
    VERB = "zeroed"
    WRITES = True

    def choose_prinfo(self) -> int:
        self.note_generated_pi()
        return PRACT

    def most_blocks(self) -> int:
        return blocks_within(command_limits(self.device).wzsl, self.namespace)


class _FromFiles(BlockTransfer):
    payload: Payload

    def __init__(
        self, device: Device, settings: BlockOptions, data: InputFile, metadata: InputFile | None
    ) -> None:
        namespace = device.block_namespace()
        format = namespace.format
        if metadata:
            _require_metadata(namespace, settings)
        layouts = [False]
        if format.extended and not metadata and not settings.strips(format):
            layouts = [True, False] if settings.prinfo is None else [True]
        count = settings.count_blocks(format)
        # The bounds come first, so that no pipe is stored in vain.
        check_extent(namespace, settings.slba, count or 1, writes=self.WRITES)
        room = namespace.size - settings.slba
        self.payload, count = measure_payload(
            format, data, metadata, layouts=layouts, count=count, room=room
        )
        super().__init__(device, settings, count)
        if self.payload.interleaved:
            self.notes.append(f"Taking {data.name} as blocks with their metadata interleaved.")
        self._travels = bool(io.metadata_size(device, namespace, self.prinfo))


class Writing(_FromFiles):
    OPCODE = Io.WRITE
    VERB = "written"
    WRITES = True

    def __init__(
        self,
        device: Device,
        settings: BlockOptions,
        data: InputFile,
        metadata: InputFile | None = None,
    ) -> None:
        super().__init__(device, settings, data, metadata)
        self.unsound = 0  # blocks that were written with PI that does not hold
        if self._travels and not self.payload.has_metadata:
            rest = " outside the PI" if self.prinfo & PRACT and self.format.pi_type else ""
            self.notes.append(f"With no -M, the metadata{rest} is written as zeros.")

    def choose_prinfo(self) -> int:
        if self.payload.has_metadata:
            return 0
        self.note_generated_pi()
        return PRACT

    def perform(self, step: BlockStep) -> None:
        data, metadata = self.payload.take(step.length)
        blocks = Blocks(data, metadata or bytes(step.length * self.format.metadata_size))
        self.exchange(step, blocks)
        if not self.prinfo & PRACT:
            found = pi.mismatches(self.format, blocks, self.expectation(step))
            self.unsound += len({mismatch.block for mismatch in found})


class Comparing(_FromFiles):
    """Without metadata from the user, only the data can differ."""

    OPCODE = Io.COMPARE
    VERB = "compared"

    difference: int | None = None  # the first LBA that differs
    _blocks = Blocks(b"")

    def perform(self, step: BlockStep) -> None:
        blocks = self.payload.take(step.length)
        if self._travels and not blocks.metadata:
            blocks = Blocks(blocks.data, self._matching_metadata(step, blocks))
        self._blocks = blocks
        self.exchange(step, blocks)

    def to_json(self) -> dict[str, Any]:
        return super().to_json() | {"differs_at": self.difference}

    def account(self) -> str:
        return f"Equal: {describe_extent(self.slba, self.done)}." if self.done else ""

    def advise(self, step: BlockStep, status: int) -> str:
        if status != Code.COMPARE_FAILURE:
            return super().advise(step, status)
        try:
            stored = io.read_blocks(self.device, self.namespace, step.slba, step.length)
        except (DeviceError, InputError):
            return "The blocks could not be read to find the difference."
        difference = _first_difference(self.format, self._blocks, stored)
        if difference is None:
            return "Yet a Read finds no difference outside any PI. Check the controller."
        self.difference = step.slba + difference[0]
        return f"LBA {self.difference} differs first at {difference[1]}."

    def _matching_metadata(self, step: BlockStep, blocks: Blocks) -> bytes:
        if not self.format.pi_only:
            return io.read_blocks(self.device, self.namespace, step.slba, step.length).metadata
        tags = self.format.advance_tags(self.tags, step.slba - self.slba)
        return pi.generate(self.format, blocks, tags, self.settings.tags.app_tag or 0)


def _first_difference(format: BlockFormat, given: Blocks, stored: Blocks) -> tuple[int, str] | None:
    """The block's index, and its byte in words. Compare leaves the PI out."""
    size = format.data_size
    if not given.metadata:
        stored = Blocks(stored.data)
    stride = size + (format.metadata_size if given.metadata else 0)
    ignored = range(size + format.pi_offset, size + format.pi_offset + format.pi_size)
    pairs = zip(*(pieces(interleave(format, b), stride) for b in (given, stored)), strict=True)
    for index, (ours, theirs) in enumerate(pairs):
        for at in range(stride) if ours != theirs else ():
            if ours[at] != theirs[at] and at not in ignored:
                place = f"{at} of its data" if at < size else f"{at - size} of its metadata"
                values = f"the device has {theirs[at]:02X}h and the file {ours[at]:02X}h"
                return index, f"byte {place}: {values}"
    return None


def _require_metadata(namespace: Namespace, settings: BlockOptions) -> None:
    if not namespace.format.metadata_size:
        raise InputError(f"Namespace {namespace.nsid} has no metadata. Leave -M out.")
    if settings.strips(namespace.format):
        raise InputError(
            f"Namespace {namespace.nsid}'s metadata is all PI, so with PRACT (-p "
            f"{settings.prinfo}) none of it travels. Clear that bit, or leave -p out."
        )


def _check_zones(device: Device, namespace: Namespace, slba: int, count: int) -> None:
    for zone in device.zones(namespace, slba, count):
        start, end = max(slba, zone.zslba), min(slba + count, zone.zslba + namespace.zone_size)
        obstacle = zone.obstacle(start, end)
        if obstacle == "state":
            cause = f"is {STATE_NAMES[zone.zs]}. Reset it, or choose another"
        elif obstacle == "pointer":
            cause = f"has its write pointer at {zone.wp}, not {start}. Write there, or reset it"
        elif obstacle == "capacity":
            cause = f"holds only {zone.zcap} blocks. Write less"
        else:
            continue
        raise InputError(f"The zone at LBA {zone.zslba} {cause}. Nothing was written.")
