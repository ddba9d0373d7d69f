"""Many expressions evaluated together, in code whose size does not grow with their number."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtau.arrays import AnyArray, Lanes, Named
from jaxtau.expressions.nodes import Node
from jaxtau.expressions.operations import Evaluator, is_small_power
from jaxtau.kernels import xla

UNROLL_LIMIT = 32  # Up to this many expressions, each is compiled on its own.

Places = Mapping[Node, tuple[str, int]]  # For each leaf, the table and the row that hold it.


@functools.lru_cache(maxsize=4096)
def _shape(key: tuple[Any, ...]) -> Node:
    op, value, *args = key
    return Node(op, *map(_shape, args), value=value)


def template(node: Node, places: Places) -> tuple[Node, tuple[Any, ...]]:
    """An expression with numbered slots for its leaves, and the row or number in each slot."""
    contents: list[Any] = []
    done: dict[Node, tuple[Any, ...]] = {}

    def visit(part: Node) -> tuple[Any, ...]:
        """As nested tuples, which are much quicker to make than nodes."""
        if not part.args:
            place = ("number", part.value) if part.op == "number" else places.get(part)
            if place is None:
                return part.op, part.value
            # A slot for each use: whether two leaves happen to be equal must not split a group.
            contents.append(place[1])
            return "slot", (place[0], len(contents) - 1)
        if part not in done:
            if is_small_power(part):
                done[part] = (
                    part.op,
                    part.value,
                    visit(part.args[0]),
                    ("number", part.args[1].value),
                )
            else:
                done[part] = part.op, part.value, *map(visit, part.args)
        return done[part]

    return _shape(visit(node)), tuple(contents)


def leaf_reader(
    places: Places, tables: Named, arrays: Named, t: Lanes | None
) -> Callable[[Node], Any]:
    """Gives the value of a leaf: a row of one of the tables, an array parameter, or the time."""

    def read(leaf: Node) -> Array | None:
        if leaf.op in ("time", "array"):
            return t if leaf.op == "time" else arrays[leaf.value]
        table, index = places[leaf]
        return tables[table][index]

    return read


class Formulas:
    """A list of expressions, evaluated to a matrix with a row for each and the lanes last.

    A long list is grouped by template. Each group is one vector expression over gathered rows, so
    a mass-action network of any size compiles to three or four of them. `strict` is as for an
    `Evaluator`.
    """

    def __init__(self, nodes: Sequence[Node], places: Places, strict: bool = False) -> None:
        self.nodes, self.places, self.strict = list(nodes), places, strict

    @functools.cached_property
    def _grouped(self) -> tuple[dict[Node, list[tuple[Any, ...]]], list[int]]:
        groups: dict[Node, list[tuple[Any, ...]]] = {}
        members: dict[Node, list[int]] = {}
        if len(self.nodes) > UNROLL_LIMIT:
            for i, node in enumerate(self.nodes):
                shape, contents = template(node, self.places)
                groups.setdefault(shape, []).append(contents)
                members.setdefault(shape, []).append(i)
        return groups, [i for own in members.values() for i in own] or list(range(len(self.nodes)))

    @property
    def order(self) -> list[int]:
        """The rows by group. A list that is already in this order needs no final shuffle."""
        return self._grouped[1]

    def __call__(self, tables: Named, arrays: Named, t: Lanes | None, lanes: int) -> Array:
        read, groups = leaf_reader(self.places, tables, arrays, t), self._grouped[0]
        if not groups:
            evaluate = Evaluator(jnp, read, self.strict)
            rows = [jnp.broadcast_to(evaluate(node), (1, lanes)) for node in self.nodes]
            return jnp.concatenate(rows) if rows else jnp.zeros((0, lanes))

        def group(shape: Node, members: list[tuple[Any, ...]]) -> Array:
            def gather(leaf: Node) -> AnyArray | None:
                if leaf.op != "slot":
                    return read(leaf)
                table, slot = leaf.value
                contents = [member[slot] for member in members]
                if table != "number":
                    return xla.take(tables[table], np.array(contents, np.int32))
                return np.array(contents[:1] if len(set(contents)) == 1 else contents)[:, None]

            return jnp.broadcast_to(
                Evaluator(jnp, gather, self.strict)(shape), (len(members), lanes)
            )

        values = jnp.concatenate([group(*item) for item in groups.items()])
        if self.order == sorted(self.order):
            return values
        return xla.take(xla.stage(lambda: values + 0.0), np.argsort(self.order))
