"""Refusing a result that would not fit."""

from collections.abc import Iterator

import psutil

from jaxtau.cgroups import memory_left
from jaxtau.errors import TooLargeError

_SURELY_FITS = 2**26  # Bytes. Asking the system takes longer than making a smaller result.
_USABLE = 0.8  # The share of the free memory that a result may take, which leaves room to work.


def _under_process_limits(process: psutil.Process) -> Iterator[float]:
    """What is left under `ulimit -v` and `ulimit -d`, on a system that enforces them."""
    used = process.memory_info()
    for name, kind in (("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")):
        if hasattr(psutil, name) and (limit := process.rlimit(getattr(psutil, name))[0]) >= 0:
            yield max(limit - getattr(used, kind), 0)


def _free_memory() -> float:
    """The least that is left of this machine's memory, and under any limit on this process."""
    process = psutil.Process()
    in_group = memory_left(process.memory_info().rss)
    return min(psutil.virtual_memory().available, in_group, *_under_process_limits(process))


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse a result of `size` bytes that would not fit."""
    if size > _SURELY_FITS and size > _USABLE * (free := _free_memory()):
        raise TooLargeError(
            f"{what} would take {size / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB is free. {remedy}"
        )


def fitting(size: float) -> float:
    """`size` bytes, or as many as would fit if that is fewer."""
    return size if size <= _SURELY_FITS else min(size, _USABLE * _free_memory())
