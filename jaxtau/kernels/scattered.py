"""Reads, writes and loops in which each lane is at a place of its own.

On one lane they are plain loads, stores and loops. On many they are gathers and scatters, and a
loop runs as long as the longest, with a mask. No operation takes time in proportion to a table.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtau.arrays import Lanes
from jaxtau.kernels import xla

T = TypeVar("T")
_CACHED_ENTRIES, _MOST_PATTERNS = 2**19, 1024  # A megabyte, and a fortieth of one.
Mask = Lanes | None  # None is every lane.


def _one(index: Lanes) -> Array:
    return index[0].astype(jnp.uint32)  # XLA clamps every index, and an unsigned one only once.


def look_up(table: np.ndarray, index: Lanes) -> Array:
    """The rows of a table that all lanes share: (columns, lanes), or (lanes,) from a vector.

    It is stored as narrowly as it can be, since a step on a large network waits for the cache.
    """
    if np.all(table == table[0]):
        return jnp.broadcast_to(table[0][..., None], (*table.shape[1:], len(index)))
    with np.errstate(invalid="ignore"):
        fitting = (table.astype(kind) for kind in (np.int16, np.uint16))
        stored = next((narrow for narrow in fitting if np.array_equal(narrow, table)), table)
    if len(index) == 1:
        return xla.row(jnp.asarray(stored), _one(index))[..., None].astype(table.dtype)
    return xla.take(stored, index).T.astype(table.dtype)


class Patterned:
    """A table for `look_up`, some of whose columns are places.

    On a grid, most rows differ only by a shift of those. A large table is then held as a shift and
    a pattern for each row, which stay in the cache where the whole rows would not.

    Args:
        shifted: whether each column is a place.
        own: a column that may differ from row to row all the same.
    """

    def __init__(self, table: np.ndarray, shifted: np.ndarray, own: int) -> None:
        self.table, self._shifted, self._own = table, shifted, own
        self._keys = self._patterns = None
        shift = table[:, shifted].max(1, initial=0)
        relative = table - np.outer(shift, shifted).astype(table.dtype)
        weights = np.random.default_rng(0).integers(0, 2**63, table.shape[1])
        for kept in ([], [own]) if table.size > _CACHED_ENTRIES else ():
            relative[:, kept] = 0
            _, first, which = np.unique(relative @ weights, return_index=True, return_inverse=True)
            if len(first) <= _MOST_PATTERNS and np.array_equal(relative[first][which], relative):
                self._keys = np.column_stack([shift, which, table[:, kept]]).astype(table.dtype)
                self._patterns = relative[first]
                break

    def look_up(self, index: Lanes, columns: slice) -> Array:
        """Some columns of each lane's row."""
        if self._keys is None or self._patterns is None:
            return look_up(self.table[:, columns], index)
        shift, pattern, *own = look_up(self._keys, index)
        row = look_up(self._patterns[:, columns], pattern) + jnp.where(
            self._shifted[columns, None], shift, 0
        )
        is_own = np.arange(self.table.shape[1])[columns, None] == self._own
        return jnp.where(is_own, own[0], row) if own else row


def _at(table: Array, first: Lanes, rows: int) -> Any:
    index = first + np.arange(rows, dtype=np.int32)[:, None]
    return table.at[index, np.arange(table.shape[1], dtype=np.int32)]


def read_run(table: Array, first: Lanes, rows: int) -> Array:
    """Consecutive rows from each lane's own `first`. A table with one column serves every lane."""
    if len(first) == 1:
        return lax.dynamic_slice_in_dim(table, _one(first), rows, allow_negative_indices=False)
    return _at(table, first, rows).get(mode="promise_in_bounds", wrap_negative_indices=False)


def write_run(table: Array, first: Lanes, values: Array, mask: Mask) -> Array:
    """The table with consecutive rows replaced in each lane of the mask."""
    if len(first) > 1:
        first = first if mask is None else jnp.where(mask, first, len(table))
        return _at(table, first, len(values)).set(values, mode="drop", wrap_negative_indices=False)
    if mask is not None:  # Stored first: XLA copies a table that one operation reads and writes.
        values = xla.stage(lambda: jnp.where(mask, values, read_run(table, first, len(values))))
    return lax.dynamic_update_slice_in_dim(
        table, values, _one(first), 0, allow_negative_indices=False
    )


def read(table: Array, index: Lanes) -> Lanes:
    """`table[index[lane], lane]`; or for (rows, lanes) of indices, as many rows."""
    if index.ndim > 1:
        if table.shape[1] == 1:
            return xla.take(table[:, 0], index)
        return table.at[index, np.arange(table.shape[1], dtype=np.int32)].get(
            mode="promise_in_bounds", wrap_negative_indices=False
        )
    return read_run(table, index, 1)[0]


def write(table: Array, index: Lanes, value: Lanes, mask: Mask) -> Array:
    """The table with one entry replaced in each lane of the mask."""
    return write_run(table, index, value[None], mask)


def each(begin: Lanes, end: Lanes, body: Callable[[Lanes, Mask, T], T], carry: T) -> T:
    """`body(k, mask, carry)` for each k from `begin` up to `end`. Masked lanes get k = 0."""
    if len(begin) == 1 and not xla.is_unrolled():
        return lax.fori_loop(begin[0], end[0], lambda k, on: body(k[None], None, on), carry)

    def masked(k: Array, carry: T) -> T:
        mask = begin + k < end
        return body(jnp.where(mask, begin + k, 0), mask, carry)

    return lax.fori_loop(
        jnp.int32(0), xla.over_points(lax.pmax, (end - begin).max()), masked, carry
    )


def when(mask: Lanes, body: Callable[[Mask, T], T], carry: T) -> T:
    """`body(mask, carry)` if any lane needs it. It is a loop, since a branch would copy tables."""
    times = mask.astype(jnp.int32)
    return each(jnp.zeros_like(times), times, lambda _, mask, on: body(mask, on), carry)


def switch(index: Lanes, branches: Sequence[Callable[[], T]]) -> T:
    """The value of each lane's own branch. Many lanes compute them all."""
    if len(index) == 1 and len(branches) > 1:
        return lax.switch(index[0], branches)
    chosen = branches[0]()
    for k, branch in enumerate(branches[1:], 1):
        chosen = xla.where(index == k, branch(), chosen)
    return chosen


def both(mask: Mask, condition: Lanes) -> Lanes:
    """The lanes of a mask in which a condition holds."""
    return condition if mask is None else mask & condition


class Lists:
    """A list of whole numbers for each key, end to end."""

    def __init__(self, keys: np.ndarray, items: np.ndarray, count: int) -> None:
        order = np.argsort(keys, kind="stable")
        firsts = np.searchsorted(keys[order], np.arange(count + 1))
        self.spans = np.stack([firsts[:-1], firsts[1:]], 1).astype(np.int32)
        spare = np.zeros((1, *items.shape[1:]))  # So that masked lanes have an item to read.
        self.items = np.concatenate([items[order], spare]).astype(np.int32)

    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The key of each item, and the items."""
        return np.repeat(np.arange(len(self.spans)), np.diff(self.spans)[:, 0]), self.items[:-1]

    def each(self, key: Lanes, mask: Mask, body: Callable[[Array, Mask, T], T], carry: T) -> T:
        """`body(item, mask, carry)` for each item of each lane's key."""
        begin, end = look_up(self.spans, key)
        end = end if mask is None else jnp.where(mask, end, begin)
        return each(begin, end, lambda k, mask, on: body(look_up(self.items, k), mask, on), carry)
