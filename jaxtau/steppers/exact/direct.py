"""Gillespie's direct method."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import PyTree

from jaxtau.arrays import Lanes, Rates
from jaxtau.expressions.intervals import Interval
from jaxtau.kernels import xla
from jaxtau.kernels.kernel import Kernel
from jaxtau.kernels.signals import signals_of
from jaxtau.random.variates import exponential_and_uniform
from jaxtau.steppers.exact.ahead import DrawingAhead
from jaxtau.steppers.exact.race import Pending, Racing, constant_step
from jaxtau.steppers.exact.selection import row_at, weighted_row
from jaxtau.steppers.exact.window import Window
from jaxtau.steppers.state import PathState, StepContext

# A window is given up when over one step in this many is idle, by a margin of a few idle steps.
_STEPS_AN_IDLE, _PATIENCE = 5, 40


def _wait_and_reaction(rates: Rates, unit_wait: Lanes, u: Lanes) -> tuple[Lanes, Lanes]:
    total, reaction = weighted_row(rates, u)
    # A total of -0.0 would put the next jump in the past, and 0 × inf is NaN.
    return unit_wait / jnp.abs(total + 0 * total), reaction


def direct_draw(rates: Rates, bits: Lanes) -> tuple[Lanes, Lanes]:
    """The wait for the next firing, NaN if a rate is not finite, and its reaction."""
    return _wait_and_reaction(rates, *exponential_and_uniform(bits))


class DirectRace(Racing):
    """The direct method inside other steppers, whose rates change between its steps."""

    def race(
        self, context: StepContext, rates: Rates, ticks: Lanes, clocks: PyTree, window: Lanes | None
    ) -> tuple[Lanes, Lanes, None]:
        return *direct_draw(rates, context.stream.bits(ticks)), None


@dataclasses.dataclass(frozen=True)
class Direct(DrawingAhead):
    """Gillespie's (1977) direct method: exact, and the fastest on small networks.

    The wait is exponential with rate a₀ = Σ a_j, and reaction j fires with probability a_j / a₀.
    If rates depend on time, an upper bound takes the place of a₀, and with the probability that is
    left over nothing fires (Voliotis et al. 2016).

    References:
        Gillespie (1977), "Exact stochastic simulation of coupled chemical reactions", Journal of
            Physical Chemistry 81, 2340–2361.
        Voliotis, Thomas, Grima and Bowsher (2016), "Stochastic simulation of biomolecular networks
            in dynamic environments", PLOS Computational Biology 12, e1004923.
    """

    def blank(self, kernel: Kernel, lanes: int) -> Pending:
        if not kernel.timed:
            return super().blank(kernel, lanes)
        rows = jnp.zeros((len(signals_of(kernel)), lanes))
        return (
            super()
            .blank(kernel, lanes)
            ._replace(window=Window.blank(lanes), own=Interval(rows, rows))
        )

    def advance(self, context: StepContext, state: PathState) -> PathState:
        if context.system.kernel.timed:
            return super().advance(context, state)
        return DirectRace().advance(context, state)  # It draws last, which suits many lanes.

    def draws(self, context: StepContext, ticks: Lanes) -> tuple[Lanes, Lanes]:
        return exponential_and_uniform(context.stream.bits(ticks))

    def waste(self, state: PathState) -> Lanes:
        return _STEPS_AN_IDLE * state.memory.idle - state.ticks

    def renew(self, context: StepContext, state: PathState) -> PathState:
        if (stale := self.stale(state)) is None:
            return state
        system, now = context.system, state.due

        def renewed(old: tuple[Window, Interval]) -> tuple[Window, Interval]:
            window = old[0].renewed(now, self.waste(state), _PATIENCE)
            signals = xla.stage(signals_of(system.kernel).between, system, now, window.end)
            return window, xla.where(stale, signals, old[1])

        window, bounds = xla.if_any(stale, renewed, (state.memory.window, state.memory.own))
        return state._replace(memory=state.memory._replace(window=window, own=bounds))

    def step(
        self, context: StepContext, state: PathState, draws: tuple[Lanes, Lanes], go: Lanes
    ) -> PathState:
        if context.system.kernel.timed:
            return _thinned_step(context, state, draws, go)

        def race(rates: Rates, ticks: Lanes) -> tuple[Lanes, Lanes, None]:
            return *xla.stage(_wait_and_reaction, rates, *draws), None

        return constant_step(context.system, state, lambda: go, race)


def _thinned_step(
    context: StepContext, state: PathState, draws: tuple[Lanes, Lanes], go: Lanes
) -> PathState:
    system, memory, (unit_wait, u) = context.system, state.memory, draws
    signals, none, window = signals_of(system.kernel), system.kernel.reactions, memory.window
    x = system.kernel.fire(state.x, xla.stage(lambda: jnp.where(go, memory.reaction, none)))
    t, ticks, idle = xla.stage(
        lambda: (
            jnp.where(go, state.due, state.t),
            state.ticks + go,
            memory.idle + (go & (memory.reaction == none)),
        )
    )
    ceiling = xla.stage(signals.ceiling, system, x, memory.own)
    trial = window.next_trial(t, unit_wait, ceiling, memory.lost)
    due = xla.stage(lambda: jnp.where(go, trial.due, state.due))
    raw = signals.rates(system, x, xla.stage(signals.at, system, due))
    rates = jnp.where(raw >= 0, raw, jnp.nan)
    rates = rates if system.kernel.unrolled else xla.stage(lambda: rates + 0.0)
    total, row = row_at(rates, lambda _: u * ceiling)
    reaction = jnp.where(trial.open & (u * ceiling < total) & (total < jnp.inf), row, none)
    # A bad rate fails the path at the next step, which comes only if it gets as far as `due`.
    lost = jnp.where(total < jnp.inf, trial.lost, jnp.nan)
    reaction, lost, limit = xla.where(
        go, (reaction, lost, trial.limit), (memory.reaction, memory.lost, window.limit)
    )
    drawn = Pending(reaction, lost, idle, memory.own, window._replace(limit=limit))
    return PathState(x, t, due, ticks, drawn)
