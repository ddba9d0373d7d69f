"""Sampling a likelihood that has gradients, with BlackJAX's No-U-Turn sampler.

The peaks are found first, from several starts. Their curvature is the first metric, which spares
most of a warm-up; and if there are several, the chains are shared among them, so that R̂ tells.

References:
    Hoffman and Gelman (2014), "The No-U-Turn sampler", Journal of Machine Learning Research 15,
        1593–1623.
"""

import concurrent.futures
import contextlib
import contextvars
import functools
import threading
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, Device, lax
from jaxtyping import PyTree

from jaxtau.arrays import AnyArray, Scalar
from jaxtau.cluster.devices import default_platform
from jaxtau.cluster.processes import usual_threads
from jaxtau.cluster.tasks import paced, run_tasks
from jaxtau.errors import InputError, SimulationError
from jaxtau.inference.likelihoods.climbing import climb
from jaxtau.inference.likelihoods.master.surface import MasterSurface
from jaxtau.inference.likelihoods.smooth import Surface, on_default_device, sloped, value_and_slope
from jaxtau.inference.parameters.coordinates import Coordinates
from jaxtau.inference.parameters.priors import Priors, Spline
from jaxtau.inference.posterior.chains import TROUBLE, Draws
from jaxtau.inference.problem import InferenceProblem
from jaxtau.inference.region import Region
from jaxtau.kernels import xla
from jaxtau.progress import Progress
from jaxtau.settings import lenient, wide

_STARTS, _CANDIDATES = 6, 24  # Searches for a peak, and the prior's draws from which they begin.
_DEARER = 10  # A start may take so many times the work of the guess.
_FLATTEST = 0.1  # The least curvature that a peak is taken to have.
_SAME_PEAK, _MINOR = 9.0, 4.6  # Squared standard deviations; and the log of a 1% share of the mass.
_CLEAR = 5.0  # Standard deviations from a peak, past which an edge is hardly ever met.
_SCATTER = 1.5  # Of the chains' first points, in standard deviations.
_WARM_UP = 40  # Draws in each of its two windows.
_PRIOR_DRAWS = 20  # What the old metric counts as, beside new draws.
_ACCEPTANCE, _CAREFUL = 0.8, 0.95  # The targets, at first and after divergences.
_DOUBLINGS = 8
# A step has diverged if it ends this far in log θ, and so many deviations, from its draw's start.
_FARTHEST, _DEVIATIONS = 3.0, 10
_BLOCK = 128  # Draws in a task.


class _Chain(NamedTuple):
    point: Array
    log_density: Scalar
    slope: Array
    tuning: PyTree


def _chain(state: PyTree, size: float, acceptance: float) -> _Chain:
    from blackjax.adaptation.step_size import dual_averaging_adaptation

    begin = dual_averaging_adaptation(acceptance)[0]
    with wide():
        tuning = jax.tree.map(np.asarray, begin(np.float64(size)))
    return _Chain._make([*state, tuning._replace(log_step_size_avg=tuning.log_step_size)])


def _blank(chain: _Chain) -> np.ndarray:
    return np.zeros((_BLOCK, len(chain.point) + 2))


def _advanced(
    target: tuple[Surface, Coordinates, Spline],
    chain: _Chain,
    covariance: Array,
    acceptance: Scalar,
    seed: Scalar,
    span: tuple[Scalar, Scalar],
    rows: Array,
) -> tuple[_Chain, Array]:
    """Fill some `rows` with points, log-likelihoods and divergences.

    The step size is tuned towards the `acceptance`, unless that is 0.
    """
    import blackjax  # It is slow to import.
    from blackjax.adaptation.step_size import dual_averaging_adaptation

    surface, coordinates, prior = target

    @jax.custom_jvp
    def log_likelihood(point: Array) -> Scalar:
        return value_and_slope(surface, coordinates, point)[0]

    @log_likelihood.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Scalar, Scalar]:
        value, slope = value_and_slope(surface, coordinates, primals[0])
        return value, slope @ tangents[0]

    def log_density(origin: Array, point: Array) -> Scalar:
        # The likelihood could take minutes at the rates to which such a step leads.
        near = jnp.abs(point - origin).max() < _FARTHEST + _DEVIATIONS * covariance.max() ** 0.5
        return (
            prior(point)
            + log_likelihood(jnp.where(near, point, origin))
            + jnp.where(near, 0, -jnp.inf)
        )

    kernel, (_, update, _) = blackjax.nuts.build_kernel(), dual_averaging_adaptation(acceptance)

    def step(i: Scalar, carry: tuple[_Chain, Array]) -> tuple[_Chain, Array]:
        (*state, tuning), rows = carry
        size = jnp.exp(jnp.where(acceptance > 0, tuning.log_step_size, tuning.log_step_size_avg))
        key = jax.random.fold_in(jax.random.key(seed), i)
        state, info = kernel(
            key,
            blackjax.mcmc.hmc.HMCState(*state),
            functools.partial(log_density, state[0]),
            size,
            covariance,
            _DOUBLINGS,
        )
        tuned = update(tuning, jnp.nan_to_num(info.acceptance_rate))
        tuning = jax.tree.map(lambda new, old: jnp.where(acceptance > 0, new, old), tuned, tuning)
        found = jnp.array([state[1] - prior(state[0]), info.is_divergent])
        return _Chain._make([*state, tuning]), rows.at[i].set(jnp.append(state[0], found))

    return lax.fori_loop(*span, step, (chain, rows))


