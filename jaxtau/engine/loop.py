"""The loop over one batch: fill idle lanes, advance a block, record, and retire finished paths.

Writing outputs at every step is slow on a CPU, so a lane waits at its next output time and all
are recorded between blocks. Long blocks waste steps on waiting lanes and short ones waste time on
recording; the loop sets the length from how often lanes have been stopping. No path depends on it.

The loop is resumable, so that the host can show progress and be interrupted.
"""

import functools
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtau.arrays import Lanes, Scalar
from jaxtau.engine.lanes import Batch, LaneOperations, Paths, Program
from jaxtau.engine.outcome import Outcome
from jaxtau.expressions.nodes import Node
from jaxtau.kernels import xla

MISSING = -1  # The count recorded for a path after it has failed.

# What the work between blocks costs, in direct-method steps of every lane.
_RECORD_COST = 1.5
_REFILL_COST = 3.0
_LONGEST_BLOCK = 512  # Steps. Recording is then a negligible share already.
_FEW_ROWS = 16  # Work on up to this many rows costs about the same, and on more, in proportion.
_MEMORY = 0.9  # What the sums of steps and stops keep from block to block: about ten blocks' worth.


class Records(NamedTuple):
    """A batch's results. Each table has a spare last row, which takes the writes of other lanes.

    Attributes:
        counts: row `slot * outputs + k` holds the kept species of a path at its k-th output.
        extras: likewise, the parameters that events set, and then the stepper's measures.
        outcomes: a row for each path, with the fields of `Outcome`.
    """

    counts: Array
    extras: Array
    outcomes: Array


class Loop(NamedTuple):
    """The state of the loop.

    Attributes:
        admitted: how many of the batch's paths have been given a lane.
        steps, stops: decaying sums of the steps taken and of the waits that they ended in.
    """

    paths: Paths
    records: Records
    admitted: Array
    steps: Array
    stops: Array


def _extras(program: Program, batch: Batch) -> int:
    return len(program.kernel.structure.assigned_parameters) + batch.stepper.measures()


def blank_loop(program: Program, batch: Batch, capacity: int, rows: int, xp: ModuleType) -> Loop:
    """A loop with room for `capacity` paths and `rows` outputs, to be started as `fresh`."""
    slot = jax.ShapeDtypeStruct((program.lanes,), np.int32)
    shapes = begin.eval_shape(program, batch, slot)  # Unlike jax.eval_shape, this is cached.
    dtype = np.int32 if batch.stepper.integer else np.float64
    records = Records(
        xp.zeros((rows + 1, len(program.kept)), dtype),
        xp.zeros((rows + 1, _extras(program, batch))),
        xp.zeros((capacity + 1, len(Outcome._fields))),
    )
    paths = jax.tree.map(lambda like: xp.zeros(like.shape, like.dtype), shapes)
    return Loop(paths, records, xp.zeros((), np.int32), xp.zeros(()), xp.zeros(()))


@functools.partial(jax.jit, static_argnums=0)
def begin(program: Program, batch: Batch, slot: Lanes) -> Paths:
    """The paths at some places of a batch, at their start."""
    return LaneOperations(program, batch).begin(slot)


def _admit(operations: LaneOperations, loop: Loop) -> Loop:
    idle = ~operations.running(loop.paths)
    slot = loop.admitted + xla.rank(idle)
    new = xla.stage(lambda: idle & (slot < operations.batch.paths))
    paths = xla.where(new, operations.begin(slot), loop.paths)
    admitted = jnp.minimum(slot[-1] + idle[-1], operations.batch.paths).astype(jnp.int32)
    return loop._replace(paths=paths, admitted=admitted)


def snapshot(operations: LaneOperations, paths: Paths) -> tuple[Array, Array]:
    """The rows of `Records.counts` and `Records.extras` for each lane's present state."""
    kernel, failed = operations.kernel, paths.status > 0
    x = paths.state.x
    if operations.program.kept != tuple(range(len(x))):
        x = xla.take(x, np.array(operations.program.kept, np.int32))
    if operations.stepper.integer:
        x = jnp.where(failed, MISSING, x).astype(jnp.int32)
    else:
        x = jnp.where(failed, jnp.nan, x)
    assigned = kernel.structure.assigned_parameters
    rows = np.array([kernel.places[Node("name", value=name)][1] for name in assigned], np.int32)
    extras = jnp.zeros((0, len(failed)))
    if assigned and paths.parameters is not None:
        extras = xla.take(paths.parameters, rows)
    return x.T, extras.T


def _record(operations: LaneOperations, loop: Loop, ready: Array, output: Array) -> Loop:
    paths, records = loop.paths, loop.records
    row = jnp.where(
        ready, paths.slot * operations.batch.outputs + paths.output, len(records.counts) - 1
    )
    counts, extras = snapshot(operations, paths)
    if operations.stepper.measures():
        extras = jnp.concatenate([extras, xla.stage(operations.measure, paths, output).T], axis=1)
    records = records._replace(
        counts=xla.put_rows(records.counts, row, counts),
        extras=xla.put_rows(records.extras, row, extras),
    )
    return loop._replace(paths=paths._replace(output=paths.output + ready), records=records)


