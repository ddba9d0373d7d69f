"""The checked arguments of one estimate, and the simulations that it asks for."""

import collections
import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from jaxtau.arrays import is_traced, under_jit, whole_number
from jaxtau.cluster.processes import resolve_seed
from jaxtau.engine.batches import Chunk
from jaxtau.engine.outputs import chunk_series, read_outputs
from jaxtau.engine.request import Request
from jaxtau.errors import InputError, SimulationError
from jaxtau.estimators.linearisation import (
    AFFORDABLE,
    Linearisation,
    linearisation_cost,
    linearisation_steps,
    linearise_mean_field,
)
from jaxtau.estimators.quantities import Asked, Quantities, unseen_change
from jaxtau.expressions.nodes import Node, names_in
from jaxtau.expressions.smoothness import jumps_with
from jaxtau.kernels.kernel import kernel_of
from jaxtau.model.network import Network, require_network
from jaxtau.model.pairs import laws_of
from jaxtau.model.times import check_times
from jaxtau.model.values import Values
from jaxtau.random.bits import seed_word, substream
from jaxtau.settings import wide
from jaxtau.steppers.base import Stepper
from jaxtau.steppers.leaps.euler import Euler

_MOST_COLUMNS = 10_000


@dataclasses.dataclass(eq=False)
class EstimationProblem:
    """A network, its values, and the columns whose means are wanted.

    Attributes:
        rare: what its rare reactions could do, once its first level has had them probed.
    """

    network: Network
    quantities: Quantities
    times: np.ndarray
    start: Any
    values: Values
    seed: Any
    max_steps: int
    threads: int | None
    rare: Any = None
    _streams: int = 0
    _linearisations: dict[Any, Linearisation] = dataclasses.field(default_factory=dict)

    @classmethod
    def checked(
        cls,
        verb: str,
        network: Network,
        quantity: Asked,
        times: Any,
        *,
        seed: Any,
        parameters: Any,
        initial: Any,
        start: Any,
        max_steps: Any,
        threads: Any,
    ) -> "EstimationProblem":
        """From a user's arguments."""
        if under_jit() or is_traced(times, seed, parameters, initial, start):
            raise InputError(
                f"{verb} runs outside jit, vmap and grad. Under them, use expectation."
            )
        quantities = Quantities.checked(require_network(network), quantity, times)
        times, start = check_times(times, start)
        if (columns := len(times) * len(quantities.nodes)) > _MOST_COLUMNS:
            raise InputError(
                f"That is {columns:,} quantities × times, and the limit is {_MOST_COLUMNS:,}. Ask "
                "for fewer, or use summarize."
            )
        seed = resolve_seed(seed)
        seed_word(seed)
        values = network.values(parameters, initial, None, start)
        threads = None if threads is None else whole_number(threads, "threads", 1, 4096)
        max_steps = whole_number(max_steps, "max_steps")
        return cls(network, quantities, times, start, values, seed, max_steps, threads)

    @property
    def span(self) -> float:
        """The length of a path."""
        return float(self.times[-1] - self.start)

    def request(self, stepper: Stepper, **changes: Any) -> Request:
        """A simulation whose paths are independent of those of every earlier one."""
        self._streams += 1
        request = Request(
            self.network,
            stepper,
            self.times,
            self.start,
            1,
            int(substream(seed_word(self.seed), self._streams)),
            self.values,
            self.quantities.nodes,
            max_steps=self.max_steps,
            threads=self.threads,
            steady=True,
        )
        return dataclasses.replace(request, **changes)

    def read(self, request: Request, chunk: Chunk, nodes: tuple[Node, ...]) -> np.ndarray:
        """The columns of a chunk, (columns, paths), for the quantities or their primed copies."""
        at = np.searchsorted(request.times, self.times)
        series = {name: rows[:, at] for name, rows in chunk_series(request, chunk).items()}
        missing = np.zeros((len(chunk.counts), len(at)), bool)
        parts = (series, request.values, chunk.span, self.times, missing)
        columns = np.concatenate([read_outputs(node, *parts).T for node in nodes])
        if not np.isfinite(columns).all():
            label = self.quantities.label(int(np.isfinite(columns).all(1).argmin()), self.times)
            raise SimulationError(
                f"The quantity {label} is NaN or infinite on some path, so it has no mean. Guard "
                "it, as in piecewise(I / N, N > 0, 0)."
            )
        return columns

    def linearisation(self, member: Stepper | None = None) -> Linearisation:
        """The linearisation that suits the paths of a stepper."""
        structure, finest = (
            self.network.structure,
            self.span / linearisation_steps(kernel_of(self.network)),
        )
        explicit = isinstance(member, Euler) and member.step >= finest
        key = (member.step if explicit else finest, 1.0 - explicit)  # type: ignore[union-attr]
        if key not in self._linearisations:
            x, p = (self.values.table(n)[0] for n in (structure.species, structure.parameters))
            inputs = x, p, self.values.array_parameters(), self.start, self.times
            with wide():
                found = linearise_mean_field(
                    kernel_of(self.network), self.quantities.nodes, *inputs, *map(np.float64, key)
                )
            self._linearisations[key] = jax.tree.map(np.asarray, found)
        return self._linearisations[key]

    @functools.cached_property
    def jumps(self) -> float:
        """About how many an exact path makes: by the mean field, until a pilot sets it."""
        return float(self.linearisation().exposures.sum())

    @functools.cached_property
    def stiffness(self) -> float:
        """The linearisation's, or 0 if a linearisation would cost too much."""
        return (
            self.linearisation().stiffness
            if linearisation_cost(kernel_of(self.network)) < AFFORDABLE
            else 0.0
        )

    @functools.cached_property
    def relevant(self) -> np.ndarray:
        """Whether each reaction can act on a quantity or an event, in the network's order."""
        structure, found = self.network.structure, np.zeros(len(self.network.reactions), bool)
        events = (node for rule in structure.events for node in rule.expressions)
        laws, changers = laws_of(self.network), collections.defaultdict(list)
        for j, change in enumerate(structure.changes):
            for name, _ in change:
                changers[name].append(j)
        waiting = names_in(*self.quantities.nodes, *events)
        while waiting:
            for j in changers.pop(waiting.pop(), ()):
                waiting += [] if found[j] else names_in(laws[j])
                found[j] = True
        return found

    @functools.cached_property
    def smooth(self) -> bool:
        """Whether every quantity is free of steps, so that dual weights mean something."""
        arrays, species = self.network.scope.parameters, self.network.species
        return not any(jumps_with(node, arrays, species) for node in self.quantities.nodes)

    @functools.cached_property
    def unseen(self) -> np.ndarray:
        """For each column, how far an event that no path has shown might move it."""
        nodes, network = self.quantities.nodes, self.network
        sizes = [unseen_change(node, network, self.values, self.times[-1]) for node in nodes]
        return np.outer(sizes, (self.times > self.start) | bool(network.events)).ravel()
