"""Keeping a plan's steps in flight, and stopping in good order."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from nvmecopy.host.jobs.executor import Executor
from nvmecopy.host.jobs.ledger import Ledger
from nvmecopy.host.jobs.result import Failure


class Pump:
    """Each of `depth` threads takes the next step, so that steps begin in order."""

    def __init__(self, executor: Executor, ledger: Ledger, progress: Callable[[], None]) -> None:
        self._executor = executor
        self._ledger = ledger
        self._progress = progress  # called with no other thread at the ledger
        self._steps = ledger.plan.steps(ledger.done)
        self._lock = threading.Lock()
        self._failures: dict[int, Failure] = {}
        self._errors: list[BaseException] = []

    def run(self, depth: int) -> Failure | None:
        """The failure at the lowest block, once all that was in flight has ended."""
        if depth == 1:
            self._work()
        else:
            # Daemons, so that a second Ctrl-C need not wait for a device that hangs.
            threads = [threading.Thread(target=self._guarded, daemon=True) for _ in range(depth)]
            for thread in threads:
                thread.start()
            for thread in threads:
                thread.join()
        if self._errors:
            raise self._errors[0]
        return self._failures[min(self._failures)] if self._failures else None

    def _guarded(self) -> None:
        try:
            self._work()
        except BaseException as error:
            self._errors.append(error)
            self._executor.stop.set()

    def _work(self) -> None:
        executor, ledger = self._executor, self._ledger
        while True:
            with self._lock:
                step = None if executor.stop.is_set() else next(self._steps, None)
                if step is None:
                    return
                offset = ledger.begin(step.blocks)
            outcome = executor.execute(ledger.plan, step)
            with self._lock:
                ledger.end(offset, outcome.done, outcome.uncertain)
                if outcome.failure:
                    self._failures[offset] = outcome.failure
                    executor.stop.set()
                elif not self._failures:
                    self._progress()


@contextmanager
def stopping_on_signals(stop: threading.Event) -> Iterator[None]:
    """The first Ctrl-C, SIGTERM or SIGHUP sets `stop`. The second raises KeyboardInterrupt."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    seen = False

    def handle(*_: object) -> None:
        nonlocal seen
        if seen:
            raise KeyboardInterrupt
        seen = True
        # The main thread may be inside the event's own lock, so another one sets it.
        threading.Thread(target=stop.set).start()

    names = ("SIGINT", "SIGTERM", "SIGHUP")
    usual = (signal.SIG_DFL, signal.default_int_handler)
    # A signal that is ignored, as under nohup, or that the program handles itself, is left alone.
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    before = {n: signal.signal(n, handle) for n in numbers if signal.getsignal(n) in usual}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
