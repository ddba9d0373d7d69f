"""The limits that Linux's control groups put on this process, as containers and SLURM set them.

Every group from the process's own up to the root can hold one, and the tightest applies.
"""

import contextlib
import functools
import math
from collections.abc import Iterator

_MEMBERSHIP, _ROOT = "/proc/self/cgroup", "/sys/fs/cgroup"


def _words(path: str) -> list[str]:
    try:
        with open(path) as file:
            return file.read().split()
    except OSError:
        return []


def _folders(controller: str) -> Iterator[str]:
    """The groups that hold this process, in version 2 and in version 1's tree for a controller."""
    own = {"": "", controller: ""}  # A container may show only its own group, as the root.
    for line in _words(_MEMBERSHIP):
        controllers, _, group = line.partition(":")[2].partition(":")
        own |= {name: group for name in controllers.split(",") if name in own}
    for tree, group in own.items():
        parts = f"{tree}{group}".strip("/").split("/")
        yield from ("/".join([_ROOT, *parts[:n]]) for n in range(bool(tree), len(parts) + 1))


def memory_left(resident: int) -> float:
    """The bytes that can still be taken. `resident` stands in for a usage that is not shown."""
    left = math.inf
    for folder in _folders("memory"):
        for limit, usage in (("max", "current"), ("limit_in_bytes", "usage_in_bytes")):
            with contextlib.suppress(IndexError, ValueError):  # There is no such limit.
                most = int(_words(f"{folder}/memory.{limit}")[0])
                used = int([*_words(f"{folder}/memory.{usage}"), str(resident)][0])
                words = _words(f"{folder}/memory.stat")
                stat = dict(zip(words[::2], words[1::2], strict=False))
                # Cached files are given up when memory is short.
                cached = sum(
                    int(stat.get(f"total_{kind}", stat.get(kind, 0)))
                    for kind in ("inactive_file", "active_file")
                )
                left = min(left, max(most - used + cached, 0))
    return left


@functools.cache
def cpu_quota() -> float:
    """How many cores' worth of time may be used. It is read once, since every call asks."""
    cores = math.inf
    for folder in _folders("cpu"):
        old = (_words(f"{folder}/cpu.cfs_{part}_us") for part in ("quota", "period"))
        with contextlib.suppress(ValueError):  # There is no such limit.
            quota, period = map(int, _words(f"{folder}/cpu.max") or [*next(old), *next(old)])
            cores = min(cores, quota / period if quota > 0 else math.inf)
    return cores
