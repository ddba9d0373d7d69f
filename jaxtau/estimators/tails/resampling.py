"""Which of an ensemble's paths are copied, and how often."""

import itertools
from typing import TypeAlias

import numpy as np
from jaxtyping import Float, Int

Paths: TypeAlias = Float[np.ndarray, " paths"]
Points: TypeAlias = Float[np.ndarray, "coordinates paths"]
Owners: TypeAlias = Int[np.ndarray, " paths"]

NOTHING = 1e-200  # A weight whose product with a chance would underflow.
_MOST_JOINT = 4  # Coordinates whose diagonals are explored.
_WIDEST = 30  # The range of a coordinate, in deviations, past which that sets its scale.
GRADES = 4  # To a unit of a logarithm or a deviation. Small whole numbers sort fastest.
_BAND = 1.0  # The log of the factor in probability from one band of a coordinate to the next.
_ROUTE = 1e-2  # The least share of the event's paths for which a band gets its full number.
_EXPLORING = 0.2  # The share of paths that are placed as if the committor were not known.


def _evened(mass: Paths, ranks: list[np.ndarray], direct: int, least: float) -> Paths:
    """Shares that even out each coordinate's bands, down to those with the `least` of a mass.

    A band holds the values with about the same mass beyond them, so no scale matters. The first
    `direct` coordinates get half of the paths to themselves.
    """
    mass, shares = mass / mass.sum(), np.zeros_like(mass)
    for k, rank in enumerate(ranks):
        own = np.bincount(rank, mass)
        below, above = np.cumsum(own), np.cumsum(own[::-1])[::-1]
        depth = -np.log(np.minimum(below, above).clip(NOTHING, 1)) // _BAND
        band = 2 * depth.astype(int) + (below < above)
        totals = np.bincount(band, own)
        each = 1 / np.maximum(totals, least)
        shares += (each * (1 / len(ranks) + (k < direct) / direct) / (each @ totals))[band][rank]
    return shares * mass


def _ranks(values: Paths) -> Int[np.ndarray, " paths"]:
    """Numbers from zero in the same order, equal for equal values."""
    shifted = values - values.min()
    if shifted.max() < len(values) and np.all((whole := shifted.astype(int)) == shifted):
        return whole  # Counts need no sorting.
    return np.unique(values, return_inverse=True)[1]


def _diagonals(points: Points, weights: Paths) -> Points:
    """The sums of some coordinates with each choice of signs, in parts of a standard deviation.

    An event that needs several to be extreme at once is on none of their own axes.
    """
    if len(points) < 2:
        return points[:0]
    shares = weights / weights.sum()
    centred = points - (points @ shares)[:, None]
    # A coordinate that is nearly always the same has a range, though hardly a deviation.
    scale = np.maximum(np.sqrt(centred**2 @ shares), np.ptp(points, axis=1) / _WIDEST)
    signs = np.array([(1, *own) for own in itertools.product((1, -1), repeat=len(points) - 1)])
    return np.floor(signs * (GRADES / np.where(scale > 0, scale, 1)) @ centred)


def shares_of(
    points: Points, weights: Paths, chance: Paths | None, direct: int, depth: float
) -> Paths:
    """Some copies go to every band down to a probability of `depth`, and most towards the event.

    `chance` is the committor at each point, if it is known.
    """
    diagonals = _diagonals(points[: min(direct, _MOST_JOINT)], weights)
    ranks, direct = list(map(_ranks, (*diagonals, *points))), direct + len(diagonals)
    if chance is None:
        return _evened(weights, ranks, direct, depth)
    # The committor is a coordinate too, for an event that lies between the others.
    ranks, direct = [_ranks(np.floor(GRADES * np.log(chance))), *ranks], direct + 1
    exploring = _evened(weights, ranks, direct, depth)
    hopeful = _evened(weights * chance, ranks, direct, _ROUTE)
    return _EXPLORING * exploring + (1 - _EXPLORING) * hopeful


def resampled(
    shares: Paths, replicas: Owners, size: int, generator: np.random.Generator
) -> tuple[Int[np.ndarray, " copies"], Paths]:
    """Systematically, `size` copies for each replica: their parents, and those parents' q."""
    last = np.flatnonzero(np.append(replicas[1:] != replicas[:-1], True))
    rank = np.repeat(np.arange(len(last)), np.diff(last, prepend=-1))
    expected = shares * (size / np.bincount(rank, shares))[rank]
    sums = np.cumsum(expected)
    within = np.minimum(sums - np.append(0, sums[last[:-1]])[rank], size)
    within[last] = size
    reached = np.minimum(np.floor(within + generator.random(len(last))[rank]), size) + size * rank
    parents = np.repeat(np.arange(len(shares)), np.diff(reached, prepend=0).astype(int))
    return parents, expected[parents]
