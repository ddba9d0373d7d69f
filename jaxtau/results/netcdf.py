"""NetCDF-4 files: the names that they allow, and writing in a time that is linear in the variables.

HDF5 keeps with each dimension a list of the variables that use it. The libraries that write NetCDF
rewrite that list for each new variable, so 1,000 species take them 8 s, and 10,000 minutes. Here it
is written once, with h5py, as "NetCDF-4 File Format" in the NetCDF User's Guide lays it out.
"""

import contextlib
import itertools
import json
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxtau.memory import require_memory

if TYPE_CHECKING:
    import h5py
    import xarray

RENAMED_VERSION = 5  # The format version that lets a file change more of a name than its slashes.

_TRUE_NAMES = "true_names"  # The attribute that maps each changed name back, as JSON.
_SLASH = "∕"  # For "/", which HDF5 reserves. A file without `_TRUE_NAMES` may have it too.
_NAME_BYTES = 255  # NetCDF's limit is 256, at which its library misreads a name.
_SUFFIX_BYTES = 8  # Left free in a name that is cut short, for a number that makes it distinct.
_RESERVED = re.compile("_nc4_non_coord_|^__values__$")  # The readers give these a meaning.
_DIMENSION_ID = "_Netcdf4Dimid"
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable."


class Array(NamedTuple):
    """One variable of a dataset."""

    dimensions: tuple[str, ...]
    values: np.ndarray
    attrs: dict[str, Any]


class Arrays(NamedTuple):
    """What an xarray dataset holds, without the indexes that make one slow to build.

    Attributes:
        coordinates: the names of the `variables` that label the others.
    """

    variables: dict[str, Array]
    coordinates: tuple[str, ...]
    attrs: dict[str, Any]

    @classmethod
    def of(cls, dataset: "xarray.Dataset") -> "Arrays":
        """Those of a dataset."""
        variables = {}
        for name, variable in dataset.variables.items():
            values = variable.values
            values = values.astype(str) if values.dtype == object else values
            variables[str(name)] = Array(tuple(map(str, variable.dims)), values, variable.attrs)
        return cls(variables, tuple(map(str, dataset.coords)), dict(dataset.attrs))

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each dimension."""
        return {
            dimension: size
            for array in self.variables.values()
            for dimension, size in zip(array.dimensions, array.values.shape, strict=True)
        }


def _allowed(name: str) -> str:
    """A name as NetCDF's library takes it, which is the name itself wherever it can be."""
    text = unicodedata.normalize("NFC", name.encode(errors="replace").decode())
    text = re.sub(r"[\x00-\x1f\x7f]| \Z", "_", text.replace("/", _SLASH))
    text = _RESERVED.sub(lambda found: found[0].upper(), text)
    if not re.match(r"\w|[^\x00-\x7f]", text):
        text = f"_{text}"
    if len(text.encode()) > _NAME_BYTES:
        text = text.encode()[: _NAME_BYTES - _SUFFIX_BYTES].decode(errors="ignore") + "_"
    return text


def stored_names(names: Iterable[str]) -> dict[str, str]:
    """A distinct name in the file for each."""
    stored = {name: _allowed(name) for name in names}
    taken, serials = {name for name in stored if stored[name] == name}, itertools.count(2)
    for name, allowed in stored.items():
        if allowed != name:
            while stored[name] in taken:
                stem = allowed.encode()[: _NAME_BYTES - _SUFFIX_BYTES].decode(errors="ignore")
                stored[name] = f"{stem}_{next(serials)}"
            taken.add(stored[name])
    return stored


def _as_stored(values: np.ndarray) -> np.ndarray:
    import h5py

    if values.dtype.kind in "UO":
        return values.astype(h5py.string_dtype())
    return values.astype(np.int8) if values.dtype == bool else values


def _set_attributes(target: "h5py.HLObject", attributes: Mapping[str, Any]) -> None:
    for key, value in attributes.items():
        if isinstance(value, str):  # HDF5's text is UTF-8, and ends at a null.
            target.attrs[key] = value.encode(errors="replace").decode().replace("\0", " ")
        else:
            target.attrs[key] = np.atleast_1d(value)


def _create(group: "h5py.Group", name: str, shape: tuple[int, ...], dtype: Any) -> "h5py.Dataset":
    # In NetCDF, a dimension with no length must be one that can grow.
    most = tuple(size or None for size in shape) if 0 in shape else None
    fill = np.nan if np.dtype(dtype).kind == "f" else None
    return group.create_dataset(name, shape, dtype, maxshape=most, fillvalue=fill, track_order=True)


class Part(NamedTuple):
    """Where a part of a dataset begins along a dimension, which is first wherever it is used.

    Attributes:
        length: that of the whole dataset.
    """

    along: str
    begin: int
    length: int


