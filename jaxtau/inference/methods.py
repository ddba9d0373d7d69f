"""The likelihoods that `method=` takes, and the choice among them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxtau.deterministic.averages import require_equations
from jaxtau.deterministic.master.outcomes import require_listable
from jaxtau.errors import InputError, JaxtauError
from jaxtau.inference.data.noise import Noise
from jaxtau.inference.frem.forward_reverse import MOST_JUMPS, unbridged_part
from jaxtau.inference.frem.method import FREM
from jaxtau.inference.likelihoods.exact import ExactLikelihood
from jaxtau.inference.likelihoods.indirect import MeanFieldLikelihood, MomentLikelihood
from jaxtau.inference.likelihoods.master.plan import LATE_TIME
from jaxtau.inference.likelihoods.particles import ParticleFilter
from jaxtau.inference.problem import InferenceProblem
from jaxtau.model.network import Network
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
_CROWD = 10  # Snapshots with one start, from which a filter's shared paths serve them badly.
# The counts from which those are taken as normal, of up to so many species.
_NORMAL, _FEW_SPECIES = 500, 10
# The exact likelihood is chosen up to so many states, and so many matrix entries in an evaluation.
# A series takes a filter some milliseconds, and a crowd of snapshots far longer.
_FEW_STATES, _SERIES_WORK, _SNAPSHOT_WORK = 10_000, 1.5e6, 1e8


def likelihood_for(
    problem: InferenceProblem, method: object, compiled: bool = False
) -> tuple[Any, str]:
    """The method that was given, or the one that suits the data, and the reason.

    If `compiled`, it will be traced, or be evaluated many thousands of times.
    """
    chosen, reason = _chosen(problem, method)
    if stationary := np.isinf(problem.data.times).any():
        _require_stationary_law(problem.network, chosen)
    if compiled and method is not None and isinstance(chosen, FREM):
        raise InputError(
            "FREM chooses its sample sizes as it goes, so it can be neither traced nor sampled "
            "from. Use ExactLikelihood() or ParticleFilter(), or leave out method=."
        )
    if compiled and method is None and not isinstance(chosen, MomentLikelihood):
        snapshots = problem.staged[1].cells > 1
        if _is_quick(problem, _SNAPSHOT_WORK if snapshots else _SERIES_WORK):
            chosen, reason = ExactLikelihood(), "The states are few enough to list."
        elif not (stationary or isinstance(chosen, ParticleFilter)):
            chosen, reason = ParticleFilter(), "The states cannot be listed quickly."
    if isinstance(chosen, ParticleFilter) and chosen.stepper is UNCHOSEN:
        chosen = dataclasses.replace(chosen, stepper=exact_stepper(problem.network))
    return chosen, reason


def _require_stationary_law(network: Network, chosen: Likelihood) -> None:
    """Refuse with advice that holds at stationarity, which the particle filter cannot reach."""
    refusals = {}
    for kind, require in (
        (ExactLikelihood, require_listable),
        (MomentLikelihood, functools.partial(require_equations, affine=True, second=True)),
        (MeanFieldLikelihood, require_equations),
    ):
        try:
            require(network, kind.__name__)
        except InputError as error:
            refusals[kind.__name__] = error
    if refusal := refusals.get(type(chosen).__name__):
        raise InputError(f"{refusal} {LATE_TIME}")
    if isinstance(chosen, ParticleFilter) and refusals:
        takers = [n for n in ("ExactLikelihood", "MomentLikelihood") if n not in refusals]
        raise InputError(" ".join([LATE_TIME, *(f"Or use {name}()." for name in takers)]))


def _is_quick(problem: InferenceProblem, work: float) -> bool:
    """Whether the exact likelihood has a compiled form that reads no more entries than this."""
    try:
        surface = ExactLikelihood(_FEW_STATES).surface(problem)
    except JaxtauError:
        return False
    return surface.work(problem.values(problem.guess).named) <= work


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

    def allows(require: Callable[..., None], *options: bool, always: bool = False) -> bool:
        """Whether a method takes the network's draws."""
        try:
            if drawn or always:
                require(problem.network, "", *options)
        except InputError:
            return False
        return True

    stationary, stages = np.isinf(problem.data.times).any(), problem.staged[1]
    if stages.cells >= _CROWD or stationary:
        if _is_quick(problem, _SNAPSHOT_WORK):
            return ExactLikelihood(), "The snapshots share a solution, on few enough states."
        large = np.nanmedian(problem.data.values, 0).min() > _NORMAL
        if (
            large
            and built_in
            and len(problem.needed) <= _FEW_SPECIES
            and allows(require_equations, True, True, always=True)
        ):
            return (
                MomentLikelihood(),
                "The snapshots' counts are large enough to be taken as normal.",
            )
        if stationary:
            return ExactLikelihood(), "Some rows are at stationarity."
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
    if problem.varied - problem.network.species.keys():
        if _is_quick(problem, _SNAPSHOT_WORK):
            return ExactLikelihood(), "Every count is observed exactly, and the conditions differ."
        return ParticleFilter(), "The conditions differ, and the states are too many to list."
    return FREM(), "Every count is observed exactly."
