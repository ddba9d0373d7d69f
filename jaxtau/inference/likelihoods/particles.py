"""The bootstrap particle filter, as a method."""

import dataclasses
from typing import Any

from jaxtau.arrays import whole_number
from jaxtau.errors import InputError
from jaxtau.inference.filtering.passes import CAPACITY, Filters
from jaxtau.inference.filtering.precision import replicated
from jaxtau.inference.filtering.search import maximised
from jaxtau.inference.optimum import LogLikelihood, Optimum
from jaxtau.inference.problem import InferenceProblem
from jaxtau.inference.transitions import Transitions
from jaxtau.steppers import resolve_stepper


class _Untuned(int):
    """A number of particles that the user has not chosen."""


_USUAL = _Untuned(CAPACITY)
_TOGETHER = 8  # Replicates that share a task, if they are small.


@dataclasses.dataclass(frozen=True)
class ParticleFilter:
    """The likelihood of partial or noisy data, by simulation.

    It is maximised by iterated filtering (IF2; Ionides et al. 2015). A quadratic fitted to filter
    runs around that point then gives the estimate and its standard errors.

    The estimate is Π_k (1 / n) Σ_i p(y_k | X_k^i), over the rows k and the n particles, which are
    resampled by those weights after each row. It is unbiased for the likelihood itself.

    Args:
        stepper: what moves the particles; by default an exact one, as for `simulate`.
        particles: how many. The Monte Carlo error falls as their square root. If it is left out,
            `fit`, `posterior` and `hidden_states` choose their own.
        iterations: the passes of iterated filtering.

    References:
        Gordon, Salmond and Smith (1993), "Novel approach to nonlinear/non-Gaussian Bayesian state
            estimation", IEE Proceedings F 140, 107–113.
        Ionides, Nguyen, Atchadé, Stoev and King (2015), "Inference for dynamic and latent variable
            models via iterated, perturbed Bayes maps", PNAS 112, 719–724.
    """

    stepper: Any = None
    _: dataclasses.KW_ONLY
    particles: int = _USUAL
    iterations: int = 30

    def __post_init__(self) -> None:
        stepper = resolve_stepper(self.stepper)
        if not stepper.integer:
            raise InputError("Particles hold whole counts. Use another stepper than Langevin.")
        vars(self).update(
            stepper=stepper,
            particles=_USUAL
            if self.particles is _USUAL
            else whole_number(self.particles, "particles", 16, 2**24),
            iterations=whole_number(self.iterations, "iterations"),
        )

    @property
    def _chosen(self) -> int | None:
        """The particles, if the user gave them."""
        return None if self.particles is _USUAL else self.particles

    def evaluate(self, problem: InferenceProblem) -> LogLikelihood:
        """The log-likelihood at the problem's values."""
        if problem.complete:
            Transitions.of(problem)
        capacity = self.particles * min(max(CAPACITY // self.particles, 1), _TOGETHER)
        return replicated(
            Filters(problem, self.stepper, capacity=capacity), problem.guess, self.particles
        )

    def maximise(self, problem: InferenceProblem) -> Optimum:
        """The estimate."""
        if problem.complete:
            Transitions.of(problem)
        return maximised(Filters(problem, self.stepper), self._chosen, self.iterations)
