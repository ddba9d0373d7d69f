"""Fitting parameters to data."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxtau.errors import warn
from jaxtau.inference.frem.forward_reverse import MOST_JUMPS
from jaxtau.inference.frem.method import FREM
from jaxtau.inference.likelihoods.exact import ExactLikelihood
from jaxtau.inference.likelihoods.indirect import MeanFieldLikelihood, MomentLikelihood
from jaxtau.inference.likelihoods.particles import ParticleFilter
from jaxtau.inference.noise import Measurement, Noise
from jaxtau.inference.observations import Observations
from jaxtau.inference.optimum import LogLikelihood, covariance_of, unmeasured
from jaxtau.inference.problem import InferenceProblem
from jaxtau.model.network import Network
from jaxtau.names import resolve_method
from jaxtau.results.result import ByName, Result
from jaxtau.settings import lenient

LIKELIHOODS: dict[str, Any] = {
    "frem": FREM,
    "particle-filter": ParticleFilter,
    "exact": ExactLikelihood,
    "moments": MomentLikelihood,
    "mean-field": MeanFieldLikelihood,
}
Names = tuple[str, ...]
Likelihood = FREM | ParticleFilter | ExactLikelihood | MomentLikelihood | MeanFieldLikelihood


@functools.partial(
    jax.tree_util.register_dataclass,
    meta_fields=["network", "method", "reason", "data", "noise", "converged", "unidentified"],
    data_fields=[
        *("parameters", "standard_errors", "covariance", "log_likelihood", "log_likelihood_error"),
        *("history", "r_hat", "seed", "start", "_values"),
    ],
)
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Result):
    """Maximum-likelihood estimates. Pass `parameters` to `simulate` to run the fitted model.

    Attributes:
        parameters, standard_errors: by name. The errors are from the observed information.
        covariance: that of the estimates, in their order.
        unidentified: the parameters that the data do not determine. Their errors are infinite.
        converged: whether the peak was found and measured. If an error is infinite because of the
            method, this is false, and the parameter is not in `unidentified`.
        log_likelihood, log_likelihood_error: at the estimates, with its 95% Monte Carlo half-width.
        history: each parameter's course, as (iterations, chains).
        r_hat: how far FREM's chains disagree, in the form of Gelman and Rubin's statistic. The
            variance within a chain is raised by that of a fifth of a standard error, so it is a
            test of the search, and no diagnostic of a posterior. NaN for the other methods.
        method, reason: the method, and why it was chosen.
        data, noise: the observations, and each column's observation model.
    """

    network: Network
    method: Likelihood
    reason: str
    data: Observations
    noise: tuple[Measurement, ...]
    converged: bool
    unidentified: tuple[str, ...]
    parameters: ByName
    standard_errors: ByName
    covariance: Any
    log_likelihood: Any
    log_likelihood_error: Any
    history: ByName
    r_hat: ByName
    seed: Any
    start: Any
    _values: dict[str, Any]

    @property
    def names(self) -> tuple[str, ...]:
        """The species and observables that can be plotted."""
        return tuple(self.network.scope.states)

    def __repr__(self) -> str:
        pairs = (
            f"{n} = {v:.5g} (s.e. {self.standard_errors[n]:.2g})"
            for n, v in self.parameters.items()
        )
        state = "" if self.converged else ", not converged"
        return f"<Fit by {type(self.method).__name__}: {', '.join(pairs):.400}{state}>"


def _method(problem: InferenceProblem, method: Any) -> tuple[Any, str]:
    """The method that was given, or the one that suits the data, and the reason."""
    if method is not None:
        return resolve_method(LIKELIHOODS, method), ""
    changes = np.abs(np.diff(problem.data.values, axis=0))[~problem.data.opens_path[1:]]
    built_in = all(
        noise is None or isinstance(noise, Noise) for noise in problem.measurements.noises
    )
    if built_in and np.nansum(changes, 1).max(initial=0) > MOST_JUMPS / 10:
        return MomentLikelihood(), "The counts are large enough to be taken as normal."
    if not problem.complete:
        return ParticleFilter(), "The data are partial or noisy."
    if problem.network.events:
        return (
            ExactLikelihood(),
            "Every count is observed exactly, and bridges cannot cross events.",
        )
    return FREM(), "Every count is observed exactly."


def _faults(method: Any, stepped: Names, noisy: Names, unjudged: Names) -> Iterator[str]:
    """Why a method, and not the data, has left some errors infinite."""
    blame = (
        f"the method {type(method).__name__}, not the data, is why the error of {{}} is infinite"
    )
    if unjudged:
        yield f"{blame.format(', '.join(unjudged))}: no peak was found at which to measure it"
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
    data: Any,
    *,
    noise: Any = None,
    method: Likelihood | str | None = None,
    seed: Any = None,
    parameters: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    start: float = 0.0,
    threads: int | None = None,
) -> LogLikelihood:
    """The log-likelihood of some data, with its Monte Carlo error. The arguments are `fit`'s."""
    problem = InferenceProblem.checked(
        network,
        data,
        fitting=False,
        wrt=None,
        noise=noise,
        parameters=parameters,
        initial=initial,
        start=start,
        seed=seed,
        threads=threads,
        progress=False,
    )
    return _method(problem, method)[0].evaluate(problem)


