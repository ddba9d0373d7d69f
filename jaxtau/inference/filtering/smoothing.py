"""Paths given the data: the ancestors of a few particles from each of many filters.

One filter's early paths are few, since resampling leaves most particles without descendants. Many
small filters give paths that differ all along.
"""

import numpy as np
from jaxtyping import Float

from jaxtau.engine.request import Request
from jaxtau.errors import warn
from jaxtau.expressions import nodes as ex
from jaxtau.inference.data.stages import Cohorts, Stages
from jaxtau.inference.filtering.cloud import Cloud
from jaxtau.inference.filtering.passes import Filters, Passes
from jaxtau.inference.filtering.precision import no_fit, replicated, tuned
from jaxtau.inference.likelihoods.particles import ParticleFilter
from jaxtau.inference.problem import InferenceProblem, continuing
from jaxtau.model.values import Values
from jaxtau.progress import Progress
from jaxtau.simulation.run import Run
from jaxtau.simulation.simulate import run_request

PATHS_A_FILTER = 4
_KEPT = 16  # Of each filter's paths. A filter that fits well gives more than its share.
# The variance of a filter's log-likelihood that is sought, and that past which its paths are
# visibly nearer to the model's own than they should be.
_VARIANCE, _NOISY = 0.2, 2.0
_FEWEST, _MOST = 256, 2**15  # Particles, unless they are given.


def series_stages(
    problem: InferenceProblem, series: int, conditioned: bool, times: np.ndarray
) -> tuple[Cohorts, Stages]:
    """Those of one series, with a stop at each of the times up to its last row."""
    cohorts, stages = problem.staging(sharing=False)
    own = (cohorts.series[stages.cohort] == series) & conditioned
    stages = Stages(*(field[own] for field in stages))
    stages = stages._replace(cohort=0 * stages.cohort)
    cohorts = Cohorts(*(field[[series]] for field in problem.beginnings))
    stops = np.setdiff1d(times[times <= stages.time.max(initial=-np.inf)], stages.time)
    stops = stops if own.any() else cohorts.begin
    return cohorts, stages.pausing(cohorts, np.zeros(len(stops), int), stops)[0]


def _ancestries(filters: Filters, points: np.ndarray, particles: int, bar: Progress) -> Passes:
    """With some paths of each filter, as (filters, paths, stages, rows)."""
    offsets = np.random.default_rng(filters.problem.seeds.spawn()).random(len(points))

    def traced_back(cloud: Cloud, first: int, count: int) -> np.ndarray:
        assert cloud.history
        states, ancestors = map(np.asarray, cloud.history)
        spaced = (np.arange(_KEPT) + offsets[first : first + count, None]) * particles // _KEPT
        slots, path = (np.arange(count)[:, None] * particles + spaced).astype(int), []
        for state, chosen in zip(states[::-1], ancestors[::-1], strict=True):
            path.append(state.T[slots := chosen[slots]])
        return np.stack(path[::-1], 2)

    return filters.run(points, particles, strict=True, keep=traced_back, report=bar.report)


def smoothed(
    filters: Filters, method: ParticleFilter, points: np.ndarray, paths: int, alike: bool
) -> tuple[Float[np.ndarray, "paths stages rows"], np.ndarray]:
    """Some paths, from a filter at each of the `points`, and the filter that each came from.

    If the points are `alike`, a filter gives paths in proportion to its likelihood.
    """
    problem, generator = filters.problem, np.random.default_rng(filters.problem.seeds.spawn())
    typical = points[
        np.abs((points - np.median(points, 0)) / (points.std(0) + 1e-300)).sum(1).argmin()
    ]
    allowed = method._chosen or _FEWEST, method._chosen or _MOST
    particles, variance, pilots = tuned(filters, typical, _VARIANCE, *allowed)
    if (pilots.total == -np.inf).all():
        replicated(filters, typical, particles)  # It raises, unless a pass does get through.
    with Progress(len(points), problem.setup.progress, "filters") as bar:
        passes = _ancestries(filters, points, particles, bar)
        while (missed := passes.total == -np.inf).any() and (missed.all() or not alike):
            if (particles := 4 * particles) > 4 * allowed[1]:
                raise no_fit(filters, passes._replace(logs=passes.logs[missed]))
            again = _ancestries(filters, points[missed], particles, bar)
            passes.total[missed], passes.kept[missed] = again.total, again.kept
    filters.warn_of_leaps(passes)
    weights = np.exp(passes.total - passes.total.max()) if alike else np.ones(len(points))
    if variance > _NOISY and (
        not alike or weights.sum() ** 2 < (weights**2).sum() * len(points) / 10
    ):
        warn(
            f"With {passes.particles[0]:,} particles, few of the paths fit the data, so these are "
            "a poor sample. Pass method=ParticleFilter(particles=...) with more, or a wider noise=."
        )
    places = (np.arange(paths) + generator.random()) / paths * weights.sum()
    source = np.searchsorted(weights.cumsum(), places).clip(max=len(points) - 1)
    turn = np.arange(paths) - np.searchsorted(source, source)
    # A stride with no factor in common takes each kept path in turn, and distant ones first.
    which = (generator.integers(_KEPT, size=len(points))[source] + 5 * turn) % _KEPT
    order = generator.permutation(paths)
    return passes.kept[source, which][order], source[order]


def onward(
    filters: Filters, values: Values, last: Float[np.ndarray, "paths rows"], times: np.ndarray
) -> Run:
    """A simulation from the end of each path."""
    problem, structure = filters.problem, filters.problem.network.structure
    state = dict(zip((*structure.species, *structure.assigned_parameters), last.T, strict=True))
    state |= dict.fromkeys(structure.incidence, np.float64(0))
    setup = problem.setup.replace(
        network=continuing(problem.network),
        values=values._replace(named=values.named | state),
        start=np.array(filters.stages.time[-1]),
        seed=problem.seeds.spawn(),
    )
    reads = tuple(map(ex.name, structure.species))
    request = Request(setup, filters.stepper, times, len(last), reads)
    return run_request(request, structure.species, throw=True)
