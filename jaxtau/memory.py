"""Refusing a result that would not fit."""

import psutil

from jaxtau.errors import TooLargeError


def _free_memory() -> int:
    """The memory left on this machine, or in its container or cluster job if that is less."""
    free = psutil.virtual_memory().available
    try:
        with open("/proc/self/cgroup") as groups:
            group = next(line[3:].strip() for line in groups if line.startswith("0::"))
    except (OSError, StopIteration):
        group = ""
    parts = group.rstrip("/").split("/")
    files = [f"/sys/fs/cgroup{'/'.join(parts[: n + 1])}/memory.max" for n in range(len(parts))]
    for name in [*files, "/sys/fs/cgroup/memory/memory.limit_in_bytes"]:
        try:
            with open(name) as limit:
                free = min(free, int(limit.read()) - psutil.Process().memory_info().rss)
        except (OSError, ValueError):  # No such limit.
            continue
    return free


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse a result of `size` bytes that would not fit."""
    if size > 2**26 and size > 0.8 * (free := _free_memory()):
        raise TooLargeError(
            f"{what} would take {size / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB is free. {remedy}"
        )
