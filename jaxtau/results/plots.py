"""The pieces that figures are made of."""

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from jaxtau.arrays import AnyArray, Number
from jaxtau.errors import InputError, unknown_name
from jaxtau.results.histograms import Histograms
from jaxtau.results.lookup import time_index

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:  # Matplotlib is slow to import.
    Axes = object

Names: TypeAlias = Sequence[str] | str | None
Panels: TypeAlias = Axes | np.ndarray  # One pair of axes, or an array of them.

QUANTILES = (0.05, 0.25, 0.75, 0.95)  # The edges of the 90% and the 50% band.
MOST_NAMES = 10  # As many as there are colours.

_MOST_SHADES = 100  # Of one scale, for names that were asked for.
_LEGEND_ROWS = 14
_LONGEST_LABEL = 40  # Characters. A longer one would leave no room for the axes.
_LARGEST = 1e150  # Matplotlib squares and subtracts the limits of an axis.


def choose_kind(kind: str | None, time: float | None, usual: str, known: Sequence[str]) -> str:
    """The kind of plot asked for. Naming a time asks for a histogram."""
    kind = kind or (usual if time is None else "histogram")
    if not isinstance(kind, str) or kind not in known:
        raise unknown_name("kind of plot", kind, known)
    return kind


def literal(text: str) -> str:
    """Text that matplotlib will not read as mathematics."""
    return text.replace("$", r"\$")


def label_of(name: str) -> str:
    """A name as it labels a line or an axis. A long one loses its middle."""
    half = _LONGEST_LABEL // 2
    return literal(name if len(name) <= _LONGEST_LABEL else f"{name[:half]}…{name[1 - half :]}")


def drawable(values: ArrayLike) -> np.ndarray:
    """Some values, with NaN for those that no axis can reach."""
    values = np.asarray(values, float)
    return np.where(np.abs(values) < _LARGEST, values, np.nan)


def gap_note(values: ArrayLike) -> str:
    """What to add to the label of some values, if any cannot be drawn."""
    gaps = np.isnan(drawable(values))
    return f" ({'partly ' * (not gaps.all())}not finite)" if gaps.any() else ""


def alone(values: np.ndarray) -> np.ndarray:
    """Whether each value along the last axis has no neighbour that a line could join it to."""
    drawn = np.pad(~np.isnan(values), [(0, 0)] * (values.ndim - 1) + [(1, 1)])
    return drawn[..., 1:-1] & ~drawn[..., :-2] & ~drawn[..., 2:]


