"""Paths given the data, and on past their end."""

import dataclasses
import datetime
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxtau.arrays import Seed, is_traced, whole_number
from jaxtau.cells import checked_date, days_since
from jaxtau.cluster.processes import resolve_seed
from jaxtau.errors import InputError
from jaxtau.expressions.operations import evaluator
from jaxtau.inference.arguments import checked_problem
from jaxtau.inference.data.noise import Measurement, Noise
from jaxtau.inference.data.observations import Observations
from jaxtau.inference.data.periods import incidence_in
from jaxtau.inference.data.series import series_named
from jaxtau.inference.filtering.passes import Filters
from jaxtau.inference.filtering.smoothing import PATHS_A_FILTER, onward, series_stages, smoothed
from jaxtau.inference.likelihoods.particles import ParticleFilter
from jaxtau.inference.methods import likelihood_for
from jaxtau.inference.problem import InferenceProblem
from jaxtau.inference.saved import DATA_ENTRIES, WithData
from jaxtau.memory import require_memory
from jaxtau.model.network import Network
from jaxtau.model.setup import Overrides
from jaxtau.results.entries import Rebuilt, Stacked
from jaxtau.results.lookup import ByName
from jaxtau.results.plots import MOST_NAMES, Axes, Figure, Names
from jaxtau.results.result import declare_result
from jaxtau.settings import lenient, wide
from jaxtau.simulation.run import Run

_FEWEST_FILTERS, _MOST_PATHS = 64, 10**7


@jax.tree_util.register_pytree_node_class
class _Reports(ByName):
    """New measurements by column. Those that cannot be drawn are NaN, and refused by name."""

    @classmethod
    def of(cls, drawn: Mapping[str, np.ndarray], noises: Iterable[object]) -> "_Reports":
        """Without the columns whose noise is a function, or in a file a function's name."""
        return cls(
            (name, values if _has_sampler(noise) else np.full(values.shape, np.nan))
            for (name, values), noise in zip(drawn.items(), noises, strict=True)
        )

    def __getitem__(self, name: str) -> np.ndarray:
        values = super().__getitem__(name)
        if not is_traced(values) and np.isnan(values).all():
            raise InputError(
                f"There are no new reports of {name!r}, since its noise is a function, which gives "
                f"a density and cannot be drawn from. Draw them yourself from the true values in "
                f"run[{name!r}], or use a built-in noise such as BinomialNoise(0.3)."
            )
        return values

    def tree_flatten(self) -> tuple[list[ByName], None]:
        return [ByName(self.items()).within(self._families)], None

    @classmethod
    def tree_unflatten(cls, _: None, parts: list[ByName]) -> ByName:
        return cls(parts[0]).within(parts[0]._families)


def _has_sampler(noise: object) -> bool:
    return noise is None or isinstance(noise, Noise)


