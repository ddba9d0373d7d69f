"""What every result can do. The modules that do it are heavy, so they are imported on use."""

from os import PathLike
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import xarray


class Result:
    """A result that can be plotted, converted and saved."""

    def to_xarray(self) -> "xarray.Dataset":
        """The result as a labelled dataset, with the model, method and seed as attributes."""
        from jaxtau.formats.datasets import to_dataset

        return to_dataset(self)

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write NetCDF (`.nc`) or CSV (`.csv`). An existing file is kept unless `overwrite`."""
        from jaxtau.formats.results import save_result

        save_result(self, path, overwrite)

    def plot(self, names: Any = None, **options: Any) -> Any:
        """Draw some species or observables, and return the matplotlib axes.

        Args:
            names: one name or several; by default, the first ten.
            kind: for paths and summaries, "paths", "bands" (quantiles) or "histogram".
            time: the output time of a histogram; by default, the last.
            ax: axes to draw on.
        """
        from jaxtau.plot import plot

        return plot(self, names, **options)
