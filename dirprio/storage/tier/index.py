"""The disk tier's index, in SQLite. It is read once, at mount. One thread uses it at a time."""

import contextlib
import os
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

from dirprio.errors import DirprioError
from dirprio.source.stamp import Stamp
from dirprio.storage.cache_folder import INDEX, INDEX_FILES, CacheFolder
from dirprio.storage.tier import pages

VERSION = 2
ROWS_PER_STATEMENT = 128  # each statement gives up the interpreter lock once, and must win it back

SCHEMA = f"""
BEGIN;
CREATE TABLE settings (source BLOB, block_size_bytes INTEGER);
CREATE TABLE files (identity BLOB PRIMARY KEY, path BLOB, stamp TEXT) WITHOUT ROWID;
CREATE TABLE blocks (identity BLOB, block_index INTEGER, location BLOB, UNIQUE (identity, block_index));
PRAGMA user_version = {VERSION};
COMMIT;
"""


@dataclass
class Changes:
    """One transaction. A file without a stamp is not trusted by the next mount."""

    files: list[tuple[bytes, bytes, Stamp | None]] = field(default_factory=list)
    blocks: list[tuple[bytes, int, bytes]] = field(default_factory=list)  # the latest used last
    gone_files: list[tuple[bytes]] = field(default_factory=list)
    gone_blocks: list[tuple[bytes, int]] = field(default_factory=list)


class TierIndex:
    """Methods raise sqlite3.Error or OSError, and ValueError or TypeError on rows that make no sense."""

    def __init__(self, folder: CacheFolder, source: str, block_size_bytes: int) -> None:
        self._folder = folder
        self._settings = (os.fsencode(source), block_size_bytes)
        self._database: sqlite3.Connection | None = None

    def open(self) -> bool:
        """False if there is no index yet, or it was made for another source or block size."""
        database = self._connect()
        (version,) = database.execute("PRAGMA user_version").fetchone()
        if version > VERSION:
            raise DirprioError(
                f"the disk cache {self._folder.name} was written by a newer dirprio; upgrade, or use another"
            )
        return version > 0 and database.execute("SELECT * FROM settings").fetchall() == [self._settings]

    def upgrade(self, identify: Callable[[bytes, bytes], bytes], blocks_descriptor: int) -> None:
        """From version 1. `identify` gives a file's identity from the one that it had there, and its path."""
        database = self._connect()
        if database.execute("PRAGMA user_version").fetchone() != (1,):
            return
        # Two files that were known by number may now be known by one path. One of them keeps it.
        files = {identify(old, path): (old, path, stamp) for old, path, stamp in self.files()}
        renamed = {old: new for new, (old, _, _) in files.items()}
        blocks = [
            (renamed[old], index, pages.relocate(blocks_descriptor, old, renamed[old], index, location))
            for old, index, location in self.blocks()
            if old in renamed
        ]
        with database:
            database.execute("BEGIN")
            database.execute("DELETE FROM files")
            database.execute("DELETE FROM blocks")
            self._write(Changes([(new, path, stamp) for new, (_, path, stamp) in files.items()], blocks))
            database.execute(f"PRAGMA user_version = {VERSION}")

    def start_anew(self) -> None:
        self.close()
        for name in INDEX_FILES:
            self._folder.remove(name)
        database = self._connect()
        database.executescript(SCHEMA)
        database.execute("INSERT INTO settings VALUES (?, ?)", self._settings)

    def files(self) -> Iterator[tuple[bytes, bytes, Stamp | None]]:
        for identity, path, stamp in self._connect().execute("SELECT identity, path, stamp FROM files"):
            if not (isinstance(identity, bytes) and isinstance(path, bytes)):
                raise TypeError("a file's row is damaged")
            yield identity, path, Stamp(*map(int, str(stamp).split())) if stamp else None

    def blocks(self) -> Iterator[tuple[bytes, int, bytes]]:
        query = "SELECT identity, block_index, location FROM blocks ORDER BY rowid"
        for identity, block_index, location in self._connect().execute(query):
            if not (isinstance(block_index, int) and block_index >= 0 and isinstance(location, bytes)):
                raise TypeError("a block's row is damaged")
            yield identity, block_index, location

    def commit(self, changes: Changes) -> None:
        database = self._connect()
        with database:
            database.execute("BEGIN")
            self._write(changes)

    def _write(self, changes: Changes) -> None:
        database = self._connect()
        database.executemany("DELETE FROM files WHERE identity = ?", changes.gone_files)
        database.executemany("DELETE FROM blocks WHERE identity = ? AND block_index = ?", changes.gone_blocks)
        # As text, because nanoseconds overflow SQLite's integers in the year 2262.
        files = [(*row, stamp and " ".join(map(str, stamp))) for *row, stamp in changes.files]
        _replace(database, "files", files)
        _replace(database, "blocks", changes.blocks)

    def close(self) -> None:
        if self._database is not None:
            with contextlib.suppress(sqlite3.Error):
                self._database.close()
            self._database = None

    def _connect(self) -> sqlite3.Connection:
        if self._database is None:
            os.close(self._folder.open(INDEX))  # private from the start; SQLite's side files copy its mode
            path = os.path.join(self._folder.path, INDEX)
            self._database = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
            # Exclusive locking keeps SQLite from mapping a file, which would turn a lost disk into SIGBUS.
            self._database.executescript(
                "PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;"
                "PRAGMA cache_size = -512; PRAGMA wal_autocheckpoint = 256;"
            )
        return self._database


def _replace(database: sqlite3.Connection, table: str, rows: Sequence[tuple[Any, ...]]) -> None:
    whole = len(rows) - len(rows) % ROWS_PER_STATEMENT
    statement = f"REPLACE INTO {table} VALUES (?, ?, ?)"
    for start in range(0, whole, ROWS_PER_STATEMENT):
        values = list(chain.from_iterable(rows[start : start + ROWS_PER_STATEMENT]))
        database.execute(statement + ", (?, ?, ?)" * (ROWS_PER_STATEMENT - 1), values)
    database.executemany(statement, rows[whole:])
