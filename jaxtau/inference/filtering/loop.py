"""The filter as one compiled loop: move the particles to a row, weigh them, and resample."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jaxtau.arrays import Named, Scalar
from jaxtau.engine.chunks import Chunk
from jaxtau.engine.loops.lanes import Batch, LaneOperations, valid_inputs
from jaxtau.engine.loops.records import Loop
from jaxtau.engine.loops.resume import resume
from jaxtau.engine.outcome import Outcome
from jaxtau.engine.outputs import leap_faults
from jaxtau.engine.traced import run_batch
from jaxtau.inference.filtering.cloud import (
    Cloud,
    FilterProgram,
    Particles,
    Sweep,
    Tallies,
    batch_of,
)
from jaxtau.inference.filtering.resampling import Slots
from jaxtau.inference.filtering.score import stage_scores
from jaxtau.inference.parameters.inputs import stacked
from jaxtau.kernels import xla
from jaxtau.random.bits import Stream, substream
from jaxtau.random.variates import normal, uniform
from jaxtau.status import Status
from jaxtau.steppers.state import RUNAWAY
from jaxtau.steppers.tracked import Tracked

_MOVING, _STARTING, _WALKING, _RESAMPLING = _USES = range(4)  # Of random bits, in each stage.
_STAGE_STEPS = 4  # What a stage costs besides its steps, in steps of every particle.


class _Stage:
    """The operations on a cloud at its present stage."""

    def __init__(self, program: FilterProgram, sweep: Sweep, index: Scalar) -> None:
        self.program, self.sweep, self.index = program, sweep, index
        self.own = jax.tree.map(lambda field: jnp.asarray(field)[index], sweep.stages)
        self.slots = Slots.of(program.capacity, program.filters, sweep.filters, sweep.particles)
        self.used = self.slots.owner < program.filters
        self.structure = program.later.kernel.structure
        self.counted = self.structure.incidence_rows[:, None]

    def _seed(self, use: int) -> Scalar:
        return substream(self.sweep.seed, (len(_USES) * self.index + use).astype(jnp.uint64))  # type: ignore[return-value]

    def _fixed(self, points: Array) -> Named:
        """The values at the start of a path."""
        values = self.sweep.coordinates.values(points.T).T
        return self.sweep.inputs.named(
            self.own.cohort, values[:, 0] if points.shape[1] == 1 else values
        )

    def _named(self, particles: Particles) -> Named:
        names, rows = (
            (*self.structure.species, *self.program.assigned),
            (*particles.x, *particles.assigned),
        )
        return {**self._fixed(particles.points), **dict(zip(names, rows, strict=True))}

    def _live(self, tallies: Tallies) -> Array:
        return self.used & tallies.alive[self.slots.owner]

    def _noting(self, tallies: Tallies, outcome: Outcome, mask: Array) -> tuple[Tallies, Array]:
        """With the failures among some particles, and which those are."""
        failed = mask & (outcome.status > 0)
        # A 32-bit caller's `jit` cannot lower a wider index.
        index = lax.argmax(failed, 0, jnp.int32)
        first = jnp.stack([jnp.asarray(field, float)[index] for field in outcome])
        fault = jnp.where((tallies.fault[0] == 0) & failed.any(), first, tallies.fault)
        return tallies._replace(
            lost=tallies.lost + self.slots.total(1.0 * failed), fault=fault
        ), failed

    def _walked(self, points: Array) -> Array:
        index = self.sweep.first.astype(jnp.int64) * self.sweep.particles + jnp.arange(
            points.shape[1]
        )
        bits = Stream.of(self._seed(_WALKING), index).block(jnp.zeros_like(index), len(points))
        return points + self.sweep.spread * normal(uniform(bits))

    def _started(self, batch: Batch) -> tuple[Array, Array, Outcome]:
        """The counts and the assigned parameters after any draws and events at the beginning."""
        first, capacity = self.program.first, self.program.capacity
        if first.kernel.structure.events:
            chunk = run_batch(first, capacity, batch)
            return (
                jnp.asarray(chunk.counts[:, 0].T, float),
                jnp.asarray(chunk.extras[:, 0].T),
                chunk.outcome,
            )
        x, assigned = batch.initial.T, jnp.zeros((0, capacity))
        outcome = Outcome._make(jnp.zeros((len(Outcome._fields), capacity)))
        if first.kernel.structure.start:
            paths = LaneOperations(first, batch).begin(jnp.arange(capacity, dtype=jnp.int32))
            own = dict(
                zip(
                    self.structure.parameters,
                    () if paths.parameters is None else paths.parameters,
                    strict=False,
                )
            )
            x, assigned = paths.state.x, stacked(own, self.program.assigned, (capacity,))
            outcome = outcome._replace(status=paths.status, culprit=paths.culprit)
        status = jnp.where(valid_inputs(batch), outcome.status, int(Status.BAD_INPUT))
        return x, assigned, outcome._replace(status=status, end_time=outcome.end_time + batch.start)

    def _opened(self, particles: Particles, tallies: Tallies) -> tuple[Particles, Tallies]:
        sweep, own, slots = self.sweep, self.own, (self.program.capacity,)
        named, stepper = self._fixed(particles.points), sweep.stepper
        x = stacked(named, self.structure.species, slots)
        p = stacked(named, self.program.first.kernel.structure.parameters, slots)
        plain = sweep._replace(stepper=stepper.inner if isinstance(stepper, Tracked) else stepper)
        begin = jnp.minimum(sweep.inputs.start, own.begin)
        x, assigned, outcome = self._started(
            batch_of(plain, self._seed(_STARTING), begin, own.begin, x, p)
        )
        floor = jnp.asarray(sweep.floors)[jnp.maximum(self.index - 1, 0)]
        tallies = tallies._replace(alive=(self.index == 0) | (tallies.total >= floor))
        tallies, failed = self._noting(tallies, outcome, self._live(tallies))
        x = sweep.inputs.begun(own.cohort, jnp.where(self.counted, 0, jnp.nan_to_num(x)))
        return Particles(
            particles.points, x, assigned, jnp.zeros_like(particles.scores), failed
        ), tallies

    def begun(self, cloud: Cloud) -> tuple[Particles, Tallies]:
        """After the points' walk, and the start of any new cohort."""
        particles, points = cloud.particles, cloud.particles.points
        if points.shape[1] > 1 and points.size:
            walking = cloud.fresh & (self.sweep.spread > 0)
            particles = particles._replace(
                points=lax.cond(walking, self._walked, lambda same: same, points)
            )
        return lax.cond(
            cloud.fresh & self.own.opens, self._opened, lambda *same: same, particles, cloud.tallies
        )

    def moved(self, cloud: Cloud, budget: Scalar, axes: tuple[str, ...]) -> tuple[Loop, Scalar]:
        """The engine's loop after about `budget` steps of each lane, and whether it is done."""
        program, particles = self.program.later, cloud.particles
        going = self._live(cloud.tallies) & ~particles.failed
        # The engine drops a runaway after one block. On one lane, a block would be the whole run.
        x = jnp.where(going, particles.x, 2 * RUNAWAY * (program.lanes > 1))
        columns = self.program.capacity if self.program.assigned else particles.points.shape[1]
        p = stacked(self._named(particles), self.structure.parameters, (columns,))
        batch = batch_of(self.sweep, self._seed(_MOVING), self.own.begin, self.own.time, x, p)
        records = cloud.loop.records
        records = records._replace(outcomes=jnp.where(cloud.fresh, 0, records.outcomes))

        def run(loop: Loop) -> tuple[Loop, Scalar]:
            loop, (done, _) = resume(program, batch, loop, cloud.fresh, budget, axes)
            return loop, done

        # Besides sparing dead filters, a branch keeps XLA from splitting the kernel among threads,
        # which under a caller's `jit` would fail to link.
        wanted = xla.over_points(lax.pmax, going.any())
        return lax.cond(
            wanted,
            run,
            lambda loop: (loop, jnp.ones((), bool)),
            cloud.loop._replace(records=records),
        )

    def _arrived(self, particles: Particles, chunk: Chunk, sound: Array) -> Particles:
        x = jnp.where(self.counted, particles.x, 0) + chunk.counts[:, 0].T
        own = dict(zip(self.program.assigned, particles.assigned, strict=True))
        own |= zip(self.structure.assigned_parameters, chunk.extras[:, 0].T, strict=False)
        for score in self.program.score.terms.scores if self.program.score else ():
            if score.holder:  # What it held has been measured.
                own[score.holder] = jnp.zeros(self.program.capacity)
        assigned = stacked(own, self.program.assigned, (self.program.capacity,))
        x, assigned = xla.where(sound, (x, assigned), (particles.x, particles.assigned))
        return particles._replace(x=x, assigned=assigned, failed=~sound)

    def _tallied(self, tallies: Tallies, outcome: Outcome, going: Array, logs: Array) -> Tallies:
        steps = jnp.where(going, outcome.exact_steps + outcome.leaps, 0)
        leaps = jnp.column_stack([outcome.leaps, leap_faults(outcome.exits, outcome.unstable, jnp)])
        gain = jnp.where(self.own.repeats[:, None] > 0, self.own.repeats[:, None] * logs, 0).sum(0)
        total, missed = tallies.total + gain, self.own.tracks & (gain == -jnp.inf)
        alive = tallies.alive & ~missed & (total >= jnp.asarray(self.sweep.floors)[self.index])
        return tallies._replace(
            total=total,
            alive=alive | (self.sweep.spread > 0),
            steps=tallies.steps + self.slots.total(steps),
            busiest=jnp.maximum(tallies.busiest, self.slots.largest(steps)),
            leaps=tallies.leaps + (0 if self.sweep.stepper.exact else going @ leaps),
        )

    def _scored(
        self, before: Particles, after: Particles, chunk: Chunk, shares: Array, cloud: Cloud
    ) -> tuple[Array, Array]:
        """The particles' scores, and that of the one filter."""
        assert self.program.score
        measures = jnp.asarray(chunk.extras)[:, 0, len(self.structure.assigned_parameters) :]
        fixed, start = self._fixed(before.points), self.sweep.inputs.start
        path, rows = stage_scores(
            self.program.score, fixed, start, self._named(after), measures, self._weights
        )
        scores = before.scores + path
        each = jnp.where(shares[:, None] > 0, shares[:, None] * (scores + rows), 0).sum(2)
        ends = ~self.own.tracks | jnp.asarray(self.sweep.closes)[self.index]
        gain = jnp.where(
            ends & (self.own.repeats[:, None] > 0), self.own.repeats[:, None] * each, 0
        ).sum(0)
        inputs = self.sweep.inputs
        places = np.array([inputs.targets.index(name) for name in self.program.score.wrt])
        columns = jnp.asarray(inputs.columns)[self.own.cohort, places]
        total = cloud.score.at[columns].add(jnp.where(columns < 0, 0, gain))
        return scores + jnp.where(self.own.tracks, rows[0], 0), total

    def _weights(self, named: Named) -> Array:
        like = jnp.zeros(self.program.capacity)
        return self.program.measurements.of_block(self.own.observed, named, self.own.time, like)

    def _resampled(
        self, particles: Particles, weights: Array, sums: Array
    ) -> tuple[Particles, Array]:
        filters = self.sweep.first + jnp.arange(self.slots.filters)
        u = uniform(Stream.of(self._seed(_RESAMPLING), filters).bits(jnp.zeros_like(filters)))
        same = jnp.arange(len(weights), dtype=jnp.int32)
        chosen = jnp.where(self.own.tracks, self.slots.ancestors(weights, sums, u), same)
        particles = particles._replace(x=jnp.where(self.counted & self.own.tracks, 0, particles.x))

        def copied(field: Array) -> Array:
            return field if field.shape[-1] == 1 or not field.size else xla.take(field.T, chosen).T

        return jax.tree.map(copied, particles), chosen

    def weighed(self, cloud: Cloud, done: Scalar) -> tuple[Cloud, Scalar]:
        """At the next stage, if the particles are `done`; and the steps that they took."""
        chunk = Chunk.of(cloud.loop.records, 0, self.program.capacity, 1)
        going = self._live(cloud.tallies) & ~cloud.particles.failed
        tallies, failed = self._noting(cloud.tallies, chunk.outcome, going)
        done |= self.sweep.strict & failed.any()
        after = self._arrived(cloud.particles, chunk, going & ~failed)
        logs = jnp.where(after.failed, -jnp.inf, self._weights(self._named(after)))
        weights, sums, means = jax.vmap(self.slots.weigh)(logs)
        tallies, score = self._tallied(tallies, chunk.outcome, going, means), cloud.score
        if self.program.score:
            shares = jnp.where(self.used, weights / sums[:, :1], 0)
            scores, score = self._scored(cloud.particles, after, chunk, shares, cloud)
            after = after._replace(scores=scores)
        # A swarm has nothing better than the particles that it began the stage with.
        particles, chosen = self._resampled(
            after._replace(failed=after.failed & (self.sweep.spread == 0)), weights[0], sums[0]
        )
        history: PyTree = cloud.history
        if history:
            rows = jnp.concatenate(
                [jnp.where(self.counted, chunk.counts[:, 0].T, after.x), after.assigned]
            )
            history = (
                xla.set_row(history[0], self.index, rows),
                xla.set_row(history[1], self.index, chosen),
            )
        kept = cloud.particles, cloud.tallies, cloud.score
        finished = xla.where(done, (particles, tallies, score), kept)
        logs = xla.set_row(cloud.logs, self.index, means)
        spent = (tallies.steps - cloud.tallies.steps).sum() + _STAGE_STEPS * self.program.capacity
        return Cloud(
            cloud.stage + done, done, *finished[:2], logs, finished[2], history, cloud.loop
        ), spent


