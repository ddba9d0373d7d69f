"""What a user gives for an indexed name, as an array in the order of its labels."""

import contextlib
import dataclasses
import itertools
import numbers
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from jaxtau.arrays import as_floats, is_traced
from jaxtau.errors import InputError
from jaxtau.expressions.nodes import Node
from jaxtau.files import as_path
from jaxtau.model.indexed.labels import Axis, named_axes
from jaxtau.model.indexed.matrices import file_array, pandas_array

_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")


@dataclasses.dataclass(frozen=True)
class FilePart:
    """A file, with the heading of its values or the name of its sheet."""

    path: Path
    column: str | None = None
    sheet: str | None = None

    def __fspath__(self) -> str:
        return str(self.path)


def is_file(value: object) -> bool:
    """Whether a value names a file. No expression ends as these do."""
    return isinstance(value, PathLike) or (
        isinstance(value, str) and value.lower().endswith(_SUFFIXES)
    )


def is_labelled(value: object) -> bool:
    """Whether a value says for itself which element each of its numbers belongs to."""
    return (
        is_file(value)
        or isinstance(value, Mapping)
        or hasattr(value, "iloc")
        or hasattr(value, "coords")
    )


def is_single(value: Any) -> bool:
    """Whether a value is one definition, which all the elements of a name can share."""
    if isinstance(value, str | Node) or callable(value):
        return not is_file(value)
    return not (is_labelled(value) or isinstance(value, list | tuple) or np.ndim(value))


def wanted_shape(axes: Sequence[Axis]) -> str:
    """How messages give a shape."""
    return f"{tuple(map(len, axes))}, for {' × '.join(axis.name for axis in axes)}"


def _nested(value: Any, axes: Sequence[Axis]) -> Any:
    """Lists in the order of the labels, from lists and from mappings by label."""
    if not axes or is_single(value):
        if not is_single(value):
            raise InputError(f"It holds {value!r:.80} where one value belongs.")
        return [_nested(value, axes[1:])] * len(axes[0]) if axes else value
    if isinstance(value, Mapping) and len(axes) > 1 and all(isinstance(k, tuple) for k in value):
        rows: dict[Any, dict[Any, Any]] = {}
        for (first, *rest), item in value.items():
            rows.setdefault(first, {})[rest[0] if len(rest) == 1 else tuple(rest)] = item
        value = rows
    if hasattr(value, "iloc"):
        return pandas_array(value, axes, "value", None).tolist()
    items = list(value.values() if isinstance(value, Mapping) else value)
    if isinstance(value, Mapping):
        items = [items[k] for k in axes[0].order(value)]
    elif len(items) != len(axes[0]) or (len(axes) > 1 and any(map(is_single, items))):
        raise InputError(f"It is not an array whose last axes have the shape {wanted_shape(axes)}.")
    return [_nested(item, axes[1:]) for item in items]


def _plain_numbers(value: object) -> np.ndarray | None:
    """The value, if it is an array of numbers with no labels anywhere in it."""
    if isinstance(value, list | tuple) and any(map(is_labelled, value)):
        return None
    with contextlib.suppress(TypeError, ValueError):
        if (array := np.asarray(value)).dtype.kind in "biuf":
            return array.astype(np.float64)
    return None


def as_array(value: Any, axes: Sequence[Axis], name: str, fill: float | None = None) -> np.ndarray:
    """An array of floats, or of definitions, from a list, a mapping, a labelled array or a file.

    `fill` is the value of what a long table leaves out, if it may.
    """
    shape = tuple(map(len, axes))
    if is_file(value):
        part = value if isinstance(value, FilePart) else FilePart(as_path(value))
        return file_array(part.path, part.sheet, axes, part.column or name, fill)
    if hasattr(value, "coords") and not value.coords:  # From xarray, with no labels.
        names = list(named_axes(axes))
        value = (value.transpose(*names) if set(names) == set(value.dims) else value).values
    if hasattr(value, "coords"):
        return pandas_array(
            value.to_pandas() if value.ndim < 3 else value.to_series(), axes, name, fill
        )
    if hasattr(value, "iloc"):
        return pandas_array(value, axes, name, fill)
    if is_traced(value):
        raise InputError(
            "It is traced by JAX. Give the network any value, and pass the traced one as "
            "parameters={...} or initial={...} when you run it."
        )
    if (plain := _plain_numbers(value)) is not None:
        if plain.shape != shape:
            raise InputError(f"It has the shape {plain.shape}, and must have {wanted_shape(axes)}.")
        return plain
    items = _nested(value, axes)
    for _ in shape[1:]:
        items = list(itertools.chain.from_iterable(items))
    if all(isinstance(item, numbers.Real) for item in items):
        return np.reshape(as_floats(items, name), shape)
    return np.fromiter(items, object, len(items)).reshape(shape)
