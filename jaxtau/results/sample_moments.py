"""Sample moments that can be merged batch by batch."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

Z_95 = 1.96  # The half-width of a normal 95% interval, in standard errors.


class SampleMoments(NamedTuple):
    """The size and mean of a sample, and the sum of its squared deviations."""

    size: int
    mean: np.ndarray
    squares: np.ndarray

    @classmethod
    def of(cls, sample: ArrayLike) -> "SampleMoments":
        """The moments over the last axis."""
        samples = np.asarray(sample)
        with np.errstate(invalid="ignore"):
            mean = samples.mean(-1)
            deviations = samples - mean[..., None]
        return cls(samples.shape[-1], mean, np.einsum("...i,...i", deviations, deviations))

    def merge(self, other: "SampleMoments") -> "SampleMoments":
        """The moments of both samples (Chan, Golub and LeVeque 1979).

        References:
            Chan, Golub and LeVeque (1979), "Updating formulae and a pairwise algorithm for
                computing sample variances", Stanford report STAN-CS-79-773.
        """
        size = self.size + other.size
        with np.errstate(invalid="ignore"):
            gap = other.mean - self.mean
            squares = self.squares + other.squares + gap**2 * (self.size * other.size / size)
            return SampleMoments(size, self.mean + gap * (other.size / size), squares)

    @property
    def variance(self) -> np.ndarray:
        """The unbiased sample variance; NaN for one sample."""
        return self.squares / (self.size - 1) if self.size > 1 else self.squares * np.nan