@functools.cache
def _compiled(platform: str) -> Callable[..., tuple[_Chain, np.ndarray]]:
    return jax.jit(_advanced, compiler_options=xla.compiler_options(platform))


_prior_and_slope = jax.jit(jax.value_and_grad(lambda point, prior: prior(point)))


class Peak(NamedTuple):
    """A maximum of the posterior, with its normal approximation."""

    point: np.ndarray
    covariance: np.ndarray
    log_mass: float

    def deviation(self, normal: np.ndarray) -> np.ndarray:
        """The step of one standard deviation that goes furthest in a direction."""
        return self.covariance @ normal / (normal @ self.covariance @ normal) ** 0.5


class GradientSampler:
    """NUTS. Each chain is a task, so chains share the cores, the processes and any checkpoint."""

    first_draws, efficiency = 200, 0.15
    trouble = (
        "NUTS diverged or the likelihood failed at {:.1%} of the draws, so it may have missed a "
        "region. Use narrower priors, or fix a parameter that the data do not determine"
    )

    def __init__(
        self,
        problem: InferenceProblem,
        surface: Surface,
        priors: Priors,
        spline: Spline,
        bar: Progress,
    ) -> None:
        self.problem, self.surface, self.priors, self.bar = problem, surface, priors, bar
        self.likelihood, self.region = sloped(surface, problem.coordinates), Region(problem)
        with wide():
            self.target = jax.device_put((surface, problem.coordinates, spline))
        self.generator = np.random.default_rng(problem.seeds.spawn())
        self.threads = problem.setup.threads or usual_threads()
        self.acceptance, self._lock = _ACCEPTANCE, threading.Lock()

    def _kernel(self) -> Callable[..., tuple[_Chain, np.ndarray]]:
        """Compiled by the first thread that asks, while the others wait."""
        run, point = _compiled(default_platform()), self.problem.guess
        chain = _chain((point, np.float64(0), point), 1.0, 0.0)
        given = np.eye(len(point)), np.float64(0), np.uint64(0), (0, 0), _blank(chain)
        with self._lock, wide(), on_default_device():
            run(self.target, chain, *given)
        return run

    def _posterior(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        with wide(), on_default_device():
            prior, pull = _prior_and_slope(point, self.target[2])
        possible = np.isfinite(prior) and self.region.holds(point)
        value, slope = self.likelihood(point) if possible else (-np.inf, 0 * point)
        return value + float(prior), slope + np.asarray(pull)

    def _starts(self) -> np.ndarray:
        points, surface = self.priors.draw(self.generator, _CANDIDATES), self.surface
        points = points[self.region.holds(points)]

        def work(point: np.ndarray) -> float:
            try:
                named = self.problem.values(point).named
            except InputError:
                return np.inf
            return surface.work(named) if isinstance(surface, MasterSurface) else 0

        most = _DEARER * work(self.problem.guess)
        return np.array([self.problem.guess, *(p for p in points if work(p) <= most)][:_STARTS])

    @contextlib.contextmanager
    def compiling(self) -> Iterator[None]:
        """Compile the sampler on another core meanwhile. It takes as long as finding the peaks."""
        with concurrent.futures.ThreadPoolExecutor(1) as pool:
            if self.threads > 1:  # Any error is met again when the chains run.
                pool.submit(contextvars.copy_context().run, lenient()(self._kernel))
            yield

    def peaks(self) -> list[Peak]:
        """Those that hold a fair share of the mass, the greatest first."""
        starts = self._starts()
        self._posterior(starts[0])  # So that one thread compiles.

        def work(
            i: int, device: Device, cancelled: threading.Event
        ) -> tuple[np.ndarray, np.ndarray, float, bool] | None:
            def function(point: np.ndarray) -> tuple[float, np.ndarray]:
                if cancelled.is_set():
                    raise concurrent.futures.CancelledError
                return self._posterior(point)

            with contextlib.suppress(SimulationError):
                found = climb(function, starts[i], False, self.region)
                return found.point, found.information[0], found.likelihood.value, not found.fault
            return None

        ends = list(filter(None, run_tasks(len(starts), work, starts.__getitem__, self.threads)))
        if not ends:
            raise SimulationError(
                "The data have no likelihood at the guess, nor at draws from the priors. Give "
                "better guesses in parameters=, or check the data and noise=."
            )
        peaks: list[Peak] = []
        for point, information, value, reached in sorted(ends, key=lambda end: -end[2]):
            sizes, axes = np.linalg.eigh(np.nan_to_num(information, posinf=0, neginf=0))
            sizes = np.abs(sizes).clip(_FLATTEST)
            gaps = (
                (point - own.point) @ np.linalg.solve(own.covariance, point - own.point)
                for own in peaks
            )
            if not peaks or (reached and min(gaps) > _SAME_PEAK):
                peaks.append(Peak(point, (axes / sizes) @ axes.T, value - np.log(sizes).sum() / 2))
        peaks.sort(key=lambda peak: -peak.log_mass)
        return [peak for peak in peaks if peak.log_mass > peaks[0].log_mass - _MINOR]

    def meets_edge(self, peaks: list[Peak]) -> bool:
        """Whether the posterior seems to reach an edge of the region, which NUTS cannot see."""
        return any(
            not self.region.holds(peak.point - _CLEAR * peak.deviation(edge.normal))
            for peak in peaks
            for edge in self.region.edges(peak.point)
        )

    def begin(self, peaks: list[Peak], chains: int) -> None:
        """Scatter the chains about some peaks, and warm them up."""
        own = [peaks[i % len(peaks)] for i in range(chains)]
        self.covariances, self.states = np.array([peak.covariance for peak in own]), []
        for peak in own:
            point = self.generator.multivariate_normal(peak.point, _SCATTER**2 * peak.covariance)
            level = self._posterior(peak.point)[0] - 10 * len(point) - 10
            while not (found := self._posterior(point))[0] > level:
                point = (point + peak.point) / 2
            self.states.append((point, np.float64(found[0]), found[1]))
        self.sizes = np.full(chains, 0.5)
        self.retune(self._run(_WARM_UP, self.acceptance), False)

    def retune(self, draws: Draws, late: bool = True) -> None:
        """Take the metric from the chains' own spread, and find the step size for it."""
        if late and draws.troubled.mean() > TROUBLE:
            self.acceptance = _CAREFUL if self.acceptance < _CAREFUL else (1 + self.acceptance) / 2
        count = draws.points.shape[1]
        within = np.mean([np.atleast_2d(np.cov(own.T)) for own in draws.points], 0)
        self.covariances = (count * within + _PRIOR_DRAWS * self.covariances) / (
            count + _PRIOR_DRAWS
        )
        self._run(_BLOCK if late else _WARM_UP, self.acceptance)

    def _run(self, count: int, acceptance: float) -> Draws:
        """Up to a block of draws from each chain."""
        seeds = [np.uint64(self.problem.seeds.spawn()) for _ in self.states]

        def work(
            i: int, device: Device, cancelled: threading.Event
        ) -> tuple[tuple[AnyArray, ...], float, AnyArray]:
            chain = _chain(self.states[i], self.sizes[i], acceptance)
            run, done, stride, rows = self._kernel(), 0, 1, _blank(chain)
            given = self.covariances[i], np.float64(acceptance), seeds[i]
            while done < count:
                if cancelled.is_set():
                    raise concurrent.futures.CancelledError
                began, span = time.perf_counter(), (done, done := min(done + stride, count))
                chain, rows = jax.tree.map(np.asarray, run(self.target, chain, *given, span, rows))
                stride = int(1 + paced(stride, began))
            return tuple(chain[:3]), float(np.exp(chain.tuning.log_step_size_avg)), rows[:count]

        found = run_tasks(
            len(seeds), work, lambda i: (seeds[i], self.states[i], count), self.threads
        )
        states, sizes, rows = zip(*found, strict=True)
        self.states, self.sizes, table = list(states), np.array(sizes), np.array(rows)
        self.bar.tick(table[..., 0].size)
        return Draws(table[..., :-2], table[..., -2], table[..., -1] > 0)

    def draw(self, count: int) -> Draws:
        """Go on with every chain."""
        blocks = [self._run(min(count - done, _BLOCK), 0.0) for done in range(0, count, _BLOCK)]
        return Draws(*(np.concatenate(field, 1) for field in zip(*blocks, strict=True)))
