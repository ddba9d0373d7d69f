"""The likelihood-ratio gradient of a rare event, along the paths of importance sampling.

With the tilt's likelihood ratio L and the network's own score S, ∂E g = E L (g S + ∂g). The tilt is
held fixed, so nothing is biased.
"""

from dataclasses import replace

import numpy as np

from jaxtau.estimators.goal import Goal
from jaxtau.estimators.levels.level import pilot_level
from jaxtau.estimators.levels.simulated import Simulated
from jaxtau.estimators.methods import MonteCarlo
from jaxtau.estimators.rare.paths import HeavyWeights
from jaxtau.estimators.schemes.monte_carlo import pilot_monte_carlo
from jaxtau.estimators.schemes.parts import Parts
from jaxtau.estimators.schemes.rare_events import rare_parts, without
from jaxtau.estimators.schemes.scheme import Scheme
from jaxtau.estimators.state import EstimatorState
from jaxtau.estimators.tails.estimators import TailScheme
from jaxtau.estimators.tails.sources import WeightedReader
from jaxtau.gradients.dependence import ParameterDependence
from jaxtau.gradients.likelihood_ratio import scored_paths
from jaxtau.gradients.unseen import draw_slopes

_DEAR = 2e9  # Nanoseconds of plain sampling, below which a tilt cannot pay for its compiling.
_RTOL = 0.05  # What the tilt is learnt for, unless the gradient has a relative tolerance.


def _differentiated(
    tail: Scheme,
    unseen: np.ndarray,
    whole: Scheme,
    state: EstimatorState,
    depends: ParameterDependence,
) -> Scheme:
    """The scheme of a rare column's derivatives, from that of its mean."""
    (level,), problem = tail.levels, replace(tail.problem, goal=whole.problem.goal)
    assert isinstance(tail, TailScheme) and isinstance(level.source, Simulated)
    assert isinstance(level.rare, HeavyWeights)
    scored = scored_paths(problem, state, depends, level.source.requests[0].stepper, tail.usual)
    source = replace(scored, reader=WeightedReader(scored.reader))
    found = pilot_level("tilted gradient", 0.0, source, unseen)
    state.set_aside([level])
    # A weight that the sample lacks would come with a score of about the usual size.
    scale = (found.variance + found.mean**2) / (level.variance + level.mean**2 + 1e-300)
    draws = draw_slopes(problem, level.rare.draws, np.zeros(1), depends.wrt)
    found = replace(found, rare=level.rare._replace(scale=scale, draws=draws))
    return replace(tail, problem=problem, levels=(found,), usual=0.0)


def tilted_parts(scheme: Scheme, state: EstimatorState, depends: ParameterDependence) -> Parts:
    """A plain scheme of derivatives, with any rare columns taken by importance sampling."""
    problem, (level,) = scheme.problem, scheme.levels
    unknown = problem.goal.atol is None and level.blind.any()
    # The tilt is made for the network itself, which lacks the rows that some scores add.
    if (
        problem.smooth
        or depends.network.structure != problem.network.structure
        or problem.network.structure.incidence
    ):
        return Parts(scheme)
    if not unknown and scheme.remaining_cost() < _DEAR:
        return Parts(scheme)
    means = replace(problem, goal=Goal(None, problem.goal.rtol or _RTOL, problem.goal.confidence))
    parts = rare_parts(pilot_monte_carlo(means, state, MonteCarlo()), state, tilted_only=True)
    state.set_aside(parts.common.levels if parts.common else ())
    unseen = level.unseen.reshape(len(problem.unseen), -1)
    rare = [
        (column * unseen.shape[1], _differentiated(tail, unseen[column], scheme, state, depends))
        for column, tail in parts.rare
    ]
    return without(scheme, rare, state)
