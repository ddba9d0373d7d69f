"""What a likelihood method returns, and the standard errors that follow from it."""

from typing import Any, NamedTuple

import numpy as np

# A standard error in log θ past which the data allow a factor of more than ten either way.
_VAGUE = 1.2


class LogLikelihood(NamedTuple):
    """A log-likelihood, and its 95% Monte Carlo half-width, or 0 if not sampled."""

    value: float
    error: float


class Found(NamedTuple):
    """The end of a search, in the coordinates log |θ|.

    Attributes:
        information: independent estimates of the observed information: (estimates, θ, θ).
        history: (iterations, chains, θ).
        problem: why the search did not converge, or "".
        r_hat: Gelman and Rubin's statistic for each parameter, if there were several chains.
        scattered: the parameters in which equally good chains differ.
    """

    point: np.ndarray
    likelihood: LogLikelihood
    information: np.ndarray
    history: np.ndarray
    problem: str = ""
    r_hat: Any = None
    scattered: Any = False


def curvatures_of(information: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
    """The eigenvalues and axes of the mean of some estimates, and each one's standard error."""
    curvatures, axes = np.linalg.eigh(np.nan_to_num(information.mean(0), posinf=0, neginf=0))
    along = np.einsum("ia,nij,ja->na", axes, information, axes)
    return curvatures, axes, along.std(0, ddof=1) / np.sqrt(len(along)) if len(along) > 1 else 0


def covariance_of(information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of the mean information, and which parameters it leaves undetermined.

    A curvature that cannot be told from the noise of its estimates counts as none.
    """
    curvatures, axes, noise = curvatures_of(information)
    flat = ~(curvatures > 3 * noise + 1e-6 * np.abs(curvatures).max() + 1e-6)
    covariance = (axes / np.where(flat, np.inf, curvatures)) @ axes.T
    undetermined = (axes[:, flat] ** 2).sum(1) > 0.005
    return covariance, undetermined | (covariance.diagonal() > _VAGUE**2)
