"""Several chains of stochastic EM: how they move, and when they have settled and agree.

References:
    Kesten (1958), "Accelerated stochastic approximation", Annals of Mathematical Statistics 29,
        41–59.
    Gelman and Rubin (1992), "Inference from iterative simulation using multiple sequences",
        Statistical Science 7, 457–472.
"""

import numpy as np

_WINDOW = 4  # The fewest iterations that are averaged, and judged for convergence.
_NEGLIGIBLE = 0.04  # A fifth of a standard error, squared: a distance that no user would notice.
_TURNS = 4  # The turns of a chain that halve its steps.
_VAGUEST = 2.0  # The standard error along an axis that the data do not fix.


class Chains:
    """Points in rows, and their recent course.

    Attributes:
        settled: for how many iterations in a row every chain's mean score has been near zero.
    """

    def __init__(self, history: list[np.ndarray]) -> None:
        self.history, self.settled = history, 0
        self._scores: list[np.ndarray] = []
        self._levels: list[np.ndarray] = []
        self._turns, self._previous = np.zeros(len(history[-1])), np.zeros_like(history[-1])
        self._variances = np.ones(history[-1].shape[1])

    @property
    def _window(self) -> int:
        """A search that drags on is held up by noise, so it is judged on a longer stretch."""
        return max(_WINDOW, len(self._scores) // 2)

    @property
    def ends(self) -> np.ndarray:
        """Each chain's recent mean."""
        return np.mean(self.history[-self._window :], 0)

    def advance(
        self, steps: np.ndarray, scores: np.ndarray, metrics: np.ndarray, levels: np.ndarray
    ) -> None:
        """Take the steps of one iteration, given its scores, curvatures and log-likelihoods."""
        # Kesten's rule: a chain that turns back is moving by noise, so its steps shrink.
        self._turns += (steps * self._previous).sum(1) < 0
        self.history.append(self.history[-1] + steps * (_TURNS / (_TURNS + self._turns))[:, None])
        self._previous = steps
        self._scores.append(scores)
        self._levels.append(levels)
        covariances = np.linalg.inv(metrics + np.eye(steps.shape[1]) / _VAGUEST**2)
        self._variances = covariances.mean(0).diagonal()
        drift = np.mean(self._scores[-self._window :], 0)
        gain = np.einsum("ci,cij,cj->c", drift, covariances, drift)
        calm = len(self._scores) > _WINDOW + 1 and np.all(gain < _NEGLIGIBLE * (steps.shape[1] + 1))
        self.settled = self.settled + 1 if calm else 0

    @property
    def r_hat(self) -> np.ndarray:
        """Chains within a fifth of a standard error agree, however little they move."""
        recent = np.array(self.history[-self._window :])
        within = recent.var(0, ddof=1).mean(0) + _NEGLIGIBLE * self._variances
        return np.sqrt(1 - 1 / len(recent) + self.ends.var(0, ddof=1) / within)

    @property
    def stuck_apart(self) -> bool:
        """Whether they have long been settled, more than a standard error from each other."""
        apart = np.any(np.ptp(self.ends, axis=0) ** 2 > self._variances)
        return bool(apart and self.settled > 2 * _WINDOW)

    @property
    def rivals(self) -> np.ndarray:
        """The ends of the chains that fit as well as the best."""
        levels = np.array(self._levels[-self._window :])
        return self.ends[levels.mean(0) > levels.mean(0).max() - 1 - levels.std(0).mean()]
