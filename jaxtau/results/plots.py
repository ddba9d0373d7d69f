"""The pieces that figures are made of."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from jaxtau.arrays import AnyArray, Number
from jaxtau.errors import unknown_name
from jaxtau.results.histograms import Histograms
from jaxtau.results.lookup import time_index

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:  # Matplotlib is slow to import.
    Axes = object

Names: TypeAlias = Sequence[str] | str | None

QUANTILES = (0.05, 0.25, 0.75, 0.95)  # The edges of the 90% and the 50% band.
MOST_NAMES = 10  # As many as there are colours.

_MOST_SHADES = 100  # Of one scale, for names that were asked for.
_LEGEND_ROWS = 14


def choose_kind(kind: str | None, time: float | None, usual: str, known: Sequence[str]) -> str:
    """The kind of plot asked for. Naming a time asks for a histogram."""
    kind = kind or (usual if time is None else "histogram")
    if kind not in known:
        raise unknown_name("kind of plot", kind, known)
    return kind


def literal(text: str) -> str:
    """Text that matplotlib will not read as mathematics."""
    return text.replace("$", r"\$")


def new_axes() -> Axes:
    """Axes on a new figure."""
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(7, 4.2), layout="constrained")[1]


def new_panels(columns: int) -> np.ndarray:
    """A row of axes on a new figure."""
    from matplotlib import pyplot

    return pyplot.subplots(1, columns, figsize=(11, 3.6), layout="constrained")[1]


class Figure:
    """One pair of axes, with a colour for each name."""

    def __init__(self, result: Any, names: Names, ax: Axes | None) -> None:
        self.title, self.more = result.network.name, ""
        if names is None:
            names = [name for name in result.names if name in result.network.species]
            others = [name for name in result.names if name in result.network.observables]
            others = others or [n for n in result.names if n in result.network.scope.incidence]
            # A large network's observables say more than its first few species.
            names = others if not names or (len(names) > MOST_NAMES and others) else names
            if len(names) > MOST_NAMES:
                self.more = f"first {MOST_NAMES} of {len(names)}"
            names = names[:MOST_NAMES]
        scope, known = result.network.scope, set(result.names)
        self.names = list(scope.families.expanded([names] if isinstance(names, str) else names))
        for name in self.names:
            if name not in known:
                raise scope.unknown("species or observable", name, result.names)
        if len(self.names) > _MOST_SHADES:
            self.more = f"first {_MOST_SHADES} of {len(self.names)}"
            self.names = self.names[:_MOST_SHADES]
        self.ax = new_axes() if ax is None else ax
        self.handles: dict[str, Any] = {}

    def _colour(self, name: str) -> Any:
        from matplotlib import colormaps

        k = self.names.index(name)
        return f"C{k}" if len(self.names) <= MOST_NAMES else colormaps["turbo"](k / len(self.names))

    def lines(self, name: str, times: ArrayLike, rows: np.ndarray, **style: Any) -> None:
        """One line for each row."""
        from matplotlib.lines import Line2D

        alpha = max(0.25, len(rows) ** -0.4)
        drawn = self.ax.plot(times, rows.T, color=self._colour(name), alpha=alpha, lw=1, **style)
        self.handles[name] = Line2D([], [], color=drawn[0].get_color())

    def points(self, name: str, times: ArrayLike, values: ArrayLike) -> None:
        """Measurements."""
        self.ax.plot(times, values, "o", color=self._colour(name), ms=4, mec="k", mew=0.5)

    def bands(self, name: str, times: ArrayLike, mean: ArrayLike, quantiles: AnyArray) -> None:
        """A mean inside the bands between `QUANTILES`."""
        for low, high in ((0, 3), (1, 2)):
            self.ax.fill_between(
                times, quantiles[low], quantiles[high], color=self._colour(name), alpha=0.18, lw=0
            )
        (self.handles[name],) = self.ax.plot(times, mean, color=self._colour(name))

    def sample_bands(self, name: str, times: ArrayLike, rows: AnyArray) -> None:
        """The bands of a sample of paths."""
        self.bands(name, times, rows.mean(0), np.quantile(rows, QUANTILES, axis=0))

    def histogram(self, name: str, counts: np.ndarray, edges: np.ndarray) -> None:
        """A histogram as a density, in at most 64 bins."""
        merge = -(-len(counts) // 64)
        counts = np.add.reduceat(counts, np.arange(0, len(counts), merge))
        width = (edges[1] - edges[0]) * merge
        density = counts / (max(counts.sum(), 1e-300) * width)
        edges = edges[0] + width * np.arange(len(counts) + 1)
        colour = self._colour(name)
        self.handles[name] = self.ax.stairs(
            density, edges, fill=True, alpha=0.55, color=colour, lw=0.8
        )

    def sample_histogram(self, name: str, values: np.ndarray) -> None:
        """A histogram of a sample."""
        bins = int(np.clip(2 * np.sqrt(len(values)), 8, 64))
        counts, edges = Histograms.of(values[None], bins).finish()
        self.histogram(name, np.trim_zeros(counts[0], "b") if counts.any() else counts[0], edges[0])

    def marginal(self, name: str, values: np.ndarray, probabilities: np.ndarray) -> None:
        """A discrete law as a density, without its invisible tails."""
        seen = values[probabilities > 1e-5 * probabilities.max()]
        width = max(np.diff(seen).min(initial=np.ptp(seen) or 1), np.ptp(seen) / 10_000)
        edges = np.arange(seen[0] - width / 2, seen[-1] + width, width)
        self.histogram(name, np.histogram(values, edges, weights=probabilities)[0], edges)

    def stopped(self, times: ArrayLike, shares: ArrayLike, condition: str | None) -> None:
        """If there is a `stop=` condition, the share of paths that have met it, on its own axis."""
        if condition:
            right = self.ax.twinx()
            (self.handles["stopped (right axis)"],) = right.plot(times, shares, "k--", lw=1)
            right.set(ylabel=literal(f"share that has met {condition:.40}"), ylim=(0, None))

    def finish(self, kind: str, note: str, time: Number | None = None) -> Axes:
        """Label the axes, and return them."""
        if kind == "histogram":
            label = "stationary value" if time == np.inf else f"value at time {time:g}"
            self.ax.set(xlabel=label, ylabel="probability density")
        else:
            self.ax.set(xlabel="time", ylabel="count")
        if kind == "bands":
            note = f"mean, 50% and 90% bands; {note}"
        self.ax.set_title(literal(f"{self.title:.50}: {note}" if self.title else note), fontsize=10)
        labels = [literal(name) for name in self.handles]
        style: dict[str, Any] = {"title": self.more or None, "frameon": False}
        if len(labels) > MOST_NAMES:
            style |= {"ncols": -(-len(labels) // _LEGEND_ROWS), "fontsize": 7}
        self.ax.legend(self.handles.values(), labels, **style)
        return self.ax


def plot_law(
    result: Any,
    note: str,
    histogram: Callable[[Figure, str, float | None], None],
    names: Names,
    *,
    kind: str | None = None,
    time: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The bands of a result that has `mean` and `quantile`, or its `histogram` at one time."""
    usual = "histogram" if len(result.times) == 1 else "bands"
    kind = choose_kind(kind, time, usual, ("bands", "histogram"))
    figure = Figure(result, names, ax)
    for name in figure.names:
        if kind == "bands":
            figure.bands(name, result.times, result.mean[name], result.quantile(name, QUANTILES))
        else:
            histogram(figure, name, time)
    if kind == "bands":
        figure.stopped(result.times, result.stopped, result.stop)
    return figure.finish(kind, note, result.times[time_index(result.times, time)])