@declare_result("method", "species", "stop", "data", "noise")
@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ConditionedRun(Run, WithData):
    """A `Run` whose paths are drawn given some data. Its counts of work are the forecast's alone.

    Attributes:
        data, noise: the rows of its series, and each column's observation model.
        reported: for each column, a new measurement of every path at every time. A noise that is
            a JAX function cannot be drawn from, so its column is refused, and is NaN in a file.
    """

    data: Observations
    noise: tuple[Measurement, ...]
    reported: ByName

    _entries = (
        *Run._entries,
        *DATA_ENTRIES,
        Stacked("reported", ("column", "path", "time")),
        Rebuilt("reported", lambda fields: _Reports.of(fields["reported"], fields["noise"])),
    )

    def _plot(
        self,
        names: Names,
        *,
        kind: str | None = None,
        time: float | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """The data, on the bands of what would be reported if that can be drawn."""
        data, names = self.data, self.data.names[:MOST_NAMES] if names is None else names
        if kind not in (None, "bands") or time is not None or len(self.times) == 1:
            return super()._plot(names, kind=kind, time=time, ax=ax)
        figure = Figure(self, names, ax)
        shown = (data.times >= self.times[0]) & (data.times <= self.times[-1])
        # Rows of an incidence can be compared with outputs only if they have the same periods.
        same = np.array_equal(
            self.times[self.times <= data.times[shown].max(initial=-np.inf)][-shown.sum() :],
            data.times[shown],
        )
        noises = {
            n: own for n, own in zip(data.names, self.noise, strict=True) if n in figure.names
        }
        reported = [name for name, noise in noises.items() if _has_sampler(noise)]
        for name in figure.names:
            values = self.reported[name] if name in reported else np.asarray(self[name])
            figure.sample_bands(name, self.times, values)
            if name in noises and (same or not incidence_in(self.network, [name])):
                figure.points(name, data.times[shown], data[name][shown])
        if self.times[0] < (last := data.times.max()) < self.times[-1]:
            figure.ax.axvline(last, color="grey", ls="--", lw=1)
        note = "given the data" + ", as reported" * any(noises[name] for name in reported)
        if true := [name for name in noises if name not in reported]:
            note += f"; true {', '.join(true):.40}, before its noise"
        return figure.finish("bands", note)


def _in_days(times: object, data: Observations) -> object:
    """Output times, which for dated data may be dates."""
    listed = np.atleast_1d(times)  # type: ignore[call-overload]
    if listed.dtype.kind not in "MUO" or not listed.size or isinstance(listed.flat[0], int | float):
        return times
    if not data.origin:
        raise InputError("times must be numbers, since the data have no dates.")
    origin = datetime.datetime.fromisoformat(data.origin)
    listed = listed.astype("datetime64[us]") if listed.dtype.kind == "M" else listed
    return [days_since(origin, checked_date(date, "times")) for date in listed.tolist()]


def _series(problem: InferenceProblem, label: object) -> tuple[int, bool]:
    """The series to follow, and whether its rows are used. Snapshots give a new cell."""
    data, (cohorts, stages) = problem.data, problem.staged
    if label is not None or len(data.labels) == 1:
        return 0 if label is None else series_named(data, label), True
    if len(cohorts.series) > 1 or stages.tracks.any():
        raise InputError(
            f"The data have {len(data.labels):,} paths. Choose one with series=, such as "
            f"{data.labels[0]!r}."
        )
    return int(cohorts.series[0]), False


def conditioned_run(
    problem: InferenceProblem,
    times: object,
    paths: object,
    method: object,
    label: object,
    draws: np.ndarray | None = None,
) -> ConditionedRun:
    """At the problem's values, or at some `draws` of its points."""
    network, data, structure = problem.network, problem.data, problem.network.structure
    method = likelihood_for(problem, ParticleFilter() if method is None else method)[0]
    if not isinstance(method, ParticleFilter):
        raise InputError(
            "Paths given the data are drawn by a filter. Pass method=ParticleFilter(...), or none."
        )
    paths, (series, used) = whole_number(paths, "paths", 1, _MOST_PATHS), _series(problem, label)
    begin = problem.beginnings.begin[series]
    with wide():
        grid = np.asarray(
            problem.setup.replace(start=np.array(begin)).checked_times(_in_days(times, data))
        )
    staged = series_stages(problem, series, used, grid)
    names, (_, stages) = (*structure.species, *structure.assigned_parameters), staged
    size = 64.0 * max(paths, 4 * _FEWEST_FILTERS) * (len(grid) + len(stages.time)) * len(names)
    require_memory(size, f"{paths:,} paths at {len(grid):,} times", "Ask for fewer paths or times.")
    generator, filters = (
        np.random.default_rng(problem.seeds.spawn()),
        Filters(problem, method.stepper, staged, keeps=True),
    )
    count = max(
        paths // PATHS_A_FILTER, _FEWEST_FILTERS if draws is None else min(paths, _FEWEST_FILTERS)
    )
    points = np.tile(problem.guess, (count, 1))
    if draws is not None:
        points = draws[((np.arange(count) + generator.random()) * len(draws) / count).astype(int)]
    rows, source = smoothed(filters, method, points, paths, draws is None)

    values = problem.values(problem.guess if draws is None else points[source], series)
    work = dict.fromkeys(("exact_steps", "leaps", "exits", "unstable"), np.zeros(paths, np.int64))
    if len(later := grid[grid > stages.time[-1]]):
        run, last = onward(filters, values, rows[:, -1], later), rows[:, -1:]
        columns = [
            run[n] if n in run.names else last[..., i].repeat(len(later), 1)
            for i, n in enumerate(names)
        ]
        rows, work = (
            np.concatenate([rows, np.stack(columns, -1)], 1),
            {key: getattr(run, key) for key in work},
        )
    clock = np.append(stages.time, later)
    places, before = (
        np.searchsorted(clock, grid, "right"),
        stages.time[stages.tracks & (stages.time < grid[0])],
    )
    edges = np.append(np.searchsorted(clock, before[-1], "right") if len(before) else 0, places)
    named = {name: rows[:, places - 1, i] for i, name in enumerate(names)}
    for name in structure.incidence:
        totals = np.pad(rows[..., names.index(name)].cumsum(1), [(0, 0), (1, 0)])
        named[name] = np.diff(totals[:, edges])

    fixed = {
        n: v[:, None] if np.ndim(v) and n not in values.arrays else v
        for n, v in values.named.items()
    }
    with wide():
        reported = problem.measurements.sample(
            generator, evaluator(fixed | named, grid), (paths, len(grid))
        )
    own, noises = (data._series == series) | (not used), problem.measurements.noises
    fields: dict[str, Any] = {
        name: getattr(data, name)[own] for name in ("times", "values", "paths", "rows")
    }
    counts = {name: named[name].astype(np.int32) for name in structure.species}
    return ConditionedRun(
        network=network,
        method=method.stepper,
        species=tuple(network.species),
        stop=None,
        times=grid,
        states=np.stack([counts[name] for name in network.species], -1),
        status=np.zeros(paths, np.int8),
        stop_time=np.full(paths, np.inf),
        seed=problem.setup.seed,  # type: ignore[arg-type]
        start=np.float64(begin),
        _series={n: counts.get(n, named[n]) for n in names if n not in network.species},
        _values=values.named,
        data=dataclasses.replace(data, **fields, conditions={}),
        noise=noises,
        reported=_Reports.of(dict(zip(data.names, reported, strict=True)), noises),
        **work,
    )


@lenient()
def hidden_states(
    network: Network,
    data: object,
    times: ArrayLike,
    paths: int = 1000,
    *,
    noise: object = None,
    series: object = None,
    method: ParticleFilter | str | None = None,
    seed: Seed | None = None,
    parameters: Overrides = None,
    initial: Overrides = None,
    start: float | str | datetime.date | None = None,
    progress: bool | None = None,
    threads: int | None = None,
) -> Run:
    """Paths drawn given all the data, at one set of parameters. Past the last row they forecast.

    An incidence covers the time since the output before. The first output's begins at the row
    before it. The run also has `reported`: a new measurement of each column, unless its noise
    is a function.

    Args:
        times: the output times; for dated data, days or dates.
        series: the label of a path of the data, if it has several. Left out, snapshots that share
            a start give the paths of a new cell.
        method: the filter. By default its particles are chosen to suit the data.
        data, noise, seed, parameters, initial, start, progress, threads: as for `fit`.
    """
    given = parameters, initial, start, resolve_seed(seed), threads, progress
    problem = checked_problem(network, data, noise, *given, "hidden_states")
    return conditioned_run(problem, times, paths, method, series)
