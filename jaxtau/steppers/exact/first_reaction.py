"""Gillespie's first reaction method."""

import dataclasses

from jaxtyping import PyTree

from jaxtau.arrays import Lanes, Rates
from jaxtau.random.variates import exponential
from jaxtau.steppers.exact.race import Racing
from jaxtau.steppers.exact.selection import earliest
from jaxtau.steppers.state import StepContext


@dataclasses.dataclass(frozen=True)
class FirstReaction(Racing):
    """Gillespie's (1976) first reaction method: exact, and mainly of use for comparison.

    Every step draws a wait E_j / a_j for each reaction, and the shortest fires.

    References:
        Gillespie (1976), "A general method for numerically simulating the stochastic time evolution
            of coupled chemical reactions", Journal of Computational Physics 22, 403–434.
    """

    cost = 4.0

    def race(
        self, context: StepContext, rates: Rates, ticks: Lanes, clocks: PyTree, window: Lanes | None
    ) -> tuple[Lanes, Lanes, None]:
        return *earliest(exponential(context.stream.block(ticks, len(rates))), rates), None