def write(arrays: Arrays, path: Path, part: Part | None = None, group: str = "/") -> None:
    """Write a new file, or add a group to one. Of several parts, the first lays out the whole."""
    import h5py

    sizes = arrays.sizes | ({part.along: part.length} if part else {})
    stored = stored_names([*sizes, *arrays.variables])
    if part and part.begin:
        with h5py.File(path, "r+") as file:
            for name, array in arrays.variables.items():
                if part.along in array.dimensions and array.values.size:
                    rows = slice(part.begin, part.begin + len(array.values))
                    file[group][stored[name]][rows] = _as_stored(array.values)
        return
    with h5py.File(path, "w" if group == "/" else "r+", track_order=True) as file:
        # NetCDF numbers the dimensions of all groups together.
        first = sum(_DIMENSION_ID in item.attrs for item in file.values())
        ids = {dimension: k for k, dimension in enumerate(sizes, first)}
        target = file if group == "/" else file.create_group(group, track_order=True)
        _define(target, arrays, sizes, stored, ids)
        _set_attributes(target, arrays.attrs | _naming(stored, arrays.attrs))


def _define(
    group: "h5py.Group",
    arrays: Arrays,
    sizes: Mapping[str, int],
    stored: Mapping[str, str],
    ids: Mapping[str, int],
) -> None:
    """Make dimensions of some sizes, and variables on them that begin with `arrays`."""
    variables = arrays.variables
    auxiliary = {c: set(variables[c].dimensions) for c in arrays.coordinates if c not in sizes}
    for name, array in variables.items():
        values, shape = _as_stored(array.values), tuple(sizes[d] for d in array.dimensions)
        variable = _create(group, stored[name], shape, values.dtype)
        if values.size:
            variable[tuple(map(slice, values.shape))] = values
        notes = dict(array.attrs)
        if values.dtype.kind == "f":
            notes["_FillValue"] = values.dtype.type(np.nan)
        if array.values.dtype == bool:
            notes["dtype"] = "bool"  # As xarray marks it.
        if stored[name] != name:
            notes["long_name"] = name
        beside = [stored[c] for c, used in auxiliary.items() if used.issubset(array.dimensions)]
        if beside and name not in arrays.coordinates:
            notes["coordinates"] = " ".join(beside)
        if shape:
            notes["_Netcdf4Coordinates"] = np.array([ids[d] for d in array.dimensions], np.int32)
        _set_attributes(variable, notes)
    for dimension, size in sizes.items():
        if dimension in variables:
            group[stored[dimension]].make_scale(stored[dimension])
        else:
            bare = _create(group, stored[dimension], (size,), ">f4")
            bare.make_scale(f"{_BARE_DIMENSION}{size:10}")
        group[stored[dimension]].attrs[_DIMENSION_ID] = np.int32(ids[dimension])
    uses = {name: array.dimensions for name, array in variables.items() if name not in sizes}
    _attach(group, {stored[name]: [stored[d] for d in used] for name, used in uses.items() if used})


def _attach(group: "h5py.Group", uses: Mapping[str, list[str]]) -> None:
    """Link variables and their dimensions both ways, as HDF5's `attach_scale` does one by one."""
    import h5py

    links = {name: group[name].ref for name in set(itertools.chain(*uses.values()))}
    users: dict[str, list[tuple[h5py.Reference, int]]] = {name: [] for name in links}
    for name, dimensions in uses.items():
        variable, listed = group[name], np.empty(len(dimensions), h5py.vlen_dtype(h5py.ref_dtype))
        for axis, dimension in enumerate(dimensions):
            listed[axis] = np.array([links[dimension]], h5py.ref_dtype)
            users[dimension].append((variable.ref, axis))
        variable.attrs["DIMENSION_LIST"] = listed
    row = np.dtype([("dataset", h5py.ref_dtype), ("dimension", np.int32)], align=True)
    for dimension, rows in users.items():
        group[dimension].attrs["REFERENCE_LIST"] = np.array(rows, row)


def _naming(stored: Mapping[str, str], attributes: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes that give the true names back, if any was changed."""
    changed = {new: name for name, new in stored.items() if new != name}
    notes: dict[str, Any] = {_TRUE_NAMES: json.dumps(changed)} if changed else {}
    if any(new != name.replace("/", _SLASH) for new, name in changed.items()):
        notes["format_version"] = max(attributes.get("format_version", 1), RENAMED_VERSION)
    return notes


class Reader(NamedTuple):
    """An open file: its attributes, and a function that reads a group, or the root for None."""

    attrs: Mapping[str, Any]
    read: Callable[[str | None], Arrays]


@contextlib.contextmanager
def reading(path: Path) -> Iterator[Reader]:
    """A file, whose variables come by their true names."""
    import h5netcdf
    import xarray

    def read(group: str | None) -> Arrays:
        dataset = xarray.open_dataset(xarray.backends.H5NetCDFStore(file, group, mode="r"))
        remedy = "Read it in parts with xarray.open_dataset."
        require_memory(2 * dataset.nbytes, "This result", remedy)
        variables, coordinates, attrs = Arrays.of(dataset)
        true = json.loads(attrs.pop(_TRUE_NAMES, "{}"))
        slashed = {} if true else {name.replace(_SLASH, "/"): v for name, v in variables.items()}
        renamed = {true.get(name, name): array for name, array in variables.items()}
        return Arrays(slashed | renamed, tuple(true.get(c, c) for c in coordinates), attrs)

    with h5netcdf.File(path, "r", decode_vlen_strings=True) as file:
        yield Reader(file.attrs, read)
