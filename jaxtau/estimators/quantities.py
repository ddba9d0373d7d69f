"""What to take the mean of: some expressions, each at some times. Each pair is a *column*."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxtau.arrays import AnyArray, Times
from jaxtau.errors import InputError
from jaxtau.expressions import nodes as ex
from jaxtau.expressions.nodes import Node
from jaxtau.expressions.operations import evaluator
from jaxtau.expressions.subscripts import split_name
from jaxtau.model.network import Network
from jaxtau.model.reaction import Definition, describe
from jaxtau.model.values import Values
from jaxtau.results.lookup import ByName

Asked = Definition | Sequence[Definition] | Mapping[str, Definition]
Columns: TypeAlias = Float[np.ndarray, " columns"]
# A number for one time, an array for several, and those by name for several quantities.
Answer: TypeAlias = float | Float[AnyArray, " times"] | ByName

MOST_MOVED = 16  # Species that are tried one at a time for what they could do to a quantity.
_FAR, _FARTHER = 1e8, 1e9  # A quantity that is the same at both counts is taken as bounded.


@dataclasses.dataclass(frozen=True)
class Quantities:
    """The columns, with the times varying fastest, and the shape in which they were asked for.

    Attributes:
        several: whether the answer is a mapping by name.
        times_shape: () for one time given as a number.
        shape: that of the one quantity, if it is a family. Its elements are the `names`.
    """

    names: tuple[str, ...]
    nodes: tuple[Node, ...]
    several: bool
    times_shape: tuple[int, ...]
    shape: tuple[int, ...] = ()

    @classmethod
    def checked(cls, network: Network, asked: Asked, times: ArrayLike) -> "Quantities":
        """From a user's arguments."""
        several = isinstance(asked, Mapping | list | tuple)
        if isinstance(asked, Mapping):
            named = {str(name): definition for name, definition in asked.items()}
        else:
            listed: Any = asked if several else [asked]
            named = {getattr(d, "__name__", None) or describe(d): d for d in listed}
            if len(named) < len(listed):
                raise InputError("Two quantities have one name. Pass a mapping from names to them.")
        if not named:
            raise InputError("Name at least one quantity, such as a species.")
        flat: dict[str, Definition] = {}
        shape: tuple[int, ...] = ()
        for name, definition in named.items():
            found = network.scope.families.select(definition, f"the quantity {name!r}")
            if found and (shape := found.shape):
                stem = split_name(name)[0]
                flat |= {stem + own[own.index("[") :]: own for own in found.elements}
            else:
                flat[name] = definition
        nodes = [network.scope.resolve(d, f"the quantity {n!r}") for n, d in flat.items()]
        return cls(tuple(flat), tuple(nodes), several, np.shape(times), () if several else shape)

    def shaped(self, columns: AnyArray) -> Answer:
        """Values with the columns first, arranged as the quantities and times were given."""
        table = columns.reshape(len(self.names), *self.times_shape, *columns.shape[1:])
        if self.shape:
            by_time = columns.reshape(len(self.names), -1, *columns.shape[1:]).swapaxes(0, 1)
            return by_time.reshape(*self.times_shape, *self.shape, *columns.shape[1:])
        return ByName(zip(self.names, table, strict=True)) if self.several else table[0]

    def label(self, column: int, times: Times) -> str:
        """How messages refer to a column."""
        quantity, k = divmod(column, len(times))
        return f"{self.names[quantity]!r} at t = {times[k]:g}"


def unseen_change(node: Node, network: Network, values: Values, t: float) -> float:
    """How far an event that no path has shown might move a quantity.

    That is its range if it is bounded, as a probability is, and else what one more molecule does.
    """
    read = [name for name in ex.names_in(node) if name in network.scope.counts]

    def at(moved: Sequence[str], count: Callable[[float], float]) -> float:
        named = values.named | {name: np.float64(count(values.named[name])) for name in moved}
        return float(evaluator(named, np.float64(t))(node))

    changes, here = [], at((), float)
    for moved in [read, *([name] for name in read[:MOST_MOVED])]:
        far = at(moved, lambda _: _FARTHER)
        bounded = np.isclose(far, at(moved, lambda _: _FAR), rtol=1e-3)
        changes += [far, at(moved, lambda _: 0)] if bounded else [at(moved, lambda x: x + 1)]
    sizes = np.abs(np.array(changes) - here)
    return float(sizes[np.isfinite(sizes)].max(initial=0)) or 1.0
