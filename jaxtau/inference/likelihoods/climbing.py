"""Maximising a log-likelihood that can be computed without noise."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxtau.errors import InputError, JaxtauError, LostProcessError, SimulationError
from jaxtau.inference.optimum import VAGUE, LogLikelihood, Optimum
from jaxtau.inference.region import ON_EDGE, Region
from jaxtau.progress import Progress

_REACH = 16.0  # How far a coordinate may move. For a rate, that is log θ, as the comments here say.
_NUDGE = 1e-3  # In log θ, for a curvature: wide enough to stand above the likelihood's own error.
_SLOPE_NUDGE = 1e-6  # For a slope.
_ROOM = 30  # Near an edge, the nudge is so many times less than the distance to it.
_FURTHER = (0.1, 0.7)  # Distances in log θ at which a flat likelihood is tried again,
_CLEAR = 1.0  # and a change there that no flat curvature explains.
_BOX, _BOXES = 1.5, 40  # How far one search may move in log θ, and how many searches there may be.
_EDGE = 0.01  # A search that ends this near the edge of its box has been stopped by it,
_STALLED = 1e-4  # unless it gained less log-likelihood than this.
_SLOPE, _CHANGE, _ITERATIONS = 1e-3, 1e-8, 200  # When L-BFGS-B stops, in units of log-likelihood.
_WALL = 10  # What an impossible point costs: more than any scaled loss within a box.
_RIDGE = 0.1  # The curvature assumed along a flat axis, so that a slight slope there counts little.
_AT_PEAK = 0.01  # Squared standard errors from the peak: a tenth of one.
_WORTH_A_STEP, _NEWTON_STEPS = 1e-3, 20  # The same, from which Newton's method goes on; its limit.
_DAMPINGS = _RIDGE * 10.0 ** np.arange(6)  # Added to each curvature in turn, until a step gains.


class _Shape(NamedTuple):
    """The likelihood around a point. `free` projects on the directions that no edge blocks."""

    slope: np.ndarray
    information: np.ndarray
    free: np.ndarray

    def step(self, damping: float) -> np.ndarray:
        """Newton's, which goes uphill even where the curvature has the wrong sign."""
        curvatures, axes = np.linalg.eigh(self.free @ self.information @ self.free)
        return (axes / (np.abs(curvatures) + damping)) @ axes.T @ self.free @ self.slope

    @property
    def distance(self) -> float:
        """From the peak, in squared standard errors."""
        sound = np.isfinite(self.information).all() and np.isfinite(self.slope).all()
        return float(self.slope @ self.step(_RIDGE)) if sound else np.inf


