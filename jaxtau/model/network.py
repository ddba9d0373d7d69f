"""The reaction network."""

import numbers
from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from types import ModuleType
from typing import Any, NoReturn

import numpy as np

from jaxtau.arrays import Named, Number, as_floats, is_traced
from jaxtau.errors import InputError, unknown_name
from jaxtau.expressions.definitions import in_dependency_order
from jaxtau.expressions.nodes import Node, tables_in
from jaxtau.model.laws import make_law
from jaxtau.model.reaction import Definition, Event, Reaction, to_node
from jaxtau.model.scope import Scope
from jaxtau.model.structure import Rule, Structure
from jaxtau.model.table import Table, packed
from jaxtau.model.values import Values, resolve_values


class _ReadOnly(dict[str, Any]):
    """A dictionary that refuses a change, which would have no effect on the network."""

    def _refuse(self, *args: object, **kwargs: object) -> NoReturn:
        raise TypeError("A Network cannot be changed. Make another with network.replace(...).")

    __setitem__ = __delitem__ = __ior__ = _refuse
    update = pop = popitem = clear = setdefault = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return _ReadOnly, (dict(self),)


def _named(values: object, kind: str, taken: dict[str, str]) -> dict[str, Any]:
    if not isinstance(values, Mapping):
        raise InputError(f"{kind} must map names to values, such as {{'X': 10}}.")
    for name in values:
        if not isinstance(name, str) or not name.strip() or "`" in name or not name.isprintable():
            raise InputError(f"{name!r} in {kind} is no name: use printable text with no backtick.")
        if taken.setdefault(name, kind) != kind:
            raise InputError(f"{name!r} is in both {taken[name]} and {kind}. Rename one of them.")
    return dict(values)


def _listed(items: object, kind: type) -> tuple[Any, ...]:
    listed = tuple(items) if isinstance(items, Iterable) and not isinstance(items, str) else [items]
    for item in listed:
        if not isinstance(item, kind):
            name = kind.__name__
            raise InputError(f"{name.lower()}s must be a list of jaxtau.{name}, not {item!r}.")
    return tuple(listed)


def _is_expression(value: object) -> bool:
    return isinstance(value, str | Node) or (callable(value) and not isinstance(value, Table))


def _writers() -> ModuleType:
    """The package's one import that runs upward, through which a network writes itself."""
    from jaxtau.formats import models

    return models


