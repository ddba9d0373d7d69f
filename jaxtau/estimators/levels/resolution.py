"""Whether the difference between two meshes says anything of their bias.

They can agree while both are wrong: if both step over the same period of a rate, if both are
unstable, or if output times, events or a bound cut the leaps of both to the same length.
"""

import numpy as np

from jaxtau.estimators.problem import EstimationProblem
from jaxtau.expressions import nodes as ex
from jaxtau.expressions.operations import evaluator
from jaxtau.kernels.kernel import kernel_of
from jaxtau.model.schedule import firing_times, is_schedule
from jaxtau.steppers.adaptive.hybrid import Hybrid
from jaxtau.steppers.leaps.aliasing import functions_of_time, survey
from jaxtau.steppers.leaps.fixed_step import FixedStep
from jaxtau.steppers.leaps.mesh import corners_of, mesh_of

_SHARE = 0.25  # Of the relative tolerance, for an error that no difference would show.
_LOOSEST = 0.1  # A relative tolerance above this counts as this.
_STABLE = 0.51  # The most that the finer step may be of the shortest relaxation time.
_SLACK = 1.05  # On the ratio of two meshes, whose last cells are cut short.
_UNCUT = 1.2  # The most leaps for each cell of a mesh that still sets their lengths.


class Resolution:
    """The tests of a mesh, for one problem and the size of its answer."""

    def __init__(self, problem: EstimationProblem, value: np.ndarray) -> None:
        size = np.maximum(np.abs(value), problem.unseen)
        relative = (problem.goal.tolerance(size) / (size + 1e-300))[size > 0].min(initial=_LOOSEST)
        self.problem, self.allowed = problem, _SHARE * relative
        self.rate = max(problem.stiffness, 1 / (problem.span or 1))

    def mesh(self, stepper: FixedStep | Hybrid) -> np.ndarray | None:
        """The ends of a stepper's leaps, unless they are too many to list."""
        problem = self.problem
        cuts = [corners_of(kernel_of(problem.network), problem.values)]
        evaluate = evaluator(problem.values.named, problem.setup.start)
        for rule in problem.network.structure.events:
            if is_schedule(rule.trigger):
                cuts.append(firing_times(rule.trigger, evaluate, problem.start, problem.times[-1]))
        return mesh_of(stepper.step, problem.start, problem.times, np.concatenate(cuts))

    def doubt(self, fine: FixedStep | Hybrid) -> str:
        """Why the bias of a stepper need not fall with its step, or "" if it should."""
        problem, mesh = self.problem, self.mesh(fine)
        longest = fine.step if mesh is None else np.diff(mesh).max(initial=0)
        guarded = isinstance(fine, Hybrid) or fine.stability_limit is None
        if not guarded and longest * problem.stiffness > _STABLE:
            return "its meshes are near their stability limit, or past it"
        if kernel_of(problem.network).timed and not self._follows_time(mesh):
            return "its meshes do not follow how a rate changes with time"
        return ""

    def _follows_time(self, mesh: np.ndarray | None) -> bool:
        """Whether, over each relaxation time, every rate is near the lines through the mesh."""
        problem, kernel = self.problem, kernel_of(self.problem.network)
        functions = functions_of_time(kernel).nodes
        # A period that events set is not known here.
        assigned = set(kernel.structure.assigned_parameters)
        if mesh is None or any(_is_clocked_by(node, assigned) for node in functions):
            return False
        found, window = survey(kernel, problem.values, mesh), min(1 / self.rate, problem.span)
        sums = np.cumsum(np.pad(found.bend, [(0, 0), (1, 0)]), 1)
        ends = np.searchsorted(mesh, mesh[:-1] + window).clip(None, len(mesh) - 1)
        bend = (sums[:, ends] - sums[:, :-1]).max(1, initial=0)
        size = found.size.sum(1) * window / (problem.span or 1)
        # A probability turns on the noise in the firings, which is the root of their number.
        return bool(
            np.all(bend <= self.allowed * (size if problem.smooth else np.minimum(size, size**0.5)))
        )

    def refines(
        self, fine: FixedStep | Hybrid, coarse: FixedStep | Hybrid, ratio: float, leaps: float
    ) -> bool:
        """Whether `fine` really has leaps `ratio` times shorter than the `leaps` of `coarse`."""
        if (mesh := self.mesh(fine)) is None or (wide := self.mesh(coarse)) is None:
            return True
        if (leaps - 2 * len(self.problem.network.events)) * ratio > _UNCUT * (len(mesh) + 1):
            return False
        # The bias at an output time goes as the sum of the squared steps before it.
        times = self.problem.times
        short, long = (
            np.append(0, np.cumsum(np.diff(m) ** 2))[np.searchsorted(m, times)]
            for m in (mesh, wide)
        )
        slight = self.rate * short <= self.allowed * (times - self.problem.start)
        return bool(np.all(slight | (short * ratio <= _SLACK * long)))


def _is_clocked_by(node: ex.Node, names: set[str]) -> bool:
    """Whether some names set the period of a part of an expression, or the time of a pulse."""
    return any(
        part.timed
        and part.op not in ("+", "*", "/", "neg", "piecewise", "min", "max")
        and not names.isdisjoint(ex.names_in(part))
        for part in ex.walk(node)
    )
