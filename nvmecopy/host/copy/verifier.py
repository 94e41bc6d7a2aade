"""Reading copies back on the engine, and keeping track of what has been verified."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from nvmecopy.errors import DeviceError, NvmeCopyError, TransportError
from nvmecopy.host.blocks.io import blocks_from, request_for
from nvmecopy.host.copy.result import INTERRUPTED, Failure
from nvmecopy.host.copy.verify import Comparison, Difference, comparisons
from nvmecopy.host.engine.loop import Engine, Task, Wait
from nvmecopy.plan.plan import Plan
from nvmecopy.text.wording import describe_extent


class Mismatch(NvmeCopyError):
    """A block is not what its source should have made."""

    def __init__(self, difference: Difference) -> None:
        super().__init__(difference.message)
        self.origin = difference.origin


class Verifier:
    """Compares part of one copy with its sources. All from `start` up to `reached` is right."""

    def __init__(self, engine: Engine, plan: Plan, start: int, end: int) -> None:
        self.reached = start  # offsets count blocks into the plan
        self._engine, self._plan, self._end = engine, plan, end

    def compare(self, depth: int | None, progress: Callable[[], None] = lambda: None) -> None:
        """Raise Mismatch for the first block that differs, or the error of a Read that fails."""
        engine = self._engine
        pending = comparisons(engine.device, self._plan, self.reached, self._end)
        engine.run(map(self._task, pending), engine.depth(depth), progress)

    def run(self, depth: int | None, progress: Callable[[], None]) -> Failure | None:
        """Compare, and return the reason if not all was found right."""
        try:
            self.compare(depth, progress)
        except Mismatch as mismatch:
            return Failure.mismatch(f"Verification failed. {mismatch}", mismatch.origin)
        except (DeviceError, TransportError) as error:
            return replace(
                Failure.from_error(error), message=f"Verification is unfinished. {error}"
            )
        if self.reached < self._end:
            return replace(INTERRUPTED, message="Interrupted while verifying.")
        return None

    def _task(self, comparison: Comparison) -> Task[None]:
        device, plan, parts = self._engine.device, self._plan, []
        for read in comparison.reads:
            namespace = plan.namespaces[read.nsid]
            response = yield request_for(device, namespace, read)
            if not response.status.ok:
                extent = describe_extent(read.slba, read.count)
                raise device.failure(read, response, f" of {extent} in namespace {read.nsid}")
            parts.append(blocks_from(namespace, read, response))
        difference = comparison.difference(parts)
        yield Wait.TURN
        if difference:
            self.reached = difference.lba - plan.sdlba
            raise Mismatch(difference)
        self.reached += comparison.count
