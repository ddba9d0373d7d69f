"""One term of an estimate: a source of samples, and their running statistics."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Bool, Float

from jaxtau.estimators.levels.samples import Centring, PowerSums, Samples, Source
from jaxtau.estimators.quantities import Columns
from jaxtau.estimators.rare.paths import HeavyWeights, RarePaths

LEAST_PATHS = 128  # In a pilot: a normal sample's variance is then known to an eighth.
_EXTREMES = 0.8  # Times z², the extreme samples that a variance allows for: three at 95%.
_FREE = 2e7  # Nanoseconds that a level takes however loose the tolerance, if it can use them,
_MOST_FREE = 8192  # but no more paths than this.
_USEFUL = 0.8  # The share of a variance that controls must leave less than, or they only fit noise.
_ROUNDING = 1e-11  # A spread below this share of the values is no chance.


def _coefficients(values: np.ndarray, controls: np.ndarray) -> np.ndarray:
    """Least squares, or zero for a column that the controls do little for."""
    y, x = (v - v.mean(-1, keepdims=True) for v in (values, controls))
    if not x.shape[1]:
        return np.zeros(x.shape[:2])
    norms = np.linalg.norm(x, axis=-1)
    # A control that never varies, as the score of a rare draw does, explains nothing.
    norms = np.where(norms > _ROUNDING * np.linalg.norm(controls, axis=-1), norms, np.inf)
    found = np.einsum("cnk,cn->ck", np.linalg.pinv(x / norms[..., None], 1e-10), y) / norms
    residual = y - np.einsum("ck,ckn->cn", found, x)
    return found * (residual.var(1) < _USEFUL * y.var(1))[:, None]


@dataclasses.dataclass(frozen=True, eq=False)
class Level:
    """A source, and the statistics of what has been drawn from it. `pilot_level` makes one.

    Attributes:
        unseen: for each column, how far an event that no sample has shown might move it.
        coefficients: those of the controls, as (columns, controls).
        provisional: whether the statistics are of the pilot that fitted those. The next draw then
            replaces them, which keeps the estimate unbiased.
        centre, sums: the pilot's mean, and the sums of the deviations from it.
        rounding, varied: the spread that is only rounding, and whether the pilot's was more.
        usual, alike: the pilot's median, and the share of its samples that had that very value.
        drawn, steps: all its samples, the pilot's included, and their exact steps and leaps.
        dual_bias, dual_variance: what dual weights predict, or NaN.
        weight: its factor in the estimate.
        check: its factor in the estimate of the bias.
        least_variance: what other evidence says that its variance is at least.
        rare: what reactions that its samples may not have fired could do, if that is known.
        group: the paths that each sample is the mean of. `paths` counts the samples.
    """

    label: str
    step: float
    source: Source
    unseen: Columns
    coefficients: Float[np.ndarray, "columns controls"]
    provisional: bool
    centre: Columns
    sums: PowerSums
    rounding: Columns
    varied: Bool[np.ndarray, " columns"]
    usual: Columns
    alike: Columns
    drawn: int
    steps: Float[np.ndarray, "2"]
    dual_bias: Columns
    dual_variance: Columns
    weight: float = 1.0
    check: float = 0.0
    least_variance: Columns | float = 0.0
    rare: RarePaths | HeavyWeights | None = None
    group: int = 1

    @property
    def paths(self) -> int:
        """The samples behind the statistics."""
        return int(self.sums.powers[0, 0])

    @property
    def kept(self) -> int:
        """The samples that will count towards the estimate."""
        return 0 if self.provisional else self.paths

    @property
    def work(self) -> float:
        """The steps taken, the pilot's included."""
        return float(self.steps.sum())

    @property
    def leaps(self) -> float:
        """The leaps in a path."""
        return float(self.steps[1] / self.drawn)

    @property
    def cost(self) -> float:
        """The nanoseconds that a sample takes, by a fixed model, so that no clock is read."""
        return self.source.cost(*self.steps / self.drawn)

    @property
    def least(self) -> int:
        """The fewest samples to trust. No variance shows a rare path until one has been drawn."""
        return int(np.clip(_FREE / self.cost, LEAST_PATHS, _MOST_FREE))

    def _central(self) -> tuple[np.ndarray, ...]:
        _, m1, m2, m3, m4 = self.sums.powers / self.paths
        return m1, np.maximum(m2 - m1**2, 0), m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4

    @property
    def mean(self) -> np.ndarray:
        """The mean of each column."""
        return self.centre + self._central()[0]

    @property
    def variance(self) -> np.ndarray:
        """The sample variance."""
        return self._central()[1] * self.paths / max(self.paths - 1, 1)

    @property
    def kurtosis(self) -> np.ndarray:
        """3 for a normal law. A large one says that a few paths carry the variance."""
        _, second, fourth = self._central()
        return fourth / np.where(second > self.rounding**2, second, np.nan) ** 2

    @property
    def extreme(self) -> np.ndarray:
        """The largest deviation from the mean or, if there was none, that of an unseen event."""
        shift = self._central()[0]
        seen = np.maximum(self.sums.high - shift, shift - self.sums.low)
        return np.where(seen > self.rounding, seen, self.unseen)

    @property
    def blind(self) -> np.ndarray:
        """Whether every sample has been the same, in a column where that could be chance."""
        return ~self.varied & (self.variance <= self.rounding**2) & (self.unseen > 0)

    def cautious_variance(self, z: float, paths: float | None = None) -> np.ndarray:
        """The variance, had a few more samples been as extreme as the most extreme.

        A sample variance is too small just when it has missed the rare paths that carry it. The
        addition fades as the paths grow, and for an event never seen it gives the rule of three.
        """
        more = _EXTREMES * z**2 * self.extreme**2 / (self.paths if paths is None else paths)
        return np.maximum(self.variance, self.least_variance) + more + self.rare_variance(z, paths)

    def rare_variance(self, z: float, paths: float | None = None) -> np.ndarray:
        """The part of `cautious_variance` that is for reactions and outcomes seldom met."""
        if self.rare is None:
            return np.zeros_like(self.unseen)
        paths = self.paths if paths is None else paths
        beyond = np.maximum((self.rare.dormant / self.group) ** 2 - self.extreme**2, 0)
        return (
            self.rare.variance(z, paths * self.group) / self.group
            + _EXTREMES * z**2 * beyond / paths
            + self.draws_variance(z, paths)
        )

    def draws_variance(self, z: float, paths: float) -> np.ndarray:
        """The part of `rare_variance` that is for the rare outcomes of draws."""
        if not (self.rare and self.rare.draws):
            return np.zeros_like(self.unseen)
        return self.rare.draws.variance(z, paths * self.group) / self.group

    def lacks_rare_paths(self, z: float) -> np.ndarray:
        """Whether most of each column's variance is from paths that the sample may not hold."""
        return 2 * self.rare_variance(z) > self.cautious_variance(z)


