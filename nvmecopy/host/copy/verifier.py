"""Reading both sides back, and comparing the destination with what the job should have made.

The host also repeats the PI checks that the job asked for. A controller that skipped them and made
new PI would leave a damaged block that equals its source and looks sound.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

from nvmecopy.errors import DeviceError, NvmeCopyError, TransportError
from nvmecopy.host.blocks.difference import BlockDifference, first_difference
from nvmecopy.host.blocks.io import request_for, require_blocks
from nvmecopy.host.copy.host_path import Chunk, PiError, assemble, chunks
from nvmecopy.host.copy.result import INTERRUPTED, Failure, FailureKind
from nvmecopy.host.engine.loop import Engine, Task, Wait
from nvmecopy.plan.plan import Plan
from nvmecopy.protocol.commands.io import Read

_SKIPPED_CHECK = (
    "Do not rely on the copy of that block, even if its PI is valid. If nothing else wrote to the "
    "source, the controller skips PI checks; --via host makes them on the host."
)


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
        """Raise VerifyError or PiError for the first wrong block, or the error of a failed Read."""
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
        except PiError as error:
            return Failure(
                kind=FailureKind.MISMATCH,
                message=f"Verification failed. {error} The copy did not report that.",
                mend=_SKIPPED_CHECK,
                status=error.status.code,
                dnr=error.status.dnr,
                range=error.origin,
            )
        except (DeviceError, TransportError) as error:
            return replace(
                Failure.from_error(error), message=f"Verification is unfinished. {error}"
            )
        if self.reached < self._end:
            return replace(INTERRUPTED, message="Interrupted while verifying.")
        return None

    def _chunks(self) -> Iterator[Chunk]:
        """Yield what is left, with the job's checks, which `assemble` makes on the host."""
        plan = self._plan
        for step in plan.steps(self.reached):
            left = plan.sdlba + self._end - step.copy.sdlba
            if left <= 0:
                return
            wanted = step._replace(blocks=min(step.blocks, left))
            yield from chunks(self._engine.device, plan, wanted)

    def _task(self, chunk: Chunk) -> Task[None]:
        device = self._engine.device
        plan = self._plan
        parts = []
        for command in *(read for read, _ in chunk.reads), chunk.write:
            # With no PRACT and no checks, the blocks come back as they are stored.
            read = Read(nsid=command.nsid, slba=command.slba, nlb=command.nlb)
            namespace = plan.namespaces[read.nsid]
            response = yield request_for(device, namespace, read)
            parts.append(require_blocks(device, namespace, read, response))
        yield Wait.TURN  # so that `reached` grows without a gap, and the first fault is named
        *sources, copied = parts
        expected = assemble(plan, chunk, sources)
        if found := first_difference(plan.namespaces[plan.nsid].format, expected, copied):
            self.reached += found.block
            raise _mismatch(plan, chunk, found)
        self.reached += chunk.write.count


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
