"""The functions of a state that a path accumulates: its propensities, and their derivatives."""

import dataclasses
import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtau.arrays import Counts, Lanes
from jaxtau.expressions import nodes as ex
from jaxtau.expressions.laws.draws import for_sampling
from jaxtau.expressions.nodes import Node, walk
from jaxtau.expressions.operations import evaluator
from jaxtau.expressions.smoothness import leaves_in
from jaxtau.kernels import xla
from jaxtau.kernels.chance.firing import ByFiring
from jaxtau.kernels.formulas import UNROLL_LIMIT, Formulas
from jaxtau.kernels.kernel import Kernel, System
from jaxtau.kernels.slopes import has_pole, slope_along, with_narrow_scatters
from jaxtau.model.laws import Law
from jaxtau.model.structure import Structure


class Direction(NamedTuple):
    """A parameter to differentiate by.

    Attributes:
        shape: its shape.
        followers: for each parameter that events make depend on it, that parameter's name and the
            name of the parameter that holds its derivative.
    """

    name: str
    shape: tuple[int, ...] = ()
    followers: tuple[tuple[str, str], ...] = ()

    @property
    def moved(self) -> set[str]:
        """The parameters that change with this one."""
        return {self.name, *dict(self.followers)}

    def slopes(self, nodes: list[Node], named: dict[str, Any], t: Lanes) -> Array:
        """The derivatives of some expressions: (expressions × size, lanes). `t` has the lanes."""

        def values(changed: dict[str, Any], named: dict[str, Any], t: Lanes) -> Array:
            evaluate = evaluator(named | changed, t)
            return jnp.concatenate([(evaluate(node) + jnp.zeros_like(t))[None] for node in nodes])

        named = {name: jnp.asarray(named[name]) for name in self.needs(nodes)}
        if not self.shape:
            tangents = {self.name: jnp.ones_like(named[self.name])}
            tangents |= {name: named[slope] + 0 * named[name] for name, slope in self.followers}
            point = {name: named[name] + 0 * tangent for name, tangent in tangents.items()}
            return slope_along(
                lambda own: values(own, named, t),
                point,
                tangents,
                named[self.name],
                has_pole(*nodes),
            )
        arrays = {part.value for node in nodes for part in walk(node) if part.op == "array"}
        fixed = {name: named.pop(name) for name in arrays}
        own = {name: jnp.broadcast_to(value, t.shape) for name, value in named.items()}

        def one(own: dict[str, Any], t: Lanes) -> Array:
            return jax.jacrev(values)({self.name: fixed[self.name]}, fixed | own, t)[self.name]

        return with_narrow_scatters(lambda: jax.vmap(one)(own, t)).reshape(len(t), -1).T

    def grouped_slopes(self, formulas: Formulas, system: System, x: Counts, t: Lanes) -> Array:
        """`slopes` in a scalar, with code that does not grow with the expressions."""
        parameters, places = system.parameters, system.kernel.places

        def in_row(name: str, value: Array | float) -> Array:
            own = np.arange(len(parameters))[:, None] == places[ex.name(name)][1]
            return jnp.where(own, value, jnp.zeros_like(parameters))

        rows = {self.name: 1.0} | {n: parameters[places[ex.name(v)][1]] for n, v in self.followers}
        tangent = functools.reduce(jnp.add, itertools.starmap(in_row, rows.items()))

        def values(parameters: Array) -> Array:
            return formulas({"p": parameters, "x": x}, system.arrays, t, len(t))

        with xla.targeting(xla.Target.PLAIN):
            size = parameters[places[ex.name(self.name)][1]]
            return slope_along(values, parameters, tangent, size, has_pole(*formulas.nodes))

    def needs(self, nodes: list[Node]) -> list[str]:
        """The names whose values `slopes` reads."""
        return [*leaves_in(*nodes), self.name, *(name for pair in self.followers for name in pair)]


def is_steady(law: Law, structure: Structure) -> bool:
    """Whether a law is mass action with a constant that no event changes.

    Its logarithm then has one derivative for the whole path, so its firings and its integrated
    propensity say all there is to know.
    """
    return law.constant and not set(leaves_in(law.factor)) & set(structure.assigned_parameters)


