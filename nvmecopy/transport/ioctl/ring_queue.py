"""`submit` and `reap` for a Linux node, through io_uring.

An ioctl keeps its thread in the kernel until the command has ended. A command in a ring does not:
it goes on after a second Ctrl-C, after the ring is closed, and after the process has died. Three
rules make up for that.

- A command's slot and buffers are left alone until its completion has been collected. If the
  caller has stopped reaping, a thread collects the rest, and the process waits for it at exit.
- A new claim waits for the commands in flight, so that an old write cannot land on new data.
- The kernel keeps the in-use guard's exclusive holds for as long as commands may be in flight.
  So after `kill -9`, nothing can mount the disk or resume the job beneath a late command.
"""

from __future__ import annotations

import atexit
import errno
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress

from nvmecopy.errors import InputError, TransportError
from nvmecopy.transport.base import GuardClaim, Outcome, Request, Response
from nvmecopy.transport.ioctl import errors
from nvmecopy.transport.ioctl.kernel import NVME_URING_CMD_IO, PassthruCmd
from nvmecopy.transport.ioctl.linux_node import LinuxNode
from nvmecopy.transport.ioctl.ring import SLOTS, Ring

_POLL = 0.005  # seconds between two looks at abandoned commands

# The kernel may use a queue's buffers until it is closed, so the collector must not free them.
_open_queues: set[RingQueue] = set()


