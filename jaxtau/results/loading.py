"""Saved results, read back."""

import functools
import json
from collections.abc import Callable
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxtau.deterministic.master.distribution import Distribution
from jaxtau.deterministic.master.equation import master_equation
from jaxtau.deterministic.solution import Moments, Solution
from jaxtau.errors import InputError
from jaxtau.files import as_path, naming
from jaxtau.memory import require_memory
from jaxtau.model.network import Network
from jaxtau.model.text import from_toml, to_toml
from jaxtau.results.records import FORMAT_VERSION, method_of
from jaxtau.results.result import ByName
from jaxtau.results.storage import LOCK_REMEDY, is_locking, stored_name, unclaimed
from jaxtau.simulation.run import Run
from jaxtau.simulation.summarize import Summary
from jaxtau.simulation.trajectory import Trajectory

if TYPE_CHECKING:
    from xarray import Dataset


class _Saved:
    """A dataset's variables, by the model's names and by our own labels."""

    def __init__(self, dataset: "Dataset", network: Network) -> None:
        self.dataset, self.network, self.attrs = dataset, network, dataset.attrs

    def named(self, name: str) -> np.ndarray:
        return self.dataset[stored_name(name)].values

    def ours(self, label: str) -> np.ndarray:
        return self.dataset[unclaimed(label, self.network.scope.names)].values

    def states(self, species: Any) -> np.ndarray:
        return np.stack(list(map(self.named, species)), -1)

    def assigned(self, prefix: str = "") -> dict[str, Any]:
        return {n: self.named(prefix + n) for n in self.network.structure.assigned_parameters}


def _run(saved: _Saved, **common: Any) -> Run:
    species = tuple(json.loads(saved.attrs["species"]))
    fields: dict[str, Any] = {
        f: saved.ours(f) for f in ("status", "stop_time", "exact_steps", "leaps", "exits")
    }
    stored = unclaimed("unstable", saved.network.scope.names) in saved.dataset
    fields["unstable"] = saved.ours("unstable") if stored else np.zeros_like(fields["exits"])
    kept = {n: saved.named(n) for n in saved.network.observables if stored_name(n) in saved.dataset}
    times = saved.ours("time")
    states = (
        saved.states(species)
        if species
        else np.zeros((len(fields["status"]), len(times), 0), np.int32)
    )
    return Run(
        species=species,
        stop=saved.attrs.get("stop"),
        times=times,
        states=states,
        _series=saved.assigned() | kept,
        **fields,
        **common,
    )


def _summary(saved: _Saved, **common: Any) -> Summary:
    dataset, names = saved.dataset, saved.dataset["name"].values.tolist()
    tables = ("mean", "variance", "minimum", "maximum", "bin_counts", "bin_edges")
    fields: dict[str, Any] = {f: ByName(zip(names, dataset[f].values, strict=True)) for f in tables}
    fields |= {field: int(saved.attrs[field]) for field in ("paths", "steps", "exits")}
    fields["unstable"] = int(saved.attrs.get("unstable", 0))
    fields |= {"times": dataset["time"].values, "stopped": dataset["stopped"].values}
    return Summary(stop=saved.attrs.get("stop"), **fields, **common)


def _trajectory(saved: _Saved, **common: Any) -> Trajectory:
    return Trajectory(
        path=int(saved.attrs["path"]),
        stop=saved.attrs.get("stop"),
        times=saved.ours("time"),
        reactions=saved.ours("reaction"),
        states=saved.states(saved.network.species),
        end=float(saved.attrs["end"]),
        _series=saved.assigned(),
        **common,
    )


def _solution(saved: _Saved, **common: Any) -> Solution:
    states = saved.states(saved.network.species)
    return Solution(times=saved.ours("time"), states=states, _series=saved.assigned(), **common)


def _moments(saved: _Saved, **common: Any) -> Moments:
    dataset, series = saved.dataset, saved.assigned("course_")
    mean, covariance = (
        dataset["mean"].values[: len(saved.network.species)].T,
        dataset["covariance"].values,
    )
    return Moments(
        times=dataset["time"].values, mean=mean, covariance=covariance, _series=series, **common
    )


