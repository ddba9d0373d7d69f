"""From means over bridges to the score, the information and the next point.

References:
    Louis (1982), "Finding the observed information matrix when using the EM algorithm", Journal of
        the Royal Statistical Society B 44, 226–233.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxtau.errors import InputError
from jaxtau.inference.frem.forward_reverse import TOO_ROUGH, IntervalMeans
from jaxtau.kernels.terms import Terms
from jaxtau.settings import wide
from jaxtau.steppers.tracked import products

_LONGEST_STEP = 0.7  # In log θ.
_LEAST_OBSERVED = 0.04  # A share of the information, whose inverse limits the acceleration.
_RIDGE = 1e-9  # Keeps the information regular where a parameter has no effect.
# Steps of at most 1 in log θ reach this far, with some left to converge.
_NEWTON_STEPS, _FARTHEST = 8, 3


def _parts(terms: Terms, statistics: np.ndarray, spread: np.ndarray) -> tuple[Any, ...]:
    """The firings and exposures, and the score and information of the laws that are not steady."""
    rows, n = len(terms.owners), terms.kernel.reactions
    jumps = statistics[:rows]
    integrals = statistics[rows : 2 * rows]
    left, right = products(terms)
    slopes = spread[n:]
    information = (slopes[left].T * statistics[2 * rows :]) @ slopes[right]
    return jumps[:n], integrals[:n], spread[:n], (jumps - integrals)[n:] @ slopes, information


def information_at(
    terms: Terms, spread: np.ndarray, means: IntervalMeans
) -> tuple[tuple[np.ndarray, ...], np.ndarray, np.ndarray]:
    """The complete-data likelihood's parts and information, and the observed information.

    `spread` is that of `ForwardReverse` at the point where the means were taken.
    """
    parts = _parts(terms, means.statistics.sum(0), spread)
    complete = (parts[2].T * parts[1]) @ parts[2] + parts[4]
    rows = len(spread)
    scores = (means.statistics[:, :rows] - means.statistics[:, rows : 2 * rows]) @ spread
    # Louis (1982): what is missing is the variance of the score, given the data.
    missing = means.scores - scores[:, :, None] * scores[:, None]
    # A weighted sample's variance is too small by the inverse of its effective size.
    unbiased = 1 / (1 - np.minimum(means.variation, TOO_ROUGH) ** 2 / 2)
    return parts, complete, complete - np.tensordot(unbiased, missing, 1)


@jax.jit
def m_step(
    parts: tuple[Any, ...],
    complete: Float[Array, "parameters parameters"],
    observed: Float[Array, "parameters parameters"],
) -> tuple[Any, Any, Any]:
    """The accelerated M-step, the score, and the curvature that it assumed. Needs 64-bit mode.

    Newton's method maximises the expected complete-data likelihood. It is exact for mass action,
    where it gives firings / exposure for a rate of its own, and quadratic in the other laws.
    """
    fired, exposure, slopes, other_score, other_information = parts
    ridge = (_RIDGE * jnp.trace(complete) + _RIDGE) * jnp.eye(len(complete))

    def score(step: Array) -> tuple[Any, Any]:
        expected = exposure * jnp.exp(slopes @ step)
        slope = (fired - expected) @ slopes + other_score - other_information @ step
        return slope, (slopes.T * expected) @ slopes + other_information + ridge

    def newton(_: int, step: Array) -> Array:
        slope, curvature = score(step)
        change = jnp.linalg.solve(curvature, slope)
        return (step + change / jnp.maximum(jnp.abs(change).max(), 1)).clip(-_FARTHEST, _FARTHEST)

    zero = jnp.zeros(len(complete))
    step = lax.fori_loop(0, _NEWTON_STEPS, newton, zero)
    # EM moves along each axis by the share of the information that is observed there.
    root = jnp.linalg.cholesky(complete + ridge)
    shares, axes = jnp.linalg.eigh(jnp.linalg.solve(root, jnp.linalg.solve(root, observed).T))
    shares, axes = jnp.abs(shares).clip(_LEAST_OBSERVED, 1), root @ axes
    metric = (axes * shares) @ axes.T
    extra = jnp.linalg.solve(metric, (complete + ridge) @ step) - step
    extra /= jnp.maximum(jnp.abs(extra).max() / _LONGEST_STEP, 1)
    return step.clip(-2 * _LONGEST_STEP, 2 * _LONGEST_STEP) + extra, score(zero)[0], metric


def move(
    terms: Terms, spread: np.ndarray, means: IntervalMeans
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`m_step` for one chain."""
    if not np.isfinite(means.statistics).all():
        raise InputError(
            "A rate law is zero, or has no finite slope, where a fitted parameter would make it "
            "positive. Leave that parameter out of wrt=, or use ParticleFilter()."
        )
    with wide():
        return jax.tree.map(np.asarray, m_step(*information_at(terms, spread, means)))
