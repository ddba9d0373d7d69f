"""The pilots that find a rare event, and learn its committor. No estimate keeps their paths.

The first knows nothing of where the event is. It spreads its paths evenly over the values of every
coordinate, however unlikely, and so comes upon each route. Those that follow are tilted by the
committor so far, and spread over the values that the event's own paths pass through.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxtau.estimators.state import EstimatorState
from jaxtau.estimators.tails.ensemble import (
    Crossing,
    Ensemble,
    move,
    request_of,
)
from jaxtau.estimators.tails.fitting import fitted, flat_committor, slow_axes
from jaxtau.estimators.tails.target import TailProblem
from jaxtau.kernels.kernel import kernel_of
from jaxtau.steppers.tilted.tilted import Tilted

_CELLS = 32 * 2 ** np.arange(5)  # The choices, for the whole span.
_BUSY = 100  # With so many steps in each, twice the fewest cells cost little and tilt better.
_CELLS_IN_A_LIFE = 4  # The fewest before half of the paths have stopped.
_LAST_CELLS = 4  # The last is halved so many times, since the committor changes fastest there.
# The most that a coordinate's change over a cell may vary, as a share of its own variance. That is
# a fifth of a relaxation time, over which a path can climb by a factor of a few in rarity.
_CHANGE = 0.4
_LOOKS, _LOOKERS = 6, 128  # The times at which that is measured, and the paths.
_SKEW = 0.0382  # Of a cell, by which the grid misses the round times at which events tend to fire.
_RENEWALS, _LONGEST_STRETCH = 4, 64  # Of the tilt in a cell, and the most steps between two.
# A path that is less busy has small counts, and renews its tilt at every step.
_PATIENCE, _LEAST_LIMIT = 300, 10**4  # A pilot drops a path after so many times the usual steps.
# A run's paths: as many as take so many steps, within limits.
_RUN_STEPS, _FEWEST, _MOST = 4e6, 256, 1024
# Each attempt to find the event: its paths in runs, and the least probability that it explores.
_SEARCHES = ((1, 1e-12), (2, 1e-30), (4, 1e-60))
_FINDS = 16  # Paths that must reach the event for there to be no further attempt.

_FLOOR = 1e-4  # Of the committor, as a share of the estimate. Below that, a path is let go.
_KEPT_RUNS = 2  # The latest, which a fit reads beside the first.
_PLAIN = 0.25  # The share of a tilted run's paths that cross a cell without the tilt.
# The firings that the least rates add up to: in a tilted path, and in a cell of one that is not.
_RAISED, _RAISED_IN_CELL = 0.1, 0.2


@dataclasses.dataclass(frozen=True, eq=False)
class Training:
    """What the pilots of a target have shown.

    Attributes:
        stepper: one that is tilted by the latest committor.
        steps: those of a path in a cell, on average.
        runs: the search that reached the event, and the latest runs since.
    """

    target: TailProblem
    grid: np.ndarray
    stepper: Tilted
    steps: float
    runs: tuple[Sequence[Crossing], ...] = ()

    @property
    def untilted(self) -> Tilted:
        """The stepper without its tilt. Resampling lets it fire rare reactions far more often."""
        least = self.stepper.least * len(self.grid) * _RAISED_IN_CELL / _RAISED
        return replace(self.stepper, tilting=False, least=least, stretch=_LONGEST_STRETCH)

    @property
    def patience(self) -> int:
        """The steps in a cell after which a pilot drops a path."""
        return int(max(_PATIENCE * self.steps, _LEAST_LIMIT))

    @property
    def paths(self) -> int:
        """Those of a run."""
        return int(np.clip(_RUN_STEPS / (self.steps * len(self.grid) + 1), _FEWEST, _MOST))


def _grid(target: TailProblem, cells: int) -> np.ndarray:
    problem = target.problem
    last = cells - (1 + _SKEW) / 2 ** np.arange(1, _LAST_CELLS + 1)
    inner = problem.start + problem.span * np.append(np.arange(1, cells) - _SKEW, last) / cells
    return np.append(
        np.unique(inner[(inner > problem.start) & (inner < problem.times[-1])]), problem.times
    )


def _begun(target: TailProblem, state: EstimatorState) -> Training:
    """Choose the grid, from plain paths."""
    problem, kernel = target.problem, kernel_of(target.problem.network)
    span, size, relevant = problem.span, len(target.coordinates), problem.relevant[kernel.order]
    flat = flat_committor(problem.times, span, size)
    stepper = Tilted(
        flat, 0, False, 0.0 * relevant, _LONGEST_STRETCH, target.usual, 1.0, target.neighbours
    )
    looks = problem.times - span * np.arange(_LOOKS)[::-1, None] / _LOOKS
    times = (looks - np.append(span / _CELLS, 0)).ravel()
    request = request_of(target, stepper, state.seeds.spawn(), times)
    moved = move(replace(request, paths=_LOOKERS), strict=True)
    state.work += moved.steps.sum()
    points = np.array(list(map(target.points, moved.states, times)))
    points = points.reshape(_LOOKS, -1, size, _LOOKERS)
    changes, spread = (v.var(-1).sum(0) for v in (points[:, :-1] - points[:, -1:], points[:, -1]))
    cells, ends = _CELLS[0], np.cumsum(list(map(len, target.layers)))[:-1]
    for own in np.split(np.arange(size), ends):  # The nearest layer that moves at all decides.
        if spread[own].any():
            cells = _CELLS[
                np.append((changes[:-1, own] <= _CHANGE * spread[own]).all(1), True).argmax()
            ]
            break
    cells = max(cells, _CELLS[1] if moved.steps.mean() > _CELLS[1] * _BUSY else 0)
    if (life := np.median(moved.end_time) - problem.start) > 0:  # Stopped paths show no change.
        cells = max(cells, _CELLS[_CELLS[:-1].searchsorted(_CELLS_IN_A_LIFE * span / life)])
    grid, steps = _grid(target, cells), moved.steps.mean() / cells
    stepper = replace(
        stepper,
        committor=flat_committor(grid, span, size),
        least=_RAISED * relevant / (span * max(relevant.sum(), 1)),
        stretch=int(min(steps / _RENEWALS, _LONGEST_STRETCH)) if steps >= _BUSY else 1,
    )
    return Training(target, grid, stepper, steps)


def _run(
    training: Training, state: EstimatorState, stepper: Tilted, paths: int, depth: float
) -> list[Crossing]:
    ensemble = Ensemble(training.target, stepper, training.grid, paths, depth, training.patience)
    run = list(ensemble.steps(1, state.seeds.spawn()))
    state.work += sum(step.steps for step in run)
    return run


def learnt(training: Training, run: Sequence[Crossing]) -> Training:
    """With a committor that has learnt from one more run, if that reached the event."""
    if not (estimate := float(sum(np.abs(step.gains).sum() for step in run))):
        return training
    first, *others = *training.runs, run
    runs, stepper = (first, *others[-_KEPT_RUNS:]), training.stepper
    size = max(float(np.abs(step.worth).max()) for own in runs for step in own)
    axes = stepper.committor.axes if others else slow_axes(run, len(training.target.layers[0]))
    blank = stepper.committor._replace(axes=axes, floor=_FLOOR * estimate / size)
    stepper = replace(stepper, committor=fitted(blank, runs, size), size=size, tilting=True)
    return replace(training, stepper=stepper, runs=runs)


def searched(target: TailProblem, state: EstimatorState) -> Training | None:
    """Look for the event, and learn from the paths that reach it. None if none does."""
    training, found = _begun(target, state), list[Crossing]()
    for runs, depth in _SEARCHES:
        run = _run(training, state, training.untilted, runs * training.paths, depth)
        finds = sum(np.count_nonzero(step.gains) for step in run)
        found = run if finds else found
        if finds >= _FINDS or state.affordable(0) <= 0:
            break
    return learnt(training, found) if found else None


def tilted_run(training: Training, state: EstimatorState, paths: int) -> list[Crossing]:
    """A run at the rates that the committor tilts.

    Some paths cross each cell without the tilt, and all are weighted for that mixture. No weight
    can then hide, however wrong the tilt is (Hesterberg's defensive mixture).
    """
    stepper = replace(training.stepper, plain=_PLAIN)
    return _run(training, state, stepper, paths, stepper.committor.floor)
