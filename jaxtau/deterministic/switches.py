"""The step functions in a right-hand side, which can be read, and held on either side of a step.

A *switch* is a comparison, a rounding, a remainder or the row of a table, if it reads the time or
the solution. It has a *level*, which changes when its *position* passes an edge: `floor(z)` has the
position z, and at the level 3 its edges are 3 and 4. Switches are found in what JAX traces, so
expressions and users' functions are alike.
"""

import functools
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params
from jax.typing import ArrayLike

from jaxtau.expressions.lookup import next_corner, span, table_value
from jaxtau.expressions.rounding import equations_in, has_step, is_step
from jaxtau.expressions.smoothness import CONTINUOUS

_NO_JUMPS = "jaxtau_no_jumps"
_SWITCHED = -1  # Among the arguments that a value reads, it stands for the level of a switch.


def no_jumps() -> AbstractContextManager[None]:
    """Marks code whose comparisons do not make the right-hand side jump, such as a clip at zero."""
    return jax.named_scope(_NO_JUMPS)


class _Switch(NamedTuple):
    """An array of switches at some arguments. `edges` and `result` are functions of a level."""

    level: Array
    position: Array
    edges: Callable[[Array], tuple[Any, Any]]
    result: Callable[[Array], Array]


def _around_zero(level: Array) -> tuple[Array, Array]:
    return level - (level <= 0), level + (level >= 0)


_EDGES: dict[str, Callable[[Array], tuple[Any, Any]]] = {
    "floor": lambda level: (level, level + 1),
    "ceil": lambda level: (level - 1, level),
    "round": lambda level: (level - 0.5, level + 0.5),
    "convert_element_type": _around_zero,
}


def _step(name: str, apply: Callable[..., Any], *args: Array) -> _Switch:
    value = jnp.asarray(apply(*args)[0])
    position = args[0] - args[1] if len(args) > 1 else args[0]
    edges = _EDGES.get(name, lambda _: (0, 0))
    return _Switch(value.astype(float), position, edges, lambda level: level.astype(value.dtype))


def _remainder(a: Array, b: Array) -> _Switch:
    quotient = jnp.round((a - lax.rem(a, b)) / b)
    return _Switch(quotient, a / b, _around_zero, lambda level: a - level * b)


def _table_row(packed: Array, t: Array) -> _Switch:
    """Its level is the last time in the row."""
    packed = jnp.asarray(packed)

    def along(level: Array) -> Array:
        value, slope = jax.jvp(lambda t: table_value(packed, t), (level,), (jnp.ones_like(level),))
        return value + slope * (t - level)

    corner, last = lax.stop_gradient((next_corner(packed, t), span(packed)[1]))
    level = jnp.minimum(jnp.where(corner == 0, -1e-300, jnp.nextafter(corner, -jnp.inf)), last)
    return _Switch(level, t, lambda level: (-jnp.inf, next_corner(packed, level)), along)


