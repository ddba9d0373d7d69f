"""Stochastic reaction networks on JAX. The public interface is what `__all__` lists."""

from jaxtau.engine.run import Run
from jaxtau.engine.simulate import simulate
from jaxtau.engine.status import Status
from jaxtau.model.network import Network
from jaxtau.model.reaction import Event, Reaction
from jaxtau.steppers import Direct, Euler, FirstReaction, Midpoint, NextReaction, Trapezoidal
