"""Finding the random numbers that a user's stepper would draw twice.

A draw is a function of the path's stream, its ticks and the `part`. So two draws in one step with
the same three are the same numbers, and firings that should be independent would move together.
"""

import collections
from collections.abc import Hashable, Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

from jaxtau.arrays import Counts, Lanes, Rates, Scalar
from jaxtau.steppers.state import PathState, StepContext


@jax.jit
def _draw(part: int, origin: Scalar, ticks: Lanes) -> Lanes:
    """Stands for a draw in a jaxpr, where it is found by its name."""
    return (part + origin + ticks).astype(jnp.float64)


class SketchContext(StepContext):
    """A context that is quick to trace, and shows each draw. Its values mean nothing."""

    def propensities(self, x: Counts, t: Lanes) -> Rates:
        return jnp.broadcast_to(x[0] + t, (self.system.kernel.reactions, *x.shape[1:]))

    def fire(self, x: Counts, firings: Rates) -> Counts:
        return x + firings[0]

    def uniform(self, state: PathState, rows: int, part: int) -> Array:
        return jnp.broadcast_to(_draw(part, self.stream.origin, state.ticks), (rows, len(state.t)))

    def poisson(self, state: PathState, means: Array, part: int) -> Array:
        return means + self.uniform(state, len(means), part)


class _Walk:
    """Follows a jaxpr, with one number for all the values that are computed in the same way."""

    def __init__(self) -> None:
        self._numbers: dict[Hashable, int] = {}
        self._parts: dict[int, int] = {}
        self.draws: collections.Counter[int] = collections.Counter()

    def number(self, recipe: Hashable = None) -> int:
        """That of a value. With no recipe, it is unlike any other."""
        return self._numbers.setdefault(recipe or object(), len(self._numbers))

    def repeated(self) -> list[int]:
        """The parts of the draws that were made more than once."""
        return sorted({self._parts[draw] for draw, count in self.draws.items() if count > 1})

    def through(self, jaxpr: Jaxpr, inputs: Sequence[int]) -> list[int]:
        """The numbers of a jaxpr's outputs, from those of its first inputs."""
        known = collections.defaultdict(self.number, zip(jaxpr.invars, inputs, strict=False))

        def read(variable: Var | Literal) -> int:
            literal = isinstance(variable, Literal)
            return self.number(str(variable.val)) if literal else known[variable]  # type: ignore[union-attr, index]

        for equation in jaxpr.eqns:
            outputs = self._apply(equation, list(map(read, equation.invars)))
            known.update(zip(equation.outvars, outputs, strict=False))
        return list(map(read, jaxpr.outvars))

    def _apply(self, equation: JaxprEqn, inputs: list[int]) -> list[int]:
        name, params = equation.primitive.name, equation.params
        inner = list(jaxprs_in_params(params))
        if params.get("name") == "_draw":
            self.draws[draw := self.number(tuple(inputs))] += 1
            self._parts[draw] = int(getattr(equation.invars[0], "val", -1))
            return []
        if name == "cond":  # One branch is taken.
            before, most = self.draws, self.draws.copy()
            for branch in inner:
                self.draws = before.copy()
                self.through(branch, inputs[1:])
                most |= self.draws
            self.draws = most
            return []
        if name == "while":
            fixed = params["body_nconsts"]
            return self._turns(params["body_jaxpr"], inputs[params["cond_nconsts"] :], fixed, 2)
        if name == "scan":
            if "ft_in" in params:  # From JAX 0.12: the constants, the carry and what is scanned.
                fixed, carried, _ = map(len, params["ft_in"].unpack())
            else:
                fixed, carried = params["num_consts"], params["num_carry"]
            turns = min(params["length"], 2)
            return self._turns(params["jaxpr"], inputs[: fixed + carried], fixed, turns)
        if inner:
            return self.through(inner[0], inputs)
        recipe = name, str(params), *inputs
        return [self.number((k, *recipe)) for k in range(len(equation.outvars))]

    def _turns(self, body: Jaxpr, inputs: list[int], fixed: int, turns: int) -> list[int]:
        """What a loop carries after its first turns. Its first inputs are `fixed`."""
        constants, carried = inputs[:fixed], inputs[fixed:]
        for _ in range(turns):
            outputs = self.through(getattr(body, "jaxpr", body), constants + carried)
            carried = outputs[: len(carried)]
        return carried


def repeated_parts(jaxpr: Jaxpr) -> list[int]:
    """The parts that a step draws twice, from its trace with a `SketchContext`."""
    walk = _Walk()
    walk.through(jaxpr, [])
    return walk.repeated()
