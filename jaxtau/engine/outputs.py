"""What went wrong in a batch: its failures, and the warnings that it calls for."""

from collections.abc import Iterable
from types import ModuleType

import numpy as np
from jaxtyping import Bool, Real

from jaxtau.arrays import AnyArray, Times
from jaxtau.engine.chunks import Chunk
from jaxtau.engine.outcome import Outcome, failure_of
from jaxtau.engine.request import Request
from jaxtau.errors import warn
from jaxtau.kernels.kernel import kernel_of
from jaxtau.steppers.base import Stepper
from jaxtau.steppers.leaps.aliasing import warn_of_aliasing


def after_failure(
    outcome: Outcome, times: Times, end_time: Real[AnyArray, " paths"]
) -> Bool[AnyArray, "paths times"]:
    """Which outputs, (paths, times), their path did not reach."""
    return (outcome.status > 0)[:, None] & ~(times < end_time[:, None])


def require_sound(request: Request, chunk: Chunk, remedy: str = "") -> None:
    """Raise the error of the first path in a chunk that failed, if one did."""
    if chunk.outcome.status.any():
        i = int(np.flatnonzero(chunk.outcome.status)[0])
        outcome = Outcome(*(field[i] for field in chunk.outcome))
        raise failure_of(request.network, request.first_path + chunk.first + i, outcome, remedy)


def leap_faults(
    exits: Real[AnyArray, " paths"], unstable: Real[AnyArray, " paths"], xp: ModuleType = np
) -> Real[AnyArray, "paths 4"]:
    """(paths, 4): each path's exits, whether it had any, and the same for its unstable leaps."""
    return xp.stack([exits, exits > 0, unstable, unstable > 0], 1)


def warn_of_leaps(stepper: Stepper, paths: int, faults: Iterable[float]) -> None:
    """Warn if any leap was clamped or unstable, given the sums of `leap_faults`."""
    exits, exited, unstable, shaken = map(int, faults)
    notes = []
    if exits and stepper.clamps:
        notes.append(
            f"{stepper} took a count below zero {exits:,} time(s), in {exited:,} of {paths:,} "
            "paths. Those counts were set to zero, which biases the result."
        )
    if unstable:
        effect = (
            "Means and spreads can be far off."
            if stepper.clamps
            else ("Leaps were kept within it, but the spread of a fast species is too large.")
        )
        notes.append(
            f"The step of {stepper} was past its stability limit {unstable:,} time(s), in "
            f"{shaken:,} of {paths:,} paths: a species relaxes within one step, which makes a leap "
            f"unstable. {effect}"
        )
    if notes:
        warn(f"{' '.join(notes)} Use a smaller step, or a method that adapts, such as Adaptive().")


def warn_of_run(request: Request, leaps: int, faults: Iterable[float]) -> None:
    """Warn of whatever was wrong with a request's leaps, if it took any."""
    if not leaps:
        return
    stepper, kernel = request.stepper, kernel_of(request.network)
    warn_of_leaps(stepper, request.paths, faults)
    warn_of_aliasing(kernel, stepper, request.values, request.setup.start, request.times)
