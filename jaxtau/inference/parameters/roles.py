"""What a name does in a network, from which follow the values that it can be fitted to."""

import collections
import functools
import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from jaxtau.arrays import Named, is_count
from jaxtau.expressions.nodes import Node
from jaxtau.expressions.operations import Evaluator, evaluator
from jaxtau.expressions.smoothness import leaves_in
from jaxtau.inference.data.measurements import Measurements
from jaxtau.inference.parameters.conditions import Condition, conditions_of
from jaxtau.model.setup import Setup

_ANY_SIGN = ("exp", "sin", "cos", "tanh")  # Functions that take it, and give a sound factor.
_SOME = 8  # Molecules of each species, at which no law is switched off for want of reactants.
_PROBED_TIMES, _NUDGE = 16, 1e-9
# Other values at which an edge is tried again, and the spread of their logarithms.
_TRIALS, _TRIAL_SPREAD = 256, 6.0
_FRACTION = 0.37  # Of a count. No small multiple of it is whole.


def followers(setup: Setup, names: Iterable[str]) -> tuple[tuple[str, Node], ...]:
    """The values that are computed from some names, in order."""
    moved, found = set(names), []
    fixed = setup.overridden | moved | dict(setup.network.structure.start).keys()
    for name, node in setup.network.derived.items():
        if name not in fixed and not moved.isdisjoint(leaves_in(node)):
            moved.add(name)
            found.append((name, node))
    return tuple(found)


