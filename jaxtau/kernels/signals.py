"""The parts of the laws that read time and no count, and the laws as functions of them.

Bounds on these *signals* hold whatever the counts do, so one set serves many jumps.
"""

import functools

import jax.numpy as jnp
from jax import Array

from jaxtau.arrays import Counts, Lanes, Rates
from jaxtau.expressions import nodes as ex
from jaxtau.expressions.intervals import Interval, enclose
from jaxtau.expressions.nodes import Node
from jaxtau.kernels import xla
from jaxtau.kernels.formulas import Formulas
from jaxtau.kernels.kernel import Kernel, System


def quickened(node: Node) -> Node:
    """An expression with quick sines and cosines of time."""

    def wave(part: Node) -> Node | None:
        if part.op in ("sin", "cos") and part.timed:
            return Node(f"quick_{part.op}", quickened(part.args[0]))
        return None

    return ex.rewrite(node, wave)


class Signals:
    """The signals of a kernel. Where a law mixes time with counts, the time itself is one.

    Attributes:
        places: the kernel's, and each signal's leaf in the table "s".
        laws: each law with those leaves, in the kernel's order.
    """

    def __init__(self, kernel: Kernel) -> None:
        leaves: dict[Node, Node] = {}

        def hoist(node: Node) -> Node | None:
            if not node.timed:
                return node
            if any(name in kernel.index for name in ex.names_in(node)):
                return None
            return leaves.setdefault(node, Node("signal", value=len(leaves)))

        self.laws = [ex.rewrite(law, hoist) if law.timed else law for law in kernel.raw.nodes]
        self.places = kernel.places | {leaf: ("s", leaf.value) for leaf in leaves.values()}
        self.formulas = Formulas(list(map(quickened, leaves)), kernel.places)

    def __len__(self) -> int:
        return len(self.formulas.nodes)

    @functools.cached_property
    def _rates(self) -> Formulas:
        return Formulas(self.laws, self.places)

    def at(self, system: System, t: Lanes) -> Array:
        """(signals, lanes)."""
        return self.formulas(system.tables(), system.arrays, t, len(t))

    def between(self, system: System, begin: Lanes, end: Lanes) -> Interval:
        """Bounds on each signal over a window of time."""
        return enclose(functools.partial(self.at, system), begin, end)

    def rates(self, system: System, x: Counts, signals: Array) -> Rates:
        """Every propensity as its law gives it, even if negative."""
        return self._rates(system.tables(x=x, s=signals), system.arrays, None, x.shape[1])

    def ceiling(self, system: System, x: Counts, signals: Interval) -> Lanes:
        """An upper bound on the sum of the propensities, while the signals are within bounds."""
        rates = enclose(functools.partial(self.rates, system, x), *signals).high
        return xla.total(jnp.maximum(rates, 0))


@functools.lru_cache(maxsize=64)
def signals_of(kernel: Kernel) -> Signals:
    """The signals of a kernel."""
    return Signals(kernel)
