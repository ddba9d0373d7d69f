"""Which columns are rare events, and the scheme of each."""

from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from jaxtau.errors import InputError
from jaxtau.estimators.levels.level import Level, draw, pilot_level
from jaxtau.estimators.levels.pricing import training_cost
from jaxtau.estimators.levels.simulated import QuantityReader, Simulated
from jaxtau.estimators.methods import ImportanceSampling, MonteCarlo, RareEventMethod, Splitting
from jaxtau.estimators.problem import EstimationProblem
from jaxtau.estimators.quantities import Columns
from jaxtau.estimators.rare.search import probe_once
from jaxtau.estimators.schemes.monte_carlo import pilot_monte_carlo
from jaxtau.estimators.schemes.parts import Parts
from jaxtau.estimators.schemes.planning import CLEAR_WIN, LOOKING
from jaxtau.estimators.schemes.rare_draws import plain_with_draws, tail_with_draws
from jaxtau.estimators.schemes.routes import unchecked_routes, with_routes_checked
from jaxtau.estimators.schemes.scheme import Scheme
from jaxtau.estimators.state import EstimatorState
from jaxtau.estimators.tails.estimators import importance_sampling, splitting, splitting_may_pay
from jaxtau.estimators.tails.pilots import Training, searched
from jaxtau.estimators.tails.target import MOST_TILTED, TailProblem, unresumable_part
from jaxtau.progress import Progress
from jaxtau.steppers.exact.choice import exact_stepper

_ALIKE = 0.88  # The share of a pilot's samples with one value, from which the others count as rare.
_MOST_COLUMNS = 64  # Each has pilots of its own, which take about a second.
_UNSEEN = 1e-4  # An event that n paths lack is priced as if it came in this share of such samples.
_RUNS, _PATHS, _CELLS = 6, 512, 64  # About what the pilots and the sampling of a column come to.
_SPLIT_RUNS = 20  # The same, if splitting is the only way.
_CLEAR_GAIN = 0.2  # A pilot understates heavy weights, so it must beat plain sampling by far.
_MOST_FAILURES = 2  # Searches in a row that find nothing, after which the default makes no more.
_NOT_FOUND = "A search down to a probability of about 1e-60 found no path with another value."


def _usual(level: Level, column: int) -> float:
    """The value that most paths have, if there is one."""
    return float(level.usual[column]) if level.alike[column] > 0.5 else 0.0


def _plain_costs(plain: Scheme) -> Columns:
    """What plain sampling would take for each column alone."""
    (level,), goal = plain.levels, plain.problem.goal
    guess = level.unseen * _UNSEEN / level.paths
    size = np.where(level.blind, np.maximum(np.abs(level.mean), guess), level.mean)
    precision = goal.z / np.maximum(goal.tolerance(size), 1e-100)
    variance = np.where(level.blind, guess * level.unseen, level.cautious_variance(goal.z))
    paths = np.maximum(variance * precision**2, goal.z * level.extreme * precision)
    return paths * level.cost


def _rare_columns(plain: Scheme, each: float) -> np.ndarray:
    """Those to take from plain sampling, dearest first, if each would then cost so much."""
    (level,), costs = plain.levels, _plain_costs(plain)
    rare = (level.alike >= _ALIKE) & (level.unseen > 0) & ~_at_start(plain.problem)
    order = np.flatnonzero(rare)[np.argsort(-costs[rare], kind="stable")]
    # One sample serves all the columns that are left, at the cost of the dearest.
    left = np.maximum(np.append(costs[order], 0), costs[~rare].max(initial=0))
    return order[: (left + each * np.arange(len(left)))[: _MOST_COLUMNS + 1].argmin()]


def _at_start(problem: EstimationProblem) -> np.ndarray:
    return np.tile(problem.times <= problem.start, len(problem.quantities.nodes))


def without(plain: Scheme, rare: list[tuple[int, Scheme]], state: EstimatorState) -> Parts:
    """The rare columns, and plain sampling for any others."""
    waived = tuple(first + k for first, own in rare for k in range(len(own.levels[0].mean)))
    if len(waived) == len(plain.levels[0].mean):
        state.set_aside(plain.levels)
        return Parts(None, tuple(rare))
    goal = replace(plain.problem.goal, waived=waived)
    return Parts(
        replace(plain, problem=replace(plain.problem, goal=goal)) if rare else plain, tuple(rare)
    )


def _better(
    training: Training, state: EstimatorState, tilted_only: bool
) -> tuple[Scheme, Training]:
    """Importance sampling or splitting, with the reason; and all that was learnt."""
    if not training.target.neighbours.points:
        scheme = splitting(training, state, Splitting())
        return replace(scheme, reason="the network is too large to tilt"), training
    tilted, training = importance_sampling(training, state, ImportanceSampling())
    cost = tilted.remaining_cost()
    if tilted_only or not splitting_may_pay(training, state, cost):
        return replace(tilted, reason="pilots found a tilt that leads to it"), training
    split = splitting(training, state, Splitting())
    # Heavy weights make any sample look better than it is, so a near tie goes to splitting.
    if cost < CLEAR_WIN * split.remaining_cost():
        state.set_aside(split.levels)
        return replace(tilted, reason="a tilt costs less than splitting"), training
    state.set_aside(tilted.levels)
    return replace(
        split, reason="splitting costs less than the best tilt that pilots found"
    ), training


