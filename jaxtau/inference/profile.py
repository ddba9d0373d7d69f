"""The profile likelihood of one fitted value."""

import dataclasses
import statistics
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxtau.arrays import Number, Seed
from jaxtau.errors import InputError, SimulationError, warn
from jaxtau.inference.filtering.passes import Filters
from jaxtau.inference.filtering.search import maximised
from jaxtau.inference.likelihoods.particles import ParticleFilter
from jaxtau.inference.methods import Likelihood
from jaxtau.inference.optimum import LogLikelihood
from jaxtau.inference.problem import InferenceProblem
from jaxtau.inference.region import Region
from jaxtau.model.network import Network
from jaxtau.progress import Progress
from jaxtau.results.entries import Attribute, Coordinate, Variable
from jaxtau.results.plots import Axes, Names, drawable, gap_note, label_of, literal, one_axes
from jaxtau.results.reports import Report, ReportTable, convergence_note, heading
from jaxtau.results.result import Result, declare_result

_STRIDE = 0.7  # Between points, in the root of the deviance, which is in standard errors at first.
_LONGEST, _REACH, _MOST_POINTS = 2.0, 12.0, 14  # A step and the whole way, in log θ; on each side.
# Where the model's range ends: the share of the way there that a step goes, the least step, and the
# halvings that find it.
_TO_EDGE, _AT_EDGE, _BISECTIONS = 0.7, 1e-3, 24
_HIGHER = 0.1  # A point so far above the fit, besides their errors, shows that it missed the peak.


@declare_result("method", "name", "converged")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Profile(Result):
    """The greatest log-likelihood at each of some values of one fitted name.

    Attributes:
        name, estimate: what was varied, and its fitted value.
        values, log_likelihood: the points of the curve.
        interval: the values that the likelihood-ratio test accepts at the `confidence`. On a side
            where the likelihood never falls that far, it ends with the value's range, which may be
            infinite.
        log_likelihood_error: each point's 95% Monte Carlo half-width.
        converged: false if a point is higher than the fit, or the likelihood failed on the way.
    """

    network: Network
    method: Likelihood
    name: str
    converged: bool
    estimate: float
    interval: tuple[float, float]
    confidence: float
    values: Float[np.ndarray, " points"]
    log_likelihood: Float[np.ndarray, " points"]
    log_likelihood_error: Float[np.ndarray, " points"]
    seed: Seed
    start: Number
    _values: dict[str, Any]

    _entries = (
        Coordinate("values", ("value",)),
        Variable("log_likelihood", ("value",)),
        Variable("log_likelihood_error", ("value",)),
        Variable("interval", ("end",), load=lambda ends, _: tuple(ends.tolist())),
        Attribute("name", str, "parameter"),
        Attribute("estimate", float),
        Attribute("confidence", float),
        Attribute("converged", bool),
    )

    def _finding(self) -> str:
        low, high = self.interval
        interval = f"{100 * self.confidence:g}% interval {low:.5g} to {high:.5g}"
        return f"{self.name} = {self.estimate:.5g}, {interval}"

    def __repr__(self) -> str:
        return f"<Profile: {self._finding()}{', not converged' * (not self.converged)}>"

    def _report(self) -> Report:
        rows = [
            (f"{v:.5g}", level) for v, level in zip(self.values, self.log_likelihood, strict=True)
        ]
        table = ReportTable([self.name, "log-likelihood"], rows)
        return [heading(self, "a profile"), self._finding(), table, convergence_note(self)]

    def _plot(self, names: Names, *, kind: str | None = None, ax: Axes | None = None) -> Axes:
        ax, heights = one_axes(ax), drawable(self.log_likelihood)
        level = np.fmax.reduce(heights) - _root(self.confidence) ** 2 / 2
        ax.errorbar(self.values, heights, drawable(self.log_likelihood_error), fmt="o-", ms=4)
        ax.axhline(level, color="grey", ls="--", lw=1)
        ax.axvspan(*np.clip(self.interval, self.values[0], self.values[-1]), alpha=0.15, lw=0)
        ax.set_xscale("log" if 0 < 30 * self.values[0] < self.values[-1] else "linear")
        ax.set(xlabel=label_of(self.name), ylabel=f"profile log-likelihood{gap_note(heights)}")
        ax.set_title(
            literal(self._finding() + ", not converged" * (not self.converged)), fontsize=10
        )
        return ax


def _root(confidence: float) -> float:
    return statistics.NormalDist().inv_cdf((1 + confidence) / 2)


def _best(
    problem: InferenceProblem, method: Likelihood, values: np.ndarray, k: int
) -> tuple[LogLikelihood, np.ndarray]:
    """With value `k` held, from a start near the others' best."""
    held, values = problem.at(values, [k]), values.copy()
    if not held.wrt:
        return method.evaluate(held), values
    if isinstance(method, ParticleFilter):  # Iterated filtering would only lose that start.
        found = maximised(Filters(held, method.stepper), method._chosen, 0)
    else:
        found = method.maximise(held)
    values[np.arange(len(values)) != k] = held.coordinates.values(found.point)
    return found.likelihood, values


