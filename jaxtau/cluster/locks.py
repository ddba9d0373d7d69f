"""A lock between processes, which the system lets go of however its holder ends."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path


def _take(path: Path) -> int:
    import fcntl

    while True:
        descriptor = os.open(path, os.O_CREAT | os.O_RDWR, 0o666)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(descriptor)
            raise
        except OSError:  # Some cluster file systems have no locks.
            return descriptor
        # The last holder may have removed the file meanwhile.
        with contextlib.suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                return descriptor
        os.close(descriptor)


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold the file `path`, which exists only meanwhile. `BlockingIOError` says another has it."""
    if sys.platform == "win32":  # There, SQLite's own locks find a second job.
        yield
        return
    descriptor = _take(path)
    try:
        yield
    finally:
        path.unlink(missing_ok=True)
        os.close(descriptor)
