"""What a stepper is given and gives back: the paths in their lanes, and their context."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PyTree

from jaxtau.arrays import Counts, Lanes, Rates, Scalar, whole_number
from jaxtau.errors import InputError
from jaxtau.kernels import xla
from jaxtau.kernels.kernel import System
from jaxtau.random.bits import OWN_DRAWS, Stream
from jaxtau.random.poisson import poisson
from jaxtau.random.variates import uniform

RUNAWAY = 2.0**32  # A count past this ends its path at once, without waiting for an output time.
_PARTS, _PART_BITS = 256, 52  # Each part has 2^52 draws.


class PathState(NamedTuple):
    """The paths that a stepper is moving, one in each *lane*. Every array has its lanes last.

    Attributes:
        x: the counts, (species, lanes), as float64, which is exact up to 2^53.
        t: when they last changed.
        due: the counts are `x` at every time from `t` up to, but not including, this one. It is
            NaN if the path cannot go on from (`x`, `t`); the engine then finds the cause.
        ticks: steps taken so far, of any kind. They number the path's random draws.
        memory: whatever else the method keeps, as a pytree.
    """

    x: PyTree  # Inside `Coupled`, its members.
    t: Lanes
    due: Lanes
    ticks: Lanes
    memory: PyTree


class StepContext(NamedTuple):
    """What a stepper may ask of the network and of chance. It is fixed during a block of steps.

    Users' steppers rely on the methods and on `horizon`. The other fields are the engine's.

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
    start: Scalar
    horizon: Callable[[Counts], Lanes]
    max_ticks: Scalar

    def propensities(self, x: Counts, t: Lanes) -> Rates:
        """Every propensity at some counts, which need not be whole. NaN where a law is negative."""
        return self.system.propensities(x, jnp.broadcast_to(t, x.shape[1:]))

    def fire(self, x: Counts, firings: Rates) -> Counts:
        """The counts after each reaction has fired so many times, which need not be whole."""
        shape = self.system.kernel.reactions, x.shape[1]
        if jnp.shape(firings) != shape:
            raise InputError(
                f"context.fire takes firings as (reactions, lanes), here {shape}, and not "
                f"{jnp.shape(firings)}."
            )
        return self.system.kernel.leap(x, firings.astype(jnp.float64))

    def uniform(self, state: PathState, rows: int, part: int) -> Float[Array, "rows lanes"]:
        """Independent variates between 0 and 1, which are new at every step.

        Each call in one step needs a `part` of its own, which is a whole number from 0 to 255.
        """
        first = OWN_DRAWS + (whole_number(part, "part", 0, _PARTS - 1) << _PART_BITS)
        return uniform(self.stream.bits(first + state.ticks * rows + jnp.arange(rows)[:, None]))

    def poisson(
        self, state: PathState, means: Float[Array, "rows lanes"], part: int
    ) -> Float[Array, "rows lanes"]:
        """Poisson counts, as the quantiles of `uniform`. A negative mean gives NaN."""
        if jnp.shape(means)[1:] != state.t.shape:
            raise InputError(
                f"context.poisson takes means as (rows, lanes), not {jnp.shape(means)}."
            )
        checked = xla.stage(lambda: jnp.where(means >= 0, means, jnp.nan).astype(jnp.float64))
        return poisson(self.uniform(state, len(means), part), checked)


class Tally(NamedTuple):
    """The work that each path has done, and its leaps that went below zero or were unstable."""

    exact_steps: Lanes | int = 0
    leaps: Lanes | int = 0
    exits: Lanes | int = 0
    unstable: Lanes | int = 0


def require_counts(x: Counts, like: Counts, source: str) -> None:
    """Refuse what a user's function gave as counts, unless it has their shape and precision."""
    if getattr(x, "shape", None) != like.shape:
        raise InputError(f"{source} as (species, lanes), as context.fire(state.x, firings) does.")
    dtype = jnp.result_type(x)
    if jnp.issubdtype(dtype, jnp.floating) and dtype != jnp.float64:
        raise InputError(f"{source} in float64, since {dtype} would round a large count.")
