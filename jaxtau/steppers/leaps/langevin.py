"""The chemical Langevin equation."""

import dataclasses

import jax.numpy as jnp

from jaxtau.arrays import Counts, Lanes, Rates
from jaxtau.random.variates import normal, uniform
from jaxtau.steppers.leaps.fixed_step import FixedStep
from jaxtau.steppers.state import PathState, StepContext


@dataclasses.dataclass(frozen=True)
class Langevin(FixedStep):
    """The diffusion limit (Moraes, section 1.7), by Euler–Maruyama steps. States are real numbers.

    X(t + h) = X + Σ_j ν_j (a_j h + √(a_j h) Z_j), with Z_j standard normal. As h → 0 it has the
    right means and covariances on a linear network, but not the jump process's law. It needs large
    counts: a state that would be negative is set to zero.

    References:
        Gillespie (2000), "The chemical Langevin equation", Journal of Chemical Physics 113,
            297–306.
        Moraes (2015), "Simulation and statistical inference of stochastic reaction networks with
            applications to epidemic models", PhD thesis, KAUST.
    """

    integer = False
    cost = 5.0

    def leap(self, context: StepContext, state: PathState, propensities: Rates, h: Lanes) -> Counts:
        z = normal(uniform(context.stream.block(state.ticks, len(propensities))))
        means = propensities * h
        return context.system.kernel.leap(state.x, means + jnp.sqrt(means) * z)
