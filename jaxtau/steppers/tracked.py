"""The accumulator of firings R_j and integrated propensities ∫ a_j dt.

Control variates, likelihood-ratio gradients and bridges all read it. R_j − ∫ a_j dt has mean zero.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxtau.arrays import Lanes
from jaxtau.kernels import xla
from jaxtau.kernels.kernel import Kernel, System
from jaxtau.kernels.terms import Terms
from jaxtau.random.bits import QUADRATURE_DRAWS
from jaxtau.random.variates import uniform
from jaxtau.steppers.base import Stepper
from jaxtau.steppers.exact.jumps import firing_word
from jaxtau.steppers.state import PathState, StepContext, Tally


def typical_time(context: StepContext, state: PathState, end: Lanes, part: int = 0) -> Lanes:
    """A time at which a rate, times the interval from `state.t` to `end`, is its integral.

    For rates that vary it is drawn uniformly, which is right on average given the path. Each `part`
    has its own draw, so that a product of two integrals is right on average too.
    """
    if not context.system.kernel.timed:
        return state.t
    u = uniform(context.stream.bits(QUADRATURE_DRAWS + 2 * state.ticks + part))
    return xla.stage(lambda: state.t + u * (end - state.t))


class Ledger(NamedTuple):
    """The memory of the stepper inside, and the sums so far.

    Attributes:
        jumps: for each term f of reaction j, the sum of f / a_j over its firings. Then come
            the scores of the firings' draws, which have no integrals and are measured with zeros.
        integrals: ∫ f dt for each term, and then for each watched one.
    """

    inner: PyTree
    jumps: Array
    integrals: Array


@dataclasses.dataclass(frozen=True)
class Tracked(Stepper):
    """The paths of an exact or Euler stepper. It measures the rows of a `Ledger`, then its own.

    `watched` holds the terms of another network, with the same species and parameters, to integrate
    along these paths. Its derivative rows are followed by their products, f f′ / a_j, for each pair
    that belongs to one reaction.
    """

    inner: Any
    terms: Terms
    watched: Terms | None = None
    structural = ("terms", "watched")

    exact = property(lambda self: self.inner.exact)
    idle_ticks = property(lambda self: self.inner.idle_ticks)
    follows_time = property(lambda self: self.inner.follows_time)
    sparse = property(lambda self: self.inner.sparse)
    cost = property(lambda self: 1.5 * self.inner.cost)
    _handles = property(lambda self: self.inner._handles)
    fusable = property(lambda self: self.terms.fusable and self.inner.fusable)

    def __repr__(self) -> str:
        return repr(self.inner)

    def _integrals(self) -> int:
        watched = self.watched and len(self.watched.owners) + len(products(self.watched)[0])
        return len(self.terms.owners) + (watched or 0)

    def measures(self) -> int:
        own = len(self.terms.owners) + self._integrals() + 2 * len(self.terms.scores)
        return own + self.inner.measures()

    def blank(self, kernel: Kernel, lanes: int) -> Ledger:
        jumps = len(self.terms.owners) + len(self.terms.scores)
        sums = (jnp.zeros((rows, lanes)) for rows in (jumps, self._integrals()))
        return Ledger(self.inner.blank(kernel, lanes), *sums)

    def init(self, context: StepContext, state: PathState) -> PathState:
        inner = self.inner.init(context, _inside(state))
        return inner._replace(memory=state.memory._replace(inner=inner.memory))

    def _integrated(self, context: StepContext, state: PathState, end: Lanes) -> Array:
        """The integrals, carried on to `end` at the present counts."""
        system, x = context.system, state.x
        first, second = (
            typical_time(context, state, end, part) if self.exact else state.t for part in (0, 1)
        )
        rows = [system.propensities(x, first)]
        if self.terms.places.size:
            rows.append(self.terms.slopes(system, x, second)[0])
        if self.watched:
            rows += _watch(self.watched, system, x, first)
        span = end - state.t
        return state.memory.integrals + jnp.where(span > 0, jnp.concatenate(rows) * span, 0)

    def advance(self, context: StepContext, state: PathState) -> PathState:
        before, owners = _inside(state), self.terms.owners
        if self.exact:
            after = self.inner.advance(context, before)
            # A tick that thinning rejects is counted as idle.
            fires = (after.ticks > before.ticks) & (after.memory.idle == before.memory.idle)
            reaction = xla.stage(lambda: jnp.where(fires, before.memory.reaction, -1))
            fired, when = jnp.where(reaction == owners[:, None], 1.0, 0.0), after.t
        else:
            after, firings = self.inner.take(context, before)
            fired = jnp.where(after.ticks > before.ticks, xla.take(firings, owners), 0)
            when = state.t
        if self.terms.places.size:
            slopes, rates = self.terms.slopes(context.system, state.x, when)
            plain, scaled = fired[: -len(rates)], fired[-len(rates) :]
            fired = jnp.concatenate([plain, jnp.where(scaled > 0, scaled * slopes / rates, 0)])
        if self.terms.scores:
            none = context.system.kernel.reactions
            row = jnp.where(reaction < 0, none, reaction) if self.exact else state.ticks * 0 + none
            word = firing_word(context, state)
            scores = self.terms.firing_scores(context.system, state.x, when, row, word)
            fired = jnp.concatenate([fired, scores])
        integrals = self._integrated(context, state, after.t)
        return after._replace(memory=Ledger(after.memory, state.memory.jumps + fired, integrals))

    def interrupt(self, context: StepContext, state: PathState, now: Lanes) -> PathState:
        integrals = self._integrated(context, state, now)
        inner = self.inner.interrupt(context, _inside(state), now)
        return inner._replace(memory=state.memory._replace(inner=inner.memory, integrals=integrals))

    def measure(self, context: StepContext, state: PathState, now: Lanes) -> Array:
        jumps, integrals = state.memory.jumps, self._integrated(context, state, now)
        inner = [self.inner.measure(context, _inside(state), now)] if self.inner.measures() else []
        if not (n := len(self.terms.scores)):
            return jnp.concatenate([jumps, integrals, *inner])
        scores = jumps[-n:] + self.terms.held_scores(context.system, len(now))
        return jnp.concatenate([jumps[:-n], scores, integrals, jnp.zeros_like(scores), *inner])

    def outruns_clock(
        self, context: StepContext, state: PathState, waiting: Lanes, now: Lanes
    ) -> Lanes:
        return self.inner.outruns_clock(context, _inside(state), waiting, now)

    def steps_spent(self, state: PathState) -> Lanes:
        return self.inner.steps_spent(_inside(state))

    def tally(self, kernel: Kernel, state: PathState) -> Tally:
        return self.inner.tally(kernel, _inside(state))


def products(terms: Terms) -> tuple[np.ndarray, ...]:
    """The ordered pairs of derivative rows that belong to one reaction."""
    return np.nonzero(terms.places[0][:, None] == terms.places[0])


def _watch(terms: Terms, own: System, x: Array, t: Lanes) -> list[Array]:
    system = terms.kernel.bind(own.parameters, own.arrays)
    if not terms.places.size:
        return [system.propensities(x, t)]
    slopes, rates = xla.stage(terms.slopes, system, x, t)
    left, right = (rows.astype(np.int32) for rows in products(terms))
    relative = jnp.where(rates > 0, slopes / rates, 0)
    return [system.propensities(x, t), slopes, xla.take(slopes, left) * xla.take(relative, right)]


def _inside(state: PathState) -> PathState:
    return state._replace(memory=state.memory.inner)
