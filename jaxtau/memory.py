"""Refusing a result that would not fit."""

import psutil

from jaxtau.cgroups import memory_left
from jaxtau.errors import TooLargeError


def _free_memory() -> float:
    """The memory left on this machine, or in its container or cluster job if that is less."""
    return min(psutil.virtual_memory().available, memory_left(psutil.Process().memory_info().rss))


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse a result of `size` bytes that would not fit."""
    if size > 2**26 and size > 0.8 * (free := _free_memory()):
        raise TooLargeError(
            f"{what} would take {size / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB is free. {remedy}"
        )
