"""Picking a part of a result: by name, by time, or by quantile."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from jaxtau.arrays import AnyArray, Times, as_floats
from jaxtau.errors import InputError, unknown_name
from jaxtau.model.indexed.families import Families


class ByName(dict[str, Any]):
    """Values by the name of a species or observable. A misspelt name gets a suggestion.

    Once it is `within` a network, the name of a family gives its elements' values, along last axes.
    """

    _families: Families | None = None
    may_hold_counts = True  # Passed as `parameters=`, its species set initial counts.

    def within(self, families: Families | None) -> "ByName":
        """Itself, knowing some families from now on."""
        if families and families.by_name:
            self._families = families
            for value in self.values():
                if isinstance(value, ByName):
                    value.within(families)
        return self

    def mapped(self, function: Callable[[Any], Any]) -> "ByName":
        """A function of each value."""
        return ByName({name: function(own) for name, own in self.items()}).within(self._families)

    def __missing__(self, name: str) -> Any:
        if self._families and (found := self._families.select(name)):
            if (absent := next((own for own in found.elements if own not in self), None)) is None:
                return self._families.gathered(name, self.__getitem__)
            name = absent
        raise unknown_name("name", name, self)


def _flatten(values: ByName) -> tuple[Any, Any]:
    return list(values.values()), (tuple(values), values._families)


def _unflatten(fixed: tuple[Any, Any], values: Iterable[PyTree]) -> ByName:
    return ByName(zip(fixed[0], values, strict=True)).within(fixed[1])


jax.tree_util.register_pytree_node(ByName, _flatten, _unflatten)


def columns_named(
    name: str, families: Families, places: Mapping[str, int], table: AnyArray
) -> AnyArray | None:
    """The part of a table's last axis that holds a name, or a family; None if it does not."""
    if name in places:
        return table[..., places[name]]
    if not (found := families.select(name)) or not all(own in places for own in found.elements):
        return None
    columns = np.array([places[own] for own in found.elements])
    together = np.all(np.diff(columns) == 1)
    part = table[..., columns[0] : columns[-1] + 1] if together else table[..., columns]
    return part.reshape(*table.shape[:-1], *found.shape)


def time_index(times: Times, time: float | None) -> int:
    """Where `time` is among the output times; by default, last."""
    if time is None:
        return len(times) - 1
    if (wanted := as_floats(time, "time")).size != 1:
        raise InputError(f"time must be one of the output times, not {time!r:.80}.")
    if (time := wanted.item()) == times[-1]:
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
