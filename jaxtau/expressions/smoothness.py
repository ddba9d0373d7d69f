"""Finding where an expression jumps, which automatic differentiation does not see."""

from collections.abc import Collection, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, Literal, jaxprs_in_params

from jaxtau.arrays import AnyArray
from jaxtau.expressions import nodes as ex
from jaxtau.expressions.nodes import Node
from jaxtau.expressions.operations import evaluator
from jaxtau.expressions.rounding import is_step
from jaxtau.settings import wide

TIME = ""  # Stands for the time among names, since no name is empty.

# Functions that compare their arguments, and yet do not jump.
CONTINUOUS = ("softplus", "logaddexp", "_interp", "elu", "leaky_relu", "selu", "celu", "opaque")


def _steps(jaxpr: Jaxpr, reads: list[frozenset[str]]) -> list[frozenset[str]]:
    """For each step function in a jaxpr, the names that its argument depends on."""
    known, found = dict(zip(jaxpr.invars, reads, strict=True)), []
    for equation in jaxpr.eqns:
        inputs = [
            frozenset() if isinstance(v, Literal) else known.get(v, frozenset())
            for v in equation.invars
        ]
        everything = frozenset[str]().union(*inputs)
        known |= dict.fromkeys(equation.outvars, everything)
        if is_step(equation):
            found.append(everything)
        for inner in jaxprs_in_params(equation.params):
            if equation.params.get("name") not in CONTINUOUS:
                alike = len(inner.invars) == len(inputs)
                found += _steps(inner, inputs if alike else [everything] * len(inner.invars))
    return found


def leaves_in(*nodes: Node) -> list[str]:
    """The names that some expressions read, array parameters included."""
    parts = (part for node in nodes for part in ex.walk(node))
    return list({part.value: None for part in parts if part.op in ("name", "array")})


def jumps_with(node: Node, arrays: Mapping[str, Any], *groups: Collection[str]) -> bool:
    """Whether an expression has a step whose place depends on a name from each of the groups.

    `arrays` gives the shapes of the array parameters.
    """
    names = [TIME, *leaves_in(node)]

    def value(t: Array, *values: Array) -> AnyArray:
        return evaluator(dict(zip(names[1:], values, strict=True)), t)(node)

    with wide():
        jaxpr = jax.make_jaxpr(value)(*(np.zeros(arrays.get(name, ())) for name in names)).jaxpr
    steps = _steps(jaxpr, [frozenset([name]) for name in names])
    return any(all(not read.isdisjoint(group) for group in groups) for read in steps)
