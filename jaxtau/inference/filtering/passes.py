"""Running passes of the filter: many at once, on every core and process; or one, under `jit`."""

import concurrent.futures
import dataclasses
import functools
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, Device
from jaxtyping import Float, Int

from jaxtau.arrays import Scalar
from jaxtau.cluster.devices import default_platform
from jaxtau.cluster.packing import packable
from jaxtau.cluster.processes import usual_threads
from jaxtau.cluster.tasks import paced, run_tasks
from jaxtau.engine.outcome import Outcome, cause_of
from jaxtau.engine.outputs import warn_of_leaps
from jaxtau.engine.request import Request
from jaxtau.errors import InputError, SimulationError
from jaxtau.expressions import nodes as ex
from jaxtau.gradients.dependence import dependence
from jaxtau.inference.data.stages import Cohorts, Stages
from jaxtau.inference.filtering.cloud import Cloud, FilterProgram, Sweep, blank_cloud
from jaxtau.inference.filtering.loop import advance
from jaxtau.inference.problem import InferenceProblem, continuing
from jaxtau.kernels import xla
from jaxtau.kernels.derivatives import Points
from jaxtau.kernels.kernel import kernel_of
from jaxtau.memory import require_memory
from jaxtau.model.network import Network
from jaxtau.model.pairs import resumed
from jaxtau.settings import wide
from jaxtau.status import Status
from jaxtau.steppers.base import Stepper
from jaxtau.steppers.leaps.aliasing import warn_of_aliasing
from jaxtau.steppers.tracked import Tracked

MOST_STEPS = 10**8  # Between two rows. Thousands of particles would each take seconds.
# Particles in a task, unless one filter has more. Each costs a little, even unused.
CAPACITY = 4096
_MOST_FILTERS = 32  # In a task.
_FIRST_BUDGET = 2.0**18  # Steps of each lane between looks at the clock.
_SLOT_BYTES = 64  # For each of a particle's counts, parameters and weights, with their copies.


@packable("jaxtau.inference.filtering", "Passes")
class Passes(NamedTuple):
    """What each of some filters found. The fields are as in a `Cloud` and its `Tallies`.

    Attributes:
        kept: what the caller asked for besides.
    """

    logs: Float[np.ndarray, "filters stages block"]
    total: Float[np.ndarray, " filters"]
    lost: Float[np.ndarray, " filters"]
    steps: Float[np.ndarray, " filters"]
    busiest: Float[np.ndarray, " filters"]
    leaps: Float[np.ndarray, "tasks 5"]
    particles: Int[np.ndarray, " tasks"]
    kept: np.ndarray


def _request(problem: InferenceProblem, network: Network, stepper: Stepper, paths: int) -> Request:
    values = problem.setup.values
    setup = problem.setup.replace(
        network=network, values=values._replace(named=network.literals | values.named)
    )
    return Request(setup, stepper, np.zeros(1), paths, tuple(map(ex.name, network.scope.counts)))


def prepared(
    problem: InferenceProblem,
    stepper: Stepper,
    staged: tuple[Cohorts, Stages],
    capacity: int,
    filters: int = 1,
    scored: tuple[str, ...] = (),
) -> tuple[FilterProgram, Sweep]:
    """The program, and the inputs of one strict filter that fills it, with some names `scored`."""
    (cohorts, stages), network, depends = staged, problem.network, None
    if np.isinf(stages.time).any():
        raise InputError(
            "ParticleFilter cannot reach the stationary law. Use ExactLikelihood() or "
            "MomentLikelihood(), or give those rows a late time."
        )
    width = (
        len(network.scope.counts)
        + len(network.parameters) * bool(problem.wrt)
        + stages.repeats.shape[1]
    )
    size = 1.0 * _SLOT_BYTES * capacity * width + 16.0 * stages.repeats.size * filters
    require_memory(size, f"A filter with {capacity:,} particles", "Use fewer particles.")
    plain, later = stepper, continuing(network)
    if scored:
        if not stepper.trackable:
            raise InputError(
                f"The filter has no score with {stepper}. Use an exact stepper, or Euler."
            )
        depends = dependence(network, scored, problem.setup.overridden)
        if depends.network is not network:  # It also carries derivatives.
            network, later = depends.network, resumed(depends.network)
        stepper = Tracked(stepper, dataclasses.replace(depends.terms, kernel=kernel_of(later)))
    programs = []
    for own, moving in ((network, plain), (later, stepper)):
        request = _request(problem, own, moving, capacity)
        target = request.target(default_platform())
        programs.append(request.program(request.lanes_for(capacity, target), target))
    sweep: dict[str, Any] = {
        "stepper": jax.tree.map(np.asarray, stepper),
        "inputs": problem.inputs(cohorts, network),
        "stages": stages,
        "closes": stages.closes,
        "coordinates": problem.coordinates,
        "seed": np.uint64(0),
        "first": np.int32(0),
        "filters": np.int32(1),
        "particles": np.int32(capacity),
        "spread": np.float64(0),
        "floors": np.full(len(stages.time), -np.inf),
        "max_steps": np.int64(MOST_STEPS),
        "strict": np.True_,
    }
    program = FilterProgram(
        programs[0], programs[1], problem.measurements, capacity, filters, depends
    )
    return program, Sweep(**sweep)


