"""The verb `posterior`."""

import dataclasses
import datetime
import functools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from jaxtau.arrays import Seed, whole_number
from jaxtau.cluster.processes import resolve_seed
from jaxtau.errors import InputError, TooLargeError, warn
from jaxtau.inference.arguments import checked_problem
from jaxtau.inference.fallback import by_method
from jaxtau.inference.likelihoods.exact import MOST_LEVELS
from jaxtau.inference.likelihoods.particles import ParticleFilter
from jaxtau.inference.likelihoods.smooth import DOUBT, Surface, evaluated
from jaxtau.inference.methods import Likelihood
from jaxtau.inference.parameters.priors import REACH, Priors
from jaxtau.inference.parameters.unknowns import by_unknown, too_coarse
from jaxtau.inference.posterior.chains import R_HAT, TROUBLE, Diagnosis, Draws, Sampler, mixed
from jaxtau.inference.posterior.estimators import FilterEstimator, SurfaceEstimator
from jaxtau.inference.posterior.metropolis import MetropolisSampler
from jaxtau.inference.posterior.nuts import GradientSampler, Peak
from jaxtau.inference.posterior.proposals import Mixture
from jaxtau.inference.posterior.result import Posterior
from jaxtau.inference.problem import InferenceProblem
from jaxtau.inference.region import Region, from_inside
from jaxtau.inference.transitions import Transitions
from jaxtau.memory import require_memory
from jaxtau.model.network import Network
from jaxtau.model.setup import Overrides
from jaxtau.progress import Progress
from jaxtau.results.lookup import ByName
from jaxtau.settings import lenient

_CHECKED_DRAWS = 100  # At which a box, or a limit, is tested.
_BY_GRADIENTS = "The likelihood has gradients, so NUTS samples it."
_STEPPED = "A count, or a prior with steps, has no gradient, so Metropolis samples it."
_AT_EDGE = "The posterior reaches the edge of the model's range, so Metropolis samples it."
_ESTIMATED = "The likelihood is estimated, so the sampler is pseudo-marginal."
_PAST = 1e-6  # How far past a limit the model is tried, to see that it has no meaning there.


class _Goal(NamedTuple):
    chains: int
    effective: int
    draws: int | None


class _Sampled(NamedTuple):
    name: str
    reason: str
    sampler: Sampler
    draws: Draws
    diagnosis: Diagnosis


def _metropolis(
    problem: InferenceProblem,
    estimator: FilterEstimator | SurfaceEstimator,
    priors: Priors,
    goal: _Goal,
    bar: Progress,
    reason: str,
    first: Mixture | None = None,
) -> _Sampled:
    first = first or estimator.first(priors, np.random.default_rng(problem.seeds.spawn()), bar)
    chains, region = goal.chains, Region(problem)
    sampler = MetropolisSampler(
        estimator, priors, region, first, chains, problem.seeds.spawn(), bar
    )
    name = "pseudo-marginal " * isinstance(estimator, FilterEstimator) + "Metropolis"
    return _Sampled(name, reason, sampler, *mixed(sampler, problem.coordinates, *goal[1:]))


def _from_peaks(
    sampler: GradientSampler, peaks: list[Peak], goal: _Goal, bar: Progress
) -> _Sampled:
    """By NUTS; or by Metropolis, for which an edge is no trouble, if the posterior reaches one."""
    problem, priors = sampler.problem, sampler.priors
    if not sampler.meets_edge(peaks):
        sampler.begin(peaks, goal.chains)
        draws, diagnosis = mixed(sampler, problem.coordinates, *goal[1:])
        diverged = sampler.region and draws.troubled.mean() > TROUBLE
        if not diverged and sampler.region.holds(draws.points).all():
            return _Sampled("NUTS", _BY_GRADIENTS, sampler, draws, diagnosis)
    means, covariances, _ = map(np.array, zip(*peaks, strict=True))
    first = Mixture.around(means, covariances, np.full(len(peaks), 1 / len(peaks)), priors)
    estimator = SurfaceEstimator(problem, sampler.surface)
    return _metropolis(problem, estimator, priors, goal, bar, _AT_EDGE, first)


