"""Reading both sides back, and comparing the destination with what the job should have made."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

from nvmecopy.errors import DeviceError, NvmeCopyError, TransportError
from nvmecopy.host.blocks.difference import BlockDifference, first_difference
from nvmecopy.host.blocks.io import request_for, require_blocks
from nvmecopy.host.copy.host_path import Chunk, assemble, chunks
from nvmecopy.host.copy.result import INTERRUPTED, Failure
from nvmecopy.host.engine.loop import Engine, Task, Wait
from nvmecopy.plan.plan import Plan
from nvmecopy.protocol.commands.io import Read


class VerifyError(NvmeCopyError):
    """A block is not what its source should have made."""

    def __init__(self, message: str, origin: int) -> None:
        super().__init__(message)
        self.origin = origin  # the index of the user's range


class Verifier:
    """Compares part of one copy with its sources. All from `start` up to `reached` is right."""

    def __init__(self, engine: Engine, plan: Plan, start: int, end: int) -> None:
        self.reached = start  # offsets count blocks into the plan
        self._engine = engine
        self._plan = plan
        self._end = end

    def compare(self, depth: int | None, progress: Callable[[], None] = lambda: None) -> None:
        """Raise VerifyError for the first block that differs, or the error of a failed Read."""
        self._engine.run(self.tasks(), self._engine.depth(depth), progress)

    def tasks(self) -> Iterator[Task[None]]:
        """Return the work of `compare`, for an engine that other work shares."""
        return map(self._task, self._chunks())

    def run(self, depth: int | None, progress: Callable[[], None]) -> Failure | None:
        """Compare, and return the reason if not all was found right."""
        try:
            self.compare(depth, progress)
        except VerifyError as mismatch:
            message = f"Verification failed. {mismatch}"
            return Failure.mismatch(message, mismatch.origin, self._plan.via)
        except (DeviceError, TransportError) as error:
            return replace(
                Failure.from_error(error), message=f"Verification is unfinished. {error}"
            )
        if self.reached < self._end:
            return replace(INTERRUPTED, message="Interrupted while verifying.")
        return None

    def _chunks(self) -> Iterator[Chunk]:
        """Yield what is left, with no PRACT and no checks, so that blocks come back as stored."""
        device = self._engine.device
        plan = self._plan
        for step in plan.steps(self.reached):
            left = plan.sdlba + self._end - step.copy.sdlba
            if left <= 0:
                return
            copy = step.copy.replace(prinfor=0, stcr=False, stcw=False)
            unchecked = step._replace(sqe=bytes(copy), blocks=min(step.blocks, left))
            for chunk in chunks(device, plan, unchecked):
                yield chunk._replace(write=chunk.write.replace(prinfo=0))

    def _task(self, chunk: Chunk) -> Task[None]:
        device = self._engine.device
        plan = self._plan
        write = chunk.write
        parts = []
        sources = [read for read, _ in chunk.reads]
        for read in *sources, Read(nsid=write.nsid, slba=write.slba, nlb=write.nlb):
            namespace = plan.namespaces[read.nsid]
            response = yield request_for(device, namespace, read)
            parts.append(require_blocks(device, namespace, read, response))
        format = plan.namespaces[plan.nsid].format
        found = first_difference(format, assemble(plan, chunk, parts[:-1]), parts[-1])
        yield Wait.TURN  # so that `reached` grows without a gap, and the first difference is named
        if found:
            self.reached += found.block
            raise _mismatch(plan, chunk, found)
        self.reached += write.count


def _mismatch(plan: Plan, chunk: Chunk, found: BlockDifference) -> VerifyError:
    """Trace a difference back to its source block, which may be of another size."""
    at = chunk.lead + found.block * plan.namespaces[plan.nsid].format.data_size
    at += found.offset if found.part == "data" else 0
    for read, origin in chunk.reads:  # noqa: B007
        size = plan.namespaces[read.nsid].format.data_size
        if at < read.count * size:
            break
        at -= read.count * size
    return VerifyError(
        f"LBA {chunk.write.slba + found.block} of namespace {plan.nsid} differs from its source, "
        f"LBA {read.slba + at // size} of namespace {read.nsid} in {plan.job.place(origin)}: "
        f"{found.describe()}.",
        origin,
    )
