"""Choosing the first levels of a multilevel estimate.

The least cost of a tolerance is proportional to (Σ √(V C))², over the variance V and the cost C of
each level. So a level is dropped or added when that lowers the sum of these *scores*.

References:
    Anderson and Higham (2012), "Multilevel Monte Carlo for continuous time Markov chains, with
        applications in biochemical kinetics", Multiscale Modeling and Simulation 10(1).
    Moraes (2015), "Simulation and statistical inference of stochastic reaction networks with
        applications to epidemic models", PhD thesis, KAUST.
"""

import math
from dataclasses import replace

from jaxtau.errors import SimulationError
from jaxtau.estimators.levels.hierarchy import mesh_hierarchy
from jaxtau.estimators.levels.level import LEAST_PATHS
from jaxtau.estimators.levels.pricing import exact_cost
from jaxtau.estimators.levels.sources import compiling_levels, level_of, uncoupled_part
from jaxtau.estimators.levels.strata import stratified
from jaxtau.estimators.methods import MonteCarlo, Multilevel
from jaxtau.estimators.problem import EstimationProblem
from jaxtau.estimators.schemes.monte_carlo import pilot_monte_carlo
from jaxtau.estimators.schemes.multilevel import (
    MultilevelScheme,
    closed_exactly,
    closing_of,
    deepened,
    described,
    is_netted,
)
from jaxtau.estimators.schemes.scheme import Scheme
from jaxtau.estimators.state import EstimatorState
from jaxtau.steppers.exact.direct import Direct

LOOKING = 0.15  # The share of the best cost so far that a pilot may take.
CLEAR_WIN = 0.8  # Pilots are rough, so a scheme must cost less than this share of its rival.
LEAST_GAIN = 3  # Leaps must be this many times cheaper than exact steps to pay for their levels.
# About the most by which a net lowers the variance of single paths, and of a pair's difference.
_NET_GAIN, _PAIR_GAIN = 32, 8
_WORTH_A_NET = 5e8  # Nanoseconds of sampling. Loading SciPy's points takes as long.
_SOME_STEPS = 16
_CHEAP = 1e9  # Nanoseconds for the pilot of an exact level, which rules out any bias.


def _can_look(scheme: Scheme, state: EstimatorState, limit: float) -> bool:
    """Whether pilots have so far cost less than a limit, and are within the budget."""
    spent = state.cost + sum(level.cost * level.drawn for level in scheme.levels)
    return spent < limit and state.affordable(scheme.work) > 0


def _deeper_pays(scheme: MultilevelScheme, state: EstimatorState) -> bool:
    """Whether one more level costs less than it saves the exact one."""
    m, last, exact = scheme.asked.refinement, scheme.levels[-1], closing_of(scheme, state)
    paths = scheme.problem.goal.z**2 * exact.score * exact.total / exact.cost
    affordable = m * last.cost <= exact.cost / 2 and paths > LEAST_PATHS / 2
    return affordable and scheme.score(last) < exact.score * (1 - m**-0.5)


def _single(scheme: MultilevelScheme, state: EstimatorState, mesh: int) -> MultilevelScheme:
    """A scheme begun afresh with the paths of one mesh."""
    members, control = (scheme.meshes.stepper(mesh),), scheme.asked.control
    level = level_of(scheme.problem, state, members, control, netted=is_netted(scheme.asked))
    return replace(scheme, levels=(level,), first=mesh, last=mesh, unresolved="")


