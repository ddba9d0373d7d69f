"""What a likelihood method returns, and the standard errors that follow from it."""

from typing import Any, NamedTuple

import numpy as np

from jaxtau.errors import SimulationError

# A standard error in log θ past which the data allow a factor of more than ten either way.
VAGUE = 1.2
_CLEAR = 3  # The standard errors by which a curvature must exceed zero,
_ROUNDING = 1e-6  # and the share of the largest that is only the error of differences.
# The squared share of a parameter in a flat axis, past which it moves along that.
_INVOLVED = 0.005


class MissedRowError(SimulationError):
    """No sampled path fits some row, which does not show that the row is impossible."""


class LogLikelihood(NamedTuple):
    """A log-likelihood `value`, and its `error`: a 95% Monte Carlo half-width, or 0.

    Under `jit` the filter makes one pass, which does not show its own error. That is then infinite.
    """

    value: float
    error: float


class Optimum(NamedTuple):
    """The end of a search, in the coordinates of a problem's unknowns.

    Attributes:
        information: independent estimates of the observed information: (estimates, θ, θ).
        history: (iterations, chains, θ).
        fault: why the search did not converge, or "".
        r_hat: `Chains.r_hat`, if there were several chains.
        scattered: the parameters in which equally good chains differ.
        stepped: those in which the likelihood moves by steps, which the search cannot follow.
        particles: how many the filter had, if it was the method.
    """

    point: np.ndarray
    likelihood: LogLikelihood
    information: np.ndarray
    history: np.ndarray
    fault: str = ""
    r_hat: np.ndarray | None = None
    scattered: np.ndarray | bool = False
    stepped: np.ndarray | bool = False
    particles: int | None = None


def curvatures_of(information: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
    """The eigenvalues and axes of the mean of some estimates, and each one's standard error."""
    curvatures, axes = np.linalg.eigh(np.nan_to_num(information.mean(0), posinf=0, neginf=0))
    along = np.einsum("ia,nij,ja->na", axes, information, axes)
    return curvatures, axes, along.std(0, ddof=1) / np.sqrt(len(along)) if len(along) > 1 else 0


def _flat(curvatures: np.ndarray, noise: np.ndarray | float) -> np.ndarray:
    return ~(curvatures > _CLEAR * noise + _ROUNDING * (np.abs(curvatures).max() + 1))


def involved(axes: np.ndarray) -> np.ndarray:
    """Which parameters move along some axes."""
    return (axes**2).sum(1) > _INVOLVED


def unmeasured(information: np.ndarray) -> np.ndarray:
    """The parameters whose curvature is lost in its noise, though the data may well fix them."""
    if not np.isfinite(information).all():
        return np.ones(information.shape[1], bool)
    curvatures, axes, noise = curvatures_of(information)
    possibly_fixed = (np.abs(curvatures) + 2 * noise > VAGUE**-2) & (noise > 0)
    return involved(axes[:, _flat(curvatures, noise) & possibly_fixed])


def covariance_of(information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of the mean information, and which parameters it leaves undetermined.

    A curvature that cannot be told from the noise of its estimates counts as none.
    """
    curvatures, axes, noise = curvatures_of(information)
    flat = _flat(curvatures, noise)
    covariance = (axes / np.where(flat, np.inf, curvatures)) @ axes.T
    return covariance, involved(axes[:, flat]) | (covariance.diagonal() > VAGUE**2)
