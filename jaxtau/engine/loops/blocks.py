"""A CPU's loop over a batch: fill idle lanes, advance a block, record, and retire finished paths.

Writing outputs at every step is slow on a CPU, so a lane waits at its next output time and all
are recorded between blocks. Long blocks waste steps on waiting lanes and short ones waste time on
recording; the loop sets the length from how often lanes have been stopping. No path depends on it.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxtau.engine.loops.lanes import Batch, LaneOperations, Program
from jaxtau.engine.loops.records import Loop, extra_columns, record, retire
from jaxtau.kernels import xla

# What the work between blocks costs, in direct-method steps of every lane.
_RECORD_COST = 1.5
_REFILL_COST = 3.0
_EVENT_COST = 16.0  # The best of 8, 16 and 40 on the example `bursty_gene`.
_LONGEST_BLOCK = 512  # Steps. Recording is then a negligible share already.
_FEW_ROWS = 16  # Work on up to this many rows costs about the same, and on more, in proportion.
_MEMORY = 0.9  # What the sums of steps and stops keep from block to block: about ten blocks' worth.


def _admit(operations: LaneOperations, loop: Loop) -> Loop:
    idle = ~operations.running(loop.paths)
    slot = loop.admitted + xla.rank(idle)
    new = xla.stage(lambda: idle & (slot < operations.batch.paths))
    paths = loop.paths.restarted(new, operations.begin(slot))
    admitted = jnp.minimum(slot[-1] + idle[-1], operations.batch.paths).astype(jnp.int32)
    return loop._replace(paths=paths, admitted=admitted)


def _count(mask: Array) -> Array:
    return mask.sum(dtype=jnp.int32)


def run_blocks(program: Program, batch: Batch, loop: Loop, budget: Array) -> Loop:
    """Go on for about `budget` steps of every lane."""
    operations, lanes = LaneOperations(program, batch), program.lanes
    width = len(program.kept) + 2 * extra_columns(program, batch)
    size = max(1, (operations.kernel.species + 2 * batch.stepper.measures()) / _FEW_ROWS)
    cost = operations.stepper.cost * max(1, operations.kernel.reactions / _FEW_ROWS) / size

    pausing = operations.kernel.timed or operations.stepper.pauses  # As for new bounds.
    # A single lane that stops by itself wastes nothing, and is charged for the steps that it took.
    unmasked = lanes == 1 and xla.is_fused() and operations.stepper.stops_early

    def block(carry: tuple[Loop, Array, Array, Array]) -> tuple[Loop, Array, Array, Array]:
        loop, budget, wasted, running = carry
        # With n steps between stops, a block of b wastes b / 2n on waiting and c / b on recording.
        between = (loop.steps + 1) / (loop.stops + 1)
        pause = _RECORD_COST + (0 if loop.settling is None else _EVENT_COST * loop.settling)
        length = jnp.sqrt(2 * between * pause / cost).clip(1, _LONGEST_BLOCK)
        length = budget if unmasked else length.astype(jnp.int64)
        output = operations.next_output(loop.paths)
        paths, ready = operations.attend(operations.advance(loop.paths, output, length)[0], output)
        taken = paths.state.ticks - loop.paths.state.ticks
        stopped = operations.running(paths) & (
            ready | (taken < (length // 2 if pausing else length))
        )
        if loop.settling is not None and paths.agenda and loop.paths.agenda:
            settled = (paths.agenda.clock != loop.paths.agenda.clock).any()
            loop = loop._replace(settling=_MEMORY * loop.settling + (1 - _MEMORY) * settled)
        loop = loop._replace(
            paths=paths,
            steps=_MEMORY * loop.steps + taken.astype(jnp.int32).sum(dtype=jnp.int32),
            stops=_MEMORY * loop.stops + _count(stopped),
        )
        if width > _FEW_ROWS:  # A loop run once or never: a branch would copy the records.
            times = ready.any().astype(jnp.int32)
            loop = lax.fori_loop(
                0, times, lambda _, on: record(operations, on, ready, output), loop
            )
        else:
            loop = record(operations, loop, ready, output)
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
        return retire(operations, loop, held & ~operations.running(loop.paths)), budget

    def unfinished(carry: tuple[Loop, Array]) -> Array:
        loop, budget = carry
        return (budget > 0) & ((loop.admitted < batch.paths) | operations.running(loop.paths).any())

    return lax.while_loop(unfinished, turn, (loop, budget))[0]
