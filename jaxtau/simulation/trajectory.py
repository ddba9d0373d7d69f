"""One exact path, with every jump."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtau.arrays import Seed, whole_number
from jaxtau.cluster.devices import local_devices
from jaxtau.cluster.processes import resolve_seed
from jaxtau.engine.lanes import Batch, LaneOperations, Paths, Program
from jaxtau.engine.loop import begin, snapshot
from jaxtau.engine.outcome import Outcome, failure_of
from jaxtau.engine.request import DEFAULT_MAX_STEPS, Request
from jaxtau.errors import InputError
from jaxtau.kernels import xla
from jaxtau.memory import require_memory
from jaxtau.model.network import Network
from jaxtau.model.reaction import Definition
from jaxtau.model.setup import Overrides, Setup
from jaxtau.progress import Progress
from jaxtau.random.bits import MAX_PATHS
from jaxtau.settings import lenient, wide
from jaxtau.simulation.arguments import checked_request
from jaxtau.simulation.jumps import NO_REACTION, Trajectory
from jaxtau.steppers.base import Stepper
from jaxtau.steppers.exact.race import ExactStepper

# A call takes enough steps to spread its cost, and returns about a megabyte of counts at most.
_FEWEST_STEPS, _MOST_STEPS, _COUNTS = 64, 4096, 2**18


def _follow(
    program: Program, steps: int, batch: Batch, paths: Paths
) -> tuple[Paths, tuple[Array, ...], Outcome]:
    """Take `steps` single steps. Each gives a row for its jump and a row for its events."""
    operations = LaneOperations(program, batch)
    order = np.append(program.kernel.order, NO_REACTION).astype(np.int32)

    def step(paths: Paths, _: None) -> tuple[Paths, Any]:
        output = operations.next_output(paths)
        moved = operations.advance(paths, output, 1)[0]
        jumped = operations.outcome(moved).exact_steps > operations.outcome(paths).exact_steps
        reaction = xla.take(order, paths.state.memory.reaction)
        attended, ready = operations.attend(moved, output)
        before, after = snapshot(operations, moved), snapshot(operations, attended)
        changed = (before[0] != after[0]).any(1) | (before[1] != after[1]).any(1)
        jump = (jumped & (reaction >= 0), moved.state.t, reaction, *before)
        event = (changed, attended.state.t, jnp.full(1, NO_REACTION, jnp.int32), *after)
        rows = jax.tree.map(lambda *pair: jnp.concatenate(pair), jump, event)
        return attended._replace(output=attended.output + ready), rows

    paths, rows = lax.scan(step, paths, length=steps)
    return paths, rows, operations.outcome(paths)


def _follow_fused(
    program: Program, steps: int, batch: Batch, paths: Paths
) -> tuple[Paths, tuple[Array, ...], Outcome]:
    with xla.targeting(program.target):
        return xla.fuse(functools.partial(_follow, program, steps), batch, paths)


@functools.cache
def _compiled(platform: str) -> Callable[..., tuple[Paths, tuple[Array, ...], Outcome]]:
    return jax.jit(
        _follow_fused, static_argnums=(0, 1), compiler_options=xla.compiler_options(platform)
    )


@lenient()
def trajectory(
    network: Network,
    time: float,
    *,
    method: Stepper | str | None = None,
    seed: Seed | None = None,
    path: int = 0,
    parameters: Overrides = None,
    initial: Overrides = None,
    start: float = 0.0,
    stop: Definition | None = None,
    max_steps: int = DEFAULT_MAX_STEPS,
    progress: bool | None = None,
) -> Trajectory:
    """Every jump of one exact path up to `time`.

    It is path number `path` of `simulate` with the same seed, and takes the same arguments.
    """
    seed = resolve_seed(seed)
    setup = Setup.checked(network, parameters, initial, start, seed, progress=progress, paths=1)
    if setup.is_traced(time):
        raise InputError("trajectory runs outside jit, since its length is random. Use simulate.")
    request = checked_request(setup, time, list(network.species), method, stop, max_steps)
    if len(request.times) != 1:
        raise InputError("trajectory takes one final time. For a grid of times, use simulate.")
    if not isinstance(request.stepper, ExactStepper):
        raise InputError(
            f"trajectory needs an exact method that is built in, and {request.stepper} is not one."
        )
    path = whole_number(path, "path", 0, MAX_PATHS - 1)
    request = dataclasses.replace(request, first_path=path)
    columns, outcome = _collect(request)
    if outcome.status:
        raise failure_of(network, path, outcome)
    times, reactions, states, extras = columns
    return Trajectory(
        network=network,
        method=request.stepper,
        path=path,
        stop=request.stop_text,
        times=times,
        reactions=reactions,
        states=states,
        end=min(float(outcome.end_time), float(request.times[0])),
        seed=seed,
        start=request.setup.start,
        _series=dict(zip(network.structure.assigned_parameters, extras.T, strict=True)),
        _values=request.values.named,
    )


def _collect(request: Request) -> tuple[list[np.ndarray], Outcome]:
    structure, values = request.network.structure, request.values
    platform = local_devices()[0].platform
    program, batch = request.program(1, request.target(platform)), request.batch(0, 1)
    steps = max(_FEWEST_STEPS, min(_MOST_STEPS, _COUNTS // len(structure.species)))
    counts = values.table(structure.species).astype(np.int32)
    first = [request.setup.start[None], np.full(1, NO_REACTION, np.int32), counts]
    pieces, size = [[*first, values.table(structure.assigned_parameters)]], 0
    with wide(), Progress(None, request.setup.progress, "jumps") as progress:
        paths = begin(program, batch, np.zeros(1, np.int32))
        while not np.asarray(paths.output)[0]:
            paths, rows, outcome = _compiled(platform)(program, steps, batch, paths)
            used, *columns = map(np.asarray, rows)
            pieces.append([column[used] for column in columns])
            size += len(pieces[-1][0])
            progress.report(size)
            remedy = "Shorten the path, or use simulate on a grid of times."
            require_memory(size * (12 + request.row_bytes), f"Joining {size:,} jumps", remedy)
    last = Outcome(*(np.ravel(field)[0] for field in outcome))
    return [np.concatenate(parts) for parts in zip(*pieces, strict=True)], last
