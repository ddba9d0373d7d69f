"""The likelihoods that `method=` takes, and the choice among them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxtau.deterministic.averages import require_equations
from jaxtau.deterministic.master.outcomes import require_listable
from jaxtau.errors import InputError
from jaxtau.inference.data.noise import Noise
from jaxtau.inference.frem.forward_reverse import MOST_JUMPS, unbridged_part
from jaxtau.inference.frem.method import FREM
from jaxtau.inference.likelihoods.exact import ExactLikelihood
from jaxtau.inference.likelihoods.indirect import MeanFieldLikelihood, MomentLikelihood
from jaxtau.inference.likelihoods.particles import ParticleFilter
from jaxtau.inference.problem import InferenceProblem
from jaxtau.names import method_table, resolve_method
from jaxtau.steppers.exact.choice import UNCHOSEN, exact_stepper

LIKELIHOODS = method_table(
    {
        "frem": FREM,
        "particle-filter": ParticleFilter,
        "exact": ExactLikelihood,
        "moments": MomentLikelihood,
        "mean-field": MeanFieldLikelihood,
    }
)
Likelihood = FREM | ParticleFilter | ExactLikelihood | MomentLikelihood | MeanFieldLikelihood
# A change between rows at which bridges are dear, and counts nearly normal.
_LARGE = MOST_JUMPS / 10


def likelihood_for(problem: InferenceProblem, method: object) -> tuple[Any, str]:
    """The method that was given, or the one that suits the data, and the reason."""
    chosen, reason = _chosen(problem, method)
    if isinstance(chosen, ParticleFilter) and chosen.stepper is UNCHOSEN:
        chosen = dataclasses.replace(chosen, stepper=exact_stepper(problem.network))
    return chosen, reason


def _chosen(problem: InferenceProblem, method: object) -> tuple[Likelihood, str]:
    if method is not None:
        return resolve_method(LIKELIHOODS, method), ""
    changes = np.abs(np.diff(problem.data.values, axis=0))[~problem.data.opens_path[1:]]
    if counts := [name for name in problem.incidence if name in problem.data.names]:
        changes = np.stack([problem.data[name] for name in counts], 1)
    built_in = all(
        noise is None or isinstance(noise, Noise) for noise in problem.measurements.noises
    )
    drawn = any(node.drawn for node in problem.network.structure.acting)

    def allows(require: Callable[..., None], *options: bool) -> bool:
        """Whether a method takes the network's draws."""
        try:
            if drawn:
                require(problem.network, "", *options)
        except InputError:
            return False
        return True

    if (
        built_in
        and np.nansum(changes, 1).max(initial=0) > _LARGE
        and allows(require_equations, True, True)
    ):
        return MomentLikelihood(), "The counts are large enough to be taken as normal."
    if drawn and not allows(require_listable) and (not problem.complete or unbridged_part(problem)):
        return ParticleFilter(), "The outcomes of the draws cannot be listed."
    exact = not (
        np.isnan(problem.states).any() or any(problem.measurements.noises) or problem.incidence
    )
    if drawn and exact and (not problem.complete or unbridged_part(problem)):
        return ExactLikelihood(), "Every count is observed exactly, and bridges cannot take draws."
    if not problem.complete:
        return ParticleFilter(), "The data are partial or noisy."
    if problem.network.events:
        return (
            ExactLikelihood(),
            "Every count is observed exactly, and bridges cannot cross events.",
        )
    return FREM(), "Every count is observed exactly."
