"""What every result can do, given what it declares."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterable, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from jaxtau.arrays import AnyArray, is_traced
from jaxtau.errors import InputError, unknown_name
from jaxtau.model.network import Network
from jaxtau.results.datasets import to_dataset
from jaxtau.results.entries import Entry
from jaxtau.results.lookup import ByName, columns_named
from jaxtau.results.maps import animate_maps, names_on_grids, plot_maps
from jaxtau.results.plots import Names
from jaxtau.results.reports import Report, as_html
from jaxtau.results.storage import save_dataset

if TYPE_CHECKING:
    import xarray

Kind = TypeVar("Kind", bound="type[Result]")

Drawn = TypeVar("Drawn")

RESULTS: dict[str, "type[Result]"] = {}  # By the name that a saved file holds.


class Displayed:
    """Something that the command prints, and that a notebook shows, as tables."""

    def _report(self) -> Report:
        return [repr(self)]

    def _repr_html_(self) -> str:
        return as_html(self._report())


class Result(Displayed):
    """A result that can be plotted, converted and saved.

    A kind of result is a subclass under `declare_result`, with `_entries`, `_report` and `_plot`.
    It has the fields `network`, `start` and `_values`, and any of `method`, `seed` and `stop`.
    Those are saved without an entry.
    """

    network: Network
    _entries: ClassVar[tuple[Entry, ...]]  # Its labelled data. The first variable shapes the CSV.
    _bulky: ClassVar[tuple[str, ...]] = ()  # The fields that its JSON form leaves out.
    # The variables and attributes that a sweep stacks, beginning with a value and its error.
    _headlines: ClassVar[tuple[str, ...]] = ()
    _plot: ClassVar[Callable[..., Any]]

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, ByName):
                value.within(self.network.scope.families)

    @functools.cached_property
    def _places(self) -> dict[str, int]:
        """Where each of its `species` is, if it has them."""
        return {name: i for i, name in enumerate(self.species)}  # type: ignore[attr-defined]

    def _held(self, name: str, states: AnyArray, read: Callable[[str], PyTree]) -> PyTree:
        """What is stored for a name in `_series` or `states`, or `read` for a family; or None."""
        scope, series = self.network.scope, self._series  # type: ignore[attr-defined]
        if name in series:
            return series[name]
        found = columns_named(name, scope.families, self._places, states)
        return (
            scope.families.gathered(name, read)
            if found is None and name not in scope.names
            else found
        )

    def _summarised(self) -> dict[str, object]:
        """The fields of its JSON form."""
        names = (field.name for field in dataclasses.fields(self))  # type: ignore[arg-type]
        left_out = ("network", *self._bulky)
        return {n: getattr(self, n) for n in names if n[0] != "_" and n not in left_out}

    def _headline(self, dataset: Callable[[], "xarray.Dataset"]) -> "xarray.Dataset":
        """The part of its dataset that has one shape at every point of a sweep."""
        whole = dataset()
        flags = {key: whole.attrs[key] for key in self._headlines if key in whole.attrs}
        return whole[[key for key in self._headlines if key not in flags]].assign(flags)

    def to_xarray(self) -> "xarray.Dataset":
        """The result as a labelled dataset, with the model, method and seed as attributes."""
        return to_dataset(self, self._entries)

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write NetCDF (`.nc`) or CSV (`.csv`). An existing file is kept unless `overwrite`."""
        save_dataset(self.to_xarray, path, overwrite)

    def plot(self, names: Sequence[str] | str | None = None, **options: Any) -> Any:
        """Draw the result, and return the matplotlib axes: an array of them if there are panels.

        Args:
            names: the quantity of an estimate or a sensitivity; or some of a fit's columns.
            kind: for an estimate, "values" or "levels". For a fit, "fit", "histogram" or
                "history". For a posterior, "pairs" or "trace".
            time: which of several times to show.
            series: which path of a fit's data to show.
            ax: axes to draw on.
        """
        return self._drawn(self._plot, self._plotted_names(names), options)

    def _plotted_names(self, names: object) -> list[str] | str | None:
        """The argument `names`, once it is clear that there is one result to draw."""
        if is_traced(self):
            raise InputError("A result has no values under jit. Return it, and plot it outside.")
        if np.ndim(self.start):  # type: ignore[attr-defined]
            raise InputError(
                "This holds a result for each element of a vmap. Plot one of them, as with "
                "jax.tree.map(lambda x: x[0], result).plot()."
            )
        if names is None or isinstance(names, str):
            return names
        listed = list(names) if isinstance(names, Iterable) else []
        if not listed or not all(isinstance(name, str) for name in listed):
            raise InputError(f"names must be a name or a list of names, not {names!r:.80}.")
        return listed

    def _drawn(self, draw: Callable[..., Drawn], names: Names, options: dict[str, Any]) -> Drawn:
        """What `draw` gives, if it takes the options."""
        taken = list(inspect.signature(draw).parameters)[1:]
        for option in options.keys() - taken:
            raise unknown_name("option", option, taken, f"this plot of a {type(self).__name__}")
        with np.errstate(all="ignore"):  # What is not finite is said in the figure.
            return draw(names, **options)


class TimeCourse(Result):
    """A result that follows counts through time, so that those on a grid can be drawn as maps."""

    # A name's (times, *grid) values on some path, and what they are.
    _course: ClassVar[Callable[..., tuple[AnyArray, str]]]

    def plot(self, names: Sequence[str] | str | None = None, **options: Any) -> Any:
        """Draw some species or observables against time, and return the matplotlib axes.

        Args:
            names: one name or several; by default, the first ten.
            kind: for a run, a summary or a distribution, "bands" (quantiles) or "histogram"; for
                a run, also "paths". Names on a grid are drawn as a "map".
            time: the output time of a histogram or a map; by default, the last.
            path: which path a map shows; by default, the first.
            ax: axes to draw on.
        """
        names, kind = self._plotted_names(names), options.get("kind")
        if kind == "map" or (kind is None and names_on_grids(self, names)):
            options.pop("kind", None)
            return self._drawn(functools.partial(plot_maps, self), names, options)
        return self._drawn(self._plot, names, options)

    def animate(
        self, names: Sequence[str] | str | None = None, *, path: int = 0, interval: float = 100
    ) -> Any:
        """The maps of `plot` as a matplotlib animation, with `interval` milliseconds a frame.

        A notebook plays it, and its `save("film.gif")` writes it.
        """
        return animate_maps(self, self._plotted_names(names), path, interval)


def declare_result(*static: str) -> Callable[[Kind], Kind]:
    """Let `load_result` find a dataclass, and make it a pytree with some `static` fields."""

    def register(kind: Kind) -> Kind:
        fixed = ["network", *static]
        names = [field.name for field in dataclasses.fields(kind)]  # type: ignore[arg-type]
        jax.tree_util.register_dataclass(kind, [n for n in names if n not in fixed], fixed)
        RESULTS.setdefault(kind.__name__, kind)
        return kind

    return register
