"""How a run went."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Any, NamedTuple, Self

from nvmecopy.errors import DeviceError, NvmeCopyError
from nvmecopy.host.device import Device
from nvmecopy.plan.plan import Plan, Via
from nvmecopy.protocol.status import COMMAND_SPECIFIC, MEDIA_ERROR, Status
from nvmecopy.text.wording import describe_extent

# Generic statuses with which a running controller turns one command down, or asks for it again.
_REFUSALS = (0x001, 0x002, 0x00B, 0x00F, 0x020, 0x021, 0x022, 0x080, 0x081, 0x083)


def may_follow_reset(status: Status) -> bool:
    """Whether a failed command may be the sign of a reset, a failover or a power loss."""
    return status.sct not in (COMMAND_SPECIFIC, MEDIA_ERROR) and status.code not in _REFUSALS


def has_volatile_cache(device: Device) -> bool:
    return bool(device.controller.vwc & 1)


def may_have_lost_cache(device: Device, status: Status) -> bool:
    """Whether blocks that were written but not flushed may be gone after a command failed so."""
    return may_follow_reset(status) and has_volatile_cache(device)


class NamespaceExtent(NamedTuple):
    """Blocks of a destination."""

    nsid: int
    slba: int
    count: int  # type: ignore[assignment]  # hides tuple.count, which nobody needs here

    def __str__(self) -> str:
        return describe_extent(self.slba, self.count)


class Position(NamedTuple):
    """A point in a run: after `job` whole copies, and `blocks` blocks of the next."""

    job: int = 0
    blocks: int = 0

    def within(self, index: int, plan: Plan) -> int:
        """Return how many blocks of the copy numbered `index` lie before this point."""
        if index < self.job:
            return plan.blocks
        return self.blocks if index == self.job else 0


class FailureKind(StrEnum):
    """What stopped a run. The values are released, in JSON and in the API."""

    DEVICE = "device"
    MISMATCH = "mismatch"
    TRANSPORT = "transport"
    INTERRUPTED = "interrupted"


@dataclass(frozen=True, kw_only=True)
class Failure:
    """Why a run stopped, and the state in which it left the destinations."""

    kind: str  # the value of a FailureKind
    message: str
    mend: str = ""  # the advice, under its released name
    status: int | None = None
    dnr: bool | None = None
    dw0: int | None = None
    job: int | None = None  # the index of the job, or of the file's document
    range: int | None = None  # the index in that job's list
    line: int | None = None
    done: tuple[NamespaceExtent, ...] = ()
    uncertain: tuple[NamespaceExtent, ...] = ()
    untouched: tuple[NamespaceExtent, ...] = ()

    def __post_init__(self) -> None:
        # A plain string, as released: YAML, for one, cannot write an enumerator.
        object.__setattr__(self, "kind", str(self.kind))

    @classmethod
    def from_error(cls, error: NvmeCopyError, origin: int | None = None) -> Self:
        """Describe an error that came after the first write. `origin` is the user's range."""
        if not isinstance(error, DeviceError):
            return cls(kind=FailureKind.TRANSPORT, message=str(error), range=origin)
        code = error.status.code
        dnr = error.status.dnr
        return cls(kind=FailureKind.DEVICE, message=str(error), status=code, dnr=dnr, range=origin)

    @classmethod
    def mismatch(cls, message: str, origin: int | None = None, via: Via = Via.OFFLOAD) -> Self:
        """Describe wrong blocks. `via` is the way by which they were written."""
        advice = (
            "Do not rely on the copy. If nothing else wrote to these blocks or their sources, the "
            f"device is at fault{'' if via == Via.HOST else '; try --via host'}."
        )
        return cls(kind=FailureKind.MISMATCH, message=message, mend=advice, range=origin)

    @property
    def may_lose_cache(self) -> bool:
        """Whether the write cache may be gone. A Flush would then succeed, and prove nothing."""
        if self.status is None:
            return self.kind == FailureKind.TRANSPORT
        return may_follow_reset(Status(self.status))

    @property
    def shows_wrong_blocks(self) -> bool:
        """Whether, as the end of a verification, it means that a block differs or is unreadable."""
        return self.kind in (FailureKind.MISMATCH, FailureKind.DEVICE)

    @property
    def blames_blocks(self) -> bool:
        """Whether it is a media or PI error, for which the advice may be to write blocks anew."""
        return self.status is not None and Status(self.status).sct == MEDIA_ERROR

    def to_json(self) -> dict[str, Any]:
        plain = ("status", "dnr", "dw0", "range", "message", "mend", "kind", "job", "line")
        extents = ("done", "uncertain", "untouched")
        return {key: getattr(self, key) for key in plain} | {
            key: [extent._asdict() for extent in getattr(self, key)] for key in extents
        }


INTERRUPTED = Failure(kind=FailureKind.INTERRUPTED, message="Interrupted.")


@dataclass(frozen=True, kw_only=True)
class Result:
    """What a run did. `verified` is True only if this run compared every block, and all agreed."""

    blocks_total: int
    blocks_copied: int = 0  # certainly written, by this run or by the one that it resumed
    blocks_resumed: int = 0
    bytes_moved: int = 0  # by this run
    command_count: int = 0
    seconds: float = 0.0  # the transfer alone
    latency: dict[str, float] | None = None  # seconds, under "p50", "p90", "p99" and "max"
    verified: bool | None = None
    unverified: tuple[NamespaceExtent, ...] = ()  # what was to be verified, and was not
    spot_check: str | None = None  # "passed", "failed" or "unchecked", if there was one
    unchecked: tuple[str, ...] = ()  # sentences that name what the spot check could not judge
    failure: Failure | None = None
    overwrites: tuple[dict[str, Any], ...] = ()  # from `run_copy`: what the destinations held

    @property
    def ok(self) -> bool:
        return self.failure is None
