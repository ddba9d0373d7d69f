"""A declared result as an xarray dataset, and back."""

import json
from collections.abc import Container, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxtau.arrays import AnyArray, Named
from jaxtau.model.network import Network
from jaxtau.model.table import Table, packed
from jaxtau.model.text import to_toml
from jaxtau.model.values import as_declared
from jaxtau.random.bits import seed_word
from jaxtau.results.entries import Contents, Entry, Fields, Species, unclaimed
from jaxtau.results.records import FORMAT_VERSION, method_of, plain
from jaxtau.version import VERSION

if TYPE_CHECKING:
    import xarray


def provenance(result: Any) -> dict[str, object]:
    """The attributes that record what was run."""
    attributes = {
        "format_version": FORMAT_VERSION,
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
    """The model's names, if they name variables."""
    return network.scope.names if any(isinstance(e, Species) for e in entries) else ()


def _add_overrides(network: Network, values: Named, variables: dict[str, Any]) -> None:
    """A variable for each of a run's values that differs from the model's."""
    defaults = network.species | network.parameters
    for name, value in as_declared(network, values).items():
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
            dimensions = [unclaimed("path", network.scope.names)] * np.ndim(value)
            if name in network.array_names:
                dimensions = [f"{label}_{axis}" for axis in range(np.ndim(value))]
            variables[label] = (dimensions, np.asarray(value), {"sets": name})


def _override(variable: "xarray.Variable") -> AnyArray:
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
    _add_overrides(result.network, result._values, contents.variables)
    return xarray.Dataset(contents.variables, contents.coordinates, contents.attributes)


def fields_of(dataset: "xarray.Dataset", entries: Sequence[Entry], network: Network) -> Fields:
    """The inverse of `to_dataset`: all that the dataset holds, by field."""
    attributes, variables = dict(dataset.attrs), {str(k): v for k, v in dataset.variables.items()}
    overrides = {v.attrs["sets"]: _override(v) for v in variables.values() if "sets" in v.attrs}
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
    for entry in entries:
        fields |= entry.read(contents, fields)
    return fields
