"""A network from TOML text."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxtau.errors import InputError
from jaxtau.expressions.subscripts import split_name
from jaxtau.files import as_path, check_keys, naming, read_toml
from jaxtau.model.declaration import Declaration
from jaxtau.model.indexed.arrays import FilePart, is_file
from jaxtau.model.indexed.families import is_index
from jaxtau.model.indexed.labels import Label
from jaxtau.model.indexed.spaces import Graph, Grid
from jaxtau.model.network import Network
from jaxtau.model.reaction import Event, Reaction
from jaxtau.model.table import Table
from jaxtau.model.text.amounts import with_amounts
from jaxtau.model.text.writing import FORMAT_VERSION, given_fields

_FILE_KEYS = ("file", "column", "kind", "time", "sheet", "origin")
_SCHEDULES: dict[str, tuple[Callable[..., Event], tuple[str, ...]]] = {
    "every": (Event.every, ("first", "until")),
    "at": (Event.at, ()),
}


def _items(document: dict[str, Any], key: str, kind: type) -> list[Any]:
    tables = document.get(key, [])
    if not isinstance(tables, list):
        raise InputError(f"{key} must be a list of tables. Head each one with [[{key}]].")
    known = [field.name for field in given_fields(kind)]
    required = [field.name for field in given_fields(kind) if field.default is dataclasses.MISSING]

    def item(table: Any, where: str) -> Any:
        if isinstance(table, dict) and "assignments" in table:
            table["assignments"] = with_amounts(table["assignments"])
        for timing, (make, more) in _SCHEDULES.items() if kind is Event else ():
            if isinstance(table, dict) and timing in table:
                check_keys(table, [timing, *more, *known[1:]], required[1:], where)
                return make(table[timing], **{k: v for k, v in table.items() if k != timing})
        check_keys(table, [*known, *(_SCHEDULES if kind is Event else ())], required, where)
        return kind(**table)

    return [item(table, f"{key[:-1]} {i + 1}") for i, table in enumerate(tables)]


def _table(keys: dict[str, Any], folder: Path | None) -> Table:
    if "file" in keys and folder is not None:
        check_keys(keys, _FILE_KEYS, [], "a table with a file")
        options = {key: value for key, value in keys.items() if key != "file"}
        return Table.read(folder / as_path(keys["file"]), **options)
    check_keys(keys, ("times", "values", "kind"), ["times", "values"], "a table with no file")
    return Table(**keys)


def _array(value: Any, folder: Path | None) -> Any:
    """The value of an indexed name, where a file holds an array. An element may be a table."""
    if is_file(value) or (isinstance(value, dict) and is_file(value.get("file"))):
        if folder is None:
            raise InputError("It names a file, which a saved result cannot. Write its values out.")
        keys = value if isinstance(value, dict) else {"file": value}
        check_keys(keys, ("file", "column", "sheet"), [], "an array with a file")
        return FilePart(folder / as_path(keys["file"]), keys.get("column"), keys.get("sheet"))

    def inner(part: Any) -> Any:
        if isinstance(part, dict):
            in_time = "file" in part or {"times", "values"} <= part.keys()
            return _table(part, folder) if in_time else {k: inner(v) for k, v in part.items()}
        return list(map(inner, part)) if isinstance(part, list) else part

    return inner(value)


def with_files(values: Any, folder: Path | None, is_indexed: Callable[[str], object]) -> Any:
    """Values from TOML, with their tables in time made, and their files found within `folder`."""

    def one(name: str, value: Any) -> Any:
        if is_indexed(name) or (is_file(value) and "[" in name):
            with naming(f"In the value of {name!r}"):
                return _array(value, folder)
        with naming(f"In the table {name!r}"):
            return _table(value, folder) if isinstance(value, dict) else value

    return {n: one(n, v) for n, v in values.items()} if isinstance(values, dict) else values


def _dimension(name: str, given: Any, folder: Path | None) -> object:
    if not isinstance(given, dict):
        return given
    with naming(f"In the dimension {name!r}"):
        if "labels" not in given:
            check_keys(given, ("shape", "periodic", "labels"), ["shape"], "a grid")
            return Grid(**given)
        if "links" not in given:
            check_keys(given, ("labels", "weights", "links"), ["weights"], "a graph")
            return Graph(given["labels"], _array(given["weights"], folder))
        check_keys(given, ("labels", "links"), [], "a graph with links")
        links = given["links"]
        if not isinstance(links, list) or not all(_is_link(link) for link in links):
            raise InputError("links must be a list of [from, to, weight].")
        if len(weights := {(a, b): weight for a, b, weight in links}) < len(links):
            raise InputError("Two links have the same ends. Remove one.")
        return Graph(given["labels"], weights)


def _is_link(link: object) -> bool:
    return isinstance(link, list) and len(link) == 3 and all(isinstance(v, Label) for v in link[:2])


def from_toml(text: str, folder: Path | None = None) -> Network:
    """The network in a TOML document. It may name files only if it has a `folder`."""
    document = read_toml(text, FORMAT_VERSION)
    check_keys(
        document, [field.name for field in given_fields(Declaration)], ["species"], "the model"
    )
    document["species"] = with_amounts(document["species"])
    document["reactions"] = _items(document, "reactions", Reaction)
    document["events"] = _items(document, "events", Event)
    if isinstance(dimensions := document.get("dimensions"), dict):
        document["dimensions"] = {n: _dimension(n, own, folder) for n, own in dimensions.items()}

    def has_axes(key: str) -> bool:
        """A key with only labels names one element, whose file would hold a table in time."""
        known = dimensions if isinstance(dimensions, dict) else {}
        return bool(known) and any(text in known or is_index(text) for text in split_name(key)[1])

    for kind in ("species", "parameters", "observables") if dimensions else ("parameters",):
        if kind in document:
            document[kind] = with_files(document[kind], folder, has_axes)
    return Network(**document)
