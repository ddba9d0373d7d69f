"""The derivatives of an expectation, with error bars."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxtau.arrays import whole_number
from jaxtau.engine.request import DEFAULT_MAX_STEPS
from jaxtau.errors import InputError, warn
from jaxtau.estimators.goal import Budget, Goal
from jaxtau.estimators.levels.level import LEAST_PATHS, Level, Source
from jaxtau.estimators.problem import EstimationProblem
from jaxtau.estimators.quantities import Asked
from jaxtau.estimators.schemes.scheme import Scheme, converge
from jaxtau.gradients.dependence import checked_wrt, dependence
from jaxtau.gradients.differences import Differences
from jaxtau.gradients.likelihood_ratio import likelihood_ratio
from jaxtau.gradients.methods import SENSITIVITIES, FiniteDifferences, LikelihoodRatio
from jaxtau.gradients.unseen import moved_up, rare_slopes, scales
from jaxtau.model.network import Network
from jaxtau.names import resolve_method
from jaxtau.progress import Progress
from jaxtau.random.bits import MAX_PATHS
from jaxtau.results.result import ByName, Result
from jaxtau.settings import lenient


@functools.partial(
    jax.tree_util.register_dataclass,
    meta_fields=["network", "method", "quantities", "confidence", "converged", "paths"],
    data_fields=["times", "value", "error", "work", "seed", "start", "_values"],
)
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Result):
    """Derivatives of an expectation.

    Attributes:
        value, error: for each parameter, the derivative and the half-width of its interval, shaped
            as an `Estimate`'s value. An array parameter adds its own axes last.
        converged: whether the tolerance was met or, given `paths=`, whether those were enough to
            show every reaction that matters.
        paths: the samples behind each number. For differences, a sample is a pair of paths.
        work: the steps of all paths, the pilot's included.
    """

    network: Network
    method: LikelihoodRatio | FiniteDifferences
    quantities: tuple[str, ...]
    confidence: float
    converged: bool
    paths: int
    times: Any
    value: ByName
    error: ByName
    work: Any
    seed: Any
    start: Any
    _values: dict[str, Any]

    def __repr__(self) -> str:
        parts = (
            f"{name}: {value:.5g} ± {self.error[name]:.2g}" if isinstance(value, float) else name
            for name, value in self.value.items()
        )
        state = "" if self.converged else ", not converged"
        return f"<Sensitivity: {', '.join(parts):.300}; {self.paths:,} paths{state}>"


@lenient()
def sensitivity(
    network: Network,
    quantity: Asked,
    times: Any,
    *,
    wrt: Sequence[str] | str | None = None,
    paths: int | None = None,
    atol: float | None = None,
    rtol: float | None = None,
    confidence: float = 0.95,
    method: LikelihoodRatio | FiniteDifferences | str | None = None,
    seed: Any = None,
    parameters: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    start: float = 0.0,
    max_work: float | None = None,
    max_time: float | None = None,
    max_steps: int = DEFAULT_MAX_STEPS,
    progress: bool | None = None,
    threads: int | None = None,
) -> Sensitivity:
    """The derivatives of a quantity's mean with respect to some parameters.

    Args:
        wrt: the parameters; by default, all that are not computed from others.
        paths: the number of samples, in place of a tolerance. At least 128.
        atol, rtol: the tolerance that every derivative must meet.
        method: by default `LikelihoodRatio()`, which is unbiased.

    The other arguments are those of `estimate`.

    Raises:
        InputError: the likelihood ratio is invalid, since a rate is zero or a parameter moves an
            event or an initial count. `FiniteDifferences` handles those.
    """
    problem = EstimationProblem.checked(
        "sensitivity",
        network,
        quantity,
        times,
        seed=seed,
        parameters=parameters,
        initial=initial,
        start=start,
        max_steps=max_steps,
        threads=threads,
    )
    names, goal = checked_wrt(network, wrt), Goal.checked(atol, rtol, confidence)
    budget = Budget(max_work, max_time)
    if (paths is None) == (atol is None and rtol is None) or (paths and budget.limited):
        raise InputError("Give either paths=, or a tolerance (atol= or rtol=) and any budget.")
    if paths is not None:
        paths = whole_number(paths, "paths", LEAST_PATHS, MAX_PATHS // (2 * len(names)))
    chosen = resolve_method(SENSITIVITIES, method or LikelihoodRatio())
    if isinstance(chosen, LikelihoodRatio):
        depends = dependence(network, names, frozenset([*(parameters or {}), *(initial or {})]))
        source: Source = likelihood_ratio(problem, depends, chosen)
        probed, steps = problem, None
    else:
        source = differences = Differences(problem, names, chosen, parameters, initial)
        steps = differences.steps
        probed = moved_up(problem, names, steps, parameters, initial)
    unseen = np.outer(problem.unseen, scales(problem, names, steps)).ravel()
    level = Level("gradient", 0.0, source, unseen)
    level.rare = rare_slopes(probed, names, steps)
    budget.work += level.rare.work
    scheme, sizes = Scheme([level], chosen), [np.size(problem.values.named[n]) for n in names]

    def label(column: int) -> str:
        name = np.repeat(names, sizes)[column % sum(sizes)]
        return f"∂/∂{name} of {problem.quantities.label(column // sum(sizes), problem.times)}"

    if paths is None:
        if obstacle := converge(scheme, goal, budget, label, progress):
            warn(f"The sensitivity did not reach its tolerance: {obstacle}.")
    else:
        with Progress(paths, progress) as bar:
            while level.kept < paths:  # In rounds of some seconds, for the progress bar.
                level.draw(min(paths - level.kept, max(4 * LEAST_PATHS, int(5e9 / level.cost))))
                bar.report(level.kept)
        if obstacle := scheme.unsampled(goal.z, label):
            warn(f"The sensitivity has not converged: {obstacle}. Use more paths.")

    def by_name(columns: np.ndarray) -> ByName:
        blocks = np.split(columns.reshape(-1, sum(sizes)), np.cumsum(sizes)[:-1], axis=1)
        return ByName(
            (name, problem.quantities.shaped(block.reshape(-1, *network.scope.parameters[name])))
            for name, block in zip(names, blocks, strict=True)
        )

    verdict = scheme.verdict(goal)
    return Sensitivity(
        network=network,
        method=chosen,
        quantities=problem.quantities.names,
        confidence=goal.confidence,
        converged=not obstacle,
        paths=level.paths,
        times=problem.times,
        value=by_name(verdict.value),
        error=by_name(verdict.error),
        work=int(level.work + budget.work),
        seed=problem.seed,
        start=problem.start,
        _values=problem.values.named,
    )
