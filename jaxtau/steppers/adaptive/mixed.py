"""The mixed method, which leaps some reactions and runs the others exactly."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxtau.arrays import Counts, Lanes, Rates, number_between
from jaxtau.errors import unknown_name
from jaxtau.kernels import xla
from jaxtau.kernels.kernel import System
from jaxtau.kernels.reads import reads_of
from jaxtau.steppers.adaptive.hybrid import Hybrid, LeapPlan
from jaxtau.steppers.adaptive.step_bounds import chernoff_step
from jaxtau.steppers.adaptive.switching import EXACT, exact_part, exact_steps, with_exact_part
from jaxtau.steppers.leaps.stability import own_slopes, relaxation
from jaxtau.steppers.state import PathState, StepContext

_RULES = ("cost", "pareto")
_LEAST_CHANCE = 1e-6  # So that reactions which would surely exit are still ranked by propensity.


@dataclasses.dataclass(frozen=True)
class _Without(System):
    """A system with some reactions switched off."""

    off: Rates

    def propensities(self, x: Counts, t: Lanes) -> Rates:
        return jnp.where(self.off, 0, System.propensities(self, x, t))

    def ceilings(self, x: Counts, begin: Lanes, end: Lanes) -> Rates:
        return jnp.where(self.off, 0, System.ceilings(self, x, begin, end))


class _Split(NamedTuple):
    """Leaping the reactions whose activity is at least `threshold`: its step, and work a time."""

    threshold: Lanes
    step: Lanes
    work: Lanes
    unstable: Lanes


def _activity(system: System, x: Counts, t: Lanes, rates: Rates, span: Lanes) -> Rates:
    """Each propensity times the chance that the reaction alone would stay on the lattice (7.4).

    It only orders the reactions, so a normal approximation serves for the Poisson tail.
    """
    left = system.evaluate(reads_of(system.kernel).firings_left, x, t)
    z = ((left + 0.5 - rates * span) / jnp.sqrt(2 * rates * span)).astype(jnp.float32)
    return rates * jnp.maximum(0.5 + 0.5 * lax.erf(z), _LEAST_CHANCE)


@dataclasses.dataclass(frozen=True)
class Mixed(Hybrid):
    """Leaps for the busy reactions, and exact steps for the others meanwhile.

    It suits networks in which a few reactions make most jumps, while others act on small counts
    (Moraes, Algorithms 24 and 25). Reactions are ranked by propensity, less a penalty for being
    near the boundary, and the top ones are leapt.

    A set L of leapt reactions, with the Chernoff step τ, does this work in unit time:
    C_leap / τ + C_jump Σ_{j ∉ L} a_j.

    Args:
        step, exit_probability, costs: as for `Hybrid`. The bound also allows for what the exact
            reactions would consume at their rates at the start of the leap.
        rule: "cost" takes the split with the least work. "pareto" leaps the fewest reactions that
            make up `share` of the activity.

    References:
        Moraes (2015), "Simulation and statistical inference of stochastic reaction networks with
            applications to epidemic models", PhD thesis, KAUST.
        Moraes, Tempone and Vilanova (2014), "A multilevel adaptive reaction-splitting simulation
            method for stochastic reaction networks", arXiv:1406.1989. It is chapter 7 of the
            thesis.
    """

    rule: str = dataclasses.field(default="cost", kw_only=True)
    share: float = dataclasses.field(default=0.95, kw_only=True)
    structural = ("rule",)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rule not in _RULES:
            raise unknown_name("rule", self.rule, _RULES, "Mixed")
        self._set(share=number_between(self.share, "The share of Mixed", 0, 1))

    def plan(self, system: System, x: Counts, t: Lanes, rates: Rates, reach: Lanes) -> LeapPlan:
        kernel, span = system.kernel, jnp.maximum(reach - t, 0)
        activity = xla.stage(_activity, system, x, t, rates, span)
        slopes, jump = xla.stage(own_slopes, system, x, t, rates), self.costs.of_jump(kernel)

        def split(threshold: Lanes) -> tuple[_Split, Lanes]:
            """A split, and the part of its work that is exact steps."""
            leapt = activity >= threshold
            fast, slow = xla.stage(lambda: (jnp.where(leapt, rates, 0), jnp.where(leapt, 0, rates)))
            step = jnp.minimum(chernoff_step(kernel, x, fast, self.exit_probability, slow), span)
            rate = xla.stage(relaxation, kernel, slopes, fast)
            step, unstable = self.stable_step(step, span, rate)
            leap = self.costs.of_leap(kernel, xla.total(leapt.astype(jnp.float64)))
            exact = xla.total(slow) * jump
            return _Split(threshold, step, leap / step + exact, unstable), exact

        best = _Split(jnp.full_like(t, jnp.inf), span, xla.total(rates) * jump, span < 0)
        if self.rule == "pareto":
            found, _ = split(self._pareto(activity))
            best = xla.where(found.work < best.work, found, best)
        else:
            worthwhile = rates * span * jump > self.costs.variate
            widest = xla.smallest(jnp.where(worthwhile, activity, jnp.inf))
            best = _cheapest(split, activity, widest, best)
        end = jnp.where(best.step < span, t + best.step, reach)
        return LeapPlan(activity >= best.threshold, end, best.unstable)

    def _pareto(self, activity: Rates) -> Lanes:
        wanted = self.share * xla.total(activity)

        def lower(carry: tuple[Lanes, Lanes]) -> tuple[Lanes, Lanes]:
            threshold, short = carry
            below = xla.largest(jnp.where(activity < threshold, activity, 0))
            threshold = jnp.where(short, below, threshold)
            held = xla.total(jnp.where(activity >= threshold, activity, 0))
            return threshold, (held < wanted) & (threshold > 0)

        start = (jnp.full_like(wanted, jnp.inf), wanted > 0)
        return lax.while_loop(lambda carry: carry[1].any(), lower, start)[0]

    def leap(
        self, context: StepContext, state: PathState, rates: Rates, plan: LeapPlan, taken: Lanes
    ) -> PathState:
        def horizon(x: Counts) -> Lanes:
            return jnp.minimum(context.horizon(x), plan.end)

        slow = context._replace(
            system=_Without(**vars(context.system), off=plan.leapt), horizon=horizon
        )
        exact = exact_steps(slow, EXACT.init(slow, exact_part(state)), lambda _: taken, jnp.inf)
        # An exact jump that triggers an event ends the leap early. Poisson counts can be cut there.
        end = jnp.where((exact.due > plan.end) & (horizon(exact.x) >= plan.end), plan.end, exact.t)
        inner = with_exact_part(state, exact)
        leapt = super().leap(
            context, inner._replace(t=state.t), rates, plan._replace(end=end), taken
        )
        return xla.where(jnp.isnan(exact.due), inner, leapt)


def _cheapest(
    split: Callable[[Lanes], tuple[_Split, Lanes]], activity: Rates, threshold: Lanes, best: _Split
) -> _Split:
    """The split with the least work, searched from the widest worthwhile one upward.

    Leaping fewer reactions adds exact steps, and pays only by lengthening the Chernoff step. So the
    search ends when that step reaches the mesh, or the exact steps alone cost more than the best.
    """
    span = best.step

    def narrow(carry: tuple[_Split, Lanes]) -> tuple[_Split, Lanes]:
        best, threshold = carry
        found, exact_work = split(threshold)
        best = xla.where((threshold < jnp.inf) & (found.work < best.work), found, best)
        # Reactions within a factor of two go together, which keeps the search short.
        above = xla.smallest(jnp.where(activity > 2 * threshold, activity, jnp.inf))
        return best, jnp.where((found.step < span) & (exact_work < best.work), above, jnp.inf)

    return lax.while_loop(lambda carry: (carry[1] < jnp.inf).any(), narrow, (best, threshold))[0]
