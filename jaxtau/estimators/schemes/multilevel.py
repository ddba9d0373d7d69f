"""Choosing the levels of a multilevel estimate (Anderson and Higham; Moraes, Algorithms 18 to 23).

The least cost of a tolerance is proportional to (Σ √(V C))², over the variance V and the cost C of
each level. So a level is dropped or added when that lowers the sum.
"""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxtau.errors import SimulationError
from jaxtau.estimators.goal import Budget, Goal
from jaxtau.estimators.levels.duals import dual_estimates
from jaxtau.estimators.levels.hierarchy import Ladder, exit_error
from jaxtau.estimators.levels.level import LEAST_PATHS, Level
from jaxtau.estimators.levels.resolution import Resolution
from jaxtau.estimators.levels.sources import PAIR_COST, level_of
from jaxtau.estimators.methods import MonteCarlo, Multilevel
from jaxtau.estimators.problem import EstimationProblem
from jaxtau.estimators.schemes.scheme import Scheme, hoped_tolerance
from jaxtau.steppers.exact.direct import Direct

_CHEAP = 1e9  # Nanoseconds.
LOOKING = 0.15  # The share of the best cost so far that a pilot may take.


class Telescope(Scheme):
    """E g = E g₀ + Σ E (g_ℓ − g_ℓ₋₁), on the rungs of a ladder from `first` to `last`.

    `rival` is the cost of another scheme. The pilots spend only a small part of it, and leave this
    one `abandoned` if it cannot win.
    """

    def __init__(
        self,
        problem: EstimationProblem,
        goal: Goal,
        budget: Budget,
        method: Multilevel,
        rival: float = math.inf,
    ) -> None:
        super().__init__([], method)
        self.problem, self.goal, self.budget, self.asked = problem, goal, budget, method
        self.ladder = Ladder(problem, goal, method.stepper, method.refinement)
        self.first = self.last = 0
        self.closed, self._limit = False, budget.cost + LOOKING * rival
        self.abandoned = False
        self._duals: dict[int, Any] = {}
        self._doubts: dict[int, str] = {}
        if method.levels is not None:
            self.levels = [self._single(0)]
            for _ in range(method.levels - 1):
                self._deepen()
        elif not self._begin():
            return
        while method.levels is None and method.unbiased and self._deeper_pays():
            self._deepen()
        self.abandoned = rival < math.inf and self._closed_cost() > 0.8 * rival
        if method.unbiased and not self.abandoned:
            self._close()
        rough = not (method.unbiased or method.levels or problem.smooth)
        if rough and LEAST_PATHS * self._closing()[0] < _CHEAP:
            self._close()
            self.reason = "The quantity is not smooth, and an exact level is cheap."
        self._describe()

    def _single(self, rung: int) -> Level:
        return level_of(self.problem, (self.ladder.rung(rung),), self.asked.control)

    def _dual(self, rung: int) -> Any:
        # The dual weights know nothing of a control variate, so then they serve only for the bias.
        if self.asked.control and self.asked.unbiased:
            return None
        if rung not in self._duals:
            member = self.ladder.rung(rung)
            self._duals[rung] = dual_estimates(self.problem, member, self.asked.refinement)
        return self._duals[rung]

    def _score(self, level: Level) -> float:
        tolerance = hoped_tolerance(self.goal, self.verdict(self.goal)) + 1e-100
        variance = np.maximum(level.variance, level.least_variance)
        return float(np.sqrt(level.cost * (variance / tolerance**2).max()))

    def _can_look(self) -> bool:
        spent = self.budget.cost + sum(level.cost * level.drawn for level in self.levels)
        return spent < self._limit and self.budget.affordable(self.work, 1, 1) > 0

    def _begin(self) -> bool:
        """Find the coarsest level that pays, or go exact if leaps cannot."""
        exact = self.ladder.exact_cost
        while self.ladder.given or 3 * self.ladder.least_cost(self.first) < exact:
            self.last = self.first
            try:
                self.levels = self.levels or [self._single(self.first)]
                self._deepen()
                if self.ladder.given or not self._can_look():
                    return True
                finer = self._single(self.first + 1)
            except SimulationError:  # The mean field can miss an instability.
                if self.ladder.given:
                    raise
                self.budget.set_aside(self.levels)
                self.levels, self.first = [], self.first + 1
                continue
            # Two stable meshes have much the same variance, so only a wide gap is believed.
            coarse, pair, fine = map(self._score, (*self.levels, finer))
            alike = fine * math.sqrt(self.levels[0].cost / finer.cost)
            both = (alike if coarse < 2 * alike else coarse) + pair
            # Nothing is gained once the whole estimate costs less than the next pilot.
            if both <= fine or (self.goal.z * both) ** 2 < LEAST_PATHS * finer.cost:
                self.budget.set_aside([finer])
                return True
            self.budget.set_aside(self.levels)
            self.levels, self.first = [finer], self.first + 1
        self.budget.set_aside(self.levels)
        self.levels, self.closed = [level_of(self.problem, (Direct(),), self.asked.control)], True
        self.method = MonteCarlo(control=self.asked.control)
        self.reason = "Leaps would not cost much less than exact steps here."
        return False

    def _append(self, fine: Any, predicted: float) -> None:
        """Add a pair with the last rung. `predicted` scales the dual estimate of its variance."""
        # Exact pairs are too dear to spend on fitting coefficients, so they take the last ones.
        known = self.levels[-1].coefficients if fine.exact else None
        members = fine, self.ladder.rung(self.last)
        level = level_of(self.problem, members, self.asked.control, known)
        if len(self.levels) > 1:  # Even a smooth difference falls no faster than the step squared.
            level.least_variance = self.levels[-1].variance / (2 * self.asked.refinement**2)
        if (dual := self._dual(self.last)) is not None:
            self.levels[-1].dual[0] = dual[0]
            if not self.asked.control:
                level.dual[1] = predicted * dual[1]
                level.least_variance = np.maximum(level.least_variance, level.dual[1] / 2)
        self.levels.append(level)

    def _deepen(self) -> None:
        self._append(self.ladder.rung(self.last + 1), 1.0)
        self.last += 1

    def _close(self) -> None:
        self._append(Direct(), self.asked.refinement / (self.asked.refinement - 1))
        self.closed = True

    def _closing(self) -> tuple[float, float, float]:
        """The cost of an exact pair, and, with V ∝ step, its score and the sum of all scores."""
        last, exact = self.levels[-1], PAIR_COST * self.ladder.exact_cost
        closing = self._score(last) * math.sqrt(exact / last.cost / (self.asked.refinement - 1))
        return exact, closing, closing + sum(map(self._score, self.levels))

    def _closed_cost(self) -> float:
        exact, _, total = self._closing()
        return (self.goal.z * total) ** 2 + LEAST_PATHS * exact

    def _deeper_pays(self) -> bool:
        """Whether one more level costs less than it saves the exact one."""
        m, last, (exact, closing, total) = self.asked.refinement, self.levels[-1], self._closing()
        if m * last.cost > exact / 2 or not self._can_look():
            return False
        paths = self.goal.z**2 * closing * total / exact
        return paths > LEAST_PATHS / 2 and self._score(last) < closing * (1 - m**-0.5)

    def _describe(self) -> None:
        self.method = dataclasses.replace(
            self.asked,
            stepper=self.ladder.rung(self.first),
            unbiased=self.closed,
            levels=self.last - self.first + 1,
        )

    def _doubtful(self) -> np.ndarray:
        """The columns in which the differences so far say nothing of those to come.

        On coarse meshes a tail probability can be zero, and then grow from level to level.
        """
        last, value = self.levels[-1], np.abs(sum(level.mean for level in self.levels))
        blind = np.all([level.blind for level in self.levels], 0)
        if self.problem.smooth:
            return blind
        return blind | (np.abs(last.mean) > 0.2 * np.minimum(value, np.abs(last.unseen - value)))

    def doubt(self) -> str:
        if self.closed or self.asked.unbiased or len(self.levels) < 2:
            return ""
        if self.last not in self._doubts:
            tests = Resolution(self.problem, self.goal, np.sum([v.mean for v in self.levels], 0))
            fine, coarse = (self.ladder.rung(self.last - k) for k in (0, 1))
            doubt = tests.doubt(fine)
            # Dual weights follow the leaps as they are taken.
            if (
                not doubt
                and self._dual(self.last) is None
                and not tests.refines(fine, coarse, self.asked.refinement, self.levels[-2].leaps)
            ):
                doubt = "output times, events or a bound cut its leaps shorter than its meshes"
            self._doubts[self.last] = doubt
        return self._doubts[self.last]

    def discretisation(self, z: float) -> np.ndarray:
        last, m = self.levels[-1], self.asked.refinement
        if self.closed or self.asked.unbiased or len(self.levels) < 2:
            return np.zeros_like(last.mean)
        if self.doubt():
            return np.where(last.unseen > 0, np.inf, 0)
        if (doubtful := self._doubtful()).any():
            return np.where(doubtful, last.unseen, 0) + np.abs(last.mean)
        noise = z * np.sqrt(last.cautious_variance(z) / last.paths)
        if (dual := self._dual(self.last)) is not None:
            # Dual weights do not see clamping, so a difference that stands out overrules them.
            last.dual[0] = dual[0]
            return np.maximum(np.abs(dual[0]), (np.abs(last.mean) - noise) / (m - 1))
        # One difference can vanish by chance, so the one before has a say.
        earlier = np.abs(self.levels[-2].mean) / m if len(self.levels) > 2 else 0
        return np.maximum(np.abs(last.mean), earlier) / (m - 1)

    def verdict(self, goal: Goal) -> Any:
        if not self.closed and not self.asked.unbiased and len(self.levels) > 1:
            sampled = self._dual(self.last) is None
            for level in self.levels:
                level.check = (level is self.levels[-1] and sampled) / (self.asked.refinement - 1)
        return super().verdict(goal)

    def exit_error(self) -> Any:
        member = None if self.closed else self.ladder.rung(self.last)
        return exit_error(member, self.levels[-1], self.levels[0])

    def refine(self) -> bool:
        if self.closed or self.asked.levels is not None:
            return False
        last, verdict = self.levels[-1], self.verdict(self.goal)
        noise = self.goal.z * np.sqrt(last.variance / last.paths) * last.check
        if np.all(verdict.bias - noise <= self.bias_share * hoped_tolerance(self.goal, verdict)):
            return False
        if self.asked.refinement * last.cost > self._closing()[0]:
            last.check = 0
            self._close()
            self.reason = "A finer mesh would cost more than an exact level, which has no bias."
        else:
            self._deepen()
        self._describe()
        return True
