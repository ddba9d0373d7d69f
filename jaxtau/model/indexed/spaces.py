"""Dimensions that are places, among which molecules or people can move."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxtau.arrays import as_floats, whole_number
from jaxtau.errors import InputError
from jaxtau.files import naming
from jaxtau.model.indexed.arrays import as_array, is_single, wanted_shape
from jaxtau.model.indexed.labels import MOST_ELEMENTS, Axis, Label, checked_labels, require_few

_MOST_DIRECTIONS = 3


class Hops(NamedTuple):
    """Each way from one place to another, by their flat indices, and the factor on its rate."""

    sources: np.ndarray
    targets: np.ndarray
    weights: np.ndarray


@dataclasses.dataclass(frozen=True, init=False)
class Grid:
    """Cells in one to three directions, such as `Grid((32, 32), periodic=True)`.

    What moves at the rate D hops to each neighbouring cell at that rate, so its position gains the
    variance 2Dt along each axis. For cells of width h, D is the diffusion coefficient over h².

    Args:
        shape: the cells along each axis. `A[3, 4]` names one, counting from 0.
        periodic: whether opposite edges are joined, for all axes or for each. If not, they reflect.
    """

    shape: tuple[int, ...]
    periodic: bool | tuple[bool, ...]

    def __init__(self, shape: int | Sequence[int], periodic: bool | Sequence[bool] = False) -> None:
        listed: Any = shape if isinstance(shape, list | tuple | np.ndarray) else [shape]
        sizes = tuple(whole_number(size, "Each size of a grid") for size in listed)
        if not 1 <= len(sizes) <= _MOST_DIRECTIONS:
            raise InputError(f"A grid has one, two or three axes, not {len(sizes)}.")
        require_few(math.prod(sizes), "The cells of a grid")
        each = isinstance(periodic, list | tuple)
        flags: Any = periodic if each else [periodic] * len(sizes)
        if len(flags) != len(sizes) or not all(isinstance(f, bool | np.bool_) for f in flags):
            raise InputError("periodic must be true or false, or one of those for each axis.")
        vars(self).update(shape=sizes, periodic=tuple(map(bool, flags)) if each else bool(periodic))

    def _hops(self) -> Hops:
        cells, pairs = np.arange(math.prod(self.shape)).reshape(self.shape), [np.zeros((2, 0), int)]
        for axis, joined in enumerate(np.broadcast_to(self.periodic, len(self.shape))):
            ends = np.moveaxis(np.stack([cells, np.roll(cells, -1, axis)]), axis + 1, 1)
            ends = (ends if joined and self.shape[axis] > 1 else ends[:, :-1]).reshape(2, -1)
            pairs += [ends, ends[::-1]]
        sources, targets = np.concatenate(pairs, 1)
        order = np.argsort(sources, kind="stable")  # A cell's hops are then close in memory.
        return Hops(sources[order], targets[order], np.ones(len(order)))


def _edges(weights: Any, axis: Axis) -> Hops:
    if isinstance(weights, Mapping) and all(isinstance(key, tuple) for key in weights):
        if any(len(key) != 2 for key in weights):
            raise InputError("Each key must be a pair of labels: from, and to.")
        ends = np.array([list(map(axis.place, key)) for key in weights], int).reshape(-1, 2)
        return Hops(ends[:, 0], ends[:, 1], as_floats(list(weights.values()), "A weight"))
    if hasattr(weights, "tocoo") and weights.shape == (len(axis),) * 2:  # SciPy's sparse arrays.
        entries = weights.tocsr().tocoo()
        return Hops(entries.row, entries.col, entries.data.astype(np.float64))
    if is_single(weights) or hasattr(weights, "tocoo"):
        raise InputError(f"They must be a matrix of the shape {wanted_shape([axis, axis])}.")
    require_few(len(axis) ** 2, "A graph's dense weights", 10 * MOST_ELEMENTS)
    matrix = as_floats(as_array(weights, [axis, axis], "weight", 0.0), "A weight")
    sources, targets = np.nonzero(matrix)
    return Hops(sources, targets, matrix[sources, targets])


class Graph:
    """Places joined by weighted links, such as `Graph(["a", "b"], [[0, 1], [2, 0]])`.

    What moves at the rate D goes from place i to place j at the rate D × `weights[i, j]`.

    Args:
        labels: the places.
        weights: a matrix, given as any indexed parameter can be; a sparse one; or a mapping from
            (from, to) pairs to weights, with zero for the others. The diagonal is not used.
    """

    def __init__(self, labels: Sequence[Label], weights: object) -> None:
        self.labels = checked_labels(labels, "a graph")
        with naming("The weights of a graph"):
            sources, targets, values = _edges(weights, Axis("place", self.labels))
            if values.ndim > 1:
                raise InputError("Each must be one number.")
            if (bad := np.flatnonzero(~((values >= 0) & (values < np.inf)))).size:
                ends = (self.labels[own[bad[0]]] for own in (sources, targets))
                raise InputError(
                    "That from {!r} to {!r}".format(*ends)
                    + f" is {values[bad[0]]:g}. It must be finite and not negative."
                )
        order = np.lexsort((targets, sources))
        used = order[(values[order] > 0) & (sources[order] != targets[order])]
        self._links = Hops(sources[used], targets[used], values[used])

    def _hops(self) -> Hops:
        return self._links

    @property
    def weights(self) -> np.ndarray:
        """The matrix: (from, to)."""
        matrix = np.zeros((len(self.labels),) * 2)
        matrix[self._links[:2]] = self._links.weights
        return matrix

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Graph)
            and self.labels == other.labels
            and all(map(np.array_equal, self._links, other._links))
        )

    def __hash__(self) -> int:
        return hash(self.labels)

    def __repr__(self) -> str:
        return f"<Graph: {len(self.labels):,} places, {len(self._links.weights):,} links>"
