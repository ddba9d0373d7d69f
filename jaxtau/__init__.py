"""Stochastic reaction networks on JAX. The public interface is what `__all__` lists."""

from jaxtau.deterministic.distribution import Distribution
from jaxtau.deterministic.master_equation import master_equation
from jaxtau.deterministic.mean_field import mean_field
from jaxtau.deterministic.moments import moments
from jaxtau.deterministic.solution import Moments, Solution
from jaxtau.engine.calibrate import calibrate
from jaxtau.engine.run import Run
from jaxtau.engine.simulate import simulate
from jaxtau.engine.summarize import Summary, summarize
from jaxtau.engine.trajectory import Trajectory, trajectory
from jaxtau.errors import InputError, JaxtauError, JaxtauWarning, SimulationError, TooLargeError
from jaxtau.estimators.estimate import Estimate, estimate
from jaxtau.estimators.methods import MonteCarlo, Multilevel
from jaxtau.formats.models import example, load
from jaxtau.gradients.expectation import expectation
from jaxtau.gradients.methods import FiniteDifferences, LikelihoodRatio
from jaxtau.gradients.sensitivity import Sensitivity, sensitivity
from jaxtau.model.network import Network
from jaxtau.model.reaction import Event, Reaction
from jaxtau.status import Status
from jaxtau.steppers import (
    Adaptive,
    Direct,
    Euler,
    FirstReaction,
    Hybrid,
    Implicit,
    Langevin,
    Midpoint,
    Mixed,
    NextReaction,
    Trapezoidal,
)
from jaxtau.steppers.bias import leap_bias
from jaxtau.steppers.costs import Costs
from jaxtau.version import VERSION

__version__ = VERSION

__all__ = [
    "Adaptive",
    "Costs",
    "Direct",
    "Distribution",
    "Estimate",
    "Euler",
    "Event",
    "FiniteDifferences",
    "FirstReaction",
    "Hybrid",
    "Implicit",
    "InputError",
    "JaxtauError",
    "JaxtauWarning",
    "Langevin",
    "LikelihoodRatio",
    "Midpoint",
    "Mixed",
    "Moments",
    "MonteCarlo",
    "Multilevel",
    "Network",
    "NextReaction",
    "Reaction",
    "Run",
    "Sensitivity",
    "SimulationError",
    "Solution",
    "Status",
    "Summary",
    "TooLargeError",
    "Trajectory",
    "Trapezoidal",
    "calibrate",
    "estimate",
    "example",
    "expectation",
    "leap_bias",
    "load",
    "master_equation",
    "mean_field",
    "moments",
    "sensitivity",
    "simulate",
    "summarize",
    "trajectory",
]
