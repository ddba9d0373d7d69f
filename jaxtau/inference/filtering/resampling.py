"""Weighing and resampling several filters whose particles lie end to end in one array.

The number of particles is traced, so that it can be tuned without compiling again. Weights are
summed as integers, so that no filter's result depends on its neighbours.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxtau.arrays import Scalar

_UNIT = 2.0**36  # The greatest weight. Those of 2^26 particles add up within 64 bits.


class Slots(NamedTuple):
    """Whose each place is. The places that are not used belong to a last, spare filter."""

    owner: Int[Array, " slots"]
    particles: Scalar
    filters: int

    @classmethod
    def of(cls, capacity: int, most: int, filters: Scalar, particles: Scalar) -> "Slots":
        """For so many `filters`, out of the `most` that there is room for."""
        owner = jnp.arange(capacity, dtype=jnp.int32) // particles
        return cls(jnp.where(owner < filters, owner, most), particles, most + 1)

    def total(self, values: Array) -> Array:
        """The sum over each filter."""
        return jax.ops.segment_sum(values, self.owner, self.filters, indices_are_sorted=True)

    def largest(self, values: Array) -> Array:
        """The maximum over each filter."""
        return jax.ops.segment_max(values, self.owner, self.filters, indices_are_sorted=True)

    def weigh(self, logs: Float[Array, " slots"]) -> tuple[Array, Array, Array]:
        """Whole-number weights, their sums, and the logarithm of each filter's mean weight.

        A filter with no weight at all gets equal ones.
        """
        top = self.largest(logs)
        own = top[self.owner]
        weights = jnp.where(own > -jnp.inf, jnp.round(_UNIT * jnp.exp(logs - own)), 1).astype(
            jnp.int64
        )
        sums = self.total(weights)
        return weights, sums, top + jnp.log(sums / (_UNIT * self.particles))

    def ancestors(self, weights: Array, sums: Array, u: Float[Array, " filters"]) -> Array:
        """Systematic resampling, with one uniform variate for each filter."""
        running = jnp.cumsum(weights) - (jnp.cumsum(sums) - sums)[self.owner]
        born = jnp.ceil(running / sums[self.owner] * self.particles - u[self.owner])
        index = jnp.arange(len(weights), dtype=jnp.int32)
        ends = self.owner * self.particles + born.clip(0, self.particles).astype(jnp.int32)
        ends = jnp.where(self.owner < self.filters - 1, ends, index + 1)
        marks = jnp.zeros(len(weights) + 1, jnp.int32).at[ends].add(1, indices_are_sorted=True)
        return jnp.cumsum(marks[:-1], dtype=jnp.int32)
