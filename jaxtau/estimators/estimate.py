"""An expectation to a stated tolerance."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax

from jaxtau.engine.request import DEFAULT_MAX_STEPS
from jaxtau.errors import InputError, warn
from jaxtau.estimators.goal import Budget, Goal
from jaxtau.estimators.methods import ESTIMATORS, MonteCarlo, Multilevel
from jaxtau.estimators.problem import EstimationProblem
from jaxtau.estimators.quantities import Asked
from jaxtau.estimators.schemes.automatic import cheapest_scheme
from jaxtau.estimators.schemes.monte_carlo import monte_carlo
from jaxtau.estimators.schemes.multilevel import Telescope
from jaxtau.estimators.schemes.scheme import converge
from jaxtau.model.network import Network
from jaxtau.names import resolve_method
from jaxtau.results.result import Result
from jaxtau.settings import lenient
from jaxtau.steppers import STEPPERS
from jaxtau.steppers.base import Stepper


class LevelRow(NamedTuple):
    """One level of an estimate. Its statistics are shaped as the estimate's value is.

    Attributes:
        step: that of the finer path; 0 if it is exact.
        work: the exact steps and leaps taken, its pilot's included.
        dual_bias: the dual-weighted estimate of E(exact − finer path); NaN if none was made.
        dual_variance: that of `variance`.
    """

    label: str
    step: float
    paths: int
    mean: Any
    variance: Any
    kurtosis: Any
    work: int
    dual_bias: Any
    dual_variance: Any


@functools.partial(
    jax.tree_util.register_dataclass,
    meta_fields=["network", "method", "reason", "quantities", "confidence", "converged", "levels"],
    data_fields=[
        *("times", "value", "error", "statistical_error", "discretisation_error", "exit_error"),
        *("tolerance", "work", "seed", "start", "_values"),
    ],
)
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Estimate(Result):
    """An expectation, and how far it may be from the truth.

    Each value is a number for one time, an array for several, and a mapping of those by name if
    several quantities were given.

    Attributes:
        value, error: the true mean is within `error` of `value`, at the `confidence`.
        statistical_error, discretisation_error, exit_error: the parts of `error`.
        converged: whether `error` is within `tolerance` everywhere.
        method, reason: the estimator with its choices filled in, and why it was chosen.
        levels: a row for each level, with the fields of `LevelRow`.
        work: the exact steps and leaps of all paths, pilots included.
    """

    network: Network
    method: MonteCarlo | Multilevel
    reason: str
    quantities: tuple[str, ...]
    confidence: float
    converged: bool
    levels: tuple[LevelRow, ...]
    times: Any
    value: Any
    error: Any
    statistical_error: Any
    discretisation_error: Any
    exit_error: Any
    tolerance: Any
    work: Any
    seed: Any
    start: Any
    _values: dict[str, Any]

    def __repr__(self) -> str:
        single = isinstance(self.value, float)
        found = f"{self.value:.7g} ± {self.error:.2g}" if single else ", ".join(self.quantities)
        return f"<Estimate: {found}{'' if self.converged else ', not converged'}; {self.method}>"


@lenient()
def estimate(
    network: Network,
    quantity: Asked,
    times: Any,
    *,
    atol: float | None = None,
    rtol: float | None = None,
    confidence: float = 0.95,
    method: MonteCarlo | Multilevel | Stepper | str | None = None,
    seed: Any = None,
    parameters: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    start: float = 0.0,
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
        method: `MonteCarlo(...)`, `Multilevel(...)` or a stepper. By default short pilots choose.
        max_work, max_time: a budget, in steps of all paths and in seconds. When it runs out, the
            estimate so far is returned with a warning and `converged=False`. The first pilot is
            always finished.
        seed, parameters, initial, start, max_steps, progress, threads: as for `simulate`, with one
            value each.
    """
    problem = EstimationProblem.checked(
        "estimate",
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
    if atol is None and rtol is None:
        raise InputError("Give a tolerance: atol= in the quantity's units, or rtol= such as 0.01.")
    goal, budget = Goal.checked(atol, rtol, confidence), Budget(max_work, max_time)
    if method is None:
        scheme = cheapest_scheme(problem, goal, budget)
    elif isinstance(chosen := resolve_method(ESTIMATORS | STEPPERS, method), Multilevel):
        scheme = Telescope(problem, goal, budget, chosen)
    else:
        single = MonteCarlo(chosen) if isinstance(chosen, Stepper) else chosen
        scheme = monte_carlo(problem, goal, budget, single)
    budget.work += problem.rare.work
    label = functools.partial(problem.quantities.label, times=problem.times)
    if obstacle := converge(scheme, goal, budget, label, progress):
        warn(f"The estimate did not reach its tolerance: {obstacle}.")

    verdict, shaped = scheme.verdict(goal), problem.quantities.shaped
    rows = (
        LevelRow(
            v.label,
            v.step,
            v.paths,
            shaped(v.mean),
            shaped(v.variance),
            shaped(v.kurtosis),
            int(v.work),
            shaped(v.dual[0]),
            shaped(v.dual[1]),
        )
        for v in scheme.levels
    )
    return Estimate(
        network=network,
        method=scheme.method,
        reason=scheme.reason,
        quantities=problem.quantities.names,
        confidence=goal.confidence,
        converged=not obstacle,
        levels=tuple(rows),
        times=problem.times,
        value=shaped(verdict.value),
        error=shaped(verdict.error),
        statistical_error=shaped(verdict.statistical),
        discretisation_error=shaped(verdict.discretisation),
        exit_error=shaped(verdict.exit),
        tolerance=shaped(verdict.tolerance),
        work=int(scheme.work + budget.work),
        seed=problem.seed,
        start=problem.start,
        _values=problem.values.named,
    )
