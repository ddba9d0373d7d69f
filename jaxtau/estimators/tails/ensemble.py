"""Weighted paths that move together from cell to cell of a grid, and are resampled in between.

A path of weight w that is given q copies on average passes on w / q to each. So every weighted sum
keeps its mean, however q is chosen (Huber and Kim 1996; Del Moral and Garnier 2005).

References:
    Huber and Kim (1996), "Weighted-ensemble Brownian dynamics simulations for protein association
        reactions", Biophysical Journal 70, 97–110.
    Del Moral and Garnier (2005), "Genealogical particle analysis of rare events", Annals of Applied
        Probability 15, 2496–2534.
"""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxtau.arrays import AnyArray
from jaxtau.engine.batches import run_batches
from jaxtau.engine.chunks import Chunk
from jaxtau.engine.outputs import require_sound
from jaxtau.engine.request import Request
from jaxtau.estimators.levels.simulated import require_finite
from jaxtau.estimators.tails.target import States, Target
from jaxtau.expressions import nodes as ex
from jaxtau.memory import require_memory
from jaxtau.random.bits import Seeds
from jaxtau.steppers.exact.tilted import Tilted

Paths: TypeAlias = Float[np.ndarray, " paths"]
Points: TypeAlias = Float[np.ndarray, "coordinates paths"]
Families: TypeAlias = Int[np.ndarray, " paths"]
_NOTHING = 1e-200  # A weight whose product with a chance would underflow.
_MOST_JOINT = 4  # Coordinates whose diagonals are explored.
_WIDEST = 30  # The range of a coordinate, in deviations, past which that sets its scale.
_COPIES = 6  # Of the states, while they are moved and resampled.
_GRADES = 4  # To a unit of a logarithm or a deviation. Small whole numbers sort fastest.
_LEVEL = 1.0  # The log of the factor in probability from one level of a coordinate to the next.
_ROUTE = 1e-2  # The least share of the event's paths for which a level gets its full number.
_EXPLORING = 0.2  # The share of paths that are placed as if the committor were not known.


class Moved(NamedTuple):
    """Paths at some times.

    Attributes:
        log: that of the tilt's likelihood ratio at the last; −inf if the path failed.
        end_time: when it met the stop condition or failed; infinite if it did neither.
    """

    states: Float[np.ndarray, "times names paths"]
    log: Paths
    end_time: Paths
    steps: Paths


class Step(NamedTuple):
    """What the paths of an ensemble did in one cell.

    Attributes:
        weights: as the cell began.
        ratio: the likelihood ratio of this cell.
        lineage: the log of that which the tilt alone gives the whole path, up to the cell's end.
        going: the paths that go on. The others have a `worth`: the quantity less its usual value.
    """

    before: Points
    after: Points
    weights: Paths
    families: Families
    ratio: Paths
    lineage: Paths
    going: Bool[np.ndarray, " paths"]
    stopped: Bool[np.ndarray, " paths"]
    worth: Paths
    steps: float

    @property
    def gains(self) -> Paths:
        """What each path adds to its family's estimate."""
        return self.weights * self.ratio * self.worth


def request_of(target: Target, stepper: Tilted, seed: int, times: np.ndarray) -> Request:
    """Paths from the start. All that a target simulates has this form, and so compiles once."""
    reads = tuple(map(ex.name, target.problem.network.structure.species))
    reads += target.problem.quantities.nodes
    return target.problem.request(stepper, seed, times=times, reads=reads)


def move(request: Request, strict: bool) -> Moved:
    """Run a request. Unless it is `strict`, a path that fails is dropped."""

    def digest(chunk: Chunk) -> tuple[AnyArray, ...]:
        if strict:
            require_sound(request, chunk)
        outcome, logs = chunk.outcome, chunk.extras[:, -1, -1]
        states = np.concatenate([chunk.counts, chunk.extras[..., :-1]], -1).transpose(1, 2, 0)
        logs = np.where(outcome.status > 0, -np.inf, logs)
        return states, logs, outcome.end_time.copy(), outcome.exact_steps.copy()

    parts = zip(*run_batches(request, digest), strict=True)
    return Moved._make(np.concatenate(part, -1) for part in parts)


def _evened(mass: Paths, ranks: list[Families], direct: int, least: float) -> Paths:
    """Shares that even out each coordinate's levels, down to those with the `least` of a mass.

    A level holds the values with about the same mass beyond them, so no scale matters. The first
    `direct` coordinates get half of the paths to themselves.
    """
    mass, shares = mass / mass.sum(), np.zeros_like(mass)
    for k, rank in enumerate(ranks):
        own = np.bincount(rank, mass)
        below, above = np.cumsum(own), np.cumsum(own[::-1])[::-1]
        depth = -np.log(np.minimum(below, above).clip(_NOTHING, 1)) // _LEVEL
        level = 2 * depth.astype(int) + (below < above)
        totals = np.bincount(level, own)
        each = 1 / np.maximum(totals, least)
        shares += (each * (1 / len(ranks) + (k < direct) / direct) / (each @ totals))[level][rank]
    return shares * mass


def _ranks(values: Paths) -> Families:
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
    return np.floor(signs * (_GRADES / np.where(scale > 0, scale, 1)) @ centred)


