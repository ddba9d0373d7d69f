"""SBML events, as one or two `Event`s each."""

from typing import Any

import libsbml

from jaxtau.errors import InputError
from jaxtau.expressions import nodes as ex
from jaxtau.expressions.nodes import Node
from jaxtau.files import naming
from jaxtau.formats.sbml.symbols import Symbols
from jaxtau.model.reaction import Event

_FIRST = 1e300  # A priority above any that a file would give.


class _Reader:
    def __init__(self, symbols: Symbols) -> None:
        self.symbols, self.elements = symbols, list(symbols.model.getListOfEvents())
        self.changing = {*symbols.rules} | {
            assignment.getVariable()
            for element in self.elements
            for assignment in element.getListOfEventAssignments()
        }

    def _values(self, event: libsbml.Event) -> dict[str, Node]:
        values = {}
        for assignment in event.getListOfEventAssignments():
            target = assignment.getVariable()
            if target in self.symbols.rules or target in values:
                raise InputError(
                    f"{target!r} is also set by a rule, or set twice. Remove one of them."
                )
            if value := self.symbols.formula(assignment):
                values[target] = value
        return values

    def _stored(self, values: dict[str, Node]) -> dict[str, Node]:
        """A concentration becomes an amount by the size from before this event's assignments."""
        symbols, stored = self.symbols, {}
        for target, value in values.items():
            rounds = symbols.rounds and target in symbols.species
            amount = symbols.as_stored(target, value)
            stored[target] = ex.rounded(amount) if rounds else amount
        return stored

    def _resizable(self, target: str) -> bool:
        species = self.symbols.species.get(target)
        concentration = species is not None and not species.getHasOnlySubstanceUnits()
        return concentration and self.symbols.size_of(target).value in self.changing

    def _varies(self, node: Node) -> bool:
        names = ex.names_in(node)
        return node.timed or any(n in self.changing or n in self.symbols.species for n in names)

    def _new_parameter(self, stem: str) -> str:
        name = self.symbols.claim(stem)
        self.symbols.initial[name] = ex.ZERO
        return name

    def events(self, index: int) -> list[Event]:
        symbols, event = self.symbols, self.elements[index]
        if (trigger := symbols.formula(event.getTrigger())) is None:
            return []
        values, name = self._values(event), event.getId() or None
        early = event.getUseValuesFromTriggerTime()
        timing: dict[str, Any] = {
            "delay": symbols.formula(event.getDelay()),
            "priority": symbols.formula(event.getPriority()),
            "initial_value": event.getTrigger().getInitialValue(),
            "persistent": event.getTrigger().getPersistent(),
            "name": name,
        }
        # A concentration is computed when the event is triggered, but it is set in the compartment
        # as that is when the event is executed.
        waits = timing["delay"] or any(other.isSetPriority() for other in self.elements)
        stale = early and waits and any(map(self._resizable, values))
        if not stale or not any(map(self._varies, values.values())):
            early &= not stale
            return [
                Event(trigger, self._stored(values), use_values_from_trigger_time=early, **timing)
            ]
        # So it hands its values to parameters, from which a second event sets them at once.
        stem = name or f"event{index + 1}"
        held = {target: self._new_parameter(f"{stem}_{target}") for target in values}
        due = self._new_parameter(f"{stem}_due")
        setting = self._stored({target: ex.name(holder) for target, holder in held.items()})
        return [
            Event(
                trigger, {held[target]: v for target, v in values.items()} | {due: ex.ONE}, **timing
            ),
            Event(
                Node(">", ex.name(due), ex.ZERO),
                setting | {due: ex.ZERO},
                priority=ex.number(_FIRST * (1 + index / len(self.elements))),  # No two alike.
                name=f"{stem}_set",
            ),
        ]


def read_events(symbols: Symbols) -> list[Event]:
    """The events of a model."""
    reader, events = _Reader(symbols), []
    for i, element in enumerate(reader.elements):
        with naming(f"In event {element.getId() or i + 1!r}"):
            events += reader.events(i)
    return events
