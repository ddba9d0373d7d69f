"""The maximum of a likelihood by any method, checked against the bounds that were inferred."""

import dataclasses
import warnings
from collections.abc import Container
from typing import NamedTuple

import numpy as np

from jaxtau.errors import JaxtauError, LostProcessError
from jaxtau.expressions import nodes as ex
from jaxtau.expressions.operations import COMPARISONS
from jaxtau.inference.likelihoods.particles import ParticleFilter
from jaxtau.inference.methods import Likelihood
from jaxtau.inference.optimum import Optimum, covariance_of, unmeasured
from jaxtau.inference.parameters.unknowns import Unknown, bounded
from jaxtau.inference.problem import InferenceProblem
from jaxtau.inference.region import ON_EDGE, Edge, Region, from_inside

# How far past a bound values are tried, in distances of the guess from it.
_PAST = 1.0, 0.1, 0.01
_HIGHER = 0.005  # A gain in log-likelihood, besides its errors: a tenth of a standard error's.
_MOST_TIMES = 32  # That are tried for a switch, each between two rows.
_MOST_RESTARTS = 8
_NEAR = 0.5  # Standard errors from an edge, within which a noisy search cannot tell that it is off.
_STOPPED = 0.1  # In the coordinates. A search that fails so near to an edge has been stopped by it.
_STIFF = 1e3  # The curvature across an edge that holds a point, as a multiple of the greatest.


class Searched(NamedTuple):
    """What a search has found.

    Attributes:
        problem: with the bounds that it ended with.
        freed: the values that were taken past an inferred bound, since they fit better there.
        edges: those of the region on which the optimum lies.
    """

    problem: InferenceProblem
    optimum: Optimum
    freed: tuple[str, ...]
    edges: list[Edge]


def _whole(problem: InferenceProblem, method: Likelihood, found: Optimum) -> Optimum:
    """With the counts rounded, and the other values at their best given those."""
    coordinates, whole, region = problem.coordinates, problem.coordinates.whole, Region(problem)
    point = np.where(whole, coordinates.point(coordinates.values(found.point)), found.point)
    information = np.nan_to_num(found.information.mean(0))
    pull = information[~whole][:, whole] @ (point - found.point)[whole]
    point[~whole] -= (np.linalg.pinv(information[~whole][:, ~whole]) @ pull).clip(-1, 1)
    if not region.holds(point):
        moved = region.entered(point, np.asarray(whole))
        point = region.toward(problem.guess, point) if moved is None else moved
    held = problem.at(coordinates.values(point), np.flatnonzero(whole).tolist())
    if isinstance(method, ParticleFilter) or whole.all():
        return found._replace(point=point, likelihood=method.evaluate(held))
    again = method.maximise(held)
    point[~whole] = again.point
    return found._replace(point=point, likelihood=again.likelihood)


def _least_at(problem: InferenceProblem, method: Likelihood, values: np.ndarray) -> float:
    """The log-likelihood at some values, less its error."""
    try:
        with warnings.catch_warnings(action="ignore"):  # They are not about the estimate.
            there = method.evaluate(problem.at(values, range(len(values))))
    except LostProcessError:
        raise
    except JaxtauError:  # The model has no meaning there after all.
        return -np.inf
    return there.value - there.error


def _higher_past(
    problem: InferenceProblem, method: Likelihood, found: Optimum, k: int
) -> float | None:
    """A value of unknown `k`, past the bound that it is nearest to, that fits better."""
    unknowns, values = problem.unknowns, problem.coordinates.values(found.point)
    ends = np.array([problem.coordinates.low[k], problem.coordinates.high[k]])
    if np.isinf(end := ends[np.abs(ends - values[k]).argmin()]):
        return None
    for share in _PAST:
        values[k] = end - share * (unknowns.guesses[k] - end)
        if problem.roles.forbids(unknowns.each[k].target, unknowns.beside(k, values[None]))[0]:
            continue
        top = found.likelihood.value + found.likelihood.error + _HIGHER
        if _least_at(problem, method, values) > top:
            return float(values[k])
    return None


def _times_a_switch(problem: InferenceProblem) -> set[str]:
    """The names that a law or a trigger compares with the time."""
    structure = problem.network.structure
    nodes = [*(law.factor for law in structure.laws), *(rule.trigger for rule in structure.events)]
    parts = (part for node in nodes if node.timed for part in ex.walk(node))
    return set(ex.names_in(*(part for part in parts if part.timed and part.op in COMPARISONS)))


