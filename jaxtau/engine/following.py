"""Following one exact path, with a row for each jump and for each time that events change it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, Device, lax

from jaxtau.arrays import Lanes, Scalar
from jaxtau.cluster.devices import local_devices
from jaxtau.compiled import for_each_model, jit_for_each_model
from jaxtau.engine.loops.lanes import Batch, LaneOperations, Paths, Program
from jaxtau.engine.loops.records import blank_paths, snapshot
from jaxtau.engine.outcome import Outcome
from jaxtau.engine.partition import queue_sizes
from jaxtau.engine.request import Request
from jaxtau.kernels import xla
from jaxtau.kernels.scattered import look_up
from jaxtau.memory import fitting, require_memory
from jaxtau.progress import Progress
from jaxtau.settings import wide
from jaxtau.status import Status
from jaxtau.steppers.exact.jumps import is_empty
from jaxtau.steppers.state import PathState

NO_REACTION = -1

# A call writes enough rows to spread its cost, and about a megabyte of counts at most.
_FEWEST_ROWS, _MOST_ROWS, _COUNTS = 64, 2**15, 2**18
_STEPS_A_ROW = 4  # A call also ends after so many steps for each row, in case few of them jump.
_BLOCK = 32  # Steps between two looks at a stepper that does not stop by itself.
# Room is made for this much more than the rows so far predict, but for at most so many times them.
_MARGIN, _MOST_GROWTH = 1.25, 64


class Rows(NamedTuple):
    """The time of each row, its reaction, its counts, and the parameters that events set.

    They are JAX's arrays in a call, and NumPy's for the whole path.
    """

    times: Any
    reactions: Any
    counts: Any
    extras: Any


class _Log(NamedTuple):
    rows: Rows
    used: Scalar

    def noted(
        self, operations: LaneOperations, paths: Paths, reaction: Lanes, keep: Lanes
    ) -> "_Log":
        """With the present state in the next row, which is overwritten unless it is to be kept."""
        row = paths.state.t, reaction, *snapshot(operations, paths)
        tables = (
            xla.set_row(table, self.used, value[0]) if table.size else table
            for table, value in zip(self.rows, row, strict=True)
        )
        return _Log(Rows(*tables), self.used + keep[0].astype(jnp.uint32))


def _follow(program: Program, batch: Batch, paths: Paths, rows: Rows) -> tuple[Paths, _Log]:
    """Go on until the rows are nearly full, or the path ends."""
    operations, room = LaneOperations(program, batch), len(rows.times) - 1
    order = np.append(program.kernel.order, NO_REACTION).astype(np.int32)
    block = room if operations.stepper.stops_early and xla.is_fused() else _BLOCK

    def onward(carry: tuple[Paths, _Log, Scalar]) -> tuple[Paths, _Log, Scalar]:
        paths, log, turns = carry

        def note(log: _Log, before: PathState, after: PathState) -> _Log:
            reaction = look_up(order, before.memory.reaction)
            jumped = (after.ticks > before.ticks) & ~is_empty(before, program.kernel.reactions)
            if operations.stepper.idles(program.kernel):  # type: ignore[attr-defined]
                jumped &= after.memory.idle == before.memory.idle
            sound = paths._replace(state=after, status=jnp.zeros_like(paths.status))
            return log.noted(operations, sound, reaction, jumped)

        output = operations.next_output(paths)
        steps = jnp.minimum(room - log.used.astype(jnp.int64), block)
        moved, log = operations.advance(paths, output, steps, note, log)
        attended, ready = operations.attend(moved, output)
        before, after = snapshot(operations, moved), snapshot(operations, attended)
        changed = (before[0] != after[0]).any(1) | (before[1] != after[1]).any(1)
        log = log.noted(operations, attended, jnp.full(1, NO_REACTION, jnp.int32), changed)
        taken = (moved.state.ticks - paths.state.ticks)[0]
        return attended._replace(output=attended.output + ready), log, turns + taken + 1

    def unfinished(carry: tuple[Paths, _Log, Scalar]) -> Scalar:
        paths, log, turns = carry
        roomy = (log.used < room - room // 8) & (turns < _STEPS_A_ROW * room)
        return operations.running(paths)[0] & roomy

    start = paths, _Log(rows, jnp.uint32(0)), jnp.int64(0)
    return lax.while_loop(unfinished, onward, start)[:2]


def _resume(
    program: Program, batch: Batch, paths: Paths, rows: Rows, fresh: Scalar
) -> tuple[Paths, Rows, Array]:
    """Also one vector: the rows used, whether the path has ended, its time, and its `Outcome`."""

    def run(batch: Batch, paths: Paths, rows: Rows, fresh: Scalar) -> tuple[Paths, Rows, Array]:
        operations = LaneOperations(program, batch)
        tables, slot = paths.tables, jnp.zeros(1, jnp.int32)
        paths = lax.cond(fresh, lambda: operations.begin(slot), lambda: paths._replace(tables=()))
        paths, log = _follow(program, batch, paths._replace(tables=tables), rows)
        facts = log.used, paths.output, paths.state.t, *operations.outcome(paths)
        return paths, log.rows, jnp.concatenate([jnp.ravel(v).astype(jnp.float64) for v in facts])

    with xla.targeting(program.target):
        return xla.fuse(run, batch, paths, rows, fresh)


@functools.cache
def _compiled(platform: str) -> Callable[..., tuple[Paths, Rows, Array]]:
    options = xla.compiler_options(platform)
    return jit_for_each_model(_resume, [0], donate_argnums=(2, 3), compiler_options=options)


@functools.lru_cache(maxsize=8)
def _spare_buffers(*shape_key: object) -> list[tuple[Paths, Rows]]:
    """Those that recent paths have finished with."""
    return []


def _enlarged(rows: Rows, used: int, length: int) -> Rows:
    """Room that is never written takes no memory."""
    larger = Rows(*(np.empty((length, *table.shape[1:]), table.dtype) for table in rows))
    for new, old in zip(larger, rows, strict=True):
        new[:used] = old[:used]
    return larger


def follow(request: Request) -> tuple[Rows, Outcome]:
    """A row for the start of a request's first path, and for each change. And how it ended."""
    device = local_devices()[0]
    target = request.target(device.platform)
    for room in queue_sizes(request.kernel, target):
        rows, outcome = _whole_path(request, request.program(1, target, room), device)
        if outcome.status != Status.QUEUE_FULL:
            break
    return rows, outcome


