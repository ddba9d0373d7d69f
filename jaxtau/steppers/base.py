"""What a stepper is: a small frozen object with pure `init` and `advance` functions over lanes."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtau.arrays import Counts, Lanes
from jaxtau.kernels.kernel import Kernel, System
from jaxtau.random.bits import Stream

RUNAWAY = 2.0**32  # A count past this ends its path at once, without waiting for an output time.


class PathState(NamedTuple):
    """The paths that the lanes hold.

    Attributes:
        x: the counts, as float64, which is exact up to 2^53. Inside `Coupled`, its members.
        t: when they last changed.
        due: the counts are `x` at every time from `t` up to, but not including, this one. It is
            NaN if the path cannot go on from (`x`, `t`); the engine then finds the cause.
        ticks: steps taken so far, of any kind. They count the path's random draws.
        memory: whatever else the method keeps.
    """

    x: Any
    t: Lanes
    due: Lanes
    ticks: Lanes
    memory: Any


class StepContext(NamedTuple):
    """What stays fixed during a block of steps.

    Attributes:
        system: the network, with each lane's parameters.
        stream: each lane's random bits.
        start: the time at which paths begin.
        horizon: given the counts, the time that each lane may reach but not pass. It is -inf for
            a lane that must wait, because it is idle or has just triggered an event.
        max_ticks: the step limit, for a method that takes several steps in one `advance`.
    """

    system: System
    stream: Stream
    start: Array
    horizon: Callable[[Counts], Lanes]
    max_ticks: Array


class Tally(NamedTuple):
    """The work that each path has done, and its leaps that went below zero or were unstable."""

    exact_steps: Any = 0
    leaps: Any = 0
    exits: Any = 0
    unstable: Any = 0


def _flatten(stepper: Any) -> tuple[list[Any], tuple[tuple[str, ...], tuple[Any, ...]]]:
    values = {field.name: getattr(stepper, field.name) for field in dataclasses.fields(stepper)}
    fixed = {name: value for name, value in values.items() if name in stepper.structural}
    traced = tuple(name for name in values if name not in fixed)
    return [values[name] for name in traced], (traced, tuple(fixed.items()))


class Stepper(abc.ABC):
    """A simulation method. It is a pytree, so that a new step size does not recompile.

    Attributes:
        exact: whether paths have the network's own law.
        integer: whether states are whole numbers.
        clamps: whether a count that would be negative is set to zero, which calls for a warning.
        fusable: whether the method can run inside `xla.fuse`.
        cost: roughly how many direct-method steps one `advance` costs. It only tunes the engine.
        couplable: whether `Coupled` can run it as a member.
        trackable: whether `Tracked` can count its firings, which gradients need.
        structural: the fields that change the compiled code.
    """

    exact = False
    integer = True
    clamps = False
    fusable = True
    couplable = False
    trackable = False
    cost = 1.0
    structural: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        def unflatten(layout: Any, leaves: Any) -> "Stepper":
            stepper = object.__new__(cls)  # Skips the checks, which traced values cannot pass.
            vars(stepper).update(zip(layout[0], leaves, strict=True), **dict(layout[1]))
            return stepper

        jax.tree_util.register_pytree_node(cls, _flatten, unflatten)

    def _set(self, **checked: Any) -> None:
        vars(self).update(checked)

    @abc.abstractmethod
    def blank(self, kernel: Kernel, lanes: int) -> Any:
        """The `memory` of paths that have not begun."""

    @abc.abstractmethod
    def init(self, context: StepContext, state: PathState) -> PathState:
        """Make paths ready to go on from (`x`, `t`): at their start, and after an event."""

    @abc.abstractmethod
    def advance(self, context: StepContext, state: PathState) -> PathState:
        """Take one step in each lane whose `due` is within its horizon. Leave the others as is."""

    @abc.abstractmethod
    def tally(self, kernel: Kernel, state: PathState) -> Tally:
        """The work done so far."""

    def interrupt(self, context: StepContext, state: PathState, now: Lanes) -> PathState:
        """Bring paths to `now`, which is before they are `due`, for an event to change them."""
        return state._replace(t=now)

    def outruns_clock(
        self, context: StepContext, state: PathState, waiting: Lanes, now: Lanes
    ) -> Lanes:
        """Among the lanes `waiting` at `now`, those whose steps are too short for floats there."""
        return jnp.zeros_like(waiting)

    def measures(self) -> int:
        """How many numbers `measure` gives for a path."""
        return 0

    def measure(self, context: StepContext, state: PathState, now: Lanes) -> Array:
        """What the method has accumulated up to `now`, recorded at each output: (rows, lanes)."""
        return jnp.zeros((0, len(now)))
