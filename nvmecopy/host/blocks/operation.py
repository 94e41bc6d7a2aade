"""One operation on an extent of any length, which knows at every moment how far it got.

A subclass names its commands in `steps`, and carries them out in `send_all`. Several are in flight
at once, and memory is bounded by the queue depth.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

from nvmecopy.errors import DeviceError, InputError, NvmeCopyError, TransportError
from nvmecopy.host.ana import require_access
from nvmecopy.host.blocks import io
from nvmecopy.host.blocks.options import BlockOptions, BlockStep
from nvmecopy.host.blocks.spot_check import SpotOutcome
from nvmecopy.host.device import Device
from nvmecopy.host.engine.loop import Engine
from nvmecopy.host.progress import Ledger
from nvmecopy.host.signals import on_stop_signals
from nvmecopy.host.status_hints import block_hint
from nvmecopy.protocol import copy_rules
from nvmecopy.protocol.commands.io import MAX_BLOCKS, BlockCommand
from nvmecopy.protocol.extent import Extent
from nvmecopy.protocol.identify.controller import PAGE_SIZE
from nvmecopy.protocol.identify.facts import Namespace
from nvmecopy.protocol.protection import pi
from nvmecopy.protocol.protection.block_format import Blocks
from nvmecopy.protocol.protection.tags import GivenTags
from nvmecopy.transport.base import Response
from nvmecopy.transport.interrupt import interrupt_unless_held

_MAX_BYTES_IN_FLIGHT = 64 << 20  # a read may hold as much again, which waits to be delivered

Before = Callable[[BlockStep], None]  # hears of each step before it begins


class FalseSuccessError(NvmeCopyError):
    """The controller reported success, and the host found that it should not have."""


class BlockOperation(ABC):
    """Reading, writing or checking one extent of one namespace."""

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
        self.seconds = 0.0  # during which a command was in flight
        self.spot_check: SpotOutcome | None = None
        self._ledger = Ledger(extent)
        if not self.format.pi_type and (
            options.prinfo or options.stc or options.tags != GivenTags()
        ):
            self.warnings.append(f"Namespace {namespace.nsid} has no PI, so PI flags do nothing.")

    @property
    def place(self) -> str:
        return f"{self.extent} of namespace {self.namespace.nsid}"

    @property
    def done(self) -> int:
        """How many blocks are done, counting from the first up to any gap."""
        return self._ledger.contiguous_done

    @abstractmethod
    def steps(self) -> Iterator[BlockStep]:
        """Yield the commands that cover the extent, in order."""

    @abstractmethod
    def send_all(self, engine: Engine, depth: int, before: Before | None) -> None:
        """Carry out the steps, `depth` at a time, and enter their outcomes in the ledger."""

    def finish(self) -> None:  # noqa: B027
        """Raise if the result is not whole, although every step succeeded."""

    def run(self, *, force: bool = False, before: Before | None = None) -> None:
        """Carry out every step. Any error or interrupt that escapes says how far it got."""
        nsids = [self.namespace.nsid]
        engine = Engine(self.device, self.warnings.append)
        require_access(self.device, nsids)
        claim = self.device.transport.claim(
            reads=nsids, writes=nsids if self.WRITES else [], force=force
        )
        # Writes in flight are waited for, so that the account is exact. Nothing else need be.
        signals = (
            engine.stop.on_signals() if self.WRITES else on_stop_signals(interrupt_unless_held)
        )
        with claim, self._accounting(), signals:
            self.send_all(engine, self._depth(engine), before)
            if self.done < self.extent.count:
                raise KeyboardInterrupt  # a signal stopped the engine
            self.finish()

    def failure(self, step: BlockStep, response: Response) -> DeviceError:
        """Return the error for a step whose command completed with an error status."""
        where = f" of {Extent(step.slba, step.length)} in namespace {self.namespace.nsid}"
        failure = self.device.failure(step.command, response, where)
        failure.hint = block_hint(response.status, self.namespace, step.command)
        return failure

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
            names = [self.PARTICIPLE, "uncertain", "untouched"]
            states = list(self._ledger.account())
        else:
            slba = self.extent.slba
            count = self.extent.count
            done = self.done
            names = [self.PARTICIPLE, f"not {self.PARTICIPLE}"]
            parts = (Extent(slba, done), Extent(slba + done, count - done))
            states = [[part] if part.count else [] for part in parts]
        return " ".join(
            f"{name.capitalize()}: {', '.join(map(str, extents))}."
            for name, extents in zip(names, states, strict=True)
            if extents
        )

    def _depth(self, engine: Engine) -> int:
        if self.WRITES and self.namespace.zone_size:
            return 1  # a zone takes writes only in order
        largest = io.blocks_per_command(self.device, self.namespace) * self.format.stride
        return min(engine.depth(self.options.queue_depth), max(1, _MAX_BYTES_IN_FLIGHT // largest))

    @contextmanager
    def _accounting(self) -> Iterator[None]:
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
    check = copy_rules.write_violations if writes else copy_rules.bounds_violations
    for violation in check(namespace, extent.slba, extent.count):
        raise InputError(f"Nothing was sent: {violation.message}.")


def blocks_within(limit: int, namespace: Namespace) -> int:
    """Return the most blocks that VSL or WZSL allows."""
    return io.blocks_in(PAGE_SIZE << limit, namespace) if limit else MAX_BLOCKS
