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
from jaxtau.formats.models import example, load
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
    "Euler",
    "Event",
    "FirstReaction",
    "Hybrid",
    "Implicit",
    "InputError",
    "JaxtauError",
    "JaxtauWarning",
    "Langevin",
    "Midpoint",
    "Mixed",
    "Moments",
    "Network",
    "NextReaction",
    "Reaction",
    "Run",
    "SimulationError",
    "Solution",
    "Status",
    "Summary",
    "TooLargeError",
    "Trajectory",
    "Trapezoidal",
    "calibrate",
    "example",
    "leap_bias",
    "load",
    "master_equation",
    "mean_field",
    "moments",
    "simulate",
    "summarize",
    "trajectory",
]
