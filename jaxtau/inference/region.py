"""The points at which a model has a meaning, where the bounds of single values cannot say it.

A rate `total - leak` must not be negative, nor may a count `N - I0`, and `binomial(n, p + q)` needs
a probability. Searches and samplers keep to the region in which all such conditions hold.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxtau.errors import InputError
from jaxtau.expressions import nodes as ex
from jaxtau.expressions.nodes import Node
from jaxtau.expressions.operations import evaluator, is_boolean
from jaxtau.expressions.smoothness import leaves_in
from jaxtau.inference.parameters.conditions import Condition
from jaxtau.inference.parameters.inputs import Inputs
from jaxtau.inference.parameters.roles import followers
from jaxtau.inference.problem import InferenceProblem
from jaxtau.model.laws import factors

ON_EDGE = 1e-5  # In the coordinates. A point that is nearer to an edge than this is on it.
_JUST_INSIDE, _NEWTON_STEPS = 2e-6, 20  # Where a point outside is put, and by how many steps.
_TIMES = 257  # Across each series, at which a rate that depends on time is tested.
_NUDGE = 1e-6  # In the coordinates, for the slope of a margin.
_ROUNDING = 1e-9  # A distance from an edge that is only the error of the coordinates.
_APPROACH = 0.6  # The share of the way to an edge that a Newton step, or a design, may go.
_SHRINK, _SHRINKINGS = 0.8, 150  # The factor on a step that goes too far, and the most in a row.
# A way in is sought among so many random points at each of these distances, in the coordinates.
_TRIES, _DISTANCES = 128, np.geomspace(0.1, 12.8, 8)
_CHUNK = 64  # Points that are tested together, since each has a margin for every series and time.
_NEVER_NEGATIVE = ("exp", "abs", "sqrt", "cosh", "factorial", "checked")


class Edge(NamedTuple):
    """One of a region's, seen from a point: what happens there, the way in, and how far it is."""

    text: str
    normal: Float[np.ndarray, " values"]
    distance: float