@functools.partial(jax.jit, static_argnums=(0, 3))
def whole_pass(
    program: FilterProgram, sweep: Sweep, point: Array, points: Points
) -> tuple[Scalar, Array]:
    """One filter's log-likelihood and score, or NaN if a particle failed. Needs 64-bit mode."""
    cloud = blank_cloud(program, sweep, point[:, None], jnp)
    cloud, _ = advance(program, sweep, cloud, jnp.float64(2.0**60), points.axes)
    total = jnp.where(cloud.tallies.fault[0] > 0, jnp.nan, cloud.tallies.total[0])
    return total, jnp.where(jnp.isfinite(total), cloud.score, jnp.where(total < 0, 0, jnp.nan))


@functools.cache
def _compiled(platform: str) -> Callable[..., tuple[Cloud, Scalar]]:
    return jax.jit(advance, static_argnums=0, compiler_options=xla.compiler_options(platform))


def _nothing(cloud: Cloud, first: int, filters: int) -> np.ndarray:
    return np.zeros(filters)


class Filters:
    """Runs passes over one problem's data. Filter `i` of a call depends on its seed and `i` alone.

    Attributes:
        max_steps: the limit on a particle's steps between two rows.
    """

    def __init__(
        self,
        problem: InferenceProblem,
        stepper: Stepper,
        staged: tuple[Cohorts, Stages] | None = None,
        capacity: int = CAPACITY,
        keeps: bool = False,
    ) -> None:
        self.problem, self.stepper, self.keeps = problem, stepper, keeps
        self.staged, self.max_steps = staged or problem.staged, MOST_STEPS
        self.stages = self.staged[1]
        self._threads = problem.setup.threads or usual_threads()
        self._budget, self._lock = _FIRST_BUDGET, threading.Lock()
        self._prepare(capacity)

    def _prepare(self, capacity: int) -> None:
        with wide():
            program, self._sweep = prepared(
                self.problem, self.stepper, self.staged, capacity, _MOST_FILTERS
            )
        self._program = dataclasses.replace(program, keeps=self.keeps)
        if self.keeps:
            rows = len(self.problem.network.scope.counts) + len(program.assigned) + 1
            size = 24.0 * self._threads * len(self.stages.time) * rows * capacity
            require_memory(size, f"The histories of {capacity:,} particles", "Ask for fewer times.")
        self._ready: dict[Device, tuple[Sweep, Cloud]] = {}

    def _on(self, device: Device) -> tuple[Sweep, Cloud]:
        """What every pass begins from. One thread compiles, and the others wait for it."""
        with self._lock:
            if device not in self._ready:
                points = self._slots(self.problem.guess[None, None], 1)
                cloud = blank_cloud(self._program, self._sweep, points, np)  # type: ignore[arg-type]
                sweep, cloud = jax.device_put((self._sweep, cloud), device)
                _compiled(device.platform)(self._program, sweep, cloud, np.float64(0))
                self._ready[device] = sweep, cloud
        return self._ready[device]

    def _slots(self, points: np.ndarray, particles: int) -> np.ndarray:
        """Points as (filters, 1 or particles, unknowns), as a column for each slot."""
        filters, _, size = points.shape
        if not size:
            return np.zeros((0, 1))
        table = np.broadcast_to(points, (filters, particles, size)).reshape(-1, size)
        return np.pad(table, [(0, self._program.capacity - len(table)), (0, 0)], "edge").T.copy()

    def _finished(
        self, own: dict[str, Any], points: np.ndarray, device: Device, cancelled: threading.Event
    ) -> Cloud:
        sweep, cloud = self._on(device)
        own, points = jax.device_put((own, points), device)
        sweep, over = sweep._replace(**own), False
        cloud = cloud._replace(particles=cloud.particles._replace(points=points))  # type: ignore[arg-type]
        while not over:
            if cancelled.is_set():
                raise concurrent.futures.CancelledError
            began, budget = time.perf_counter(), self._budget
            cloud, done = _compiled(device.platform)(
                self._program, sweep, cloud, np.float64(budget)
            )
            if not (over := bool(done)):
                self._budget = 1 + paced(budget, began)
        return cloud

    def _failure(self, cloud: Cloud) -> SimulationError:
        outcome = Outcome._make(np.asarray(cloud.tallies.fault))
        status = Status(int(outcome.status))
        cause = cause_of(
            self.problem.network, outcome, "Try other parameters, or a stepper that leaps."
        )
        return SimulationError(
            f"A particle failed at t = {outcome.end_time:.6g} ({status.name}): {cause}",
            status=status,
        )

    def run(
        self,
        points: np.ndarray,
        particles: int,
        *,
        strict: bool = False,
        spread: float = 0.0,
        floors: np.ndarray | None = None,
        keep: Callable[[Cloud, int, int], np.ndarray] = _nothing,
        report: Callable[[float], None] = lambda _: None,
    ) -> Passes:
        """A filter for each row of `points`, which has a point, or one for each particle.

        `keep` gets a task's last cloud, the number of its first filter, and how many it has.
        """
        if particles > self._program.capacity:
            self._prepare(1 << (particles - 1).bit_length())
        points = points[:, None] if points.ndim == 2 else points
        workers = self._threads * jax.process_count()
        most = min(self._program.capacity // particles, _MOST_FILTERS)
        size = -(-len(points) // (-(-len(points) // (most * workers)) * workers))
        shared = {
            "seed": np.uint64(self.problem.seeds.spawn()),
            "particles": np.int32(particles),
            "spread": np.float64(spread / len(self.stages.time) ** 0.5),
            "floors": self._sweep.floors if floors is None else floors,
            "max_steps": np.int64(self.max_steps),
            "strict": np.bool_(strict),
        }

        def inputs(index: int) -> tuple[dict[str, Any], np.ndarray]:
            own = points[index * size :][:size]
            return shared | {"first": np.int32(index * size), "filters": np.int32(len(own))}, own

        def work(index: int, device: Device, cancelled: threading.Event) -> Passes:
            given, own = inputs(index)
            cloud = self._finished(given, self._slots(own, particles), device, cancelled)
            logs, tallies = jax.tree.map(np.asarray, (cloud.logs, cloud.tallies))
            if strict and tallies.fault[0]:
                raise self._failure(cloud)
            each = (
                np.moveaxis(logs, -1, 0),
                tallies.total,
                tallies.lost,
                tallies.steps,
                tallies.busiest,
            )
            # In the order that a checkpoint gives back, since a sum's rounding depends on it.
            kept = np.ascontiguousarray(keep(cloud, index * size, len(own)))
            return Passes._make(
                [
                    *(v[: len(own)].copy() for v in each),
                    tallies.leaps[None],
                    np.array([particles]),
                    kept,
                ]
            )

        tasks = -(-len(points) // size), work, inputs, self._threads
        found = list(run_tasks(*tasks, lambda done: report(done * size)))
        return Passes(*map(np.concatenate, zip(*found, strict=True)))

    def warn_of_leaps(self, passes: Passes) -> None:
        """Warn of whatever was wrong with the leaps of some passes."""
        leaps, *faults = passes.leaps.sum(0)
        if leaps:
            setup, stages = self.problem.setup, self.stages
            warn_of_leaps(
                self.stepper, passes.particles[0] * len(passes.total) * len(stages.time), faults
            )
            kernel, times = kernel_of(setup.network), np.unique(stages.time)
            with wide():
                warn_of_aliasing(kernel, self.stepper, setup.values, stages.begin.min(), times)
