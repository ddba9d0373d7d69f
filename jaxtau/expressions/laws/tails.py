"""The tails of the laws, on the host. A `side` is 1 for large values and −1 for small ones."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxtau.expressions.laws.table import LAWS

# The name of each law in `scipy.stats`, and its arguments there.
_IN_SCIPY: dict[str, Callable[..., tuple[Any, ...]]] = {
    "binomial": lambda n, p: ("binom", np.round(n), p),
    "poisson": lambda mean: ("poisson", mean),
    "geometric": lambda mean: ("nbinom", 1, 1 / (1 + mean)),
    "negative_binomial": lambda mean, size: ("nbinom", size, size / (size + mean)),
    "uniform": lambda low, high: ("uniform", low, high - low),
    "normal": lambda mu, sigma: ("norm", mu, sigma),
    "lognormal": lambda mu, sigma: ("lognorm", sigma, 0, np.exp(mu)),
    "exponential": lambda mean: ("expon", 0, mean),
    "gamma": lambda shape, scale: ("gamma", shape, 0, scale),
    "beta": lambda a, b: ("beta", a, b),
}
_DOUBLINGS = 53  # Past this, floats skip whole numbers.


def _scipy(law: str, function: str, x: np.ndarray, arguments: Sequence[np.ndarray]) -> np.ndarray:
    from scipy import stats

    with np.errstate(all="ignore"):
        name, *converted = _IN_SCIPY[law](*arguments)
        return getattr(getattr(stats, name), function)(x, *converted)


def chance_beyond(
    law: str, arguments: Sequence[np.ndarray], side: int, x: np.ndarray
) -> np.ndarray:
    """P(X > x), or P(X < x). It is zero if the law has no spread, or bad arguments."""
    if side > 0:
        return np.nan_to_num(_scipy(law, "sf", x, arguments))
    return np.nan_to_num(_scipy(law, "cdf", x - LAWS[law].whole, arguments))


def quantile(
    law: str, arguments: Sequence[np.ndarray], side: int, chance: np.ndarray, start: np.ndarray
) -> np.ndarray:
    """The value nearest to `start`, on one side, that has at most some `chance_beyond` it."""
    if not LAWS[law].whole:
        found = _scipy(law, "isf" if side > 0 else "ppf", chance, arguments)
        return side * np.fmax(side * found, side * start)

    def is_short(distance: np.ndarray) -> np.ndarray:
        return chance_beyond(law, arguments, side, start + side * distance) > chance

    # SciPy's own quantiles of whole numbers lose a chance below 1e-16.
    near, far = np.full(np.shape(chance), -1.0), np.zeros(np.shape(chance))
    for _ in range(_DOUBLINGS):
        if not (short := is_short(far)).any():
            break
        near, far = np.where(short, far, near), np.where(short, 2 * far + 1, far)
    while np.any(far - near > 1):
        short = is_short(middle := np.ceil((near + far) / 2))
        near, far = np.where(short, middle, near), np.where(short, far, middle)
    return start + side * far
