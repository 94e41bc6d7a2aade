"""Read, Verify and Compare, with the PI handling that a user would expect."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

from nvmecopy.errors import DeviceError, InputError
from nvmecopy.host.blocks import io
from nvmecopy.host.blocks.difference import first_difference
from nvmecopy.host.blocks.operation import BlockOperation, blocks_within
from nvmecopy.host.blocks.options import BlockOptions, BlockStep, resolve
from nvmecopy.host.blocks.sources import open_payload, require_metadata
from nvmecopy.host.blocks.user_files import InputFile
from nvmecopy.host.device import Device
from nvmecopy.host.engine.loop import Task, Wait
from nvmecopy.host.status_hints import show_pi_hint
from nvmecopy.protocol.extent import Extent
from nvmecopy.protocol.identify.controller import Oncs
from nvmecopy.protocol.opcodes import Io
from nvmecopy.protocol.protection import pi
from nvmecopy.protocol.protection.block_format import Blocks
from nvmecopy.protocol.protection.tags import default_checks
from nvmecopy.protocol.status import Code


class Reading(BlockOperation):
    """Reads blocks, and hands each command's first LBA and blocks to `deliver`, in order."""

    PARTICIPLE = "read"
    PAST = "Read"
    deliver: Callable[[int, Blocks], None]

    def __init__(
        self,
        device: Device,
        options: BlockOptions,
        *,
        metadata: bool = False,
        show_pi: bool = False,
    ) -> None:
        """Plan the Reads. `metadata` and `show_pi` say what is needed beside the data."""
        namespace = device.block_namespace()
        super().__init__(device, namespace, options.extent(namespace.format), options)
        if show_pi and not self.format.pi_type:
            raise InputError(
                f"Namespace {namespace.nsid} has no protection information to show. "
                "'nvmecopy list DEVICE' shows which have."
            )
        if metadata or show_pi:
            require_metadata(namespace, options)
        # Where metadata is neither wanted nor able to travel, PRACT has the controller strip it.
        strips = not (metadata or show_pi or io.carries_metadata(device, namespace))
        self.commands = resolve(
            namespace,
            options,
            self.extent,
            Io.READ,
            max_blocks=io.blocks_per_command(device, namespace),
            default_prinfo=pi.PRACT if strips else 0,
        )
        # This refuses metadata that cannot travel, before any output is opened.
        io.metadata_size(device, namespace, self.commands.first.prinfo)

    def steps(self) -> Iterator[BlockStep]:
        return self.commands.steps()

    def perform(self, step: BlockStep) -> Task[None]:
        blocks = yield from self.transfer(step)
        self.repeat_checks(step, blocks)
        yield Wait.TURN
        self.deliver(step.slba, blocks)


class Verifying(BlockOperation):
    """Has the controller check that blocks are readable and that their PI holds.

    On a controller with no Verify command it reads the blocks, unless PRINFO was given.
    """

    PARTICIPLE = "verified"
    PAST = "Verified"

    def __init__(self, device: Device, options: BlockOptions) -> None:
        namespace = device.block_namespace()
        format = namespace.format
        super().__init__(device, namespace, options.extent(format), options)
        prinfo, stc = default_checks(format, options.tags, type3_ref_tag=False)
        if options.leaves_pi_to_us(format):
            options = options._replace(stc=options.stc or stc)
            self.notes.append(
                f"PRINFO is {prinfo}: {pi.describe_prinfo(prinfo)}. -p chooses otherwise."
            )
        vsl = device.nvm_controller.vsl
        # Since NVMe 2.0, a limit alone says that the command is there.
        has_verify = vsl or device.controller.oncs & Oncs.VERIFY
        host_can_check = options.prinfo is None and io.carries_metadata(device, namespace)
        host_checks = host_can_check and not has_verify
        if host_checks:
            opcode = Io.READ
            max_blocks = io.blocks_per_command(device, namespace)
            self.notes.append("The controller has no Verify, so the host reads and checks.")
        else:
            opcode = Io.VERIFY
            max_blocks = blocks_within(vsl, namespace)
        self.commands = resolve(
            namespace, options, self.extent, opcode, max_blocks=max_blocks, default_prinfo=prinfo
        )
        self._checks = self.commands.first.expectation
        if format.pi_type and self._checks.fields and not host_checks:
            self.want_spot_check()
            self.notes.append(
                "Some controllers skip these checks. 'read --show-pi' makes them on the host."
            )

    def steps(self) -> Iterator[BlockStep]:
        return self.commands.steps()

    def perform(self, step: BlockStep) -> Task[None]:
        blocks = yield from self.transfer(step)
        self.repeat_checks(step, blocks)
        self.check_edges(step, self._judge, show_pi_hint(self.namespace, self.extent))

    def _judge(self, lba: int, block: Blocks) -> str | None:
        expect = self._checks._replace(tags=self.commands.sound_at(lba).tags)
        for mismatch in pi.mismatches(self.format, block, expect):
            return f"it let bad PI pass (the {mismatch.describe(self.format)})"
        return None


