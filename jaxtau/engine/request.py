"""The checked arguments of one simulation, and how its paths are laid out in batches."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtau.arrays import as_floats, is_traced, whole_number
from jaxtau.cluster.processes import resolve_seed
from jaxtau.engine.lanes import Batch, Program
from jaxtau.errors import unknown_name
from jaxtau.expressions import nodes as ex
from jaxtau.expressions.nodes import Node
from jaxtau.expressions.printer import expression_text
from jaxtau.kernels import xla
from jaxtau.kernels.kernel import kernel_of
from jaxtau.model.network import Network, require_network
from jaxtau.model.times import check_times
from jaxtau.model.values import Values
from jaxtau.random.bits import MAX_PATHS, seed_word
from jaxtau.steppers import resolve_stepper
from jaxtau.steppers.base import Stepper

DEFAULT_MAX_STEPS = 10**10

_BATCH_BYTES = 2**25  # What one thread's batch of outputs may take on a CPU.
_BATCH_PATHS = 2**14
_STEADY_PATHS = 256  # The least that a batch should hold, however few the first ones do.
_PADDED_TIMES = 2**12  # Any grid up to this length runs the same compiled code.


def kept_names(network: Network, keep: Sequence[str] | str | None) -> tuple[str, ...]:
    """The species and observables that `keep=` asks for; by default, all the species."""
    if keep is None:
        return tuple(network.species)
    names = tuple(dict.fromkeys([keep] if isinstance(keep, str) else keep))
    for name in names:
        if name not in network.species and name not in network.observables:
            raise unknown_name("species or observable", name, network.scope.states, "keep=")
    return names


def _round_up(n: int, base: int = 2) -> int:
    return next(base**k for k in range(64) if base**k >= n)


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

    network: Network
    stepper: Stepper
    times: Any
    start: Any
    paths: int
    seed: Any
    values: Values
    reads: tuple[Node, ...]
    stop: Node | None = None
    max_steps: int = DEFAULT_MAX_STEPS
    threads: int | None = None
    batch_size: int | None = None
    first_path: int = 0
    steady: bool = False

    @classmethod
    def checked(
        cls,
        network: Network,
        times: Any,
        *,
        names: Sequence[str],
        paths: Any,
        method: Any,
        seed: Any,
        parameters: Any,
        initial: Any,
        start: Any,
        stop: Any,
        max_steps: Any,
        threads: Any = None,
        batch_size: Any = None,
    ) -> "Request":
        """A request from a user's arguments. Needs 64-bit mode if any is traced."""
        require_network(network)
        times, start = check_times(times, start)
        if paths is None:
            paths = _paths_implied(network, parameters, initial)
        paths = whole_number(paths, "paths", 1, MAX_PATHS)
        seed = resolve_seed(seed)
        seed_word(seed)
        return cls(
            network,
            resolve_stepper(method),
            times,
            start,
            paths,
            seed,
            network.values(parameters, initial, paths, start),
            tuple(network.scope.resolve(ex.name(name), "keep=") for name in names),
            None if stop is None else network.scope.resolve(stop, "stop="),
            whole_number(max_steps, "max_steps"),
            None if threads is None else whole_number(threads, "threads", 1, 4096),
            None if batch_size is None else whole_number(batch_size, "batch_size"),
        )

    @functools.cached_property
    def recorded(self) -> tuple[str, ...]:
        """The species that the engine writes out, in the network's order."""
        read = set(ex.names_in(*self.reads))
        return tuple(name for name in self.network.species if name in read)

    @property
    def stop_text(self) -> str | None:
        """The stop condition, for a result to record."""
        return expression_text(self.stop) if self.stop else None

    @property
    def row_bytes(self) -> int:
        """The memory for one path at one output time."""
        counts = len(self.recorded) * (4 if self.stepper.integer else 8)
        assigned = self.network.structure.assigned_parameters
        return counts + 8 * (len(assigned) + self.stepper.measures())

    def target(self, platform: str, outermost: bool = True) -> xla.Target:
        """How the kernel is laid out."""
        can_fuse = kernel_of(self.network).fusable and (
            self.stop is None or xla.can_fuse(self.stop)
        )
        return xla.choose_target(platform, can_fuse and self.stepper.fusable, outermost)

    def lanes_for(self, paths: int, target: xla.Target) -> int:
        """Enough lanes to fill the vector units, and few enough to stay in cache."""
        reactions = kernel_of(self.network).reactions
        if target is xla.Target.FUSED:
            return 1 if paths <= 8 else 64
        if target is xla.Target.STAGED:  # Each operation has a fixed cost to spread.
            return min(_round_up(paths, 4), 256 if reactions <= 64 else 64)
        return min(_round_up(paths), max(1024, 2**26 // _round_up(reactions + 64)))

    def partition(self, platform: str, threads: int, memory: int | None = None) -> Partition:
        """Divide the paths among processes, threads and batches. `memory` is an accelerator's."""
        threads = min(self.threads or threads, self.paths)
        workers = threads * jax.process_count()
        share = min(-(-self.paths // workers), self.batch_size or self.paths)
        # An accelerator's batch takes about a sixteenth of its memory.
        outputs = len(self.times)
        scale = 1 if platform == "cpu" else min(_round_up((memory or 2**33) // 2**30), 64)
        most_rows = max(scale * _BATCH_BYTES // _round_up(self.row_bytes + 1), _round_up(outputs))
        capacity = _BATCH_PATHS * scale
        rows = max(most_rows // 8, _round_up(outputs))
        if rows < outputs * (_STEADY_PATHS if self.steady else min(share, capacity)):
            rows = most_rows
        most = min(share, capacity, rows // outputs)
        batches = -(-self.paths // (most * workers)) * workers  # As many for each thread.
        size = -(-self.paths // batches)
        lanes = self.lanes_for(capacity if self.steady else size, self.target(platform))
        return Partition(threads, lanes, size, capacity, rows)

    def program(self, lanes: int, target: xla.Target) -> Program:
        """What to compile."""
        kernel = kernel_of(self.network)
        kept = tuple(kernel.index[name] for name in self.recorded)
        return Program(kernel, self.stop, kept, lanes, target)

    def batch(self, first: int, paths: int, capacity: int | None = None) -> Batch:
        """The inputs for some consecutive paths, padded to fixed shapes if `capacity` is given."""
        structure, times = self.network.structure, self.times

        def table(names: tuple[str, ...]) -> Any:
            rows = self.values.table(names, slice(first, first + paths))
            varies = any(np.ndim(self.values.named[name]) for name in names)
            return np.pad(rows, [(0, capacity - paths), (0, 0)]) if capacity and varies else rows

        if capacity:
            times = np.pad(times, (0, max(_round_up(len(times)), _PADDED_TIMES) - len(times)))
        return Batch(
            stepper=jax.tree.map(lambda v: v if is_traced(v) else np.asarray(v), self.stepper),
            seed=seed_word(self.seed),
            first_path=np.int64(self.first_path + first),
            paths=np.int32(paths),
            start=self.start,
            times=times,
            outputs=np.int32(len(self.times)),
            max_steps=np.int64(self.max_steps + self.stepper.exact),  # The first draw is no step.
            initial=table(structure.species),
            parameters=table(structure.parameters),
            arrays=self.values.array_parameters(),
        )


def _paths_implied(network: Network, *overrides: Any) -> int:
    """The length of the first sweep among some overrides, or 1."""
    for given in overrides:
        for name, value in given.items() if hasattr(given, "items") else ():
            shape = as_floats(value, repr(name)).shape
            if shape and not network.scope.parameters.get(name):
                return shape[0]
    return 1
