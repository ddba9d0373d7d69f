"""Array types, and conversions of what users pass.

Inside a kernel every array has its lanes last. A lane holds one path at a time. The shapes in the
types are for the reader: nothing checks them at run time.
"""

import concurrent.futures
import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np
from jax import Array
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Float, PyTree, Shaped

from jaxtau.errors import InputError
from jaxtau.settings import wide

AnyArray: TypeAlias = np.ndarray | Array  # NumPy's in an eager call, and JAX's when traced.
Number: TypeAlias = float | AnyArray  # One number, which may be traced.
Seed: TypeAlias = int | np.integer | AnyArray  # An integer, or a JAX key.
Named: TypeAlias = Mapping[str, Any]  # Numbers or arrays, by the model's names.

Scalar: TypeAlias = Shaped[Array, ""]
Lanes: TypeAlias = Shaped[Array, " lanes"]
Counts: TypeAlias = Float[Array, "species lanes"]
Rates: TypeAlias = Float[Array, "reactions lanes"]
Times: TypeAlias = Float[AnyArray, " times"]

T = TypeVar("T")

MAX_COUNT = 2**31 - 1  # Counts are stored in 32 bits.
# What a few roundings may leave between a count and its value.
_SLACK, _RELATIVE_SLACK = 1e-9, 1e-13
_SHY = 1e-6  # The share of an interval before its end: clear of rounding, and too brief to matter.


_PLAIN = (int, float, np.ndarray, np.generic)


def is_traced(*trees: PyTree) -> bool:
    """Whether any leaf is a placeholder of `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def outside_trace(function: Callable[[], T]) -> T:
    """Call a function in 64-bit mode, outside any transformation: a new thread has none."""
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        return pool.submit(wide()(function)).result()


@functools.cache
def _untraced() -> object:
    """JAX's state outside any transformation."""
    return outside_trace(get_opaque_trace_state)


def under_jit() -> bool:
    """Whether JAX operations are being staged, even those on constants."""
    if get_opaque_trace_state() == _untraced():  # The other test takes as long as a small run.
        return False
    return is_traced(jax.device_put(np.float32(0)))


def as_floats(value: object, what: str) -> Any:
    """A float64 array: NumPy's unless the value is traced. Needs 64-bit mode if it is."""
    if not isinstance(value, _PLAIN) and is_traced(value):
        return jax.numpy.asarray(value).astype(np.float64)
    try:
        array = np.asarray(value)
        if array.dtype.kind in "biuf" or (array.dtype.kind == "O" and None not in array):
            return array.astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{what} must be a number or an array of numbers, not {value!r:.80}.")


def is_count(x: Number, xp: ModuleType = np) -> Any:
    """Whether `x` is a non-negative whole number, up to rounding such as in 0.3 / 0.1."""
    nearest = xp.round(x)
    return (nearest >= 0) & (xp.abs(x - nearest) <= _SLACK + _RELATIVE_SLACK * xp.abs(x))


def whole_number(value: object, what: str, low: int = 1, high: int = 2**62) -> int:
    """An integer argument, which may be written as `1e6`."""
    if type(value) is int and low <= value <= high:
        return value
    if is_traced(value):
        raise InputError(f"{what} fixes the size of the result, so it cannot be traced by JAX.")
    number = math.nan if isinstance(value, bool | str) else as_floats(value, what)
    if np.ndim(number) or not low <= number <= high or number != np.round(number):
        limit = f"from {low} to {high:,}" if high < 2**62 else f"of at least {low}"
        raise InputError(f"{what} must be a whole number {limit}, not {value!r}.")
    return int(number)


def number_between(value: object, what: str, low: float = 0.0, high: float = math.inf) -> float:
    """A real argument strictly between two bounds."""
    if is_traced(value):
        raise InputError(f"{what} must be a plain number; it cannot be traced by JAX.")
    number = math.nan if isinstance(value, bool | str) else as_floats(value, what)
    if np.ndim(number) or not low < number < high:
        limit = f"between {low:g} and {high:g}" if high < math.inf else f"above {low:g}"
        raise InputError(f"{what} must be a finite number {limit}, not {value!r}.")
    return float(number)


def just_after(t: Array) -> Array:
    """The next float. XLA flushes the subnormal ones to zero."""
    return jax.numpy.where(t == 0, 1e-300, jax.numpy.nextafter(t, jax.numpy.inf))


def just_before(t: Array, earlier: Array) -> Array:
    """Where to check a rate on an interval that ends at `t`. At `t`, a zero could round below 0."""
    return t - _SHY * (t - earlier)


def as_caller_dtype(x: Any) -> Any:
    """A 64-bit JAX array, narrowed if the caller's 64-bit mode is off. NumPy's stay as they are."""
    if not isinstance(x, jax.Array):
        return x
    dtype = jax.dtypes.canonicalize_dtype(x.dtype)
    with wide():
        return x.astype(dtype)


def static() -> Any:
    """Marks a field of a dataclass that JAX knows as a pytree: it is part of the compiled code."""
    return dataclasses.field(metadata={"static": True})
