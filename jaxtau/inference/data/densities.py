"""A noise that the user gives as a JAX function, `f(observed, true, p)`.

It becomes a node, as a law that is a function does. So it is called on one state at a time, the
names that it reads are known, and code that was compiled before a global changed is not used after.
"""

import contextlib
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtau.arrays import Named, is_traced, under_jit
from jaxtau.errors import InputError, JaxtauError
from jaxtau.expressions import nodes as ex
from jaxtau.expressions.chance import fingerprint
from jaxtau.expressions.functions import Shapes, call_node
from jaxtau.expressions.nodes import Node
from jaxtau.expressions.operations import Evaluator
from jaxtau.model.scope import Scope
from jaxtau.results.lookup import ByName
from jaxtau.settings import wide

_OBSERVED, _TRUE = "the observed value", "the true value"  # The first two arguments of the node.


class _AsLaw:
    """A noise function with the signature of a law. Two are equal if they hold one function."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        try:
            hash(function)
            self.key: Hashable = function
        except TypeError:  # Such as a dataclass that can be changed.
            self.key = id(function)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _AsLaw) and self.key == other.key

    def __call__(self, x: Named, p: Named) -> Array:
        observed, true = x[_OBSERVED], x[_TRUE]
        try:
            return self.function(observed, true, p)
        except JaxtauError:
            raise
        except Exception as error:
            with contextlib.suppress(Exception):  # It may be written for a vector of true values.
                return self.function(observed, true[None], p)
            raise InputError(
                "The function in noise= cannot be traced by JAX. It gets (observed, true, p), and "
                "must use jax.numpy, with jnp.where in place of `if`. It raised "
                f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
            ) from error


def _shapes(scope: Scope) -> Shapes:
    """What `p` holds: the time, the state, the parameters and the tables' present values."""
    scalars = dict.fromkeys(["t", *scope.states, *scope.tables], ())
    return {**scope.parameters, **scalars}


def _present_fingerprint(scope: Scope, law: _AsLaw) -> Hashable:
    """That of the function as it is now. It costs one trace, where checking it takes several."""

    def density(x: Named, p: Named) -> Array:
        return law(x, ByName(p).within(scope.families))

    x = dict.fromkeys((_OBSERVED, _TRUE), np.zeros(()))
    try:
        with wide():
            traced = jax.make_jaxpr(density)(x, {n: np.zeros(s) for n, s in _shapes(scope).items()})
    except Exception:
        return object()  # Unlike any other, so the function is checked, which names its fault.
    if is_traced(traced.consts) and not under_jit():
        raise InputError(
            "The function in noise= reads a value that JAX is tracing. Pass that in parameters=, "
            "and read it from p."
        )
    return fingerprint(traced)


@functools.lru_cache(maxsize=16)
def _checked(scope: Scope, law: _AsLaw, present_fingerprint: Hashable) -> Node:
    names = (_OBSERVED, _TRUE), _shapes(scope), scope.tables
    node = call_node(law, *names, scope._elements, "noise=")
    time = {} if "t" in scope.names else {"t": ex.TIME}
    return ex.substitute(node, {_OBSERVED: ex.ZERO, _TRUE: ex.ZERO, **time, **scope.observables})


def density_node(scope: Scope, function: Callable[..., Any]) -> Node:
    """The node of a noise function as it is now. `log_density` fills in its first two arguments."""
    law = _AsLaw(function)
    return _checked(scope, law, _present_fingerprint(scope, law))


def log_density(node: Node, observed: Array, true: Array, evaluate: Evaluator) -> Array:
    """That of one measurement, at each of some true values."""
    return node.value.evaluate(jnp, [observed, true, *map(evaluate, node.args[2:])])
