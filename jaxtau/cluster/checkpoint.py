"""Checkpoints: a record of the tasks that a job has finished.

A job's course depends only on its seed and on the results of its tasks. So to resume, it runs again
from the top, and takes each recorded result in place of the work. The file is an SQLite database,
whose transactions survive a kill or a full disk.

A finished point of a sweep takes the place of its tasks, and is not run again.
"""

import contextlib
import contextvars
import itertools
import json
import sqlite3
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxtyping import PyTree

from jaxtau.cluster.locks import locked
from jaxtau.cluster.packing import pack, unpack
from jaxtau.errors import InputError, JaxtauError, LostProcessError, SimulationError

# It rises whenever a task's result changes its form or its meaning. No release number is compared.
FORMAT_VERSION = 2
_INTERVAL = 2.0  # Seconds between writes. A shorter job that succeeds writes nothing.
_PENDING_BYTES = 2**27  # Results that wait to be written. Past this, the job waits too.
_ROW_BYTES = 2**26  # Of a point, in each row. SQLite refuses a row of over 1 GB.
_AGAIN = "run the same command again to resume"

_active: contextvars.ContextVar["Checkpoint | None"] = contextvars.ContextVar(
    "checkpoint", default=None
)


def _key(key: str, version: int) -> str:
    return key if version == 1 else f"{version}/{key}"


def _point_key(point: int | str, row: int) -> str:
    return _key(f"point/{point}/{row}", FORMAT_VERSION)


def _explained(error: sqlite3.Error, path: Path) -> Exception:
    code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) & 255
    if code in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED):
        cause = f"is locked by another program ({error}). Close that, and {_AGAIN}."
    elif code == sqlite3.SQLITE_FULL:
        cause = f"cannot be written ({error}). Free some disk space, and {_AGAIN}."
    elif code == sqlite3.SQLITE_IOERR:
        cause = (
            f"cannot be used ({error}: {error.sqlite_errorname}). Check the file system, its disk "
            f"space and your quota, and {_AGAIN}."
        )
    elif code in (sqlite3.SQLITE_READONLY, sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_PERM):
        cause = f"cannot be opened for writing ({error}). Check its permissions, and {_AGAIN}."
    else:
        return _foreign(error, path)
    return OSError(f"The checkpoint {path} {cause}")


def _foreign(error: Exception, path: Path) -> InputError:
    return InputError(
        f"{path} is not a checkpoint, or is damaged ({error}). Move it away to start afresh, or "
        "name another with --checkpoint."
    )


