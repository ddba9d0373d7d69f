"""The parts of the laws that read time and no count, and the laws as functions of them.

Bounds on these *signals* hold whatever the counts do, so one set serves many jumps.
"""

import functools
from collections.abc import Container

import jax.numpy as jnp
from jax import Array

from jaxtau.arrays import Counts, Lanes, Rates
from jaxtau.expressions import nodes as ex
from jaxtau.expressions.intervals import Interval, enclose
from jaxtau.expressions.nodes import Node
from jaxtau.kernels import xla
from jaxtau.kernels.formulas import Formulas
from jaxtau.kernels.kernel import Kernel, System
from jaxtau.model.laws import factors

_QUICK = ("sin", "cos", "table")  # Interval arithmetic knows their quick forms.


def quickened(node: Node, ops: Container[str] = _QUICK) -> Node:
    """An expression with the quick forms of some operations on time, for random times."""

    def quick(part: Node) -> Node | None:
        if part.op in ops and part.timed:
            return Node(f"quick_{part.op}", *(quickened(arg, ops) for arg in part.args))
        return None

    return ex.rewrite(node, quick)


def _is_a_count(node: Node, kernel: Kernel) -> bool:
    """Whether a factor is a count, or one of a falling factorial, and so is never negative."""
    clipped = node.op == "max" and node.args[-1] == ex.ZERO and not node.timed
    return clipped or (node.op == "name" and node.value in kernel.index)


class Signals:
    """The signals of a kernel. Where a law mixes time with counts, the time itself is one.

    Most laws are a signal times some counts, and their bounds need no interval arithmetic.
    """

    def __init__(self, kernel: Kernel) -> None:
        leaves: dict[Node, Node] = {}

        def reads_counts(node: Node) -> bool:
            return any(name in kernel.index for name in ex.names_in(node))

        def hoist(node: Node) -> Node | None:
            if node.timed and not reads_counts(node):
                return leaves.setdefault(node, Node("signal", value=len(leaves)))
            return None if node.timed else node

        checked, rising, others = list(kernel.checked.nodes), [], []
        for j, raw in enumerate(kernel.raw.nodes):
            law = kernel.structure.laws[kernel.order[j]]
            if not raw.timed:
                rising.append(checked[j])
                continue
            product = raw.args[0] if law.needs else raw
            counts = [part for part in factors(product) if reads_counts(part[0])]
            if all(above and _is_a_count(node, kernel) for node, above in counts):
                rest = [part for part in factors(product) if not reads_counts(part[0])]
                top, bottom = (
                    ex.multiply(*(n for n, up in rest if up == k)) for k in (True, False)
                )
                signal = ex.rewrite(ex.divide(top, bottom), hoist)
                product = ex.multiply(signal, *(node for node, _ in counts))
                rising.append(law.guard(product))
            else:
                product = ex.rewrite(product, hoist)
                others.append(Node("max", law.guard(product), ex.ZERO))
            checked[j] = law.guard(Node("checked", product))

        places = kernel.places | {leaf: ("s", leaf.value) for leaf in leaves.values()}
        self._checked, self._rising, self._others = (
            Formulas(nodes, places) for nodes in (checked, rising, others)
        )
        self._bounded = Formulas(list(map(quickened, leaves)), kernel.places)
        self._values = Formulas([quickened(s, (*_QUICK, "%")) for s in leaves], kernel.places)

    def __len__(self) -> int:
        return len(self._values.nodes)

    def at(self, system: System, t: Lanes) -> Array:
        """(signals, lanes)."""
        return self._values(system.leaf_tables(), system.arrays, t, len(t))

    def between(self, system: System, begin: Lanes, end: Lanes) -> Interval:
        """Bounds on each signal over a window of time."""
        tables = system.leaf_tables()
        return enclose(lambda t: self._bounded(tables, system.arrays, t, len(t)), begin, end)

    def rates(self, system: System, x: Counts, signals: Array) -> Rates:
        """Every propensity; NaN where a law is negative."""
        return self._checked(system.leaf_tables(x=x, s=signals), system.arrays, None, x.shape[1])

    def ceiling(self, system: System, x: Counts, signals: Interval) -> Lanes:
        """An upper bound on the sum of the propensities, while the signals are within bounds."""

        def total(laws: Formulas, values: Array) -> Lanes:
            return xla.total(
                laws(system.leaf_tables(x=x, s=values), system.arrays, None, x.shape[1])
            )

        # A law that turns negative is tried at the rate of its size, so that its fault is seen.
        bound = total(self._rising, jnp.maximum(signals.high, -signals.low))
        if self._others.nodes:
            bound += enclose(functools.partial(total, self._others), *signals).high
        return bound


@functools.lru_cache(maxsize=64)
def signals_of(kernel: Kernel) -> Signals:
    """The signals of a kernel."""
    return Signals(kernel)
