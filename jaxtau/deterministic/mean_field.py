"""The reaction-rate equations."""

import copy
import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxtau.arrays import is_traced, number_between
from jaxtau.deterministic.averages import mean_kernel, require_equations
from jaxtau.deterministic.integrator import integrate
from jaxtau.deterministic.solution import Solution
from jaxtau.deterministic.switches import no_jumps
from jaxtau.errors import warn
from jaxtau.expressions import nodes as ex
from jaxtau.expressions.nodes import Node
from jaxtau.kernels import xla
from jaxtau.kernels.formulas import Formulas
from jaxtau.kernels.kernel import Kernel, System
from jaxtau.model.network import Network, require_network
from jaxtau.model.reaction import Flux
from jaxtau.model.setup import Overrides, Setup, with_known
from jaxtau.settings import lenient

_LAYER = 10  # In units of `atol`: the amount below which a reaction is slowed, so as to stop at 0.
_MOMENT = 1e-12  # So is one that would take the rest within this share of the time.
_NOTICED = 1000  # In the same units: the withheld firings that call for a warning.


def _vanishes(law: Node, name: str) -> bool:
    """Whether a law is plainly zero when a species is."""
    if law.op in ("*", "min"):
        return any(_vanishes(arg, name) for arg in law.args)
    if law.op in ("/", "^", "neg", "sqrt"):
        return _vanishes(law.args[0], name)
    if law.op in ("+", "max"):
        return all(_vanishes(arg, name) for arg in law.args)
    return law in (ex.name(name), ex.ZERO)


@functools.lru_cache(maxsize=64)
def _tables(kernel: Kernel, signed: bool) -> tuple[Formulas, Formulas, Formulas | None]:
    """The laws, with no guard for whole counts; their scarcest reactants; and their limits.

    A law's limit is the least amount among those that it would take below zero, if there are any.
    """

    def least(names: list[str]) -> Node:
        return Node("min", *map(ex.name, names)) if names else ex.number(np.inf)

    laws, reactants, limits = [], [], []
    for j in kernel.order:
        law, change = kernel.structure.laws[j], kernel.structure.species_changes[j]
        laws.append(node := law.polynomial if signed else law.product)
        reactants.append(least([name for name, _ in law.needs]))
        forward, backward = (
            least([name for name, n in change if sign * n < 0 and not _vanishes(node, name)])
            for sign in (1, -1)
        )
        may_turn = signed and not (law.constant and all(n == 1 for _, n in law.orders))
        turning = Node("piecewise", backward, Node("<", node, ex.ZERO), forward)
        limits.append(turning if may_turn and backward.args else forward)
    limited = Formulas(limits, kernel.places) if any(node.args for node in limits) else None
    return Formulas(laws, kernel.places), Formulas(reactants, kernel.places), limited


@dataclasses.dataclass(frozen=True)
class MeanField:
    """dx/dt = Σ_j ν_j a_j(x), where a reaction takes no more than there is.

    A law that stays positive as its reactant runs out is scaled down across a thin `layer` of
    amounts. It then passes on just what is supplied, where a sharp switch would chatter.

    Attributes:
        signed: whether a law may be negative, and so run backward.
        watched: whether a second array adds up the firings that were withheld.
    """

    signed: bool = False
    layer: float = _LAYER * 1e-8
    watched: bool = False
    spreads = False

    def begin(self, x: Array) -> tuple[Array, ...]:
        return (x, jnp.zeros(1))[: 1 + self.watched]

    def derivative(self, system: System, t: Array, y: tuple[Array, ...]) -> tuple[Array, ...]:
        (laws, reactants, limits), x = _tables(system.kernel, self.signed), y[0][:, None]
        with no_jumps():  # A solver's small overshoots below zero count as zero.
            amounts = jnp.where(x < 0, 0, x)
        rates = wanted = system.evaluate(laws, amounts, t[None])
        with no_jumps():
            if any(node.args for node in reactants.nodes):  # At zero, a law may be 0 / 0.
                empty = system.evaluate(reactants, x, t[None]) <= 0
                rates = wanted = jnp.where(empty & ~jnp.isfinite(rates), 0, rates)
            if limits:
                least = system.evaluate(limits, x, t[None])
                layer = self.layer + _MOMENT * jnp.abs(t * wanted)
                rates = wanted * (jnp.where(least < layer, least, layer) / layer)
        drift = system.kernel.leap(jnp.zeros_like(x), rates)[:, 0]
        return (drift, xla.total(jnp.abs(wanted - rates)))[: len(y)]

    def carry_over(self, jacobian: Array, y: tuple[Array, ...]) -> tuple[Array, ...]:
        return y[1:]


def is_signed(network: Network) -> bool:
    """Whether a network's laws are those of a differential equation."""
    return any(isinstance(reaction, Flux) for reaction in network.reactions)


@functools.lru_cache(maxsize=16)
def _unrounded(network: Network) -> Network:
    """The network with the amounts that its file gave, where they were rounded to counts."""
    rules = tuple(
        rule._replace(assignments=tuple((n, ex.unrounded(value)) for n, value in rule.assignments))
        for rule in network.structure.events
    )
    start = tuple((name, ex.unrounded(node)) for name, node in network.structure.start)
    real = copy.copy(network)
    real.structure = dataclasses.replace(network.structure, events=rules, start=start)
    real.derived = {name: ex.unrounded(node) for name, node in network.derived.items()}
    return real


@lenient()
def mean_field(
    network: Network,
    times: ArrayLike,
    *,
    parameters: Overrides = None,
    initial: Overrides = None,
    start: float = 0.0,
    rtol: float = 1e-8,
    atol: float = 1e-8,
    stiff: bool | None = None,
) -> Solution:
    """Solve dx/dt = Σ_j ν_j a_j(x), the limit of large counts, with the network's own propensities.

    For an SBML file that is the file's own equation. An amount that a law would take below zero
    stops there, with a warning.

    It honours rates that depend on time and events triggered by time, and takes each draw at its
    mean. It works under `jit`, `vmap`, `grad` and `jacfwd`, where a failure gives NaN.

    Args:
        network, times, parameters, initial, start: as for `simulate`, with one value each. Initial
            amounts may be fractions.
        rtol, atol: the solver's tolerances.
        stiff: true for an implicit solver (RODAS) and false for an explicit one (DOPRI5). By
            default the explicit one is tried first; under a JAX transformation, the implicit one.
    """
    network = with_known(require_network(network), parameters, initial)
    signed, atol, real = is_signed(network), number_between(atol, "atol"), _unrounded(network)
    require_equations(real, "mean_field")
    equations = MeanField(signed, _LAYER * atol, _tables(mean_kernel(real), signed)[2] is not None)
    setup = Setup.checked(real, parameters, initial, start, whole=False)
    solved = integrate(setup, equations, times, rtol, atol, stiff)
    x, *withheld = solved.ys
    if withheld and not is_traced(x) and (stopped := withheld[0][:, 0] > _NOTICED * atol).any():
        first = x[stopped][0]
        gone = first < equations.layer + 1e3 * _MOMENT * np.abs(first).max()
        empty = np.array(list(network.scope.counts))[gone]
        warn(
            f"A law would have taken {', '.join(empty) or 'an amount':.200} below zero by t = "
            f"{solved.times[stopped][0]:g}. The amount was stopped at zero, as a count would be."
        )
    return Solution.of(network, solved, x)
