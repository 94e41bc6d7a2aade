"""Sending the commands of one copy, in stretches with a checkpoint after each."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Iterator
from itertools import chain

from nvmecopy.errors import DeviceError
from nvmecopy.host.copy.checkpoints import Checkpointer
from nvmecopy.host.copy.executor import RETRIES, Executor, retry_pause
from nvmecopy.host.copy.options import CopyOptions
from nvmecopy.host.copy.result import INTERRUPTED, Failure, FailureKind, Position
from nvmecopy.host.copy.spot_checker import SpotChecker
from nvmecopy.host.engine.loop import Engine
from nvmecopy.host.progress import Ledger
from nvmecopy.plan.plan import Plan, PlannedCopy, Via


class Transfer:
    """Takes the copy numbered `index` from where its ledger stands to its end.

    Between two stretches nothing is in flight. So a Flush there covers all that has completed, and
    no command that is still to fail can be the sign of a cache that was lost before it.
    """

    def __init__(
        self,
        *,
        engine: Engine,
        plan: Plan,
        index: int,
        ledger: Ledger,
        checkpointer: Checkpointer,
        spot: SpotChecker | None,
        options: CopyOptions,
        progress: Callable[[], None],
        every: float,
    ) -> None:
        self._engine = engine
        self._checkpointer = checkpointer
        self._progress = progress
        self._plan = plan
        self._index = index
        self._ledger = ledger
        self._spot = spot
        fall_back = options.via == Via.AUTO
        self._executor = Executor(engine, plan, ledger, fall_back=fall_back, retry=options.retry)
        # In a zone, each command must find the write pointer where the last one left it.
        depth = 1 if plan.zoned else engine.depth(options.queue_depth)
        self._depth = min(depth, plan.command_count)
        self._every = min(every, checkpointer.interval)  # seconds between calls of `progress`
        self._restarts = 0  # since the last checkpoint
        self._checkpoint_due = False
        self._checkpoint_at = time.monotonic() + checkpointer.interval
        self._held: PlannedCopy | None = None  # the step that ended a stretch, for the spot check

    def run(self) -> Failure | None:
        """Return the gravest failure, at the lowest block, once all in flight has ended."""
        self._send_all()
        while self._executor.failures and self._restart():
            self._send_all()
        failures = [failure for _, failure in sorted(self._executor.failures.items())]
        unfinished = INTERRUPTED if self._ledger.done < self._plan.blocks else None
        return max(failures, key=_gravity, default=unfinished)

    def _send_all(self) -> None:
        ledger = self._ledger
        stop = self._engine.stop
        steps = self._plan.steps(ledger.done)
        if self._spot:
            self._spot.begin(self._index, self._plan)
        while ledger.done < self._plan.blocks:
            stretch = self._stretch(steps)
            # An empty stretch is not sent, since that could start threads for nothing.
            if not stop.wanted and (first := next(stretch, None)):
                self._send(chain([first], stretch), self._depth)
            if self._spot and self._held and not stop.wanted:
                self._send_checked(self._spot, self._held)
            if stop.wanted or self._executor.failures:
                return
            if self._checkpoint_due and ledger.done < self._plan.blocks:
                self._checkpointer.checkpoint(Position(self._index, ledger.done))
                self._checkpoint_at = time.monotonic() + self._checkpointer.interval
                self._restarts = 0

    def _stretch(self, steps: Iterator[PlannedCopy]) -> Iterator[PlannedCopy]:
        """Yield steps until a checkpoint or a spot check is due."""
        self._checkpoint_due, self._held, spot = False, None, self._spot
        for step in steps:
            if spot and spot.is_due(step):
                self._held = step
                return
            yield step
            if self._checkpoint_due:
                return

    def _send_checked(self, spot: SpotChecker, step: PlannedCopy) -> None:
        """Send a step alone. Its blocks stay done only if the spot check finds no fault."""
        executor = self._executor
        ledger = self._ledger
        offset = ledger.done
        tried = executor.recoveries
        passed = False
        try:
            samples = spot.prepare(step)
            self._send([step], 1)
            if not any(failure.may_lose_cache for failure in executor.failures.values()):
                fault = spot.judge(samples, ledger.done, first_try=executor.recoveries == tried)
                if fault:
                    executor.failures[offset] = Failure.mismatch(fault)
                passed = not fault
        except DeviceError as error:
            executor.reset_status = error.status
            executor.failures[offset] = Failure.from_error(error)
        finally:
            if not passed and ledger.done > offset:
                ledger.doubt(offset)

    def _send(self, steps: Iterable[PlannedCopy], depth: int) -> None:
        executor = self._executor
        due_at = self._checkpoint_at

        def progress() -> None:
            self._checkpoint_due = time.monotonic() >= due_at
            if not executor.failures:
                self._progress()

        self._engine.run(executor.work(steps), depth, progress, self._every)

    def _restart(self) -> bool:
        """Go back to the last durable block, if all that failed may have met a reset.

        This takes the place of a retry: the controller may have come back without its write cache.
        """
        executor = self._executor
        stop = self._engine.stop
        durable = self._checkpointer.durable
        retriable = all(f.may_lose_cache and f.dnr is False for f in executor.failures.values())
        status = executor.reset_status
        if status.ok or not retriable or self._restarts == RETRIES:
            return False
        # A zone cannot be written twice, and an earlier copy may have lost its source.
        if self._plan.zoned or durable.job < self._index:
            return False
        stop.wanted = False
        if stop.signalled or stop.wait(retry_pause(self._engine.device, status, self._restarts)):
            return False
        self._engine.say(
            f"Retrying after {status}. The write cache may be lost, so the blocks that were not "
            "flushed are copied again."
        )
        self._ledger.doubt(durable.blocks)
        self._restarts += 1
        executor.failures.clear()
        return True


def _gravity(failure: Failure) -> tuple[bool, bool]:
    return failure.kind == FailureKind.TRANSPORT, failure.may_lose_cache
