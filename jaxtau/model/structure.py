"""What a compiled kernel depends on: a network without its parameter values or initial counts."""

import dataclasses
import functools
from collections.abc import Container, Sequence
from typing import NamedTuple

import numpy as np

from jaxtau.expressions.nodes import Node, names_in
from jaxtau.expressions.parser import Side
from jaxtau.model.laws import Law


class Rule(NamedTuple):
    """An `Event` with its expressions resolved."""

    trigger: Node
    assignments: tuple[tuple[str, Node], ...] = ()
    delay: Node | None = None
    priority: Node | None = None
    initial_value: bool = False
    persistent: bool = True
    use_values_from_trigger_time: bool = True
    capacity: int = 1

    @property
    def timing(self) -> list[Node]:
        """The expressions that say when the event fires, and in which order."""
        return [node for node in (self.trigger, self.delay, self.priority) if node]

    def differs_by_path(self, species: Container[str]) -> bool:
        """Whether counts decide when the event fires, or what it sets a parameter to."""
        settings = (node for name, node in self.assignments if name not in species)
        return any(name in species for name in names_in(*self.timing, *settings))

    @property
    def expressions(self) -> list[Node]:
        """Every expression of the event."""
        return [*self.timing, *(value for _, value in self.assignments)]


@dataclasses.dataclass(frozen=True)
class Structure:
    """Networks with equal structures share their compiled code.

    Attributes:
        species: every count of the state, those in `incidence` included.
        incidence: the counts of firings, of which a result shows the gain since the last output.
    """

    species: tuple[str, ...]
    parameters: tuple[str, ...]
    laws: tuple[Law, ...]
    changes: tuple[Side, ...]
    events: tuple[Rule, ...]
    incidence: tuple[str, ...] = ()

    @functools.cached_property
    def incidence_rows(self) -> np.ndarray:
        """Whether each count is an incidence."""
        counters = set(self.incidence)
        return np.array([name in counters for name in self.species])

    @functools.cached_property
    def species_changes(self) -> tuple[Side, ...]:
        """`changes`, without those to incidences."""
        if not (counters := set(self.incidence)):
            return self.changes
        return tuple(tuple(c for c in own if c[0] not in counters) for own in self.changes)

    def stoichiometry(self, names: Sequence[str]) -> np.ndarray:
        """The change that each reaction makes to each of some counts: (reactions, names)."""
        index = {name: i for i, name in enumerate(names)}
        matrix = np.zeros((len(self.changes), len(index)), np.int64)
        for j, change in enumerate(self.changes):
            for name, count in change:
                if name in index:
                    matrix[j, index[name]] = count
        return matrix

    @functools.cached_property
    def rate_constants(self) -> dict[Node, int]:
        """The distinct factors of the constant laws, each with the first reaction that has it."""
        found: dict[Node, int] = {}
        for j, law in enumerate(self.laws):
            if law.constant:
                found.setdefault(law.factor, j)
        return found

    @functools.cached_property
    def assigned_parameters(self) -> tuple[str, ...]:
        """The parameters that events set."""
        targets = {name for event in self.events for name, _ in event.assignments}
        return tuple(name for name in self.parameters if name in targets)
