"""Locks on files in `data_dir`. SQLite's own locks serve: they are portable, and die with the process."""

import sqlite3
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path

from linecal.model.errors import InputError


def try_lock(path: Path, shared: bool = False, wait_s: float = 0.05) -> ExitStack | None:
    """A context manager that holds the lock until it ends, or None if another holds it."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        db = sqlite3.connect(path, timeout=wait_s, isolation_level=None, check_same_thread=False)
        try:
            db.execute("PRAGMA journal_mode = MEMORY")  # a lock must be had on a full disk too
            db.execute("BEGIN" if shared else "BEGIN EXCLUSIVE")
            db.execute("SELECT 1 FROM sqlite_master").fetchall()
        except sqlite3.Error as error:
            db.close()
            if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                return None
            raise
    except (OSError, sqlite3.Error) as error:
        raise InputError(
            f"{path}: cannot be written ({getattr(error, 'strerror', None) or error}). "
            "Set data_dir to a folder on a local disk that this user may write."
        ) from None
    lock = ExitStack()
    lock.callback(db.close)
    return lock


def lock_folder(folder: Path, shared: bool) -> ExitStack:
    """Processes that work through Kafka share a folder; an embedded one needs it alone."""
    lock = try_lock(folder / "locks" / "folder", shared, wait_s=1)
    if lock is None:
        raise InputError(
            f"{folder}: another linecal process is using this folder. Stop it, or give this one "
            "another data_dir."
        )
    return lock


def lock_slot(folder: Path, names: Iterable[str]) -> tuple[str, ExitStack]:
    """The first of these files or folders that no other process uses."""
    return next((name, lock) for name in names if (lock := try_lock(folder / "locks" / name)))
