"""Equations for means and covariances."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtau.deterministic.integrator import integrate
from jaxtau.deterministic.solution import Moments
from jaxtau.deterministic.timeline import require_timed_events
from jaxtau.errors import SimulationError
from jaxtau.memory import require_memory
from jaxtau.model.formulas import Formulas
from jaxtau.model.kernel import Kernel, System
from jaxtau.model.network import Network, require_network
from jaxtau.settings import lenient


@functools.lru_cache(maxsize=64)
def _smooth_laws(kernel: Kernel) -> Formulas:
    """The laws with no clipping, so that E[P (P − 1)] is m² − m + C even for a mean below 1."""
    laws = [kernel.structure.laws[j] for j in kernel.order]
    return Formulas([law.guard(law.polynomial) for law in laws], kernel.places)


@dataclasses.dataclass(frozen=True)
class SecondOrder:
    """With ā_j = a_j(m) + ½ ∇²a_j : C and A = Σ_j ν_j ∇a_jᵀ,

    dm/dt = Σ_j ν_j ā_j and dC/dt = A C + C Aᵀ + Σ_j ν_j ν_jᵀ ā_j.
    """

    signed = False

    def begin(self, x: Array) -> tuple[Array, ...]:
        return x, jnp.zeros((len(x), len(x)))

    def derivative(self, system: System, t: Array, y: tuple[Array, ...]) -> tuple[Array, ...]:
        kernel, (mean, covariance) = system.kernel, y
        change: Any = kernel.change

        def laws(x: Array) -> Array:
            return system.evaluate(_smooth_laws(kernel), x, t[None])

        # Lane i differentiates along column i of C, and then along species i.
        at = jnp.broadcast_to(mean[:, None], covariance.shape)
        (rates, slopes), (_, curvatures) = jax.jvp(
            lambda x: jax.jvp(laws, (x,), (covariance,)), (at,), (jnp.eye(len(mean)),)
        )
        expected, flow = rates[:, 0] + curvatures.sum(1) / 2, change @ slopes
        return change @ expected, flow + flow.T + (change * expected) @ change.T

    def carry_over(self, jacobian: Array, y: tuple[Array, ...]) -> tuple[Array, ...]:
        return (jacobian @ y[1] @ jacobian.T,)


@lenient()
def moments(
    network: Network,
    times: Any,
    *,
    parameters: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    start: float = 0.0,
    rtol: float = 1e-8,
    atol: float = 1e-8,
    stiff: bool | None = None,
) -> Moments:
    """Means and covariances, with central moments above the second taken as zero.

    They are exact if every propensity is linear. Otherwise they are good while the law has one
    narrow peak, and not near extinction. The arguments are those of `mean_field`.

    Raises:
        SimulationError: the closure broke down, giving a negative mean or variance.
    """
    require_timed_events(require_network(network), "moments", affine=True)
    size = len(network.species) * (len(network.species) + 1)
    remedy = "Ask for fewer times, pass stiff=False, or use summarize."
    require_memory(8 * size * (np.size(times) + 3 * size * bool(stiff)), "The covariances", remedy)
    solved = integrate(network, SecondOrder(), times, parameters, initial, start, rtol, atol, stiff)
    mean, covariance = solved.ys
    both = jnp if isinstance(mean, jax.Array) else np
    lowest = both.minimum(mean, covariance.diagonal(0, 1, 2))
    broken = both.any(lowest < -1e3 * (atol + rtol * abs(mean).max()), axis=1)
    if both is np and broken.any():
        raise SimulationError(
            f"The moment closure gave a negative mean or variance by t = "
            f"{solved.times[broken][0]:g}, so the law is far from one narrow peak. Use "
            "master_equation or summarize."
        )
    factor = both.where(broken.cumsum() > 0, np.nan, 1).astype(mean.dtype)[:, None]
    return Moments.of(network, solved, mean * factor, covariance * factor[..., None])
