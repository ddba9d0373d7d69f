"""Proposals that imitate a posterior: mixtures of Student's t, fitted to weighted points."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxtau.inference.parameters.priors import Priors

_FREEDOM = 5  # Of each component, for tails that are heavier than the posterior's.
# The shares of a copy of the whole that is so many times as wide, and of the prior.
_WIDE, _WIDER, _PRIOR = 0.08, 2.0, 0.02
_MOST_COMPONENTS, _POINTS_A_COMPONENT, _ITERATIONS = 6, 15, 25  # The second is for each dimension.


def effective_size(logs: np.ndarray) -> float:
    """That of some log weights."""
    weights = np.exp(logs - logs.max())
    return float(weights.sum() ** 2 / (weights**2).sum())


def tempered(logs: np.ndarray, size: float) -> np.ndarray:
    """Weights that sum to one: the greatest power of some that leaves an effective `size`."""
    power, finite = 1.0, np.isfinite(logs)
    logs, weights = logs[finite] - logs.max(), np.zeros(len(logs))
    while effective_size(power * logs) < min(size, len(logs) / 2):
        power *= 0.8
    weights[finite] = np.exp(power * logs)
    return weights / weights.sum()


def _distances(points: np.ndarray, means: np.ndarray, roots: np.ndarray) -> np.ndarray:
    """Squared, in each component's own units: (components, points)."""
    return (((points - means[:, None]) @ np.linalg.inv(roots).swapaxes(1, 2)) ** 2).sum(2)


def _log_volumes(roots: np.ndarray) -> np.ndarray:
    return np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(1)


class Mixture(NamedTuple):
    """The last component is the wide one. Besides the `shares`, the prior has a small one."""

    shares: Float[np.ndarray, " components"]
    means: Float[np.ndarray, "components values"]
    roots: Float[np.ndarray, "components values values"]
    priors: Priors

    @classmethod
    def around(
        cls, means: np.ndarray, covariances: np.ndarray, shares: np.ndarray, priors: Priors
    ) -> "Mixture":
        """With components of the given shapes, and the wide one."""
        centre = shares @ means
        whole = np.tensordot(shares, covariances, 1) + (shares * (means - centre).T) @ (
            means - centre
        )
        roots = np.linalg.cholesky(np.array([*covariances, _WIDER**2 * whole]))
        return cls(
            np.append((1 - _WIDE) * shares, _WIDE), np.array([*means, centre]), roots, priors
        )

    @classmethod
    def fitted(
        cls, points: np.ndarray, weights: np.ndarray, generator: np.random.Generator, priors: Priors
    ) -> "Mixture":
        """By EM for normal components, as many as the effective size of the points allows."""
        points, weights = points[weights > 1e-12], weights[weights > 1e-12]
        size, n = 1 / (weights**2).sum(), points.shape[1]
        count = int(np.clip(size // (_POINTS_A_COMPONENT * (n + 1)), 1, _MOST_COMPONENTS))
        whole = np.atleast_2d(np.cov(points.T, aweights=weights, bias=True))
        whole += np.diag(whole.diagonal() / size**2 + 1e-14) + np.eye(n) * (size < n + 1) * 1e-2
        means, covariances = (
            generator.choice(points, count, False, weights / weights.sum()),
            np.array([whole] * count),
        )
        shares = np.full(count, 1 / count)
        for _ in range(_ITERATIONS):
            roots = np.linalg.cholesky(covariances)
            logs = (np.log(shares) - _log_volumes(roots))[:, None] - _distances(
                points, means, roots
            ) / 2
            owned = weights * np.exp(logs - np.logaddexp.reduce(logs, 0)) + 1e-300
            shares = owned.sum(1)
            means = owned @ points / shares[:, None]
            gaps = points - means[:, None]
            # Each has one more point, spread as the whole is, which keeps it from collapsing.
            scatter = (owned[..., None] * gaps).swapaxes(1, 2) @ gaps + whole / size
            covariances = scatter / (shares + 1 / size)[:, None, None]
        return cls.around(means, covariances, shares / shares.sum(), priors)

    @property
    def local_root(self) -> np.ndarray:
        """That of the mean covariance within a component."""
        covariances = self.roots[:-1] @ self.roots[:-1].swapaxes(1, 2)
        return np.linalg.cholesky(np.average(covariances, 0, self.shares[:-1]))

    def draw(self, generator: np.random.Generator, size: int) -> np.ndarray:
        """Some points."""
        k = generator.choice(len(self.shares), size, p=self.shares)
        steps = generator.normal(size=(size, self.means.shape[1], 1))
        steps /= np.sqrt(generator.chisquare(_FREEDOM, (size, 1, 1)) / _FREEDOM)
        points = self.means[k] + (self.roots[k] @ steps)[..., 0]
        return np.where(
            generator.random((size, 1)) < _PRIOR, self.priors.draw(generator, size), points
        )

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """That of `draw`."""
        n = points.shape[1]
        constant = (
            math.lgamma((_FREEDOM + n) / 2)
            - math.lgamma(_FREEDOM / 2)
            - n / 2 * math.log(_FREEDOM * math.pi)
        )
        logs = -(_FREEDOM + n) / 2 * np.log1p(_distances(points, self.means, self.roots) / _FREEDOM)
        logs += (np.log((1 - _PRIOR) * self.shares) + constant - _log_volumes(self.roots))[:, None]
        return np.logaddexp(
            np.logaddexp.reduce(logs, 0), math.log(_PRIOR) + self.priors.log_drawn(points)
        )
