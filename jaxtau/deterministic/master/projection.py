"""The finite state projection (Munsky and Khammash 2006), on a box that grows as needed.

References:
    Munsky and Khammash (2006), "The finite state projection algorithm for the solution of the
        chemical master equation", Journal of Chemical Physics 124, 044104.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jaxtau.arrays import Lanes, Named, Scalar
from jaxtau.deterministic.master.propagation import Constant, Varying
from jaxtau.deterministic.master.state_space import ZERO_RATE, StateSpace
from jaxtau.deterministic.timeline import resolved_window, settle
from jaxtau.errors import SimulationError
from jaxtau.expressions.lookup import next_corner
from jaxtau.kernels.events import Agenda, Events
from jaxtau.kernels.kernel import Kernel, kernel_of
from jaxtau.status import Status

_SPREADS, _SPARE = 6, 8  # That of a first box, in Poisson standard deviations and then in counts.
_STRETCHES = 16  # The fewest in a run with rates that vary, so that a leak repeats little work.
_SAMPLED_STATES = 32  # At which the rates' course in time is examined.
_NEGLIGIBLE = 1e-3  # The share of the tolerance that may sit on states where an event fails.


@functools.partial(jax.jit, static_argnums=0)
def _window(
    kernel: Kernel, parameters: Array, arrays: Named, x: Array, t: Scalar, end: Scalar
) -> Scalar:
    return resolved_window(kernel.bind(parameters, arrays), x, t, end)


@functools.partial(jax.jit, static_argnums=0)
def _fire(
    kernel: Kernel, parameters: Array, arrays: Named, x: Array, agenda: Agenda, *times: Scalar
) -> tuple[Array, Lanes, Array, Agenda]:
    """Settle events with a state in each lane. The agenda is the same in all of them."""
    parameters, agenda = jax.tree.map(lambda v: jnp.repeat(v, x.shape[1], -1), (parameters, agenda))
    settled = settle(Events(kernel, None, True), kernel.bind(parameters, arrays), x, agenda, *times)
    parameters, agenda = jax.tree.map(lambda v: v[..., :1], (settled.parameters, settled.agenda))
    return settled.x, settled.status, parameters, agenda


class Projection:
    """The probabilities of a state space at time `t`. Needs 64-bit mode.

    Probability that leaves the box is kept in sinks. If a stretch of time loses more than its share
    of the tolerance, the faces that lost most move outward and the stretch is repeated.
    """

    def __init__(self, space: StateSpace, start: float, end: float, tolerance: float) -> None:
        self.space, self.kernel, self.network = space, kernel_of(space.network), space.network
        self.t, self.start, self.end, self.tolerance = start, start, end, tolerance
        self.arrays = {name: space.named[name] for name in self.network.array_names}
        events = Events(self.kernel, None, True) if self.network.events else None
        self.agenda = events.blank(jnp.float64(start), 1) if events else None
        first = space.low[None].copy()
        self.p = np.append(np.zeros(space.sinks), 1.0)
        self._guess_box()
        self._rebuild(first)

    @property
    def lost(self) -> float:
        """The probability that has left the box."""
        return float(self.p[: self.space.sinks].sum())

    def _parameters(self) -> np.ndarray:
        names = self.network.structure.parameters
        return np.array([self.space.named[name] for name in names], float).reshape(-1, 1)

    def _guess_box(self) -> None:
        """Start from a rough mean field, which also refuses a hopeless problem before any work."""
        space = self.space
        low, high, _ = space.mean_field_range(
            self.start, self.start if self.network.events else self.end
        )
        margin = _SPREADS * np.sqrt(high - low) + _SPARE
        space.low = (low - margin).clip(0).astype(np.int64)
        space.high = (high + margin).astype(np.int64)

    def _rebuild(self, sources: np.ndarray) -> None:
        space = self.space
        space.explore(sources)
        self.p = np.pad(self.p, (0, space.sinks + len(space.states) - len(self.p)))
        self.targets = space.targets()
        if self.kernel.timed:
            self.propagate: Constant | Varying = Varying(
                self._generator, self._flow, self._window, self.tolerance
            )
        else:
            self.propagate = Constant(self._generator(self.t), self.end - self.t)

    def _rates(self, t: float) -> np.ndarray:
        """A state with a bad propensity keeps its probability, for `_check_rates` to find."""
        for name in self.kernel.tables:  # A stretch that ends at a corner keeps its own row.
            t = min(t, np.nextafter(next_corner(self.arrays[name], self.t), -np.inf))
        rates = self.space.rates(self.space.states, t)
        self.bad = ~((rates >= ZERO_RATE) & (rates < np.inf))
        return np.where(self.bad.any(0), 0, rates.clip(0))

    def _generator(self, t: float) -> sparse.csr_array:
        return self.space.generator(self.targets, self._rates(t))

    def _flow(self, t: float, p: np.ndarray) -> np.ndarray:
        flux = self._rates(t) * p[self.space.sinks :]
        change = np.bincount(self.targets.ravel(), flux.ravel(), len(p))
        change[self.space.sinks :] -= flux.sum(0)
        return change

    def _window(self, t: float, end: float) -> float:
        states = self.space.states
        spread = states[np.linspace(0, len(states) - 1, _SAMPLED_STATES).astype(int)].T.astype(
            float
        )
        end = min(end, t + (self.end - self.start) / _STRETCHES)
        return float(_window(self.kernel, self._parameters(), self.arrays, spread, t, end))

    def _check_rates(self) -> None:
        weight = self.bad * self.p[self.space.sinks :]
        if weight.sum() > self.tolerance:
            j, i = np.unravel_index(weight.argmax(), weight.shape)
            raise self.space.bad_rate(int(j), int(i), f"by t = {self.t:g}", self.t)

    def advance(self, end: float) -> None:
        """Go some way towards `end`, or fire the events that are due. Call until `reached`."""
        wake = float(self.agenda.wake_by(end)[0]) if self.agenda else np.inf
        if wake <= self.t:
            return self._fire()
        end = self.propagate.stretch(self.t, min(end, wake))
        p, sinks = self.propagate(self.p, self.t, end), self.space.sinks
        allowed = self.tolerance * (end - self.start) / (self.end - self.start)
        if p[:sinks].sum() > allowed:
            leaks = p[:sinks] - self.p[:sinks]
            self.space.widen(leaks >= min(leaks.max(), (allowed - self.lost) / sinks))
            return self._rebuild(self.space.states)
        self.p, self.t = p, end
        return self._check_rates()

    def reached(self, end: float) -> bool:
        """Whether the probabilities are those at `end`, its events included."""
        return self.t >= end and not (self.agenda and self.agenda.wake_by(end)[0] <= end)

    def _fire(self) -> None:
        space, sinks = self.space, self.space.sinks
        held = np.flatnonzero(self.p[sinks:] > 0)
        before, weights = space.states[held], self.p[sinks + held]
        padded = np.resize(before, (max(64, 1 << len(held).bit_length()), before.shape[1]))
        x, status, parameters, self.agenda = _fire(
            self.kernel,
            self._parameters(),
            self.arrays,
            padded.T.astype(float),
            self.agenda,
            self.t,
            self.end,
        )
        moves = ~space.stopped(before)
        failed = moves & (np.asarray(status)[: len(held)] > 0)
        if weights[failed].sum() > self.tolerance * _NEGLIGIBLE:
            raise SimulationError(
                f"An event at t = {self.t:g} set a negative or fractional count, or could not be "
                "carried out. Use floor(...) or max(..., 0) in its assignments.",
                status=Status(int(np.asarray(status)[failed.argmax()])),
            )
        after = np.where((moves & ~failed)[:, None], np.asarray(x).T[: len(held)], before).astype(
            np.int64
        )
        space.named |= zip(
            self.network.structure.parameters, np.asarray(parameters)[:, 0], strict=True
        )
        self._move(after, weights)

    def close_period(self) -> None:
        """Set the incidences back to zero."""
        space = self.space
        if space.counted.any():
            held = np.flatnonzero(self.p[space.sinks :] > 0)
            self._move(space.states[held] * ~space.counted, self.p[space.sinks + held], False)

    def _move(self, after: np.ndarray, weights: np.ndarray, new_rates: bool = True) -> None:
        """Put all the probability in the box on some states."""
        space, sinks = self.space, self.space.sinks
        space.low = np.minimum(space.low, after.min(0))
        space.high = np.maximum(space.high, after.max(0))
        if new_rates or space.find(after).min() < 0:
            self._rebuild(np.concatenate([space.states, after]))
        self.p[sinks:] = np.bincount(space.find(after), weights, len(space.states))
