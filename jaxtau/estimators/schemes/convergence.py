"""The loop that samples a scheme until its error is within the tolerance."""

import dataclasses
from collections.abc import Callable, Mapping

import numpy as np

from jaxtau.errors import InputError
from jaxtau.estimators.goal import Budget
from jaxtau.estimators.levels.level import LEAST_PATHS, draw
from jaxtau.estimators.schemes.scheme import Scheme
from jaxtau.estimators.state import EstimatorState
from jaxtau.progress import Progress
from jaxtau.random.bits import MAX_PATHS

_GROWTH = 4  # The most that a sample grows by before the variances are read again.
_MARGIN = 1.02  # On the paths wanted, so that a slightly larger variance needs no further round.
_NUDGE = 0.05  # The growth of a sample whose size, a fixed point found roughly, proved too small.
_LANES = 64  # Paths are drawn in whole multiples of a CPU's lanes.
# Sampling gives up once its error is this small a share of the tolerance, and aims at no less than
# the second. The bias then takes nearly all of the tolerance.
_HOPELESS, _LEAST_ROOM = 1 / 20, 1 / 25
_LOST = 1.5  # A mean within this many half-widths of zero has no known sign.
# With no budget, a relative tolerance gives up on such a mean after either of these.
_PATIENT_PATHS, _PATIENT_WORK = 2**22, 1e9
_PATIENT_FOR_DRAWS = 1e11  # Nanoseconds that it waits, with no budget, for a draw's rare outcome.
_DOUBT = 4  # The factor by which a pilot may overstate the paths that are needed.


def _groups(scheme: Scheme) -> np.ndarray:
    return np.array([level.group for level in scheme.levels])


def _obstacle(scheme: Scheme, budget: Budget, label: Callable[[int], str]) -> str:
    """Why more paths would not help, if they would not."""
    v, goal = scheme.verdict(), scheme.problem.goal
    if doubt := scheme.doubt():
        return (
            f"the bias of {scheme.method} is not known, since {doubt}. Use a smaller step, more "
            "levels or a larger budget, or leave out method="
        )
    short = v.error > v.tolerance
    biased = (v.bias - v.statistical > v.tolerance) | (v.statistical < _HOPELESS * v.tolerance)
    if (biased := short & biased).any():
        return (
            f"the bias of {scheme.method} in {label(int(biased.argmax()))} is about "
            f"{v.bias[biased.argmax()]:.3g}. Use a smaller step, or leave out method="
        )
    if budget.limited:
        return ""
    if scheme.waits_for_draws(_PATIENT_FOR_DRAWS) and (rare := scheme.unsampled_draw(label, 0)):
        return (
            f"{rare}. Loosen the tolerance to that error, or give max_time= to go on for longer. "
            "With no method=, estimate samples such outcomes apart if it can"
        )
    if (futility := scheme.futility()) or scheme.distrust():
        return futility
    paths = max(level.paths for level in scheme.levels)
    lost = short & (np.abs(v.value) <= _LOST * v.statistical)
    tired = paths >= _PATIENT_PATHS or scheme.work >= _PATIENT_WORK
    if lost.any() and tired and goal.atol is None:
        return (
            f"the mean of {label(int(lost.argmax()))} cannot be told from zero after {paths:,} "
            "paths, so no relative tolerance can be met. Give atol=, or max_work= to go on for "
            "longer"
        )
    kindest = goal.tolerance(np.abs(v.value) + 2 * v.statistical)
    if (needed := (scheme.sizes(kindest) * _groups(scheme)).max()) <= _DOUBT * MAX_PATHS:
        return ""
    if rare := scheme.unsampled(label):
        return f"{rare}, and would need about {needed:.1e} paths. Loosen the tolerance"
    raise InputError(
        f"This tolerance needs about {needed:.1e} paths, and the limit is {MAX_PATHS:,}. "
        "Loosen it, or give max_work= or max_time= to get the best that they allow."
    )


def _sampled(scheme: Scheme, paths: Mapping[int, int]) -> Scheme:
    """A scheme with more paths on some of its levels, by their places."""
    levels = (draw(v, paths[k]) if paths.get(k) else v for k, v in enumerate(scheme.levels))
    return dataclasses.replace(scheme, levels=tuple(levels))


def trustworthy(scheme: Scheme, state: EstimatorState) -> Scheme:
    """A scheme whose levels have the fewest samples to trust, if those can be paid for."""
    for k, level in enumerate(scheme.levels):
        short, each = level.least - level.kept, level.work / level.drawn
        if short > level.least / 4 and state.affordable(scheme.work, short * each) == 1:
            scheme = _sampled(scheme, {k: short})
        elif level.provisional:
            scheme = _sampled(scheme, {k: LEAST_PATHS})
    return scheme


def converge(
    scheme: Scheme, state: EstimatorState, label: Callable[[int], str]
) -> tuple[Scheme, str]:
    """Sample until the goal is met. Return the scheme then, and what stood in the way, if anything.

    `label` gives the name of a column.
    """
    with Progress(100, scheme.problem.setup.progress, "%") as bar:
        while True:
            scheme = trustworthy(scheme, state)
            verdict = scheme.verdict()
            if np.all(verdict.error <= verdict.tolerance) and not scheme.distrust():
                return scheme, ""
            biased = np.any(verdict.bias > scheme.bias_share * scheme.hoped_tolerance())
            if biased and state.affordable(scheme.work) > 0 and (finer := scheme.refine(state)):
                scheme = finer
                continue
            if obstacle := _obstacle(scheme, state.budget, label):
                return scheme, obstacle
            room = np.maximum(verdict.tolerance - verdict.bias, _LEAST_ROOM * verdict.tolerance)
            wanted = _MARGIN * scheme.sizes(room)
            have, costs, works, drawn = np.array(
                [(v.paths, v.cost, v.work / v.drawn, v.drawn) for v in scheme.levels]
            ).T
            wanted = np.maximum(wanted, 2 * have) if scheme.distrust() else wanted
            bar.report(100 * (have @ costs) / (np.maximum(wanted, have) @ costs))
            left = MAX_PATHS // _groups(scheme) - drawn - _LANES
            more = (np.minimum(wanted, _GROWTH * have) - have).clip(0, left)
            more = more if more.any() else (_NUDGE * have).clip(0, left)
            share = state.affordable(scheme.work, more @ works, more @ costs)
            state.begin_round(share * (more @ costs))
            more = _LANES * (np.ceil if share == 1 else np.floor)(max(share, 0) * more / _LANES)
            if not more.any():
                cause = scheme.distrust() or scheme.unsampled(label)
                cause = cause and f", and {cause}"
                return scheme, f"the budget ran out{cause}. Raise max_work or max_time"
            scheme = _sampled(scheme, dict(enumerate(map(int, more))))