class Comparing(BlockOperation):
    """Has the controller compare blocks with files. Without metadata, only the data can differ."""

    PARTICIPLE = "compared"
    PAST = "Compared"

    def __init__(
        self, device: Device, options: BlockOptions, data: InputFile, metadata: InputFile | None
    ) -> None:
        namespace = device.block_namespace()
        self.payload, extent = open_payload(namespace, options, data, metadata, writes=False)
        super().__init__(device, namespace, extent, options)
        max_blocks = io.blocks_per_command(device, namespace)
        self.commands = resolve(namespace, options, extent, Io.COMPARE, max_blocks=max_blocks)
        self.notes += self.payload.notes
        self.difference: int | None = None  # the first LBA that differs
        prinfo = self.commands.first.prinfo
        self._metadata_travels = bool(io.metadata_size(device, namespace, prinfo))

    def steps(self) -> Iterator[BlockStep]:
        return self.commands.steps()

    def perform(self, step: BlockStep) -> Task[None]:
        given = self.payload.take(step.length)
        sent = given
        if self._metadata_travels and not given.metadata:
            sent = Blocks(given.data, self._matching_metadata(step, given))
        try:
            yield from self.transfer(step, sent)
        except DeviceError as error:
            if error.status.code != Code.COMPARE_FAILURE:
                raise
            yield Wait.TURN  # so that the first difference is the one that is named
            stored = self._find_difference(step, given, error)
            if given.metadata or sent.metadata in (b"", stored.metadata):
                error.hint = "Yet a Read finds no difference outside any PI. Check the controller."
                raise
            # Compare should leave the PI out, but some controllers compare that too.
            yield from self.transfer(step, Blocks(given.data, stored.metadata))

    def finish(self) -> None:
        self.payload.check_unchanged()

    def to_json(self) -> dict[str, Any]:
        return super().to_json() | {"differs_at": self.difference}

    def account(self) -> str:
        return f"Equal: {Extent(self.extent.slba, self.done)}." if self.done else ""

    def _find_difference(self, step: BlockStep, given: Blocks, error: DeviceError) -> Blocks:
        """Raise `error` with the place of the difference, or return the blocks if there is none."""
        try:
            stored = io.read_blocks(self.device, self.namespace, step.slba, step.length)
        except (DeviceError, InputError):
            error.add_context(after="The blocks could not be read to find the difference.")
            raise error from None
        found = first_difference(self.format, given, stored, with_pi=False)
        if found is None:
            return stored
        self.difference = step.slba + found.block
        error.add_context(
            after=f"LBA {self.difference} differs first at byte {found.offset} of its "
            f"{found.part}: the device has {found.found:02X}h and the file {found.expected:02X}h."
        )
        raise error

    def _matching_metadata(self, step: BlockStep, blocks: Blocks) -> bytes:
        """Return metadata for a Compare of data alone, such that only the data can differ."""
        if not self.format.pi_only:
            return io.read_blocks(self.device, self.namespace, step.slba, step.length).metadata
        sound = self.commands.sound_at(step.slba)
        return pi.generate(self.format, blocks, sound.tags, sound.app_tag)
