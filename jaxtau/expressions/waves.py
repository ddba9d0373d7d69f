"""Sines and cosines that vectorise. On a CPU, XLA calls the C library for each entry of its own.

Their error is about that of rounding the argument. They may differ in sign from a true value that
is zero up to such rounding, so they are for times that are drawn at random.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

# Taylor's series of sin(πr), whose remainder is below 2e-18 for |r| up to a half.
_SERIES = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(11)]


def _sine_of_half_turns(r: Array) -> Array:
    square, total = r * r, jnp.full_like(r, _SERIES[-1])
    for coefficient in reversed(_SERIES[:-1]):
        total = total * square + coefficient
    return jnp.clip(r * total, -1, 1)


def _within_a_turn(angle: Array) -> Array:
    """The angle in half turns, from -1 to 1."""
    turns = angle * (0.5 / math.pi)
    return 2 * (turns - jnp.floor(turns + 0.5))


@jax.jit
def quick_cos(angle: Array) -> Array:
    """The cosine. Interval arithmetic knows it by this name."""
    return _sine_of_half_turns(0.5 - jnp.abs(_within_a_turn(angle)))


@jax.jit
def quick_sin(angle: Array) -> Array:
    """The sine. Interval arithmetic knows it by this name."""
    r = _within_a_turn(angle)
    return _sine_of_half_turns(jnp.where(r > 0.5, 1 - r, jnp.where(r < -0.5, -1 - r, r)))


# Each function, and where its first crest is.
WAVES = {"quick_cos": (quick_cos, 0.0), "quick_sin": (quick_sin, math.pi / 2)}
