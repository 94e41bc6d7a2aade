"""The interface that every transport implements."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any, NamedTuple

from nvmecopy.errors import TransportError
from nvmecopy.protocol.status import Status


class Request(NamedTuple):
    """One command. The transport fills in the command identifier and the pointers."""

    sqe: bytes
    admin: bool = False
    data: bytes = b""  # to the controller
    metadata: bytes = b""
    read_length: int = 0  # from the controller
    read_metadata_length: int = 0

    @property
    def nsid(self) -> int:
        return int.from_bytes(self.sqe[4:8], "little")


class Response(NamedTuple):
    """One completion. What the transport cannot see is None."""

    status: Status
    dw0: int = 0
    dw1: int | None = None
    data: bytes = b""
    metadata: bytes = b""
    cqe: bytes | None = None


Outcome = Response | TransportError  # how a submitted command ended

# A claim of the in-use guard. Entering it gives the descriptors of its exclusive holds, if any.
GuardClaim = AbstractContextManager[Collection[int] | None]

KEY_OPTIONS = ("dhchap_secret", "dhchap_ctrl_secret", "tls_key")


class Options(NamedTuple):
    """How to open a device. A transport ignores what does not concern it."""

    timeout: float | None = None  # seconds for each command; None is the transport's default
    hostnqn: str | None = None
    hostid: str | None = None
    header_digest: bool = False
    data_digest: bool = False
    # NVMe/TCP: each is a key as nvme-cli prints it, or "@FILE". None leaves it to the environment.
    dhchap_secret: str | None = None
    dhchap_ctrl_secret: str | None = None
    tls_key: str | None = None

    def __repr__(self) -> str:
        shown = {name: repr(value) for name, value in self._asdict().items()}
        for name in KEY_OPTIONS:
            if getattr(self, name) is not None:
                shown[name] = "<hidden>"
        return f"Options({', '.join(f'{name}={value}' for name, value in shown.items())})"


class Path(NamedTuple):
    """One of the ways by which a kernel reaches a namespace."""

    controller: str  # the controller's node
    ana_state: str | None  # by Linux's name for it, where the controller reports ANA


class Traits(NamedTuple):
    """What a transport says about itself. It is settled once the transport is open."""

    real: bool = True  # False when nothing real is written, as on the built-in simulator
    persistent: bool = True  # False when what is written ends with the connection
    max_transfer: int | None = None  # the transport's own limit in bytes, beside MDTS
    max_depth: int = 1  # how many commands may be in flight at once
    separate_metadata: bool = True  # whether a metadata buffer can travel beside the data
    can_submit: bool = False  # whether it has `submit` and `reap`, which then replace threads
    lies: bool = False  # True only for a simulator whose profile has lies
    kernel_node: bool = False  # whether commands go through a node of the kernel's NVMe driver
    kernel_interface: str | None = None  # of such a node: "io_uring" or "ioctl"
    why_ioctl: str = ""  # the reason, where such a node does not use io_uring
    fresh_controller: bool = False  # whether each connection starts with the default features
    # Whether each connection resets the controller, which can lose what was not flushed.
    resets_controller: bool = False
    # Whether waiting burns CPU time that `Transport.polled_seconds` does not count.
    busy_waits: bool = False
    backing_files: Collection[str] = ()  # the files that hold the device; no output may go there
    notes: Sequence[str] = ()  # what a user should be told about how the connection was made
    warnings: Sequence[str] = ()

    @classmethod
    def declared_by(cls, transport: "Transport") -> "Traits":
        """Gather the attributes that docs/api.md offers to a plug-in. The rest keep defaults."""
        return cls(
            real=transport.real,
            persistent=transport.persistent,
            max_transfer=transport.max_transfer,
            max_depth=transport.max_depth,
            separate_metadata=transport.separate_metadata,
            can_submit=hasattr(transport, "_nvmecopy_batches"),
        )


class _TraitAttribute:
    """An attribute that shows the trait of the same name, unless a plug-in sets it to a value."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, transport: object, owner: type) -> object:
        traits = getattr(transport, "__dict__", {}).get("traits")
        # A plug-in may have no traits yet, or its own use for that name.
        return getattr(traits if isinstance(traits, Traits) else Traits(), self._name)


def _trait_attribute() -> Any:
    return _TraitAttribute()


class Transport(ABC):
    """A connection to one controller.

    nvmecopy reads only `traits`, which its own transports assign. A plug-in sets the documented
    attributes instead, and its traits are gathered from those.
    """

    name: str
    nsid: int | None = None  # the namespace that the device's name implies
    polled_seconds: float = 0.0  # CPU time that went into waiting, as far as `reap` has counted
    close_warning: str = ""  # what went wrong in `close`, which itself raises nothing

    real: bool = _trait_attribute()
    persistent: bool = _trait_attribute()
    max_transfer: int | None = _trait_attribute()
    max_depth: int = _trait_attribute()
    separate_metadata: bool = _trait_attribute()

    @cached_property
    def traits(self) -> Traits:
        return Traits.declared_by(self)

    def __init_subclass__(cls, *, batches: bool = False, **keywords: object) -> None:
        """Note whether a plug-in offers `submit` and `reap`. No older one can say `batches`."""
        super().__init_subclass__(**keywords)
        if batches:
            cls._nvmecopy_batches = True  # type: ignore[attr-defined]

    @abstractmethod
    def execute(self, request: Request) -> Response:
        """Send a command and wait. An error status is returned; no completion is TransportError."""

    def submit(self, batch: Sequence[tuple[int, Request]]) -> None:
        """Start I/O commands without waiting for them. Each comes with a number of the caller's.

        At most `max_depth` are outstanding. `reap` reports each exactly once, also one that could
        not be sent. One thread calls `submit` and `reap`, and may call `execute` between them.
        """
        raise NotImplementedError

    def reap(self, seconds: float) -> list[tuple[int, Outcome]]:
        """Return the submitted commands that have ended, waiting up to `seconds` for the first.

        A command that timed out, or lost its connection, ends with a TransportError.
        """
        raise NotImplementedError

    def namespace_notices(self) -> int:
        """Count the notices so far in which the controller said that a namespace has changed.

        Only a transport that owns the admin queue can ask for them. The others never see one.
        """
        return 0

    def paths(self) -> dict[int, list[Path]]:
        """Return each NSID's paths, if a kernel picks one of several for every command."""
        return {}

    def open_controller(self, path: Path) -> "Transport":
        """Open the controller of one of `paths`, for admin commands. The caller closes it."""
        raise NotImplementedError

    def other_paths(self) -> Iterator["Transport"]:
        """Open, one by one, the other ways to this subsystem. The caller closes each."""
        return iter(())

    @abstractmethod
    def close(self) -> None:
        """End the connection. Closing twice is harmless."""

    def claim(
        self, *, reads: Collection[int] = (), writes: Collection[int] = (), force: bool = False
    ) -> AbstractContextManager[object]:
        """Surround I/O to these namespaces, for transports that share them with a host's kernel.

        Raises InputError when a namespace in `writes` is in use, unless `force` is set.
        """
        return nullcontext()

    def keeping(self, claim: GuardClaim) -> AbstractContextManager[object]:
        """Enter a claim that was made apart from `claim`, such as that of two partitions.

        Where commands can outlive their caller, the transport makes the claim last as long.
        """
        return claim
