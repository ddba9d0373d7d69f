"""The default method: pilots of the estimators, and the choice of the cheapest."""

import contextlib
from dataclasses import replace

from jaxtau.errors import InputError, SimulationError
from jaxtau.estimators.levels.controls import CONTROLS
from jaxtau.estimators.levels.hierarchy import mesh_hierarchy
from jaxtau.estimators.levels.level import LEAST_PATHS
from jaxtau.estimators.levels.pricing import PAIR_COST, exact_cost
from jaxtau.estimators.levels.simulated import Simulated
from jaxtau.estimators.levels.sources import uncoupled_part
from jaxtau.estimators.linearisation import linearisation_cost
from jaxtau.estimators.methods import MonteCarlo, Multilevel
from jaxtau.estimators.problem import EstimationProblem
from jaxtau.estimators.schemes.convergence import trustworthy
from jaxtau.estimators.schemes.monte_carlo import pilot_monte_carlo
from jaxtau.estimators.schemes.parts import Parts
from jaxtau.estimators.schemes.planning import CLEAR_WIN, LEAST_GAIN, LOOKING, pilot_multilevel
from jaxtau.estimators.schemes.rare_draws import plain_with_draws
from jaxtau.estimators.schemes.rare_events import rare_parts
from jaxtau.estimators.schemes.scheme import Scheme
from jaxtau.estimators.state import EstimatorState
from jaxtau.kernels.kernel import kernel_of
from jaxtau.status import Status
from jaxtau.steppers.adaptive.hybrid import Hybrid
from jaxtau.steppers.adaptive.mixed import Mixed
from jaxtau.steppers.leaps.euler import Euler

# The nanoseconds of work below which compiling another estimator cannot pay.
_WORTH_A_CONTROL = 1e9
_WORTH_LEVELS: dict[type[Euler | Hybrid], float] = {Euler: 2e9, Hybrid: 2e10, Mixed: 2e10}
# A pair's variance lies in rare partings that a pilot can miss, so levels must win by far.
_LEVELS_WIN = 0.4
_LONG_PATH = 3 * 10**6  # Jumps. Even a pilot of such paths takes longer than a biased estimate.
_LINEARISATIONS = 8  # About how many the pilots of a multilevel estimate solve: one a mesh.


def _exact_pilot(
    problem: EstimationProblem, state: EstimatorState, max_steps: int
) -> Scheme | None:
    """Plain sampling after its pilot, or None if a path of that takes over `max_steps`."""
    try:
        scheme = pilot_monte_carlo(replace(problem, max_steps=max_steps), state, MonteCarlo())
    except SimulationError as error:
        if error.status is Status.STEP_LIMIT and max_steps < problem.max_steps:
            return None
        raise
    (level,) = scheme.levels
    assert isinstance(level.source, Simulated)
    request = replace(level.source.requests[0], max_steps=problem.max_steps)
    level = replace(level, source=replace(level.source, requests=(request,)))
    return replace(scheme, problem=problem, levels=(level,))


def _cheaper(best: Scheme, other: Scheme | None, state: EstimatorState, share: float) -> Scheme:
    """The other, if it costs less than a share of the best. One of them is set aside."""
    if other is None:
        return best
    if other.remaining_cost() < share * best.remaining_cost():
        best, other = other, best
    state.set_aside(other.levels)
    return best


def _is_worth_a_pilot(
    best: Scheme, plain: Scheme, state: EstimatorState, least: float, pilot: float
) -> bool:
    """Whether it is cheap beside the best scheme, and all pilots are beside plain sampling."""
    cost = best.remaining_cost()
    cheap = pilot < LOOKING * cost and state.cost + pilot < LOOKING * plain.remaining_cost()
    return state.affordable(best.work) > 0 and cost > least and cheap


def default_parts(problem: EstimationProblem, state: EstimatorState) -> Parts:
    """Pilot the estimators that might win. They are unbiased, unless exact paths are too long."""
    linearising = linearisation_cost(kernel_of(problem.network))
    hurried = not uncoupled_part(problem) and linearising < _WORTH_A_CONTROL
    patience = _LONG_PATH if hurried else problem.max_steps
    if (plain := _exact_pilot(problem, state, min(patience, problem.max_steps))) is None:
        state.jumps = max(state.exact_jumps(problem), _LONG_PATH)
        biased = pilot_multilevel(problem, state, Multilevel(unbiased=False, control="adjoint"))
        assert biased  # It had no rival.
        reason = biased.reason or "Exact paths are very long, so the bias is bounded instead."
        return Parts(replace(biased, reason=reason))
    parts = rare_parts(plain, state)
    parts = parts._replace(common=parts.common and plain_with_draws(parts.common, state))
    # A reason says that something is too rare for the usual methods, so no rival could help.
    if parts.common is None or parts.common.reason:
        return parts
    return parts._replace(common=_cheapest(parts.common, state))


def _levels(best: Scheme, state: EstimatorState, leaps: type[Euler | Hybrid]) -> Scheme | None:
    """Multilevel after its pilots, if it might beat the best scheme so far."""
    problem, method = best.problem, Multilevel(leaps, control=best.method.control)
    leaping = mesh_hierarchy(problem, leaps, method.refinement).least_cost(0)
    if LEAST_GAIN * leaping < exact_cost(problem, state):
        with contextlib.suppress(SimulationError, InputError):  # Leaps can fail where jumps do not.
            levels = pilot_multilevel(problem, state, method, best.remaining_cost())
            return levels and trustworthy(levels, state)
    return None


def _cheapest(plain: Scheme, state: EstimatorState) -> Scheme:
    """The best of plain sampling and its rivals."""
    problem = plain.problem
    linearising = linearisation_cost(kernel_of(problem.network))
    leapable = not uncoupled_part(problem)
    best, (level,) = plain, plain.levels
    state.jumps, pilot = level.work / level.drawn, level.cost * LEAST_PATHS
    for control in CONTROLS:  # The time change seldom beats the adjoint, unless that has failed.
        if best is plain and _is_worth_a_pilot(
            best, plain, state, _WORTH_A_CONTROL, 2 * pilot + linearising
        ):
            rival = pilot_monte_carlo(problem, state, MonteCarlo(control=control))
            best = _cheaper(best, rival, state, CLEAR_WIN)
    for leaps, worth in _WORTH_LEVELS.items() if leapable else ():
        if leaps is not Euler and state.affordable(best.work, 1, worth) < 1:
            break  # Compiling would take the rest of the time.
        least = max(worth, 2 * PAIR_COST * pilot)
        if _is_worth_a_pilot(best, plain, state, least, _LINEARISATIONS * linearising):
            best = _cheaper(best, _levels(best, state, leaps), state, _LEVELS_WIN)
    if best is plain:
        reason = "Plain sampling is as cheap here as anything that was worth a pilot."
        return replace(best, reason=reason)
    gain = plain.remaining_cost() / max(best.remaining_cost(), pilot)
    return replace(best, reason=f"Pilots put its cost at 1/{gain:,.0f} of plain sampling.")
