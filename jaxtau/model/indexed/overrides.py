"""The values that a user gives for indexed names, element by element."""

import contextlib
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxtau.arrays import as_floats, is_traced
from jaxtau.errors import InputError
from jaxtau.files import naming
from jaxtau.model.indexed.arrays import as_array, is_labelled, wanted_shape
from jaxtau.model.indexed.families import Families, Reference
from jaxtau.model.table import Table


def most_specific_last(targets: Mapping[str, Reference | None]) -> list[str]:
    """Some keys, in an order in which an element's value replaces its family's."""
    return sorted(targets, key=lambda key: -len(own.indices) if (own := targets[key]) else 0)


def _unflattened(value: Any, target: Reference, lead: tuple[int, ...] = ()) -> Any:
    """An array that has one axis for a whole grid, with the grid's own axes instead."""
    sizes = tuple(dimension.size for _, dimension in target.indices)
    flat = sizes != target.shape and np.shape(value) == (*lead, *sizes)
    return value.reshape(*lead, *target.shape) if flat else value


def element_array(value: object, target: Reference) -> np.ndarray:
    """`as_array`, for the elements that a key picks."""
    if not target.shape:
        raise InputError(f"It must be one value, not {value!r:.80}.")
    if not is_labelled(value) and not is_traced(value):
        with contextlib.suppress(InputError):
            numbers = as_floats(value, "")
            value = _unflattened(numbers, target) if numbers.ndim < len(target.shape) else value
    return as_array(value, target.axes, target.family.name)


def _elements(target: Reference, value: Any, what: str, paths: int | None) -> list[Any]:
    size = math.prod(target.shape)
    if isinstance(value, Table) or not target.shape:
        return [value] * size
    leaves = jax.tree.leaves(value, lambda part: isinstance(part, Table) or is_labelled(part))
    if any(isinstance(leaf, Table) or is_labelled(leaf) for leaf in leaves):
        if isinstance(value, Mapping) and is_traced(value):
            raise InputError(
                f"{what} is a mapping that JAX traces. Name each element, or pass an array."
            )
        with naming(what):
            return element_array(value, target).ravel().tolist()
    array = as_floats(value, what)
    if not array.ndim:
        return [array] * size
    for lead in ((), (paths or 0,)):
        if (whole := _unflattened(array, target, lead)).shape == (*lead, *target.shape):
            return list(whole.reshape(*lead, size).T)
    each = f", or that after an axis for the {paths} paths" if paths else ""
    raise InputError(
        f"{what} has the shape {array.shape}. It must be one number, or have the shape "
        f"{wanted_shape(target.axes)}{each}."
    )


def by_element(
    families: Families, given: Mapping[str, Any], argument: str, paths: int | None = None
) -> dict[str, Any]:
    """A `parameters=` or an `initial=`, with each family's value shared out among its elements."""
    if not families.by_name:
        return dict(given)
    targets = {key: families.select(key, f"{argument}=") for key in given}
    flat: dict[str, Any] = {}
    for key in most_specific_last(targets):
        if target := targets[key]:
            values = _elements(target, given[key], f"{key!r} in {argument}=", paths)
            flat |= zip(target.elements, values, strict=True)
        else:
            flat[key] = given[key]
    return flat


def paths_in(target: Reference, value: object) -> int | None:
    """The length of the leading axis that a value has for paths, if it has one."""
    with contextlib.suppress(InputError):
        shape = () if is_labelled(value) else as_floats(value, "").shape
        sizes = tuple(dimension.size for _, dimension in target.indices)
        if shape and shape not in (target.shape, sizes) and shape[1:] in (target.shape, sizes):
            return shape[0]
    return None
