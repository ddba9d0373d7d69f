"""Drawing the data on a fitted model."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxtau.arrays import Named
from jaxtau.deterministic.master.distribution import Distribution
from jaxtau.deterministic.master.equation import master_equation
from jaxtau.errors import InputError, JaxtauError, UnknownNameError
from jaxtau.expressions import nodes as ex
from jaxtau.expressions.operations import evaluator
from jaxtau.inference.data.periods import incidence_in
from jaxtau.inference.data.series import series_named
from jaxtau.inference.problem import InferenceProblem
from jaxtau.model.network import Network
from jaxtau.model.setup import Setup
from jaxtau.results.lookup import time_index
from jaxtau.results.plots import QUANTILES, Axes, Figure, drawable
from jaxtau.simulation.simulate import simulate
from jaxtau.steppers.adaptive.adaptive import Adaptive

# A plot's bands come from the master equation to this tolerance, unless it needs more states.
_BAND_TOLERANCE, _BAND_STATES = 1e-3, 20_000
_BAND_PATHS, _BAND_TIMES = 1000, 61  # Enough for smooth quantiles and curves.
_LEAPING_COUNTS = 1e4  # Past this, exact paths would keep a plot waiting.
_CELLS, _BINS = 50_000, 60  # Behind the fitted histogram of snapshots.


@contextlib.contextmanager
def drawing_the_fit() -> Iterator[None]:
    """A search may end where the model cannot be run."""
    try:
        yield
    except UnknownNameError:
        raise
    except JaxtauError as error:
        hint = "kind='history' shows where the search went."
        error.args = (f"The model at its fitted values cannot be drawn. {error} {hint}",)
        raise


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
    return Adaptive() if np.any(np.abs(problem.data.values) > _LEAPING_COUNTS) else None


def _law(network: Network, times: np.ndarray, setup: Setup) -> Distribution | None:
    """From the master equation, if it takes the model and needs few states."""
    try:
        return master_equation(
            network, times, tolerance=_BAND_TOLERANCE, max_states=_BAND_STATES, **setup.given
        )
    except JaxtauError:
        return None


def draw_bands(problem: InferenceProblem, figure: Figure, series: object) -> Axes:
    """The fitted law from where a series begins, under the data."""
    (setup, rows, shown), network, data = _shown(problem, series), problem.network, problem.data
    start, shown = float(setup.start), shown & (data.times < np.inf)
    if not shown.any():
        raise InputError("Stationary rows have no course in time. Use kind='histogram'.")
    times = np.unique(np.linspace(start, data.times[shown].max(initial=start), _BAND_TIMES))
    if incidence_in(network, figure.names) and len(rows):  # Its periods must be the data's.
        times = data.times[rows]
    columns = {name: data.names.index(name) for name in figure.names if name in data.names}
    settings = (node for k in columns.values() for node in problem.measurements.settings[k])
    random = (*network.scope.counts, *network.structure.assigned_parameters)
    read = [name for name in ex.names_in(*settings) if name in random]

    def shares(paths: Named) -> dict[str, np.ndarray]:
        """The share of each name that is reported, at each time and on any paths."""
        evaluate = evaluator({**setup.values.named, **paths}, times)
        found = {name: problem.measurements.share(k, evaluate) for name, k in columns.items()}
        return {name: np.asarray(found.get(name, 1.0)) for name in figure.names}

    if law := None if read else _law(network, times, setup):
        scales, note = shares({}), "master equation"
        for name, scale in scales.items():
            figure.bands(name, times, scale * law[name], scale * law.quantile(name, QUANTILES))
    else:
        keep = [*figure.names, *(name for name in read if name in network.scope.counts)]
        options = {"method": _method(problem), "seed": 0, "keep": list(dict.fromkeys(keep))}
        run = simulate(network, times, _BAND_PATHS, **options, **setup.given)
        scales, note = shares({name: run[name] * 1.0 for name in read}), f"{_BAND_PATHS:,} paths"
        reports = {name: scale * np.asarray(run[name]) for name, scale in scales.items()}
        for name, values in reports.items():
            figure.sample_bands(name, times, values)
        # One path that explodes would carry the mean far above all that there is to see.
        tops = np.append(np.quantile(list(reports.values()), QUANTILES[-1], 1), data.values)
        if figure.ax.get_ylim()[1] > 2 * (top := np.fmax.reduce(drawable(tops))) > 0:
            figure.ax.set_ylim(-0.05 * top, 1.1 * top)
    note += " at the fit" + ", as reported" * any(np.any(own != 1) for own in scales.values())
    if any(callable(problem.measurements.noises[k]) for k in columns.values()):
        note += ", before a noise that is a function"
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
        both = drawable(np.append(seen, fitted[:: _CELLS // 1000]))
        both = both[~np.isnan(both)]
        low, high = (both.min(), both.max()) if both.size else (0, 0)
        edges = np.linspace(low, high, _BINS + 1)
        if np.all(seen == seen.round()) or low == high:
            width = np.ceil((high - low + 1) / _BINS)
            edges = np.arange(np.floor(low) - 0.5, high + width, width)
        figure.histogram(name, np.histogram(seen, edges)[0], edges)
        density = np.histogram(fitted, edges)[0] / (_CELLS * np.diff(edges))
        figure.ax.stairs(density, edges, color="k", lw=1)
    return figure.finish("histogram", "the data, and in outline the fit", time)
