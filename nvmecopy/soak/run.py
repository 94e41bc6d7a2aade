"""A whole soak: fill the areas, run the mix, flush, and check every block once more."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import UTC, datetime
from enum import StrEnum
from time import monotonic

from nvmecopy.conform.scratch import TestSetup
from nvmecopy.errors import DeviceError, InputError, NvmeCopyError, TransportError
from nvmecopy.host.blocks import io
from nvmecopy.host.device import Device
from nvmecopy.host.engine.loop import Engine
from nvmecopy.host.host_behavior import formats_enabled
from nvmecopy.host.journals.identity import identity
from nvmecopy.host.sharing.watch import NamespaceWatch
from nvmecopy.plan.quirks import Quirk
from nvmecopy.protocol.commands.copy import CROSS_FORMATS, format_mask
from nvmecopy.protocol.identify.controller import Oncs
from nvmecopy.protocol.status import Code
from nvmecopy.soak.content import Content
from nvmecopy.soak.dulbe import blanks_readable
from nvmecopy.soak.history import History
from nvmecopy.soak.journal import JournalHeader, JournalWriter
from nvmecopy.soak.load import CommandFailed, Load, WrongBlock
from nvmecopy.soak.model import LAST_COMMAND, Model
from nvmecopy.soak.operation import OperationKind
from nvmecopy.soak.space import Space
from nvmecopy.soak.statistics import Statistics
from nvmecopy.soak.story import Narrator, Story
from nvmecopy.soak.workload.commands import CommandMaker, can_deallocate, read_command
from nvmecopy.soak.workload.mix import DEFAULT_MIX, Mix
from nvmecopy.soak.workload.rounds import CHECKPOINT_WEIGHT, Round, Workload, weight
from nvmecopy.soak.workload.routes import Routes
from nvmecopy.text.wording import describe_nsids

DEFAULT_DEPTH = 16
_OPTIONAL = {
    OperationKind.WRITE_ZEROES: Oncs.WRITE_ZEROES,
    OperationKind.DEALLOCATE: Oncs.DATASET_MANAGEMENT,
}


class SoakPhase(StrEnum):
    """The part of a soak that is under way."""

    FILLING = "Filling"
    SOAKING = "Soaking"
    CHECKING = "Checking"


@dataclass(frozen=True, kw_only=True)
class SoakOptions:
    """What the user asks for. The mix ends at whichever of `seconds` and `commands` comes first."""

    seed: int
    seconds: float | None = None
    commands: int | None = None
    depth: int | None = None
    mix: Mix | None = None  # None is the default, less what the device lacks
    avoid_quirks: bool = True
    journal: str | None = None


class Soak:
    """One run. Building it refuses what it can, and only `run` writes."""

    def __init__(
        self, device: Device, setup: TestSetup, options: SoakOptions, say: Callable[[str], None]
    ) -> None:
        self.options = options
        self.space = Space(setup.areas.values())
        self.phase = SoakPhase.FILLING
        self.statistics = Statistics()
        self.history = History()
        self.error: NvmeCopyError | KeyboardInterrupt | None = None  # what ended the run early
        self.story: Story | None = None
        self.journal_written = False
        self._device = device
        self._setup = setup
        self._say = say
        self._engine = Engine(device, say)
        self._watch = NamespaceWatch(device, writes=list(setup.areas), say=say)
        self.depth = self._engine.depth(options.depth or DEFAULT_DEPTH)
        self._routes = self._find_routes(device.controller.copy_formats)
        self.mix = self._possible(options.mix or DEFAULT_MIX)
        self._model = Model(self.space.size)
        self._began = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
        self._phase_began = monotonic()
        self._checked_before_phase = 0
        self._since_checkpoint = 0

    @property
    def quirks_avoided(self) -> tuple[Quirk, ...]:
        return self._routes.avoided

    @property
    def fraction(self) -> float:
        """How much of the phase is done."""
        if self.phase is not SoakPhase.SOAKING:
            return (self.statistics.blocks_checked - self._checked_before_phase) / self.space.blocks
        by_time = self.statistics.seconds / (self.options.seconds or float("inf"))
        return max(by_time, self.statistics.commands / (self.options.commands or float("inf")))

    @property
    def seconds_left(self) -> float | None:
        """An estimate for the phase."""
        fraction = min(self.fraction, 1)
        if not fraction:
            return None
        return (monotonic() - self._phase_began) * (1 / fraction - 1)

    def run(self, progress: Callable[[], None] = lambda: None) -> None:
        """Run to the end or the first failure, which is kept in `error`. Features are put back."""
        try:
            with self._device.exclusive(), self._engine.stop.on_signals(), ExitStack() as stack:
                self._watch.check()
                self._prepare_features(stack)
                self._run(progress)
        except InputError as refusal:
            if not self.history.commands:
                raise
            # An InputError would promise that nothing was written.
            self.error = TransportError(str(refusal), sent=False)
        except (NvmeCopyError, KeyboardInterrupt) as error:
            self.error = error

    def _run(self, progress: Callable[[], None]) -> None:
        judges_blank_pi = Quirk.IGNORES_PI not in self._routes.avoided
        content = Content(self.space, self._began, judges_blank_pi=judges_blank_pi)
        maker = CommandMaker(self._device, self._setup, self.space, self._routes)
        workload = Workload(
            self._device, self.space, maker, self.mix, self.options.seed, self.depth
        )
        load = Load(self._engine, self.space, self._model, content, self._routes)
        self.statistics = load.statistics
        self.history = load.history
        load.journal = journal = self._journal(judges_blank_pi)

        def checkpoint() -> None:
            """Flush, and start the journal afresh. Without one the commands are the same."""
            load.run(workload.flush(), self.depth, progress)
            self._heed_stop()
            self._since_checkpoint = 0
            if journal:
                journal.checkpoint(self._model, maker.count)

        def send(chains: Round) -> None:
            if self._watch.due:
                self._watch.check()
            load.run(chains, self.depth, progress)
            self._heed_stop()
            self._since_checkpoint += weight(chains)
            # Writing the model takes longer for a large area, so that gets fewer checkpoints.
            if self._since_checkpoint >= max(CHECKPOINT_WEIGHT, self.space.size // 8):
                checkpoint()

        finished = False
        try:
            if journal:
                journal.checkpoint(self._model, 0)
                self.journal_written = True
            self._begin(SoakPhase.FILLING)
            for chains in workload.fill():
                send(chains)
            checkpoint()
            self._begin(SoakPhase.SOAKING)
            load.measuring = True
            while self.fraction < 1 and maker.count < LAST_COMMAND // 2:
                try:
                    send(workload.mixed())
                finally:
                    self.statistics.seconds = monotonic() - self._phase_began
            load.measuring = False
            checkpoint()
            self._begin(SoakPhase.CHECKING)
            for chains in workload.check_all():
                send(chains)
            self._watch.check()
            finished = True
        except (WrongBlock, CommandFailed) as failure:
            self._rule_out_other_hosts(failure)
            self.story = self._tell(failure, content)
            failure.args = (self.story.summary,)
            raise
        finally:
            if journal:
                journal.close(finished=finished)

    def _begin(self, phase: SoakPhase) -> None:
        self.phase = phase
        self._phase_began = monotonic()
        self._checked_before_phase = self.statistics.blocks_checked

    def _heed_stop(self) -> None:
        if self._engine.stop.wanted:
            raise KeyboardInterrupt

    def _journal(self, judges_blank_pi: bool) -> JournalWriter | None:
        if self.options.journal is None:
            return None
        areas = self.space.areas.values()
        header = JournalHeader(
            began=self._began,
            seed=self.options.seed,
            device=identity(self._device, {area.nsid: area.namespace for area in areas}),
            areas=[(area.nsid, area.slba, area.blocks) for area in areas],
            judges_blank_pi=judges_blank_pi,
        )
        return JournalWriter(self.options.journal, header)

    def _rule_out_other_hosts(self, failure: WrongBlock | CommandFailed) -> None:
        """Raise the true cause if a namespace has been replaced or reserved meanwhile."""
        self._watch.check_identity_after_failure()
        if isinstance(failure, CommandFailed) and failure.status.code == Code.RESERVATION_CONFLICT:
            self._watch.check()

    def _tell(self, failure: WrongBlock | CommandFailed, content: Content) -> Story:
        narrator = Narrator(self.space, content)
        past = list(self.history.commands)
        if isinstance(failure, CommandFailed):
            return narrator.failed_command(failure.sent, str(failure), past)
        story = narrator.wrong_block(
            self._model, failure.position, failure.found, failure.read, past
        )
        if failure.wrong > 1:
            story.remarks.append(
                f"{failure.wrong} blocks of that Read are wrong; this is the first."
            )
        story.remarks.append(self._read_again(failure, content))
        return story

    def _read_again(self, failure: WrongBlock, content: Content) -> str:
        """Say whether the block is wrong on the drive, or was only read wrongly."""
        block = range(failure.position, failure.position + 1)
        namespace = self.space.locate(failure.position)[0].namespace
        try:
            again = io.require(self._device, namespace, read_command(self.space, block))
        except NvmeCopyError as error:
            return f"It could not be read again. {error}"
        if again == failure.found:
            return "A second Read gave the same, so the block is there to look at."
        if content.wrong(namespace.format, self._model[block], again):
            return "A second Read gave something else, which is wrong too."
        return "A second Read gave the right block, so the first was wrong or came too early."

    def _find_routes(self, formats: int) -> Routes:
        return Routes(self._device, self.space, formats, avoid_quirks=self.options.avoid_quirks)

    def _possible(self, mix: Mix) -> Mix:
        """Return the mix without what the device lacks. Lacking what was asked for is an error."""
        if OperationKind.COPY in mix and not any(self._routes.into.values()):
            raise InputError(
                f"{self._device.name} can copy nothing within {self.space}. "
                "'nvmecopy caps DEVICE' shows what it can copy."
            )
        oncs = self._device.controller.oncs
        lacking = {
            kind: f"{self._device.name} has no {kind.label}"
            for kind, bit in _OPTIONAL.items()
            if not oncs & bit
        }
        if not any(can_deallocate(area, self.quirks_avoided) for area in self.space.areas.values()):
            lacking[OperationKind.DEALLOCATE] = (
                "The areas are zoned, or the controller deallocates them wrongly"
            )
        for kind, reason in lacking.items():
            if self.options.mix and kind in mix:
                raise InputError(f"{reason}. Leave {kind} out of --mix.")
        return {kind: share for kind, share in mix.items() if kind not in lacking}

    def _prepare_features(self, stack: ExitStack) -> None:
        """Enable the descriptor formats and turn DULBE off, or do without what needs that."""
        cross = format_mask(CROSS_FORMATS)
        routes = [route for each in self._routes.into.values() for route in each]
        needed = 0
        if OperationKind.COPY in self.mix:
            needed = format_mask(route.format for route in routes) & cross
        try:
            stack.enter_context(formats_enabled(self._device, needed, 0, self._say, lambda _: None))
        except (DeviceError, TransportError) as error:
            if error.lost:
                raise
            self._say(f"Formats 2h and 3h are left out, because CDFE cannot be set. {error}")
            self._routes = self._find_routes(self._device.controller.copy_formats & ~cross)
            self._possible(self.mix)
        unreached = [nsid for nsid, into in self._routes.into.items() if not into]
        if unreached and OperationKind.COPY in self.mix:
            self._say(f"No Copy can write to namespace {describe_nsids(unreached)}.")
        if trouble := stack.enter_context(blanks_readable(self._device, self.space, self._say)):
            blanking = (OperationKind.DEALLOCATE, OperationKind.WRITE_ZEROES)
            self.mix = {kind: share for kind, share in self.mix.items() if kind not in blanking}
            if not self.mix:
                raise InputError(trouble)
            self._say(f"Deallocate and Write Zeroes are left out. {trouble}")
