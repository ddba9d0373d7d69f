"""The simulation methods, one to a file, and their names."""

import dataclasses
import re
from typing import Any

from jaxtau.errors import InputError, unknown_name
from jaxtau.steppers.adaptive import Adaptive
from jaxtau.steppers.base import Stepper
from jaxtau.steppers.direct import Direct
from jaxtau.steppers.euler import Euler
from jaxtau.steppers.first_reaction import FirstReaction
from jaxtau.steppers.hybrid import Hybrid
from jaxtau.steppers.implicit import Implicit
from jaxtau.steppers.langevin import Langevin
from jaxtau.steppers.midpoint import Midpoint
from jaxtau.steppers.mixed import Mixed
from jaxtau.steppers.next_reaction import NextReaction
from jaxtau.steppers.trapezoidal import Trapezoidal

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


def stepper_named(name: str, **settings: Any) -> Stepper:
    """A stepper from its name, in any letter case and with or without separators."""

    def fold(text: str) -> str:
        return re.sub(r"[-_\s]", "", str(text)).lower()

    kind = next((kind for known, kind in STEPPERS.items() if fold(known) == fold(name)), None)
    if kind is None:
        raise unknown_name("method", name, STEPPERS)
    fields = dataclasses.fields(kind)
    for setting in settings:
        if setting not in (known := [field.name for field in fields]):
            raise unknown_name("setting", setting, known, f"the method {name}")
    for field in fields:
        if field.default is dataclasses.MISSING and field.name not in settings:
            raise InputError(f"The method {name} needs a value for {field.name!r}.")
    return kind(**settings)


def resolve_stepper(method: Any) -> Stepper:
    """The stepper that a `method=` argument stands for."""
    if method is None:
        return Direct()
    if isinstance(method, str):
        return stepper_named(method)
    if not isinstance(method, Stepper):
        raise InputError(
            f"method must be a stepper such as Direct() or Euler(0.01), not {method!r}."
        )
    return method
