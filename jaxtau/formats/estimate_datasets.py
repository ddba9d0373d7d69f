"""Estimates, sensitivities and fits as datasets, and back."""

import json
from typing import Any

import numpy as np
import xarray

from jaxtau.estimators.estimate import Estimate, LevelRow
from jaxtau.estimators.quantities import Quantities
from jaxtau.gradients.sensitivity import Sensitivity
from jaxtau.inference.fit import Fit
from jaxtau.inference.observations import Observations
from jaxtau.results.datasets import dataset_of, to_dataset
from jaxtau.results.records import method_of, plain
from jaxtau.results.result import ByName

_ERRORS = ("value", "error", "statistical_error", "discretisation_error", "exit_error", "tolerance")
_BY_LEVEL = ("step", "paths", "work")
_BY_COLUMN = ("mean", "variance", "kurtosis", "dual_bias", "dual_variance")
_COLUMNS = ("quantity", "time")


def by_column(result: Any, value: Any) -> np.ndarray:
    """A value that is shaped as its quantities were asked for, as (quantities, times, numbers)."""
    rows = list(value.values()) if isinstance(value, ByName) else [value]
    return np.reshape(rows, (len(result.quantities), len(result.times), -1))


def _asked(result: Any, value: Any, shape: tuple[int, ...] = ()) -> dict[str, Any]:
    """The attributes that say how the columns were asked for, and how the run ended."""
    several = isinstance(value, ByName)
    axes = np.ndim(next(iter(value.values())) if several else value) - len(shape)
    flags = {"several_quantities": several, "several_times": axes, "converged": result.converged}
    return {k: int(v) for k, v in flags.items()} | {
        "confidence": result.confidence,
        "work": result.work,
    }


def _labels(result: Any) -> dict[str, Any]:
    return {"quantity": list(result.quantities), "time": result.times}


def _shared(dataset: xarray.Dataset) -> tuple[Any, dict[str, Any]]:
    """A function that shapes (quantities, times, ...) as asked for, and the common fields."""
    attrs, names, times = (
        dataset.attrs,
        tuple(dataset["quantity"].values.tolist()),
        dataset["time"].values,
    )
    asked = Quantities(
        names, (), bool(attrs["several_quantities"]), times.shape[: attrs["several_times"]]
    )
    fields = {"quantities": names, "times": times, "converged": bool(attrs["converged"])}
    fields |= {"confidence": float(attrs["confidence"]), "work": int(attrs["work"])}
    return lambda table: asked.shaped(table.reshape(-1, *table.shape[2:])), fields


@to_dataset.register
def _(found: Estimate) -> xarray.Dataset:
    variables: dict[str, Any] = {
        f: (_COLUMNS, by_column(found, getattr(found, f))[..., 0]) for f in _ERRORS
    }
    for field in ("label", *_BY_LEVEL):
        variables[f"level_{field}"] = ("level", [getattr(row, field) for row in found.levels])
    for field in _BY_COLUMN:
        tables = [by_column(found, getattr(row, field))[..., 0] for row in found.levels]
        variables[f"level_{field}"] = (("level", *_COLUMNS), np.array(tables))
    dataset = dataset_of(found, variables, _labels(found))
    return dataset.assign_attrs(_asked(found, found.value), reason=found.reason)


def read_estimate(dataset: xarray.Dataset, **common: Any) -> Estimate:
    """The inverse of `to_dataset`."""
    shaped, fields = _shared(dataset)
    levels = tuple(
        LevelRow(
            **{f: dataset[f"level_{f}"][k].item() for f in ("label", *_BY_LEVEL)},
            **{f: shaped(dataset[f"level_{f}"].values[k]) for f in _BY_COLUMN},
        )
        for k in range(dataset.sizes["level"])
    )
    fields |= {field: shaped(dataset[field].values) for field in _ERRORS}
    return Estimate(reason=dataset.attrs["reason"], levels=levels, **fields, **common)


