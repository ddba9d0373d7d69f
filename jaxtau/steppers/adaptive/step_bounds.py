"""The longest leap that keeps the chance of a negative count below δ (Moraes, section 5.2).

References:
    Moraes (2015), "Simulation and statistical inference of stochastic reaction networks with
        applications to epidemic models", PhD thesis, KAUST.
"""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

from jaxtau.arrays import Counts, Lanes, Number, Rates
from jaxtau.kernels import xla
from jaxtau.kernels.kernel import Kernel


def _share(kernel: Kernel, delta: Number) -> Number:
    """δ, divided among the species that can fall."""
    return delta / max(1, len(set(kernel.entry_species[kernel.entry_change < 0])))


def chernoff_step(
    kernel: Kernel, x: Counts, rates: Rates, delta: Number, drains: Rates | None = None
) -> Lanes:
    """Algorithm 5: a step whose exit probability is at most `delta`.

    A species leaves the lattice if it loses x + 1. By Chernoff's bound that has probability at most
    δ for τ(s) = (x + 1)(s − s₀) / D(s), where s₀ = −log δ / (x + 1) and
    D(s) = Σ_j a_j (exp(−s ν_j) − 1). Any s > s₀ is valid. We take the maximum of τ with D replaced
    by its parabola at s₀, and improve it by one Newton step. If D(s₀) ≤ 0, every step is safe.

    `drains` are the rates of reactions that run exactly during the leap. What they consume counts
    against a species that the leap also consumes; what they produce is not relied on.
    """
    zero, changes = jnp.zeros_like(x), kernel.entry_change
    flows = {int(v): kernel.leap(zero, rates, changes == v) for v in np.unique(changes)}
    at_risk = sum((flow for v, flow in flows.items() if v < 0), zero) > 0
    if drains is not None:
        flows |= {v: kernel.leap(flows[v], drains, changes == v) for v in flows if v < 0}

    def derivatives(s: Counts) -> list[Counts]:
        z = xla.stage(lambda: jnp.exp(s))
        terms = {v: jnp.where(flow > 0, flow * z ** (-v), 0) for v, flow in flows.items()}
        first, second = (sum((t * (-v) ** k for v, t in terms.items()), zero) for k in (1, 2))
        return [sum((terms[v] - flow for v, flow in flows.items()), zero), first, second]

    least = xla.stage(lambda: -jnp.log(_share(kernel, delta)) / (x + 1))
    floor, _, curvature = derivatives(least)
    guess = xla.stage(lambda: jnp.sqrt(2 * jnp.maximum(floor, 0) / curvature))
    value, slope, curvature = derivatives(least + guess)
    y = xla.stage(lambda: jnp.maximum(guess + (value / guess - slope) / curvature, guess / 2))
    step = (x + 1) * y / derivatives(least + y)[0]
    step = jnp.where(at_risk & ~(floor <= 0), jnp.where(step > 0, step, 0), jnp.inf)
    return xla.smallest(xla.stage(lambda: step + 0.0))


def gaussian_step(kernel: Kernel, x: Counts, rates: Rates, delta: Number) -> Lanes:
    """Algorithm 6: the step at which a normal approximation of the leap exits with chance `delta`.

    It solves x + μτ = z σ √τ. It is no bound: Poisson tails are heavier than normal ones.
    """
    zero = jnp.zeros_like(x)
    drift = kernel.leap(zero, rates)
    spread = -ndtri(_share(kernel, delta)) * jnp.sqrt(
        kernel.leap(zero, rates, kernel.entry_change**2)
    )
    discriminant = spread**2 - 4 * drift * x
    root = 2 * x / (spread + jnp.sqrt(discriminant))
    at_risk = kernel.leap(zero, rates, kernel.entry_change < 0) > 0
    return xla.smallest(jnp.where(at_risk & (discriminant >= 0), root**2, jnp.inf))