def _coarsest(
    scheme: MultilevelScheme, state: EstimatorState, limit: float
) -> MultilevelScheme | None:
    """The first two levels, from the coarsest mesh that pays. None if leaps cannot pay."""
    meshes, exact = scheme.meshes, exact_cost(scheme.problem, state)
    while meshes.given or LEAST_GAIN * meshes.least_cost(scheme.first) < exact:
        try:
            scheme = scheme if scheme.levels else _single(scheme, state, scheme.first)
            scheme = deepened(scheme, state)
            if meshes.given or not _can_look(scheme, state, limit):
                return scheme
            finer = _single(scheme, state, scheme.first + 1)
        except SimulationError:  # The mean field can miss an instability.
            if meshes.given:
                raise
            state.set_aside(scheme.levels)
            scheme = replace(scheme, levels=(), first=scheme.first + 1)
            continue
        # Two stable meshes have much the same variance, so only a wide gap is believed.
        (rival,) = finer.levels
        coarse, pair, fine = map(scheme.score, (*scheme.levels, rival))
        alike = fine * math.sqrt(scheme.levels[0].cost / rival.cost)
        both = (alike if coarse < 2 * alike else coarse) + pair
        # Nothing is gained once the whole estimate costs less than the next pilot.
        if both <= fine or (scheme.problem.goal.z * both) ** 2 < LEAST_PATHS * rival.cost:
            state.set_aside(finer.levels)
            return scheme
        state.set_aside(scheme.levels)
        scheme = finer
    state.set_aside(scheme.levels)
    return None


def pilot_multilevel(
    problem: EstimationProblem, state: EstimatorState, method: Multilevel, rival: float = math.inf
) -> Scheme | None:
    """The scheme of a `Multilevel`, after its pilots.

    `rival` is the cost of another scheme. The pilots spend only a small part of it, and give None
    if this one cannot win.
    """
    leaps = method.stepper
    # Any step compiles to the same code.
    leaps = leaps((problem.span or 1.0) / _SOME_STEPS) if isinstance(leaps, type) else leaps
    pairs = [(leaps, leaps)] * (method.levels != 1) + [(Direct(), leaps)] * method.unbiased
    pairs = [] if uncoupled_part(problem) else pairs
    with compiling_levels(problem, state, pairs, method.control, is_netted(method)):
        meshes = mesh_hierarchy(problem, method.stepper, method.refinement)
        scheme = MultilevelScheme(problem, (), method, asked=method, meshes=meshes, first=0, last=0)
        return _planned(scheme, state, rival)


def _stratified(scheme: MultilevelScheme, state: EstimatorState) -> MultilevelScheme:
    """A scheme whose leaping levels draw their paths in groups, where they need enough of them."""
    if scheme.remaining_cost() < _WORTH_A_NET:
        return scheme
    levels, sizes = list(scheme.levels), scheme.sizes(scheme.hoped_tolerance())
    for k, paths in enumerate(sizes):
        group = paths / (LEAST_PATHS * (_PAIR_GAIN if k else _NET_GAIN))
        each = LEAST_PATHS * levels[k].work / levels[k].drawn
        group = min(
            group, LOOKING * (state.budget.max_work - state.work - scheme.work) / max(each, 1)
        )
        if state.affordable(scheme.work, 1, group * LEAST_PATHS * levels[k].cost / LOOKING) == 1:
            levels[k] = stratified(levels[k], group, state)
    return replace(scheme, levels=tuple(levels))


def _planned(scheme: MultilevelScheme, state: EstimatorState, rival: float) -> Scheme | None:
    problem, method, limit = scheme.problem, scheme.asked, state.cost + LOOKING * rival
    if method.levels is not None:
        scheme = _single(scheme, state, 0)
        for _ in range(method.levels - 1):
            scheme = deepened(scheme, state)
        return described(closed_exactly(scheme, state) if method.unbiased else scheme)
    if (begun := _coarsest(scheme, state, limit)) is None:
        exact = pilot_monte_carlo(problem, state, MonteCarlo(control=method.control))
        return replace(exact, reason="Leaps would not cost much less than exact steps here.")
    scheme = begun
    while method.unbiased and _can_look(scheme, state, limit) and _deeper_pays(scheme, state):
        scheme = deepened(scheme, state)
    closing = closing_of(scheme, state)
    if (problem.goal.z * closing.total) ** 2 + LEAST_PATHS * closing.cost > CLEAR_WIN * rival:
        state.set_aside(scheme.levels)
        return None
    if method.unbiased:
        scheme = _stratified(closed_exactly(scheme, state), state)
    elif not problem.smooth and LEAST_PATHS * closing.cost < _CHEAP:
        reason = "The quantity is not smooth, and an exact level is cheap."
        scheme = replace(closed_exactly(scheme, state), reason=reason)
    return described(scheme)
