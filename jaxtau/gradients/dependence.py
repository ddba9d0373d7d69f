"""How a network depends on some of its parameters, for the score of a path."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtau.arrays import AnyArray, Named, Number
from jaxtau.errors import InputError
from jaxtau.expressions import nodes as ex
from jaxtau.expressions.nodes import Node
from jaxtau.expressions.operations import evaluator
from jaxtau.expressions.smoothness import TIME, jumps_with, leaves_in
from jaxtau.gradients.advice import count_advice, refusal, table_advice
from jaxtau.gradients.draws import moves, require_no_threshold, score_of, slope_of
from jaxtau.kernels.kernel import kernel_of
from jaxtau.kernels.slopes import has_pole, slope_along
from jaxtau.kernels.terms import Direction, DrawScore, Terms, is_steady
from jaxtau.model.network import Network
from jaxtau.model.pairs import assembled, counts_of, event_of, primed, reactions_of
from jaxtau.model.structure import Assignments
from jaxtau.model.values import Values


def checked_wrt(network: Network, wrt: object) -> tuple[str, ...]:
    """The parameters that a `wrt=` names; by default, all that are not computed from others."""
    if wrt is None:
        wrt = [name for name in network.parameters if name not in network.derived]
        wrt = [name for name in wrt if name not in network.scope.tables]
    listed = wrt if isinstance(wrt, Iterable) and not isinstance(wrt, str) else [wrt]
    names = network.scope.families.expanded(map(str, listed), "wrt=")
    for name in names:
        if name in network.scope.counts:
            raise InputError(f"{name!r} in wrt= is a species. {count_advice(name)}")
        if name in network.scope.tables:
            raise InputError(f"{name!r} in wrt= is a table. {table_advice(name)}")
        if name in dict(network.structure.start):
            raise InputError(
                f"{name!r} in wrt= is drawn for each path. Vary a parameter of its law instead."
            )
        if name not in network.parameters:
            raise network.scope.unknown("parameter", name, network.parameters, "wrt=")
    if not names:
        raise InputError("There is no parameter to vary. Name the network's rates, and give wrt=.")
    return names


def _followers(network: Network, name: str) -> list[str]:
    """The parameters that events make depend on one, after refusing any other effect on events."""
    structure, reached, size = network.structure, {name}, 0
    rules, settings = structure.events, [*structure.start]
    settings += [pair for rule in rules for pair in rule.assignments]
    while size < len(reached):
        size = len(reached)
        reached |= {target for target, node in settings if moves(node, reached)}
    for event, rule in zip(network.events, rules, strict=True):
        if reached & set(leaves_in(*rule.timing)):
            raise refusal(name, f"moves the {event.label}")
    for target in (
        n for n, node in structure.start if n in network.species and moves(node, reached)
    ):
        raise refusal(name, f"sets the initial count of {target!r}", whole=True)
    for effect in structure.effects:
        label = network.reactions[effect.reaction].label
        if effect.delay and moves(effect.delay, reached):
            raise refusal(name, f"moves the delay of the {label}")
        if any(moves(node, reached) for node in effect.expressions):
            raise refusal(name, f"changes a coefficient of the {label}", whole=True)
    if not reached.isdisjoint(network.species):
        raise refusal(name, "changes a count that an event sets", whole=True)
    if network.scope.parameters[name] and len(reached) > 1:
        raise refusal(name, "is an array that an event reads")
    for reaction, law in zip(network.reactions, network.structure.laws, strict=True):
        if law.factor.timed and jumps_with(law.factor, network.scope.parameters, reached, [TIME]):
            raise refusal(name, f"moves the time at which the rate of {reaction.label} switches")
    return [other for other in network.structure.assigned_parameters if other in reached]


def _with_slopes(
    network: Network, assignments: Assignments, holders: Mapping[Direction, str], at_start: bool
) -> Assignments:
    """With the derivatives of the parameters that they set, and the scores of their draws.

    `holders` names the parameter that keeps each direction's score.
    """

    def slope(direction: Direction, node: Node) -> Any:
        """A function, which `event_of` takes as it would a user's."""

        def derivative(x: Named, p: Named, t: Array) -> Array:
            named = {n: (x if n in network.species else p)[n] for n in direction.needs([node])}
            return direction.slopes([node], named, t[None])

        return slope_of(node, direction) if node.drawn else derivative

    more = []
    for direction, holder in holders.items():
        followers = dict(direction.followers)
        more += [
            (followers[n], slope(direction, node)) for n, node in assignments if n in followers
        ]
        if score := score_of((node for _, node in assignments), direction):
            # A start that is NaN fails its path. An infinite score is refused for its true cause.
            first = Node("piecewise", score, Node("==", score, score), ex.number(math.inf))
            more.append((holder, first if at_start else Node("increment", score)))
    return (*assignments, *more)


