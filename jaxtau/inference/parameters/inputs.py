"""A problem's values as arrays, so that a compiled likelihood serves any of them."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxtau.arrays import AnyArray, Named, Scalar, static
from jaxtau.expressions.nodes import Node
from jaxtau.expressions.operations import evaluator
from jaxtau.inference.data.stages import Cohorts


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Inputs:
    """The values of each cohort, and how the fitted ones replace them.

    Attributes:
        table: the counts and the scalar parameters, which `names` lists.
        columns: which fitted value each of the `targets` takes, or -1 if it keeps its own.
        derived: what is computed from the targets.
    """

    table: Float[AnyArray, "cohorts names"]
    arrays: Named
    start: Scalar
    cohorts: Cohorts
    columns: Int[AnyArray, "cohorts targets"]
    species: tuple[str, ...] = static()
    parameters: tuple[str, ...] = static()
    targets: tuple[str, ...] = static()
    derived: tuple[tuple[str, Node], ...] = static()

    @property
    def moved(self) -> list[str]:
        """The names that change with the fitted values."""
        return [*self.targets, *dict(self.derived)]

    def named(self, cohort: Scalar, values: Float[Array, "fitted ..."]) -> dict[str, Any]:
        """Every value of a cohort. Those that are `moved` have the further axes of `values`."""
        row = jnp.asarray(self.table)[cohort]
        named = dict(self.arrays) | dict(zip((*self.species, *self.parameters), row, strict=True))
        for name, column in zip(self.targets, jnp.asarray(self.columns)[cohort], strict=True):
            named[name] = jnp.where(column < 0, named[name], values[column])
        evaluate = evaluator(named, self.start)
        for name, node in self.derived:
            named[name] = evaluate(node)
        return named

    def begun(self, cohort: Scalar, x: Float[Array, "species ..."]) -> Array:
        """Some counts, with those that a cohort's first row gives in their place."""
        known = jnp.asarray(self.cohorts.known)[cohort].reshape(-1, *[1] * (x.ndim - 1))
        return jnp.where(jnp.isnan(known), x, known)


def stacked(named: Named, names: tuple[str, ...], shape: tuple[int, ...] = ()) -> Array:
    """Some values as (names, *shape)."""
    rows = [jnp.broadcast_to(named[name], shape) for name in names]
    return jnp.stack(rows) if rows else jnp.zeros((0, *shape))
