"""Checkpoints: a record of the tasks that a job has finished.

A job's course depends only on its seed and on the results of its tasks. So to resume, it runs again
from the top, and takes each recorded result in place of the work. The file is an SQLite database,
whose transactions survive a kill or a full disk.
"""

import contextlib
import contextvars
import json
import sqlite3
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxtau.engine.packing import pack, unpack
from jaxtau.errors import InputError

FORMAT_VERSION = 1
_INTERVAL = 2.0  # Seconds between writes. A shorter job writes nothing.
_PENDING_BYTES = 2**27

_active: contextvars.ContextVar["Journal | None"] = contextvars.ContextVar("journal", default=None)


class Journal:
    """One job's checkpoint.

    Attributes:
        header: what the job is. A file with another model or job is refused.
        restored: how many results have been taken from the file.
    """

    def __init__(self, path: Path, header: dict[str, Any]) -> None:
        self.path, self.header = path, {"format_version": FORMAT_VERSION, **header}
        self._database: sqlite3.Connection | None = None
        self._pending: list[tuple[str, bytes]] = []
        self._written, self._calls, self.restored = time.monotonic(), 0, 0
        if path.exists():
            self._resume()

    def _resume(self) -> None:
        remedy = "Delete it to start afresh, or name another with --checkpoint."
        try:
            self._database = sqlite3.connect(self.path)
            if not self._database.execute("SELECT name FROM sqlite_master").fetchall():
                return self.close()  # Its first write was cut off.
            saved = json.loads(self._database.execute("SELECT text FROM header").fetchone()[0])
        except (sqlite3.Error, TypeError, ValueError) as error:
            raise InputError(f"{self.path} is not a checkpoint ({error}). {remedy}") from None
        if saved["format_version"] > FORMAT_VERSION:
            raise InputError(f"{self.path} is from a newer release. Upgrade jaxtau.")
        for key in ("model", "job", "release"):
            if saved[key] != self.header[key]:
                raise InputError(f"The checkpoint {self.path} is from a different {key}. {remedy}")
        self.header = saved

    def new_call(self) -> str:
        """A prefix for the keys of the next set of tasks."""
        self._calls += 1
        return f"{self._calls}:"

    def has(self, key: str) -> bool:
        """Whether a task's result is in the file."""
        query = "SELECT 1 FROM results WHERE key = ?"
        return bool(self._database and self._database.execute(query, (key,)).fetchone())

    def get(self, key: str) -> Any:
        """A result that is in the file."""
        assert self._database
        self.restored += 1
        query = "SELECT data FROM results WHERE key = ?"
        return unpack(self._database.execute(query, (key,)).fetchone()[0])

    def put(self, key: str, result: Any) -> None:
        """Record a result, now or soon."""
        self._pending.append((key, pack(result)))
        size = sum(len(data) for _, data in self._pending)
        if time.monotonic() - self._written > _INTERVAL or size > _PENDING_BYTES:
            self.flush()

    def flush(self) -> None:
        """Write the waiting results, all or none."""
        pending, self._pending = self._pending, []
        if not pending:
            return
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            new, database = self._database is None, self._database or sqlite3.connect(self.path)
            with database:
                database.execute("BEGIN")
                if new:
                    database.execute("CREATE TABLE header (text TEXT)")
                    database.execute("CREATE TABLE results (key TEXT PRIMARY KEY, data BLOB)")
                    database.execute("INSERT INTO header VALUES (?)", (json.dumps(self.header),))
                database.executemany("INSERT OR REPLACE INTO results VALUES (?, ?)", pending)
        except sqlite3.Error as error:
            raise OSError(
                f"Cannot write the checkpoint {self.path}: {error}. Free some disk space, and run "
                "the same command again to resume."
            ) from None
        self._database, self._written = database, time.monotonic()

    def close(self) -> None:
        """Let go of the file."""
        if self._database:
            self._database.close()
        self._database = None


def active_journal() -> Journal | None:
    """The checkpoint of the job that is running."""
    return _active.get()


@contextlib.contextmanager
def recording(journal: Journal | None) -> Iterator[None]:
    """Keep a checkpoint of the work in this block, and delete it if the block succeeds."""
    token = _active.set(journal)
    try:
        yield
    except (KeyboardInterrupt, OSError):
        if journal:
            with contextlib.suppress(OSError):  # What was written before still stands.
                journal.flush()
        raise
    finally:
        _active.reset(token)
        if journal:
            journal.close()
    if journal:
        journal.path.unlink(missing_ok=True)
