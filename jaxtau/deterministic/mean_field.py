"""The reaction-rate equations."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxtau.deterministic.integrator import integrate
from jaxtau.deterministic.solution import Solution
from jaxtau.deterministic.timeline import require_timed_events
from jaxtau.model.kernel import System
from jaxtau.model.network import Network, require_network
from jaxtau.settings import lenient


def drift(system: System, t: Array, x: Array) -> Array:
    """F(x) = Σ_j ν_j a_j(x). A solver's small overshoots below zero count as zero."""
    rates = system.raw_propensities(jnp.where(x < 0, 0, x)[:, None], t[None])
    return system.kernel.leap(jnp.zeros((len(x), 1)), rates)[:, 0]


@dataclasses.dataclass(frozen=True)
class MeanField:
    """dx/dt = F(x)."""

    def begin(self, x: Array) -> tuple[Array, ...]:
        return (x,)

    def derivative(self, system: System, t: Array, y: tuple[Array, ...]) -> tuple[Array, ...]:
        return (drift(system, t, y[0]),)

    def carry_over(self, jacobian: Array, y: tuple[Array, ...]) -> tuple[Array, ...]:
        return ()


@lenient()
def mean_field(
    network: Network,
    times: Any,
    *,
    parameters: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    start: float = 0.0,
    rtol: float = 1e-8,
    atol: float = 1e-8,
    stiff: bool | None = None,
) -> Solution:
    """Solve dx/dt = Σ_j ν_j a_j(x), the limit of large counts, with the network's own propensities.

    It honours rates that depend on time and events triggered by time. It works under `jit`, `vmap`,
    `grad` and `jacfwd`, where a failure gives NaN.

    Args:
        network, times, parameters, initial, start: as for `simulate`, with one value each. Initial
            amounts may be fractions.
        rtol, atol: the solver's tolerances.
        stiff: true for an implicit solver (RODAS) and false for an explicit one (Tsit5). By
            default the explicit one is tried first; under a JAX transformation, the implicit one.
    """
    require_timed_events(require_network(network), "mean_field")
    solved = integrate(network, MeanField(), times, parameters, initial, start, rtol, atol, stiff)
    return Solution.of(network, solved, *solved.ys)