class Roles:
    """Answers for one call, whose data has some `measurements` at some `times`."""

    def __init__(self, setup: Setup, measurements: Measurements, times: np.ndarray) -> None:
        self.setup, self.measurements, self.network = setup, measurements, setup.network
        self.structure = structure = setup.network.structure
        finite = np.unique(np.append(times[times < np.inf], setup.start))
        self.times = finite[np.linspace(0, len(finite) - 1, _PROBED_TIMES).astype(int)]
        self.factors = list(dict.fromkeys(law.factor for law in structure.laws))
        drawn = dict(structure.start)
        # What gives a value to each name: at the start, or in an event.
        self.sources = [
            *(
                (n, node)
                for n, node in self.network.derived.items()
                if n not in {*setup.overridden, *drawn}
            ),
            *structure.start,
            *(pair for rule in structure.events for pair in rule.assignments),
        ]
        sizes = (node for effect in structure.effects for node in effect.expressions)
        self.acting = [*self.factors, *sizes, *measurements.expressions]

    def _behind(self, nodes: Iterable[Node]) -> set[str]:
        """The parameters that some expressions read, and those from which they get their values."""
        names, size = set(leaves_in(*nodes)), -1
        while size < len(names):
            size = len(names)
            wanted = names - self.network.species.keys()
            names.update(leaves_in(*(node for name, node in self.sources if name in wanted)))
        return names

    def usual(self, names: Collection[str]) -> list[str]:
        """Those to fit unasked: not one that only times an event, nor a size such as `N`."""
        counts = [node for name, node in self.sources if name in self.network.species]
        timing = self._behind(node for rule in self.structure.events for node in rule.timing)
        acting = self._behind(self.acting)
        idle = timing - acting - self._behind(counts)
        return [n for n in names if n not in idle and not (n in acting and self.is_count(n))]

    def _with(self, changed: Named) -> dict[str, Any]:
        named = self.setup.values.named | {n: np.asarray(v, float) for n, v in changed.items()}
        for other, node in followers(self.setup, changed):
            named[other] = evaluator(named, self.setup.start)(node)
        return named

    def is_count(self, name: str) -> bool:
        """Whether a name is a species, or a parameter that sets one and must be whole to do so."""
        if name in self.network.species:
            return True
        if not (
            moved := [n for n, _ in followers(self.setup, [name]) if n in self.network.species]
        ):
            return False
        value = float(self.setup.values.named[name])

        def fits(value: float) -> bool:
            named = self._with({name: value})
            return all(is_count(abs(named[other])) for other in moved)

        return value.is_integer() and fits(value + 1) and not fits(value + _FRACTION)

    def stride(self, name: str) -> int:
        """By how many the initial counts move when a parameter that `is_count` moves by one."""
        if name in self.network.species or not self.is_count(name):
            return 1
        before, after = (self._with({name: self.setup.values.named[name] + k}) for k in (0, 1))
        moved = (n for n, _ in followers(self.setup, [name]) if n in self.network.species)
        return math.gcd(*(round(float(after[n] - before[n])) for n in moved))

    def _rates(self, name: str, value: float) -> np.ndarray:
        """The laws' factors at some times and counts, with one value changed."""
        evaluate = self._evaluator({name: value}, self.times)
        return np.array(
            [np.broadcast_to(evaluate(node), self.times.shape) for node in self.factors]
        )

    @functools.cached_property
    def conditions(self) -> list[Condition]:
        """What the model asks of its values."""
        return conditions_of(self.network, self.measurements)

    @functools.cached_property
    def _readers(self) -> dict[str, list[Node]]:
        """The margins of the conditions that each name has a part in."""
        found = collections.defaultdict(list)
        for condition in self.conditions:
            for name in self._behind([condition.margin]):
                found[name].append(condition.margin)
        return found

    def _evaluator(self, changed: Named, times: np.ndarray) -> Evaluator:
        """With some values changed. The other counts are such that no reactant is missing."""
        named = self._with(changed)
        counts = self.network.scope.counts.keys() - changed.keys()
        return evaluator(named | {n: np.maximum(named[n], _SOME) for n in counts}, times)

    def _is_edge(self, name: str, edge: float, outward: int) -> bool:
        """Whether some condition fails just past a value, whatever the other values are."""
        sides = np.array([[edge - outward * _NUDGE], [edge + outward * _NUDGE]])
        at_guess = self._evaluator({name: sides}, self.times)
        for margin in self._readers.get(name, ()):
            inside, outside = at_guess(margin) + 0 * sides
            if not (inside >= 0).all() or (outside >= 0).all():
                continue
            # With other values the edge may be elsewhere, as that of `a` is in `b - a`.
            generator, named = np.random.default_rng(0), self.setup.values.named
            trials = {name: sides}
            for other in sorted(self._behind([margin]) - {name, *self._computed}):
                sizes = np.exp(generator.normal(0, _TRIAL_SPREAD, _TRIALS))
                if other in self.network.scope.counts:
                    trials[other] = np.ceil(sizes)
                elif not np.ndim(named[other]):
                    trials[other] = sizes * (named[other] or generator.choice([-1, 1], _TRIALS))
            times = generator.choice(self.times, _TRIALS)
            inside, outside = self._evaluator(trials, times)(margin) + 0 * sides
            if not ((inside >= 0) & (outside >= 0) & (inside != outside)).any():
                return True
        return False

    @functools.cached_property
    def _computed(self) -> set[str]:
        """The parameters that follow others."""
        given = {*self.setup.overridden, *dict(self.structure.start), *self.network.species}
        return self.network.derived.keys() - given

    def forbids(self, name: str, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """Whether each set of some values breaks a condition in which a name has a part."""
        evaluate = self._evaluator(values, self.times[:, None])
        sound = np.ones((len(self.times), len(values[name])), bool)
        for margin in self._readers.get(name, ()):
            sound &= evaluate(margin) >= 0
        return np.asarray(~sound.all(0))

    def meets_counts(self, name: str) -> bool:
        """Whether a condition reads a name and a count, so that it may fail in some states only."""
        return not self.network.scope.counts.keys().isdisjoint(
            leaves_in(*self._readers.get(name, ()))
        )

    def limits(self, name: str) -> tuple[float, float]:
        """The bounds 0 and 1, where the model has no meaning past them for any other values.

        Any other edge is left to a `Region`.
        """
        if self.is_count(name):
            return 0, math.inf
        if not self._is_edge(name, 0, -1):
            return -math.inf, math.inf
        return 0, 1 if self._is_edge(name, 1, 1) else math.inf

    def takes_any_sign(self, name: str) -> bool:
        """Whether a parameter is read only in exponents, in waves, or as the mean of a normal."""
        follow: Mapping[str, Node] = dict(followers(self.setup, [name]))
        seen: dict[Node, bool] = {}

        def exposed(node: Node) -> bool:
            if node not in seen:
                shielded = node.op in _ANY_SIGN or (node.op == "^" and node.args[0].op == "number")
                if node.op == "name":
                    seen[node] = node.value == name or (
                        node.value in follow and exposed(follow[node.value])
                    )
                elif node.op == "draw" and node.value[0] in ("normal", "lognormal"):
                    seen[node] = exposed(node.args[1])
                else:
                    seen[node] = not shielded and any(map(exposed, node.args))
            return seen[node]

        starts = (node for n, node in follow.items() if n in self.network.species)
        nodes = [*self.acting, *self.structure.acting, *starts]
        return name in self._behind(nodes) and not any(map(exposed, nodes))

    def scale(self, name: str) -> float:
        """A change in a parameter that changes some rate about e-fold; or else its own size."""
        value = float(self.setup.values.named[name])
        step = 1e-6 * (abs(value) or 1e-3)
        with np.errstate(all="ignore"):
            slopes = (
                np.abs(np.log(self._rates(name, value + step) / self._rates(name, value))) / step
            )
        steepest = slopes[np.isfinite(slopes)].max(initial=0)
        return 1 / steepest if steepest else max(abs(value), 1.0)
