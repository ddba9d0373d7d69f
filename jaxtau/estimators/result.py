"""The result of `estimate`."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import numpy as np

from jaxtau.arrays import Number, Seed, Times
from jaxtau.estimators.columns import ASKED, COLUMN, as_asked, axes_of, by_column
from jaxtau.estimators.methods import Estimator, RareEventMethod
from jaxtau.estimators.plots import EstimatePlot
from jaxtau.estimators.quantities import Answer
from jaxtau.model.network import Network
from jaxtau.names import brief
from jaxtau.results.datasets import RARE_VERSION
from jaxtau.results.entries import Attribute, Fields, Rebuilt, Variable
from jaxtau.results.lookup import ByName
from jaxtau.results.plots import Names, Panels
from jaxtau.results.reports import Report, ReportTable, convergence_note, heading, if_any
from jaxtau.results.result import Result, declare_result


class LevelRow(NamedTuple):
    """One level of an estimate. Its statistics are shaped as the estimate's value is.

    Attributes:
        step: that of the finer path; 0 if it is exact.
        variance: that of the level's mean, times its `paths`.
        work: the exact steps and leaps taken, its pilot's included.
        dual_bias: the dual-weighted estimate of E(exact − finer path); NaN if none was made.
        dual_variance: that of `variance`.
    """

    label: str
    step: float
    paths: int
    mean: Answer
    variance: Answer
    kurtosis: Answer
    work: int
    dual_bias: Answer
    dual_variance: Answer


_ERRORS = ("error", "statistical_error", "discretisation_error", "exit_error")
_OF_LEVEL = ("label", "step", "paths", "work")
_OF_LEVEL_AND_COLUMN = ("mean", "variance", "kurtosis", "dual_bias", "dual_variance")


def _column_entry(field: str) -> Variable:
    def save(found: "Estimate") -> np.ndarray:
        return by_column(found, getattr(found, field))[..., 0]

    return Variable(field, COLUMN, save=save, load=as_asked)


def _level_entry(field: str) -> Variable:
    shaped = field in _OF_LEVEL_AND_COLUMN

    def save(found: "Estimate") -> np.ndarray:
        values = [getattr(row, field) for row in found.levels]
        return np.array([by_column(found, v)[..., 0] for v in values] if shaped else values)

    def load(rows: np.ndarray, fields: Fields) -> list[object]:
        return [as_asked(row, fields) for row in rows] if shaped else rows.tolist()

    return Variable(f"level_{field}", ("level", *COLUMN * shaped), save=save, load=load)


def _level_rows(fields: Fields) -> tuple[LevelRow, ...]:
    return tuple(map(LevelRow, *(fields[f"level_{name}"] for name in LevelRow._fields)))


@declare_result(
    "stop", "method", "reason", "quantities", "confidence", "converged", "levels", "_shape"
)
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Estimate(Result):
    """An expectation, and how far it may be from the truth.

    Each value is a number for one time, an array for several, and a mapping of those by name if
    several quantities were given. A name with dimensions has them as last axes.

    Attributes:
        value, error: the true mean is within `error` of `value`, at the `confidence`.
        statistical_error, discretisation_error, exit_error: the parts of `error`.
        converged: whether `error` is within `tolerance` everywhere.
        method, reason: the estimator with its choices filled in, and why it was chosen.
        levels: a row for each level: its `label`; the `step` of its finer path, or 0 if that is
            exact; its `paths` and `work`; the `mean`, `variance` and `kurtosis` of a sample; and
            the `dual_bias` and `dual_variance` that dual weights predict, or NaN.
        work: the exact steps and leaps of all paths, pilots included.
        quantities, times, confidence, tolerance: what was asked for.
        network, seed, start, stop: what was run.
    """

    network: Network
    method: Estimator
    reason: str
    quantities: tuple[str, ...]
    confidence: float
    converged: bool
    levels: tuple[LevelRow, ...]
    times: Times
    value: Answer
    error: Answer
    statistical_error: Answer
    discretisation_error: Answer
    exit_error: Answer
    tolerance: Answer
    work: int
    seed: Seed
    start: Number
    _values: dict[str, Any]
    _shape: tuple[int, ...] = ()
    stop: str | None = None

    def __repr__(self) -> str:
        single = isinstance(self.value, float)
        found = f"{self.value:.7g} ± {self.error:.2g}" if single else ", ".join(self.quantities)
        state = "" if self.converged else ", not converged"
        return f"<Estimate: {found}{state}; {brief(self.method)}>"

    _entries = (
        *ASKED,
        *map(_column_entry, ("value", *_ERRORS, "tolerance")),
        *map(_level_entry, (*_OF_LEVEL, *_OF_LEVEL_AND_COLUMN)),
        Rebuilt("levels", _level_rows),
        Attribute("reason", str),
    )
    _headlines = ("value", "error", "converged")
    _version = property(
        lambda self: RARE_VERSION if self.stop or isinstance(self.method, RareEventMethod) else 1
    )
    _several_quantities = property(lambda self: isinstance(self.value, ByName))
    _several_times = property(lambda self: axes_of(self.value) > len(self._shape))

    def _report(self) -> Report:
        # A lone part of the error would repeat the whole.
        split = any(by_column(self, getattr(self, part)).any() for part in _ERRORS[2:])
        fields = ("value", *(_ERRORS if split else _ERRORS[:1]))
        values, *errors = (by_column(self, getattr(self, field)).ravel() for field in fields)
        columns = itertools.product(self.quantities, self.times)
        rows = [
            (*column, f"{value:.7g}", *(f"{error:.3g}" for error in own))
            for column, value, *own in zip(columns, values, *errors, strict=True)
        ]
        header = [*COLUMN, "value", f"± ({100 * self.confidence:g}%)"]
        header += ["sampling", "steps", "exits"] * split
        title = heading(self, f"{sum(v.paths for v in self.levels):,} samples, {self.work:,} steps")
        table = ReportTable(header, rows, optional=len(errors))
        return [title, self.reason, table, self._level_table(len(rows)), convergence_note(self)]

    def _level_table(self, columns: int) -> ReportTable | str:
        """The levels behind the last value that has any, if there are several."""
        places = list(np.ndindex(len(self.quantities), len(self.times)))
        q, k = next((own for own in reversed(places) if self._levels_of(*own)), places[-1])
        if len(levels := self._levels_of(q, k)) < 2:
            return ""

        def last(level: LevelRow) -> list[float | str]:
            statistics = level.mean, level.variance, level.kurtosis
            return [if_any(by_column(self, own)[q, k, -1]) for own in statistics]

        rows = [(v.label, if_any(v.step), v.paths, *last(v), v.work) for v in levels]
        row = "the last row" if (q, k) == places[-1] else f"row {places.index((q, k)) + 1}"
        which = "level" if columns == 1 else f"level (of {row})"
        header = [which, "step", "paths", "mean", "variance", "kurtosis", "work"]
        return ReportTable(header, rows, optional=len(header) - 1)

    def _levels_of(self, q: int, k: int) -> list[LevelRow]:
        """Those that add up to quantity `q` at time `k`. A rare value has a level of its own."""
        return [row for row in self.levels if not np.isnan(by_column(self, row.mean)[q, k, 0])]

    def _plot(
        self,
        names: Names,
        *,
        kind: str | None = None,
        time: float | None = None,
        ax: Panels | None = None,
    ) -> Panels:
        return EstimatePlot(self).draw(names, kind, time, ax)
