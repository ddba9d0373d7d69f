"""Equations for means and covariances."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from jaxtau.arrays import AnyArray
from jaxtau.deterministic.averages import mean_kernel, require_equations, second_order_mean
from jaxtau.deterministic.integrator import integrate
from jaxtau.deterministic.solution import Moments
from jaxtau.deterministic.switches import no_jumps
from jaxtau.deterministic.timeline import is_affine
from jaxtau.errors import SimulationError, warn
from jaxtau.kernels.formulas import Formulas
from jaxtau.kernels.kernel import Kernel, System
from jaxtau.kernels.reads import reads_of
from jaxtau.memory import require_memory
from jaxtau.model.network import Network, require_network
from jaxtau.model.setup import Overrides, Setup, with_known
from jaxtau.settings import lenient

# The rough error in a variance, as a share of it, that calls for a warning. On two dozen small
# networks it was mostly within a factor of two of the error against exact paths.
_DOUBTFUL = 0.6
_GROSS = 5.0  # Past this at any time, nothing later is trusted either.
_SLIGHT = 0.1  # A variance below this is judged as if it were this.
_UNIT = 1e-7  # The errors are kept so small that they do not set the solver's steps.
_MOST_DISPERSED = 1e3  # The variance over the mean, past which the skewness is not believed.
# Tolerances below zero, at which a moment is negative by more than the solver's error.
_CLEARLY = 1e3


@functools.lru_cache(maxsize=64)
def _smooth_laws(kernel: Kernel, guarded: bool = True) -> Formulas:
    """The laws with no clipping, so that E[P (P − 1)] is m² − m + C even for a mean below 1."""
    laws = [kernel.structure.laws[j] for j in kernel.order]
    return Formulas(
        [law.guard(law.polynomial) if guarded else law.polynomial for law in laws], kernel.places
    )


@dataclasses.dataclass(frozen=True)
class SecondOrder:
    """With ā_j = a_j(m) + ½ ∇²a_j : C and A = Σ_j ν_j ∇a_jᵀ,

    dm/dt = Σ_j ν_j ā_j and dC/dt = A C + C Aᵀ + Σ_j ν_j ν_jᵀ ā_j.
    """

    signed, spreads = False, True

    def begin(self, x: PyTree) -> tuple[Array, ...]:
        return tuple(x)

    def derivative(self, system: System, t: Array, y: tuple[Array, ...]) -> tuple[Array, ...]:
        kernel, (mean, covariance) = system.kernel, y
        change: np.ndarray = kernel.stoichiometry

        def laws(x: Array) -> Array:
            return system.evaluate(_smooth_laws(kernel), x, t[None])

        expected, slopes = second_order_mean(laws, mean, covariance)
        flow = change @ slopes
        return change @ expected, flow + flow.T + (change * expected) @ change.T

    def carry_over(self, jacobian: Array, y: tuple[Array, ...]) -> tuple[Array, ...]:
        return (jacobian @ y[1] @ jacobian.T,)


@dataclasses.dataclass(frozen=True)
class Watched(SecondOrder):
    """The moments, then a rough error in each variance, and how long one has been gross.

    Along the line on which species i varies, its drift leaves its tangent by e s² + o s³ at s
    standard deviations σ. The closure drops 2σ (e × skewness + 3 o) from the rate of change of its
    variance. That is added up, with a gamma law's skewness. It grows or fades as the variance does
    by the species' own feedback.
    """

    def begin(self, x: PyTree) -> tuple[Array, ...]:
        return *x[:2], *(x[2:] or (jnp.zeros_like(x[0]), jnp.zeros(1)))

    def derivative(self, system: System, t: Array, y: tuple[Array, ...]) -> tuple[Array, ...]:
        with no_jumps():  # None that matter, since the errors have no derivatives.
            errors = self._errors(system, t, y)
        return *super().derivative(system, t, y[:2]), *errors

    def _errors(self, system: System, t: Array, y: tuple[Array, ...]) -> tuple[Array, ...]:
        kernel, (mean, covariance) = system.kernel, lax.stop_gradient(y[:2])
        variance, loops = jnp.maximum(covariance.diagonal(), 0), reads_of(kernel).loops
        spread = jnp.sqrt(variance + 1e-12)
        at, lines = jnp.broadcast_to(mean[:, None], covariance.shape), covariance / spread

        def drift(x: Array) -> Array:
            """Lane i has that of species i."""
            rates = system.evaluate(_smooth_laws(kernel, guarded=False), x, t[None])
            return jnp.where(kernel.stoichiometry.T != 0, kernel.stoichiometry.T * rates, 0).sum(0)

        def finite(part: Array) -> Array:
            return lax.stop_gradient(jnp.where(jnp.isfinite(part), part, 0))

        here, along = jax.linearize(drift, at)
        one, two = (drift(at + s * lines) - here - s * along(lines) for s in (1, 2))
        skewness = 2 * spread / jnp.maximum(mean, variance / _MOST_DISPERSED + 1e-12)
        dropped = spread * (jnp.abs(8 * one - two) * skewness + 3 * jnp.abs(two - 4 * one)) / 2
        growth = 2 * along(covariance * (loops[:, None] == loops)) / (variance + _SLIGHT)
        return (
            _UNIT * finite(dropped) + finite(growth) * y[2],
            _UNIT * jnp.maximum(finite(shares_of(covariance, y[2]).max() - _GROSS), 0)[None],
        )

    def carry_over(self, jacobian: Array, y: tuple[Array, ...]) -> tuple[Array, ...]:
        return *super().carry_over(jacobian, y), jacobian**2 @ y[2], y[3]


def shares_of(covariance: AnyArray, error: AnyArray) -> AnyArray:
    """The rough error in each variance, as a share of it."""
    variances: Any = covariance.diagonal(0, -2, -1)
    return error / _UNIT / (abs(variances) + _SLIGHT)


def is_linear(network: Network) -> bool:
    """Whether every law is linear in the counts, so that the moments are exact."""
    laws = mean_kernel(network).structure.laws
    return all(is_affine(law.polynomial, network.scope.counts) for law in laws)


@lenient()
def moments(
    network: Network,
    times: ArrayLike,
    *,
    parameters: Overrides = None,
    initial: Overrides = None,
    start: float = 0.0,
    rtol: float = 1e-8,
    atol: float = 1e-8,
    stiff: bool | None = None,
) -> Moments:
    """Means and covariances, with central moments above the second taken as zero.

    They are exact if every propensity is linear. Otherwise they are good while the law has one
    narrow peak, and not near extinction. A warning says when they have left that range; under
    a JAX transformation they are NaN once far outside it. The arguments are those of `mean_field`.

    Raises:
        SimulationError: the closure broke down, giving a negative mean or variance.
    """
    network = with_known(require_network(network), parameters, initial)
    require_equations(network, "moments", affine=True, second=True)
    size = len(network.scope.counts) * (len(network.scope.counts) + 1)
    remedy = "Ask for fewer times, pass stiff=False, or use summarize."
    require_memory(8 * size * (np.size(times) + 3 * size * bool(stiff)), "The covariances", remedy)
    equations = SecondOrder() if is_linear(network) else Watched()
    setup = Setup.checked(network, parameters, initial, start, whole=False)
    solved = integrate(setup, equations, times, rtol, atol, stiff)
    mean, covariance, *watch = solved.ys
    both = jnp if isinstance(mean, jax.Array) else np
    lowest = both.minimum(mean, covariance.diagonal(0, 1, 2))
    broken = both.any(lowest < -_CLEARLY * (atol + rtol * abs(mean).max()), axis=1)
    if both is np and broken.any():
        raise SimulationError(
            f"The moment closure gave a negative mean or variance by t = "
            f"{solved.times[broken][0]:g}, so the law is far from one narrow peak. Use "
            "master_equation or summarize."
        )
    if watch:
        shares, gross = shares_of(covariance, watch[0]), watch[1][:, 0] > 0
        if both is jnp:
            broken |= gross
        elif (doubtful := gross | (shares.max(1) > _DOUBTFUL)).any():
            name = list(network.scope.counts)[shares[doubtful.argmax()].argmax()]
            warn(
                f"The moment closure has left its range by t = {solved.times[doubtful][0]:g}: the "
                f"law of {name!r} is too wide for its rates to be nearly linear, so means and "
                "variances can be far off. Use master_equation or summarize."
            )
    factor = both.where(broken.cumsum() > 0, np.nan, 1).astype(mean.dtype)[:, None]
    return Moments.of(network, solved, mean * factor, covariance * factor[..., None])
