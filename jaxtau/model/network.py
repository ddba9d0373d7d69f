"""The reaction network."""

import difflib
import itertools
import numbers
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from os import PathLike
from types import ModuleType
from typing import Any

import numpy as np

from jaxtau.arrays import Named, Number, as_floats, is_traced
from jaxtau.errors import InputError, warn
from jaxtau.expressions.definitions import in_dependency_order
from jaxtau.expressions.nodes import Node, tables_in
from jaxtau.expressions.smoothness import leaves_in
from jaxtau.expressions.subscripts import split_name
from jaxtau.model.chance import (
    effect_of,
    immediate,
    random_start,
    require_one_moment,
    resolved,
    stand_in,
)
from jaxtau.model.declaration import Declaration
from jaxtau.model.frozen import UNCHANGEABLE, ReadOnly, detached
from jaxtau.model.indexed.arrays import is_single
from jaxtau.model.indexed.expansion import expand
from jaxtau.model.laws import is_constant, make_law
from jaxtau.model.reaction import Definition, Event, Reaction, to_node
from jaxtau.model.replacing import replaced
from jaxtau.model.schedule import is_schedule
from jaxtau.model.scope import Scope
from jaxtau.model.structure import Rule, Structure
from jaxtau.model.table import Table, packed
from jaxtau.model.values import Values, resolve_values

