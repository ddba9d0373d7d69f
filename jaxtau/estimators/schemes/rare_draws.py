"""Schemes that clip some draws, and have one more level for the outcomes that are cut off."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxtau.errors import SimulationError
from jaxtau.estimators.levels.level import Level, draw, pilot_level
from jaxtau.estimators.levels.samples import Source
from jaxtau.estimators.levels.simulated import QuantityReader, Simulated
from jaxtau.estimators.problem import EstimationProblem
from jaxtau.estimators.rare.forcing import probe_draws
from jaxtau.estimators.rare.outcomes import RareOutcomes, worth_of
from jaxtau.estimators.rare.paths import Edges, ForcedPaths, HeavyWeights, RarePaths
from jaxtau.estimators.rare.probes import Probed, run_tracked
from jaxtau.estimators.rare.search import forced_paths
from jaxtau.estimators.rare.sites import clipped, forcible
from jaxtau.estimators.schemes.planning import CLEAR_WIN
from jaxtau.estimators.schemes.scheme import Scheme
from jaxtau.estimators.state import EstimatorState
from jaxtau.estimators.tails.estimators import TailScheme
from jaxtau.estimators.tails.pilots import Training
from jaxtau.estimators.tails.sources import Replicas, tilted_paths
from jaxtau.steppers.base import Stepper
from jaxtau.steppers.exact.direct import Direct

_WORTH_CLIPPING = 3e9  # Nanoseconds of sampling, below which the compiling cannot pay.
_BLAMED = 0.02  # The share of the allowance for rare outcomes from which a tail is clipped.
_PILOT = 2048  # Samples of the added level. Most of them miss an outcome that is deep in a tail.
_PLAIN = 0.5  # The share of forced paths that are not tilted, since the draw may need no help.


def _clipped(problem: EstimationProblem, edges: Edges) -> EstimationProblem:
    values = problem.values._replace(named=problem.values.named | edges.named)
    return problem.on(clipped(problem.network, edges.tails), values)


def _apart(
    scheme: Scheme,
    state: EstimatorState,
    draws: ForcedPaths,
    stepper: Stepper,
    usual: float,
    piloted: Callable[[Edges, np.ndarray], Scheme],
) -> Scheme:
    """A scheme, or a cheaper one that samples apart the outcomes which it waits for.

    `piloted` gives the scheme of the clipped network, from the tails and a mask of them.
    """
    problem, (level,) = scheme.problem, scheme.levels
    if not scheme.waits_for_draws(_WORTH_CLIPPING) or state.affordable(scheme.work) <= 0:
        return scheme
    assert level.rare and level.rare.draws
    blame = level.rare.draws.blame(level.paths, scheme.hoped_tolerance())
    blamed = blame >= _BLAMED * blame.max()
    edges, mine = draws.edges.only(blamed), draws.of_tails(blamed)
    if not (edges.possible.any() and mine.own.size):  # Only a tail can be sampled apart.
        return scheme
    source = RareOutcomes(problem, edges, stepper, state.seeds.spawn(), usual)
    try:
        unseen = problem.unseen * mine.own.max()
        added = draw(pilot_level("rare outcomes", 0.0, source, unseen), _PILOT)
    except SimulationError:  # Deep in a tail, a path may overflow.
        return scheme
    rival = piloted(edges, blamed)
    rival = replace(rival, levels=(*rival.levels, replace(added, rare=mine.when_forced())))
    if rival.remaining_cost() > CLEAR_WIN * scheme.remaining_cost():
        state.set_aside(rival.levels)
        return scheme
    state.set_aside(scheme.levels)
    return replace(
        rival, reason=f"rare outcomes of the {draws.labels[blame.argmax()]} are sampled apart"
    )


def plain_with_draws(plain: Scheme, state: EstimatorState) -> Scheme:
    """Plain sampling, with a level for the rare outcomes of draws if that is cheaper."""
    problem, rare = plain.problem, plain.levels[0].rare
    if not isinstance(rare, RarePaths) or not (draws := rare.draws):
        return plain

    def piloted(edges: Edges, blamed: np.ndarray) -> Scheme:
        request = _clipped(problem, edges).request(plain.method.stepper, state.seeds.spawn())
        source = Simulated((request,), QuantityReader.of(problem, request))
        level = pilot_level("exact, clipped", 0.0, source, problem.unseen)
        left = rare._replace(draws=draws.but_tails(blamed))
        return replace(plain, levels=(replace(level, rare=left),))

    found = _apart(plain, state, draws, Direct(), 0.0, piloted)
    return plain if found is plain else replace(found, reason=f"The {found.reason}.")


def _allowing(scheme: Scheme, draws: ForcedPaths) -> Scheme:
    """A rare event's scheme, with an allowance for the outcomes that its samples may lack."""
    (level,) = scheme.levels
    size = level.source.ensemble.size if isinstance(level.source, Replicas) else 1
    heavy = level.rare or HeavyWeights(np.zeros(0), np.zeros(0))
    assert isinstance(heavy, HeavyWeights)
    allowing: Level = replace(level, rare=heavy._replace(draws=draws.in_means_of(size)))
    return replace(scheme, levels=(allowing,))


def tail_with_draws(
    scheme: Scheme, training: Training, state: EstimatorState, apart: bool
) -> Scheme:
    """A rare event's scheme, checked for routes that begin with a rare outcome of a draw.

    No tilt or resampling finds those. They are allowed for, or else sampled `apart`.
    """
    target, problem = training.target, training.target.problem
    if not (state.rare and state.rare.draws):
        return scheme
    assert isinstance(scheme, TailScheme)
    edges, stepper = state.rare.draws.edges, replace(training.stepper, plain=_PLAIN)
    made, seed = forcible(problem.network, edges.tails, True), state.seeds.spawn()
    paths = forced_paths(problem, stepper, training.steps * len(training.grid), edges)
    limit = training.patience * len(training.grid)
    limited = replace(problem, max_steps=min(problem.max_steps, limit))

    def weighed(probed: Probed, _: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        worth = np.abs(worth_of(probed, stepper, target.usual))
        return np.ones(paths), np.where(
            np.isfinite(worth), worth, problem.unseen * probed.ran_away[:, None]
        )

    draws = probe_draws(
        problem,
        edges,
        lambda named: run_tracked(limited, made, made.idle | dict(named), stepper, paths, seed),
        paths,
        weighed,
    )._replace(labels=state.rare.draws.labels)
    state.work += draws.work
    scheme = _allowing(scheme, draws)
    if not apart:
        return scheme

    def piloted(edges: Edges, blamed: np.ndarray) -> Scheme:
        resumed = clipped(target.resumed, edges.tails)
        rest = replace(target, problem=_clipped(problem, edges), resumed=resumed)
        (level,), seed = scheme.levels, state.seeds.spawn()
        source: Source = tilted_paths(replace(training, target=rest), seed)
        if isinstance(level.source, Replicas):
            source = Replicas(replace(level.source.ensemble, target=rest), seed)
        again = pilot_level(f"{level.label}, clipped", 0.0, source, problem.unseen)
        rival = replace(scheme, levels=(replace(again, rare=level.rare),))
        return _allowing(rival, draws.but_tails(blamed))

    return _apart(scheme, state, draws, stepper, target.usual, piloted)