def _resampled(
    shares: Paths, families: Families, size: int, generator: np.random.Generator
) -> tuple[Int[np.ndarray, " copies"], Paths]:
    """Systematically, `size` copies for each family: their parents, and those parents' q."""
    last = np.flatnonzero(np.append(families[1:] != families[:-1], True))
    rank = np.repeat(np.arange(len(last)), np.diff(last, prepend=-1))
    expected = shares * (size / np.bincount(rank, shares))[rank]
    sums = np.cumsum(expected)
    within = np.minimum(sums - np.append(0, sums[last[:-1]])[rank], size)
    within[last] = size
    reached = np.minimum(np.floor(within + generator.random(len(last))[rank]), size) + size * rank
    parents = np.repeat(np.arange(len(shares)), np.diff(reached, prepend=0).astype(int))
    return parents, expected[parents]


@dataclasses.dataclass(frozen=True, eq=False)
class Ensemble:
    """Independent families of `size` paths each. The weights in a family add up to 1 on average.

    Attributes:
        grid: the ends of the cells.
        depth: the least probability of a level that is explored.
        limit: for a pilot, the steps in a cell after which a path is dropped, as one that fails is.
            With none, a failure is an error.
    """

    target: Target
    stepper: Tilted
    grid: Float[np.ndarray, " cells"]
    size: int
    depth: float
    limit: int | None = None

    def _shares(self, cell: int, points: Points, weights: Paths) -> Paths:
        """Some paths go to every level down to the `depth`, and the others where the event's do."""
        direct, committor = len(self.target.layers[0]), self.stepper.committor
        diagonals = _diagonals(points[: min(direct, _MOST_JOINT)], weights)
        ranks, direct = list(map(_ranks, (*diagonals, *points))), direct + len(diagonals)
        if not committor.floor:  # Nothing has been learnt.
            return _evened(weights, ranks, direct, self.depth)
        # The committor is a coordinate too, for an event that lies between the others.
        chance = committor(cell, points)
        ranks, direct = [_ranks(np.floor(_GRADES * np.log(chance))), *ranks], direct + 1
        exploring = _evened(weights, ranks, direct, self.depth)
        hopeful = _evened(weights * chance, ranks, direct, _ROUTE)
        return _EXPLORING * exploring + (1 - _EXPLORING) * hopeful

    def _moved(self, cell: int, states: States | None, paths: int, seed: int) -> Moved:
        target, stepper = self.target, dataclasses.replace(self.stepper, cell=cell)
        times = self.grid[cell : cell + 1]
        request = request_of(target, stepper, seed, times)
        if states is None:  # The start is an output too, since it may be drawn.
            request = dataclasses.replace(request, times=np.append(target.problem.start, times))
        else:
            setup = request.setup.replace(
                network=target.resumed, values=target.values(states), start=self.grid[cell - 1]
            )
            request = dataclasses.replace(request, setup=setup)
        limit = min(self.limit or request.max_steps, request.max_steps)
        moved = move(dataclasses.replace(request, paths=paths, max_steps=limit), not self.limit)
        if states is None or len(states) == moved.states.shape[1]:
            return moved
        # A parameter that was drawn at the start is no longer recorded.
        structure, whole = target.resumed.structure, states.copy()
        recorded = (*structure.species, *structure.assigned_parameters)
        whole[list(map(target.names.index, recorded))] = moved.states[-1]
        return moved._replace(states=whole[None])

    def steps(self, families: int, seed: int) -> Iterator[Step]:
        """Run some families, until the grid ends or no path is left."""
        target, seeds, problem = self.target, Seeds(seed), self.target.problem
        size = _COPIES * 8 * families * self.size * len(target.names)
        require_memory(size, "The paths of a rare event", "Use method=MonteCarlo().")
        generator = np.random.default_rng(seeds.spawn())
        owner = np.repeat(np.arange(families), self.size)
        weights, states, before = np.full(len(owner), 1 / self.size), None, None
        (lineage, busy), plain = np.zeros((2, len(owner))), self.stepper.plain
        for cell, end in enumerate(self.grid):
            # The busiest paths go first, so that the lanes finish together.
            order = np.argsort(-busy.astype(np.int16), kind="stable")
            given: States | None = None if states is None else states[:, order]
            moved, back = self._moved(cell, given, len(owner), seeds.spawn()), np.empty_like(order)
            back[order] = np.arange(len(order))
            moved = Moved._make(field[..., back] for field in moved)
            before = target.points(moved.states[0], problem.start) if before is None else before
            with np.errstate(over="ignore"):
                ratio = 1 / (plain + (1 - plain) * np.exp(-moved.log))
            states, worth = moved.states[-1], np.zeros(len(owner))
            stopped = moved.end_time < np.inf
            going = ~stopped & (cell + 1 < len(self.grid))
            if (done := ~going & (ratio > 0)).any():
                values = target.read(problem.quantities.nodes, states[:, done], self.grid[-1])
                require_finite(values, problem.quantities, problem.times)
                worth[done] = values[0] - target.usual
            after, work = target.points(states, end), float(moved.steps.sum())
            lineage = lineage + moved.log
            yield Step(before, after, weights, owner, ratio, lineage, going, stopped, worth, work)
            weights = weights * ratio
            if not len(alive := np.flatnonzero(going & (weights > _NOTHING))):
                return
            shares = self._shares(cell + 1, after[:, alive], weights[alive])
            parents, copies = _resampled(shares, owner[alive], self.size, generator)
            kept = alive[parents]
            weights, owner, lineage = weights[kept] / copies, owner[kept], lineage[kept]
            states, before, busy = (
                states[:, kept],
                after[:, kept],
                np.log1p(moved.steps[kept]) * _GRADES,
            )
