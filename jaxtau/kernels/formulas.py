"""Many expressions evaluated together, in code whose size does not grow with their number."""

import collections
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtau.arrays import AnyArray, Lanes, Named
from jaxtau.expressions import nodes as ex
from jaxtau.expressions.nodes import Node, is_total
from jaxtau.expressions.operations import STEPS, Evaluator, is_small_power
from jaxtau.kernels import xla

UNROLL_LIMIT = 32  # Up to this many expressions, each is compiled on its own.

Places = Mapping[Node, tuple[str, int]]  # For each leaf, the table and the row that hold it.


@functools.lru_cache(maxsize=4096)
def _shape(key: tuple[Any, ...]) -> Node:
    op, value, *args = key
    return Node(op, *map(_shape, args), value=value)


def _widened(key: tuple[Any, ...], first: int, terms: int) -> tuple[Any, ...]:
    op, value, *args = key
    if op == "slot":
        return op, (value[0], first + value[1] * terms, terms)
    return op, value, *(_widened(arg, first, terms) for arg in args)


def _key(node: Node) -> tuple[Any, ...]:
    return node.op, node.value, *map(_key, node.args)


def template(node: Node, places: Places, whole_sums: bool = False) -> tuple[Node, tuple[Any, ...]]:
    """An expression with numbered slots for its leaves, and the row or number in each slot.

    With `whole_sums`, a long sum of terms that are alike becomes one term, whose slots each hold a
    run of rows or numbers, and its value is their count. Any other becomes a plain sum.
    """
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
            if whole_sums and is_total(part):
                done[part] = summed(part.args)
            elif is_small_power(part):
                done[part] = (
                    part.op,
                    part.value,
                    visit(part.args[0]),
                    ("number", part.args[1].value),
                )
            else:
                done[part] = part.op, part.value, *map(visit, part.args)
        return done[part]

    def summed(terms: Sequence[Node]) -> tuple[Any, ...]:
        shapes, each = zip(*(template(term, places) for term in terms), strict=True)
        if len(set(shapes)) > 1 or shapes[0].summed:
            return "+", None, *map(visit, terms)
        key = _widened(_key(shapes[0]), len(contents), len(terms))
        contents.extend(itertools.chain(*zip(*each, strict=True)))
        return "+", len(terms), key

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


def long_sums_in(nodes: Iterable[Node]) -> list[Node]:
    """The distinct long sums in some expressions, but for those inside others."""
    found: dict[Node, None] = {}

    def note(part: Node) -> Node | None:
        if is_total(part):
            found[part] = None
        return part if is_total(part) or not part.summed else None

    for node in nodes:
        if node.summed:
            ex.rewrite(node, note)
    return list(found)


def _summed_parts(node: Node) -> Iterator[Node]:
    """The operations that read a long sum."""
    if node.summed and not is_total(node):
        yield node
        for arg in node.args:
            yield from _summed_parts(arg)


class LongSums:
    """Long sums, each computed once, with the terms of all those of one length as one array."""

    def __init__(self, nodes: Sequence[Node], places: Places, strict: bool) -> None:
        by_length: dict[int, list[Node]] = {}
        for node in nodes:
            by_length.setdefault(len(node.args), []).append(node)
        self.rows = {node: i for i, node in enumerate(itertools.chain(*by_length.values()))}
        self.strict = strict
        self._terms = {
            n: Formulas([node.args[k] for k in range(n) for node in own], places, strict)
            for n, own in by_length.items()
        }

    def __call__(self, tables: Named, arrays: Named, t: Lanes | None, lanes: int) -> Array:
        """A row for each.

        The tables' entry `totals` may be others that include them, with any values already known.
        """
        known, values = tables.get("totals", (None, None))
        tables = {name: table for name, table in tables.items() if name != "totals"}
        if known and known.strict >= self.strict and self.rows.keys() <= known.rows.keys():
            values = known(tables, arrays, t, lanes) if values is None else values
            rows = np.array([known.rows[node] for node in self.rows], np.int32)
            return (
                values if np.array_equal(rows, np.arange(len(values))) else xla.take(values, rows)
            )

        def computed() -> Array:
            each = ((n, terms(tables, arrays, t, lanes)) for n, terms in self._terms.items())
            return jnp.concatenate([xla.total(rows.reshape(n, -1, lanes)) for n, rows in each])

        return xla.stage(computed)


