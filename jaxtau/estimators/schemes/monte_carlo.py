"""Estimates from the paths of one stepper."""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxtau.estimators.goal import Budget, Goal
from jaxtau.estimators.levels.duals import dual_estimates
from jaxtau.estimators.levels.hierarchy import Ladder, exit_error
from jaxtau.estimators.levels.level import Level
from jaxtau.estimators.levels.resolution import Resolution
from jaxtau.estimators.levels.sources import count_event, level_of, reduced_levels
from jaxtau.estimators.methods import MonteCarlo
from jaxtau.estimators.problem import EstimationProblem
from jaxtau.estimators.schemes.scheme import Scheme, hoped_tolerance
from jaxtau.model.network import Network
from jaxtau.steppers import Adaptive, Direct, Trapezoidal
from jaxtau.steppers.leaps.mesh import MOST_CELLS, Mesh

_UNCUT = 4  # Adaptive leaps between outputs, below which the outputs set their lengths.


def _halved(stepper: Any, start: float) -> Any:
    if not isinstance(stepper.step, Mesh):
        return dataclasses.replace(stepper, step=stepper.step / 2)
    times = np.union1d(start, stepper.step.times)
    return dataclasses.replace(stepper, step=np.union1d(times, (times[1:] + times[:-1]) / 2))


def _reference(problem: EstimationProblem, goal: Goal, stepper: Any, first: Level) -> Any:
    """A stepper with at most half the bias: the same with a shorter step, or else an exact one."""
    # Halving need not show an event that leaps miss, nor the bias of the diffusion limit.
    if not (stepper.integer and problem.smooth) or first.blind.any():
        return Direct()
    if isinstance(stepper, Adaptive):
        if not 0 < first.leaps < _UNCUT * len(problem.times):
            return dataclasses.replace(stepper, epsilon=stepper.epsilon / 2)
        stepper = Trapezoidal(problem.span / (2 * first.leaps))
    tests, finer = Resolution(problem, goal, first.mean), _halved(stepper, problem.start)
    while tests.doubt(finer) or not tests.refines(finer, stepper, 2, first.leaps):
        if (mesh := tests.mesh(finer)) is None or len(mesh) > min(problem.jumps, MOST_CELLS):
            return Direct()
        finer = _halved(finer, problem.start)
    return finer


def _checked_levels(
    problem: EstimationProblem, goal: Goal, stepper: Any, control: Any
) -> list[Level]:
    """A level for the estimate, and another that measures its bias."""
    first = level_of(problem, (stepper,), control)
    if stepper.exact:
        return [first]
    # At first order the bias is twice the change on halving the step; at second order, less.
    finer = _reference(problem, goal, stepper, first)
    factor = 1 if finer.exact else 2
    if stepper.couplable and not count_event(problem.network):
        second = level_of(problem, (finer, stepper), control)
    else:
        second, first.check = level_of(problem, (finer,), control), -factor
    second.weight, second.check, second.label = 0, factor, f"{second.label} (for the bias)"
    return [first, second]


class _OneStepper(Scheme):
    def exit_error(self) -> Any:
        return exit_error(self.method.stepper, self.levels[0], self.levels[0])


class _Calibrated(_OneStepper):
    """Work goes as 1 / (h (tolerance − bias)²), which is least with a third for the bias."""

    bias_share = 1 / 3

    def __init__(
        self, problem: EstimationProblem, goal: Goal, budget: Budget, method: MonteCarlo
    ) -> None:
        super().__init__([], method)
        self.problem, self.goal, self.budget = problem, goal, budget
        self.ladder = Ladder(problem, goal, method.stepper, 2)
        self._climb(0)

    def _climb(self, rung: int) -> None:
        self.budget.set_aside(self.levels)
        self.rung, stepper, exact = rung, self.ladder.rung(rung), self.ladder.exact_cost
        # Exact paths need no share of the tolerance for bias, and so 2.25 times fewer samples.
        if self.problem.smooth and 2.25 * self.ladder.least_cost(rung) < exact:
            self.levels = _checked_levels(self.problem, self.goal, stepper, self.method.control)
            if 2.25 * self.levels[0].cost < exact and not self.levels[0].blind.any():
                if (dual := dual_estimates(self.problem, stepper, 2)) is not None:
                    self.levels[0].dual[0], self.levels[1].dual[1] = dual
                    self.levels[1].least_variance = 0 if self.method.control else dual[1]
                self.reason = "The step is the longest whose bias fits the tolerance."
                self.method = dataclasses.replace(self.method, stepper=stepper)
                return
            self.budget.set_aside(self.levels)
        self.reason = "Exact paths cost less here than leaps whose bias is known to be small."
        self.method = dataclasses.replace(self.method, stepper=Direct())
        self.levels = _checked_levels(self.problem, self.goal, Direct(), self.method.control)

    def refine(self) -> bool:
        if self.method.stepper.exact:
            return False
        verdict, (first, second) = self.verdict(self.goal), self.levels
        noise = 2 * self.goal.z * np.sqrt(second.variance / second.paths)
        bias = np.fmax(verdict.discretisation - noise, np.abs(first.dual[0])) + verdict.exit
        excess = (bias / (self.bias_share * hoped_tolerance(self.goal, verdict) + 1e-300)).max()
        if excess > 1:
            self._climb(self.rung + min(math.ceil(math.log2(excess)), 6))
        return excess > 1


def monte_carlo(
    problem: EstimationProblem, goal: Goal, budget: Budget, method: MonteCarlo
) -> Scheme:
    """The scheme of a `MonteCarlo`, after its pilot."""
    if isinstance(method.control, Network):
        return Scheme(reduced_levels(problem, method.control), method)
    if isinstance(method.stepper, type):
        return _Calibrated(problem, goal, budget, method)
    return _OneStepper(_checked_levels(problem, goal, method.stepper, method.control), method)
