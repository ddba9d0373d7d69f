"""Running a job at every point of a grid of parameters and initial counts."""

import functools
import itertools
import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxtau.arrays import as_floats, whole_number
from jaxtau.cli.output import JobOutput
from jaxtau.cli.points import Points
from jaxtau.errors import InputError
from jaxtau.files import check_keys, naming
from jaxtau.model.network import Network
from jaxtau.results.datasets import provenance
from jaxtau.results.plots import Axes, error_lines, label_of, literal, new_axes
from jaxtau.results.records import FORMAT_VERSION, plain, record
from jaxtau.results.reports import ReportTable
from jaxtau.results.stacks import GROUP, STACKED_VERSION
from jaxtau.results.storage import write_dataset

if TYPE_CHECKING:
    from pandas import DataFrame

_MOST_POINTS = 100_000  # Each is a call of its own.
_MOST_LINES = 20  # In a plot.

_UNSWEPT = ("trajectory", "master_equation")  # Their results differ in shape from point to point.


def _axis(name: str, given: object) -> list[float]:
    if isinstance(given, dict):
        check_keys(
            given, ("from", "to", "points", "log"), ("from", "to", "points"), f"sweep.{name}"
        )
        ends = as_floats([given["from"], given["to"]], f"The range of {name!r} in sweep")
        if given.get("log") and not np.all(ends > 0):
            raise InputError(f"The logarithmic range of {name!r} in sweep must be positive.")
        spaced: Callable[..., np.ndarray] = np.geomspace if given.get("log") else np.linspace
        given = spaced(*ends, whole_number(given["points"], "points", 1, _MOST_POINTS))
    values = as_floats(given, f"{name!r} in sweep")
    if values.ndim != 1 or not len(values):
        raise InputError(f"{name!r} in sweep must be a list of numbers, or {{from, to, points}}.")
    return values.tolist()


def run_sweep(
    verb: Callable[..., Any],
    network: Network,
    arguments: dict[str, Any],
    sweep: object,
    output: Path | None,
    recorded: bool,
) -> JobOutput | None:
    """Every point has the job's seed, so that differences between points are not just noise.

    Each point's JSON form is kept only if it is to be `recorded`. Only the first process gets the
    output.
    """
    import xarray

    if not isinstance(sweep, dict) or not sweep or verb.__name__ in _UNSWEPT:
        raise InputError(
            "sweep must map parameters or species to values, for any verb but "
            f"{' and '.join(_UNSWEPT)}."
        )
    first = {name: network.scope.families.expanded([name], "sweep")[0] for name in sweep}
    for name in first.values():
        if name not in (known := [*network.parameters, *network.species]):
            raise network.scope.unknown("parameter or species", name, known, "sweep")
    axes = {name: _axis(name, values) for name, values in sweep.items()}
    if (size := math.prod(map(len, axes.values()))) > _MOST_POINTS:
        raise InputError(
            f"The sweep has {size:,} points, and the limit is {_MOST_POINTS:,}. Thin it."
        )
    points = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]

    def at(point: dict[str, float]) -> dict[str, Any]:
        kinds = {"parameters": network.parameters, "initial": network.species}
        return {
            k: {**arguments.get(k, {}), **{n: v for n, v in point.items() if first[n] in own}}
            for k, own in kinds.items()
        }

    for point in points:  # Before any work is done.
        with naming(f"At {point}"):
            network.values(*at(point).values())
    headlines, records, kept = [], [], Points(network)
    with kept.noting_warnings():
        for k, point in enumerate(points):
            if found := kept.result(k, functools.partial(verb, network, **arguments | at(point))):
                result, dataset = found
                headlines.append(result._headline(dataset))
                if recorded:
                    records.append({"point": plain(point), **record(result)})
    if jax.process_index() > 0:
        return None
    dimensions = {f"sweep_{name}": values for name, values in axes.items()}
    shape = tuple(map(len, axes.values()))
    variables = {
        key: (
            (*dimensions, *v.dims),
            np.reshape([h[key].values for h in headlines], shape + v.shape),
        )
        for key, v in headlines[0].data_vars.items()
    }
    attributes = {
        k: v for k, v in provenance(result).items() if k in ("model", "seed") or "version" in k
    }
    attributes |= {"result": "Sweep", "points": json.dumps(points)}
    stacked = xarray.Dataset(variables, dimensions | dict(headlines[0].coords), attributes)
    if output and output.suffix == ".nc":
        clash = {GROUP: f"{GROUP}_"} if GROUP in stacked.variables else {}  # A model's dimension.
        write_dataset(stacked.rename(clash).assign_attrs(format_version=STACKED_VERSION), output)
        kept.write(output)
    elif output:
        write_dataset(stacked, output)
    last = stacked.isel(time=-1) if "time" in stacked.dims else stacked
    table = last[list(variables)[:2]].reset_coords(drop=True).to_dataframe().reset_index()
    heading = f"{network.name or 'Model'}: {verb.__name__} at {size:,} points, seed {result.seed}"
    at_end = f"at t = {float(last.time):g}" if "time" in last.coords else ""
    title, heading = (
        " ".join(filter(None, (network.name, at_end))),
        f"{heading}{'; ' * bool(at_end)}{at_end}",
    )
    unsettled = int((stacked["converged"] == 0).sum()) if "converged" in variables else 0
    caveat = f"{unsettled:,} of {size:,} points did not converge" * bool(unsettled)
    return JobOutput(
        lambda: [
            heading,
            ReportTable(
                [str(c).removeprefix("sweep_") for c in table],
                table.to_numpy().tolist(),
                optional=1,
            ),
            caveat and f"{caveat}.",
        ],
        lambda: {"format_version": FORMAT_VERSION, "result": "Sweep", "points": records},
        lambda: _plot(table, "; ".join(filter(None, (title, caveat)))),
    )


def _plot(table: "DataFrame", title: str) -> Axes:
    """The last two columns, a value and its error, against the first."""
    ax, (x, *labels, value, error) = new_axes(), table.columns
    groups, lines = table.groupby(labels, sort=False), []
    for key, rows in itertools.islice(groups, _MOST_LINES):
        pairs = zip(labels, key, strict=True)
        label = ", ".join(
            k if isinstance(k, str) else f"{n.removeprefix('sweep_')} = {k:g}" for n, k in pairs
        )
        lines.append((label, rows[x], rows[value], rows[error]))
    error_lines(ax, lines, groups.ngroups)
    ax.set(
        xlabel=label_of(x.removeprefix("sweep_")),
        ylabel="mean" if value == "value" and "parameter" not in labels else value,
        title=literal(title),
    )
    return ax
