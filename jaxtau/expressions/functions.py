"""Users' JAX functions as leaves of an expression."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtau.arrays import AnyArray, Number
from jaxtau.errors import InputError, JaxtauError, unknown_name
from jaxtau.expressions import nodes as ex
from jaxtau.expressions.chance import fingerprint, refuse_chance
from jaxtau.expressions.nodes import Node
from jaxtau.expressions.rounding import as_written, has_step, primitives_in
from jaxtau.settings import wide

Shapes = Mapping[str, tuple[int, ...]]


# For a name with dimensions, those of its elements and their shape; for any other, None.
Elements = Callable[[str], tuple[Sequence[str], tuple[int, ...]] | None]


class _Values(Mapping[str, Any]):
    """What a function gets as `x` or `p`: values by name, with a note of those it reads."""

    def __init__(
        self, kind: str, values: Mapping[str, Any], elements: Elements, where: str
    ) -> None:
        self._kind, self._values, self._elements, self._where = kind, values, elements, where
        self.read: dict[str, None] = {}
        self.groups: dict[str, tuple[tuple[str, ...], tuple[int, ...]]] = {}

    def __getitem__(self, name: str) -> Array:
        if name not in self._values:
            if not (found := self._elements(name)) or found[0][0] not in self._values:
                raise unknown_name(self._kind, name, self._values, self._where)
            self.groups[name] = tuple(found[0]), found[1]
            return jnp.stack([self[element] for element in found[0]]).reshape(found[1])
        self.read[name] = None
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)


@dataclasses.dataclass(frozen=True)
class Call:
    """A function `f(x)`, `f(x, p)` or `f(x, p, t)` of one state, and the names that it reads.

    The arguments of its node are those states, then those parameters, then the time. The
    `fingerprint` keeps code that was compiled before a global changed from being used after.
    """

    function: Callable[..., Any]
    arity: int
    states: tuple[str, ...]
    parameters: tuple[str, ...]
    arrays: frozenset[str]
    primitives: frozenset[str]
    stepped: bool
    fingerprint: bytes
    groups: tuple[tuple[str, tuple[tuple[str, ...], tuple[int, ...]]], ...] = ()

    @property
    def __name__(self) -> str:
        return getattr(self.function, "__name__", "function")

    def evaluate(self, xp: ModuleType, values: Sequence[Any], strict: bool = False) -> AnyArray:
        """The function's value at each entry of the broadcast scalar arguments.

        It is rounded as written if `strict`, or if it holds a step.
        """
        names = [*self.states, *self.parameters, None]
        mapped = [
            name not in self.arrays and np.ndim(v) > 0
            for name, v in zip(names, values, strict=True)
        ]
        shape = np.broadcast_shapes(*(v.shape for v, m in zip(values, mapped, strict=True) if m))

        def one(*scalars: Number) -> Array:
            named = dict(zip(names, map(jnp.asarray, scalars), strict=True))
            x, p = (
                _Values("name", {n: named[n] for n in own}, dict(self.groups).get, "a function")
                for own in (self.states, self.parameters)
            )
            result = self.function(*(x, p, named[None])[: self.arity])
            return jnp.asarray(result).astype(jnp.float64).reshape(())

        with wide():
            rounded = functools.partial(as_written, one) if strict or self.stepped else one
            if not any(mapped):
                return xp.asarray(rounded(*values))
            flat = [
                jnp.broadcast_to(v, shape).reshape(-1) if m else v
                for v, m in zip(values, mapped, strict=True)
            ]
            result = jax.vmap(rounded, [0 if m else None for m in mapped])(*flat)
            return xp.asarray(result).reshape(shape)

    def present_fingerprint(self, arrays: Mapping[str, Any]) -> bytes:
        """That of the function as it is now, given the array parameters."""
        values = [arrays[n] if n in self.arrays else 0.0 for n in (*self.states, *self.parameters)]
        with wide():
            return fingerprint(jax.make_jaxpr(lambda *v: self.evaluate(jnp, v))(*values, 0.0))


def _arity(function: Callable[..., Any], where: str) -> int:
    parameters = inspect.signature(function).parameters.values()
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    arity = sum(p.default is p.empty for p in positional)
    if any(p.kind is p.VAR_POSITIONAL for p in parameters):
        return 3
    if not 1 <= arity <= 3:
        raise InputError(f"The function in {where} must take (x), (x, p) or (x, p, t).")
    return arity


def call_node(
    function: Callable[..., Any],
    states: Sequence[str],
    parameters: Shapes,
    tables: Collection[str],
    elements: Elements,
    where: str,
) -> Node:
    """Trace a function once, to check it and to learn what it depends on."""
    arity = _arity(function, where)
    parameters = {**parameters, **dict.fromkeys(tables, ())}  # It gets their present values.
    seen: list[_Values] = []

    def probe(t: Array, x: list[Any], p: list[Any]) -> Array:
        seen.append(_Values("species", dict(zip(states, x, strict=True)), elements, where))
        seen.append(_Values("parameter", dict(zip(parameters, p, strict=True)), elements, where))
        return jnp.asarray(function(*(*seen[-2:], t)[:arity]))

    def again() -> Callable[..., Any]:
        return functools.partial(probe)  # A new object, which JAX has not traced.

    scalar = np.zeros(())
    try:
        with wide():
            arguments = scalar, [scalar] * len(states), list(map(np.zeros, parameters.values()))
            traced = jax.make_jaxpr(probe)(*arguments)
            x, p = (tuple(values.read) for values in seen)
            refuse_chance(function, traced, lambda: jax.make_jaxpr(again())(*arguments), where)
    except JaxtauError:
        raise
    except Exception as error:
        raise InputError(
            f"The function in {where} cannot be traced by JAX. It gets the mappings x (species) "
            "and p (parameters) and the time t, and must use jax.numpy, with jnp.where in place "
            f"of `if`. It raised {type(error).__name__}: {str(error).partition(chr(10))[0]}"
        ) from error
    if traced.out_avals[0].size != 1:
        shape = traced.out_avals[0].shape
        raise InputError(f"The function in {where} must return one number, not shape {shape}.")
    jaxpr = traced.jaxpr
    time = jaxpr.invars[-(1 + len(states) + len(parameters))]
    used = [*jaxpr.outvars, *(v for equation in jaxpr.eqns for v in equation.invars)]
    arrays = frozenset(name for name in p if parameters[name])
    facts = primitives_in(jaxpr), has_step(jaxpr), fingerprint(traced)
    call = Call(
        function, arity, x, p, arrays, *facts, tuple((seen[0].groups | seen[1].groups).items())
    )
    special = {n: Node("array", value=n) for n in arrays} | {n: ex.table(n) for n in tables}
    leaves = [special.get(name) or ex.name(name) for name in (*x, *p)]
    return Node("call", *leaves, ex.TIME if any(v is time for v in used) else ex.ZERO, value=call)
