"""A posterior's draws as ArviZ holds them."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxtau.inference.data.observations import Observations
from jaxtau.inference.data.series import AT
from jaxtau.model.indexed.labels import named_axes
from jaxtau.model.network import Network
from jaxtau.results.entries import unclaimed
from jaxtau.results.lookup import ByName
from jaxtau.results.netcdf import stored_names

if TYPE_CHECKING:
    import xarray

_DRAWS = "chain", "draw"

Labelled = Mapping[str, tuple[tuple[str, ...], Any]]  # By name: dimensions and values.


def _group(ours: Labelled, variables: Labelled, axes: Mapping[str, Any]) -> "xarray.Dataset":
    """With `ours` as coordinates, and the model's names changed where they clash or are not valid.

    The `variables` have our dimensions first, and then the `axes` that they list.
    """
    import xarray  # It is slow to import.

    first = tuple(dict.fromkeys(name for dimensions, _ in ours.values() for name in dimensions))
    names, taken = [*variables, *axes], {*ours, *first}
    free = {n: unclaimed(n, {*taken, *names}) if n in taken else n for n in names}
    valid = stored_names(free.values())
    new = {name: valid[free[name]] for name in names}
    found = xarray.Dataset(
        {new[n]: ((*first, *map(new.get, own)), values) for n, (own, values) in variables.items()},
        {**ours, **{new[name]: labels for name, labels in axes.items()}},
    )
    for name in (name for name in names if new[name] != name):
        found[new[name]].attrs["long_name"] = name
    return found


def to_arviz(
    network: Network, samples: ByName, statistics: Mapping[str, np.ndarray], data: Observations
) -> Any:
    """A DataTree, or before ArviZ 1 an InferenceData. Each statistic is (chains, draws)."""
    import arviz  # It is slow to import.
    import xarray

    sizes = next(iter(samples.values())).shape
    draws = {name: ((name,), np.arange(size)) for name, size in zip(_DRAWS, sizes, strict=True)}
    shared = network.scope.families.grouped(name for name in samples if AT not in name)
    variables, labels = {}, dict[str, list[Any]]()
    for name, family in (shared | {name: None for name in samples if AT in name}).items():
        axes = named_axes(family.axes) if family else {}
        labels |= {key: list(axis.labels) for key, axis in axes.items()}
        variables[name] = tuple(axes), samples[name]
    rows = {"row_time": (("row",), data.times)}
    groups: dict[str, Any] = {
        "posterior": _group(draws, variables, labels),
        "sample_stats": _group(draws, {n: ((), own) for n, own in statistics.items()}, {}),
        "observed_data": _group(rows, {name: ((), data[name]) for name in data.names}, {}),
    }
    old = arviz.__version__.startswith("0.")
    return arviz.InferenceData(**groups) if old else xarray.DataTree.from_dict(groups)
