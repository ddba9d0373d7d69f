"""What the loop over a batch carries: the paths in their lanes, and the tables of their results."""

import functools
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtau.arrays import Lanes
from jaxtau.compiled import for_each_model
from jaxtau.engine.loops.lanes import Batch, LaneOperations, Paths, Program
from jaxtau.engine.outcome import Outcome
from jaxtau.expressions.nodes import Node
from jaxtau.kernels import xla
from jaxtau.kernels.chance.queues import queues_in, table_rows

MISSING = -1  # The count recorded for a path after it has failed.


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
        settling: the share of recent blocks that ended in events, if the network has any.
    """

    paths: Paths
    records: Records
    admitted: Array
    steps: Array
    stops: Array
    settling: Array | None


def extra_columns(program: Program, batch: Batch) -> int:
    """The width of `Records.extras`."""
    return len(program.kernel.structure.assigned_parameters) + batch.stepper.measures()


def blank_paths(program: Program, batch: Batch, xp: ModuleType) -> Paths:
    """Zeros in the shapes of a program's lanes."""
    slot = jax.ShapeDtypeStruct((program.lanes,), np.int32)
    shapes = jax.eval_shape(functools.partial(begin, program), batch, slot)
    rows = table_rows(program.lanes, program.room)
    tables = tuple(xp.zeros((rows, queue.front.shape[0])) for queue in queues_in(shapes))
    paths = jax.tree.map(lambda like: xp.zeros(like.shape, like.dtype), shapes)
    return paths._replace(tables=tables)


def blank_loop(program: Program, batch: Batch, capacity: int, rows: int, xp: ModuleType) -> Loop:
    """A loop with room for `capacity` paths and `rows` outputs, to be started as `fresh`."""
    dtype = np.int32 if batch.stepper.integer else np.float64

    def table(columns: int, dtype: type) -> Array:
        # XLA would write an empty table's rows out one by one, as the text of a constant.
        return xp.zeros((rows + 1 if columns else 0, columns), dtype)

    records = Records(
        table(len(program.kept), dtype),
        table(extra_columns(program, batch), np.float64),
        xp.zeros((capacity + 1, len(Outcome._fields))),
    )
    paths = blank_paths(program, batch, xp)
    settling = xp.zeros(()) if program.kernel.structure.events else None
    return Loop(paths, records, xp.zeros((), np.int32), xp.zeros(()), xp.zeros(()), settling)


@for_each_model(0)  # So that it is traced once.
def begin(program: Program, batch: Batch, slot: Lanes) -> Paths:
    """The paths at some places of a batch, at their start."""
    return LaneOperations(program, batch).begin(slot)


def snapshot(operations: LaneOperations, paths: Paths) -> tuple[Array, Array]:
    """The rows of `Records.counts` and `Records.extras` for each lane's present state."""
    kernel, failed = operations.kernel, paths.status > 0
    x = paths.state.x
    if operations.program.kept != tuple(range(len(x))):
        x = xla.take(x, np.array(operations.program.kept, np.int32))
    if paths.counted is not None:
        counts = kernel.structure.incidence_rows[list(operations.program.kept)]
        before = xla.select_rows(paths.counted, (counts.cumsum() - 1).clip(0).astype(np.int32))
        x = jnp.where(counts[:, None], jnp.maximum(x - before, 0), x)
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


def record(operations: LaneOperations, loop: Loop, ready: Array, output: Array) -> Loop:
    """Write the rows of the lanes that are `ready` at `output`, and move them on to the next."""
    paths, records = loop.paths, loop.records
    row = paths.slot * operations.batch.outputs + paths.output
    counts, extras = snapshot(operations, paths)
    if operations.stepper.measures():
        extras = jnp.concatenate([extras, xla.stage(operations.measure, paths, output).T], axis=1)
    records = records._replace(
        counts=xla.put_rows(records.counts, row, counts, ready),
        extras=xla.put_rows(records.extras, row, extras, ready),
    )
    if paths.counted is not None and paths.falls is not None:
        present = xla.select_rows(paths.state.x, operations.program.incidence)
        # Some leaps can fire a reaction a negative number of times. An interval in which a total
        # fell then shows 0, and the next ones make that up, so the total stays right.
        fell = ready & xla.some(present < paths.counted)
        paths = paths._replace(
            counted=jnp.where(ready, jnp.maximum(present, paths.counted), paths.counted),
            falls=paths.falls + fell,
        )
    return loop._replace(paths=paths._replace(output=paths.output + ready), records=records)


def retire(operations: LaneOperations, loop: Loop, finished: Array) -> Loop:
    """Write the outcomes of the paths that have just `finished`."""
    table = loop.records.outcomes
    columns = [jnp.broadcast_to(c, finished.shape) for c in operations.outcome(loop.paths)]
    rows = jnp.stack([column.astype(jnp.float64) for column in columns]).T
    table = xla.put_rows(table, loop.paths.slot, rows, finished)
    return loop._replace(records=loop.records._replace(outcomes=table))