class Group(NamedTuple):
    """Expressions of one template: their rows, and for each what its slots hold."""

    shape: Node
    rows: np.ndarray
    contents: np.ndarray


class Formulas:
    """A list of expressions, evaluated to a matrix with a row for each and the lanes last.

    A long list is grouped by template. Each group is one vector expression over gathered rows, so
    a mass-action network of any size compiles to three or four of them. `strict` is as for an
    `Evaluator`.
    """

    def __init__(self, nodes: Sequence[Node], places: Places, strict: bool = False) -> None:
        self.trees, self.places, self.strict = dict(enumerate(nodes)), places, strict
        self.size = len(nodes)

    @functools.cached_property
    def nodes(self) -> list[Node]:
        """The expressions. A subclass may hold only some as `trees`."""
        return list(self.trees.values())

    @functools.cached_property
    def totals(self) -> LongSums | None:
        """The long sums in them."""
        summed = [node for node in self.trees.values() if node.summed]
        stepped = any(part.op in STEPS for node in summed for part in _summed_parts(node))
        return (
            LongSums(long_sums_in(summed), self.places, self.strict or stepped) if summed else None
        )

    @functools.cached_property
    def _outer(self) -> tuple[Callable[[Node], Node], Places]:
        """What puts a leaf in the place of each long sum, and the places of all the leaves."""
        if not self.totals:
            return lambda node: node, self.places
        leaves = {node: Node("total", value=i) for node, i in self.totals.rows.items()}
        return (
            lambda node: ex.rewrite(node, lambda part: leaves.get(part) if part.summed else part),
            {**self.places, **{leaf: ("total", leaf.value) for leaf in leaves.values()}},
        )

    def _parts(self) -> Iterator[Group]:
        """The groups, in any order. Several may have one shape."""
        (outer, places), found = self._outer, collections.defaultdict(list)
        for row, node in self.trees.items():
            shape, contents = template(outer(node), places)
            found[shape].append((row, *contents))
        for shape, members in found.items():
            table = np.array(members, float)
            yield Group(shape, table[:, 0].astype(int), table[:, 1:])

    @functools.cached_property
    def _groups(self) -> list[Group]:
        by_shape = collections.defaultdict(list)
        for part in self._parts() if self.size > UNROLL_LIMIT else ():
            by_shape[part.shape].append(part[1:])
        groups = []
        for shape, parts in by_shape.items():
            rows, contents = map(np.concatenate, zip(*parts, strict=True))
            groups.append(Group(shape, np.sort(rows), contents[np.argsort(rows)]))
        return sorted(groups, key=lambda group: group.rows[0])

    @property
    def order(self) -> np.ndarray:
        """The rows by group. A list that is already in this order needs no final shuffle."""
        return (
            np.concatenate([g.rows for g in self._groups]) if self._groups else np.arange(self.size)
        )

    def __call__(self, tables: Named, arrays: Named, t: Lanes | None, lanes: int) -> Array:
        if self.totals:
            tables = {**tables, "total": self.totals(tables, arrays, t, lanes)}
        outer, places = self._outer
        read = leaf_reader(places, tables, arrays, t)
        if not self._groups:
            evaluate = Evaluator(jnp, read, self.strict)
            rows = [jnp.broadcast_to(evaluate(outer(node)), (1, lanes)) for node in self.nodes]
            return jnp.concatenate(rows) if rows else jnp.zeros((0, lanes))

        def computed(group: Group) -> Array:
            def gather(leaf: Node) -> AnyArray | None:
                if leaf.op != "slot":
                    return read(leaf)
                table, contents = leaf.value[0], group.contents[:, leaf.value[1]]
                if table != "number":
                    return xla.take(tables[table], contents.astype(np.int32))
                return (contents[:1] if np.all(contents == contents[0]) else contents)[:, None]

            value = Evaluator(jnp, gather, self.strict)(group.shape)
            return jnp.broadcast_to(value, (len(group.rows), lanes))

        values = jnp.concatenate(list(map(computed, self._groups)))
        if np.all(np.diff(order := self.order) > 0):
            return values
        return xla.take(xla.stage(lambda: values + 0.0), np.argsort(order))
