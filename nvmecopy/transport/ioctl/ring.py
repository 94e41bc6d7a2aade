"""An io_uring that carries driver commands (IORING_OP_URING_CMD, linux/io_uring.h).

The process and the kernel share two queues in memory. We fill entries, list their numbers in the
submission queue and make one system call for all of them. The kernel answers each entry that it
has taken with exactly one entry in the completion queue.

We call an entry's number its slot. The caller must not fill a slot again before its completion,
because Linux 6.12 reads the entry anew when a command had to wait for room in the driver.

The ring is made without SINGLE_ISSUER and DEFER_TASKRUN, so that any thread may use it, one at a
time. In return, a completion can cut short the submitter's other system calls, as a signal does.
"""

from __future__ import annotations

import ctypes
import mmap
import os
import struct
from collections.abc import Iterator, Sequence
from contextlib import ExitStack

from nvmecopy.transport.ioctl.kernel import Kernel

SLOTS = 256

_SETUP = 425  # the three system calls
_ENTER = 426
_REGISTER = 427
# COOP_TASKRUN spares an interrupt for each completion. NVMe needs SQE128 and CQE32.
_SETUP_FLAGS = 1 << 8 | 1 << 10 | 1 << 11
_WAIT_WITH_TIMEOUT = 1 << 0 | 1 << 3  # GETEVENTS and EXT_ARG
_REGISTER_FILES = 2
_UNREGISTER_FILES = 3
_URING_CMD = 46
_ENTRIES_OFFSET = 0x1000_0000  # in the ring's file; both queues are at 0
_COUNTER_MASK = 0xFFFF_FFFF  # heads and tails only ever count up, and wrap

# Of struct io_uring_params: the completion queue's size and the flags; then the offsets of the
# submission queue's head, tail and list; then those of the completion queue's.
_PARAMETERS = struct.Struct("=4xII28x II16xI12x II12xI16x")
_ENTRY = struct.Struct("=B3xiI20xQ8x80s")  # opcode, descriptor, operation, tag, the command
_COMPLETION = struct.Struct("=Qi4xQ8x")  # tag, outcome, the driver's result
_TIMESPEC = ctypes.c_int64 * 2
_WAIT_ARGUMENT = ctypes.c_uint64 * 3  # the last word points to the timeout


class Ring:
    """One io_uring. Making it raises OSError where the kernel has none, or forbids it.

    What is in flight follows from the counters that the kernel keeps, so it stays true wherever
    a KeyboardInterrupt strikes.
    """

    def __init__(self, kernel: Kernel) -> None:
        self._kernel = kernel
        parameters = ctypes.create_string_buffer(_PARAMETERS.pack(0, _SETUP_FLAGS, *[0] * 6))
        self._fd = _checked(kernel.syscall(_SETUP, SLOTS, ctypes.addressof(parameters)))
        self._cq_size, _, *offsets = _PARAMETERS.unpack_from(parameters)
        sq_head, sq_tail, sq_list, cq_head, cq_tail, self._completions_at = offsets
        size = max(sq_list + SLOTS * 4, self._completions_at + self._cq_size * _COMPLETION.size)
        with ExitStack() as stack:
            stack.callback(os.close, self._fd)
            self._queues = stack.enter_context(mmap.mmap(self._fd, size))
            entries = mmap.mmap(self._fd, SLOTS * _ENTRY.size, offset=_ENTRIES_OFFSET)
            self._entries = stack.enter_context(entries)
            # An item of this view is one 32-bit access, so a counter is never seen half written.
            self._words = stack.enter_context(memoryview(self._queues).cast("I"))
            self._resources = stack.pop_all()
        self._sq_head = sq_head // 4
        self._sq_tail = sq_tail // 4
        self._sq_list = sq_list // 4
        self._cq_head = cq_head // 4
        self._cq_tail = cq_tail // 4
        self._timeout = _TIMESPEC()
        self._wait_argument = _WAIT_ARGUMENT(0, 0, ctypes.addressof(self._timeout))

    @property
    def outstanding(self) -> int:
        """How many entries the kernel has taken whose completions have not been collected."""
        taken: int = self._words[self._sq_head]
        collected: int = self._words[self._cq_head]
        return (taken - collected) & _COUNTER_MASK

    def fill(self, slot: int, fd: int, operation: int, command: bytes) -> None:
        _ENTRY.pack_into(
            self._entries, slot * _ENTRY.size, _URING_CMD, fd, operation, slot, command
        )

    def submit(self, slots: Sequence[int]) -> int:
        """Hand filled slots to the kernel, and return how many it took. The rest never go out."""
        words = self._words
        # Starting at the head overwrites whatever an earlier call listed and the kernel left.
        head = words[self._sq_head]
        for position, slot in enumerate(slots, head):
            words[self._sq_list + position % SLOTS] = slot
        words[self._sq_tail] = (head + len(slots)) & _COUNTER_MASK
        taken = 0
        while taken < len(slots):
            more = self._kernel.syscall(_ENTER, self._fd, len(slots) - taken)
            if more <= 0:
                break
            taken += more
        return taken

    def wait(self, seconds: float) -> None:
        """Sleep until a completion is there, a signal comes or the time is up."""
        if self._words[self._cq_head] != self._words[self._cq_tail]:
            return
        self._timeout[0], self._timeout[1] = divmod(int(seconds * 1e9), 10**9)
        address = ctypes.addressof(self._wait_argument)
        size = ctypes.sizeof(_WAIT_ARGUMENT)
        self._kernel.syscall(_ENTER, self._fd, 0, 1, _WAIT_WITH_TIMEOUT, address, size)

    def collect(self) -> Iterator[tuple[int, int, int]]:
        """Yield the slot, the outcome and the driver's result of each completion that is there."""
        words = self._words
        while (head := words[self._cq_head]) != words[self._cq_tail]:
            offset = self._completions_at + head % self._cq_size * _COMPLETION.size
            completion = _COMPLETION.unpack_from(self._queues, offset)
            words[self._cq_head] = (head + 1) & _COUNTER_MASK
            yield completion

    def keep_open(self, descriptors: Sequence[int]) -> None:
        """Have the kernel keep these files open, in place of the earlier ones.

        If the process dies, the kernel lets go of them only after the ring's last completion.
        """
        self._kernel.syscall(_REGISTER, self._fd, _UNREGISTER_FILES)  # it fails if there are none
        if descriptors:
            array = (ctypes.c_int * len(descriptors))(*descriptors)
            address = ctypes.addressof(array)
            _checked(
                self._kernel.syscall(_REGISTER, self._fd, _REGISTER_FILES, address, len(array))
            )

    def close(self) -> None:
        """Release the ring. That neither waits for the commands in flight nor stops them."""
        self._resources.close()


def _checked(result: int) -> int:
    if result < 0:
        raise OSError(-result, os.strerror(-result))
    return result
