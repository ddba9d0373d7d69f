"""Uniform, exponential and normal variates, each from one 64-bit word."""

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
    """-log(u) in float32, which vectorises. Near u = 1 a series in 1 - u keeps the precision."""
    series = complement * (1 + complement * (1 / 2 + complement * (1 / 3)))
    return jnp.where(complement < 2.0**-7, series, -jnp.log(u))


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