_SLIP = 0.65  # The likeness of two names, from 0 to 1, past which one is taken as a misspelling.
_FOR_NOISE = "One that only noise= reads can be given in the parameters= of fit or posterior."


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
        dimensions: each one's labels, its size, a `Grid` or a `Graph`. A name declared as
            `"S[age]"` has an element for each label, such as `S[child]`. Its value is one for all,
            a list, an array, a mapping by label, a pandas object or the path of a CSV file.
        movement: for a species on a grid or a graph, the rate at which each one hops.
        incidence: for each name, the reaction or the reactions whose firings it counts, since the
            previous output time or row of data.

    An initial count or a parameter may be an expression of the others. It is evaluated once, at
    the start of a run and after that run's `parameters=` and `initial=`. If it calls a law, as
    `"poisson(50)"` does, it is drawn for each path.

    Attributes:
        species, parameters: the names, in order, with their default values. One that is drawn
            shows its mean, or a value near that.
        reactions, observables, events: as given.
        name, dimensions, movement, incidence: as given.

    With dimensions, the first five are written out: they hold each element and each channel.
    """

    def __init__(
        self,
        species: Mapping[str, Any],
        parameters: Mapping[str, Any] | None = None,
        reactions: Sequence[Reaction] = (),
        observables: Mapping[str, Definition] | None = None,
        events: Sequence[Event] = (),
        name: str = "",
        *,
        dimensions: Mapping[str, object] | None = None,
        movement: Mapping[str, Definition] | None = None,
        incidence: Mapping[str, str | Sequence[str]] | None = None,
    ) -> None:
        plain = expand(
            Declaration.checked(
                species=species,
                parameters=parameters,
                reactions=reactions,
                observables=observables,
                events=events,
                name=name,
                dimensions=dimensions,
                movement=movement,
                incidence=incidence,
            )
        )
        self._declared, self._counted, families = plain.declared, plain.counted, plain.families
        species, parameters = plain.species, plain.parameters
        self.observables = ReadOnly(plain.observables)
        self.reactions, self.name = plain.reactions, plain.declared.name
        self.events: tuple[Event, ...] = detached(plain.events)
        self.dimensions, self.movement, self.incidence = (
            ReadOnly(detached(getattr(plain.declared, kind)))
            for kind in ("dimensions", "movement", "incidence")
        )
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
        } | dict.fromkeys(plain.incidence, np.float64(0))
        shapes = {key: np.shape(self.literals.get(key, 0)) for key in parameters}
        self.array_names = tuple(key for key in parameters if shapes[key])
        tables = [key for key, value in parameters.items() if isinstance(value, Table)]
        self.scope = Scope(
            list(species), shapes, self.observables, tables, plain.incidence, families
        )
        derived = {
            key: self.scope.resolve_acting(value, f"the value of {key!r}", drawing=True)
            for key, value in self.definitions.items()
            if key not in self.literals
        }
        for key, node in derived.items():
            if read := tables_in(node):
                raise InputError(
                    f"The value of {key!r} is worked out once, so it would not follow the table "
                    f"{read[0]!r}. Make it an observable, or write it out in the laws."
                )
        self._as_written, start = derived, random_start(derived)
        self.derived = {
            key: stand_in(start[key], key in species) if key in start else derived[key]
            for key in in_dependency_order(derived)
        }
        self.structure = self._build_structure(list(species), shapes, start)
        defaults = self.values().named | {key: parameters[key] for key in tables}
        self.species = ReadOnly({key: int(defaults[key]) for key in species}, families)
        self.parameters = ReadOnly(
            {key: defaults[key] if shapes[key] else float(defaults[key]) for key in parameters},
            families,
        )

    def __setattr__(self, name: str, value: object) -> None:
        if name != "name" and name in vars(self) and name in vars(self._declared):
            raise AttributeError(UNCHANGEABLE)
        super().__setattr__(name, value)

    @staticmethod
    def _literal(name: str, value: Any, is_species: bool) -> Number:
        if isinstance(value, Table) and not is_species and not is_traced(value):
            return packed(value, repr(name))
        if type(value) is float:
            return np.float64(value)
        if is_species and split_name(name)[1] and not is_single(value):
            raise InputError(f"{name!r} has several values. Give its labels in dimensions=.")
        if is_species or is_traced(value) or isinstance(value, numbers.Real):
            return np.float64(to_node(value, repr(name)).value)
        return as_floats(value, f"The parameter {name!r}")

    def _build_structure(
        self, species: list[str], shapes: Mapping[str, Any], start: Mapping[str, Node]
    ) -> Structure:
        index = {name: i for i, name in enumerate(species)}
        scalars = tuple(name for name, shape in shapes.items() if not shape)
        laws, changes, effects = [], [], []
        seen: dict[int, tuple[Node, bool]] = {}  # By identity: many channels share a law.
        for j, reaction in enumerate(self.reactions):
            for name, _ in itertools.chain(reaction.reactants, reaction.products, *reaction._drawn):
                if name not in index:
                    raise self.scope.unknown("species", name, species, reaction.label)
            if reaction.draws or reaction.delay is not None:
                effects.append(effect_of(reaction, j, self.scope))
            if (known := seen.get(id(reaction.law))) is None:
                law = self.scope.resolve_acting(reaction.law, reaction.label)
                known = seen[id(reaction.law)] = law, is_constant(law, index)
            laws.append(make_law(reaction, *known, index))
            counted = [(name, 1) for name in self._counted.get(j, ())]
            changes.append(tuple(sorted([*immediate(reaction).items(), *counted])))
        targets = dict.fromkeys([*species, *scalars])
        serials = itertools.count()
        rules = tuple(self._rule(event, targets, serials) for event in self.events)
        changing = {*species, *(name for rule in rules for name, _ in rule.assignments)}
        for event, rule in zip(self.events, rules, strict=True):
            timing = rule.trigger.args[1:] if is_schedule(rule.trigger) else ()
            if not all(is_constant(node, changing) for node in timing):
                raise InputError(
                    f"The times of the {event.label} must not change during a run. Let them read "
                    "only parameters that no event sets, or write a trigger instead."
                )
        counts, incidence = tuple(self.scope.counts), tuple(self.scope.incidence)
        chance = tuple(effects), tuple(start.items())
        return Structure(counts, scalars, tuple(laws), tuple(changes), rules, incidence, *chance)

    def _rule(self, event: Event, targets: Collection[str], serials: Iterator[int]) -> Rule:
        label = event.label

        def resolve(definition: Definition | None) -> Any:
            return None if definition is None else self.scope.resolve_acting(definition, label)

        for name in event.assignments:
            if name in self.scope.tables:
                raise InputError(
                    f"The {label} sets {name!r}, which is a table. Multiply the table by "
                    "another parameter, and set that."
                )
            if name not in targets:
                raise self.scope.unknown("species or parameter", name, targets, label)
        delays = [] if event.delay is None else [event.delay]
        values = resolved(event, [*event.assignments.values(), *delays], self.scope, serials)
        delay = values.pop() if delays else None
        require_one_moment(event, delay, values)
        return Rule(
            resolve(event.trigger),
            tuple(zip(event.assignments, values, strict=True)),
            delay,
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
        initial: Mapping[str, Any] | None = None,
        observables: Mapping[str, Definition | None] | None = None,
        events: Sequence[Event] | None = None,
        species: Mapping[str, Any] | None = None,
        reactions: Sequence[Reaction] | None = None,
        dimensions: Mapping[str, object] | None = None,
        movement: Mapping[str, Definition | None] | None = None,
        incidence: Mapping[str, str | Sequence[str] | None] | None = None,
        name: str | None = None,
    ) -> "Network":
        """A copy with any parts changed.

        A list takes the place of the old one. A mapping is merged with the old one, and a value of
        None removes its name. `initial` is `species` for names that the network has already. A new
        parameter that nothing reads can serve only a fit's `noise=`, so it gives a warning; and if
        it is much like an old one, it is refused as a slip. Arrays follow their labels when a
        dimension loses some or is put in another order.
        """
        changes = {key: value for key, value in locals().items() if key != "self"}
        made = Network(**replaced(self._declared, self.scope.families, changes))
        if added := made.parameters.keys() - self.parameters.keys():
            read = set(leaves_in(*made._expressions())) | set(made.structure.assigned_parameters)
            known, used = ({n.partition("[")[0] for n in own} for own in (self.parameters, read))
            for key in sorted({n.partition("[")[0] for n in added} - known - used):
                if difflib.get_close_matches(key.lower(), map(str.lower, known), 1, _SLIP):
                    error = self.scope.unknown("parameter", key, self.parameters)
                    raise type(error)(f"{error} A new one must be read by some part. {_FOR_NOISE}")
                warn(
                    f"Nothing reads the new parameter {key!r}, so it changes no path. {_FOR_NOISE}"
                )
        return made

    def _extended(self, parameters: Mapping[str, Any]) -> "Network":
        """A copy with more parameters, which nothing in it reads."""
        parts = vars(self._declared)
        return Network(**parts | {"parameters": parts["parameters"] | parameters})

    def _expressions(self) -> Iterable[Node]:
        """Every distinct expression, resolved."""
        return dict.fromkeys(
            [
                *(law.factor for law in self.structure.laws),
                *self.structure.acting,
                *self.derived.values(),
                *self.scope.observables.values(),
            ]
        )

    @property
    def stoichiometry(self) -> np.ndarray:
        """The change that each reaction makes to each species: (reactions, species).

        Delayed products are included. A network with a drawn coefficient has no such matrix.
        """
        matrix, place = self.structure.stoichiometry(list(self.species)), list(self.species).index
        for effect in self.structure.effects:
            for name, sign, size in effect.now + effect.later:
                if size.op != "number":
                    raise InputError(
                        f"The {self.reactions[effect.reaction].label} draws a coefficient, so "
                        "there is no fixed stoichiometry. Reaction.change has the fixed part."
                    )
                matrix[effect.reaction, place(name)] += sign * size.value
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
        def counted(parts: Collection[object], word: str) -> str:
            return f", {len(parts):,} {word}{'s' * (len(parts) != 1)}"

        counts = f"{len(self.species):,} species{counted(self.reactions, 'reaction')}"
        counts += counted(self.events, "event") if self.events else ""
        return f"<Network {self.name!r}: {counts}>" if self.name else f"<Network: {counts}>"


def require_network(network: object) -> Network:
    """The argument, if it is a network."""
    if not isinstance(network, Network):
        raise InputError(
            f"Expected a jaxtau.Network, not {network!r:.80}. Build one, or get one from "
            "jaxtau.load or jaxtau.example."
        )
    return network
