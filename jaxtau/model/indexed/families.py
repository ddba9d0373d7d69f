"""Indexed names. A *family* such as `S[age]` stands for its *elements*: `S[child]`, `S[adult]`."""

import collections
import dataclasses
import functools
import itertools
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from types import ModuleType
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxtau.arrays import is_traced
from jaxtau.errors import InputError
from jaxtau.expressions.subscripts import IDENTIFIER, split_name, subscripted
from jaxtau.model.indexed.labels import Axis, checked_labels, require_few
from jaxtau.model.indexed.spaces import Graph, Grid
from jaxtau.model.table import Table

_RESERVED = ("time", "path")  # The other dimensions of a run.
_INDEX_RULE = "An index is one letter or the dimension's name, with any digits: a, b2 or {}."


def is_index(text: str, dimension: str = "a") -> bool:
    """Whether a subscript that is no label has the form of an index, and not of a slip."""
    return bool(re.fullmatch(rf"([^\W\d_]|{dimension})_?\d*", text))


class Dimension:
    """A named set of labels, or of places.

    Attributes:
        given: its labels, its `Grid` or its `Graph`.
    """

    def __init__(self, name: str, given: object) -> None:
        if not isinstance(name, str) or not re.fullmatch(IDENTIFIER, name) or name in _RESERVED:
            raise InputError(
                f"{name!r} cannot name a dimension. Use an identifier other than time or path."
            )
        self.name = name
        self.given = (
            given
            if isinstance(given, Grid | Graph)
            else checked_labels(given, f"the dimension {name!r}")
        )
        if isinstance(self.given, Grid):
            shape = self.given.shape
            names = [f"{name}_{way}" for way in "xyz"] if len(shape) > 1 else [name]
            self.axes = tuple(
                Axis(n, tuple(range(size))) for n, size in zip(names, shape, strict=False)
            )
        else:
            self.axes = (
                Axis(name, self.given.labels if isinstance(self.given, Graph) else self.given),
            )
        self.size = math.prod(map(len, self.axes))
        if name in self.axes[0].labels:
            raise InputError(f"The dimension {name!r} has its own name as a label. Rename one.")

    @functools.cached_property
    def subscripts(self) -> list[str]:
        """Each element's part of a name's brackets."""
        return list(map(",".join, itertools.product(*(axis.subscripts for axis in self.axes))))


def axes_in(dimensions: Iterable[Dimension]) -> list[Axis]:
    """Those of an array over some dimensions."""
    return [axis for dimension in dimensions for axis in dimension.axes]


@dataclasses.dataclass(frozen=True, eq=False)
class Family:
    """A name with dimensions."""

    name: str
    dimensions: tuple[Dimension, ...]

    @property
    def size(self) -> int:
        """How many elements it has."""
        return math.prod(dimension.size for dimension in self.dimensions)

    @functools.cached_property
    def elements(self) -> np.ndarray:
        """Their names, with one axis for each dimension."""
        labels = itertools.product(*(dimension.subscripts for dimension in self.dimensions))
        names = np.array([subscripted(self.name, own) for own in labels], object)
        return names.reshape([dimension.size for dimension in self.dimensions])

    def __str__(self) -> str:
        return f"{self.name}[{', '.join(dimension.name for dimension in self.dimensions)}]"


