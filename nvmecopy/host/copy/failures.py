"""Putting a failed command of a copy into words: what failed, for which range, and what to try."""

from dataclasses import replace

from nvmecopy.host.copy.host_path import Chunk, PiError
from nvmecopy.host.copy.result import Failure, FailureKind
from nvmecopy.host.status_hints import Situation, explain
from nvmecopy.plan.plan import Plan, PlannedCopy, Via
from nvmecopy.protocol import copy_completion
from nvmecopy.protocol.commands.copy import source_nsid
from nvmecopy.protocol.commands.io import BlockCommand
from nvmecopy.protocol.extent import Extent
from nvmecopy.protocol.opcodes import Io, opcode_name
from nvmecopy.protocol.status import Status
from nvmecopy.transport.base import Response


def _tries(retries: int) -> str:
    return f" {retries + 1} times" if retries else ""


def copy_failure(plan: Plan, step: PlannedCopy, response: Response, retries: int) -> Failure:
    status = response.status
    dw0 = response.dw0
    index = copy_completion.failed_range(step.ranges, status, dw0)
    situation = Situation(plan.via)
    if destination := plan.namespaces.get(plan.nsid):
        lba = step.copy.sdlba + copy_completion.blocks_done(step.ranges, status, dw0)
        situation = situation._replace(destination=(destination, lba))
    if index is None:
        where = f"Dword 0 is {dw0}, which names no range here."
    else:
        source = step.ranges[index]
        place = plan.job.place(step.origins[index])
        extent = Extent(source.slba, source.count)
        situation = situation._replace(source=(source_nsid(step.copy, source), extent))
        where = f"Dword 0 is {dw0}: the first source not copied is {extent}, of {place}."
        if not dw0 and len(step.ranges) > 1:
            where += " It is 0 whenever nothing was written, so a later source may be at fault."
    meaning, advice = explain(status, situation)
    return Failure(
        kind=FailureKind.DEVICE,
        message=f"Copy failed{_tries(retries)} with {status}. {meaning} {where}",
        mend=advice,
        status=status.code,
        dnr=status.dnr,
        dw0=dw0,
        range=None if index is None else step.origins[index],
    )


def pi_failure(error: PiError, chunk: Chunk) -> Failure:
    reads = [read for read, origin in chunk.reads if origin == error.origin]
    source = reads[0].nsid, Extent(reads[0].slba, sum(read.count for read in reads))
    _, advice = explain(error.status, Situation(Via.HOST, source))
    return replace(Failure.from_error(error, error.origin), mend=advice)


def block_failure(
    plan: Plan, command: BlockCommand, origin: int, status: Status, retries: int
) -> Failure:
    namespace = plan.namespaces[command.nsid]
    extent = Extent(command.slba, command.count)
    if command.opcode == Io.READ:
        situation = Situation(Via.HOST, source=(command.nsid, extent))
    else:
        situation = Situation(Via.HOST, destination=(namespace, command.slba))
    meaning, advice = explain(status, situation)
    return Failure(
        kind=FailureKind.DEVICE,
        message=f"{opcode_name(command.opcode)} of {extent} "
        f"in namespace {command.nsid}, for {plan.job.place(origin)}, failed{_tries(retries)} "
        f"with {status}. {meaning}".rstrip(),
        mend=advice,
        status=status.code,
        dnr=status.dnr,
        range=origin,
    )
