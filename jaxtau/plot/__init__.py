"""Figures of results."""

import functools
from typing import Any

import numpy as np
from scipy.special import ndtri

from jaxtau.deterministic.master.distribution import Distribution
from jaxtau.deterministic.solution import Moments, Solution
from jaxtau.errors import InputError
from jaxtau.estimators.estimate import Estimate
from jaxtau.gradients.sensitivity import Sensitivity
from jaxtau.inference.fit import Fit
from jaxtau.plot.estimates import plot_estimate, plot_fit, plot_sensitivity
from jaxtau.results.plots import QUANTILES, Figure, choose_kind
from jaxtau.results.result import time_index
from jaxtau.simulation.run import Run
from jaxtau.simulation.summarize import Summary
from jaxtau.simulation.trajectory import Trajectory

_FEW_PATHS = 20
_MOST_PATHS = 50


@functools.singledispatch
def plot(result: Any, names: Any = None, **options: Any) -> Any:
    """Draw any result."""
    raise TypeError(f"{type(result).__name__} is not a jaxtau result.")


plot.register(Estimate, plot_estimate)
plot.register(Sensitivity, plot_sensitivity)
plot.register(Fit, plot_fit)


@plot.register
def _(
    run: Run, names: Any = None, *, kind: str | None = None, time: Any = None, ax: Any = None
) -> Any:
    paths, failed = len(run.status), np.count_nonzero(run.status)
    usual = "histogram" if len(run.times) == 1 else "paths" if paths <= _FEW_PATHS else "bands"
    kind = choose_kind(kind, time, usual, ("paths", "bands", "histogram"))
    figure, k = Figure(run, names, ax), time_index(run.times, time)
    note = f"{paths:,} paths"
    if failed:
        note += f", of which {failed:,} failed" + " and are left out" * (kind != "paths")
        if failed == paths and kind != "paths":
            raise InputError("Every path failed. Use kind='paths' to see how far they got.")
    for name in figure.names:
        values = np.asarray(run[name], float)
        if kind == "paths":
            shown = np.where(values == -1, np.nan, values) if name in run.species else values
            figure.lines(name, run.times, shown[:_MOST_PATHS])
        elif kind == "bands":
            good = values[np.asarray(run.status) == 0]
            figure.bands(name, run.times, good.mean(0), np.quantile(good, QUANTILES, axis=0))
        else:
            figure.sample_histogram(name, values[np.asarray(run.status) == 0, k])
    if kind == "paths" and paths > _MOST_PATHS:
        note = f"the first {_MOST_PATHS} of {note}"
    return figure.finish(kind, note, run.times[k])


@plot.register
def _(
    summary: Summary,
    names: Any = None,
    *,
    kind: str | None = None,
    time: Any = None,
    ax: Any = None,
) -> Any:
    usual = "histogram" if len(summary.times) == 1 else "bands"
    kind = choose_kind(kind, time, usual, ("bands", "histogram"))
    figure = Figure(summary, names, ax)
    for name in figure.names:
        if kind == "bands":
            figure.bands(name, summary.times, summary.mean[name], summary.quantile(name, QUANTILES))
        else:
            figure.histogram(name, *summary.histogram(name, time))
    at = summary.times[time_index(summary.times, time)]
    return figure.finish(kind, f"{summary.paths:,} paths", at)


@plot.register
def _(path: Trajectory, names: Any = None, *, ax: Any = None) -> Any:
    figure = Figure(path, names, ax)
    for name in figure.names:
        values = np.append(path[name], path[name][-1])
        figure.lines(name, np.append(path.times, path.end), values[None], drawstyle="steps-post")
    return figure.finish("paths", "one exact path")


@plot.register
def _(solution: Solution, names: Any = None, *, ax: Any = None) -> Any:
    figure = Figure(solution, names, ax)
    for name in figure.names:
        figure.lines(name, solution.times, np.asarray(solution[name])[None])
    return figure.finish("paths", "mean field")


@plot.register
def _(moments: Moments, names: Any = None, *, ax: Any = None) -> Any:
    figure, std = Figure(moments, names, ax), moments.std
    for name in figure.names:
        quantiles = moments[name] + np.outer(ndtri(QUANTILES), std[name])
        figure.bands(name, moments.times, moments[name], quantiles)
    return figure.finish("bands", "normal approximation")


@plot.register
def _(
    law: Distribution,
    names: Any = None,
    *,
    kind: str | None = None,
    time: Any = None,
    ax: Any = None,
) -> Any:
    usual = "histogram" if len(law.times) == 1 else "bands"
    kind = choose_kind(kind, time, usual, ("bands", "histogram"))
    figure = Figure(law, names, ax)
    for name in figure.names:
        if kind == "bands":
            figure.bands(name, law.times, law[name], law.quantile(name, QUANTILES))
        else:
            figure.marginal(name, *law.marginal(name, time))
    return figure.finish(kind, "master equation", law.times[time_index(law.times, time)])