def _distribution(saved: _Saved, **common: Any) -> Distribution:
    network, values = saved.network, common["_values"]
    again = functools.partial(
        master_equation,
        network,
        parameters={n: values[n] for n in network.parameters},
        initial={n: values[n] for n in network.species},
        start=common["start"],
        tolerance=float(saved.attrs["tolerance"]),
        max_states=int(saved.attrs["max_states"]),
    )
    return Distribution(
        stop=saved.attrs.get("stop"),
        times=saved.ours("time"),
        states=saved.states(network.species),
        probabilities=saved.ours("probability"),
        truncation_error=saved.ours("truncation_error"),
        stopped=saved.ours("stopped"),
        _series=saved.assigned(),
        _solve=again,
        **common,
    )


def _network(text: str, given: Network | None) -> Network:
    if given is not None:
        if to_toml(given) != text:
            raise InputError("network= is not the model that was run. Pass that one, or none.")
        return given
    try:
        return from_toml(text)
    except InputError:
        raise InputError(
            "Its model holds a JAX function, which no file can. Pass the model as network=."
        ) from None


def _result(dataset: "Dataset", given: Network | None) -> Any:
    from jaxtau.formats.estimate_datasets import read_estimate, read_fit, read_sensitivity

    require_memory(2 * dataset.nbytes, "This result", "Read it in parts with xarray.open_dataset.")
    attrs, network = dataset.attrs, _network(dataset.attrs["model"], given)
    values = dict(network.values().named)
    values |= {
        v.attrs["sets"]: v.values[()] for v in dataset.data_vars.values() if "sets" in v.attrs
    }
    common = {"network": network, "start": np.float64(attrs["start"]), "_values": values}
    if "method_settings" in attrs:
        common |= {
            "method": method_of(json.loads(attrs["method_settings"])),
            "seed": int(attrs["seed"]),
        }
    whole: dict[str, Any] = {
        "Estimate": read_estimate,
        "Sensitivity": read_sensitivity,
        "Fit": read_fit,
    }
    if attrs["result"] in whole:
        return whole[attrs["result"]](dataset, **common)
    readers: dict[str, Callable[..., Any]] = {
        "Run": _run, "Summary": _summary, "Trajectory": _trajectory, "Solution": _solution,
        "Moments": _moments, "Distribution": _distribution,
    }  # fmt: skip
    return readers[attrs["result"]](_Saved(dataset, network), **common)


def load_result(path: str | PathLike[str], *, network: Network | None = None) -> Any:
    """The result in a NetCDF file that `save` or the command line wrote.

    A sweep gives a list with a pair for each point: the swept values by name, and the result.
    `network` is needed only if the model holds JAX functions.
    """
    import xarray

    with naming(path):
        if not as_path(path).is_file():
            raise InputError("There is no such file. Check its path.")
        try:
            with xarray.open_dataset(as_path(path), engine="h5netcdf") as dataset:
                if (version := dataset.attrs["format_version"]) > FORMAT_VERSION:
                    raise InputError(
                        f"format_version is {version}, and this release reads up to "
                        f"{FORMAT_VERSION}. Upgrade jaxtau."
                    )
                if dataset.attrs["result"] != "Sweep":
                    return _result(dataset, network)
                points = json.loads(dataset.attrs["points"])
            found = []
            for k, point in enumerate(points):
                with xarray.open_dataset(
                    as_path(path), engine="h5netcdf", group=f"point_{k}"
                ) as part:
                    found.append((point, _result(part, network)))
            return found
        except InputError:
            raise
        except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
            if is_locking(error):
                raise InputError(f"HDF5 could not lock the file. {LOCK_REMEDY}") from None
            raise InputError(
                f"This is not a whole NetCDF result from jaxtau ({error!r:.80}). Only .nc files "
                "load back; read a CSV file with pandas."
            ) from None