@lenient()
def fit(
    network: Network,
    data: Any,
    *,
    wrt: Sequence[str] | str | None = None,
    noise: Any = None,
    method: Likelihood | str | None = None,
    seed: Any = None,
    parameters: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    start: float = 0.0,
    progress: bool | None = None,
    threads: int | None = None,
) -> Fit:
    """The parameters that make some data most likely.

    A path whose first row gives every count exactly begins at that row. Any other begins from the
    network's initial counts at `start`.

    Args:
        data: `Observations`, or anything that `read_observations` takes.
        wrt: the parameters to fit; by default, all that are not computed from others. They are
            fitted by their logarithms, so each keeps the sign that it starts with.
        noise: the observation model: one for all columns, or a mapping from columns to them. Each
            is None for exact counts, a built-in model such as `PoissonNoise()`, or a JAX function
            `f(observed, true, p)` that gives the log density.
        method: by default `FREM()` for complete and exact data, and `ParticleFilter()` for others.
        parameters: the values of fixed parameters, and the guesses for fitted ones.
        seed, initial, start, progress, threads: as for `simulate`, with one value each.
    """
    problem = InferenceProblem.checked(
        network,
        data,
        fitting=True,
        wrt=wrt,
        noise=noise,
        parameters=parameters,
        initial=initial,
        start=start,
        seed=seed,
        threads=threads,
        progress=progress,
    )
    chosen, reason = _method(problem, method)
    found = chosen.maximise(problem)
    estimates = ByName({name: float(value) for name, value in problem.fitted(found.point).items()})
    covariance, vague = covariance_of(found.information)
    stepped, noisy = (
        found.stepped & vague,
        unmeasured(found.information) & ~np.array(found.scattered),
    )
    vague |= found.scattered | noisy
    sizes = list(estimates.values())
    covariance *= np.outer(sizes, sizes)
    covariance[vague], covariance[:, vague] = np.nan, np.nan

    def named(mask: np.ndarray) -> tuple[str, ...]:
        return tuple(np.array(problem.wrt)[mask].tolist())

    # Away from a peak, a flat likelihood says nothing of the data.
    flat = named(vague & ~stepped & ~noisy)
    unidentified, unjudged = ((), flat) if found.fault else (flat, ())
    faults = [found.fault, *_faults(chosen, named(stepped), named(noisy & ~stepped), unjudged)]
    notes = [f"The fit did not converge: {'; '.join(filter(None, faults))}."] * any(faults)
    if unidentified:
        notes.append(
            f"The data do not identify {', '.join(unidentified)}: values far from the estimates "
            "fit about as well. Fix some by leaving them out of wrt=, or add data."
        )
    if notes:
        warn(" ".join(notes))

    def by_name(values: Any) -> ByName:
        return ByName(
            zip(problem.wrt, np.broadcast_to(values, len(problem.wrt)).tolist(), strict=True)
        )

    return Fit(
        network=network,
        method=chosen,
        reason=reason,
        data=problem.data,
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
        seed=problem.seed,
        start=problem.start,
        _values=problem.values(found.point).named,
    )
