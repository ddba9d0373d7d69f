"""Where JAX's own derivatives need help: at a value of zero, and in a caller's 32-bit mode."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree

from jaxtau.expressions.nodes import Node, walk
from jaxtau.expressions.operations import is_small_power
from jaxtau.expressions.rounding import bound, equations_in, replayed

_NUDGE = 1e-8  # The step of a difference, as a share of the parameter.
_POLES = ("sqrt", "log", "log2", "log10", "call")


def has_pole(*nodes: Node) -> bool:
    """Whether some part of an expression may have an infinite slope where a name is zero."""

    def is_pole(part: Node) -> bool:
        if part.op == "/":
            return part.args[1].op not in ("+", "number")
        if part.op == "^":
            return not is_small_power(part) or part.args[1].value < 0
        return part.op in _POLES

    return any(is_pole(part) for node in nodes for part in walk(node))


def slope_along(
    function: Callable[[PyTree], PyTree], point: PyTree, tangent: PyTree, size: Array, poles: bool
) -> PyTree:
    """The derivative of a function along the tangent of a parameter, whose value is `size`.

    The chain rule makes 0 × ∞ of the slope in K of (dose / K)^0.5 at a dose of zero. With `poles`,
    a difference stands in for such a NaN, unless the pole may be the parameter's own.
    """
    values, slopes = jax.jvp(function, (point,), (tangent,))
    if not poles:
        return slopes
    step = _NUDGE * jnp.where(size == 0, 1, jnp.abs(size))

    def mended(slope: Array, value: Array, other: Array) -> Array:
        usable = jnp.isnan(slope) & ((size != 0) | (value == other))
        return jnp.where(usable, (other - value) / step, slope)

    nudged = jax.tree.map(lambda x, v: x + step * v, point, tangent)
    return jax.tree.map(mended, slopes, values, function(nudged))


def _is_scatter(equation: JaxprEqn) -> bool:
    return equation.primitive.name.startswith("scatter")


def with_narrow_scatters(function: Callable[[], Array]) -> Array:
    """`function()`, with 32-bit indices in the scatters that reverse mode makes of a look-up.

    JAX clamps their indices as it lowers them, by which time the caller's precision is in force.
    """

    def rule(equation: JaxprEqn, values: list[PyTree]) -> PyTree:
        if _is_scatter(equation):
            limits = np.iinfo(np.int32)
            values[1] = jnp.clip(values[1], limits.min, limits.max).astype(jnp.int32)
        elif equation.primitive.name in ("jit", "pjit"):
            inner = equation.params["jaxpr"]
            if any(map(_is_scatter, equations_in(inner.jaxpr))):
                return replayed(inner, values, rule)
        return bound(equation, values)

    return replayed(jax.make_jaxpr(function)(), (), rule)[0]


def _times(slopes: Array, tangents: Array) -> Array:
    return lax.select(tangents == jnp.zeros_like(tangents), tangents, slopes * tangents)


def _transposed(cotangents: PyTree, slopes: Array, _: object) -> tuple[None, Array]:
    return None, _TIMES.bind(slopes, ad.instantiate_zeros(cotangents))


def _batched(values: PyTree, axes: PyTree) -> tuple[Array, int]:
    pairs = list(zip(values, axes, strict=True))
    each = (v[None] if axis is None else jnp.moveaxis(v, axis, 0) for v, axis in pairs)
    return _TIMES.bind(*jnp.broadcast_arrays(*each)), 0


# It is linear in the tangents, which JAX could not tell from a `where`.
_TIMES = Primitive("jaxtau_slopes_times_tangents")
_TIMES.def_impl(_times)
_TIMES.def_abstract_eval(lambda slopes, tangents: tangents)
mlir.register_lowering(_TIMES, mlir.lower_fun(_times, multiple_results=False))
ad.primitive_transposes[_TIMES] = _transposed
ad.defjvp(_TIMES, lambda v, _, b: _TIMES.bind(v, b), lambda v, a, _: _TIMES.bind(a, v))
batching.primitive_batchers[_TIMES] = _batched


def pushed(jacobian: Array, tangent: Array) -> Array:
    """A Jacobian times a tangent, in which NaN × 0 is 0, in forward and in reverse mode.

    So a derivative that does not exist spoils no other.
    """
    spread = jnp.broadcast_to(jnp.asarray(tangent, jacobian.dtype), jacobian.shape)
    return _TIMES.bind(jacobian, spread).sum(tuple(range(-jnp.ndim(tangent), 0)))
