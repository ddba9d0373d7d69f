"""Picking a part of a result: by name, by time, or by quantile."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from jaxtau.arrays import Times, as_floats
from jaxtau.errors import InputError, unknown_name


class ByName(dict[str, Any]):
    """Values by the name of a species or observable. A misspelt name gets a suggestion."""

    def __missing__(self, name: str) -> Any:
        raise unknown_name("name", name, self)


def _flatten(values: ByName) -> tuple[Any, Any]:
    return list(values.values()), tuple(values)


def _unflatten(names: Iterable[str], values: Iterable[PyTree]) -> ByName:
    return ByName(zip(names, values, strict=True))


jax.tree_util.register_pytree_node(ByName, _flatten, _unflatten)


def time_index(times: Times, time: float | None) -> int:
    """Where `time` is among the output times; by default, last."""
    if time is None:
        return len(times) - 1
    k = int(np.abs(np.asarray(times) - time).argmin())
    if not np.isclose(times[k], time, rtol=1e-6, atol=1e-12):
        raise InputError(f"{time:g} is not an output time. The nearest is {times[k]:g}.")
    return k


def quantile_levels(q: ArrayLike) -> np.ndarray:
    """The argument of a `quantile` method, checked."""
    levels = as_floats(q, "q")
    if not np.all((levels >= 0) & (levels <= 1)):
        raise InputError(f"A quantile must be between 0 and 1, not {levels}.")
    return levels