def is_over(sweep: Sweep, cloud: Cloud) -> Scalar:
    """Whether a pass has reached its end, or has failed."""
    return (cloud.stage >= len(sweep.floors)) | (sweep.strict & (cloud.tallies.fault[0] > 0))


def advance(
    program: FilterProgram, sweep: Sweep, cloud: Cloud, budget: Scalar, axes: tuple[str, ...] = ()
) -> tuple[Cloud, Scalar]:
    """Go on for about `budget` steps of each lane, and say whether the pass is over."""

    def stage(carry: tuple[Cloud, Scalar]) -> tuple[Cloud, Scalar]:
        cloud, left = carry
        now = _Stage(program, sweep, cloud.stage)
        particles, tallies = now.begun(cloud)
        cloud = cloud._replace(particles=particles, tallies=tallies)
        with xla.targeting(xla.Target.PLAIN, axes):
            loop, done = now.moved(cloud, budget, axes)
        cloud, spent = now.weighed(cloud._replace(loop=loop), done)
        return cloud, left - jnp.where(cloud.fresh, spent / program.later.lanes, budget)

    def unfinished(carry: tuple[Cloud, Scalar]) -> Scalar:
        return (carry[1] > 0) & ~is_over(sweep, carry[0])

    cloud = lax.while_loop(unfinished, stage, (cloud, jnp.asarray(budget, float)))[0]
    return cloud, is_over(sweep, cloud)
