"""What the rare outcomes of some draws add to a mean, sampled by themselves.

Let g_k be the quantity when the first k draws are clipped to the edges of their tails. Then
E g = E g_∞ + Σ_k E(g_k − g_k₊₁). A term of the sum is zero unless draw k falls in its tail. So a
sample picks k, forces that draw into the tail, and weights the difference by the chance of that.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxtau.arrays import Named
from jaxtau.estimators.levels.pricing import prices_of
from jaxtau.estimators.levels.samples import Centring, PowerSums, Samples
from jaxtau.estimators.levels.simulated import require_finite
from jaxtau.estimators.problem import EstimationProblem
from jaxtau.estimators.rare.forcing import planned
from jaxtau.estimators.rare.paths import Edges
from jaxtau.estimators.rare.probes import Probed, run_tracked
from jaxtau.estimators.rare.sites import CHOSEN, CLIPPING, VALUES, forcible
from jaxtau.random.bits import Seeds, seed_word, substream
from jaxtau.steppers.base import Stepper

_VALUES_AT_ONCE = 2**21  # Paths times their parameters and columns.
_RUNS = 3  # Of a sample's path: to learn the law's arguments, at the edge, and in the tail.
_HOST_COST = 1500.0  # Nanoseconds for a sample's quantile.


def worth_of(probed: Probed, stepper: Stepper, usual: float) -> np.ndarray:
    """The columns less a `usual` value, times any likelihood ratio of a tilt: (paths, columns)."""
    plain = getattr(stepper, "plain", 1.0)
    with np.errstate(over="ignore", invalid="ignore"):
        return (probed.values - usual) / (plain + (1 - plain) * np.exp(-probed.tilt))[:, None]


@dataclasses.dataclass(frozen=True)
class RareOutcomes:
    """A source whose mean is that of a problem, less that of its network when `clipped`.

    The `stepper` is exact, and may be tilted towards values other than the `usual` one.
    """

    problem: EstimationProblem
    edges: Edges
    stepper: Stepper
    seed: int
    usual: float = 0.0

    def _batch(self, paths: int, seeds: Seeds) -> Samples:
        problem, seed = self.problem, seeds.spawn()
        made = forcible(problem.network, self.edges.tails, True)
        forcing, named = planned(self.edges, paths, np.random.default_rng(seeds.spawn()))
        named |= self.edges.named | {CLIPPING: named[CHOSEN[0]]}

        def run(more: Named) -> Probed:
            given = made.idle | named | dict(more)
            return run_tracked(problem, made, given, self.stepper, paths, seed, strict=True)

        first = run({})
        edge, chance, value, _ = forcing.outcomes(self.edges, first.records[:, :3])
        runs = [run({VALUES[0]: own}) for own in (value, edge)]
        far, near = (worth_of(own, self.stepper, self.usual).T for own in runs)
        values = forcing.weight * chance * (far - near)
        require_finite(values, problem.quantities, problem.times)
        work = sum(own.steps.sum() for own in (first, *runs))
        return Samples(values, np.zeros((len(values), 0, paths)), np.array([work, 0]))

    def _run(self, first: int, paths: int) -> Iterator[Samples]:
        width = len(self.problem.values.named) + len(self.problem.unseen) + 32
        most = max(_VALUES_AT_ONCE // width, 1)
        for begin in range(first, first + paths, most):
            seeds = Seeds(int(substream(seed_word(self.seed), begin)))
            yield self._batch(min(most, first + paths - begin), seeds)

    def samples(self, paths: int) -> Iterator[Samples]:
        return self._run(0, paths)

    def sums(self, first: int, paths: int, centring: Centring) -> Iterator[PowerSums]:
        return map(centring.sums, self._run(first, paths))

    def cost(self, exact_steps: float, leaps: float) -> float:
        problem = self.problem
        prices = prices_of(problem.network, self.stepper, problem.asked, len(problem.times))
        return _HOST_COST + 2 * _RUNS * prices.of(exact_steps / _RUNS, 0)
