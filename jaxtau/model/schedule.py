"""The triggers of `Event.every` and `Event.at`, which are lists of times and not conditions."""

import math
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtau.arrays import AnyArray, as_floats, is_traced
from jaxtau.errors import InputError
from jaxtau.expressions import nodes as ex
from jaxtau.expressions.nodes import Node
from jaxtau.expressions.operations import Evaluator
from jaxtau.files import naming

SCHEDULED: dict[str, Any] = {"use_values_from_trigger_time": False}  # Their other default.
_NARROW, _OF_GAP = 2.0**-22, 0.01  # A few roundings in float32; and at most this of a period.
MOST_TIMES = 10**6  # Of `Event.at`.


def every_node(period: Node, first: Node | None, until: Node | None) -> Node:
    """The times `first` + k × `period` up to `until`."""
    node = Node("every", ex.TIME, period, first or period, until or ex.number(math.inf))
    check_schedule(node, lambda part: part.value if part.op == "number" else None, "Event.every")
    return node


def at_node(times: object) -> Node:
    """Some given times."""
    with naming("In Event.at"):
        listed = as_floats(times, "times")
        if is_traced(listed) or listed.ndim > 1 or not 0 < listed.size <= MOST_TIMES:
            raise InputError(f"times must be 1 to {MOST_TIMES:,} plain numbers, in a flat list.")
        if not np.isfinite(listed).all():
            raise InputError("times must be finite.")
        distinct, repeats = np.unique(listed, return_counts=True)
        if repeats.max() > 1:
            raise InputError(f"The time {distinct[repeats.argmax()]:g} comes twice. Remove one.")
    return Node("at", ex.TIME, value=tuple(distinct.tolist()))


def is_schedule(trigger: object) -> bool:
    """Whether a trigger is one of these."""
    return isinstance(trigger, Node) and trigger.op in ("every", "at")


def check_schedule(trigger: Node, value_of: Callable[[Node], Any], where: str) -> None:
    """Refuse a period that is not positive. `value_of` gives None for what is not yet known."""
    if trigger.op != "every":
        return
    period, first, until = map(value_of, trigger.args[1:])
    if period is not None and not np.all((period > 0) & (period < np.inf)):
        raise InputError(
            f"The period of {where} is {np.min(period):g}. It must be finite and above 0."
        )
    if (first is not None and not np.isfinite(first).all()) or (
        until is not None and np.isnan(until).any()
    ):
        raise InputError(f"The first time of {where} must be finite, and its last a number.")


def onto_schedule(times: AnyArray, trigger: Node, evaluate: Evaluator) -> AnyArray:
    """Output times, of which any that float32 has left just before a firing is moved on to it."""
    xp: ModuleType = jnp if is_traced(times) else evaluate.xp
    if trigger.op == "at":
        listed = np.array([*trigger.value, np.inf])
        firing, gap = xp.asarray(listed)[xp.searchsorted(listed[:-1], times)], np.diff(listed).min()
    else:
        gap, first = map(evaluate, trigger.args[1:3])
        if np.ndim(gap) or np.ndim(first):  # The paths have times of their own.
            return times
        firing = first + xp.maximum(xp.ceil((times - first) / gap), 0) * gap
    near = (firing > times) & (firing - times <= xp.minimum(_NARROW * xp.abs(times), _OF_GAP * gap))
    shift = xp.where(near, firing - times, 0)
    return times + (shift if xp is np else lax.stop_gradient(shift))


def firing_times(trigger: Node, evaluate: Evaluator, start: float, end: float) -> np.ndarray:
    """Those of one schedule that a run may meet: up to `MOST_TIMES` of them."""
    if trigger.op == "at":
        return np.array(trigger.value)
    period, first, until = map(evaluate, trigger.args[1:])
    low, high = np.ceil(max(start - first, 0) / period), (min(end, until) - first) // period
    return first + period * np.arange(low, min(high + 1, low + MOST_TIMES))