class Reference(NamedTuple):
    """A family, with the place of a label or the name of an index for each of its dimensions."""

    family: Family
    picks: tuple[int | str, ...]

    @property
    def indices(self) -> list[tuple[str, Dimension]]:
        """The indices, with their dimensions."""
        pairs = zip(self.picks, self.family.dimensions, strict=True)
        return [(pick, dimension) for pick, dimension in pairs if isinstance(pick, str)]

    @property
    def axes(self) -> list[Axis]:
        """Those that no label has picked."""
        return axes_in(dimension for _, dimension in self.indices)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of an array of its elements."""
        return tuple(map(len, self.axes))

    @property
    def elements(self) -> list[str]:
        """The names in such an array, row by row."""
        spans = tuple(slice(None) if isinstance(p, str) else slice(p, p + 1) for p in self.picks)
        return self.family.elements[spans].ravel().tolist()

    def at(self, places: Mapping[Any, Any]) -> Any:
        """The name of the element at some values of the indices, or an array of such names."""
        return self.family.elements[tuple([places.get(p, p) for p in self.picks])]


class Families:
    """The dimensions of a network, and the names that have them."""

    def __init__(self, dimensions: Mapping[str, object] | None = None) -> None:
        self.dimensions = {name: Dimension(name, own) for name, own in (dimensions or {}).items()}
        self.by_name: dict[str, Family] = {}
        self.axes = {axis.name: axis for axis in axes_in(self.dimensions.values())}
        if len(self.axes) < len(axes_in(self.dimensions.values())):
            raise InputError("A dimension has the name of a grid's axis, as cell_x. Rename it.")

    def __bool__(self) -> bool:
        return bool(self.dimensions)

    def add(self, name: str, dimensions: Sequence[Dimension]) -> None:
        """Declare a family."""
        self.by_name[name] = family = Family(name, tuple(dimensions))
        size = sum(own.size for own in self.by_name.values())
        require_few(size, f"With {family}, the elements of the network")

    def find(self, text: object, where: str = "") -> Reference | None:
        """What a name picks, if its stem is a family. The stem alone picks all of it."""
        stem, subscripts = split_name(text) if isinstance(text, str) else ("", ())
        if (family := self.by_name.get(stem)) is None:
            return None
        if not subscripts:
            return Reference(family, tuple(dimension.name for dimension in family.dimensions))
        where, left = f"{text} in {where}" if where else str(text), list(subscripts)
        picks = [self._pick(dimension, left, where) for dimension in family.dimensions]
        if left or None in picks:
            raise InputError(
                f"{where} has the wrong number of subscripts. It is declared as {family}, and a "
                "cell of a grid is one index, or a number for each axis."
            )
        return Reference(family, cast(tuple[int | str, ...], tuple(picks)))

    def _pick(self, dimension: Dimension, left: list[str], where: str) -> int | str | None:
        """Take one dimension's subscripts from the front of a list."""
        if left and left[0] not in dimension.axes[0].subscripts:
            if left[0] != dimension.name and left[0] in self.dimensions:
                raise InputError(
                    f"{where} has {left[0]!r} where the dimension {dimension.name!r} belongs. "
                    "Put the subscripts in the order of the declaration."
                )
            if is_index(left[0], dimension.name):
                return left.pop(0)
        place = 0
        for axis in dimension.axes:
            if not left:
                return None
            if (label := left.pop(0)) not in axis.subscripts:
                error = axis.unknown(label, where)
                raise type(error)(f"{error} {_INDEX_RULE.format(dimension.name)}")
            place = place * len(axis) + axis.subscripts[label]
        return place

    def select(self, text: object, where: str = "") -> Reference | None:
        """`find`, for a name outside any expression, where an index keeps its dimension."""
        found = self.find(text, where)
        letters = [i for i, own in (found.indices if found else ()) if i != own.name]
        if len(set(letters)) < len(letters):
            raise InputError(f"{text} has one index twice. Give each dimension its own.")
        return found

    def expanded(self, names: Iterable[Any], where: str = "") -> tuple[str, ...]:
        """Some names, with each family's elements in its place, and none twice."""
        found = ((name, self.select(name, where)) for name in names)
        each = (own.elements if own else [name] for name, own in found)
        return tuple(dict.fromkeys(itertools.chain.from_iterable(each)))

    def grouped(self, names: Iterable[str]) -> dict[str, Reference | None]:
        """The inverse: each family whose elements are all there, in their place."""
        listed = list(names)
        if not self.by_name:
            return dict.fromkeys(listed)
        stems = [name.partition("[")[0] for name in listed]
        counts = collections.Counter(stems)
        whole = {n: self.find(n) for n, own in self.by_name.items() if counts[n] == own.size}
        return {
            stem if stem in whole else name: whole.get(stem)
            for name, stem in zip(listed, stems, strict=True)
        }

    def gathered(self, name: object, value_of: Callable[[str], PyTree]) -> PyTree:
        """The values of what a name picks, with its axes last. None if it is of no family."""
        if (found := self.select(name)) is None:
            return None
        values = list(map(value_of, found.elements))
        if not found.shape:
            return values[0]
        xp: ModuleType = jnp if is_traced(values) else np

        def stacked(*parts: Any) -> Any:
            if isinstance(parts[0], Table):
                raise InputError(f"{name!r} holds tables. Name one, as {found.elements[0]}.")
            whole = xp.stack(xp.broadcast_arrays(*parts), -1)
            return whole.reshape(*whole.shape[:-1], *found.shape)

        return jax.tree.map(stacked, *values, is_leaf=lambda part: isinstance(part, Table))
