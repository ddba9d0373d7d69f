"""What every result can do. The modules that do it are heavy, so they are imported on use."""

from os import PathLike
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxtau.errors import InputError, unknown_name

if TYPE_CHECKING:
    import xarray


class ByName(dict[str, Any]):
    """Values by the name of a species or observable. A misspelt name gets a suggestion."""

    def __missing__(self, name: str) -> Any:
        raise unknown_name("name", name, self)


def _flatten(values: ByName) -> tuple[Any, Any]:
    return list(values.values()), tuple(values)


def _unflatten(names: Any, values: Any) -> ByName:
    return ByName(zip(names, values, strict=True))


jax.tree_util.register_pytree_node(ByName, _flatten, _unflatten)


def time_index(times: Any, time: float | None) -> int:
    """Where `time` is among the output times; by default, last."""
    if time is None:
        return len(times) - 1
    k = int(np.abs(np.asarray(times) - time).argmin())
    if not np.isclose(times[k], time, rtol=1e-6, atol=1e-12):
        raise InputError(f"{time:g} is not an output time. The nearest is {times[k]:g}.")
    return k


class Displayed:
    """Something that a notebook shows as tables."""

    def _repr_html_(self) -> str:
        from jaxtau.results.reports import as_html, view

        return as_html(view(self))


class Result(Displayed):
    """A result that can be plotted, converted and saved."""

    def to_xarray(self) -> "xarray.Dataset":
        """The result as a labelled dataset, with the model, method and seed as attributes."""
        from jaxtau.results.datasets import to_dataset

        return to_dataset(self)

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write NetCDF (`.nc`) or CSV (`.csv`). An existing file is kept unless `overwrite`."""
        from jaxtau.results.storage import save_result

        save_result(self, path, overwrite)

    def plot(self, names: Any = None, **options: Any) -> Any:
        """Draw some species or observables, and return the matplotlib axes.

        Args:
            names: one name or several; by default, the first ten.
            kind: for paths and summaries, "paths", "bands" (quantiles) or "histogram". For an
                estimate, "levels" or "values". For a fit, "fit" or "history".
            time: the output time of a histogram; by default, the last.
            ax: axes to draw on.
        """
        from jaxtau.plot import plot

        return plot(self, names, **options)
