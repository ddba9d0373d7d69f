"""The default method: pilots of the estimators, and the choice of the cheapest."""

import contextlib
import dataclasses
from typing import Any

from jaxtau.errors import SimulationError
from jaxtau.estimators.goal import Budget, Goal
from jaxtau.estimators.levels.hierarchy import Ladder
from jaxtau.estimators.levels.level import LEAST_PATHS
from jaxtau.estimators.levels.sources import PAIR_COST, count_event
from jaxtau.estimators.linearisation import linearisation_cost
from jaxtau.estimators.methods import MonteCarlo, Multilevel
from jaxtau.estimators.problem import EstimationProblem
from jaxtau.estimators.schemes.monte_carlo import monte_carlo
from jaxtau.estimators.schemes.multilevel import LOOKING, Telescope
from jaxtau.estimators.schemes.scheme import Scheme
from jaxtau.kernels.kernel import kernel_of
from jaxtau.status import Status
from jaxtau.steppers.leaps.euler import Euler

# The nanoseconds of work below which compiling another estimator cannot pay.
_WORTH_A_CONTROL, _WORTH_LEVELS = 1e9, 2e9
_LONG_PATH = 3 * 10**6  # Jumps. Even a pilot of such paths takes longer than a biased estimate.


def _exact_pilot(
    problem: EstimationProblem, goal: Goal, budget: Budget, limited: bool
) -> Scheme | None:
    """Plain sampling after its pilot. If `limited`, it is given up when a path proves long."""
    allowed = problem.max_steps
    problem.max_steps = min(allowed, _LONG_PATH) if limited else allowed
    try:
        scheme = monte_carlo(problem, goal, budget, MonteCarlo())
    except SimulationError as error:
        if problem.max_steps == allowed or Status.STEP_LIMIT.name not in str(error):
            raise
        return None
    finally:
        problem.max_steps = allowed
    level: Any = scheme.levels[0]
    request = dataclasses.replace(level.source.request, max_steps=allowed)
    level.source, problem.jumps = (
        dataclasses.replace(level.source, request=request),
        level.work / level.drawn,
    )
    return scheme


def cheapest_scheme(problem: EstimationProblem, goal: Goal, budget: Budget) -> Scheme:
    """The cheapest unbiased scheme, unless exact paths are out of reach."""
    linearising, leapable = (
        linearisation_cost(kernel_of(problem.network)),
        not count_event(problem.network),
    )
    if (
        found := _exact_pilot(problem, goal, budget, leapable and linearising < _WORTH_A_CONTROL)
    ) is None:
        problem.jumps = max(problem.jumps, _LONG_PATH)
        scheme = Telescope(problem, goal, budget, Multilevel(unbiased=False, control="adjoint"))
        scheme.reason = (
            scheme.reason or "Exact paths are very long, so the bias is bounded instead."
        )
        return scheme
    best = found
    plain = cost = best.remaining_cost(goal)
    pilot = best.levels[0].cost * LEAST_PATHS

    def consider(scheme: Scheme) -> None:
        nonlocal best, cost
        if (theirs := scheme.remaining_cost(goal)) < 0.8 * cost:
            best, scheme, cost = scheme, best, theirs
        budget.set_aside(scheme.levels)

    def worthwhile(least: float, looking: float) -> bool:
        funded = budget.affordable(best.work, 1, 1) > 0
        return funded and cost > least and looking < LOOKING * cost

    if worthwhile(_WORTH_A_CONTROL, 2 * pilot + linearising):
        consider(monte_carlo(problem, goal, budget, MonteCarlo(control="adjoint")))
    if leapable and worthwhile(max(_WORTH_LEVELS, 2 * PAIR_COST * pilot), 8 * linearising):
        ladder, method = Ladder(problem, goal, Euler, 3), Multilevel(control=best.method.control)
        if 3 * ladder.least_cost(0) < ladder.exact_cost:
            # If leaps fail on this network, exact paths have not.
            with contextlib.suppress(SimulationError):
                scheme = Telescope(problem, goal, budget, method, cost)
                budget.set_aside(scheme.levels) if scheme.abandoned else consider(scheme)
    if cost < plain:
        best.reason = f"Pilots put its cost at 1/{plain / max(cost, pilot):,.0f} of plain sampling."
    else:
        best.reason = "Plain sampling is as cheap here as anything that was worth a pilot."
    return best
