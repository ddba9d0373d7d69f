"""One exact path, with every jump."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtau.arrays import is_traced, under_jit, whole_number
from jaxtau.cluster.devices import local_devices
from jaxtau.engine.lanes import Batch, LaneOperations, Paths, Program
from jaxtau.engine.loop import begin, snapshot
from jaxtau.engine.outcome import Outcome, explain
from jaxtau.engine.outputs import read_outputs
from jaxtau.engine.request import DEFAULT_MAX_STEPS, Request
from jaxtau.errors import InputError, SimulationError, unknown_name
from jaxtau.kernels import xla
from jaxtau.memory import require_memory
from jaxtau.model.network import Network, require_network
from jaxtau.model.reaction import Definition
from jaxtau.model.values import Values
from jaxtau.progress import Progress
from jaxtau.random.bits import MAX_PATHS
from jaxtau.results.result import Result
from jaxtau.settings import lenient, wide
from jaxtau.steppers.base import Stepper

NO_REACTION = -1


@functools.partial(
    jax.tree_util.register_dataclass,
    meta_fields=["network", "method", "path", "stop"],
    data_fields=["times", "reactions", "states", "end", "seed", "start", "_series", "_values"],
)
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Trajectory(Result):
    """One path: a row for its start, then one for each jump or event. `path["name"]` is a column.

    Attributes:
        times: when each row began. It lasts until the next, and the last until `end`.
        reactions: the index of the reaction that fired; -1 for the start and for events.
        states: (rows, species).
        end: the final time, or when the path met `stop=`.
    """

    network: Network
    method: Stepper
    path: int
    stop: str | None
    times: Any
    reactions: Any
    states: Any
    end: Any
    seed: Any
    start: Any
    _series: dict[str, Any]
    _values: dict[str, Any]

    @property
    def species(self) -> tuple[str, ...]:
        """The names along the last axis of `states`."""
        return tuple(self.network.species)

    @property
    def names(self) -> tuple[str, ...]:
        """The species, observables and event-set parameters that can be read."""
        return (*self.network.scope.states, *self._series)

    def __getitem__(self, name: str) -> Any:
        series = dict(zip(self.species, self.states.T, strict=True)) | self._series
        if name in series:
            return series[name]
        if name not in self.names:
            raise unknown_name("species or observable", name, self.names)
        values = Values(self._values, self.network.array_names)
        node, missing = self.network.scope.observables[name], np.zeros(len(self.times), bool)
        return read_outputs(node, series, values, slice(None), self.times, missing)

    def __repr__(self) -> str:
        jumps = np.count_nonzero(np.asarray(self.reactions) != NO_REACTION)
        return f"<Trajectory: {jumps:,} jumps by {self.method}; {', '.join(self.names):.200}>"


def _follow(program: Program, steps: int, batch: Batch, paths: Paths) -> Any:
    """Take `steps` single steps. Each gives a row for its jump and a row for its events."""
    operations = LaneOperations(program, batch)
    order = np.append(program.kernel.order, NO_REACTION).astype(np.int32)

    def step(paths: Paths, _: None) -> tuple[Paths, Any]:
        output = operations.next_output(paths)
        moved = operations.advance(paths, output, 1)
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


def _follow_fused(program: Program, steps: int, batch: Batch, paths: Paths) -> Any:
    with xla.targeting(program.target):
        return xla.fuse(functools.partial(_follow, program, steps), batch, paths)


@functools.cache
def _compiled(platform: str) -> Any:
    return jax.jit(
        _follow_fused, static_argnums=(0, 1), compiler_options=xla.compiler_options(platform)
    )


@lenient()
def trajectory(
    network: Network,
    time: float,
    *,
    method: Stepper | str | None = None,
    seed: Any = None,
    path: int = 0,
    parameters: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    start: float = 0.0,
    stop: Definition | None = None,
    max_steps: int = DEFAULT_MAX_STEPS,
    progress: bool | None = None,
) -> Trajectory:
    """Every jump of one exact path up to `time`.

    It is path number `path` of `simulate` with the same seed, and takes the same arguments.
    """
    if under_jit() or is_traced(time, seed, parameters, initial, start):
        raise InputError("trajectory runs outside jit, since its length is random. Use simulate.")
    request = Request.checked(
        network,
        time,
        names=list(require_network(network).species),
        paths=1,
        method=method,
        seed=seed,
        parameters=parameters,
        initial=initial,
        start=start,
        stop=stop,
        max_steps=max_steps,
    )
    if len(request.times) != 1:
        raise InputError("trajectory takes one final time. For a grid of times, use simulate.")
    if not request.stepper.exact:
        raise InputError(f"trajectory needs an exact method, and {request.stepper} is not one.")
    path = whole_number(path, "path", 0, MAX_PATHS - 1)
    request = dataclasses.replace(request, first_path=path)
    columns, outcome = _collect(request, progress)
    if outcome.status:
        raise SimulationError(explain(network, path, outcome))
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
        seed=request.seed,
        start=request.start,
        _series=dict(zip(network.structure.assigned_parameters, extras.T, strict=True)),
        _values=request.values.named,
    )


def _collect(request: Request, show: bool | None) -> tuple[list[np.ndarray], Outcome]:
    structure, values = request.network.structure, request.values
    platform = local_devices()[0].platform
    program, batch = request.program(1, request.target(platform)), request.batch(0, 1)
    steps = max(64, min(4096, 2**18 // len(structure.species)))
    counts = values.table(structure.species).astype(np.int32)
    first = [request.start[None], np.full(1, NO_REACTION, np.int32), counts]
    pieces, size = [[*first, values.table(structure.assigned_parameters)]], 0
    with wide(), Progress(None, show, "jumps") as progress:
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
