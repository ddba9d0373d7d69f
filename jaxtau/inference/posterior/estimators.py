"""The likelihoods that Metropolis–Hastings is run on, and where it first looks."""

import threading

import jax
import numpy as np
from jax import Device

from jaxtau.cluster.processes import usual_threads
from jaxtau.cluster.tasks import run_tasks
from jaxtau.errors import TooLargeError
from jaxtau.inference.filtering.passes import MOST_STEPS, Filters
from jaxtau.inference.filtering.precision import limited, replicated, tuned
from jaxtau.inference.filtering.search import iterated, judged
from jaxtau.inference.likelihoods.particles import ParticleFilter
from jaxtau.inference.likelihoods.smooth import Surface, evaluated
from jaxtau.inference.parameters.priors import Priors
from jaxtau.inference.posterior.chains import TROUBLE, Draws
from jaxtau.inference.posterior.proposals import Mixture
from jaxtau.inference.problem import InferenceProblem
from jaxtau.inference.region import Region
from jaxtau.progress import Progress
from jaxtau.settings import wide

# Of the log-likelihood. Near 1 is the most efficient (Doucet, Pitt, Deligiannidis and Kohn 2015).
_VARIANCE = 0.8
_FEWEST, _MOST = 64, 2**16  # Particles, unless they are given.
# Snapshots that share paths make the estimate biased, as if it were raised to the power
# 1 − cells / particles. So each cell has this many, up to a limit.
_FOR_A_CELL, _MOST_SHARED = 50, 2**17
# Of iterated filtering: two swarms begin at the guess, and the rest at draws from the prior.
_SWARMS, _SWARM, _PASSES = 6, 512, 20
_RIVAL = 12.0  # A swarm that ends within this log posterior of the best is kept.
_STRAINED = 4  # A draw is troubled if its particles take this share of their limit on steps.
_CHUNK = 32  # Points in a task, of a likelihood that needs no sampling.


class FilterEstimator:
    """The particle filter, with as many particles as the posterior needs."""

    trouble = (
        "particles failed, or came near their limit on steps, at {:.1%} of the draws. Use priors "
        "that rule out explosive or negative rates"
    )

    def __init__(self, problem: InferenceProblem, method: ParticleFilter) -> None:
        self.method, self.filters, self.floors = method, Filters(problem, method.stepper), None
        cells, self.region = self.filters.stages.cells, Region(problem)
        self.least = method._chosen or max(_FEWEST, _FOR_A_CELL * cells * (cells > 1))
        if cells > 1 and not _FOR_A_CELL * cells <= self.least <= max(
            _MOST_SHARED, method._chosen or 0
        ):
            raise TooLargeError(
                f"A posterior from {cells:,} snapshots needs a filter of at least "
                f"{_FOR_A_CELL * cells:,} particles. Use ExactLikelihood() or MomentLikelihood(), "
                "or ask for that many."
            )
        self.particles, self.variance = self.least, _VARIANCE

    def first(self, priors: Priors, generator: np.random.Generator, bar: Progress) -> Mixture:
        """Around the ends of iterated filtering."""
        guess = self.filters.problem.guess
        firsts = np.array([guess, guess, *priors.draw(generator, _SWARMS - 2)])
        firsts = self.region.toward(guess, firsts)
        means, swarms = iterated(self.filters, firsts, _SWARM, _PASSES, bar, priors.log_density)
        levels = judged(self.filters, means[-1], max(_SWARM, self.least)) + priors.log_density(
            means[-1]
        )
        if levels.max() == -np.inf:  # Exact counts are hard to hit. This raises if none can be.
            replicated(self.filters, guess, max(_MOST // 16, self.least))
            levels[0], swarms[0] = 0, swarms[0] - means[-1, 0] + guess
        kept = swarms[levels >= levels.max() - _RIVAL]
        self.retune(self.region.toward(guess, swarms[levels.argmax()].mean(0)), None)
        # A swarm's spread is that of the cooled walk, which may be less than the posterior's.
        covariances = [np.cov(own.T) + 0.05**2 * np.eye(len(guess)) for own in kept]
        return Mixture.around(
            kept.mean(1), np.array(covariances), np.full(len(kept), 1 / len(kept)), priors
        )

    def retune(self, point: np.ndarray, draws: Draws | None) -> None:
        """After slow draws the likelihood is made less noisy; after trouble, less limited."""
        troubled, before = (
            draws is not None and draws.troubled.mean() > TROUBLE,
            self.filters.max_steps,
        )
        self.variance /= 2 if draws is not None and not troubled else 1
        allowed = self.least, self.method._chosen or max(_MOST, self.least)
        self.particles, _, pilots = tuned(self.filters, point, self.variance, *allowed)
        if pilots.lost.all():
            # This raises, or lifts the limit on steps.
            replicated(self.filters, point, self.particles)
            self.particles, _, pilots = tuned(self.filters, point, self.variance, *allowed)
        self.floors = limited(self.filters, pilots)  # type: ignore[assignment]
        if draws is not None:
            self.filters.max_steps = min(
                max(self.filters.max_steps, before * (8 if troubled else 1)), MOST_STEPS
            )
        self.pilots = pilots

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        passes = self.filters.run(points, self.particles, floors=self.floors)
        strained = _STRAINED * passes.busiest > self.filters.max_steps
        return passes.total, (passes.lost > 0) | strained


class SurfaceEstimator:
    """A likelihood that needs no sampling, where counts or priors have no gradient."""

    trouble = (
        "the likelihood was not finite at {:.1%} of the draws. Give better guesses in parameters="
    )

    def __init__(self, problem: InferenceProblem, surface: Surface) -> None:
        self.problem, self.threads = problem, problem.setup.threads or usual_threads()
        with wide():
            self.surface = jax.device_put(surface)
        evaluated(self.surface, problem.unknowns.guesses)  # So that one thread compiles.

    def first(self, priors: Priors, generator: np.random.Generator, bar: Progress) -> Mixture:
        """Around the guess, and the bulk of the prior."""
        guess, drawn = self.problem.guess, priors.draw(generator, 256)
        spread = np.minimum(np.subtract(*np.quantile(drawn, [0.84, 0.16], axis=0)) / 2, 1.5)
        covariances = np.array([np.diag(np.minimum(spread, 0.3) ** 2), np.diag(spread**2)])
        return Mixture.around(
            np.array([guess, np.median(drawn, 0)]), covariances, np.full(2, 0.5), priors
        )

    def retune(self, point: np.ndarray, draws: Draws | None) -> None:
        """It has nothing to tune."""

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = self.problem.coordinates.values(points)
        chunks = np.array_split(values, -(-len(values) // _CHUNK))

        def work(i: int, device: Device, cancelled: threading.Event) -> np.ndarray:
            return np.array(
                [evaluated(self.surface, own)[0] for own in chunks[i] if not cancelled.is_set()]
            )

        found = np.concatenate(list(run_tasks(len(chunks), work, chunks.__getitem__, self.threads)))
        return np.where(np.isnan(found), -np.inf, found), np.zeros(len(found))