class Region:
    """That of a problem's unknowns. It is false if it has no edges, as for most models.

    It knows the conditions that do not depend on a path's counts. A rate that is negative in some
    states only is found by the likelihood, which then fails.
    """

    def __init__(self, problem: InferenceProblem) -> None:
        self.problem, self.conditions = problem, list[Condition]()
        if problem.wrt:
            self._derived = dict(followers(problem.setup, problem.unknowns.targets))
            self.conditions = list(self._open_conditions())

    def __bool__(self) -> bool:
        return bool(self.conditions)

    @functools.cached_property
    def _inputs(self) -> Inputs:
        return self.problem.inputs(self.problem.staged[0])

    @functools.cached_property
    def _fixed(self) -> dict[str, np.ndarray]:
        """The values at the guess, with the scalars as (cohorts, 1)."""
        inputs = self._inputs
        names = (*inputs.species, *inputs.parameters)
        return dict(inputs.arrays) | dict(zip(names, inputs.table.T[..., None], strict=True))

    @functools.cached_property
    def _times(self) -> Float[np.ndarray, "cohorts times"]:
        cohorts, stages = self.problem.staged
        last = cohorts.begin.copy()
        np.maximum.at(last, stages.cohort, np.where(stages.time < np.inf, stages.time, -np.inf))
        return np.linspace(cohorts.begin, last, _TIMES, axis=1)

    def _is_safe(self, node: Node) -> bool:
        """Whether an expression is plainly not negative, at any point and in any state."""
        problem, op, args = self.problem, node.op, node.args
        if op == "name" and node.value in problem.network.scope.counts:
            return True
        if op == "name" and node.value not in problem.network.structure.moving:
            if node.value in self._derived:
                return self._is_safe(self._derived[node.value])
            if own := self._lows.get(node.value):
                return min(own) >= 0
        read = set(leaves_in(node))
        if not node.drawn and read.isdisjoint(self._changing):
            return bool(np.all(evaluator(self._fixed, self._times)(node) >= 0))
        if op in ("+", "*", "/", "min"):
            return all(map(self._is_safe, args))
        if op == "piecewise":
            return all(map(self._is_safe, args[::2]))
        if op == "max":
            return any(map(self._is_safe, args))
        if op == "^":
            return self._is_safe(args[0]) or (args[1].op == "number" and args[1].value % 2 == 0)
        return op in _NEVER_NEGATIVE or is_boolean(node)

    @functools.cached_property
    def _changing(self) -> frozenset[str]:
        return self.problem.network.structure.moving | self.problem.moved

    @functools.cached_property
    def _lows(self) -> dict[str, list[float]]:
        """The least values of each fitted name."""
        coordinates, found = self.problem.coordinates, dict[str, list[float]]()
        lows = coordinates.low + coordinates.whole / 2
        for own, low in zip(self.problem.unknowns.each, lows, strict=True):
            found.setdefault(own.target, []).append(low)
        return found

    def _open_conditions(self) -> Iterator[Condition]:
        """Those that some point may break, each without the factors that cannot change its sign."""
        problem = self.problem
        counts = (
            Condition(node, f"the initial count of {name} is zero")
            for name, node in self._derived.items()
            if name in problem.network.species
        )
        for condition in problem.roles.conditions:
            if problem.moved.isdisjoint(leaves_in(condition.margin)):
                continue
            parts = [
                part if above else ex.divide(ex.ONE, part)
                for part, above in factors(condition.margin)
                if not self._is_safe(part)
            ]
            margin = ex.multiply(*parts)
            read = set(leaves_in(margin))
            known = not margin.drawn and read.isdisjoint(problem.network.structure.moving)
            if known and read & problem.moved and (condition.lasting or not margin.timed):
                yield condition._replace(margin=margin)
        yield from (own for own in counts if not self._is_safe(own.margin))

    def _entries(self, values: Float[np.ndarray, "points values"]) -> list[np.ndarray]:
        """Each margin, as (points, cohorts, times)."""
        inputs, named = self._inputs, dict(self._fixed)
        for name, column in zip(inputs.targets, inputs.columns.T, strict=True):
            named[name] = np.where(column[:, None] < 0, named[name], values[:, column, None])
        for name, node in self._derived.items():
            named[name] = evaluator(named, inputs.start)(node)
        evaluate, blank = evaluator(named, self._times), np.zeros((len(values), 1, 1))
        return [np.nan_to_num(evaluate(own.margin) + blank, nan=-1) for own in self.conditions]

    @functools.cached_property
    def _idle(self) -> list[np.ndarray]:
        """Where a margin is zero at every point, as when a dose is. That is no edge."""
        guess = self.problem.guess
        points = guess + np.random.default_rng(0).normal(size=(8, len(guess)))
        found = self._entries(self.problem.coordinates.real_values(points))
        return [(own == 0).all(0) for own in found]

    def _least(self, values: np.ndarray) -> Float[np.ndarray, "... conditions"]:
        rows, found = values.reshape(-1, values.shape[-1]), []
        for first in range(0, len(rows), _CHUNK):
            each = zip(self._entries(rows[first : first + _CHUNK]), self._idle, strict=True)
            found.append([np.where(idle, 1e300, own).min((1, 2)) for own, idle in each])
        return np.concatenate(found, 1).T.reshape(*values.shape[:-1], -1)

    def margins(self, points: np.ndarray) -> Float[np.ndarray, "... conditions"]:
        """The least margin of each condition, with counts not rounded."""
        return self._least(self.problem.coordinates.real_values(points))

    def holds(self, points: np.ndarray, rounded: bool = True) -> Bool[np.ndarray, "..."]:
        """Whether each point is in the region, with its counts `rounded` or not."""
        if not self or not points.size:
            return np.ones(points.shape[:-1], bool)
        coordinates = self.problem.coordinates
        values = coordinates.values(points) if rounded else coordinates.real_values(points)
        return np.asarray((self._least(values) >= 0).all(-1))

    def slopes(self, point: np.ndarray) -> Float[np.ndarray, "conditions values"]:
        """Those of the margins."""
        steps = _NUDGE * np.eye(len(point))
        return (self.margins(point + steps) - self.margins(point - steps)).T / (2 * _NUDGE)

    def edges(self, point: np.ndarray) -> list[Edge]:
        """The nearest first. Distances are in the coordinates, and to first order."""
        if not self:
            return []
        slopes, margins = self.slopes(point), self.margins(point)
        each = zip(self.conditions, slopes, np.linalg.norm(slopes, axis=1), margins, strict=True)
        found = [Edge(own.edge, s / size, m / size) for own, s, size, m in each if size > 0]
        return sorted(found, key=lambda edge: edge.distance)

    def nearest(self, point: np.ndarray, depth: float = _JUST_INSIDE) -> np.ndarray:
        """About the nearest point that is some way inside every edge, by Newton's method."""
        for _ in range(_NEWTON_STEPS):
            if not (near := [edge for edge in self.edges(point) if edge.distance < 0.9 * depth]):
                break
            normals, gaps = [edge.normal for edge in near], [depth - edge.distance for edge in near]
            point = point + np.linalg.lstsq(np.array(normals), np.array(gaps))[0].clip(-1, 1)
        return point

    def toward(self, inside: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """Some wanted points, each drawn back towards its point inside until it is well inside.

        It is so when a somewhat longer step would end in the region too.
        """
        for _ in range(_SHRINKINGS):
            clear = self.holds(wanted) & self.holds(inside + (wanted - inside) / _SHRINK)
            if clear.all():
                break
            wanted = np.where(clear[..., None], wanted, inside + _SHRINK * (wanted - inside))
        return wanted

    def steered(
        self, points: np.ndarray, steps: np.ndarray, scores: np.ndarray, metrics: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Newton steps in rows, bent to stay inside; and their scores, less what the edges bear.

        Each is the nearest step, in its metric, that goes only part of the way to any edge.
        """
        if not self:
            return steps, scores
        from scipy import optimize  # SciPy is slow to import.

        steps, scores = steps.copy(), scores.copy()
        for i, (point, metric) in enumerate(zip(points, metrics, strict=True)):
            if not (edges := self.edges(point)):
                continue
            normals = np.array([edge.normal for edge in edges])
            room = np.array([edge.distance - _JUST_INSIDE for edge in edges])
            excess = -normals @ steps[i] - _APPROACH * room
            pushes = np.linalg.solve(metric, normals.T)
            coupling = normals @ pushes
            root = np.linalg.cholesky(coupling + 1e-9 * np.diag(coupling.diagonal()))
            forces = optimize.nnls(root.T, np.linalg.solve(root, excess))[0]
            steps[i] += pushes @ forces
            scores[i] += forces @ normals
        return self.toward(points, points + steps) - points, scores

    def fitted(self, point: np.ndarray, axes: np.ndarray) -> np.ndarray:
        """The axes of an ellipsoid around a point, shortened across any edge that it nears."""
        for edge in self.edges(point):
            across = edge.normal @ axes
            share = _APPROACH * max(edge.distance, ON_EDGE) / np.linalg.norm(across)
            axes = axes - max(1 - share, 0) * np.outer(axes @ across, across) / (across @ across)
        return axes

    def entered(self, point: np.ndarray, held: np.ndarray | bool = False) -> np.ndarray | None:
        """The point if it is clear of the edges, or else one nearby; None if none is found.

        The coordinates that are `held` stay as they are.
        """
        if not self or (self.margins(point) > _ROUNDING * np.abs(self.slopes(point)).sum(1)).all():
            return point
        generator, coordinates = np.random.default_rng(0), self.problem.coordinates
        for distance in _DISTANCES:
            tried = point + distance * generator.normal(size=(_TRIES, len(point)))
            tried = np.where(coordinates.whole, coordinates.point(coordinates.values(tried)), tried)
            tried = np.where(held, point, tried)
            if len(found := tried[(self.margins(tried) > 0).all(1)]):
                return found[np.abs(found - found.mean(0)).sum(1).argmin()]
        return point if self.holds(point) else None


def from_inside(problem: InferenceProblem) -> InferenceProblem:
    """With a guess that is in its region, and off the edges, where data are seldom possible."""
    guess, region = problem.guess, Region(problem)
    if (point := region.entered(guess)) is None:
        raise InputError(
            f"No values of {', '.join(problem.wrt)} were found at which the model has a meaning. "
            f"They are all past where {region.conditions[region.margins(guess).argmin()].edge}. "
            "Give other guesses in parameters=, or wider bounds or priors."
        )
    return problem if point is guess else problem.at(problem.coordinates.values(point))
