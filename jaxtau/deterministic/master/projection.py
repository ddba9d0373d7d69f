"""The finite state projection (Munsky and Khammash 2006), on a box that grows as needed.

References:
    Munsky and Khammash (2006), "The finite state projection algorithm for the solution of the
        chemical master equation", Journal of Chemical Physics 124, 044104.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jaxtau.arrays import Named, Scalar
from jaxtau.deterministic.master.propagation import Constant, Varying
from jaxtau.deterministic.master.state_space import ZERO_RATE, StateSpace
from jaxtau.deterministic.timeline import (
    CROWDED,
    SIMULTANEOUS,
    holding_counts,
    is_crowded,
    settle,
)
from jaxtau.deterministic.windows import examined_states, resolved_window
from jaxtau.errors import SimulationError
from jaxtau.expressions.lookup import next_corner
from jaxtau.kernels.events import Agenda, Events, Settled
from jaxtau.kernels.kernel import Kernel, kernel_of, shared_kernel
from jaxtau.model.network import Network
from jaxtau.model.structure import Assignments, Rule
from jaxtau.status import Status

_SPREADS, _SPARE = 6, 8  # That of a first box, in Poisson standard deviations and then in counts.
_OF_A_BURST = 0.75  # And more above, as a share of the largest burst that is listed.
_STRETCHES = 16  # The fewest in a run with rates that vary, so that a leak repeats little work.
_NEGLIGIBLE = 1e-3  # The share of the tolerance that may sit on states where an event fails.
_PATIENCE = 500  # Stops between the outputs, after which their pace is judged.


@functools.partial(jax.jit, static_argnums=0)
def _window(
    kernel: Kernel, parameters: Array, arrays: Named, x: Array, t: Scalar, end: Scalar
) -> Scalar:
    return resolved_window(kernel.bind(parameters, arrays), x, t, end)


@functools.partial(jax.jit, static_argnums=(0, 1))
def fire_events(
    kernel: Kernel,
    singly: tuple[bool, ...] | None,
    parameters: Array,
    arrays: Named,
    x: Array,
    agenda: Agenda,
    t: Scalar,
    end: Scalar,
) -> Settled:
    """Settle events with a state in each lane. The agenda is the same in all of them."""
    parameters, agenda = jax.tree.map(lambda v: jnp.repeat(v, x.shape[1], -1), (parameters, agenda))
    system = kernel.bind(parameters, arrays)
    settled = settle(Events(kernel, None, True), system, x, agenda, t, end, singly)
    parameters, agenda = jax.tree.map(lambda v: v[..., :1], (settled.parameters, settled.agenda))
    return settled._replace(parameters=parameters, agenda=agenda)


def _without_draws(network: Network) -> Kernel:
    """A kernel whose events leave the counts alone if they draw. Those are set on the host."""
    structure = network.structure
    if not any(rule.drawn for rule in structure.events):
        return kernel_of(network)

    def kept(rule: Rule) -> Assignments:
        return tuple(
            own for own in rule.assignments if not rule.drawn or own[0] not in network.species
        )

    events = tuple(rule._replace(assignments=kept(rule)) for rule in structure.events)
    return shared_kernel(dataclasses.replace(structure, events=events))


class Projection:
    """The probabilities of a state space at time `t`. Needs 64-bit mode.

    Probability that leaves the box is kept in sinks. If a stretch of time loses more than its share
    of the tolerance, the faces that lost most move outward and the stretch is repeated.
    """

    def __init__(self, space: StateSpace, start: float, end: float, tolerance: float) -> None:
        self.space, self.kernel, self.network = space, _without_draws(space.network), space.network
        self.t, self.start, self.end, self.tolerance = start, start, end, tolerance
        self.stops = 0
        self.arrays = {name: space.named[name] for name in self.network.array_names}
        events = Events(self.kernel, None, True) if self.network.events else None
        self.agenda = events.blank(jnp.float64(start), 1) if events else None
        states, weights = space.beginning(start)
        self.p = np.zeros(space.sinks)
        self._guess_box(states)
        self._rebuild(states)
        self.p[space.sinks + space.find(states)] = weights

    @property
    def lost(self) -> float:
        """The probability that has left the box."""
        return float(self.p[: self.space.sinks].sum())

    def _parameters(self) -> np.ndarray:
        names = self.network.structure.parameters
        return np.array([self.space.named[name] for name in names], float).reshape(-1, 1)

    def _guess_box(self, starts: np.ndarray) -> None:
        """Start from a rough mean field, which also refuses a hopeless problem before any work."""
        space = self.space
        low, high, _ = space.mean_field_range(
            self.start, self.start if self.network.events else self.end
        )
        low, high = low + starts.min(0) - space.first, high + starts.max(0) - space.first
        margin = _SPREADS * np.sqrt(np.maximum(high - low, 0)) + _SPARE
        space.possible(starts[:1])  # It shows how far a burst can go.
        high = high + _OF_A_BURST * space.channels.reach
        space.low = (low - margin).clip(0).astype(np.int64)
        space.high = (high + margin).astype(np.int64)

    def _rebuild(self, sources: np.ndarray) -> None:
        space = self.space
        space.explore(sources)
        self.p = np.pad(self.p, (0, space.sinks + len(space.states) - len(self.p)))
        self.targets = space.targets()
        if self.kernel.timed:
            self.examined = examined_states(self.kernel, space.states)
            self.propagate: Constant | Varying = Varying(
                self._generator, self._flow, self._window, self.tolerance
            )
        else:
            self.propagate = Constant(self._generator(self.t), self.end - self.t, self.tolerance)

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
        end = min(end, t + (self.end - self.start) / _STRETCHES)
        return float(_window(self.kernel, self._parameters(), self.arrays, self.examined, t, end))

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
        output, end = end, self.propagate.stretch(self.t, min(end, wake))
        p, sinks = self.propagate(self.p, self.t, end), self.space.sinks
        allowed = self.tolerance * (end - self.start) / (self.end - self.start)
        if p[:sinks].sum() > allowed:
            leaks = p[:sinks] - self.p[:sinks]
            self.space.widen(leaks >= min(leaks.max(), (allowed - self.lost) / sinks))
            return self._rebuild(self.space.states)
        self.p, self.t = p, end
        self.stops += end < output and (end == wake or self.kernel.timed)
        if is_crowded(self.stops, _PATIENCE, end - self.start, self.end - self.start):
            raise SimulationError(
                f"The master equation stopped at t = {end:g}: {CROWDED}.", status=Status.STEP_LIMIT
            )
        return self._check_rates()

    def reached(self, end: float) -> bool:
        """Whether the probabilities are those at `end`, its events included."""
        return self.t >= end and not (self.agenda and self.agenda.wake_by(end)[0] <= end)

    def _fire(self) -> None:
        space, sinks = self.space, self.space.sinks
        held = np.flatnonzero(self.p[sinks:] > 0)
        before, weights = space.states[held], self.p[sinks + held]
        padded = np.resize(before, (max(64, 1 << len(held).bit_length()), before.shape[1]))
        structure = self.network.structure
        drawing = any(rule.drawn for rule in structure.events)
        settled = fire_events(
            self.kernel,
            holding_counts(structure) if drawing else None,
            self._parameters(),
            self.arrays,
            padded.T.astype(float),
            self.agenda,
            self.t,
            self.end,
        )
        x, status, self.agenda = settled.x, settled.status, settled.agenda
        if drawing and not settled.changed[0] and not status[0]:
            return
        moves = ~space.stopped(before)
        failed = moves & (np.asarray(status)[: len(held)] > 0)
        if weights[failed].sum() > self.tolerance * _NEGLIGIBLE:
            hint = f" {SIMULTANEOUS}." if drawing else ""
            raise SimulationError(
                f"An event at t = {self.t:g} set a negative or fractional count, or could not be "
                f"carried out. Use floor(...) or max(..., 0) in its assignments.{hint}",
                status=Status(int(np.asarray(status)[failed.argmax()])),
            )
        after = np.where((moves & ~failed)[:, None], np.asarray(x).T[: len(held)], before).astype(
            np.int64
        )
        if (
            drawing
            and (rule := structure.events[e := int(settled.culprit[0])]).drawn
            and moves.any()
        ):
            counts = tuple(own for own in rule.assignments if own[0] in self.network.species)
            where = f"the {self.network.events[e].label} at t = {self.t:g}"
            states, chances = space.after_draws(
                counts, before[moves], weights[moves], self.t, where
            )
            after, weights = (
                np.vstack([before[~moves], states]),
                np.append(weights[~moves], chances),
            )
        space.named |= zip(structure.parameters, np.asarray(settled.parameters)[:, 0], strict=True)
        self._move(after, weights)

    def restart(self) -> None:
        """Put all the probability back on the initial counts."""
        self._move(self.space.first[None], np.ones(1))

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
