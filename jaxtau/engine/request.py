"""One simulation, and how its paths are laid out in batches."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtau.arrays import AnyArray, Times, is_traced
from jaxtau.engine.lanes import Batch, Program
from jaxtau.expressions import nodes as ex
from jaxtau.expressions.nodes import Node
from jaxtau.expressions.printer import expression_text
from jaxtau.kernels import xla
from jaxtau.kernels.kernel import Kernel, in_network_order, kernel_of
from jaxtau.model.network import Network
from jaxtau.model.setup import Setup
from jaxtau.model.values import Values
from jaxtau.random.bits import seed_word
from jaxtau.steppers.base import Stepper
from jaxtau.steppers.inspection import can_fuse_stepper, check_stepper

DEFAULT_MAX_STEPS = 10**10  # Minutes of work for one path, so more is probably a runaway.

_BATCH_BYTES = 2**25  # What one thread's batch of outputs may take on a CPU.
_BATCH_PATHS = 2**14  # Enough to keep lanes full for nearly all of a batch.
_STEADY_PATHS = 256  # The least that a batch should hold, however few the first ones do.
_PADDED_TIMES = 2**12  # Any grid up to this length runs the same compiled code.
_SMALL_RECORDS = 8  # A small job clears records this many times smaller.
_FUSED_LANES = 64  # Several vectors, so that their operations overlap, and still within the cache.
_SERIAL_PATHS = 2  # Up to this many run fastest one after another, on a single lane.
_STAGED_LANES = 256  # Where each operation is a task of its own, with a fixed cost to spread,
_CACHED_REACTIONS = 64  # unless the network has more reactions than this.
# An accelerator gets enough lanes to fill it, and no more than keep an array to half a gigabyte.
_FEWEST_LANES, _DEVICE_VALUES = 1024, 2**26
_FIXED_ROWS = 64  # A lane's state besides its propensities.
# Its batches grow with its gigabytes up to a limit. One that does not say is taken to have 8.
_USUAL_MEMORY, _MOST_SCALE = 2**33, 64


def recorded_species(network: Network, reads: Sequence[Node]) -> tuple[str, ...]:
    """The species that some expressions read, in the network's order."""
    read = {node.value for node in reads if node.op == "name"}
    read.update(ex.names_in(*(node for node in reads if node.args)))
    return tuple(name for name in network.species if name in read)


def row_bytes(network: Network, stepper: Stepper, species: int) -> int:
    """The memory for one path at one output time, if so many species are recorded."""
    extras = len(network.structure.assigned_parameters) + stepper.measures()
    return species * (4 if stepper.integer else 8) + 8 * extras


def _round_up(n: int, base: int = 2) -> int:
    power = 1 << max(n - 1, 0).bit_length()
    return power if base == 2 else next(base**k for k in range(64) if base**k >= n)


def _padded(rows: AnyArray, length: int) -> np.ndarray:
    table = np.zeros((length, *rows.shape[1:]))
    table[: len(rows)] = rows
    return table


class Partition(NamedTuple):
    """How paths are divided. Sizes are rounded, so that similar runs share their compiled code.

    Attributes:
        size: the paths in a batch.
        capacity, rows: the paths and the outputs that the compiled loop has room for.
    """

    threads: int
    lanes: int
    size: int
    capacity: int
    rows: int


@dataclasses.dataclass(frozen=True)
class Request:
    """What to simulate.

    Attributes:
        reads: the expressions that will be evaluated on the outputs. Their species are recorded.
        first_path: the index of the first path, for a run that continues another.
        steady: whether to use the same compiled code for any number of paths.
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

    def target(self, platform: str, outermost: bool = True) -> xla.Target:
        """How the kernel is laid out."""
        can_fuse = self.kernel.fusable and (self.stop is None or xla.can_fuse(self.stop))
        can_fuse &= can_fuse_stepper(self.stepper, self.kernel, self.values.array_parameters())
        return xla.choose_target(platform, can_fuse, outermost)

    def lanes_for(self, paths: int, target: xla.Target) -> int:
        """Enough lanes to fill the vector units, and few enough to stay in cache."""
        reactions = self.kernel.reactions
        if target is xla.Target.FUSED:
            serial = self.stepper.sparse or paths <= _SERIAL_PATHS
            return 1 if serial else min(_round_up(paths), _FUSED_LANES)
        if target is xla.Target.STAGED:
            return min(
                _round_up(paths, 4),
                _STAGED_LANES if reactions <= _CACHED_REACTIONS else _FUSED_LANES,
            )
        return min(
            _round_up(paths),
            max(_FEWEST_LANES, _DEVICE_VALUES // _round_up(reactions + _FIXED_ROWS)),
        )

    def partition(self, platform: str, threads: int, memory: int | None = None) -> Partition:
        """Divide the paths among processes, threads and batches. `memory` is an accelerator's."""
        threads = min(self.setup.threads or threads, self.paths)
        workers = threads * jax.process_count()
        share = min(-(-self.paths // workers), self.batch_size or self.paths)
        # An accelerator's batch takes about a sixteenth of its memory.
        outputs = len(self.times)
        scale = (
            1
            if platform == "cpu"
            else min(_round_up((memory or _USUAL_MEMORY) // 2**30), _MOST_SCALE)
        )
        most_rows = max(scale * _BATCH_BYTES // _round_up(self.row_bytes + 1), _round_up(outputs))
        capacity = _BATCH_PATHS * scale
        rows = max(most_rows // _SMALL_RECORDS, _round_up(outputs))
        if rows < outputs * (_STEADY_PATHS if self.steady else min(share, capacity)):
            rows = most_rows
        most = min(share, capacity, rows // outputs)
        batches = -(-self.paths // (most * workers)) * workers  # As many for each thread.
        size = -(-self.paths // batches)
        lanes = self.lanes_for(capacity if self.steady else size, self.target(platform))
        return Partition(threads, lanes, size, capacity, rows)

    def program(self, lanes: int, target: xla.Target) -> Program:
        """What to compile, once the stepper has been checked against the network."""
        kernel = self.kernel
        check_stepper(self.stepper, kernel, self.values.array_parameters())
        kept = tuple(kernel.index[name] for name in self.recorded)
        return Program(kernel, self.stop, kept, lanes, target)

    def batch(self, first: int, paths: int, capacity: int | None = None) -> Batch:
        """The inputs for some consecutive paths, padded to fixed shapes if `capacity` is given."""
        structure, times = self.network.structure, self.times

        def table(names: tuple[str, ...]) -> AnyArray:
            rows = self.values.table(names, slice(first, first + paths))
            varies = self.values.varies(names)
            return _padded(rows, capacity) if capacity and varies else rows

        if capacity:
            times = _padded(times, max(_round_up(len(times)), _PADDED_TIMES))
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
        return Batch(**inputs)