def _higher_at_another_time(
    problem: InferenceProblem, method: Likelihood, found: Optimum
) -> np.ndarray | None:
    """Values that fit better, with a switch moved to between two other rows.

    The likelihood has a corner wherever a switch passes a row, and may have a peak between any two.
    """
    names, coordinates = _times_a_switch(problem), problem.coordinates
    rows = np.union1d(problem.start, problem.data.times[problem.data.times < np.inf])
    middles = (rows[:-1] + rows[1:]) / 2
    best, top = None, found.likelihood.value + found.likelihood.error + _HIGHER
    for k in (k for k, own in enumerate(problem.unknowns.each) if own.target in names):
        times = middles[(coordinates.low[k] < middles) & (middles < coordinates.high[k])]
        for time in times[:: len(times) // _MOST_TIMES + 1] if not coordinates.whole[k] else ():
            values = coordinates.values(found.point)
            values[k] = time
            if (level := _least_at(problem, method, values)) > top:
                best, top = values, level
    return best


def _highest(problem: InferenceProblem, method: Likelihood) -> tuple[InferenceProblem, Optimum]:
    """A peak that no other time of a switch betters, and the problem whose guess led to it."""
    found = method.maximise(problem)
    for _ in range(_MOST_RESTARTS):
        if (values := _higher_at_another_time(problem, method, found)) is None:
            return problem, found
        problem = problem.at(values)
        found = method.maximise(problem)
    fault = "a switch kept fitting better at another time. Try guesses from profile()"
    return problem, found._replace(fault="; ".join(filter(None, [found.fault, fault])))


def _pressed(problem: InferenceProblem, found: Optimum) -> list[Edge]:
    """The edges on which an optimum lies, as far as its search can tell."""
    covariance, _ = covariance_of(found.information)
    failed = bool(found.fault) or unmeasured(found.information).any()

    def reach(edge: Edge) -> float:
        noise = _NEAR * (edge.normal @ covariance @ edge.normal) ** 0.5
        return max(ON_EDGE, noise * bool(found.likelihood.error), _STOPPED * failed)

    return [edge for edge in Region(problem).edges(found.point) if edge.distance < reach(edge)]


def searched(problem: InferenceProblem, method: Likelihood, given: Container[Unknown]) -> Searched:
    """The estimate. The bounds of the unknowns that are not `given` are only inferred.

    One that has run to such a bound is tried past it. If it fits better there, it is freed and the
    search goes on; unless a rate reads it with a count, and so might be negative in other states.
    """
    freed = list[str]()
    while True:
        problem, found = _highest(from_inside(problem), method)
        unknowns = problem.unknowns
        loose = covariance_of(found.information)[1] & ~problem.coordinates.whole
        better = {
            k: value
            for k in np.flatnonzero(loose).tolist()
            if unknowns.each[k] not in given
            and (value := _higher_past(problem, method, found, k)) is not None
        }
        free = [k for k in better if not problem.roles.meets_counts(unknowns.each[k].target)]
        if not free:
            break
        k, values = free[0], problem.coordinates.values(found.point)
        bounds = np.column_stack(problem.coordinates[:2])
        bounds[k, int(better[k] > values[k])] = np.sign(better[k] - values[k]) * np.inf
        values[k] = better[k]
        freed.append(problem.wrt[k])
        wider = bounded(problem.roles, list(unknowns.each), bounds.tolist(), values.tolist())
        problem = problem.seeking(wider).at(values)
    if better:
        names = ", ".join(problem.wrt[k] for k in better)
        fault = (
            f"the likelihood is higher past the usual bound of {names}, where a rate may be "
            "negative at some counts. Say in bounds= whether that is allowed"
        )
        found = found._replace(fault="; ".join(filter(None, [found.fault, fault])))
    if problem.coordinates.whole.any():
        if isinstance(method, ParticleFilter) and found.particles:
            method = dataclasses.replace(method, particles=found.particles)
        found = _whole(problem, method, found)
    if edges := _pressed(problem, found):
        information = np.nan_to_num(found.information, posinf=0, neginf=0)
        normals = np.array([edge.normal for edge in edges])
        stiffness = _STIFF * (np.abs(information.mean(0)).max() + 1) * normals.T @ normals
        found = found._replace(information=information + stiffness)
    return Searched(problem, found, tuple(freed), edges)
