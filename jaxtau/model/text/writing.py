"""A network as TOML text."""

import dataclasses
from typing import Any

import numpy as np
import tomli_w

from jaxtau.arrays import Named
from jaxtau.expressions import nodes as ex
from jaxtau.expressions.printer import expression_text
from jaxtau.model.indexed.spaces import Graph, Grid
from jaxtau.model.network import Network
from jaxtau.model.reaction import Event, Reaction, to_node
from jaxtau.model.schedule import SCHEDULED, is_schedule
from jaxtau.model.table import Table
from jaxtau.model.text.amounts import AMOUNT, amount_in, rounded_amounts

# Version 2 adds tables; 3 dimensions, incidences and schedules; 4 laws and delayed reactions; and 5
# rounded amounts. A model is written as the earliest that holds it.
FORMAT_VERSION = 5


def given_fields(kind: type) -> list[dataclasses.Field[Any]]:
    """Those that a dataclass is made from, which are its keys in a file."""
    return [field for field in dataclasses.fields(kind) if field.init]


def _is_default(value: object, default: object) -> bool:
    return type(value) is type(default) and value == default


def _dimension_table(given: object) -> object:
    if isinstance(given, Grid):
        return {"shape": given.shape, "periodic": given.periodic}
    if isinstance(given, Graph):
        hops = zip(*(part.tolist() for part in given._hops()), strict=True)
        links = [[given.labels[i], given.labels[j], weight] for i, j, weight in hops]
        return {"labels": given.labels, "links": links}
    return given


def model_version(network: Network, amounts: bool = True) -> int:
    """The earliest version of the format that holds a network, with or without its `amounts`."""
    if amounts and any(rounded_amounts(network)):
        return 5
    parts: tuple[Reaction | Event, ...] = (*network.reactions, *network.events)
    structure = network.structure
    if (
        structure.effects
        or any(own.draws for own in parts)
        or any(n.drawn for n in structure.acting)
    ):
        return 4
    scheduled = any(is_schedule(event.trigger) for event in network.events)
    if network.dimensions or network.incidence or scheduled:
        return 3
    return 2 if network.scope.tables else 1


def uses_functions(network: Network) -> bool:
    """Whether part of a network is a JAX function, which no file can hold."""
    return any(part.op == "call" for node in network._expressions() for part in ex.walk(node))


def to_toml(network: Network, amounts: bool = True) -> str:
    """A network as TOML. A JAX function is written as `<its name>`, which does not read back.

    Without `amounts`, rounded ones are plain counts. That is the text by which saved results and
    checkpoints of any release know their model.
    """
    clock = next((name for name in ("t", "time") if name not in network.scope.names), "<time>")

    def plain(definition: Any) -> Any:
        if isinstance(definition, str | bool):
            return definition
        if isinstance(definition, dict):
            return each(definition)
        if isinstance(definition, Table):
            return {
                "kind": definition.kind,
                "times": plain(definition.times),
                "values": plain(definition.values),
            }
        if isinstance(definition, np.ndarray) and definition.dtype == object:
            return list(map(plain, definition))
        if np.ndim(definition):
            return np.asarray(definition).tolist()
        if amounts and (amount := amount_in(definition)) is not None:
            return {AMOUNT: plain(amount)}
        node = to_node(definition, "the model")
        if node.op != "number":
            return expression_text(node, clock)
        return int(node.value) if node.value.is_integer() and abs(node.value) < 1e15 else node.value

    def table(item: Reaction | Event) -> dict[str, Any]:
        given = {field: getattr(item, field.name) for field in given_fields(type(item))}
        usual = SCHEDULED if is_schedule(getattr(item, "trigger", None)) else {}
        keys = {
            f.name: v for f, v in given.items() if not _is_default(v, usual.get(f.name, f.default))
        }
        return each(timing(keys.pop("trigger")) | keys if "trigger" in keys else keys)

    def timing(trigger: Any) -> dict[str, Any]:
        if not is_schedule(trigger):
            return {"trigger": trigger}
        if trigger.op == "at":
            return {"at": np.array(trigger.value)}
        _, period, first, until = trigger.args
        usual = {"first": period, "until": ex.number(np.inf)}
        given = {"every": period, "first": first, "until": until}
        return {key: node for key, node in given.items() if node != usual.get(key)}

    def values(kind: str) -> dict[str, Any]:
        """Whole numbers in an indexed name's array are written as such."""
        return each(
            {
                key: own.astype(object)
                if key not in network.scope.names and isinstance(own, np.ndarray)
                else own
                for key, own in getattr(declared, kind).items()
            }
        )

    def each(definitions: Named) -> dict[str, Any]:
        return {name: plain(value) for name, value in definitions.items()}

    declared = network._declared
    document = {
        "format_version": model_version(network, amounts),
        "name": network.name,
        "dimensions": {name: _dimension_table(own) for name, own in declared.dimensions.items()},
        "reactions": list(map(table, declared.reactions)),
        **{kind: values(kind) for kind in ("species", "parameters", "observables", "movement")},
        "incidence": declared.incidence,
        "events": list(map(table, declared.events)),
    }
    return tomli_w.dumps({key: value for key, value in document.items() if value})
