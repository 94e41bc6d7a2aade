"""The bytes of one connection, buffered both ways, over a socket that never blocks."""

from __future__ import annotations

import select
import socket
import struct
from contextlib import suppress
from time import perf_counter, thread_time

from nvmecopy.protocol.fabrics.pdu import Buffer

_FIRST_BUFFER = 1 << 16
_LARGE_BUFFER = 1 << 20
_MAX_PARTS = 512  # in one sendmsg; systems take 1,024
# To sleep and wake takes longer than a fast target does, so a wait first polls for these seconds.
# If that is in vain, this many waits go straight to sleep.
_AWAKE = 100e-6
_SLEEPS = 32
_DISCARD = struct.pack("ii", 1, 0)  # as SO_LINGER: closing drops what is unsent


class Stream:
    """A connection in clear text. Its owner appends to `unsent`, and consumes `received`.

    One thread at a time may use it, but another may `wait` meanwhile.
    """

    def __init__(self, connection: socket.socket) -> None:
        connection.setblocking(False)
        self.socket = connection
        self.unsent: list[Buffer] = []
        self.written = 0  # bytes that the system has taken, since the start
        self.received = memoryview(bytearray(_FIRST_BUFFER))
        self.start = 0  # of the part of `received` that has not been consumed
        self.end = 0
        self._poll = select.poll() if hasattr(select, "poll") else None  # Windows lacks it
        self._descriptor = connection.fileno()
        self._events = 0
        self.polled_seconds = 0.0
        self._sleeps = 0

    def wait(self, seconds: float) -> bool:
        """Wait until there is input, or room for what is unsent. Returns whether there is."""
        if self._poll is None:
            readers = [self._descriptor]
            try:
                return any(select.select(readers, readers if self.unsent else [], [], seconds))
            except OSError:
                return True  # another thread has closed the socket
        events = select.POLLIN | select.POLLOUT if self.unsent else select.POLLIN
        if events != self._events:
            self._poll.register(self._descriptor, events)
            self._events = events
        self._sleeps -= 1
        if seconds and self._sleeps < 0:
            if self._poll_awake(self._poll):
                return True
            self._sleeps = _SLEEPS
        return bool(self._poll.poll(seconds * 1000))

    def _poll_awake(self, poll: select.poll) -> bool:
        """Watch the socket for a moment without sleeping, and say whether it became ready."""
        began = perf_counter()
        cpu_before = thread_time()  # on a busy machine, less passes of this than of the clock
        ready = poll.poll(0)
        while not ready and perf_counter() - began < _AWAKE:
            ready = poll.poll(0)
        self.polled_seconds += thread_time() - cpu_before
        return bool(ready)

    def flush(self) -> None:
        """Send as much as the socket takes."""
        unsent = self.unsent
        while unsent and (count := self._send()):
            self.written += count
            whole = 0  # parts that have gone entirely
            for part in unsent:
                if count < len(part):
                    unsent[whole] = memoryview(part)[count:]
                    break
                count -= len(part)
                whole += 1
            del unsent[:whole]

    def fill(self) -> bool:
        """Receive what has arrived. Returns False once the peer has closed the connection."""
        if self.start == self.end:
            self.start = 0
            self.end = 0
        elif self.end == len(self.received):
            self._make_room()
        count = self._receive(self.received[self.end :])
        self.end += count or 0
        return count != 0

    def close(self, *, discard: bool) -> None:
        """Close the socket. With `discard`, the system drops what it has not delivered yet."""
        self.unsent.clear()
        with suppress(OSError):
            if discard:
                self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _DISCARD)
            self.socket.shutdown(socket.SHUT_RDWR)  # wakes a thread that waits
        self.socket.close()

    def _make_room(self) -> None:
        """Move the unfinished PDU to the front. The buffer grows until that is a small share."""
        rest = self.received[self.start : self.end]
        if len(rest) > len(self.received) // 8 and self.start < _LARGE_BUFFER:
            self.received = memoryview(bytearray(2 * len(self.received)))
        self.received[: len(rest)] = rest
        self.start = 0
        self.end = len(rest)

    def _send(self) -> int:
        """Send from the front of `unsent`, and return the count of bytes that went."""
        try:
            if len(self.unsent) == 1 or not hasattr(self.socket, "sendmsg"):
                return self.socket.send(self.unsent[0])
            return self.socket.sendmsg(self.unsent[:_MAX_PARTS])
        except BlockingIOError:
            return 0

    def _receive(self, room: memoryview) -> int | None:
        """Return the count of bytes: 0 at the end of the stream, and None if none are there."""
        try:
            return self.socket.recv_into(room)
        except BlockingIOError:
            return None
