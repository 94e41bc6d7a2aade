"""One operation on an extent of any length, which knows at every moment how far it got.

A subclass names its commands in `steps`, and says in `perform` what one step takes. Each step is a
task of the engine, so several are in flight at once, and memory is bounded by the queue depth.
Tasks begin in order, so input files are read in order. One that must end in order waits for its
turn.
"""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from itertools import islice
from typing import Any, ClassVar

from nvmecopy.errors import DeviceError, InputError, NvmeCopyError, TransportError
from nvmecopy.host.ana import require_access
from nvmecopy.host.blocks import io
from nvmecopy.host.blocks.options import BlockOptions, BlockStep
from nvmecopy.host.blocks.spot_check import SpotOutcome, false_success, wants_spot_check
from nvmecopy.host.device import Device
from nvmecopy.host.engine.loop import Engine, Task
from nvmecopy.host.progress import Ledger
from nvmecopy.host.signals import on_stop_signals
from nvmecopy.host.status_hints import block_hint
from nvmecopy.protocol import copy_rules
from nvmecopy.protocol.commands.io import MAX_BLOCKS, BlockCommand, Flush
from nvmecopy.protocol.extent import Extent
from nvmecopy.protocol.identify.controller import PAGE_SIZE
from nvmecopy.protocol.identify.facts import Namespace
from nvmecopy.protocol.protection import pi
from nvmecopy.protocol.protection.block_format import Blocks
from nvmecopy.protocol.protection.tags import GivenTags
from nvmecopy.transport.base import Request, Response
from nvmecopy.transport.interrupt import interrupt_unless_held

_MAX_BYTES_IN_FLIGHT = 64 << 20

Before = Callable[[BlockStep], None]  # hears of each step before it begins


class FalseSuccessError(NvmeCopyError):
    """The controller reported success, and the host found that it should not have."""


