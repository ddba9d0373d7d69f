"""Drawing the data on a fitted model."""

from typing import Any

import numpy as np

from jaxtau.deterministic.master.equation import master_equation
from jaxtau.errors import JaxtauError
from jaxtau.expressions.operations import evaluator
from jaxtau.inference.data.periods import incidence_in
from jaxtau.inference.data.series import series_named
from jaxtau.inference.problem import InferenceProblem
from jaxtau.model.setup import Setup
from jaxtau.results.lookup import time_index
from jaxtau.results.plots import QUANTILES, Axes, Figure
from jaxtau.simulation.simulate import simulate
from jaxtau.steppers.adaptive.adaptive import Adaptive

# A plot's bands come from the master equation to this tolerance, unless it needs more states.
_BAND_TOLERANCE, _BAND_STATES = 1e-3, 20_000
_BAND_PATHS, _BAND_TIMES = 1000, 61  # Enough for smooth quantiles and curves.
_LEAPING_COUNTS = 1e4  # Past this, exact paths would keep a plot waiting.
_CELLS, _BINS = 50_000, 60  # Behind the fitted histogram of snapshots.


def _shown(problem: InferenceProblem, series: object) -> tuple[Setup, np.ndarray, np.ndarray]:
    """How one series begins, its rows after that, and the rows of all that have its conditions."""
    data = problem.data
    k = 0 if series is None else series_named(data, series)
    start, counts, rows = problem.beginning(np.flatnonzero(data._series == k))
    alike = np.ones(len(data.labels), bool)
    for values in problem.conditions.values():
        alike &= values == values[k]
    setup = Setup.fixed(problem.network, problem.values(problem.guess, k).named, start)
    counts = {name: counts[name] for name in counts.keys() & problem.network.species.keys()}
    setup = Setup.checked(problem.network, setup.parameters, setup.initial | counts, start)
    return setup, rows, alike[data._series] if series is None else data._series == k


def _method(problem: InferenceProblem) -> Any:
    return Adaptive() if np.nanmax(np.abs(problem.data.values)) > _LEAPING_COUNTS else None


def draw_bands(problem: InferenceProblem, figure: Figure, series: object) -> Axes:
    """The fitted law from where a series begins, under the data."""
    (setup, rows, shown), network, data = _shown(problem, series), problem.network, problem.data
    start, shown = float(setup.start), shown & (data.times < np.inf)
    times = np.linspace(start, data.times[shown].max(initial=start), _BAND_TIMES)
    if incidence_in(network, figure.names) and len(rows):  # Its periods must be the data's.
        times = data.times[rows]
    evaluate = evaluator(setup.values.named, setup.start)
    scales = {
        name: problem.measurements.share(data.names.index(name), evaluate)
        if name in data.names
        else 1.0
        for name in figure.names
    }
    note = " at the fit" + ", as reported" * any(scale != 1 for scale in scales.values())
    try:
        law = master_equation(
            network, times, tolerance=_BAND_TOLERANCE, max_states=_BAND_STATES, **setup.given
        )
        for name, scale in scales.items():
            figure.bands(name, times, scale * law[name], scale * law.quantile(name, QUANTILES))
        note = f"master equation{note}"
    except JaxtauError:
        options = {"method": _method(problem), "seed": 0, "keep": figure.names, **setup.given}
        run = simulate(network, times, _BAND_PATHS, **options)
        for name, scale in scales.items():
            figure.sample_bands(name, times, scale * np.asarray(run[name]))
        # One path that explodes would carry the mean far above all that there is to see.
        tops = [scale * np.quantile(run[name], QUANTILES[-1], 0) for name, scale in scales.items()]
        if figure.ax.get_ylim()[1] > 2 * (top := max(np.max(tops), np.nanmax(data.values))) > 0:
            figure.ax.set_ylim(-0.05 * top, 1.1 * top)
        note = f"{_BAND_PATHS:,} paths{note}"
    for name in filter(data.names.__contains__, figure.names):
        figure.points(name, data.times[shown], data[name][shown])
    return figure.finish("bands", note)


def draw_histograms(
    problem: InferenceProblem, figure: Figure, series: object, time: float | None
) -> Axes:
    """The rows at one time, under the fitted law of a measurement then."""
    (setup, _, shown), network, data = _shown(problem, series), problem.network, problem.data
    times, generator = np.unique(data.times[shown]), np.random.default_rng(0)
    time = float(times[time_index(times, time)])
    if time == np.inf:
        law = master_equation(network, time, **setup.given)
        states = generator.choice(
            law.states, _CELLS, p=law.probabilities[0] / law.probabilities[0].sum()
        )
        counts = dict(zip(network.scope.counts, states.T * 1.0, strict=False))
    else:
        run = simulate(network, time, _CELLS, method=_method(problem), seed=0, **setup.given)
        counts = {
            name: run[name][:, 0] * 1.0
            for name in (*network.scope.counts, *network.structure.assigned_parameters)
        }
    made = problem.measurements.sample(
        generator, evaluator(setup.values.named | counts, np.float64(time)), (_CELLS,)
    )
    for name in filter(data.names.__contains__, figure.names):
        seen, fitted = data[name][shown & (data.times == time)], made[data.names.index(name)]
        seen = seen[~np.isnan(seen)]
        low, high = np.quantile(np.append(seen, fitted[:: _CELLS // 1000]), [0, 1])
        edges = np.linspace(low, high, _BINS + 1)
        if np.all(seen == seen.round()):
            width = np.ceil((high - low + 1) / _BINS)
            edges = np.arange(np.floor(low) - 0.5, high + width, width)
        figure.histogram(name, np.histogram(seen, edges)[0], edges)
        density = np.histogram(fitted, edges)[0] / (_CELLS * np.diff(edges))
        figure.ax.stairs(density, edges, color="k", lw=1)
    return figure.finish("histogram", "the data, and in outline the fit", time)
