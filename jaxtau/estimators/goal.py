"""What an estimate must reach, and what it may spend."""

import dataclasses
import math
import statistics

import numpy as np

from jaxtau.arrays import number_between


@dataclasses.dataclass(frozen=True)
class Goal:
    """An error of at most `atol`, or `rtol` times the true value, at some confidence.

    The columns that are `waived` may have any error, since another scheme estimates them.
    """

    atol: float | None
    rtol: float | None
    confidence: float
    waived: tuple[int, ...] = ()

    @classmethod
    def checked(cls, atol: float | None, rtol: float | None, confidence: float) -> "Goal":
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
        allowed = np.maximum(self.atol or 0.0, rtol / (1 + rtol) * np.abs(value))
        allowed[list(self.waived)] = np.inf
        return allowed


@dataclasses.dataclass(frozen=True)
class Budget:
    """Limits on the steps taken and on the seconds that pass."""

    max_work: float = math.inf
    max_time: float = math.inf

    @classmethod
    def checked(cls, max_work: float | None, max_time: float | None) -> "Budget":
        """From a user's arguments."""
        return cls(
            math.inf if max_work is None else number_between(max_work, "max_work"),
            math.inf if max_time is None else number_between(max_time, "max_time"),
        )

    @property
    def limited(self) -> bool:
        """Whether there is either limit."""
        return min(self.max_work, self.max_time) < math.inf
