"""Gillespie's direct method."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import PyTree

from jaxtau.arrays import Lanes, Rates
from jaxtau.random.variates import exponential_and_uniform
from jaxtau.steppers.exact.race import ExactStepper
from jaxtau.steppers.exact.selection import weighted_row
from jaxtau.steppers.state import StepContext


def direct_draw(rates: Rates, bits: Lanes) -> tuple[Lanes, Lanes]:
    """The wait for the next firing, NaN if a rate is not finite, and its reaction."""
    unit_wait, u = exponential_and_uniform(bits)
    total, reaction = weighted_row(rates, u)
    # A total of -0.0 would put the next jump in the past, and 0 × inf is NaN.
    return unit_wait / jnp.abs(total + 0 * total), reaction


@dataclasses.dataclass(frozen=True)
class Direct(ExactStepper):
    """Gillespie's (1977) direct method: exact, and the fastest of the exact methods.

    The wait is exponential with rate a₀ = Σ a_j, and reaction j fires with probability a_j / a₀.

    References:
        Gillespie (1977), "Exact stochastic simulation of coupled chemical reactions", Journal of
            Physical Chemistry 81, 2340–2361.
    """

    def race(
        self, context: StepContext, rates: Rates, ticks: Lanes, clocks: PyTree, window: Lanes | None
    ) -> tuple[Lanes, Lanes, None]:
        return *direct_draw(rates, context.stream.bits(ticks)), None
