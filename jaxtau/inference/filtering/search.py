"""Maximising the filter's likelihood: iterated filtering, and then a quadratic through its noise.

References:
    Ionides, Nguyen, Atchadé, Stoev and King (2015), "Inference for dynamic and latent variable
        models via iterated, perturbed Bayes maps", PNAS 112, 719–724.
"""

from collections.abc import Callable

import numpy as np

from jaxtau.inference.data.stages import Stages
from jaxtau.inference.filtering.cloud import Cloud
from jaxtau.inference.filtering.passes import CAPACITY, MOST_STEPS, Filters
from jaxtau.inference.filtering.precision import FEW_STEPS, limited, replicated, tuned
from jaxtau.inference.likelihoods.quadratic import FIRST_WIDTH, polish
from jaxtau.inference.optimum import Optimum
from jaxtau.inference.region import Region
from jaxtau.progress import Progress

_FIRST_SPREAD, _LAST_SPREAD = 0.5, 0.04  # Of the random walk in log θ over one pass of the data.
_SWARMS, _SWARM = 2, 1024  # Searches side by side, and the particles of each unless they are given.
_MOST_LOST = 0.2  # The share of particles that may fail before their limit on steps is raised.
_FEW_CELLS = 100  # The snapshots that a search takes one by one, since it must resample after each.
_TRIES = 8  # Passes that judge the end of a search.
# Unless they are given, a fit has the particles for this variance, and more if they are cheap.
_VARIANCE, _CHEAP_STEPS, _FEWEST, _MOST = 0.3, 3e6, 256, 2**16


def _for_searching(filters: Filters) -> Filters:
    if filters.stages.cells < 2:
        return filters
    cohorts, stages = filters.problem.staging(sharing=False)
    alone = np.flatnonzero(stages.opens & stages.closes)
    dropped = np.setdiff1d(alone, alone[:: -(-len(alone) // _FEW_CELLS)])
    some = Stages(*(np.delete(field, dropped, 0) for field in stages))
    return Filters(filters.problem, filters.stepper, (cohorts, some))


def iterated(
    filters: Filters,
    firsts: np.ndarray,
    particles: int,
    iterations: int,
    bar: Progress,
    log_prior: Callable[[np.ndarray], np.ndarray] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """IF2 from each of some points: the swarms' means, (iterations, swarms, θ), and their ends."""
    searching, swarms, means = _for_searching(filters), firsts[:, None], [firsts]
    generator = np.random.default_rng(filters.problem.seeds.spawn())

    def points(cloud: Cloud, _: int, count: int) -> np.ndarray:
        return (
            np.asarray(cloud.particles.points).T[: count * particles].reshape(count, particles, -1)
        )

    searching.max_steps = FEW_STEPS
    for spread in np.geomspace(_FIRST_SPREAD, _LAST_SPREAD, iterations):
        while True:
            passes = searching.run(swarms, particles, spread=spread, keep=points)
            starved = (passes.lost > _MOST_LOST * particles * len(searching.stages.time)) & (
                passes.busiest >= searching.max_steps - 1
            )
            if not starved.all() or searching.max_steps >= MOST_STEPS:
                break
            searching.max_steps = min(8 * searching.max_steps, MOST_STEPS)
        swarms = passes.kept
        for swarm in swarms if log_prior else ():
            assert log_prior
            logs = np.maximum(log_prior(swarm), -1e300)
            weights = np.exp(logs - logs.max())
            swarm[:] = swarm[generator.choice(particles, particles, p=weights / weights.sum())]
        means.append(swarms.mean(1))
        bar.tick(len(swarms))
    filters.max_steps = min(8 * searching.max_steps, MOST_STEPS)
    return np.array(means), swarms


def judged(filters: Filters, points: np.ndarray, particles: int) -> np.ndarray:
    """The log of the mean likelihood at each of some points, from a few passes."""
    totals = filters.run(np.repeat(points, _TRIES, 0), particles).total.reshape(-1, _TRIES)
    return np.logaddexp.reduce(totals, axis=1) - np.log(_TRIES)


def maximised(filters: Filters, particles: int | None, iterations: int) -> Optimum:
    """The estimate. With no `particles` their number is chosen."""
    problem, coordinates = filters.problem, filters.problem.coordinates
    generator, region = np.random.default_rng(problem.seeds.spawn()), Region(problem)
    with Progress(None, problem.setup.progress, "passes") as bar:
        swarm, firsts = particles or _SWARM, np.tile(problem.guess, (_SWARMS, 1))
        means, _ = iterated(filters, firsts, swarm, iterations, bar)
        means = region.toward(problem.guess, means)
        history = list(means[:, judged(filters, means[-1], swarm).argmax()])
        allowed = particles or _FEWEST, particles or _MOST
        chosen, _, pilots = tuned(filters, history[-1], _VARIANCE, *allowed)
        if pilots.lost.all() or (pilots.total == -np.inf).all():
            replicated(filters, history[-1], chosen)  # It raises, or lifts the limit on steps.
            chosen, _, pilots = tuned(filters, history[-1], _VARIANCE, *allowed)
        if not particles:
            each = pilots.steps.mean() / pilots.particles[0] + len(filters.stages.time)
            chosen = max(chosen, min(int(_CHEAP_STEPS / each) // _FEWEST * _FEWEST, CAPACITY))
        floors = limited(filters, pilots)

        def evaluate(points: np.ndarray) -> np.ndarray:
            # Rounded at random, a count moves the mean smoothly.
            shaken = coordinates.real_values(points) + generator.uniform(-0.5, 0.5, points.shape)
            shaken = np.floor(shaken + 0.5).clip(coordinates.low + 0.5, coordinates.high - 0.5)
            points = np.where(coordinates.whole, coordinates.point(shaken), points)
            bar.tick(len(points))
            totals = filters.run(points, chosen, floors=floors).total
            return np.where(region.holds(points), totals, -np.inf)

        one = 1 / np.abs(coordinates.slopes(history[-1]))
        widths = np.where(coordinates.whole, one.clip(FIRST_WIDTH, 1), FIRST_WIDTH)
        path, information, fault = polish(evaluate, history[-1], widths, generator, region)
    history += path
    likelihood = replicated(filters, history[-1], chosen)
    return Optimum(
        history[-1], likelihood, information, np.array(history)[:, None], fault, particles=chosen
    )
