"""Exact methods whose draws depend on the step's number alone, and so can be made ahead of it.

A step on a few lanes waits for the long chain of operations in its random bits and its logarithm.
Making the draws of many steps at once fills the vector units instead. No path depends on it.
"""

import abc
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from jaxtau.arrays import Lanes, Scalar
from jaxtau.kernels import xla
from jaxtau.steppers.base import Note, no_note
from jaxtau.steppers.exact.race import ExactStepper
from jaxtau.steppers.state import PathState, StepContext

_FEW_LANES = 32  # More than these fill the vector units by themselves.
_DRAWS = (
    128  # Made at once, over all lanes: several vectors, and little to waste when a lane stops.
)
_FEWEST_STEPS = 8  # Between two looks at the lanes, which cost about one step.
_RENEWAL_STEPS = 16  # Between two on many lanes, of which some will need a new window.


class DrawingAhead(ExactStepper):
    """A method whose `advance` is `renew`, `draws` and `step`."""

    stops_early = property(lambda self: self.built_in)  # type: ignore[assignment]

    @abc.abstractmethod
    def draws(self, context: StepContext, ticks: Lanes) -> PyTree:
        """The variates of the steps with some numbers. `ticks` may have rows."""

    @abc.abstractmethod
    def step(
        self, context: StepContext, state: PathState, draws: PyTree, go: Callable[[], Lanes]
    ) -> PathState:
        """Fire what is pending and draw the next, in the lanes of the mask `go()`.

        Each stage calls `go` for itself, since XLA would store a shared mask narrowly.
        """

    @abc.abstractmethod
    def renew(self, context: StepContext, state: PathState, stale: Lanes) -> PathState:
        """Give some lanes a new window, and bounds on it."""

    def init(self, context: StepContext, state: PathState) -> PathState:
        state = super().init(context, state)
        window = state.memory.window and state.memory.window.closed(state.t, state.memory.idle)
        return state._replace(memory=state.memory._replace(window=window))

    def _free(self, context: StepContext, state: PathState) -> Lanes:
        within, window = state.due <= context.horizon(state.x), state.memory.window
        return within & ~window.is_stale(state.due, state.memory.idle) if window else within

    def _renewed(self, context: StepContext, state: PathState) -> PathState:
        if not (window := state.memory.window):
            return state
        # Only where a step is sure to follow. An event could come first, on some grids alone.
        within = state.due <= context.horizon(state.x)
        return self.renew(context, state, within & window.is_stale(state.due, state.memory.idle))

    def _masked_step(self, context: StepContext, state: PathState, draws: PyTree) -> PathState:
        free = xla.stage(lambda: self._free(context, state).astype(jnp.int64))
        return self.step(context, state, draws, lambda: free != 0)

    def advance(self, context: StepContext, state: PathState) -> PathState:
        draws = self.draws(context, state.ticks + 1)
        return self._masked_step(context, self._renewed(context, state), draws)

    def take_steps(
        self,
        context: StepContext,
        state: PathState,
        steps: Scalar | int,
        note: Note = no_note,
        log: PyTree = None,
    ) -> tuple[PathState, PyTree]:
        lanes = len(state.t)
        ahead = xla.is_fused() and lanes <= _FEW_LANES
        if not ahead and not state.memory.window:
            return super().take_steps(context, state, steps, note, log)
        length = max(_DRAWS // lanes, _FEWEST_STEPS) if ahead else _RENEWAL_STEPS

        def stretch(carry: tuple[PathState, PyTree, Scalar]) -> tuple[PathState, PyTree, Scalar]:
            state, log, left = carry
            state, most = self._renewed(context, state), jnp.minimum(left, length)
            # A lane that stops stays stopped, so those that move are all at the same row.
            numbers = state.ticks + jnp.arange(1, length + 1)[:, None]
            table = xla.stage(self.draws, context, numbers) if ahead else None

            def going(carry: tuple[PathState, PyTree, Scalar]) -> Scalar:
                state, _, k = carry
                return (k < most) & self._free(context, state)[0] if lanes == 1 else k < most

            def step(carry: tuple[PathState, PyTree, Scalar]) -> tuple[PathState, PyTree, Scalar]:
                state, log, k = carry
                if ahead:
                    draws = jax.tree.map(lambda rows: xla.row(rows, k), table)
                else:
                    draws = self.draws(context, state.ticks + 1)
                if lanes == 1:  # It would have left the loop, so it needs no mask.
                    after = self.step(context, state, draws, lambda: jnp.ones(1, bool))
                else:
                    after = self._masked_step(context, state, draws)
                return after, note(log, state, after), k + 1

            state, log, taken = lax.while_loop(going, step, (state, log, jnp.int64(0)))
            return state, log, left - taken

        def unfinished(carry: tuple[PathState, PyTree, Scalar]) -> Scalar:
            state, _, left = carry
            return (left > 0) & (state.due <= context.horizon(state.x)).any()

        return lax.while_loop(unfinished, stretch, (state, log, jnp.int64(steps)))[:2]