def legend(ax: Axes, handles: Iterable[Any], labels: Sequence[str], **style: Any) -> None:
    """A legend that keeps a label with a leading underscore, which matplotlib would hide."""
    if len(labels) > MOST_NAMES:
        style |= {"ncols": -(-len(labels) // _LEGEND_ROWS), "fontsize": 7}
    box = ax.legend(list(handles), ["name"] * len(labels), frameon=False, **style)
    box.set_in_layout(False)  # A wide one would squeeze the axes to nothing.
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set_text(label)


def first_of(shown: int, total: int) -> str:
    """What a plot says if it has room for only some of its lines."""
    return f"first {shown} of {total:,}" if shown < total else ""


def error_label(name: str, values: ArrayLike, errors: ArrayLike) -> str:
    """The label of some values with error bars, which says if either cannot be drawn."""
    return label_of(name) + (gap_note(values) or " (error unknown)" * bool(gap_note(errors)))


def error_lines(
    ax: Axes, lines: Sequence[tuple[str, ArrayLike, ArrayLike, ArrayLike]], total: int
) -> None:
    """Lines with error bars and a legend. Each is a label, its places, values and errors."""
    handles, labels = [], []
    for label, x, y, error in lines:
        handles.append(ax.errorbar(x, drawable(y), drawable(error), fmt="o-", ms=3, capsize=2))
        labels.append(error_label(label, y, error))
    legend(ax, handles, labels, title=first_of(len(lines), total) or None)


def given_axes(ax: object, count: int | None = 1) -> np.ndarray:
    """The argument `ax=`, as a flat array of so many axes, or of any number."""
    from matplotlib import axes

    found = np.ravel(np.array(ax, object))
    if not found.size or not all(isinstance(own, axes.Axes) for own in found):
        raise InputError(f"ax= must be matplotlib axes, not {ax!r:.80}.")
    if count not in (None, len(found)):
        raise InputError(f"This plot needs {count} in ax=, not {len(found)}. Or leave it out.")
    return found


def one_axes(ax: object) -> Axes:
    """The axes in the argument `ax=`, or new ones."""
    return new_axes() if ax is None else given_axes(ax)[0]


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
            names = names or result.names
            self.more, names = first_of(MOST_NAMES, len(names)), names[:MOST_NAMES]
        scope, known = result.network.scope, set(result.names)
        self.names = list(scope.families.expanded([names] if isinstance(names, str) else names))
        for name in self.names:
            if name not in known:
                raise scope.unknown("species or observable", name, result.names)
        self.more = self.more or first_of(_MOST_SHADES, len(self.names))
        self.names, self.ax = self.names[:_MOST_SHADES], one_axes(ax)
        self.handles: dict[str, Any] = {}
        self.notes: dict[str, str] = {}  # For the names whose values cannot all be drawn.
        self.endless = False  # Whether a course had the time inf, which is on no axis.
        self.warning = ""  # For the title.

    def _colour(self, name: str) -> Any:
        from matplotlib import colormaps

        k = self.names.index(name)
        return f"C{k}" if len(self.names) <= MOST_NAMES else colormaps["turbo"](k / len(self.names))

    def _course(self, name: str, times: ArrayLike, rows: ArrayLike) -> np.ndarray:
        """The part of some rows in time that can be drawn. The rest is noted."""
        finite = np.isfinite(times)
        if not finite.any():
            raise InputError("A stationary law has no course in time. Use kind='histogram'.")
        self.endless |= not finite.all()
        self.notes[name] = gap_note(np.asarray(rows)[..., finite])
        return np.where(finite, drawable(rows), np.nan)

    def lines(self, name: str, times: ArrayLike, rows: np.ndarray, **style: Any) -> None:
        """One line for each row."""
        from matplotlib.lines import Line2D

        rows, colour = self._course(name, times, rows), self._colour(name)
        alpha = max(0.25, len(rows) ** -0.4)
        self.ax.plot(times, rows.T, color=colour, alpha=alpha, lw=1, **style)
        if (dots := alone(rows)).any():
            places = np.broadcast_to(times, rows.shape)[dots]
            self.ax.plot(places, rows[dots], "o", color=colour, alpha=alpha, ms=4)
        self.handles[name] = Line2D([], [], color=colour)

    def points(self, name: str, times: ArrayLike, values: ArrayLike) -> None:
        """Measurements."""
        self.ax.plot(times, values, "o", color=self._colour(name), ms=4, mec="k", mew=0.5)

    def bands(self, name: str, times: ArrayLike, mean: ArrayLike, quantiles: AnyArray) -> None:
        """A mean inside the bands between `QUANTILES`."""
        mean, *edges = self._course(name, times, np.vstack([mean, quantiles]))
        times, colour = np.asarray(times), self._colour(name)
        for low, high in ((edges[0], edges[3]), (edges[1], edges[2])):
            self.ax.fill_between(times, low, high, color=colour, alpha=0.18, lw=0)
            if (bars := alone(high - low)).any():
                self.ax.vlines(times[bars], low[bars], high[bars], color=colour, alpha=0.18, lw=12)
        (self.handles[name],) = self.ax.plot(times, mean, color=colour)
        if (dots := alone(mean)).any():
            self.ax.plot(times[dots], mean[dots], "o", color=colour, ms=4)

    def sample_bands(self, name: str, times: ArrayLike, rows: AnyArray) -> None:
        """The bands of a sample of paths."""
        rows = drawable(rows)
        self.bands(name, times, rows.mean(0), np.quantile(rows, QUANTILES, axis=0))

    def histogram(
        self, name: str, counts: np.ndarray, edges: np.ndarray, total: float | None = None
    ) -> None:
        """A histogram as a density, in at most 64 bins.

        A `total` also counts the values that are in no bin, since they are not finite.
        """
        from matplotlib.patches import Patch

        total, colour = counts.sum() if total is None else total, self._colour(name)
        if not counts.sum() > 0 or gap_note(edges):
            self.handles[name] = Patch(color=colour, alpha=0.55)
            self.notes[name] = " (not finite)" if total else " (no values)"
            return
        if (lost := 1 - counts.sum() / total) > 0:
            self.notes[name] = f" ({100 * lost:.3g}% not finite)"
        merge = -(-len(counts) // 64)
        counts = np.add.reduceat(counts, np.arange(0, len(counts), merge))
        width = (edges[1] - edges[0]) * merge
        density = counts / (total * width)
        edges = edges[0] + width * np.arange(len(counts) + 1)
        self.handles[name] = self.ax.stairs(
            density, edges, fill=True, alpha=0.55, color=colour, lw=0.8
        )

    def sample_histogram(self, name: str, values: np.ndarray) -> None:
        """A histogram of a sample."""
        bins = int(np.clip(2 * np.sqrt(len(values)), 8, 64))
        counts, edges = Histograms.of(drawable(values)[None], bins).finish()
        self.histogram(name, np.trim_zeros(counts[0], "b"), edges[0], len(values))

    def marginal(self, name: str, values: np.ndarray, probabilities: np.ndarray) -> None:
        """A discrete law as a density, without its invisible tails."""
        finite = ~np.isnan(drawable(values))
        lost, values, masses = probabilities[~finite].sum(), values[finite], probabilities[finite]
        if not len(seen := values[masses > 1e-5 * masses.max(initial=0)]):
            return self.histogram(name, np.zeros(1), np.arange(2), lost)
        width = max(np.diff(seen).min(initial=np.ptp(seen) or 1), np.ptp(seen) / 10_000)
        width = max(width, 1e-9 * np.abs(seen).max())  # Or the edges would round to one number.
        edges = np.arange(seen[0] - width / 2, seen[-1] + width, width)
        counts = np.histogram(values, edges, weights=masses)[0]
        return self.histogram(name, counts, edges, counts.sum() + lost)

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
        note = "; ".join(filter(None, [note, "t = inf is left out" * self.endless, self.warning]))
        title = literal(f"{self.title:.50}: {note}" if self.title else note)
        self.ax.set_title(title, fontsize=10, wrap=True)
        labels = [label_of(name) + self.notes.get(name, "") for name in self.handles]
        legend(self.ax, self.handles.values(), labels, title=self.more or None)
        return self.ax


def plot_law(
    result: Any,
    note: str,
    histogram: Callable[[Figure, str, float | None], None],
    names: Names,
    kind: str | None,
    time: float | None,
    ax: Axes | None,
) -> Axes:
    """The bands of a result that has `mean` and `quantile`, or its `histogram` at one time."""
    usual = "histogram" if len(result.times) == 1 else "bands"
    kind = choose_kind(kind, time, usual, ("bands", "histogram"))
    k, figure = time_index(result.times, time), Figure(result, names, ax)
    for name in figure.names:
        if kind == "bands":
            figure.bands(name, result.times, result.mean[name], result.quantile(name, QUANTILES))
        else:
            histogram(figure, name, time)
    if kind == "bands":
        figure.stopped(result.times, result.stopped, result.stop)
    return figure.finish(kind, note, result.times[k])
