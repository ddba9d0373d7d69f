"""Values that differ between the series of some data: in its table, or in a call's arguments."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxtau.arrays import as_floats
from jaxtau.errors import InputError, unknown_name, warn
from jaxtau.inference.data.observations import Observations
from jaxtau.model.network import Network
from jaxtau.model.setup import Overrides, by_kind

AT = "@"  # Between a name and the label of one series, as in "dose@high".


class Settings(NamedTuple):
    """A call's `parameters=` and `initial=`, with the values for single series set apart.

    Attributes:
        each: by name, and then by the number of the series.
    """

    parameters: dict[str, Any]
    initial: dict[str, Any]
    each: dict[str, dict[int, Any]]


def series_named(data: Observations, label: object) -> int:
    """The number of the path that a `series=` names."""
    if (text := str(label).removesuffix(".0")) not in data.labels:
        raise unknown_name("path", text, data.labels, "series=")
    return data.labels.index(text)


def _is_single(network: Network, name: str) -> bool:
    return name in network.species or network.scope.parameters.get(name) == ()


def _in_order(data: Observations, name: str, value: object) -> dict[int, Any]:
    """From a list, which is refused if it could be meant in two orders."""
    values, labels = as_floats(value, repr(name)), data.labels
    if values.shape != (len(labels),):
        raise InputError(
            f"{name!r} has shape {values.shape}. It must be one number, or one for each of the "
            f"{len(labels):,} paths of the data."
        )
    firsts = np.minimum.reduceat(data.rows, np.flatnonzero(data.opens_path))
    if np.any(np.diff(firsts) < 0):
        raise InputError(
            f"{name!r} is a list, but the table does not have its paths in the order of their "
            f"labels. Give a mapping, as in {{{labels[0]!r}: ..., {labels[1]!r}: ...}}."
        )
    return {i: values[i] for i in range(len(labels))}


def settings_of(
    network: Network, data: Observations, parameters: Overrides, initial: Overrides
) -> Settings:
    """A name may have a list or a mapping of values, one a series; or be written `name@label`."""
    places = {label: i for i, label in enumerate(data.labels)}

    def place(label: object, name: str) -> int:
        if (text := str(label).removesuffix(".0")) not in places:
            raise unknown_name("path", text, places, f"the values of {name!r}")
        return places[text]

    each = {name: dict(enumerate(values)) for name, values in data.conditions.items()}
    shared: list[dict[str, Any]] = [{}, {}]
    for kept, given, argument in zip(
        shared, by_kind(network, parameters, initial), ("parameters", "initial"), strict=True
    ):
        if not isinstance(given, Mapping | None):
            raise InputError(f"{argument}= must map names to values, not {given!r:.80}.")
        for key, value in (given or {}).items():
            name, at, label = str(key).partition(AT)
            if key not in network.scope.names and at and _is_single(network, name):
                each.setdefault(name, {})[place(label, name)] = value
                continue
            if key in data.conditions:
                warn(f"{key!r} is in {argument}=, which replaces its column in the data.")
                del each[key]
            if not _is_single(network, key) or (key in network.species) != (argument == "initial"):
                kept[key] = value
            elif hasattr(value, "items") and hasattr(value, "keys"):
                each[key] = {place(label, key): own for label, own in value.items()}
                if len(each[key]) < len(places):
                    missing = next(label for label, i in places.items() if i not in each[key])
                    raise InputError(f"{key!r} in {argument}= has no value for path {missing}.")
            elif isinstance(value, list | tuple) or np.ndim(value):
                each[key] = _in_order(data, key, value)
            else:
                kept[key] = value
    return Settings(shared[0], shared[1], each)
