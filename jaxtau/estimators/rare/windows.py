"""Rare outcomes in the middle of a law, as in `0.5 < u and u < 0.500001`.

The comparisons that read a draw cut its range into pieces. A grid that closes in on each cut shows
a piece however narrow it is.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from jaxtau.arrays import Named
from jaxtau.expressions import nodes as ex
from jaxtau.expressions.laws.draws import draws_in, with_draws
from jaxtau.expressions.laws.moments import typical
from jaxtau.expressions.laws.tails import quantile
from jaxtau.expressions.nodes import Node
from jaxtau.expressions.operations import COMPARISONS, evaluator

_GRID = 1025  # Quantiles at which the comparisons are first read.
_FINER, _ZOOMS = 33, 10  # Each finer grid has so many points, and spans two gaps of the last.
_MOST_CUTS = 16  # Of one comparison.
_VALUE = "‹drawn value›"


def _closing_in(margin: Callable[[np.ndarray], np.ndarray], grid: np.ndarray) -> list[np.ndarray]:
    """Finer and finer grids, around the points at which a margin is nearest to zero."""
    sizes, found = margin(grid), []
    dips = np.flatnonzero((sizes[1:-1] < sizes[:-2]) & (sizes[1:-1] <= sizes[2:])) + 1
    for k in dips[:_MOST_CUTS]:
        finer = grid
        for _ in range(_ZOOMS):
            finer = np.linspace(finer[max(k - 1, 0)], finer[min(k + 1, len(finer) - 1)], _FINER)
            found.append(finer)
            k = margin(finer).argmin()
    return found


def windows_in(
    nodes: Sequence[Node],
    draw: Node,
    arguments: Sequence[np.ndarray],
    rare: float,
    named: Named,
    t: float,
) -> Iterator[tuple[float, float]]:
    """A value in each inner piece of a continuous draw's range that is `rare`, and its chance."""
    parts = (part for node in nodes for part in ex.walk(node) if part.op in COMPARISONS)
    reading = (part for part in parts if draw in draws_in(part))
    tests = dict.fromkeys(typical(with_draws(p, {draw: ex.name(_VALUE)})) for p in reading)
    if not tests:
        return

    def values(levels: np.ndarray) -> np.ndarray:
        return quantile(draw.value[0], arguments, 1, levels, np.array(-np.inf))

    def read(node: Node, levels: np.ndarray) -> np.ndarray:
        return evaluator({**named, _VALUE: values(levels)}, np.float64(t))(node) + 0 * levels

    grids = [(np.arange(_GRID) + 0.5) / _GRID]
    for left, right in (test.args for test in tests):
        margin = Node("abs", ex.add(left, ex.negate(right)))
        grids += _closing_in(lambda levels: read(margin, levels), grids[0])  # noqa: B023
    levels = np.unique(np.concatenate(grids))
    truths = np.array([read(test, levels) for test in tests])
    cuts = np.flatnonzero(np.diff(truths).any(0))
    for before, last in itertools.pairwise(cuts):
        if (chance := levels[last + 1] - levels[before]) < rare:
            yield float(values(levels[(before + last + 1) // 2])), float(chance)