def pilot_level(
    label: str, step: float, source: Source, unseen: Columns, coefficients: np.ndarray | None = None
) -> Level:
    """Draw a source's first samples. They fit the `coefficients`, unless those are given."""
    parts = list(source.samples(LEAST_PATHS))
    pilot = Samples(
        np.concatenate([part.values for part in parts], -1),
        np.concatenate([part.controls for part in parts], -1),
        np.sum([part.work for part in parts], 0),
    )
    fitted = _coefficients(pilot.values, pilot.controls) if coefficients is None else coefficients
    centre = Centring(np.zeros(len(unseen)), fitted).sums(pilot).powers[1] / LEAST_PATHS
    rounding, unknown = _ROUNDING * np.abs(pilot.values).max(1), np.full(len(unseen), np.nan)
    usual = np.median(pilot.values, 1)
    return Level(
        label=label,
        step=step,
        source=source,
        unseen=unseen,
        coefficients=fitted,
        provisional=coefficients is None and bool(fitted.any()),
        centre=centre,
        sums=Centring(centre, fitted).sums(pilot),
        rounding=rounding,
        varied=np.ptp(pilot.values, axis=1) > rounding,
        usual=usual,
        alike=(pilot.values == usual[:, None]).mean(1),
        drawn=LEAST_PATHS,
        steps=pilot.work,
        dual_bias=unknown,
        dual_variance=unknown,
    )


def draw(level: Level, paths: int) -> Level:
    """A level with some more samples."""
    centring = Centring(level.centre, level.coefficients)
    new = functools.reduce(PowerSums.merge, level.source.sums(level.drawn, paths, centring))
    sums = new if level.provisional else level.sums.merge(new)
    drawn, steps = level.drawn + paths, level.steps + new.work
    return dataclasses.replace(level, sums=sums, drawn=drawn, steps=steps, provisional=False)
