"""Values that are shaped as their quantities and times were asked for, in results and datasets."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxtau.errors import InputError, unknown_name
from jaxtau.estimators.quantities import Answer, Quantities
from jaxtau.results.entries import Attribute, Conditional, Coordinate, Entry, Fields
from jaxtau.results.lookup import ByName
from jaxtau.results.plots import Names

COLUMN = ("quantity", "time")

# The entries of any result with such values. They come before those that use `as_asked`.
ASKED: tuple[Entry, ...] = (
    Coordinate("quantities", ("quantity",)),
    Coordinate("times", ("time",)),
    Attribute("_several_quantities", bool, "several_quantities"),
    Attribute("_several_times", bool, "several_times"),
    Conditional(Attribute("_shape", tuple, "shape"), lambda own: bool(own._shape), lambda _: ()),
    Attribute("converged", bool),
    Attribute("confidence", float),
    Attribute("work", int),
)


def by_column(result: Any, value: Answer) -> Float[np.ndarray, "quantities times numbers"]:
    """A value of a result as a table."""
    sizes = len(result.quantities), len(result.times)
    if isinstance(value, ByName):
        return np.array(list(value.values())).reshape(*sizes, -1)
    return np.reshape(value, (*sizes[::-1], -1)).swapaxes(0, 1)


def as_asked(table: Float[np.ndarray, "quantities times ..."], fields: Fields) -> Answer:
    """The inverse of `by_column`, for a result that is being read."""
    shape = fields["times"].shape if fields["_several_times"] else ()
    asked = Quantities(
        fields["quantities"], (), fields["_several_quantities"], shape, fields["_shape"]
    )
    return asked.shaped(table.reshape(-1, *table.shape[2:]))


def axes_of(value: Answer) -> int:
    """How many axes each quantity's part of a value has."""
    return np.ndim(next(iter(value.values())) if isinstance(value, ByName) else value)


def quantity_index(result: Any, name: Names) -> int:
    """Which quantity to plot; by default, the first."""
    if not isinstance(name, str | None):
        if len(name) != 1:
            raise InputError(f"This plot is of one quantity. Name one, such as {name[0]!r}.")
        name = name[0]
    if name is not None and name not in result.quantities:
        raise unknown_name("quantity", name, result.quantities)
    return 0 if name is None else result.quantities.index(name)