def _some_values(problem: InferenceProblem, points: np.ndarray) -> np.ndarray:
    points = points.reshape(-1, points.shape[-1])
    return problem.coordinates.values(points[:: -(-len(points) // _CHECKED_DRAWS)])


def _is_wide_enough(problem: InferenceProblem, surface: Surface, points: np.ndarray) -> bool:
    values = _some_values(problem, points)
    return bool(np.mean([evaluated(surface, own)[1] for own in values]) < DOUBT)


def _smooth(
    problem: InferenceProblem, method: Any, priors: Priors, goal: _Goal, bar: Progress
) -> _Sampled:
    """On ever wider boxes, if the likelihood has one, until the draws keep clear of its faces."""
    spline = priors.spline()
    for level in range(MOST_LEVELS):
        surface = method.surface(problem, level)
        if spline is None:
            estimator = SurfaceEstimator(problem, surface)
            found = _metropolis(problem, estimator, priors, goal, bar, _STEPPED)
        else:
            sampler = GradientSampler(problem, surface, priors, spline, bar)
            with sampler.compiling():
                peaks = sampler.peaks()
                if not _is_wide_enough(problem, surface, np.array([own.point for own in peaks])):
                    continue
            found = _from_peaks(sampler, peaks, goal, bar)
        if _is_wide_enough(problem, surface, found.draws.points):
            return found
    raise TooLargeError(
        "The posterior's paths reach the edge of every box of states that was tried. Use narrower "
        "priors, or ParticleFilter()."
    )


def _faults(
    problem: InferenceProblem, priors: Priors, found: _Sampled, goal: _Goal
) -> Iterator[str]:
    r_hat, effective, names = found.diagnosis.r_hat, found.diagnosis.effective, problem.wrt
    remedy = "Look at plot(kind='trace'): there may be several peaks, or a need for narrower priors"
    remedy = "Ask for more draws" if goal.draws else remedy
    if r_hat.max() >= R_HAT:
        worst = f"{r_hat.max():.3f} for {names[r_hat.argmax()]}"
        yield f"the chains have not mixed, and r_hat is {worst}. {remedy}"
    elif effective.min() < goal.effective:
        yield (
            f"{names[effective.argmin()]} has {effective.min():.0f} effective samples in its bulk "
            f"or tails, and {goal.effective:,} are wanted. {remedy}"
        )
    if (troubled := found.draws.troubled.mean()) > TROUBLE:
        yield found.sampler.trouble.format(troubled)
    far = (np.abs(found.draws.points - priors.centre) > REACH - 2).mean((0, 1))
    if far.max() > TROUBLE:
        yield f"{names[far.argmax()]} has run to the end of its range. Use a narrower prior"
    spreads = problem.coordinates.values(found.draws.points).std((0, 1))
    yield from too_coarse(problem.roles, problem.unknowns, spreads)
    yield from _false_limits(problem, priors, found.draws.points)


def _false_limits(problem: InferenceProblem, priors: Priors, points: np.ndarray) -> Iterator[str]:
    """Where a prior was cut off at a limit that, at the draws of the other values, is none."""
    coordinates, values = problem.coordinates, _some_values(problem, points)
    for k, (own, prior) in enumerate(zip(problem.unknowns.each, priors.each, strict=True)):
        ends = (coordinates.low[k], prior.low, -_PAST), (coordinates.high[k], prior.high, _PAST)
        for limit, stated, past in () if coordinates.whole[k] else ends:
            beyond = np.where(np.arange(len(priors.each)) == k, limit + past, values)
            if (
                limit != stated
                and not problem.roles.forbids(own.target, problem.unknowns.beside(k, beyond)).all()
            ):
                yield (
                    f"the prior of {own.label} was cut off at {limit:g}, but the model has a "
                    "meaning past that. Give a prior that ends there, or other guesses"
                )


@lenient()
def posterior(
    network: Network,
    data: object,
    *,
    priors: Mapping[str, object],
    noise: object = None,
    method: Likelihood | str | None = None,
    chains: int = 4,
    effective_samples: int = 400,
    draws: int | None = None,
    seed: Seed | None = None,
    parameters: Overrides = None,
    initial: Overrides = None,
    start: float | str | datetime.date | None = None,
    progress: bool | None = None,
    threads: int | None = None,
) -> Posterior:
    """Draws from the posterior of some parameters and initial counts, with no tuning by hand.

    A likelihood with gradients is sampled by NUTS, and the particle filter's by pseudo-marginal
    Metropolis–Hastings. Chains that have not mixed give a warning, and `converged=False`.

    Args:
        priors: one for each name to infer: a law in text such as `"lognormal(0, 1)"`, a frozen
            SciPy distribution, or an object with `log_prob`. A family's is each element's. It is
            cut off where the model has no meaning, as at a negative rate.
        method: the likelihood. By default it is `ExactLikelihood()` if that is quick,
            `MomentLikelihood()` for large counts, and otherwise `ParticleFilter()`.
        chains: how many.
        effective_samples: the chains run until every name has so many, and an R̂ below 1.01.
        draws: a fixed number for each chain instead.
        data, noise, seed, parameters, initial, start, progress, threads: as for `fit`.
    """
    goal = _Goal(
        whole_number(chains, "chains", 2, 1024),
        whole_number(effective_samples, "effective_samples", 10, 10**6),
        None if draws is None else whole_number(draws, "draws", 8, 10**7),
    )
    if not isinstance(priors, Mapping) or not priors:
        raise InputError(
            "priors= must map at least one name to a law, as in {'k': 'lognormal(0, 1)'}."
        )
    given = parameters, initial, start, resolve_seed(seed), threads, progress
    problem = checked_problem(network, data, noise, *given, "posterior", list(map(str, priors)))
    each = problem.listed(priors, "priors=")
    require_memory(
        64.0 * goal.chains * (goal.draws or 0) * (len(each) + 3), "So many draws", "Ask for fewer."
    )
    laws = by_unknown(problem.network, each, priors, "priors=")
    joint = Priors(
        problem.roles, {own: laws[own] for own in each}, list(map(problem.value_of, each))
    )
    problem = from_inside(problem.seeking(joint.unknowns))
    return by_method(problem, method, functools.partial(_sampled, problem, joint, goal), True)


def _sampled(
    problem: InferenceProblem, joint: Priors, goal: _Goal, chosen: Likelihood, reason: str
) -> Posterior:
    """With one likelihood."""
    if problem.complete:
        Transitions.of(problem.at(problem.unknowns.guesses))
    # The chains have a core each. Threads of BLAS beside them would only spin.
    with Progress(None, problem.setup.progress, "draws") as bar, threadpool_limits(1, "blas"):
        if isinstance(chosen, ParticleFilter):
            estimator = FilterEstimator(problem, chosen)
            found = _metropolis(problem, estimator, joint, goal, bar, _ESTIMATED)
            chosen = dataclasses.replace(chosen, particles=estimator.particles)
            estimator.filters.warn_of_leaps(estimator.pilots)
        else:
            found = _smooth(problem, chosen, joint, goal, bar)
    middle = np.quantile(found.draws.points, 0.5, axis=(0, 1), method="lower")
    middle = Region(problem).toward(found.draws.points[0, -1], middle)
    if hasattr(chosen, "_check_range"):
        chosen._check_range(problem, middle)
    if faults := list(_faults(problem, joint, found, goal)):
        warn(f"The posterior did not converge: {'; '.join(faults)}.")
    return Posterior(
        network=problem.network,
        method=chosen,
        sampler=found.name,
        reason=f"{reason} {found.reason}".strip(),
        priors=tuple(prior.text for prior in joint.each),
        data=problem.known_data,
        noise=problem.measurements.noises,
        converged=not faults,
        samples=ByName(problem.fitted(found.draws.points)),
        r_hat=ByName(zip(problem.wrt, found.diagnosis.r_hat.tolist(), strict=True)),
        effective_samples=ByName(zip(problem.wrt, found.diagnosis.bulk.tolist(), strict=True)),
        log_likelihood=found.draws.log_likelihood,
        seed=problem.setup.seed,  # type: ignore[arg-type]
        start=problem.start,
        _values=problem.values(middle).named,
        _diverging=found.draws.troubled if isinstance(found.sampler, GradientSampler) else None,
    )
