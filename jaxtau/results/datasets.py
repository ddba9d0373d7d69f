"""A declared result as an xarray dataset, and back."""

import json
from collections.abc import Container, Sequence
from typing import TYPE_CHECKING, Any, cast

import jax
import numpy as np

from jaxtau.arrays import AnyArray, Named
from jaxtau.model.indexed.families import Reference
from jaxtau.model.network import Network
from jaxtau.model.pairs import counts_of
from jaxtau.model.table import Table, packed
from jaxtau.model.text import model_version, to_toml
from jaxtau.model.values import as_declared
from jaxtau.random.bits import seed_word
from jaxtau.results.entries import Contents, Entry, Fields, Species, unclaimed
from jaxtau.results.labelled import (
    elements_of,
    join_families,
    label_names,
    split_families,
    with_axes,
)
from jaxtau.results.netcdf import Array, Arrays
from jaxtau.results.records import method_of, plain
from jaxtau.version import VERSION

if TYPE_CHECKING:
    import xarray


# Version 2 adds dimensions, incidences and schedules, and 3 the conditions of series in a fit's
# data. Version 4 adds a stop condition to estimates and sensitivities, and the estimators of rare
# events. Version 5 stacks the points of a sweep, changes the names that NetCDF does not allow, and
# adds models with rounded amounts. A result is written as the earliest version that can hold it.
RARE_VERSION = 4
DATASET_VERSION = 5
_FOR_MODEL = {1: 1, 2: 1, 3: 2, 4: 2, 5: 5}  # The version that holds each version of a model.


def provenance(result: Any) -> dict[str, object]:
    """The attributes that record what was run."""
    attributes = {
        "format_version": max(
            _FOR_MODEL[model_version(result.network)], getattr(result, "_version", 1)
        ),
        "result": type(result).__name__,
        "model": to_toml(result.network),
        "start": float(result.start),
        "jaxtau_version": VERSION,
        "jax_version": jax.__version__,
    }
    if getattr(result, "method", None) is not None:
        attributes["method"] = repr(result.method)
        attributes["method_settings"] = json.dumps(plain(result.method))
    if getattr(result, "seed", None) is not None:
        attributes["seed"] = str(seed_word(result.seed))
    if getattr(result, "stop", None) is not None:
        attributes["stop"] = result.stop
    return attributes


def _claimed(entries: Sequence[Entry], network: Network) -> Container[str]:
    """The model's dimensions, and its other names if they name variables."""
    scope = network.scope
    names = {*scope.names, *scope.families.by_name} if _has_species(entries) else set()
    return names | scope.families.axes.keys()


def path_label(network: Network) -> str:
    """The name of the dimension along which a dataset has its paths."""
    return unclaimed("path", {*network.scope.names, *network.scope.families.by_name})


def _has_species(entries: Sequence[Entry]) -> bool:
    return any(isinstance(entry, Species) for entry in entries)


def _add_overrides(network: Network, values: Named, contents: Contents) -> None:
    """A variable for each of a run's values that differs from the model's."""
    defaults, variables = counts_of(network) | network.parameters, contents.variables
    families, given = network.scope.families, as_declared(network, values)
    given |= {name: defaults[name] for name, _ in network.structure.start}  # The call set none.
    path = path_label(network)
    for name, found in families.grouped(
        n for n, v in given.items() if not isinstance(v, Table)
    ).items():
        if found:
            own = {element: given.pop(element) for element in found.elements}
            if any(np.ndim(value) or value != defaults[n] for n, value in own.items()):
                kind = "initial" if found.elements[0] in network.species else "parameter"
                array = np.asarray(families.gathered(name, own.__getitem__))
                dimensions = with_axes(contents, found, [path] * (array.ndim - len(found.shape)))
                variables[unclaimed(f"{kind}_{name}", variables)] = (
                    dimensions,
                    array,
                    {"sets": name},
                )
    for name, value in given.items():
        if isinstance(value, Table):
            if value != defaults[name]:  # Its times and its values, as two columns.
                label = unclaimed(f"parameter_{name}", variables)
                rows = np.stack([value.times, value.values], 1)
                variables[label] = (
                    [f"{label}_0", f"{label}_1"],
                    rows,
                    {"sets": name, "kind": value.kind},
                )
        elif not np.array_equal(value, defaults[name]):
            kind = "initial" if name in network.species else "parameter"
            label = unclaimed(f"{kind}_{name}", variables)
            dimensions = (path,) * np.ndim(value)
            if name in network.array_names:
                dimensions = tuple(f"{label}_{axis}" for axis in range(np.ndim(value)))
            variables[label] = (dimensions, np.asarray(value), {"sets": name})


def _override(variable: Array) -> AnyArray:
    if "kind" in variable.attrs:
        times, values = variable.values.T
        return packed(Table(times, values, variable.attrs["kind"]), "A saved table")
    return variable.values[()]


def to_dataset(result: Any, entries: Sequence[Entry]) -> "xarray.Dataset":
    """The dataset of a result with some entries."""
    import xarray  # It is slow to import.

    contents = Contents(_claimed(entries, result.network), attributes=provenance(result))
    for entry in entries:
        entry.write(result, contents)
    if (families := result.network.scope.families).by_name:
        (join_families if _has_species(entries) else label_names)(contents, families)
    _add_overrides(result.network, result._values, contents)
    return xarray.Dataset(contents.variables, contents.coordinates, contents.attributes)


def fields_of(arrays: Arrays, entries: Sequence[Entry], network: Network) -> Fields:
    """The inverse of `to_dataset`: all that the dataset holds, by field."""
    attributes, variables = arrays.attrs, dict(arrays.variables)
    overrides = {v.attrs["sets"]: _override(v) for v in variables.values() if "sets" in v.attrs}
    families = network.scope.families
    for name in overrides.keys() & families.by_name.keys():
        overrides |= elements_of(
            cast(Reference, families.find(name)), np.asarray(overrides.pop(name))
        )
    fields = {
        "network": network,
        "start": np.float64(attributes["start"]),
        "stop": attributes.get("stop"),
        "_values": network.values().named | overrides,
    }
    if "method_settings" in attributes:
        fields["method"] = method_of(json.loads(attributes["method_settings"]))
    if "seed" in attributes:
        fields["seed"] = int(attributes["seed"])
    contents = Contents(_claimed(entries, network), variables, attributes=attributes)
    if _has_species(entries):
        split_families(contents, families)
    for entry in entries:
        fields |= entry.read(contents, fields)
    return fields
