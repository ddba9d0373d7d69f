"""Periodic functions that vectorise. On a CPU, XLA calls the C library for each entry of its own.

Their error is 1e-14, plus that of rounding the argument. They may differ in sign from a true value
that is as small, so they are for times that are drawn at random.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import Chebyshev, Polynomial

# sin(πr) / r as a polynomial in r², for |r| up to a half. It is shrunk to keep the sine within ±1.
_SERIES = (
    Chebyshev.interpolate(lambda s: np.pi * np.sinc(np.sqrt(s)) * (1 - 2.0**-47), 7, [0, 0.25])
    .convert(kind=Polynomial)
    .coef.tolist()
)


def _sine_of_half_turns(r: Array) -> Array:
    square = r * r
    return r * functools.reduce(lambda total, c: total * square + c, reversed(_SERIES))


def _within_a_turn(angle: Array) -> Array:
    """The angle in half turns, from -1 to 1."""
    turns = angle * (0.5 / math.pi)
    return 2 * (turns - lax.round(turns, lax.RoundingMethod.TO_NEAREST_EVEN))


@jax.jit
def quick_cos(angle: Array) -> Array:
    """The cosine. Interval arithmetic knows it by this name."""
    return _sine_of_half_turns(0.5 - jnp.abs(_within_a_turn(angle)))


@jax.jit
def quick_sin(angle: Array) -> Array:
    """The sine. Interval arithmetic knows it by this name."""
    r = _within_a_turn(angle)
    return _sine_of_half_turns(jnp.where(r > 0.5, 1 - r, jnp.where(r < -0.5, -1 - r, r)))


def quick_mod(a: Array, b: Array) -> Array:
    """The remainder, with the sign of `b`."""
    ratio = a / b  # Zero also for an infinite period.
    return jnp.where((ratio == 0) & (a * b >= 0), a, (ratio - jnp.floor(ratio)) * b)


# Each function, and where its first crest is.
WAVES = {"quick_cos": (quick_cos, 0.0), "quick_sin": (quick_sin, math.pi / 2)}
