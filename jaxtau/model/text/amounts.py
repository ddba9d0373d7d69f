"""Amounts that a file gave with fractions. Paths round them to counts, and the mean field does not.

In TOML, such an initial count or assignment is `{ amount = ... }`.
"""

from collections.abc import Iterator

from jaxtau.expressions import nodes as ex
from jaxtau.expressions.nodes import Node
from jaxtau.model.network import Network
from jaxtau.model.reaction import to_node

AMOUNT = "amount"


def amount_in(definition: object) -> Node | None:
    """The amount that a definition rounds, if it does."""
    if isinstance(definition, Node) and (amount := ex.unrounded(definition)) is not definition:
        return amount
    return None


def rounded_amounts(network: Network) -> Iterator[tuple[str, Node]]:
    """Each species that starts at a rounded amount, or that an event sets to one, with that."""
    declared = network._declared
    for values in (declared.species, *(event.assignments for event in declared.events)):
        for name, definition in values.items():
            if (amount := amount_in(definition)) is not None:
                yield name, amount


def with_amounts(values: object) -> object:
    """A table from TOML, with each `{ amount = ... }` as the count that it rounds to."""
    if not isinstance(values, dict):
        return values
    return {
        name: ex.rounded(to_node(value[AMOUNT], f"the amount of {name!r}"))
        if isinstance(value, dict) and value.keys() == {AMOUNT} and "[" not in name
        else value
        for name, value in values.items()
    }
