"""The peak and the curvature of a log-likelihood that is known only with noise."""

from collections.abc import Callable

import numpy as np

_ROUNDS = 8
_DROP = 2.0  # How far below the peak the design's outer points should lie.
_WIDEST = 1.5  # In log θ.


def _quadratic(z: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slope at zero and minus the Hessian, by least squares."""
    i, j = np.triu_indices(z.shape[1])
    design = np.column_stack([np.ones(len(z)), z, z[:, i] * z[:, j]])
    found = np.linalg.lstsq(design, values)[0]
    upper = np.zeros((z.shape[1],) * 2)
    upper[i, j] = found[1 + z.shape[1] :]
    return found[1 : 1 + z.shape[1]], -(upper + upper.T)


def polish(
    evaluate: Callable[[np.ndarray], float], point: np.ndarray, generator: np.random.Generator
) -> tuple[list[np.ndarray], np.ndarray, str]:
    """The points visited, estimates of the information at the last, and any problem.

    Each round fits a quadratic on an ellipsoid and its centre, then moves and reshapes the
    ellipsoid, until it is centred on the peak and about two standard errors wide.
    """
    n = len(point)
    axes, visited, pairs = 0.1 * np.eye(n), [], 8 + 2 * n * (n + 1)
    for _ in range(_ROUNDS):
        z = generator.normal(size=(pairs, n))
        z /= np.linalg.norm(z, axis=1, keepdims=True)
        z = np.concatenate([z, -z, np.zeros((pairs // 2, n))])
        values = np.array([evaluate(point + axes @ offset) for offset in z])
        usable = values > values.max() - 50 * _DROP
        information = np.full((1, n, n), np.nan)
        if usable.mean() < 0.9:
            axes = axes / 2
            continue
        z, values, back = z[usable], values[usable], np.linalg.inv(axes)
        slope, curvature = _quadratic(z, values)
        draws: np.ndarray = generator.integers(0, len(z), (32, len(z)))
        spread = np.array([_quadratic(z[d], values[d])[1] for d in draws]) - curvature
        # Scaled so that the standard error of their mean is the bootstrap's.
        information = back.T @ (curvature + np.sqrt(len(draws)) * (spread - spread.mean(0))) @ back
        sizes, turn = np.linalg.eigh(curvature)
        step = turn @ (turn.T @ slope / np.maximum(sizes, _DROP / 4))
        step /= max(np.linalg.norm(step) / 1.5, 1)
        visited.append(point := point + axes @ step)
        wanted = axes @ (turn * np.sqrt(2 * _DROP / sizes.clip(2 * _DROP / 9)))
        left, widths, _ = np.linalg.svd(wanted)
        wanted = left * np.minimum(widths, _WIDEST)
        stretch = np.linalg.svd(back @ wanted, compute_uv=False)
        if np.linalg.norm(step) < 0.3 and np.all(np.abs(np.log(stretch)) < 0.45):
            return visited, information, ""
        axes = wanted
    return visited, information, "the peak could not be located in the noise. Use more particles"
