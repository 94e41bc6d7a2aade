"""A stand-in for io_uring, which does as late as it may all that the kernel may do late."""

import ctypes
import errno
import mmap
import os
import struct
from pathlib import Path

from tests.transport.ioctl.fake_linux import FakeLinux

SQ_HEAD, SQ_TAIL, CQ_HEAD, CQ_TAIL, COMPLETIONS = 0, 4, 8, 12, 64
SQ_LIST = COMPLETIONS + 512 * 32
ENTRIES = 0x1000_0000
NEAR_THE_WRAP = 2**32 - 3


class RingLinux(FakeLinux):
    """It reads an entry only when it completes it, and that happens only in `finish` or a wait."""

    def __init__(self, root):
        super().__init__(root)
        self.is_x86_64 = os.uname().machine == "x86_64"
        self.write("proc/sys/kernel/osrelease", "6.12.0")
        self.setup_error = 0
        self.unknown_operation = -errno.ENOTTY
        self.room = 1 << 30  # how many more entries it takes
        self.pending = []
        self.entries = []  # of the commands that were carried out
        self.kept = []

    def syscall(self, number, *arguments):
        return {425: self._setup, 426: self._enter, 427: self._register}[number](*arguments)

    def finish(self):
        """Complete what is pending, newest first."""
        while self.pending:
            start = ENTRIES + self.pending.pop() * 128
            entry = self._memory[start : start + 128]
            fd, operation, tag = struct.unpack_from("=4xiI20xQ", entry)
            command = ctypes.create_string_buffer(entry[48:], 80)
            outcome = self.unknown_operation
            if operation:
                self.entries.append(entry)
                outcome = self.ioctl(fd, operation, ctypes.addressof(command))
            tail = self._word(CQ_TAIL)
            at = COMPLETIONS + tail % 512 * 32
            struct.pack_into("=Qi4x8s8x", self._memory, at, tag, outcome, command.raw[72:])
            self._set(CQ_TAIL, tail + 1)

    def _setup(self, entries, address):
        if self.setup_error:
            return -self.setup_error
        assert entries == 256
        offsets = {4: 512, 40: SQ_HEAD, 44: SQ_TAIL, 64: SQ_LIST}
        for at, value in (offsets | {80: CQ_HEAD, 84: CQ_TAIL, 100: COMPLETIONS}).items():
            ctypes.c_uint32.from_address(address + at).value = value
        fd = os.memfd_create("ring")
        os.ftruncate(fd, ENTRIES + entries * 128)
        self._memory = mmap.mmap(fd, 0)
        for counter in (SQ_HEAD, SQ_TAIL, CQ_HEAD, CQ_TAIL):
            self._set(counter, NEAR_THE_WRAP)
        return fd

    def _enter(self, fd, to_submit, wanted=0, *_):
        head = self._word(SQ_HEAD)
        count = min(to_submit, (self._word(SQ_TAIL) - head) % 2**32, self.room)
        self.pending += [self._word(SQ_LIST + (head + n) % 256 * 4) for n in range(count)]
        self._set(SQ_HEAD, head + count)
        self.room -= count
        if wanted:
            self.finish()
        return -errno.EAGAIN if to_submit and not count else count

    def _register(self, fd, operation, address=0, count=0):
        descriptors = (ctypes.c_int * count).from_address(address)
        self.kept = [Path(f"/proc/self/fd/{each}").resolve().name for each in descriptors]
        return 0

    def _word(self, offset):
        return struct.unpack_from("=I", self._memory, offset)[0]

    def _set(self, offset, value):
        struct.pack_into("=I", self._memory, offset, value % 2**32)
