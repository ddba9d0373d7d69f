"""Saved results, read back."""

import dataclasses
import json
from os import PathLike
from typing import TYPE_CHECKING, Any

from jaxtau.errors import InputError
from jaxtau.files import as_path, naming
from jaxtau.memory import require_memory
from jaxtau.model.network import Network
from jaxtau.model.text import from_toml, to_toml
from jaxtau.results.datasets import DATASET_VERSION, fields_of
from jaxtau.results.result import RESULTS, Result
from jaxtau.results.storage import LOCK_REMEDY, is_locking

if TYPE_CHECKING:
    from xarray import Dataset


def _network(text: str, given: Network | None) -> Network:
    if given is not None:
        if to_toml(given) != text:
            raise InputError("network= is not the model that was run. Pass that one, or none.")
        return given
    try:
        return from_toml(text)
    except InputError:
        raise InputError(
            "Its model holds a JAX function, which no file can. Pass the model as network=."
        ) from None


def _result(dataset: "Dataset", given: Network | None) -> Result:
    require_memory(2 * dataset.nbytes, "This result", "Read it in parts with xarray.open_dataset.")
    kind = RESULTS[dataset.attrs["result"]]
    fields = fields_of(dataset, kind._entries, _network(dataset.attrs["model"], given))
    names = (field.name for field in dataclasses.fields(kind))  # type: ignore[arg-type]
    return kind(**{name: fields[name] for name in names if name in fields})


def load_result(path: str | PathLike[str], *, network: Network | None = None) -> Any:
    """The result in a NetCDF file that `save` or the command line wrote.

    A sweep gives a list with a pair for each point: the swept values by name, and the result.
    `network` is needed only if the model holds JAX functions.
    """
    import xarray

    with naming(path):
        if not as_path(path).is_file():
            raise InputError("There is no such file. Check its path.")
        try:
            with xarray.open_dataset(as_path(path), engine="h5netcdf") as dataset:
                if (version := dataset.attrs["format_version"]) > DATASET_VERSION:
                    raise InputError(
                        f"format_version is {version}, and this release reads up to "
                        f"{DATASET_VERSION}. Upgrade jaxtau."
                    )
                if "points" not in dataset.attrs:
                    return _result(dataset, network)
                points = json.loads(dataset.attrs["points"])
            found = []
            for k, point in enumerate(points):
                with xarray.open_dataset(
                    as_path(path), engine="h5netcdf", group=f"point_{k}"
                ) as part:
                    found.append((point, _result(part, network)))
            return found
        except InputError:
            raise
        except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
            if is_locking(error):
                raise InputError(f"HDF5 could not lock the file. {LOCK_REMEDY}") from None
            raise InputError(
                f"This is not a whole NetCDF result from jaxtau ({error!r:.80}). Only .nc files "
                "load back; read a CSV file with pandas."
            ) from None
