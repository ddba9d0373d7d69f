"""Arithmetic that is rounded as it was written, for the values that a step function reads.

XLA turns a / b into a × (1 / b), gathers the constants of a product, and joins a multiplication to
an addition. Which of these it does depends on the number of lanes. Each moves only the last bit,
but `floor(49 / 49)` then is 0.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params
from jaxtyping import PyTree

from jaxtau.arrays import Number

STEP_PRIMITIVES = frozenset(
    {"lt", "le", "gt", "ge", "eq", "ne", "floor", "ceil", "round", "sign", "rem"}
)


@jax.jit
def opaque(x: Array, guard: Array) -> Array:
    """`x`, in a form that no rewrite can see through. It is NaN where `guard` is."""
    return jnp.where(jnp.isnan(guard), jnp.nan, x)


def multiply(a: Number, b: Number) -> Array:
    """a × b, correctly rounded."""
    product = jnp.multiply(a, b)
    return opaque(product, product)


def divide(a: Number, b: Number) -> Array:
    """a / b, correctly rounded."""
    a, b = jnp.broadcast_arrays(a, b)
    quotient = a / opaque(b, a)
    return opaque(quotient, quotient)


def is_step(equation: JaxprEqn) -> bool:
    """Whether an equation of a jaxpr is a step function of its arguments."""
    to_integer = jnp.issubdtype(equation.params.get("new_dtype", float), jnp.integer)
    return equation.primitive.name in STEP_PRIMITIVES or to_integer


def has_step(jaxpr: Jaxpr) -> bool:
    """Whether a jaxpr holds a step function."""
    return any(map(is_step, equations_in(jaxpr)))


def bound(equation: JaxprEqn, values: list[Any]) -> PyTree:
    """An equation's own operation, on some values."""
    primitive = equation.primitive
    return primitive.bind(*values, **primitive.get_bind_params(equation.params))


def replayed(
    traced: ClosedJaxpr, args: Sequence[Any], rule: Callable[[JaxprEqn, list[Any]], Any]
) -> list[Any]:
    """The results of a jaxpr, with a `rule` in the place of `bound`."""
    jaxpr = traced.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*traced.consts, *args], strict=True))

    def read(variable: Var | Literal) -> Array:
        return variable.val if isinstance(variable, Literal) else known[variable]

    for equation in jaxpr.eqns:
        results = rule(equation, list(map(read, equation.invars)))
        outputs = results if equation.primitive.multiple_results else [results]
        known.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))


def as_written(function: Callable[..., Array], *args: Number) -> Array:
    """`function(*args)`, with its own products and quotients correctly rounded."""

    def rule(equation: JaxprEqn, values: list[Any]) -> PyTree:
        careful = {"mul": multiply, "div": divide}.get(equation.primitive.name)
        if careful and getattr(equation.outvars[0].aval, "dtype", None) == jnp.float64:
            return careful(*values)
        return bound(equation, values)

    return replayed(jax.make_jaxpr(function)(*args), args, rule)[0]


def equations_in(jaxpr: Jaxpr) -> Iterator[Any]:
    """The equations of a jaxpr, at any depth."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations_in(inner)


def primitives_in(jaxpr: Jaxpr) -> frozenset[str]:
    """The names of the operations in a jaxpr, at any depth."""
    return frozenset(equation.primitive.name for equation in equations_in(jaxpr))
