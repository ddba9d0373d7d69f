"""Histograms that need no range in advance, and merge to the same result in any order.

Bins have a width 2^e and edges at its multiples, with the least e for which the data fit. Merging
only ever joins whole bins.
"""

from typing import NamedTuple

import numpy as np


def _grid(low: np.ndarray, high: np.ndarray, bins: int) -> tuple[np.ndarray, np.ndarray]:
    """The exponent of the width, and the index of the first bin, for data from `low` to `high`."""
    low, high = np.where(low <= high, low, 0), np.where(low <= high, high, 0)
    finest = np.frexp(np.maximum(np.maximum(-low, high), 1e-280))[1] - 48
    exponent = np.maximum(np.frexp(np.maximum(high - low, 1e-300) / bins)[1] - 1, finest)
    for _ in range(3):
        span = np.floor(np.ldexp(high, -exponent)) - np.floor(np.ldexp(low, -exponent))
        exponent = exponent + (span >= bins)
    return exponent, np.floor(np.ldexp(low, -exponent))


def _tally(index: np.ndarray, weights: np.ndarray | None, bins: int) -> np.ndarray:
    rows = np.arange(len(index))[:, None] * bins
    flat = (index.clip(0, bins - 1).astype(np.intp) + rows).ravel()
    counts = np.bincount(flat, None if weights is None else weights.ravel(), len(index) * bins)
    return counts.astype(np.int64).reshape(len(index), bins)


class Histograms(NamedTuple):
    """One histogram for each row. Values that are not finite are in no bin.

    Attributes:
        low, high: the least and greatest finite value.
        whole: whether every value was a whole number.
    """

    counts: np.ndarray
    low: np.ndarray
    high: np.ndarray
    whole: np.ndarray

    @classmethod
    def of(cls, samples: np.ndarray, bins: int) -> "Histograms":
        """The histogram of each row."""
        finite = np.isfinite(samples)
        weights = None if finite.all() else finite
        if weights is None:
            low, high = samples.min(1), samples.max(1)
        else:
            low = samples.min(1, where=finite, initial=np.inf)
            high = samples.max(1, where=finite, initial=-np.inf)
            samples = np.where(finite, samples, 0)
        exponent, first = _grid(low, high, bins)
        index = np.floor(samples * np.ldexp(1.0, -exponent)[:, None]) - first[:, None]
        return cls(_tally(index, weights, bins), low, high, (samples == np.floor(samples)).all(1))

    def _regrid(self, exponent: np.ndarray, first: np.ndarray) -> np.ndarray:
        bins = self.counts.shape[1]
        own_exponent, own_first = _grid(self.low, self.high, bins)
        shift = np.maximum(own_exponent - exponent, -100)[:, None]
        index = np.floor(np.ldexp(own_first[:, None] + np.arange(bins), shift)) - first[:, None]
        return _tally(index, self.counts, bins)

    def merge(self, other: "Histograms") -> "Histograms":
        """The histograms of both samples."""
        low, high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        grid = _grid(low, high, self.counts.shape[1])
        counts = self._regrid(*grid) + other._regrid(*grid)
        return Histograms(counts, low, high, self.whole & other.whole)

    def finish(self) -> tuple[np.ndarray, np.ndarray]:
        """The counts and the edges. Whole numbers get bins of whole widths, centred on them."""
        bins = self.counts.shape[1]
        exponent, _ = _grid(self.low, self.high, bins)
        exponent = np.where(self.whole, np.maximum(exponent, 0), exponent)
        first = np.floor(np.ldexp(np.where(self.low <= self.high, self.low, 0), -exponent))
        edges = np.ldexp(first[:, None] + np.arange(bins + 1), exponent[:, None])
        return self._regrid(exponent, first), edges - 0.5 * self.whole[:, None]
