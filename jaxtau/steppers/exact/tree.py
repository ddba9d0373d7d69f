"""A tree of sums in each lane, from which a leaf is drawn in proportion to its weight.

A sum is always added up afresh from its children, and never corrected by a difference. So the tree
is a function of its leaves alone, and no rounding builds up in it.
"""

import functools
import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtau.arrays import Lanes
from jaxtau.kernels import xla
from jaxtau.kernels.scattered import Mask, read, read_run, write, write_run

_BITS = 3
_FAN = 2**_BITS  # The children of a node, which fill one line of a processor's cache.

_CACHED_LEAVES = 2**16  # A megabyte, with their starts.


class SumTree(NamedTuple):
    """Each level is (nodes, lanes), from the leaves up. Siblings are next to each other.

    Attributes:
        weights: of each node.
        starts: the sum of the weights of each node's earlier siblings. For very many leaves it is
            None, since adding them up takes less time than waiting for them.
        total: the sum of the leaves.
    """

    weights: tuple[Array, ...]
    starts: tuple[Array | None, ...]
    total: Lanes

    @classmethod
    def of(cls, leaves: Array) -> "SumTree":
        """The tree on some rows, and on at least one more whose weight is zero."""
        weights: list[Array] = []
        starts: list[Array | None] = []
        level = leaves
        while not weights or len(level) > 1:
            padding = -len(level) % _FAN if weights else _FAN - len(level) % _FAN
            weights.append(xla.stage(jnp.pad, level, ((0, padding), (0, 0))))
            families = weights[-1].reshape(-1, _FAN, leaves.shape[1])
            stored = level is not leaves or len(leaves) <= _CACHED_LEAVES
            starts.append(_starts(families).reshape(weights[-1].shape) if stored else None)
            level = _sum(families)
        return cls(tuple(weights), tuple(starts), level[0])

    def weight(self, leaf: Lanes) -> Lanes:
        """That of one leaf in each lane."""
        return read(self.weights[0], leaf)

    def find(self, u: Lanes) -> Lanes:
        """The leaf that holds the share `u` of the total. Rounding can give one of weight zero."""

        def child(level: int, parent: Lanes, target: Lanes) -> Lanes:
            first = jnp.minimum(parent << _BITS, len(self.weights[level]) - _FAN)
            passed = [(target >= start).astype(jnp.int32) for start in family(level, first)[1:]]
            return sum(passed, first)

        def family(level: int, first: Lanes) -> list[Lanes]:
            if (starts := self.starts[level]) is not None:
                return list(read_run(starts, first, _FAN))
            siblings = read_run(self.weights[level], first, _FAN - 1)
            return [jnp.zeros(len(u)), *itertools.accumulate(siblings)]

        node, target = jnp.zeros(len(u), jnp.int32), u * self.total
        for level, starts in reversed(list(enumerate(self.starts))):
            node = xla.stage(child, level, node, target)
            if starts is not None:
                target = target - read(starts, node)
        return node

    def updated(self, leaf: Lanes, weight: Lanes, mask: Mask) -> "SumTree":
        """The tree with a new weight for one leaf, in each lane of the mask."""
        weights, starts, node = list(self.weights), list(self.starts), leaf
        for level, table in enumerate(self.weights):
            weights[level] = write(table, node, weight, mask)
            node = node >> _BITS
            family = read_run(weights[level], node << _BITS, _FAN)
            if (stored := starts[level]) is not None:
                starts[level] = write_run(stored, node << _BITS, _starts(family), mask)
            weight = _sum(family)
        total = weight if mask is None else jnp.where(mask, weight, self.total)
        return SumTree(tuple(weights), tuple(starts), total)


def _sum(families: Array) -> Array:
    return functools.reduce(jnp.add, [families[..., k, :] for k in range(_FAN)])


def _starts(families: Array) -> Array:
    """As masked sums, since XLA's concatenation branches. Adding -0.0 is free."""
    later = np.arange(_FAN)[:, None]
    terms = [jnp.where(later > k, families[..., k : k + 1, :], -0.0) for k in range(_FAN - 1)]
    return functools.reduce(jnp.add, terms)
