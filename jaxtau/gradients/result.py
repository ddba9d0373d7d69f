"""The result of `sensitivity`."""

import dataclasses
import itertools
import math
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxtau.arrays import Number, Seed, Times
from jaxtau.estimators.columns import ASKED, COLUMN, as_asked, axes_of, by_column, quantity_index
from jaxtau.gradients.methods import FiniteDifferences, LikelihoodRatio
from jaxtau.model.network import Network
from jaxtau.results.datasets import RARE_VERSION
from jaxtau.results.entries import Attribute, Coordinate, Fields, Variable
from jaxtau.results.lookup import ByName, time_index
from jaxtau.results.plots import (
    Axes,
    Names,
    drawable,
    error_label,
    error_lines,
    label_of,
    literal,
    one_axes,
)
from jaxtau.results.reports import Report, ReportTable, convergence_note, heading
from jaxtau.results.result import Result, declare_result

_MOST_BARS = 40  # More could not be labelled.


def _entry(field: str) -> Variable:
    def load(table: np.ndarray, fields: Fields) -> ByName:
        shapes = [fields["network"].scope.parameters[name] for name in fields["_wrt"]]
        blocks = np.split(table.transpose(1, 2, 0), np.cumsum(list(map(math.prod, shapes)))[:-1], 2)
        return ByName(
            (name, as_asked(block.reshape(block.shape[:2] + shape), fields))
            for name, shape, block in zip(fields["_wrt"], shapes, blocks, strict=True)
        )

    dimensions = ("parameter", *COLUMN)
    return Variable(field, dimensions, save=lambda own: own._table(getattr(own, field)), load=load)


@declare_result("stop", "method", "quantities", "confidence", "converged", "paths", "_shape")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Result):
    """Derivatives of an expectation.

    Attributes:
        value, error: for each parameter, the derivative and the half-width of its interval, shaped
            as an `Estimate`'s value. An array parameter adds its own axes last.
        converged: whether the tolerance was met or, given `paths=`, whether those were enough to
            show every reaction that matters.
        paths: the fewest samples behind a number. For differences, a sample is a pair of paths.
        work: the steps of all paths, the pilot's included.
        quantities, times, confidence: what was asked for.
        network, method, seed, start, stop: what was run.
    """

    network: Network
    method: LikelihoodRatio | FiniteDifferences
    quantities: tuple[str, ...]
    confidence: float
    converged: bool
    paths: int
    times: Times
    value: ByName
    error: ByName
    work: int
    seed: Seed
    start: Number
    _values: dict[str, Any]
    _shape: tuple[int, ...] = ()
    stop: str | None = None

    def __repr__(self) -> str:
        parts = (
            f"{name}: {value:.5g} ± {self.error[name]:.2g}" if isinstance(value, float) else name
            for name, value in self.value.items()
        )
        state = "" if self.converged else ", not converged"
        return f"<Sensitivity: {', '.join(parts):.300}; {self.paths:,} paths{state}>"

    _entries = (
        Coordinate("_numbers", ("parameter",)),
        *ASKED,
        Attribute("paths", int),
        Attribute("_wrt", tuple, "wrt"),
        _entry("value"),
        _entry("error"),
    )
    _headlines = ("value", "error", "converged")
    _version = property(lambda self: RARE_VERSION if self.stop else 1)
    _wrt = property(lambda self: tuple(self.value))
    _several_quantities = property(lambda self: isinstance(self.value[self._wrt[0]], ByName))

    @property
    def _several_times(self) -> bool:
        first = self._wrt[0]
        return axes_of(self.value[first]) > len(self.network.scope.parameters[first] + self._shape)

    @property
    def _numbers(self) -> list[str]:
        """A label for each number in the parameters."""
        shapes = self.network.scope.parameters
        return [f"{n}{list(i) if i else ''}" for n in self.value for i in np.ndindex(shapes[n])]

    def _table(self, values: ByName) -> Float[np.ndarray, "numbers quantities times"]:
        return np.concatenate([by_column(self, v) for v in values.values()], -1).transpose(2, 0, 1)

    def _report(self) -> Report:
        labels = itertools.product(self._numbers, self.quantities, self.times)
        values, errors = self._table(self.value).ravel(), self._table(self.error).ravel()
        rows = [(*own, v, f"{e:.3g}") for own, v, e in zip(labels, values, errors, strict=True)]
        header = ["parameter", *COLUMN, "derivative", f"± ({100 * self.confidence:g}%)"]
        title = heading(self, f"{self.paths:,} samples")
        return [title, ReportTable(header, rows, optional=1, prose=2), convergence_note(self)]

    def _plot(self, name: Names, *, time: float | None = None, ax: Axes | None = None) -> Axes:
        """Each derivative times its parameter, so that parameters in any units can be compared."""
        q, ax = quantity_index(self, name), one_axes(ax)
        sizes = np.abs(np.concatenate([np.ravel(self._values[n]) for n in self.value]))[:, None]
        scale = np.where(sizes > 0, sizes, 1)
        value, error = (self._table(own)[:, q] * scale for own in (self.value, self.error))
        shown = np.sort(np.argsort(-np.fmax.reduce(np.abs(value), 1))[:_MOST_BARS])
        names, meaning = self._numbers, f"|θ| × ∂/∂θ of E {label_of(self.quantities[q])}"
        if len(self.times) > 1 and time is None:
            error_lines(ax, [(names[i], self.times, value[i], error[i]) for i in shown], len(shown))
            ax.set(xlabel="time", ylabel=meaning)
        else:
            k = time_index(self.times, time)
            labels = [error_label(names[i], value[i, k], error[i, k]) for i in shown]
            bars, widths = (np.nan_to_num(drawable(own[shown, k])) for own in (value, error))
            ax.barh(range(len(shown)), bars, xerr=widths, tick_label=labels)
            ax.set(xlabel=f"{meaning} at t = {self.times[k]:g}")
            ax.invert_yaxis()
        some = f"the largest {len(shown)} of {len(names):,}" * (len(shown) < len(names))
        notes = f"{self.network.name:.50}", some, "not converged" * (not self.converged)
        ax.set_title(literal(", ".join(filter(None, notes))), fontsize=10)
        return ax