def _checked(
    scheme: Scheme, training: Training, state: EstimatorState, column: int, apart: bool
) -> Scheme:
    """With the routes that its pilots could not find: allowed for, or else sampled `apart`."""
    scheme = tail_with_draws(scheme, training, state, apart)
    return with_routes_checked(scheme, training, state, column)


def rare_parts(plain: Scheme, state: EstimatorState, tilted_only: bool = False) -> Parts:
    """The default's division of a problem, given plain sampling after its pilot."""
    problem, (level,) = plain.problem, plain.levels
    steps = level.work / level.drawn
    runs = _RUNS if len(problem.network.reactions) <= MOST_TILTED else _SPLIT_RUNS
    each = runs * training_cost(problem, exact_stepper(problem.network), _PATHS, _CELLS, steps)
    # An event that a small pilot lacks may be common enough, so a few more plain paths come first.
    while (
        level.blind[columns := _rare_columns(plain, each)].any()
        and 4 * level.cost * level.drawn < LOOKING * each
        and state.affordable(plain.work, 4 * level.work / LOOKING) == 1
    ):
        level = draw(level, 3 * level.drawn)
        plain = replace(plain, levels=(level,))
    if not len(columns) or state.affordable(plain.work, runs * _PATHS * steps, each) < 1:
        return Parts(plain)
    if part := unresumable_part(problem):
        reason = f"The quantity is rare, but its methods cannot copy a path with the {part}."
        return Parts(replace(plain, reason=reason))
    rare, failures, costs = [], 0, _plain_costs(plain)
    with (
        state.counting(plain.work),
        threadpool_limits(1, "blas"),
        Progress(len(columns), problem.setup.progress, "pilots") as bar,
    ):
        for k, column in enumerate(columns.tolist()):
            if failures == _MOST_FAILURES or state.affordable(0) <= 0:
                break
            bar.report(k)
            target = TailProblem.of(problem, column, _usual(level, column), None)
            if target.unwatched:
                plain = replace(plain, reason=f"Paths are sampled plainly. {target.unwatched}")
                continue
            if tilted_only and not target.neighbours.points:
                continue
            training = searched(target, state)
            failures = 0 if training else failures + 1
            if not training:
                plain = replace(plain, reason=f"{_NOT_FOUND} So paths are sampled plainly.")
                continue
            scheme, training = _better(training, state, tilted_only)
            scheme = _checked(scheme, training, state, column, not tilted_only)
            if scheme.remaining_cost() > _CLEAR_GAIN * costs[column]:
                state.set_aside(scheme.levels)
                continue
            label = problem.quantities.label(column, problem.times)
            seen = f"{label} was {level.usual[column]:g} on nearly every plain path"
            reason = f"{seen}, and {scheme.reason}. {unchecked_routes(training)}"
            rare.append((column, replace(scheme, reason=reason)))
    return without(plain, rare, state)


def chosen_parts(
    problem: EstimationProblem, state: EstimatorState, method: RareEventMethod
) -> Parts:
    """The schemes of a method that the user chose. Plain sampling takes what it cannot find."""
    name, columns = type(method).__name__, np.flatnonzero(~_at_start(problem))
    if part := unresumable_part(problem):
        raise InputError(f"{name} cannot copy a path with the {part}. Leave out method=.")
    if len(columns) > _MOST_COLUMNS:
        raise InputError(
            f"{name} takes each quantity at each time by itself. That is {len(columns):,}, and the "
            f"limit is {_MOST_COLUMNS}. Ask for fewer, or leave out method=."
        )
    score = None if method.score is None else problem.network.scope.resolve(method.score, "score=")
    request = problem.request(exact_stepper(problem.network), state.seeds.spawn())
    source = Simulated((request,), QuantityReader.of(problem, request))
    level, rare = pilot_level("exact", 0.0, source, problem.unseen), list[tuple[int, Scheme]]()
    state.set_aside([level])
    probe_once(problem, state, request.stepper)
    with (
        threadpool_limits(1, "blas"),
        Progress(len(columns), problem.setup.progress, "pilots") as bar,
    ):
        for k, column in enumerate(columns.tolist()):
            bar.report(k)
            target = TailProblem.of(problem, column, _usual(level, column), score)
            if target.unwatched:
                raise InputError(target.unwatched)
            if training := searched(target, state):
                scheme: Scheme
                if isinstance(method, ImportanceSampling):
                    scheme, training = importance_sampling(training, state, method)
                else:
                    scheme = splitting(training, state, Splitting(method.score))
                scheme = _checked(scheme, training, state, column, True)
                reason = (scheme.reason and f"The {scheme.reason}. ") + unchecked_routes(training)
                rare.append((column, replace(scheme, reason=reason)))
    if len(rare) == len(problem.unseen):
        return Parts(None, tuple(rare))
    reason = f"{_NOT_FOUND} So paths are sampled plainly." * (len(rare) < len(columns))
    plain = replace(pilot_monte_carlo(problem, state, MonteCarlo()), reason=reason)
    parts = without(plain, rare, state)
    return parts._replace(common=parts.common and plain_with_draws(parts.common, state))
