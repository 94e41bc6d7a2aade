"""Image files: telling them from other files, opening them, and making them all at once."""

from __future__ import annotations

import os
import sqlite3
import stat
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress

from nvmecopy.errors import InputError, TransportError, file_error
from nvmecopy.files import image_files, replacing
from nvmecopy.sim.storage.store import (
    APPLICATION_ID,
    FIRST_VERSION,
    FORMAT_VERSION,
    PATIENCE,
    Damage,
    Store,
    explain,
)

# The rollback journal undoes the command of a process that was killed. Syncing each command, or
# a write-ahead log, would take several times as long, so only Flush and FUA wait for the disk.
_SETTINGS = "PRAGMA synchronous = OFF; PRAGMA secure_delete = OFF; PRAGMA trusted_schema = OFF;"
# A journal is empty, or starts with zeros until it is complete and with its magic number after.
_JOURNAL_STARTS = (bytes.fromhex("d9d505f920a163d7"), bytes(8), b"")


def open_image(path: str) -> Store:
    """Open an image, or raise an error that says why the file is none that we can read."""
    try:
        regular = stat.S_ISREG(os.stat(path).st_mode)
    except OSError as error:
        raise TransportError(str(file_error(path, "open", error)), sent=False) from None
    if not regular:
        raise _not_an_image(path)
    _check_side_files(path)
    try:
        db = _connect(path)
        try:
            _check_version(path, db)
            db.executescript(_SETTINGS)
        except BaseException:
            db.close()
            raise
    except sqlite3.Error as error:
        foreign = getattr(error, "sqlite_errorname", "") == "SQLITE_NOTADB"
        raise (_not_an_image(path) if foreign else explain(path, error)) from None
    except UnicodeDecodeError:  # SQLite's complaint quotes the damaged bytes
        raise explain(path, Damage("its schema is malformed")) from None
    return Store(db, path)


def _check_side_files(path: str) -> None:
    """Refuse an image if SQLite would take a user's file for one of its own, and delete it."""
    for side in image_files(path)[1:]:
        if not os.path.isfile(side):
            continue
        with suppress(OSError), open(side, "rb") as file:
            if file.read(len(_JOURNAL_STARTS[0])) not in _JOURNAL_STARTS:
                raise InputError(
                    f"{side} is not SQLite's file, but has a name that SQLite uses beside {path}, "
                    "and would be deleted. Rename it."
                )


def _connect(path: str) -> sqlite3.Connection:
    # Only a URI can tell SQLite not to create the file.
    escaped = os.path.abspath(path).replace("%", "%25").replace("?", "%3f").replace("#", "%23")
    return sqlite3.connect(
        f"file:///{escaped.lstrip('/')}?mode=rw",
        uri=True,
        timeout=PATIENCE,
        isolation_level=None,
        check_same_thread=False,
    )


def _check_version(path: str, db: sqlite3.Connection) -> None:
    if db.execute("PRAGMA application_id").fetchone() != (APPLICATION_ID,):
        raise _not_an_image(path)
    (version,) = db.execute("PRAGMA user_version").fetchone()
    if not FIRST_VERSION <= version <= FORMAT_VERSION:
        raise TransportError(
            f"{path}: the image has format version {version}, and this nvmecopy reads versions "
            f"up to {FORMAT_VERSION}. It is left as it is. Use a newer nvmecopy.",
            sent=False,
        )


def _not_an_image(path: str) -> TransportError:
    return TransportError(
        f"{path}: this is not a simulator image, or its header is damaged. It is left as it is. "
        "'nvmecopy sim create' makes an image, and a profile's name must end in .yaml.",
        sent=False,
    )


@contextmanager
def new_image(path: str, *, replace: bool = False) -> Iterator[Store]:
    """Yield a store to fill. It appears at `path` whole or not at all."""
    _check_place(path, replace)
    _check_side_files(path)
    target = os.path.realpath(path)
    try:
        with replacing(path) as draft:
            store = Store.create(draft)
            with closing(store.db):
                yield store
                store.sync()
            if not replace:
                open(target, "xb").close()  # claims the name, in case of a race
            with suppress(FileNotFoundError):
                os.remove(f"{target}-journal")  # a killed process's, which must not be played back
    except OSError as error:
        raise file_error(path, "create", error) from None
    except sqlite3.Error as error:
        raise explain(path, error) from None


def _check_place(path: str, replace: bool) -> None:
    if not os.path.exists(path):
        return
    try:
        with open(path, "rb") if os.path.isfile(path) else open(os.devnull, "rb") as file:
            header = file.read(72)
    except OSError as error:
        raise file_error(path, "read", error) from None
    if header[68:] != APPLICATION_ID.to_bytes(4):
        raise InputError(f"{path} exists and is not a simulator image. Choose another name.")
    if not replace:
        raise InputError(f"{path} exists. Choose another name, or add --force to erase it.")