class Network:
    """Species, and the reactions and events that change them. A network is immutable.

    Args:
        species: each species' initial count. Results keep this order.
        parameters: named constants. One may be a `Table` in time, or an array for JAX functions.
        reactions: the reaction channels.
        observables: named expressions of the state, evaluated afresh wherever they are used.
        events: assignments made at given times or when counts meet a condition.
        name: a title for plots and files.

    An initial count or a parameter may be an expression of the others. It is evaluated once, at
    the start of a run and after that run's `parameters=` and `initial=`.

    Attributes:
        species, parameters: the names, in order, with their default values.
        reactions, observables, events, name: as given.
    """

    def __init__(
        self,
        species: Mapping[str, Definition],
        parameters: Mapping[str, Any] | None = None,
        reactions: Sequence[Reaction] = (),
        observables: Mapping[str, Definition] | None = None,
        events: Sequence[Event] = (),
        name: str = "",
    ) -> None:
        taken: dict[str, str] = {}
        species = _named(species, "species", taken)
        parameters = _named({} if parameters is None else parameters, "parameters", taken)
        self.observables = _ReadOnly(_named(observables or {}, "observables", taken))
        self.reactions: tuple[Reaction, ...] = _listed(reactions, Reaction)
        self.events: tuple[Event, ...] = _listed(events, Event)
        self.name = str(name)
        if not species:
            raise InputError("A network needs at least one species.")

        self.definitions = {
            key: value.value if isinstance(value, Node) and value.op == "number" else value
            for key, value in (species | parameters).items()
        }
        self.literals = {
            key: self._literal(key, value, key in species)
            for key, value in self.definitions.items()
            if not _is_expression(value)
        }
        shapes = {key: np.shape(self.literals.get(key, 0)) for key in parameters}
        self.array_names = tuple(key for key in parameters if shapes[key])
        tables = [key for key, value in parameters.items() if isinstance(value, Table)]
        self.scope = Scope(list(species), shapes, self.observables, tables)
        derived = {
            key: self.scope.resolve(value, f"the value of {key!r}")
            for key, value in self.definitions.items()
            if key not in self.literals
        }
        for key, node in derived.items():
            if read := tables_in(node):
                raise InputError(
                    f"The value of {key!r} is worked out once, so it would not follow the table "
                    f"{read[0]!r}. Make it an observable, or write it out in the laws."
                )
        self.derived = {key: derived[key] for key in in_dependency_order(derived)}
        self.structure = self._build_structure(list(species), shapes)
        defaults = self.values().named | {key: parameters[key] for key in tables}
        self.species = _ReadOnly({key: int(defaults[key]) for key in species})
        self.parameters = _ReadOnly(
            {key: defaults[key] if shapes[key] else float(defaults[key]) for key in parameters}
        )

    @staticmethod
    def _literal(name: str, value: Any, is_species: bool) -> Number:
        if isinstance(value, Table) and not is_species and not is_traced(value):
            return packed(value, repr(name))
        if is_species or is_traced(value) or isinstance(value, numbers.Real):
            return np.float64(to_node(value, repr(name)).value)
        return as_floats(value, f"The parameter {name!r}")

    def _build_structure(self, species: list[str], shapes: Mapping[str, Any]) -> Structure:
        index = {name: i for i, name in enumerate(species)}
        scalars = tuple(name for name, shape in shapes.items() if not shape)
        laws = []
        for reaction in self.reactions:
            for name, _ in reaction.reactants + reaction.products:
                if name not in index:
                    raise unknown_name("species", name, species, reaction.label)
            law = self.scope.resolve(reaction.law, reaction.label)
            laws.append(make_law(reaction, law, index))
        changes = tuple(tuple(sorted(reaction.change.items())) for reaction in self.reactions)
        rules = tuple(self._rule(event, [*species, *scalars]) for event in self.events)
        return Structure(tuple(species), scalars, tuple(laws), changes, rules)

    def _rule(self, event: Event, targets: list[str]) -> Rule:
        def resolve(definition: Definition | None) -> Any:
            return None if definition is None else self.scope.resolve(definition, event.label)

        for name in event.assignments:
            if name in self.scope.tables:
                raise InputError(
                    f"The {event.label} sets {name!r}, which is a table. Multiply the table by "
                    "another parameter, and set that."
                )
            if name not in targets:
                raise unknown_name("species or parameter", name, targets, event.label)
        return Rule(
            resolve(event.trigger),
            tuple((name, resolve(value)) for name, value in event.assignments.items()),
            resolve(event.delay),
            resolve(event.priority),
            event.initial_value,
            event.persistent,
            event.use_values_from_trigger_time,
            event.capacity,
        )

    def values(
        self,
        parameters: Named | None = None,
        initial: Named | None = None,
        paths: int | None = None,
        start: Number = 0.0,
        whole: bool = True,
    ) -> Values:
        """Every parameter and initial count of a run, checked, after some are replaced.

        Unless `whole`, initial amounts may be fractions, as for an ODE.
        """
        return resolve_values(self, parameters, initial, paths, start, whole)

    def replace(
        self,
        *,
        parameters: Mapping[str, Any] | None = None,
        initial: Mapping[str, Definition] | None = None,
        observables: Mapping[str, Definition] | None = None,
        events: Sequence[Event] | None = None,
    ) -> "Network":
        """A copy with other default values, more observables, or another list of events."""

        def updated(kind: str, names: Mapping[str, Any], new: Named | None) -> dict[str, Any]:
            for name in new or {}:
                if name not in names:
                    raise unknown_name(kind, name, names)
            return {name: self.definitions[name] for name in names} | dict(new or {})

        return Network(
            updated("species", self.species, initial),
            updated("parameter", self.parameters, parameters),
            self.reactions,
            {**self.observables, **(observables or {})},
            self.events if events is None else events,
            self.name,
        )

    @property
    def stoichiometry(self) -> np.ndarray:
        """The change that each reaction makes to each species: (reactions, species)."""
        index = {name: i for i, name in enumerate(self.species)}
        matrix = np.zeros((len(self.reactions), len(index)), np.int64)
        for j, change in enumerate(self.structure.changes):
            for name, count in change:
                matrix[j, index[name]] = count
        return matrix

    def to_sbml(self) -> str:
        """The network as an SBML Level 3 Version 2 document."""
        return _writers().network_sbml(self)

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write TOML (`.toml`) or SBML (`.xml`). An existing file is kept unless `overwrite`."""
        _writers().save_network(self, path, overwrite)

    def _repr_html_(self) -> str:
        return _writers().network_html(self)

    def __repr__(self) -> str:
        counts = f"{len(self.species)} species, {len(self.reactions)} reactions"
        counts += f", {len(self.events)} events" if self.events else ""
        return f"<Network {self.name!r}: {counts}>" if self.name else f"<Network: {counts}>"


def require_network(network: object) -> Network:
    """The argument, if it is a network."""
    if not isinstance(network, Network):
        raise InputError(
            f"Expected a jaxtau.Network, not {network!r:.80}. Build one, or get one from "
            "jaxtau.load or jaxtau.example."
        )
    return network
