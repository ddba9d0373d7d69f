"""The simulation methods, one to a file, and their names."""

from typing import Any

from jaxtau.names import resolve_method
from jaxtau.steppers.adaptive.adaptive import Adaptive
from jaxtau.steppers.adaptive.hybrid import Hybrid
from jaxtau.steppers.adaptive.mixed import Mixed
from jaxtau.steppers.base import Stepper
from jaxtau.steppers.exact.direct import Direct
from jaxtau.steppers.exact.first_reaction import FirstReaction
from jaxtau.steppers.exact.next_reaction import NextReaction
from jaxtau.steppers.leaps.euler import Euler
from jaxtau.steppers.leaps.implicit import Implicit
from jaxtau.steppers.leaps.langevin import Langevin
from jaxtau.steppers.leaps.midpoint import Midpoint
from jaxtau.steppers.leaps.trapezoidal import Trapezoidal

STEPPERS: dict[str, Any] = {
    "direct": Direct,
    "first-reaction": FirstReaction,
    "next-reaction": NextReaction,
    "euler": Euler,
    "midpoint": Midpoint,
    "trapezoidal": Trapezoidal,
    "implicit": Implicit,
    "adaptive": Adaptive,
    "hybrid": Hybrid,
    "mixed": Mixed,
    "langevin": Langevin,
}


def resolve_stepper(method: Any) -> Stepper:
    """The stepper that a `method=` argument stands for."""
    return Direct() if method is None else resolve_method(STEPPERS, method)
