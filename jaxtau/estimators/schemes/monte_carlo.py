"""Estimates from the paths of one stepper."""

import dataclasses
import math
from dataclasses import replace

import numpy as np

from jaxtau.estimators.levels.duals import dual_estimates
from jaxtau.estimators.levels.hierarchy import MeshHierarchy, exit_error, mesh_hierarchy
from jaxtau.estimators.levels.level import Level
from jaxtau.estimators.levels.pricing import exact_cost
from jaxtau.estimators.levels.resolution import Resolution
from jaxtau.estimators.levels.sources import level_of, reduced_levels, uncoupled_part
from jaxtau.estimators.methods import MonteCarlo
from jaxtau.estimators.problem import EstimationProblem
from jaxtau.estimators.quantities import Columns
from jaxtau.estimators.schemes.scheme import Scheme
from jaxtau.estimators.state import EstimatorState
from jaxtau.model.network import Network
from jaxtau.steppers import Adaptive, Direct, Trapezoidal
from jaxtau.steppers.adaptive.hybrid import Hybrid
from jaxtau.steppers.base import Stepper
from jaxtau.steppers.exact.choice import UNCHOSEN, exact_stepper
from jaxtau.steppers.leaps.fixed_step import FixedStep
from jaxtau.steppers.leaps.mesh import MOST_CELLS, Mesh

_UNCUT = 4  # Adaptive leaps between outputs, below which the outputs set their lengths.
_BIAS_SHARE = 1 / 3  # Work goes as 1 / (h (tolerance − bias)²), which is least at this share.
_MOST_HALVINGS = 6  # At once, since a bias that large is no guide to that of a fine mesh.


def _halved(stepper: FixedStep | Hybrid, start: float) -> FixedStep | Hybrid:
    if not isinstance(stepper.step, Mesh):
        return dataclasses.replace(stepper, step=stepper.step / 2)
    times = np.union1d(start, stepper.step.times)
    return dataclasses.replace(stepper, step=np.union1d(times, (times[1:] + times[:-1]) / 2))


def _exact(problem: EstimationProblem, control: str | Network | None) -> Stepper:
    """A control variate reads every propensity at every step, so `Rejection` would gain nothing."""
    return Direct() if isinstance(control, str) else exact_stepper(problem.network)


def _reference(
    problem: EstimationProblem,
    state: EstimatorState,
    stepper: Stepper,
    first: Level,
    control: str | None,
) -> Stepper:
    """A stepper with at most half the bias: the same with a shorter step, or else an exact one."""
    # Halving need not show an event that leaps miss, nor the bias of the diffusion limit. Nor would
    # it show a mistake in a user's own method.
    if not (stepper.integer and stepper.built_in and problem.smooth) or first.blind.any():
        return _exact(problem, control)
    if isinstance(stepper, Adaptive):
        if not 0 < first.leaps < _UNCUT * len(problem.times):
            return dataclasses.replace(stepper, epsilon=stepper.epsilon / 2)
        stepper = Trapezoidal(problem.span / (2 * first.leaps))
    assert isinstance(stepper, FixedStep | Hybrid)
    tests, finer = Resolution(problem, first.mean), _halved(stepper, problem.start)
    while tests.doubt(finer) or not tests.refines(finer, stepper, 2, first.leaps):
        mesh = tests.mesh(finer)
        if mesh is None or len(mesh) > min(state.exact_jumps(problem), MOST_CELLS):
            return _exact(problem, control)
        finer = _halved(finer, problem.start)
    return finer


def _checked_levels(
    problem: EstimationProblem, state: EstimatorState, stepper: Stepper, control: str | None
) -> tuple[Level, ...]:
    """Pilot a level for the estimate, and another that measures its bias."""
    first = level_of(problem, state, (stepper,), control)
    if stepper.exact:
        return (first,)
    # At first order the bias is twice the change on halving the step; at second order, less.
    finer = _reference(problem, state, stepper, first, control)
    factor = 1 if finer.exact else 2
    if stepper.couplable and not uncoupled_part(problem):
        second = level_of(problem, state, (finer, stepper), control)
    else:
        first, second = replace(first, check=-factor), level_of(problem, state, (finer,), control)
    return first, replace(second, weight=0, check=factor, label=f"{second.label} (for the bias)")


class _OneStepper(Scheme):
    def exit_error(self) -> Columns | float:
        return exit_error(self.method.stepper, self.levels[0], self.levels[0])


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class _Calibrated(_OneStepper):
    """Hybrid leaps on a mesh, which gives way to a finer one if its bias is too large."""

    meshes: MeshHierarchy
    mesh: int
    bias_share = _BIAS_SHARE

    def refine(self, state: EstimatorState) -> Scheme | None:
        verdict, (first, second) = self.verdict(), self.levels
        noise = 2 * self.problem.goal.z * np.sqrt(second.variance / second.paths)
        bias = np.fmax(verdict.discretisation - noise, np.abs(first.dual_bias)) + verdict.exit
        excess = (bias / (self.bias_share * self.hoped_tolerance() + 1e-300)).max()
        if not excess > 1:
            return None
        state.set_aside(self.levels)
        mesh = self.mesh + min(math.ceil(math.log2(excess)), _MOST_HALVINGS)
        return _calibrated(self.meshes, mesh, state, self.method.control)


def _calibrated(
    meshes: MeshHierarchy, mesh: int, state: EstimatorState, control: str | None
) -> Scheme:
    """Pilot the leaps on a mesh, or exact paths if those cost less."""
    problem, stepper = meshes.problem, meshes.stepper(mesh)
    # Exact paths need no share of the tolerance for bias, and so fewer samples.
    worthwhile = exact_cost(problem, state) * (1 - _BIAS_SHARE) ** 2
    if problem.smooth and meshes.least_cost(mesh) < worthwhile:
        first, second = _checked_levels(problem, state, stepper, control)
        if first.cost < worthwhile and not first.blind.any():
            if duals := dual_estimates(problem, state, stepper, 2):
                first = replace(first, dual_bias=duals.bias)
                least = 0 if control else duals.variance
                second = replace(second, dual_variance=duals.variance, least_variance=least)
            method = MonteCarlo(stepper, control=control)
            reason = "The step is the longest whose bias fits the tolerance."
            return _Calibrated(problem, (first, second), method, reason, meshes=meshes, mesh=mesh)
        state.set_aside((first, second))
    reason = "Exact paths cost less here than leaps whose bias is known to be small."
    exact = _exact(problem, control)
    levels = _checked_levels(problem, state, exact, control)
    return Scheme(problem, levels, MonteCarlo(exact, control=control), reason)


def pilot_monte_carlo(
    problem: EstimationProblem, state: EstimatorState, method: MonteCarlo
) -> Scheme:
    """The scheme of a `MonteCarlo`, after its pilot."""
    if method.stepper is UNCHOSEN:
        method = replace(method, stepper=_exact(problem, method.control))
    stepper, control = method.stepper, method.control
    if isinstance(control, Network):
        return Scheme(problem, reduced_levels(problem, state, control), method)
    if isinstance(stepper, type):
        return _calibrated(mesh_hierarchy(problem, stepper, 2), 0, state, control)
    return _OneStepper(problem, _checked_levels(problem, state, stepper, control), method)
