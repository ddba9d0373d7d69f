"""What an estimate must reach, and what it may spend."""

import dataclasses
import math
import statistics
import time
from typing import Any

import numpy as np

from jaxtau.arrays import number_between
from jaxtau.cluster.processes import agreed


@dataclasses.dataclass(frozen=True)
class Goal:
    """An error of at most `atol`, or `rtol` times the true value, at some confidence."""

    atol: float | None
    rtol: float | None
    confidence: float

    @classmethod
    def checked(cls, atol: Any, rtol: Any, confidence: Any) -> "Goal":
        """From a user's arguments."""
        return cls(
            None if atol is None else number_between(atol, "atol"),
            None if rtol is None else number_between(rtol, "rtol", 0, 1),
            number_between(confidence, "confidence", 0, 1),
        )

    @property
    def z(self) -> float:
        """The half-width of the interval, in standard errors."""
        return statistics.NormalDist().inv_cdf((1 + self.confidence) / 2)

    def tolerance(self, value: np.ndarray) -> np.ndarray:
        """The error allowed. The true value may be smaller than the estimate by that much."""
        rtol = self.rtol or 0.0
        return np.maximum(self.atol or 0.0, rtol / (1 + rtol) * np.abs(value))


class Budget:
    """Limits on the steps taken and on the seconds that pass.

    Attributes:
        work, cost: the steps, and the modelled nanoseconds, of levels that were set aside.
    """

    def __init__(self, max_work: Any, max_time: Any) -> None:
        self.limited = max_work is not None or max_time is not None
        self._max_work = math.inf if max_work is None else number_between(max_work, "max_work")
        self._max_time = math.inf if max_time is None else number_between(max_time, "max_time")
        self._began = time.monotonic()
        self._mark: tuple[float, float] | None = None
        self.work = self.cost = 0.0

    def set_aside(self, levels: Any) -> None:
        """Count levels that were tried and will not be used."""
        self.work += sum(level.work for level in levels)
        self.cost += sum(level.cost * level.drawn for level in levels)

    def affordable(self, spent: float, work: float, cost: float) -> float:
        """The share that can be paid for of a round of some work and cost, after `spent` steps."""
        share = (self._max_work - self.work - spent) / max(work, 1)
        if self._max_time < math.inf:
            now = agreed(time.monotonic() - self._began)
            # The last round shows how fast this machine is, against the cost model.
            pace = (now - self._mark[0]) / self._mark[1] if self._mark else 2e-9
            share = min(share, (self._max_time - now) / (pace * cost + 1e-9))
            if cost > 1:
                self._mark = now, max(min(share, 1) * cost, 1e6)
        return min(share, 1)
