"""The chance h(x, t) of an event from a state, in a form that a kernel and the host both read."""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxtau.arrays import AnyArray
from jaxtau.kernels import xla

CURVE = 0.1  # With this, the log odds follow those of the normal law's Φ(η / 1.6).


def log_odds(index: AnyArray, xp: ModuleType = np) -> Any:
    """Those of h: η, bent where it is negative so that h falls as a normal law's tail does."""
    return index - CURVE * xp.minimum(index, 0) ** 2


def chance_of(index: AnyArray, xp: ModuleType = np) -> Any:
    """The probability with those `log_odds`."""
    return 1 / (1 + xp.exp(xp.minimum(-log_odds(index, xp), 700)))


def _gathered(table: AnyArray, index: AnyArray) -> Array:
    """`np.take`. XLA vectorises a gather only if it is flat, and apart from other work."""
    flat = xla.stage(lambda: index.ravel() + 0)
    return xla.stage(xla.take, table.ravel(), flat).reshape(index.shape)


class Committor(NamedTuple):
    """h(x, t) = `floor` + `chance_of`(η), where η is a sum of one broken line along each axis.

    Time is cut into cells, each with its own lines. Past its last knots, a line goes straight on.

    Attributes:
        ends: when each cell ends.
        axes: each as a combination of the coordinates.
        low, width: where the first knot is, and the distance between knots.
        heights: the lines at their knots.
    """

    ends: Float[AnyArray, " cells"]
    axes: Float[AnyArray, "axes coordinates"]
    low: Float[AnyArray, "cells axes"]
    width: Float[AnyArray, "cells axes"]
    heights: Float[AnyArray, "cells axes knots"]
    floor: float

    def lines(
        self, cell: Any, along: Float[AnyArray, "axes states paths"], xp: ModuleType = np
    ) -> Any:
        """The height of each line at some distances along its axis."""
        _, axes, knots = self.heights.shape
        take = np.take if xp is np else _gathered
        row = cell * axes + np.arange(axes, dtype=np.int32)[:, None, None]
        place = (along - take(self.low, row)) / take(self.width, row)
        place = xla.stage(lambda: xp.where(xp.abs(place) < 1e9, place, 0))
        knot = xp.floor(place).clip(0, knots - 2)
        left, right = (take(self.heights, row * knots + knot.astype(np.int32) + k) for k in (0, 1))
        return left + (place - knot) * (right - left)

    def __call__(self, cell: int, points: Float[np.ndarray, "coordinates paths"]) -> np.ndarray:
        """h, on the host."""
        return self.floor + chance_of(self.lines(cell, (self.axes @ points)[:, None]).sum((0, 1)))
