"""A window of time, on which an exact method keeps one set of bounds over many jumps.

Thinning is exact for any window that is chosen from the path's past. So one lasts until it runs
out, and the next is longer, or until it has wasted too many steps, and the next is shorter. Neither
depends on the output times.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxtau.arrays import Lanes, just_after
from jaxtau.kernels import xla

UNBOUNDED = np.iinfo(np.int64).min  # The `limit` of a window on which a rate has no finite bound.
_FIRST = 0.5**0.5  # Irrational, so that no window ends just on a pole or a zero of a law.
_LONGER, _SHORTER = 4.0, 8.0  # Unequal, so that lengths close in on a jump in a rate.
_LONGEST = 1e300


class Window(NamedTuple):
    """One for each lane.

    Attributes:
        end: NaN if no window has a finite bound.
        limit: the waste, by the method's own count, past which it is given up.
    """

    end: Lanes
    length: Lanes
    limit: Lanes

    @classmethod
    def blank(cls, lanes: int) -> "Window":
        """That of paths that have not begun."""
        return cls(jnp.zeros(lanes), jnp.full(lanes, _FIRST), jnp.zeros(lanes, jnp.int64))

    def closed(self, now: Lanes) -> "Window":
        """One that has run out, since parameters may have changed. The next is as long."""
        never = jnp.full_like(self.limit, np.iinfo(np.int64).max)
        return self._replace(end=now, length=self.length / _LONGER, limit=never)

    def is_stale(self, now: Lanes, waste: Lanes) -> Lanes:
        """Whether no draw may be made from `now` with these bounds."""
        return (now >= self.end) | (waste > self.limit)

    def renewed(self, now: Lanes, waste: Lanes, patience: int) -> "Window":
        """A new one from `now` where this one is stale. It may add `patience` to the waste."""
        shortest = just_after(now) - now
        hopeless = (self.limit == UNBOUNDED) & (self.length <= shortest)
        length = jnp.where(waste > self.limit, self.length / _SHORTER, self.length * _LONGER)
        length = xla.stage(jnp.clip, length, shortest, _LONGEST)
        end = xla.stage(jnp.add, now, length)
        new = Window(jnp.where(hopeless, jnp.nan, end), length, waste + patience)
        return xla.where(xla.stage_mask(self.is_stale, now, waste), new, self)

    def next_trial(self, t: Lanes, unit_wait: Lanes, ceiling: Lanes, lost: Lanes) -> "Trial":
        """The next point after `t` of a Poisson process at the rate `ceiling`, or the end."""
        bounded = ceiling < jnp.inf
        wait = xla.stage(lambda: jnp.where(bounded, unit_wait / jnp.abs(ceiling), 0) + lost)
        inside = wait < self.end - t
        # A NaN in the wait or in the end must reach `due`.
        due = jnp.minimum(
            jnp.where(wait >= self.end - t, jnp.inf, jnp.maximum(t + wait, t)), self.end
        )
        limit = jnp.where(bounded, self.limit, UNBOUNDED)
        return Trial(due, inside & bounded, jnp.where(inside, wait - (due - t), 0), limit)


class Trial(NamedTuple):
    """A time, whether a reaction may fire then, what rounding lost, and the window's new limit."""

    due: Lanes
    open: Lanes
    lost: Lanes
    limit: Lanes
