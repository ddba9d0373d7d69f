"""Steppers on ever finer meshes: where they begin, and the exit probability of each.

References:
    Moraes (2015), "Simulation and statistical inference of stochastic reaction networks with
        applications to epidemic models", PhD thesis, KAUST.
"""

import dataclasses
import math

import numpy as np

from jaxtau.errors import InputError
from jaxtau.estimators.levels.level import Level
from jaxtau.estimators.levels.pricing import leaping_cost
from jaxtau.estimators.levels.sources import uncoupled_part
from jaxtau.estimators.problem import EstimationProblem
from jaxtau.estimators.quantities import Columns
from jaxtau.steppers.adaptive.hybrid import Hybrid
from jaxtau.steppers.base import Stepper
from jaxtau.steppers.leaps.euler import Euler

_EXIT_SHARE = 1e-4  # Of the tolerance, were there one leap to a step and no spread.


_MOST_STEPS = 1e12  # On the coarsest mesh, so that an infinite stiffness still gives a number.
_LEAST_EXIT = 1e-100  # Its logarithm must stay finite.


@dataclasses.dataclass(frozen=True)
class MeshHierarchy:
    """Mesh k has the step h₀ / refinement^k.

    Attributes:
        coarsest: the stepper on mesh 0.
        given: whether the user chose its step.
    """

    problem: EstimationProblem
    coarsest: Euler | Hybrid
    refinement: int
    given: bool

    def stepper(self, k: int) -> Euler | Hybrid:
        """The stepper on a mesh. A hybrid one gets an exit probability too small to matter."""
        problem, coarsest = self.problem, self.coarsest
        step = coarsest.step / self.refinement**k
        if not isinstance(coarsest, Hybrid):
            return dataclasses.replace(coarsest, step=step)
        size = np.maximum(np.abs(np.nan_to_num(problem.linearisation().values)), problem.unseen)
        precision = (problem.goal.tolerance(size) / (size + 1e-300))[size > 0].min(initial=1)
        delta = 10 ** math.floor(math.log10(_EXIT_SHARE * precision * step / (problem.span + step)))
        delta = min(delta, coarsest.exit_probability) if self.given else delta
        return dataclasses.replace(coarsest, step=step, exit_probability=max(delta, _LEAST_EXIT))

    def least_cost(self, k: int) -> float:
        """That of one path on a mesh, if it leapt at every step."""
        return leaping_cost(self.problem, self.coarsest.step / self.refinement**k)


def mesh_hierarchy(
    problem: EstimationProblem, stepper: Euler | Hybrid | type[Euler | Hybrid], refinement: int
) -> MeshHierarchy:
    """Given a class, h₀ is the longest step at which Euler's method is stable on the mean field."""
    if part := uncoupled_part(problem):
        raise InputError(
            f"Leaps on two meshes cannot share the {part}. Use MonteCarlo() with an exact "
            "stepper, or leave out method=."
        )
    if not isinstance(stepper, type):
        return MeshHierarchy(problem, stepper, refinement, given=True)
    steps = math.ceil(min(problem.span * problem.linearisation().stiffness, _MOST_STEPS))
    coarsest = stepper((problem.span or 1.0) / max(steps, 2))
    return MeshHierarchy(problem, coarsest, refinement, given=False)


def exit_error(member: Stepper | None, finest: Level, first: Level) -> Columns | float:
    """The chance that a hybrid path exits, times the size of the quantity: the thesis's (6.4)."""
    if not isinstance(member, Hybrid):
        return 0.0
    return member.exit_probability * finest.leaps * (np.abs(first.mean) + first.extreme)
