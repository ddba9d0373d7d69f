"""What the likelihoods that JAX can differentiate share."""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtau.arrays import Scalar
from jaxtau.cluster.devices import default_platform, local_devices
from jaxtau.inference.parameters.coordinates import Coordinates
from jaxtau.kernels import xla
from jaxtau.settings import wide

DOUBT = 1e-3  # The share of a likelihood that may be from the rim. Far less is from beyond it.

Sloped: TypeAlias = Callable[[np.ndarray], tuple[float, np.ndarray]]


class Surface(Protocol):
    """A pytree, so that one compiled function serves other data and other values."""

    def __call__(self, values: Array) -> tuple[Scalar, Scalar]:
        """The log-likelihood at some fitted values, and the share of it that is in doubt."""

    def value(self, values: Array) -> Scalar:
        """The first of those. Compile it with `xla.compiler_options`."""


@jax.jit  # So that every program that holds it shares one trace.
def value_and_slope(
    surface: Surface, coordinates: Coordinates, point: Array
) -> tuple[Scalar, Array]:
    """By forward mode, since the loops are of unknown length. A count may be a fraction here."""

    def twice(point: Array) -> tuple[Scalar, Scalar]:
        values = coordinates.real_values(point)
        value = surface.value(jnp.where(coordinates.whole & (values < 0), 0, values))
        return value, value

    return jax.jacfwd(twice, has_aux=True)(point)[::-1]


def on_default_device() -> AbstractContextManager[object]:
    """Name the device, as a task's thread does. JAX would compile anew where it is not named."""
    return jax.default_device(local_devices()[0])


@functools.cache
def _compiled(platform: str) -> Callable[..., tuple[Scalar, Array]]:
    options = xla.compiler_options(platform)
    return jax.jit(lambda *given: value_and_slope(*given), compiler_options=options)


_evaluated = jax.jit(lambda surface, values: surface(values))


def sloped(surface: Surface, coordinates: Coordinates) -> Sloped:
    """`value_and_slope` for NumPy."""
    with wide():
        given = jax.device_put((surface, coordinates))

    def function(point: np.ndarray) -> tuple[float, np.ndarray]:
        with wide(), on_default_device():
            value, slope = _compiled(default_platform())(*given, point)
        return float(value), np.asarray(slope)

    return function


def evaluated(surface: Surface, values: np.ndarray) -> tuple[float, float]:
    """A surface's two results, for NumPy."""
    with wide(), on_default_device():
        value, doubt = _evaluated(surface, values)
    return float(value), float(doubt)
