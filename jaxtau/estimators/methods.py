"""The estimators that `method=` takes."""

import dataclasses
from typing import Any, TypeAlias

from jaxtau.arrays import whole_number
from jaxtau.errors import InputError, unknown_name
from jaxtau.estimators.levels.controls import CONTROLS
from jaxtau.model.network import Network
from jaxtau.model.reaction import Definition, describe, to_node
from jaxtau.names import find_named, method_table
from jaxtau.steppers import STEPPERS, resolve_stepper
from jaxtau.steppers.adaptive.hybrid import Hybrid
from jaxtau.steppers.adaptive.mixed import Mixed
from jaxtau.steppers.leaps.euler import Euler


def _stepper(given: Any, tunable: tuple[type, ...]) -> Any:
    """A stepper, or one of the `tunable` kinds with its step left to be chosen."""
    if isinstance(given, dict) and list(given) == ["name"]:  # From a job file.
        given = given["name"]
    kind = find_named("stepper", given, STEPPERS) if isinstance(given, str) else given
    return kind if kind in tunable else resolve_stepper(given)


def _control(control: object) -> str | None:
    if control is None:
        return None
    if not isinstance(control, str):
        raise unknown_name("control", control, CONTROLS)
    return find_named("control", control, {name: name for name in CONTROLS})


def _text(method: "MonteCarlo | Multilevel") -> str:
    def shown(value: object) -> str:
        return value.__name__ if isinstance(value, type) else repr(value)

    first, *others = dataclasses.fields(method)
    values = {
        f.name: getattr(method, f.name) for f in others if getattr(method, f.name) != f.default
    }
    parts = [shown(getattr(method, first.name)), *(f"{k}={v!r}" for k, v in values.items())]
    return f"{type(method).__name__}({', '.join(parts)})"


@dataclasses.dataclass(frozen=True, repr=False)
class MonteCarlo:
    """The mean over independent paths of one stepper.

    The bias of an inexact stepper is measured against a run at half its step, and counted in the
    error. If it exceeds the tolerance, the estimate does not converge. With a control M of mean
    zero, it is the mean of g − β M, for the β that least squares fits on a pilot.

    Args:
        stepper: by default an exact one, as for `simulate`. Given the class `Hybrid` or `Mixed`, it
            calibrates the step and the exit probability to the tolerance, and goes exact if that is
            cheaper (Moraes, Algorithms 9 to 11).
        control: a control variate: "adjoint", "time-change", or a reduced `Network` to couple with
            exact paths. The reduced network must have the names that the quantity reads.

    References:
        Moraes (2015), "Simulation and statistical inference of stochastic reaction networks with
            applications to epidemic models", PhD thesis, KAUST.
    """

    stepper: Any = None
    _: dataclasses.KW_ONLY
    control: str | Network | None = None

    def __post_init__(self) -> None:
        stepper = _stepper(self.stepper, (Hybrid, Mixed))
        if not isinstance(self.control, Network):
            vars(self).update(control=_control(self.control))
        elif not stepper.exact:
            raise InputError("A reduced model is coupled to exact paths. Leave out the stepper.")
        vars(self).update(stepper=stepper)

    __repr__ = _text


@dataclasses.dataclass(frozen=True, repr=False)
class Multilevel:
    """Many cheap paths on a coarse mesh, corrected by a few coupled pairs on finer ones.

    With `Euler` this is Anderson and Higham's method, and with `Hybrid` or `Mixed` Moraes's.
    E g = E g₀ + Σ_ℓ E (g_ℓ − g_ℓ₋₁), and a level of variance V and cost C gets paths ∝ √(V / C).

    Args:
        stepper: the class `Euler`, `Hybrid` or `Mixed`, or an instance to fix the coarsest step.
        unbiased: whether to end with a pair of an exact path and the finest leaps. If not, levels
            are added until the bias is within half the tolerance.
        refinement: the ratio of one level's step to the next.
        levels: the number of meshes; by default, whatever costs least.
        control: a control variate for every level: "adjoint" or "time-change".

    References:
        Anderson and Higham (2012), "Multilevel Monte Carlo for continuous time Markov chains, with
            applications in biochemical kinetics", Multiscale Modeling and Simulation 10(1).
        Moraes (2015), "Simulation and statistical inference of stochastic reaction networks with
            applications to epidemic models", PhD thesis, KAUST.
    """

    stepper: Any = Euler
    _: dataclasses.KW_ONLY
    unbiased: bool = True
    refinement: int = 3
    levels: int | None = None
    control: str | None = None

    def __post_init__(self) -> None:
        stepper = _stepper(self.stepper, (Euler, Hybrid, Mixed))
        uniform = isinstance(stepper, type) or isinstance(getattr(stepper, "step", None), float)
        if not stepper.couplable or not uniform:
            raise InputError(
                f"Multilevel takes Euler, Hybrid or Mixed, on a uniform mesh, not {stepper!r}."
            )
        if not isinstance(self.unbiased, bool):
            raise InputError(f"unbiased must be true or false, not {self.unbiased!r}.")
        fewest = 1 if self.unbiased else 2
        vars(self).update(
            stepper=stepper,
            refinement=whole_number(self.refinement, "refinement", 2, 64),
            levels=None if self.levels is None else whole_number(self.levels, "levels", fewest, 40),
            control=_control(self.control),
        )

    __repr__ = _text


@dataclasses.dataclass(frozen=True, repr=False)
class RareEventMethod:
    """What the estimators of rare events share. Each takes a quantity at a time by itself."""

    score: Definition | None = None

    def __post_init__(self) -> None:
        if self.score is not None:
            to_node(self.score, "score=")

    def __repr__(self) -> str:
        score = "" if self.score is None else f"score={describe(self.score)!r}"
        return f"{type(self).__name__}({score})"


@dataclasses.dataclass(frozen=True, repr=False)
class ImportanceSampling(RareEventMethod):
    """Exact paths at rates that lead to a rare event, each weighted by its likelihood ratio.

    It is unbiased. Pilots learn the chance h(x, t) of the event from each state, and a reaction's
    rate is multiplied by h(x + ν, t) / h(x, t). It is the faster of the two rare-event methods when
    the rates of up to 256 reactions decide the event.

    Args:
        score: an expression or a JAX function that measures progress towards the event. The pilots
            use it beside the species and the comparisons that they find for themselves.

    References:
        Ben Hammouda, Ben Rached, Tempone and Wiechert (2023), "Learning-based importance sampling
            via stochastic optimal control for stochastic reaction networks", Statistics and
            Computing 33, 58.
    """


@dataclasses.dataclass(frozen=True, repr=False)
class Splitting(RareEventMethod):
    """Ensembles of exact paths, in which those that near a rare event are copied, others dropped.

    It is unbiased. Copies are made at the times of a grid, in proportion to the chance of the event
    that pilots learnt. It needs no tilt, and so suits large networks, and events that no tilt fits.

    Args:
        score: as for `ImportanceSampling`.

    References:
        Huber and Kim (1996), "Weighted-ensemble Brownian dynamics simulations for protein
            association reactions", Biophysical Journal 70, 97–110.
    """


Estimator: TypeAlias = MonteCarlo | Multilevel | RareEventMethod
ESTIMATORS = method_table(
    {
        "monte-carlo": MonteCarlo,
        "multilevel": Multilevel,
        "importance-sampling": ImportanceSampling,
        "splitting": Splitting,
    }
)