def _retire(operations: LaneOperations, loop: Loop, finished: Array) -> Loop:
    table = loop.records.outcomes
    columns = [jnp.broadcast_to(c, finished.shape) for c in operations.outcome(loop.paths)]
    rows = jnp.stack([column.astype(jnp.float64) for column in columns]).T
    table = xla.put_rows(table, jnp.where(finished, loop.paths.slot, len(table) - 1), rows)
    return loop._replace(records=loop.records._replace(outcomes=table))


def _count(mask: Array) -> Array:
    return mask.sum(dtype=jnp.int32)


def _run(program: Program, batch: Batch, loop: Loop, budget: Array) -> Loop:
    operations, lanes = LaneOperations(program, batch), program.lanes
    width = len(program.kept) + 2 * _extras(program, batch)
    size = max(1, (operations.kernel.species + 2 * batch.stepper.measures()) / _FEW_ROWS)
    cost = operations.stepper.cost * max(1, operations.kernel.reactions / _FEW_ROWS) / size

    timed = operations.kernel.timed  # A lane may then pause within a block, for new bounds.
    # A single lane that stops by itself wastes nothing, and is charged for the steps that it took.
    unmasked = lanes == 1 and xla.is_fused() and operations.stepper.stops_early

    def block(carry: tuple[Loop, Array, Array, Array]) -> tuple[Loop, Array, Array, Array]:
        loop, budget, wasted, running = carry
        # With n steps between stops, a block of b wastes b / 2n on waiting and c / b on recording.
        between = (loop.steps + 1) / (loop.stops + 1)
        length = jnp.sqrt(2 * between * _RECORD_COST / cost).clip(1, _LONGEST_BLOCK)
        length = budget if unmasked else length.astype(jnp.int64)
        output = operations.next_output(loop.paths)
        paths, ready = operations.attend(operations.advance(loop.paths, output, length)[0], output)
        taken = paths.state.ticks - loop.paths.state.ticks
        stopped = operations.running(paths) & (ready | (taken < (length // 2 if timed else length)))
        loop = loop._replace(
            paths=paths,
            steps=_MEMORY * loop.steps + taken.astype(jnp.int32).sum(dtype=jnp.int32),
            stops=_MEMORY * loop.stops + _count(stopped),
        )
        if width > _FEW_ROWS:  # A loop run once or never: a branch would copy the records.
            times = ready.any().astype(jnp.int32)
            loop = lax.fori_loop(
                0, times, lambda _, on: _record(operations, on, ready, output), loop
            )
        else:
            loop = _record(operations, loop, ready, output)
        running = _count(operations.running(loop.paths))
        waiting = jnp.where(loop.admitted < batch.paths, lanes - running, 0)
        length = taken[0] + round(_RECORD_COST / cost + 1) if unmasked else length
        return loop, budget - length, wasted + waiting * (length * cost + _RECORD_COST), running

    def worth_going_on(carry: tuple[Loop, Array, Array, Array]) -> Array:
        _, budget, wasted, running = carry
        return (budget > 0) & (running > 0) & (wasted < _REFILL_COST * lanes)

    def turn(carry: tuple[Loop, Array]) -> tuple[Loop, Array]:
        loop = _admit(operations, carry[0])
        held = operations.running(loop.paths)
        start = (loop, carry[1], jnp.zeros(()), _count(held))
        loop, budget, _, _ = lax.while_loop(worth_going_on, block, start)
        return _retire(operations, loop, held & ~operations.running(loop.paths)), budget

    def unfinished(carry: tuple[Loop, Array]) -> Array:
        loop, budget = carry
        return (budget > 0) & ((loop.admitted < batch.paths) | operations.running(loop.paths).any())

    return lax.while_loop(unfinished, turn, (loop, budget))[0]


def _progress(batch: Batch, loop: Loop) -> tuple[Array, Array]:
    """Whether the batch is done, and the number of paths done, counting parts of paths."""
    running = loop.paths.output < batch.outputs
    span = batch.times[batch.outputs - 1] - batch.start
    left = jnp.where(running, 1 - (loop.paths.state.t - batch.start) / (span + 1e-300), 0)
    return (loop.admitted >= batch.paths) & ~running.any(), loop.admitted - left.clip(0, 1).sum()


def resume(
    program: Program, batch: Batch, loop: Loop, fresh: Scalar | bool, budget: Scalar | int
) -> tuple[Loop, tuple[Array, Array]]:
    """Run a batch for about `budget` steps of every lane. If `fresh`, start it from the top."""
    with xla.targeting(program.target):
        paths = loop.paths._replace(output=jnp.where(fresh, batch.outputs, loop.paths.output))
        loop = loop._replace(paths=paths, admitted=jnp.where(fresh, 0, loop.admitted))
        loop = xla.fuse(
            functools.partial(_run, program), batch, loop, jnp.asarray(budget, jnp.int64)
        )
        return loop, _progress(batch, loop)
