"""Fitting the committor h to what an ensemble's paths did, backwards from the last cell.

h at a cell's beginning is the mean of y = (likelihood ratio) × (h at its end). Each cell's lines
minimise Σ (y / h + (1 − y) log (h / (1 − h))), whose minimum is at the mean of y. That loss weighs
relative errors, and punishes too small an h most, as the variance of the estimate does. The
constants here were tuned on the events of `experiments.validation.rare_events`. Heng et al. (2020)
learn their controls by a like backward regression.

References:
    Heng, Bishop, Deligiannidis and Doucet (2020), "Controlled sequential Monte Carlo", Annals of
        Statistics 48, 2904–2929.
"""

import functools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxtau.arrays import AnyArray
from jaxtau.estimators.tails.ensemble import Crossing
from jaxtau.estimators.tails.resampling import Paths, Points
from jaxtau.steppers.tilted.committor import CURVE, Committor, log_odds

KNOTS = 13
MOST_CELLS = 520  # Tables are padded to this, so that they compile once.
# Penalties, each worth so many paths: on the change from the next cell's lines, on the change in
# their slopes, on that in their bends, and on the bends themselves.
_SHIFT, _SLOPE, _BEND, _ROUGH = 1e-4, 0.3, 3.0, 0.3
_UNTILTED = 0.1  # What a path of the search is worth beside a tilted one, whose y varies far less.
_ITERATIONS, _HALVINGS = 40, 12  # Of Newton's method, and of one of its steps.
_OUTLIER = 7.0  # The log of y / h past which the loss is linear, so that nothing overflows.
_SETTLED = 1e-3  # The gain in the loss for each path below which it stops.
_NARROWEST = 0.01  # The least share of all the states' range that the knots span.
_ANCHORS = 32  # The points of arrival that each cell is given.
_FORETOLD = 0.3  # The share of a coordinate's variance that the cell before must explain.
_COLLINEAR = 1e-6  # Coordinates that agree to this are bound by a conservation law.


def flat_committor(grid: np.ndarray, span: float, coordinates: int) -> Committor:
    """One that is the same everywhere. The cells that pad it come after the grid."""
    ends = np.append(grid, grid[-1] + span * np.arange(1, MOST_CELLS + 1 - len(grid)))
    zeros = np.zeros((MOST_CELLS, coordinates))
    return Committor(
        ends, np.eye(coordinates), zeros, zeros + 1, np.zeros((*zeros.shape, KNOTS)), 0.0
    )


@functools.cache
def _penalties(coordinates: int) -> tuple[np.ndarray, np.ndarray]:
    """The matrices of those on the change, and of that on the lines themselves."""
    slope, bend = (np.diff(np.eye(KNOTS), n, axis=0) for n in (1, 2))
    change = _SHIFT * np.eye(KNOTS) + _SLOPE * slope.T @ slope + _BEND * bend.T @ bend
    return np.kron(np.eye(coordinates), change), np.kron(
        np.eye(coordinates), _ROUGH * bend.T @ bend
    )


def _design(places: AnyArray) -> Float[np.ndarray, "paths heights"]:
    """The matrix that takes the heights to η, given each point's place among the knots."""
    coordinates, paths = places.shape
    knot, design = places.clip(0, KNOTS - 2).astype(int), np.zeros((paths, coordinates * KNOTS))
    flat = knot + KNOTS * np.arange(coordinates)[:, None] + design.shape[1] * np.arange(paths)
    design.ravel()[flat], design.ravel()[flat + 1] = 1 - (places - knot), places - knot
    return design


