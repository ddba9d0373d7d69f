"""Metropolis–Hastings with no gradients, on a likelihood that may be an unbiased estimate.

A chain keeps the estimate at its point until it moves, which makes its law exactly the posterior
(Andrieu and Roberts 2009). Most proposals are independent draws from an imitation of the posterior.
Those need no earlier result, so hundreds run side by side. The rest are steps of a random walk,
which reach where the imitation is poor. The imitation is learnt beforehand, by adaptive multiple
importance sampling (Cornuet, Marin, Mira and Robert 2012).

References:
    Andrieu and Roberts (2009), "The pseudo-marginal approach for efficient Monte Carlo
        computations", Annals of Statistics 37, 697–725.
    Cornuet, Marin, Mira and Robert (2012), "Adaptive multiple importance sampling", Scandinavian
        Journal of Statistics 39, 798–812.
"""

import collections
from typing import Protocol

import numpy as np

from jaxtau.errors import SimulationError
from jaxtau.inference.parameters.priors import Priors
from jaxtau.inference.posterior.chains import Draws
from jaxtau.inference.posterior.proposals import Mixture, effective_size, tempered
from jaxtau.inference.region import Region
from jaxtau.progress import Progress

# For each dimension, and three more: the points in a round of learning, the effective size to
# which their weights are tempered, and that at which learning ends.
_ROUND, _TEMPERED, _LEARNT = 32, 5, 25
_MOST_ROUNDS = 30
_BLOCK = 120  # Draws of each chain whose independent proposals are evaluated together.
_WALK = 2.38  # Over the root of the dimension, the best length of a step (Gelman, Roberts, Gilks).
_USUAL_CYCLE, _WALKING_CYCLE = 8, 2  # Draws for each step of the walk: usually, and where
_RARELY = 0.04  # no more than this share of the independent proposals is accepted.
_GOOD_WALK = 0.15  # The share of its steps that a walk on a noisy likelihood should take.


class Estimator(Protocol):
    """A likelihood for many points at once."""

    trouble: str

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Its logarithm at each, and whether each is troubled."""

    def retune(self, point: np.ndarray, draws: Draws | None) -> None:
        """Suit it to a typical point, and to what some draws have shown."""


class MetropolisSampler:
    """Chains whose proposals are tuned only between runs, so that each run is exact."""

    first_draws, efficiency = 360, 0.04

    def __init__(
        self,
        estimator: Estimator,
        priors: Priors,
        region: Region,
        first: Mixture,
        chains: int,
        seed: int,
        bar: Progress,
    ) -> None:
        self.estimator, self.priors, self.mixture, self.bar = estimator, priors, first, bar
        self.region = region
        self.generator, self.size = np.random.default_rng(seed), first.means.shape[1]
        self.cycle, self.stride, self.taken = _USUAL_CYCLE, _WALK / self.size**0.5, np.zeros((2, 2))
        self.tried: list[tuple[Mixture, np.ndarray, np.ndarray]] = []
        for _ in range(_MOST_ROUNDS):
            self._propose(_ROUND * (self.size + 3))
            points, logs = self._learn()
            if effective_size(logs) > _LEARNT * (self.size + 3):
                break
        self._begin(points, logs, chains, None)

    @property
    def trouble(self) -> str:
        """The estimator's."""
        return self.estimator.trouble

    def _evaluated(self, points: np.ndarray) -> np.ndarray:
        """A row for each: the point, its log-likelihood, its trouble and its log posterior."""
        priors = np.where(self.region.holds(points), self.priors.log_density(points), -np.inf)
        found, allowed = np.tile([-np.inf, 0], (len(points), 1)), priors > -np.inf
        if allowed.any():
            found[allowed] = np.column_stack(self.estimator(points[allowed]))
        self.bar.tick(len(points))
        return np.column_stack([points, found, found[:, 0] + priors])

    def _propose(self, count: int) -> np.ndarray:
        rows = self._evaluated(self.mixture.draw(self.generator, count))
        self.tried.append((self.mixture, rows[:, :-3], rows[:, -1]))
        return rows

    def _learn(self) -> tuple[np.ndarray, np.ndarray]:
        """Fit the mixture to all the independent proposals so far. Give them, and their weights."""
        mixtures, each, targets = zip(*self.tried, strict=True)
        points, counts = np.concatenate(each), collections.Counter[int]()
        for mixture, own in zip(mixtures, each, strict=True):
            counts[id(mixture)] += len(own)
        distinct = {id(mixture): mixture for mixture in mixtures}
        proposed = [np.log(counts[key]) + own.log_density(points) for key, own in distinct.items()]
        if (logs := np.concatenate(targets) - np.logaddexp.reduce(proposed, 0)).max() == -np.inf:
            raise SimulationError(
                "The data have no likelihood near the guess, nor at draws from the priors. Give "
                "better guesses in parameters=, or check the data and noise=."
            )
        weights = tempered(logs, _TEMPERED * (self.size + 3))
        self.mixture = Mixture.fitted(points, weights, self.generator, self.priors)
        return points, logs

    def _begin(
        self, points: np.ndarray, logs: np.ndarray, chains: int, draws: Draws | None
    ) -> None:
        """Start each chain at one of some weighted points, and let it forget that."""
        weights = tempered(logs, _TEMPERED * (self.size + 3))
        likely = self.generator.choice(points, 64, p=weights)
        self.estimator.retune(likely[self.mixture.log_density(likely).argmax()], draws)
        self.states = self._evaluated(
            likely[:chains] if chains <= len(likely) else np.resize(likely, (chains, self.size))
        )
        self.draw(4 * _USUAL_CYCLE)

    def retune(self, draws: Draws) -> None:
        """Learn from every proposal so far, and from how often each kind was accepted."""
        independent, walking = self.taken[:, 0] / self.taken[:, 1]
        self.cycle = _WALKING_CYCLE if independent < _RARELY else _USUAL_CYCLE
        self.stride *= np.clip(walking / _GOOD_WALK, 0.25, 2) ** 0.5
        self._begin(*self._learn(), len(self.states), draws)
        self.taken = np.zeros((2, 2))

    def _accept(self, rows: np.ndarray, correction: np.ndarray | float, kind: int) -> None:
        with np.errstate(invalid="ignore"):
            ratio = rows[:, -1] - self.states[:, -1] + correction
        accepted = -self.generator.exponential(size=len(rows)) < ratio
        self.states = np.where(accepted[:, None], rows, self.states)
        self.taken[kind] += accepted.sum(), len(rows)

    def draw(self, count: int) -> Draws:
        """Go on with every chain."""
        chains, kept, root = len(self.states), [], self.stride * self.mixture.local_root
        for first in range(0, count, _BLOCK):
            walks = np.arange(first, min(first + _BLOCK, count)) % self.cycle == self.cycle - 1
            proposals = iter(
                self._propose(chains * (~walks).sum()).reshape(-1, chains, self.size + 3)
            )
            for walking in walks:
                if walking:
                    steps = self.generator.normal(size=(chains, self.size)) @ root.T
                    self._accept(self._evaluated(self.states[:, :-3] + steps), 0.0, 1)
                else:
                    rows = next(proposals)
                    both = self.mixture.log_density(np.concatenate([self.states, rows])[:, :-3])
                    self._accept(rows, both[:chains] - both[chains:], 0)
                kept.append(self.states)
        table = np.stack(kept, 1)
        return Draws(
            table[..., :-3], table[..., -3], (table[..., -2] > 0) | (table[..., -1] == -np.inf)
        )
