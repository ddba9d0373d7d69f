"""The names of a model, and the checking of expressions against them."""

import functools
import math
from collections.abc import Mapping, Sequence

from jaxtau.errors import InputError, unknown_name
from jaxtau.expressions import nodes as ex
from jaxtau.expressions.definitions import in_dependency_order
from jaxtau.expressions.functions import Shapes, call_node
from jaxtau.expressions.nodes import Node
from jaxtau.model.reaction import Definition, to_node

BUILT_IN = {
    "t": ex.TIME,
    "time": ex.TIME,
    "pi": ex.number(math.pi),
    "inf": ex.number(math.inf),
    "true": ex.ONE,
    "false": ex.ZERO,
}


class Scope:
    """Turns definitions into trees whose only names are species and scalar parameters."""

    def __init__(
        self,
        species: Sequence[str],
        parameters: Shapes,
        observables: Mapping[str, Definition],
        tables: Sequence[str],
    ) -> None:
        self.parameters, self.tables = parameters, tables
        self.states = [*species, *observables]
        self.names = dict.fromkeys([*self.states, *parameters])
        self.written = {
            name: self.check(definition, f"observable {name!r}")
            for name, definition in observables.items()
        }
        inlined: dict[str, Node] = {}
        for name in in_dependency_order(self.written):
            inlined[name] = ex.substitute(self.written[name], inlined)
        self.observables = {name: inlined[name] for name in observables}

    def check(self, definition: Definition, where: str) -> Node:
        """The tree of a definition, with its names checked and observables left as names."""

        def leaf(node: Node) -> Node | None:
            if node.op == "function":
                return call_node(node.value, self.states, self.parameters, self.tables, where)
            if node.op != "name":
                return None
            if node.value in self.tables:
                return ex.table(node.value)
            if self.parameters.get(node.value):
                raise InputError(
                    f"The parameter {node.value!r} in {where} is an array, which only a JAX "
                    "function can read. For one value a path, pass parameters= to simulate."
                )
            if node.value in self.names:
                return node
            if node.value in BUILT_IN:
                return BUILT_IN[node.value]
            raise unknown_name("name", node.value, self.names, where)

        if isinstance(definition, str) and definition in self.names:
            definition = ex.name(definition)  # Whatever characters it holds.
        return ex.rewrite(to_node(definition, where), leaf)

    @functools.cached_property
    def _state_nodes(self) -> dict[str, Node]:
        return {name: ex.name(name) for name in self.states} | self.observables

    def state(self, name: str) -> Node:
        """The resolved tree of a species or an observable."""
        return self._state_nodes[name]

    def resolve(self, definition: Definition, where: str) -> Node:
        """The tree of a definition, with observables written out."""
        return ex.substitute(self.check(definition, where), self.observables)