class RingQueue:
    """The commands that one transport has in a ring. It owns `ring`, and closes it.

    `execute` sends those that the ring cannot carry, one by one.
    """

    def __init__(
        self,
        node: LinuxNode,
        ring: Ring,
        execute: Callable[[Request], Response],
        *,
        timeout_ms: int,
        carries_metadata: bool,
    ) -> None:
        self._node = node
        self._ring = ring
        self._execute = execute
        self._timeout_ms = timeout_ms
        self._carries_metadata = carries_metadata
        self._lock = threading.RLock()
        self._commands: list[PassthruCmd] = []  # by slot, made when first needed
        self._free: list[int] = []  # the slots of those that the kernel has no use for
        self._in_flight: dict[int, tuple[int, Request, int]] = {}  # number, request, descriptor
        self._ended: list[tuple[int, Outcome]] = []
        self._holds: list[int] = []  # the descriptors of the claims that are in force
        self._kept: list[int] = []  # those that the ring was last told to keep open
        self._closing = False
        self._closed = False
        node.pin(self)
        _open_queues.add(self)

    def submit(self, batch: Sequence[tuple[int, Request]]) -> None:
        with self._lock:
            left_over = batch if self._closing else self._start(batch)
            for number, request in left_over:
                self._ended.append((number, self._by_ioctl(request)))

    def reap(self, seconds: float) -> list[tuple[int, Outcome]]:
        with self._lock:
            if self._busy:
                if not self._ended:
                    self._ring.wait(seconds)
                self._collect()
            ended = self._ended
            self._ended = []
        return ended

    @contextmanager
    def keeping(self, claim: GuardClaim) -> Iterator[None]:
        """Enter a claim, and make its exclusive holds last until its commands have ended."""
        self._settle()
        with claim as descriptors:
            outer = self._holds
            try:
                with self._lock:
                    self._holds = [*outer, *(descriptors or ())]
                    self._keep_holds()
                yield
            finally:
                self._holds = outer
                self._settle_soon()

    def close(self) -> None:
        if not self._closing:
            self._closing = True
            self._holds = []
            self._settle_soon()

    @property
    def _busy(self) -> bool:
        return not self._closed and self._ring.outstanding > 0

    def _start(self, batch: Sequence[tuple[int, Request]]) -> list[tuple[int, Request]]:
        """Send through the ring what it can carry, and return the other commands."""
        if not self._ring.outstanding and len(self._free) < len(self._commands):
            # An interrupt struck while slots were changing hands.
            self._in_flight.clear()
            self._free = list(range(len(self._commands)))
        left_over = []
        slots = []
        for number, request in batch:
            fd = self._route(request)
            if fd is None or (slot := self._load(request)) is None:
                left_over.append((number, request))
                continue
            self._ring.fill(slot, fd, NVME_URING_CMD_IO, self._commands[slot].raw.raw)
            self._in_flight[slot] = number, request, fd
            slots.append(slot)
        taken = self._ring.submit(slots)
        for slot in slots[taken:]:  # the kernel is short of memory
            number, request, _ = self._in_flight.pop(slot)
            self._free.append(slot)
            left_over.append((number, request))
        return left_over

    def _route(self, request: Request) -> int | None:
        """Return the descriptor for a command, or None to leave it to the ioctl."""
        has_metadata = request.metadata or request.read_metadata_length
        if request.admin or (has_metadata and not self._carries_metadata):
            return None
        try:
            self._node.check(request)
        except InputError:
            return None  # `execute` gives the reason
        return self._node.generic_route(request.nsid)

    def _load(self, request: Request) -> int | None:
        """Put a command and its data in a free slot, and return that. None means no room.

        The buffers must lie below 4 GiB. A command that finds the driver's queue full is sent by
        a kernel thread, which inherits our registers. If that thread was started during an
        interrupt, a kernel with x32 support takes it for a 32-bit caller, and the driver cuts each
        address to 32 bits (nvme_to_user_ptr). It would then write other memory to the disk.
        """
        try:
            if not self._free and len(self._commands) < SLOTS:
                self._commands.append(PassthruCmd(low=True))
                self._free.append(len(self._commands) - 1)
            if not self._free:
                return None  # abandoned commands have the other slots
            self._commands[self._free[-1]].fill(request, self._timeout_ms)
        except OSError:
            return None  # low memory has run out
        return self._free.pop()

    def _by_ioctl(self, request: Request) -> Outcome:
        try:
            return self._execute(request)
        except InputError as error:
            return TransportError(str(error), sent=False)
        except TransportError as error:
            return error

    def _collect(self) -> None:
        for slot, outcome, result in self._ring.collect():
            number, request, fd = self._in_flight.pop(slot)
            if outcome == -errno.EINVAL and self._node.lacks_path(fd):
                outcome = -errno.EAGAIN  # as the ioctl says it
            try:
                response = self._node.response(request, self._commands[slot], outcome, result)
                self._ended.append((number, response))
            except TransportError as error:
                self._ended.append((number, error))
            self._free.append(slot)

    def _keep_holds(self) -> None:
        if self._closed or self._kept == self._holds:
            return
        self._kept = self._holds
        try:
            self._ring.keep_open(self._kept)
        except OSError as error:
            raise errors.hold_error(self._node.name, error) from None

    def _settle(self) -> None:
        """Wait until nothing is in flight. Then release the holds and the ring, if that is due."""
        while True:
            with self._lock:
                if not self._busy:
                    self._keep_holds()
                    if self._closing:
                        self._release()
                    return
                self._collect()
            time.sleep(_POLL)  # without the lock, so that another thread can close or submit

    def _settle_soon(self) -> None:
        """Settle without making the caller wait, who may have an interrupted job to report."""
        with self._lock, suppress(RuntimeError):  # no thread can be started
            if self._busy:
                thread = threading.Thread(target=self._settle, daemon=True)
                thread.start()
                atexit.register(_wait_at_exit, thread)
                return
        self._settle()

    def _release(self) -> None:
        self._closed = True
        self._ring.close()
        self._commands.clear()
        self._node.unpin(self)
        _open_queues.discard(self)


def _wait_at_exit(thread: threading.Thread) -> None:
    """One more Ctrl-C ends the process anyway. The kernel then keeps the holds, as after a kill."""
    with suppress(KeyboardInterrupt):
        thread.join()
