"""Named expressions that read each other."""

import graphlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxtau.errors import InputError, unknown_name
from jaxtau.expressions import nodes as ex
from jaxtau.expressions.nodes import Node, names_in
from jaxtau.expressions.operations import evaluator


def in_dependency_order(definitions: Mapping[str, Node]) -> list[str]:
    """The names of some definitions, each after those that it reads."""
    graph = {
        name: [other for other in ex.names_in(node) if other in definitions]
        for name, node in definitions.items()
    }
    try:
        return list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        cycle = " <- ".join(error.args[1])
        raise InputError(
            f"These definitions depend on each other: {cycle}. Break the cycle."
        ) from None


def evaluate_definitions(definitions: Mapping[str, Node], wanted: Iterable[str]) -> dict[str, Any]:
    """The values at time 0 of some definitions, which may read each other in any order."""
    needed: dict[str, Node] = {}
    waiting = [(name, name) for name in wanted]
    result = dict(waiting)
    while waiting:
        name, reader = waiting.pop()
        if name not in definitions:
            raise unknown_name("name", name, definitions, f"the value of {reader!r}")
        if name not in needed:
            needed[name] = definitions[name]
            waiting += [(other, name) for other in names_in(needed[name])]
    named: dict[str, Any] = {}
    evaluate = evaluator(named, np.float64(0))
    for name in in_dependency_order(needed):
        named[name] = evaluate(needed[name])
    return {name: named[name] for name in result}
