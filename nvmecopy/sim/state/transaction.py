"""The one way to the shared state: a lock against threads, a transaction against processes."""

from __future__ import annotations

import sqlite3
import threading
from contextlib import suppress

from nvmecopy.errors import TransportError
from nvmecopy.sim.state.shared import SharedState
from nvmecopy.sim.storage.store import explain


class Transaction:
    """Makes all that is done in `with transaction as shared:` happen whole or not at all."""

    def __init__(self, shared: SharedState) -> None:
        self._shared = shared
        # Ctrl-C can strike before __exit__ has begun. That must not lock its own thread out.
        self._lock = threading.RLock()
        self._closed = False
        self.path = shared.store.path

    def __enter__(self) -> SharedState:
        self._lock.acquire()
        try:
            self._check_open()
            self._shared.begin()
        except BaseException as error:
            self._abandon(error)
            raise
        return self._shared

    def __exit__(self, _type: object, failure: BaseException | None, _traceback: object) -> None:
        if failure is not None:
            self._abandon(failure)
            return
        try:
            self._shared.commit()
        except BaseException as error:
            self._abandon(error)
            raise
        self._lock.release()

    def sync(self) -> None:
        """Put what has been committed on the image's own disk."""
        with self._lock:
            try:
                if not self._closed:
                    self._shared.store.sync()
            except sqlite3.Error as error:
                raise TransportError(
                    f"{self.path}: the command is in the image, but the image could not be flushed "
                    f"to its disk: {error}. Check the free space."
                ) from None

    def leave(self, cntlid: int) -> None:
        """Forget a controller that has closed."""
        with self._lock:
            self._shared.hosts.pop(cntlid, None)

    def close(self) -> None:
        shared = self._shared
        if self.path and shared.counted:
            # The last reads' counters are not worth an error, on a full or read-only disk.
            with suppress(TransportError), self:
                shared.closing = True
        with self._lock:
            self._closed = True
            shared.store.db.close()

    def _check_open(self) -> None:
        if self._closed:
            raise TransportError("The simulator is closed. Open it again.", sent=False)

    def _abandon(self, error: BaseException) -> None:
        try:
            self._shared.store.rollback()
        finally:
            self._lock.release()
        if isinstance(error, sqlite3.Error):
            raise explain(self.path, error) from None
