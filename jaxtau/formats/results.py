"""Saving results as NetCDF or CSV."""

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxtau.formats.files import as_path, writing
from jaxtau.results import Result

if TYPE_CHECKING:
    import xarray

SUFFIXES = (".nc", ".csv")
_CSV_ROWS = 2**18  # Written at a time, since a table repeats each path's values on every row.


def _as_text(name: Any) -> str:
    """A name that a spreadsheet will not run as a formula."""
    return f"'{name}" if str(name).lstrip().startswith(tuple("=+-@")) else str(name)


def _write_csv(dataset: "xarray.Dataset", path: Path) -> None:
    # One long table, over the dimensions of the first variable. Histograms do not fit in it.
    dimensions = next(iter(dataset.data_vars.values())).dims
    dataset = dataset.drop_dims(set(dataset.dims) - set(dimensions))
    first = dimensions[0]
    stride = max(1, _CSV_ROWS // next(iter(dataset.data_vars.values()))[0].size)
    with open(path, "w", encoding="utf-8", newline="") as file:
        for begin in range(0, dataset.sizes[first], stride):
            part = dataset.isel({first: slice(begin, begin + stride)})
            table = part.to_dataframe(dimensions).reset_index()
            table = table[[*(c for c in dataset.coords if c in table), *dataset.data_vars]]
            for label in dataset.coords:
                if dataset[label].dtype.kind in "UO":
                    table[label] = table[label].map(_as_text)
            marker = "format_version"
            table.insert(table.shape[1], marker, dataset.attrs[marker], allow_duplicates=True)
            header: Any = begin == 0 and list(map(_as_text, table.columns))
            table.to_csv(file, index=False, header=header, lineterminator="\n")


def save_result(result: Result, path: str | PathLike[str], overwrite: bool) -> None:
    """Write a result in the format that its suffix names."""
    with writing(as_path(path), SUFFIXES, overwrite) as partial:
        dataset = result.to_xarray()
        if partial.suffix == ".csv":
            _write_csv(dataset, partial)
        else:
            slashed = {n: str(n).replace("/", "∕") for n in dataset.data_vars if "/" in str(n)}
            dataset.rename(slashed).to_netcdf(partial, engine="h5netcdf")  # HDF5 reserves "/".
