"""Paths in lanes: starting them, advancing them by a block of steps, and finding their faults."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PyTree

from jaxtau.arrays import MAX_COUNT, Counts, Lanes, Named, Scalar, is_count, just_after, just_before
from jaxtau.engine.outcome import Outcome
from jaxtau.errors import InputError
from jaxtau.expressions.nodes import Node
from jaxtau.kernels import xla
from jaxtau.kernels.chance.effects import STATUSES, fault_in
from jaxtau.kernels.chance.queues import queues_in, with_tables
from jaxtau.kernels.chance.start import drawn_start
from jaxtau.kernels.events import Agenda, Events
from jaxtau.kernels.kernel import Kernel, System
from jaxtau.kernels.signals import signals_of
from jaxtau.random.bits import Net, Stream
from jaxtau.status import Status
from jaxtau.steppers.base import Note, Stepper, no_note
from jaxtau.steppers.own import init_of, steps_of, unrolled_steps_of
from jaxtau.steppers.state import RUNAWAY, PathState, StepContext


@dataclasses.dataclass(frozen=True)
class Program:
    """Everything that fixes the compiled code, apart from the stepper's type and array shapes.

    Attributes:
        kept: the indices of the counts to record.
        room: the delayed firings that can wait in each queue of a lane, if there are any.
        edition: tells apart the forms of a user's stepper, as the globals that it reads change.
    """

    kernel: Kernel
    stop: Node | None
    kept: tuple[int, ...]
    lanes: int
    target: xla.Target
    room: int = 0
    edition: bytes = b""

    @property
    def incidence(self) -> np.ndarray:
        """Those of the kept counts that are recorded as their gain since the last output."""
        kept = np.array(self.kept, np.int32)
        return kept[self.kernel.structure.incidence_rows[kept]]


class Batch(NamedTuple):
    """The inputs for a run of consecutive paths. None of their values causes a recompilation.

    Attributes:
        times: the output times, of which the first `outputs` are used.
        initial, parameters: a row for each path of the batch, or one row for all.
    """

    stepper: Stepper
    seed: Scalar
    first_path: Scalar
    paths: Scalar
    start: Scalar
    times: Float[Array, " times"]
    outputs: Scalar
    max_steps: Scalar
    initial: Float[Array, "rows species"]
    parameters: Float[Array, "rows parameters"]
    arrays: Named
    net: Net | None = None


class Paths(NamedTuple):
    """What the lanes hold.

    Attributes:
        slot: the path's place in the batch.
        output: the index of its next output time. A lane with none left is idle.
        parameters: (parameters, lanes), or None if all lanes share them for good.
        counted: what the outputs so far add up to, for each of the program's incidences, if any.
        falls: the outputs at which an incidence was below zero, and was recorded as zero.
        tables: those of the state's queues. They need no clearing, so a new path has none.
    """

    slot: Lanes
    output: Lanes
    state: PathState
    parameters: Array | None
    agenda: Agenda | None
    status: Lanes
    culprit: Lanes
    end_time: Lanes
    counted: Array | None
    falls: Lanes | None
    tables: tuple[Array, ...] = ()

    def restarted(self, mask: Lanes, new: "Paths") -> "Paths":
        """With `new` paths in some lanes."""
        return xla.where(mask, new, self._replace(tables=()))._replace(tables=self.tables)

    def failed(self, fault: Lanes, mask: Lanes) -> "Paths":
        """With the `fault` that some lanes may have noted."""
        mask &= fault != 0
        return self._replace(
            status=jnp.where(mask, (fault % STATUSES).astype(jnp.int32), self.status),
            culprit=jnp.where(mask, (fault // STATUSES).astype(jnp.int32), self.culprit),
            end_time=jnp.where(mask, self.state.t, self.end_time),
        )


def _columns(rows: Array, slot: Lanes) -> Array:
    chosen = rows if len(rows) == 1 else xla.take(rows, jnp.minimum(slot, len(rows) - 1))
    # No slot is negative. XLA would see through a broadcast, and round `floor(a / b)` wrongly.
    return jnp.where(slot >= 0, chosen.T, 0)


def _has_bad_rate(system: System, x: Counts, t: Lanes, asked: Lanes) -> Lanes:
    """Which of some lanes have a rate at `t` that is negative, NaN or infinite."""

    def exactly(asked: Lanes) -> Lanes:
        return asked & ~(xla.total(system.propensities(x, t)) < jnp.inf)

    def quickly(asked: Lanes) -> Lanes:
        signals = signals_of(system.kernel)
        rates = signals.rates(system, x, xla.stage(signals.at, system, t))
        return asked & ~(xla.total(rates) < jnp.inf)

    if system.kernel.unrolled and not xla.is_unrolled():  # A CPU's cosine would be a tenth of all.
        asked = xla.if_any(asked, quickly, asked)
    return xla.seldom(asked, exactly, asked)


def _no_horizon(x: Counts) -> Lanes:
    raise InputError("context.horizon is known only in advance.")


class LaneOperations:
    """The operations on the lanes of one batch."""

    def __init__(self, program: Program, batch: Batch) -> None:
        self.program, self.batch = program, batch
        self.kernel, self.stepper = program.kernel, batch.stepper
        structure = self.kernel.structure
        eventful = structure.events or program.stop
        self.events = Events(self.kernel, program.stop, self.stepper.integer) if eventful else None
        self._streams = Stream.source(batch.seed, batch.net)
        self.private = len(batch.parameters) > 1 or bool(structure.assigned_parameters)
        self.shared = None if self.private else self.kernel.bind(batch.parameters.T, batch.arrays)

    def system(self, paths: Paths) -> System:
        """The network with each lane's parameters."""
        return self.shared or self.kernel.bind(paths.parameters, self.batch.arrays)  # type: ignore[arg-type]

    def _context(self, paths: Paths) -> StepContext:
        stream = self._streams(self.batch.first_path + paths.slot)
        return StepContext(
            self.system(paths), stream, self.batch.start, _no_horizon, self.batch.max_steps
        )

    def begin(self, slot: Lanes) -> Paths:
        """The paths at some places of the batch, at their start."""
        batch, lanes = self.batch, len(slot)
        x, t = _columns(batch.initial, slot), jnp.full(lanes, batch.start)
        zero = jnp.zeros(lanes, jnp.int32)
        memory = self.stepper.blank(self.kernel, lanes)
        paths = Paths(
            slot=slot,
            output=zero,
            state=PathState(jnp.abs(jnp.round(x)), t, t, jnp.zeros(lanes, jnp.int64), memory),
            parameters=_columns(batch.parameters, slot) if self.private else None,
            agenda=self.events.blank(batch.start, lanes) if self.events else None,
            status=zero,
            culprit=zero,
            end_time=jnp.full(lanes, jnp.inf),
            counted=xla.select_rows(x, rows) if len(rows := self.program.incidence) else None,
            falls=zero if len(rows) else None,
        )
        if self.kernel.structure.start:
            system, stream = self._context(paths)[:2]
            x, parameters, fault = drawn_start(system, stream, paths.state.x, t)
            state = paths.state._replace(x=x)
            paths = paths._replace(state=state, parameters=parameters if self.private else None)
            paths = paths.failed(fault, zero == 0)
        return paths._replace(state=init_of(self.stepper, self._context(paths), paths.state))

    def running(self, paths: Paths) -> Lanes:
        """Whether each lane holds a path with outputs still to record."""
        return paths.output < self.batch.outputs

    def next_output(self, paths: Paths) -> Lanes:
        """The time of each lane's next output."""
        index = jnp.minimum(paths.output, self.batch.outputs - 1)
        return xla.stage(xla.take, self.batch.times, index)

    def _live(self, paths: Paths) -> Lanes:
        return self.running(paths) & (paths.end_time == jnp.inf)

    def _target(self, paths: Paths, output: Lanes) -> Lanes:
        return jnp.minimum(output, paths.agenda.wake_by(output)) if paths.agenda else output

    def _horizon(self, system: System, paths: Paths, limit: Lanes) -> Callable[[Counts], Lanes]:
        def horizon(x: Counts) -> Lanes:
            if not (self.events and paths.agenda):
                return limit
            return jnp.where(self.events.disturbed(system, x, paths.agenda), -jnp.inf, limit)

        return horizon

    def advance(
        self,
        paths: Paths,
        output: Lanes,
        steps: Scalar | int,
        note: Note = no_note,
        log: PyTree = None,
    ) -> tuple[Paths, PyTree]:
        """Take up to `steps` steps towards each lane's next `output` time, with a note of each."""
        allowance = self.batch.max_steps - self.stepper.steps_spent(paths.state)
        moving = self._live(paths) & (allowance > 0)
        limit = jnp.where(moving, self._target(paths, output), -jnp.inf)
        # No lane can pass its step limit inside the block, so the hot loop need not test it.
        steps = jnp.minimum(
            steps, xla.over_points(lax.pmin, jnp.where(moving, allowance, steps).min())
        )

        context = self._context(paths)
        context = context._replace(horizon=self._horizon(context.system, paths, limit))
        state = with_tables(paths.state, paths.tables)
        state, log = steps_of(self.stepper, context, state, steps, note, log)
        tables = tuple(cast(Array, queue.table) for queue in queues_in(state))
        return paths._replace(state=with_tables(state, None), tables=tables), log

    def unrolled(self, paths: Paths, output: Lanes, steps: int) -> Callable[[PathState], PathState]:
        """A function that takes a fixed number of steps towards `output`, with no loop."""
        limit = jnp.where(self._live(paths), self._target(paths, output), -jnp.inf)
        shared = self._context(paths)

        def take(state: PathState) -> PathState:
            stream = shared.stream.rekeyed()

            def context(state: PathState) -> StepContext:
                allowed = self.stepper.steps_spent(state) < self.batch.max_steps
                horizon = self._horizon(shared.system, paths, jnp.where(allowed, limit, -jnp.inf))
                return shared._replace(stream=stream, horizon=horizon)

            return unrolled_steps_of(self.stepper, context, state, steps)

        return take

    def attend(self, paths: Paths, output: Lanes) -> tuple[Paths, Lanes]:
        """Apply events and flag faults. Also say which lanes now show their state at `output`.

        A path that has stopped or failed shows the same state at every later time.
        """
        tables, paths = paths.tables, paths._replace(tables=())
        if (fault := fault_in(paths.state)) is not None:
            paths = paths.failed(fault, self._live(paths))
        paths = self._check_clock(paths, self._target(paths, output))
        if self.events and paths.agenda:
            state, wake = paths.state, paths.agenda.wake_by(output)
            jolted = self.events.disturbed(self.system(paths), state.x, paths.agenda)
            woken = (wake <= output) & ((state.due > wake) | (state.t >= wake))
            mask, now = self._live(paths) & (jolted | woken), jnp.where(jolted, state.t, wake)
            paths = xla.if_any(mask, functools.partial(self._settle, mask, now), paths)
        ready = paths.state.due > output
        if paths.agenda:
            ready &= paths.agenda.wake_by(output) > output
        paths = self._flag_faults(paths, ready, output)._replace(tables=tables)
        return paths, self.running(paths) & (ready | (paths.end_time < jnp.inf))

    def _check_clock(self, paths: Paths, now: Lanes) -> Paths:
        arrived = (paths.state.t >= now) & (now > self.batch.start)
        # A path that meets an event first has no need of the clock at `now`.
        waiting = self._live(paths) & ((paths.state.due > now) | arrived)
        coarse = self.stepper.outruns_clock(self._context(paths), paths.state, waiting, now)
        return paths._replace(
            status=jnp.where(coarse, int(Status.COARSE_CLOCK), paths.status),
            end_time=jnp.where(coarse, now, paths.end_time),
        )

    def _settle(self, mask: Lanes, now: Lanes, paths: Paths) -> Paths:
        assert self.events and paths.agenda
        before = self._context(paths)
        system, stream = before[:2]
        until = jnp.full_like(now, xla.row(self.batch.times, self.batch.outputs - 1))
        settled = self.events.settle(system, stream, paths.state.x, paths.agenda, now, mask, until)
        paths = paths._replace(
            parameters=settled.parameters if self.private else None,
            agenda=settled.agenda,
            status=jnp.where(mask, settled.status, paths.status),
            culprit=jnp.where(mask, settled.culprit, paths.culprit),
            end_time=jnp.where(settled.stopped | (settled.status > 0), now, paths.end_time),
        )
        # Where nothing fired, the pending draw is still good.
        state = self.stepper.interrupt(before, paths.state, now)._replace(x=settled.x)
        state = init_of(self.stepper, self._context(paths), state)
        return paths._replace(state=xla.where(settled.changed, state, paths.state))

    def _flag_faults(self, paths: Paths, ready: Lanes, output: Lanes) -> Paths:
        state, system = paths.state, self.system(paths)
        stopped = paths.end_time < jnp.inf
        peak = xla.largest(state.x)
        overflowed = peak > jnp.where(ready | stopped, MAX_COUNT, RUNAWAY)
        stuck, when = jnp.isnan(state.due), state.t
        if self.kernel.timed:
            # A rate can turn negative between the times at which a stepper looks at it.
            late = just_before(output, state.t)
            lapsed = _has_bad_rate(system, state.x, late, ready & (output > state.t))
            stuck, when = stuck | lapsed, jnp.where(lapsed, late, when)
        spent = self.stepper.steps_spent(state) >= self.batch.max_steps
        spent &= state.due <= self._target(paths, output)
        faulty = overflowed | ((stuck | spent) & ~stopped)
        faulty &= self.running(paths) & (paths.status == 0)

        def diagnose(paths: Paths) -> Paths:
            at = when
            if self.kernel.timed:  # A law may be sound up to a time, and unbounded just after it.
                sound = xla.total(system.propensities(state.x, when)) < jnp.inf
                at = xla.stage(lambda: jnp.where(sound, just_after(when), when))
            raw = xla.stage(system.raw_propensities, state.x, at)
            bad = xla.first_true(~(system.propensities(state.x, at) < jnp.inf))
            value = xla.pick(raw, bad)
            negative = jnp.signbit(value) & ~jnp.isnan(value)
            row = jnp.where(stuck, bad, xla.first_true(raw == xla.largest(raw)))
            reaction = xla.take(np.append(self.kernel.order, -1).astype(np.int32), row)
            causes = [  # The first that holds.
                (overflowed, Status.OVERFLOW, xla.first_true(state.x == peak)),
                (xla.smallest(state.x) < 0, Status.OFF_LATTICE, xla.first_true(state.x < 0)),
                (~stuck, Status.STEP_LIMIT, reaction),
                (negative, Status.NEGATIVE_PROPENSITY, reaction),
                (reaction >= 0, Status.NAN_PROPENSITY, reaction),
            ]
            status, culprit = jnp.full_like(paths.status, int(Status.STEP_FAILED)), reaction
            for holds, cause, blamed in reversed(causes):
                status = jnp.where(holds, int(cause), status)
                culprit = jnp.where(holds, blamed, culprit)
            flagged = paths._replace(status=status, culprit=culprit, end_time=when)
            return xla.where(faulty, flagged, paths)

        return xla.seldom(faulty, diagnose, paths)

    def measure(self, paths: Paths, output: Lanes) -> Array:
        """What the stepper has accumulated by `output`, or by the end of a path that stopped."""
        now = jnp.minimum(output, paths.end_time)
        return self.stepper.measure(self._context(paths), paths.state, now)

    def outcome(self, paths: Paths) -> Outcome:
        """How each lane's path has gone so far."""
        tally = self.stepper.tally(self.kernel, paths.state)
        if paths.falls is not None:
            tally = tally._replace(exits=tally.exits + paths.falls)
        return Outcome._make((paths.status, paths.culprit, paths.end_time, *tally))


def valid_inputs(batch: Batch) -> Array:
    """Whether each row of traced inputs is usable. Other inputs are checked sooner."""
    times = jnp.append(batch.start, batch.times)
    ordered = jnp.all(jnp.diff(times) >= 0) & jnp.all(jnp.isfinite(times))
    counts = is_count(batch.initial, jnp) & (batch.initial < MAX_COUNT + 0.5)
    return ordered & counts.all(axis=1) & ~jnp.isnan(batch.parameters).any(axis=1)
