"""Poisson variates by inverting the CDF: one uniform each, no rejection, monotone in the rate."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxtau import xla
from jaxtau.random.variates import normal

SWITCH = 16.0  # Below this rate the CDF is summed; from it on, the expansion is within 2e-7.

# A sum to each number of terms serves the rates up to its partner, leaving a tail under 1e-14
# (1e-10 for the last).
_TERMS = (7, 17, 30, 48)
_REACH = (0.05, 1.1, 5.0)

# The Cornish-Fisher expansion of the quantile: with w the normal quantile of u,
#     N = floor(rate + sqrt(rate) w + sum over k of rate^(-k/2) P_k(w)).
# Giles (2016), Algorithm 955, gives the first three. The rest follow from the cumulants
# rate - B_n / n of the continuous law whose floor is Poisson. P_k has the parity of k; these are
# its coefficients in powers of w^2.
_EXPANSION = (
    (1 / 3, 1 / 6),
    (-1 / 36, -1 / 72),
    (-8 / 405, 7 / 810, 1 / 270),
    (671 / 38880, -137 / 38880, -23 / 17280),
    (-16 / 25515, -5189 / 408240, 5 / 3024, 19 / 34020),
    (274867 / 146966400, 2647909 / 293932800, -165779 / 195955200, -11237 / 43545600),
    (5408 / 3444525, -39281 / 13778100, -9683 / 1530900, 301 / 656100, 13 / 102060),
)


def _summed(u: Array, rate: Array, terms: int, limit: Array) -> Array:
    """Count the partial sums of rate^k / k! that lie below u e^rate."""
    left = xla.stage(lambda: u * jnp.exp(jnp.minimum(rate, SWITCH)) - 1)
    power, count = rate, (left >= 0).astype(jnp.int64)
    for k in range(1, terms):
        left = left - power * (1 / math.factorial(k))
        count, power = count + (left >= 0), power * rate
    return jnp.minimum(count.astype(jnp.int32), limit).astype(jnp.float64)


def _expanded(u: Array, rate: Array) -> Array:
    def excess(w: Array, root: Array) -> Array:
        # Past this point the quantile is 0, and the series would turn round.
        w = jnp.maximum(w, -1.42 * root)
        square, shrink, series = w * w, 1 / root, 0.0 * w
        for k, coefficients in reversed(list(enumerate(_EXPANSION))):
            polynomial = 0.0 * w
            for coefficient in reversed(coefficients):
                polynomial = polynomial * square + coefficient
            series = series * shrink + (polynomial * w if k % 2 else polynomial)
        return root * w + series

    narrow = xla.stage(lambda: jnp.maximum(rate, SWITCH).astype(jnp.float32))
    offset = xla.stage(excess, normal(u), jnp.sqrt(narrow))
    return jnp.maximum(jnp.floor(rate + offset.astype(jnp.float64)), 0)


def _tier(rate: Array) -> Array:
    """Which sum serves a rate."""
    return sum((rate > reach).astype(jnp.int32) for reach in _REACH)  # type: ignore[return-value]


def _limit(rate: Array) -> Array:
    """The largest count of a rate's own sum, so that a longer sum gives the same variate."""
    limit = jnp.full(rate.shape, _TERMS[0], jnp.int32)
    for reach, terms in zip(_REACH, _TERMS[1:], strict=True):
        limit = jnp.where(rate > reach, terms, limit)
    return limit


def _branching(u: Array, rate: Array) -> Array:
    """One row of lanes, paying only for the methods that its rates need."""
    small = rate < SWITCH
    needs = xla.stage(lambda: jnp.where(small, jnp.where(rate > 0, 1 << _tier(rate), 0), 16))
    needed = lax.reduce_or(xla.fold_once(jnp.bitwise_or, needs, 0), (0,))
    sums = [lambda n=n: _summed(u, rate, n, _limit(rate)) for n in _TERMS]
    longest = 32 - lax.clz((needed & 15).astype(jnp.int32))
    count = lax.switch(longest, [lambda: jnp.zeros_like(rate), *sums])
    return lax.cond(needed > 15, lambda: jnp.where(small, count, _expanded(u, rate)), lambda: count)


def poisson(u: Array, rate: Array) -> Array:
    """The Poisson quantile of `u`, as float64. Its CDF is within 1e-6 of the true one.

    The two arguments have one shape. A NaN rate gives NaN.
    """
    if xla.is_fused() and rate.ndim == 2 and rate.size:
        return lax.map(lambda pair: _branching(*pair), (u, rate))
    return jnp.where(rate < SWITCH, _summed(u, rate, _TERMS[-1], _limit(rate)), _expanded(u, rate))
