"""Reactions and events, as users write them."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, Self, TypeAlias

from numpy.typing import ArrayLike

from jaxtau.arrays import as_floats, is_traced, whole_number
from jaxtau.errors import InputError
from jaxtau.expressions import nodes as ex
from jaxtau.expressions.nodes import Node
from jaxtau.expressions.parser import Side, parse_equation, parse_expression
from jaxtau.expressions.printer import equation_text, expression_text
from jaxtau.model.schedule import SCHEDULED, at_node, every_node, is_schedule
from jaxtau.model.table import Table

Definition: TypeAlias = float | str | Node | Callable[..., Any]


def to_node(definition: Definition, where: str) -> Node:
    """The tree of a number, text or function, before its names are checked."""
    if isinstance(definition, Node):
        return definition
    if isinstance(definition, str):
        try:
            return parse_expression(definition)
        except InputError as error:
            raise type(error)(f"In {where}: {error}") from None
    if isinstance(definition, Table):
        raise InputError(
            f"A table cannot stand in {where}. Give it a name in the network's parameters, and use "
            "that. Pass one that JAX traces as parameters={...} when you run the network."
        )
    if callable(definition):
        return Node("function", value=definition)
    if is_traced(definition):
        raise InputError(
            f"The value of {where} is traced by JAX. Give it a name in the network's parameters, "
            "and pass the traced value as parameters={...} when you run the network."
        )
    value = as_floats(definition, f"The value of {where}")
    if value.ndim:
        raise InputError(f"The value of {where} must be one number, not an array.")
    return ex.number(value)


def describe(definition: Definition) -> str:
    """A definition as text."""
    return definition if isinstance(definition, str) else expression_text(to_node(definition, ""))


@dataclasses.dataclass(frozen=True, repr=False)
class Reaction:
    """A reaction, such as `Reaction("S + I -> 2 I", rate="beta")`.

    Args:
        equation: reactants and products. The empty side is `0`, `∅` or nothing.
        rate: the mass-action constant. The propensity is this times the falling factorial of each
            reactant, so `2 P -> D` fires at `rate * P * (P - 1)`.
        propensity: the whole rate law, in place of `rate`.
        name: a label for messages and exported files, and for `incidence=` to count it by.

    With indices, as in `S[a] -> I[a]`, it stands for one channel for each of their values.
    Either law is a number, an expression, or a JAX function `f(x, p)` or `f(x, p, t)` of the
    mappings `x` (species) and `p` (parameters).
    """

    equation: str
    rate: Definition | None = None
    _: dataclasses.KW_ONLY
    propensity: Definition | None = None
    name: str | None = None
    reactants: Side = dataclasses.field(init=False)
    products: Side = dataclasses.field(init=False)
    law: Node = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        if not isinstance(self.equation, str):
            raise InputError(f"An equation is text such as 'A -> B', not {self.equation!r}.")
        reactants, products = parse_equation(self.equation)
        object.__setattr__(self, "reactants", reactants)
        object.__setattr__(self, "products", products)
        given = [law for law in (self.rate, self.propensity) if law is not None]
        if len(given) != 1:
            raise InputError(
                f"The {self.label} needs either rate= (mass action) or propensity= (the whole "
                "rate law), and not both."
            )
        object.__setattr__(self, "law", to_node(given[0], f"the rate of {self.label}"))

    def channel(self, reactants: Side, products: Side, law: Node, name: str | None = None) -> Self:
        """A reaction of the same kind from parts that are already parsed, which is far quicker."""
        made, mass_action = object.__new__(type(self)), self.rate is not None
        vars(made).update(
            equation=equation_text(reactants, products),
            rate=law if mass_action else None,
            propensity=None if mass_action else law,
            name=name,
            reactants=reactants,
            products=products,
            law=law,
        )
        return made

    @functools.cached_property
    def label(self) -> str:
        """How messages refer to this reaction."""
        equation = repr(equation_text(self.reactants, self.products))
        return f"reaction {self.name} ({equation})" if self.name else f"reaction {equation}"

    @property
    def change(self) -> dict[str, int]:
        """The net change of each species that one firing changes."""
        net = dict(self.products)
        for species, count in self.reactants:
            net[species] = net.get(species, 0) - count
        return {species: count for species, count in net.items() if count}

    def __repr__(self) -> str:
        kind = "propensity" if self.rate is None else "rate"
        return f"Reaction({self.equation!r}, {kind}={describe(self.law)!r})"


class Flux(Reaction):
    """A reaction whose law is a term of a differential equation, as in SBML.

    It jumps like any other. The mean field takes its law as written, even where it is negative.
    """


@dataclasses.dataclass(frozen=True, repr=False)
class Event:
    """Assignments made whenever a condition turns from false to true, with SBML's rules.

    Args:
        trigger: a condition on time, counts or parameters, such as `"t >= 30"` or `"I > 100"`.
        assignments: new values of species or parameters, all computed before any is set.
        delay: the time from the trigger to the assignments.
        priority: of events due at one instant, the highest goes first and ties are drawn at
            random. Events without one go last, in the order listed.
        initial_value: the trigger's value just before the start. If it is false, a trigger that
            is true at the start fires then.
        persistent: if false, a waiting event is cancelled when its trigger turns false.
        use_values_from_trigger_time: if false, the values are computed when they are set.
        capacity: how many delayed firings of this event can wait at once.
        name: a label for messages and exported files.
    """

    trigger: Definition
    assignments: Mapping[str, Definition]
    _: dataclasses.KW_ONLY
    delay: Definition | None = None
    priority: Definition | None = None
    initial_value: bool = False
    persistent: bool = True
    use_values_from_trigger_time: bool = True
    capacity: int = 32
    name: str | None = None

    def __post_init__(self) -> None:
        to_node(self.trigger, "an event's trigger")
        if not isinstance(self.assignments, Mapping):
            raise InputError(f"The assignments of {self.label} must map names to new values.")
        object.__setattr__(self, "assignments", dict(self.assignments))
        object.__setattr__(self, "capacity", whole_number(self.capacity, "capacity", 1, 100_000))
        for flag in ("initial_value", "persistent", "use_values_from_trigger_time"):
            if not isinstance(getattr(self, flag), bool):
                raise InputError(f"{flag} of {self.label} must be true or false.")
        if is_schedule(self.trigger) and not self.persistent:
            raise InputError(
                f"The {self.label} has no condition to cancel it. Leave out persistent."
            )

    @classmethod
    def every(
        cls,
        period: float | str,
        assignments: Mapping[str, Definition],
        *,
        first: float | str | None = None,
        until: float | str | None = None,
        **options: Any,
    ) -> Self:
        """An event at the times `first` + k × `period`, for k = 0, 1, 2, ...

        Each time is computed afresh, so none drifts. An output time that equals one but for
        rounding shows the state after it. Times before a run's start are passed over.

        Args:
            period: a number, or an expression of parameters that no event sets. So are the next.
            first: by default one period after time 0.
            until: no firing comes after this.
            options: as for `Event`. With `initial_value=True`, it does not fire at a run's start.
                Values are by default computed when they are set, so that two events at one time
                both have their effect.
        """
        nodes = (None if v is None else to_node(v, "Event.every") for v in (first, until))
        trigger = every_node(to_node(period, "Event.every"), *nodes)
        return cls(trigger, assignments, **SCHEDULED | options)

    @classmethod
    def at(cls, times: ArrayLike, assignments: Mapping[str, Definition], **options: Any) -> Self:
        """An event at each of some times, which are numbers. It is otherwise as `Event.every`."""
        return cls(at_node(times), assignments, **SCHEDULED | options)

    @property
    def label(self) -> str:
        """How messages refer to this event."""
        trigger = repr(describe(self.trigger))
        return f"event {self.name} ({trigger})" if self.name else f"event {trigger}"

    def __repr__(self) -> str:
        assignments = {name: describe(value) for name, value in self.assignments.items()}
        return f"Event({describe(self.trigger)!r}, {assignments})"
