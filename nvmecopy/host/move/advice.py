"""How to go on after a move has failed.

A copy's advice is often to change the job, which would strand the data of a move.
"""

from nvmecopy.host.copy.result import Failure
from nvmecopy.host.status_hints import PI_ERRORS
from nvmecopy.plan.plan import Plan
from nvmecopy.protocol.extent import Extent
from nvmecopy.protocol.protection.compatibility import Handling
from nvmecopy.protocol.protection.pi import CHECK_GUARD, PRACT
from nvmecopy.protocol.status import Code

_ADVICE: dict[int | None, str] = {
    Code.WRITE_PROTECTED: "Lift the write protection.",
    Code.READ_ONLY_RANGE: "Make the blocks writable.",
    Code.WRITE_FAULT: "Check 'nvmecopy smart-log DEVICE'.",
    Code.UNWRITTEN_BLOCK: "Allow such reads with 'nvmecopy set-feature DEVICE -n {} --dulbe off'.",
    Code.UNRECOVERED_READ: "'nvmecopy error-log DEVICE' may name that block. Restore it from a "
    "backup, or give its data up with 'nvmecopy write-zeroes DEVICE -n {} -s LBA'.",
}


def resume_flags(nsid: int, source: Extent, sdlba: int) -> str:
    """Return the flags that name a move again, beside its device and its journal."""
    return f"-n {nsid} --range {source.slba}+{source.count} --sdlba {sdlba} --resume"


def advise(plan: Plan, failure: Failure) -> str:
    """Return what to do about a failure of this move, before resuming it."""
    advice = _ADVICE.get(failure.status, "").format(plan.nsid) or failure.mend
    if failure.status in PI_ERRORS:
        return f"{advice} {_past_bad_pi(plan, failure)}"
    return advice


def _past_bad_pi(plan: Plan, failure: Failure) -> str:
    """Say how to go on, since a plain resume would stop at the same block."""
    advice = "Write the bad blocks anew"
    if plan.job.pi == "keep":
        return f"{advice}."
    pract = 0 if Handling.PASS in plan.handlings else PRACT
    checks = CHECK_GUARD
    how = "with only their guards checked"
    if failure.status == Code.GUARD_CHECK:
        checks = 0
        how = "unchecked, which can hide damage"
    return (
        f"{advice}, or move the rest {how}: give '-P {pract | checks} -p {pract}' in place of "
        "any --pi or other checks, and keep any tags that you gave."
    )
