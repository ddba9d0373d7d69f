"""Anderson's modified next reaction method."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp

from jaxtau.arrays import Lanes, Rates
from jaxtau.kernels import xla
from jaxtau.kernels.kernel import Kernel
from jaxtau.random.variates import exponential
from jaxtau.steppers.exact.race import Pending, Racing
from jaxtau.steppers.exact.selection import earliest
from jaxtau.steppers.state import PathState, StepContext


class Clocks(NamedTuple):
    """For each reaction's Poisson process: the time to its next point, and the points drawn."""

    remaining: Rates
    drawn: Rates


@dataclasses.dataclass(frozen=True)
class NextReaction(Racing):
    """The modified next reaction method (Anderson 2007): exact, with one draw a jump.

    Reaction j fires at the points of its own unit Poisson process, run at the internal time
    ∫ a_j dt. Those points depend only on the seed, the path and j, so runs with one seed and
    nearby parameters stay close: they have common reaction paths.

    References:
        Anderson (2007), "A modified next reaction method for simulating chemical systems with time
            dependent propensities and delays", Journal of Chemical Physics 127, 214107.
    """

    cost = 2.0

    def blank(self, kernel: Kernel, lanes: int) -> Pending:
        shape = (kernel.reactions, lanes)
        clocks = Clocks(jnp.zeros(shape), jnp.zeros(shape, jnp.int64))
        return super().blank(kernel, lanes)._replace(own=clocks)

    def init(self, context: StepContext, state: PathState) -> PathState:
        # The clocks have run on to a jump that an event has now cancelled. They are memoryless, so
        # drawing them afresh is exact.
        drawn = state.memory.own.drawn
        clocks = Clocks(exponential(context.stream.block(drawn, len(drawn))), drawn + 1)
        return super().init(context, state._replace(memory=state.memory._replace(own=clocks)))

    def race(
        self, context: StepContext, rates: Rates, ticks: Lanes, clocks: Clocks, window: Lanes | None
    ) -> tuple[Lanes, Lanes, Clocks]:
        wait, reaction = earliest(clocks.remaining, rates)
        rung = jnp.arange(len(rates))[:, None] == reaction
        elapsed = wait
        if window is not None:
            rung, elapsed = rung & (wait < window), jnp.minimum(wait, window)
        draw = xla.stage(lambda: xla.pick(clocks.drawn, reaction) * len(rates) + reaction)
        fresh = exponential(context.stream.bits(draw))
        remaining = jnp.where(rung, fresh, jnp.maximum(clocks.remaining - rates * elapsed, 0))
        return wait, reaction, Clocks(remaining, clocks.drawn + rung)
