"""The interface that every transport implements."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

from nvmecopy.protocol.status import Status


class Request(NamedTuple):
    """One command. The transport fills in the command identifier and the pointers."""

    sqe: bytes
    admin: bool = False
    data: bytes = b""  # to the controller
    metadata: bytes = b""
    read_length: int = 0  # from the controller
    read_metadata_length: int = 0


class Response(NamedTuple):
    """One completion. What the transport cannot see is None."""

    status: Status
    dw0: int = 0
    dw1: int | None = None
    data: bytes = b""
    metadata: bytes = b""
    cqe: bytes | None = None


class Options(NamedTuple):
    """How to open a device. A transport ignores what does not concern it."""

    timeout: float | None = None  # seconds for each command; None is the transport's default
    hostnqn: str | None = None
    hostid: str | None = None
    header_digest: bool = False
    data_digest: bool = False


class Transport(ABC):
    """A connection to one controller."""

    name: str
    real: bool = True  # False only for the built-in simulator
    persistent: bool = True  # False when what is written ends with the connection
    nsid: int | None = None  # the namespace that the device's name implies
    max_transfer: int | None = None  # the transport's own limit in bytes, beside MDTS
    max_depth: int = 1  # how many threads may be in `execute` at once
    separate_metadata: bool = True  # whether a metadata buffer can travel beside the data

    @abstractmethod
    def execute(self, request: Request) -> Response:
        """Send a command and wait. An error status is returned; no completion is TransportError."""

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
