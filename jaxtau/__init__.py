"""Stochastic reaction networks on JAX. The public interface is what `__all__` lists."""

from jaxtau.engine.run import Run
from jaxtau.engine.simulate import simulate
from jaxtau.engine.status import Status
from jaxtau.engine.summarize import Summary, summarize
from jaxtau.engine.trajectory import Trajectory, trajectory
from jaxtau.errors import InputError, JaxtauError, JaxtauWarning, SimulationError, TooLargeError
from jaxtau.formats.models import example, load
from jaxtau.model.network import Network
from jaxtau.model.reaction import Event, Reaction
from jaxtau.steppers import Direct, Euler, FirstReaction, Midpoint, NextReaction, Trapezoidal
from jaxtau.version import VERSION

__version__ = VERSION

__all__ = [
    "Direct",
    "Euler",
    "Event",
    "FirstReaction",
    "InputError",
    "JaxtauError",
    "JaxtauWarning",
    "Midpoint",
    "Network",
    "NextReaction",
    "Reaction",
    "Run",
    "SimulationError",
    "Status",
    "Summary",
    "TooLargeError",
    "Trajectory",
    "Trapezoidal",
    "example",
    "load",
    "simulate",
    "summarize",
    "trajectory",
]
