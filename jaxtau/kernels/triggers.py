"""Conditions on time and counts: their values, and when time alone will next change them.

A trigger is split into its *switches*, the comparisons that read time, and the logic around them.
Between jumps only a switch can change, at a time that can be found in advance.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxtau.arrays import Counts, Lanes, just_after
from jaxtau.errors import InputError
from jaxtau.expressions import nodes as ex
from jaxtau.expressions import rounding
from jaxtau.expressions.intervals import enclose
from jaxtau.expressions.nodes import Node
from jaxtau.expressions.operations import COMPARISONS, LOGIC
from jaxtau.expressions.printer import expression_text
from jaxtau.kernels.kernel import Kernel, System

_SEARCH_STEPS = 4096  # Enough to halve a window down to one float and back.


def linear_in_time(node: Node) -> tuple[Node, Node] | None:
    """(slope, intercept), if an expression is slope·t + intercept."""
    if not node.timed:
        return ex.ZERO, node
    if node.op == "time":
        return ex.ONE, ex.ZERO
    timed = [i for i, arg in enumerate(node.args) if arg.timed]
    if node.op == "+":
        parts = list(map(linear_in_time, node.args))
        if all(parts):
            return ex.add(*(p[0] for p in parts if p)), ex.add(*(p[1] for p in parts if p))
    elif (node.op in ("*", "neg") and len(timed) == 1) or (node.op == "/" and timed == [0]):
        i = timed[0]
        if inner := linear_in_time(node.args[i]):
            slope, intercept = (
                node.with_args(*node.args[:i], part, *node.args[i + 1 :]) for part in inner
            )
            return slope, intercept
    return None


def _stacked(rows: Sequence[Any], lanes: int, dtype: type) -> Array:
    if not rows:
        return jnp.zeros((0, lanes), dtype)
    return jnp.concatenate([jnp.broadcast_to(row, (1, lanes)) for row in rows])


class Triggers:
    """Some conditions, analysed.

    Attributes:
        watched: the species that switches read. When one changes, so may the switching times.
    """

    def __init__(self, kernel: Kernel, conditions: Sequence[Node]) -> None:
        self.switches: list[Node] = []
        self.conditions = [self._split(condition) for condition in conditions]
        names = ex.names_in(*self.switches)
        self.watched = [kernel.index[name] for name in names if name in kernel.index]

    def _split(self, node: Node) -> Node:
        if not node.timed:
            return node
        if node.op in LOGIC or node.op == "not":
            return node.with_args(*map(self._split, node.args))
        if node.op in ("==", "!=") and not self._line(node) and not all(map(_stepwise, node.args)):
            raise InputError(
                f"The condition {expression_text(node)!r} tests a curve in time for equality, "
                "which rounding would miss. Use >= or <= instead."
            )
        if node not in self.switches:
            self.switches.append(node)
        return Node("switch", value=self.switches.index(node))

    @staticmethod
    def _line(switch: Node) -> tuple[Node, Node] | None:
        if switch.op not in COMPARISONS:
            return None
        return linear_in_time(ex.add(switch.args[0], ex.negate(switch.args[1])))

    def values(self, system: System, x: Counts, switches: Array) -> Array:
        """The truth of each condition, given that of each switch."""
        evaluate = system.evaluator(x, None, switch=switches)
        return _stacked(list(map(evaluate.truth, self.conditions)), x.shape[1], bool)

    def roots(self, system: System, x: Counts, t: Lanes) -> list[Lanes]:
        """The time at which each switch that is linear in time changes."""
        evaluate, lines = system.evaluator(x, t), filter(None, map(self._line, self.switches))
        return [
            rounding.divide(-evaluate(intercept), evaluate(slope)) for slope, intercept in lines
        ]

    def read_switches(
        self, system: System, x: Counts, t: Lanes, until: Lanes
    ) -> tuple[Array, Lanes]:
        """Each switch at time `t`, and the next time at which one changes if the counts do not.

        A change after `until` need not be found.
        """
        evaluate = system.evaluator(x, t)
        truths, soonest = [], jnp.full_like(t, jnp.inf)
        for switch in self.switches:
            if line := self._line(switch):
                # Comparing t with the root itself makes `t == 1` true at the time that we stop at.
                slope, intercept = map(evaluate, line)
                root = rounding.divide(-intercept, slope)
                gap = jnp.where(slope == 0, intercept, jnp.sign(slope) * (t - root))
                truths.append(COMPARISONS[switch.op](gap, 0))
                soonest = jnp.minimum(soonest, jnp.where(root > t, root, jnp.inf))
            else:
                truths.append(evaluate.truth(switch))
                change = _search(system, x, switch, truths[-1], t, until)
                soonest = jnp.minimum(soonest, change)
        return _stacked(truths, len(t), bool), soonest


def _stepwise(node: Node) -> bool:
    """Whether an expression is piecewise constant in time."""
    if not node.timed or node.op in ("floor", "ceil", "trunc", "sign", *COMPARISONS):
        return True
    return node.op != "time" and node.op != "call" and all(map(_stepwise, node.args))


def _search(system: System, x: Counts, switch: Node, now: Lanes, t: Lanes, until: Lanes) -> Lanes:
    """The first float after `t` at which a switch differs from `now`.

    It skips windows on which interval arithmetic proves no change, and halves the others. If it
    runs out of steps it returns the time reached, where the search will resume.
    """

    def truth(time: Lanes) -> Lanes:
        return jnp.broadcast_to(system.evaluator(x, time).truth(switch), time.shape)

    def searching(carry: tuple[Lanes, Lanes, Lanes, Array]) -> Array:
        reached, _, found, steps = carry
        return jnp.any(~found & (reached <= until)) & (steps < _SEARCH_STEPS)

    def narrow(carry: tuple[Lanes, Lanes, Lanes, Array]) -> tuple[Lanes, Lanes, Lanes, Array]:
        reached, window, found, steps = carry
        neighbour = just_after(reached)
        end = jnp.maximum(reached + window, neighbour)
        certainly, possibly = enclose(truth, reached, end)
        clear = jnp.where(now, certainly, ~possibly)
        move = (clear | (end == neighbour)) & ~found & (reached <= until)
        window = jnp.where(move, 2 * (end - reached), window / 2)
        found |= move & (end == neighbour) & (truth(end) != now)
        return jnp.where(move, end, reached), window, found, steps + 1

    start = (t, jnp.maximum(jnp.abs(t), 1), jnp.zeros(t.shape, bool), jnp.int32(0))
    return lax.while_loop(searching, narrow, start)[0]
