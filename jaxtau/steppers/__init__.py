"""The simulation methods, one to a file, and their names."""

from collections.abc import Mapping
from typing import Any

from jaxtau.model.network import Network
from jaxtau.names import method_table, resolve_method
from jaxtau.results.records import method_of
from jaxtau.steppers.adaptive.adaptive import Adaptive
from jaxtau.steppers.adaptive.hybrid import Hybrid
from jaxtau.steppers.adaptive.mixed import Mixed
from jaxtau.steppers.base import Stepper
from jaxtau.steppers.exact.choice import UNCHOSEN, exact_stepper
from jaxtau.steppers.exact.direct import Direct
from jaxtau.steppers.exact.first_reaction import FirstReaction
from jaxtau.steppers.exact.next_reaction import NextReaction
from jaxtau.steppers.exact.rejection import Rejection
from jaxtau.steppers.leaps.euler import Euler
from jaxtau.steppers.leaps.implicit import Implicit
from jaxtau.steppers.leaps.langevin import Langevin
from jaxtau.steppers.leaps.midpoint import Midpoint
from jaxtau.steppers.leaps.trapezoidal import Trapezoidal
from jaxtau.steppers.own import check_settings

STEPPERS: dict[str, Any] = method_table(
    {
        "direct": Direct,
        "first-reaction": FirstReaction,
        "next-reaction": NextReaction,
        "rejection": Rejection,
        "euler": Euler,
        "midpoint": Midpoint,
        "trapezoidal": Trapezoidal,
        "implicit": Implicit,
        "adaptive": Adaptive,
        "hybrid": Hybrid,
        "mixed": Mixed,
        "langevin": Langevin,
    }
)


def stepper_for(network: Network, method: object) -> Stepper:
    """The stepper that a `method=` argument stands for, or the network's default."""
    return exact_stepper(network) if method is None else resolve_stepper(method)


def resolve_stepper(method: object) -> Stepper:
    """The stepper that an object, a name or a table stands for."""
    if isinstance(method, Stepper):
        if type(method) not in STEPPERS.values():
            check_settings(method)
        return method
    if isinstance(method, Mapping) and method.get("name") == "own":  # From a saved result.
        return method_of(dict(method))
    return UNCHOSEN if method is None else resolve_method(STEPPERS, method)
