"""The command's store of compiled code: where it is, how large it grows, and how it heals."""

import atexit
import contextlib
import glob
import hashlib
import os
import platform
import re
import warnings
from pathlib import Path

import jax

MOST_BYTES = 2**29  # Room for many models, and little beside a quota for a home folder.
_UNREADABLE = r"Error reading persistent compilation cache entry for '([^'/]+)'"


def _own_folder() -> Path:
    """One for each kind of processor, since a cluster's nodes share a home but not their code."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        lines = []
    features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    kind = hashlib.blake2b(f"{platform.machine()} {features}".encode(), digest_size=6).hexdigest()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxtau" / kind


def trim(folder: Path) -> None:
    """Remove the entries that were used longest ago, until the rest fit.

    JAX's own limit takes a lock at every read, which a shared home may not give.
    """
    entries, size = [], 0
    for path in folder.glob("*-cache"):
        with contextlib.suppress(OSError):  # Another command may be trimming too.
            status = path.stat()
            entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    for _, own, path in sorted(entries, reverse=True):
        if (size := size + own) > MOST_BYTES:
            with contextlib.suppress(OSError):
                path.unlink()


def use_cache() -> None:
    """Keep compiled code between runs. A folder that the user names is theirs to trim."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            (folder := _own_folder()).mkdir(parents=True, exist_ok=True)
        except (OSError, RuntimeError):  # No home to write in.
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
        atexit.register(trim, folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    warnings.filterwarnings("always", _UNREADABLE)


def heal(warning: str) -> bool:
    """If JAX warns of a damaged entry, remove it, and say so. JAX then stores a new one.

    It never replaces an entry itself. Its warning names only the function, so all of those go.
    """
    named, folder = re.match(_UNREADABLE, warning), jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    if not (named and folder):
        return False
    try:
        entries = list(Path(folder).glob(f"{glob.escape(named[1])}-*cache"))
        for path in entries:
            path.unlink(missing_ok=True)
    except OSError:
        return False
    return bool(entries)
