"""Results as xarray datasets."""

import functools
import json
from typing import Any

import jax
import numpy as np
import xarray

from jaxtau.deterministic.master.distribution import Distribution
from jaxtau.deterministic.solution import Moments, Solution
from jaxtau.model.text import to_toml
from jaxtau.random.bits import seed_word
from jaxtau.results.records import FORMAT_VERSION, plain
from jaxtau.results.storage import unclaimed
from jaxtau.simulation.run import Run
from jaxtau.simulation.summarize import Summary
from jaxtau.simulation.trajectory import Trajectory
from jaxtau.status import Status
from jaxtau.version import VERSION


def dataset_of(
    result: Any, variables: dict[str, Any], coordinates: dict[str, Any]
) -> xarray.Dataset:
    """A dataset that records what was run. Values that differ from the model's are variables."""
    network = result.network
    defaults = network.species | network.parameters
    for name, value in result._values.items():
        if not np.array_equal(value, defaults[name]):
            kind = "initial" if name in network.species else "parameter"
            label = unclaimed(f"{kind}_{name}", variables)
            dimensions = [unclaimed("path", network.scope.names)] * np.ndim(value)
            if name in network.array_names:
                dimensions = [f"{label}_{axis}" for axis in range(np.ndim(value))]
            variables[label] = (dimensions, np.asarray(value), {"sets": name})
    attributes = {
        "format_version": FORMAT_VERSION,
        "result": type(result).__name__,
        "model": to_toml(network),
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
    return xarray.Dataset(variables, coordinates, attributes)


@functools.singledispatch
def to_dataset(result: Any) -> xarray.Dataset:
    """The dataset of any result."""
    raise TypeError(f"{type(result).__name__} is not a jaxtau result.")


def _of_leaps(result: Run | Summary) -> list[str]:
    """The fields that are stored only for a method that leaps."""
    return [] if result.method.exact else ["unstable"]


@to_dataset.register
def _(run: Run) -> xarray.Dataset:
    names = run.network.scope.names
    path, time = unclaimed("path", names), unclaimed("time", names)
    variables: dict[str, Any] = {name: ((path, time), np.asarray(run[name])) for name in run.names}
    for field in ("status", "stop_time", "exact_steps", "leaps", "exits", *_of_leaps(run)):
        variables[unclaimed(field, names)] = (path, np.asarray(getattr(run, field)))
    dataset = dataset_of(
        run, variables, {path: np.arange(len(run.status)), time: np.asarray(run.times)}
    )
    dataset.attrs["species"] = json.dumps(run.species)
    dataset[unclaimed("status", names)].attrs = {
        "flag_values": np.array(list(Status), np.int8),
        "flag_meanings": " ".join(status.name for status in Status),
    }
    return dataset


@to_dataset.register
def _(summary: Summary) -> xarray.Dataset:
    def stacked(field: str, *more: str) -> tuple[tuple[str, ...], np.ndarray]:
        return ("name", "time", *more), np.stack(list(getattr(summary, field).values()))

    statistics = ("mean", "variance", "standard_error", "minimum", "maximum")
    variables: dict[str, Any] = {field: stacked(field) for field in statistics}
    variables["bin_counts"] = stacked("bin_counts", "bin")
    variables["bin_edges"] = stacked("bin_edges", "edge")
    variables["stopped"] = ("time", summary.stopped)
    dataset = dataset_of(summary, variables, {"name": list(summary.names), "time": summary.times})
    totals = ("paths", "steps", "exits", *_of_leaps(summary))
    return dataset.assign_attrs({field: getattr(summary, field) for field in totals})


@to_dataset.register
def _(path: Trajectory) -> xarray.Dataset:
    names = path.network.scope.names
    jump = unclaimed("jump", names)
    variables: dict[str, Any] = {unclaimed("reaction", names): (jump, path.reactions)}
    variables |= {name: (jump, path[name]) for name in path.names}
    dataset = dataset_of(path, variables, {unclaimed("time", names): (jump, path.times)})
    return dataset.assign_attrs(end=path.end, path=path.path)


@to_dataset.register
def _(solution: Solution) -> xarray.Dataset:
    time = unclaimed("time", solution.network.scope.names)
    variables = {name: (time, np.asarray(solution[name])) for name in solution.names}
    return dataset_of(solution, variables, {time: np.asarray(solution.times)})


@to_dataset.register
def _(moments: Moments) -> xarray.Dataset:
    names, species = moments.network.scope.states, list(moments.species)
    variables = {
        "mean": (("name", "time"), np.stack([moments[name] for name in names])),
        "variance": (("name", "time"), np.stack(list(moments.variance.values()))),
        "covariance": (("time", "species", "other"), np.asarray(moments.covariance)),
    }
    variables |= {f"course_{n}": (("time",), np.asarray(v)) for n, v in moments._series.items()}
    labels = {
        "name": names,
        "time": np.asarray(moments.times),
        "species": species,
        "other": species,
    }
    return dataset_of(moments, variables, labels)


@to_dataset.register
def _(law: Distribution) -> xarray.Dataset:
    names = law.network.scope.names
    time, state = unclaimed("time", names), unclaimed("state", names)
    variables: dict[str, Any] = {
        unclaimed("probability", names): ((time, state), law.probabilities)
    }
    variables |= {name: (state, law.states[:, i]) for i, name in enumerate(law.species)}
    for field in ("truncation_error", "stopped"):
        variables[unclaimed(field, names)] = (time, getattr(law, field))
    variables |= {name: (time, course) for name, course in law._series.items()}
    settings = {key: law._solve.keywords[key] for key in ("tolerance", "max_states")}  # type: ignore[attr-defined]
    return dataset_of(law, variables, {time: law.times}).assign_attrs(settings)
