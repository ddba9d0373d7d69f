"""The output times of a run."""

import numpy as np
from jaxtyping import Float

from jaxtau.arrays import AnyArray, Number, Times, as_floats, is_traced
from jaxtau.errors import InputError

MAX_OUTPUTS = 10**8  # The rows of a batch are indexed by 32 bits.


def check_start(start: object) -> Float[AnyArray, ""]:
    """The time at which paths begin. Needs 64-bit mode if it is traced."""
    origin = as_floats(start, "start")
    if origin.ndim or not (is_traced(origin) or np.isfinite(origin)):
        raise InputError(f"start must be one finite number, not {origin}.")
    return origin


def check_times(given: object, start: Number) -> Times:
    """The output times as a vector. Needs 64-bit mode if they are traced."""
    times = as_floats(given, "times")
    if times.ndim > 1 or not 0 < times.size <= MAX_OUTPUTS:
        raise InputError(
            f"times must be a number or a flat sequence of 1 to {MAX_OUTPUTS:,} numbers, but has "
            f"shape {times.shape}."
        )
    times = times.reshape(-1)
    if not is_traced(times):
        if not np.isfinite(times).all():
            raise InputError(f"times must be finite, but holds {times[~np.isfinite(times)][0]}.")
        if (drops := np.flatnonzero(np.diff(times) < 0)).size:
            raise InputError(
                f"times must be sorted, but times[{drops[0] + 1}] = {times[drops[0] + 1]:g} comes "
                f"after {times[drops[0]]:g}."
            )
        if not is_traced(start) and times[0] < start:
            raise InputError(
                f"times begins at {times[0]:g}, before the start at {start:g}. Pass an earlier "
                "start=, or later times."
            )
    return times
