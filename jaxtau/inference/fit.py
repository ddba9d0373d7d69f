"""Fitting parameters to data."""

import dataclasses
import datetime
import functools
from collections.abc import Container, Iterator, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from jaxtau.arrays import Seed, is_traced, under_jit
from jaxtau.cluster.processes import resolve_seed
from jaxtau.errors import warn
from jaxtau.inference.arguments import checked_problem, with_noise_parameters
from jaxtau.inference.data.periods import with_start
from jaxtau.inference.data.reader import as_observations
from jaxtau.inference.data.series import settings_of
from jaxtau.inference.fallback import by_method
from jaxtau.inference.frem.method import FREM
from jaxtau.inference.likelihoods.particles import ParticleFilter
from jaxtau.inference.methods import Likelihood
from jaxtau.inference.optimum import LogLikelihood, covariance_of, involved, unmeasured
from jaxtau.inference.parameters.unknowns import Unknown, by_unknown, names_of, too_coarse
from jaxtau.inference.problem import InferenceProblem
from jaxtau.inference.region import from_inside
from jaxtau.inference.result import Fit
from jaxtau.inference.search import searched
from jaxtau.inference.traced import traced_log_likelihood
from jaxtau.model.network import Network
from jaxtau.model.setup import Overrides
from jaxtau.results.lookup import ByName
from jaxtau.settings import lenient, wide


def _faults(
    method: Likelihood, stepped: Sequence[str], noisy: Sequence[str], unjudged: Sequence[str]
) -> Iterator[str]:
    """Why a method has left some errors infinite."""
    blame = (
        f"the method {type(method).__name__}, not the data, is why the error of {{}} is infinite"
    )
    if unjudged:
        yield (
            f"no peak was found at which to measure the error of {', '.join(unjudged)}. If other "
            "starts fail too, the data may not identify them: leave some out of wrt="
        )
    if stepped:
        yield (
            f"{blame.format(', '.join(stepped))}: the likelihood moves by steps, as through "
            "floor() or a comparison, and the search needs a slope. Use ParticleFilter(), or "
            "compare log_likelihood at several values"
        )
    if noisy:
        remedies = {
            ParticleFilter: "Use more particles",
            FREM: "Lower variation, or raise max_paths",
        }
        yield (
            f"{blame.format(', '.join(noisy))}: the curvature is lost in the method's own noise. "
            f"{remedies.get(type(method), 'Try other starts, or another method')}"
        )


@lenient()
def log_likelihood(
    network: Network,
    data: object,
    *,
    noise: object = None,
    method: Likelihood | str | None = None,
    seed: Seed | None = None,
    parameters: Overrides = None,
    initial: Overrides = None,
    start: float | str | datetime.date | None = None,
    threads: int | None = None,
) -> LogLikelihood:
    """The log-likelihood of some data, with its Monte Carlo error. The arguments are `fit`'s.

    JAX may trace `parameters`, `initial` and `seed`. Impossible data then give −inf, and a failure
    NaN. The particle filter then makes one pass, and its gradient is a Monte Carlo estimate.
    """
    if is_traced(parameters, initial, start, seed) or under_jit():
        rows, begin = with_start(network, as_observations(data, network), start)
        network = with_noise_parameters(network, rows, noise, parameters)
        with wide():
            settings = settings_of(network, rows, parameters, initial)
        return traced_log_likelihood(network, rows, noise, method, settings, begin, seed)
    given = parameters, initial, start, resolve_seed(seed), threads, False
    problem = checked_problem(network, data, noise, *given, "log_likelihood")
    return by_method(problem, method, lambda chosen, _: chosen.evaluate(problem))


