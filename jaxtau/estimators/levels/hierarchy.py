"""Steppers on ever finer meshes: where they begin, and the exit probability of each."""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxtau.errors import InputError
from jaxtau.estimators.goal import Goal
from jaxtau.estimators.levels.level import Level
from jaxtau.estimators.levels.sources import count_event, path_cost
from jaxtau.estimators.problem import EstimationProblem
from jaxtau.steppers.adaptive.hybrid import Hybrid
from jaxtau.steppers.exact.direct import Direct
from jaxtau.steppers.leaps.euler import Euler

_EXIT_SHARE = 1e-4  # Of the tolerance, were there one leap to a step and no spread.


class Ladder:
    """Rung k has the step h₀ / refinement^k.

    Unless a stepper gives h₀, it is the longest step at which Euler's method is stable all along
    the mean field. Hybrid rungs get the exit probability that makes the exit error negligible.
    """

    def __init__(
        self, problem: EstimationProblem, goal: Goal, stepper: Any, refinement: int
    ) -> None:
        if event := count_event(problem.network):
            raise InputError(
                f"Leaps on two meshes cannot share the {event}, which depends on counts. Use "
                "MonteCarlo() with an exact stepper, or leave out method=."
            )
        self.problem, self.goal, self.stepper, self.refinement = problem, goal, stepper, refinement
        self.given = not isinstance(stepper, type)
        if not self.given:
            steps = math.ceil(min(problem.span * problem.linearisation().stiffness, 1e12))
            self.stepper = stepper((problem.span or 1.0) / max(steps, 2))

    def rung(self, k: int) -> Any:
        """The stepper on a rung."""
        step = self.stepper.step / self.refinement**k
        if not isinstance(self.stepper, Hybrid):
            return dataclasses.replace(self.stepper, step=step)
        size = np.maximum(
            np.abs(np.nan_to_num(self.problem.linearisation().values)), self.problem.unseen
        )
        precision = min((self.goal.tolerance(size) / (size + 1e-300))[size > 0].min(initial=1), 1)
        delta = 10 ** math.floor(
            math.log10(_EXIT_SHARE * precision * step / (self.problem.span + step))
        )
        delta = min(delta, self.stepper.exit_probability) if self.given else delta
        return dataclasses.replace(self.stepper, step=step, exit_probability=max(delta, 1e-100))

    @property
    def exact_cost(self) -> float:
        """That of one exact path, from the mean field."""
        return path_cost(self.problem.request(Direct()), self.problem.jumps, 0)

    def least_cost(self, k: int) -> float:
        """That of one path on a rung, if it leapt at every step."""
        return path_cost(self.problem.request(Euler(1.0)), 0, self.problem.span / self.rung(k).step)


def exit_error(member: Any, finest: Level, first: Level) -> Any:
    """The chance that a hybrid path exits, times the size of the quantity (Moraes 6.4)."""
    if not isinstance(member, Hybrid):
        return 0.0
    return member.exit_probability * finest.leaps * (np.abs(first.mean) + first.extreme)
