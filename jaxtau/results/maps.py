"""Names on a grid, drawn as maps and as animations."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxtau.arrays import number_between
from jaxtau.errors import InputError
from jaxtau.expressions.subscripts import subscripted
from jaxtau.model.indexed.families import Family, Reference
from jaxtau.model.indexed.spaces import Grid
from jaxtau.results.lookup import time_index
from jaxtau.results.plots import (
    Axes,
    Names,
    Panels,
    drawable,
    gap_note,
    given_axes,
    label_of,
    literal,
)

_MOST_PANELS = 4  # Side by side, by default.
_MOST_FRAMES = 200  # A notebook refuses to embed many more.
_PANEL = 4.4, 3.9  # Inches.


def _is_on_a_grid(found: Reference | None) -> bool:
    return bool(found and len(found.indices) == 1 and isinstance(found.indices[0][1].given, Grid))


def names_on_grids(result: Any, names: Names) -> list[str]:
    """Those asked for, if each has a grid as its one dimension. By default, the first few such."""
    families = result.network.scope.families
    if not families.by_name:
        return []
    if names is not None:
        listed = [names] if isinstance(names, str) else list(names)
        return listed if all(_is_on_a_grid(families.select(name)) for name in listed) else []

    def maps_of(family: Family) -> Iterator[str]:
        parts = (
            [own.name] if isinstance(own.given, Grid) else own.subscripts
            for own in family.dimensions
        )
        for subscripts in itertools.islice(itertools.product(*parts), _MOST_PANELS):
            yield family.name if len(subscripts) == 1 else subscripted(family.name, subscripts)

    whole = (own.family for own in families.grouped(result.names).values() if own)
    found = (name for family in whole for name in maps_of(family))
    return [name for name in found if _is_on_a_grid(families.select(name))][:_MOST_PANELS]


class _Panel:
    """One name. A grid of three axes is summed along the last."""

    def __init__(self, result: Any, name: str, path: int) -> None:
        course, self.note = result._course(name, path)
        self.name, self.times = name, np.asarray(result.times)
        self.axes = [axis.name for axis in result.network.scope.families.select(name).axes]
        self.course, self.name = drawable(course), label_of(name)
        if len(self.axes) > 2:
            self.name += literal(f", summed over {self.axes[2]}")
            self.course = self.course.sum(-1)

    def history(self, ax: Axes) -> None:
        """A row of cells, against time."""
        cells = np.arange(self.course.shape[1])
        mesh = ax.pcolormesh(cells, self.times, self.course, shading="nearest")
        ax.set(xlabel=self.axes[0], ylabel="time", title=self.name + gap_note(self.course))
        ax.figure.colorbar(mesh, ax=ax)

    def draw(self, ax: Axes, shown: np.ndarray) -> Callable[[int], object]:
        """Draw the first of some times, on a scale for them all. Gives a way to show another."""
        values = self.course[shown]
        low, high = (float(f(values[np.isfinite(values)], initial=0)) for f in (np.min, np.max))
        ax.set(xlabel=self.axes[0], title=self.name + gap_note(values))
        if len(self.axes) == 1:
            (line,) = ax.plot(values[0], drawstyle="steps-mid")
            ax.set(ylabel="count", ylim=(low, 1.05 * high or 1))
            return lambda k: line.set_ydata(self.course[k])
        image = ax.imshow(values[0].T, origin="lower", vmin=low, vmax=high, interpolation="nearest")
        ax.set(ylabel=self.axes[1])
        ax.figure.colorbar(image, ax=ax)
        return lambda k: image.set_data(self.course[k].T)


def _panels(
    result: Any, names: Names, path: int, ax: Panels | None
) -> tuple[list[_Panel], np.ndarray]:
    from matplotlib import pyplot

    if not (found := names_on_grids(result, names)):
        raise InputError(
            "A map is of names whose one dimension is a jaxtau.Grid, in a result that has their "
            "course. Pick a label for any other dimension, as in 'A[young, cell]'."
        )
    panels = [_Panel(result, name, path) for name in found]
    if ax is None:
        size = _PANEL[0] * len(panels), _PANEL[1]
        ax = pyplot.subplots(1, len(panels), figsize=size, layout="constrained")[1]
    if len(axes := given_axes(ax, None)) < len(panels) and names is not None:
        raise InputError(f"ax= must hold {len(panels)} axes: one for each name.")
    return panels[: len(axes)], axes[: len(panels)]


def _title(result: Any, panel: _Panel, k: int | None) -> str:
    text = panel.note if k is None else f"{panel.note} at time {panel.times[k]:g}"
    return literal(f"{result.network.name:.50}: {text}" if result.network.name else text)


def plot_maps(
    result: Any, names: Names, *, time: float | None = None, path: int = 0, ax: Panels | None = None
) -> Panels:
    """A map of each name at one time; or for a row of cells, of its whole course."""
    k = time_index(result.times, time)
    panels, axes = _panels(result, names, path, ax)
    whole = time is None and k > 0 and np.isfinite(result.times[-1])
    whole = whole and all(len(own.axes) == 1 for own in panels)
    for panel, own in zip(panels, axes, strict=True):
        if whole:
            panel.history(own)
        else:
            panel.draw(own, np.array([k]))
    if ax is None:
        axes[0].figure.suptitle(_title(result, panels[0], None if whole else k), fontsize=10)
    return axes[0] if len(axes) == 1 else axes


def animate_maps(result: Any, names: Names, path: int, interval: float) -> Any:
    """A frame for each time or, of many, for an even choice of them."""
    from matplotlib import animation, pyplot

    class Playing(animation.FuncAnimation):
        def _repr_html_(self) -> str:
            return self.to_jshtml()

    interval = number_between(interval, "interval")
    panels, axes = _panels(result, names, path, None)
    count, figure = len(result.times), axes[0].figure
    shown = np.linspace(0, count - 1, min(count, _MOST_FRAMES)).round().astype(int)
    updates = [panel.draw(own, shown) for panel, own in zip(panels, axes, strict=True)]

    def show(k: int) -> list[Any]:
        figure.suptitle(_title(result, panels[0], k), fontsize=10)
        return [update(k) for update in updates]

    film = Playing(figure, show, shown.tolist(), interval=interval)
    figure.set_dpi(72)
    figure.canvas.draw()
    figure.set_layout_engine("none")  # Laying out each frame afresh is slow, and makes them shake.
    pyplot.close(figure)  # Or a notebook would show a still beside it.
    return film
