"""The parts of the likelihood-ratio gradient, path by path, in NumPy or in JAX.

With the adjoint martingale M, the score S, and D = Σ_j ∫ (φ·ν_j) ∂a_j dt, which has the mean of
M S, the gradient is E[∂g + β D + (g − β M − c) S] for any constants β and c.
"""

import functools
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxtau.arrays import AnyArray, Named
from jaxtau.estimators.levels.controls import by_parts, martingale
from jaxtau.expressions.nodes import Node
from jaxtau.expressions.smoothness import leaves_in
from jaxtau.gradients.dependence import ParameterDependence


class Parts(NamedTuple):
    """M as (paths, columns), and S and D as (paths, columns, parameters)."""

    martingale: Float[AnyArray, "paths columns"]
    score: Float[AnyArray, "paths columns parameters"]
    drift: Float[AnyArray, "paths columns parameters"]


def parts_of(
    xp: ModuleType,
    measures: AnyArray,
    weights: AnyArray,
    at: AnyArray,
    owners: np.ndarray,
    spread: AnyArray,
) -> Parts:
    """From a ledger's rows on a grid, and the `weights` of its cells.

    `at` is the place of each output time in the grid, and `spread` is from a dependence's `chain`.
    """
    jumps, integrals = xp.split(measures, 2, axis=-1)
    net, (_, reactions, columns) = jumps - integrals, weights.shape
    # A term that is NaN spoils the parameters that it belongs to, from then on, and no others.
    broken, steps = ~xp.isfinite(net), by_parts(weights, xp)
    net, integrals = xp.where(broken, 0, net), xp.where(broken, 0, integrals)
    spoilt = broken[:, at].astype(float) @ (spread != 0).astype(float) > 0
    score = xp.tile(xp.where(spoilt, np.nan, net[:, at] @ spread), (1, columns // len(at), 1))
    drift = integrals[..., : len(owners)].transpose(2, 0, 1) @ steps[:, owners].transpose(1, 0, 2)
    return Parts(
        martingale(net[..., :reactions], steps),
        score,
        xp.tensordot(drift, spread[: len(owners)], (0, 0)),
    )


def reads_parameters(dependence: ParameterDependence, nodes: tuple[Node, ...]) -> bool:
    """Whether some quantities depend on the parameters directly."""
    read = set(leaves_in(*nodes))
    return any(direction.moved & read for direction in dependence.terms.directions)


@functools.partial(jax.jit, static_argnums=(0, 1))
def direct_slopes(
    dependence: ParameterDependence,
    nodes: tuple[Node, ...],
    named: Named,
    series: Named,
    times: Array,
    inner: AnyArray,
) -> Array:
    """∂g at fixed counts: (paths, columns, parameters). `series` and `times` are (paths, times)."""
    named = {**named, **{name: rows.ravel().astype(jnp.float64) for name, rows in series.items()}}
    rows = [
        direction.slopes(list(nodes), named, times.ravel()).reshape(len(nodes), -1, *times.shape)
        for direction in dependence.terms.directions
    ]
    table, chained = jnp.concatenate(rows, axis=1), functools.partial(jnp.einsum, "qdnt,dp->nqtp")
    broken = ~jnp.isfinite(table)
    spoilt = chained(broken.astype(float), (inner != 0).astype(float)) > 0
    slopes = jnp.where(spoilt, jnp.nan, chained(jnp.where(broken, 0, table), inner))
    return slopes.reshape(len(times), -1, inner.shape[1])
