"""One term of an estimate: a source of samples, and their running statistics."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxtau.cluster.packing import packable
from jaxtau.estimators.rare.search import RarePaths

LEAST_PATHS = 128
_EXTREMES = 0.8  # Times z², the extreme samples that a variance allows for: three at 95%.
_FREE = 2e7  # Nanoseconds that a level takes however loose the tolerance, if it can use them.


@packable("jaxtau.estimators.level", "Samples")
class Samples(NamedTuple):
    """What some paths gave.

    Attributes:
        values: (columns, paths).
        controls: (columns, controls, paths), each with mean zero.
        work: the totals of their exact steps and of their leaps.
    """

    values: np.ndarray
    controls: np.ndarray
    work: np.ndarray


class Source(Protocol):
    """Independent samples, numbered from zero."""

    def batches(self, first: int, paths: int, digest: Callable[[Samples], Any]) -> Iterator[Any]:
        """`digest` of each batch of some consecutive samples, in order."""

    def cost(self, exact_steps: float, leaps: float) -> float:
        """Roughly the nanoseconds that a sample with so many steps takes."""


@packable("jaxtau.estimators.level", "_Sums")
class _Sums(NamedTuple):
    """The sums of the powers 0 to 4 of the deviations from a centre, and their extremes."""

    powers: np.ndarray
    low: np.ndarray
    high: np.ndarray
    work: np.ndarray

    @classmethod
    def of(cls, deviations: np.ndarray, work: np.ndarray) -> "_Sums":
        d, squares = deviations, deviations**2
        higher = [np.einsum("cn,cn->c", squares, other) for other in (d, squares)]
        powers = np.stack([np.full(len(d), d.shape[1]), d.sum(1), squares.sum(1), *higher])
        return cls(powers, d.min(1), d.max(1), work)

    def merge(self, other: "_Sums") -> "_Sums":
        low, high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        return _Sums(self.powers + other.powers, low, high, self.work + other.work)


def _coefficients(values: np.ndarray, controls: np.ndarray) -> np.ndarray:
    """Least squares, or zero for a column that the controls do little for."""
    y, x = (v - v.mean(-1, keepdims=True) for v in (values, controls))
    if not x.shape[1]:
        return np.zeros(x.shape[:2])
    norms = np.linalg.norm(x, axis=-1) + 1e-300
    found = np.einsum("cnk,cn->ck", np.linalg.pinv(x / norms[..., None], 1e-10), y) / norms
    residual = y - np.einsum("ck,ckn->cn", found, x)
    return found * (residual.var(1) < 0.8 * y.var(1))[:, None]


class Level:
    """A source, after a pilot sample.

    The pilot fits the coefficients of the controls, unless they are given. If it fits any, its
    statistics are `provisional`: the next draw replaces them, which keeps the estimate unbiased.

    Attributes:
        weight: its factor in the estimate.
        check: its factor in the estimate of the bias.
        least_variance: what other evidence says that its variance is at least.
        dual: the bias and the variance that dual weights predict, if they were computed.
        rare: what reactions that its samples may not have fired could do, if that is known.
    """

    def __init__(
        self,
        label: str,
        step: float,
        source: Source,
        unseen: np.ndarray,
        coefficients: np.ndarray | None = None,
    ) -> None:
        self.label, self.step, self.source, self.unseen = label, step, source, unseen
        self.weight, self.check, self.drawn = 1.0, 0.0, LEAST_PATHS
        self.least_variance: Any = 0.0
        self.rare: RarePaths | None = None
        self.dual = np.full((2, len(unseen)), np.nan)
        parts = list(source.batches(0, LEAST_PATHS, lambda samples: samples))
        values, controls = (np.concatenate([part[i] for part in parts], -1) for i in (0, 1))
        self.coefficients = (
            _coefficients(values, controls) if coefficients is None else coefficients
        )
        self.provisional = coefficients is None and bool(self.coefficients.any())
        self._centre = np.zeros(len(values))
        pilots = Samples(values, controls, np.sum([part.work for part in parts], 0))
        self._centre = self._digest(pilots).powers[1] / LEAST_PATHS
        self._rounding = 1e-11 * np.abs(values).max(1)
        self._varied = np.ptp(values, axis=1) > self._rounding
        self._sums = self._digest(pilots)
        self._work = pilots.work

    def _digest(self, samples: Samples) -> _Sums:
        values = samples.values - self._centre[:, None]
        if self.coefficients.any():
            values -= np.einsum("ck,ckn->cn", self.coefficients, samples.controls)
        return _Sums.of(values, samples.work)

    def draw(self, paths: int) -> None:
        """Add some samples."""
        new = functools.reduce(_Sums.merge, self.source.batches(self.drawn, paths, self._digest))
        self._sums = new if self.provisional else self._sums.merge(new)
        self.drawn, self.provisional, self._work = self.drawn + paths, False, self._work + new.work

    @property
    def paths(self) -> int:
        """The samples behind the statistics."""
        return int(self._sums.powers[0, 0])

    @property
    def kept(self) -> int:
        """The samples that will count towards the estimate."""
        return 0 if self.provisional else self.paths

    @property
    def work(self) -> float:
        """The steps taken, the pilot's included."""
        return float(self._work.sum())

    @property
    def leaps(self) -> float:
        """The leaps in a path."""
        return float(self._work[1] / self.drawn)

    @property
    def cost(self) -> float:
        """The nanoseconds that a sample takes, by a fixed model, so that no clock is read."""
        return self.source.cost(*self._work / self.drawn)

    @property
    def least(self) -> int:
        """The fewest samples to trust. No variance shows a rare path until one has been drawn."""
        return int(np.clip(_FREE / self.cost, LEAST_PATHS, 8192))

    def _central(self) -> tuple[np.ndarray, ...]:
        _, m1, m2, m3, m4 = self._sums.powers / self.paths
        return m1, np.maximum(m2 - m1**2, 0), m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4

    @property
    def mean(self) -> np.ndarray:
        """The mean of each column."""
        return self._centre + self._central()[0]

    @property
    def variance(self) -> np.ndarray:
        """The sample variance."""
        return self._central()[1] * self.paths / max(self.paths - 1, 1)

    @property
    def kurtosis(self) -> np.ndarray:
        """3 for a normal law. A large one says that a few paths carry the variance."""
        _, second, fourth = self._central()
        return fourth / np.where(second > self._rounding**2, second, np.nan) ** 2

    @property
    def extreme(self) -> np.ndarray:
        """The largest deviation from the mean or, if there was none, that of an unseen event."""
        shift = self._central()[0]
        seen = np.maximum(self._sums.high - shift, shift - self._sums.low)
        return np.where(seen > self._rounding, seen, self.unseen)

    @property
    def blind(self) -> np.ndarray:
        """Whether every sample has been the same, in a column where that could be chance."""
        return ~self._varied & (self.variance <= self._rounding**2) & (self.unseen > 0)

    def cautious_variance(self, z: float, paths: Any = None) -> np.ndarray:
        """The variance, had a few more samples been as extreme as the most extreme.

        A sample variance is too small just when it has missed the rare paths that carry it. The
        addition fades as the paths grow, and for an event never seen it gives the rule of three.
        """
        more = _EXTREMES * z**2 * self.extreme**2 / (self.paths if paths is None else paths)
        return np.maximum(self.variance, self.least_variance) + more + self.rare_variance(z, paths)

    def rare_variance(self, z: float, paths: Any = None) -> np.ndarray:
        """The part of `cautious_variance` that is for reactions which seldom or never fired."""
        if self.rare is None:
            return np.zeros_like(self.unseen)
        paths = self.paths if paths is None else paths
        beyond = np.maximum(self.rare.dormant**2 - self.extreme**2, 0)
        return self.rare.variance(z, paths) + _EXTREMES * z**2 * beyond / paths

    def lacks_rare_paths(self, z: float) -> np.ndarray:
        """Whether most of each column's variance is from paths that the sample may not hold."""
        return 2 * self.rare_variance(z) > self.cautious_variance(z)
