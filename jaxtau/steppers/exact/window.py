"""A window of time, on which an exact method keeps one set of bounds over many jumps.

Thinning is exact for any window that is chosen from the path's past. So one lasts until it runs
out, or until it has had its share of idle steps, and what it wasted sets the length of the next.
Neither depends on the output times.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxtau.arrays import Lanes, just_after
from jaxtau.kernels import xla
from jaxtau.steppers.state import PathState

_FIRST = 0.5**0.5  # Irrational, so that no window ends just on a pole or a zero of a law.
# Unequal, so that lengths close in on a jump in a rate. With hardly an idle step, they grow faster.
_MUCH_LONGER, _LONGER, _SHORTER = 16.0, 4.0, 8.0
_LONGEST = 1e300


class Patience(NamedTuple):
    """A window may have `idle` steps, and one more for each `steps` steps of the window before.

    It was too long if over one of its own steps in `steps` was idle.
    """

    idle: int
    steps: int


class Window(NamedTuple):
    """One for each lane.

    Attributes:
        end: NaN if no window has a finite bound.
        limit: the count of the path's idle steps at which it is given up.
        ticks, idle: the path's counts when it began.
    """

    end: Lanes
    length: Lanes
    limit: Lanes
    ticks: Lanes
    idle: Lanes

    @classmethod
    def blank(cls, lanes: int) -> "Window":
        """That of paths that have not begun."""
        zero = jnp.zeros(lanes, jnp.int64)
        return cls(jnp.zeros(lanes), jnp.full(lanes, _FIRST), zero, zero, zero)

    def closed(self, now: Lanes, idle: Lanes) -> "Window":
        """One that has run out, since parameters may have changed. The next is as long."""
        return self._replace(end=now, length=self.length / _MUCH_LONGER, limit=idle + 1, idle=idle)

    def is_stale(self, now: Lanes, idle: Lanes) -> Lanes:
        """Whether no draw may be made from `now` with these bounds."""
        return (now >= self.end) | (idle >= self.limit)

    def renewed(
        self, state: PathState, stale: Lanes, ceiling: Lanes, patience: Patience
    ) -> "Window":
        """A new one from `due`, where this one is `stale`. `ceiling` is its bound on the rates."""
        now, ticks, idle = state.due, state.ticks, state.memory.idle
        shortest, spent = just_after(now) - now, idle >= self.limit
        steps, wasted = (v.astype(jnp.float64) for v in (ticks - self.ticks, idle - self.idle))
        wasteful = spent & (steps < wasted * patience.steps)
        factor = jnp.where(wasted > 1, _LONGER, _MUCH_LONGER)
        factor = jnp.where(wasteful, 1 / _SHORTER, jnp.where(spent, 1, factor))
        earned = jnp.where(wasteful, 0, steps / patience.steps).astype(jnp.int64)
        length = xla.stage(jnp.clip, self.length * factor, shortest, _LONGEST)
        hopeless = wasteful & (self.length <= shortest) & ~(ceiling < jnp.inf)
        end = jnp.where(hopeless, jnp.nan, now + length)
        new = Window(end, length, idle + patience.idle + earned, ticks, idle)
        return xla.stage(xla.where, stale, new, self)

    def wait(self, unit_wait: Lanes, ceiling: Lanes, lost: Lanes) -> Lanes:
        """The time to the next point of a Poisson process at the rate `ceiling`, plus `lost`.

        With no finite bound it is zero. That step is idle, and enough of them shorten the window.
        """
        return jnp.where(ceiling < jnp.inf, unit_wait / jnp.abs(ceiling), 0) + lost

    def holds(self, t: Lanes, wait: Lanes) -> Lanes:
        """Whether a wait from `t` ends within the window, so that a reaction may fire then."""
        return wait < self.end - t

    def due(self, t: Lanes, wait: Lanes) -> Lanes:
        """When a wait ends, or is cut off. NaN if either it or the end is."""
        left = self.end - t
        return jnp.where(wait >= left, self.end, t + jnp.where(wait < 0, 0, wait) + 0 * left)

    def lost(self, t: Lanes, wait: Lanes, due: Lanes) -> Lanes:
        """What rounding has dropped from a wait."""
        return jnp.where(self.holds(t, wait), wait - (due - t), 0)