def _last_inside(
    region: Region, inside: np.ndarray, outside: np.ndarray, held: np.ndarray
) -> float:
    """The furthest that the `held` coordinate can go between two points, by bisection."""
    for _ in range(_BISECTIONS):
        if (middle := region.entered((inside + outside) / 2, held)) is None:
            outside = (inside + outside) / 2
        else:
            inside = middle
    return float(inside[held][0])


def _crossing(points: list[float], drops: list[float], root: float, noisy: bool) -> float:
    """Where the root of the deviance first reaches a value, by the last three points up to it.

    If they are `noisy`, two do better.
    """
    roots = np.sqrt(2 * np.maximum(drops, 0))
    end = int(np.argmax(roots >= root))
    if roots[end] == np.inf:
        return (points[end - 1] + points[end]) / 2
    curved = not noisy and end > 1 and roots[end - 2] < roots[end - 1] - 0.1
    near = slice(end - 1 - curved, end + 1)
    found = np.polyval(np.polyfit(roots[near], points[near], len(roots[near]) - 1), root)
    return float(np.median([found, *points[end - 1 : end + 1]]))


def profile_of(
    problem: InferenceProblem,
    method: Likelihood,
    k: int,
    covariance: np.ndarray,
    confidence: float,
    show: bool | None,
) -> Profile:
    """That of unknown `k`, outward from the problem's values on each side."""
    coordinates, peak, root = problem.coordinates, problem.unknowns.guesses, _root(confidence)
    own, slopes = coordinates.pick([k]), coordinates.slopes(problem.guess)
    covariance = np.nan_to_num(covariance / np.outer(slopes, slopes))
    first: LogLikelihood = method.evaluate(problem.at(peak, range(len(peak))))
    found, ends, faults = {peak[k]: first}, [], []
    region, held = Region(problem), np.arange(len(peak)) == k
    with Progress(None, show, "points") as bar:
        for side in (-1, 1):
            step = min(_STRIDE * covariance[k, k] ** 0.5 or _STRIDE, _LONGEST)
            point, along = (
                problem.guess,
                covariance[k] / covariance[k, k] if covariance[k, k] else np.eye(len(peak))[k],
            )
            points, drops, limit = [point[k]], [0.0], side * 1e3
            while (
                drops[-1] < root**2 / 2
                and len(points) < _MOST_POINTS
                and abs(point[k] - points[0]) < _REACH
            ):
                values, last = (
                    coordinates.values(point + side * step * along),
                    coordinates.values(point)[k],
                )
                values[k] += side * (own.whole[0] and values[k] == last)
                if not own.low[0] < values[k] < own.high[0]:
                    break
                if (inside := region.entered(wanted := coordinates.point(values), held)) is None:
                    limit = _last_inside(region, point, wanted, held)
                    if (step := _TO_EDGE * abs(limit - point[k])) < _AT_EDGE or abs(
                        values[k] - last
                    ) == own.whole[0]:
                        break
                    continue
                values = np.where(held | (inside is wanted), values, coordinates.values(inside))
                try:
                    found[values[k]], values = _best(problem, method, values, k)
                except (SimulationError, InputError) as error:
                    faults.append(f"At {values[k]:.5g}, where the interval is cut off: {error}")
                    found[values[k]] = LogLikelihood(-np.inf, 0.0)
                moved = coordinates.point(values)
                along, point = ((moved - point) / (moved - point)[k]).clip(-3, 3), moved
                points.append(point[k])
                drops.append(first.value - found[values[k]].value)
                gain = np.diff(np.sqrt(2 * np.maximum(drops[-2:], 0)))[0]
                step = min(step * np.clip(_STRIDE / max(gain, 1e-9), 0.5, 2), _LONGEST)
                bar.tick()
            crossed = drops[-1] >= root**2 / 2
            end = _crossing(points, drops, root, first.error > 0) if crossed else limit
            ends.append(float(own.real_values(np.array([end]))[0]))
    low, high = sorted(ends)
    values = np.array(sorted(v for v in found if found[v].value > -np.inf))
    levels, errors = np.array([found[value] for value in values]).T
    if (levels - errors).max() > first.value + first.error + _HIGHER:
        faults.append(
            f"It is higher at {values[levels.argmax()]:.5g} than at the fit. Fit again from there."
        )
    if faults:
        warn(f"The profile of {problem.wrt[k]!r} is not reliable. {' '.join(faults)}")
    return Profile(
        network=problem.network,
        method=method,
        name=problem.wrt[k],
        converged=not faults,
        estimate=float(peak[k]),
        interval=(float(np.ceil(low) + 0), float(np.floor(high))) if own.whole[0] else (low, high),
        confidence=confidence,
        values=values,
        log_likelihood=levels,
        log_likelihood_error=errors,
        seed=problem.setup.seed,  # type: ignore[arg-type]
        start=problem.start,
        _values=problem.values(problem.guess).named,
    )
