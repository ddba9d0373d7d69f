"""The next time of an `Event.every` or an `Event.at`, in each lane.

A lane keeps the number of that firing, and the time is computed from it afresh. An output time may
have been meant for it and yet be a little sooner, as 3 / 52 is beside 1 / 52 + 1 / 52 + 1 / 52. So
each time has a little slack before it, within which the event fires at the output instead.
"""

import abc
import dataclasses
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtau.arrays import Lanes
from jaxtau.expressions import rounding
from jaxtau.expressions.nodes import Node
from jaxtau.expressions.operations import Evaluator
from jaxtau.kernels import xla
from jaxtau.model.schedule import is_schedule

# The slack is this share of the time, which covers a running sum of thousands of steps. But it is
# at most a share of the gap between firings, and at least a few floats.
_OF_TIME, _OF_GAP, _FLOATS = 1e-12, 1e-6, 2.0**-50


class Appointment(NamedTuple):
    """The next firing: its number, NaN before the start; its time; and where its slack begins."""

    number: Lanes
    time: Lanes
    opens: Lanes

    @classmethod
    def blank(cls, lanes: int) -> "Appointment":
        """That of paths that have not begun."""
        return cls(jnp.full(lanes, jnp.nan), jnp.full(lanes, jnp.inf), jnp.full(lanes, jnp.inf))

    def due_by(self, output: Any) -> Any:
        """Its time, or `output` if that is within its slack. Either way it has its time's slope."""
        moved = lax.stop_gradient(output) + (self.time - lax.stop_gradient(self.time))
        return jnp.where((self.opens <= output) & (output < self.time), moved, self.time)


def _slack(time: Any, gap: Any, xp: ModuleType = jnp) -> Any:
    usual = xp.minimum(_OF_TIME * xp.maximum(xp.abs(time), gap), _OF_GAP * gap)
    return xp.where(time < np.inf, xp.maximum(usual, _FLOATS * xp.abs(time)), 0)


class Schedule(abc.ABC):
    """The times of one event."""

    @abc.abstractmethod
    def numbered(self, evaluate: Evaluator, number: Lanes) -> Appointment:
        """The firing with some number, whose time is infinite if there is none, or else NaN."""

    @abc.abstractmethod
    def near(self, evaluate: Evaluator, now: Lanes) -> Lanes:
        """The number of the last firing before `now`, or one next to it; and at least 0."""

    def first(self, evaluate: Evaluator, now: Lanes, after: bool) -> Appointment:
        """The first firing that is not before `now` or, if `after`, that is after it."""
        number = self.near(evaluate, now)
        for _ in range(2):
            _, time, opens = self.numbered(evaluate, number)
            number += opens <= now if after else time + (time - opens) < now
        return self.numbered(evaluate, number)


@dataclasses.dataclass(frozen=True)
class _Every(Schedule):
    period: Node
    origin: Node
    until: Node

    def numbered(self, evaluate: Evaluator, number: Lanes) -> Appointment:
        period, origin = evaluate(self.period), evaluate(self.origin)
        usual = self.origin == self.period  # Then it is rounded just once, as k × period.
        time = rounding.multiply(number + usual, period) + (0 if usual else origin)
        opens = time - _slack(jnp.maximum(jnp.abs(time), jnp.abs(origin)), period)
        sound = (period > 0) & jnp.isfinite(period + origin)
        ends = (jnp.where(opens > evaluate(self.until), jnp.inf, own) for own in (time, opens))
        return Appointment(number, *(jnp.where(sound, own, jnp.nan) for own in ends))

    def near(self, evaluate: Evaluator, now: Lanes) -> Lanes:
        passed = jnp.floor((now - evaluate(self.origin)) / evaluate(self.period))
        return jnp.where(passed > 0, passed, 0)


class _At(Schedule):
    def __init__(self, times: Sequence[float]) -> None:
        self.times = np.append(times, [np.inf] * 3)
        gap = np.diff(times).min() if len(times) > 1 else abs(times[0]) or 1.0
        self.opens = self.times - _slack(self.times, gap, np)

    def numbered(self, evaluate: Evaluator, number: Lanes) -> Appointment:
        index = jnp.clip(jnp.nan_to_num(number), 0, len(self.times) - 1).astype(jnp.int32)
        return Appointment(number, xla.take(self.times, index), xla.take(self.opens, index))

    def near(self, evaluate: Evaluator, now: Lanes) -> Lanes:
        index = jnp.zeros(now.shape, jnp.int32)
        for bit in reversed(range(len(self.times).bit_length())):
            further = jnp.minimum(index + (1 << bit), len(self.times) - 1)
            index = jnp.where(xla.take(self.times, further) < now, further, index)
        return index.astype(jnp.float64)


def schedule_of(trigger: Node) -> Schedule | None:
    """That of a trigger which is one."""
    if not is_schedule(trigger):
        return None
    return _Every(*trigger.args[1:]) if trigger.op == "every" else _At(trigger.value)
