"""How noisy the filter is: pooling its replicates, and choosing its particles and its limits."""

import numpy as np

from jaxtau.errors import warn
from jaxtau.inference.filtering.passes import MOST_STEPS, Filters, Passes
from jaxtau.inference.optimum import LogLikelihood, MissedRowError
from jaxtau.progress import Progress

_REPLICATES = 16  # Passes behind a likelihood and its error,
_STUDENT = 2.13  # and the 97.5% point of Student's t for so many.
_FEWEST_EFFECTIVE = 3  # If fewer passes than this carry the mean, their spread says little.
_PILOTS, _TRIALS = 24, 5  # Passes behind a variance, and the numbers of particles that are tried.
_MOST_GROWTH, _NEAR = 8, 2.0  # Of the particles in a trial; and a factor over which 1 / n holds.
_HOPELESS = 2048  # If all pilots of so many particles miss one row, no allowed number will do.
_LANES = 64  # Particles come in multiples of this.
# A search lets a particle take so many times the steps that any has needed, and some more.
_STEP_FACTOR, FEW_STEPS = 32, 2**14
_DEPTH = 200.0  # How far below a good pass a filter may fall, on the way, before it is given up.


def no_fit(filters: Filters, passes: Passes) -> MissedRowError:
    """The error for the first row that every pass missed, or that ended the last of them."""
    stages = filters.stages
    missed = (passes.logs == -np.inf).all(0) & (stages.repeats > 0)
    missed = missed if missed.any() else (passes.logs[0] == -np.inf) & (stages.repeats > 0)
    return MissedRowError(
        f"No particle could have given row {filters.problem.data.rows[stages.rows[missed][0]]}. "
        f"It may only be too unlikely for {passes.particles[0]:,} particles at these values. Use "
        "more particles, other values or a wider noise=, or else check that row."
    )


def pooled(filters: Filters, passes: Passes) -> LogLikelihood:
    """The mean likelihood of some replicates, taken for each series and each snapshot by itself.

    With several such factors the logarithm's bias would add up, so its first term is removed.
    """
    stages, size = filters.stages, len(passes.total)
    series, which = np.unique(stages.cohort[stages.tracks], return_inverse=True)
    alone = ~stages.tracks[:, None] & (stages.repeats > 0)
    tracked = [np.bincount(which, logs[stages.tracks, 0], len(series)) for logs in passes.logs]
    logs = np.column_stack([tracked, passes.logs[:, alone]])
    repeats = np.append(np.ones(len(series)), stages.repeats[alone])
    if ((top := logs.max(0)) == -np.inf).any():
        raise no_fit(filters, passes)
    ratios = np.exp(logs - top)
    if (ratios.sum(0) ** 2 < _FEWEST_EFFECTIVE * (ratios**2).sum(0)).any():
        warn("The particle filter is too noisy for its error to be trusted. Use more particles.")
    shares = ratios / ratios.mean(0)
    value, influence = (top + np.log(ratios.mean(0))) @ repeats, shares @ repeats
    bias = shares.var(0, ddof=1) @ repeats / (2 * size) * (repeats.sum() > 1)
    return LogLikelihood(float(value + bias), float(_STUDENT * influence.std(ddof=1) / size**0.5))


def replicated(filters: Filters, point: np.ndarray, particles: int) -> LogLikelihood:
    """The log-likelihood at a point, from passes in which no particle may fail."""
    filters.max_steps = MOST_STEPS
    with Progress(_REPLICATES, filters.problem.setup.progress, "passes") as bar:
        passes = filters.run(
            np.tile(point, (_REPLICATES, 1)), particles, strict=True, report=bar.report
        )
    filters.warn_of_leaps(passes)
    return pooled(filters, passes)


def _all_miss_one_row(passes: Passes) -> bool:
    dead = (passes.logs[..., 0] == -np.inf).argmax(1)
    return bool((passes.total == -np.inf).all() and not np.ptp(dead))


def tuned(
    filters: Filters, point: np.ndarray, variance: float, least: int, most: int
) -> tuple[int, float, Passes]:
    """The particles that give the log-likelihood some variance at a point, within a range.

    Also the variance that they do give, and the last pilots. It falls as one over their number.
    """
    particles = least
    for trial in range(_TRIALS):
        passes = filters.run(np.tile(point, (_PILOTS, 1)), particles)
        found = float(passes.total.var(ddof=1)) if np.isfinite(passes.total).all() else np.inf
        if particles >= _HOPELESS and _all_miss_one_row(passes):
            return particles, np.inf, passes
        factor = min(found / variance, _MOST_GROWTH)
        wanted = int(np.clip(_LANES * np.ceil(particles * factor / _LANES), least, most))
        if wanted == particles or 1 / _MOST_GROWTH < factor < _NEAR or trial == _TRIALS - 1:
            break
        particles = wanted
    return wanted, found * particles / wanted, passes


def limited(filters: Filters, passes: Passes) -> np.ndarray | None:
    """Limit the steps by those of some good passes. Give floors that hopeless ones fall below."""
    filters.max_steps = int(min(_STEP_FACTOR * passes.busiest.max() + FEW_STEPS, MOST_STEPS))
    if (best := passes.total.max()) == -np.inf:
        return None
    repeats = filters.stages.repeats
    running = (
        (np.where(repeats > 0, passes.logs[passes.total.argmax()], 0) * repeats).sum(1).cumsum()
    )
    return running - _DEPTH - abs(best) ** 0.5
