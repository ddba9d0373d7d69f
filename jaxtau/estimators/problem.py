"""The checked arguments of one estimate, and the simulations that it asks for."""

import collections
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxtau.arrays import whole_number
from jaxtau.cluster.devices import default_platform
from jaxtau.engine.request import Request
from jaxtau.errors import InputError, warn
from jaxtau.estimators.goal import Goal
from jaxtau.estimators.linearisation import (
    AFFORDABLE,
    Linearisation,
    linearisation_cost,
    linearisation_steps,
    linearise_mean_field,
)
from jaxtau.estimators.quantities import Asked, Quantities, unseen_change
from jaxtau.expressions.nodes import Node, names_in
from jaxtau.expressions.printer import expression_text
from jaxtau.expressions.smoothness import jumps_with
from jaxtau.kernels import xla
from jaxtau.kernels.kernel import kernel_of
from jaxtau.model.network import Network
from jaxtau.model.pairs import laws_of
from jaxtau.model.reaction import Definition
from jaxtau.model.setup import Setup
from jaxtau.model.values import Values
from jaxtau.random.bits import MAX_PATHS, seed_word, substream
from jaxtau.settings import wide
from jaxtau.steppers.base import Stepper
from jaxtau.steppers.leaps.euler import Euler

_MOST_COLUMNS = 10_000  # A batch holds each of them for each of its paths.
_NOT_STOP_TIME = (
    "The quantity {!r} reads the output time, even on a path that has stopped, and not the time of "
    "stopping. For the mean of that, add a species 'clock' that the reaction '0 -> clock' makes at "
    "rate 1, and ask for 'clock'. Or read stop_time from simulate(..., stop=...)."
)


@dataclasses.dataclass(frozen=True, eq=False)
class EstimationProblem:
    """A setup, the columns whose means are wanted, and how accurately.

    A path that meets `stop` keeps its state from then on.
    """

    setup: Setup
    quantities: Quantities
    times: Float[np.ndarray, " times"]
    goal: Goal
    max_steps: int
    stop: Node | None = None

    @classmethod
    def checked(
        cls,
        verb: str,
        setup: Setup,
        quantity: Asked,
        times: ArrayLike,
        goal: Goal,
        max_steps: int,
        stop: Definition | None = None,
    ) -> "EstimationProblem":
        """From a user's arguments."""
        if setup.is_traced(times):
            raise InputError(
                f"{verb} runs outside jit, vmap and grad. Under them, use expectation."
            )
        quantities = Quantities.checked(setup.network, quantity, times)
        grid = np.asarray(setup.checked_times(times))
        if (columns := len(grid) * len(quantities.nodes)) > _MOST_COLUMNS:
            raise InputError(
                f"That is {columns:,} quantities × times, and the limit is {_MOST_COLUMNS:,}. Ask "
                "for fewer, or use summarize."
            )
        ending = None if stop is None else setup.network.scope.resolve_acting(stop, "stop=")
        timed = [
            n for n, node in zip(quantities.names, quantities.nodes, strict=True) if node.timed
        ]
        if ending and timed:
            warn(_NOT_STOP_TIME.format(timed[0]))
        return cls(setup, quantities, grid, goal, whole_number(max_steps, "max_steps"), ending)

    def on(self, network: Network, values: Values) -> "EstimationProblem":
        """The same question about another network, or other values."""
        return dataclasses.replace(self, setup=self.setup.replace(network=network, values=values))

    @property
    def network(self) -> Network:
        """The setup's."""
        return self.setup.network

    @property
    def values(self) -> Values:
        """The setup's."""
        return self.setup.values

    @property
    def start(self) -> float:
        """When paths begin."""
        return float(self.setup.start)

    @property
    def span(self) -> float:
        """The length of a path."""
        return float(self.times[-1] - self.start)

    @property
    def stop_text(self) -> str | None:
        """The stop condition, for a result to record."""
        return expression_text(self.stop) if self.stop else None

    @property
    def asked(self) -> tuple[Node, ...]:
        """The quantities, and then any stop condition."""
        return (*self.quantities.nodes, *([self.stop] if self.stop else []))

    def request(self, stepper: Stepper, seed: int, **changes: Any) -> Request:
        """A simulation of the quantities. Those with different seeds are independent."""
        setup, reads = self.setup.replace(seed=seed), self.quantities.nodes
        request = Request(
            setup, stepper, self.times, 1, reads, self.stop, self.max_steps, steady=True
        )
        return dataclasses.replace(request, **changes)

    def spare_seed(self, number: int) -> int:
        """One for a probe. The estimate's own seeds are numbered from the other end."""
        return int(substream(seed_word(self.setup.seed), MAX_PATHS - 1 - number))

    def linearisation(self, member: Stepper | None = None) -> Linearisation:
        """The one that suits the paths of a stepper."""
        finest = self.span / linearisation_steps(kernel_of(self.network))
        if isinstance(member, Euler) and member.step >= finest:
            return self._linearise(member.step, False)
        return self._linearise(finest, True)

    @functools.cached_property
    def _linearise(self) -> Callable[[float, bool], Linearisation]:
        kernel, nodes = kernel_of(self.network), self.quantities.nodes
        inputs = *self.values.of_one_path(self.network.structure), self.setup.start, self.times

        linearise = xla.jit_hastily(linearise_mean_field, default_platform(), 2)

        @functools.cache
        def solved(step: float, implicit: bool) -> Linearisation:
            with wide():
                found = linearise(kernel, nodes, *inputs, np.float64(step), np.float64(implicit))
            return jax.tree.map(np.asarray, found)

        return solved

    @functools.cached_property
    def stiffness(self) -> float:
        """The linearisation's, or 0 if a linearisation would cost too much."""
        return (
            self.linearisation().stiffness
            if linearisation_cost(kernel_of(self.network)) < AFFORDABLE
            else 0.0
        )

    @property
    def relevant(self) -> np.ndarray:
        """Whether each reaction can act on a quantity or an event, in the network's order."""
        return self._causes[0]

    @property
    def relevant_names(self) -> frozenset[str]:
        """The names that the quantities, the events or those reactions read."""
        return self._causes[1]

    @functools.cached_property
    def _causes(self) -> tuple[np.ndarray, frozenset[str]]:
        structure, found = self.network.structure, np.zeros(len(self.network.reactions), bool)
        events = (node for rule in structure.events for node in rule.expressions)
        laws, changers = laws_of(self.network), collections.defaultdict(list)
        for j, names in enumerate(structure.changed):
            for name in names:
                changers[name].append(j)
        draws = {effect.reaction: effect.expressions for effect in structure.effects}
        waiting, read = names_in(*self.asked, *events), set()
        while waiting:
            read.add(waiting[-1])
            for j in changers.pop(waiting.pop(), ()):
                waiting += [] if found[j] else names_in(laws[j], *draws.get(j, ()))
                found[j] = True
        return found, frozenset(read)

    @functools.cached_property
    def smooth(self) -> bool:
        """Whether every quantity is free of steps, so that dual weights mean something."""
        arrays, species = self.network.scope.parameters, self.network.scope.counts
        return not self.stop and not any(
            jumps_with(node, arrays, species) for node in self.quantities.nodes
        )

    @functools.cached_property
    def unseen(self) -> np.ndarray:
        """For each column, how far an event that no path has shown might move it."""
        nodes, network = self.quantities.nodes, self.network
        sizes = [unseen_change(node, network, self.values, self.times[-1]) for node in nodes]
        return np.outer(
            sizes, (self.times > self.start) | bool(network.events or network.structure.start)
        ).ravel()
