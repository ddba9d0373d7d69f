"""Saving results as NetCDF or CSV, whole or piece by piece."""

import contextlib
import errno
import math
import os
import re
from collections.abc import Callable, Iterator
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from jaxtau.files import as_path, writing
from jaxtau.results import netcdf
from jaxtau.results.labelled import as_one_table

if TYPE_CHECKING:
    import xarray

SUFFIXES = (".nc", ".csv")
_CSV_ROWS = 2**18  # Written at a time, since a table repeats each path's values on every row.


def _as_text(name: object) -> str:
    """A name that a spreadsheet will not run as a formula."""
    return f"'{name}" if str(name).lstrip().startswith(tuple("=+-@")) else str(name)


def _write_csv(dataset: "xarray.Dataset", path: Path, more: bool) -> None:
    dataset, dimensions = as_one_table(dataset)  # Histograms do not fit in it.
    first = dimensions[0]
    stride = max(1, _CSV_ROWS // math.prod(dataset.sizes[own] for own in dimensions[1:]))
    with open(path, "a" if more else "w", encoding="utf-8", newline="") as file:
        for begin in range(0, dataset.sizes[first], stride):
            part = dataset.isel({first: slice(begin, begin + stride)})
            table = part.to_dataframe(dimensions).reset_index()
            labels = dict.fromkeys(c for c in (*dimensions, *dataset.coords) if c in dataset.coords)
            table = table[[*labels, *dataset.data_vars]]
            for label in dataset.coords:
                if dataset[label].dtype.kind in "UO":
                    table[label] = table[label].map(_as_text)
            marker = "format_version"
            table.insert(table.shape[1], marker, dataset.attrs[marker], allow_duplicates=True)
            header: list[str] | bool = (
                begin == 0 and not more and list(map(_as_text, table.columns))
            )
            table.to_csv(file, index=False, header=header, lineterminator="\n")


def is_locking(error: Exception) -> bool:
    """Whether HDF5 failed for want of a lock on its file."""
    return "unable to lock" in str(error).lower() or isinstance(error, BlockingIOError)


LOCK_REMEDY = (
    "Close any program that has it open. If the file system has no locks, as on some clusters, set "
    "HDF5_USE_FILE_LOCKING=FALSE."
)


@contextlib.contextmanager
def _hdf5_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError) as error:
        # HDF5 often gives the system's error number only in its text.
        named = re.search(r"errno = (\d+)", str(error))
        code = int(named[1]) if named else getattr(error, "errno", None)
        reason = os.strerror(code) if code else f"{error!s:.200}"
        if code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            remedy = "Free some disk space, and try again."
        elif is_locking(error):
            reason, remedy = f"HDF5 could not lock the file: {reason}", LOCK_REMEDY
        else:
            remedy = "Check that folder and its file system, and try again."
        raise OSError(f"Cannot write in {path.parent.absolute()} ({reason}). {remedy}") from None


def write_dataset(dataset: "xarray.Dataset", path: Path, part: netcdf.Part | None = None) -> None:
    """Write a dataset, or the next `part` of one, in the format that the suffix names."""
    if path.suffix == ".csv":
        _write_csv(dataset, path, bool(part and part.begin))
    else:
        write_netcdf(netcdf.Arrays.of(dataset), path, part)


def write_netcdf(
    arrays: netcdf.Arrays, path: Path, part: netcdf.Part | None = None, group: str = "/"
) -> None:
    """`netcdf.write`, with errors that name their cause."""
    with _hdf5_errors(path):
        netcdf.write(arrays, path, part, group)


def save_dataset(
    make: Callable[[], "xarray.Dataset"], path: str | PathLike[str], overwrite: bool
) -> None:
    """Write a dataset in the format that the suffix names. It is made once the path is checked."""
    with writing(as_path(path), SUFFIXES, overwrite) as partial:
        write_dataset(make(), partial)
