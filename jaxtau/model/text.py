"""A network as TOML text, which model files and saved results both hold."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from jaxtau.arrays import Named
from jaxtau.errors import InputError
from jaxtau.expressions import nodes as ex
from jaxtau.expressions.printer import expression_text
from jaxtau.files import as_path, check_keys, naming, read_toml
from jaxtau.model.network import Network
from jaxtau.model.reaction import Event, Reaction, to_node
from jaxtau.model.table import Table

FORMAT_VERSION = 2  # It adds tables. A model with none is written as version 1.
_FILE_KEYS = ("file", "column", "kind", "time", "sheet", "origin")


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


def with_tables(parameters: Any, folder: Path | None) -> Any:
    """Parameters from TOML, where a table has its rows, or the name of a file within `folder`."""

    def table(name: str, keys: dict[str, Any]) -> Table:
        with naming(f"In the table {name!r}"):
            if "file" in keys and folder is not None:
                check_keys(keys, _FILE_KEYS, [], "a table with a file")
                options = {key: value for key, value in keys.items() if key != "file"}
                return Table.read(folder / as_path(keys["file"]), **options)
            check_keys(
                keys, ("times", "values", "kind"), ["times", "values"], "a table with no file"
            )
            return Table(**keys)

    if not isinstance(parameters, dict):
        return parameters
    return {n: table(n, v) if isinstance(v, dict) else v for n, v in parameters.items()}


def from_toml(text: str, folder: Path | None = None) -> Network:
    """The network in a TOML document. It may name files only if it has a `folder`."""
    document = read_toml(text, FORMAT_VERSION)
    known = ("name", "species", "parameters", "reactions", "observables", "events")
    check_keys(document, known, ["species"], "the model")
    document["reactions"] = _items(document, "reactions", Reaction)
    document["events"] = _items(document, "events", Event)
    document["parameters"] = with_tables(document.get("parameters"), folder)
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
        if isinstance(definition, Table):
            return {
                "kind": definition.kind,
                "times": plain(definition.times),
                "values": plain(definition.values),
            }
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
        "format_version": FORMAT_VERSION if network.scope.tables else 1,
        "name": network.name,
        "reactions": list(map(table, network.reactions)),
        "species": each({name: network.definitions[name] for name in network.species}),
        "parameters": each({name: network.definitions[name] for name in network.parameters}),
        "observables": each(network.observables),
        "events": list(map(table, network.events)),
    }
    return tomli_w.dumps({key: value for key, value in document.items() if value})