class Checkpoint:
    """One job's checkpoint. Any thread may use it, and a thread of its own writes it.

    A file with another model or job is refused, but for two that could never be finished, which are
    set aside. One is of a job that failed. The other is of version 1, where the model is
    `translated` from another format, which that version could read as another network.

    Attributes:
        header: what the job is.
        origin: the header of the file that was found, if any.
        set_aside: where a file that could not be used has been moved.
        found, restored: how many tasks' results the file held, and how many have been taken.
        points: how many points of a sweep it held.
    """

    def __init__(self, path: Path, header: dict[str, Any], translated: bool = False) -> None:
        self.path, self.header = path, {**header, "format_version": FORMAT_VERSION}
        self.origin: dict[str, Any] | None = None
        self.set_aside: Path | None = None
        self.found = self.restored = self.points = self._calls = 0
        self._database: sqlite3.Connection | None = None
        self._pending: dict[str, bytes] = {}
        self._recent: list[str] = []  # The keys of the tasks since the last point.
        self._replaced: list[str] = []  # Those of earlier ones, which wait to be deleted.
        self._failure: Exception | None = None
        self._lock, self._closed = threading.RLock(), threading.Event()
        with contextlib.ExitStack() as held:
            path.parent.mkdir(parents=True, exist_ok=True)
            try:
                held.enter_context(locked(path.with_name(f"{path.name}.lock")))
            except BlockingIOError:
                raise InputError(
                    f"The checkpoint {path} is in use: it is locked by another running job. "
                    "Wait for that, or give this one its own --output and --checkpoint."
                ) from None
            held.callback(self._disconnect)
            if path.exists():
                self._resume(translated)
            self._held = held.pop_all()
        threading.Thread(target=self._keep_writing, name="jaxtau-checkpoint", daemon=True).start()

    def _connect(self) -> sqlite3.Connection:
        return sqlite3.connect(self.path, check_same_thread=False)

    def _disconnect(self) -> None:
        if self._database:
            self._database.close()
        self._database = None

    def _query(self, query: str, *values: object) -> Any:
        """The first row that a query gives."""
        try:
            with self._lock:
                return self._database and self._database.execute(query, values).fetchone()
        except sqlite3.Error as error:
            raise _explained(error, self.path) from None

    def _resume(self, translated: bool) -> None:
        try:
            self._database = self._connect()
            if not self._query("SELECT name FROM sqlite_master"):
                return self._disconnect()  # Its first write was cut off.
            saved = json.loads(self._query("SELECT text FROM header")[0])
            if saved["format_version"] > FORMAT_VERSION:
                raise InputError(f"{self.path} is from a newer release. Upgrade jaxtau.")
            other = next((key for key in ("model", "job") if saved[key] != self.header[key]), None)
        except sqlite3.Error as error:
            raise _explained(error, self.path) from None
        except (TypeError, KeyError, json.JSONDecodeError) as error:
            raise _foreign(error, self.path) from None
        same_file = other == "model" and saved["job"] == self.header["job"] and translated
        if other and (saved.get("failed") or (same_file and saved["format_version"] == 1)):
            self._disconnect()
            self.set_aside = self.path.replace(self.path.with_name(f"{self.path.name}.old"))
            return None
        if other:
            raise InputError(
                f"The checkpoint {self.path} is from a different {other}. Run that one again to "
                "finish it, or give this one its own --output or --checkpoint."
            )
        tasks = self._query("SELECT count(*) FROM results WHERE key NOT GLOB '*/point/*'")
        points = self._query("SELECT count(*) FROM results WHERE key GLOB ?", _point_key("*", 0))
        self.origin, self.found, self.points = saved, tasks[0], points[0]
        self.header |= {key: saved[key] for key in ("seed",) if key in saved}
        return None

    def new_call(self) -> str:
        """A prefix for the keys of the next set of tasks."""
        self._calls += 1
        return f"{self._calls}:"

    def has(self, key: str, version: int = FORMAT_VERSION) -> bool:
        """Whether a task's result is in the file, as some format version wrote it."""
        return bool(self._query("SELECT 1 FROM results WHERE key = ?", _key(key, version)))

    def get(self, key: str, version: int = FORMAT_VERSION) -> PyTree:
        """A result that is in the file."""
        self.restored += 1
        self._recent.append(_key(key, version))
        return self._unpacked(self._row(_key(key, version)))

    def _row(self, key: str) -> bytes:
        """The data under a key, whether written or waiting; empty if there is none."""
        with self._lock:
            row = self._query("SELECT data FROM results WHERE key = ?", key)
            return self._pending.get(key, row[0] if row else b"")

    def _unpacked(self, data: bytes) -> PyTree:
        try:
            return unpack(data)
        except (ValueError, KeyError, TypeError, EOFError) as error:
            raise _foreign(error, self.path) from None

    def put(self, key: str, result: PyTree) -> None:
        """Record a result, within `_INTERVAL`."""
        self._recent.append(_key(key, FORMAT_VERSION))
        self._add({_key(key, FORMAT_VERSION): pack(result)})

    def _add(self, rows: dict[str, bytes]) -> None:
        with self._lock:
            self._pending |= rows
            if self._failure or sum(map(len, self._pending.values())) > _PENDING_BYTES:
                self.flush()  # If the writer failed, this raises where the job can hear it.

    def put_point(self, point: int, result: PyTree) -> None:
        """Record the next point of a sweep, in place of the tasks since the one before."""
        data = pack([self._calls, result])
        starts = enumerate(range(0, len(data), _ROW_BYTES))
        rows = {_point_key(point, k): data[start : start + _ROW_BYTES] for k, start in starts}
        with self._lock:
            self._replaced += [key for key in self._recent if not self._pending.pop(key, None)]
            self._recent = []
            self._add(rows)

    def get_point(self, point: int) -> PyTree:
        """A recorded point. The tasks that follow get the keys that they would if it had run."""
        rows = (self._row(_point_key(point, k)) for k in itertools.count())
        self._calls, result = self._unpacked(b"".join(itertools.takewhile(bool, rows)))
        return result

    def _keep_writing(self) -> None:
        while not self._closed.wait(_INTERVAL):
            try:
                self.flush()
            except (OSError, JaxtauError) as error:
                self._failure = error

    def flush(self, failed: bool = False) -> None:
        """Write the waiting results, all or none. `failed` says that the job cannot succeed."""
        with self._lock:
            if self._closed.is_set() or not (self._pending or (failed and self._database)):
                return
            try:
                new, database = self._database is None, self._database or self._connect()
                with database:
                    database.execute("BEGIN")
                    if new and database.execute("SELECT name FROM sqlite_master").fetchone():
                        raise OSError(
                            f"The checkpoint {self.path} was begun by another job meanwhile. Give "
                            "each job its own, with --checkpoint."
                        )
                    if new:
                        database.execute("CREATE TABLE header (text TEXT)")
                        database.execute("CREATE TABLE results (key TEXT PRIMARY KEY, data BLOB)")
                    database.execute("DELETE FROM header")
                    header = json.dumps(self.header | {"failed": failed})
                    database.execute("INSERT INTO header VALUES (?)", (header,))
                    database.executemany("DELETE FROM results WHERE key = ?", zip(self._replaced))
                    insert = "INSERT OR REPLACE INTO results VALUES (?, ?)"
                    database.executemany(insert, self._pending.items())
            except sqlite3.Error as error:
                raise _explained(error, self.path) from None
            self._database, self._pending, self._failure = database, {}, None
            self._replaced = []

    def close(self, remove: bool = False) -> None:
        """Let go of the file."""
        with self._lock, self._held:
            self._closed.set()
            self._disconnect()
            if remove:
                self.path.unlink(missing_ok=True)


def active_checkpoint() -> Checkpoint | None:
    """The checkpoint of the job that is running."""
    return _active.get()


@contextlib.contextmanager
def recording(checkpoint: Checkpoint | None) -> Iterator[None]:
    """Keep a checkpoint of the work in this block, and delete it if the block succeeds."""
    token, succeeded = _active.set(checkpoint), False
    try:
        yield
        succeeded = True
    except BaseException as error:
        own_fault = isinstance(error, InputError | SimulationError)
        if checkpoint:
            with contextlib.suppress(OSError, JaxtauError):  # What was written before still stands.
                checkpoint.flush(failed=own_fault and not isinstance(error, LostProcessError))
        raise
    finally:
        _active.reset(token)
        if checkpoint:
            checkpoint.close(remove=succeeded)
