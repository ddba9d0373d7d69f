"""The result of `estimate`."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxtau.arrays import Number, Seed, Times
from jaxtau.estimators.columns import ASKED, COLUMN, as_asked, axes_of, by_column, quantity_index
from jaxtau.estimators.methods import Estimator, RareEventMethod
from jaxtau.estimators.quantities import Answer
from jaxtau.model.network import Network
from jaxtau.results.datasets import RARE_VERSION
from jaxtau.results.entries import Attribute, Fields, Rebuilt, Variable
from jaxtau.results.lookup import ByName, time_index
from jaxtau.results.plots import Axes, Names, choose_kind, literal, new_axes, new_panels
from jaxtau.results.reports import Report, ReportTable, convergence_note, heading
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
        levels: a row for each level, with the fields of `LevelRow`.
        work: the exact steps and leaps of all paths, pilots included.
        stop: the condition that ended paths, if there was one.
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
        return f"<Estimate: {found}{'' if self.converged else ', not converged'}; {self.method}>"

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
        values, *errors = (by_column(self, getattr(self, f)).ravel() for f in ("value", *_ERRORS))
        columns = itertools.product(self.quantities, self.times)
        rows = [
            (*column, f"{value:.7g}", *(f"{error:.3g}" for error in own))
            for column, value, *own in zip(columns, values, *errors, strict=True)
        ]
        interval = f"± ({100 * self.confidence:g}%)"

        def last(level: LevelRow) -> list[float]:
            return [
                by_column(self, v).flat[-1] for v in (level.mean, level.variance, level.kurtosis)
            ]

        levels = [(v.label, v.step, v.paths, *last(v), v.work) for v in self.levels]
        which = "level" if len(rows) == 1 else "level (of the last row)"
        return [
            heading(self, f"{self.work:,} steps"),
            self.reason,
            ReportTable([*COLUMN, "value", interval, "sampling", "steps", "exits"], rows),
            ReportTable([which, "step", "paths", "mean", "variance", "kurtosis", "work"], levels),
            convergence_note(self),
        ]

    def _plot(
        self, name: Names, *, kind: str | None = None, time: float | None = None, ax: Any = None
    ) -> Axes | Sequence[Axes]:
        usual = "values" if len(self.times) > 1 and time is None else "levels"
        q, k = quantity_index(self, name), time_index(self.times, time)
        if choose_kind(kind, None, usual, ("levels", "values")) == "levels":
            return self._plot_levels(q, k, new_panels(3) if ax is None else ax)
        ax = ax or new_axes()
        for i in range(len(self.quantities)) if name is None else [q]:
            value, error = (by_column(self, v)[i, :, 0] for v in (self.value, self.error))
            ax.errorbar(self.times, value, error, fmt="o-", ms=3, label=literal(self.quantities[i]))
        ax.set(xlabel="time", ylabel="mean", title=literal(self.network.name))
        ax.legend(frameon=False)
        return ax

    def _plot_levels(self, q: int, k: int, axes: Sequence[Axes]) -> Sequence[Axes]:
        """The levels, and the parts of the error, of quantity `q` at time `k`."""

        def at(value: Answer) -> float:
            return float(by_column(self, value)[q, k, 0])

        levels = self.levels
        series: dict[str, list[float]] = {
            "|mean|": [abs(at(v.mean)) for v in levels],
            "variance": [at(v.variance) for v in levels],
            "dual variance": [at(v.dual_variance) for v in levels],
            "kurtosis": [at(v.kurtosis) for v in levels],
        }
        costs: dict[str, list[float]] = {
            "paths": [v.paths for v in levels],
            "steps": [v.work for v in levels],
        }
        ticks = [f"{v.label}\n{v.step:.2g}" if v.step > 0 else v.label for v in levels]
        for panel, lines in zip(axes, (series, costs), strict=False):
            for label, values in lines.items():
                if np.any(np.greater(values, 0)):
                    panel.semilogy(
                        np.where(np.greater(values, 0), values, np.nan), "o-", label=label
                    )
            panel.set_xticks(range(len(levels)), ticks, fontsize=7)
            panel.set(xlabel="level and step", xlim=(-0.5, len(levels) - 0.5))
            if panel.lines:
                panel.legend(frameon=False, fontsize=8)
        parts = self.statistical_error, self.discretisation_error, self.exit_error, self.error
        axes[2].bar(
            ["sampling", "steps", "exits", "total"], list(map(at, parts)), color=[*["C0"] * 3, "C1"]
        )
        axes[2].axhline(at(self.tolerance), color="k", ls="--", label="tolerance")
        axes[2].set(ylabel="error", ylim=(0, 1.25 * max(at(self.tolerance), at(self.error)) or 1))
        axes[2].legend(frameon=False, fontsize=8)
        text = f"{at(self.value):.7g} ± {at(self.error):.2g}"
        title = f"E {self.quantities[q]} at t = {self.times[k]:g}: {text} by {self.method}"
        axes[0].figure.suptitle(literal(title), fontsize=10)
        return axes
