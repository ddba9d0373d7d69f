"""Methods and results as plain lists, tables and numbers, for JSON."""

import dataclasses
import datetime
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxtau.model.network import Network
from jaxtau.model.text import from_toml, to_toml, uses_functions
from jaxtau.names import METHODS, resolve_method
from jaxtau.random.bits import seed_word
from jaxtau.version import VERSION

FORMAT_VERSION = 1


def _name_of(kind: type) -> str:
    return next(name for name, known in METHODS.items() if known is kind)


def plain(value: Any) -> Any:
    """A value that `json` can write. A method becomes its table in a job file, and NaN null."""
    if isinstance(value, type):
        return _name_of(value)
    if type(value) in METHODS.values():
        settings = {f.name: plain(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return {"name": _name_of(type(value)), **settings}
    if hasattr(value, "_as_saved"):
        return value._as_saved()
    if isinstance(value, Network):
        return None if uses_functions(value) else {"model": to_toml(value)}
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if hasattr(value, "_asdict") or isinstance(value, Mapping):
        items = value if isinstance(value, Mapping) else value._asdict()
        return {str(key): plain(item) for key, item in items.items()}
    if isinstance(value, list | tuple):
        return list(map(plain, value))
    if hasattr(value, "__array__"):
        return plain(np.asarray(value).tolist())
    if isinstance(value, datetime.date):
        return value.isoformat()
    if callable(value):
        return f"<{getattr(value, '__name__', 'function')}>"
    return None if isinstance(value, float) and not math.isfinite(value) else value


def method_of(table: Any) -> Any:
    """The inverse of `plain` for a method. A user's function stays as its name."""
    if not isinstance(table, dict):
        return table
    if isinstance(table.get("control"), dict):
        table = table | {"control": from_toml(table["control"]["model"])}
    return resolve_method(METHODS, table)


def record(result: Any) -> dict[str, Any]:
    """A result's JSON form."""
    heading = {"format_version": FORMAT_VERSION, "jaxtau_version": VERSION}
    heading |= {"result": type(result).__name__, "model": result.network.name}
    fields = result._summarised()
    return plain(
        heading | fields | ({"seed": int(seed_word(result.seed))} if "seed" in fields else {})
    )
