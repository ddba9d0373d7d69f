"""The output times of a run."""

from typing import Any

import numpy as np

from jaxtau.arrays import as_floats, is_traced
from jaxtau.errors import InputError

MAX_OUTPUTS = 10**8


def check_times(times: Any, start: Any) -> tuple[Any, Any]:
    """The output times as a vector, and the start. Needs 64-bit mode if they are traced."""
    times, start = as_floats(times, "times"), as_floats(start, "start")
    if times.ndim > 1 or not 0 < times.size <= MAX_OUTPUTS:
        raise InputError(
            f"times must be a number or a flat sequence of 1 to {MAX_OUTPUTS:,} numbers, but has "
            f"shape {times.shape}."
        )
    if start.ndim or not (is_traced(start) or np.isfinite(start)):
        raise InputError(f"start must be one finite number, not {start}.")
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
    return times, start
