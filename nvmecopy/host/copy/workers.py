"""Keeping a plan's steps in flight."""

from __future__ import annotations

import threading
from collections.abc import Callable

from nvmecopy.host.copy.executor import Executor
from nvmecopy.host.copy.result import Failure
from nvmecopy.host.progress import Ledger
from nvmecopy.plan.plan import Plan
from nvmecopy.protocol.extent import Extent


class PlanLedger(Ledger):
    def __init__(self, plan: Plan, start: int) -> None:
        super().__init__(Extent(plan.sdlba, plan.blocks), start)
        self.plan = plan


class Pump:
    """Each of `depth` threads takes the next step, so that steps begin in order."""

    def __init__(
        self, executor: Executor, ledger: PlanLedger, progress: Callable[[], None]
    ) -> None:
        self._executor = executor
        self._ledger = ledger
        self._progress = progress  # called with no other thread at the ledger
        self._steps = ledger.plan.steps(ledger.done)
        self._lock = threading.Lock()
        self._failures: dict[int, Failure] = {}
        self._errors: list[BaseException] = []
        self._left = False  # `run` has ended, and the ledger is no longer ours

    def run(self, depth: int) -> Failure | None:
        """The gravest failure, at the lowest block, once all that was in flight has ended."""
        try:
            if depth == 1:
                self._work()
            else:
                self._work_in_threads(depth)
        except BaseException:
            self._left = self._executor.stop.wanted = True
            raise
        if self._errors:
            raise self._errors[0]
        failures = [failure for _, failure in sorted(self._failures.items())]
        return max(failures, key=lambda f: (f.kind == "transport", f.may_lose_cache), default=None)

    def _work_in_threads(self, depth: int) -> None:
        # Daemons, so that a second Ctrl-C need not wait for a device that hangs.
        threads = [threading.Thread(target=self._guarded, daemon=True) for _ in range(depth)]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()

    def _guarded(self) -> None:
        try:
            self._work()
        except BaseException as error:
            self._errors.append(error)
            self._executor.stop.wanted = True

    def _work(self) -> None:
        executor, ledger = self._executor, self._ledger
        while True:
            with self._lock:
                step = None if executor.stop.wanted else next(self._steps, None)
                if step is None:
                    return
                offset = ledger.begin(step.blocks)
            outcome = executor.execute(ledger.plan, step)
            with self._lock:
                if self._left:
                    return
                ledger.end(offset, outcome.done, outcome.uncertain)
                if outcome.failure:
                    self._failures[offset] = outcome.failure
                    executor.stop.wanted = True
                elif not self._failures:
                    self._progress()
