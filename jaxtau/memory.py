"""Refusing a result that would not fit."""

import psutil

from jaxtau.cgroups import memory_left
from jaxtau.errors import TooLargeError

_SURELY_FITS = 2**26  # Bytes. Asking the system takes longer than making a smaller result.
_USABLE = 0.8  # The share of the free memory that a result may take, which leaves room to work.


def _free_memory() -> float:
    """The memory left on this machine, or in its container or cluster job if that is less."""
    return min(psutil.virtual_memory().available, memory_left(psutil.Process().memory_info().rss))


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse a result of `size` bytes that would not fit."""
    if size > _SURELY_FITS and size > _USABLE * (free := _free_memory()):
        raise TooLargeError(
            f"{what} would take {size / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB is free. {remedy}"
        )


def fitting(size: float) -> float:
    """`size` bytes, or as many as would fit if that is fewer."""
    return size if size <= _SURELY_FITS else min(size, _USABLE * _free_memory())
