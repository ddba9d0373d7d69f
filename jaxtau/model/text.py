"""A network as TOML text, which model files and saved results both hold."""

import dataclasses
from typing import Any

import numpy as np
import tomli_w

from jaxtau.arrays import Named
from jaxtau.errors import InputError
from jaxtau.expressions import nodes as ex
from jaxtau.expressions.printer import expression_text
from jaxtau.files import check_keys, read_toml
from jaxtau.model.network import Network
from jaxtau.model.reaction import Event, Reaction, to_node

FORMAT_VERSION = 1


def _fields(kind: type) -> list[dataclasses.Field[Any]]:
    return [field for field in dataclasses.fields(kind) if field.init]


def _is_default(field: dataclasses.Field[Any], value: object) -> bool:
    return type(value) is type(field.default) and value == field.default


def _items(document: dict[str, Any], key: str, kind: type) -> list[Any]:
    tables = document.get(key, [])
    if not isinstance(tables, list):
        raise InputError(f"{key} must be a list of tables. Head each one with [[{key}]].")
    known = [field.name for field in _fields(kind)]
    required = [field.name for field in _fields(kind) if field.default is dataclasses.MISSING]
    for i, table in enumerate(tables):
        check_keys(table, known, required, f"{key[:-1]} {i + 1}")
    return [kind(**table) for table in tables]


def from_toml(text: str) -> Network:
    """The network in a TOML document."""
    document = read_toml(text, FORMAT_VERSION)
    known = ("name", "species", "parameters", "reactions", "observables", "events")
    check_keys(document, known, ["species"], "the model")
    document["reactions"] = _items(document, "reactions", Reaction)
    document["events"] = _items(document, "events", Event)
    return Network(**document)


def uses_functions(network: Network) -> bool:
    """Whether part of a network is a JAX function, which no file can hold."""
    structure = network.structure
    nodes = [
        *(law.factor for law in structure.laws),
        *(node for event in structure.events for node in event.expressions),
        *network.derived.values(),
        *network.scope.observables.values(),
    ]
    return any(part.op == "call" for node in nodes for part in ex.walk(node))


def to_toml(network: Network) -> str:
    """A network as TOML. A JAX function is written as `<its name>`, which does not read back."""
    clock = next((name for name in ("t", "time") if name not in network.scope.names), "<time>")

    def plain(definition: Any) -> Any:
        if isinstance(definition, str | bool):
            return definition
        if isinstance(definition, dict):
            return each(definition)
        if np.ndim(definition):
            return np.asarray(definition).tolist()
        node = to_node(definition, "the model")
        if node.op != "number":
            return expression_text(node, clock)
        return int(node.value) if node.value.is_integer() and abs(node.value) < 1e15 else node.value

    def table(item: Reaction | Event) -> dict[str, Any]:
        given = {field: getattr(item, field.name) for field in _fields(type(item))}
        return each({f.name: value for f, value in given.items() if not _is_default(f, value)})

    def each(definitions: Named) -> dict[str, Any]:
        return {name: plain(value) for name, value in definitions.items()}

    document = {
        "format_version": FORMAT_VERSION,
        "name": network.name,
        "reactions": list(map(table, network.reactions)),
        "species": each({name: network.definitions[name] for name in network.species}),
        "parameters": each({name: network.definitions[name] for name in network.parameters}),
        "observables": each(network.observables),
        "events": list(map(table, network.events)),
    }
    return tomli_w.dumps({key: value for key, value in document.items() if value})