@lenient()
def fit(
    network: Network,
    data: object,
    *,
    wrt: Sequence[str] | str | None = None,
    noise: object = None,
    bounds: Mapping[str, Sequence[float | None]] | None = None,
    method: Likelihood | str | None = None,
    seed: Seed | None = None,
    parameters: Overrides = None,
    initial: Overrides = None,
    start: float | str | datetime.date | None = None,
    progress: bool | None = None,
    threads: int | None = None,
) -> Fit:
    """The parameters that make some data most likely.

    A path whose first row gives every count exactly begins at that row. Any other begins from the
    network's initial counts at `start`. If those are drawn, only a row at `start` replaces them.

    Args:
        data: `Observations`, or anything that `read_observations` takes.
        wrt: the parameters and initial counts to fit. By default it is every parameter, but those
            that are computed from others, only time an event, or are a size such as `N`.
        noise: the observation model: one for all columns, or a mapping from columns to them. Each
            is None for exact counts, a built-in model such as `PoissonNoise()`, or a JAX function
            `f(observed, true, p)` that gives the log density.
        bounds: for some names, `(low, high)`, where None is no bound. By default a value is
            positive, unless the model takes either sign or the data call for a negative one. The
            values also keep to where the model has a meaning, as where `a - b` is a rate.
        method: by default `FREM()` for complete and exact data, `ExactLikelihood()` for snapshots
            on few states, and `ParticleFilter()` for others.
        parameters, initial: the fixed values, and the guesses for fitted ones. A name may have a
            mapping from the data's paths to values. If it is in `wrt`, each is then fitted. A
            parameter that only the noise reads may be new, and `Fit.network` then has it.
        start: a time, or for dated data a date. By default it is 0, or for dated incidences one
            reporting period before the first row.
        seed, progress, threads: as for `simulate`.
    """
    given = parameters, initial, start, resolve_seed(seed), threads, progress
    names = [] if wrt is None else names_of(wrt)
    problem = checked_problem(network, data, noise, *given, "fit", names)
    problem = problem.fitting(None if wrt is None else names, bounds)
    limited = by_unknown(problem.network, problem.unknowns.each, bounds or {}, "bounds=")
    return by_method(from_inside(problem), method, functools.partial(_fitted, problem, limited))


def _fitted(
    problem: InferenceProblem, limited: Container[Unknown], chosen: Likelihood, reason: str
) -> Fit:
    """By one method. The user gave the bounds of the unknowns that are `limited`."""
    problem, found, freed, edges = searched(problem, chosen, limited)
    if freed:
        reason = f"{reason} Past the usual bounds, {', '.join(freed)} fitted better.".strip()
    if isinstance(chosen, ParticleFilter) and found.particles:
        chosen = dataclasses.replace(chosen, particles=found.particles)
    estimates = ByName({name: float(value) for name, value in problem.fitted(found.point).items()})
    covariance, vague = covariance_of(found.information)
    pressed = involved(np.reshape([edge.normal for edge in edges], (-1, len(vague))).T)
    stepped = found.stepped & vague & ~pressed
    noisy = unmeasured(found.information) & ~np.array(found.scattered) & ~pressed
    vague |= found.scattered | noisy | pressed
    sizes = problem.coordinates.slopes(found.point)
    covariance *= np.outer(sizes, sizes)
    covariance[vague], covariance[:, vague] = np.nan, np.nan

    def named(mask: np.ndarray) -> tuple[str, ...]:
        return tuple(np.array(problem.wrt)[mask].tolist())

    # Away from a peak, a flat likelihood says nothing of the data.
    flat = named(vague & ~stepped & ~noisy & ~pressed)
    unidentified, unjudged = ((), flat) if found.fault else (flat, ())
    faults = [found.fault, *_faults(chosen, named(stepped), named(noisy & ~stepped), unjudged)]
    faults += too_coarse(problem.roles, problem.unknowns, np.sqrt(covariance.diagonal()))
    if edges:
        faults.append(
            f"the estimates are at the edge of the model's range, where {edges[0].text}, so "
            f"{', '.join(named(pressed))} can have no standard error. Use profile() for an interval"
        )
    notes = [f"The fit did not converge: {'; '.join(filter(None, faults))}."] * any(faults)
    if unidentified:
        notes.append(
            f"The data do not identify {', '.join(unidentified)}: values far from the estimates "
            "fit about as well. Fix some by leaving them out of wrt=, or add data."
        )
        if not vague.all():
            notes.append(
                "The other errors hold only near the estimates, and may be too small: profile() "
                "looks further."
            )
    if notes:
        warn(" ".join(notes))

    def by_name(values: ArrayLike) -> ByName:
        return ByName(
            zip(problem.wrt, np.broadcast_to(values, len(problem.wrt)).tolist(), strict=True)
        )

    return Fit(
        network=problem.network,
        method=chosen,
        reason=reason,
        data=problem.known_data,
        noise=problem.measurements.noises,
        converged=not any(faults),
        unidentified=unidentified,
        parameters=estimates,
        standard_errors=by_name(np.where(vague, np.inf, np.sqrt(covariance.diagonal()))),
        covariance=covariance,
        log_likelihood=found.likelihood.value,
        log_likelihood_error=found.likelihood.error,
        history=ByName(problem.fitted(found.history)),
        r_hat=by_name(np.nan if found.r_hat is None else found.r_hat),
        seed=problem.setup.seed,  # type: ignore[arg-type]
        start=problem.start,
        _values=problem.values(found.point).named,
        _bounds=None
        if problem.coordinates.are_logarithms
        else np.column_stack(problem.coordinates[:2]),
    )
