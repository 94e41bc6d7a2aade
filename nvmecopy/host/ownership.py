"""Which thread may use a device.

A transport reports its completions to whoever asks, and a job changes features of the controller
while it lasts. So one thread owns a device at a time, and the others wait.

Waiting is safe, because the owner's commands time out. The exception is a caller's own function,
which the owner calls and which may be waiting for the very thread that waits for the device. So a
thread gives up when the owner stays in such a callback for long.
"""

from __future__ import annotations

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from nvmecopy.errors import InputError

LONGEST_CALLBACK = 5.0  # seconds that a thread waits for an owner that is in one callback
_POLL = 0.1  # seconds between a waiting thread's looks at the owner


class Ownership:
    """A reentrant lock on one device, for a `with` block. It refuses where a wait may not end."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._lock = threading.RLock()
        self._callback_began: float | None = None

    def __enter__(self) -> None:
        waiting_since = time.monotonic()
        while not self._lock.acquire(timeout=_POLL):
            began = self._callback_began
            if began is None:
                continue
            if time.monotonic() - max(began, waiting_since) > LONGEST_CALLBACK:
                raise InputError(
                    f"{self._name} belongs to a copy in another thread, whose progress callback "
                    f"has not returned for {LONGEST_CALLBACK:g} seconds and may be waiting for "
                    "this call. Make the call after the copy, or open the device a second time."
                )

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    @contextmanager
    def callback(self) -> Iterator[None]:
        """Surround the owner's call of a function that is not ours."""
        self._callback_began = time.monotonic()
        try:
            yield
        finally:
            self._callback_began = None

    def refuse_in_callback(self, action: str) -> None:
        """Refuse what would disturb the job whose callback asks for it. The owner calls this."""
        if self._callback_began is not None:
            raise InputError(
                f"A progress callback cannot {action} {self._name}, which its own copy is still "
                "using. Do that after run_copy has returned."
            )