@dataclasses.dataclass(frozen=True, eq=False)
class ParameterDependence:
    """What the chain rule needs to go from a path's terms to the parameters in `wrt`.

    Attributes:
        network: the network to run. If events set parameters, it also carries their derivatives;
            and if they or the start draw, the scores of those draws.
        derived: the parameters that are computed from those in `wrt`, in order.
    """

    network: Network
    wrt: tuple[str, ...]
    derived: tuple[tuple[str, Node], ...]
    terms: Terms

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """The shape of each parameter in `wrt`."""
        return [self.network.scope.parameters[name] for name in self.wrt]

    def unflatten(self, flat: AnyArray) -> dict[str, Any]:
        """For each parameter, its part of the last axis, in its own shape."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        return {
            name: flat[..., end - math.prod(shape) : end].reshape(flat.shape[:-1] + shape)
            for name, shape, end in zip(self.wrt, self.shapes, ends, strict=True)
        }

    def require_smooth(self, nodes: Sequence[Node]) -> None:
        """Refuse quantities whose slopes no single path shows."""
        for direction in self.terms.directions:
            require_no_threshold(self.network, nodes, direction)

    def values(self, values: Values) -> Values:
        """A run's values, with the derivatives at the start."""
        return values._replace(named=self.network.literals | values.named)

    @functools.partial(jax.jit, static_argnums=0)
    def chain(self, named: Named, start: Number) -> tuple[Any, Any]:
        """Two matrices with a column for each number in `wrt`. Needs 64-bit mode.

        The first takes `jumps − integrals` of the terms to the score; its entry is NaN for a rate
        that is zero. The second has a row for each number in the directions.
        """
        structure = self.network.structure
        laws = [structure.laws[j] for j in kernel_of(self.network).order]
        steady = [law.factor if is_steady(law, structure) else ex.ONE for law in laws]
        factors = {node: i for i, node in enumerate(dict.fromkeys([ex.ONE, *steady]))}

        def view(flat: Array) -> tuple[Any, Any]:
            known = {**named, **self.unflatten(flat)}
            evaluate = evaluator(known, start)
            for name, node in self.derived:
                known[name] = evaluate(node)
            rates = jnp.stack([evaluate(node) for node in factors])
            moved = [jnp.ravel(known[direction.name]) for direction in self.terms.directions]
            return rates, jnp.concatenate(moved)

        point = jnp.concatenate([jnp.ravel(named[name]) for name in self.wrt])
        rates, poles = view(point)[0], has_pole(*factors, *dict(self.derived).values())
        along = functools.partial(slope_along, view, point, poles=poles)
        slopes, inner = jax.vmap(along, out_axes=1)(jnp.eye(len(point)), point)
        relative = jnp.where(rates[:, None] > 0, slopes / rates[:, None], jnp.nan)
        rows = np.array([factors[node] for node in steady], int)
        spread = [jnp.where(slopes == 0, 0, relative)[rows], inner[self.terms.places[1]]]
        spread.append(inner[np.array([score.place for score in self.terms.scores], int)])
        return jnp.concatenate(spread), inner


@functools.lru_cache(maxsize=64)
def dependence(
    network: Network, wrt: tuple[str, ...], overridden: frozenset[str]
) -> ParameterDependence:
    """The dependence on `wrt`, in a run that gives its own values to the `overridden` names."""
    origins, derived = {name: name for name in wrt}, []
    structure, drawn = network.structure, dict(network.structure.start)
    for name, node in network.derived.items():
        read = [origins[leaf] for leaf in leaves_in(node) if leaf in origins]
        if read and name not in overridden and name not in wrt and name not in drawn:
            if name in network.species:
                raise refusal(read[0], f"sets the initial count of {name!r}", whole=True)
            origins[name] = read[0]
            derived.append((name, node))
    directions = []
    slopes: dict[str, float] = {}
    for name in origins:
        followers = _followers(network, name)
        labels = primed([f"∂{other}/∂{name}" for other in followers], network.scope.names).values()
        pairs = tuple(zip(followers, labels, strict=True))
        slopes |= {label: float(other == name) for other, label in pairs}
        directions.append(Direction(name, network.scope.parameters[name], pairs))
    labels = primed([f"score of {name}" for name in origins], network.scope.names).values()
    holders = dict(zip(directions, labels, strict=True))
    start = _with_slopes(network, structure.start, holders, True)
    rules = [
        rule._replace(assignments=_with_slopes(network, rule.assignments, holders, False))
        for rule in structure.events
    ]
    held = {name for own in (start, *(rule.assignments for rule in rules)) for name, _ in own}
    scores, place = [], 0
    for direction, holder in holders.items():
        if any(node.drawn for node in structure.acting):
            laws = dict.fromkeys(law.factor for law in structure.laws)
            require_no_threshold(network, [*laws, *structure.acting], direction)
        each = ((own.reaction, score_of(own.expressions, direction)) for own in structure.effects)
        firings = tuple((j, score) for j, score in each if score)
        if firings or holder in held:
            scores.append(DrawScore(place, firings, holder if holder in held else None))
        slopes |= {holder: 0.0} if holder in held else {}
        place += math.prod(direction.shape)
    if slopes:
        parts = reactions_of(network), list(map(event_of, rules)), structure.incidence
        parameters = network.parameters | slopes
        network = assembled(counts_of(network), parameters, *parts, structure.effects, start)
    terms = Terms(kernel_of(network), tuple(directions), tuple(scores))
    return ParameterDependence(network, wrt, tuple(derived), terms)
