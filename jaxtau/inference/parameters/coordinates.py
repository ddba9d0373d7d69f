"""The map between fitted values and the unbounded coordinates in which searches move."""

from types import ModuleType
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxtau.arrays import AnyArray, is_traced

_Points = TypeVar("_Points", np.ndarray, Array)


def _module(*arrays: object) -> ModuleType:
    return jnp if is_traced(arrays) else np


class Coordinates(NamedTuple):
    """One entry for each fitted value. A *point* has them along its last axis.

    With one bound, the coordinate is the logarithm of the distance from it. With two, it is the
    logit of the place between them. With none, it is asinh(value / scale), which is a logarithm
    again far from zero; or the value itself, if the scale is 0.

    Attributes:
        whole: whether the value is a count. Its bounds are then half a count beyond its range.
    """

    low: Float[AnyArray, " values"]
    high: Float[AnyArray, " values"]
    scale: Float[AnyArray, " values"]
    whole: Bool[AnyArray, " values"]

    @classmethod
    def plain(cls, size: int) -> "Coordinates":
        """Those that are the values themselves."""
        return cls(
            np.full(size, -np.inf), np.full(size, np.inf), np.zeros(size), np.zeros(size, bool)
        )

    @property
    def are_logarithms(self) -> bool:
        """Whether every value is just positive."""
        return bool(np.all((self.low == 0) & (self.high == np.inf)))

    def _by_kind(self, xp: ModuleType, *values: _Points) -> _Points:
        """Choose among the forms for both bounds, the lower, the upper, a scale, and none."""
        above, below = self.low > -np.inf, self.high < np.inf
        result = xp.where(self.scale > 0, values[3], values[4])
        return xp.where(above, xp.where(below, *values[:2]), xp.where(below, values[2], result))

    @np.errstate(all="ignore")
    def real_values(self, point: _Points) -> _Points:
        """The values at a point, with counts not rounded."""
        xp = _module(point, self)
        grown = xp.exp(point)
        low, high = (xp.where(xp.isinf(end), 0, end) for end in self[:2])  # For finite gradients.
        between = low + (high - low) / (1 + 1 / grown)
        forms = between, low + grown, high - grown, self.scale * (grown - 1 / grown) / 2
        return self._by_kind(xp, *forms, point)

    def values(self, point: _Points) -> _Points:
        """The values at a point."""
        xp, values = _module(point, self), self.real_values(point)
        return xp.where(self.whole, xp.floor(values + 0.5), values)

    @np.errstate(all="ignore")
    def point(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `real_values`."""
        above, below = np.log(values - self.low), np.log(self.high - values)
        forms = above - below, above, below, np.arcsinh(values / self.scale), values
        return np.asarray(self._by_kind(np, *forms))

    @np.errstate(all="ignore")
    def slopes(self, point: np.ndarray) -> np.ndarray:
        """The derivative of each value by its coordinate."""
        between = (self.high - self.low) / (2 + 2 * np.cosh(point))
        forms = between, np.exp(point), -np.exp(point), self.scale * np.cosh(point)
        return np.asarray(self._by_kind(np, *forms, np.ones_like(point)))

    def pick(self, index: np.ndarray | list[int]) -> "Coordinates":
        """Some of them."""
        return Coordinates(*(field[index] for field in self))
