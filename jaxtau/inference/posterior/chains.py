"""Running chains until they have mixed, and judging whether they have.

References:
    Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), "Rank-normalization, folding, and
        localization: an improved R̂ for assessing convergence of MCMC", Bayesian Analysis 16,
        667–718.
"""

import warnings
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float

from jaxtau.inference.parameters.coordinates import Coordinates

R_HAT = 1.01  # The limit that Vehtari et al. advise.
MOST_DRAWS = 20_000  # Of each chain, unless more are asked for.
TROUBLE = 0.005  # The share of draws at which a sampler may have been in trouble.
_RETUNINGS = 3
_APART = 1.1  # An R̂ that more draws of the same kind are unlikely to mend.
_SPARE = 1.15  # More than the draws that seem needed, so as to stop asking.


class Draws(NamedTuple):
    """Those of all chains. `troubled` marks where the sampler may have missed a region."""

    points: Float[np.ndarray, "chains draws values"]
    log_likelihood: Float[np.ndarray, "chains draws"]
    troubled: Bool[np.ndarray, "chains draws"]


class Sampler(Protocol):
    """Chains that are ready to run.

    Attributes:
        efficiency: the effective samples for each draw, below which it is worth tuning again.
    """

    first_draws: int
    efficiency: float

    @property
    def trouble(self) -> str:
        """What it means if many draws are troubled, and the remedy."""

    def draw(self, count: int) -> Draws:
        """Go on with every chain."""

    def retune(self, draws: Draws) -> None:
        """Learn from some draws, which are then discarded."""


class Diagnosis(NamedTuple):
    """For each value: the rank-normalised split R̂, and the effective sizes of bulk and tails."""

    r_hat: np.ndarray
    bulk: np.ndarray
    tail: np.ndarray

    @classmethod
    def of(cls, draws: Draws, coordinates: Coordinates) -> "Diagnosis":
        """By ArviZ. A count that the data leave in no doubt has nothing to mix."""
        from arviz_stats.base import array_stats  # It is slow to import.

        values = np.moveaxis(coordinates.values(draws.points), -1, 0)
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            r_hat, bulk = array_stats.rhat(values), array_stats.ess(values)
            tail = array_stats.ess(values, method="tail", prob=(0.05, 0.95))
        still, size = np.ptp(values, axis=(1, 2)) == 0, values[0].size
        sure = still & coordinates.whole & (np.ptp(draws.points, axis=1) > 0).all(0)
        r_hat = np.where(sure, 1, np.where(still | np.isnan(r_hat), np.inf, r_hat))
        bulk = np.where(sure, size, np.where(still, 0, np.nan_to_num(bulk)))
        return cls(r_hat, bulk, np.where(still | np.isnan(tail), bulk, tail))

    @property
    def effective(self) -> np.ndarray:
        """The lesser of the two sizes."""
        return np.minimum(self.bulk, self.tail)


def mixed(
    sampler: Sampler, coordinates: Coordinates, wanted: int, fixed: int | None
) -> tuple[Draws, Diagnosis]:
    """Draws with the `wanted` effective size, if it can be had; or a `fixed` number a chain."""
    draws, retunings = sampler.draw(fixed or sampler.first_draws), 0
    while True:
        found, count = Diagnosis.of(draws, coordinates), draws.troubled.shape[1]
        effective, r_hat, troubled = (
            found.effective.min(),
            found.r_hat.max(),
            draws.troubled.mean() > TROUBLE,
        )
        if fixed or (effective >= wanted and r_hat < R_HAT and not troubled):
            return draws, found
        slow = effective < min(sampler.efficiency * draws.troubled.size, wanted / 2)
        most = MOST_DRAWS * max(1, wanted / 400)
        if (troubled or slow) and retunings < _RETUNINGS:
            sampler.retune(draws)
            retunings += 1
            draws = sampler.draw(sampler.first_draws * 2**retunings)
        elif troubled or r_hat > _APART or count >= most or count * wanted > 2 * most * effective:
            return draws, found
        else:
            more = count * np.clip(_SPARE * wanted / effective - 1, 0.25, 2)
            both = zip(draws, sampler.draw(int(min(more, most - count + 1))), strict=True)
            draws = Draws(*(np.concatenate(pair, 1) for pair in both))