def numbers_of(network: Any, names: Any) -> list[str]:
    """A label for each number in some parameters."""
    shapes = network.scope.parameters
    return [f"{n}{list(index) if index else ''}" for n in names for index in np.ndindex(shapes[n])]


@to_dataset.register
def _(found: Sensitivity) -> xarray.Dataset:
    def stacked(values: ByName) -> Any:
        table = np.concatenate([by_column(found, value) for value in values.values()], axis=-1)
        return ("parameter", *_COLUMNS), table.transpose(2, 0, 1)

    variables = {"value": stacked(found.value), "error": stacked(found.error)}
    labels = {"parameter": numbers_of(found.network, found.value), **_labels(found)}
    name, first = next(iter(found.value.items()))
    attributes = _asked(found, first, found.network.scope.parameters[name])
    dataset = dataset_of(found, variables, labels)
    return dataset.assign_attrs(attributes, paths=found.paths, wrt=json.dumps(list(found.value)))


def read_sensitivity(dataset: xarray.Dataset, **common: Any) -> Sensitivity:
    """The inverse of `to_dataset`."""
    (shaped, fields), network = _shared(dataset), common["network"]

    def part(field: str, name: str) -> Any:
        table = dataset[field].sel(parameter=numbers_of(network, [name])).values.transpose(1, 2, 0)
        return shaped(table.reshape(table.shape[:2] + network.scope.parameters[name]))

    names = json.loads(dataset.attrs["wrt"])
    fields |= {field: ByName({n: part(field, n) for n in names}) for field in ("value", "error")}
    return Sensitivity(paths=int(dataset.attrs["paths"]), **fields, **common)


_BY_PARAMETER = {"estimate": "parameters", "standard_error": "standard_errors", "r_hat": "r_hat"}
_BY_ROW = {"row_time": "times", "row_path": "paths", "row_number": "rows"}


@to_dataset.register
def _(fit: Fit) -> xarray.Dataset:
    names = list(fit.parameters)
    variables: dict[str, Any] = {
        k: ("parameter", list(getattr(fit, f).values())) for k, f in _BY_PARAMETER.items()
    }
    variables["identified"] = (
        "parameter",
        np.array([n not in fit.unidentified for n in names], np.int8),
    )
    variables["covariance"] = (("parameter", "other"), fit.covariance)
    variables["history"] = (
        ("parameter", "iteration", "chain"),
        np.array(list(fit.history.values())),
    )
    variables["observed"] = (("row", "column"), fit.data.values)
    variables |= {key: ("row", getattr(fit.data, field)) for key, field in _BY_ROW.items()}
    labels = {"parameter": names, "other": names, "column": list(fit.data.names)}
    return dataset_of(fit, variables, labels).assign_attrs(
        log_likelihood=fit.log_likelihood,
        log_likelihood_error=fit.log_likelihood_error,
        converged=int(fit.converged),
        reason=fit.reason,
        noise=json.dumps(plain(fit.noise)),
    )


def read_fit(dataset: xarray.Dataset, **common: Any) -> Fit:
    """The inverse of `to_dataset`."""
    names, attrs = dataset["parameter"].values.tolist(), dataset.attrs
    rows = {field: dataset[key].values for key, field in _BY_ROW.items()}
    by_name: dict[str, Any] = {
        field: ByName(zip(names, dataset[key].values.tolist(), strict=True))
        for key, field in _BY_PARAMETER.items()
    }
    return Fit(
        reason=attrs["reason"],
        data=Observations(
            tuple(dataset["column"].values.tolist()), values=dataset["observed"].values, **rows
        ),
        noise=tuple(map(method_of, json.loads(attrs["noise"]))),
        converged=bool(attrs["converged"]),
        unidentified=tuple(
            n for n, known in zip(names, dataset["identified"].values, strict=True) if not known
        ),
        covariance=dataset["covariance"].values,
        log_likelihood=float(attrs["log_likelihood"]),
        log_likelihood_error=float(attrs["log_likelihood_error"]),
        history=ByName(zip(names, dataset["history"].values, strict=True)),
        **by_name,
        **common,
    )
