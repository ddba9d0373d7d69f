"""Drawing an estimate: its values with their intervals, and the levels behind one."""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxtau.errors import InputError
from jaxtau.estimators.columns import by_column, quantity_index
from jaxtau.estimators.quantities import Answer
from jaxtau.names import brief
from jaxtau.results.lookup import time_index
from jaxtau.results.plots import (
    MOST_NAMES,
    Axes,
    Names,
    Panels,
    choose_kind,
    drawable,
    error_lines,
    first_of,
    gap_note,
    given_axes,
    label_of,
    literal,
    new_panels,
    one_axes,
)

_MOST_SCALES = 5  # Quantities that each get a panel. More share one.
_MOST_ROWS = 40  # More could not be labelled.
_MOST_DECIMALS = 5  # Past this, a value is written with an exponent.
_WIDE = 1e3  # The ratio of the values' extremes, past which their axis is logarithmic.


@dataclasses.dataclass(frozen=True)
class EstimatePlot:
    """The plots of the estimate `found`. A value is that of its quantity q at its time k."""

    found: Any

    def draw(self, names: Names, kind: str | None, time: float | None, ax: Panels | None) -> Panels:
        """The values against time; or at one time, with the levels if there are several."""
        listed = [names] if isinstance(names, str) else names or self.found.quantities
        if not set(listed) <= set(self.found.quantities):  # A family stands for its elements.
            listed = self.found.network.scope.families.expanded(listed)
        chosen, k = (
            [quantity_index(self.found, name) for name in listed],
            time_index(self.found.times, time),
        )
        given = 0 if ax is None else len(given_axes(ax, None))
        usual = "levels" if given == 3 else "values"
        if choose_kind(kind, None, usual, ("values", "levels")) == "levels":
            if given not in (0, 3):
                raise InputError(
                    "The plot of levels needs three axes. Pass those, or leave out ax=."
                )
            axes = new_panels(3) if ax is None else given_axes(ax, 3)
            self._draw_levels(chosen[0], k, axes[:2])
            self._draw_error(chosen[0], k, axes[2])
            name = f"{self.found.quantities[chosen[0]]:.40} at t = {self.found.times[k]:g}"
            title = f"E {name}: {self._value_text(chosen[0], k)} by {brief(self.found.method)}"
            axes[0].figure.suptitle(literal(title), fontsize=10)
            return axes
        if len(self.found.times) > 1 and time is None:
            return self._draw_courses(chosen, one_axes(ax))
        if kind is None and ax is None:
            return self._overview(chosen, k)
        ax = self._draw_intervals(chosen, k, one_axes(ax))
        ax.set_title(self._title(f" at t = {self.found.times[k]:g}"), fontsize=10)
        return ax

    def _overview(self, chosen: list[int], k: int) -> np.ndarray:
        """A panel for each of a few quantities, since their scales may differ by far."""
        from matplotlib import pyplot

        if len(chosen) == 1 and len(self.found._levels_of(chosen[0], k)) > 1:
            axes = new_panels(3)
            self._draw_intervals(chosen, k, axes[0])
            self._draw_levels(chosen[0], k, axes[1:])
        else:
            groups = [[q] for q in chosen] if len(chosen) <= _MOST_SCALES else [chosen]
            height = 0.8 + sum(max(1.3, 0.25 * len(own[:_MOST_ROWS]) + 0.5) for own in groups)
            axes = np.ravel(
                pyplot.subplots(len(groups), figsize=(7, height), layout="constrained")[1]
            )
            for group, ax in zip(groups, axes, strict=True):
                self._draw_intervals(group, k, ax)
        axes[0].figure.suptitle(self._title(f" at t = {self.found.times[k]:g}"), fontsize=10)
        return axes

    def _title(self, when: str) -> str:
        model = f"{self.found.network.name:.50}: " if self.found.network.name else ""
        state = ", not converged" * (not self.found.converged)
        return literal(
            f"{model}mean{when}, with its {100 * self.found.confidence:g}% interval{state}"
        )

    def _at(self, value: Answer, q: int, k: int) -> float:
        return float(by_column(self.found, value)[q, k, 0])

    def _value_text(self, q: int, k: int) -> str:
        """The value, to the second digit of its error."""
        value, error = (self._at(own, q, k) for own in (self.found.value, self.found.error))
        if not (math.isfinite(value) and 0 < error < math.inf):
            return f"{value:.7g} ± {error:g}"
        decimals = 1 - math.floor(math.log10(float(f"{error:.2g}")))
        if decimals <= _MOST_DECIMALS:
            return " ± ".join(f"{round(x, decimals):,.{max(decimals, 0)}f}" for x in (value, error))
        digits = decimals + math.floor(math.log10(max(abs(value), error)))
        return f"{value:.{digits}e} ± {error:.1e}"

    def _draw_intervals(self, chosen: list[int], k: int, ax: Axes) -> Axes:
        """A row for each quantity. A lone one has its figures, and the band of its tolerance."""
        shown = chosen[:_MOST_ROWS]
        value, error, tolerance = (
            drawable(by_column(self.found, own)[shown, k, 0])
            for own in (self.found.value, self.found.error, self.found.tolerance)
        )
        rows, bounded = np.arange(len(shown)), np.isfinite(error)
        ax.errorbar(value, rows, xerr=np.where(bounded, error, 0), fmt="o", capsize=5, lw=2)
        for row in rows[~bounded]:
            ax.axhline(row, ls=":")
        names = (label_of(self.found.quantities[q]) for q in shown)
        ax.set_yticks(rows, [name + gap_note(own) for name, own in zip(names, value, strict=True)])
        ax.set_ylim(len(shown) - 0.5, -0.5)
        ax.set_ylabel(first_of(len(shown), len(chosen)))
        if len(shown) == 1 and not np.isnan(value[0]):
            text, place = self._value_text(shown[0], k), (value[0], 0)
            ax.annotate(text, place, (0, 10), textcoords="offset points", ha="center", fontsize=13)
            ends = value[0] - tolerance[0], value[0] + tolerance[0]
            ax.axvspan(*ends, color="0.92", zorder=0, label="tolerance")
            ax.margins(x=0.4)
            ax.legend(frameon=False, fontsize=8, loc="lower right")
        ax.ticklabel_format(axis="x", useOffset=False)
        ax.locator_params("x", nbins=5)
        return ax

    def _draw_courses(self, chosen: list[int], ax: Axes) -> Axes:
        shown = chosen[:MOST_NAMES]
        values, errors = (
            by_column(self.found, own)[shown, :, 0] for own in (self.found.value, self.found.error)
        )
        lines = [
            (self.found.quantities[q], self.found.times, value, error)
            for q, value, error in zip(shown, values, errors, strict=True)
        ]
        error_lines(ax, lines, len(chosen))
        ax.set(xlabel="time", ylabel="mean")
        values = values[~np.isnan(drawable(values))]
        if values.size and 0 < _WIDE * values.min() < values.max():
            ax.set_yscale("log")
        ax.set_title(self._title(""), fontsize=10)
        return ax

    def _draw_levels(self, q: int, k: int, axes: np.ndarray) -> None:
        """What each level adds, and what it cost."""
        levels = self.found._levels_of(q, k)

        def each(field: str) -> np.ndarray:
            return np.abs([self._at(getattr(level, field), q, k) for level in levels])

        statistics: dict[str, Any] = {"|mean|": each("mean"), "variance": each("variance")}
        statistics |= {"dual variance": each("dual_variance"), "kurtosis": each("kurtosis")}
        costs: dict[str, Any] = {
            "paths": [level.paths for level in levels],
            "steps": [level.work for level in levels],
        }
        ticks = [f"{v.label}\n{v.step:.2g}" if v.step > 0 else v.label for v in levels]
        for ax, lines in zip(axes, (statistics, costs), strict=True):
            for label, values in lines.items():
                if (positive := drawable(values) > 0).any():
                    ax.semilogy(np.where(positive, values, np.nan), "o-", label=label)
            ax.set_xticks(
                range(len(levels)), [tick.replace(" − ", "\n− ") for tick in ticks], fontsize=7
            )
            ax.set(xlabel="level and step", xlim=(-0.5, max(len(levels), 1) - 0.5))
            if ax.lines:
                ax.legend(frameon=False, fontsize=8)

    def _draw_error(self, q: int, k: int, ax: Axes) -> None:
        """The parts of the error, beside the tolerance. An unbounded one runs off the top."""
        parts = (
            self.found.statistical_error,
            self.found.discretisation_error,
            self.found.exit_error,
            self.found.error,
        )
        *sizes, tolerance = (self._at(own, q, k) for own in (*parts, self.found.tolerance))
        top = 1.25 * np.nanmax(drawable([0, *sizes, tolerance])) or 1
        labels = ["sampling", "steps", "exits", "total"]
        ax.bar(labels, np.fmin(sizes, top), color=[*["C0"] * 3, "C1"])
        ax.axhline(np.fmin(tolerance, top), color="k", ls="--", label="tolerance")
        ax.set(ylabel="error", ylim=(0, top))
        ax.legend(frameon=False, fontsize=8)
