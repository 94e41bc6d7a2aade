"""Running chains on the engine, keeping the model in step, and comparing every Read with it."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from nvmecopy.errors import DeviceError, NvmeCopyError, TransportError
from nvmecopy.host.blocks import io
from nvmecopy.host.engine.loop import Engine, Task, Wait
from nvmecopy.protocol.commands.copy import Copy
from nvmecopy.protocol.commands.io import BlockCommand
from nvmecopy.protocol.protection.block_format import Blocks
from nvmecopy.protocol.protection.compatibility import handling
from nvmecopy.protocol.status import PATH_RELATED, Code, Status
from nvmecopy.soak.content import Content
from nvmecopy.soak.history import History, HistoryEntry
from nvmecopy.soak.journal import JournalWriter
from nvmecopy.soak.model import ONES, OR_BLANK, ZEROS, Model
from nvmecopy.soak.operation import Chain, Operation, OperationKind
from nvmecopy.soak.schedule import Schedule
from nvmecopy.soak.space import Space, pieces
from nvmecopy.soak.statistics import Statistics
from nvmecopy.soak.workload.commands import read_command
from nvmecopy.soak.workload.routes import Routes
from nvmecopy.transport.base import Request, Response

_PROGRESS_EVERY = 0.25  # seconds
# What deallocated blocks read as, by DLFEAT's low bits. Any other value leaves it open.
_BLANKS = {1: (ZEROS,), 2: (ONES,)}
_SQ_DELETED = 0x008
_PI_ERRORS = (Code.GUARD_CHECK, Code.APP_TAG_CHECK, Code.REF_TAG_CHECK, Code.STORAGE_TAG_CHECK)


def was_cut_off(status: Status) -> bool:
    """Return whether a reset, a power loss or a lost path ended the command."""
    return status.code in (Code.POWER_LOSS, _SQ_DELETED) or status.sct == PATH_RELATED


class WrongBlock(NvmeCopyError):
    """A Read returned a block that the model does not allow."""

    def __init__(self, read: HistoryEntry, position: int, found: Blocks, wrong: int) -> None:
        super().__init__("A block is wrong.")
        self.read = read
        self.position = position
        self.found = found
        self.wrong = wrong  # how many blocks of that Read were


class CommandFailed(DeviceError):
    """A legal command completed with an error."""

    def __init__(self, error: DeviceError, sent: HistoryEntry) -> None:
        super().__init__(str(error), error.status, error.dw0)
        self.sent = sent


class Load:
    """Sends rounds of chains. After a failure nothing more is sent, to keep the evidence."""

    def __init__(
        self, engine: Engine, space: Space, model: Model, content: Content, routes: Routes
    ) -> None:
        self.history = History()
        self.statistics = Statistics()
        self.measuring = False  # whether commands count in the statistics
        self.journal: JournalWriter | None = None
        self._engine = engine
        self._device = engine.device
        self._space = space
        self._model = model
        self._content = content
        self._routes = routes
        self._failure: NvmeCopyError | None = None
        self._in_flight = 0
        self._copies_sent = 0
        self._copies_ended = 0

    def run(self, chains: Sequence[Chain], depth: int, progress: Callable[[], None]) -> None:
        """Run one round, and raise its first failure."""
        if self.journal:
            self.journal.announce([each for chain in chains for each in chain.operations])
        schedule = Schedule(chains, most_held=2 * depth)
        tasks = (self._task(schedule, chain, must_wait) for chain, must_wait in schedule)
        try:
            self._engine.run(tasks, depth, progress, _PROGRESS_EVERY)
        except NvmeCopyError as error:
            raise self._failure or error from None

    def _task(self, schedule: Schedule, chain: Chain, must_wait: bool) -> Task[None]:
        try:
            if must_wait:
                yield Wait.TURN
            for operation in chain.operations:
                if self._failure:
                    return
                if operation.kind.reads:
                    yield from self._read(chain, operation)
                else:
                    yield from self._change(chain, operation)
        except NvmeCopyError as error:
            self._failure = self._failure or error
            raise
        finally:
            schedule.end(chain)

    def _change(self, chain: Chain, operation: Operation) -> Task[None]:
        """Carry out any command but a Read. The model and the journal hear of it afterwards."""
        command = operation.command
        assert command is not None
        area = self._space.areas[operation.nsid]
        request = Request(bytes(command), data=operation.payload)
        if operation.kind is OperationKind.WRITE:
            assert isinstance(command, BlockCommand)
            blocks = self._content.make(area.format, self._model.result(operation))
            request = io.request_for(self._device, area.namespace, command, blocks)
        if self.journal:
            self.journal.sending(operation)
        try:
            yield from self._send(operation, request)
        except CommandFailed as failure:
            if failure.status.code in _PI_ERRORS:
                yield from self._check_sources(chain, operation)
            nsids = {self._space.locate(source.start)[0].nsid for source in operation.sources}
            if failure.status.code != Code.INSUFFICIENT_RESOURCES or len(nsids) < 2:
                raise
            # A controller need not take several source namespaces in one command.
            for step in self._routes.one_by_one(operation):
                yield from self._send(operation, Request(step.sqe, data=step.descriptors))
        operation.job = None  # the history would keep it, and it is large
        if operation.kind.changes:
            self._model.apply(operation)
        if self.journal:
            self.journal.done(operation)

    def _check_sources(self, chain: Chain, copy: Operation) -> Task[None]:
        """Look for a wrong block behind a failed PI check. An earlier command is then to blame."""
        for source in copy.sources:
            area = self._space.locate(source.start)[0]
            for blocks in pieces(source, io.blocks_per_command(self._device, area.namespace)):
                command = read_command(self._space, blocks)
                read = Operation(
                    OperationKind.CHECK, area.nsid, blocks, number=copy.number, command=command
                )
                yield from self._read(chain, read)

    def _read(self, chain: Chain, operation: Operation) -> Task[None]:
        command = operation.command
        assert isinstance(command, BlockCommand)
        namespace = self._space.areas[operation.nsid].namespace
        request = io.request_for(self._device, namespace, command)
        sent, response = yield from self._send(operation, request)
        found = io.blocks_from(namespace, command, response)
        if operation.settles:
            self._settle(chain, operation, found)
        if wrong := self._content.wrong(namespace.format, self._model[operation.blocks], found):
            first = wrong[0]
            block = found.cut(namespace.format, first)
            raise WrongBlock(sent, operation.blocks[first], block, len(wrong))
        self.statistics.blocks_checked += len(operation.blocks)

    def _settle(self, chain: Chain, read: Operation, found: Blocks) -> None:
        """Learn what a Deallocate did. From now on those blocks must stay as they were read."""
        namespace = self._space.areas[read.nsid].namespace
        allowed = _BLANKS.get(namespace.identify.dlfeat & 7, (ZEROS, ONES))
        data = self._model.values.data
        for index, position in enumerate(read.blocks):
            blank = self._content.deallocated(namespace.format, found.cut(namespace.format, index))
            data[position] = blank if blank and blank in allowed else data[position] & ~OR_BLANK
        # The Copies since then must have read the same. No later command has written their blocks.
        kinds = [each.kind for each in chain.operations]
        for later in chain.operations[kinds.index(OperationKind.DEALLOCATE) :]:
            if later.kind is OperationKind.COPY:
                self._model.apply(later)

    def _send(self, operation: Operation, request: Request) -> Task[tuple[HistoryEntry, Response]]:
        is_copy = operation.kind is OperationKind.COPY
        payload = b"" if operation.kind is OperationKind.WRITE else request.data
        sent = self.history.begin(operation, request.sqe, payload)
        copies_before = self._copies_ended
        self._copies_sent += is_copy
        self._in_flight += 1
        in_flight = self._in_flight
        try:
            response = yield request
        finally:
            self._in_flight -= 1
            self._copies_ended += is_copy
        self.history.end(sent, response)
        if not response.status.ok:
            raise self._failed(sent, response)
        if self.measuring:
            self._count(operation, in_flight, beside_copy=self._copies_sent > copies_before)
        return sent, response

    def _failed(self, sent: HistoryEntry, response: Response) -> NvmeCopyError:
        operation = sent.operation
        assert operation.command is not None
        detail = f" (command {operation.number})"
        error = self._device.failure(operation.command, response, detail)
        if was_cut_off(response.status):
            return TransportError(str(error))
        return CommandFailed(error, sent)

    def _count(self, operation: Operation, in_flight: int, *, beside_copy: bool) -> None:
        statistics = self.statistics
        seconds = self._engine.last_seconds
        kind = operation.kind
        format = self._space.areas[operation.nsid].format
        statistics.commands += 1
        statistics.in_flight_sum += in_flight
        statistics.bytes[kind] += len(operation.blocks) * format.data_size
        statistics.by_kind[kind].add(seconds)
        if kind is OperationKind.READ and beside_copy:
            statistics.reads_beside_copy.add(seconds)
        elif kind is OperationKind.READ:
            statistics.reads_alone.add(seconds)
        if isinstance(operation.command, Copy):
            source = self._space.locate(operation.sources[0].start)[0].format
            way = handling(source, format, operation.command.prinfow)
            statistics.copies[operation.command.format, way.value] += 1