class DrawScore(NamedTuple):
    """The derivative of the log density of a path's draws, along one direction.

    Attributes:
        place: that of its number among the flattened directions.
        firings: some reactions, and what each adds at a firing.
        holder: the parameter to which events and the start add theirs, if they do.
    """

    place: int
    firings: tuple[tuple[int, Node], ...]
    holder: str | None


@dataclasses.dataclass(frozen=True)
class Terms:
    """A row for each propensity a_j, in the kernel's order, and then one for each ∂a_j/∂θ.

    Only laws that are not steady get derivatives. Such a row is NaN where a_j = 0 ≠ ∂a_j/∂θ, since
    the likelihood ratio is then invalid. The `scores` have rows of their own, after those.
    """

    kernel: Kernel
    directions: tuple[Direction, ...] = ()
    scores: tuple[DrawScore, ...] = ()

    @functools.cached_property
    def _by_firing(self) -> ByFiring:
        each = [dict(score.firings) for score in self.scores]
        return ByFiring(
            self.kernel,
            [
                (j, [for_sampling(own.get(j, ex.ZERO)) for own in each], None)
                for j in sorted(set().union(*each))
            ],
        )

    def firing_scores(self, system: System, x: Counts, t: Lanes, row: Lanes, word: Lanes) -> Array:
        """What a firing adds to each of the `scores`. Its draws are made again from its bits."""
        total = jnp.zeros((len(self.scores), len(t)))
        for fired in self._by_firing(system, x, t, row, word):
            total += jnp.where(fired.mask, jnp.stack(fired.values), 0)
        return total

    def held_scores(self, system: System, lanes: int) -> Array:
        """What events and the start have added to each."""
        nodes = tuple(ex.name(own.holder) if own.holder else ex.ZERO for own in self.scores)
        return self.kernel.formulas_of(nodes)(system.leaf_tables(), system.arrays, None, lanes)

    @functools.cached_property
    def _laws(self) -> list[dict[int, Node]]:
        """For each direction, the laws that need a derivative."""
        structure = self.kernel.structure
        laws = dict(enumerate(structure.laws[j] for j in self.kernel.order))
        reads = {j: leaves_in(v.factor) for j, v in laws.items() if not is_steady(v, structure)}
        return [
            {j: laws[j].guard(laws[j].product) for j in reads if direction.moved & set(reads[j])}
            for direction in self.directions
        ]

    @functools.cached_property
    def places(self) -> np.ndarray:
        """For each derivative: its reaction, and its index among the flattened directions."""
        places, offset = [], 0
        for direction, laws in zip(self.directions, self._laws, strict=True):
            size = math.prod(direction.shape)
            places += [(j, offset + i) for j in laws for i in range(size)]
            offset += size
        return np.array(places, np.int32).reshape(-1, 2).T

    @functools.cached_property
    def owners(self) -> np.ndarray:
        """The reaction of each row."""
        return np.append(np.arange(self.kernel.reactions, dtype=np.int32), self.places[0])

    @property
    def fusable(self) -> bool:
        """Whether the rows can be computed inside `xla.fuse`."""
        return self.kernel.fusable and not any(direction.shape for direction in self.directions)

    def slopes(self, system: System, x: Counts, t: Lanes) -> tuple[Array, Array]:
        """The derivative rows, and the propensity that each belongs to."""
        structure = self.kernel.structure

        @functools.cache
        def named() -> dict[str, Any]:
            counts = dict(zip(structure.species, x, strict=True)) | dict(system.arrays)
            return counts | dict(zip(structure.parameters, system.parameters, strict=True))

        def along(direction: Direction, nodes: list[Node]) -> Array:
            if direction.shape or not (len(nodes) > UNROLL_LIMIT or any(n.summed for n in nodes)):
                return direction.slopes(nodes, named(), t)
            return direction.grouped_slopes(self.kernel.formulas_of(tuple(nodes)), system, x, t)

        pairs = zip(self.directions, self._laws, strict=True)
        rows = jnp.concatenate([along(d, list(laws.values())) for d, laws in pairs if laws])
        rates = xla.take(system.propensities(x, t), self.places[0])
        return jnp.where((rates == 0) & (rows != 0), jnp.nan, rows), rates