@for_each_model(0)
def _drawn_row(program: Program, batch: Batch) -> tuple[Array, Array]:
    operations = LaneOperations(program, batch)
    return snapshot(operations, operations.begin(jnp.zeros(1, jnp.int32)))


def _whole_path(request: Request, program: Program, device: Device) -> tuple[Rows, Outcome]:
    structure, values, start = request.network.structure, request.values, request.setup.start
    batch = request.batch(0, 1)
    counts, extras = (values.table(n) for n in (structure.species, structure.assigned_parameters))
    if structure.start:
        with wide():
            counts, extras = map(np.array, _drawn_row(program, batch))
    whole, used = (
        Rows(start[None], np.full(1, NO_REACTION, np.int32), counts.astype(np.int32), extras),
        1,
    )
    leaves, tree = jax.tree.flatten(batch)
    spare = _spare_buffers(program, device, tree, *(leaf.shape for leaf in leaves))
    with wide(), Progress(None, request.setup.progress, "jumps") as progress:
        try:
            paths, rows = spare.pop()
        except IndexError:
            room = max(_FEWEST_ROWS, min(_MOST_ROWS, _COUNTS // len(structure.species)))
            blank = blank_paths(program, batch, np), _enlarged(whole, 0, room)
            paths, rows = jax.device_put(blank, device, may_alias=False)
        fresh, ended = True, False
        while not ended:
            paths, rows, facts = _compiled(device.platform)(
                program, batch, paths, rows, np.bool_(fresh)
            )
            written, ended, t, *outcome = np.asarray(facts).tolist()
            fresh, total = False, used + int(written)
            if total > len(whole.times):
                share = (t - start) / (request.times[0] - start) if t > start else 1
                growth = 1 if ended else np.clip(_MARGIN / share, 2, _MOST_GROWTH)
                length = _affordable(total, growth, 12 + request.row_bytes)
                whole = _enlarged(whole, used, length)
            for table, piece in zip(whole, rows, strict=True):
                table[used:total] = np.asarray(piece)[: total - used]
            used = total
            progress.report(used)
    spare.append((paths, rows))
    for table in whole:
        if len(table) > used:
            table.resize((used, *table.shape[1:]), refcheck=False)
    return whole, Outcome(*outcome)


def _affordable(rows: int, growth: float, row_bytes: int) -> int:
    """The rows to make room for: so many times those at hand, as far as memory allows."""
    remedy = "Shorten the path, or use simulate on a grid of times."
    least = rows if growth == 1 else int(_MARGIN * rows)
    require_memory(least * row_bytes, f"A path of over {rows:,} jumps", remedy)
    return max(least, int(fitting(growth * rows * row_bytes) / row_bytes))
