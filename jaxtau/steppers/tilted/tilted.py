"""Exact paths at tilted rates, each with its likelihood ratio.

If h(x, t) is the chance of an event from a state, paths at the rates a_j h(x + ν_j, t) / h(x, t)
all reach it, with one likelihood ratio (Doob's transform). A rough h gives ratios that vary, and no
bias: the factors are fixed before each wait begins, and the ratio is that of the rates which ran.

Where rates depend on time it is their upper bounds that are tilted, and thinning goes on as usual.
So the ratio needs no integral over time.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, PyTree

from jaxtau.arrays import AnyArray, Counts, Lanes, Rates, Scalar
from jaxtau.expressions.nodes import Node
from jaxtau.kernels import xla
from jaxtau.kernels.kernel import Kernel, System
from jaxtau.random.bits import PATH_LOT
from jaxtau.random.variates import log_of, uniform
from jaxtau.steppers.base import Note, no_note, repeat
from jaxtau.steppers.exact.direct import direct_draw
from jaxtau.steppers.exact.race import Pending, Racing
from jaxtau.steppers.state import PathState, StepContext
from jaxtau.steppers.tilted.committor import Committor, chance_of

_STRONG = 8.5  # A firing that was tilted by more than this changes h enough to renew the factors.
# No rate is raised past this factor, plus so many firings in a cell. A reaction that was sure to
# fire at once would hide all the paths on which it fires later.
_MOST_FACTOR, _MOST_FIRINGS = 8.0, 4.0
_FEW_ROWS = 32
_TINY = 1e-300


class Neighbours(NamedTuple):
    """What to evaluate in order to know h at a state, and after each reaction.

    Attributes:
        points: the coordinates after each of the `reactions`, and last at the state itself.
        reactions: the kernel's rows of those that change a coordinate.
        stops: a row, and both the stop condition and the quantity after that reaction.
    """

    points: tuple[tuple[Node, ...], ...] = ()
    reactions: tuple[int, ...] = ()
    stops: tuple[tuple[int, Node, Node], ...] = ()

    @property
    def nodes(self) -> tuple[Node, ...]:
        """The points, coordinate by coordinate, and then the conditions and the quantities."""
        points = (node for own in zip(*self.points, strict=True) for node in own)
        return (*points, *(own[1] for own in self.stops), *(own[2] for own in self.stops))


@functools.lru_cache(maxsize=64)
def _can_fuse(neighbours: Neighbours) -> bool:
    return xla.can_fuse(*neighbours.nodes)


class _Weight(NamedTuple):
    """A path's tilt, and its likelihood ratio up to its last jump: `ratio` × exp(`log`).

    Attributes:
        lot: a uniform variate, which says whether the path runs at the network's own rates.
        most: the rate that makes `_MOST_FIRINGS` in this cell.
        excess, pending: by how much the total rate is raised until the next jump, and that jump's
            own ratio.
        wait: the time until then.
        steps, time: how many of each are left before the factors are renewed.
    """

    lot: Lanes
    factors: Rates
    most: Lanes
    log: Lanes
    ratio: Lanes
    excess: Lanes
    pending: Lanes
    wait: Lanes
    cell: Lanes
    steps: Lanes
    time: Lanes


def _by_rows(function: Callable[..., Array], *tables: AnyArray) -> Rates:
    """A few rows are each stored apart, since XLA does not vectorise across a concatenation."""
    if len(tables[0]) > _FEW_ROWS or not len(tables[0]):
        return xla.stage(function, *tables)
    rows = xla.stage(lambda: list(map(function, *tables)))
    return jnp.concatenate([row[None] for row in rows])


def _picked(rates: Rates, reaction: Lanes) -> Lanes:
    if len(rates) > _FEW_ROWS or not len(rates):
        return xla.pick(rates, reaction)
    return functools.reduce(
        lambda found, j: jnp.where(reaction == j, rates[j], found), range(1, len(rates)), rates[0]
    )


def _with(state: PathState, weight: _Weight) -> PathState:
    return state._replace(memory=state.memory._replace(own=weight))


def _is_stale(state: PathState) -> Lanes:
    return (state.memory.own.steps <= 0) | (state.memory.own.time <= 0)


@dataclasses.dataclass(frozen=True)
class Tilted(Racing):
    """The direct method at tilted rates. It measures the logarithm of the likelihood ratio.

    Attributes:
        cell: the committor's at which paths begin.
        tilting: whether to tilt by the committor.
        least: the least rate of each reaction that can fire at all, so that rare ones do.
        stretch: the most steps for which the factors are kept.
        usual, size: a path that stops with the quantity g has h = |g − usual| / size.
        plain: the chance that a path runs at the network's own rates. It still measures the ratio
            that it would have had if the tilt had made it.
    """

    committor: Committor
    cell: int
    tilting: bool
    least: Float[AnyArray, " reactions"]
    stretch: int
    usual: float
    size: float
    neighbours: Neighbours
    plain: float = 0.0
    structural = ("neighbours",)
    couplable = False
    pauses = True
    cost = 1.5
    fusable = property(lambda self: _can_fuse(self.neighbours))

    def __repr__(self) -> str:
        return "Direct(), tilted"

    def measures(self) -> int:
        return 1

    def blank(self, kernel: Kernel, lanes: int) -> Pending:
        zero, one = jnp.zeros(lanes), jnp.ones(lanes)
        factors, cell = jnp.ones((kernel.reactions, lanes)), jnp.full(lanes, self.cell, jnp.int32)
        weight = _Weight(zero, factors, zero, zero, one, zero, one, zero, cell, zero, one)
        return super().blank(kernel, lanes)._replace(own=weight)

    def init(self, context: StepContext, state: PathState) -> PathState:
        lot = uniform(context.stream.bits(PATH_LOT + jnp.zeros_like(state.ticks)))
        return super().init(context, _with(state, state.memory.own._replace(lot=lot)))

    def interrupt(self, context: StepContext, state: PathState, now: Lanes) -> PathState:
        own, zero = state.memory.own, jnp.zeros_like(now)
        own = own._replace(wait=now - state.t, pending=zero + 1, steps=zero, time=zero + 1)
        return _with(state, own)._replace(t=now)

    def measure(self, context: StepContext, state: PathState, now: Lanes) -> Array:
        own = state.memory.own
        return (own.log + _log(own.ratio) + own.excess * (now - state.t))[None]

    def race(
        self, context: StepContext, rates: Rates, ticks: Lanes, clocks: PyTree, window: Lanes | None
    ) -> tuple[Lanes, Lanes, Any]:
        def tilted(rate: Array, factor: Array, least: Array) -> Array:
            # Comparisons, since a minimum would spend as much again on looking for NaN.
            wanted, most = rate * factor, _MOST_FACTOR * rate + clocks.most
            capped = jnp.where(wanted > most, most, wanted)
            return jnp.where((capped < least) & (rate > 0), least, capped)

        def chosen(rate: Array, tilted: Array) -> Array:
            return jnp.where(clocks.lot < self.plain, rate, tilted)

        raised = _by_rows(tilted, rates, clocks.factors, self.least[:, None])
        wait, reaction = direct_draw(_by_rows(chosen, rates, raised), context.stream.bits(ticks))
        wait, reaction = xla.stage(lambda: (wait + 0.0, reaction + 0))
        limit = clocks.time if window is None else jnp.minimum(clocks.time, window)
        fires, passed = wait < limit, jnp.minimum(wait, limit)
        pending = xla.stage(
            lambda: jnp.where(fires, _picked(rates, reaction) / _picked(raised, reaction), 1)
        )
        strong = (pending > _STRONG) | (pending < 1 / _STRONG)
        weight = clocks._replace(
            log=clocks.log + clocks.excess * clocks.wait,
            ratio=clocks.ratio * clocks.pending,
            excess=xla.total(raised) - xla.total(rates),
            pending=pending,
            wait=passed,
            steps=jnp.where(strong, 0, clocks.steps - 1),
            time=clocks.time - passed,
        )
        # At the end of a cell nothing fires, and the wait is drawn afresh.
        return jnp.minimum(wait, clocks.time), jnp.where(fires, reaction, len(rates)), weight

    def _factors(self, system: System, x: Counts, t: Lanes, cell: Lanes) -> Rates:
        (points, movers, stops), floor = self.neighbours, self.committor.floor
        rows = xla.stage(system.evaluate, system.kernel.formulas_of(self.neighbours.nodes), x, t)
        raw = rows[: len(points) * len(points[0])].reshape(-1, len(points), len(t))
        along = xla.stage(lambda: xla.total(raw[:, None] * self.committor.axes.T[..., None, None]))
        lines = xla.stage(lambda: self.committor.lines(cell, along, jnp))
        *moved, here = xla.stage(lambda: floor + chance_of(xla.total(lines), jnp))
        known = dict(zip(movers, moved, strict=True))
        after = [known.get(j, here) for j in range(system.kernel.reactions)]
        for k, (j, *_) in enumerate(stops, len(points) * len(raw)):
            worth = jnp.abs(rows[k + len(stops)] - self.usual) / self.size
            after[j] = jnp.where(rows[k] != 0, floor + jnp.where(worth < 1, worth, 1), after[j])
        return jnp.concatenate([row[None] for row in after]) / here

    def _renewed(self, context: StepContext, state: PathState) -> PathState:
        """With new factors, for the state that the pending jump leads to, where they are due."""
        # Only where a step is sure to follow, so that nothing depends on the lengths of blocks.
        due = xla.stage_mask(lambda: _is_stale(state) & (state.due <= context.horizon(state.x)))

        def renew(own: _Weight) -> _Weight:
            ends, kernel = self.committor.ends, context.system.kernel
            cell = xla.stage(lambda: jnp.minimum(own.cell + (own.time <= 0), len(ends) - 1))
            factors = own.factors
            if self.neighbours.points:
                x = kernel.fire(state.x, state.memory.reaction)
                factors = xla.seldom(
                    jnp.asarray(self.tilting),
                    lambda _: self._factors(context.system, x, state.due, cell),
                    jnp.ones_like(factors),
                )
                factors = jnp.where(self.tilting, factors, 1)
            later = jnp.maximum(cell, 1)
            new = own._replace(
                factors=factors,
                most=_MOST_FIRINGS / (xla.take(ends, later) - xla.take(ends, later - 1)),
                log=own.log + _log(own.ratio),
                ratio=jnp.ones_like(own.ratio),
                cell=cell,
                steps=jnp.full_like(own.steps, self.stretch),
                time=jnp.maximum(xla.take(ends, cell) - state.due, 0),
            )
            return xla.where(due, new, own)

        return _with(state, xla.seldom(due, renew, state.memory.own))

    def _step(self, context: StepContext, state: PathState) -> PathState:
        horizon = xla.stage(lambda: jnp.where(_is_stale(state), -jnp.inf, context.horizon(state.x)))
        return super().advance(context._replace(horizon=lambda _: horizon), state)

    def advance(self, context: StepContext, state: PathState) -> PathState:
        return self._step(context, self._renewed(context, state))

    def take_steps(
        self,
        context: StepContext,
        state: PathState,
        steps: Scalar | int,
        note: Note = no_note,
        log: PyTree = None,
    ) -> tuple[PathState, PyTree]:
        step, length = functools.partial(self._step, context), jnp.minimum(steps, self.stretch)

        def stretch(_: Scalar, carry: tuple[PathState, PyTree]) -> tuple[PathState, PyTree]:
            return repeat(step, self._renewed(context, carry[0]), length, note, carry[1])

        return lax.fori_loop(0, steps // jnp.maximum(length, 1), stretch, (state, log))


def _log(ratio: Lanes) -> Lanes:
    return log_of(jnp.maximum(ratio, _TINY))
