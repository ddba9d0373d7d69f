"""Figures of estimates, sensitivities and fits."""

from typing import Any

import numpy as np
from matplotlib import pyplot, ticker

from jaxtau.deterministic.master.equation import master_equation
from jaxtau.errors import JaxtauError, unknown_name
from jaxtau.estimators.estimate import Estimate
from jaxtau.formats.estimate_datasets import by_column
from jaxtau.gradients.sensitivity import Sensitivity
from jaxtau.inference.fit import Fit
from jaxtau.inference.problem import InferenceProblem
from jaxtau.results.plots import QUANTILES, Figure, choose_kind, literal, new_axes
from jaxtau.results.result import time_index
from jaxtau.simulation.simulate import simulate
from jaxtau.steppers import Adaptive

_BAND_STATES = 20_000  # Past this, a fit's bands come from simulation.
_MOST_BARS = 40


def _quantity(result: Any, name: Any) -> int:
    if name is not None and name not in result.quantities:
        raise unknown_name("quantity", name, result.quantities)
    return 0 if name is None else result.quantities.index(name)


def _panels(columns: int, ax: Any) -> Any:
    return (
        pyplot.subplots(1, columns, figsize=(11, 3.6), layout="constrained")[1]
        if ax is None
        else ax
    )


def plot_estimate(
    found: Estimate, name: Any = None, *, kind: str | None = None, time: Any = None, ax: Any = None
) -> Any:
    """The levels and the parts of the error of one column, or the values over time."""
    usual = "values" if len(found.times) > 1 and time is None else "levels"
    q, k = _quantity(found, name), time_index(found.times, time)
    if choose_kind(kind, None, usual, ("levels", "values")) == "values":
        ax = ax or new_axes()
        for i in range(len(found.quantities)) if name is None else [q]:
            value, error = (by_column(found, v)[i, :, 0] for v in (found.value, found.error))
            ax.errorbar(
                found.times, value, error, fmt="o-", ms=3, label=literal(found.quantities[i])
            )
        ax.set(xlabel="time", ylabel="mean", title=literal(found.network.name))
        ax.legend(frameon=False)
        return ax

    def at(value: Any) -> float:
        return float(by_column(found, value)[q, k, 0])

    axes, levels = _panels(3, ax), found.levels
    series: dict[str, Any] = {
        "|mean|": [abs(at(v.mean)) for v in levels],
        "variance": [at(v.variance) for v in levels],
        "dual variance": [at(v.dual_variance) for v in levels],
        "kurtosis": [at(v.kurtosis) for v in levels],
    }
    costs = {"paths": [v.paths for v in levels], "steps": [v.work for v in levels]}
    ticks = [f"{v.label}\n{v.step:.2g}" if v.step > 0 else v.label for v in levels]
    for panel, lines in zip(axes, (series, costs), strict=False):
        for label, values in lines.items():
            if np.any(np.greater(values, 0)):
                panel.semilogy(np.where(np.greater(values, 0), values, np.nan), "o-", label=label)
        panel.set_xticks(range(len(levels)), ticks, fontsize=7)
        panel.set(xlabel="level and step", xlim=(-0.5, len(levels) - 0.5))
        if panel.lines:
            panel.legend(frameon=False, fontsize=8)
    parts = found.statistical_error, found.discretisation_error, found.exit_error, found.error
    axes[2].bar(
        ["sampling", "steps", "exits", "total"], list(map(at, parts)), color=[*["C0"] * 3, "C1"]
    )
    axes[2].axhline(at(found.tolerance), color="k", ls="--", label="tolerance")
    axes[2].set(ylabel="error", ylim=(0, 1.25 * max(at(found.tolerance), at(found.error)) or 1))
    axes[2].legend(frameon=False, fontsize=8)
    text = f"{at(found.value):.7g} ± {at(found.error):.2g}"
    title = f"E {found.quantities[q]} at t = {found.times[k]:g}: {text} by {found.method}"
    axes[0].figure.suptitle(literal(title), fontsize=10)
    return axes


def plot_sensitivity(
    found: Sensitivity, name: Any = None, *, time: Any = None, ax: Any = None
) -> Any:
    """Each derivative times its parameter, so that parameters in any units can be compared."""
    dataset, q, ax = found.to_xarray(), _quantity(found, name), ax or new_axes()
    sizes = np.abs(np.concatenate([np.ravel(found._values[n]) for n in found.value]))[:, None]
    value, error = (
        dataset[field].values[:, q] * np.where(sizes > 0, sizes, 1) for field in ("value", "error")
    )
    shown = np.sort(np.argsort(-np.abs(value).max(1))[:_MOST_BARS])
    labels = [literal(label) for label in dataset["parameter"].values[shown]]
    meaning = literal(f"|θ| × ∂/∂θ of E {found.quantities[q]}")
    if len(found.times) > 1 and time is None:
        for i, label in zip(shown, labels, strict=True):
            ax.errorbar(found.times, value[i], error[i], fmt="o-", ms=3, label=label)
        ax.set(xlabel="time", ylabel=meaning)
        ax.legend(frameon=False)
    else:
        k = time_index(found.times, time)
        ax.barh(labels, value[shown, k], xerr=error[shown, k])
        ax.set(xlabel=f"{meaning} at t = {found.times[k]:g}")
        ax.invert_yaxis()
    ax.set_title(literal(found.network.name), fontsize=10)
    return ax


def _bands(fit: Fit, figure: Figure) -> str:
    """Draw the fitted law from where the first path begins, and say how it was computed."""
    network, data = fit.network, fit.data
    given: Any = {
        "parameters": {name: fit._values[name] for name in network.parameters},
        "initial": {name: fit._values[name] for name in network.species},
    }
    noise = {n: (lambda *_: 0) if v else None for n, v in zip(data.names, fit.noise, strict=True)}
    options = {"seed": 0, "threads": None, "progress": False, "start": fit.start, "noise": noise}
    problem = InferenceProblem.checked(network, data, fitting=False, wrt=None, **given, **options)
    start, counts, _ = problem.beginning(next(data.each_path()))
    given["initial"] |= counts
    times = np.linspace(start, max(data.times.max(), start), 61)
    try:
        law = master_equation(
            network, times, start=start, tolerance=1e-3, max_states=_BAND_STATES, **given
        )
        for name in figure.names:
            figure.bands(name, times, law[name], law.quantile(name, QUANTILES))
    except JaxtauError:
        method = Adaptive() if np.nanmax(np.abs(data.values)) > 1e4 else None
        run = simulate(
            network, times, 1000, method=method, seed=0, start=start, keep=figure.names, **given
        )
        for name in figure.names:
            figure.bands(name, times, run[name].mean(0), np.quantile(run[name], QUANTILES, axis=0))
        return "1,000 paths at the fit"
    return "master equation at the fit"


def plot_fit(fit: Fit, names: Any = None, *, kind: str | None = None, ax: Any = None) -> Any:
    """The data on the bands of the fitted model, or the course of the search."""
    if choose_kind(kind, None, "fit", ("fit", "history")) == "history":
        ax = ax or new_axes()
        for i, (name, course) in enumerate(fit.history.items()):
            ax.semilogy(np.abs(course), color=f"C{i}", lw=1)[0].set_label(literal(name))
        ax.set(xlabel="iteration", ylabel="|value|")
        ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
        ax.legend(frameon=False)
        return ax
    figure = Figure(fit, fit.data.names[:10] if names is None else names, ax)
    note = _bands(fit, figure)
    for name in figure.names:
        if name in fit.data.names:
            figure.points(name, fit.data.times, fit.data[name])
    return figure.finish("bands", note)
