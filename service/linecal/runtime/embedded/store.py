"""The embedded driver's horizon, in SQLite: the pieces of its windows, and how far the spool is done.

Both are saved in one transaction, so after any crash each frame is in a piece or still in the spool.
"""

import logging
import sqlite3
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from linecal.model.errors import InputError
from linecal.runtime.trouble import Trouble

log = logging.getLogger(__name__)

VERSION = 1
UNUSED_S = 86_400
"""How long what no longer fits is kept, in case the change of the network file was a slip."""

_TABLES = f"""
BEGIN;
CREATE TABLE pieces (
    site TEXT NOT NULL, start_us INTEGER NOT NULL, checksum INTEGER NOT NULL, stored_s REAL NOT NULL,
    data BLOB NOT NULL, UNIQUE (start_us, site, checksum)
);
CREATE TABLE reports (stream TEXT PRIMARY KEY, stored_s REAL NOT NULL, data BLOB NOT NULL);
CREATE TABLE checkpoint (id INTEGER PRIMARY KEY, position INTEGER NOT NULL, note TEXT NOT NULL);
PRAGMA user_version = {VERSION};
COMMIT;
"""


class Store:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._new: dict[tuple[int, str], list[bytes]] = {}
        self._reports: dict[str, bytes] = {}
        self._gone: set[tuple[int, str]] = set()
        self._trouble = Trouble(log)
        try:
            self._db = sqlite3.connect(path)
            (version,) = self._db.execute("PRAGMA user_version").fetchone()
            if version > VERSION:
                raise InputError(
                    f"{path}: the horizon has version {version}, and this release reads {VERSION}. "
                    "Upgrade linecal, or move the file away to begin a new horizon."
                )
            self._db.execute("PRAGMA journal_mode = WAL")
            self._db.execute("PRAGMA synchronous = FULL")  # the spool is released on the strength of a save
            if version == 0:
                self._db.executescript(_TABLES)
        except sqlite3.Error as error:
            raise self._damaged(error) from None

    def close(self) -> None:
        self._db.close()

    def checkpoint(self) -> tuple[int, str]:
        return next(self._rows("SELECT position, note FROM checkpoint"), (0, ""))

    def pieces(self) -> Iterator[tuple[int, bytes]]:
        """Each with its row's number."""
        return self._rows("SELECT rowid, data FROM pieces ORDER BY start_us")

    def reports(self) -> list[bytes]:
        """Those of streams that were heard within a day of the last one heard."""
        recent = f"SELECT data FROM reports WHERE stored_s > (SELECT max(stored_s) FROM reports) - {UNUSED_S}"
        return [data for (data,) in self._rows(recent)]

    def expire(self, rows: list[int]) -> None:
        """Delete those of these pieces that have been kept long enough."""
        old_s = time.time() - UNUSED_S
        try:
            with self._db:
                unused = ((row, old_s) for row in rows)
                self._db.executemany("DELETE FROM pieces WHERE rowid = ? AND stored_s < ?", unused)
        except sqlite3.Error as error:
            log.warning("%s: unused pieces cannot be deleted (%s)", self._path, error)

    def add(self, site: str, start_us: int, parts: list[bytes]) -> None:
        self._new.setdefault((start_us, site), []).extend(parts)

    def add_report(self, stream: str, data: bytes) -> None:
        self._reports[stream] = data

    def drop(self, site: str, start_us: int) -> None:
        self._new.pop((start_us, site), None)
        if not self._trouble.active or len(self._gone) < 2**20:
            self._gone.add((start_us, site))

    def save(self, position: int, note: str) -> bool:
        """Whether it worked. If not, the changes wait in memory for the next try."""
        now_s = time.time()
        pieces = ((*key, zlib.crc32(data), now_s, data) for key, parts in self._new.items() for data in parts)
        reports = ((stream, now_s, data) for stream, data in self._reports.items())
        try:
            with self._db:
                self._db.executemany("DELETE FROM pieces WHERE start_us = ? AND site = ?", self._gone)
                self._db.executemany(
                    "INSERT OR IGNORE INTO pieces (start_us, site, checksum, stored_s, data) "
                    "VALUES (?, ?, ?, ?, ?)",
                    pieces,
                )
                self._db.executemany("REPLACE INTO reports VALUES (?, ?, ?)", reports)
                self._db.execute("REPLACE INTO checkpoint VALUES (1, ?, ?)", (position, note))
        except sqlite3.Error as error:
            self._trouble.begin(
                "%s cannot be written (%s), so the horizon is in memory only", self._path, error
            )
            return False
        self._trouble.end("%s can be written again", self._path)
        self._new, self._reports, self._gone = {}, {}, set()
        return True

    def _rows(self, query: str) -> Iterator[Any]:
        try:
            yield from self._db.execute(query)
        except sqlite3.Error as error:
            raise self._damaged(error) from None

    def _damaged(self, error: sqlite3.Error) -> InputError:
        return InputError(
            f"{self._path}: the horizon cannot be read ({error}). Check that data_dir can be written; "
            "if the file is damaged, move it away to begin a new horizon."
        )
