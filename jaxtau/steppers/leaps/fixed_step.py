"""What the fixed-step methods share: the mesh, Poisson firings, and clamping at zero."""

import abc
import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from jaxtau.arrays import Counts, Lanes, Rates, just_after, number_between
from jaxtau.kernels import xla
from jaxtau.kernels.chance.bursts import bursts_of
from jaxtau.kernels.chance.effects import Aftermath
from jaxtau.kernels.kernel import Kernel
from jaxtau.random.bits import LEAP_LAWS, Stream
from jaxtau.random.poisson import poisson
from jaxtau.random.variates import uniform
from jaxtau.steppers.base import Feature, Stepper
from jaxtau.steppers.clock import step_too_fine
from jaxtau.steppers.leaps.mesh import next_mesh_time
from jaxtau.steppers.leaps.stability import FIRST_ORDER, JUST_AT, own_slopes, relaxation
from jaxtau.steppers.state import RUNAWAY, PathState, StepContext, Tally, require_counts

_HARMLESS = 0.2  # An excess over the stability limit that has not yet amplified anything much.


def firings(stream: Stream, draw: Lanes, means: Rates, turn: Lanes | None = None) -> Rates:
    """Independent Poisson counts. Each number `draw` may be used once in a path."""
    return poisson(uniform(stream.block(draw, len(means), turn)), xla.stage(lambda: means + 0.0))


def leap_word(stream: Stream, draw: Lanes) -> Lanes:
    """The random bits for the laws of the firings with the number `draw`."""
    return stream.bits(LEAP_LAWS + draw)


def leap_by(
    context: StepContext, x: Counts, t: Lanes, fired: Rates, draw: Lanes, at: Counts | None = None
) -> tuple[Counts, Lanes | None]:
    """The counts after some `firings`, with their draws made at `x` or `at`; and any fault."""
    system = context.system
    after = system.kernel.leap(x, fired)
    if not (bursts := bursts_of(system.kernel)):
        return after, None
    sums, fault = bursts.sums(
        system, x if at is None else at, t, fired, leap_word(context.stream, draw)
    )
    if at is None:  # Otherwise the rates may come from counts that are not whole.
        fault = bursts.overdrawn(x, fired, sums, fault)
    return bursts.added(after, sums), fault


def first_fault(earlier: Lanes | None, later: Lanes | None) -> Lanes | None:
    """Of those from two parts of a leap."""
    return later if earlier is None or later is None else jnp.where(earlier == 0, later, earlier)


def clamp(x: Counts) -> tuple[Counts, Lanes]:
    """The counts with negative ones set to zero, and whether there were any."""
    return jnp.maximum(x, 0), xla.smallest(x) < 0


class Leap(NamedTuple):
    """Where a leap ended, whether it left the lattice on the way, Euler's firings, a fault."""

    x: Counts
    exited: Lanes
    fired: Rates | None = None
    fault: Lanes | None = None


class Faults(NamedTuple):
    """The memory of a fixed-step method.

    Attributes:
        exits, unstable: the leaps that went below zero, and those past the stability limit.
        excess: the sum of the shares by which its steps have been past that limit.
    """

    exits: Lanes
    unstable: Lanes
    excess: Lanes
    aftermath: Aftermath | None = None


@dataclasses.dataclass(frozen=True)
class FixedStep(Stepper):
    """A method that leaps along a uniform mesh, cut short at outputs, events and tables' rows.

    A subclass gives `leap`. Negative counts, unstable steps and aliased rates are reported for it.

    Attributes:
        step: the length of a leap.
        stability_limit: the largest step × relaxation rate that it can take, if there is one.
    """

    step: float
    follows_time = clamps = True
    stability_limit: ClassVar[float | None] = FIRST_ORDER
    shortest_step = property(lambda self: self.step)
    cost = 8.0
    _handles = frozenset(Feature) - {Feature.TIMED, Feature.DELAY}

    def __post_init__(self) -> None:
        self._set(step=number_between(self.step, f"The step of {type(self).__name__}"))

    @abc.abstractmethod
    def leap(
        self, context: StepContext, state: PathState, propensities: Rates, h: Lanes
    ) -> Counts | Leap:
        """The counts after a leap of length `h` from `state`, which has these `propensities`.

        A negative count is set to zero and counted as an exit. NaN fails the path.
        """

    def blank(self, kernel: Kernel, lanes: int) -> Faults:
        zero = jnp.zeros(lanes, jnp.int64)
        return Faults(zero, zero, jnp.zeros(lanes), Aftermath(zero) if bursts_of(kernel) else None)

    def init(self, context: StepContext, state: PathState) -> PathState:
        return state._replace(due=just_after(state.t))

    def advance(self, context: StepContext, state: PathState) -> PathState:
        return self.take(context, state)[0]

    def take(self, context: StepContext, state: PathState) -> tuple[PathState, Rates | None]:
        """`advance`, and the firings of each lane that moved."""
        context = context._replace(system=context.system.at(state.x))
        horizon = xla.stage(context.horizon, state.x)
        go = xla.stage_mask(jnp.less_equal, state.due, horizon)
        end = xla.stage(
            next_mesh_time,
            context.start,
            self.step,
            state.t,
            context.system.before_corner(state.t, horizon),
        )
        rates = context.system.propensities(state.x, state.t)
        sound = xla.stage_mask(lambda: xla.total(rates) < jnp.inf)
        leapt = self.leap(context, state, rates, jnp.where(go, end - state.t, 0))
        if not isinstance(leapt, Leap):
            require_counts(leapt, state.x, f"{type(self).__name__}.leap must return the counts")
            leapt = Leap(*clamp(leapt))
        x, exited, fired, fault = leapt
        if fault is not None:
            fault = jnp.where(go & sound, fault, state.memory.aftermath.fault)
            state = state._replace(memory=state.memory._replace(aftermath=Aftermath(fault)))
            sound &= fault == 0
        peak = xla.stage(xla.largest, x)
        moved = xla.stage_mask(lambda: go & sound & ~jnp.isnan(peak))
        due = jnp.where(moved & (peak <= RUNAWAY), just_after(end), jnp.nan)
        faults = self._judged(context, state, rates, end - state.t)
        after = PathState(
            x, end, due, state.ticks + 1, faults._replace(exits=faults.exits + exited)
        )
        return xla.where(moved, after, state)._replace(due=jnp.where(go, due, state.due)), fired

    def _judged(self, context: StepContext, state: PathState, rates: Rates, h: Lanes) -> Faults:
        system, faults, limit = context.system, state.memory, self.stability_limit
        if limit is None:
            return faults
        slopes = own_slopes(system, state.x, state.t, rates)
        over = xla.stage(lambda: h * relaxation(system.kernel, slopes, rates, limit) - 1)
        excess = faults.excess + jnp.maximum(over, 0)
        unstable = faults.unstable + ((over > JUST_AT) & (excess > _HARMLESS))
        return faults._replace(unstable=unstable, excess=excess)

    def tally(self, kernel: Kernel, state: PathState) -> Tally:
        return Tally(0, state.ticks, state.memory.exits, state.memory.unstable)

    def outruns_clock(
        self, context: StepContext, state: PathState, waiting: Lanes, now: Lanes
    ) -> Lanes:
        return step_too_fine(self.step, waiting, now)