def _applied(equation: JaxprEqn, *args: Array) -> list[Array]:
    primitive = equation.primitive
    results = primitive.bind(*args, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


def _steps_in_reals(equation: JaxprEqn) -> bool:
    stepped = is_step(equation) or equation.primitive.name in ("argmax", "argmin")
    return stepped and jnp.issubdtype(cast(Any, equation.invars[0].aval).dtype, jnp.floating)


class _Operation(NamedTuple):
    """It reads and writes numbered slots. If it is a switch, `apply` gives a `_Switch`."""

    apply: Callable[..., Any]
    inputs: list[int]
    outputs: list[int]
    is_switch: bool


class Reading(NamedTuple):
    """Every switch, as flat vectors: the level that its position calls for, and that in use."""

    natural: Array
    level: Array
    position: Array
    lower: Array
    upper: Array


# Gives the levels to use, from the natural ones, the positions, and their place in a `Reading`.
Choice: TypeAlias = Callable[[Array, Array, slice], Array]


def held(levels: Array) -> Choice:
    """Keep each switch at a level, wherever its position is."""
    return lambda natural, position, place: levels[place]


class Switches:
    """A traced function, with its nested calls written out.

    Attributes:
        reads: for each switch, the numbers of the arguments that it reads.
        of_table: whether each is the row of a table.
        hidden: whether there are steps that cannot be held, as inside a loop.
    """

    def __init__(self, jaxpr: Jaxpr, moving: Sequence[int]) -> None:
        """Its arguments begin with its constants. `moving` numbers the time and the solution."""
        arguments = range(len(jaxpr.constvars) + len(jaxpr.invars))
        self._moving, self._operations = frozenset(moving), list[_Operation]()
        self._constants: dict[int, Any] = {}
        self._literals: dict[tuple[Any, str], int] = {}
        self._reads = [frozenset([i]) for i in arguments]
        self._compared: set[frozenset[int]] = set()
        self._extremes: dict[int, tuple[str, list[int]]] = {}
        self.reads, self.of_table, self.hidden = list[frozenset[int]](), list[bool](), False
        self._results = self._write_out(jaxpr, list(arguments))

    def _slot(self, reads: frozenset[int]) -> int:
        self._reads.append(reads)
        return len(self._reads) - 1

    def _constant(self, value: ArrayLike) -> int:
        self._constants[slot := self._slot(frozenset())] = value
        return slot

    def _literal(self, literal: Literal) -> int:
        """Equal numbers share a slot."""
        if (key := (literal.aval, repr(literal.val))) not in self._literals:
            self._literals[key] = self._constant(literal.val)
        return self._literals[key]

    def _write_out(self, jaxpr: Jaxpr, inputs: list[int]) -> list[int]:
        slots = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

        def read(variables: Sequence[Any]) -> list[int]:
            return [self._literal(v) if isinstance(v, Literal) else slots[v] for v in variables]

        for equation in jaxpr.eqns:
            outputs = self._add(equation, read(equation.invars))
            slots.update(zip(equation.outvars, outputs, strict=True))
        return read(jaxpr.outvars)

    def _add(self, equation: JaxprEqn, inputs: list[int]) -> list[int]:
        name, called = equation.primitive.name, equation.params.get("name")
        inner = equation.params.get("jaxpr" if name == "jit" else "call_jaxpr")
        reads = frozenset[int]().union(*(self._reads[slot] for slot in inputs))
        apply = functools.partial(_applied, equation)
        switch: Callable[..., _Switch] | None = None
        smooth = called in CONTINUOUS or _NO_JUMPS in str(equation.source_info.name_stack)
        if smooth or reads.isdisjoint(self._moving):
            pass
        elif called == "table_value":
            switch = _table_row if len(inputs) == 2 else None  # With more, it is a derivative.
        elif inner is not None and has_step(body := getattr(inner, "jaxpr", inner)):
            constants = map(self._constant, getattr(inner, "consts", ()))
            return self._write_out(body, [*constants, *inputs])
        elif is_step(equation) and _steps_in_reals(equation):
            switch, inputs = self._switch(name, apply, inputs, _SWITCHED in reads)
        else:
            within = (e for own in jaxprs_in_params(equation.params) for e in equations_in(own))
            self.hidden |= any(map(_steps_in_reals, (equation, *within)))
        if switch:
            self.reads += [reads] * (size := cast(Any, equation.outvars[0].aval).size)
            self.of_table += [switch is _table_row] * size
            reads |= {_SWITCHED}
        outputs = [self._slot(reads) for _ in equation.outvars]
        if name in ("max", "min"):
            self._extremes[outputs[0]] = name, inputs
        self._operations.append(_Operation(switch or apply, inputs, outputs, bool(switch)))
        return outputs

    def _switch(
        self, name: str, apply: Callable[..., Any], inputs: list[int], follows: bool
    ) -> tuple[Callable[..., _Switch] | None, list[int]]:
        """That of a step function, and its inputs. It `follows` if it reads another switch."""
        extreme, rivals = self._extremes.get(inputs[-1], ("", []))
        if name == "eq" and inputs[0] in rivals:
            # The moments read the slope of max(a, b), which JAX 0.10 picks by a == max(a, b).
            order = jnp.greater_equal if extreme == "max" else jnp.less_equal
            other = rivals[1 - rivals.index(inputs[0])]
            return functools.partial(_step, name, lambda a, b: [order(a, b)]), [inputs[0], other]
        # Two curves are equal only for an instant, which matters if another switch changes then.
        if name in ("eq", "ne") and not (follows or frozenset(inputs) in self._compared):
            return None, inputs
        self._compared.add(frozenset(inputs))
        return _remainder if name == "rem" else functools.partial(_step, name, apply), inputs

    def _run(
        self, args: Sequence[Array], choose: Choice, whole: bool
    ) -> tuple[dict[int, Array], Reading]:
        values, parts, count = self._constants | dict(enumerate(args)), [], 0
        for apply, inputs, outputs, is_switch in self._operations:
            if count == len(self.reads) and not whole:
                break
            results = apply(*(values[slot] for slot in inputs))
            if is_switch:
                natural, position, edges, result = results
                shape, place = natural.shape, slice(count, count + natural.size)
                natural = lax.stop_gradient(natural).ravel()
                position = jnp.broadcast_to(position, shape).astype(float).ravel()
                level = choose(natural, position, place)
                ends = (jnp.broadcast_to(v, shape).ravel() for v in edges(level.reshape(shape)))
                parts.append((natural, level, position, *ends))
                results, count = [result(level.reshape(shape))], place.stop
            values.update(zip(outputs, results, strict=True))
        return values, Reading(*map(jnp.concatenate, zip(*parts, strict=True)))

    def read(self, args: Sequence[Array], choose: Choice = lambda natural, *_: natural) -> Reading:
        """The switches at some arguments."""
        return self._run(args, choose, False)[1]

    def results(self, args: Sequence[Array], levels: Array) -> list[Array]:
        """What the function gives with its switches held at some levels."""
        values, _ = self._run(args, held(levels), True)
        return [values[slot] for slot in self._results]
