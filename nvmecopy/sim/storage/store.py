"""One SQLite database: small named records here, and the blocks in media.py."""

from __future__ import annotations

import json
import sqlite3
import zlib
from contextlib import suppress
from typing import Any

from nvmecopy.errors import TransportError

APPLICATION_ID = 0x4E56_4370  # "NVCp"
# Version 2 adds lies and ANA, and version 3 adds more lies and faults. An older reader would get
# them wrong. So an image has the lowest version that holds its content, and opens where it can.
FIRST_VERSION = 1
FORMAT_VERSION = 3
PATIENCE = 5  # seconds to wait for another process's command

_SCHEMA = """
CREATE TABLE records (
    key TEXT PRIMARY KEY, checksum INTEGER NOT NULL, value BLOB NOT NULL
) WITHOUT ROWID;
CREATE TABLE extents (
    nsid INTEGER NOT NULL, slba INTEGER NOT NULL, count INTEGER NOT NULL, kind INTEGER NOT NULL,
    checksum INTEGER NOT NULL, metadata BLOB NOT NULL, data BLOB NOT NULL
);
CREATE INDEX places ON extents (nsid, slba, count, kind);
"""
_ABSENT = object()
_SIZE = "record_count"


class Damage(sqlite3.DatabaseError):
    """The error for an image that does not hold what we stored, which SQLite does not notice."""


class Store:
    """A database of named records: JSON values, kept in memory and never changed in place.

    All access lies between `begin` and `commit` or `rollback`.
    """

    def __init__(self, db: sqlite3.Connection, path: str | None = None) -> None:
        self.db = db
        self.path = path
        self.records: dict[str, Any] = {}
        self.generation = 0  # changes when the records do, other than through `put`
        self._before: dict[str, Any] = {}
        self._seen: int | None = None
        self._changes = 0

    @classmethod
    def create(cls, path: str | None = None) -> Store:
        """Make an empty store, in an empty file or in memory."""
        db = sqlite3.connect(path or ":memory:", isolation_level=None, check_same_thread=False)
        settings = "PRAGMA page_size = 32768; PRAGMA secure_delete = OFF; PRAGMA synchronous = OFF;"
        if path:
            settings += (
                f"PRAGMA application_id = {APPLICATION_ID};PRAGMA user_version = {FIRST_VERSION};"
            )
        db.executescript(settings + _SCHEMA)
        store = cls(db, path)
        store._seen = store._data_version()
        return store

    @property
    def version(self) -> int:
        """The image's format version."""
        return int(self.db.execute("PRAGMA user_version").fetchone()[0])

    def upgrade(self, version: int) -> None:
        """Take the image to at least this version in this transaction. No record has to change."""
        if version > self.version:
            self.db.execute(f"PRAGMA user_version = {version}")

    def put(self, key: str, value: Any) -> None:
        self._before.setdefault(key, self.records.get(key, _ABSENT))
        self.records[key] = value

    def drop(self, key: str) -> None:
        if key in self.records:
            self._before.setdefault(key, self.records.pop(key))

    def keys(self, prefix: str) -> list[str]:
        return [key for key in self.records if key.startswith(prefix)]

    @property
    def changed(self) -> bool:
        """Whether this transaction writes."""
        return bool(self._before) or self.db.total_changes != self._changes

    def begin(self) -> None:
        if self.db.in_transaction:  # one that was interrupted
            self.rollback()
        self.db.execute("BEGIN IMMEDIATE")
        self._changes = self.db.total_changes
        if self.path:
            version = self._data_version()
            if version != self._seen:  # another process has written
                self._load()
                self._seen = version

    def commit(self) -> None:
        if self.path and self._before:
            size = len(self.records) + (_SIZE not in self.records)
            if self.records.get(_SIZE) != size:
                self.put(_SIZE, size)
            for key in self._before:
                self._save(key)
        self.db.execute("COMMIT")
        self._before.clear()

    def rollback(self) -> None:
        for key, value in self._before.items():
            if value is _ABSENT:
                self.records.pop(key, None)
            else:
                self.records[key] = value
        self._before.clear()
        self._seen = None
        self.generation += 1
        # If this fails the journal stays, and whoever opens the image next plays it back.
        with suppress(sqlite3.Error):
            self.db.rollback()

    def sync(self) -> None:
        """Put the image on its own disk, between transactions.

        SQLite must do it: closing a descriptor of our own would drop this process's locks.
        """
        if not self.path:
            return
        self.db.execute("PRAGMA synchronous = NORMAL")
        try:
            with self.db:  # a write that changes nothing, for SQLite to flush
                self.db.execute("BEGIN IMMEDIATE")
                self.db.execute(f"PRAGMA user_version = {self.version}")
        except sqlite3.Error as error:
            if _error_name(error) != "SQLITE_READONLY":  # where there is nothing to flush
                raise
        finally:
            self.db.execute("PRAGMA synchronous = OFF")

    def _data_version(self) -> int:
        return int(self.db.execute("PRAGMA data_version").fetchone()[0])

    def _load(self) -> None:
        records = {}
        for key, checksum, value in self.db.execute("SELECT key, checksum, value FROM records"):
            if type(value) is not bytes or checksum != _checksum(key, value):
                raise Damage("its settings do not match their checksum")
            records[key] = json.loads(value)
        if records.get(_SIZE) != len(records):
            raise Damage("some of its settings are missing")
        self.records = records
        self.generation += 1

    def _save(self, key: str) -> None:
        if key in self.records:
            value = json.dumps(self.records[key], separators=(",", ":")).encode()
            row = (key, _checksum(key, value), value)
            self.db.execute("INSERT OR REPLACE INTO records VALUES (?, ?, ?)", row)
        else:
            self.db.execute("DELETE FROM records WHERE key = ?", (key,))


def _checksum(key: str, value: bytes) -> int:
    return zlib.crc32(value, zlib.crc32(str(key).encode()))


def _error_name(error: sqlite3.Error) -> str:
    return str(getattr(error, "sqlite_errorname", ""))


_UNDONE = "The command was undone, and all earlier ones are safe."
_CAUSES = {
    "SQLITE_FULL": f"the disk that holds the image is full. {_UNDONE} Free some space.",
    "SQLITE_IOERR": (
        f"the image's own disk gave an error. {_UNDONE} Check the free space, the quota, the limit "
        "on file size and dmesg."
    ),
    "SQLITE_BUSY": (
        f"another process has kept the image locked for {PATIENCE} s. Nothing was changed. Let it "
        "finish, or end it."
    ),
    "SQLITE_READONLY_DBMOVED": "the image was moved or deleted while in use. Open it again.",
    "SQLITE_READONLY": (
        "the image or its folder is read-only. Nothing was changed. Check their permissions."
    ),
    "SQLITE_CANTOPEN": (
        "the image, or the journal beside it, cannot be opened. Check the permissions of the file "
        "and its folder, and the free space."
    ),
}


def explain(path: str | None, error: sqlite3.Error) -> TransportError:
    """Return the error to show for SQLite's. Its transaction was undone, so nothing was sent."""
    if path is None:
        return TransportError(
            f"The throwaway simulator cannot go on: {error}. For more than fits in memory, use an "
            "image from 'nvmecopy sim create'.",
            sent=False,
        )
    name = _error_name(error)
    cause = next((text for prefix, text in _CAUSES.items() if name.startswith(prefix)), None)
    damaged = (
        f"the image is damaged: {error}. It is left as it is. Restore it from a copy, or make a "
        "new one with 'nvmecopy sim create'."
    )
    return TransportError(f"{path}: {cause or damaged}", sent=False)
