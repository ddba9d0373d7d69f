"""The peak and the curvature of a log-likelihood that is known only with noise."""

from collections.abc import Callable

import numpy as np

from jaxtau.inference.region import Region

_ROUNDS = 8  # Each can stretch the design threefold, or move it by more than its width.
_DROP = 2.0  # How far below the peak the design's outer points should lie.
_WIDEST = 1.5  # In log θ.
FIRST_WIDTH = 0.1  # In log θ: about the standard error of a well-determined rate.
# Points this many drops down are not quadratic. Too many halve the design.
_OUTLIER, _USABLE = 50, 0.9
_SIGNIFICANT = 2  # A correction is made if its square is so many times that of its noise.
_RESAMPLES = 32  # For the bootstrap's error in the curvature.
_LONGEST_MOVE, _MOST_STRETCH = 1.5, 3  # In widths of the design, beyond which the fit says nothing.
_CENTRED, _SHAPED = 0.3, 0.45  # The move, and the log of the stretch, at which the design is right.


def _quadratic(z: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slope at zero and minus the Hessian, by least squares."""
    i, j = np.triu_indices(z.shape[1])
    design = np.column_stack([np.ones(len(z)), z, z[:, i] * z[:, j]])
    found = np.linalg.lstsq(design, values)[0]
    upper = np.zeros((z.shape[1],) * 2)
    upper[i, j] = found[1 + z.shape[1] :]
    return found[1 : 1 + z.shape[1]], -(upper + upper.T)


def _bootstrap(z: np.ndarray, residuals: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Errors in the curvature, from residuals with random signs.

    Resampling the points could leave out all those at the centre, and with them the curvature.
    """
    size, n = z.shape
    residuals = (residuals - residuals.mean()) * np.sqrt(size / (size - (n + 1) * (n + 2) / 2))
    signs = generator.choice([-1, 1], (_RESAMPLES, size))
    return np.array([_quadratic(z, own * residuals)[1] for own in signs])


def _lopsided(z: np.ndarray, values: np.ndarray, inner: np.ndarray) -> np.ndarray:
    """The error in the slope that third derivatives cause, as far as it stands above the noise.

    It grows as the square of the design's width, so the `inner` values, half as far out, show it.
    """
    n = z.shape[1]
    if not np.isfinite(inner).all():
        return np.zeros(n)
    gap = _quadratic(z, values)[0] - _quadratic(z / 2, inner)[0]
    noise = 5 * n**2 * inner[~z.any(1)].var() / (z**2).sum()  # The mean square of that, if none.
    return 4 / 3 * gap * max(1 - _SIGNIFICANT * noise / (gap @ gap + 1e-300), 0)


def polish(
    evaluate: Callable[[np.ndarray], np.ndarray],
    point: np.ndarray,
    widths: np.ndarray,
    generator: np.random.Generator,
    region: Region | None = None,
) -> tuple[list[np.ndarray], np.ndarray, str]:
    """The points visited, estimates of the information at the last, and any problem.

    `evaluate` takes points in rows, and `widths` are those of the first design.

    Each round fits a quadratic on an ellipsoid and its centre, then moves and reshapes the
    ellipsoid, until it is centred on the peak and about two standard errors wide; or as wide as the
    `region` allows.
    """
    n = len(point)

    def moved(point: np.ndarray, step: np.ndarray) -> np.ndarray:
        return region.toward(point, point + step) if region else point + step

    axes, visited, pairs = np.diag(widths), [], 8 + 2 * n * (n + 1)
    axes = region.fitted(point, axes) if region else axes
    for _ in range(_ROUNDS):
        z = generator.normal(size=(pairs, n))
        z /= np.linalg.norm(z, axis=1, keepdims=True)
        z = np.concatenate([z, -z, np.zeros((pairs // 2, n))])
        values = evaluate(point + z @ axes.T)
        usable = values > values.max() - _OUTLIER * _DROP
        information = np.full((1, n, n), np.nan)
        if usable.mean() < _USABLE:
            axes = axes / 2
            continue
        z, values, back = z[usable], values[usable], np.linalg.inv(axes)
        slope, curvature = _quadratic(z, values)
        spread = _bootstrap(z, values - z @ slope + ((z @ curvature) * z).sum(1) / 2, generator)
        # Scaled so that the standard error of their mean is the bootstrap's.
        information = back.T @ (curvature + np.sqrt(_RESAMPLES) * (spread - spread.mean(0))) @ back
        sizes, turn = np.linalg.eigh(curvature)
        inverse, centre = (turn / np.maximum(sizes, _DROP / 4)) @ turn.T, point
        step = inverse @ slope
        step /= max(np.linalg.norm(step) / _LONGEST_MOVE, 1)
        visited.append(point := moved(point, axes @ step))
        wanted = axes @ (turn * np.sqrt(2 * _DROP / sizes.clip(2 * _DROP / _MOST_STRETCH**2)))
        left, widths, _ = np.linalg.svd(wanted)
        wanted = left * np.minimum(widths, _WIDEST)
        wanted = region.fitted(point, wanted) if region else wanted
        stretch = np.linalg.svd(back @ wanted, compute_uv=False)
        if np.linalg.norm(step) < _CENTRED and np.all(np.abs(np.log(stretch)) < _SHAPED):
            error = _lopsided(z, values, evaluate(centre + z @ axes.T / 2))
            visited[-1] = moved(point, -axes @ (inverse @ error).clip(-_CENTRED, _CENTRED))
            return visited, information, ""
        axes = wanted
    return visited, information, "the peak could not be located in the noise. Use more particles"
