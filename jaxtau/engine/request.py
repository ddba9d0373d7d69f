"""One simulation, and how its paths are laid out in batches."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxtau.arrays import AnyArray, Times, is_traced
from jaxtau.engine.loops.lanes import Batch, Program
from jaxtau.engine.partition import (
    TRACED_QUEUE,
    Job,
    Partition,
    accelerator_room,
    cpu_room,
    lanes_for,
    lanes_with_queues,
    round_up,
)
from jaxtau.expressions import nodes as ex
from jaxtau.expressions.nodes import Node
from jaxtau.expressions.printer import expression_text
from jaxtau.kernels import xla
from jaxtau.kernels.kernel import Kernel, in_network_order, kernel_of
from jaxtau.model.network import Network
from jaxtau.model.setup import Setup
from jaxtau.model.values import Values
from jaxtau.random.bits import Net, seed_word
from jaxtau.steppers.base import Stepper
from jaxtau.steppers.inspection import can_fuse_stepper, check_stepper, edition_of, require_handled

DEFAULT_MAX_STEPS = 10**10  # Minutes of work for one path, so more is probably a runaway.

_PADDED_TIMES = 2**12  # Any grid up to this length runs the same compiled code.


def recorded_species(network: Network, reads: Sequence[Node]) -> tuple[str, ...]:
    """The species that some expressions read, in the network's order."""
    read = {node.value for node in reads if node.op == "name"}
    read.update(ex.names_in(*(node for node in reads if node.args)))
    return tuple(name for name in network.scope.counts if name in read)


def row_bytes(network: Network, stepper: Stepper, species: int) -> int:
    """The memory for one path at one output time, if so many species are recorded."""
    extras = len(network.structure.assigned_parameters) + stepper.measures()
    return species * (4 if stepper.integer else 8) + 8 * extras


def _padded(rows: AnyArray, length: int) -> np.ndarray:
    table = np.zeros((length, *rows.shape[1:]))
    table[: len(rows)] = rows
    return table


@dataclasses.dataclass(frozen=True)
class Request:
    """What to simulate.

    Attributes:
        reads: the expressions that will be evaluated on the outputs. Their species are recorded.
        first_path: the index of the first path, for a run that continues another.
        steady: whether to use the same compiled code for any number of paths, or nearly so.
        group: every batch holds a whole number of groups of so many paths.
        derived_bytes: what reading a path takes on an accelerator, besides its records.
        net: the points that each group shares out among its leaps, if they are not independent.
        hasty: whether compiling is likely to take longer than running.
    """

    setup: Setup
    stepper: Stepper
    times: Times
    paths: int
    reads: tuple[Node, ...]
    stop: Node | None = None
    max_steps: int = DEFAULT_MAX_STEPS
    batch_size: int | None = None
    first_path: int = 0
    steady: bool = False
    group: int = 1
    derived_bytes: int = 0
    net: Net | None = None
    hasty: bool = False

    @property
    def network(self) -> Network:
        """The setup's."""
        return self.setup.network

    @property
    def values(self) -> Values:
        """The setup's."""
        return self.setup.values

    @property
    def kernel(self) -> Kernel:
        """The network's. A user's stepper sees the reactions in the order that they were listed."""
        kernel = kernel_of(self.network)
        return kernel if self.stepper.built_in else in_network_order(kernel)

    @functools.cached_property
    def recorded(self) -> tuple[str, ...]:
        """The species that the engine writes out."""
        return recorded_species(self.network, self.reads)

    @property
    def stop_text(self) -> str | None:
        """The stop condition, for a result to record."""
        return expression_text(self.stop) if self.stop else None

    @property
    def row_bytes(self) -> int:
        """The memory for one path at one output time."""
        return row_bytes(self.network, self.stepper, len(self.recorded))

    @functools.cached_property
    def _edition(self) -> bytes:
        return edition_of(self.stepper, self.kernel, self.values.array_parameters())

    def target(self, platform: str, outermost: bool = True) -> xla.Target:
        """How the kernel is laid out."""
        require_handled(self.stepper, self.network)
        can_fuse = self.kernel.fusable and (self.stop is None or xla.can_fuse(self.stop))
        arrays = self.values.array_parameters()
        can_fuse &= can_fuse_stepper(self.stepper, self.kernel, arrays, self._edition)
        return xla.choose_target(platform, can_fuse, outermost)

    def lanes_for(self, paths: int, target: xla.Target) -> int:
        """The lanes for a batch of so many paths."""
        return lanes_for(self.kernel, self.stepper.sparse, paths, target)

    def partition(self, platform: str, threads: int, memory: int | None = None) -> Partition:
        """Divide the paths among processes, threads and batches. `memory` is an accelerator's."""
        groups, target = self.paths // self.group, self.target(platform)
        threads = min(self.setup.threads or threads, groups)
        workers = threads * jax.process_count()
        share = min(self.group * -(-groups // workers), self.batch_size or self.paths)
        job = Job(
            self.paths, workers, share, self.group, len(self.times), self.row_bytes, self.steady
        )
        if target is xla.Target.UNROLLED:
            structure = self.network.structure
            inputs = (n for n in (structure.species, structure.parameters) if self.values.varies(n))
            room = accelerator_room(job, self.derived_bytes + 8 * sum(map(len, inputs)), memory)
            lanes = self.lanes_for(room.capacity, target)
        else:
            room = cpu_room(job)
            lanes = self.lanes_for(room.capacity if self.steady else room.size, target)
        return Partition(threads, lanes, *room)

    def program(self, lanes: int, target: xla.Target, room: int = TRACED_QUEUE) -> Program:
        """What to compile, once the stepper has been checked against the network.

        `room` is the size of any queue of delayed firings.
        """
        kernel, room = self.kernel, room * bool(self.network.structure.delayed)
        check_stepper(self.stepper, kernel, self.values.array_parameters(), self._edition)
        kept = tuple(kernel.index[name] for name in self.recorded)
        lanes = lanes_with_queues(lanes, room, target)
        return Program(kernel, self.stop, kept, lanes, target, room, self._edition)

    def batch(self, first: int, paths: int, capacity: int | None = None) -> Batch:
        """The inputs for some consecutive paths, padded to fixed shapes if `capacity` is given."""
        structure, times = self.network.structure, self.times

        def table(names: tuple[str, ...]) -> AnyArray:
            rows = self.values.table(names, slice(first, first + paths))
            varies = self.values.varies(names)
            return _padded(rows, capacity) if capacity and varies else rows

        if capacity:
            times = _padded(times, max(round_up(len(times)), _PADDED_TIMES))
        inputs: dict[str, Any] = {  # NumPy's, which become JAX's on entering the kernel.
            "stepper": jax.tree.map(lambda v: v if is_traced(v) else np.asarray(v), self.stepper),
            "seed": seed_word(self.setup.seed),
            "first_path": np.int64(self.first_path + first),
            "paths": np.int32(paths),
            "start": self.setup.start,
            "times": times,
            "outputs": np.int32(len(self.times)),
            "max_steps": np.int64(self.max_steps + self.stepper.idle_ticks),
            "initial": table(structure.species),
            "parameters": table(structure.parameters),
            "arrays": self.values.array_parameters(),
        }
        return Batch(**inputs, net=self.net)
