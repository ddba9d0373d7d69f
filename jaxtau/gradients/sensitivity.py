"""The derivatives of an expectation, with error bars."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from jaxtau.arrays import Seed, whole_number
from jaxtau.cluster.devices import on_accelerator
from jaxtau.cluster.processes import resolve_seed
from jaxtau.engine.request import DEFAULT_MAX_STEPS
from jaxtau.errors import InputError, warn
from jaxtau.estimators.goal import Budget, Goal
from jaxtau.estimators.levels.level import LEAST_PATHS, Level, draw, pilot_level
from jaxtau.estimators.levels.samples import Source
from jaxtau.estimators.problem import EstimationProblem
from jaxtau.estimators.quantities import Asked
from jaxtau.estimators.rare.search import probe_once
from jaxtau.estimators.rare.sites import drawing
from jaxtau.estimators.schemes.parts import Parts
from jaxtau.estimators.schemes.scheme import Scheme
from jaxtau.estimators.state import EstimatorState
from jaxtau.gradients.dependence import checked_wrt, dependence
from jaxtau.gradients.differences import differences
from jaxtau.gradients.likelihood_ratio import likelihood_ratio
from jaxtau.gradients.methods import SENSITIVITIES, FiniteDifferences, LikelihoodRatio
from jaxtau.gradients.rare import tilted_parts
from jaxtau.gradients.result import Sensitivity
from jaxtau.gradients.unseen import moved_up, rare_slopes, scales
from jaxtau.model.network import Network
from jaxtau.model.reaction import Definition
from jaxtau.model.setup import Overrides, Setup
from jaxtau.names import resolve_method
from jaxtau.progress import Progress
from jaxtau.random.bits import MAX_PATHS, Seeds
from jaxtau.results.lookup import ByName
from jaxtau.settings import lenient
from jaxtau.steppers.exact.direct import Direct

_ROUND = 5e9  # A core's nanoseconds between reports to the progress bar.
_DEVICE_ROUNDS = 32  # So many are drawn at once on an accelerator, to fill its lanes.


def _piloted(
    problem: EstimationProblem,
    state: EstimatorState,
    wrt: tuple[str, ...],
    method: LikelihoodRatio | FiniteDifferences,
) -> Level:
    """The level whose columns are the derivatives, after its pilot."""
    if isinstance(method, LikelihoodRatio):
        depends = dependence(problem.network, wrt, problem.setup.overridden)
        source: Source = likelihood_ratio(problem, state, depends, method)
        probed, steps = problem, None
    else:
        source = pairs = differences(problem, state, wrt, method)
        probed, steps = moved_up(problem, wrt, pairs.steps), pairs.steps
    unseen = np.outer(problem.unseen, scales(problem, wrt, steps)).ravel()
    level = pilot_level("gradient", 0.0, source, unseen)
    rare = probe_once(probed, state, Direct())
    state.work += rare.work
    return dataclasses.replace(level, rare=rare_slopes(probed, rare, wrt, steps))


def _filled(level: Level, paths: int, progress: bool | None) -> Level:
    """A level with a given number of samples."""
    rounds = _DEVICE_ROUNDS if on_accelerator() else 1
    with Progress(paths, progress) as bar:
        while level.kept < paths:
            most = max(4 * LEAST_PATHS, int(rounds * _ROUND / level.cost))
            level = draw(level, min(paths - level.kept, most))
            bar.report(level.kept)
    return level


@lenient()
def sensitivity(
    network: Network,
    quantity: Asked,
    times: ArrayLike,
    *,
    wrt: Sequence[str] | str | None = None,
    paths: int | None = None,
    atol: float | None = None,
    rtol: float | None = None,
    confidence: float = 0.95,
    method: LikelihoodRatio | FiniteDifferences | str | None = None,
    seed: Seed | None = None,
    parameters: Overrides = None,
    initial: Overrides = None,
    start: float = 0.0,
    stop: Definition | None = None,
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
    seed = resolve_seed(seed)
    setup = Setup.checked(network, parameters, initial, start, seed, threads, progress)
    goal, budget = Goal.checked(atol, rtol, confidence), Budget.checked(max_work, max_time)
    problem = EstimationProblem.checked(
        "sensitivity", setup, quantity, times, goal, max_steps, stop
    )
    names, state = checked_wrt(setup.network, wrt), EstimatorState(budget, Seeds(seed))
    if (paths is None) == (atol is None and rtol is None) or (paths and budget.limited):
        raise InputError("Give either paths=, or a tolerance (atol= or rtol=) and any budget.")
    if paths is not None:
        paths = whole_number(paths, "paths", LEAST_PATHS, MAX_PATHS // (2 * len(names)))
    chosen = resolve_method(SENSITIVITIES, method or LikelihoodRatio())
    level = _piloted(problem, state, names, chosen)
    if state.rare and state.rare.unchecked and any(drawing(setup.network.structure)):
        warn(state.rare.unchecked)
    scheme = Scheme(problem, (level,), chosen)
    sizes = [np.size(setup.values.named[n]) for n in names]

    def label(column: int) -> str:
        name = np.repeat(names, sizes)[column % sum(sizes)]
        return f"∂/∂{name} of {problem.quantities.label(column // sum(sizes), problem.times)}"

    if paths is None:
        parts = Parts(scheme)
        if isinstance(chosen, LikelihoodRatio):
            parts = tilted_parts(scheme, state, dependence(setup.network, names, setup.overridden))
        parts, obstacle = parts.converged(state, label)
        if obstacle:
            drawn = any(own.waits_for_draws(0) for own in parts.schemes)
            other = " The difference of two estimates gives this derivative too." * drawn
            warn(f"The sensitivity did not reach its tolerance: {obstacle}.{other}")
    else:
        scheme = dataclasses.replace(scheme, levels=(_filled(level, paths, setup.progress),))
        parts = Parts(scheme)
        if obstacle := scheme.unsampled(label):
            warn(f"The sensitivity has not converged: {obstacle}. Use more paths.")

    def by_name(columns: np.ndarray) -> ByName:
        blocks = np.split(columns.reshape(-1, sum(sizes)), np.cumsum(sizes)[:-1], axis=1)
        return ByName(
            (name, problem.quantities.shaped(block.reshape(-1, *network.scope.parameters[name])))
            for name, block in zip(names, blocks, strict=True)
        )

    verdict = parts.verdict(len(level.mean))
    return Sensitivity(
        network=setup.network,
        method=chosen,
        quantities=problem.quantities.names,
        confidence=goal.confidence,
        converged=not obstacle,
        paths=min(own.levels[0].paths for own in parts.schemes),
        times=problem.times,
        value=by_name(verdict.value),
        error=by_name(verdict.error),
        work=int(parts.work + state.work),
        seed=seed,
        start=setup.start,
        _values=problem.values.named,
        _shape=problem.quantities.shape,
        stop=problem.stop_text,
    )
