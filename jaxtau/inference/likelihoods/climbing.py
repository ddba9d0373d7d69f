"""Maximising a log-likelihood that can be computed without noise."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxtau.errors import JaxtauError, SimulationError
from jaxtau.inference.optimum import VAGUE, LogLikelihood, Optimum
from jaxtau.progress import Progress

_REACH = 16.0  # How far a coordinate may move. For a rate, that is log θ, as the comments here say.
_NUDGE = 1e-3  # In log θ, for a curvature: wide enough to stand above the likelihood's own error.
_FURTHER = (0.1, 0.7)  # Distances in log θ at which a flat likelihood is tried again,
_CLEAR = 1.0  # and a change there that no flat curvature explains.
_BOX, _BOXES = 1.5, 40  # How far one search may move in log θ, and how many searches there may be.
_EDGE = 0.01  # A search that ends this near the edge of its box has been stopped by it,
_STALLED = 1e-4  # unless it gained less log-likelihood than this.
_SLOPE, _CHANGE, _ITERATIONS = 1e-3, 1e-8, 200  # When L-BFGS-B stops, in units of log-likelihood.
_WALL = 10  # What an impossible point costs: more than any scaled loss within a box.
_RIDGE = 0.1  # The curvature assumed along a flat axis, so that a slight slope there counts little.
_AT_PEAK = 0.01  # Squared standard errors from the peak: a tenth of one.


def _is_stepped(
    value: Callable[[np.ndarray], float], point: np.ndarray, axis: np.ndarray, level: float
) -> bool:
    """Whether the likelihood, though flat just here, rises further off or falls on both sides."""
    for distance in _FURTHER:
        changes = []
        for side in (distance, -distance):
            with contextlib.suppress(JaxtauError):  # No such value is allowed.
                changes.append(value(point + side * axis) - level)
        if any(c > _CLEAR for c in changes) or sum(c < -_CLEAR for c in changes) == 2:
            return True
    return False


def climb(
    function: Callable[[np.ndarray], tuple[float, Any]], first: np.ndarray, show: bool | None
) -> Optimum:
    """`function` gives the value, and its gradient or None to have it taken by differences.

    L-BFGS-B works within a box that moves with it, since a long trial step could be very slow.
    """
    from scipy import optimize  # SciPy is slow to import.

    history, bar = [first], Progress(None, show, "evaluations")

    def value(point: np.ndarray) -> tuple[float, Any]:
        bar.tick()
        return function(point)

    def sloped(point: np.ndarray, nudge: float = 1e-6) -> tuple[float, np.ndarray]:
        level, slope = value(point)
        if slope is None and np.isfinite(level):
            slope = (
                np.array([value(point + nudge * e)[0] - level for e in np.eye(len(point))]) / nudge
            )
        return level, slope

    def downhill(point: np.ndarray) -> tuple[float, np.ndarray]:
        level, slope = sloped(point)
        sound = np.isfinite(level) and np.isfinite(slope).all()
        return (-level / scale, -slope / scale) if sound else (wall, np.zeros(len(point)))

    with bar:
        for _ in range(_BOXES):
            level, slope = sloped(here := history[-1])
            if not np.isfinite(level):
                raise SimulationError(
                    "The data have no likelihood at the starting parameters. Start from others, or "
                    "check the data and noise=."
                )
            scale = max(float(np.linalg.norm(np.nan_to_num(slope))), 1.0)
            wall = -level / scale + _WALL
            box = np.clip([here - _BOX, here + _BOX], first - _REACH, first + _REACH).T
            options = {
                "ftol": _CHANGE / max(abs(level), scale),
                "gtol": _SLOPE / scale,
                "maxiter": _ITERATIONS,
            }
            end = optimize.minimize(
                downhill, here, jac=True, method="L-BFGS-B", bounds=box, options=options
            )
            history.append(point := end.x)
            if np.abs(point - here).max() < _BOX - _EDGE or -end.fun * scale - level < _STALLED:
                break
        level, exact_slope = value(point)
        steps = _NUDGE * np.eye(len(point))
        if exact_slope is None:
            up, down = (np.array([value(point + s * e)[0] for e in steps]) for s in (1, -1))
            slope, curvature = (up - down) / (2 * _NUDGE), np.diag(up + down - 2 * level)
            for i, j in zip(*np.triu_indices(len(point), 1), strict=True):
                both = sum(value(point + s * (steps[i] + steps[j]))[0] for s in (1, -1)) - 2 * level
                curvature[i, j] = curvature[j, i] = (both - curvature[i, i] - curvature[j, j]) / 2
            information = -curvature / _NUDGE**2
        else:
            rows = np.array([value(point - e)[1] - value(point + e)[1] for e in steps])
            slope, information = exact_slope, (rows + rows.T) / (4 * _NUDGE)
        flat = ~(information.diagonal() > VAGUE**-2)
        stepped = [
            is_flat and _is_stepped(lambda u: value(u)[0], point, axis, level)
            for is_flat, axis in zip(flat, np.eye(len(point)), strict=True)
        ]
    sound = np.isfinite(information).all()
    gain = (
        abs(slope @ np.linalg.solve(information + _RIDGE * np.eye(len(point)), slope))
        if sound
        else np.inf
    )
    fault = "" if gain < _AT_PEAK else "the search stopped short of a smooth peak. Try other starts"
    return Optimum(
        point,
        LogLikelihood(float(level), 0.0),
        information[None],
        np.array(history)[:, None],
        fault,
        stepped=np.array(stepped),
    )
