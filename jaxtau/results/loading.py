"""Saved results, read back."""

import dataclasses
import json
from os import PathLike
from typing import Any

from jaxtau.errors import InputError
from jaxtau.files import as_path, naming
from jaxtau.model.network import Network
from jaxtau.model.text import from_toml, to_toml
from jaxtau.results import netcdf, stacks
from jaxtau.results.datasets import DATASET_VERSION, fields_of
from jaxtau.results.result import RESULTS, Result
from jaxtau.results.storage import LOCK_REMEDY, is_locking


def _network(text: str, given: Network | None) -> Network:
    if given is not None:
        if text not in (to_toml(given), to_toml(given, amounts=False)):
            raise InputError("network= is not the model that was run. Pass that one, or none.")
        return given
    try:
        return from_toml(text)
    except InputError:
        raise InputError(
            "Its model holds a JAX function, which no file can. Pass the model as network=."
        ) from None


def result_of(arrays: netcdf.Arrays, network: Network) -> Result:
    """The result whose dataset has some arrays."""
    kind = RESULTS[arrays.attrs["result"]]
    fields = fields_of(arrays, kind._entries, network)
    names = (field.name for field in dataclasses.fields(kind))  # type: ignore[arg-type]
    return kind(**{name: fields[name] for name in names if name in fields})


def _contents(file: netcdf.Reader, given: Network | None) -> Any:
    if (version := file.attrs["format_version"]) > DATASET_VERSION:
        raise InputError(
            f"format_version is {version}, and this release reads up to {DATASET_VERSION}. Upgrade "
            "jaxtau."
        )
    network = _network(file.attrs["model"], given)
    if "points" not in file.attrs:
        return result_of(file.read(None), network)
    points = json.loads(file.attrs["points"])
    if version >= stacks.STACKED_VERSION:
        each = stacks.unstacked(file.read(stacks.GROUP))
    else:
        each = (file.read(f"point_{k}") for k in range(len(points)))
    return [(point, result_of(own, network)) for point, own in zip(points, each, strict=True)]


def load_result(path: str | PathLike[str], *, network: Network | None = None) -> Any:
    """The result in a NetCDF file that `save` or the command line wrote.

    A sweep gives a list with a pair for each point: the swept values by name, and the result.
    `network` is needed only if the model holds JAX functions.
    """
    with naming(path):
        if not as_path(path).is_file():
            raise InputError("There is no such file. Check its path.")
        try:
            with netcdf.reading(as_path(path)) as file:
                return _contents(file, network)
        except InputError:
            raise
        except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
            if is_locking(error):
                raise InputError(f"HDF5 could not lock the file. {LOCK_REMEDY}") from None
            raise InputError(
                f"This is not a whole NetCDF result from jaxtau ({error!r:.80}). Only .nc files "
                "load back; read a CSV file with pandas."
            ) from None