class _BusyClock:
    """Adds up the time during which at least one command is in flight."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self._in_flight = 0
        self._busy_since = 0.0

    def command_begins(self) -> None:
        if not self._in_flight:
            self._busy_since = time.perf_counter()
        self._in_flight += 1

    def command_ends(self) -> None:
        now = time.perf_counter()
        self.seconds += now - self._busy_since
        self._busy_since = now
        self._in_flight -= 1


class BlockOperation(ABC):
    """Reading, writing or checking one extent of one namespace.

    Making one checks and plans the work. Only `run` sends it.
    """

    PARTICIPLE: ClassVar[str]  # as in "Written: LBAs 0-7."
    PAST: ClassVar[str]  # as in "Wrote 8 blocks."
    WRITES: ClassVar[bool] = False

    def __init__(
        self, device: Device, namespace: Namespace, extent: Extent, options: BlockOptions
    ) -> None:
        check_extent(namespace, extent, writes=self.WRITES)
        self.device = device
        self.namespace = namespace
        self.extent = extent
        self.options = options
        self.format = namespace.format
        self.notes: list[str] = []  # what was chosen for the user
        self.warnings: list[str] = []
        self.command_count = 0
        self.spot_check: SpotOutcome | None = None
        self._ledger = Ledger(extent)
        self._clock = _BusyClock()
        self._spot_checks = False  # whether the first command's blocks will be read back
        has_pi_flags = options.prinfo or options.stc or options.tags != GivenTags()
        if has_pi_flags and not self.format.pi_type:
            self.warnings.append(f"Namespace {namespace.nsid} has no PI, so PI flags do nothing.")

    @property
    def place(self) -> str:
        return f"{self.extent} of namespace {self.namespace.nsid}"

    @property
    def done(self) -> int:
        """How many blocks are done, counting from the first up to any gap."""
        return self._ledger.contiguous_done

    @property
    def seconds(self) -> float:
        """The time during which a command was in flight."""
        return self._clock.seconds

    @abstractmethod
    def steps(self) -> Iterator[BlockStep]:
        """Yield the commands that cover the extent, in order."""

    @abstractmethod
    def perform(self, step: BlockStep) -> Task[None]:
        """Carry out one step, through `transfer` or `send`. It may take several commands."""

    def finish(self) -> None:  # noqa: B027
        """Raise if the result is not whole, although every step succeeded."""

    def run(self, *, force: bool = False, before: Before | None = None) -> None:
        """Carry out every step. Any error or interrupt that escapes says how far it got."""
        device = self.device
        nsids = [self.namespace.nsid]
        written = nsids if self.WRITES else []
        engine = Engine(device, self.warnings.append)
        require_access(device, nsids)
        with (
            device.exclusive(),
            device.transport.claim(reads=nsids, writes=written, force=force),
            self._accounting(),
            self._handling_signals(engine),
        ):
            tasks = (self._task(step, before) for step in self.steps())
            if self._spot_checks:
                # The first goes alone, so that a controller that lies spoils only its blocks.
                engine.run(islice(tasks, 1), 1)
            engine.run(tasks, self._depth(engine))
            if self.done < self.extent.count:
                raise KeyboardInterrupt  # a signal stopped the engine
            self.finish()
            if self.WRITES and device.transport.traits.resets_controller:
                self._flush()

    def transfer(self, step: BlockStep, blocks: Blocks | None = None) -> Task[Blocks]:
        """Send a step's Read, Write or the like, with `blocks`, and return what it read."""
        command = step.command
        assert isinstance(command, BlockCommand)
        request = io.request_for(self.device, self.namespace, command, blocks)
        response = yield from self.send(step, request)
        return io.blocks_from(self.namespace, command, response)

    def send(self, step: BlockStep, request: Request) -> Task[Response]:
        """Send a step's command, and raise DeviceError unless it succeeds."""
        offset = step.slba - self.extent.slba
        if self.WRITES:  # other commands leave no block in doubt
            self._ledger.end(offset, done=0, uncertain=step.length)
        self.command_count += 1
        self._clock.command_begins()
        try:
            response = yield request
        except (InputError, TransportError) as error:
            if not error.lost:  # it was never sent, so its blocks are untouched after all
                self._ledger.end(offset, done=0, uncertain=0)
                self.command_count -= 1
            raise
        finally:
            self._clock.command_ends()
        if not response.status.ok:
            raise self._failure(step, response)
        return response

    def want_spot_check(self) -> None:
        """Have `check_edges` read the first command back, if the user or the default says so."""
        self._spot_checks = wants_spot_check(self.device, self.options.spot_check)

    def check_edges(
        self, step: BlockStep, judge: Callable[[int, Blocks], str | None], hint: str
    ) -> None:
        """If this is the first step, ask `judge` what is wrong with its first and last block."""
        if not self._spot_checks or self.spot_check:
            return
        why_unchecked = ""
        for lba in sorted({step.slba, step.slba + step.length - 1}):
            try:
                block = io.read_blocks(self.device, self.namespace, lba, 1)
            except DeviceError as failure:
                why_unchecked = str(failure)
                continue
            except InputError:
                why_unchecked = f"{self.device.name} cannot carry the metadata."
                continue
            if fault := judge(lba, block):
                self.spot_check = SpotOutcome.FAILED
                error = FalseSuccessError(false_success(self.namespace.nsid, lba, fault))
                error.hint = hint
                raise error
        if why_unchecked:
            self.spot_check = SpotOutcome.UNCHECKED
            self.warnings.append(f"The host could not spot-check the PI. {why_unchecked}")
        else:
            self.spot_check = SpotOutcome.PASSED

    def repeat_checks(self, step: BlockStep, blocks: Blocks) -> None:
        """Repeat on the host the PI checks that a command passed. Some controllers ignore them."""
        if blocks.metadata:
            assert isinstance(step.command, BlockCommand)
            for mismatch in pi.mismatches(self.format, blocks, step.command.expectation):
                raise FalseSuccessError(
                    f"The controller reported success, but LBA {step.slba + mismatch.block} of "
                    f"namespace {self.namespace.nsid} fails a check that it was asked for: the "
                    f"{mismatch.describe(self.format)}."
                )

    def to_json(self) -> dict[str, Any]:
        # Blocks that were written beyond a gap count as uncertain, so that both keys are one run.
        done, uncertain, _ = self._ledger.account()
        reached = max((extent.end for extent in done + uncertain), default=self.extent.slba)
        return {
            "nsid": self.namespace.nsid,
            "slba": self.extent.slba,
            "blocks_total": self.extent.count,
            "blocks_done": self.done,
            "blocks_uncertain": reached - self.extent.slba - self.done if self.WRITES else 0,
            "command_count": self.command_count,
            "seconds": self.seconds,
            "spot_check": self.spot_check,
        }

    def account(self) -> str:
        """Say in words how far it got."""
        if self.WRITES:
            done, uncertain, untouched = self._ledger.account()
            states = {self.PARTICIPLE: done, "uncertain": uncertain, "untouched": untouched}
        else:
            start = self.extent.slba
            states = {
                self.PARTICIPLE: [Extent(start, self.done)],
                f"not {self.PARTICIPLE}": [
                    Extent(start + self.done, self.extent.count - self.done)
                ],
            }
        return " ".join(
            f"{name.capitalize()}: {', '.join(map(str, extents))}."
            for name, extents in states.items()
            if any(extent.count for extent in extents)
        )

    def _task(self, step: BlockStep, before: Before | None) -> Task[None]:
        if before:
            before(step)
        offset = self._ledger.begin(step.length, sent=False)
        yield from self.perform(step)
        self._ledger.end(offset, step.length)

    def _flush(self) -> None:
        """Empty the write cache, which the reset after closing could lose if a shutdown fails."""
        try:
            self.device.require(Flush(nsid=self.namespace.nsid))
        except NvmeCopyError as error:
            error.add_context(after="The blocks may be lost when the controller is reset.")
            raise

    def _failure(self, step: BlockStep, response: Response) -> DeviceError:
        """Return the error for a step whose command completed with an error status."""
        where = f" of {Extent(step.slba, step.length)} in namespace {self.namespace.nsid}"
        failure = self.device.failure(step.command, response, where)
        failure.hint = block_hint(response.status, self.namespace, step.command)
        return failure

    def _depth(self, engine: Engine) -> int:
        if self.WRITES and self.namespace.zone_size:
            return 1  # a zone takes writes only in order
        command_bytes = io.blocks_per_command(self.device, self.namespace) * self.format.stride
        within_memory = max(1, _MAX_BYTES_IN_FLIGHT // command_bytes)
        return min(engine.depth(self.options.queue_depth), within_memory)

    def _handling_signals(self, engine: Engine) -> AbstractContextManager[None]:
        """Wait for writes in flight, so that the account is exact. Abandon other commands."""
        if self.WRITES:
            return engine.stop.on_signals()
        return on_stop_signals(interrupt_unless_held)

    @contextmanager
    def _accounting(self) -> Iterator[None]:
        """Add the account to whatever ends the block early."""
        try:
            yield
        except KeyboardInterrupt as interrupt:
            interrupt.add_note(self.account())
            raise
        except NvmeCopyError as error:
            error.add_context(after=self.account())
            if isinstance(error, InputError) and self.WRITES and self.command_count:
                # An InputError promises that nothing was written.
                raise TransportError(str(error)) from None
            raise


def check_extent(namespace: Namespace, extent: Extent, *, writes: bool) -> None:
    """Refuse blocks that lie outside the namespace, or that cannot be written."""
    if writes:
        violations = copy_rules.write_violations(namespace, extent.slba, extent.count)
    else:
        violations = copy_rules.bounds_violations(namespace, extent.slba, extent.count)
    for violation in violations:
        raise InputError(f"Nothing was sent: {violation.message}.")


def blocks_within(limit: int, namespace: Namespace) -> int:
    """Return the most blocks that VSL or WZSL allows."""
    return io.blocks_in(PAGE_SIZE << limit, namespace) if limit else MAX_BLOCKS
