"""Uniform, exponential and normal variates, each from one 64-bit word."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxtau.xla import stage


def uniform(bits: Array) -> Array:
    """The top 52 bits as a float64 strictly between 0 and 1."""
    one_to_two = (bits >> np.uint64(12)) | np.uint64(0x3FF0000000000000)
    return lax.bitcast_convert_type(one_to_two, jnp.float64) - (1 - 2.0**-53)


def _minus_log(u: Array, complement: Array) -> Array:
    """-log(u) in float32, with full relative precision near u = 1, from `complement` = 1 - u.

    With u = 2^e (1 + f) and s = f / (2 + f), log u = e log 2 + 2 atanh(s). This is faster than XLA's
    logarithm, which has special cases to test.
    """
    root_half = 0x3F3504F3
    word = lax.bitcast_convert_type(u, jnp.int32) - root_half
    mantissa = lax.bitcast_convert_type((word & 0x7FFFFF) + root_half, jnp.float32)
    f = jnp.where(complement < 0.25, -complement, mantissa - 1)
    s = f / (2 + f)
    z = s * s
    series = (2 + z * (2 / 3)) + z * z * (2 / 5 + z * (2 / 7 + z * (2 / 9)))
    return (word >> 23).astype(jnp.float32) * -math.log(2) - s * series


def exponential(bits: Array) -> Array:
    """A unit exponential that resolves probabilities down to 2^-52 in both tails."""
    u = uniform(bits)
    halves = stage(lambda: ((1 - u).astype(jnp.float32), u.astype(jnp.float32)))
    return stage(_minus_log, *halves).astype(jnp.float64)


def exponential_and_uniform(bits: Array) -> tuple[Array, Array]:
    """Both draws of a direct-method step from one word.

    The exponential reads the top 32 bits and the uniform the low 40. The eight that they share are
    the least significant of the first and, rotated, of the second.
    """

    def wait(word: Array) -> Array:
        # Signed, so that float32 keeps its precision at both ends of the unit interval.
        d = (word.astype(jnp.float32) + 0.5) * 2.0**-32
        return _minus_log(jnp.where(d > 0, 1 - d, -d), jnp.where(d > 0, d, 1))

    # Narrowed in a stage of its own: the vectoriser sizes a loop by its widest type.
    word = stage(lambda: (bits >> np.uint64(32)).astype(jnp.int32))
    rotated = (bits << np.uint64(32)) | ((bits >> np.uint64(8)) & np.uint64(0xFF000000))
    return stage(wait, word).astype(jnp.float64), uniform(rotated | np.uint64(1 << 23))


def normal(u: Array) -> Array:
    """The standard normal quantile of a float64 `u`, in float32, with both tails resolved."""
    signed_tail = stage(lambda: jnp.where(u < 0.5, u, u - 1).astype(jnp.float32))
    return stage(lambda: jnp.sign(signed_tail) * ndtri(jnp.abs(signed_tail)))
