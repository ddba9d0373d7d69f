"""An expectation to a stated tolerance."""

import functools
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from jaxtau.arrays import Seed
from jaxtau.cluster.processes import resolve_seed
from jaxtau.engine.request import DEFAULT_MAX_STEPS
from jaxtau.errors import InputError, warn
from jaxtau.estimators.goal import Budget, Goal
from jaxtau.estimators.methods import ESTIMATORS, Estimator, MonteCarlo, Multilevel, RareEventMethod
from jaxtau.estimators.problem import EstimationProblem
from jaxtau.estimators.quantities import Asked, Quantities
from jaxtau.estimators.result import Estimate, LevelRow
from jaxtau.estimators.schemes.automatic import default_parts
from jaxtau.estimators.schemes.monte_carlo import pilot_monte_carlo
from jaxtau.estimators.schemes.parts import Parts
from jaxtau.estimators.schemes.planning import pilot_multilevel
from jaxtau.estimators.schemes.rare_events import chosen_parts
from jaxtau.estimators.state import EstimatorState
from jaxtau.model.network import Network
from jaxtau.model.reaction import Definition
from jaxtau.model.setup import Overrides, Setup
from jaxtau.names import resolve_method
from jaxtau.random.bits import Seeds
from jaxtau.settings import lenient
from jaxtau.steppers import STEPPERS
from jaxtau.steppers.base import Stepper

_STATISTICS = ("mean", "variance", "kurtosis", "dual_bias", "dual_variance")


def _piloted(problem: EstimationProblem, state: EstimatorState, method: object) -> Parts:
    """The schemes that a `method=` stands for, after their pilots."""
    if method is None:
        return default_parts(problem, state)
    chosen = (
        method if isinstance(method, Stepper) else resolve_method(ESTIMATORS | STEPPERS, method)
    )
    if isinstance(chosen, RareEventMethod):
        return chosen_parts(problem, state, chosen)
    if isinstance(chosen, Multilevel):
        return Parts(pilot_multilevel(problem, state, chosen))
    single = MonteCarlo(chosen) if isinstance(chosen, Stepper) else chosen
    return Parts(pilot_monte_carlo(problem, state, single))


def _rows(parts: Parts, quantities: Quantities, columns: int) -> Iterator[LevelRow]:
    """The levels' statistics, which are NaN in the columns that a level does not serve."""
    for scheme, places, own in parts.served(columns):
        for level in scheme.levels:
            table = np.full((len(_STATISTICS), columns), np.nan)
            table[:, places] = [getattr(level, name)[own] for name in _STATISTICS]
            table[_STATISTICS.index("variance")] *= level.group
            shaped = dict(zip(_STATISTICS, map(quantities.shaped, table), strict=True))
            yield LevelRow(
                level.label, level.step, level.paths * level.group, work=int(level.work), **shaped
            )


@lenient()
def estimate(
    network: Network,
    quantity: Asked,
    times: ArrayLike,
    *,
    atol: float | None = None,
    rtol: float | None = None,
    confidence: float = 0.95,
    method: Estimator | Stepper | str | None = None,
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
) -> Estimate:
    """The mean of a quantity, to a tolerance at some confidence.

    Args:
        network: the model.
        quantity: a species, an observable, an expression such as `"D >= 6000"`, or a JAX function;
            or a list of them, or a mapping from names to them.
        times: one time or several.
        atol, rtol: the absolute and the relative tolerance. Given both, the looser applies.
        confidence: the chance that any one value is within its error.
        method: `MonteCarlo(...)`, `Multilevel(...)`, `ImportanceSampling()`, `Splitting()` or a
            stepper. By default short pilots choose.
        stop: a condition. A path that meets it keeps its state from then on, so with the same
            condition as the quantity, the mean is the chance that it has held by each time.
        max_work, max_time: a budget, in steps of all paths and in seconds. When it runs out, the
            estimate so far is returned with a warning and `converged=False`. The first pilot is
            always finished.
        seed, parameters, initial, start, max_steps, progress, threads: as for `simulate`, with one
            value each.
    """
    seed = resolve_seed(seed)
    setup = Setup.checked(network, parameters, initial, start, seed, threads, progress)
    goal = Goal.checked(atol, rtol, confidence)
    problem = EstimationProblem.checked("estimate", setup, quantity, times, goal, max_steps, stop)
    if atol is None and rtol is None:
        raise InputError("Give a tolerance: atol= in the quantity's units, or rtol= such as 0.01.")
    state = EstimatorState(Budget.checked(max_work, max_time), Seeds(seed))
    parts, columns = _piloted(problem, state, method), len(problem.unseen)
    state.work += state.rare.work if state.rare else 0
    label = functools.partial(problem.quantities.label, times=problem.times)
    parts, obstacle = parts.converged(state, label)
    if obstacle:
        warn(f"The estimate did not reach its tolerance: {obstacle}.")
    verdict, shaped = parts.verdict(columns), problem.quantities.shaped
    return Estimate(
        network=setup.network,
        method=parts.method,
        reason=f"{parts.reason} {state.rare.unchecked if state.rare else ''}".strip(),
        quantities=problem.quantities.names,
        confidence=goal.confidence,
        converged=not obstacle,
        levels=tuple(_rows(parts, problem.quantities, columns)),
        times=problem.times,
        value=shaped(verdict.value),
        error=shaped(verdict.error),
        statistical_error=shaped(verdict.statistical),
        discretisation_error=shaped(verdict.discretisation),
        exit_error=shaped(verdict.exit),
        tolerance=shaped(verdict.tolerance),
        work=int(parts.work + state.work),
        seed=seed,
        start=setup.start,
        _values=problem.values.named,
        _shape=problem.quantities.shape,
        stop=problem.stop_text,
    )