class _Hill:
    """A log-likelihood, which is −inf where the model has no meaning.

    Attributes:
        blocked: whether a point outside the region has been asked for.
    """

    def __init__(
        self,
        function: Callable[[np.ndarray], tuple[float, Any]],
        region: Region | None,
        bar: Progress,
    ) -> None:
        self.function, self.region, self.bar, self.blocked = function, region, bar, False

    def value(self, point: np.ndarray) -> tuple[float, Any]:
        nowhere = -np.inf, np.full(len(point), np.nan)
        if self.region and not self.region.holds(point, rounded=False):
            self.blocked = True
            return nowhere
        self.bar.tick()
        try:
            return self.function(point)
        except LostProcessError:
            raise
        except (InputError, SimulationError):  # As for a rate that is negative in some state.
            return nowhere

    def sloped(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        level, slope = self.value(point)
        if slope is None and np.isfinite(level):
            slope = np.zeros(len(point))
            for i, axis in enumerate(np.eye(len(point))):
                for nudge in (_SLOPE_NUDGE, -_SLOPE_NUDGE):  # Backward, if forward is impossible.
                    slope[i] = (self.value(point + nudge * axis)[0] - level) / nudge
                    if np.isfinite(slope[i]):
                        break
        return level, slope

    def searched(self, here: np.ndarray, box: np.ndarray) -> tuple[np.ndarray, float]:
        """The best point in a box, and what it gains."""
        from scipy import optimize  # SciPy is slow to import.

        level, slope = self.sloped(here)
        scale, self.blocked = max(float(np.linalg.norm(np.nan_to_num(slope))), 1.0), False

        def downhill(level_there: float, slope: np.ndarray) -> tuple[float, np.ndarray]:
            if np.isfinite(level_there) and np.isfinite(slope).all():
                return -level_there / scale, -slope / scale
            return -level / scale + _WALL, np.zeros(len(here))

        options = {
            "ftol": _CHANGE / max(abs(level), scale),
            "gtol": _SLOPE / scale,
            "maxiter": _ITERATIONS,
        }
        end = optimize.minimize(
            lambda point: downhill(*self.sloped(point)),
            here,
            jac=True,
            method="L-BFGS-B",
            bounds=box,
            options=options,
        )
        point, best = end.x, -end.fun * scale
        if self.blocked and self.region:  # L-BFGS-B cannot slide along an edge, and SLSQP can.
            region = self.region

            def continued(wanted: np.ndarray) -> tuple[float, np.ndarray]:
                """Past an edge, by the tangent there."""
                level, slope = self.sloped(inside := region.nearest(wanted))
                return downhill(level + np.sum(slope * (wanted - inside)), slope)

            sizes = np.linalg.norm(region.slopes(point), axis=1).clip(1e-300)
            slid = optimize.minimize(
                continued,
                point,
                jac=True,
                method="SLSQP",
                bounds=box,
                constraints={
                    "type": "ineq",
                    "fun": lambda u: (region.margins(u) / sizes).clip(max=_REACH),
                },
                options={"ftol": _CHANGE / scale, "maxiter": _ITERATIONS},
            )
            if (there := self.value(other := region.nearest(slid.x))[0]) > best:
                point, best = other, there
        return point, best - level

    def _derivatives(self, point: np.ndarray, nudge: float) -> tuple[np.ndarray, np.ndarray]:
        """The slope and the information, by differences."""
        (level, exact_slope), steps = self.value(point), nudge * np.eye(len(point))
        if exact_slope is not None:
            rows = np.array([self.value(point - e)[1] - self.value(point + e)[1] for e in steps])
            return exact_slope, (rows + rows.T) / (4 * nudge)

        def both_sides(step: np.ndarray) -> np.ndarray:
            return np.array([self.value(point + step)[0], self.value(point - step)[0]])

        up, down = np.array(list(map(both_sides, steps))).T
        curvature = np.diag(up + down - 2 * level)
        for i, j in zip(*np.triu_indices(len(point), 1), strict=True):
            both = both_sides(steps[i] + steps[j]).sum() - 2 * level
            curvature[i, j] = curvature[j, i] = (both - curvature[i, i] - curvature[j, j]) / 2
        return (up - down) / (2 * nudge), -curvature / nudge**2

    def shape(self, point: np.ndarray) -> _Shape:
        """On an edge, the information is that of a point a little way in."""
        edges = self.region.edges(point) if self.region else []
        if self.region and (normals := [e.normal for e in edges if e.distance < ON_EDGE]):
            information = self._derivatives(self.region.nearest(point, 3 * _NUDGE), _NUDGE)[1]
            slope = self.sloped(point)[1]
            return _Shape(slope, information, _along_edges(np.array(normals), slope))
        nudge = min([_NUDGE, *(edge.distance / _ROOM for edge in edges)])
        return _Shape(*self._derivatives(point, nudge), np.eye(len(point)))

    def finished(self, point: np.ndarray) -> tuple[np.ndarray, _Shape]:
        """By Newton's method, since L-BFGS-B may stall on the side of a narrow, curved ridge."""
        shape = self.shape(point)
        for _ in range(_NEWTON_STEPS):
            if not _WORTH_A_STEP < shape.distance < np.inf:
                break
            level = self.value(point)[0]
            tried = (point + shape.step(damping).clip(-_BOX, _BOX) for damping in _DAMPINGS)
            better = next((own for own in tried if self.value(own)[0] > level + _STALLED), None)
            if better is None:
                break
            point, shape = better, self.shape(better)
        return point, shape

    def is_stepped(self, point: np.ndarray, axis: np.ndarray, level: float) -> bool:
        """Whether the likelihood, though flat here, rises further off or falls on both sides."""
        for distance in _FURTHER:
            changes = []
            for side in (distance, -distance):
                with contextlib.suppress(JaxtauError):  # No such value is allowed.
                    if not self.region or self.region.holds(point + side * axis):
                        changes.append(self.function(point + side * axis)[0] - level)
            if any(c > _CLEAR for c in changes) or sum(c < -_CLEAR for c in changes) == 2:
                return True
        return False


@np.errstate(invalid="ignore")  # Of differences between impossible points.
def climb(
    function: Callable[[np.ndarray], tuple[float, Any]],
    first: np.ndarray,
    show: bool | None,
    region: Region | None = None,
) -> Optimum:
    """`function` gives the value, and its gradient or None to have it taken by differences.

    L-BFGS-B works within a box that moves with it, since a long trial step could be very slow. The
    search keeps to the `region`, and may end on its edge.
    """
    if region and not (region.holds(first, rounded=False) and np.isfinite(function(first)[0])):
        first = region.problem.guess  # A start that a method has worked out may not be possible.
    if not np.isfinite(function(first)[0]):
        raise SimulationError(
            "The data have no likelihood at the starting parameters. Start from others, or check "
            "the data and noise=."
        )
    history = [first]
    with Progress(None, show, "evaluations") as bar:
        hill = _Hill(function, region, bar)
        for _ in range(_BOXES):
            here = history[-1]
            box = np.clip([here - _BOX, here + _BOX], first - _REACH, first + _REACH).T
            point, gained = hill.searched(here, box)
            history.append(point)
            if np.abs(point - here).max() < _BOX - _EDGE or gained < _STALLED:
                break
        history[-1], shape = hill.finished(point)
        point, (_, information, free) = history[-1], shape
        level = hill.value(point)[0]
        flat = ~(information.diagonal() > VAGUE**-2) & np.isclose(free.diagonal(), 1)
        stepped = [
            is_flat and hill.is_stepped(point, axis, level)
            for is_flat, axis in zip(flat, np.eye(len(point)), strict=True)
        ]
    short = "the search stopped short of a smooth peak. Try other starts"
    return Optimum(
        point,
        LogLikelihood(float(level), 0.0),
        information[None],
        np.array(history)[:, None],
        "" if shape.distance < _AT_PEAK else short,
        stepped=np.array(stepped),
    )


def _along_edges(normals: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """The projection on the directions that are left by the edges on which a slope presses."""
    pressed = normals[np.linalg.lstsq(normals.T, np.nan_to_num(slope))[0] < 0]
    return np.eye(len(slope)) - np.linalg.pinv(pressed) @ pressed
