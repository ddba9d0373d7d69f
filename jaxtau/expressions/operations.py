"""The operations that an expression may hold, and their evaluation by NumPy or JAX."""

import functools
import math
import operator
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import jax.scipy.special
import numpy as np

from jaxtau.arrays import AnyArray, Named, Number, is_traced
from jaxtau.expressions import rounding
from jaxtau.expressions.lookup import quick_table_value, value_at
from jaxtau.expressions.nodes import Node, is_total
from jaxtau.expressions.waves import quick_cos, quick_mod, quick_sin
from jaxtau.staging import is_unrolled

COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
LOGIC = {"and": "logical_and", "or": "logical_or", "xor": "logical_xor"}

# Functions of one argument that NumPy and JAX have under the same name.
ELEMENTARY = (
    *("exp", "log", "log2", "log10", "sqrt", "abs", "sign", "floor", "ceil", "trunc"),
    *("sin", "cos", "tan", "asin", "acos", "atan"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
)
_VARIADIC = {
    "+": "add",
    "*": "multiply",
    "/": "divide",
    "%": "mod",
    "rem": "fmod",
    "min": "minimum",
    "max": "maximum",
}

_QUICK: dict[str, Callable[..., Any]] = {
    "quick_sin": quick_sin,
    "quick_cos": quick_cos,
    "quick_%": quick_mod,
    "quick_table": lambda packed, t: quick_table_value(packed, t, is_unrolled()),
}
_ROUNDED = {"*": rounding.multiply, "/": rounding.divide}
STEPS = {*COMPARISONS, "floor", "ceil", "trunc", "sign", "%", "rem", "factorial"}
_FACTORIALS = np.array([float(math.factorial(n)) for n in range(171)] + [math.inf])

# What model text may call, with the fewest and most arguments.
FUNCTIONS: dict[str, tuple[int, float]] = {
    **dict.fromkeys((*ELEMENTARY, "factorial"), (1, 1)),
    **dict.fromkeys(("min", "max", "xor"), (1, math.inf)),
    "rem": (2, 2),
    "piecewise": (2, math.inf),
}

_SMALL_POWERS = range(-16, 17)  # A few multiplications are faster and more exact than a power.


def is_boolean(node: Node) -> bool:
    """Whether an expression is a comparison or a logical operation."""
    return node.op in COMPARISONS or node.op in LOGIC or node.op == "not"


def _factorial(xp: ModuleType, n: AnyArray) -> AnyArray:
    if xp is np:
        from scipy.special import gammaln
    else:
        gammaln = jax.scipy.special.gammaln
    smooth = xp.exp(gammaln(n + 1))
    index = xp.clip(xp.nan_to_num(n), 0, len(_FACTORIALS) - 1).astype(np.int32)
    value = xp.where(n == xp.floor(n), xp.asarray(_FACTORIALS)[index], smooth)
    return xp.where(n < 0, np.nan, value)


class Evaluator:
    """Evaluates expressions to float64 arrays, computing a shared sub-expression once.

    `xp` is `numpy` or `jax.numpy`, and `leaf` gives the value of a leaf that is not a number.
    JAX rounds as NumPy does in whatever a step function reads and, if `strict`, everywhere.
    A draw is a leaf too and, if `whole_sums`, so is a long sum.
    """

    def __init__(
        self,
        xp: ModuleType,
        leaf: Callable[[Node], Any],
        strict: bool = False,
        whole_sums: bool = False,
    ) -> None:
        self.xp, self.leaf, self.strict, self.whole_sums = xp, leaf, strict, whole_sums
        self._done: dict[Node, Any] = {}

    @property
    def _careful(self) -> "Evaluator":
        """Not cached, since an evaluator that held itself would keep its arrays until collected."""
        return self if self.strict or self.xp is np else self._strict

    @functools.cached_property
    def _strict(self) -> "Evaluator":
        return Evaluator(self.xp, self.leaf, True, self.whole_sums)

    def __call__(self, node: Node) -> Any:
        """The value of an expression; a condition gives 0 or 1."""
        value = self._value(node)
        return value.astype(np.float64) if is_boolean(node) else value

    def truth(self, node: Node) -> Any:
        """The truth of a condition; a number is true unless it is 0."""
        value = self._careful._value(node)
        return value if is_boolean(node) else value != 0

    def _value(self, node: Node) -> Any:
        if node not in self._done:
            with np.errstate(all="ignore"):
                self._done[node] = self._compute(node)
        return self._done[node]

    def _compute(self, node: Node) -> Any:
        xp, op, args = self.xp, node.op, node.args
        if op == "number":
            return np.float64(node.value)
        if op == "call":
            return node.value.evaluate(xp, list(map(self, args)), self.strict)
        if op == "slope":
            return self._slope(node.value, list(map(self, args)))
        if not args or op == "draw" or (self.whole_sums and is_total(node)):
            return self.leaf(node)
        if op in LOGIC:
            return functools.reduce(getattr(xp, LOGIC[op]), map(self.truth, args))
        if op == "not":
            return xp.logical_not(self.truth(args[0]))
        if op == "piecewise":
            result = self(args[-1]) if len(args) % 2 else np.nan
            for value, condition in reversed(list(zip(args[::2], args[1::2], strict=False))):
                result = xp.where(self.truth(condition), self(value), result)
            return result
        values = list(map(self._careful if op in STEPS else self, args))
        if op in _ROUNDED and self.strict and xp is not np:
            return functools.reduce(_ROUNDED[op], values)
        if op in _VARIADIC:
            return functools.reduce(getattr(xp, _VARIADIC[op]), values)
        if op in COMPARISONS:
            return COMPARISONS[op](*values)
        if op == "^":
            return xp.power(values[0], int(args[1].value) if is_small_power(node) else values[1])
        if op == "checked":  # No rounding changes a sign, so this is not a step.
            return xp.where(values[0] >= 0, values[0], np.nan)
        if op == "table":
            return value_at(xp, *values)
        if op in _QUICK:
            return _QUICK[op](*values)
        if op == "neg":
            return -values[0]
        if op == "factorial":
            return _factorial(xp, values[0])
        if op == "digamma":
            return jax.scipy.special.digamma(values[0])
        return getattr(xp, op)(*values)

    def _slope(self, body: Node, values: list[Any]) -> Any:
        """The derivative of an expression of numbered "input" leaves: their values, then slopes."""

        def evaluated(*inputs: Any) -> Any:
            return Evaluator(jnp, lambda leaf: inputs[leaf.value])(body)

        arrays = jnp.broadcast_arrays(*values)
        half = len(arrays) // 2
        return jax.jvp(evaluated, arrays[:half], arrays[half:])[1]


def is_small_power(node: Node) -> bool:
    """Whether this is a power that is computed by multiplying."""
    if node.op != "^" or node.args[1].op != "number":
        return False
    return node.args[1].value in _SMALL_POWERS


def evaluator(named: Named, t: Number) -> Evaluator:
    """Evaluates expressions of named values: with NumPy, unless some are traced."""
    xp = jnp if is_traced(named, t) else np
    return Evaluator(xp, lambda leaf: t if leaf.op == "time" else named[leaf.value], True)
