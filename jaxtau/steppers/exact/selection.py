"""Choosing one row in each lane: by weight, or as the minimum."""

import itertools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxtau.arrays import Lanes, Rates
from jaxtau.kernels import xla


def _search(rows: Array, target: Lanes) -> tuple[Lanes, Lanes]:
    """The row whose span of the running sum holds `target`, and the sum of the rows before it."""
    index, before = jnp.zeros(target.shape, jnp.int64), jnp.zeros_like(target)
    for running in itertools.accumulate(rows[i] for i in range(len(rows) - 1)):
        index, before = index + (target >= running), jnp.where(target >= running, running, before)
    return index, before


def weighted_row(rates: Rates, u: Lanes) -> tuple[Lanes, Lanes]:
    """The sum of the rates, and a row drawn in proportion to them. It never has rate zero."""
    return row_at(rates, lambda total: u * total)


def row_at(rates: Rates, point: Callable[[Lanes], Lanes]) -> tuple[Lanes, Lanes]:
    """The sum of the rates, and the row that holds `point(sum)` when they are laid end to end.

    Many rows are summed in a tree and searched from its top, which reads only a few of them.
    """
    levels = [rates]
    while len(levels[-1]) > 2 * xla.FAN:
        levels.append(xla.stage(xla.reduce_groups, jnp.add, levels[-1], 0))
    total = xla.total(rates) if len(levels) == 1 else xla.stage(xla.total, levels[-1])
    index, before = _search(levels[-1], point(total))
    target = point(total) - before
    for level, above in reversed(list(itertools.pairwise(levels))):
        parent, target = xla.stage(lambda: (index.astype(jnp.int32), target + 0.0))  # noqa: B023
        rows = parent + len(above) * jnp.arange(xla.FAN, dtype=jnp.int32)[:, None]
        children = xla.stage(xla.pick, level, rows)
        # Rounding must not push the target past the last child with a positive rate.
        target = jnp.minimum(target, xla.total(children) * (1 - 2.0**-48))
        child, before = _search(children, target)
        index, target = parent + len(above) * child, target - before
    return total, jnp.minimum(index, max(len(rates) - 1, 0))


def earliest(clocks: Rates, rates: Rates) -> tuple[Lanes, Lanes]:
    """The least of `clocks / rates`, and its row. The time is NaN if a rate is not finite."""
    waits = xla.stage(
        lambda: jnp.where(rates < jnp.inf, jnp.where(rates > 0, clocks / rates, jnp.inf), jnp.nan)
    )
    wait = xla.stage(xla.smallest, waits)
    # Where nothing is staged, XLA may compute the waits twice and round them differently.
    row = jnp.minimum(xla.first_true(waits <= wait * (1 + 2.0**-46)), max(len(rates) - 1, 0))
    return wait, xla.stage(lambda: row.astype(jnp.int64))
