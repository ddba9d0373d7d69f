"""The results at all the points of a sweep as one dataset, with a first dimension for the point.

A variable whose size differs among the points is padded to the largest. The variable `particulars`
says for each point, as JSON, which of its variables are smaller or absent, and gives the attributes
that are not common to all.
"""

import itertools
import json
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from jaxtau.results.entries import unclaimed
from jaxtau.results.netcdf import Array, Arrays

STACKED_VERSION = 5  # The format version of a sweep's file. Before it, each point was a group.
GROUP = "points"

_PIECE_BYTES = 2**26  # Small beside any memory, and large beside the cost of a write.
_MOST_POINTS = 1000  # In a piece, since each also has its attributes.
_OURS = "stacked_as"  # The attribute that has our own labels, as JSON.
_PADDING = {"f": np.nan, "U": ""}  # By the kind of array. Whole numbers are padded with 0.


def _corner(shape: Iterable[int]) -> tuple[slice, ...]:
    """The part of a padded array that holds one of some shape."""
    return tuple(map(slice, shape))


class Stack:
    """The form of that dataset, which is learnt from each point in turn.

    Attributes:
        points: how many have been seen.
    """

    def __init__(self) -> None:
        self.points = 0
        self._variables: dict[str, Array] = {}  # Each as it first was.
        self._types: dict[str, np.dtype] = {}
        self._sizes: dict[str, int] = {}
        self._coordinates: dict[str, None] = {}
        self._common: set[str] = set()  # The coordinates that are the same at every point.
        self._attributes: dict[str, Any] = {}  # And the attributes.

    def add(self, point: Arrays) -> None:
        """Make room for another point."""
        if not self.points:
            self._common, self._attributes = set(point.coordinates), point.attrs
        for name, array in point.variables.items():
            self._variables.setdefault(name, array)
            self._types[name] = np.result_type(self._types.get(name, array.values), array.values)
        for dimension, size in point.sizes.items():
            self._sizes[dimension] = max(size, self._sizes.get(dimension, 0))
        self._coordinates |= dict.fromkeys(point.coordinates)
        self._common = {
            name
            for name in self._common & point.variables.keys()
            if np.array_equal(point.variables[name].values, self._variables[name].values)
        }
        self._attributes = {k: v for k, v in self._attributes.items() if point.attrs.get(k) == v}
        self.points += 1

    def _label(self, ours: str) -> str:
        return unclaimed(ours, self._variables.keys() | self._sizes.keys())

    @property
    def dimension(self) -> str:
        """The name of the dimension that the points lie along."""
        return self._label("point")

    def _shape(self, name: str) -> tuple[int, ...]:
        return tuple(self._sizes[dimension] for dimension in self._variables[name].dimensions)

    def pieces(self, points: Iterable[Arrays]) -> Iterator[Arrays]:
        """The dataset, some points at a time, from the points that were added."""
        shapes = {name: self._shape(name) for name in self._variables if name not in self._common}
        size = sum(np.prod(shape) * self._types[name].itemsize for name, shape in shapes.items())
        count, remaining = int(np.clip(_PIECE_BYTES // size, 1, _MOST_POINTS)), iter(points)
        for first in range(0, self.points, count):
            yield self._piece(list(itertools.islice(remaining, count)), first, shapes)

    def _piece(
        self, points: list[Arrays], first: int, shapes: dict[str, tuple[int, ...]]
    ) -> Arrays:
        along, particulars = self.dimension, self._label("particulars")
        # A dimension's own coordinate can have no other dimension.
        aliases = {name: self._label(f"{name}_by_point") for name in shapes if name in self._sizes}
        variables = {along: Array((along,), np.arange(first, first + len(points)), {})}
        smaller: list[dict[str, tuple[int, ...] | None]] = [{} for _ in points]
        for name, model in self._variables.items():
            if name in self._common:
                variables[name] = model
                continue
            dtype = self._types[name]
            values = np.full((len(points), *shapes[name]), _PADDING.get(dtype.kind, 0), dtype)
            for k, point in enumerate(points):
                if (array := point.variables.get(name)) is not None:
                    values[k, ...][_corner(array.values.shape)] = array.values
                if (shape := array and array.values.shape) != shapes[name]:
                    smaller[k][name] = shape
            dimensions = (along, *model.dimensions)
            variables[aliases.get(name, name)] = Array(dimensions, values, model.attrs)
        notes = [
            {"attributes": self._own_attributes(point), "shapes": own}
            for point, own in zip(points, smaller, strict=True)
        ]
        variables[particulars] = Array((along,), np.array(list(map(json.dumps, notes))), {})
        ours = {"point": along, "particulars": particulars, "aliases": aliases}
        return Arrays(
            variables,
            (along, *(aliases.get(name, name) for name in self._coordinates)),
            self._attributes | {"format_version": STACKED_VERSION, _OURS: json.dumps(ours)},
        )

    def _own_attributes(self, point: Arrays) -> dict[str, Any]:
        own = {key: value for key, value in point.attrs.items() if key not in self._attributes}
        return {key: np.asarray(value).tolist() for key, value in own.items()}


def unstacked(stack: Arrays) -> Iterator[Arrays]:
    """Each point of a stack."""
    variables, attributes = dict(stack.variables), dict(stack.attrs)
    ours = json.loads(attributes.pop(_OURS))
    for name, alias in ours["aliases"].items():
        variables[name] = variables.pop(alias)
    (along,) = variables.pop(ours["point"]).dimensions
    for k, text in enumerate(variables.pop(ours["particulars"]).values):
        notes, point = json.loads(text), {}
        for name, array in variables.items():
            if array.dimensions[:1] != (along,):
                point[name] = array._replace(values=array.values.copy())
            elif (shape := notes["shapes"].get(name, ())) is not None:
                values = np.array(array.values[k, ...][_corner(shape)])
                point[name] = Array(array.dimensions[1:], values, array.attrs)
        coordinates = tuple(
            name for name in (*stack.coordinates, *ours["aliases"]) if name in point
        )
        yield Arrays(point, coordinates, attributes | notes["attributes"])
