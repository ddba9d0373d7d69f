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
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxtau.arrays import AnyArray
from jaxtau.engine.batches import run_batches
from jaxtau.engine.chunks import Chunk
from jaxtau.engine.outputs import require_sound
from jaxtau.engine.request import Request
from jaxtau.estimators.levels.simulated import require_finite
from jaxtau.estimators.tails.resampling import (
    GRADES,
    NOTHING,
    Owners,
    Paths,
    Points,
    resampled,
    shares_of,
)
from jaxtau.estimators.tails.target import States, TailProblem
from jaxtau.expressions import nodes as ex
from jaxtau.memory import require_memory
from jaxtau.random.bits import Seeds
from jaxtau.steppers.tilted.tilted import Tilted

_COPIES = 6  # Of the states, while they are moved and resampled.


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


class Crossing(NamedTuple):
    """What the paths of an ensemble did in one cell.

    Attributes:
        weights: as the cell began.
        ratio: the likelihood ratio of this cell.
        lineage: the log of that which the tilt alone gives the whole path, up to the cell's end.
        stopped: the paths that met the stop condition, or failed.
        going: the paths that go on. The others have a `worth`: the quantity less its usual value.
    """

    before: Points
    after: Points
    weights: Paths
    replicas: Owners
    ratio: Paths
    lineage: Paths
    going: Bool[np.ndarray, " paths"]
    stopped: Bool[np.ndarray, " paths"]
    worth: Paths
    steps: float

    @property
    def gains(self) -> Paths:
        """What each path adds to its replica's estimate."""
        return self.weights * self.ratio * self.worth


def request_of(target: TailProblem, stepper: Tilted, seed: int, times: np.ndarray) -> Request:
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


@dataclasses.dataclass(frozen=True, eq=False)
class Ensemble:
    """Independent replicas of `size` paths each. The weights in a replica add up to 1 on average.

    Attributes:
        grid: the ends of the cells.
        depth: the least probability of a band that is explored.
        limit: for a pilot, the steps in a cell after which a path is dropped, as one that fails is.
            With none, a failure is an error.
    """

    target: TailProblem
    stepper: Tilted
    grid: Float[np.ndarray, " cells"]
    size: int
    depth: float
    limit: int | None = None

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

    def steps(self, replicas: int, seed: int) -> Iterator[Crossing]:
        """Run some replicas, until the grid ends or no path is left."""
        target, seeds, problem = self.target, Seeds(seed), self.target.problem
        size = _COPIES * 8 * replicas * self.size * len(target.names)
        require_memory(size, "The paths of a rare event", "Use method=MonteCarlo().")
        generator = np.random.default_rng(seeds.spawn())
        owner = np.repeat(np.arange(replicas), self.size)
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
            yield Crossing(
                before, after, weights, owner, ratio, lineage, going, stopped, worth, work
            )
            weights = weights * ratio
            if not len(alive := np.flatnonzero(going & (weights > NOTHING))):
                return
            points, committor = after[:, alive], self.stepper.committor
            chance = committor(cell + 1, points) if committor.floor else None  # Once it is learnt.
            shares = shares_of(points, weights[alive], chance, len(target.layers[0]), self.depth)
            parents, copies = resampled(shares, owner[alive], self.size, generator)
            kept = alive[parents]
            weights, owner, lineage = weights[kept] / copies, owner[kept], lineage[kept]
            states, before = states[:, kept], after[:, kept]
            busy = GRADES * np.log1p(moved.steps[kept])
