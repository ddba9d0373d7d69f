"""Spans of time in which a solver cannot step over anything that the rates do."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxtau.expressions import nodes as ex
from jaxtau.expressions.intervals import enclose
from jaxtau.expressions.nodes import Node
from jaxtau.expressions.operations import STEPS
from jaxtau.kernels.kernel import Kernel, System

SAMPLES = 8  # A solver must take at least this many steps across a `resolved_window`.
_PARTS = 8  # Of the cell between two samples, on each of which the rates are bounded.
_CROSSINGS = 2.5  # Of its range in a cell, past which a rate does more than turn once.
_NO_FIRINGS = 1e-10  # So few expected firings may go unseen in a window.
_ROUNDING = 1e-9  # A change in a rate by less than this share of it is not looked for.
_TREND = 16  # A pulse below this fraction of the samples' range may be only their curve.
_BRIEFEST = 1e-13  # A window, as a share of the time: some hundreds of floats.
_STATES, _MIXED_STATES = 32, 256  # Of a master equation, at which the rates are examined.


class TimedParts(NamedTuple):
    """How time enters the laws that read counts too, as `(X > 50) * (t < 0.01)` does.

    Such a law may show nothing of its course in time at the states that are examined.

    Attributes:
        signals: their parts that read time and no count. These show it at any state.
        mixed: the species in the laws that have no such parts to stand for them.
    """

    signals: tuple[Node, ...]
    mixed: tuple[int, ...]


@functools.lru_cache(maxsize=64)
def timed_parts(kernel: Kernel) -> TimedParts:
    """Those of a kernel."""
    signals, mixed = dict[Node, None](), set[int]()

    def counts_in(node: Node) -> set[int]:
        return {kernel.index[name] for name in ex.names_in(node) if name in kernel.index}

    def splits(node: Node) -> bool:
        """Note the signals in an expression. Is all that time does to it in those?"""
        if not node.timed or node == ex.TIME:
            return not node.timed
        if not counts_in(node):
            signals[node] = None
            return True
        each = list(map(splits, node.args))
        return all(each) and node.op not in STEPS

    for factor in dict.fromkeys(law.factor for law in kernel.structure.laws):
        if factor.timed and (counts := counts_in(factor)) and not splits(factor):
            mixed |= counts
    return TimedParts(tuple(signals), tuple(sorted(mixed)))


def examined_states(
    kernel: Kernel, states: Int[np.ndarray, "states species"]
) -> Float[np.ndarray, "species examined"]:
    """Some of a master equation's states, spread evenly, and over each `mixed` species' values."""

    def spread(among: np.ndarray, size: int) -> np.ndarray:
        return among[np.linspace(0, len(among) - 1, size).round().astype(int)]

    chosen = spread(states, _STATES)
    if mixed := list(timed_parts(kernel).mixed):
        last = np.unique(states[::-1, mixed], axis=0, return_index=True)[1]
        chosen = np.vstack([chosen, spread(states[::-1][last], _MIXED_STATES)])
    return chosen.T.astype(float)


def resolved_window(system: System, x: Array, t: Array, end: Array) -> Array:
    """A time up to `end` before which `SAMPLES` even samples show all that time does to the rates.

    An adaptive solver can step over a pulse that it never samples. Interval arithmetic cannot.
    The window also ends at any corner of a table. The rates are examined at the states `x`.
    """

    def rates(times: Array) -> Array:
        """(reactions and then signals, states, times)."""
        lanes = jnp.repeat(x, len(times), axis=1), jnp.tile(times, x.shape[1])
        found = system.raw_propensities(*lanes)
        if signals := timed_parts(system.kernel).signals:
            formulas = system.kernel.formulas_of(signals)
            found = jnp.concatenate([found, system.evaluate(formulas, *lanes)])
        return found.reshape(len(found), x.shape[1], len(times))

    def shortened(end: Array) -> Array:
        points = jnp.linspace(t, end, SAMPLES * _PARTS + 1)
        samples, cells = rates(points[::_PARTS]), (-1, x.shape[1], SAMPLES, _PARTS)
        whole = enclose(rates, points[:-1:_PARTS], points[_PARTS::_PARTS])
        low, high = (bound.reshape(cells) for bound in enclose(rates, points[:-1], points[1:]))
        widths, ends = high - low, jnp.stack([samples[..., :-1], samples[..., 1:]])
        slight = jnp.maximum(_ROUNDING * jnp.abs(ends).max(0), _NO_FIRINGS / (end - t))
        # A pulse stands out from the ends of its cell, by more than the bounds are loose elsewhere.
        beyond = jnp.maximum(high.max(-1) - ends.max(0), ends.min(0) - low.min(-1))
        pulse = beyond - 2 * widths.min(-1) - jnp.ptp(samples, axis=-1, keepdims=True) / _TREND
        # A rate that turns once in a cell crosses its range twice, and one that swings, more often.
        swings = (widths.sum(-1) - _CROSSINGS * (whole.high - whole.low)) / _PARTS
        briefest = _BRIEFEST * jnp.maximum(jnp.abs(t), jnp.abs(end)) + 1e-100
        hidden = (jnp.maximum(pulse, swings) > slight).any() & (end - t > briefest)
        # A jump may be the edge of a pulse that holds a sample, or have one beside it. The window
        # stops short of it, and later ones close in until it lies in a part too brief to matter.
        extra = widths - widths.min(-1, keepdims=True)
        half_range = jnp.maximum((high.max(-1) - low.min(-1)) / 2, widths.min(-1))
        much = jnp.minimum(extra.sum(-1) / _CROSSINGS, half_range)
        abrupt = extra > jnp.maximum(much, slight)[..., None]
        abrupt &= points[1] - t > briefest
        before = jnp.where(abrupt.any((0, 1)).ravel(), points[:-1].at[0].set(points[1]), end).min()
        return jnp.where(hidden, jnp.minimum(before, t + (end - t) / 2), before)

    def onward(ends: tuple[Array, Array]) -> tuple[Array, Array]:
        return ends[1], shortened(ends[1])

    end = system.before_corner(t, end)
    first = jnp.full_like(end, jnp.inf), system.same_row(t, end)
    window = lax.while_loop(lambda ends: ends[1] < ends[0], onward, first)[1]
    return jnp.where(window < first[1], window, end)