def _heights(
    design: np.ndarray, y: Paths, trust: Paths, floor: float, prior: np.ndarray
) -> np.ndarray:
    """The penalised minimum, from the `prior` heights. No h is drawn far below the `floor`."""
    change, rough = _penalties(len(prior) // KNOTS)

    with np.errstate(divide="ignore"):
        logs, rest = np.log(np.where(y > floor, y, 0)), trust * np.maximum(1 - y, 0)

    def loss(heights: np.ndarray) -> tuple[float, Paths]:
        index, shift = design @ heights, heights - prior
        gap = logs - (odds := log_odds(index))
        ratio = np.exp(np.minimum(gap, _OUTLIER)) * np.maximum(1 + gap - _OUTLIER, 1)
        penalty = (shift @ change @ shift + heights @ rough @ heights) / 2
        return float(trust @ ratio + rest @ np.logaddexp(odds, np.log(floor)) + penalty), index

    heights, (value, index) = prior, loss(prior)
    for _ in range(_ITERATIONS):
        odds, slope = log_odds(index), 1 - 2 * CURVE * np.minimum(index, 0)
        up = trust * np.exp(np.minimum(logs - odds, _OUTLIER))
        down = rest / (1 + floor * np.exp(-odds.clip(-600, 600)))
        gradient = (slope * (down - up)) @ design + change @ (heights - prior) + rough @ heights
        # The loss is an exponential beside a line. These weights give one step the right length
        # whether it is near its minimum or far from it, on either side.
        gap = (logs - odds).clip(-10, None)
        bend = (down / np.maximum(-gap / 2, 1) + up / np.maximum(gap / 2, 1)) / 2
        scaled = design * (slope * np.sqrt(bend))[:, None]
        curvature = scaled.T @ scaled + change + rough
        curvature.flat[:: len(curvature) + 1] *= 1 + 1e-10
        step = -np.linalg.solve(curvature, gradient)
        for halving in range(_HALVINGS):
            if (tried := loss(heights + step / 2**halving))[0] < value:
                break
        else:
            break
        heights, gain, (value, index) = heights + step / 2**halving, value - tried[0], tried
        if gain < _SETTLED * len(y):
            break
    return heights


def slow_axes(run: Sequence[Crossing], direct: int) -> Float[np.ndarray, "axes coordinates"]:
    """For each coordinate, the combination that best foretells its value a cell later.

    That leaves out what relaxes within a cell, such as an enzyme's being bound. h hardly depends on
    it, and the least error there would be met at every one of its many jumps. A coordinate that
    nothing foretells is dropped, unless it is one of the first `direct`.
    """
    pairs = [(s.before[:, s.going], s.after[:, s.going]) for s in run if s.going.any()]
    size = len(run[0].before)
    if not pairs:
        return np.eye(size)
    x, y = (
        np.hstack([v - v.mean(1, keepdims=True) for v in own]) for own in zip(*pairs, strict=True)
    )
    scale = np.linalg.norm(x, axis=1) + 1e-300
    axes = np.linalg.lstsq(x.T / scale, y.T, _COLLINEAR)[0].T / scale * x.any(1)
    foretold = ((axes @ x) ** 2).sum(1) > _FORETOLD * (y**2).sum(1)
    return np.where(foretold[:, None], axes, np.diag(np.arange(size) < direct))


def _arrivals(runs: Sequence[Sequence[Crossing]], size: int) -> tuple[np.ndarray, Points, Paths]:
    """The cells, points and |worth| of some paths that stopped on the event.

    h is known there. Without them, a cell in which no path happened to arrive would seem hopeless,
    no later path would be led through it, and its share of the event would be lost unseen.
    """
    cells, points, worths = [np.zeros(0)], [np.zeros((size, 0))], [np.zeros(0)]
    for run in runs:
        for cell, step in enumerate(run):
            some = np.flatnonzero(step.stopped & (step.worth != 0))
            some = some[:: len(some) // _ANCHORS * 4 + 1]
            cells.append(np.full(len(some), cell))
            points.append(step.after[:, some])
            worths.append(np.abs(step.worth[some]))
    return np.concatenate(cells), np.hstack(points), np.concatenate(worths)


def fitted(blank: Committor, runs: Sequence[Sequence[Crossing]], size: float) -> Committor:
    """The committor of |worth| / `size`, with the cells, axes and floor of a `blank` one.

    The first of the runs is the search, which keeps any route that the others have lost.
    """
    found = blank._replace(
        low=blank.low.copy(), width=blank.width.copy(), heights=0 * blank.heights
    )
    cells = max(map(len, runs))
    when, ends, worths = _arrivals(runs, len(blank.axes))
    for cell in reversed(range(cells)):
        near = np.argsort(np.abs(when - cell), kind="stable")[:_ANCHORS]
        before, after, means, trust = (
            [ends[:, near]],
            [],
            [worths[near] / size],
            [np.ones(len(near))],
        )
        for k, step in ((k, run[cell]) for k, run in enumerate(runs) if cell < len(run)):
            later = found(cell + 1, step.after) - found.floor
            worth = np.minimum(np.abs(step.worth) / size, 1)
            before.append(step.before)
            after.append(step.after[:, step.going & (later > found.floor)])
            means.append(step.ratio * np.where(step.going, later, worth))
            trust.append(np.full(len(later), 1 if k or len(runs) == 1 else _UNTILTED))
        along, y = found.axes @ np.hstack(before), np.concatenate(means)
        # The knots span the states that have some hope, if there are any.
        hopeful = (y > found.floor) | ~np.any(y > found.floor)
        reach = np.hstack([along[:, hopeful], *(found.axes @ own for own in after)])
        low, extent = reach.min(1, keepdims=True), np.ptp(reach, axis=1, keepdims=True)
        extent = np.maximum(extent, _NARROWEST * np.ptp(along, axis=1, keepdims=True))
        width = np.where(extent > 0, extent / (KNOTS - 1), 1)
        prior = found.lines(cell + 1, (low + width * np.arange(KNOTS))[:, None])[:, 0]
        data = _design((along - low) / width), y, np.concatenate(trust)
        found.heights[cell] = _heights(*data, found.floor, prior.ravel()).reshape(prior.shape)
        found.low[cell], found.width[cell] = low[:, 0], width[:, 0]
    return found
