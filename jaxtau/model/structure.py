"""What a compiled kernel depends on: a network without its parameter values or initial counts."""

import dataclasses
import functools
from collections.abc import Container, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxtau.expressions.nodes import Node, names_in
from jaxtau.expressions.parser import Side
from jaxtau.model.laws import Law

Assignments: TypeAlias = tuple[tuple[str, Node], ...]


class Rule(NamedTuple):
    """An `Event` with its expressions resolved."""

    trigger: Node
    assignments: Assignments = ()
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

    @property
    def drawn(self) -> bool:
        """Whether the event draws from a law."""
        return any(node.drawn for node in self.expressions)


class Transfer(NamedTuple):
    """A species, whether it is made (1) or taken (-1), and how many."""

    species: str
    sign: int
    size: Node


class Effect(NamedTuple):
    """What a firing does besides its reaction's fixed change: `now`, and `later` by a `delay`."""

    reaction: int
    now: tuple[Transfer, ...]
    later: tuple[Transfer, ...] = ()
    delay: Node | None = None

    @property
    def expressions(self) -> list[Node]:
        """The sizes of its terms, and then any delay."""
        return [term.size for term in self.now + self.later] + [self.delay] * bool(self.delay)  # type: ignore[list-item]


@dataclasses.dataclass(frozen=True)
class Structure:
    """Networks with equal structures share their compiled code.

    Attributes:
        species: every count of the state, those in `incidence` included.
        changes: what each reaction does at once and at every firing. `effects` hold the rest.
        incidence: the counts of firings, of which a result shows the gain since the last output.
        start: the counts and parameters that are drawn for each path, all at once.
    """

    species: tuple[str, ...]
    parameters: tuple[str, ...]
    laws: tuple[Law, ...]
    changes: tuple[Side, ...]
    events: tuple[Rule, ...]
    incidence: tuple[str, ...] = ()
    effects: tuple[Effect, ...] = ()
    start: Assignments = ()

    @property
    def acting(self) -> list[Node]:
        """The expressions that act on a path, besides the laws."""
        parts: tuple[Rule | Effect, ...] = (*self.events, *self.effects)
        return [*(node for part in parts for node in part.expressions), *dict(self.start).values()]

    @functools.cached_property
    def moving(self) -> frozenset[str]:
        """The names that can change along a path: the counts, and what events set."""
        return frozenset(self.species).union(*(dict(rule.assignments) for rule in self.events))

    @functools.cached_property
    def delayed(self) -> tuple[Effect, ...]:
        """The effects that have a delay."""
        return tuple(effect for effect in self.effects if effect.delay)

    @functools.cached_property
    def changed(self) -> list[list[str]]:
        """The counts that each reaction can change, in any way."""
        names = [[name for name, _ in own] for own in self.changes]
        for effect in self.effects:
            names[effect.reaction] += [term.species for term in effect.now + effect.later]
        return names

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
        """The parameters that events set, or that are drawn at the start."""
        targets = {name for event in self.events for name, _ in event.assignments}
        targets |= dict(self.start).keys()
        return tuple(name for name in self.parameters if name in targets)
