"""A check of a rare event's pilots, whose search may have missed a route to it.

The probes of rare reactions know nothing of the search's coordinates or its intervals. Whatever
share of the event they find, the tilted paths must find too.
"""

from dataclasses import replace

import numpy as np

from jaxtau.estimators.rare.outcomes import worth_of
from jaxtau.estimators.rare.probes import run_tracked
from jaxtau.estimators.rare.sites import forcible
from jaxtau.estimators.schemes.scheme import Scheme
from jaxtau.estimators.state import EstimatorState
from jaxtau.estimators.tails.estimators import TailScheme
from jaxtau.estimators.tails.pilots import Training
from jaxtau.expressions.printer import expression_text

_LUCKY = 6  # The largest of the probes' contributions, which are left out as they may be luck.
_RUNS = 8  # The tilted paths that look for the same routes, in pilot runs.
_ROUTE_SEED = 65  # Past those of the other probes.
_SHORT = 2  # The factor by which they must fall short.


def unchecked_routes(training: Training) -> str:
    """A sentence on what no check could have shown."""
    watched = ", ".join(f"{expression_text(node):.40}" for node in training.target.coordinates)
    interval = training.target.problem.span / len(training.grid)
    return (
        f"The search watched {watched}, about every {interval:.2g} in time. It could not check for "
        "a route of common reactions that shows in none of that."
    )


def with_routes_checked(
    scheme: Scheme, training: Training, state: EstimatorState, column: int
) -> Scheme:
    """A column's scheme, which is not trusted if probes found a route that its tilt lacks."""
    assert isinstance(scheme, TailScheme)
    target, rare = training.target, state.rare
    if not rare or rare.usual[column] != target.usual:
        return scheme
    found = np.sort(rare.weight * rare.effect[column])[:-_LUCKY].sum()
    if found <= scheme.hoped_tolerance()[0] / _SHORT:
        return scheme
    problem, stepper = target.problem, training.stepper
    limit = min(problem.max_steps, training.patience * len(training.grid))
    made, paths = forcible(problem.network, ()), _RUNS * training.paths
    seed = problem.spare_seed(_ROUTE_SEED)
    probed = run_tracked(replace(problem, max_steps=limit), made, {}, stepper, paths, seed)
    state.work += probed.steps.sum()
    worth = np.abs(np.nan_to_num(worth_of(probed, stepper, target.usual)[:, 0]))
    if _SHORT * np.mean(worth * probed.fired[:, rare.reactions].any(1)) >= found:
        return scheme
    missed = (
        f"its search missed a route through the {rare.culprit}, to which probes give at least "
        f"{found:.2g}"
    )
    return replace(scheme, missed=missed)
